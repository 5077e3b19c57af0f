"""From a target's name to an open socket. Each back end is imported only when it is tried."""

import logging
import re
from collections.abc import Callable, Sequence

from sdpi.bus import machine
from sdpi.bus.board import Board, BoardName, PinSettings, load_board
from sdpi.bus.gpio import Gpio, PinBusyError
from sdpi.bus.interface import Socket
from sdpi.bus.socket import IgnoringSwitches, PinSocket
from sdpi.errors import InputError, SetupError

log = logging.getLogger(__name__)


def _native() -> Gpio:
    from sdpi.bus.native import load_extension

    if machine.soc():  # elsewhere, a compiler would not help
        load_extension()
    return _registers()


def _registers() -> Gpio:
    from sdpi.bus.native import NativeGpio

    return NativeGpio()


def _rpigpio() -> Gpio:
    from sdpi.bus.rpigpio import open_gpio

    return open_gpio()


def _gpiozero() -> Gpio:
    from sdpi.bus.gpiozero import open_gpio

    return open_gpio()


#: Fastest first.
BACK_ENDS = {"gpio:native": _native, "gpio:rpigpio": _rpigpio, "gpio:gpiozero": _gpiozero}


def board_for(target: str, board: BoardName | None, pins: PinSettings | None) -> Board:
    """Work out the pin map that a target would use."""
    return load_board(board or ("spi0" if target.startswith("spi") else "hydra"), pins)


def open_socket(
    target: str, board: BoardName | None = None, pins: PinSettings | None = None
) -> Socket:
    """Open `gpio`, `gpio:NAME`, `spi:BUS.DEVICE` or `sim:FILE`.

    `board` is a built-in board's name or a TOML file. `pins` maps roles to what would follow
    `--pin ROLE=`: a GPIO number or, for a switch, "23:inverted" or None.
    """
    wiring = board_for(target, board, pins)
    if target == "gpio":
        return _open_fastest(wiring)
    if target in BACK_ENDS:
        return PinSocket(BACK_ENDS[target](), wiring)
    if port := re.fullmatch(r"spi:([0-9]{1,4})\.([0-9]{1,4})", target):
        return _open_spi(int(port[1]), int(port[2]), wiring)
    if file := re.fullmatch(r"sim:(.+)", target):
        from sdpi.bus.simulated import SimulatedSocket

        socket = SimulatedSocket(file[1])
        if wiring.wp and wiring.cd:
            return socket
        return IgnoringSwitches(socket, wp=not wiring.wp, cd=not wiring.cd)
    raise InputError(
        f"There is no back end {target!r}. Use gpio, {', '.join(BACK_ENDS)}, "
        "spi:0.0 or sim:card.img."
    )


def _open_fastest(board: Board) -> Socket:
    socket, failures = _first_that_works(
        list(BACK_ENDS.values()), lambda gpio: PinSocket(gpio, board)
    )
    if failures:
        log.warning("Using %s, a slow back end. %s", socket.name, failures[0])
    return socket


def _open_spi(bus: int, device: int, board: Board) -> Socket:
    from sdpi.bus.spidev import Port, SpiSocket

    port = Port(bus, device)
    try:
        socket, _ = _first_that_works(
            [_registers, _rpigpio, _gpiozero], lambda gpio: SpiSocket(gpio, board, port)
        )
    except BaseException:
        port.spi.close()
        raise
    return socket


def _first_that_works(
    back_ends: Sequence[Callable[[], Gpio]], make_socket: Callable[[Gpio], Socket]
) -> tuple[Socket, list[SetupError]]:
    failures: list[SetupError] = []
    for open_gpio in back_ends:
        try:
            return make_socket(open_gpio()), failures
        except PinBusyError:
            raise
        except SetupError as error:
            failures.append(error)
    # Report the fastest back end's failure, since that is the one most worth fixing.
    raise failures[0] if machine.soc() else SetupError(machine.NOT_A_PI)
