"""The order of the doctor's checks. None of them writes to the card."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sdpi import bus
from sdpi.bus import Socket
from sdpi.bus.board import BoardName, PinSettings
from sdpi.bus.socket import IgnoringSwitches
from sdpi.card import SDCard, clock
from sdpi.card.protocol import START_UP_HZ
from sdpi.doctor.clock_checks import check_clock
from sdpi.doctor.finding import Finding, Verdict
from sdpi.doctor.machine_checks import check_machine
from sdpi.doctor.wire_checks import check_wires, explain_silence
from sdpi.errors import InputError, NoCardError


def diagnose(
    target: str,
    board: BoardName | None = None,
    pins: PinSettings | None = None,
    hz: int | None = None,
) -> Iterator[Finding]:
    """Run each check in turn, and stop at a fault that makes the rest impossible."""
    setup = list(check_machine(target, board, pins))
    yield from setup
    if any(finding.verdict is Verdict.FAULT for finding in setup):
        return
    check = "back end"
    try:
        with closing(bus.open_socket(target, board, pins)) as socket, _without_clock_warnings():
            socket.bus()
            yield Finding(check, Verdict.OK, socket.name)
            check = "card"
            yield from _check_socket(socket, hz)
    except InputError:
        raise
    except OSError as error:
        yield Finding.of_error(check, error)


@contextmanager
def _without_clock_warnings() -> Iterator[None]:
    """The driver halves the clock and warns of it, but the report names a better one."""

    def keep(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING

    clock.log.addFilter(keep)
    try:
        yield
    finally:
        clock.log.removeFilter(keep)


def _check_socket(socket: Socket, hz: int | None) -> Iterator[Finding]:
    without_switches = IgnoringSwitches(socket)  # they may be miswired too
    try:
        card = SDCard(without_switches, hz=hz)
    except NoCardError:
        yield from explain_silence(socket)
        return
    yield from check_wires(socket)
    socket.bus().set_clock(min(card.hz, START_UP_HZ))
    facts = card.describe()
    name = f"{card.kind}, {card.size / 1e6:,.0f} MB, {facts['maker']} {facts['product']}"
    yield Finding("card", Verdict.OK, name)
    try:
        card.require_writable()
    except OSError as error:
        yield Finding.of_error("lock", error, Verdict.WARNING)
    if not card.password_locked:
        yield from check_clock(without_switches, card)
