"""Finds the card's answers in the bits that arrive on DO.

Every answer follows a run of ones and starts at a zero. On most cards that zero falls in the same
place in a byte each time. On some it comes a few bits late, and the answer is then realigned.
"""

import re
from binascii import crc_hqx
from collections.abc import Iterator
from dataclasses import dataclass, field

from sdpi.bus.interface import Bus
from sdpi.card.protocol import (
    CRC16_BYTES,
    DATA_RESPONSE_MASK,
    FILL,
    R1,
    DataResponse,
    ErrorToken,
    Response,
    Token,
)
from sdpi.card.setbacks import BadChecksum, Glitch, NoData, Refusal, Silence

RESPONSE_BYTES = 24  # the specification allows 8 of fill, and some cards need more

_LARGEST_ERROR_TOKEN = 0x1F
_LONGEST_READ = 4096  # one spidev call
_SHORT_POLL = 32
_IMPOSSIBLE_R1 = int(R1.IDLE | R1.ERASE_RESET)
_LEADING_ONES = bytes(8 - (byte ^ 0xFF).bit_length() for byte in range(256))
_VERDICTS = frozenset(map(int, DataResponse))

# A zero byte that comes sooner after the response than a token can, and leads to fill or a token.
_STRAY_ZERO_BYTE = re.compile("^1{0,14}0{8}(?=1{7})")
_REST_BYTES = 5

_match_fill = re.compile(rb"\xff+").match


def polls(bus: Bus, seconds: float) -> Iterator[float]:
    """Yield the time waited so far, until a poll that *began* after the deadline has had its turn.

    So neither a slow bus nor a suspended process can be mistaken for a slow card.
    """
    began, waited = bus.now(), 0.0
    yield waited
    while waited <= seconds:
        waited = bus.now() - began
        yield waited


@dataclass
class Received:
    """The blocks of one command. After a setback it holds those that arrived intact."""

    blocks: list[bytes] = field(default_factory=list)
    #: For each block that followed a gap long enough to hide another: its index, and the gap.
    long_gaps: dict[int, int] = field(default_factory=dict)


