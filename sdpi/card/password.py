"""The card's password: CMD42."""

from enum import IntFlag
from functools import partial

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.verify import is_blank
from sdpi.bus.trace import Secret
from sdpi.card.link import BUSY_SECONDS
from sdpi.card.protocol import Command, Token
from sdpi.card.registers import CommandClass
from sdpi.card.state import CardState, PasswordError
from sdpi.errors import DeviceError, InputError

_LONGEST_PASSWORD = 16
_FORCED_ERASE_SECONDS = 180.0


class _Lock(IntFlag):
    """The first byte of CMD42's block."""

    UNLOCK = 0x00
    SET_PASSWORD = 0x01
    CLEAR_PASSWORD = 0x02
    LOCK = 0x04
    FORCE_ERASE = 0x08


class Password:
    """`SDCard.password`. A card that has one locks itself whenever it loses power.

    CMD42's verdict has no checksum, and a repeat of one that worked fails. So each step is
    judged by what the card does next.
    """

    def __init__(self, card: CardState, device: BlockDevice) -> None:
        self._card = card
        self._device = device

    def set(self, password: str | bytes, *, old: str | bytes | None = None) -> None:
        """Give the card a password of 1 to 16 bytes, in place of `old` if it has one."""
        with self._device.lock:
            new = _encoded(password)
            self._card.require_crc("set a password")
            # Not in one step: a card with no password would store old and new joined together.
            if old is not None:
                self.clear(old)
            self._card.require_writable()
            self._store(new)
            if not self._is_the_password(new):
                self._undo_accidental_change(new)
                raise PasswordError("The card already has a password. Give that one to change it.")

    def clear(self, password: str | bytes) -> None:
        """Remove the password, and so unlock the card for good."""
        with self._device.lock:
            old = _encoded(password)
            self.require_changeable()
            self.unlock(old)
            if not self._is_the_password(old):
                raise _wrong_password()
            self._send(_Lock.CLEAR_PASSWORD, old)
            if self._is_the_password(old):
                raise DeviceError("The card kept its password. Try again.")

    def lock(self, password: str | bytes) -> None:
        """Refuse reads and writes until `unlock`."""
        with self._device.lock:
            self._send(_Lock.LOCK, _encoded(password))
            if not self._card.password_locked:
                raise _wrong_password()

    def unlock(self, password: str | bytes) -> None:
        """Open the card until it next loses power."""
        with self._device.lock:
            secret = _encoded(password)
            if self._card.password_locked:
                self._send(_Lock.UNLOCK, secret)
            if self._card.password_locked:
                raise PasswordError("That is not the card's password. It is still locked.")

    def require_changeable(self) -> None:
        """Raise if the card is write-protected, which covers its password too."""
        with self._device.lock:
            self._card.require_unprotected()

    def require_erasable(self) -> None:
        """Raise whatever `force_erase` would refuse with."""
        with self._device.lock:
            card = self._card
            # It can ruin a card that is permanently protected.
            card.require_unprotected(allow_temporary=True)
            if not card.password_locked:
                raise InputError(
                    "A forced erase works only on a card that is locked by a password. "
                    "Use `sdpi sector erase` or `sdpi format`."
                )

    def force_erase(self) -> None:
        """Destroy everything on a locked card, along with its forgotten password."""
        with self._device.lock:
            self.require_erasable()
            erase = partial(self._transfer, Secret([_Lock.FORCE_ERASE]), _FORCED_ERASE_SECONDS)
            self._card.guard.retry("erase the card", erase)
            if self._card.password_locked:
                raise DeviceError("The card refused the forced erase, and is still locked.")
            last = self._device.sectors - 1
            for lba in (0, *(1 << power for power in range(last.bit_length())), last):
                if not is_blank(self._device.read(lba)):
                    raise DeviceError(
                        f"The card is unlocked, but still has data in sector {lba}. "
                        "Use `sdpi sector erase` to destroy it."
                    )

    def _store(self, password: bytes) -> None:
        """Set a password, unless the card has it already: some cards would then clear it."""

        def attempt() -> None:
            if not self._is_the_password(password):
                self._transfer(_block(_Lock.SET_PASSWORD, password))

        self._card.guard.retry("send the password", attempt)

    def _is_the_password(self, password: bytes) -> bool:
        """Try it on an unlocked card, and leave that unlocked."""
        self._send(_Lock.LOCK, password)
        if not self._card.password_locked:
            return False
        self.unlock(password)
        return True

    def _undo_accidental_change(self, sent: bytes) -> None:
        """Restore the old password if setting `sent` changed it by accident.

        If the old password is a prefix of `sent`, the card takes the rest as a new password.
        """
        for cut in range(1, len(sent)):
            if self._is_the_password(sent[cut:]):
                self._send(_Lock.CLEAR_PASSWORD, sent[cut:])
                self._store(sent[:cut])
                return

    def _send(self, action: _Lock, password: bytes) -> None:
        self._card.guard.retry(
            "send the password", partial(self._transfer, _block(action, password))
        )

    def _transfer(self, block: Secret, seconds: float = BUSY_SECONDS) -> None:
        card = self._card
        if not card.identity.csd.supports(CommandClass.PASSWORD):
            raise InputError("This card does not support passwords.")
        card.forget()
        link = card.link
        with link.transaction():
            link.command(Command.SET_BLOCKLEN, len(block))
            link.command(Command.LOCK_UNLOCK)
            link.wait_ready()
            link.write_block(Token.START_BLOCK, block, seconds)
            link.status()
            link.command(Command.SET_BLOCKLEN, SECTOR)


def _block(action: _Lock, password: bytes) -> Secret:
    return Secret(bytes([action, len(password)]) + password)


def _encoded(password: str | bytes) -> bytes:
    encoded = password.encode(errors="surrogateescape") if isinstance(password, str) else password
    if not 0 < len(encoded) <= _LONGEST_PASSWORD:
        raise InputError(f"A card's password is 1 to {_LONGEST_PASSWORD} bytes long.")
    return encoded


def _wrong_password() -> PasswordError:
    return PasswordError("That is not the card's password, or the card has none.")
