"""The simulated card's SPI port: frames, tokens, checksums, and protocol violations."""

import math
import re
from collections.abc import Iterator

from sdpi.sim.answers import Answers, delayed
from sdpi.sim.codes import (
    BUSY,
    CRC16_BYTES,
    FILL,
    FRAME_BYTES,
    INDEX_MASK,
    POWER_UP_CLOCKS,
    R1,
    START_BITS,
    START_BITS_MASK,
    Cmd,
    Token,
    crc7_byte,
    crc16,
)
from sdpi.sim.context import Context, Intake, Reply
from sdpi.sim.controller import Controller
from sdpi.sim.faults import Fault
from sdpi.sim.output import Output, Pause
from sdpi.sim.quirks import Quirk

_FILL_RUN = re.compile(rb"\xff+")
_CLOCK_TOLERANCE = 1.001

# What the quirks put on the wire, as reported of real cards.
_FAILED_RESETS = (b"\x3f", b"\x7f")
_JUNK_AFTER_STOP = b"\x7f\xe0\x1f"
_LATE_TOKEN_SECONDS = 0.08
_LONG_BUSY_SECONDS = 0.9
_LEFT_BUSY_SECONDS = 2.5
_STREAM_PAUSE_SECONDS = 400e-6

_SECTOR_COMMANDS = {
    Cmd.READ_SINGLE_BLOCK,
    Cmd.READ_MULTIPLE_BLOCK,
    Cmd.STOP_TRANSMISSION,
    Cmd.WRITE_BLOCK,
    Cmd.WRITE_MULTIPLE_BLOCK,
}


