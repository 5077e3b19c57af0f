"""The Volume interface: one set of calls, and of errors, for every format."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from datetime import datetime
from itertools import chain
from typing import IO, Any, ClassVar, Generic, Self, TypeVar, cast

from sdpi.arguments import (
    Moment,
    as_bytes,
    as_datetime_or_now,
    as_optional_integer,
    as_path,
    as_text,
)
from sdpi.block.device import BlockDevice, Buffer
from sdpi.block.layers import Window
from sdpi.block.spans import merge
from sdpi.errors import InputError, os_error
from sdpi.locks import locked
from sdpi.volume import grouping, log_reading, paths, room
from sdpi.volume.changes import Changes
from sdpi.volume.driver import Driver, too_large
from sdpi.volume.logger import Logger
from sdpi.volume.open_files import OpenFiles
from sdpi.volume.paths import CardPath, require_directory
from sdpi.volume.records import STANDARD, Packer, Payload, Row, ValueType, as_payload
from sdpi.volume.source import measured
from sdpi.volume.values import Details, Entry, Listing, NewFile, Problem, Settings, Usage
from sdpi.volume.zones import with_zone

_REPAIR_ROUNDS = 8  # one repair can uncover another, but never for long

Fact = TypeVar("Fact")


class _FromDriver(Generic[Fact]):
    """The driver's attribute of the same name, for a volume or for its class."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, volume: "Volume | None", owner: type) -> Fact:
        driver = volume._driver if volume else getattr(owner, "driver_type", Driver)
        fact: Fact = getattr(driver, self._name)
        return fact


