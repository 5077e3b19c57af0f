"""What Linux says about this machine: its model, its processor and who holds each pin."""

import fcntl
import os
import re
import stat
import struct
from collections.abc import Sequence

from sdpi.errors import SetupError

NOT_A_PI = (
    "This machine is not a Raspberry Pi. Use -d sim:card.img for a simulated card, "
    "or -d with an image file or a card reader."
)

SOCS = ("bcm2835", "bcm2836", "bcm2837", "bcm2711", "bcm2712")

# Above the fastest overclocked Pi: guessing high only slows the SPI clock.
_FASTEST_CPU_HZ = 3_500_000_000

# From linux/gpio.h.
_CHIP_INFO = struct.Struct("=32x32s4x")  # label
_LINE_INFO = struct.Struct("=32x32sI4xQ176x")  # consumer, offset, flags
_GET_CHIP_INFO = 0x8044B401
_GET_LINE_INFO = 0xC100B405
_LINE_USED = 1

# The header's chip changes its number from kernel to kernel, but not its label.
_HEADER_CHIPS = ("pinctrl-bcm2835", "pinctrl-bcm2711", "pinctrl-rp1")

# What the first Pis' 26-pin header lacks in both of its revisions.
_NOT_ON_26_PINS = (5, 6, 12, 13, 16, 19, 20, 26)

# The SPI bus of a Pi 5's boot EEPROM. It is always on, and is not on the header.
_BOOT_EEPROM_BUS = 10

LGPIO = "a program on lgpio"
KERNEL = "the kernel"
_OWNERS = {"": KERNEL, "kernel": KERNEL, "lg": LGPIO}


def path(absolute: str) -> str:
    """Locate a system file. $SDPI_SYSROOT moves them all, which is how a Pi is simulated."""
    return os.environ.get("SDPI_SYSROOT", "") + absolute


def read_text(absolute: str) -> str:
    """Read a small system file, or nothing if it is absent."""
    try:
        with open(path(absolute), encoding="utf-8", errors="replace") as file:
            return file.read().strip("\0\n ")
    except OSError:
        return ""


def devices(prefix: str) -> list[str]:
    """List the nodes in /dev whose names start with `prefix`, except a boot EEPROM's."""
    nodes = (f"/dev/{name}" for name in os.listdir(path("/dev")) if name.startswith(prefix))
    return sorted(node for node in nodes if not is_boot_eeprom(node))


def forbidden_devices(prefix: str) -> list[str]:
    """List the nodes from `devices` that this user may not open."""
    return [node for node in devices(prefix) if not os.access(path(node), os.R_OK | os.W_OK)]


def model() -> str:
    """Name the board as its firmware does."""
    return read_text("/proc/device-tree/model")


def soc() -> str | None:
    """Name the Pi's chip, or None on any other machine. /proc/cpuinfo calls them all BCM2835."""
    compatible = read_text("/proc/device-tree/compatible").split("\0")
    return next((name for name in SOCS if f"brcm,{name}" in compatible), None)


def missing_gpios() -> tuple[int, ...]:
    """List the GPIOs of the 40-pin header that this Pi lacks."""
    return _NOT_ON_26_PINS if re.match(r"Raspberry Pi Model [AB]($| Rev| \()", model()) else ()


def is_boot_eeprom(node: str) -> bool:
    """Tell whether a spidev node leads to the EEPROM that a Pi 5 starts from."""
    return node.startswith(f"/dev/spidev{_BOOT_EEPROM_BUS}.") and soc() == "bcm2712"


def has_pins() -> bool:
    """Tell whether real pins are in reach. A container can have them, and hide which Pi it is."""
    return soc() is not None or any(
        devices(prefix) != forbidden_devices(prefix) for prefix in ("gpio", "spidev")
    )


def top_cpu_hz() -> int:
    """Give the fastest that the processor can run, whatever it is doing now."""
    khz = read_text("/sys/devices/system/cpu/cpu0/cpufreq/cpuinfo_max_freq")
    return int(khz) * 1000 if khz.isdigit() else _FASTEST_CPU_HZ


def pin_owner(gpio: int) -> str | None:
    """Name the driver or program that has claimed a pin from the kernel, if one has."""
    for node in devices("gpiochip"):
        try:
            with open(path(node), "rb", buffering=0) as chip:
                (label,) = _CHIP_INFO.unpack(
                    fcntl.ioctl(chip, _GET_CHIP_INFO, bytes(_CHIP_INFO.size))
                )
                if _c_string(label) not in _HEADER_CHIPS:
                    continue
                reply = fcntl.ioctl(chip, _GET_LINE_INFO, _LINE_INFO.pack(b"", gpio, 0))
        except OSError:
            continue
        consumer, _, flags = _LINE_INFO.unpack(reply)
        name = _c_string(consumer)
        return _OWNERS.get(name, repr(name)) if flags & _LINE_USED else None
    return None


def _c_string(field: bytes) -> str:
    return field.partition(b"\0")[0].decode(errors="replace")


def no_permission(nodes: Sequence[str], usual_group: str) -> SetupError:
    """Build the error for device nodes that this user may not open."""
    group = _group_to_join(nodes[0]) if nodes else usual_group
    steps = "Run"
    if group is None:
        group = usual_group
        steps = f"Add a udev rule that gives the group {group} mode 0660 on it, run"
    return SetupError(
        f"You have no permission to use {', '.join(nodes) or 'the GPIO pins'}. "
        f"{steps} 'sudo usermod -aG {group} $USER', then log out and in again."
    )


def _group_to_join(node: str) -> str | None:
    """Name the node's own group, if joining it would help. On Ubuntu that is dialout."""
    import grp

    try:
        info = os.stat(path(node))
        name = grp.getgrgid(info.st_gid).gr_name
    except (OSError, KeyError):
        return None
    helps = info.st_mode & stat.S_IWGRP and info.st_gid not in (0, os.getegid())
    return name if helps else None


def missing_library(name: str, package: str) -> SetupError:
    """Build the error for a library that Raspberry Pi OS has as `package`."""
    if soc() is None:
        return SetupError(f"{name} is not installed. {NOT_A_PI}")
    return SetupError(
        f"{name} is not installed. Run 'sudo apt install {package}'; a virtual "
        "environment sees it only if made with --system-site-packages."
    )
