"""Open a target by name, stack the layers on it, and find its volumes."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, Self

from sdpi.block.cache import SectorCache
from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.image import open_image
from sdpi.block.layers import Attended, Meter, ReadOnly
from sdpi.block.partitions import Partition, read_table
from sdpi.block.verify import Verified
from sdpi.bus import is_socket_target, open_socket
from sdpi.bus.interface import Bus, Socket, Switches
from sdpi.errors import (
    CardChangedError,
    DeviceError,
    InputError,
    NoCardError,
    WriteProtectedError,
)
from sdpi.formats.formatting import Formatting
from sdpi.formats.model import FormatRequest
from sdpi.formats.registry import find_volume, find_volumes
from sdpi.formats.volume import Volume

if TYPE_CHECKING:
    from sdpi.card import SDCard

HostPath = str | os.PathLike[str]

_POLL_SECONDS = 0.05
_SETTLE_SECONDS = 0.2  # the switch closes before the card's contacts do

log = logging.getLogger(__name__)


def open(
    target: HostPath | Socket = "gpio",
    *,
    board: HostPath | None = None,
    pins: Mapping[str, int | str | None] | None = None,
    hz: int | None = None,
    read_only: bool = False,
    verify: bool = True,
    trace: HostPath | None = None,
    areas: Mapping[int, HostPath] | None = None,
) -> "Disk":
    """Open "gpio", "spi:0.0", "sim:card.img", an image file or a raw device.

    A socket may be empty: its card is started on first use. With `verify`, every write is
    read back. `trace` names a VCD file for the bus, and `areas` further MEMDISK memories.
    """
    with ExitStack() as held:
        if isinstance(target, str) and is_socket_target(target):
            target = open_socket(target, board, pins)
        if isinstance(target, Socket):
            held.callback(target.close)
        elif trace:
            raise InputError("An image has no bus to trace. Put sim: before its name.")
        memories = {
            number: held.enter_context(open_image(path, read_only=read_only))
            for number, path in (areas or {}).items()
        }
        disk = Disk(target, hz, read_only, verify, trace, memories)
        if disk.socket is None:
            disk._connect()
        disk._held = held.pop_all()
    return disk


class Disk:
    """A card in a socket, or an image of one. `sdpi.open` makes it."""

    def __init__(
        self,
        target: HostPath | Socket,
        hz: int | None,
        read_only: bool,
        verify: bool,
        trace: HostPath | None,
        areas: Mapping[int, BlockDevice],
    ) -> None:
        self._target = target
        self._hz, self._read_only, self._verify, self._trace = hz, read_only, verify, trace
        self._areas = {number: self._guarded(area) for number, area in areas.items()}
        self._held = ExitStack()  # what outlives any one card
        self._closed = False
        self._bus: Bus | None = None
        self._card: SDCard | None = None
        self._cache: SectorCache | None = None
        self._volumes: dict[int, Volume] = {}

    @property
    def socket(self) -> Socket | None:
        """The socket, or None for an image."""
        return self._target if isinstance(self._target, Socket) else None

    @property
    def card(self) -> "SDCard | None":
        """The card's own commands, below the cache, or None for an image."""
        self._connect()
        return self._card

    @property
    def device(self) -> BlockDevice:
        """The card's sectors, through the cache. Call its `flush()` after writing."""
        return Attended(self._connect())

    @property
    def partitions(self) -> list[Partition]:
        """The entries of the partition table, if there is one."""
        table = read_table(self.device)
        return table.partitions if table else []

    def switches(self) -> Switches:
        """Read card-detect and write-protect."""
        if self.socket is None:
            return Switches(True, self._is_protected())
        switches = self.socket.switches()
        if switches.card_present is False and self._cache:
            self._cache.abandon(CardChangedError("The card was removed."))
        return switches

    def wait_for_card(self, timeout: float | None = None) -> bool:
        """Wait until a card is in and has started. Return False if time runs out."""
        return _wait(self._has_started, timeout)

    def wait_for_removal(self, timeout: float | None = None) -> bool:
        """Flush, then wait until the card is out. Return False if time runs out."""
        if self._cache and not self._cache.failure:
            with suppress(NoCardError):  # the files that lost data say so themselves
                self.flush()
        return _wait(self._is_out, timeout)

    def volume_indexes(self) -> list[int]:
        """Number the volumes that are recognised: partitions and Mem-SDS virtual disks."""
        return [found.number for found in find_volumes(self._reconnect())]

    def volume(self, index: int | None = None) -> Volume:
        """Open a volume of the card that is in now; by default, the first one recognised."""
        found = find_volume(self._reconnect(), index)
        if found.number not in self._volumes:
            self._volumes[found.number] = found.driver(found.window, self._areas)
        return self._volumes[found.number]

    def format(
        self,
        kind: str,
        /,
        *,
        label: str | None = None,
        index: int | None = None,
        confirm: Callable[[list[int] | None], None] | None = None,
        **options: Any,
    ) -> Volume:
        """Format the card, or only partition or virtual disk `index`, and open the result.

        Once the request is known to fit, `confirm` is given the indexes of the volumes that
        will be lost, or None for the whole card. It can raise to stop the job.
        """
        request = FormatRequest(kind, label, index, options, self._areas)
        job = Formatting(self._reconnect(), request)
        if job.needs_sdhc and self._card and self._card.kind not in ("sdhc", "sdxc"):
            log.warning("The machines that read %s need an SDHC card, and this is not one.", kind)
        if confirm:
            confirm(job.victims)
        for number in list(self._volumes):
            if job.victims is None or number in job.victims:
                old = self._volumes.pop(number)
                old.close()
                old._device.formatted_over = True
        job.run()
        return self.volume(job.index)

    def describe(self) -> dict[str, Any]:
        """Describe the card, its partitions and its volumes, ready for JSON."""
        device = self._reconnect()
        facts: dict[str, Any] = {
            "sectors": device.sectors,
            "size": device.size,
            "card": self._card.describe() if self._card else None,
            "partition_table": None,
            "partitions": [],
            "volumes": [],
        }
        try:
            if table := read_table(device):
                facts["partition_table"] = table.kind
                facts["partitions"] = [partition.describe() for partition in table.partitions]
            facts["volumes"] = [self._describe_volume(n) for n in self.volume_indexes()]
        except NoCardError:
            raise
        except OSError as error:  # a password, say: the registers are still worth showing
            facts["error"] = str(error)
        return facts

    @contextmanager
    def watching(self, listener: Callable[[int, int], None]) -> Iterator[None]:
        """Tell `listener`, a few times a second, the bytes read and written inside the block."""
        self._connect()
        meter = self._meter
        read, written = meter.sectors_read, meter.sectors_written
        meter.listener = lambda: listener(
            (meter.sectors_read - read) * SECTOR, (meter.sectors_written - written) * SECTOR
        )
        try:
            yield
        finally:
            meter.listener = None

    def flush(self) -> None:
        """Return once a power cut could take nothing that was written."""
        for volume in self._volumes.values():
            volume.flush()
        if self._cache:
            self._cache.flush()

    def close(self) -> None:
        """Close the open files, write what is cached, and let go of the pins."""
        self._closed = True
        with self._held:
            self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except DeviceError:
            if error is None:  # otherwise this only echoes the error on its way out
                raise

    def _connect(self) -> SectorCache:
        if self._closed:
            raise ValueError("I/O operation on closed disk")
        if self._cache is None:
            medium: BlockDevice
            if isinstance(self._target, Socket):
                medium = self._card = self._start_card(self._target)
            else:
                medium = open_image(self._target, read_only=self._read_only)
            self._meter = Meter(self._guarded(medium))
            self._cache = SectorCache(self._meter)
        return self._cache

    def _reconnect(self) -> SectorCache:
        """Start afresh if the card has been out, or a write has failed."""
        if self._cache:
            try:
                self._cache.require_present()
            except DeviceError:
                try:
                    self._disconnect()
                except DeviceError as error:
                    log.warning("Data that was not flushed is lost: %s", error)
        return self._connect()

    def _disconnect(self) -> None:
        cache, volumes = self._cache, self._volumes
        self._cache, self._card, self._volumes = None, None, {}
        with ExitStack() as steps:
            if cache:
                steps.callback(cache.close)
            for volume in volumes.values():
                steps.callback(volume.close)

    def _start_card(self, socket: Socket) -> "SDCard":
        from sdpi.card import SDCard

        if self._trace and self._bus is None:
            from sdpi.bus.trace import TracedBus

            self._bus = traced = TracedBus(socket.bus(), self._trace)
            self._held.callback(traced.close)
        return SDCard(socket, hz=self._hz, bus=self._bus)

    def _guarded(self, medium: BlockDevice) -> BlockDevice:
        if self._read_only:
            return ReadOnly(medium)
        return Verified(medium) if self._verify else medium

    def _describe_volume(self, index: int) -> dict[str, object]:
        found = find_volume(self.device, index)
        place = {"index": index, "start": found.window.start}
        try:
            return place | self.volume(index).describe()
        except DeviceError:
            raise
        except OSError as error:
            return place | {"format": found.name, "label": None, "error": str(error)}

    def _is_protected(self) -> bool:
        try:
            self.device.require_writable()
        except WriteProtectedError:
            return True
        return False

    def _has_started(self) -> bool:
        if self.switches().card_present is False:
            return False
        if self._cache is None or self._cache.failure:
            time.sleep(_SETTLE_SECONDS)
        return self._answers()

    def _is_out(self) -> bool:
        present = self.switches().card_present
        if self._cache is None:
            return not (self._answers() if present is None else present)
        try:
            self._meter.require_present()  # this also sees a swap between two polls
        except NoCardError as error:
            self._cache.abandon(error)
            return True
        return present is False

    def _answers(self) -> bool:
        try:
            self._reconnect()
        except NoCardError:
            return False
        return True


def _wait(condition: Callable[[], bool], timeout: float | None) -> bool:
    began = time.monotonic()
    while not condition():
        if timeout is not None and time.monotonic() - began >= timeout:
            return False
        time.sleep(_POLL_SECONDS)
    return True