class Volume:
    """A formatted part of a card. Each call that changes it is on the card when it returns.

    The exception is `batch()`, which groups changes and writes them later.
    Threads may share a volume: their calls take turns. Hold `lock` to keep several together.
    """

    #: Each format's subclass names its driver, and so can be made from a bare device.
    driver_type: ClassVar[type[Driver]]

    # What the format can do. `Driver` explains each.
    format = _FromDriver[str]()
    has_directories = _FromDriver[bool]()
    has_records = _FromDriver[bool]()
    keeps_load = _FromDriver[bool]()
    keeps_exec = _FromDriver[bool]()
    max_file_size = _FromDriver[int]()
    program_suffix = _FromDriver[str]()
    text_end_mark = _FromDriver[bytes]()

    def __init__(
        self, device: Driver | BlockDevice, areas: Mapping[int, BlockDevice] | None = None
    ) -> None:
        if isinstance(device, BlockDevice):
            device = self.driver_type(Window(device), Settings(areas or {}))
        self._driver = driver = device
        self._changes = Changes(driver)
        self._open_files = OpenFiles(driver, self._changes)
        self._places = paths.Places(driver)
        self._logger: Logger | None = None
        self.lock = driver.device.lock

    # The volume as a whole.

    @property
    def label(self) -> str:
        """The volume's name, or "" if it has none. Assign to change it."""
        with self.reading() as driver:
            return driver.label()

    @label.setter
    def label(self, label: str) -> None:
        with self._changes.operation():
            self._driver.set_label(as_text("label", label))

    def describe(self) -> dict[str, object]:
        """Return the format, the label and the format's own facts, ready for JSON."""
        with self.reading() as driver:
            facts = driver.describe()
            label = facts["label"] if "label" in facts else driver.label()
            return {"format": self.format, "label": label, **facts}

    def usage(self) -> Usage:
        """Return the total and the free room, in bytes."""
        with self._committed() as driver:
            return driver.usage()

    def used_sectors(self) -> list[range]:
        """Return the sectors that a copy must hold, counted from the start of the card."""
        with self._committed() as driver:
            start, count = driver.device.start, driver.device.sectors
            runs = driver.used_sectors()
            return merge(range(start + run.start, start + min(run.stop, count)) for run in runs)

    def check(self) -> list[Problem]:
        """Look for damage, without writing."""
        with self._committed() as driver:
            if self._open_files.have_changes:
                raise os_error(errno.EBUSY, message="Flush or close the open files first")
            return list(driver.check())

    @locked
    def repair(self) -> list[Problem]:
        """Mend each problem that has a remedy, and return those that are left."""
        self._require_no_logger()
        if self._open_files:
            raise os_error(errno.EBUSY, message="Close the open files first")
        problems = self.check()
        for _ in range(_REPAIR_ROUNDS):
            if not (fixes := [problem.fix for problem in problems if problem.fix]):
                break
            for fix in fixes:
                with self._changes.operation():
                    fix()
            self.flush()
            problems = self.check()
        self._changes.settle()
        self._driver.reload()
        self._places = paths.Places(self._driver)
        return problems

    def batch(self) -> AbstractContextManager[None]:
        """Store or remove many files with fewer writes. The block holds `lock`.

        Inside it, `write_file`, `remove`, `mkdir`, `rmdir` and `set_modified` are on the card
        only once the block ends, or at `flush()`. After a power cut, the card has the changes up to
        some point, and none after it.
        """
        return self._changes.batch()

    @locked
    def flush(self) -> None:
        """Flush every open file and logger, so that all that was written survives a power cut."""
        if self._logger and not self._logger.closed:
            self._logger.flush()
        self._open_files.flush()
        self._changes.settle()
        self._driver.device.flush()

    @locked
    def close(self) -> None:
        """Close every open file and logger. Closing the disk does this."""
        with ExitStack() as steps:
            steps.callback(self._changes.settle)
            steps.callback(self._open_files.close)
            if self._logger:
                self._logger.close()

    @contextmanager
    def reading(self) -> Iterator[Driver]:
        """Take the lock, check that the card is still there, and yield the driver."""
        with self.lock:
            self._driver.device.require_present()
            yield self._driver

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        label = ""
        with suppress(OSError):
            label = self.label
        named = f" {label!r}" if label else ""
        return f"<Volume {self.format}{named} at sector {self._driver.device.start}>"

    # Looking at files.

    def stat(self, path: CardPath) -> Entry:
        """Describe a file or a directory."""
        with self.reading():
            return self._open_files.current(self._resolve(path))

    def exists(self, path: CardPath) -> bool:
        """Tell whether a file or a directory is there."""
        with self.reading() as driver:
            return paths.find(driver, as_path("path", path)) is not None

    def scandir(self, path: CardPath = "/") -> Listing:
        """Describe what is in a directory, in the card's order."""
        with self.reading() as driver:
            entries = driver.children(require_directory(self._resolve(path)))
            return Listing(map(self._open_files.current, entries))

    def listdir(self, path: CardPath = "/") -> list[str]:
        """Name what is in a directory."""
        return [entry.name for entry in self.scandir(path)]

    def walk(self, path: CardPath = "/") -> Iterator[Entry]:
        """Yield everything below a directory, each directory before its contents.

        Unlike `os.walk`, this yields one Entry for each file and each directory.
        """

        def children(directory: Entry) -> list[Entry]:
            try:  # by its path, since the volume may have changed since the entry was read
                return self.scandir(directory)
            except (FileNotFoundError, NotADirectoryError):
                return []

        return paths.walk(require_directory(self.stat(path)), children)

    def glob(self, pattern: str) -> list[Entry]:
        """Find what matches `*`, `?`, `[...]` and `**`. An exact name wins over a wildcard."""
        with self.reading() as driver:
            found = paths.glob(driver, as_path("pattern", pattern))
            return list(map(self._open_files.current, found))

    def join(self, directory: CardPath, name: str) -> str:
        """Spell the path of `name` in an existing directory, as this format does."""
        with self.reading() as driver:
            parent = require_directory(self._resolve(directory, "directory"))
            return driver.join(parent, as_text("name", name))

    def fold(self, name: str) -> str:
        """Spell a name so that two compare equal exactly when this format takes them as one."""
        return self._driver.fold(as_text("name", name))

    @locked
    def is_program(self, path: CardPath) -> bool:
        """Tell whether, on the host, such a file has its load address in its first two bytes."""
        return any(map(self._driver.is_program, self._driver.split(as_path("path", path))[-1:]))

    @locked
    def implied_address(self, path: CardPath) -> int | None:
        """Return where the machine loads such a file, if its name alone decides that."""
        names = self._driver.split(as_path("path", path))
        return self._driver.implied_address(names[-1]) if names else None

    def require_room(self, sizes: Mapping[str, int] | Sequence[NewFile]) -> None:
        """Raise, before a batch of files is written, for a bad name or a lack of room."""
        with self._committed() as driver:
            files = room.files_of(driver, sizes) if isinstance(sizes, Mapping) else sizes
            room.require_room(driver, files)

    # Reading and writing files.

    def open(
        self,
        path: CardPath,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """Open a file as Python's `open` does. Text is UTF-8 unless `encoding` says otherwise.

        What is written reaches the card's directory on `flush()` or `close()`.
        """
        from sdpi.volume.file_objects import Opening

        opening, path = Opening(mode, buffering, encoding, errors, newline), as_path("path", path)
        kind = opening.mode.kind
        with self.reading() as driver:
            if opening.mode.writes:
                driver.device.require_writable()
            entry = self._resolve(path) if kind == "r" else paths.place(driver, path).old
            if entry is None:
                self.write_file(path, b"")
                entry = self._resolve(path)
            elif kind == "x" or entry.is_dir:
                raise os_error(errno.EEXIST if kind == "x" else errno.EISDIR, path)
            if kind == "a":
                driver.settings.share()
            return cast(IO[Any], self._open_files.open(entry, opening.stack))

    @locked
    def read_file(self, path: CardPath) -> bytes:
        """Return a file's contents."""
        with self.open(path, "rb", buffering=0) as file:
            return bytes(file.read())

    def write_file(
        self,
        path: CardPath,
        data: Buffer | IO[bytes],
        *,
        modified: Moment | None = None,
        load: int | None = None,
        exec: int | None = None,
        slot: int | None = None,
        in_place: bool = False,
    ) -> None:
        """Create or replace a file in one step: a power cut leaves the old file or the new.

        With `in_place`, a volume that has no room for both deletes the old one first.
        """
        driver, path = self._driver, as_path("path", path)
        load, exec = as_optional_integer("load", load), as_optional_integer("exec", exec)
        if (load is not None and not self.keeps_load) or (exec is not None and not self.keeps_exec):
            raise driver.unsupported("that kind of address")
        slot = as_optional_integer("slot", slot)
        details = Details(_aware(modified), load, exec, slot, in_place)
        with (
            measured(data, lambda: self.usage().total, self.lock) as source,
            self._changes.operation(can_wait=True, size=source.size) as interrupt,
        ):
            if slot is None:
                place = self._places.find(path, self._changes.turn)
            else:
                place = driver.place_in_slot(path, slot)
            if place.old:
                self._open_files.require_closed_file(place.old)
            if source.size > self.max_file_size:
                raise too_large(path, source.size, self.max_file_size)
            source.before_read = interrupt.release
            driver.store(place, source, details)

    def write_files(
        self,
        files: grouping.Files,
        *,
        in_place: bool = False,
        on_stored: Callable[[int], object] = lambda size: None,
    ) -> None:
        """Do `write_file` for each (path, data) or (path, data, modified), in one batch.

        This takes less work for each file, which counts when they are many and small.
        `on_stored` is given each file's size, once the file is in the batch.
        """
        driver, changes = self._driver, self._changes
        with self.lock, nullcontext() if changes.is_batching else changes.batch():
            for group in grouping.groups(driver, changes, files):
                is_stored = grouping.store_together(driver, changes, group)
                for path, _, data, modified in group:
                    if not is_stored:
                        self.write_file(path, data, modified=modified, in_place=in_place)
                    on_stored(len(data))

    # Changing entries.

    def remove(self, path: CardPath) -> None:
        """Delete a file."""
        with self._changes.operation(can_wait=True):
            path = as_path("path", path)
            entry = self._places.find(path, self._changes.turn).old or self._resolve(path)
            self._open_files.require_closed_file(entry)
            self._driver.remove(entry)

    def mkdir(self, path: CardPath, *, parents: bool = False, exist_ok: bool = False) -> None:
        """Make a directory, as `pathlib.Path.mkdir` does."""
        driver, path = self._driver, as_path("path", path)
        with self._changes.operation(can_wait=True):
            names = driver.split(path)
            for depth in range(1, len(names)) if parents else ():
                if (place := paths.place(driver, "/" + "/".join(names[:depth]))).old is None:
                    driver.mkdir(place, _aware(None))
            place = paths.place(driver, path)
            if place.old is None:
                driver.mkdir(place, _aware(None))
            elif not (exist_ok and place.old.is_dir):
                raise os_error(errno.EEXIST, path)

    def rmdir(self, path: CardPath) -> None:
        """Delete an empty directory."""
        with self._changes.operation(can_wait=True):
            entry = self._resolve(path)
            self._require_empty(entry)
            self._driver.remove(entry)

    def rename(self, source: CardPath, target: CardPath) -> None:
        """Rename or move, replacing `target` as `os.replace` does."""
        driver, files = self._driver, self._open_files
        source, target = as_path("source", source), as_path("target", target)
        with self._changes.operation():
            entry, place = self._resolve(source), paths.place(driver, target)
            if entry.is_dir:
                self._require_movable_to(entry, place.directory, len(driver.split(target)))
            if place.old and place.old.locator == entry.locator:
                if place.name == entry.name:
                    return
                place = place._replace(old=None)  # another spelling of the same name
            elif place.old:
                (self._require_empty if entry.is_dir else files.require_closed_file)(place.old)
            moved = files.within(entry)
            for shared in moved:
                shared.commit()
            if moved:  # a commit may have moved the entries
                entry = self._resolve(source)
                place = paths.place(driver, target) if place.old else place
            driver.rename(entry, place)
            for shared in moved:
                files.follow(shared, target + shared.locator[len(entry.locator) :])

    def set_modified(self, path: CardPath, modified: Moment) -> None:
        """Set the time of a file or a directory, where the format keeps one."""
        moment = _aware(modified)
        with self._amending(path) as entry:
            if entry.path != "/":
                self._driver.set_modified(entry, moment)

    def set_attributes(self, path: CardPath, attributes: str) -> None:
        """Set exactly these of "RHSA": read-only, hidden, system, archive."""
        if set(as_text("attributes", attributes).upper()) - set("RHSA"):
            raise InputError(f"Attributes are letters from RHSA, not {attributes!r}.")
        with self._amending(path) as entry:
            self._require_movable(entry)
            self._driver.set_attributes(entry, attributes.upper())

    # A log of records, on a format that holds one.

    def logger(self, value_type: ValueType | str = "i32") -> Logger:
        """Find the end of the log, ready to append "i32", "u32" or "f32" values."""
        pack = Packer(value_type)
        with self.reading() as driver:
            driver.device.require_writable()
            self._require_no_logger()
            self._logger = Logger(driver.appender(), pack, self._changes)
            driver.settings.share()
            return self._logger

    def records(
        self,
        payload: Payload | ValueType = STANDARD,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
        sensors: Iterable[int] | int = (),
        salvage: bool = False,
    ) -> Iterator[Any]:
        """Yield the records as named tuples, in the order in which they were written.

        `since` and `until` are both inclusive. `salvage` reads every sector of the partition,
        whatever the boot record says, and so may bring stale records too.
        """
        payload = as_payload(payload)
        batches = self.batches(payload, since=since, until=until, sensors=sensors, salvage=salvage)
        return map(payload.record_type._make, chain.from_iterable(batches))

    def batches(
        self,
        payload: Payload | ValueType = STANDARD,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
        sensors: Iterable[int] | int = (),
        salvage: bool = False,
    ) -> Iterator[list[Row]]:
        """Yield what `records` does as lists of plain tuples, which is faster."""
        payload = as_payload(payload)
        with self.reading() as driver:
            batches = log_reading.batches_in(driver.segments(salvage), payload, salvage)
        return log_reading.selected(batches, payload, since, until, sensors)

    def raw_sectors(self, *, salvage: bool = False) -> Iterator[bytes]:
        """Yield the log's sectors as they are, oldest first. A blank one ends its segment."""
        with self.reading() as driver:
            return log_reading.written_sectors(driver.segments(salvage), salvage)

    # The operating system, on a format that boots one.

    def extract_os(self) -> bytes | None:
        """Return the image that the boot loader runs, or None if its sectors are blank."""
        with self.reading() as driver:
            return driver.extract_os()

    def install_os(self, image: Buffer) -> None:
        """Write the image that the boot loader runs. No file is touched."""
        with self._changes.operation():
            self._driver.install_os(bytes(as_bytes("image", image)))

    def _resolve(self, path: CardPath, argument: str = "path") -> Entry:
        return paths.resolve(self._driver, as_path(argument, path))

    @contextmanager
    def _committed(self) -> Iterator[Driver]:
        """Commit any open batch, and yield the driver for a question about the whole volume."""
        with self.reading() as driver:
            self._changes.commit()
            yield driver

    @contextmanager
    def _amending(self, path: CardPath) -> Iterator[Entry]:
        """Change an entry whose file may be open."""
        with self._changes.operation(can_wait=True):
            if shared := self._open_files.at(self._resolve(path)):
                shared.commit()
            yield self._resolve(path)
            if shared:
                self._open_files.follow(shared, shared.locator)

    def _require_no_logger(self) -> None:
        if self._logger and not self._logger.closed:
            raise os_error(errno.EBUSY, message="A logger is open on this volume. Close it first")

    def _require_empty(self, directory: Entry) -> None:
        self._require_movable(require_directory(directory))
        if any(True for _ in self._driver.children(directory)):
            raise os_error(errno.ENOTEMPTY, directory.path)

    def _require_movable(self, entry: Entry) -> None:
        if entry.is_dir and (entry.path == "/" or not self.has_directories):
            raise os_error(errno.EBUSY, entry.path, "This directory is a fixed part of the volume")

    def _require_movable_to(self, directory: Entry, parent: Entry, depth: int) -> None:
        self._require_movable(directory)
        if (parent.locator + "/").startswith(directory.locator + "/"):
            raise os_error(errno.EINVAL, directory.path, "Cannot move a directory into itself")
        if depth > len(self._driver.split(directory.locator)):
            for _ in paths.walk(directory, self._driver.children, depth):
                pass  # the walk raises if the contents would lie too deep to reach


def _aware(modified: Moment | None) -> datetime:
    return with_zone(as_datetime_or_now("modified", modified))
