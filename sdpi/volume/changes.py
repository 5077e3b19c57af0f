"""Wrap every write to a volume: take the lock, delay Ctrl-C, batch, and handle failures."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from sdpi.errors import DeviceError
from sdpi.interrupts import HeldInterrupt, handling_interrupts, hold_interrupt
from sdpi.volume.driver import Driver

# A batch commits this often, which bounds its memory and the work that a power cut undoes.
_GROUP_CHANGES = 256
_GROUP_BYTES = 4 << 20


class Changes:
    def __init__(self, driver: Driver) -> None:
        self._driver, self._queue = driver, driver.queue
        self.device = driver.device
        #: How many steps have begun.
        self.turn = 0
        self._unsettled = False
        self._batch_interrupt: HeldInterrupt | None = None  # set only inside a batch
        self._group_changes = self._group_bytes = 0

    @property
    def is_batching(self) -> bool:
        return self._batch_interrupt is not None

    @contextmanager
    def step(
        self, *, whole: bool = False, can_wait: bool = False, size: int = 0
    ) -> Iterator[HeldInterrupt]:
        """Surround a step that writes. One that is cut off is treated as a power cut.

        A `whole` step is on the card when it ends. Inside a batch, a step that `can_wait` leaves
        its entries in the driver's queue; any other step commits that queue first.
        """
        queue = self._queue
        with self.device.lock:
            waits, was_holding = can_wait and self.is_batching, queue.holding
            if not waits or queue.is_empty:  # otherwise the commit will ask
                self.device.require_present()
            self.device.require_writable()
            self._unsettled = True
            self.turn += 1
            with self._batch_interrupt or hold_interrupt() as interrupt:
                try:
                    queue.holding = waits
                    if not waits:
                        queue.commit()
                    yield interrupt
                    if whole:
                        self.count_done(size)
                except BaseException as error:
                    if interrupt.forced or isinstance(error, DeviceError):
                        queue.abandon(error)
                        self._unsettled = False
                    raise
                finally:
                    queue.holding = was_holding

    def operation(
        self, *, can_wait: bool = False, size: int = 0
    ) -> AbstractContextManager[HeldInterrupt]:
        """Surround a whole operation, which stores `size` bytes."""
        return self.step(whole=True, can_wait=can_wait, size=size)

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Group operations into fewer writes. Those that finished are kept, even after an error."""
        with self.device.lock, handling_interrupts(interrupt := HeldInterrupt()):
            outer, self._batch_interrupt = self._batch_interrupt, interrupt
            try:
                yield
            finally:
                try:
                    self.commit()
                finally:
                    self._batch_interrupt = outer
            self.device.require_present()  # in case the block caught the error of a failed card

    def commit(self) -> None:
        """Write what a batch holds."""
        if not self._queue.is_empty:
            with self.operation():
                pass

    def settle(self) -> None:
        """Let the driver write what it has put off."""
        if self._unsettled:
            with self.operation():
                self._driver.sync()
            self._unsettled = False

    def would_commit(self, size: int, count: int) -> bool:
        """Tell whether `count` more operations, which store `size` bytes, fill a batch's group."""
        return (
            self._group_changes + count >= _GROUP_CHANGES
            or self._group_bytes + size >= _GROUP_BYTES
        )

    def count_done(self, size: int, count: int = 1) -> None:
        """End a step that made whole operations, and commit them unless they can wait."""
        is_full = self.would_commit(size, count)
        self._group_changes += count
        self._group_bytes += size
        if is_full or self._queue.is_empty:
            self._group_changes = self._group_bytes = 0
            self._queue.commit()
            for device in (self.device, *self._driver.settings.areas.values()):
                device.barrier()
