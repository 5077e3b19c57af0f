"""The Volume interface: one set of calls, and of errors, for every format."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import datetime
from functools import partial
from typing import IO, Any, cast

from sdpi.block.device import BlockDevice, Buffer
from sdpi.block.layers import Window
from sdpi.block.spans import merge
from sdpi.errors import DeviceError, InputError, os_error
from sdpi.formats.driver import FileBody, too_large
from sdpi.formats.files import Mode, RawFile, SharedFile, WholeFile, check_open_arguments, wrap
from sdpi.formats.handles import Handle
from sdpi.formats.model import Details, Entry, Place, Problem, Usage
from sdpi.formats.source import Source, measured
from sdpi.formats.tree import CardPath, Tree
from sdpi.interrupts import HeldInterrupt, hold_interrupt

_REPAIR_ROUNDS = 8  # one repair can uncover another, but never for long


class Volume(Tree):
    """A formatted part of a card. Each call that changes it is on the card when it returns.

    A volume is for one thread at a time.
    """

    def __init__(self, device: Window, areas: Mapping[int, BlockDevice] | None = None) -> None:
        super().__init__(device, areas)
        self._shared = {}
        self._users: dict[object, SharedFile] = {}  # by a token for each handle
        self._handles: dict[object, Handle] = {}
        self._changed = False

    @property
    def label(self) -> str:
        """The volume's name, or "" if it has none. Assign to change it."""
        self._require_open()
        return self._label()

    @label.setter
    def label(self, label: str) -> None:
        with self._change():
            self._set_label(label)

    def describe(self) -> dict[str, object]:
        """Return the format, the label and the format's own facts, ready for JSON."""
        return {"format": self.format, "label": self.label, **self._describe()}

    def usage(self) -> Usage:
        """Return the total and the free room, in bytes."""
        self._require_open()
        return self._usage()

    def used_sectors(self) -> list[range]:
        """Return the sectors that a copy must hold, counted from the start of the card."""
        self._require_open()
        start, count = self._device.start, self._device.sectors
        return merge(
            range(start + run.start, start + min(run.stop, count)) for run in self._used_sectors()
        )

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
        parsed = Mode.parse(mode)
        check_open_arguments(parsed, buffering, encoding=encoding, errors=errors, newline=newline)
        entry = self._entry_to_open(path, parsed)
        shared = self._shared.get(entry.locator) or SharedFile(
            entry.locator, self._body(entry), self._device, self._guard, self.max_file_size
        )
        token = object()
        raw = RawFile(shared, parsed, partial(self._release, token))
        layers = wrap(raw, mode, buffering, encoding, errors, newline)
        if parsed.kind == "w" and shared.body.size:  # last, so that a failed open spares the file
            shared.resize(0)
        self._shared[entry.locator] = self._users[token] = shared
        self._handles[token] = Handle(layers)
        return cast(IO[Any], layers[-1])

    def read_file(self, path: CardPath) -> bytes:
        """Return a file's contents."""
        with self.open(path, "rb", buffering=0) as file:
            return bytes(file.read())

    def write_file(
        self,
        path: CardPath,
        data: Buffer | IO[bytes],
        *,
        modified: datetime | None = None,
        load: int | None = None,
        exec: int | None = None,
        slot: int | None = None,
        in_place: bool = False,
    ) -> None:
        """Create or replace a file in one step: a power cut leaves the old file or the new.

        With `in_place`, a volume that has no room for both gives up the old one first.
        """
        if (load is not None and not self.keeps_load) or (exec is not None and not self.keeps_exec):
            raise self._unsupported("that kind of address")
        details = Details(_aware(modified), load, exec, slot, in_place)
        with measured(data, lambda: self._usage().total) as source, self._change() as interrupt:
            place = self._place_in_slot(path, slot)
            if place.old:
                self._require_closed_file(place.old)
            if source.size > self.max_file_size:
                raise too_large(os.fspath(path), source.size, self.max_file_size)
            source.before_read = interrupt.release
            self._store(place, source, details)

    def remove(self, path: CardPath) -> None:
        """Delete a file."""
        with self._change():
            entry = self._resolve(path)
            self._require_closed_file(entry)
            self._remove(entry)

    def mkdir(self, path: CardPath, *, parents: bool = False, exist_ok: bool = False) -> None:
        """Make a directory, as `pathlib.Path.mkdir` does."""
        with self._change():
            names = self._split(os.fspath(path))
            for depth in range(1, len(names)) if parents else ():
                if (place := self._place("/" + "/".join(names[:depth]))).old is None:
                    self._mkdir(place, _aware(None))
            place = self._place(path)
            if place.old is None:
                self._mkdir(place, _aware(None))
            elif not (exist_ok and place.old.is_dir):
                raise os_error(errno.EEXIST, os.fspath(path))

    def rmdir(self, path: CardPath) -> None:
        """Delete an empty directory."""
        with self._change():
            entry = self._resolve(path)
            self._require_empty(entry)
            self._remove(entry)

    def rename(self, source: CardPath, target: CardPath) -> None:
        """Rename or move, replacing `target` as `os.replace` does."""
        with self._change():
            entry, place = self._resolve(source), self._place(target)
            inside = entry.locator + "/"
            if entry.is_dir:
                self._require_movable(entry)
                if (place.directory.locator + "/").startswith(inside):
                    raise os_error(errno.EINVAL, entry.path, "Cannot move a directory into itself")
                self._require_depth(entry, target)
            if place.old and place.old.locator == entry.locator:
                if place.name == entry.name:
                    return
                place = place._replace(old=None)  # another spelling of the same name
            elif place.old:
                (self._require_empty if entry.is_dir else self._require_closed_file)(place.old)
            moved = [s for s in self._shared.values() if (s.locator + "/").startswith(inside)]
            for shared in moved:
                shared.commit()
            if moved:  # a commit may have moved the entries
                entry = self._resolve(source)
                place = self._place(target) if place.old else place
            self._rename(entry, place)
            for shared in moved:
                self._follow(shared, os.fspath(target) + shared.locator[len(entry.locator) :])

    def set_modified(self, path: CardPath, modified: datetime) -> None:
        """Set the time of a file or a directory, where the format keeps one."""
        with self._amending(path) as entry:
            if entry.path != "/":
                self._set_modified(entry, _aware(modified))

    def set_attributes(self, path: CardPath, attributes: str) -> None:
        """Set exactly these of "RHSA": read-only, hidden, system, archive."""
        if set(attributes.upper()) - set("RHSA"):
            raise InputError(f"Attributes are letters from RHSA, not {attributes!r}.")
        with self._amending(path) as entry:
            self._require_movable(entry)
            self._set_attributes(entry, attributes.upper())

    def check(self) -> list[Problem]:
        """Look for damage, without writing."""
        self._require_open()
        if any(shared.changed for shared in self._shared.values()):
            raise os_error(errno.EBUSY, message="Flush or close the open files first")
        return list(self._check())

    def repair(self) -> list[Problem]:
        """Mend each problem that has a remedy, and return those that are left."""
        if self._shared:
            raise os_error(errno.EBUSY, message="Close the open files first")
        for _ in range(_REPAIR_ROUNDS):
            problems = self.check()
            if not (fixes := [problem._fix for problem in problems if problem._fix]):
                return problems
            for fix in fixes:
                with self._change():
                    fix()
            self.flush()
        return self.check()

    def flush(self) -> None:
        """Flush every open file, and return once a power cut could take nothing."""
        for handle in list(self._handles.values()):
            handle.flush()
        self._settle()
        self._device.flush()

    def close(self) -> None:
        """Close every open file. Closing the disk does this."""
        with ExitStack() as steps:
            steps.callback(self._settle)
            for handle in list(self._handles.values()):
                steps.callback(handle.close)

    def _whole_file(self, entry: Entry, data: bytes) -> FileBody:
        """Serve `_body` for a format whose files are small enough to store anew each time."""

        def store(contents: bytes) -> None:
            place = self._place(entry.locator)
            self._store(place, Source.of(contents), Details(_aware(None), entry.load, entry.exec))

        return WholeFile(data, store)

    def _place_in_slot(self, path: CardPath, slot: int | None) -> Place:
        """Find where to store a file. A format with numbered slots overrides this."""
        if slot is not None:
            raise self._unsupported("slots to choose from")
        return self._place(path)

    @contextmanager
    def _guard(self) -> Iterator[HeldInterrupt]:
        """Surround a step that writes. One that is cut off is treated as a power cut."""
        self._require_open()
        self._device.require_writable()
        self._changed = True
        with hold_interrupt() as interrupt:
            try:
                yield interrupt
            except BaseException as error:
                if interrupt.forced or isinstance(error, DeviceError):
                    self._device.abandon(error)
                    self._changed = False
                raise

    @contextmanager
    def _change(self) -> Iterator[HeldInterrupt]:
        """Surround a whole operation, which is on the card at the end."""
        with self._guard() as interrupt:
            yield interrupt
            for device in (self._device, *self._areas.values()):
                device.barrier()

    @contextmanager
    def _amending(self, path: CardPath) -> Iterator[Entry]:
        """Change an entry whose file may be open."""
        with self._change():
            if shared := self._shared.get(self._resolve(path).locator):
                shared.commit()
            yield self._resolve(path)
            if shared:
                self._follow(shared, shared.locator)

    def _settle(self) -> None:
        if self._changed:
            with self._change():
                self._sync()
            self._changed = False

    def _entry_to_open(self, path: CardPath, mode: Mode) -> Entry:
        self._require_open()
        if mode.writes:
            self._device.require_writable()
        entry = self._resolve(path) if mode.kind == "r" else self._place(path).old
        if entry is None:
            self.write_file(path, b"")
            return self._resolve(path)
        if mode.kind == "x":
            raise os_error(errno.EEXIST, os.fspath(path))
        if entry.is_dir:
            raise os_error(errno.EISDIR, os.fspath(path))
        return entry

    def _follow(self, shared: SharedFile, path: str) -> None:
        """Point an open file at its entry, which has just been rewritten."""
        entry = self._resolve(path)
        del self._shared[shared.locator]
        shared.locator, shared.body = entry.locator, self._body(entry)
        self._shared[shared.locator] = shared

    def _release(self, token: object) -> None:
        shared = self._users.pop(token)
        self._handles.pop(token).forget()
        if shared not in self._users.values():
            del self._shared[shared.locator]

    def _require_closed_file(self, entry: Entry) -> None:
        if entry.is_dir:
            raise os_error(errno.EISDIR, entry.path)
        if entry.locator in self._shared:
            raise os_error(errno.EBUSY, entry.path, "The file is open. Close it first")

    def _require_empty(self, directory: Entry) -> None:
        self._require_movable(self._require_directory(directory))
        if any(True for _ in self._children(directory)):
            raise os_error(errno.ENOTEMPTY, directory.path)

    def _require_movable(self, entry: Entry) -> None:
        if entry.is_dir and (entry.path == "/" or not self.has_directories):
            raise os_error(errno.EBUSY, entry.path, "This directory is a fixed part of the volume")


def _aware(moment: datetime | None) -> datetime:
    moment = moment or datetime.now()
    return moment if moment.tzinfo else moment.astimezone()
