"""Open files: Python's own io classes on top of a format's FileBody."""

import errno
import io
import operator
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from sdpi.block.device import BlockDevice, Buffer
from sdpi.errors import DeviceError, os_error
from sdpi.formats.driver import FileBody, too_large
from sdpi.formats.handles import Droppable

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


class Mode(NamedTuple):
    """A mode string of `open`, taken apart."""

    kind: str  # r, w, x or a
    update: bool
    binary: bool

    @classmethod
    def parse(cls, mode: str) -> "Mode":
        kinds = [letter for letter in mode if letter in "rwxa"]
        letters = set(mode)
        repeats = len(letters) < len(mode)
        if repeats or len(kinds) != 1 or letters - set("rwxa+bt") or letters >= set("bt"):
            raise ValueError(f"invalid mode: {mode!r}")
        return cls(kinds[0], "+" in mode, "b" in mode)

    @property
    def reads(self) -> bool:
        return self.kind == "r" or self.update

    @property
    def writes(self) -> bool:
        return self.kind != "r" or self.update


class WholeFile(FileBody):
    """A small file held in memory, and stored anew on each commit."""

    def __init__(self, data: bytes, store: Callable[[bytes], None]) -> None:
        self._data = bytearray(data)
        self._store = store
        self.size = len(data)

    def read(self, offset: int, count: int) -> bytes:
        return bytes(self._data[offset : offset + count])

    def write(self, offset: int, data: Buffer) -> None:
        self._data[offset : offset + len(data)] = data
        self.size = len(self._data)

    def resize(self, size: int) -> None:
        self._data = self._data[:size].ljust(size, b"\0")
        self.size = size

    def commit(self) -> None:
        self._store(bytes(self._data))


@dataclass(eq=False)
class SharedFile:
    """What all the handles on one file have in common."""

    locator: str
    body: FileBody
    device: BlockDevice
    changing: Callable[[], AbstractContextManager[object]]
    max_size: int
    changed: bool = False

    def write(self, offset: int, data: Buffer) -> None:
        self._require_fit(offset + len(data))
        with self.changing():
            size = self.body.size
            if offset > size:
                self.body.resize(offset + len(data))  # all the room at once, or none of it
            self.body.write(offset, data)
            self.changed = True

    def append(self, data: Buffer) -> int:
        """Write at the end, and return the new size."""
        end = self.body.size
        try:
            self.write(end, data)
        except (KeyboardInterrupt, SystemExit):
            # A buffer takes this for a failure, and will offer the same bytes again.
            if self.body.size > end:
                with suppress(DeviceError):
                    self.resize(end)
            raise
        return self.body.size

    def resize(self, size: int) -> None:
        self._require_fit(size)
        with self.changing():
            self.body.resize(size)
            self.changed = True

    def commit(self) -> None:
        if self.changed:
            with self.changing():
                self.body.commit()
                self.device.barrier()
                self.changed = False

    def _require_fit(self, size: int) -> None:
        if size > self.max_size:
            raise too_large(self.locator, size, self.max_size)


class RawFile(Droppable, io.RawIOBase):
    """One handle, with its own position."""

    def __init__(self, shared: SharedFile, mode: Mode, on_close: Callable[[], None]) -> None:
        self.shared = shared
        self.name = shared.locator
        self.mode = mode.kind + "b" + "+" * mode.update
        self._mode = mode
        self._on_close = on_close
        self._position = shared.body.size if mode.kind == "a" else 0

    def readable(self) -> bool:
        self._require(True)
        return self._mode.reads

    def writable(self) -> bool:
        self._require(True)
        return self._mode.writes

    def seekable(self) -> bool:
        self._require(True)
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._require(True)
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.shared.body.size}
        if whence not in origins or origins[whence] + offset < 0:
            raise os_error(errno.EINVAL)
        self._position = origins[whence] + offset
        return self._position

    def readall(self) -> bytes:
        return self._take(self.shared.body.size)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer).cast("B")
        data = self._take(len(view))
        view[: len(data)] = data
        return len(data)

    def write(self, data: "ReadableBuffer") -> int:
        self._require(self._mode.writes, "writing")
        view = memoryview(data).cast("B")
        if view and self._mode.kind == "a":
            self._position = self.shared.append(view)
        elif view:
            self.shared.write(self._position, view)
            self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._require(self._mode.writes, "writing")
        size = self._position if size is None else size
        if size < 0:
            raise os_error(errno.EINVAL)
        self.shared.resize(size)
        return size

    def flush(self) -> None:
        """Put everything written so far on the card, where a power cut cannot take it."""
        self._require(True)
        if self._mode.writes and self.shared.changed:
            self.shared.commit()
            self.shared.device.flush()

    def close(self) -> None:
        if not self.closed:
            try:
                super().close()
            finally:
                self._on_close()

    def _take(self, count: int) -> bytes:
        self._require(self._mode.reads, "reading")
        self.shared.device.require_present()
        count = min(count, self.shared.body.size - self._position)
        if count <= 0:
            return b""
        data = self.shared.body.read(self._position, count)
        self._position += len(data)
        return data

    def _require(self, allowed: bool, purpose: str = "") -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        if not allowed:
            raise io.UnsupportedOperation(f"File not open for {purpose}")


class _Text(Droppable, io.TextIOWrapper):
    pass


class _Reader(Droppable, io.BufferedReader):
    pass


# Python's buffered classes do not pass flush() down to the raw file.
class _Writer(Droppable, io.BufferedWriter):
    def flush(self) -> None:
        super().flush()
        self.raw.flush()


class _Updater(Droppable, io.BufferedRandom):
    def flush(self) -> None:
        super().flush()
        self.raw.flush()


def check_open_arguments(mode: Mode, buffering: int, **text_options: str | None) -> None:
    """Refuse what Python's `open` refuses, before a file is created or emptied."""
    operator.index(buffering)
    given = [name for name, value in text_options.items() if value is not None]
    if mode.binary and given:
        raise ValueError(f"binary mode doesn't take an {given[0]} argument")
    if not mode.binary:
        if buffering == 0:
            raise ValueError("can't have unbuffered text I/O")
        encoding = text_options["encoding"] or "utf-8"
        io.TextIOWrapper(io.BytesIO(), encoding, text_options["errors"], text_options["newline"])


def wrap(
    raw: RawFile,
    mode: str,
    buffering: int,
    encoding: str | None,
    errors: str | None,
    newline: str | None,
) -> list[Any]:
    """Stack the buffer and the text layer that `mode` asks for, and list all the layers."""
    if buffering == 0:
        return [raw]
    parsed = Mode.parse(mode)
    kind = _Updater if parsed.update else _Writer if parsed.writes else _Reader
    buffered = kind(raw, buffering if buffering > 1 else io.DEFAULT_BUFFER_SIZE)
    if parsed.binary:
        return [raw, buffered]
    text = _Text(buffered, encoding or "utf-8", errors, newline, buffering == 1)
    text.mode = mode  # type: ignore[misc]
    return [raw, buffered, text]
