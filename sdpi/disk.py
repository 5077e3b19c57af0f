"""Open a target by name, stack the layers on it, and find its volumes."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

from sdpi import bus
from sdpi.arguments import (
    as_codepage,
    as_integer,
    as_number,
    as_optional_integer,
    as_path,
    as_text,
    wrong_type,
)
from sdpi.block.cache import SectorCache
from sdpi.block.device import BlockDevice
from sdpi.block.image import open_image
from sdpi.block.layers import Attended, Window
from sdpi.block.stack import Stack, guarded
from sdpi.bus import Bus, Socket, Switches, is_socket_target
from sdpi.errors import (
    CardChangedError,
    DeviceError,
    InputError,
    NoCardError,
    SetupError,
    WriteProtectedError,
)
from sdpi.formats.registry import FormatOptions
from sdpi.layouts.card_map import CardMap, Found
from sdpi.layouts.partitions import Partition
from sdpi.locks import is_held_device, locked
from sdpi.volume import Volume
from sdpi.volume.values import FormatRequest, Settings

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
    codepage: int | str | None = None,
    geometry: str | None = None,
    diskdefs: HostPath | None = None,
    inside: HostPath | None = None,
    thorough: bool = False,
) -> "Disk":
    """Open "gpio", "spi:0.0", "sim:card.img", an image file or a raw device.

    A socket may be empty: its card is started on first use. With `verify`, every write is
    read back. `trace` names a VCD file to record the bus in. `areas` maps the numbers of a MEMDISK
    volume's other memories to the files that hold them.
    With `read_only`, a card that a logger holds is read through that logger.
    `codepage`, such as 932, is the code page of FAT's short names and labels.
    `geometry` names a CP/M machine, or a definition in the cpmtools file `diskdefs`.
    `inside` is the path of a disk image stored on the card, to open in place of the card.
    With `thorough`, a change on FAT or exFAT first reads every directory, to find files that share
    clusters.
    """
    settings = Settings(
        codepage=None if codepage is None else as_codepage("codepage", codepage),
        geometry=None if geometry is None else as_text("geometry", geometry),
        diskdefs=None if diskdefs is None else as_path("diskdefs", diskdefs),
        thorough=thorough,
    )
    inside = None if inside is None else as_path("inside", inside)
    hz = as_optional_integer("hz", hz)
    if not isinstance(target, Socket | os.PathLike):
        target = as_path("target", target)
    with ExitStack() as held:
        if isinstance(target, str) and is_socket_target(target):
            target = bus.open_socket(target, board, pins)
        if isinstance(target, Socket):
            held.callback(target.close)
        elif trace:
            raise InputError("An image has no bus to trace. Put sim: before its name.")
        memories = {
            as_integer("Each key of areas", number): held.enter_context(
                open_image(path, read_only=read_only)
            )
            for number, path in (areas or {}).items()
        }
        disk = Disk(target, hz, read_only, verify, trace, memories, settings, inside)
        if disk.socket is None:
            disk._connect()
        disk._held = held.pop_all()
    return disk


class _Opened(NamedTuple):
    volume: Volume
    window: Window


class Disk:
    """A card in a socket, or an image of one. `sdpi.open` makes it.

    Threads may share a disk: their calls take turns. Hold `lock` to keep several together.
    """

    def __init__(
        self,
        target: HostPath | Socket,
        hz: int | None,
        read_only: bool,
        verify: bool,
        trace: HostPath | None,
        areas: Mapping[int, BlockDevice],
        settings: Settings | None = None,
        inside: str | None = None,
    ) -> None:
        self._target, self._inside = target, inside
        self._hz, self._read_only, self._verify, self._trace = hz, read_only, verify, trace
        self._settings = (settings or Settings())._replace(
            areas={
                n: guarded(area, read_only=read_only, verify=verify) for n, area in areas.items()
            },
            share=self._share,
            image_name=inside or self.file or "",
        )
        self.lock = threading.RLock()
        self._held = ExitStack()  # resources that stay open when the card is swapped
        self._closed = False
        self._bus: Bus | None = None
        self._card: SDCard | None = None
        self._stack: Stack | None = None
        self._volumes: dict[tuple[int, int | None], _Opened] = {}  # by number and slice

    @property
    def socket(self) -> Socket | None:
        """The socket, or None for an image."""
        return self._target if isinstance(self._target, Socket) else None

    @property
    def file(self) -> str | None:
        """The path of the image or card reader, or None for a card wired to the pins."""
        if not isinstance(self._target, Socket):
            return os.fspath(self._target)
        kind, _, path = self._target.name.partition(":")
        return path if kind == "sim" and path else None

    @property
    def settings(self) -> Settings:
        """What `sdpi.open` was told about reading the card."""
        return self._settings

    @property
    def verifies(self) -> bool:
        """Whether what is written is read back."""
        return self._verify

    @property
    def card(self) -> "SDCard | None":
        """The card's own commands, below the cache, or None for an image."""
        self._connect()
        if self.socket and not self._card:
            raise SetupError("The card is in use by a logger. Only its sectors can be read now.")
        return self._card

    @property
    def device(self) -> BlockDevice:
        """The card's sectors, through the cache. Call its `flush()` after writing."""
        return Attended(self._connect().cache)

    @property
    def partitions(self) -> list[Partition]:
        """The entries of the partition table, if there is one."""
        with self.lock:
            table = CardMap(self.device).table()
        return table.partitions if table else []

    @locked
    def switches(self) -> Switches:
        """Read card-detect and write-protect."""
        if self.socket is None:
            return self._switches_of_reader()
        switches = self.socket.switches()
        if switches.card_present is False and self._stack:
            self._stack.cache.abandon(CardChangedError("The card was removed."))
        return switches

    def wait_for_card(self, timeout: float | None = None) -> bool:
        """Wait until a card is in and has started. Return False if time runs out."""
        return _wait(self._has_started, timeout)

    def wait_for_removal(self, timeout: float | None = None) -> bool:
        """Flush, then wait until the card is out. Return False if time runs out."""
        with self.lock, suppress(NoCardError):  # a file that lost data raises when next used
            if self._stack and not self._stack.cache.failure:
                self.flush()
        return _wait(self._is_out, timeout)

    @locked
    def volume_indexes(self) -> list[int]:
        """List the numbers of the recognised volumes: partitions and virtual disks."""
        return [found.number for found in self.card_map().volumes()]

    @locked
    def volume(self, index: int | None = None, *, slice: int | None = None) -> Volume:
        """Open a volume of the card that is in now; by default, the first that holds data.

        `slice` picks a drive of a CP/M card, from 0.
        """
        index = as_optional_integer("index", index)
        return self._open(self.card_map().volume(index, _as_slice(slice)))

    @locked
    def card_map(self) -> CardMap:
        """Say what lies where on the card that is in now. Hold `lock` while you use the map."""
        return CardMap(self._reconnect(), self._settings)

    @locked
    def log_volume(self) -> Volume:
        """Open the first volume that holds a log. If none does, open the first of any kind."""
        card_map = self.card_map()
        logs = (found for found in card_map.volumes() if found.format.driver.has_records)
        return self._open(next(logs, None) or card_map.volume())

    @locked
    def format(
        self,
        kind: str,
        /,
        *,
        label: str | None = None,
        index: int | None = None,
        slice: int | None = None,
        confirm: Callable[[list[int] | None], None] | None = None,
        **options: Unpack[FormatOptions],
    ) -> Volume:
        """Format the card, or only volume `index` or one `slice`, and open the result.

        Once the request is known to fit, `confirm` is given the indexes of the volumes that
        will be lost, or None for the whole card. It can raise to stop the job.
        """
        from sdpi.layouts.formatting import Formatting

        kind, index = as_text("kind", kind).lower(), as_optional_integer("index", index)
        label = None if label is None else as_text("label", label)
        request = FormatRequest(kind, label, index, options, self._settings, _as_slice(slice))
        job = Formatting(self._reconnect(), request)
        if job.driver.needs_sdhc and self._card and self._card.kind not in ("sdhc", "sdxc"):
            log.warning("The machines that read %s need an SDHC card, and this is not one.", kind)
        if confirm:
            confirm(job.victims)
        for number, part in list(self._volumes):
            if job.victims is None or (number in job.victims and job.slice in (None, part)):
                old = self._volumes.pop((number, part))
                old.volume.close()
                old.window.formatted_over = True
        job.run()
        volume = self._open(job.new_volume())
        with volume.reading() as driver:
            driver.assume_new()
        return volume

    @locked
    def describe(self) -> dict[str, Any]:
        """Describe the card, its partitions and its volumes, ready for JSON."""
        from sdpi.layouts.description import describe_layout

        card_map = self.card_map()
        return {
            "sectors": card_map.card.sectors,
            "size": card_map.card.size,
            "card": self._card.describe() if self._card else None,
            **describe_layout(card_map, self._open),
        }

    def watching(self, listener: Callable[[int, int], None]) -> AbstractContextManager[None]:
        """Tell `listener`, a few times a second, the bytes read and written inside the block."""
        return self._connect().watching(listener)

    @locked
    def flush(self) -> None:
        """Write out everything that is buffered, so that it would survive a power cut."""
        for opened in self._volumes.values():
            opened.volume.flush()
        if self._stack:
            self._stack.cache.flush()

    @locked
    def close(self) -> None:
        """Close the open files, write what is cached, and let go of the pins."""
        self._closed = True
        with self._held:
            self._disconnect()

    @contextmanager
    def whole_card(self) -> Iterator[BlockDevice]:
        """Flush the open files, and yield the sectors with the lock held, for a whole-card job."""
        with self.lock:
            self._reconnect()
            self.flush()
            yield self.device

    @contextmanager
    def rewriting(self) -> Iterator[BlockDevice]:
        """Yield the sectors with no cache and no read-back. Afterwards the cache starts empty.

        The volumes and files that were open cannot be used again.
        """
        with self.lock:
            while self._volumes:
                self._volumes.popitem()[1].volume.close()
            with self._connect().bypassed() as medium:
                yield medium

    def __repr__(self) -> str:
        target = self._target if isinstance(self._target, Socket) else os.fspath(self._target)
        state = ", closed" if self._closed else ", read-only" if self._read_only else ""
        return f"<Disk {target!r}{state}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except DeviceError:
            if error is None:  # or it would hide the error that caused it
                raise

    @locked
    def _connect(self) -> Stack:
        if self._closed:
            raise ValueError("I/O operation on closed disk")
        if self._stack is None:
            medium = self._open_medium()
            medium.lock = self.lock
            self._stack = Stack(medium, read_only=self._read_only, verify=self._verify)
        return self._stack

    def _open_medium(self) -> BlockDevice:
        card: BlockDevice
        # Opening a card reader waits for its lock, which a logger never gives up.
        is_busy = not isinstance(self._target, Socket) and is_held_device(self._target)
        if is_busy and (shared := self._open_through_logger()):
            return shared
        try:
            if isinstance(self._target, Socket):
                card = self._card = self._start_card(self._target)
            else:
                card = open_image(self._target, read_only=self._read_only)
        except SetupError:  # perhaps because a logger holds it
            if shared := self._open_through_logger():
                return shared
            raise
        if self._inside is None:
            return card
        try:
            from sdpi.layouts.inside import image_inside

            return image_inside(card, self._inside, self._settings)
        except BaseException:
            self._card = None
            card.close()
            raise

    def _open_through_logger(self) -> BlockDevice | None:
        from sdpi.block.sharing import open_shared

        name = self._read_only and self._shared_name()
        return open_shared(name) if name else None

    def _share(self) -> None:
        if name := self._shared_name():
            self._connect().share(name)

    def _shared_name(self) -> str | None:
        """Name the card so that every process agrees, whichever back end or path it uses."""
        from sdpi.block.sharing import name_of_file
        from sdpi.bus.socket import PinSocket

        if self._inside is not None:  # its sectors are not numbered as the card's are
            return None
        if isinstance(self._target, PinSocket):
            return f"gpio{self._target.board.cs}"
        try:
            return name_of_file(self.file) if self.file else None
        except OSError:  # a simulated card that has no file yet
            return None

    def _reconnect(self) -> SectorCache:
        """Start afresh if the card has been out, or a write has failed."""
        if self._stack:
            try:
                self._stack.cache.require_present()
            except DeviceError:
                try:
                    self._disconnect()
                except DeviceError as error:
                    log.warning("Data that was not flushed is lost: %s", error)
        return self._connect().cache

    def _disconnect(self) -> None:
        stack, volumes = self._stack, self._volumes
        self._stack, self._card, self._volumes = None, None, {}
        with ExitStack() as steps:
            if stack:
                steps.callback(stack.close)
            for opened in volumes.values():
                steps.callback(opened.volume.close)

    def _start_card(self, socket: Socket) -> "SDCard":
        from sdpi.card import SDCard

        if self._trace and self._bus is None:
            from sdpi.bus.trace import TracedBus

            self._bus = traced = TracedBus(socket.bus(), self._trace)
            self._held.callback(traced.close)
        return SDCard(socket, hz=self._hz, bus=self._bus)

    def _open(self, found: Found) -> Volume:
        if (key := (found.number, found.slice)) not in self._volumes:
            self._volumes[key] = _Opened(found.open(self._settings), found.window)
        return self._volumes[key].volume

    def _switches_of_reader(self) -> Switches:
        try:
            self._reconnect().require_writable()
        except WriteProtectedError:
            return Switches(True, True)
        except NoCardError:
            return Switches(False, None)
        return Switches(True, False)

    def _has_started(self) -> bool:
        if self.switches().card_present is False:
            return False
        if (stack := self._stack) is None or stack.cache.failure:
            time.sleep(_SETTLE_SECONDS)
        return self._answers()

    @locked
    def _is_out(self) -> bool:
        present = self.switches().card_present
        if self._stack is None:
            return not (self._answers() if present is None else present)
        try:
            self._stack.medium.require_present()  # this also sees a swap between two polls
        except NoCardError as error:
            self._stack.cache.abandon(error)
            return True
        return present is False

    @locked
    def _answers(self) -> bool:
        try:
            self._reconnect()
        except NoCardError:
            return False
        return True


def _as_slice(slice: int | None) -> int | None:
    if (slice := as_optional_integer("slice", slice)) is not None and slice < 0:
        raise InputError(f"Slices are numbered from 0, so there is no slice {slice}.")
    return slice


def require_disk(disk: object) -> None:
    if not isinstance(disk, Disk):
        raise wrong_type("disk", "a Disk", disk, "This job works on the whole card.")


def _wait(condition: Callable[[], bool], timeout: float | None) -> bool:
    began = time.monotonic()
    timeout = None if timeout is None else as_number("timeout", timeout)
    while not condition():
        if timeout is not None and time.monotonic() - began >= timeout:
            return False
        time.sleep(_POLL_SECONDS)
    return True
