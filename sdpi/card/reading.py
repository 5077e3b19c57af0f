"""Runs of sectors, read so that a broken transfer resumes at the right one."""

from collections import defaultdict
from functools import partial

from sdpi.block.device import SECTOR
from sdpi.block.verify import is_blank
from sdpi.card.features import SECTOR_CHECKS, Feature
from sdpi.card.listener import Received
from sdpi.card.protocol import DUMMY_CRCS, SHORTEST_STREAM, Command, crc16, is_idle
from sdpi.card.setbacks import BadChecksum, Glitch, Setback
from sdpi.card.state import CardState

_ALIKE_GAP_BYTES = SECTOR // 2
_CHECKS_PER_GAP_LENGTH = 2


class Reader:
    """Reads sectors in streams where the card can, and twice where no CRC vouches for them."""

    def __init__(self, card: CardState) -> None:
        self._guard = card.guard
        self._clock = card.guard.clock
        self._link = card.link
        self._features = card.link.features
        self._address = card.address
        self._last = card.sectors - 1
        # 0000 is also the true CRC16 of a blank sector, so it takes data to settle this.
        self._crcs_in_doubt = card.identity.dummy_crcs
        self._last_damage: tuple[int, BadChecksum] | None = None

    @property
    def checked(self) -> bool:
        """Whether CRCs guard the sectors, and the commands that address them."""
        return not (self._crcs_in_doubt or SECTOR_CHECKS & self._features.lacking)

    def read(self, lba: int, count: int) -> bytes:
        blocks: list[bytes] = []
        while left := count - len(blocks):
            blocks += self._read_some(lba + len(blocks), left)
        if self._crcs_in_doubt and not self._features.lacks(Feature.SECTOR_CRCS):
            self._crcs_in_doubt = all(crc16(block) in DUMMY_CRCS for block in blocks)
        return b"".join(blocks)

    def _read_some(self, lba: int, count: int) -> list[bytes]:
        count = min(count, self._last - lba)  # some cards hang if a stream takes in their last
        if count < SHORTEST_STREAM:
            return self._read_singly(lba, 1)
        return self._guard.use(
            Feature.STREAMED_READS,
            usual=partial(self._read_stream, lba, count),
            plain=partial(self._read_singly, lba, SHORTEST_STREAM),
            short=partial(self._read_stream, lba, SHORTEST_STREAM),
        )

    def _read_singly(self, lba: int, count: int) -> list[bytes]:
        return [
            self._guard.retry(f"read sector {at}", partial(self._read_one, at))
            for at in range(lba, lba + count)
        ]

    def _read_one(self, lba: int) -> bytes:
        block = self.fetch(lba)
        if not self.checked and block != self.fetch(lba):
            raise Glitch("two readings of it differ")
        self._require_real(lba, [block])
        self._clock.note_success(1)
        return block

    def _read_stream(self, lba: int, count: int) -> list[bytes]:
        received = self._fetch_stream(lba, count)
        blocks = received.blocks
        if not self.checked:
            again = self._fetch_stream(lba, len(blocks)).blocks
            same = next((at for at, block in enumerate(again) if block != blocks[at]), len(again))
            if same < len(again):
                self._guard.break_stream(Glitch("two readings differ"), same)
            self._require_real(lba, blocks[:same])
            return blocks[:same]
        for index in _blocks_to_read_again(received):
            if self.fetch(lba + index) != blocks[index]:
                raise Glitch("a block went missing from a stream")
        return blocks

    def _require_real(self, lba: int, blocks: list[bytes]) -> None:
        """With no CRC16, noise on an idle line makes a sector of FFs, and the same one each time.

        One that slipped into a stream leaves its run of FFs too long, so the end of each run is
        read again. At the start-up clock the card has far fewer idle bits to damage.
        """
        if not self._features.lacks(Feature.SECTOR_CRCS):
            return
        idle = {at for at, block in enumerate(blocks, lba) if is_idle(block)}
        for end in sorted(at for at in idle if at + 1 not in idle):
            with self._clock.slowly():
                if not is_idle(self.fetch(end)):
                    raise Glitch("noise passed for a sector")

    def _fetch_stream(self, lba: int, count: int) -> Received:
        link, received = self._link, Received()
        try:
            try:
                with link.transaction():
                    link.command(Command.READ_MULTIPLE_BLOCK, self._address(lba))
                    link.read_stream(received, count, optional=True)
                    link.status()
            except BadChecksum as damaged:
                received.blocks.append(self._excuse(lba + len(received.blocks), damaged))
        except Setback as setback:
            self._guard.break_stream(setback, len(received.blocks))
        else:
            self._clock.note_success(len(received.blocks))
        return received

    def fetch(self, lba: int) -> bytes:
        """Read one sector with no retries."""
        try:
            return self._fetch_strictly(lba)
        except BadChecksum as damaged:
            return self._excuse(lba, damaged)

    def _fetch_strictly(self, lba: int) -> bytes:
        link = self._link
        with link.transaction():
            link.command(Command.READ_SINGLE_BLOCK, self._address(lba))
            block = link.read_block(SECTOR)
            link.status()  # the card is still there, so it sent the whole block
        return block

    def _excuse(self, lba: int, damaged: BadChecksum) -> bytes:
        """Return the sector if only its CRC16 was wrong, on a card that seems to compute none."""
        suspect = damaged.dummy or self._features.lacks(Feature.REGISTER_CRCS)
        if not (suspect or self._has_fixed_crc(lba, damaged)):
            raise damaged
        again = partial(self._guard.once, partial(self._fetch_strictly, lba))
        with self._clock.slowly():
            block = self._features.excuse(Feature.SECTOR_CRCS, damaged, again)
        self._guard.settle()
        return block

    def _has_fixed_crc(self, lba: int, damaged: BadChecksum) -> bool:
        """Tell whether this wrong CRC16 keeps coming, whatever the data.

        Wires that always damage a sector alike leave it its own CRC16, and do not make it blank.
        """
        (last_lba, last), self._last_damage = self._last_damage or (0, None), (lba, damaged)
        if last is None or last.crc != damaged.crc:
            return False
        if last.block != damaged.block:
            return last_lba != lba
        if is_blank(damaged.block):
            return True
        for other in (0, self._last // 2, self._last):
            try:
                self._guard.once(partial(self._fetch_strictly, other))
            except BadChecksum as also:
                if also.crc == damaged.crc and also.block != damaged.block and other != lba:
                    return True
        return False


def _blocks_to_read_again(received: Received) -> list[int]:
    """Pick the blocks of a stream that would show whether a long gap hid another.

    Blocks carry no address. If DO floats for the length of one, those after it move up a place
    with their CRCs intact. The last block that differs from the one before shows that for every
    earlier gap. After it all are alike, so each gap has to be checked on its own. Gaps of one
    length that keep coming are the card's own pauses, and the first few stand for the rest.
    """
    blocks = received.blocks
    gaps = {index: gap for index, gap in received.long_gaps.items() if index < len(blocks)}
    if not gaps:
        return []
    first = min(gaps)
    changes = (at for at in range(len(blocks) - 1, first, -1) if blocks[at] != blocks[at - 1])
    last_change = next(changes, first)
    by_length: dict[int, list[int]] = defaultdict(list)
    for index, gap in gaps.items():
        if index > last_change:
            by_length[gap // _ALIKE_GAP_BYTES].append(index)
    return [
        last_change,
        *(at for alike in by_length.values() for at in alike[:_CHECKS_PER_GAP_LENGTH]),
    ]
