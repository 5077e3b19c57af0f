"""A USB card reader, which QEMU emulates, under Linux's own USB and SCSI drivers."""

import os
from pathlib import Path

import sdpi
from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import check, noise, on_host, run, wait_for, works
from scripts.kernel.guest.volumes import FILESYSTEM_MODULES

READER = "/dev/sda"
_SDPI = f"sdpi -d {READER}"
_AS_ROOT = {"root": True, "cwd": pi.LOGS}


def run_checks() -> None:
    pi.load_modules("xhci-pci", "usb-storage", "sd_mod", *FILESYSTEM_MODULES)
    os.chdir(pi.LOGS)
    if not check("Linux finds the reader", wait_for(Path(READER).exists, 120)):
        return
    empty = run(f"{_SDPI} ls", root=True)
    check("an empty reader has no card", empty.status == 3 and empty.says("no card"), empty)
    for name in ("first", "second"):
        on_host(f"sdpi makes a {name} card", f"-d {name}.img format fat16 --size 8M --label {name}")
    _check_swap()
    _check_formats()
    _check_backups_while_mounted()


def _check_swap() -> None:
    second_card = Path("second.img").read_bytes()
    pi.cards("fill_reader", image="first.img")
    with sdpi.open(READER) as disk:
        volume = disk.volume()
        volume.write_file("/before.bin", noise(5000))
        pi.cards("fill_reader", image="second.img")
        outcome = "no error"
        try:
            volume.write_file("/after.bin", noise(6000))
        except OSError as error:
            outcome = error
        check("a swap is noticed", isinstance(outcome, sdpi.NoCardError), repr(outcome))
        check("the new card can then be opened", disk.volume().label.lower() == "second")
        pi.cards("empty_reader")
        check("wait_for_removal sees the card go", disk.wait_for_removal(30))
        check("wait_for_card waits while the reader is empty", not disk.wait_for_card(0.5))
        pi.cards("fill_reader", image="first.img")
        back = disk.wait_for_card(30) and disk.volume().listdir("/") == ["before.bin"]
        check("wait_for_card sees the first card come back, with its file", back)
    check("the new card was not written", Path("second.img").read_bytes() == second_card)


def _check_formats() -> None:
    works("format with no table", f"{_SDPI} format memdisk -y", **_AS_ROOT)
    check("Linux drops the old partition", not Path(f"{READER}1").exists())
    works("restore", f"{_SDPI} restore second.img -y", **_AS_ROOT)
    check("Linux finds the restored partition", Path(f"{READER}1").exists())
    for kind, driver in {"exfat": "exfat", "fat12": "vfat"}.items():
        works(f"format {kind} on a partition", f"sdpi -d {READER}1 format {kind} -y", **_AS_ROOT)
        works("Linux mounts that partition", f"mount -im -t {driver} {READER}1 /mnt", root=True)
        run("umount /mnt", root=True)


def _check_backups_while_mounted() -> None:
    run(f"mount -im -t vfat {READER}1 /mnt", root=True)
    for name in ("one", "two"):
        Path("/mnt", name).write_bytes(noise(3000))
        os.sync()
        backup = run(f"{_SDPI} backup {name}.img", **_AS_ROOT)
        warned = backup.status == 0 and backup.says("is mounted")
        check("a backup warns that the card is mounted", warned, backup)
        on_host(f"backup {name} has the newest file", f"-d {name}.img get /{name} {name}.bin")
    older = run(f"{_SDPI} verify one.img", **_AS_ROOT)
    check("verify tells the older backup from the card", older.says("differs"), older)
    write = run(f"{_SDPI} mkdir /new", root=True)
    check("a mounted card is not written", write.status == 4 and write.says("Unmount"), write)
    run("umount /mnt", root=True)
