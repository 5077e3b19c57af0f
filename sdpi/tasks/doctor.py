"""Find out why a card does not work, from the machine down to the clock. Nothing is written."""

import platform
from collections.abc import Iterator
from contextlib import closing, suppress

import sdpi
from sdpi.block.device import SECTOR
from sdpi.bus import Bus, Socket, open_socket, probe
from sdpi.bus.board import BoardName, PinSettings
from sdpi.bus.finding import Finding, Verdict
from sdpi.bus.socket import IgnoringSwitches
from sdpi.bus.survey import survey
from sdpi.card import Command, SDCard
from sdpi.card.link import Link
from sdpi.card.protocol import FILL, R1, START_UP_HZ
from sdpi.card.recovery import megahertz
from sdpi.card.setbacks import Setback
from sdpi.card.startup import start
from sdpi.errors import DeviceError, InputError, NoCardError

_CLOCKS = [mhz * 1_000_000 for mhz in (25, 20, 16, 12, 8, 4, 2, 1)] + [START_UP_HZ]
_TRIAL_READS = 64
_TRIAL_SECONDS = 2.0  # a slow back end manages about one sector a second
_WAKE_UP_BYTES = 10
_RESETS = 4


def diagnose(
    target: str,
    board: BoardName | None = None,
    pins: PinSettings | None = None,
    hz: int | None = None,
) -> Iterator[Finding]:
    """Run each check in turn, until one finds a fault that the rest cannot get past."""
    setup = list(survey(target, board, pins))
    system = f"Python {platform.python_version()}, Linux {platform.release()} {platform.machine()}"
    yield Finding("sdpi", Verdict.OK, f"{sdpi.__version__}, {system}")
    yield from setup
    if any(finding.verdict is Verdict.FAULT for finding in setup):
        return
    check = "back end"
    try:
        with closing(open_socket(target, board, pins)) as socket:
            socket.bus()
            yield Finding(check, Verdict.OK, socket.name)
            check = "card"
            yield from _examine(socket, hz)
    except InputError:
        raise
    except OSError as error:
        yield Finding.of_error(check, error)


def _examine(socket: Socket, hz: int | None) -> Iterator[Finding]:
    try:
        card = SDCard(IgnoringSwitches(socket), hz=hz)  # the switches are suspects too
    except NoCardError:
        yield from probe.explain_silence(socket, _answers)
        return
    yield from probe.check_wires(socket)
    top_hz = card.hz
    socket.bus().set_clock(min(top_hz, START_UP_HZ))
    facts = card.describe()
    name = f"{card.kind}, {card.size / 1e6:,.0f} MB, {facts['maker']} {facts['product']}"
    yield Finding("card", Verdict.OK, name)
    try:
        card.require_writable()
    except OSError as error:
        yield Finding.of_error("lock", error, Verdict.WARNING)
    if not card.password_locked:
        yield _check_clock(socket.bus(), card.read(0), top_hz)


def _answers(bus: Bus) -> bool:
    """Try only a few resets, since the wires may be the wrong way round for this bus."""
    link = Link(bus)
    bus.write(FILL * _WAKE_UP_BYTES)
    for _ in range(_RESETS):
        with suppress(Setback), link.transaction():
            if link.send(Command.GO_IDLE_STATE).r1 == R1.IDLE:
                return True
    return False


def _check_clock(bus: Bus, first_sector: bytes, top_hz: int) -> Finding:
    clocks = [top_hz, *(hz for hz in _CLOCKS if hz < top_hz)]
    fastest = next((hz for hz in clocks if _reads_cleanly(bus, first_sector, hz)), None)
    if fastest == top_hz:
        return Finding("clock", Verdict.OK, f"no read errors with a limit of {megahertz(top_hz)}")
    mend = "the wires, run ground beside CLK, and put 100 nF across the socket's supply."
    if fastest is None:
        detail = f"Reads fail even at {megahertz(clocks[-1])}."
        return Finding("clock", Verdict.FAULT, detail, f"Shorten {mend}")
    return Finding(
        "clock",
        Verdict.WARNING,
        f"Reads fail at {megahertz(top_hz)}. The fastest without errors is {megahertz(fastest)}.",
        f"Use --hz {fastest}, or shorten {mend}",
    )


def _reads_cleanly(bus: Bus, first_sector: bytes, hz: int) -> bool:
    """Read through the link, because SDCard would try again and hide the errors."""
    link = Link(bus)
    bus.set_clock(min(hz, START_UP_HZ))
    cid = start(link).cid.raw  # also recovers from the last trial
    bus.set_clock(hz)
    deadline = bus.now() + _TRIAL_SECONDS
    try:
        for _ in range(_TRIAL_READS):
            with link.transaction():
                link.command(Command.READ_SINGLE_BLOCK, 0)
                sector = link.read_block(SECTOR)
            # A blank sector has no edges to get wrong, but the CID has.
            if sector != first_sector or link.ask(Command.SEND_CID) != cid:
                return False
            if bus.now() > deadline:
                break
    except DeviceError:
        return False
    return True
