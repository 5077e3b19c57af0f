"""A socket on the Pi's header: which pins are claimed when, and how they are left."""

import atexit
from contextlib import AbstractContextManager, ExitStack

from sdpi.bus.board import Board, Switch, describe_pin
from sdpi.bus.gpio import Gpio, Pull
from sdpi.bus.interface import Bus, Socket, Switches
from sdpi.bus.lock import exclusive
from sdpi.errors import SetupError

#: The outputs, and the level of each when the bus is idle.
IDLE_LEVELS = {"clk": 0, "di": 1, "cs": 1}


def lock_card(board: Board) -> AbstractContextManager[None]:
    """Keep every other sdpi off the card that has this chip select."""
    return exclusive(f"gpio{board.cs}")


class PinSocket(Socket):
    """A bit-banged socket. It owns `gpio`, and closes it."""

    def __init__(self, gpio: Gpio, board: Board) -> None:
        self.name = gpio.name
        self.gpio = gpio
        self.board = board
        self._bus: Bus | None = None
        self._closed = False
        with ExitStack() as undo:
            undo.callback(gpio.close)
            for switch in filter(None, (board.wp, board.cd)):
                gpio.require_free(switch.gpio)
                gpio.park(switch.gpio)  # and never released: other processes need the pull-up
            #: What close() will do.
            self.on_close = undo.pop_all()
        atexit.register(self.close)

    def switches(self) -> Switches:
        self._require_open()
        empty = self._is_high(self.board.cd)
        if empty:
            return Switches(card_present=False, write_protected=None)
        return Switches(None if empty is None else True, self._is_high(self.board.wp))

    def bus(self) -> Bus:
        self._require_open()
        if self._bus is None:
            with ExitStack() as undo:
                undo.enter_context(lock_card(self.board))
                self._bus = self.claim_bus(undo)
                self.on_close.push(undo.pop_all())
        return self._bus

    def close(self) -> None:
        self._closed = True
        atexit.unregister(self.close)
        self.on_close.close()

    def no_card_advice(self) -> str:
        if self.board.cd is None:
            return "Insert a card, or run 'sdpi doctor' to check the wiring."
        return f"Insert a card. If one is in, {_switch_advice('cd', self.board.cd)}."

    def locked_advice(self) -> str:
        advice = super().locked_advice()
        if self.board.wp is None:
            return advice
        return f"{advice} If it is unlocked, {_switch_advice('wp', self.board.wp)}."

    def claim_bus(self, undo: ExitStack) -> Bus:
        """Set up the SPI pins for `bus()`, and add the steps that reverse that to `undo`."""
        gpio, board = self.gpio, self.board
        undo.enter_context(exclusive(f"gpio{board.clk}"))
        for pin in (board.cs, board.clk, board.di, board.do):
            gpio.require_free(pin)
        gpio.make_input(board.do, Pull.UP)
        undo.callback(gpio.release, board.do)
        for role, pin in (("clk", board.clk), ("di", board.di)):
            gpio.make_output(pin, IDLE_LEVELS[role])
            undo.callback(gpio.release, pin)
        self.claim_cs(undo)
        return gpio.bit_bang(board)

    def claim_cs(self, undo: ExitStack) -> None:
        """Claim CS last, so that it is high again before the clock floats."""
        self.gpio.make_output(self.board.cs, 1)
        undo.callback(self.gpio.park, self.board.cs)
        undo.callback(self.gpio.make_output, self.board.cs, 1)

    def _is_high(self, switch: Switch | None) -> bool | None:
        if switch is None:
            return None
        return bool(self.gpio.read_switch(switch.gpio)) != switch.inverted

    def _require_open(self) -> None:
        if self._closed:
            raise SetupError(f"{self.name} has been closed. Open it again.")


class IgnoringSwitches(Socket):
    """Another socket, as if one of its switches or both were not wired."""

    def __init__(self, socket: Socket, *, wp: bool = True, cd: bool = True) -> None:
        self.name = socket.name
        self._socket = socket
        self._ignore_wp, self._ignore_cd = wp, cd

    def switches(self) -> Switches:
        present, locked = self._socket.switches()
        return Switches(None if self._ignore_cd else present, None if self._ignore_wp else locked)

    def bus(self) -> Bus:
        return self._socket.bus()

    def close(self) -> None:
        self._socket.close()

    def locked_advice(self) -> str:
        return self._socket.locked_advice()


def _switch_advice(role: str, switch: Switch) -> str:
    """Name the settings for a switch that reads wrongly."""
    return (
        f"{role.upper()} on {describe_pin(switch.gpio)} is unwired or inverted: "
        f"use --pin {role}=none or --pin {role}={switch.flipped()}"
    )
