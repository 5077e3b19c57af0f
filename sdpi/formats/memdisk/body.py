"""An open MEMDISK file."""

from collections.abc import Callable
from datetime import datetime

from sdpi.block.device import Buffer
from sdpi.formats.memdisk.catalog import Node
from sdpi.formats.memdisk.editor import Editor
from sdpi.formats.memdisk.memories import Memories
from sdpi.volume.driver import FileBody
from sdpi.volume.source import Source


class MemDiskFile(FileBody):
    """The first `_kept` bytes are on the card, and the rest wait in memory for a commit."""

    def __init__(self, file: Node, memories: Memories, editor: Callable[[], Editor]) -> None:
        self._file = file
        self._memories = memories
        self._editor = editor
        self._kept = self.size = file.header.length
        self._tail = bytearray()

    def read(self, offset: int, count: int) -> bytes:
        stored = max(0, min(count, self._kept - offset))
        start = max(0, offset - self._kept)
        waiting = self._tail[start : start + count - stored]
        return self._memories.gather(self._file.areas, offset, stored) + waiting

    def write(self, offset: int, data: Buffer) -> None:
        self._require_room(offset + len(data))
        stored = max(0, min(len(data), self._kept - offset))
        self._editor().patch(self._file, offset, bytes(data[:stored]))
        start = max(0, offset - self._kept)
        self._tail[start : start + len(data) - stored] = data[stored:]
        self.size = self._kept + len(self._tail)

    def resize(self, size: int) -> None:
        self._require_room(size)
        self._kept = min(self._kept, size)
        self._tail = self._tail[: size - self._kept].ljust(size - self._kept, b"\0")
        self.size = size

    def commit(self) -> None:
        editor, file, now = self._editor(), self._file, datetime.now()
        if not self._kept:
            editor.overwrite(file, Source.of(self._tail), now, in_place=False)
        else:
            if self._kept < file.header.length:
                editor.truncate(file, self._kept, now)
            if self._tail:
                editor.append(file, bytes(self._tail), now)
            editor.set_time(file, now)
        self._kept, self._tail = self.size, bytearray()

    def _require_room(self, size: int) -> None:
        editor = self._editor()
        if size <= self.size:
            return
        if self._kept:
            editor.plan_append(self._file, size)
        else:
            editor.has_room_to_replace(self._file, size, in_place=False)
