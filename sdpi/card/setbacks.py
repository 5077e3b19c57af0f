"""The ways in which one exchange with the card can fail. Each says why in a clause."""

from collections.abc import Callable
from typing import TypeVar

from sdpi.card.protocol import DUMMY_CRCS, Status
from sdpi.errors import DeviceError, WriteProtectedError

T = TypeVar("T")

_SPARE_ASKINGS = 3


class Setback(DeviceError):
    """A failure that another attempt may get past."""

    def explained(self, job: str) -> OSError:
        """The error to show once every retry has failed. `job` completes "Cannot ..."."""
        return DeviceError(f"Cannot {job}: {self}. Run `sdpi doctor` to check the wiring.")


class Glitch(Setback):
    """Something was damaged on the wires."""


class Silence(Glitch):
    """DO stayed high where an answer was due."""


class NoData(Silence):
    """A block was waited for until the deadline."""


class BadChecksum(Glitch):
    """A block arrived with the wrong CRC16."""

    block = crc = b""

    @property
    def dummy(self) -> bool:
        """Whether the CRC16 is one of those that cards usually send when they compute none."""
        return self.crc in DUMMY_CRCS

    @classmethod
    def of(cls, block: bytes, crc: bytes) -> "BadChecksum":
        damaged = cls("a block arrived with a CRC error")
        damaged.block, damaged.crc = block, crc
        return damaged


class Refusal(Setback):
    """The card itself reported an error."""

    status = Status(0)

    @classmethod
    def of(cls, status: Status) -> "Refusal":
        refusal = cls(f"the card reports {status.words}")
        refusal.status = status
        return refusal

    @property
    def is_protection(self) -> bool:
        return bool(self.status & (Status.WRITE_PROTECTED | Status.ERASE_SKIPPED_OR_LOCK_FAILED))

    def explained(self, job: str) -> OSError:
        if self.is_protection:
            return WriteProtectedError(
                f"Cannot {job}: that part of the card is write-protected. See `sdpi card status`."
            )
        return DeviceError(f"Cannot {job}: {self}. The card may be failing: back it up.")


class StillBusy(DeviceError):
    """DO stayed low past the deadline. Trying again would only double the wait."""


def agreed(ask: Callable[[], T], times: int = 2) -> T:
    """Ask until the same answer comes `times` in a row. For answers that carry no checksum."""
    answers: list[T] = []
    for _ in range(times + _SPARE_ASKINGS):
        answers.append(ask())
        if answers[-times:] == answers[-1:] * times:
            return answers[-1]
    raise Glitch("the card's answers keep changing")
