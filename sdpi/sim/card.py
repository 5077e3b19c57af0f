"""The simulated card as a whole: in or out of its socket, with or without power."""

import logging
import os
import random
from collections.abc import Iterable
from pathlib import Path

from sdpi.errors import InputError
from sdpi.sim.clock import Clock, Timing
from sdpi.sim.codes import BLOCK, BUSY, FILL
from sdpi.sim.context import Context
from sdpi.sim.faults import Fault, Faults
from sdpi.sim.flash import Flash, PowerCut
from sdpi.sim.port import Port
from sdpi.sim.quirks import Habit, Quirk, Quirks
from sdpi.sim.registers import KINDS, Registers, expressible_blocks, natural_kind
from sdpi.sim.storage import FileStorage, MemoryStorage, Storage

log = logging.getLogger(__name__)

_DEFAULT_BYTES = 256 << 20
_DEFAULT_SDXC_BYTES = 64 << 30


class SimulatedCard:
    """An SD or MMC card in SPI mode, kept in the file `path` or else in memory.

    `kind` is mmc, sdsc-v1, sdsc-v2, sdhc, sdxc or sdio; by default the size decides.
    `seed` is the serial number, and also picks the bits that faults flip.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        sectors: int | None = None,
        kind: str | None = None,
        quirks: Iterable[Quirk | Habit] = (),
        timing: Timing = Timing(),  # noqa: B008
        clock: Clock | None = None,
        seed: int = 1,
    ) -> None:
        if kind is not None and kind not in KINDS:
            raise InputError(f"There is no kind of card {kind!r}. Use one of {', '.join(KINDS)}.")
        default_size = _DEFAULT_SDXC_BYTES if kind == "sdxc" else _DEFAULT_BYTES
        size = default_size if sectors is None else sectors * BLOCK
        file = None if path is None else FileStorage(Path(path), size)
        if file and file.size != size and sectors is not None:
            raise InputError(f"{path} holds {file.size} bytes, not {size}. Use another file.")
        size = file.size if file else size
        self.kind = kind or natural_kind(size // BLOCK)
        self.sectors = expressible_blocks(self.kind, size // BLOCK)
        self._check_size(size, path if sectors is None else None)

        self.clock = clock or Clock()
        self.faults = Faults(seed)
        self.registers = Registers(self.kind, self.sectors, serial=seed & 0xFFFFFFFF)
        self.write_protect_tab = bool(file and file.read_only)
        self.inserted = True
        self.selected = False
        self._stray_levels = random.Random(seed)
        self._storage: Storage = file or MemoryStorage()
        self._flash = Flash(self._storage, self.registers, self.sectors)
        self._context = Context(
            self.kind, self._flash, self.clock, timing, Quirks(quirks, seed), self.faults
        )
        #: Each breach of the protocol by the host, in words.
        self.violations = self._context.violations
        self._port: Port | None = Port(self._context)
        self._port.resume_last_run()

    def __repr__(self) -> str:
        return f"<SimulatedCard: {self.kind} of {self.sectors:,} sectors>"

    def _check_size(self, size: int, path: object) -> None:
        """A file is never resized: the part that no CSD can reach is left out, with a warning."""
        unreachable = size - self.sectors * BLOCK
        if self.sectors <= 0 or (unreachable and path is None):
            raise InputError(
                f"No {self.kind} card has exactly {size} bytes. Use a multiple of 512 KiB"
                " (2 GiB at most for mmc and sdsc)."
            )
        if unreachable:
            log.warning(
                "No card has the size of %s, so its last %d bytes are out of reach. "
                "Pad it to a multiple of 512 KiB, or open it without 'sim:'.",
                path,
                unreachable,
            )

    @property
    def sectors_read(self) -> int:
        """How many blocks the card has sent in full."""
        return self._flash.blocks_read

    @property
    def sectors_written(self) -> int:
        """How many blocks it has programmed."""
        return self._flash.blocks_written

    @property
    def powered(self) -> bool:
        """False from a removal or a power cut until `insert()`."""
        return self._port is not None

    @property
    def drives_do(self) -> bool:
        """False while the card lets DO float."""
        return bool(self._port and (self.selected or self._port.holds_do_low))

    def peek(self, lba: int, count: int = 1) -> bytes:
        """Look at sectors without going through the bus."""
        return b"".join(map(self._storage.read, range(lba, lba + count)))

    def poke(self, lba: int, data: bytes) -> None:
        """Change whole sectors without going through the bus, as another computer might."""
        if len(data) % BLOCK or not 0 <= lba <= self.sectors - len(data) // BLOCK:
            raise InputError(f"{len(data)} bytes at sector {lba} are not sectors of this card.")
        for block, at in enumerate(range(0, len(data), BLOCK), lba):
            self._storage.write(block, bytes(data[at : at + BLOCK]))

    def remove(self) -> None:
        """Pull the card out."""
        self.inserted = False
        self._port = None

    def insert(self) -> None:
        """Put the card in and power it up afresh."""
        self.inserted = True
        self._flash.power_up()
        self._context.host_excused = True
        self._port = Port(self._context)

    def cut_power_after(self, sector_writes: int) -> None:
        """Program this many more sectors, and go dead instead of programming the next."""
        self._flash.writes_until_power_cut = sector_writes

    def claim(self) -> None:
        """Keep other processes away from the card's file until `close()`."""
        self._storage.claim()

    def close(self) -> None:
        """Close the card's file. It is opened again if the card is used again."""
        self._storage.close()

    def select(self) -> None:
        """CS goes low."""
        if self._port and not self.selected:
            self._port.select()
        self.selected = True

    def deselect(self) -> None:
        """CS goes high."""
        if self._port and self.selected:
            self._port.deselect()
        self.selected = False

    def exchange(self, data: bytes, hz: float) -> bytes:
        """Clock `data` in at `hz`, and return what DO showed. Floating, it reads FF."""
        data, byte_seconds = bytes(data), 8 / hz
        parts = []
        at = 0
        while at < len(data):
            listening = self._port if self.selected else None
            count = listening.stretch(data, at) if listening else len(data) - at
            if self.faults:
                count = 1 if self.faults.garbling_di else self.faults.alike_bytes(count)
            parts.append(self.send(count, byte_seconds))
            self.clock.advance(count * byte_seconds)
            self.receive(data[at : at + count], hz)
            at += count
        return b"".join(parts)

    def note_violation(self, what: str) -> None:
        """Record a breach of the protocol that only the pins can see."""
        self._context.violation(what)

    def send(self, count: int, byte_seconds: float) -> bytes:
        """Half of `exchange`: return what DO shows for the next `count` bytes."""
        faults = self.faults
        if faults:
            if faults.strikes(Fault.REMOVAL, count):
                self.remove()
            if faults.strikes(Fault.POWER_LOSS, count):
                self._port = None
            if faults.strikes(Fault.BROWNOUT, count) and self.inserted:
                self.insert()
        if self._port and self.selected:
            sent = self._port.send(count, byte_seconds)
        elif Quirk.FLOATS_WHEN_UNSELECTED in self._context.quirks and not self.drives_do:
            sent = self._stray_levels.randbytes(count)
        else:
            low = self.drives_do or Quirk.NO_PULL_UP in self._context.quirks
            sent = (BUSY if low else FILL) * count
        if faults:
            if faults.strikes(Fault.DO_BIT, count):
                sent = faults.flip(sent)
            if faults.strikes(Fault.DO_STUCK_LOW, count):
                sent = BUSY * count
            if faults.strikes(Fault.DO_STUCK_HIGH, count):
                sent = FILL * count
        return sent

    def receive(self, data: bytes, hz: float) -> None:
        """The other half: take in what DI showed meanwhile."""
        if self.faults and self.faults.strikes(Fault.DI_BIT, len(data)):
            data = self.faults.flip(data)
        if not self.selected:
            high_bytes = len(data) - len(data.rstrip(FILL))
            self.idle_clocks(8 * (high_bytes or len(data)), bool(high_bytes), hz)
        elif self._port:
            self._port.check_clock(hz)
            try:
                self._port.receive(data)
            except PowerCut:
                self._port = None

    def idle_clocks(self, count: int, di_high: bool, hz: float) -> None:
        """Take note of clocks that came with CS high."""
        if self._port:
            self._port.check_clock(hz)
            self._port.idle_clocks(count, di_high)
