"""Transient faults that a test can inject into the simulated card."""

import math
import random
from dataclasses import dataclass
from enum import StrEnum, auto

from sdpi.sim.quirks import Quirk as Quirk  # programs import it from here too


class Fault(StrEnum):
    """A transient fault. The comments say what `after` and `times` count."""

    # Commands
    COMMAND_BIT = auto()
    RESPONSE_BIT = auto()
    # Blocks read
    READ_BIT = auto()
    ERROR_TOKEN = auto()
    # Blocks written
    WRITE_BIT = auto()
    REJECTED_WRITE = auto()
    FAILED_WRITE = auto()
    DROPPED_WRITE = auto()
    ENDLESS_BUSY = auto()
    # Bytes clocked
    DI_BIT = auto()
    DO_BIT = auto()
    DO_STUCK_LOW = auto()
    DO_STUCK_HIGH = auto()
    REMOVAL = auto()
    POWER_LOSS = auto()
    BROWNOUT = auto()


BYTE_FAULTS = (
    Fault.DI_BIT,
    Fault.DO_BIT,
    Fault.DO_STUCK_LOW,
    Fault.DO_STUCK_HIGH,
    Fault.REMOVAL,
    Fault.POWER_LOSS,
    Fault.BROWNOUT,
)


@dataclass
class _Plan:
    after: int
    times: float


class Faults:
    """The faults that are waiting to strike."""

    def __init__(self, seed: int) -> None:
        #: Above this clock every data block has a bit flipped, as on long wires.
        self.noisy_above_hz = math.inf
        #: Every kind of fault that has struck since `clear()`.
        self.struck: set[Fault] = set()
        self._plans: dict[Fault, _Plan] = {}
        self._random = random.Random(seed)

    def inject(self, fault: Fault, *, after: int = 0, times: float = 1) -> None:
        """Let `after` chances go by, then strike at the next `times`; math.inf never stops."""
        self._plans[fault] = _Plan(after, times)

    def clear(self) -> None:
        """Call off everything injected."""
        self._plans.clear()
        self.struck.clear()

    def __bool__(self) -> bool:
        return bool(self._plans)

    @property
    def garbling_di(self) -> bool:
        """Whether the next byte from the host will have a bit flipped."""
        return Fault.DI_BIT in self._plans and not self._plans[Fault.DI_BIT].after

    def strikes(self, fault: Fault, chances: int = 1) -> bool:
        """Use up chances for `fault`, and tell whether it strikes at them."""
        plan = self._plans.get(fault)
        if plan is None:
            return False
        if plan.after:
            plan.after -= chances
            return False
        plan.times -= chances
        if plan.times <= 0:
            del self._plans[fault]
        self.struck.add(fault)
        return True

    def alike_bytes(self, count: int) -> int:
        """Count how many of the next `count` bytes will meet the same faults."""
        plans = (plan for fault, plan in self._plans.items() if fault in BYTE_FAULTS)
        return int(min([count, *(plan.after or plan.times for plan in plans)]))

    def flip(self, data: bytes) -> bytes:
        """Invert one bit of `data`."""
        bit = self._random.randrange(8 * len(data))
        return (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))

    def garble(self, fault: Fault, data: bytes) -> bytes:
        """Invert one bit of `data` if `fault` strikes now."""
        return self.flip(data) if self.strikes(fault) else data
