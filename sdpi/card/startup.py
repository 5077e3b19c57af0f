"""From power-up, or from wherever another program left it, to a card that takes commands."""

import logging
from contextlib import suppress
from typing import NamedTuple

from sdpi.block.device import SECTOR
from sdpi.card.link import Link, polls
from sdpi.card.protocol import CRC16_BYTES, FILL, R1, Command, Response, with_crc7
from sdpi.card.registers import SD_CSD_LAYOUTS, Cid, Csd, CsdV2, MmcCid, MmcCsd, Ocr
from sdpi.card.setbacks import BadChecksum, Glitch, Setback, Silence, StillBusy, agreed
from sdpi.errors import DeviceError, NoCardError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.5
_START_SECONDS = 2.0
_LEFT_BUSY_SECONDS = 1.0
_PAUSE_SECONDS = 0.002
_POWER_UP_BYTES = 10  # at least 74 clocks
_RESETS = 4
_SILENT_ATTEMPTS = 4

_SUPPLY_3V3, _CHECK_PATTERN = 0x100, 0xAA
_INTERFACE_MASK = 0xFFF
_HOST_TAKES_HIGH_CAPACITY = 1 << 30
_LARGEST_SDHC_SECTORS = 0xFF60 * 1024


class Identity(NamedTuple):
    """What start-up found."""

    kind: str
    ocr: Ocr
    cid: Cid
    csd: Csd
    crc_on: bool


class _StuckLow(Glitch):
    pass


class _NeverReady(Setback):
    pass


def start(link: Link) -> Identity:
    """Start the card. The bus must be at the start-up clock."""
    link.bus.sleep(_PAUSE_SECONDS)  # for the supply of a card that has only just gone in
    link.bus.write(FILL * _POWER_UP_BYTES)
    began, silences = link.bus.now(), 0
    while True:
        try:
            return _start_once(link)
        except StillBusy as busy:
            raise DeviceError(f"Cannot start the card: {busy}. Take it out and back in.") from None
        except Setback as setback:
            log.debug("Start-up failed: %s", setback)
            silences += isinstance(setback, Silence)
            if silences == _SILENT_ATTEMPTS or link.bus.now() - began > _RETRY_SECONDS:
                raise _explained(setback) from None
        with suppress(StillBusy), link.transaction():
            link.abort_transfer(_LEFT_BUSY_SECONDS)


def _start_once(link: Link) -> Identity:
    _reset(link)
    version_2 = agreed(lambda: _check_interface(link))
    _switch_crc_on(link)  # early, to guard the commands that follow
    mmc = _leave_idle(link, version_2)
    # Again: some cards take it only now, and nothing guarded the first one's argument.
    crc_on = agreed(lambda: _switch_crc_on(link))
    ocr = Ocr(agreed(lambda: _read_ocr(link)))
    if not ocr.high_capacity:
        link.ask(Command.SET_BLOCKLEN, SECTOR)
    _probe_crc16(link)
    csd = _decode_csd(link.ask(Command.SEND_CSD), ocr, mmc)
    cid = (MmcCid if mmc else Cid)(link.ask(Command.SEND_CID))
    if ocr.high_capacity:
        kind = "sdhc" if csd.sectors <= _LARGEST_SDHC_SECTORS else "sdxc"
    else:
        kind = "mmc" if mmc else "sdsc-v2" if version_2 else "sdsc-v1"
    return Identity(kind, ocr, cid, csd, crc_on)


def _send(link: Link, command: Command, argument: int = 0) -> Response:
    with link.transaction():
        return link.send(command, argument)


def _reset(link: Link) -> None:
    # A reset could ruin a block that is being programmed. But DO may also be low for no reason.
    with suppress(StillBusy), link.transaction():
        link.wait_ready(_LEFT_BUSY_SECONDS)
    r1 = None
    for _ in range(_RESETS):
        with suppress(Silence):
            if (r1 := _send(link, Command.GO_IDLE_STATE).r1) == R1.IDLE:
                return
    if r1 is None:
        raise Silence("a reset was not answered")
    raise Glitch(f"a reset was answered with {r1:#04x}") if r1 else _StuckLow("DO stays low")


def _check_interface(link: Link) -> bool:
    """Tell whether the card follows version 2 or later: older ones do not know CMD8."""
    offer = _SUPPLY_3V3 | _CHECK_PATTERN
    response = _send(link, Command.SEND_IF_COND, offer)
    if response.r1 & ~R1.IDLE == R1.ILLEGAL_COMMAND:
        return False
    if response.r1 != R1.IDLE:
        raise Glitch(f"CMD8 was answered with {response.r1.words}")
    echo = int.from_bytes(response.tail) & _INTERFACE_MASK
    if echo != offer:
        raise Glitch("the card refuses 3.3 V" if echo == _CHECK_PATTERN else "CMD8's echo is wrong")
    return True


def _switch_crc_on(link: Link) -> bool:
    r1 = _send(link, Command.CRC_ON_OFF, 1).r1
    if r1.refused and r1 & ~R1.IDLE != R1.ILLEGAL_COMMAND:
        raise Glitch(f"CMD59 was answered with {r1.words}")
    return not r1.refused


def _leave_idle(link: Link, version_2: bool) -> bool:
    """Have the card initialise itself, and tell whether it is an MMC."""
    argument = _HOST_TAKES_HIGH_CAPACITY if version_2 else 0
    if _poll_until_ready(link, Command.SD_SEND_OP_COND, argument):
        return False
    if _poll_until_ready(link, Command.SEND_OP_COND, argument):
        return True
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


def _read_ocr(link: Link) -> bytes:
    # Some cards, and QEMU's, keep the idle bit set here. The OCR's own bit is what counts.
    response = _send(link, Command.READ_OCR)
    if response.r1.refused or not Ocr(response.tail).powered_up:
        raise Glitch("the card's OCR does not say ready")
    return response.tail


def _probe_crc16(link: Link) -> None:
    """Spot a card that always sends a wrong CRC16, by the CSD, which has a CRC7 as well."""

    def damaged_csd() -> bytes:
        try:
            link.ask(Command.SEND_CSD)
        except BadChecksum as error:
            return error.block
        return b""

    link.unchecked_length = 0
    if block := damaged_csd() and agreed(damaged_csd):
        csd, crc = block[:-CRC16_BYTES], block[-CRC16_BYTES:]
        if csd == with_crc7(csd[:-1]):
            link.unchecked_length = SECTOR - 1 if any(crc) else SECTOR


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
            "No card answers, and DO stays low. Take the card out and back in; "
            "if that fails, run `sdpi doctor` to check the wiring."
        )
    if isinstance(setback, _NeverReady):
        return DeviceError(
            f"Cannot start the card: {setback}. Check its 3.3 V supply, or try another card."
        )
    return DeviceError(
        f"Cannot start the card: {setback}. Take it out and back in, and run `sdpi doctor`; "
        "if the wiring is good, try another card."
    )
