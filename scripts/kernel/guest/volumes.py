"""Linux mounts and changes the FAT and exFAT volumes that sdpi made, and sdpi reads them again."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import check, noise, on_host, run, works
from scripts.kernel.guest.mmc import kernel_card

FILESYSTEM_MODULES = ("vfat", "exfat", "nls_cp437", "nls_ascii", "nls_utf8")


def run_checks(attached_by: str) -> None:
    pi.load_modules("loop", *FILESYSTEM_MODULES)
    os.chdir(pi.LOGS)
    if attached_by == "mmc":  # every sector goes bit by bit, so there are few
        for kind in ("fat12", "exfat"):
            _exchange_files(kind, 4, _by_mmc_spi, {"A long name.text": 1500, "B.TXT": 10})
        return
    files = {"A long name.text": 5000, "UPPER.TXT": 512, "lower.txt": 0, "a/b/日本語.bin": 70_000}
    files |= {f"many/The same stem {number}.dat": number for number in range(12)}
    for kind, megabytes in {"fat12": 4, "fat16": 32, "fat32": 64, "exfat": 32}.items():
        _exchange_files(kind, megabytes, _by_loop, files)


@contextmanager
def _by_loop() -> Iterator[str]:
    run(f"losetup -P /dev/loop0 {pi.LOGS}/card.img", root=True)
    yield "/dev/loop0p1"
    run("losetup -d /dev/loop0", root=True)


@contextmanager
def _by_mmc_spi() -> Iterator[str]:
    with kernel_card(image="card.img"):
        yield "/dev/mmcblk0p1"


def _exchange_files(
    kind: str,
    megabytes: int,
    attach: Callable[[], AbstractContextManager[str]],
    sizes: dict[str, int],
) -> None:
    Path("card.img").unlink(missing_ok=True)
    for folder in ("tree", "back"):
        shutil.rmtree(folder, ignore_errors=True)
    for path, size in sizes.items():
        Path("tree", path).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", path).write_bytes(noise(size))
    on_host(f"{kind}: sdpi formats", f"-d card.img format {kind} --size {megabytes}M -y")
    on_host(f"{kind}: sdpi puts a tree", "-d card.img put -r tree /")
    with attach() as device:
        mount = f"mount -im -t {'exfat' if kind == 'exfat' else 'vfat'} {device} /mnt"
        if not works(f"{kind}: the kernel mounts it", mount, root=True):
            return
        check(f"{kind}: the kernel reads it", _contents("/mnt/tree") == _contents("tree"))
        for tree in ("/mnt/tree", "tree"):
            _change(Path(tree), sizes)
        run("umount /mnt", root=True)
    on_host(f"{kind}: sdpi gets the tree", "-d card.img get -r /tree back")
    check(f"{kind}: it has the kernel's changes", _contents("back") == _contents("tree"))
    on_host(f"{kind}: sdpi finds no damage", "-d card.img check")


def _change(tree: Path, sizes: dict[str, int]) -> None:
    first, second, *_ = sizes
    (tree / "By Linux").mkdir()
    (tree / "By Linux/Grüße.bin").write_bytes(noise(max(sizes.values()) + 1))
    (tree / first).rename(tree / "By Linux/A new, longer name.txt")
    with (tree / second).open("ab") as file:
        file.write(noise(700))


def _contents(folder: str) -> dict[Path, bytes | None]:
    return {
        path.relative_to(folder): path.read_bytes() if path.is_file() else None
        for path in Path(folder).rglob("*")
    }
