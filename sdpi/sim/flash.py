"""The card's memory and the rules that guard it: protection, erasing and the password."""

import hashlib
import math

from sdpi.sim.codes import Status, crc7_byte
from sdpi.sim.registers import (
    CSD_FLAGS_BYTE,
    PERMANENT_PROTECTION,
    PROTECTION_GROUP_BLOCKS,
    TEMPORARY_PROTECTION,
    Registers,
)
from sdpi.sim.storage import Settings, Storage

OK = 0

_SET_PASSWORD, _CLEAR_PASSWORD, _LOCK, _FORCE_ERASE = 0x01, 0x02, 0x04, 0x08
_LONGEST_PASSWORD = 16
_GROUPS_REPORTED = 32


class PowerCut(Exception):
    """The power failed just before a block was programmed."""


class Flash:
    """Methods that can fail return the status bits that they set, or OK."""

    def __init__(self, storage: Storage, registers: Registers, blocks: int) -> None:
        self.storage = storage
        self.registers = registers
        self.blocks = blocks
        self.blocks_read = 0
        self.blocks_written = 0
        self.writes_until_power_cut = math.inf

    @property
    def settings(self) -> Settings:
        return self.storage.settings

    @property
    def csd(self) -> bytes:
        return self.registers.csd_with(self.settings.csd_flags)

    def write(self, block: int, data: bytes) -> int:
        if block >= self.blocks:
            return Status.OUT_OF_RANGE_OR_CSD_OVERWRITE
        if self._all_protected or _group(block) in self.settings.protected_groups:
            return Status.WP_VIOLATION
        if self.writes_until_power_cut <= 0:
            self.writes_until_power_cut = math.inf
            raise PowerCut
        self.writes_until_power_cut -= 1
        self.storage.write(block, data)
        self.blocks_written += 1
        return OK

    def erase(self, first: int, last: int) -> int:
        if last < first:
            return Status.ERASE_PARAMETER
        if self._all_protected:
            return Status.SKIPPED_OR_LOCK_FAILED
        groups = range(_group(first), _group(last) + 1)
        skipped = sorted(group for group in self.settings.protected_groups if group in groups)
        for group in skipped:
            self.storage.zero(range(first, group * PROTECTION_GROUP_BLOCKS))
            first = (group + 1) * PROTECTION_GROUP_BLOCKS
        self.storage.zero(range(first, last + 1))
        return Status.SKIPPED_OR_LOCK_FAILED if skipped else OK

    def program_csd(self, csd: bytes) -> int:
        """Change the flags. All but temporary protection can be set once and never cleared."""
        flags, old = csd[CSD_FLAGS_BYTE], self.csd
        cleared = old[CSD_FLAGS_BYTE] & ~flags & ~TEMPORARY_PROTECTION
        if csd[:CSD_FLAGS_BYTE] != old[:CSD_FLAGS_BYTE] or cleared:
            return Status.OUT_OF_RANGE_OR_CSD_OVERWRITE
        if csd[-1] != crc7_byte(csd[:-1]):
            return Status.ERROR
        self.settings.csd_flags = flags
        self.storage.save_settings()
        return OK

    def protect_group(self, block: int, protected: bool) -> None:
        others = set(self.settings.protected_groups) - {_group(block)}
        self.settings.protected_groups = sorted(others | {_group(block)} if protected else others)
        self.storage.save_settings()

    def group_bits(self, block: int) -> bytes:
        """The protection of 32 groups, with that of `block` in the lowest bit."""
        offsets = (group - _group(block) for group in self.settings.protected_groups)
        bits = sum(1 << offset for offset in offsets if 0 <= offset < _GROUPS_REPORTED)
        return bits.to_bytes(_GROUPS_REPORTED // 8)

    def power_up(self) -> None:
        if self.settings.password_length and not self.settings.locked:
            self.settings.locked = True
            self.storage.save_settings()

    def lock_unlock(self, block: bytes, takes_empty: bool = False) -> int:
        """Carry out the data block of CMD42. With `takes_empty`, a new password may be none."""
        flags, passwords = block[0], block[2:]
        if flags == _FORCE_ERASE:
            done = self._force_erase()
        else:
            stated_length = int.from_bytes(block[1:2])
            done = len(passwords) >= stated_length and self._use_password(
                flags, passwords[:stated_length], takes_empty
            )
        if not done:
            return Status.SKIPPED_OR_LOCK_FAILED
        self.storage.save_settings()
        return OK

    @property
    def _all_protected(self) -> bool:
        return bool(self.settings.csd_flags & (TEMPORARY_PROTECTION | PERMANENT_PROTECTION))

    def _force_erase(self) -> bool:
        if not self.settings.locked or self.settings.csd_flags & PERMANENT_PROTECTION:
            return False
        self.storage.zero(range(self.blocks))
        self.storage.settings = Settings(csd_flags=self.settings.csd_flags & ~TEMPORARY_PROTECTION)
        return True

    def _use_password(self, flags: int, passwords: bytes, takes_empty: bool) -> bool:
        settings = self.settings
        old, new = passwords[: settings.password_length], passwords[settings.password_length :]
        if _digest(old) != settings.password_sha256:
            return False
        if flags in (_SET_PASSWORD, _SET_PASSWORD | _LOCK):
            if len(new) > _LONGEST_PASSWORD or not (new or takes_empty):
                return False
        elif new or not old:
            return False
        elif flags != _CLEAR_PASSWORD:
            if flags != (0 if settings.locked else _LOCK):
                return False
            new = old
        settings.password_sha256, settings.password_length = _digest(new), len(new)
        settings.locked = bool(flags & _LOCK)
        return True


def _group(block: int) -> int:
    return block // PROTECTION_GROUP_BLOCKS


def _digest(password: bytes) -> str:
    return hashlib.sha256(password).hexdigest() if password else ""
