"""Copy a card to an image file, resuming where an earlier attempt stopped."""

import errno
import logging
import os
import tempfile
import time
import zlib
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from lzma import LZMAError
from typing import IO, NamedTuple, Self

from sdpi.block.device import RUN_SECTORS, SECTOR, BlockDevice, pad, runs
from sdpi.block.spans import complement, neighbours, without
from sdpi.disk import Disk
from sdpi.errors import DeviceError, NoCardError, SetupError, os_error
from sdpi.interrupts import hold_interrupt
from sdpi.layouts.used_sectors import UsedSectors, find_used_sectors
from sdpi.locks import try_lock
from sdpi.tasks.backup.journal import VERSION, Journal
from sdpi.tasks.backup.opening import image_path
from sdpi.tasks.backup.remembered import Remembered
from sdpi.tasks.backup.sinks import Sink, sink_for
from sdpi.tasks.hostfiles import HostPath, require_replaceable
from sdpi.tasks.progress import Progress, Tally, as_progress
from sdpi.volume.values import Settings

_CHECKPOINT_SECONDS = 5.0
_HEAD_SECTORS = 16  # where an unknown filesystem notes that it was mounted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BackedUp:
    """What `backup` did."""

    path: str
    #: How many of the card's sectors the image holds. It has zeros for the rest.
    sectors: int
    #: The runs of sectors that could not be read, with `keep_going`.
    unreadable: list[range]


def backup(
    disk: Disk,
    path: HostPath,
    *,
    everything: bool = False,
    keep_going: bool = False,
    restart: bool = False,
    replace: bool = True,
    progress: Progress | None = None,
) -> BackedUp:
    """Copy the whole card to a raw image, which is compressed if `path` ends in .gz or .xz.

    The same call resumes a backup that was interrupted, unless `restart` is set. An existing
    file is replaced once the new one is whole; with `replace=False` it is an error.
    """
    path, report = image_path(disk, path), as_progress(progress)
    with disk.whole_card() as card, ExitStack() as held:
        if os.path.exists(path):
            require_replaceable(path)
            if not replace:
                raise os_error(errno.EEXIST, path)
        job = _Backup(card, disk.settings, path, _identify(disk), everything, keep_going, restart)
        with disk.watching(lambda read, _: report(read, 0)) if progress else nullcontext():
            held.enter_context(job)
        done = job.sectors - sum(map(len, job.remaining))
        unreadable = job.run(replace, Tally(report, job.sectors * SECTOR, done * SECTOR))
    return BackedUp(path, job.sectors, list(neighbours(unreadable)))


class _Identity(NamedTuple):
    text: str  # whatever tells this card, as it is now, from any other
    changed_at: float = 0  # when it was last written to, if that is known


def _identify(disk: Disk) -> _Identity:
    if disk.file and os.path.isfile(disk.file):
        status = os.stat(disk.file)
        return _Identity(f"{status.st_ino} {status.st_mtime_ns}", status.st_mtime)
    return _Identity(str(disk.card.describe()["cid"]) if disk.card else "")