class Listener:
    """Reads responses, data blocks and data responses from one bus."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        #: How many bits late the last response was, and how late any has been.
        self.late_bits = 0
        self.all_late_bits: set[int] = set()
        #: The longest that a block has taken to start, in seconds.
        self.longest_wait = 0.0
        self._ahead = b""  # received, and not used yet
        self._last_block_was_late = self._any_block_was_late = False

    def response(self, heard: bytes, tail_length: int = 0) -> Response:
        """Find a response, starting with what has been `heard` since the command.

        A byte such as C1 may be the start of a late R1, or junk ahead of the real one. Junk
        never reads as a clean R1, so any other late R1 counts only if nothing follows it.
        """
        self._ahead, last_resort = heard, None
        for _ in range(RESPONSE_BYTES):
            byte = self._peek(1)[0]
            late = _LEADING_ONES[byte]
            if not late and byte & _IMPOSSIBLE_R1 != _IMPOSSIBLE_R1:
                return self._take_response(0, tail_length)
            if late < 8:
                r1, following = self._peek(2, late)
                if r1 and following == FILL[0]:
                    last_resort, self._ahead = (r1, late), self._ahead[1:]
                elif not R1(r1).refused:
                    return self._take_response(late, tail_length)
            self._ahead = self._ahead[1:]
        if last_resort is None:
            raise Silence("a command was not answered")
        r1, self.late_bits = last_resort
        return Response(R1(r1), FILL * tail_length)

    def blocks(
        self, received: Received, count: int, length: int, seconds: float, checked: bool
    ) -> None:
        """Receive the blocks that follow a response. `require_end` must come next.

        This reads in large pieces, but never more than must be left: reading ahead wedges cards.
        """
        read, blocks = self._bus.read, received.blocks
        token, framed = Token.START_BLOCK.value, 1 + length + CRC16_BYTES
        longest = max(framed, _LONGEST_READ) if self._bus.poll_bytes > 1 else framed
        heard, at = self._take_rest(), 0
        for index in range(count):
            start = fill.end() if (fill := _match_fill(heard, at)) else at
            gap = start - at
            if start == len(heard):
                heard, waited = self._await_token(min((count - index) * framed, longest), seconds)
                start, gap = 0, gap + waited
            if not gap:
                self.require_end(received, heard[start])
            at = start + framed
            if at > len(heard):
                heard, start, at = heard[start:], 0, framed
                left = (count - index) * framed - len(heard)
                heard += read(min(left, longest))
            packet = heard[start + 1 : at]
            if heard[start] == token and not crc_hqx(packet, 0):
                self._last_block_was_late = False
                blocks.append(packet[:length])
            else:
                blocks.append(self._unusual_block(heard[start:at], checked))
            if gap >= framed:
                received.long_gaps[index] = gap

    def require_end(self, received: Received, next_byte: int) -> None:
        """Drop the last block unless DO rose after it.

        A CRC16 is blind to zeros at either end, so it passes DO stuck low, and a block that was
        taken to start too early.
        """
        if received.blocks and not self._last_block_was_late and not _LEADING_ONES[next_byte]:
            received.blocks.pop()
            raise Glitch("DO stayed low after a block")

    def verdicts(self, heard: bytes) -> tuple[frozenset[int], bytes]:
        """Find a data response. Return each verdict that it could be, and the bytes after it.

        Its top three bits are undefined, so a few late responses look like other, punctual ones.
        """
        heard = heard.lstrip(FILL) or self._bus.read(RESPONSE_BYTES).lstrip(FILL)
        if not heard:
            raise Silence("a block was not acknowledged")
        if len(heard) == 1:
            heard += self._bus.read(1)
        (realigned,) = _realigned(heard[:2], _LEADING_ONES[heard[0]])
        if verdicts := _VERDICTS & {heard[0] & DATA_RESPONSE_MASK, realigned, realigned >> 3}:
            return verdicts, heard[1:]
        if DataResponse.ACCEPTED in {realigned >> bits & DATA_RESPONSE_MASK for bits in range(3)}:
            return _VERDICTS, heard[1:]  # late, with mixed top bits; or else damaged
        raise Glitch(f"a block was answered with {heard[0]:#04x}")

    def _peek(self, count: int, late: int = 0) -> bytes:
        needed = count + bool(late)
        if len(self._ahead) < needed:
            self._ahead += self._bus.read(needed - len(self._ahead))
        return _realigned(self._ahead[:needed], late) if late else self._ahead[:needed]

    def _take_response(self, late: int, tail_length: int) -> Response:
        answer = self._peek(1 + tail_length, late)
        self._ahead, self.late_bits = self._ahead[len(answer) :], late
        self.all_late_bits.add(late)
        return Response(R1(answer[0]), answer[1:])

    def _take_rest(self) -> bytes:
        """Return what was heard after the response, less the 00 that some cards send there."""
        if not self.late_bits and self._peek(1) == FILL:
            return self._ahead
        bits = "".join(f"{byte:08b}" for byte in self._peek(_REST_BYTES))[self.late_bits :]
        bits = _STRAY_ZERO_BYTE.sub("", bits).rjust(8 * _REST_BYTES, "1")
        return int(bits, 2).to_bytes(_REST_BYTES) + self._ahead[_REST_BYTES:]

    def _await_token(self, poll_length: int, seconds: float) -> tuple[bytes, int]:
        """Return what was heard from the token on, and how much fill came before it."""
        bus, fill = self._bus, 0
        for waited in polls(bus, seconds):
            heard = bus.read(poll_length).lstrip(FILL)
            fill += poll_length - len(heard)
            if heard:
                self.longest_wait = max(self.longest_wait, waited)
                return heard, fill
            if bus.poll_bytes == 1:  # every byte takes long, and would overshoot the deadline
                poll_length = min(poll_length, _SHORT_POLL)
        raise NoData("the card sent no data")

    def _unusual_block(self, heard: bytes, checked: bool) -> bytes:
        """Make out a block that is late or fails its CRC16, or an error token in its place."""
        ones = _LEADING_ONES[heard[0]]
        packet = _realigned(heard, ones + 1)
        late = heard[0] != Token.START_BLOCK
        self._any_block_was_late |= late
        damaged = crc_hqx(packet, 0)
        # An error token seven bits late looks like a punctual block of FFs with a dummy CRC16.
        if damaged and (checked or self._any_block_was_late):
            first, rest = (shifted := _realigned(heard, ones))[0], shifted[1:]
            if 0 < first <= _LARGEST_ERROR_TOKEN and not rest.strip(FILL):
                raise Refusal(f"the card reports {ErrorToken(first).words}")
        spare_bits = 0x7F >> ones
        if heard[-1] & spare_bits != spare_bits:
            raise Glitch("a block was garbled, or DO stayed low after it")
        if damaged and checked:
            raise BadChecksum.of(packet[:-CRC16_BYTES], packet[-CRC16_BYTES:])
        self._last_block_was_late = late
        return packet[:-CRC16_BYTES]


def _realigned(heard: bytes, late: int) -> bytes:
    """Return the whole bytes that start `late` bits into `heard`: one fewer than it has."""
    return (int.from_bytes(heard) >> 8 - late).to_bytes(len(heard))[1:]
