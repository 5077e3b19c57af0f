"""Whole jobs on a used card, beside ChaN's FatFs over the same card driver.

Times are read off the simulated card's clock, from the end of its start-up, so they are
modelled. sdpi reads back all that it writes, and FatFs reads back nothing.
"""

import random
import subprocess
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import fatfs
from fatfs import wrapper

import sdpi
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import MIB, formatted
from sdpi.bus import open_socket
from sdpi.card import SDCard
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import SPI0, SimulatedPi

CARD_BYTES = 32 * 10**9 // MIB * MIB
HZ = 25_000_000
FILES_PER_FOLDER = 20
FEW, USUAL, MANY = 300, 3000, 30_000
LOG, DOOMED, LINE = "/logs/log.txt", "/logs/old.txt", b"12:00,21.5\n"
BATCH_FILES, BATCH_BYTES = 200, 3000


class Cost(NamedTuple):
    seconds: float
    sectors_read: int


class Job(NamedTuple):
    name: str
    ours: Callable[[sdpi.Volume], object]
    theirs: Callable[[fatfs.Partition], object]


class CardAsDisk(fatfs.diskio.Disk):
    """sdpi's card driver, as FatFs's wrapper wants a disk. It counts transfers in bytes."""

    def __init__(self, card: SDCard) -> None:
        self._card = card

    def ioctl_get_sector_count(self) -> int:
        return self._card.sectors

    def ioctl_get_sector_size(self) -> int:
        return 512

    def ioctl_get_block_size(self) -> int:
        return 1

    def read(self, sector: int, count: int) -> bytes:
        return self._card.read(sector, count // 512)

    def write(self, sector: int, count: int, buff: bytes) -> None:
        self._card.write(sector, bytes(buff))


def run() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        append = Job("append a line", append_line, append_line_with_fatfs)
        remove = Job("rm one file", lambda volume: sdpi.remove(volume, DOOMED), unlink_with_fatfs)
        tree = source_tree(folder / "batch")
        put_tree = Job(
            f"put -r of {BATCH_FILES} files",
            lambda volume: sdpi.put(volume, tree, "/"),
            lambda partition: copy_with_fatfs(partition, tree),
        )
        cards = {count: used_card(folder, "fat32", count) for count in (FEW, USUAL, MANY)}
        for job, most in ((append, 2), (remove, 2), (put_tree, 0.1)):
            ours, theirs = our_cost(cards[USUAL], job.ours), their_cost(cards[USUAL], job.theirs)
            name, ratio = f"FAT32: {job.name}, against FatFs", ours.seconds / theirs.seconds
            yield Figure(name, ratio, "x", at_most=most, beside=both(ours, theirs))
        yield from growth("FAT32", cards, (append, remove))

        cards = {count: used_card(folder, "exfat", count) for count in (FEW, USUAL, MANY)}
        small = next(tree.iterdir())
        put = ("put a small file", lambda volume: sdpi.put(volume, small, "/logs"))
        for name, action, *_ in (put, append, remove):
            sectors = our_cost(cards[USUAL], action).sectors_read
            yield Figure(f"exFAT: {name}", sectors, "sectors read", at_most=150)
        yield from growth("exFAT", cards, (append, remove))

        for kind in ("fat32", "exfat"):
            card = SimulatedCard(sectors=CARD_BYTES // 512)
            with SimulatedPi(card, SPI0), sdpi.open("spi:0.0") as disk:
                disk.format(kind)
            name = f"{kind}: format 32 GB"
            yield Figure(name, card.sectors_written, "sectors written", at_most=1000)


def growth(kind: str, cards: dict[int, Path], jobs: tuple[Job, ...]) -> Iterator[Figure]:
    for job in jobs:
        many, few = our_cost(cards[MANY], job.ours), our_cost(cards[FEW], job.ours)
        name = f"{kind}: {job.name} with {MANY:,} files elsewhere, against {FEW}"
        yield Figure(name, many.seconds / few.seconds, "x", 1.1, 0.9, both(many, few))


def both(first: Cost, second: Cost) -> str:
    return f"{first.seconds * 1000:,.1f} ms against {second.seconds * 1000:,.1f} ms, modelled"


def used_card(folder: Path, kind: str, files: int) -> Path:
    """Make a card with a folder of logs, and after it in the root many other folders."""
    image = formatted(folder / f"{kind}-{files}.img", kind, CARD_BYTES)
    with sdpi.open(image, verify=False) as disk, disk.volume() as volume, volume.batch():
        volume.mkdir("/logs")
        volume.write_file(LOG, LINE * 100)
        volume.write_file(DOOMED, LINE * 100)
        for number in range(files):
            directory = f"/folder {number // FILES_PER_FOLDER:04}"
            if number % FILES_PER_FOLDER == 0:
                volume.mkdir(directory)
            volume.write_file(f"{directory}/reading {number:05}.csv", LINE)
    return image


def source_tree(folder: Path) -> Path:
    folder.mkdir()
    chance = random.Random(0)
    for number in range(BATCH_FILES):
        (folder / f"sensor reading {number:05}.csv").write_bytes(chance.randbytes(BATCH_BYTES))
    return folder


@contextmanager
def wired_copy(image: Path) -> Iterator[SimulatedCard]:
    copy = image.with_name("copy.img")
    subprocess.run(["cp", "--sparse=auto", image, copy], check=True)
    with closing(SimulatedCard(copy)) as card, SimulatedPi(card, SPI0):
        yield card
    copy.unlink()


def our_cost(image: Path, action: Callable[[sdpi.Volume], object]) -> Cost:
    with wired_copy(image) as card:
        with sdpi.open("spi:0.0", hz=HZ) as disk:
            assert disk.card  # which starts it
            began, read = card.clock.now, card.sectors_read
            action(disk.volume())
        return Cost(card.clock.now - began, card.sectors_read - read)


def their_cost(image: Path, action: Callable[[fatfs.Partition], object]) -> Cost:
    with wired_copy(image) as card, closing(open_socket("spi:0.0")) as socket:
        partition = fatfs.Partition(CardAsDisk(SDCard(socket, hz=HZ)))
        began, read = card.clock.now, card.sectors_read
        partition.mount()
        action(partition)
        partition.unmount()
        return Cost(card.clock.now - began, card.sectors_read - read)


def append_line(volume: sdpi.Volume) -> None:
    with volume.open(LOG, "ab") as log:
        log.write(LINE)


def append_line_with_fatfs(partition: fatfs.Partition) -> None:
    """The wrapper's own "a" mode would empty the file."""
    file, mode = wrapper.FIL_Handle(), wrapper.PY_FA_OPEN_APPEND | wrapper.PY_FA_WRITE
    require_success(wrapper.pyf_open(file, partition.pname + LOG.encode(), mode))
    require_success(wrapper.pyf_write(file, LINE)[0])
    require_success(wrapper.pyf_close(file))


def unlink_with_fatfs(partition: fatfs.Partition) -> None:
    require_success(wrapper.pyf_unlink(partition.pname + DOOMED.encode()))


def copy_with_fatfs(partition: fatfs.Partition, tree: Path) -> None:
    partition.mkdir(f"/{tree.name}")
    for path in sorted(tree.iterdir()):
        with partition.open(f"/{tree.name}/{path.name}", "w") as file:
            file.write(path.read_bytes())


def require_success(result: int) -> None:
    if result != wrapper.PY_FR_OK:
        raise RuntimeError(f"FatFs failed with {wrapper.fresult_to_name(result)}.")
