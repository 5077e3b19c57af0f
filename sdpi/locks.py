"""Locks: on files, against other processes, and on a card, against other threads."""

import fcntl
import os
import stat
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import wraps
from typing import IO, Any, TypeVar, cast

from sdpi.errors import InputError

_POLL_SECONDS = 0.02

Lock = AbstractContextManager[object]
Method = TypeVar("Method", bound=Callable[..., Any])


def locked(method: Method) -> Method:
    """Make a method hold its object's `lock`, so that threads take turns."""

    @wraps(method)
    def in_turn(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        with self.lock:
            return method(self, *args, **kwargs)

    return cast(Method, in_turn)


def try_lock(file: int | IO[Any], *, shared: bool = False, wait: float = 0) -> bool:
    """Lock an open file until it is closed. Return False if it stays busy for `wait` seconds."""
    deadline = time.monotonic() + wait
    while True:
        try:
            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SECONDS)
        else:
            return True


def is_held_device(path: str | os.PathLike[str]) -> bool:
    """Tell whether a writer has this block device locked."""
    with suppress(OSError):
        if stat.S_ISBLK(os.stat(path).st_mode):
            with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as device:
                return not try_lock(device, shared=True)
    return False


def require_not_in_use(path: str | os.PathLike[str]) -> None:
    """Raise unless this existing file may be written, and no card is open on it."""
    with open(path, "r+b") as file:
        if not try_lock(file):
            raise InputError(
                f"{os.fspath(path)} is the card itself, or is in use. Choose another name."
            )
