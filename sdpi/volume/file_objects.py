"""Open files: Python's own io classes on top of a format's FileBody."""

import errno
import io
import os
from collections.abc import Callable
from operator import index
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from sdpi.arguments import as_integer, as_text
from sdpi.errors import os_error
from sdpi.locks import locked
from sdpi.volume.forgotten_files import Droppable
from sdpi.volume.open_files import SharedFile

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

FileClass = TypeVar("FileClass", bound=type)

_USES_THE_CARD = (
    *("read", "read1", "readall", "readinto", "readinto1", "readline", "peek"),
    *("write", "flush", "seek", "tell", "truncate", "close", "detach"),
)


def _with_card_lock(cls: FileClass) -> FileClass:
    """Hold the card's lock in each of an io class's methods.

    Every layer needs it: Python's text layer has no lock of its own, and its buffers have one
    that must always be taken after the card's, or two threads could wait for each other.
    """
    for name in _USES_THE_CARD:
        if hasattr(cls, name):
            setattr(cls, name, locked(getattr(cls, name)))
    return cls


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


@_with_card_lock
class RawFile(Droppable, io.RawIOBase):
    """One handle, with its own position."""

    def __init__(self, shared: SharedFile, mode: Mode, on_close: Callable[[], None]) -> None:
        self.shared = shared
        self._device = shared.changes.device
        self.lock = self._device.lock
        self.name = shared.locator
        self.mode = mode.kind + "b" + "+" * mode.update
        self._mode = mode
        self._closing_steps = [on_close]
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

    def read(self, size: int | None = -1, /) -> bytes:
        """Unlike the inherited method, this makes no copies on the way."""
        return self.readall() if size is None or index(size) < 0 else self._take(index(size))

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
            self._device.flush()

    def close(self) -> None:
        if not self.closed:
            try:
                super().close()
            finally:
                while self._closing_steps:
                    self._closing_steps.pop(0)()

    def after_closing(self, step: Callable[[], None]) -> None:
        """Call `step` once the file has been closed, however that comes about."""
        self._closing_steps.append(step)

    def __repr__(self) -> str:
        return f"<sdpi file name={self.name!r} mode={self.mode!r}>"

    def _take(self, count: int) -> bytes:
        self._require(self._mode.reads, "reading")
        self._device.require_present()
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


@_with_card_lock
class CardText(Droppable, io.TextIOWrapper):
    pass


@_with_card_lock
class CardReader(Droppable, io.BufferedReader):
    pass


# Python's buffered classes do not pass flush() down to the raw file.
@_with_card_lock
class CardWriter(Droppable, io.BufferedWriter):
    def flush(self) -> None:
        super().flush()
        self.raw.flush()


@_with_card_lock
class CardUpdater(Droppable, io.BufferedRandom):
    def flush(self) -> None:
        super().flush()
        self.raw.flush()


class Opening:
    """The arguments of `open`. Those that Python refuses are refused before a file is touched."""

    def __init__(
        self,
        mode: str,
        buffering: int,
        encoding: str | None,
        errors: str | None,
        newline: str | None,
    ) -> None:
        self.mode, self._mode_text = Mode.parse(as_text("mode", mode)), mode
        self._buffering = as_integer("buffering", buffering)
        self._text_options = (encoding or "utf-8", errors, newline)
        if self.mode.binary:
            for name, value in {"encoding": encoding, "errors": errors, "newline": newline}.items():
                if value is not None:
                    raise ValueError(f"binary mode doesn't take an {name} argument")
        elif buffering == 0:
            raise ValueError("can't have unbuffered text I/O")
        else:
            io.TextIOWrapper(io.BytesIO(), *self._text_options)

    def stack(self, shared: SharedFile, on_close: Callable[[], None]) -> list[Any]:
        """Build the layers that the mode asks for, from the raw one up."""
        mode, size = self.mode, self._buffering
        raw = RawFile(shared, mode, on_close)
        layers: list[Any] = [raw]
        if size != 0:
            kind = CardUpdater if mode.update else CardWriter if mode.writes else CardReader
            layers.append(kind(raw, size if size > 1 else io.DEFAULT_BUFFER_SIZE))
            layers[-1].lock = raw.lock
        if not mode.binary:
            layers.append(CardText(layers[-1], *self._text_options, size == 1))
            layers[-1].mode, layers[-1].lock = self._mode_text, raw.lock
        if mode.kind == "w" and shared.body.size:  # last, so that a failed open spares the file
            shared.resize(0)
        return layers
