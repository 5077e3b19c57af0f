"""The habits of a CSV file that no single cell may show."""

from dataclasses import dataclass
from datetime import UTC, tzinfo

from sdpi.errors import InputError


@dataclass(frozen=True)
class Spelling:
    """What the user knows about a file. Whatever is None is learnt from the file itself."""

    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    decimal: str | None = None  # "." or ","
    zone: tzinfo = UTC  # of the times that give none


class AmbiguousError(InputError):
    """A cell has two readings, though a later one may show which is meant."""
