"""An SD card or MMC as a block device."""

import logging
from contextlib import suppress
from functools import partial
from typing import Any

from sdpi.block.device import SECTOR, BlockDevice, Buffer, around, runs
from sdpi.block.verify import is_blank
from sdpi.bus.interface import Bus, Socket
from sdpi.card import raw
from sdpi.card.clock import Clock, megahertz
from sdpi.card.erasing import Eraser, inverted
from sdpi.card.features import Feature
from sdpi.card.link import Link
from sdpi.card.password import Password
from sdpi.card.protection import Protection
from sdpi.card.protocol import (
    APP,
    COMMAND_COUNT,
    DEFAULT_SPEED_HZ,
    HIGH_SPEED_HZ,
    SHORTEST_STREAM,
    START_UP_HZ,
    Command,
    Response,
)
from sdpi.card.reading import Reader
from sdpi.card.recovery import Guard, take_over
from sdpi.card.registers import Scr, SwitchStatus
from sdpi.card.setbacks import Setback
from sdpi.card.startup import start
from sdpi.card.state import CardState
from sdpi.card.writing import Writer
from sdpi.errors import DeviceError, InputError, NoCardError
from sdpi.locks import locked

log = logging.getLogger(__name__)

_HIGH_SPEED_MODE = 1
_CHECK_HIGH_SPEED = 0x00FFFFF0 | _HIGH_SPEED_MODE
_SWITCH_TO_HIGH_SPEED = 1 << 31 | _CHECK_HIGH_SPEED


