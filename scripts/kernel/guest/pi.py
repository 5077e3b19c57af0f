"""Make the guest look like a Pi 3 with a HYDRA socket, and control its wires and its card."""

import json
import os
import subprocess
from pathlib import Path

USER, GPIO_GROUP = 1000, 997
HOME, LOGS = Path("/home/pi"), Path("/logs")
DO, CLK, DI, CS, WP, CD = 16, 17, 18, 19, 22, 23
TARGETS = {"rpigpio": "gpio:rpigpio", "gpiozero": "gpio:gpiozero", "spi": "spi:9.0"}

_FILES = {
    "/run/device-tree/model": b"Raspberry Pi 3 Model B Rev 1.2\0",
    "/run/device-tree/compatible": b"raspberrypi,3-model-b\0brcm,bcm2837\0",
    "/run/device-tree/system/linux,revision": bytes.fromhex("00a02082"),
    "/etc/passwd": f"root:x:0:0::/root:/bin/sh\npi:x:{USER}:{USER}::{HOME}:/bin/sh\n".encode(),
    "/etc/group": f"root:x:0:\npi:x:{USER}:\ngpio:x:{GPIO_GROUP}:\n".encode(),
}
WRITABLE_FOLDERS = (HOME, *map(Path, ("/tmp", "/var/tmp", "/run/lock", "/dev/shm")))


def set_up() -> None:
    for name, content in _FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
    for folder in WRITABLE_FOLDERS:
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o1777)
    os.environ["HOME"] = str(HOME)
    os.chdir(HOME)
    wire()
    give_wires_to("none")


def load_modules(*names: str) -> None:
    subprocess.run(["modprobe", "-d", "/kernel", "--all", *names], check=True)


def wire(*, wires=(DO, CLK, DI, CS), grounded=(WP, CD), resistors=(DO,), persist=False) -> None:
    """Set header.c's parameters. The defaults are a sound socket that holds an unlocked card."""
    settings = {
        "wires": ",".join(map(str, wires)),
        "grounded": sum(1 << line for line in grounded),
        "resistors": sum(1 << line for line in resistors),
        "persist": int(persist),
    }
    for name, value in settings.items():
        Path("/sys/module/header/parameters", name).write_text(str(value))


def give_wires_to(driver: str) -> None:
    """Hand the wires to the kernel's "spidev" or "mmc" driver, on bus 9, or to "none"."""
    Path("/proc/header").write_text(driver if driver == "none" else f"{driver} 9")
    for node in [*Path("/dev").glob("gpiochip*"), *Path("/dev").glob("spidev*")]:
        os.chown(node, 0, GPIO_GROUP)
        node.chmod(0o660)


def use_back_end(name: str) -> str:
    """Ready the wires for one of TARGETS, and return the start of its command line."""
    give_wires_to("spidev" if name == "spi" else "none")
    return f"sdpi -d {TARGETS[name]} --board hydra"


def line_states(*lines: int) -> dict[int, str]:
    """Describe each line, as in "in pull-up" or "high pull-off"."""
    header = _header()
    return {line: header[str(line)] for line in lines}


def clocks() -> int:
    """Count the rising edges of CLK since the guest started."""
    return int(_header()["clocks"])


def cards(method: str, **options):
    """Call a method of `Cards`, outside the guest."""
    Path("/proc/card").write_text(json.dumps([method, options]))
    return json.loads(Path("/proc/card").read_text())


def _header() -> dict[str, str]:
    return dict(line.split(" ", 1) for line in Path("/proc/header").read_text().splitlines())
