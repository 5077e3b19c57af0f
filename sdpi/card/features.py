"""What a card may lack, and the rule that decides whether it does.

Try the feature. If the card refuses it, stays silent or answers nonsense, see whether the wires
are to blame: noise comes and goes, and stops at the start-up clock. What fails there too, while
plainer transfers work, is something that the card lacks. Do without it for the rest of the run.
"""

import logging
from collections import Counter
from collections.abc import Callable
from enum import Enum
from typing import TYPE_CHECKING, TypeVar

from sdpi.card.protocol import is_idle
from sdpi.card.setbacks import BadChecksum, NoData, Refusal, Setback

if TYPE_CHECKING:
    from sdpi.card.recovery import Guard

log = logging.getLogger(__name__)

T = TypeVar("T")

_TRIES = 2  # at each of the two clocks
_WRONG_CRCS_TO_GIVE_UP = 3


class Feature(Enum):
    """The value says what the driver does on a card that lacks it."""

    CRC_CHECKING = "sectors are read twice, and writes are read back"  # CMD59
    SECTOR_CRCS = "sectors are read twice and compared, and writes are read back"
    REGISTER_CRCS = "registers are read three times and compared"
    STREAMED_READS = "sectors are read one at a time"  # CMD18
    STREAMED_WRITES = "sectors are written one at a time"  # CMD25
    WRITE_COUNT = "the last sector of each write is read back"  # ACMD22
    SD_STATUS = "the speed class is unknown, and the erase size comes from the CSD"  # ACMD13
    SCR = "the edition of the specification is unknown"  # ACMD51
    ERASE = "zeros are written instead"
    HIGH_SPEED = "the clock goes no higher than 25 MHz"  # CMD6


#: Without either of these, a CRC16 says nothing of whether the right sector arrived whole.
SECTOR_CHECKS = frozenset({Feature.CRC_CHECKING, Feature.SECTOR_CRCS})

# Warnings, for the features whose lack costs safety or time.
_WARNINGS = {
    Feature.CRC_CHECKING: "This card cannot check CRCs, so %s.",
    Feature.SECTOR_CRCS: "This card sends no true CRCs, so %s.",
    Feature.STREAMED_READS: "This card refuses multiple-block reads, so %s, which is slower.",
    Feature.STREAMED_WRITES: "This card refuses multiple-block writes, so %s, which is slower.",
    Feature.ERASE: "This card does not erase, so %s, which is much slower.",
}


class Features:
    """What one card has been found to lack."""

    def __init__(self) -> None:
        self.lacking: set[Feature] = set()
        self._worked_at: dict[Feature, int] = {}
        self._wrong_crcs: Counter[Feature] = Counter()

    def lacks(self, feature: Feature) -> bool:
        return feature in self.lacking

    def do_without(self, feature: Feature) -> None:
        """Stop using a feature, and say so once."""
        alike = SECTOR_CHECKS if feature in SECTOR_CHECKS else {feature}
        if feature in _WARNINGS and not alike & self.lacking:
            log.warning(_WARNINGS[feature], feature.value)
        log.debug("Doing without %s", feature.name)
        self.lacking.add(feature)

    def describe(self) -> dict[str, str]:
        return {each.name.lower(): each.value for each in Feature if self.lacks(each)}

    def use(
        self,
        guard: "Guard",
        feature: Feature,
        usual: Callable[[], T],
        plain: Callable[[], T],
        short: Callable[[], T] | None = None,
    ) -> T:
        """Do a job in the `usual` way, which needs `feature`, or else in the `plain` way.

        `usual` makes one attempt, and `plain` makes its own retries. `short` stands in for a
        `usual` that would take too long at the start-up clock.
        """
        if self.lacks(feature):
            return plain()
        for _ in range(_TRIES):
            try:
                result = guard.once(usual)
            except Setback as setback:
                log.debug("%s failed: %s", feature.name, failure := setback)
                if isinstance(setback, NoData):  # a dead card must not take long to show
                    break
            else:
                self._worked_at[feature] = guard.clock.hz
                return result

        # These raise if the fault is in a sector or the card, and slow down for bad wires.
        plain()
        guard.retry("reach the card", guard.clock.check)
        for _ in range(_TRIES):
            try:
                with guard.clock.slowly():
                    result = guard.once(short or usual)
            except Setback as setback:
                log.debug("%s failed at the start-up clock: %s", feature.name, failure := setback)
            else:
                if self._worked_at.get(feature) != guard.clock.hz:
                    guard.clock.note_setback(failure)
                return result
        if isinstance(failure, Refusal) and failure.is_protection:
            raise failure.explained("change those sectors")
        damaged = isinstance(failure, BadChecksum)
        if not (damaged and feature in self._worked_at):  # that is noise, even at this clock
            self.do_without(feature)
        return plain()

    def excuse(
        self, crcs: Feature, damaged: BadChecksum, read_slowly: Callable[[], bytes]
    ) -> bytes:
        """Return a block whose CRC16 alone was wrong. Raise `damaged` if its data may be.

        Noise changes the data, and differently each time. A card with no true `crcs` sends the
        same data at any clock.
        """
        while True:
            try:
                block, wrong_again = read_slowly(), False
            except BadChecksum as again:
                block, wrong_again = again.block, True
            if block != damaged.block:
                raise damaged
            self._wrong_crcs[crcs] += wrong_again or (damaged.dummy and not is_idle(block))
            if self._wrong_crcs[crcs] >= _WRONG_CRCS_TO_GIVE_UP:
                self.do_without(crcs)
            if self.lacks(crcs) or not wrong_again:
                return block
