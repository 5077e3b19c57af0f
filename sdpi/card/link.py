"""Commands, responses and data blocks on the bus. Nothing here tries again after a setback."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sdpi.block.device import SECTOR, Buffer
from sdpi.bus.interface import Bus
from sdpi.bus.trace import Secret
from sdpi.card.features import Feature, Features
from sdpi.card.listener import RESPONSE_BYTES, Listener, Received, polls
from sdpi.card.protocol import (
    APP,
    BLOCK_LENGTH,
    FILL,
    R1,
    RESPONSE_TAIL,
    Command,
    DataResponse,
    Response,
    Status,
    Token,
    crc16,
    frame,
    title,
)
from sdpi.card.setbacks import Glitch, NoData, Refusal, Silence, StillBusy, agreed

log = logging.getLogger(__name__)

BUSY_SECONDS = 3.0
TOKEN_SECONDS = 1.0

# The wait for a block that the card may never send: the first time, and from then on. Both grow
# with the longest that this card has taken over any block.
_OPTIONAL_SECONDS = 0.25
_UNANSWERED_SECONDS = 0.01
_WAIT_MARGIN = 4

_FRAME_BYTES = 6
_LEVEL_BYTES = 4  # the first makes the card let go
_LONGEST_POLL = 256
_SPIN_SECONDS = 0.1
_NAP_SHARE = 0.01  # of the time waited so far
_FLUSH_BYTES = SECTOR + 8
_UNCHECKED_READINGS = 3  # a register is so short that two could be damaged alike
_MOST_REAL_ERRORS = 2  # an R1 with more is noise
_IDLE = bytes([R1.IDLE])


class Link:
    """One card on one bus. All but `transaction`, `ask` and `unselected_levels` need CS low."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.listener = Listener(bus)
        self.features = Features()
        #: A transaction broke off, so the card may be anywhere in a transfer.
        self.unsettled = False
        self._answers_at_once = False
        self._command = 0
        self._unanswered: set[int] = set()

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

    def unselected_levels(self) -> set[int]:
        """Return the bytes that DO shows while CS is high. Even a busy card lets go of it then."""
        return set(self.bus.read(_LEVEL_BYTES)[1:])

    def ask(self, command: Command, argument: int = 0, *, optional: bool = False) -> bytes:
        """Run a command on its own, and return its register or else its response's tail.

        An `optional` register is one that the card may never send, so the wait for it is short.
        """
        length = BLOCK_LENGTH.get(command, 0)

        def once() -> bytes:
            with self.transaction():
                r1, tail, _ = self.send(command, argument)
                if r1 != R1.ILLEGAL_COMMAND:  # that starts no transfer, so none needs ending
                    _require_accepted(command, r1)
                    return self.read_block(length, optional=optional) if length else tail
            raise _refusal(command, r1)

        if length and not self._is_checked(length):
            return agreed(once, _UNCHECKED_READINGS)
        return once()

    def command(self, command: int, argument: int = 0) -> Response:
        """Send a command to a card that has started, and raise unless it is accepted."""
        response = self.send(command, argument)
        _require_accepted(command, response.r1)
        return response

    def send(self, command: int, argument: int = 0) -> Response:
        """Send a command and return its response, whatever that says."""
        if command >= APP and (prefix := self._send_prefix(command)).r1.refused:
            return prefix  # or else the card would run the plain command of that number
        if command != Command.GO_IDLE_STATE:  # DO may be low until the first reset
            self.wait_ready()
        self._command, response = command, None
        self.bus.write(frame(command, argument))
        try:
            response = self._take_response(command)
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
        """Wait for DO to go high, in ever larger polls.

        A stream of blank sectors differs from busy only by its gaps, so a high byte anywhere in
        a poll counts, and the wait lasts for more than a sector however slow the bus.
        """
        bus = self.bus
        if bus.read(1) == FILL:
            return
        length, clocked = bus.poll_bytes, 0
        for waited in polls(bus, seconds):
            if waited > _SPIN_SECONDS:
                bus.sleep(waited * _NAP_SHARE)
            if FILL in bus.read(length):
                return
            length, clocked = min(2 * length, _LONGEST_POLL), clocked + length
        if FILL not in bus.read(max(1, _FLUSH_BYTES - clocked)):
            raise StillBusy(f"the card stayed busy for {seconds:.0f} s")

    def read_block(self, length: int, *, optional: bool = False) -> bytes:
        """Receive the only block of a command."""
        received = Received()
        self._receive(received, 1, length, optional)
        self.listener.require_end(received, self.bus.read(1)[0])
        return received.blocks[0]

    def read_stream(self, received: Received, count: int, *, optional: bool = False) -> None:
        """Receive `count` sectors, and stop the stream."""
        try:
            self._receive(received, count, SECTOR, optional)
        except NoData:
            self._stop_reading(received)
            raise
        self._stop_reading(received)

    def write_block(self, token: Token, data: Buffer, seconds: float = BUSY_SECONDS) -> bool:
        """Send a block to a card that is ready, and return once it is ready again.

        Return False if the card's acceptance could also be read as a rejection.
        """
        bus = self.bus
        packet = b"".join((FILL, bytes([token]), data, crc16(data)))
        if isinstance(data, Secret):
            bus.write(Secret(packet))
            heard = b""
        elif bus.poll_bytes > 1:  # calls are slow, so this one includes the first poll
            heard = bus.exchange(packet + FILL * (1 + bus.poll_bytes))[len(packet) :]
        else:
            bus.write(packet)
            heard = bus.read(2)
        verdicts, after = self.listener.verdicts(heard)
        if DataResponse.ACCEPTED not in verdicts:
            if DataResponse.CRC_ERROR in verdicts:
                raise Glitch("a block reached the card with a CRC error")
            raise Refusal("the card rejected the data")
        if not after[1:].endswith(FILL):  # busy may start one byte late
            self.wait_ready(seconds)
        return len(verdicts) == 1

    def stop_writing(self) -> None:
        """End a multiple-block write. One byte may pass before the card shows busy."""
        self.bus.write(bytes([Token.STOP_TRAN]) + FILL)
        self.wait_ready()

    def abort_transfer(self, seconds: float = BUSY_SECONDS) -> None:
        """Bring the card out of whatever transfer it may be in, without resetting it."""
        log.debug("Ending any transfer that the card is in")
        self.bus.write(FILL * _FLUSH_BYTES)  # runs out a block, which then fails its CRC
        self.wait_ready(seconds)
        self.bus.write(FILL + frame(Command.STOP_TRANSMISSION, 0) + FILL * RESPONSE_BYTES)
        self.wait_ready(seconds)
        # With no write to stop, the token's last two bits can pass for the start of a command.
        self.bus.write(bytes([Token.STOP_TRAN]) + FILL * (_FRAME_BYTES + RESPONSE_BYTES))
        self.wait_ready(seconds)

    def _send_prefix(self, command: int) -> Response:
        try:
            return self.send(Command.APP_CMD)
        except Silence:
            if command != Command.SD_SEND_OP_COND:
                raise
            return Response(R1.IDLE)  # an old card may obey it unanswered, and CMD41 is harmless

    def _take_response(self, command: int) -> Response:
        """Skip the byte after the command, in which DO may float, unless the card answers in it."""
        tail_length = RESPONSE_TAIL.get(command, 0)
        heard = self.bus.read(2 + tail_length + (command in BLOCK_LENGTH))
        if command == Command.GO_IDLE_STATE:  # the one answer that is known beforehand
            self._answers_at_once = False
            if heard == _IDLE + FILL:
                with suppress(Silence):
                    return self.listener.response(FILL)
                self._answers_at_once = True
        return self.listener.response(heard if self._answers_at_once else heard[1:], tail_length)

    def _stop_reading(self, received: Received) -> None:
        heard = self.bus.exchange(frame(Command.STOP_TRANSMISSION, 0) + FILL * 2)
        self.listener.require_end(received, heard[0])
        # A stuff byte comes first, and leftover data can stand in for the response itself.
        with suppress(Silence):
            self.listener.response(heard[-1:])
        log.debug("%s", title(Command.STOP_TRANSMISSION))
        self.wait_ready()

    def _is_checked(self, length: int) -> bool:
        crcs = Feature.SECTOR_CRCS if length == SECTOR else Feature.REGISTER_CRCS
        return not self.features.lacks(crcs)

    def _receive(self, received: Received, count: int, length: int, optional: bool) -> None:
        seconds = TOKEN_SECONDS
        if optional:
            least = _UNANSWERED_SECONDS if self._command in self._unanswered else _OPTIONAL_SECONDS
            seconds = min(seconds, least + _WAIT_MARGIN * self.listener.longest_wait)
        try:
            self.listener.blocks(received, count, length, seconds, self._is_checked(length))
        except NoData:
            self._unanswered.add(self._command)
            raise


def _require_accepted(command: int, r1: R1) -> None:
    if r1 & (R1.COMMAND_CRC_ERROR | R1.IDLE) or r1.bit_count() > _MOST_REAL_ERRORS:
        raise Glitch(f"{title(command)} was answered with {r1.words}")
    if r1.refused:
        raise _refusal(command, r1)


def _refusal(command: int, r1: R1) -> Refusal:
    return Refusal(f"the card refused {title(command)} with {r1.words}")


def _words(command: int, response: Response | None) -> str:
    if response is None:
        return "no response"
    if response.r1.refused or not response.tail:
        return response.r1.words
    if command in (Command.SEND_STATUS, Command.SD_STATUS):
        return f"{response.r1.words}; status {Status(response.tail[0]).words}"
    return f"{response.r1.words}; {response.tail.hex()}"
