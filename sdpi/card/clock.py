"""How fast the bus runs: no faster than a checked transfer has proved that the wires can carry.

Responses and statuses have no checksum. On wires that are too slow they arrive wrong in the same
way every time, so asking twice proves nothing. Reading back a register that is already known does.
"""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from sdpi.card.link import Link
from sdpi.card.protocol import START_UP_HZ, Command
from sdpi.card.setbacks import BadChecksum, Glitch, NoData, Setback, StillBusy

log = logging.getLogger(__name__)

_GLITCHES_TO_SLOW_DOWN = 3
_SECTORS_TO_FORGIVE = 1024
_READINGS = 3
_READY_SECONDS = 0.01


def megahertz(hz: int) -> str:
    return f"{hz / 1e6:.3g} MHz"


class Clock:
    """The clock of a card that has just started, and given its `cid`, at the start-up clock."""

    def __init__(self, link: Link, cid: bytes) -> None:
        self._link = link
        self._cid = cid
        usual = link.listener.all_late_bits
        self._too_late = {(bits + 1) % 8 for bits in usual} - usual
        self._slowest_hz = self._proved_hz = min(link.bus.hz, START_UP_HZ)
        self._recent_glitches = 0
        self._clean_sectors = 0
        self._lowered_to: int | None = None

    @property
    def hz(self) -> int:
        return self._link.bus.hz

    @property
    def is_slowest(self) -> bool:
        return self.hz <= self._slowest_hz

    @property
    def is_proved(self) -> bool:
        return self.hz <= self._proved_hz

    @contextmanager
    def running_at(self, hz: int) -> Iterator[None]:
        before = self.hz
        self._link.bus.set_clock(hz)
        try:
            yield
        finally:
            self._link.bus.set_clock(before)

    def slowly(self) -> AbstractContextManager[None]:
        """Run at the start-up clock, at which the wires are known to work."""
        return self.running_at(min(self.hz, self._slowest_hz))

    def check(self) -> None:
        """Raise a Setback unless the CID arrives now just as it did at start-up.

        Slow wires make every response one bit later than it was then. A card may do that too,
        but only now and then.
        """
        link = self._link
        for _ in range(_READINGS):
            if self._read_cid() != self._cid:
                raise Glitch("the card's CID arrived changed")
            if link.listener.late_bits not in self._too_late or self.is_slowest:
                return
        raise Glitch("the card's answers arrive late")

    def prove(self) -> None:
        """Check a clock that is new. A failure counts towards lowering it."""
        try:
            self.check()
        except Setback as setback:
            log.debug("%s is not proved: %s", megahertz(self.hz), setback)
            self._count_glitch()
        else:
            self._proved_hz = self.hz

    def note_setback(self, setback: Setback) -> None:
        log.debug("Trying again: %s", setback)
        # No slower clock helps a card that stalls.
        if isinstance(setback, Glitch) and not isinstance(setback, NoData):
            self._count_glitch()

    def note_success(self, sectors: int = 0) -> None:
        """Forget old glitches, and report a lowered clock now that a transfer has worked at it."""
        self._clean_sectors += sectors
        if self._clean_sectors >= _SECTORS_TO_FORGIVE:
            self._recent_glitches = 0
        if self._lowered_to:
            log.warning(
                "Errors on the wires: the clock is now %s. Give --hz %d to start there, "
                "or shorten the wires.",
                megahertz(self._lowered_to),
                self._lowered_to,
            )
            self._lowered_to = None

    def _count_glitch(self) -> None:
        """Halve the clock once glitches come close together."""
        self._recent_glitches += 1
        self._clean_sectors = 0
        if self._recent_glitches >= _GLITCHES_TO_SLOW_DOWN and not self.is_slowest:
            self._recent_glitches = 0
            self._proved_hz = self._slowest_hz
            self._lowered_to = max(self.hz // 2, self._slowest_hz)
            self._link.bus.set_clock(self._lowered_to)

    def _read_cid(self) -> bytes:
        link = self._link
        with link.transaction():
            try:
                link.wait_ready(_READY_SECONDS)
            except StillBusy:  # the card is idle, so the wires must be at fault
                raise Glitch("DO reads low") from None
            link.command(Command.SEND_CID)
            try:
                return link.read_block(len(self._cid), optional=True)
            except BadChecksum as damaged:
                if damaged.block != self._cid:
                    raise
                return damaged.block  # knowing the contents is a better check than any CRC
