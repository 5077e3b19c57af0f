"""The x86 guest. header.c gives it a Pi's GPIO pins, and cards.py is on their far side."""

import os
import shlex
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple

from scripts.kernel import qemu
from scripts.kernel.cache import CACHE, HERE
from scripts.kernel.linux import Kernel
from scripts.kernel.software import Installed

_USB_READER = (
    *("-device", "qemu-xhci", "-drive", "if=none,id=reader"),
    *("-device", "usb-storage,drive=reader,removable=on"),
)


class BootFiles(NamedTuple):
    kernel: Path
    initramfs: Path


def build(work: Path, installed: Installed) -> BootFiles:
    """Make what every group boots from."""
    kernel = Kernel("amd64")
    stock = kernel.stock_modules(
        "9p", "9pnet_virtio", "spi-bitbang", "mmc_block", "crc7", "crc-itu-t"
    )
    paths = {"cache": CACHE, "kernel": kernel.root, **installed._asdict()}
    script = "".join(f"{name}={shlex.quote(str(path))}\n" for name, path in paths.items())
    script += (HERE / "pc.sh").read_text()
    return BootFiles(kernel.image, kernel.initramfs(work, stock + kernel.build_modules(), script))


def run(group: str, boot_files: BootFiles, installed: Installed, logs: Path) -> str:
    """Run a group of the checks in guest/, and return the guest's output."""
    (pins, far_pins), (monitor, far_monitor) = socket.socketpair(), socket.socketpair()
    with far_pins, far_monitor:
        far_ends = [far_pins.fileno(), far_monitor.fileno()]
        cards = subprocess.Popen(
            [installed.python, "-m", "scripts.kernel.cards", *map(str, far_ends)],
            cwd=logs,
            env=os.environ | {"PYTHONPATH": str(installed.site), "XDG_CONFIG_HOME": str(logs)},
            pass_fds=far_ends,
        )
    machine = [
        # lgpio's wheel uses instructions that QEMU's default processor lacks.
        *("qemu-system-x86_64", *qemu.accelerators(), "-cpu", "Nehalem", "-m", "768M"),
        *_share("usr", Path("/usr"), "readonly=on"),
        *_share("cache", CACHE, "readonly=on"),
        *_share("logs", logs, "readonly=off"),
        # header.c expects the third serial port. One at any other address could become ttyS0.
        *("-serial", "null", "-serial", "chardev:pins"),
        *("-chardev", f"socket,id=pins,fd={pins.fileno()}"),
        *("-chardev", f"socket,id=monitor,fd={monitor.fileno()}", "-mon", "monitor,mode=control"),
        *(_USB_READER if group == "reader" else ()),
    ]
    parameters = f"console=ttyS0 {qemu.clock_parameters()} group={group}"
    with cards, pins, monitor:
        return qemu.boot(machine, *boot_files, parameters, logs, [pins.fileno(), monitor.fileno()])


def _share(tag: str, folder: Path, access: str) -> tuple[str, str]:
    options = f"mount_tag={tag},security_model=none,multidevs=remap,{access}"
    return "-virtfs", f"local,path={qemu.path_option(folder)},{options}"
