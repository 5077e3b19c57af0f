"""The stack of layers on one card or image. A new one is built whenever the card is swapped."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sdpi.block.cache import SectorCache
from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.layers import Meter, ReadOnly
from sdpi.block.snapshot import Snapshots
from sdpi.block.verify import Verified

if TYPE_CHECKING:
    from sdpi.block.sharing import Sharing


def guarded(medium: BlockDevice, *, read_only: bool, verify: bool) -> BlockDevice:
    """Wrap the medium so that writes are refused, or read back, as the options ask."""
    if read_only:
        return ReadOnly(medium)
    return Verified(medium) if verify else medium


class Stack:
    """From the top: the cache, snapshots for other readers, a meter, the guard, the medium."""

    def __init__(self, medium: BlockDevice, *, read_only: bool, verify: bool) -> None:
        self.medium = medium
        self._meter = Meter(guarded(medium, read_only=read_only, verify=verify))
        self._snapshots = Snapshots(self._meter)
        self.cache = SectorCache(self._snapshots)
        self._sharing: Sharing | None = None

    @contextmanager
    def watching(self, listener: Callable[[int, int], None]) -> Iterator[None]:
        """Tell `listener`, a few times a second, the bytes read and written inside the block."""
        meter = self._meter
        read, written, outer = meter.sectors_read, meter.sectors_written, meter.listener
        meter.listener = lambda: listener(
            (meter.sectors_read - read) * SECTOR, (meter.sectors_written - written) * SECTOR
        )
        try:
            yield
        finally:
            meter.listener = outer

    @contextmanager
    def bypassed(self) -> Iterator[BlockDevice]:
        """Yield the medium with no layers on it.

        Whatever used the old cache cannot be used again.
        """
        self.cache.bypass()
        try:
            yield self.medium
        finally:
            self.cache = SectorCache(self._snapshots)

    def share(self, name: str) -> None:
        """Answer other processes that want to read, until the stack is closed."""
        from sdpi.block.sharing import Sharing

        try:
            self._sharing = self._sharing or Sharing(name, self._snapshots)
        except OSError as error:
            logging.getLogger(__name__).debug("Others cannot read the card meanwhile: %s", error)

    def close(self) -> None:
        try:
            if self._sharing:
                self._sharing.close()
        finally:
            self.cache.close()
