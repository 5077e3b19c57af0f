"""Runs of sectors, read and written so that a broken transfer resumes at the right one."""

import logging
from contextlib import nullcontext
from functools import partial
from itertools import takewhile

from sdpi.block.device import SECTOR, Buffer
from sdpi.card.protocol import Command, Status, Token
from sdpi.card.setbacks import Glitch, Refusal, Setback
from sdpi.card.state import CardState
from sdpi.interrupts import hold_interrupt

log = logging.getLogger(__name__)

_REFUSED_STREAMS_TO_DOUBT = 2
_DOUBTS_TO_GIVE_UP_STREAMS = 2


class Sectors:
    """The data path. Each `_some` method makes progress or raises a Setback."""

    def __init__(self, card: CardState) -> None:
        self._guard = card.guard
        self._link = card.link
        self._address = card.address
        self._last = card.sectors - 1
        self._counts_writes = card.identity.kind != "mmc"
        self._crc_on = card.identity.crc_on
        # Since the last stream that got anywhere; a doubt is a single write that worked instead.
        self._refused_streams = self._doubts = 0

    def read(self, lba: int, count: int) -> bytes:
        read = self._read_some_twice if self._link.unchecked_length >= SECTOR else self._read_some
        blocks: list[bytes] = []
        while left := count - len(blocks):
            at = lba + len(blocks)
            blocks += self._guard.retry(f"read sector {at}", partial(read, at, left))
        return b"".join(blocks)

    def write(self, lba: int, data: Buffer) -> None:
        left = memoryview(data)
        while left:
            done = self._guard.retry(f"write sector {lba}", partial(self._write_some, lba, left))
            lba, left = lba + done, left[done * SECTOR :]

    def _read_some(self, lba: int, count: int) -> list[bytes]:
        count = min(count, self._last - lba)  # some cards hang if a stream takes in their last
        if count <= 1:
            return [self._read_one(lba)]
        link = self._link
        blocks: list[bytes] = []
        late: list[int] = []
        try:
            with link.transaction():
                link.command(Command.READ_MULTIPLE_BLOCK, self._address(lba))
                link.read_stream(blocks, late, count)
                link.status()
            self._guard.note_success(count)
        except Setback as setback:
            if not blocks:
                raise
            self._guard.settle()
            self._guard.note_success(len(blocks))
            self._guard.note_setback(setback)
        for index in _witnesses(blocks, late):
            if self._read_one(lba + index) != blocks[index]:
                raise Glitch("a block went missing from a stream")
        return blocks

    def _read_one(self, lba: int) -> bytes:
        link = self._link
        with link.transaction():
            link.command(Command.READ_SINGLE_BLOCK, self._address(lba))
            block = link.read_block(SECTOR)
            link.status()  # the card is still there, so it sent the whole block
        self._guard.note_success(1)
        return block

    def _read_some_twice(self, lba: int, count: int) -> list[bytes]:
        """Stand in for the CRC16 on a card that sends none."""
        first = self._read_some(lba, count)
        pairs = zip(first, self._read_some(lba, len(first)), strict=False)
        if same := [block for block, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]:
            return same
        raise Glitch("two readings of it differ")

    def _write_some(self, lba: int, data: memoryview) -> int:
        doubtful = self._refused_streams >= _REFUSED_STREAMS_TO_DOUBT
        if len(data) > SECTOR and not doubtful and self._doubts < _DOUBTS_TO_GIVE_UP_STREAMS:
            return self._write_stream(lba, data)
        self._refused_streams = 0
        self._write_one(lba, data[:SECTOR])
        self._doubts += doubtful
        if doubtful and self._doubts == _DOUBTS_TO_GIVE_UP_STREAMS:
            log.warning("This card refuses multiple-block writes, so writing will be slower.")
        return 1

    def _write_one(self, lba: int, data: memoryview) -> None:
        link = self._link
        try:
            with link.transaction():
                link.command(Command.WRITE_BLOCK, self._address(lba))
                link.wait_ready()
                self._write_block(Token.START_BLOCK, data)
                link.require_success()
        except Refusal as refusal:
            raise _with_cause(refusal, self._guard.settle()) from None
        self._confirm(lba, data)

    def _write_stream(self, lba: int, data: memoryview) -> int:
        link = self._link
        accepted = 0
        try:
            with link.transaction():
                link.command(Command.WRITE_MULTIPLE_BLOCK, self._address(lba))
                link.wait_ready()
                for at in range(0, len(data), SECTOR):
                    self._write_block(Token.START_STREAMED_BLOCK, data[at : at + SECTOR])
                    accepted += 1
                link.stop_writing()
                link.require_success()
        except Setback as setback:
            return self._salvage(setback, lba, data[: accepted * SECTOR])
        self._refused_streams = self._doubts = 0
        self._confirm(lba, data)
        return accepted

    def _write_block(self, token: Token, data: memoryview) -> None:
        # Without a CRC, the card would program a block that Ctrl-C had cut short.
        with nullcontext() if self._crc_on else hold_interrupt():
            self._link.write_block(token, data)

    def _confirm(self, lba: int, data: memoryview) -> None:
        """Get a second opinion on a clean status, which has no CRC and can be read only once."""
        count = len(data) // SECTOR
        programmed = self._programmed(count)
        sure = count if programmed == count else 0  # a short count does not say which are missing
        if programmed is None:  # but the card would have rejected the block after a failed one
            sure = count - 1
        if sure < count and self.read(lba + sure, count - sure) != data[sure * SECTOR :]:
            raise Refusal("the card did not keep the data")
        self._guard.note_success(count)

    def _programmed(self, accepted: int) -> int | None:
        """Count the blocks of the last write that are surely in the flash, if the card can."""
        if not self._counts_writes:
            return None
        try:
            answer = self._link.ask_if_known(Command.SEND_NUM_WR_BLOCKS)
        except Setback:
            return 0
        self._counts_writes = bool(answer)
        return min(accepted, int.from_bytes(answer)) if answer else None

    def _salvage(self, setback: Setback, lba: int, accepted: memoryview) -> int:
        """Return how much of a broken stream need not be sent again, or raise if none."""
        status = self._guard.settle()
        refused = isinstance(setback, Refusal)
        count = len(accepted) // SECTOR
        done = count and self._programmed(count)
        if done is None:
            done = 0 if status or refused else count - 1
        elif 0 < done < count and self.read(lba, done) != accepted[: done * SECTOR]:
            done = 0  # the card went on past the block that failed
        if done:
            self._refused_streams = self._doubts = 0
            self._guard.note_success(done)
            self._guard.note_setback(setback)
            return done
        self._refused_streams += refused
        raise (_with_cause(setback, status) if refused else setback) from None


def _with_cause(refusal: Setback, status: Status) -> Setback:
    return Refusal.of(status) if status else refusal


def _witnesses(blocks: list[bytes], late: list[int]) -> list[int]:
    """Pick the blocks of a stream to read again, to show that no long gap hid one.

    Blocks carry no address. If DO floats for the length of one, those after it move up a
    place with their CRCs intact. The last that differs from its predecessor would show that
    for any earlier gap. After it all are alike, so each gap needs its own witness.
    """
    late = [index for index in late if index < len(blocks)]
    if not late:
        return []
    changes = (at for at in range(len(blocks) - 1, late[0], -1) if blocks[at] != blocks[at - 1])
    last_change = next(changes, late[0])
    return [last_change, *(index for index in late if index > last_change)]
