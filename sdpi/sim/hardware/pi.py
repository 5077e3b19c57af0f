"""Put a simulated Pi in place of the real one."""

import os
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Self
from unittest import mock

from gpiozero import Device
from gpiozero.pins.local import LocalPiFactory

from sdpi.sim import SimulatedCard
from sdpi.sim.hardware.header import HYDRA, Header, Wiring
from sdpi.sim.hardware.lgpio import Lgpio, RpiLgpio
from sdpi.sim.hardware.rpi_gpio import RPiGPIO
from sdpi.sim.hardware.spidev import SCLK, Spidev
from sdpi.sim.hardware.zero_pins import WiredFactory

_MODELS = {
    "bcm2835": "Raspberry Pi Zero W",
    "bcm2836": "Raspberry Pi 2 Model B",
    "bcm2837": "Raspberry Pi 3 Model B",
    "bcm2711": "Raspberry Pi 4 Model B",
    "bcm2712": "Raspberry Pi 5 Model B",
}
_PI_4_REVISION = 0xC03111  # for gpiozero's pin names, which all 40-pin models share
_CLOCK_READ_SECONDS = 100e-9  # so that a loop which only watches the clock comes to an end


class SimulatedPi:
    """A Pi with `card` on its header, for the length of a `with` block.

    Inside it, `RPi.GPIO`, `spidev` and gpiozero's pins are stand-ins, and `time.sleep` and
    `time.monotonic` follow the card's virtual clock in the thread that entered. SPI0 is enabled
    if the card's clock is wired to it.

    With `lgpio`, the libraries are those of Raspberry Pi OS: `RPi.GPIO` is the rpi-lgpio shim, and
    it and gpiozero's own lgpio factory run on the stand-in `self.lgpio`.
    """

    #: The folder that stands for / where sdpi looks for system files.
    root: Path
    spidev: Spidev

    def __init__(
        self,
        card: SimulatedCard,
        wiring: Wiring = HYDRA,
        soc: str = "bcm2711",
        *,
        lgpio: bool = False,
    ) -> None:
        self.card = card
        self.soc = soc
        self.header = Header(card, wiring)
        self.lgpio = Lgpio(self.header)
        self.gpio = RpiLgpio(self.header, self.lgpio) if lgpio else RPiGPIO(self.header)
        self.pin_factory = WiredFactory(self.header)

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            self.root = Path(undo.enter_context(tempfile.TemporaryDirectory()))
            self._write_system_files()
            self.spidev = Spidev(self.header, self.root / "dev")
            package = ModuleType("RPi")
            vars(package).update(GPIO=self.gpio, __path__=[])
            _replace_modules(undo, {"RPi": package, "RPi.GPIO": self.gpio, "spidev": self.spidev})
            undo.enter_context(mock.patch.object(Device, "pin_factory", self.pin_factory))
            if isinstance(self.gpio, RpiLgpio):
                del vars(package)["GPIO"]
                self._use_lgpio(undo, self.gpio)
            undo.enter_context(mock.patch.dict(os.environ, SDPI_SYSROOT=str(self.root)))
            self._use_virtual_time(undo)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._undo.close()

    def _use_lgpio(self, undo: ExitStack, shim: RpiLgpio) -> None:
        """Have the libraries imported afresh, since importing lgpio has effects."""
        _replace_modules(undo, dict.fromkeys(("lgpio", "RPi.GPIO", "gpiozero.pins.lgpio")))
        importer = _Importer(self.lgpio, shim)
        sys.meta_path.insert(0, importer)
        undo.callback(sys.meta_path.remove, importer)
        for patch in (
            mock.patch.object(Device, "pin_factory", None),
            mock.patch.dict(os.environ, GPIOZERO_PIN_FACTORY="lgpio"),
            mock.patch.dict(LocalPiFactory.pins, clear=True),
            mock.patch("gpiozero.pins.local.get_pi_revision", return_value=_PI_4_REVISION),
        ):
            undo.enter_context(patch)

    def _write_system_files(self) -> None:
        for folder in ("dev", "proc/device-tree", "run/lock"):
            (self.root / folder).mkdir(parents=True)
        (self.root / "proc/device-tree/model").write_text(f"{_MODELS[self.soc]} (simulated)\0")
        (self.root / "proc/device-tree/compatible").write_text(f"brcm,{self.soc}\0")
        if self.soc == "bcm2712":
            (self.root / "dev/spidev10.0").touch()  # the boot EEPROM
        if self.header.wiring.clk == SCLK:
            for node in ("spidev0.0", "spidev0.1"):
                (self.root / "dev" / node).touch()

    def _use_virtual_time(self, undo: ExitStack) -> None:
        clock, thread = self.card.clock, threading.get_ident()
        real_monotonic, real_sleep = time.monotonic, time.sleep
        start = real_monotonic() - clock.now

        def monotonic() -> float:
            if threading.get_ident() != thread:
                return real_monotonic()
            clock.advance(_CLOCK_READ_SECONDS)
            return start + clock.now

        def sleep(seconds: float) -> None:
            (clock.advance if threading.get_ident() == thread else real_sleep)(seconds)

        undo.enter_context(mock.patch.multiple(time, monotonic=monotonic, sleep=sleep))


class _Importer(Loader):
    """Hands out stand-ins when they are imported, and tells them of it."""

    def __init__(self, *modules: Lgpio | RpiLgpio) -> None:
        self._modules = {module.__name__: module for module in modules}

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._modules else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return self._modules[spec.name]

    def exec_module(self, module: ModuleType) -> None:
        self._modules[module.__name__].on_import()


def _replace_modules(undo: ExitStack, modules: Mapping[str, ModuleType | None]) -> None:
    for name, module in modules.items():
        undo.callback(_install, name, sys.modules.get(name))
        _install(name, module)


def _install(name: str, module: ModuleType | None) -> None:
    if module is None:
        sys.modules.pop(name, None)
    else:
        sys.modules[name] = module
