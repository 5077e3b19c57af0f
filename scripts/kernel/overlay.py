"""Boot Debian's arm64 kernel on QEMU's Pi 3, with the overlay applied to that Pi's device tree."""

from pathlib import Path

from scripts.kernel import qemu
from scripts.kernel.cache import CHECKOUT, HERE, call
from scripts.kernel.linux import Kernel


def run(logs: Path) -> str:
    """Run overlay.sh in the guest, and return its output."""
    kernel = Kernel("arm64")
    stock_tree = kernel.root / f"usr/lib/linux-image-{kernel.release}/broadcom/bcm2837-rpi-3-b.dtb"
    overlay, tree = logs / "overlay.dtbo", logs / "pi3.dtb"
    call("dtc", "-@", "-O", "dtb", "-o", overlay, CHECKOUT / "hw/sdpi-hydra-overlay.dts")
    call("fdtoverlay", "-i", stock_tree, "-o", tree, overlay)
    # Without the watchdog's driver the guest could not reboot, and QEMU would never end.
    modules = kernel.stock_modules("spi-gpio", "bcm2835_wdt")
    initramfs = kernel.initramfs(logs, modules, (HERE / "overlay.sh").read_text())
    machine = ["qemu-system-aarch64", "-M", "raspi3b", "-dtb", tree]
    return qemu.boot(machine, kernel.image, initramfs, "console=ttyAMA0 maxcpus=1", logs)
