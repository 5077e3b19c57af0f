"""Quirks: the permanent oddities that a simulated card can be given."""

import random
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Literal

from sdpi.errors import InputError

Subject = Literal["registers", "sectors"]


class Quirk(StrEnum):
    """A permanent oddity, of a kind that real cards have. docs/protocol.md describes each."""

    # Start-up
    DO_LOW_AT_POWER_UP = auto()
    LEFT_BUSY = auto()
    LEFT_STREAMING = auto()
    EARLY_RESETS_FAIL = auto()
    FIRST_COMMANDS_LOST = auto()
    IGNORES_CMD8 = auto()
    CRC_ERROR_FOR_CMD8 = auto()
    IGNORES_CMD55 = auto()
    IGNORES_CMD58 = auto()
    REFUSES_VOLTAGE_BITS = auto()
    SLOW_START = auto()
    # Checksums
    ALWAYS_CHECKS_CRC7 = auto()
    CRC_ONLY_AFTER_START = auto()
    NO_CRC = auto()
    BAD_REGISTER_CRC16 = auto()
    ZERO_CRC16 = auto()
    ONES_CRC16 = auto()
    FIXED_CRC16 = auto()
    ZERO_CRC7 = auto()
    # Answers
    BUSY_AFTER_APP_CMD = auto()
    FLOATS_AFTER_COMMAND = auto()
    LATE_RESPONSE = auto()
    LATE_TOKEN = auto()
    OFF_BYTE_BOUNDARY = auto()
    SHIFTED_RESPONSE = auto()
    SHIFTED_BLOCK = auto()
    SHIFTED_DATA_RESPONSE = auto()
    HIGH_BITS_IN_DATA_RESPONSE = auto()
    NEEDS_CS_HELD = auto()
    NEEDS_IDLE_CLOCKS = auto()
    NO_PULL_UP = auto()
    FLOATS_WHEN_UNSELECTED = auto()
    # Reading and writing
    NO_MULTIPLE_READ = auto()
    EMPTY_MULTIPLE_READ = auto()
    STALLS_IN_STREAM = auto()
    PAUSES_IN_STREAM = auto()
    JUNK_AFTER_STOP = auto()
    HANGS_ON_LAST_BLOCK = auto()
    NO_MULTIPLE_WRITE = auto()
    KEEPS_ONLY_FIRST_BLOCK = auto()
    GAP_BEFORE_BUSY = auto()
    LONG_BUSY = auto()
    # Other commands
    EMPTY_SD_STATUS = auto()
    BAD_SD_STATUS_CRC16 = auto()
    EMPTY_WRITE_COUNT = auto()
    BAD_WRITE_COUNT_CRC16 = auto()
    EMPTY_SWITCH_STATUS = auto()
    NO_ERASE = auto()
    ERASES_NOTHING = auto()
    ERASES_ONLY_ENDS = auto()
    SLOW_ERASE = auto()
    TAKES_EMPTY_PASSWORD = auto()


@dataclass(frozen=True)
class Habit:
    """A quirk that shows only `on` registers or sectors, or only at this `chance` each time.

    "sectors" means the commands that move sectors, and "registers" all others. `bits` is how
    late the SHIFTED quirks and OFF_BYTE_BOUNDARY make an answer.
    """

    quirk: Quirk
    on: Subject | None = None
    chance: float = 1.0
    bits: int = 3

    def __post_init__(self) -> None:
        if self.on not in (None, "registers", "sectors"):
            raise InputError(f'A habit is on "registers" or "sectors", not {self.on!r}.')
        if not (0 <= self.chance <= 1 and 0 < self.bits < 8):
            raise InputError("A habit's chance is 0 to 1, and its bits are 1 to 7.")


class Quirks:
    """One card's habits. `quirk in quirks` tells whether it shows this time."""

    def __init__(self, quirks: Iterable[Quirk | Habit], seed: int) -> None:
        #: What the command in hand is about.
        self.subject: Subject = "registers"
        habits = (each if isinstance(each, Habit) else Habit(each) for each in quirks)
        self._habits = {habit.quirk: habit for habit in habits}
        self._random = random.Random(seed)

    def __contains__(self, quirk: Quirk) -> bool:
        habit = self._habits.get(quirk)
        return bool(
            habit and habit.on in (None, self.subject) and self._random.random() < habit.chance
        )

    def late_bits(self, quirk: Quirk) -> int:
        """How many bits late this quirk makes an answer this time."""
        return self._habits[quirk].bits if quirk in self else 0
