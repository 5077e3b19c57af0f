"""What surrounds every write to a volume: the lock, Ctrl-C, and what a failure means."""

from collections.abc import Iterator
from contextlib import contextmanager

from sdpi.errors import DeviceError
from sdpi.interrupts import HeldInterrupt, hold_interrupt
from sdpi.volume.driver import Driver


class Changes:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.device = driver.device
        self._unsettled = False

    @contextmanager
    def step(self) -> Iterator[HeldInterrupt]:
        """Surround a step that writes. One that is cut off is treated as a power cut."""
        with self.device.lock:
            self.device.require_present()
            self.device.require_writable()
            self._unsettled = True
            with hold_interrupt() as interrupt:
                try:
                    yield interrupt
                except BaseException as error:
                    if interrupt.forced or isinstance(error, DeviceError):
                        self.device.abandon(error)
                        self._unsettled = False
                    raise

    @contextmanager
    def operation(self) -> Iterator[HeldInterrupt]:
        """Surround a whole operation, which is on the card at the end."""
        with self.step() as interrupt:
            yield interrupt
            for device in (self.device, *self._driver.settings.areas.values()):
                device.barrier()

    def settle(self) -> None:
        """Let the driver write what it has put off."""
        if self._unsettled:
            with self.operation():
                self._driver.sync()
            self._unsettled = False
