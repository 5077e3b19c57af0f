"""Bus speed beside Adafruit's driver and a plain bit-bang loop, all on the simulated card.

Shares of the wire come from the card's virtual clock, so they are modelled. Adafruit's driver
runs over sdpi's own spidev back end, which is lighter than the Blinka layer that it ships with.
"""

import json
import random
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

from scripts.benchmarks.figure import Figure
from sdpi.bus import open_socket
from sdpi.bus.interface import Bus
from sdpi.card import SDCard
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import HYDRA, SPI0, SimulatedPi
from tests.support.adafruit import adafruit_card
from tests.support.real_libraries import LIBRARIES, RealLibraryPi, build_kernel

HZ = 25_000_000
SIZE = 1 << 20
BIT_BANG_SIZE = 1 << 15  # 1 MiB takes minutes edge by edge, and would only hide the fixed costs
CPU_ROUNDS = 15
DATA = random.Random(1).randbytes(SIZE)


class Adafruit:
    """Adafruit's driver behind the two methods of ours that are measured."""

    def __init__(self, bus: Bus) -> None:
        self._driver = adafruit_card(bus, HZ)

    def read(self, lba: int, count: int) -> bytearray:
        data = bytearray(512 * count)
        self._driver.readblocks(lba, data)
        return data

    def write(self, lba: int, data: bytes) -> None:
        self._driver.writeblocks(lba, data)


class PlainLoop(Bus):
    """The usual RPi.GPIO loop: set DI, raise the clock, read DO, lower the clock."""

    def __init__(self, gpio) -> None:
        self._gpio = gpio
        gpio.setmode(gpio.BCM)
        gpio.setup(HYDRA.do, gpio.IN, pull_up_down=gpio.PUD_UP)
        for pin, level in ((HYDRA.cs, 1), (HYDRA.clk, 0), (HYDRA.di, 1)):
            gpio.setup(pin, gpio.OUT, initial=level)

    def set_clock(self, hz: int) -> None:
        self.hz = hz

    def select(self) -> None:
        self._gpio.output(HYDRA.cs, 0)

    def deselect(self) -> None:
        self._gpio.output(HYDRA.cs, 1)

    def exchange(self, data: bytes) -> bytes:
        gpio, heard = self._gpio, bytearray()
        for byte in data:
            sample = 0
            for position in reversed(range(8)):
                gpio.output(HYDRA.di, byte >> position & 1)
                gpio.output(HYDRA.clk, 1)
                sample = sample << 1 | gpio.input(HYDRA.do)
                gpio.output(HYDRA.clk, 0)
            heard.append(sample)
        return bytes(heard)


Driver = SDCard | Adafruit


@contextmanager
def wired(target: str, peer: bool = False) -> Iterator[tuple[SimulatedPi, Driver]]:
    on_spidev = target.startswith("spi")
    with SimulatedPi(SimulatedCard(), SPI0 if on_spidev else HYDRA) as pi:
        if peer and not on_spidev:
            yield pi, Adafruit(PlainLoop(pi.gpio))
            return
        with closing(open_socket(target)) as socket:
            yield pi, Adafruit(socket.bus()) if peer else SDCard(socket, hz=HZ)
            assert peer or not pi.card.violations, pi.card.violations


