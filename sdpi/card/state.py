"""What is known of a started card, and what that allows."""

import errno
from functools import cached_property

from sdpi.block.device import SECTOR
from sdpi.bus.interface import Socket
from sdpi.card.features import Feature
from sdpi.card.protocol import Command, Status
from sdpi.card.recovery import Guard
from sdpi.card.registers import Csd, SdStatus
from sdpi.card.setbacks import agreed
from sdpi.card.startup import Identity
from sdpi.errors import DeviceError, WriteProtectedError


class PasswordError(DeviceError):
    """The card is locked by a password, or the one given is not its own."""

    code = errno.EACCES


class CardState:
    """Remembers the CSD and the lock until a command may have changed them."""

    def __init__(self, socket: Socket, guard: Guard, identity: Identity) -> None:
        self.guard = guard
        self.link = guard.link
        self.identity = identity
        self.sectors = identity.csd.sectors
        self._socket = socket
        self._csd: Csd | None = identity.csd
        self._locked: bool | None = None

    @property
    def csd(self) -> Csd:
        if self._csd is None:
            self._csd = type(self.identity.csd)(self.guard.ask("read the CSD", Command.SEND_CSD))
        return self._csd

    @property
    def password_locked(self) -> bool:
        return self.read_lock() if self._locked is None else self._locked

    @property
    def sd_status(self) -> SdStatus | None:
        """None from a card that is locked, or has none."""
        return None if self.password_locked else self._unlocked_sd_status

    def read_lock(self) -> bool:
        """Ask the card whether a password locks it."""
        self._locked = self.guard.retry("read the status", self._ask_if_locked)
        return self._locked

    def forget(self) -> None:
        self._csd = self._locked = None

    def address(self, lba: int) -> int:
        """Small cards are addressed by the byte, and large ones by the sector."""
        return lba if self.identity.ocr.high_capacity else lba * SECTOR

    def require_unlocked(self) -> None:
        if self.password_locked:
            raise PasswordError("The card is locked by a password. Run `sdpi card unlock`.")

    def require_tab_open(self) -> None:
        """A card knows nothing of its tab: only the host can honour it."""
        self.guard.require_same_card()
        if self._socket.switches().write_protected:
            raise WriteProtectedError(
                f"The card is write-protected. {self._socket.locked_advice()}"
            )

    def require_unprotected(self, *, allow_temporary: bool = False) -> None:
        self.require_tab_open()
        if self.csd.perm_write_protect:
            raise WriteProtectedError("The card is permanently write-protected. Use another.")
        if self.csd.tmp_write_protect and not allow_temporary:
            raise WriteProtectedError(
                "The card's temporary write protection is on. Run `sdpi card unprotect`."
            )

    def require_writable(self) -> None:
        self.require_unprotected()
        self.require_unlocked()

    def require_crc(self, job: str) -> None:
        if self.link.features.lacks(Feature.CRC_CHECKING):
            raise DeviceError(
                f"This card cannot check CRCs, so it is not safe to {job}: "
                "one flipped bit could lock it for ever."
            )

    @cached_property
    def _unlocked_sd_status(self) -> SdStatus | None:
        register = self.guard.ask_if_able(Feature.SD_STATUS, Command.SD_STATUS)
        return SdStatus(register) if register else None

    def _ask_if_locked(self) -> bool:
        """A status has no CRC, so it must come twice, slowly, over wires that then pass a check."""
        with self.guard.clock.slowly():
            locked = agreed(lambda: Status.LOCKED in Status(self.link.ask(Command.SEND_STATUS)[0]))
        self.guard.clock.check()
        return locked
