"""The doctor's checks of the wires between the Pi and the socket."""

from collections.abc import Iterator
from contextlib import suppress

from sdpi.bus.board import describe_pin
from sdpi.bus.gpio import Pull
from sdpi.bus.interface import Bus, Socket
from sdpi.bus.socket import IDLE_LEVELS, PinSocket
from sdpi.bus.spidev import SpiSocket
from sdpi.card import Command
from sdpi.card.link import Link
from sdpi.card.protocol import FILL, R1
from sdpi.card.setbacks import Setback
from sdpi.doctor.finding import Finding, Verdict
from sdpi.doctor.line_levels import Line, sense_do, sense_output, wire_name
from sdpi.doctor.switch_checks import check_switch

_POWER = "3.3 V (header pin 1 or 17) and ground (header pin 9, 25 or 39)"
_WAKE_UP_BYTES = 10
_RESETS = 4


def explain_silence(socket: Socket) -> Iterator[Finding]:
    """Find why no card answered."""
    if socket.switches().card_present is False:
        yield Finding("card", Verdict.FAULT, "CD reads 'no card'.", socket.no_card_advice())
    # Go on even then, since CD may be unwired while a card is in.
    if isinstance(socket, PinSocket):
        yield _find_bad_wire(socket)
    else:
        yield Finding("card", Verdict.FAULT, "No card answers.", socket.no_card_advice())


def check_wires(socket: Socket) -> Iterator[Finding]:
    """Check DO's pull-up and both switches, after a card has answered."""
    if not isinstance(socket, PinSocket):
        if socket.switches().write_protected:
            yield Finding("wp", Verdict.WARNING, "The card is locked.", socket.locked_advice())
        return
    if sense_do(socket) is Line.FLOATING:
        yield Finding(
            "wiring",
            Verdict.WARNING,
            "The card answers, but DO has no pull-up on the breakout. Some cards need one.",
            f"Fit 10 kilohms from {describe_pin(socket.board.do)} to 3.3 V.",
        )
    else:
        yield Finding("wiring", Verdict.OK, "the card answers")
    yield check_switch(socket, "cd", socket.board.cd)
    yield check_switch(socket, "wp", socket.board.wp)


def _find_bad_wire(socket: PinSocket) -> Finding:
    do = wire_name(socket, "do")
    bus = socket.bus()
    bus.deselect()
    idle = bus.read(2)  # those clocks also make a card let go of DO
    line = sense_do(socket)
    if line is None and idle != FILL * 2:
        return _fault(
            f"{do} is stuck low or floating.",
            f"Check that wire for a break or a short to ground, and check {_POWER}.",
        )
    if not any(idle):
        return _fault(
            f"{do} is stuck low.", f"Check that wire for a short to ground, and check {_POWER}."
        )
    if isinstance(socket, SpiSocket):  # the kernel has CLK and DI, so they cannot be probed
        if line not in (None, Line.HIGH):
            return _floating_do(socket)
        # With no pull, as on a Pi 5, an unconnected DO can read high.
        loose_do = "" if line else "DO may be unconnected, "
        hint = f"{loose_do}DI and DO may be swapped, and CS must not be on CE0."
        return _nothing_answers(socket, hint)
    return _probe_outputs(socket, line)


def _probe_outputs(socket: PinSocket, do_line: Line | None) -> Finding:
    inputs = {role: sense_output(socket, role) for role in IDLE_LEVELS}
    for role, line in inputs.items():
        if line is Line.LOW:
            return _fault(
                f"{wire_name(socket, role)} is stuck low.",
                "Check that wire for a short to ground. A breakout with resistor dividers reads "
                "like this too: use a plain 3.3 V one.",
            )
    # Driving the pin that should be DO is a small risk, so it waits until shorts are ruled out.
    if _answers_when_swapped(socket):
        board = socket.board
        return _fault(
            "DI and DO are swapped.",
            f"Exchange the wires on {describe_pin(board.di)} and {describe_pin(board.do)}, "
            f"or use --pin do={board.di} --pin di={board.do}.",
        )
    if do_line is not Line.HIGH:
        return _floating_do(socket)
    loose = [role.upper() for role, line in inputs.items() if line is not Line.HIGH]
    hint = f"Start with {' and '.join(loose)}, where no pull-up shows." if loose else ""
    return _nothing_answers(socket, hint)


def _floating_do(socket: PinSocket) -> Finding:
    return _fault(
        f"{wire_name(socket, 'do')} is floating: nothing drives it or pulls it up.",
        f"Check that wire, {_POWER}, and that a card is in. "
        "Some cards need 10 kilohms from DO to 3.3 V.",
    )


def _nothing_answers(socket: PinSocket, hint: str) -> Finding:
    wires = "; ".join(wire_name(socket, role).rstrip(",") for role in IDLE_LEVELS)
    return _fault(
        "DO stays high, and no card answers.",
        f"With a card fully in, check {wires}; {_POWER}. {hint}".strip(),
    )


def _answers_when_swapped(socket: PinSocket) -> bool:
    gpio, board = socket.gpio, socket.board
    try:
        gpio.make_input(board.di, Pull.UP)
        gpio.make_output(board.do, 1)
        return _answers(gpio.bit_bang(board._replace(do=board.di, di=board.do)))
    finally:
        gpio.make_input(board.do, Pull.UP)
        gpio.make_output(board.di, 1)


def _answers(bus: Bus) -> bool:
    """Try only a few resets, since the wires may be the wrong way round for this bus."""
    link = Link(bus)
    bus.write(FILL * _WAKE_UP_BYTES)
    for _ in range(_RESETS):
        with suppress(Setback), link.transaction():
            if link.send(Command.GO_IDLE_STATE).r1 == R1.IDLE:
                return True
    return False


def _fault(detail: str, fix: str) -> Finding:
    return Finding("wiring", Verdict.FAULT, detail, fix)
