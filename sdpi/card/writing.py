"""Runs of sectors, written so that a broken transfer resumes at the right one.

Neither a data response nor a status has a CRC. So a write counts only once something that has
one confirms it: the card's count of the blocks that it programmed, or the sectors themselves.
"""

from functools import partial

from sdpi.block.device import SECTOR, Buffer
from sdpi.block.verify import differing_sectors, is_blank
from sdpi.card.features import Feature
from sdpi.card.protocol import SHORTEST_STREAM, Command, Token
from sdpi.card.reading import Reader
from sdpi.card.setbacks import Glitch, Refusal, Setback
from sdpi.card.state import CardState
from sdpi.interrupts import uninterrupted

_LONGEST_STREAM = 1 << 15  # sectors; a count below 65,536 shows its own byte order
_MOST_FALSE_ALARMS = 3  # short counts in a row, for writes that were whole
_MOST_DROPPED_STREAMS = 2  # tries in a row that the card accepted, and did not keep
_LONGEST_BLANK_READ_BACK = 16  # sectors; blank ones prove nothing, so more are not worth it
_MOST_FLIPPED_BITS = 32  # in one sector, by noise


class Writer:
    """Writes sectors in streams where the card can."""

    def __init__(self, card: CardState, reader: Reader) -> None:
        self._guard = card.guard
        self._link = card.link
        self._address = card.address
        self._reader = reader
        self._false_alarms = self._dropped_streams = 0
        self._streams_proved = False
        self._in_flight: tuple[int, memoryview] | None = None

    def write(self, lba: int, data: Buffer, *, read_back: bool = False) -> None:
        """Write sectors. With `read_back`, compare them instead of trusting the card's report."""
        left = memoryview(data)
        try:
            while left:
                done = self._write_some(lba, left[: _LONGEST_STREAM * SECTOR], read_back)
                lba, left = lba + done, left[done * SECTOR :]
        except (KeyboardInterrupt, SystemExit):
            # With no CRC to fail, a block that was cut short gets programmed as it is.
            if self._in_flight:
                with uninterrupted():
                    self._write_singly(*self._in_flight, read_back)
            raise
        finally:
            self._in_flight = None

    def _write_some(self, lba: int, data: memoryview, read_back: bool) -> int:
        shortest = data[: SHORTEST_STREAM * SECTOR]
        singly = partial(self._write_singly, lba, shortest, read_back)
        if len(data) == SECTOR:
            return singly()
        self._dropped_streams = 0
        done = self._guard.use(
            Feature.STREAMED_WRITES,
            usual=partial(self._write_stream, lba, data, read_back),
            plain=singly,
            short=partial(self._write_stream, lba, shortest, read_back),
        )
        # The slow try cannot show this: by then the single writes have put the data there.
        if self._dropped_streams >= _MOST_DROPPED_STREAMS:
            self._link.features.do_without(Feature.STREAMED_WRITES)
        return done

    def _write_singly(self, lba: int, data: memoryview, read_back: bool) -> int:
        for at, block in _sectors(lba, data):
            self._guard.retry(f"write sector {at}", partial(self._write_one, at, block, read_back))
        return len(data) // SECTOR

    def _write_one(self, lba: int, data: memoryview, read_back: bool) -> None:
        link = self._link
        try:
            with link.transaction():
                link.command(Command.WRITE_BLOCK, self._address(lba))
                link.wait_ready()
                read_back |= not self._send(Token.START_BLOCK, lba, data)
                link.require_success()
        except Refusal as refusal:
            cause = self._guard.settle()
            raise (Refusal.of(cause) if cause else refusal) from None
        if not self._confirm(lba, data, read_back):
            raise self._not_kept()
        self._guard.clock.note_success(1)

    def _write_stream(self, lba: int, data: memoryview, read_back: bool) -> int:
        link, accepted = self._link, 0
        try:
            with link.transaction():
                link.command(Command.WRITE_MULTIPLE_BLOCK, self._address(lba))
                link.wait_ready()
                for at, block in _sectors(lba, data):
                    read_back |= not self._send(Token.START_STREAMED_BLOCK, at, block)
                    accepted += 1
                link.stop_writing()
                link.require_success()
        except Setback as setback:
            kept = self._salvage(lba, data[: accepted * SECTOR], read_back)
            self._guard.break_stream(setback, kept)
            return kept
        kept = self._confirm(lba, data, read_back)
        if kept < accepted:
            self._dropped_streams += self._was_dropped(lba + kept, data[kept * SECTOR :][:SECTOR])
            self._guard.break_stream(self._not_kept(), kept)
        else:
            self._guard.clock.note_success(kept)
        return kept

    def _send(self, token: Token, lba: int, block: memoryview) -> bool:
        """Send a block, and tell whether the card's acceptance of it can be believed."""
        if self._reader.checked:
            return self._link.write_block(token, block)
        with uninterrupted():
            self._in_flight = lba, block
            self._link.write_block(token, block)
            self._in_flight = None
        return False

    def _confirm(self, lba: int, data: memoryview, read_back: bool) -> int:
        """Count the sectors of a finished write that are surely there, from its start."""
        count = len(data) // SECTOR
        if read_back:
            return self._read_back(lba, data)
        programmed = self._programmed(count)
        if programmed is None:
            return self._confirm_uncounted(lba, data)
        # A short count does not say which sectors are missing.
        kept = count if programmed == count else self._read_back(lba, data)
        self._false_alarms = self._false_alarms + 1 if programmed < kept == count else 0
        if self._false_alarms == _MOST_FALSE_ALARMS:
            self._link.features.do_without(Feature.WRITE_COUNT)
        return kept

    def _confirm_uncounted(self, lba: int, data: memoryview) -> int:
        """Read it all back, until a stream of data has been seen to arrive whole.

        From then on the last sector will do: the card would reject the block after a failed one.
        """
        count = len(data) // SECTOR
        blank = not self._streams_proved and is_blank(bytes(data[SECTOR:]))
        last_will_do = self._streams_proved or (blank and count > _LONGEST_BLANK_READ_BACK)
        if last_will_do and self._read_back(lba + count - 1, data[-SECTOR:]):
            return count
        kept = self._read_back(lba, data)
        self._streams_proved |= kept == count and not blank
        return kept

    def _salvage(self, lba: int, accepted: memoryview, read_back: bool) -> int:
        """Count the sectors of a broken stream that need not be sent again."""
        count = len(accepted) // SECTOR
        if count < SHORTEST_STREAM:
            return 0
        programmed = self._programmed(count + 1)  # one more, if only its response was lost
        if programmed is None:
            programmed = count - 1
        if programmed >= count and not read_back:
            return count
        return self._read_back(lba, accepted[: programmed * SECTOR])

    def _programmed(self, sent: int) -> int | None:
        """Ask how many blocks of the last write are in the flash, if the card can tell."""

        def ask() -> int | None:
            answer = self._link.ask(Command.SEND_NUM_WR_BLOCKS, optional=True)
            count = min(int.from_bytes(answer), int.from_bytes(answer, "little"))  # QEMU's order
            if count > sent:
                raise Refusal(f"the card counts {count} blocks of {sent}")
            return count

        return self._guard.use(Feature.WRITE_COUNT, ask, lambda: None)

    def _read_back(self, lba: int, data: memoryview) -> int:
        """Count the sectors that match `data`, up to the first that does not."""
        count = len(data) // SECTOR
        return min(differing_sectors(bytes(data), self._reader.read(lba, count)), default=count)

    def _was_dropped(self, lba: int, block: memoryview) -> bool:
        """Tell a block that the card never stored from one that noise damaged on its way there."""
        if self._reader.checked:
            return True
        wrong_bits = int.from_bytes(self._reader.read(lba, 1)) ^ int.from_bytes(block)
        return wrong_bits.bit_count() > _MOST_FLIPPED_BITS

    def _not_kept(self) -> Setback:
        """Where no CRC guards a write, the wires are the likelier cause."""
        return (Refusal if self._reader.checked else Glitch)("the card did not keep the data")


def _sectors(lba: int, data: memoryview) -> "enumerate[memoryview]":
    return enumerate((data[at : at + SECTOR] for at in range(0, len(data), SECTOR)), lba)