class SDCard(BlockDevice):
    """Starts the card in `socket`, and serves that card only: after a swap, make a new one.

    `hz` caps the clock, which is otherwise 25 MHz. `bus` stands in for the socket's own.
    """

    def __init__(self, socket: Socket, *, hz: int | None = None, bus: Bus | None = None) -> None:
        if hz is not None and hz <= 0:
            raise InputError(f"The clock must be above 0 Hz, not {hz}.")
        if socket.switches().card_present is False:
            raise NoCardError(f"There is no card in the socket. {socket.no_card_advice()}")
        self._link = link = Link(bus or socket.bus())
        take_over(socket, link)
        link.bus.set_clock(min(hz or START_UP_HZ, START_UP_HZ))
        self._identity = identity = start(link)
        self._clock = Clock(link, identity.cid.raw)
        self._guard = Guard(link, socket, self._clock)
        self._state = state = CardState(socket, self._guard, identity)
        self._reader = Reader(state)
        self._writer = Writer(state, self._reader)
        self._eraser = Eraser(state, self._reader, self._writer)
        #: mmc, sdsc-v1, sdsc-v2, sdhc or sdxc.
        self.kind = identity.kind
        self.sectors = identity.csd.sectors
        self.password = Password(state, self)
        self.protection = Protection(state, self)
        #: The clock that was aimed for. `hz` is lower where the wires cannot carry it.
        self.top_hz = self._choose_clock(hz)
        link.bus.set_clock(self.top_hz)
        state.read_lock()  # the first job, which proves the clock

    def __repr__(self) -> str:
        return f"<SDCard: {self.kind} of {self.sectors:,} sectors at {megahertz(self.hz)}>"

    @property
    def hz(self) -> int:
        """The clock now. Repeated errors lower it."""
        return self._link.bus.hz

    @property
    @locked
    def password_locked(self) -> bool:
        """Whether the card refuses reads and writes until `password.unlock()`."""
        return self._state.password_locked

    @property
    @locked
    def erase_block(self) -> int | None:
        status = self._state.sd_status
        return (status and status.allocation_unit) or self._identity.csd.erase_group

    @locked
    def describe(self) -> dict[str, Any]:
        """The card's facts, ready for JSON. What the card does not tell is None."""
        self.require_present()
        cid, csd, status = self._identity.cid, self._state.csd, self._state.sd_status
        ocr, scr_bytes = self._identity.ocr, b""
        if not self.password_locked:
            scr_bytes = self._guard.ask_if_able(Feature.SCR, Command.SEND_SCR)
            self._try_features()
        scr = Scr(scr_bytes) if scr_bytes else None
        protection = "temporary" if csd.tmp_write_protect else "none"
        return {
            "type": self.kind,
            "maker": cid.maker or f"unknown ({cid.maker_id:#04x})",
            "product": cid.fields()["product"],
            "revision": "{}.{}".format(*divmod(cid.revision, 16)),
            "serial": f"{cid.serial:08x}",
            "date": cid.date,
            "specification": scr and scr.version,
            "speed_class": status and (status.rated_class or None),
            "erase_size": (self.erase_block or 1) * SECTOR,
            "clock_hz": self.hz,
            "crc": self._reader.checked,
            "password_locked": self.password_locked,
            "write_protection": "permanent" if csd.perm_write_protect else protection,
            "does_without": self._link.features.describe(),
            "cid": cid.fields(),
            "csd": csd.fields(),
            "ocr": ocr.fields() if ocr.raw else None,
            "scr": scr and scr.fields(),
            "sd_status": status and status.fields(),
        }

    @locked
    def command(
        self,
        number: int,
        argument: int = 0,
        *,
        app: bool = False,
        data: bytes = b"",
        length: int | None = None,
        permanent: bool = False,
    ) -> Response:
        """Send CMD`number`, or with `app` ACMD`number`, once. A refusal is returned in `r1`.

        `data` is sent after it, or `length` bytes are received; standard commands know their
        length. CMD27 needs `permanent` to change any bit that cannot be changed back.
        """
        if not isinstance(number, Command) and not 0 <= number < COMMAND_COUNT:
            raise InputError(f"A command's number is 0 to {COMMAND_COUNT - 1}, not {number}.")
        command = number % COMMAND_COUNT + APP if app else number
        return raw.send(self._state, command, argument, bytes(data), length, permanent)

    @locked
    def reads_cleanly(self, hz: int, reads: int, seconds: float) -> bool:
        """Tell whether reads at `hz` all work first time. Stop after `reads`, or `seconds`."""
        clock, bus = self._clock, self._link.bus
        with clock.slowly():
            expected = self.read(0)

        def trial() -> bool:
            deadline = bus.now() + seconds
            with clock.running_at(hz):
                for _ in range(reads):
                    clock.check()  # a blank sector has no edges to get wrong, but the CID has
                    if self._reader.fetch(0) != expected:
                        return False
                    if bus.now() > deadline:
                        break
            return True

        try:
            return self._guard.once(trial)
        except Setback:
            return False

    @locked
    def erase_to_zeros(self, lba: int, count: int) -> range:
        self.require_range(lba, count)
        self.require_writable()
        return self._eraser.erase_to_zeros(lba, count)

    @locked
    def rehearse(self, lba: int, count: int) -> None:
        """Rewrite two sectors near the end, singly and as a stream, and read them back."""
        super().rehearse(lba, count)
        self.protection.require_none(range(lba, lba + count))
        at = max(lba, lba + count - 1 - SHORTEST_STREAM)  # no stream reads a card's last sector
        held = self.read(at, min(count, SHORTEST_STREAM))
        write = partial(self._writer.write, at, read_back=True)
        write(held[:SECTOR])
        try:
            if is_blank(held):  # only a change shows a dropped write, and this one risks no data
                write(inverted(held))
        finally:
            write(held)

    @locked
    def require_writable(self) -> None:
        self._state.require_writable()

    @locked
    def require_present(self) -> None:
        self._guard.ask("reach the card", Command.SEND_STATUS)

    @locked
    def close(self) -> None:
        """Finish with the card. The socket stays open."""
        self._guard.close()

    @locked
    def _read(self, lba: int, count: int) -> bytes:
        self._state.require_unlocked()
        return b"".join(self._reader.read(*run) for run in runs(lba, count))

    @locked
    def _write(self, lba: int, data: Buffer) -> None:
        self._writer.write(lba, data)

    @locked
    def _erase(self, lba: int, count: int) -> None:
        self._eraser.erase(lba, count)

    @locked
    def _zero(self, lba: int, count: int) -> None:
        for rest in around(self._eraser.erase_to_zeros(lba, count), lba, count):
            super()._zero(*rest)

    def _try_features(self) -> None:
        """Try the features that can be tried without writing, to learn which the card lacks."""
        self._guard.ask_if_able(Feature.WRITE_COUNT, Command.SEND_NUM_WR_BLOCKS)
        self._offers_high_speed()
        with suppress(DeviceError):  # the registers are worth showing even if a sector is bad
            self.read(0, SHORTEST_STREAM)
        self._guard.require_same_card()

    def _choose_clock(self, asked: int | None) -> int:
        fastest = min(self._identity.csd.fastest_hz or DEFAULT_SPEED_HZ, DEFAULT_SPEED_HZ)
        if asked is None:
            return fastest
        if asked > DEFAULT_SPEED_HZ and self._switch_to_high_speed():
            fastest = HIGH_SPEED_HZ
        if asked > fastest:
            log.warning("This card's clock goes no higher than %s.", megahertz(fastest))
        return min(asked, fastest)

    def _offers_high_speed(self) -> bool:
        answer = self._ask_switch(_CHECK_HIGH_SPEED)
        if not answer.offers_high_speed:
            self._link.features.do_without(Feature.HIGH_SPEED)
        return bool(answer.offers_high_speed)

    def _switch_to_high_speed(self) -> bool:
        return (
            not self.password_locked
            and self._offers_high_speed()
            and self._ask_switch(_SWITCH_TO_HIGH_SPEED).access_mode == _HIGH_SPEED_MODE
        )

    def _ask_switch(self, argument: int) -> SwitchStatus:
        return SwitchStatus(
            self._guard.ask_if_able(Feature.HIGH_SPEED, Command.SWITCH_FUNC, argument)
        )
