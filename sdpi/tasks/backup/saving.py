"""Copy a card to an image file, resuming where an earlier attempt stopped."""

import json
import logging
import os
import tempfile
import time
import zlib
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from typing import IO, Any, Self

from sdpi.block.device import RUN_SECTORS, SECTOR, BlockDevice, runs
from sdpi.block.spans import without
from sdpi.errors import DeviceError, NoCardError, SetupError, os_error
from sdpi.interrupts import hold_interrupt
from sdpi.layouts.used_sectors import UsedSectors, find_used_sectors
from sdpi.locks import try_lock
from sdpi.tasks.backup.remembered import Remembered
from sdpi.tasks.backup.sinks import Sink, sink_for
from sdpi.tasks.hostfiles import replacing

_CHECKPOINT_SECONDS = 5.0
_MOST_SAMPLES = 64
_HEAD_SECTORS = 16  # where an unknown filesystem notes that it was mounted

log = logging.getLogger(__name__)


@dataclass
class _Progress:
    """What is stored beside the partial image."""

    fingerprint: str
    next_lba: int = 0
    sink: dict[str, Any] | None = None
    unreadable: list[int] = field(default_factory=list)
    samples: list[tuple[int, int]] = field(default_factory=list)  # sectors, and their CRCs


class Backup:
    """One backup. Entering it finds the sectors in use; `run` copies.

    The image grows as PATH.partial, and takes its name only when it is whole. `identity` is
    whatever tells this card, as it is now, from any other.
    """

    def __init__(
        self,
        device: BlockDevice,
        path: str,
        identity: str = "",
        *,
        everything: bool = False,
        keep_going: bool = False,
        restart: bool = False,
    ) -> None:
        self._card, self._path, self._identity = device, os.path.realpath(path), identity
        self._everything, self._keep_going, self._restart = everything, keep_going, restart
        self._partial = self._path + ".partial"
        self._journal = self._partial + ".json"
        self._sink_type = sink_for(path)

    def __enter__(self) -> Self:
        with ExitStack() as held:
            self._device = Remembered(self._card, held.enter_context(tempfile.TemporaryFile()))
            found = find_used_sectors(self._device)
            self._device.learning = False
            self._needed = [range(self._card.sectors)] if self._everything else found.needed
            for note in () if self._everything else found.notes:
                log.warning("%s", note)
            self._file = held.enter_context(self._open_partial())
            fingerprint = self._fingerprint(found)
            self._progress = self._resumable(fingerprint) or _Progress(fingerprint)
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
        return without(self._needed, [range(self._progress.next_lba)], range(self._card.sectors))

    def run(self, keep_existing: bool = True) -> list[int]:
        """Copy, and return the sectors that could not be read; the image has zeros for them."""
        try:
            sink = self._sink_type(self._file, self._progress.sink)
            self._copy(sink)
            sink.finish()
        except OSError as error:
            if isinstance(error, DeviceError) or error.errno is None:
                raise
            advice = f"{error.strerror}. Mend that, then run the same command to resume"
            raise os_error(error.errno, self._partial, advice) from None
        if keep_existing and os.path.lexists(self._path):
            raise FileExistsError(f"{self._path} appeared meanwhile. Run again to choose.")
        with hold_interrupt():
            os.replace(self._partial, self._path)
            with suppress(FileNotFoundError):
                os.unlink(self._journal)
        return self._progress.unreadable

    def _copy(self, sink: Sink) -> None:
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
        self._checkpoint(sink)
        sink.skip(max(0, self._card.size - self._progress.next_lba * SECTOR))

    def _store(self, sink: Sink, piece: range, data: bytes, unreadable: list[int]) -> None:
        progress = self._progress
        sink.skip((piece.start - progress.next_lba) * SECTOR)
        sink.write(data[: self._card.size - piece.start * SECTOR])
        progress.next_lba = piece.stop
        progress.unreadable += unreadable
        if not unreadable:
            if len(progress.samples) == _MOST_SAMPLES:
                del progress.samples[1::2]
            progress.samples.append((piece.start, zlib.crc32(data[:SECTOR])))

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
        self._progress.sink = sink.checkpoint()
        with replacing(self._journal) as journal:
            journal.write(json.dumps(asdict(self._progress)).encode())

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
        self._device.digest.update(repr((self._identity, self._needed)).encode())
        return self._device.digest.hexdigest()

    def _resumable(self, fingerprint: str) -> _Progress | None:
        try:
            with open(self._journal, "rb") as journal:
                progress = _Progress(**json.load(journal))
            if (
                not self._restart
                and progress.fingerprint == fingerprint
                and progress.sink is not None
                and progress.sink["offset"] <= os.path.getsize(self._partial)
                and (self._keep_going or not progress.unreadable)
                and all(zlib.crc32(self._device.read(lba)) == crc for lba, crc in progress.samples)
            ):
                return progress
        except FileNotFoundError:
            return None
        except NoCardError:
            raise
        except (ValueError, TypeError, KeyError, DeviceError):
            pass
        os.unlink(self._journal)  # it must not outlive the bytes that it describes
        if not self._restart:
            log.warning(
                "The card or the options differ from the unfinished backup's. Starting anew."
            )
        return None