class Port:
    """A powered card as its pins see it. For each stretch of bytes, `send` and then `receive`."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._quirks = context.quirks
        self._controller = Controller(context)
        self._answers = Answers(context.quirks)
        self._output = Output()
        self._spi_mode = False
        self._power_up_clocks = 0
        self._failed_resets = list(_FAILED_RESETS * (Quirk.EARLY_RESETS_FAIL in self._quirks))
        self._di_idled_high = False
        self._deaf = False
        self._hung = False
        self._hz = 0.0
        self._last_sent = FILL
        self._late_bits = self._quirks.late_bits(Quirk.OFF_BYTE_BOUNDARY)
        self._floats_next = False
        self._arrived = b""  # the part of a frame or block that is in so far
        self._expected = 0
        self._intake: Intake | None = None
        self._intake_failed = False
        self._in_block = False
        self._reading = False
        self._streaming = False
        self._in_stop_gap = False

    @property
    def holds_do_low(self) -> bool:
        """Before its first reset a card is in SD mode, where CS has no hold on DO."""
        return not self._spi_mode and Quirk.DO_LOW_AT_POWER_UP in self._quirks

    def resume_last_run(self) -> None:
        """Start out as an earlier program left the card, if a quirk says that one did."""
        busy, streaming = Quirk.LEFT_BUSY in self._quirks, Quirk.LEFT_STREAMING in self._quirks
        if not (busy or streaming):
            return
        self._spi_mode = True
        self._controller.skip_start_up()
        if busy:
            self._output.busy_until = self._context.clock.now + _LEFT_BUSY_SECONDS
        else:
            self._context.host_excused = True
            self._reply(self._controller.transfers.read_multiple_block(0))

    def select(self) -> None:
        self._deaf = Quirk.NEEDS_IDLE_CLOCKS in self._quirks and not self._di_idled_high

    def deselect(self) -> None:
        """A transfer survives CS going high; half a command, or an unread response, does not."""
        self._di_idled_high = False
        if self._reading or self._streaming or self._in_block:
            self._context.violation("CS raised in the middle of a transfer")
            if Quirk.NEEDS_CS_HELD in self._quirks:
                self._stop_reading()
        else:
            self._output.play(())
        if self._expected and not self._in_block:
            self._context.violation("CS raised in the middle of a command")
            self._arrived, self._expected = b"", 0

    def idle_clocks(self, count: int, di_high: bool) -> None:
        """Take note of clocks that came with CS high."""
        self._di_idled_high = di_high
        self._power_up_clocks += count * di_high
        self._output.quiet_bytes += 1

    def check_clock(self, hz: float) -> None:
        self._hz = hz
        limit = self._controller.fastest_hz
        if hz > limit * _CLOCK_TOLERANCE:
            when = "during start-up" if self._controller.idle else "after start-up"
            self._context.violation(f"clock above {limit} Hz {when}")

    def stretch(self, data: bytes, start: int) -> int:
        """Count the bytes from `start` on, of which only the last can change the card's answer."""
        if self._expected:
            return min(self._expected - len(self._arrived), len(data) - start)
        fill = _FILL_RUN.match(data, start)
        return fill.end() - start if fill else 1

    def send(self, count: int, byte_seconds: float) -> bytes:
        if self._deaf or self._hung:
            return FILL * count
        sent = self._output.take(count, self._context.clock.now, byte_seconds)
        if self.holds_do_low:
            return BUSY * count
        before, self._last_sent = self._last_sent, sent[-1:]
        if self._late_bits:
            sent = delayed(sent, self._late_bits, before)
        if self._floats_next:
            sent, self._floats_next = self._answers.floating_byte() + sent[1:], False
        return sent

    def receive(self, data: bytes) -> None:
        if self._deaf or self._hung:
            return
        if not self._expected:
            if data.startswith(FILL):
                self._in_stop_gap &= self._context.clock.now < self._output.busy_until
            else:
                self._begin(data)
            return
        self._arrived += data
        if len(self._arrived) == self._expected:
            whole, self._arrived, self._expected = self._arrived, b"", 0
            if self._intake and self._in_block:
                self._take_block(self._intake, whole)
            else:
                self._take_command(whole)

    def _begin(self, first: bytes) -> None:
        """Act on the byte that ends a run of fill."""
        byte, intake, violation = first[0], self._intake, self._context.violation
        is_command = byte & START_BITS_MASK == START_BITS
        if not self._output.quiet_bytes and not (self._streaming and is_command):
            violation("DI not high while the card was answering or busy")
            self._hung |= self._in_stop_gap and is_command
            return
        if self._output.quiet_bytes == 1 and self._spi_mode and not self._streaming:
            violation("no gap after the card's answer")
        if is_command:
            self._arrived, self._expected = first, FRAME_BYTES
        elif intake and byte == (Token.START_MULTIPLE if intake.multiple else Token.START):
            self._in_block, self._expected = True, intake.length + CRC16_BYTES
        elif intake and intake.multiple and byte == Token.STOP:
            self._intake = None
            self._in_stop_gap = Quirk.GAP_BEFORE_BUSY in self._quirks
            self._answer(FILL * self._in_stop_gap, self._programming_seconds)
        elif byte != Token.STOP:  # a recovering host cannot know that there is nothing to stop
            violation("a byte that starts neither a command nor a block")

    def _take_command(self, frame: bytes) -> None:
        context, controller = self._context, self._controller
        frame = context.faults.garble(Fault.COMMAND_BIT, frame)
        index, argument = frame[0] & INDEX_MASK, int.from_bytes(frame[1:-1])
        intact = frame[-1] == crc7_byte(frame[:-1])
        if not self._spi_mode and not (intact and self._enter_spi_mode(index)):
            return
        if not self._streaming:
            self._quirks.subject = "sectors" if index in _SECTOR_COMMANDS else "registers"
            self._late_bits = self._quirks.late_bits(Quirk.OFF_BYTE_BOUNDARY)
            self._floats_next = Quirk.FLOATS_AFTER_COMMAND in self._quirks
        if not intact and controller.checks_crc7(index):
            context.violation("wrong CRC7 on a command")
            if not self._streaming:
                self._reply(Reply(R1.CRC_ERROR))
        elif not self._streaming and not self._intake:
            context.host_excused &= index != Cmd.GO_IDLE_STATE
            self._reply(controller.execute(index, argument))
        elif index == Cmd.STOP_TRANSMISSION:
            self._stop()
        else:
            context.violation(f"CMD{index} in the middle of a transfer")

    def _enter_spi_mode(self, index: int) -> bool:
        """Until its first CMD0 a card is in SD mode, and says nothing on DO."""
        if index != Cmd.GO_IDLE_STATE:
            return False
        self._context.host_excused = False
        if self._power_up_clocks < POWER_UP_CLOCKS:
            self._context.violation(f"fewer than {POWER_UP_CLOCKS} clocks before the first CMD0")
        if self._failed_resets:
            self._answer(FILL + self._failed_resets.pop(0))
            return False
        self._spi_mode = True
        return True

    def _stop(self) -> None:
        if self._intake:
            self._intake = None
            self._reply(Reply(busy=self._programming_seconds))
            return
        stuff = self._output.take(1, self._context.clock.now, 0.0)
        self._stop_reading()
        junk = Quirk.JUNK_AFTER_STOP in self._quirks
        self._answer(_JUNK_AFTER_STOP if junk else stuff + bytes(1))

    def _stop_reading(self) -> None:
        self._reading = self._streaming = False
        self._output.play(())

    def _answer(self, data: bytes, busy: float = 0.0) -> None:
        now = self._context.clock.now
        self._output.play([data], now)
        self._output.busy_until = now + busy

    def _reply(self, reply: Reply) -> None:
        now = self._context.clock.now
        self._intake, self._intake_failed = reply.intake, False
        self._streaming = reply.multiple
        self._reading = bool(reply.register or reply.blocks)
        self._output.play(() if reply.ignored else self._script(reply), now)
        self._output.busy_until = now + reply.busy

    def _script(self, reply: Reply) -> Iterator[bytes | Pause]:
        context = self._context
        late_token = Quirk.LATE_TOKEN in self._quirks
        response = bytes([reply.errors | (self._controller.idle and R1.IDLE)]) + reply.tail
        response = context.faults.garble(Fault.RESPONSE_BIT, response)
        yield self._answers.response(response, busy=bool(reply.busy))
        if reply.register:
            yield BUSY * late_token + FILL + self._framed(reply.register, reply.wrong_crc)
        if reply.blocks:
            yield Pause(_LATE_TOKEN_SECONDS if late_token else context.timing.first_block)
            for sent, block in enumerate(reply.blocks, 1):
                if isinstance(block, int):
                    yield self._answers.error_token(block)
                    break
                yield self._framed(block)
                context.flash.blocks_read += 1
                self._hung |= sent == reply.hangs_after
                if reply.multiple:
                    pauses = Quirk.PAUSES_IN_STREAM in self._quirks
                    yield Pause(_STREAM_PAUSE_SECONDS if pauses else context.timing.next_block)
        self._reading = False

    def _framed(self, data: bytes, wrong_crc: bool = False) -> bytes:
        crc = self._answers.checksum(data, wrong_crc)
        return self._answers.block(self._over_the_wire(Fault.READ_BIT, data + crc))

    def _over_the_wire(self, fault: Fault, block: bytes) -> bytes:
        faults = self._context.faults
        noisy = self._hz > faults.noisy_above_hz
        return faults.flip(block) if noisy else faults.garble(fault, block)

    def _take_block(self, intake: Intake, block: bytes) -> None:
        context = self._context
        self._in_block = False
        block = self._over_the_wire(Fault.WRITE_BIT, block)
        data, crc = block[:-CRC16_BYTES], block[-CRC16_BYTES:]
        if self._intake_failed:
            context.violation("a block sent after one was rejected")
            response = int(Token.WRITE_REJECTED)
        elif self._controller.crc_on and crc != crc16(data):
            context.violation("wrong CRC16 on a block")
            response = Token.CRC_REJECTED
        else:
            response = intake.store(data)
        self._intake_failed = response != Token.ACCEPTED
        self._intake = intake if intake.multiple else None
        busy = context.timing.streamed_write if intake.multiple else self._programming_seconds
        if context.faults.strikes(Fault.ENDLESS_BUSY):
            busy = math.inf
        self._answer(self._answers.data_response(response, busy=bool(busy)), busy)

    @property
    def _programming_seconds(self) -> float:
        long = Quirk.LONG_BUSY in self._quirks
        return _LONG_BUSY_SECONDS if long else self._context.timing.programming