class _Backup:
    """One backup. Entering it finds the sectors in use; `run` copies.

    The image grows as PATH.partial, and takes its name only when it is whole.
    """

    def __init__(
        self,
        device: BlockDevice,
        settings: Settings,
        path: str,
        identity: _Identity,
        everything: bool,
        keep_going: bool,
        restart: bool,
    ) -> None:
        self._card, self._path, self._identity = device, os.path.realpath(path), identity
        self._settings = settings
        self._everything, self._keep_going, self._restart = everything, keep_going, restart
        self._partial = self._path + ".partial"
        self._journal_path = self._partial + ".json"
        self._sink_type = sink_for(path)

    def __enter__(self) -> Self:
        with ExitStack() as held:
            self._device = Remembered(self._card, held.enter_context(tempfile.TemporaryFile()))
            found = find_used_sectors(self._device, self._settings)
            self._device.learning = False
            self._needed = [range(self._card.sectors)] if self._everything else found.needed
            for note in () if self._everything else found.notes:
                log.warning("%s", note)
            self._file = held.enter_context(self._open_partial())
            fingerprint = self._fingerprint(found)
            self._journal = self._resumable(fingerprint, found) or Journal(fingerprint)
            self._held = held.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        with suppress(OSError):  # a full disk has been reported already
            self._held.close()

    @property
    def sectors(self) -> int:
        """How many sectors the whole backup reads."""
        return sum(map(len, self._needed))

    @property
    def remaining(self) -> list[range]:
        return without(self._needed, [range(self._journal.next_lba)], range(self._card.sectors))

    def run(self, replace: bool, tally: Tally) -> list[int]:
        """Copy, and return the sectors that could not be read; the image has zeros for them."""
        try:
            sink = self._sink_type(self._file, self._journal.sink)
            self._copy(sink, tally)
            sink.finish()
        except OSError as error:
            if isinstance(error, DeviceError) or error.errno is None:
                raise
            advice = f"{error.strerror}. Put that right, then run the same command to resume"
            raise os_error(error.errno, self._partial, advice) from None
        if not replace and os.path.lexists(self._path):
            raise FileExistsError(
                f"{self._path} was created during the backup. Run the command again to replace it."
            )
        with hold_interrupt():
            os.replace(self._partial, self._path)
            with suppress(FileNotFoundError):
                os.unlink(self._journal_path)
        return self._journal.unreadable

    def _copy(self, sink: Sink, tally: Tally) -> None:
        saved_at, step = time.monotonic(), _HEAD_SECTORS
        pending = self.remaining[::-1]
        while pending:
            span = pending.pop()
            piece = span[:step]
            if rest := span[step:]:
                pending.append(rest)
            began = time.monotonic()
            try:
                data, unreadable = self._read(piece.start, len(piece))
            except (DeviceError, KeyboardInterrupt):
                self._checkpoint(sink)
                raise
            # Runs grow while they stay quick, so that stopping a slow bus loses little.
            if time.monotonic() - began < 1:
                step = min(step * 2, RUN_SECTORS)
            with hold_interrupt() as interrupt:
                self._store(sink, piece, data, unreadable)
                if interrupt.pending or time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
                    self._checkpoint(sink)
                    saved_at = time.monotonic()
            try:
                tally.add(len(piece) * SECTOR)
            except BaseException:  # the caller's way to stop the job
                self._checkpoint(sink)
                raise
        self._checkpoint(sink)
        sink.skip(max(0, self._card.size - self._journal.next_lba * SECTOR))

    def _store(self, sink: Sink, piece: range, data: bytes, unreadable: list[int]) -> None:
        sink.skip((piece.start - self._journal.next_lba) * SECTOR)
        sink.write(data[: self._card.size - piece.start * SECTOR])
        self._journal.record(piece, data, unreadable)

    def _read(self, lba: int, count: int) -> tuple[bytes, list[int]]:
        try:
            return self._device.read(lba, count), []
        except NoCardError:
            raise
        except DeviceError as error:
            if not self._keep_going:
                raise DeviceError(f"{error} To rescue the rest, add --keep-going.") from None
            if count == 1:
                return bytes(SECTOR), [lba]
        parts = [self._read(*part) for part in runs(lba, count, -(-count // 8))]
        return b"".join(data for data, _ in parts), [lba for _, bad in parts for lba in bad]

    def _checkpoint(self, sink: Sink) -> None:
        self._journal.sink = sink.checkpoint()
        self._journal.save(self._journal_path)

    def _open_partial(self) -> IO[bytes]:
        file = os.fdopen(os.open(self._partial, os.O_RDWR | os.O_CREAT, 0o666), "r+b")
        if not try_lock(file):
            file.close()
            raise SetupError(f"{self._partial} is in use. Choose another name.")
        return file

    def _fingerprint(self, found: UsedSectors) -> str:
        """Digest the card's identity, and the tables that almost any change to it touches."""
        self._device.learning = True
        for lba in sorted(found.marks):
            if any(lba + _HEAD_SECTORS - 1 in span and lba in span for span in self._needed):
                with suppress(DeviceError):
                    self._device.read(lba, _HEAD_SECTORS)
        self._device.learning = False
        self._device.digest.update(repr((self._identity.text, self._needed)).encode())
        return self._device.digest.hexdigest()

    def _resumable(self, fingerprint: str, found: UsedSectors) -> Journal | None:
        try:
            journal = Journal.load(self._journal_path)
            if (
                not self._restart
                and journal.sink is not None
                and journal.sink["offset"] <= os.path.getsize(self._partial)
                and (self._keep_going or not journal.unreadable)
                and (journal.fingerprint == fingerprint or self._can_adopt(journal, found))
                and journal.samples_match(self._device)
            ):
                journal.fingerprint, journal.version = fingerprint, VERSION
                return journal
        except FileNotFoundError:
            return None
        except NoCardError:
            raise
        except (ValueError, TypeError, KeyError, EOFError, OSError, LZMAError, zlib.error):
            pass
        os.unlink(self._journal_path)  # it must not outlive the bytes that it describes
        if not self._restart:
            log.warning(
                "The card or the options differ from the unfinished backup's. Starting anew."
            )
        return None

    def _can_adopt(self, journal: Journal, found: UsedSectors) -> bool:
        """Tell whether a backup begun by an older sdpi, with its own fingerprint, can resume.

        The tables in the partial image must match the card. With `everything`, so must the unused
        sectors, unless a sample shows that the old backup was copying those too.
        """
        changed_since = os.path.getmtime(self._journal_path) < self._identity.changed_at
        if journal.version >= VERSION or changed_since:
            return False
        copied = range(journal.next_lba)
        unused = complement(found.needed, copied)
        took_unused = any(lba in span for lba, _ in journal.samples for span in unused)
        in_doubt = unused if self._everything and not took_unused else []
        unreadable = (range(lba, lba + 1) for lba in journal.unreadable)
        with self._sink_type.reopen(self._partial) as partial:
            tables = without(self._device.known, unused, copied)
            for span in without(tables + in_doubt, unreadable, copied):
                partial.seek(span.start * SECTOR)
                for lba, count in runs(span.start, len(span)):
                    if pad(partial.read(count * SECTOR)) != self._device.read(lba, count):
                        return False
        return True
