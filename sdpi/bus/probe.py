"""The doctor's checks of the wires, made with the Pi's own pull-ups and pull-downs."""

import time
from collections.abc import Callable, Iterator
from enum import Enum

from sdpi.bus.board import Switch, describe_pin
from sdpi.bus.finding import Finding, Verdict
from sdpi.bus.gpio import Pull
from sdpi.bus.interface import Bus, Socket
from sdpi.bus.socket import IDLE_LEVELS, PinSocket
from sdpi.bus.spidev import SpiSocket

_POWER = "3.3 V (header pin 1 or 17) and ground (header pin 39)"
_SETTLE_SECONDS = 0.001
_PULLED_UP_ON_THE_PI = (2, 3)


class _Line(Enum):
    """What a wire reads when pulled up, and when pulled down."""

    LOW = (0, 0)
    HIGH = (1, 1)
    FLOATING = (1, 0)
    NOISY = (0, 1)


def explain_silence(socket: Socket, answers: Callable[[Bus], bool]) -> Iterator[Finding]:
    """Find why no card answered. `answers` tells whether one does on a given bus."""
    if socket.switches().card_present is False:
        yield Finding("card", Verdict.FAULT, "CD reads 'no card'.", socket.no_card_advice())
    # Even so: CD may be unwired, with a card in and a second fault.
    if isinstance(socket, PinSocket):
        yield _find_bad_wire(socket, answers)
    else:
        yield Finding("card", Verdict.FAULT, "No card answers.", socket.no_card_advice())


def check_wires(socket: Socket) -> Iterator[Finding]:
    """Judge DO's pull-up and both switches, given that a card has answered."""
    if not isinstance(socket, PinSocket):
        if socket.switches().write_protected:
            yield Finding("wp", Verdict.WARNING, "The card is locked.", socket.locked_advice())
        return
    if not isinstance(socket, SpiSocket) and _sense(socket, socket.board.do) is _Line.FLOATING:
        yield Finding(
            "wiring",
            Verdict.WARNING,
            "The card answers, but DO has no pull-up on the breakout. Some cards need one.",
            f"Fit 10 kilohms from {describe_pin(socket.board.do)} to 3.3 V.",
        )
    else:
        yield Finding("wiring", Verdict.OK, "the card answers")
    yield _check_switch(socket, "cd", socket.board.cd)
    yield _check_switch(socket, "wp", socket.board.wp)


def _find_bad_wire(socket: PinSocket, answers: Callable[[Bus], bool]) -> Finding:
    do = f"DO, {describe_pin(socket.board.do)},"
    bus = socket.bus()
    bus.deselect()
    hardware_spi = isinstance(socket, SpiSocket)  # the kernel has its pins, so no probing
    if not any(bus.read(2)):  # those clocks also make a card let go of DO
        if hardware_spi:  # its DO is pulled down
            return _fault(
                f"{do} is stuck low or floating.",
                f"Check that wire for a break or a short to ground, and check {_POWER}.",
            )
        return _fault(
            f"{do} is stuck low.", f"Check that wire for a short to ground, and check {_POWER}."
        )
    if hardware_spi:
        hint = "DI and DO may be swapped, and CS must not be on CE0."
        return _nothing_answers(socket, hint)
    inputs = {role: _sense_output(socket, role) for role in IDLE_LEVELS}
    for role, line in inputs.items():
        if line is _Line.LOW:
            return _fault(
                f"{_name(socket, role)} is stuck low.",
                "Check that wire for a short to ground. A breakout with resistor dividers reads "
                "like this too: use a plain 3.3 V one.",
            )
    # Only now, with no answer and no short, is it worth driving the pin that should be DO.
    if _answers_when_swapped(socket, answers):
        board = socket.board
        return _fault(
            "DI and DO are swapped.",
            f"Exchange the wires on {describe_pin(board.di)} and {describe_pin(board.do)}, "
            f"or use --pin do={board.di} --pin di={board.do}.",
        )
    if _sense(socket, socket.board.do) is not _Line.HIGH:
        return _fault(
            f"{do} is floating: nothing drives it or pulls it up.",
            f"Check that wire, {_POWER}, and that a card is in. "
            "Some cards need 10 kilohms from DO to 3.3 V.",
        )
    loose = [role.upper() for role, line in inputs.items() if line is not _Line.HIGH]
    hint = f"Start with {' and '.join(loose)}, where no pull-up shows." if loose else ""
    return _nothing_answers(socket, hint)


