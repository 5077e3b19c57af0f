"""The files that are open on a volume. All the handles on one file share its contents."""

import errno
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

from sdpi.block.device import Buffer
from sdpi.errors import DeviceError, os_error
from sdpi.volume import paths
from sdpi.volume.changes import Changes
from sdpi.volume.driver import Driver, FileBody, too_large
from sdpi.volume.forgotten_files import Handle
from sdpi.volume.values import Entry


@dataclass(eq=False)
class SharedFile:
    """What all the handles on one file have in common."""

    locator: str
    body: FileBody
    changes: Changes
    max_size: int
    changed: bool = False

    def write(self, offset: int, data: Buffer) -> None:
        self._require_fit(offset + len(data))
        with self.changes.step():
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
            # Python's buffer treats this as a failed write and will retry it, so undo it.
            if self.body.size > end:
                with suppress(DeviceError):
                    self.resize(end)
            raise
        return self.body.size

    def resize(self, size: int) -> None:
        self._require_fit(size)
        with self.changes.step():
            self.body.resize(size)
            self.changed = True

    def commit(self) -> None:
        if self.changed:
            with self.changes.step():
                self.body.commit()
                self.changes.device.barrier()
                self.changed = False

    def _require_fit(self, size: int) -> None:
        if size > self.max_size:
            raise too_large(self.locator, size, self.max_size)


class OpenFiles:
    def __init__(self, driver: Driver, changes: Changes) -> None:
        self._driver, self._changes = driver, changes
        self._by_locator: dict[str, SharedFile] = {}
        self._handles: dict[object, tuple[Handle, SharedFile]] = {}  # by a token for each

    def __bool__(self) -> bool:
        return bool(self._by_locator)

    @property
    def have_changes(self) -> bool:
        return any(shared.changed for shared in self._by_locator.values())

    def open(
        self, entry: Entry, stack: Callable[[SharedFile, Callable[[], None]], list[Any]]
    ) -> Any:
        """Open a file. `stack` builds its io layers, given what the lowest calls on closing."""
        shared = self._by_locator.get(entry.locator) or SharedFile(
            entry.locator, self._driver.body(entry), self._changes, self._driver.max_file_size
        )
        token = object()
        layers = stack(shared, lambda: self._release(token))
        self._by_locator[entry.locator] = shared
        self._handles[token] = Handle(layers), shared
        return layers[-1]

    def current(self, entry: Entry) -> Entry:
        """Show an open file at the size that its handles see."""
        shared = self._by_locator.get(entry.locator)
        return replace(entry, size=shared.body.size) if shared and shared.changed else entry

    def at(self, entry: Entry) -> SharedFile | None:
        return self._by_locator.get(entry.locator)

    def within(self, entry: Entry) -> list[SharedFile]:
        """List the open files that are this entry, or lie below it."""
        inside = entry.locator + "/"
        return [s for s in self._by_locator.values() if (s.locator + "/").startswith(inside)]

    def follow(self, shared: SharedFile, path: str) -> None:
        """Point an open file at its entry, which has just been rewritten."""
        entry = paths.resolve(self._driver, path)
        del self._by_locator[shared.locator]
        shared.locator, shared.body = entry.locator, self._driver.body(entry)
        self._by_locator[shared.locator] = shared

    def require_closed_file(self, entry: Entry) -> None:
        if entry.is_dir:
            raise os_error(errno.EISDIR, entry.path)
        if self.at(entry):
            raise os_error(errno.EBUSY, entry.path, "The file is open. Close it first")

    def flush(self) -> None:
        for handle, _ in list(self._handles.values()):
            handle.flush()

    def close(self) -> None:
        with ExitStack() as steps:
            for handle, _ in list(self._handles.values()):
                steps.callback(handle.close)

    def _release(self, token: object) -> None:
        handle, shared = self._handles.pop(token)
        handle.forget()
        if all(other is not shared for _, other in self._handles.values()):
            del self._by_locator[shared.locator]
