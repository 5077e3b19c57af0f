"""How a CSV file writes its dates and numbers, where one cell alone may not show it."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from sdpi.errors import InputError


@dataclass(frozen=True)
class Spelling:
    """What is known about a file. Whatever is None is learnt from its rows."""

    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    decimal: str | None = None  # "." or ","
    zone: tzinfo = UTC  # of the times that give none
    per_second: int = 1  # 1000 where a time that is a plain number counts milliseconds
    zone_needed: str | None = None  # why a time that gives no zone cannot be read


class AmbiguousError(InputError):
    """A cell can be read in two ways, though a later one may show which is meant."""


def zone_named(name: str) -> tzinfo:
    """Find a zone by its place, such as "Europe/Berlin", or its offset, such as "+01:00"."""
    from zoneinfo import ZoneInfo

    try:
        if re.fullmatch(r"[+-][0-9:]+", name):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        raise InputError(f"zone must be like Europe/Berlin or +01:00, not {name!r}.") from None