def _check_switch(socket: PinSocket, role: str, switch: Switch | None) -> Finding:
    if switch is None:
        return Finding(role, Verdict.OK, "not used")
    good, bad = ("card in", "no card") if role == "cd" else ("unlocked", "locked")
    where = _name(socket, role)
    line = _sense(socket, switch.gpio)
    socket.gpio.park(switch.gpio)
    unwired, flipped = f"--pin {role}=none", f"--pin {role}={switch.flipped()}"
    if line in (_Line.FLOATING, _Line.NOISY):
        # An open switch with no pull-up of its own cannot be told from a missing wire.
        if switch.inverted:
            return Finding(
                role,
                Verdict.WARNING,
                f"{where} reads '{good}', but floats as it would if unwired.",
                f"If 'sdpi status' does not follow the switch, use {unwired}.",
            )
        tab = "Check that the card's tab is away from LOCK. " if role == "wp" else ""
        return Finding(
            role,
            Verdict.FAULT,
            f"{where} is floating, so it reads '{bad}': it looks unwired.",
            f"{tab}Wire it, or use {unwired}. If it is wired, use {flipped}.",
        )
    if (line is _Line.HIGH) == switch.inverted:
        return Finding(role, Verdict.OK, f"{good}, on {describe_pin(switch.gpio)}")
    if role == "cd":
        detail = f"{where} reads 'no card' while a card answers: it is inverted."
        return Finding(role, Verdict.FAULT, detail, f"Use {flipped}.")
    return Finding(
        role,
        Verdict.WARNING,
        f"{where} reads 'locked', so nothing will be written.",
        f"Slide the card's tab away from LOCK. If it is, the switch is inverted: use {flipped}.",
    )


def _nothing_answers(socket: PinSocket, hint: str) -> Finding:
    wires = "; ".join(_name(socket, role).rstrip(",") for role in IDLE_LEVELS)
    return _fault(
        "DO stays high, and no card answers.",
        f"With a card fully in, check {wires}; {_POWER}. {hint}".strip(),
    )


def _answers_when_swapped(socket: PinSocket, answers: Callable[[Bus], bool]) -> bool:
    gpio, board = socket.gpio, socket.board
    try:
        gpio.make_input(board.di, Pull.UP)
        gpio.make_output(board.do, 1)
        return answers(gpio.bit_bang(board._replace(do=board.di, di=board.do)))
    finally:
        gpio.make_input(board.do, Pull.UP)
        gpio.make_output(board.di, 1)


def _sense_output(socket: PinSocket, role: str) -> _Line:
    pin = socket.board.gpios()[role]
    try:
        return _sense(socket, pin)
    finally:
        socket.gpio.make_output(pin, IDLE_LEVELS[role])


def _sense(socket: PinSocket, pin: int) -> _Line:
    def read(pull: Pull) -> int:
        socket.gpio.make_input(pin, Pull.UP if pin in _PULLED_UP_ON_THE_PI else pull)
        time.sleep(_SETTLE_SECONDS)
        return socket.gpio.read(pin)

    pulled_down = read(Pull.DOWN)
    return _Line((read(Pull.UP), pulled_down))


def _name(socket: PinSocket, role: str) -> str:
    return f"{role.upper()}, {describe_pin(socket.board.gpios()[role])},"


def _fault(detail: str, fix: str) -> Finding:
    return Finding("wiring", Verdict.FAULT, detail, fix)
