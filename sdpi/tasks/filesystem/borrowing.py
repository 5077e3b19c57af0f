"""Keep a card open for just as long as something in this process is using it."""

import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import sdpi.disk
from sdpi.bus import is_socket_target


@dataclass
class _Loan:
    disk: sdpi.disk.Disk
    borrowers: int = 0


_loans: dict[str, _Loan] = {}
_lock = threading.RLock()


@contextmanager
def borrowed(target: Any, options: Mapping[str, Any]) -> Iterator[sdpi.disk.Disk]:
    """Open a target, or share it with those who have it open in the same way."""
    key = repr((os.getpid(), _identity(target), sorted(options.items())))
    with _lock:
        if key not in _loans:
            _loans[key] = _Loan(sdpi.disk.open(target, **options))
        loan = _loans[key]
        loan.borrowers += 1
    try:
        yield loan.disk
    finally:
        with _lock:
            loan.borrowers -= 1
            if not loan.borrowers:
                _loans.pop(key).disk.__exit__(*sys.exc_info())


def _identity(target: Any) -> object:
    """Spell a target so that two ways to name one file compare equal."""
    if not isinstance(target, str | os.PathLike):
        return id(target)
    name = os.fspath(target)
    is_wired = is_socket_target(name) and not name.startswith("sim:")
    return (
        name if is_wired else (name.startswith("sim:"), os.path.realpath(name.removeprefix("sim:")))
    )
