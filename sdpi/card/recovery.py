"""What happens after a setback: settle the card, try again, slow down, or give up.

A started card is never reset. One that lost power or was swapped answers nothing until it
gets a reset, so whatever still answers is the same card, with the same contents.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import TypeVar
from weakref import WeakKeyDictionary, ref

from sdpi.block.device import SECTOR
from sdpi.bus.interface import Socket
from sdpi.card.clock import Clock
from sdpi.card.clock import megahertz as megahertz  # programs import it from here too
from sdpi.card.features import Feature
from sdpi.card.link import Link
from sdpi.card.protocol import FILL, SHORTEST_STREAM, Command, Status
from sdpi.card.setbacks import Glitch, NoData, Refusal, Setback, Silence, StillBusy
from sdpi.errors import CardChangedError, DeviceError

log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_REFUSALS = 4
_MOST_GLITCHES = 4  # at the slowest clock
_MOST_TIMEOUTS = 2
_SETTLE_ATTEMPTS = 8
_SILENT_SETTLE_ATTEMPTS = 3

# Only the link that last started a socket's card knows which card that is.
_starters: "WeakKeyDictionary[Socket, ref[Link]]" = WeakKeyDictionary()


def take_over(socket: Socket, link: Link) -> None:
    """End every earlier Guard on `socket`, before `link` resets what is in it."""
    _starters[socket] = ref(link)


class Guard:
    """Runs every job on a started card, and only ever at a clock that has been proved."""

    def __init__(self, link: Link, socket: Socket, clock: Clock) -> None:
        self.link = link
        self.clock = clock
        #: The card's settings may have been changed behind the driver's back.
        self.disturbed = False
        self._socket = socket
        self._end: DeviceError | None = None

    def once(self, attempt: Callable[[], T]) -> T:
        """Get the card ready, and make one attempt."""
        self.settle()
        try:
            return attempt()
        except StillBusy as busy:
            raise self._ended_by(busy) from None

    def retry(self, job: str, attempt: Callable[[], T]) -> T:
        """Return what `attempt` does, once it gets through. `job` completes "Cannot ..."."""
        refusals = glitches = timeouts = 0
        while True:
            try:
                result = self.once(attempt)
            except Setback as setback:
                self.settle()
                refusals += isinstance(setback, Refusal)
                timeouts += isinstance(setback, NoData)
                glitches += isinstance(setback, Glitch) and self.clock.is_slowest
                if (
                    refusals == _MOST_REFUSALS
                    or glitches == _MOST_GLITCHES
                    or timeouts == _MOST_TIMEOUTS
                ):
                    raise setback.explained(job) from None
                self.clock.note_setback(setback)
            else:
                self.clock.note_success()
                return result

    def use(
        self,
        feature: Feature,
        usual: Callable[[], T],
        plain: Callable[[], T],
        short: Callable[[], T] | None = None,
    ) -> T:
        """`Features.use`, on this card."""
        return self.link.features.use(self, feature, usual, plain, short)

    def break_stream(self, setback: Setback, moved: int) -> None:
        """Recover from the setback that ended a stream. Raise it if under two sectors moved."""
        if moved < SHORTEST_STREAM:
            raise setback
        self.clock.note_success(moved)
        self.clock.note_setback(setback)
        self.settle()

    def ask(self, job: str, command: Command, argument: int = 0) -> bytes:
        """`Link.ask`, with retries."""
        return self.retry(job, partial(self.link.ask, command, argument))

    def ask_if_able(self, feature: Feature, command: Command, argument: int = 0) -> bytes:
        """Read a register, or return nothing if the card cannot send it."""
        return self.use(feature, partial(self.link.ask, command, argument, optional=True), bytes)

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
        """Make the card and the clock ready for a command. Return the errors that the card held."""
        self.require_same_card()
        errors = Status(0)
        try:
            while True:
                if self.link.unsettled or self.disturbed:
                    with self.clock.slowly():  # so that bad wires are not taken for a missing card
                        errors |= self._resynchronise()
                if self.clock.is_proved:
                    return errors
                self.clock.prove()
        except StillBusy as busy:
            raise self._ended_by(busy) from None

    def _resynchronise(self) -> Status:
        link, silences = self.link, 0
        for _ in range(_SETTLE_ATTEMPTS):
            try:
                with link.transaction():
                    link.abort_transfer()
                    first = link.send(Command.SEND_STATUS)  # may still blame the abort's CMD12
                    status = link.status() | (0 if first.r1 else first.tail[0])
                    # Data that the card mistook for commands could have changed these.
                    if not link.features.lacks(Feature.CRC_CHECKING):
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
        raise self._ended_by_silence()

    def _ended(self, reason: DeviceError) -> DeviceError:
        """Keep `reason` as the answer to every later job."""
        self._end = reason
        return reason

    def _ended_by_silence(self) -> DeviceError:
        return self._ended(
            CardChangedError(
                "The card stopped answering: it was taken out or lost power, or a wire is loose. "
                "Put it back and start again, or run `sdpi doctor`."
            )
        )

    def _ended_by(self, busy: StillBusy) -> DeviceError:
        self.require_same_card()
        if self.link.unselected_levels() != set(FILL):  # an empty socket can look busy
            return self._ended_by_silence()
        return self._ended(
            DeviceError(
                f"Gave up because {busy}, or DO is stuck low. "
                "Take the card out and back in; if it happens again, run `sdpi doctor`."
            )
        )
