"""The ways in which one exchange with the card can fail. Each says why in a clause."""

from collections.abc import Callable
from typing import TypeVar

from sdpi.card.protocol import Status
from sdpi.errors import DeviceError

T = TypeVar("T")

_MOST_ASKINGS = 5


class Setback(DeviceError):
    """A failure that another attempt may get past."""


class Glitch(Setback):
    """Something was damaged on the wires."""


class Silence(Glitch):
    """DO stayed high where an answer was due."""


class NoData(Silence):
    """A block was waited for until the deadline."""


class BadChecksum(Glitch):
    """A block arrived with the wrong CRC16. `block` holds both."""

    block = b""


class Refusal(Setback):
    """The card itself reported an error."""

    status = Status(0)

    @classmethod
    def of(cls, status: Status) -> "Refusal":
        refusal = cls(f"the card reports {status.words}")
        refusal.status = status
        return refusal


class StillBusy(DeviceError):
    """DO stayed low past the deadline. Trying again would only double the wait."""


def agreed(ask: Callable[[], T]) -> T:
    """Ask until two answers in a row are the same. For answers that carry no checksum."""
    last = ask()
    for _ in range(_MOST_ASKINGS - 1):
        answer = ask()
        if answer == last:
            return answer
        last = answer
    raise Glitch("the card's answers keep changing")
