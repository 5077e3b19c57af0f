"""Copy files and trees from the host to a volume."""

import errno
import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from typing import IO, NamedTuple

from sdpi.arguments import as_optional_integer, as_path
from sdpi.errors import DamagedVolumeError, InputError, os_error
from sdpi.tasks.copy.conversion import Conversion, chunks_of, read_header
from sdpi.tasks.copy.host_tree import HostFile, list_sources
from sdpi.tasks.copy.report import Action, Report, Step
from sdpi.tasks.copy.sameness import same_contents, times_vouch
from sdpi.tasks.copy.selecting import Paths, as_paths, find, require_distinct, require_volume
from sdpi.tasks.hostfiles import read_small, reading
from sdpi.tasks.images import plain_copies
from sdpi.tasks.progress import Progress, Tally, as_progress
from sdpi.volume import Entry, Volume
from sdpi.volume.driver import too_large
from sdpi.volume.paths import CardPath
from sdpi.volume.values import NewFile

_READ_AT_ONCE = 1 << 16  # bytes; to stream a small file costs more than to store it


def put(
    volume: Volume,
    sources: Paths,
    dest: CardPath = "/",
    *,
    recursive: bool = True,
    update: bool = False,
    append: bool = False,
    dry_run: bool = False,
    text: bool = False,
    program: bool | None = None,
    address: int | None = None,
    in_place: bool = False,
    progress: Progress | None = None,
) -> Report:
    """Copy files and folders to `dest`, which is a new name or a directory, keeping their times.

    Nothing is written until the whole batch is known to fit. `update` skips the files that are
    the same on the card, and `append` adds to the end of each file in place of replacing it.
    """
    require_volume(volume)
    names, dest = as_paths("sources", sources), as_path("dest", dest)
    address, progress = as_optional_integer("address", address), as_progress(progress)
    if append and (update or program or address is not None):
        raise InputError("--append does not go with --update, --program or --address.")
    if address is not None and not volume.keeps_load:
        advice = "Drop --address, or use `sdpi save`, which keeps it in the file"
        message = f"The {volume.format} format keeps no load address. {advice}"
        raise os_error(errno.ENOTSUP, message=message)
    conversion = Conversion(volume, False if append or address is not None else program, text)
    job = _Put(volume, conversion, address, append, in_place)
    with ExitStack() as turn:
        turn.enter_context(volume.lock)
        plan, report = job.plan(list_sources(volume, names, dest, recursive), update)
        if dry_run or append or len(plan) > 1:  # a single file is checked as it is written
            volume.require_room([upload.file for upload in plan])
        if not (append or text):
            copies = ((host.source, host.target) for host, file in plan if not file.is_dir)
            plain_copies.warn_of_put(volume, copies, address=address, program=program)
        if dry_run:
            return report
        if any(upload.host.status is None for upload in plan):
            turn.close()  # other threads need not wait for a pipe
        elif len(plan) > 1:
            turn.enter_context(volume.batch())
        tally = Tally(progress, sum(upload.file.size for upload in plan))
        job.run(plan, tally)
    tally.finish()
    return report


class Upload(NamedTuple):
    host: HostFile
    file: NewFile  # as it will be on the card


