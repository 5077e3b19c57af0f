"""Commands, responses and data blocks on the bus. Nothing here tries twice."""

import logging
import re
from binascii import crc_hqx
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sdpi.block.device import SECTOR, Buffer
from sdpi.bus.interface import Bus
from sdpi.bus.trace import Secret
from sdpi.card.protocol import (
    APP,
    BLOCK_LENGTH,
    CRC16_BYTES,
    DATA_RESPONSE_MASK,
    FILL,
    R1,
    RESPONSE_TAIL,
    Command,
    DataResponse,
    ErrorToken,
    Response,
    Status,
    Token,
    crc16,
    frame,
    title,
)
from sdpi.card.setbacks import BadChecksum, Glitch, NoData, Refusal, Silence, StillBusy, agreed

log = logging.getLogger(__name__)

BUSY_SECONDS = 3.0
TOKEN_SECONDS = 1.0

_FRAME_BYTES = 6
_RESPONSE_BYTES = 24  # the specification allows 8 of fill, and some cards need more
_NOT_A_RESPONSE = 0x80
_LARGEST_ERROR_TOKEN = 0x1F
_LONGEST_READ = 4096  # one spidev call
_LONGEST_POLL = 256
_SPIN_SECONDS = 0.1
_NAP_SECONDS = 0.001
_FLUSH_BYTES = SECTOR + 8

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


