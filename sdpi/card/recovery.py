"""What happens after a setback: settle the card, try again, slow down, or give up.

A started card is never reset. One that lost power or was swapped answers nothing until it
gets a reset, so whatever still answers is the same card, with the same contents.
"""

import logging
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary, ref

from sdpi.block.device import SECTOR
from sdpi.bus.interface import Socket
from sdpi.card.link import Link
from sdpi.card.protocol import START_UP_HZ, Command, Status
from sdpi.card.setbacks import Glitch, NoData, Refusal, Setback, Silence, StillBusy
from sdpi.errors import CardChangedError, DeviceError, WriteProtectedError

log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_REFUSALS = 4
_MOST_GLITCHES = 4  # at the slowest clock
_MOST_TIMEOUTS = 2
_SETTLE_ATTEMPTS = 8
_SILENT_SETTLE_ATTEMPTS = 3
_GLITCHES_TO_SLOW_DOWN = 3
_SECTORS_TO_FORGIVE = 1024
_PROTECTED = Status.WRITE_PROTECTED | Status.ERASE_SKIPPED_OR_LOCK_FAILED


# Only the link that last started a socket's card knows which card that is.
_starters: "WeakKeyDictionary[Socket, ref[Link]]" = WeakKeyDictionary()


def take_over(socket: Socket, link: Link) -> None:
    """End every earlier Guard on `socket`, before `link` resets what is in it."""
    _starters[socket] = ref(link)


def megahertz(hz: int) -> str:
    return f"{hz / 1e6:.3g} MHz"


class Guard:
    """Runs every job on a started card."""

    def __init__(self, link: Link, socket: Socket, crc_on: bool) -> None:
        self.link = link
        #: The card's settings may have been changed behind the driver's back.
        self.disturbed = False
        self._socket = socket
        self._crc_on = crc_on
        self._slowest_hz = min(link.bus.hz, START_UP_HZ)
        self._recent_glitches = 0
        self._clean_sectors = 0
        self._end: DeviceError | None = None

    def retry(self, job: str, attempt: Callable[[], T]) -> T:
        """Return what `attempt` does, once it gets through. `job` completes "Cannot ..."."""
        refusals = glitches = timeouts = 0
        while True:
            self.settle()
            try:
                return attempt()
            except StillBusy as busy:
                raise self._ended_by(busy) from None
            except Setback as setback:
                self.settle()
                refusals += isinstance(setback, Refusal)
                timeouts += isinstance(setback, NoData)
                glitches += isinstance(setback, Glitch) and self.link.bus.hz <= self._slowest_hz
                if (
                    refusals == _MOST_REFUSALS
                    or glitches == _MOST_GLITCHES
                    or timeouts == _MOST_TIMEOUTS
                ):
                    raise _explained(job, setback) from None
                self.note_setback(setback)

    def ask(self, job: str, command: Command, argument: int = 0) -> bytes:
        """`Link.ask`, with retries."""
        return self.retry(job, lambda: self.link.ask(command, argument))

    def note_setback(self, setback: Setback) -> None:
        """Halve the clock once glitches come close together."""
        log.debug("Trying again: %s", setback)
        if not isinstance(setback, Glitch):
            return
        bus = self.link.bus
        self._recent_glitches += 1
        self._clean_sectors = 0
        if self._recent_glitches >= _GLITCHES_TO_SLOW_DOWN and bus.hz > self._slowest_hz:
            self._recent_glitches = 0
            bus.set_clock(max(bus.hz // 2, self._slowest_hz))
            log.warning(
                "Repeated errors on the wires: the clock is now %s. Shorter wires would help.",
                megahertz(bus.hz),
            )

    def note_success(self, sectors: int) -> None:
        self._clean_sectors += sectors
        if self._clean_sectors >= _SECTORS_TO_FORGIVE:
            self._recent_glitches = 0

    def require_same_card(self) -> None:
        """Raise if this card is finished with, or the CD switch says that it is out."""
        if self._end:
            raise type(self._end)(str(self._end))
        if _starters[self._socket]() is not self.link:
            raise CardChangedError("The socket has been started again. Use the newer card object.")
        if self._socket.switches().card_present is False:
            raise self._ended(
                CardChangedError("The card was taken out. Put it back and start again.")
            )

    def close(self) -> None:
        self._end = self._end or DeviceError("The card has been closed. Open it again.")

    def settle(self) -> Status:
        """Make the card ready for a command, and return the errors that it was holding."""
        self.require_same_card()
        if not (self.link.unsettled or self.disturbed):
            return Status(0)
        bus = self.link.bus
        hz = bus.hz
        bus.set_clock(self._slowest_hz)  # so that bad wires are not taken for a missing card
        try:
            return self._resynchronise()
        except StillBusy as busy:
            raise self._ended_by(busy) from None
        finally:
            bus.set_clock(hz)

    def _resynchronise(self) -> Status:
        link, silences = self.link, 0
        for _ in range(_SETTLE_ATTEMPTS):
            try:
                with link.transaction():
                    link.abort_transfer()
                    first = link.send(Command.SEND_STATUS)  # may still blame the abort's CMD12
                    status = link.status() | (0 if first.r1 else first.tail[0])
                    # Data that the card mistook for commands could have changed these.
                    if self._crc_on:
                        link.command(Command.CRC_ON_OFF, 1)
                    link.command(Command.SET_BLOCKLEN, SECTOR)
            except Setback as setback:
                log.debug("The card has not settled: %s", setback)
                self.require_same_card()
                silences += isinstance(setback, Silence)
                if silences == _SILENT_SETTLE_ATTEMPTS:
                    break
            else:
                self.disturbed = False
                return status & ~Status.LOCKED
        raise self._ended(
            CardChangedError(
                "The card stopped answering: it was taken out or lost power, or a wire is loose. "
                "Put it back and start again, or run `sdpi doctor`."
            )
        )

    def _ended(self, reason: DeviceError) -> DeviceError:
        """Keep `reason` as the answer to every later job."""
        self._end = reason
        return reason

    def _ended_by(self, busy: StillBusy) -> DeviceError:
        self.require_same_card()
        return self._ended(
            DeviceError(
                f"Gave up because {busy}, or DO is stuck low. "
                "Take the card out and back in; if it happens again, run `sdpi doctor`."
            )
        )


def _explained(job: str, setback: Setback) -> OSError:
    if not isinstance(setback, Refusal):
        return DeviceError(f"Cannot {job}: {setback}. Run `sdpi doctor` to check the wiring.")
    if setback.status & _PROTECTED:
        return WriteProtectedError(
            f"Cannot {job}: that part of the card is write-protected. See `sdpi card status`."
        )
    return DeviceError(f"Cannot {job}: {setback}. The card may be failing: back it up.")
