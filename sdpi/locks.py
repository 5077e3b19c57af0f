"""An open card image holds a lock on its file. Whatever would replace a file looks for that."""

import fcntl
import os

from sdpi.errors import InputError


def require_not_in_use(path: str | os.PathLike[str]) -> None:
    """Raise unless this existing file may be written, and no card is open on it."""
    with open(path, "r+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{os.fspath(path)} is the card itself, or is in use. Choose another name."
            ) from None
