"""Erasing, which is proved each time: some cards accept the commands and do nothing."""

from contextlib import nullcontext
from functools import partial

from sdpi.block.device import SECTOR, runs
from sdpi.block.verify import is_blank
from sdpi.card.features import Feature
from sdpi.card.protocol import FILL, Command
from sdpi.card.reading import Reader
from sdpi.card.setbacks import Refusal
from sdpi.card.state import CardState
from sdpi.card.writing import Writer
from sdpi.interrupts import hold_interrupt

# A long erase goes in pieces, so that Ctrl-C gets a turn. They grow while the card is quick.
_SMALLEST_PIECE = (16 << 20) // SECTOR
_LARGEST_PIECE = (256 << 20) // SECTOR
_QUICK_SECONDS = 0.5
_SECONDS_PER_ERASE = 60.0
_SECONDS_PER_SMALLEST_PIECE = 10.0
_INNER_SAMPLES = 3
_WORTH_ERASING = 128  # sectors; fewer take less time to write than an erase takes to prove

_ZEROS = bytes(SECTOR)


def inverted(blank: bytes) -> bytes:
    """Turn 00s into FFs, and FFs into 00s."""
    return bytes(byte ^ 0xFF for byte in blank)


class Eraser:
    """Erases whole units only: a card would round any other range outwards."""

    def __init__(self, card: CardState, reader: Reader, writer: Writer) -> None:
        self._card = card
        self._features = card.link.features
        self._reader, self._writer = reader, writer
        self._unit = card.identity.csd.erase_unit
        self._piece = _SMALLEST_PIECE
        self._longest_proved = 0
        self._erased = _ZEROS  # a guess until the first erase: QEMU's SCR shows that it can lie

    def erase(self, lba: int, count: int) -> None:
        """Blank these sectors, writing zeros where the card does not erase."""
        units = self._whole_units(lba, count)
        at = units.start
        self._write_zeros(lba, at - lba)
        while at < units.stop and not self._features.lacks(Feature.ERASE):
            at += self._erase_some(at, units.stop - at)
        self._write_zeros(at, lba + count - at)

    def erase_to_zeros(self, lba: int, count: int) -> range:
        """Erase as much as is quicker than writing zeros. Return the part that now holds them."""
        units = self._whole_units(lba, count)
        at = units.start
        # With no CRC on its commands, one flipped bit could erase far more than was asked.
        if len(units) >= _WORTH_ERASING and not self._features.lacks(Feature.CRC_CHECKING):
            while at < units.stop and self._gives_zeros:
                done = self._erase_some(at, units.stop - at)
                at += done if self._gives_zeros else 0
        return range(units.start, at)

    @property
    def _gives_zeros(self) -> bool:
        return self._erased == _ZEROS and not self._features.lacks(Feature.ERASE)

    def _whole_units(self, lba: int, count: int) -> range:
        end = lba + count
        return range(lba + -lba % self._unit, end - end % self._unit) or range(lba, lba)

    def _erase_some(self, lba: int, count: int) -> int:
        count = min(count, max(self._unit, self._piece - self._piece % self._unit))
        return self._card.guard.use(
            Feature.ERASE,
            usual=partial(self._erase_and_prove, lba, count),
            plain=partial(self._write_zeros, lba, self._unit),
        )

    def _erase_and_prove(self, lba: int, count: int) -> int:
        """Both ends must be seen to change, and a few sectors between them must be blank.

        A card may erase only the ends, so on the longest erase yet the middle must change too.
        """
        last = lba + count - 1
        middle = [(lba + last) // 2] if count > self._longest_proved else []
        before = {at: self._ensure_erase_would_show(at) for at in (lba, *middle, last)}
        self._send_erase(lba, last)
        steps = _INNER_SAMPLES + 1
        samples = {lba + (count - 1) * step // steps for step in range(steps + 1)}
        after = {at: self._reader.read(at, 1) for at in sorted(samples)}
        if len(set(after.values())) > 1 or not is_blank(after[last]):
            raise Refusal("the card kept data that it was told to erase")
        self._erased = after[last]
        if self._erased in before.values():
            raise Refusal("the erase was not seen to change anything")
        self._longest_proved = max(self._longest_proved, count)
        return count

    def _ensure_erase_would_show(self, lba: int) -> bytes:
        """Return what a sector holds, after making sure that an erase would change it.

        The mark is the other kind of blank, so that a power cut here leaves nothing like data.
        """
        held = self._reader.read(lba, 1)
        if held == self._erased:
            self._writer.write(lba, held := inverted(held), read_back=True)
        return held

    def _send_erase(self, first: int, last: int) -> None:
        card, link, count = self._card, self._card.link, last - first + 1
        if card.identity.kind == "mmc":
            set_first, set_last = Command.ERASE_GROUP_START, Command.ERASE_GROUP_END
        else:
            set_first, set_last = Command.ERASE_WR_BLK_START, Command.ERASE_WR_BLK_END
        stated = status.erase_seconds(count) if (status := card.sd_status) else 0.0
        allowed = _SECONDS_PER_ERASE + _SECONDS_PER_SMALLEST_PIECE * count / _SMALLEST_PIECE
        unguarded = self._features.lacks(Feature.CRC_CHECKING)
        card.guard.settle()
        began = link.bus.now()
        with (
            hold_interrupt(),  # the next run must not find the card busy
            card.guard.clock.slowly() if unguarded else nullcontext(),
            link.transaction(),
        ):
            link.command(set_first, card.address(first))
            link.command(set_last, card.address(last))
            link.command(Command.ERASE)
            link.bus.write(FILL)  # busy may start one byte late
            link.wait_ready(max(stated, allowed))
            link.require_success()
        quick = link.bus.now() - began < _QUICK_SECONDS
        self._piece = min(max(self._piece, 2 * count), _LARGEST_PIECE) if quick else _SMALLEST_PIECE

    def _write_zeros(self, lba: int, count: int) -> int:
        for start, length in runs(lba, count):
            self._writer.write(start, bytes(length * SECTOR))
        return count
