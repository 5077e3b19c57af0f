"""The file that a backup is written to: raw and sparse, gzip, or xz.

Each kind can resume from a checkpoint, and can write gigabytes of zeros quickly.
"""

import gzip
import io
import lzma
import os
import zlib
from abc import abstractmethod
from functools import cached_property
from typing import IO, Any

from sdpi.errors import InputError

_OTHER_ARCHIVES = (".7z", ".bz2", ".tar", ".tgz", ".zip", ".zst")
_HOLE = bytes(4096)
_PIECE = 4 << 20  # compressed on its own
_ZERO_PIECE = 16 << 20  # compressed once, then repeated


class Sink:
    """Writes a raw image, with holes for zeros."""

    def __init__(self, file: IO[bytes], checkpoint: dict[str, Any] | None = None) -> None:
        self._file = file
        file.truncate(file.seek(checkpoint["offset"] if checkpoint else 0))

    def write(self, data: bytes) -> None:
        for at in range(0, len(data), len(_HOLE)):
            block = data[at : at + len(_HOLE)]
            if block == _HOLE:
                self.skip(len(block))
            else:
                self._file.write(block)

    def skip(self, size: int) -> None:
        """Add zeros."""
        self._file.seek(size, os.SEEK_CUR)

    def checkpoint(self) -> dict[str, Any]:
        """Sync all that was written, and return the state that is needed to resume from here."""
        self._file.truncate()
        os.fsync(self._file.fileno())
        return {"offset": self._file.tell()}

    def finish(self) -> None:
        self.checkpoint()

    @staticmethod
    def reopen(path: str) -> io.BufferedIOBase:
        """Open such a file, finished or not, to read the image in it."""
        return open(path, "rb")


class _Compressed(Sink):
    def __init__(self, file: IO[bytes], checkpoint: dict[str, Any] | None = None) -> None:
        super().__init__(file, checkpoint)
        self._pending = bytearray()

    def write(self, data: bytes) -> None:
        self._pending += data
        if len(self._pending) >= _PIECE:
            self._drain()

    def skip(self, size: int) -> None:
        whole, rest = divmod(size, _ZERO_PIECE)
        if whole:
            self._drain()
        for _ in range(whole):
            self._append(self._zeros)
        for at in range(0, rest, _PIECE):
            self.write(bytes(min(_PIECE, rest - at)))

    def checkpoint(self) -> dict[str, Any]:
        self._drain()
        return super().checkpoint()

    @cached_property
    def _zeros(self) -> bytes:
        return self._compress(bytes(_ZERO_PIECE))

    def _drain(self) -> None:
        if self._pending:
            self._append(self._compress(self._pending))
            self._pending.clear()

    def _append(self, compressed: bytes) -> None:
        self._file.write(compressed)

    @abstractmethod
    def _compress(self, data: bytes | bytearray) -> bytes: ...


class _Gzip(_Compressed):
    """Members one after another, which every gzip reader joins."""

    @staticmethod
    def reopen(path: str) -> io.BufferedIOBase:
        return gzip.GzipFile(path)

    def _compress(self, data: bytes | bytearray) -> bytes:
        return gzip.compress(data, compresslevel=6, mtime=0)


class _Xz(_Compressed):
    """One stream of many blocks.

    Joined streams would be simpler, but imaging tools take the size from the last index alone.
    So the block is cut out of each small stream, and one index is written for them all.
    """

    _EDGE = 12  # the length of a stream's header, and of its footer
    _EMPTY = lzma.compress(b"", check=lzma.CHECK_CRC32, preset=0)

    def __init__(self, file: IO[bytes], checkpoint: dict[str, Any] | None = None) -> None:
        super().__init__(file, checkpoint)
        self._blocks: int = checkpoint["blocks"] if checkpoint else 0
        self._records = bytearray.fromhex(checkpoint["records"] if checkpoint else "")
        if not checkpoint:
            file.write(self._EMPTY[: self._EDGE])

    @staticmethod
    def reopen(path: str) -> io.BufferedIOBase:
        return lzma.LZMAFile(path)

    def checkpoint(self) -> dict[str, Any]:
        return super().checkpoint() | {"blocks": self._blocks, "records": self._records.hex()}

    def finish(self) -> None:
        self._drain()
        index = b"\0" + _varint(self._blocks) + self._records
        index += bytes(-len(index) % 4)
        flags, magic = self._EMPTY[-4:-2], self._EMPTY[-2:]
        footer = (len(index) // 4).to_bytes(4, "little") + flags
        self._file.write(index + _crc(index) + _crc(footer) + footer + magic)
        super().finish()

    def _compress(self, data: bytes | bytearray) -> bytes:
        return lzma.compress(data, check=lzma.CHECK_CRC32, preset=2)

    def _append(self, compressed: bytes) -> None:
        index_size = (int.from_bytes(compressed[-8:-4], "little") + 1) * 4
        index_at = len(compressed) - self._EDGE - index_size
        self._file.write(compressed[self._EDGE : index_at])
        # The index is a marker, a count of one, the block's record, padding and a CRC.
        self._records += compressed[index_at + 2 : -self._EDGE - 4].rstrip(b"\0")
        self._blocks += 1


def sink_for(name: str) -> type[Sink]:
    """Pick by the extension."""
    suffix = os.path.splitext(name)[1].lower()
    if suffix in _OTHER_ARCHIVES:
        raise InputError(f"sdpi does not write {suffix} files. End the name in .img, .gz or .xz.")
    return {".gz": _Gzip, ".xz": _Xz}.get(suffix, Sink)


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _varint(number: int) -> bytes:
    return (
        bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
    )