class _Put:
    def __init__(
        self,
        volume: Volume,
        conversion: Conversion,
        address: int | None,
        append: bool,
        in_place: bool,
    ) -> None:
        self._volume, self._conversion = volume, conversion
        self._address, self._append, self._in_place = address, append, in_place
        self._copies_bytes_only = not (append or conversion.text or volume.keeps_load)

    def plan(self, sources: list[HostFile], update: bool) -> tuple[list[Upload], Report]:
        """Choose what to write."""
        volume, plan, report = self._volume, [], Report()
        # Two folders of one name are merged, but a file shares its name with nothing.
        keys = [volume.fold(host.target) for host in sources]
        if len(set(keys)) < len(keys):
            files = {key for key, host in zip(keys, sources, strict=True) if not host.is_dir}
            require_distinct(volume, (h[:2] for h in sources if volume.fold(h.target) in files))
        for host in sources:
            upload = Upload(host, file := self._describe(host))
            old = find(volume, host.target) if update or file.is_dir else None
            if update and old and self._is_same(upload, old):
                report.unchanged += [] if old.is_dir else [old.path]
                continue
            plan.append(upload)
            if not file.is_dir:
                action: Action = "append" if self._append else "copy"
                report.steps.append(Step(action, host.target, host.source, upload.file.size))
            elif old is None:
                report.steps.append(Step("mkdir", host.target, host.source))
        return plan, report

    def run(self, plan: list[Upload], tally: Tally) -> None:
        volume = self._volume
        for are_small, uploads in groupby(plan, self._is_small_and_plain):
            if are_small:
                files = map(_read_whole, uploads)
                volume.write_files(files, in_place=self._in_place, on_stored=tally.add)
            else:
                for upload in uploads:
                    self._send(upload, tally)
        for host, file in plan:
            if file.is_dir and host.status:
                volume.set_modified(file.path, host.status.st_mtime)

    def _describe(self, host: HostFile) -> NewFile:
        if host.is_dir:
            return NewFile(host.target, is_dir=True)
        size, load = host.status.st_size if host.status else 0, self._address
        if host.status and (self._conversion.text or self._conversion.has_header(host.target)):
            with self._opened(host) as (source, load):
                start = source.tell()
                size = source.seek(0, io.SEEK_END) - start
        return NewFile(host.target, size, False, load, self._append, self._in_place)

    def _is_same(self, upload: Upload, old: Entry) -> bool:
        host, file = upload
        if file.is_dir or old.is_dir:
            return file.is_dir and old.is_dir
        if host.status is None or file.size != old.size or file.load not in (None, old.load):
            return False
        if times_vouch(old.modified, host.status):
            return True
        try:
            with self._opened(host) as (source, _), self._volume.open(old, "rb", 0) as stored:
                return same_contents(chunks_of(source), chunks_of(stored))
        except DamagedVolumeError:
            return False

    def _is_small_and_plain(self, upload: Upload) -> bool:
        """Tell whether a file is worth reading at once, and needs nothing but its bytes stored."""
        return self._copies_bytes_only and 0 < upload.file.size <= _READ_AT_ONCE

    def _send(self, upload: Upload, tally: Tally) -> None:
        volume, (host, file) = self._volume, upload
        if file.is_dir:
            volume.mkdir(file.path, exist_ok=True)
        elif file.append and (host.status is None or volume.exists(file.path)):
            from sdpi.tasks.copy.appending import append

            with reading(host.source) as source:
                append(volume, source, file.path, self._conversion, tally)
        else:
            with self._opened(host) as (source, load):
                self._store(host, _Counted(source, tally), load)

    def _store(self, host: HostFile, data: IO[bytes], load: int | None) -> None:
        start = None
        if load is None:
            load, start = plain_copies.former_addresses(self._volume, host.target)
        modified = host.status.st_mtime if host.status else None
        self._volume.write_file(
            host.target, data, modified=modified, load=load, exec=start, in_place=self._in_place
        )

    @contextmanager
    def _opened(self, host: HostFile) -> Iterator[tuple[IO[bytes], int | None]]:
        """Yield the bytes that the card is to hold, and their load address."""
        conversion, limit = self._conversion, self._volume.max_file_size
        with reading(host.source) as source:
            if conversion.has_header(host.target):
                yield source, read_header(source, host.source)
            elif conversion.text:
                stored = bytearray()
                for chunk in conversion.for_card(chunks_of(source)):
                    stored += chunk
                    if len(stored) > limit:
                        raise too_large(host.target, len(stored), limit)
                yield io.BytesIO(stored + conversion.end_mark), self._address
            else:
                yield source, self._address


def _read_whole(upload: Upload) -> tuple[str, bytes, float | None]:
    (source, target, status), file = upload
    return target, read_small(source, file.size), status.st_mtime if status else None


class _Counted(io.BytesIO):
    """Passes on a file's bytes, and reports them."""

    def __init__(self, file: IO[bytes], tally: Tally) -> None:
        self._file, self._tally = file, tally

    def read(self, size: int | None = -1) -> bytes:
        data = self._file.read(-1 if size is None else size)
        self._tally.add(len(data))
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()
