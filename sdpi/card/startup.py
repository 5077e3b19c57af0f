"""From power-up, or from wherever another program left it, to a card that takes commands."""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from sdpi.block.device import SECTOR
from sdpi.card.features import Feature, Features
from sdpi.card.link import Link
from sdpi.card.listener import polls
from sdpi.card.protocol import FILL, R1, Command, Response
from sdpi.card.registers import SD_CSD_LAYOUTS, Cid, CommandClass, Csd, CsdV2, MmcCid, MmcCsd, Ocr
from sdpi.card.setbacks import BadChecksum, Glitch, Setback, Silence, StillBusy, agreed
from sdpi.errors import DeviceError, NoCardError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.5
_START_SECONDS = 2.0
_LEFT_BUSY_SECONDS = 3.5
_HELD_LOW_SECONDS = 1.0
_PAUSE_SECONDS = 0.002
_POWER_UP_BYTES = 8  # with those of the test that follows, at least 74 clocks
_FAILED_RESETS = 4
_ANSWERS_WITHOUT_PULL_UP = 3  # a floating DO can give one or two by chance
_INTERFACE_CHECKS = 4  # an echo proves a new card, but noise can make one seem old

_SUPPLY_3V3, _CHECK_PATTERN = 0x100, 0xAA
_INTERFACE_MASK = 0xFFF
_HOST_TAKES_HIGH_CAPACITY = 1 << 30
_LARGEST_SDHC_SECTORS = 0xFF60 * 1024
_ADVERTISED = {CommandClass.ERASE: Feature.ERASE, CommandClass.SWITCH: Feature.HIGH_SPEED}


class Identity(NamedTuple):
    """What start-up found."""

    kind: str
    ocr: Ocr
    cid: Cid
    csd: Csd
    #: The registers came with 0000 or FFFF for a CRC16, so the sectors may too.
    dummy_crcs: bool


class _StuckLow(Glitch):
    pass


class _Junk(Glitch):
    pass


class _NeverReady(Setback):
    pass


_MOST_FAILURES: dict[type[Setback], int] = {Silence: 4, _StuckLow: 2, _NeverReady: 1}


def start(link: Link) -> Identity:
    """Start the card. The bus must be at the start-up clock."""
    bus = link.bus
    bus.sleep(_PAUSE_SECONDS)  # for the supply of a card that has only just gone in
    bus.write(FILL * _POWER_UP_BYTES)
    reset = _Reset(link)
    failures: Counter[type[Setback]] = Counter()
    first_failure = None
    while True:
        try:
            reset.send()
            return _identify(link)
        except StillBusy as busy:
            raise DeviceError(f"Cannot start the card: {busy}. Take it out and back in.") from None
        except Setback as setback:
            log.debug("Start-up failed: %s", setback)
            failures[kind := type(setback)] += 1
            # Timed from here, so that even the slowest bus gets to end a transfer once.
            overdue = first_failure is not None and bus.now() - first_failure > _RETRY_SECONDS
            if overdue or failures[kind] == _MOST_FAILURES.get(kind):
                raise _explained(setback) from None
            first_failure = first_failure or bus.now()
        reset.end_transfer(stayed_low=kind is _StuckLow)


