"""One line of the doctor's report."""

from enum import StrEnum
from typing import NamedTuple


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAULT = "fault"


class Finding(NamedTuple):
    """What a check saw and, unless all is well, what to do about it."""

    check: str
    verdict: Verdict
    detail: str
    fix: str = ""

    @classmethod
    def of_error(cls, check: str, error: OSError, verdict: Verdict = Verdict.FAULT) -> "Finding":
        """Split an error into its first sentence, the cause, and the rest, the next step."""
        cause, stop, fix = str(error).partition(". ")
        return cls(check, verdict, cause + stop.strip(), fix)
