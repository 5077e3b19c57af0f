"""What surrounds every write to a volume: the lock, Ctrl-C, batches, and what a failure means."""

from collections.abc import Iterator
from contextlib import contextmanager

from sdpi.errors import DeviceError
from sdpi.interrupts import HeldInterrupt, hold_interrupt
from sdpi.volume.driver import Driver

# A batch commits this often, which bounds its memory and the work that a power cut undoes.
_GROUP_CHANGES = 256
_GROUP_BYTES = 4 << 20


class Changes:
    def __init__(self, driver: Driver) -> None:
        self._driver, self._queue = driver, driver.queue
        self.device = driver.device
        self._unsettled = False
        self._batches = 0
        self._group_changes = self._group_bytes = 0

    @contextmanager
    def step(self, *, can_wait: bool = False) -> Iterator[HeldInterrupt]:
        """Surround a step that writes. One that is cut off is treated as a power cut.

        In a batch, the entries of a step that `can_wait` stay in the driver's queue.
        Any other step commits the queue first.
        """
        queue = self._queue
        with self.device.lock:
            waits, was_holding = can_wait and self._batches > 0, queue.holding
            if not waits or queue.is_empty:  # otherwise the commit will ask
                self.device.require_present()
            self.device.require_writable()
            self._unsettled = True
            with hold_interrupt() as interrupt:
                try:
                    queue.holding = waits
                    if not waits:
                        queue.commit()
                    yield interrupt
                except BaseException as error:
                    if interrupt.forced or isinstance(error, DeviceError):
                        queue.abandon(error)
                        self._unsettled = False
                    raise
                finally:
                    queue.holding = was_holding

    @contextmanager
    def operation(self, *, can_wait: bool = False, size: int = 0) -> Iterator[HeldInterrupt]:
        """Surround a whole operation, which is on the card at the end unless a batch holds it."""
        with self.step(can_wait=can_wait) as interrupt:
            yield interrupt
            self._group_changes += 1
            self._group_bytes += size
            is_full = self._group_changes >= _GROUP_CHANGES or self._group_bytes >= _GROUP_BYTES
            if is_full or self._queue.is_empty:
                self._group_changes = self._group_bytes = 0
                self._queue.commit()
                for device in (self.device, *self._driver.settings.areas.values()):
                    device.barrier()

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Let operations wait for each other. However it ends, those that finished are kept."""
        with self.device.lock:
            self._batches += 1
            try:
                yield
            finally:
                self._batches -= 1
                self.commit()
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
