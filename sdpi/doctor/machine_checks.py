"""The doctor's checks of the machine. None of them changes a pin."""

import os
import platform
import sys
from collections.abc import Iterator
from importlib import metadata, util

import sdpi
from sdpi.bus import machine
from sdpi.bus.board import SPI_ROLES, Board, BoardName, PinSettings
from sdpi.bus.gpio import require_usable
from sdpi.bus.native import EXTENSION
from sdpi.bus.socket import lock_card
from sdpi.bus.targets import board_for
from sdpi.doctor.finding import Finding, Verdict
from sdpi.errors import SetupError

# Each module, with the distributions that may provide it.
_LIBRARIES = {
    EXTENSION: ("sdpi",),
    "RPi.GPIO": ("rpi-lgpio", "RPi.GPIO"),
    "gpiozero": ("gpiozero",),
    "lgpio": ("lgpio",),
    "spidev": ("spidev",),
}
_DEVICE_GROUPS = {"gpio": "gpio", "spidev": "spi"}


def check_machine(
    target: str, board: BoardName | None, pins: PinSettings | None
) -> Iterator[Finding]:
    """Check the model, the libraries, the permissions, SPI and the pins."""
    wiring = board_for(target, board, pins)
    simulated = target.startswith("sim:")
    system = f"Python {platform.python_version()}, Linux {platform.release()} {platform.machine()}"
    yield Finding("sdpi", Verdict.OK, f"{sdpi.__version__}, {system}")
    yield Finding("target", Verdict.OK, target if simulated else f"{target} with {wiring}")
    soc = machine.soc()
    # Not a fault in itself: opening the back end says so if it matters.
    model = f"{machine.model()}, {soc.upper()}" if soc else "not a Raspberry Pi"
    yield Finding("model", Verdict.OK if soc or simulated else Verdict.WARNING, model)
    yield Finding("libraries", Verdict.OK, ", ".join(map(_describe_library, _LIBRARIES)))
    if soc and not simulated:
        yield from _permissions()
        ports = ", ".join(machine.devices("spidev"))
        yield Finding("spi", Verdict.OK, f"enabled: {ports}" if ports else "not enabled")
        yield from _pins(wiring, hardware_spi=target.startswith("spi:"))


def _describe_library(module: str) -> str:
    name = "native extension" if module == EXTENSION else module
    if not _importable(module):
        return f"no {name}"
    for distribution in _LIBRARIES[module]:
        try:
            version = metadata.version(distribution)
        except metadata.PackageNotFoundError:
            continue
        return name if module == EXTENSION else f"{distribution} {version}"
    return name


def _importable(module: str) -> bool:
    """Look without importing, since importing lgpio starts a thread and makes a file."""
    if module in sys.modules:
        return sys.modules[module] is not None
    try:
        return util.find_spec(module) is not None
    except ImportError:
        return False


def _permissions() -> Iterator[Finding]:
    refusals = [
        machine.no_permission(nodes, group)
        for prefix, group in _DEVICE_GROUPS.items()
        if (nodes := machine.forbidden_devices(prefix))
    ]
    for error in refusals:
        yield Finding.of_error("permissions", error, Verdict.WARNING)
    if not refusals:
        who = "root" if os.geteuid() == 0 else "this user"
        yield Finding("permissions", Verdict.OK, f"{who} may use every GPIO and SPI device")


def _pins(board: Board, *, hardware_spi: bool) -> Iterator[Finding]:
    kernel_roles = set(SPI_ROLES) - {"cs"} if hardware_spi else set()
    gpios = [gpio for role, gpio in board.gpios().items() if role not in kernel_roles]
    try:
        with lock_card(board):  # first, since another sdpi is the likeliest user of the pins
            faults = list(_unusable(gpios))
    except SetupError as error:
        faults = [Finding.of_error("pins", error)]
    yield from faults
    if not faults:
        yield Finding("pins", Verdict.OK, "no program, driver or peripheral is using them")


def _unusable(gpios: list[int]) -> Iterator[Finding]:
    for gpio in gpios:
        try:
            require_usable(gpio)
        except SetupError as error:
            yield Finding.of_error("pins", error)