class _Reset:
    """CMD0, which can ruin data if the card is still busy with the last run's write or erase.

    But some cards hold DO low until they get it. Those do so with CS high as well, so the wait
    for them is shorter.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._patience = _LEFT_BUSY_SECONDS
        unselected = link.unselected_levels()
        self._held_low = unselected == {0}
        self._answers_needed = 1 if unselected == set(FILL) else _ANSWERS_WITHOUT_PULL_UP

    def send(self) -> None:
        waiting, answers, failures = True, 0, 0
        while failures < _FAILED_RESETS:
            with self._link.transaction():
                waiting = waiting and self._wait(self._link.wait_ready, self._held_low)
                r1 = None
                with suppress(Silence):
                    r1 = self._link.send(Command.GO_IDLE_STATE).r1
            if r1 != R1.IDLE:
                answers, failures = 0, failures + 1
            elif (answers := answers + 1) == self._answers_needed:
                return
        if r1 is None:
            raise Silence("a reset was not answered")
        raise _Junk(f"a reset was answered with {r1:#04x}") if r1 else _StuckLow("DO stays low")

    def end_transfer(self, stayed_low: bool) -> None:
        """If DO `stayed_low` after a reset, the card is busy after all."""
        with self._link.transaction():
            self._wait(self._link.abort_transfer, self._held_low and not stayed_low)

    def _wait(self, step: Callable[[float], None], briefly: bool) -> bool:
        """Run a step that waits for the card, and tell whether the card became ready."""
        seconds = min(self._patience, _HELD_LOW_SECONDS) if briefly else self._patience
        if seconds <= 0:
            return False
        try:
            step(seconds)
        except StillBusy:
            self._patience -= seconds
            return False
        return True


def _identify(link: Link) -> Identity:
    features = link.features = Features()
    version_2 = any(_check_interface(link) for _ in range(_INTERFACE_CHECKS))
    _switch_crc_on(link)  # early, to guard the commands that follow
    mmc = _leave_idle(link, version_2)
    # Again: some cards take it only now, and nothing guarded the first one's argument.
    crc_on = agreed(lambda: _switch_crc_on(link, probe=Command.SEND_STATUS))
    ocr = Ocr(agreed(lambda: _read_ocr(link, version_2)))
    if not ocr.high_capacity:
        link.ask(Command.SET_BLOCKLEN, SECTOR)
    raw_csd, dummy_crcs = _read_register(link, Command.SEND_CSD)
    raw_cid, _ = _read_register(link, Command.SEND_CID)
    csd, cid = _decode_csd(raw_csd, ocr, mmc), (MmcCid if mmc else Cid)(raw_cid)

    if not crc_on:
        features.do_without(Feature.CRC_CHECKING)
    if mmc:  # one that knows CMD55 would run the plain commands of these numbers instead
        features.lacking |= {Feature.SD_STATUS, Feature.SCR, Feature.WRITE_COUNT}
    for commands, feature in _ADVERTISED.items():
        if not csd.supports(commands):
            features.lacking.add(feature)
    if ocr.high_capacity:
        kind = "sdhc" if csd.sectors <= _LARGEST_SDHC_SECTORS else "sdxc"
    else:
        kind = "mmc" if mmc else "sdsc-v2" if version_2 else "sdsc-v1"
    return Identity(kind, ocr, cid, csd, dummy_crcs)


def _send(
    link: Link, command: Command, argument: int = 0, probe: Command | None = None
) -> Response:
    """Some old cards ignore a command that they do not know, so take that for a refusal.

    `probe` is a command that every card answers at this stage. It raises if the line is dead.
    """
    with link.transaction():
        try:
            return link.send(command, argument)
        except Silence:
            if probe is not None:
                link.send(probe)
            return Response(R1.ILLEGAL_COMMAND)


def _check_interface(link: Link) -> bool:
    """Tell whether the card follows version 2 or later: older ones do not know CMD8."""
    offer = _SUPPLY_3V3 | _CHECK_PATTERN
    response = _send(link, Command.SEND_IF_COND, offer, probe=Command.GO_IDLE_STATE)
    if R1.ILLEGAL_COMMAND in response.r1:  # some add a CRC error
        return False
    if response.r1 != R1.IDLE:
        raise Glitch(f"CMD8 was answered with {response.r1.words}")
    echo = int.from_bytes(response.tail) & _INTERFACE_MASK
    if echo != offer:
        raise Glitch("the card refuses 3.3 V" if echo == _CHECK_PATTERN else "CMD8's echo is wrong")
    return True


def _switch_crc_on(link: Link, probe: Command | None = None) -> bool:
    r1 = _send(link, Command.CRC_ON_OFF, 1, probe).r1
    if r1.refused and R1.ILLEGAL_COMMAND not in r1:
        raise Glitch(f"CMD59 was answered with {r1.words}")
    return not r1.refused


def _leave_idle(link: Link, version_2: bool) -> bool:
    """Have the card initialise itself, and tell whether it is an MMC."""
    argument = _HOST_TAKES_HIGH_CAPACITY if version_2 else 0
    if _poll_until_ready(link, Command.SD_SEND_OP_COND, argument):
        return False
    if _poll_until_ready(link, Command.SEND_OP_COND, argument):
        return not version_2
    if agreed(lambda: not _send(link, Command.IO_SEND_OP_COND).r1.refused):
        raise DeviceError("This is an SDIO card, which has no memory. Use an SD memory card.")
    raise Glitch("the card knows no start-up command")


def _poll_until_ready(link: Link, command: Command, argument: int) -> bool:
    """Return False if the card keeps calling the command illegal."""
    was_illegal = False
    for _ in polls(link.bus, _START_SECONDS):
        r1 = _send(link, command, argument).r1
        if not r1:
            return True
        if was_illegal and R1.ILLEGAL_COMMAND in r1:
            return False
        was_illegal = R1.ILLEGAL_COMMAND in r1
        link.bus.sleep(_PAUSE_SECONDS)
    raise _NeverReady(f"it was still starting after {_START_SECONDS:.0f} s")


def _read_ocr(link: Link, version_2: bool) -> bytes:
    """Return nothing if an old card will not send it. Only a new one can have high capacity."""
    response = _send(link, Command.READ_OCR, probe=Command.SEND_STATUS)
    if R1.ILLEGAL_COMMAND in response.r1 and not version_2:
        return b""
    # Some cards, and QEMU's, keep the idle bit set here. The OCR's own bit is what counts.
    if response.r1.refused or not Ocr(response.tail).powered_up:
        raise Glitch("the card's OCR does not say ready")
    return response.tail


def _read_register(link: Link, command: Command) -> tuple[bytes, bool]:
    """Return the CSD or the CID, and whether it came with a dummy CRC16."""
    read = partial(link.ask, command)
    try:
        return read(), False
    except BadChecksum as damaged:
        register = link.features.excuse(Feature.REGISTER_CRCS, damaged, read)
        link.unsettled = False  # each block was read to its end
        return register, damaged.dummy and link.features.lacks(Feature.REGISTER_CRCS)


def _decode_csd(raw: bytes, ocr: Ocr, mmc: bool) -> Csd:
    layout = MmcCsd if mmc else SD_CSD_LAYOUTS.get(Csd(raw).structure)
    # Guessing between byte and block addresses would put data in the wrong place.
    if layout is None or bool(ocr.high_capacity) != (layout is CsdV2):
        raise DeviceError(
            f"This kind of card is not supported (CSD {raw.hex()}, OCR {ocr.raw.hex()}). "
            "Use an SD card of up to 2 TB, or an MMC of up to 2 GB."
        )
    return layout(raw)


def _explained(setback: Setback) -> DeviceError:
    if isinstance(setback, Silence):
        return NoCardError(
            "No card answers. Put one in, or take it out and back in; "
            "if that fails, run `sdpi doctor` to check the wiring."
        )
    if isinstance(setback, _StuckLow):
        return NoCardError(
            "No card answers, and DO stays low. If the card may still be erasing, wait and try "
            "again. If not, take it out and back in, or run `sdpi doctor` to check the wiring."
        )
    if isinstance(setback, _Junk):
        return NoCardError(
            f"No card answers, and DO carries noise: {setback}. Put a card in, or take it out "
            "and back in; if that fails, run `sdpi doctor` to check the wiring."
        )
    if isinstance(setback, _NeverReady):
        return DeviceError(
            f"Cannot start the card: {setback}. Check its 3.3 V supply, or try another card."
        )
    return DeviceError(
        f"Cannot start the card: {setback}. Take it out and back in, and run `sdpi doctor`; "
        "if the wiring is good, try another card."
    )
