"""Where the simulated card keeps its blocks and its protection settings."""

import errno
import json
import os
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from io import FileIO
from pathlib import Path

from sdpi.errors import InputError, SetupError, os_error
from sdpi.locks import try_lock
from sdpi.sim.codes import BLOCK

_FILL_BYTES = 1 << 20


@dataclass
class Settings:
    """What a card remembers besides its blocks."""

    password_sha256: str = ""
    password_length: int = 0
    locked: bool = False
    csd_flags: int = 0
    protected_groups: list[int] = field(default_factory=list)


class Storage(ABC):
    """Blocks that read as zeros until they are written."""

    def __init__(self) -> None:
        self.settings = Settings()

    @abstractmethod
    def read(self, block: int) -> bytes: ...

    @abstractmethod
    def write(self, block: int, data: bytes) -> None: ...

    @abstractmethod
    def zero(self, blocks: range) -> None: ...

    def save_settings(self) -> None:  # noqa: B027
        """Keep `settings` for the next process."""

    def claim(self) -> None:  # noqa: B027
        """Keep other processes out."""

    def close(self) -> None:  # noqa: B027
        """Let them in again."""


class MemoryStorage(Storage):
    """Sparse, so that a card of any size costs only what is written to it."""

    def __init__(self) -> None:
        super().__init__()
        self._blocks: dict[int, bytes] = {}

    def read(self, block: int) -> bytes:
        return self._blocks.get(block) or bytes(BLOCK)

    def write(self, block: int, data: bytes) -> None:
        self._blocks[block] = data

    def zero(self, blocks: range) -> None:
        self._blocks = {at: data for at, data in self._blocks.items() if at not in blocks}


class FileStorage(Storage):
    """An image file, made on the first write if it is missing, and never resized."""

    def __init__(self, path: Path, size_if_missing: int) -> None:
        super().__init__()
        self._path = path
        self._settings_path = path.with_name(path.name + ".json")
        self._file: FileIO | None = None
        self._exists = path.exists()
        if self._exists and not path.is_file():
            raise InputError(f"{path} is not a plain file, so it cannot hold a simulated card.")
        if not path.parent.is_dir():
            raise os_error(errno.ENOENT, str(path.parent))
        self.size = path.stat().st_size if self._exists else size_if_missing
        self.read_only = self._exists and not (
            path.stat().st_mode & 0o222 and os.access(path, os.W_OK)
        )
        self._load_settings()

    def read(self, block: int) -> bytes:
        if not self._exists:
            return bytes(BLOCK)
        return os.pread(self._descriptor(), BLOCK, block * BLOCK)

    def write(self, block: int, data: bytes) -> None:
        self._write_at(block * BLOCK, data)

    def zero(self, blocks: range) -> None:
        """Overwrite only what is allocated, so that the file stays sparse."""
        descriptor = self._descriptor()
        at, end = blocks.start * BLOCK, blocks.stop * BLOCK
        while (at := self._next_data(at)) < end:
            length = min(os.lseek(descriptor, at, os.SEEK_HOLE), end, at + _FILL_BYTES) - at
            self._write_at(at, bytes(length))
            at += length

    def save_settings(self) -> None:
        self._descriptor()
        if self.settings != Settings():
            if self._settings_path.exists() and not self._stored_settings():
                self.settings = Settings()
                raise InputError(
                    f"The simulated card keeps its locks in {self._settings_path}, "
                    "which holds something else. Rename that file."
                )
            draft = self._settings_path.with_suffix(".json.new")
            draft.write_text(json.dumps(asdict(self.settings)) + "\n")
            draft.replace(self._settings_path)
        elif self._stored_settings():
            self._settings_path.unlink()

    def claim(self) -> None:
        if self._exists:
            self._lock(self._descriptor())
            self._load_settings()

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _load_settings(self) -> None:
        self.settings = (self._exists and self._stored_settings()) or Settings()

    def _stored_settings(self) -> Settings | None:
        """Read the side file. One of the same name that is not ours is left alone."""
        try:
            stored = json.loads(self._settings_path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        types = {name: type(value) for name, value in asdict(Settings()).items()}
        if isinstance(stored, dict) and types == {k: type(v) for k, v in stored.items()}:
            return Settings(**stored)
        return None

    def _descriptor(self) -> int:
        if self._file is None and self._exists:
            self._file = FileIO(self._path, "r" if self.read_only else "r+")
        if self._file is None:
            # Exclusive, because another process may have found the file missing too.
            try:
                self._file = FileIO(self._path, "x+")
            except FileExistsError:
                raise self._in_use() from None
            self._exists = True
            self._lock(self._file.fileno())
            self._file.truncate(self.size)
            self.save_settings()  # drops those of a deleted card of the same name
        return self._file.fileno()

    def _lock(self, descriptor: int) -> None:
        if not try_lock(descriptor):
            self.close()
            raise self._in_use()

    def _in_use(self) -> SetupError:
        return SetupError(f"{self._path} is in use by another process. Wait for it to finish.")

    def _write_at(self, at: int, data: bytes) -> None:
        if os.pwrite(self._descriptor(), data, at) != len(data):
            raise os_error(errno.ENOSPC, str(self._path))

    def _next_data(self, at: int) -> int:
        try:
            return os.lseek(self._descriptor(), at, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return self.size
