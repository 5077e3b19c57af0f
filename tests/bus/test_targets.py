import subprocess
import sys
from contextlib import closing

import pytest
from gpiozero import LED

from sdpi.bus import is_socket_target, open_socket
from sdpi.errors import InputError, SetupError
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import SPI0
from tests.support.back_ends import LIBRARIES, pi_for, reset_card
from tests.support.emulator import EXTENSION, module, native_pi
from tests.support.needs import ROOT


def test_names():
    assert all(map(is_socket_target, ["gpio", "gpio:typo", "spi", "spi:0.0", "sim:card.img"]))
    assert not any(map(is_socket_target, ["gpio.img", "/dev/sdb", "./gpio", "spin:1.img", ""]))


@pytest.mark.parametrize("target", ["gpio:typo", "gpio:", "spi", "spi:0", "spi:a.b", "sim:"])
def test_unknown_back_end(target):
    with pytest.raises(InputError, match="Use gpio, gpio:native"):
        open_socket(target)


def test_simulated_socket_checks_pins_and_honours_none(tmp_path):
    target = f"sim:{tmp_path}/card.img"
    with pytest.raises(InputError):
        open_socket(target, pins={"cs": 99})
    assert open_socket(target).switches() == (True, False)
    with closing(open_socket(target, pins={"wp": "none"})) as socket:
        assert socket.switches() == (True, None)
        assert reset_card(socket.bus()) == b"\xff\x01"


def opened(target):
    with closing(open_socket(target)) as socket:
        assert reset_card(socket.bus()) == b"\xff\x01"
        return socket.name


def test_gpio_takes_the_fastest_and_says_when_it_is_slow(caplog):
    with native_pi(SimulatedCard()):
        assert opened("gpio") == "gpio:native"
        assert not caplog.text
        with module(EXTENSION, None):
            assert opened("gpio") == "gpio:rpigpio"
            assert "Using gpio:rpigpio, a slow back end" in caplog.text
            assert "build-essential" in caplog.text
            with module("RPi.GPIO", None):
                assert opened("gpio") == "gpio:gpiozero"


def test_gpio_passes_over_the_original_rpi_gpio_on_a_pi_5(mocker):
    with pi_for("gpio") as pi:
        failure = RuntimeError("Cannot determine SOC peripheral base address")
        mocker.patch.object(pi.gpio, "setup", side_effect=failure)
        assert opened("gpio") == "gpio:gpiozero"
        with pytest.raises(SetupError, match="does not work on a Pi 5"):
            open_socket("gpio:rpigpio")


def test_a_busy_pin_is_not_forced_through_a_slower_back_end():
    with native_pi(SimulatedCard()) as pi:
        pi.registers.give_to_peripheral(22)
        with pytest.raises(SetupError, match=r"GPIO 22 .* in use"):
            open_socket("gpio")
        assert pi.gpio.calls == 0


def test_spi_finds_any_way_to_its_chip_select():
    with native_pi(SimulatedCard(), SPI0) as pi, module(EXTENSION, None):
        assert opened("spi:0.0") == "spi:0.0"
        assert pi.gpio.calls == 0
    with pi_for("spi:0.0") as pi, module("RPi.GPIO", None):
        assert opened("spi:0.1") == "spi:0.1"
        assert pi.pin_factory.calls


@pytest.mark.parametrize("target", LIBRARIES)
def test_a_named_back_end_does_not_ask_for_a_pi(target):
    with pi_for(target) as pi:
        (pi.root / "proc/device-tree/compatible").unlink()
        assert opened(target) == target


def test_rpi_gpio_beside_a_program_that_numbers_by_the_header():
    with pi_for("gpio:rpigpio") as pi:
        pi.gpio.setmode(pi.gpio.BOARD)
        pi.gpio.setup(7, pi.gpio.OUT, initial=1)
        assert opened("gpio:rpigpio")
        assert pi.header.outputs == {4: 1}


def test_rpi_gpio_closes_after_the_programs_own_cleanup():
    with pi_for("gpio:rpigpio", pull_ups=False) as pi:
        with closing(open_socket("gpio:rpigpio")) as socket:
            socket.bus()
            pi.gpio.cleanup()
        assert not pi.card.selected


def test_gpiozero_respects_the_programs_own_devices():
    with pi_for("gpio:gpiozero"):
        with LED(17), pytest.raises(SetupError, match=r"GPIO 17 .* a gpiozero device"):
            opened("gpio:gpiozero")
        assert opened("gpio:gpiozero")
        LED(17).close()


def test_importing_the_bus_loads_no_back_end():
    program = "import sys, sdpi.bus; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=ROOT).split()
    assert not {"gpiozero", "tomllib", "mmap", "sdpi.sim", "sdpi.bus.spidev"} & set(loaded)
