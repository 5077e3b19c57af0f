"""Decide, for `update`, whether a file is the same on both sides, reading as little as is safe."""

import os
import time
from collections.abc import Iterable
from datetime import datetime

_FIRST_REAL_YEAR = 1981  # FAT stores any earlier time as 1980
_RECENT_SECONDS = 60


def times_vouch(card_time: datetime | None, host: os.stat_result) -> bool:
    """Tell whether the times show two files of one size to be the same.

    False does not mean that they differ: the time zone may have changed, or the format may keep no
    time.
    """
    if card_time is None or _set_without_a_clock(card_time):
        return False
    step = 0.01 if card_time.microsecond else 1 if card_time.second % 2 else 2
    gap = abs(host.st_mtime - card_time.timestamp())
    # A script can change a file twice within one step of the card's time, and copy it in between.
    changed_at = host.st_ctime if gap else host.st_mtime
    return gap < step and abs(time.time() - changed_at) > _RECENT_SECONDS


def same_contents(first: Iterable[bytes], second: Iterable[bytes]) -> bool:
    return _digest(first) == _digest(second)


def _set_without_a_clock(moment: datetime) -> bool:
    """Loggers with no clock give every file one time, on the hour of a first of January."""
    new_year = (moment.month, moment.day, moment.minute, moment.second) == (1, 1, 0, 0)
    return new_year or moment.year < _FIRST_REAL_YEAR


def _digest(chunks: Iterable[bytes]) -> bytes:
    from hashlib import sha256  # which takes as long to import as ten small files to copy

    digest = sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()
