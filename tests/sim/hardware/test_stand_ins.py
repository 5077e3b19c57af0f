"""The habits of the real libraries that catch drivers out."""

import importlib
import json
import sys
import time

import pytest

import sdpi
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import SPI0, SimulatedPi
from tests.support.real_libraries import RealLibraryPi, build_kernel


@pytest.fixture
def pi():
    with SimulatedPi(SimulatedCard(), SPI0._replace(pull_ups=False)) as pi:
        yield pi


@pytest.fixture
def gpio(pi):
    gpio = importlib.import_module("RPi.GPIO")
    gpio.setmode(gpio.BCM)
    return gpio


@pytest.fixture
def spi(pi):
    return importlib.import_module("spidev").SpiDev(0, 0)


def test_everything_is_put_back():
    before = (sys.modules.get("spidev"), sys.modules.get("RPi.GPIO"), time.sleep, time.monotonic)
    with SimulatedPi(SimulatedCard()) as pi:
        start = time.monotonic()
        time.sleep(3600)
        assert time.monotonic() - start == pytest.approx(3600) == pi.card.clock.now
    after = (sys.modules.get("spidev"), sys.modules.get("RPi.GPIO"), time.sleep, time.monotonic)
    assert after == before
    assert not pi.root.exists()


@pytest.mark.parametrize(
    ("misuse", "error"),
    [
        (lambda gpio: gpio.setmode(gpio.BOARD), ValueError),
        (lambda gpio: gpio.setup(4, gpio.IN, initial=1), ValueError),
        (lambda gpio: gpio.setup(4, gpio.OUT, pull_up_down=gpio.PUD_UP), ValueError),
        (lambda gpio: gpio.output(5, 1), RuntimeError),
        (lambda gpio: gpio.input(5), RuntimeError),
        (lambda gpio: gpio.output([4, 4], [1]), RuntimeError),
        (lambda gpio: gpio.output([4, 4], b"\0\1"), ValueError),
        (lambda gpio: gpio.add_event_detect(4, gpio.BOTH), RuntimeError),
        (lambda gpio: (gpio.cleanup(), gpio.setup(4, gpio.IN)), RuntimeError),
    ],
)
def test_rpi_gpio_refuses(gpio, misuse, error):
    gpio.setup(4, gpio.OUT)
    with pytest.raises(error):
        misuse(gpio)


def test_cleanup_leaves_chip_select_floating(pi, gpio):
    gpio.setup(25, gpio.OUT, initial=1)
    assert not pi.card.selected
    gpio.cleanup(25)
    assert pi.card.selected


def test_gpiozero_outputs_start_low_and_close_floating(pi):
    pin = pi.pin_factory.pin(25)
    pin.pull = "up"
    assert not pi.card.selected
    pin.function = "output"
    assert pi.card.selected
    pin.close()
    assert pi.header.pulls[25] == "floating"


def test_the_default_stand_ins_have_the_habits_that_hide_a_wrong_exit_state(pi, gpio):
    gpio.setup(25, gpio.OUT, initial=0)
    gpio.setup(25, gpio.OUT, initial=1)
    assert pi.card.selected
    pin = pi.pin_factory.pin(16)
    pin.input_with_pull("up")
    pin.close()
    assert pi.header.pulls[16] == "up"


HABITS = """
import os

def note(*more):
    pulls = [header.pulls[gpio] for gpio in (5, 6, 12)]
    seen.append([[[gpio, int(level)] for gpio, level in header.outputs.items()], pulls, *more])

def failure(action):
    try:
        action()
    except Exception as error:
        return [type(error).__name__, "busy" in str(error)]

def cost(action):
    before = system_calls()
    action()
    return system_calls() - before

seen = []
import RPi.GPIO as GPIO
from gpiozero import Device
note(os.path.basename(os.getcwd()), os.listdir())
GPIO.setmode(GPIO.BCM)
GPIO.setup(5, GPIO.OUT, initial=0)
GPIO.setup(5, GPIO.OUT, initial=1)
GPIO.setup(6, GPIO.IN, pull_up_down=GPIO.PUD_UP)
note()
note(cost(lambda: GPIO.output([5, 5], [1, 0])), cost(lambda: GPIO.input(6)))
Device.ensure_pin_factory()
note(failure(lambda: Device.pin_factory.pin(6)))
pin = Device.pin_factory.pin(12)
pin.output_with_state(1)
note(cost(lambda: setattr(pin, "state", 0)), cost(lambda: pin.state))
pin.input_with_pull("up")
pin.close()
note(failure(lambda: GPIO.setup(12, GPIO.IN)))
GPIO.cleanup()
note(failure(lambda: Device.pin_factory.pin(6)))
"""


def test_the_lgpio_stand_ins_do_what_the_real_libraries_do(tmp_path, monkeypatch):
    real, simulated = tmp_path / "real/work", tmp_path / "simulated/work"
    real.mkdir(parents=True)
    simulated.mkdir(parents=True)
    program = f"{HABITS}\nimport json; print(json.dumps(seen))"
    real_pi = RealLibraryPi(build_kernel(tmp_path), tmp_path / "pi")
    expected = json.loads(real_pi.run(program, LG_WD=str(real)))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LG_WD", str(simulated))
    with SimulatedPi(SimulatedCard(), lgpio=True) as pi:
        names = {"header": pi.header, "system_calls": lambda: pi.lgpio.system_calls}
        exec(HABITS, names)
    assert names["seen"] == expected
    assert expected[0][2:] == ["work", [".lgd-nfy0"]]


def test_lgpio_cannot_be_imported_in_a_read_only_folder(monkeypatch):
    monkeypatch.chdir("/proc")
    with SimulatedPi(SimulatedCard(), lgpio=True):
        with pytest.raises(FileNotFoundError):
            importlib.import_module("RPi.GPIO")
        with sdpi.open("gpio:rpigpio") as disk:
            assert disk.card.sectors
    assert "lgpio" not in sys.modules


def test_xfer2(spi):
    sent = [1, 2]
    assert spi.xfer2(sent) is sent
    assert sent == [0xFF, 0xFF]
    assert spi.xfer2((1,)) == (0xFF,)
    with pytest.raises(OverflowError):
        spi.xfer2(bytes(4097))
    with pytest.raises(TypeError):
        spi.xfer2(b"")
    with pytest.raises(TypeError):
        spi.max_speed_hz = 4e5
    spi.close()
    with pytest.raises(OSError, match="Bad file descriptor"):
        spi.xfer2(b"\0")


def test_readbytes_clamps_and_sends_zeros_at_the_default_speed(pi, spi, mocker):
    exchange = mocker.spy(pi.card, "exchange")
    assert [len(spi.readbytes(count)) for count in (0, 5000)] == [1, 4096]
    exchange.assert_called_with(bytes(4096), 125_000_000)


def test_reference_timing(pi, gpio, spi):
    gpio.setup(25, gpio.OUT, initial=1)
    spi.max_speed_hz = 25_000_000
    spi.writebytes2(bytes(5000))
    assert (gpio.calls, pi.spidev.calls) == (1, 2)
    assert pi.card.clock.now == pytest.approx(1e-6 + 2 * 25e-6 + 5000 * 8 / 25e6)