def cost_per_bit(
    target: str, meter: Callable[[SimulatedPi], float], size: int = SIZE, peer: bool = False
) -> dict[str, float]:
    """How far `meter` moves for each bit of payload, writing and then reading it back."""
    with wired(target, peer) as (pi, driver):
        before = meter(pi)
        driver.write(0, DATA[:size])
        between = meter(pi)
        assert driver.read(0, size // 512) == DATA[:size]
        return {
            "read": (meter(pi) - between) / (8 * size),
            "write": (between - before) / (8 * size),
        }


def read_cpu_seconds(peer: bool) -> float:
    """Time a read against a recording of the card's answers, so that the card costs nothing.

    The recording stands in for spidev's C code. All of the Python above it is counted.
    """
    with SimulatedPi(SimulatedCard(), SPI0) as pi:
        pi.card.poke(0, DATA)
        port = pi.spidev.SpiDev()
        live, answers = port.xfer2, []

        def record(data: bytes) -> list[int]:
            answers.append(live(data))
            return answers[-1]

        port.xfer2 = lambda data: next(replay) if replay else record(data)
        replay = None
        with (
            mock.patch.object(pi.spidev, "SpiDev", return_value=port),
            closing(open_socket("spi:0.0")) as socket,
        ):
            driver = Adafruit(socket.bus()) if peer else SDCard(socket, hz=HZ)
            driver.read(0, 1)
            answers.clear()
            driver.read(0, SIZE // 512)
            port.writebytes2 = lambda data: None
            times = []
            for _ in range(CPU_ROUNDS):
                replay = iter(answers)
                began = time.process_time()
                data = driver.read(0, SIZE // 512)
                times.append(time.process_time() - began)
                assert data == DATA
    return min(times)


def peak_memory(size: int) -> int:
    """The most that is held while `size` bytes are read in the usual runs of 1 MiB."""
    with wired("spi:0.0") as (_, driver):
        tracemalloc.start()
        for lba in range(0, size // 512, SIZE // 512):
            driver.read(lba, SIZE // 512)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    return peak


COUNT_SYSTEM_CALLS = """
import json, random
from contextlib import closing
from sdpi.bus import open_socket
from sdpi.bus.board import BOARDS
from sdpi.bus.rpigpio import RPiGpio
from sdpi.bus.socket import PinSocket

def count(socket):
    with closing(socket):
        bus = socket.bus()
        bus.set_clock(25_000_000)
        start = system_calls()
        bus.read(512)
        between = system_calls()
        bus.write(random.Random(1).randbytes(512))
        return {"read": (between - start) / 4096, "write": (system_calls() - between) / 4096}

counts = {target: count(open_socket(target)) for target in ("gpio:rpigpio", "gpio:gpiozero")}
print(json.dumps([counts, count(PinSocket(RPiGpio(), BOARDS["hydra"]))]))
"""


def system_calls_per_bit() -> Iterator[Figure]:
    """Count them on the real libraries, over a stand-in for the kernel."""
    if not (LIBRARIES / "lgpio.py").exists():
        print("  System calls are not counted: lgpio and rpi-lgpio are not installed.")
        return
    with tempfile.TemporaryDirectory() as folder:
        pi = RealLibraryPi(build_kernel(Path(folder)), Path(folder))
        counts, shim = json.loads(pi.run(COUNT_SYSTEM_CALLS))
    for target, ours in counts.items():
        for job, most in (("read", 3.05), ("write", 2.6)):
            beside = f"the real lgpio; through rpi-lgpio's own calls {shim[job]:.2f}"
            name = f"{target} {job}"
            yield Figure(name, ours[job], "system calls a bit", at_most=most, beside=beside)


def run() -> Iterator[Figure]:
    ours, theirs = (
        cost_per_bit("spi:0.0", lambda pi: pi.card.clock.now * HZ, peer=peer)
        for peer in (False, True)
    )
    for job, target in (("read", 88), ("write", 70)):
        beside = f"modelled; Adafruit {100 / theirs[job]:.0f}%, with no CRC"
        name = f"spidev {job}, share of the wire"
        yield Figure(name, 100 / ours[job], "%", at_least=target, beside=beside)

    ours = cost_per_bit("gpio:rpigpio", lambda pi: pi.gpio.calls, BIT_BANG_SIZE)
    theirs = cost_per_bit("gpio:rpigpio", lambda pi: pi.gpio.calls, BIT_BANG_SIZE, peer=True)
    for job, target in (("read", 2.2), ("write", 0.5)):
        beside = f"plain loop {theirs[job]:.2f}; over {BIT_BANG_SIZE >> 10} KiB"
        name = f"The original RPi.GPIO, {job}"
        yield Figure(name, ours[job], "library calls a bit", at_most=target, beside=beside)
    yield from system_calls_per_bit()

    our_seconds, their_seconds = read_cpu_seconds(peer=False), read_cpu_seconds(peer=True)
    beside = f"{1000 * our_seconds:.1f} ms a MiB; Adafruit {1000 * their_seconds:.1f} ms"
    share = our_seconds / their_seconds
    yield Figure("Driver CPU time for a read", share, "of Adafruit's", at_most=0.5, beside=beside)

    growth = peak_memory(16 * SIZE) / peak_memory(SIZE)
    yield Figure("Driver memory, 16 MiB read", growth, "of a 1 MiB read's", at_most=1.1)
