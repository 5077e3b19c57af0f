"""An SD card or MMC as a block device."""

import logging
from functools import cached_property, partial
from typing import Any

from sdpi.block.device import SECTOR, BlockDevice, Buffer, runs
from sdpi.bus.interface import Bus, Socket
from sdpi.card import raw
from sdpi.card.link import Link
from sdpi.card.password import Password
from sdpi.card.protection import Protection
from sdpi.card.protocol import (
    APP,
    COMMAND_COUNT,
    DEFAULT_SPEED_HZ,
    HIGH_SPEED_HZ,
    START_UP_HZ,
    Command,
    Response,
)
from sdpi.card.recovery import Guard, megahertz, take_over
from sdpi.card.registers import CommandClass, Scr, SdStatus, SwitchStatus
from sdpi.card.sectors import Sectors
from sdpi.card.startup import start
from sdpi.card.state import CardState
from sdpi.errors import InputError, NoCardError

log = logging.getLogger(__name__)

_HIGH_SPEED_MODE = 1
_CHECK_HIGH_SPEED = 0x00FFFFF0 | _HIGH_SPEED_MODE
_SWITCH_TO_HIGH_SPEED = 1 << 31 | _CHECK_HIGH_SPEED

# A long erase goes in pieces, so that a dead card shows soon and Ctrl-C gets a turn.
_ERASE_SECTORS = (16 << 20) // SECTOR
_ERASE_SECONDS = 4.0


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
        self._guard = Guard(link, socket, identity.crc_on)
        self._state = CardState(socket, self._guard, identity)
        self._sectors = Sectors(self._state)
        #: mmc, sdsc-v1, sdsc-v2, sdhc or sdxc.
        self.kind = identity.kind
        self.sectors = identity.csd.sectors
        self.password = Password(self._state)
        self.protection = Protection(self._state, self)
        self._warn_of_weak_crc()
        link.bus.set_clock(self._choose_clock(hz))

    @property
    def hz(self) -> int:
        """The clock now. Repeated errors lower it."""
        return self._link.bus.hz

    @property
    def password_locked(self) -> bool:
        """Whether the card refuses reads and writes until `password.unlock()`."""
        return self._state.password_locked

    @property
    def erase_block(self) -> int | None:
        status = self._sd_status
        return (status and status.allocation_unit) or self._identity.csd.erase_group

    def describe(self) -> dict[str, Any]:
        """The card's facts, ready for JSON. What the card does not tell is None."""
        self.require_present()
        cid, csd, status = self._identity.cid, self._state.csd, self._sd_status
        scr_bytes = self._application_register(Command.SEND_SCR)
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
            "crc": self._identity.crc_on and self._link.unchecked_length < SECTOR,
            "password_locked": self.password_locked,
            "write_protection": "permanent" if csd.perm_write_protect else protection,
            "cid": cid.fields(),
            "csd": csd.fields(),
            "ocr": self._identity.ocr.fields(),
            "scr": scr and scr.fields(),
            "sd_status": status and status.fields(),
        }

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

    def require_writable(self) -> None:
        self._state.require_writable()

    def require_present(self) -> None:
        self._guard.ask("reach the card", Command.SEND_STATUS)

    def close(self) -> None:
        """Finish with the card. The socket stays open."""
        self._guard.close()

    def _read(self, lba: int, count: int) -> bytes:
        self._state.require_unlocked()
        return b"".join(self._sectors.read(*run) for run in runs(lba, count))

    def _write(self, lba: int, data: Buffer) -> None:
        self._sectors.write(lba, data)

    def _erase(self, lba: int, count: int) -> None:
        """Erase whole units, and zero the rest: a card would round the range outwards."""
        csd = self._identity.csd
        unit, end = csd.erase_unit, lba + count
        first, stop = lba + -lba % unit, end - end % unit
        if first >= stop or not csd.supports(CommandClass.ERASE):
            self._zero(lba, count)
            return
        self._zero(lba, first - lba)
        for at, length in runs(first, stop - first, max(unit, _ERASE_SECTORS // unit * unit)):
            stated = self._sd_status.erase_seconds(length) if self._sd_status else 0.0
            erase = partial(self._erase_units, at, length, max(stated, _ERASE_SECONDS))
            self._guard.retry(f"erase sectors {at}-{at + length - 1}", erase)
        self._zero(stop, end - stop)

    def _erase_units(self, lba: int, count: int, seconds: float) -> None:
        link, address = self._link, self._state.address
        if self.kind == "mmc":
            set_first, set_last = Command.ERASE_GROUP_START, Command.ERASE_GROUP_END
        else:
            set_first, set_last = Command.ERASE_WR_BLK_START, Command.ERASE_WR_BLK_END
        with link.transaction():
            link.command(set_first, address(lba))
            link.command(set_last, address(lba + count - 1))
            link.command(Command.ERASE)
            link.wait_ready(seconds)
            link.require_success()

    @property
    def _sd_status(self) -> SdStatus | None:
        return None if self.password_locked else self._unlocked_sd_status

    @cached_property
    def _unlocked_sd_status(self) -> SdStatus | None:
        register = self._application_register(Command.SD_STATUS)
        return SdStatus(register) if register else None

    def _application_register(self, command: Command) -> bytes:
        """Read a register that an MMC, a locked card and some old cards do not give."""
        if self.kind == "mmc":  # one that knows CMD55 would run the plain command instead
            return b""
        job = f"read the card's {command.name}"
        return self._guard.retry(job, partial(self._link.ask_if_known, command))

    def _warn_of_weak_crc(self) -> None:
        if not self._identity.crc_on:
            log.warning(
                "This card cannot check CRCs, so only reading back shows that a write arrived."
            )
        if self._link.unchecked_length >= SECTOR:
            log.warning("This card sends no CRCs, so everything is read twice and compared.")

    def _choose_clock(self, asked: int | None) -> int:
        fastest = min(self._identity.csd.fastest_hz or DEFAULT_SPEED_HZ, DEFAULT_SPEED_HZ)
        if asked is None:
            return fastest
        if asked > DEFAULT_SPEED_HZ and self._switch_to_high_speed():
            fastest = HIGH_SPEED_HZ
        if asked > fastest:
            log.warning("This card's clock goes no higher than %s.", megahertz(fastest))
        return min(asked, fastest)

    def _switch_to_high_speed(self) -> bool:
        if self.password_locked or not self._identity.csd.supports(CommandClass.SWITCH):
            return False

        def switch(argument: int) -> SwitchStatus:
            ask = partial(self._link.ask_if_known, Command.SWITCH_FUNC, argument)
            return SwitchStatus(self._guard.retry("switch to high speed (try --hz 25000000)", ask))

        return bool(
            switch(_CHECK_HIGH_SPEED).offers_high_speed
            and switch(_SWITCH_TO_HIGH_SPEED).access_mode == _HIGH_SPEED_MODE
        )