class Link:
    """One card on one bus. All but `transaction` and the two `ask`s need CS low."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        #: A transaction broke off, so the card may be anywhere in a transfer.
        self.unsettled = False
        #: Some cards send a wrong CRC16 with every block up to this length.
        self.unchecked_length = 0
        self._ahead = b""  # heard along with a response, and not used yet

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Hold CS low. The clocks around it let the card take DO, and give it up."""
        bus = self.bus
        self.unsettled = True
        bus.write(FILL)
        try:
            bus.select()
            yield
        finally:
            bus.deselect()
        bus.write(FILL)
        self.unsettled = False

    def ask(self, command: Command, argument: int = 0) -> bytes:
        """Run a command on its own, and return its data block or else its response's tail."""
        length = BLOCK_LENGTH.get(command, 0)

        def once() -> bytes:
            with self.transaction():
                tail = self.command(command, argument).tail
                return self.read_block(length) if length else tail

        return agreed(once) if 0 < length <= self.unchecked_length else once()

    def ask_if_known(self, command: Command, argument: int = 0) -> bytes:
        """`ask` for a data block, and return nothing if the card calls the command illegal."""
        length = BLOCK_LENGTH[command]

        def once() -> bytes:
            with self.transaction():
                r1 = self.send(command, argument).r1
                if r1 == R1.ILLEGAL_COMMAND:
                    return b""
                _require_accepted(command, r1)
                return self.read_block(length)

        if length > self.unchecked_length and (block := once()):
            return block
        return agreed(once)  # a refusal has no checksum either

    def command(self, command: int, argument: int = 0) -> Response:
        """Send a command to a card that has started, and raise unless it is accepted."""
        response = self.send(command, argument)
        _require_accepted(command, response.r1)
        return response

    def send(self, command: int, argument: int = 0) -> Response:
        """Send a command and return its response, whatever that says."""
        if command >= APP and (prefix := self.send(Command.APP_CMD)).r1.refused:
            return prefix  # or else the card would run the plain command of that number
        if command != Command.GO_IDLE_STATE:  # DO may be low until the first reset
            self.wait_ready()
        self.bus.write(frame(command, argument))
        tail_length = RESPONSE_TAIL.get(command, 0)
        self._ahead = self.bus.read(2 + tail_length)
        response = None
        try:
            response = Response(self._take_r1(), self._take(tail_length))
        finally:
            if log.isEnabledFor(logging.DEBUG):
                log.debug("%s(%#x): %s", title(command), argument, _words(command, response))
        return response

    def status(self) -> Status:
        """Fetch the card's status, which clears its errors."""
        return Status(self.command(Command.SEND_STATUS).tail[0])

    def require_success(self) -> None:
        """Raise if the last job failed. A card accepts a block before it programs it."""
        if errors := self.status() & ~Status.LOCKED:
            raise Refusal.of(errors)

    def wait_ready(self, seconds: float = BUSY_SECONDS) -> None:
        """Wait for DO to go high, in ever larger polls."""
        bus = self.bus
        self._ahead = b""
        if bus.read(1) == FILL:
            return
        length = bus.poll_bytes
        for waited in polls(bus, seconds):
            if waited > _SPIN_SECONDS:
                bus.sleep(_NAP_SECONDS)
            # Anywhere in it: a stream of blank sectors differs from busy only by its gaps.
            if FILL in bus.read(length):
                return
            length = min(2 * length, _LONGEST_POLL)
        raise StillBusy(f"the card stayed busy for {seconds:.0f} s")

    def read_block(self, length: int) -> bytes:
        """Receive the only block of a command."""
        if length < SECTOR:  # one card is known to send 00 ahead of a register
            first = self._take(1)
            self._ahead = first.lstrip(b"\0") + self._ahead
        blocks: list[bytes] = []
        self._read_blocks(blocks, [], 1, length)
        _require_live_line(blocks, self._take(1)[0])
        return blocks[0]

    def read_stream(self, blocks: list[bytes], late: list[int], count: int) -> None:
        """Receive `count` sectors into `blocks`, which keeps the intact ones after a setback.

        `late` gets the index of each that followed a gap long enough to hide a whole block.
        """
        self._read_blocks(blocks, late, count, SECTOR)
        heard = self.bus.exchange(frame(Command.STOP_TRANSMISSION, 0))
        _require_live_line(blocks, heard[0])
        # A stuff byte comes first, and leftover data can stand in for the response itself.
        self.bus.write(FILL)
        with suppress(Silence):
            self._take_r1()
        log.debug("%s", title(Command.STOP_TRANSMISSION))
        self.wait_ready()

    def write_block(self, token: Token, data: Buffer, seconds: float = BUSY_SECONDS) -> None:
        """Send a block to a card that is ready, and return once it is ready again."""
        bus = self.bus
        packet = b"".join((FILL, bytes([token]), data, crc16(data)))
        if isinstance(data, Secret):
            bus.write(Secret(packet))
            heard = b""
        elif bus.poll_bytes > 1:  # calls are dear, so the first poll rides along
            heard = bus.exchange(packet + FILL * (1 + bus.poll_bytes))[len(packet) :]
        else:
            bus.write(packet)
            heard = bus.read(2)
        heard = heard.lstrip(FILL) or bus.read(_RESPONSE_BYTES).lstrip(FILL)
        if not heard:
            raise Silence("a block was not acknowledged")
        verdict = heard[0] & DATA_RESPONSE_MASK
        if verdict == DataResponse.WRITE_ERROR:
            raise Refusal("the card rejected the data")
        if verdict == DataResponse.CRC_ERROR:
            raise Glitch("a block reached the card with a CRC error")
        if verdict != DataResponse.ACCEPTED:
            raise Glitch(f"a block was answered with {heard[0]:#04x}")
        if not heard[2:].endswith(FILL):  # busy may start one byte late
            self.wait_ready(seconds)

    def stop_writing(self) -> None:
        """End a multiple-block write. One byte may pass before the card shows busy."""
        self.bus.write(bytes([Token.STOP_TRAN]) + FILL)
        self.wait_ready()

    def abort_transfer(self, seconds: float = BUSY_SECONDS) -> None:
        """Bring the card out of whatever transfer it may be in, without resetting it."""
        log.debug("Ending any transfer that the card is in")
        self.bus.write(FILL * _FLUSH_BYTES)  # runs out a block, which then fails its CRC
        self.wait_ready(seconds)
        self.bus.write(FILL + frame(Command.STOP_TRANSMISSION, 0) + FILL * _RESPONSE_BYTES)
        self.wait_ready(seconds)
        # With no write to stop, the token's last two bits can pass for the start of a command.
        self.bus.write(bytes([Token.STOP_TRAN]) + FILL * (_FRAME_BYTES + _RESPONSE_BYTES))
        self.wait_ready(seconds)

    def _take_r1(self) -> R1:
        for _ in range(_RESPONSE_BYTES):
            if not (byte := self._take(1)[0]) & _NOT_A_RESPONSE:
                return R1(byte)
        raise Silence("a command was not answered")

    def _take(self, count: int) -> bytes:
        if len(self._ahead) < count:
            self._ahead += self.bus.read(count - len(self._ahead))
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        return taken

    def _read_blocks(self, blocks: list[bytes], late: list[int], count: int, length: int) -> None:
        """Read in large pieces, but never more than must be left: reading ahead wedges cards."""
        read, checked = self.bus.read, length > self.unchecked_length
        token, framed = Token.START_BLOCK.value, 1 + length + CRC16_BYTES
        longest = _LONGEST_READ if self.bus.poll_bytes > 1 else framed
        heard, at, self._ahead = self._ahead, 0, b""
        for index in range(count):
            start = fill.end() if (fill := _match_fill(heard, at)) else at
            gap = start - at
            if start == len(heard):
                heard, waited = self._await_token(min((count - index) * framed, longest))
                start, gap = 0, gap + waited
            if heard[start] != token:
                _require_live_line(blocks, heard[start])
                raise _token_error(heard[start])
            at = start + framed
            if at > len(heard):
                heard, start, at = heard[start:], 0, framed
                left = (count - index) * framed - len(heard)
                heard += read(min(left, max(longest, framed - len(heard))))
            if checked and crc_hqx(heard[start + 1 : at], 0):
                damaged = BadChecksum("a block arrived with a CRC error")
                damaged.block = heard[start + 1 : at]
                raise damaged
            blocks.append(heard[start + 1 : at - CRC16_BYTES])
            if gap >= framed:
                late.append(index)
        self._ahead = heard[at:]

    def _await_token(self, poll_length: int) -> tuple[bytes, int]:
        """Return what was heard from the token on, and how much fill came before it."""
        fill = 0
        for _ in polls(self.bus, TOKEN_SECONDS):
            heard = self.bus.read(poll_length).lstrip(FILL)
            fill += poll_length - len(heard)
            if heard:
                return heard, fill
        raise NoData("the card sent no data")


def _require_accepted(command: int, r1: R1) -> None:
    if r1 & (R1.COMMAND_CRC_ERROR | R1.IDLE):
        raise Glitch(f"{title(command)} was answered with {r1.words}")
    if r1.refused:
        raise Refusal(f"the card refused {title(command)} with {r1.words}")


def _require_live_line(blocks: list[bytes], next_byte: int) -> None:
    """DO stuck low reads as zeros with a correct CRC16. The byte after them gives it away."""
    if not next_byte and blocks and not crc_hqx(blocks[-1], 0):
        blocks.pop()
        raise Glitch("DO stuck low")


def _token_error(token: int) -> Glitch | Refusal:
    if 0 < token <= _LARGEST_ERROR_TOKEN:
        return Refusal(f"the card reports {ErrorToken(token).words}")
    return Glitch(f"{token:#04x} came in place of a block")


def _words(command: int, response: Response | None) -> str:
    if response is None:
        return "no response"
    if response.r1.refused or not response.tail:
        return response.r1.words
    if command in (Command.SEND_STATUS, Command.SD_STATUS):
        return f"{response.r1.words}; status {Status(response.tail[0]).words}"
    return f"{response.r1.words}; {response.tail.hex()}"
