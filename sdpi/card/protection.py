"""The card's own write protection: temporary for all of it, or by groups of sectors."""

from functools import partial

from sdpi.block.device import BlockDevice
from sdpi.card.protocol import Command, Token, with_crc7
from sdpi.card.registers import Csd
from sdpi.card.setbacks import Refusal
from sdpi.card.state import CardState
from sdpi.errors import DeviceError, InputError, WriteProtectedError
from sdpi.locks import Lock, locked

_GROUPS_PER_REPORT = 32


class Protection:
    """`SDCard.protection`. Nothing here can protect a card permanently."""

    def __init__(self, card: CardState, device: BlockDevice) -> None:
        self._card = card
        self._device = device

    @property
    def lock(self) -> Lock:
        """The card's lock against other threads."""
        return self._device.lock

    @property
    @locked
    def group_sectors(self) -> int | None:
        """The size of a write-protect group, or None if the card has no groups."""
        return self._card.csd.protection_group

    @locked
    def set_temporary(self, protected: bool) -> None:
        """Make the whole card refuse writes, in any host, or take that back."""
        card = self._card
        card.require_unprotected(allow_temporary=True)
        card.require_unlocked()
        card.forget()
        if card.csd.tmp_write_protect == protected:
            return
        card.require_crc("change its write protection")
        if card.csd.raw != with_crc7(card.csd.raw[:-1]):
            raise DeviceError("The card's CSD fails its own CRC, so it is not safe to rewrite.")
        wanted = card.csd.with_temporary_protection(protected)
        card.forget()
        card.guard.retry("change the write protection", lambda: self._program(wanted))

    @locked
    def set_groups(self, lba: int, count: int, protected: bool) -> range:
        """Protect or free each group that these sectors touch. Returns the sectors affected."""
        card, size = self._card, self._group_size()
        self._device.require_range(lba, count)
        card.require_writable()
        starts = range(lba - lba % size, lba + count, size) if count else range(0)
        for start in starts:
            card.guard.retry(
                f"change the protection of sector {start}",
                partial(self._set_group, start, protected),
            )
        return range(starts[0], min(starts[-1] + size, card.sectors)) if starts else starts

    @locked
    def protected_groups(self, sectors: range | None = None) -> list[range]:
        """List the runs of sectors that lie in protected groups, or those that touch `sectors`."""
        card, size = self._card, self.group_sectors
        if size is None:
            return []
        card.require_unlocked()
        if sectors is None:
            sectors = range(card.sectors)
        runs: list[range] = []
        starts = range(sectors.start - sectors.start % size, sectors.stop, size)
        for index, start in enumerate(starts):
            if index % _GROUPS_PER_REPORT == 0:
                report = card.guard.retry("read the protection", partial(self._report, start))
            if report >> index % _GROUPS_PER_REPORT & 1:
                joined = runs.pop().start if runs and runs[-1].stop == start else start
                runs.append(range(joined, min(start + size, card.sectors)))
        return runs

    def require_none(self, sectors: range) -> None:
        """Raise if the card says that any of these sectors is in a protected group."""
        try:
            runs = self.protected_groups(sectors)
        except DeviceError:  # some cards claim groups and cannot report them
            return
        if runs:
            span = f"{runs[0][0]}-{runs[0][-1]}"
            raise WriteProtectedError(
                f"Sectors {span} are write-protected. Run `sdpi card unprotect --sectors {span}`."
            )

    def _report(self, lba: int) -> int:
        """A bit for each of 32 groups, with that of `lba` the lowest."""
        card = self._card
        return int.from_bytes(card.link.ask(Command.SEND_WRITE_PROT, card.address(lba)))

    def _group_size(self) -> int:
        if size := self.group_sectors:
            return size
        raise InputError(
            "This card has no write-protect groups: only some of 2 GB or less do. "
            "Protect the whole card instead."
        )

    def _program(self, csd: Csd) -> None:
        link = self._card.link
        with link.transaction():
            link.command(Command.PROGRAM_CSD)
            link.wait_ready()
            link.write_block(Token.START_BLOCK, csd.raw)
            link.require_success()
        if link.ask(Command.SEND_CSD) != csd.raw:
            raise Refusal("the card kept its old setting")

    def _set_group(self, lba: int, protected: bool) -> None:
        link = self._card.link
        command = Command.SET_WRITE_PROT if protected else Command.CLR_WRITE_PROT
        with link.transaction():
            link.command(command, self._card.address(lba))
            link.require_success()
        if self._report(lba) & 1 != protected:
            raise Refusal("the card kept its old setting")
