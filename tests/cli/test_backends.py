"""The first job, and the first mistakes, through each real back end."""

import json
import random
import sys
from pathlib import Path

import bincopy
import pytest
from gpiozero import BadPinFactory, Device

from sdpi.sim import SimulatedCard
from tests.support.back_ends import LIBRARIES, TARGETS, pi_for
from tests.support.emulator import module, native_pi

PROGRAM = random.Random(6502).randbytes(600)
MODULES = {"gpio:rpigpio": "RPi.GPIO", "gpio:gpiozero": "gpiozero", "spi:0.0": "spidev"}


@pytest.fixture
def monitor(sdpi):
    image = bincopy.BinFile()
    image.add_binary(PROGRAM, 0xE000)
    Path("monitor.hex").write_text(image.as_ihex())


def assert_loaded(path):
    image = bincopy.BinFile(path)
    assert (image.minimum_address, image.as_binary()) == (0xE000, PROGRAM)


@pytest.mark.parametrize("target", LIBRARIES)
def test_five_commands(sdpi, monitor, target):
    card = SimulatedCard("card.img")
    with pi_for(target, card, pull_ups=False):
        assert "present" in sdpi("-d", target, "status").stdout
        sdpi("-d", target, "format", "memsds", "--yes")
        sdpi("-d", target, "save", "monitor.hex", "Monitor v2")
        assert "Monitor v2" in sdpi("-d", target, "ls").stdout
        sdpi("-d", target, "load", "Monitor v2", "back.hex")
    assert_loaded("back.hex")
    assert not card.violations
    assert not card.selected
    card.close()
    sdpi("-d", "card.img", "load", "Monitor v2", "direct.hex")
    assert_loaded("direct.hex")


@pytest.mark.parametrize(
    ("soc", "processor"),
    [
        ("bcm2835", "armv6"),
        ("bcm2711", "armhf"),
        ("bcm2712", "aarch64"),
    ],
)
def test_save_and_load_through_the_cross_compiled_c(sdpi, monitor, soc, processor):
    sdpi("-d", "sim:card.img", "format", "memsds", "--yes")
    card = SimulatedCard("card.img")
    with native_pi(card, soc=soc, processor=processor) as pi:
        sdpi("save", "monitor.hex", "Monitor v2")
        sdpi("load", "Monitor v2", "back.hex")
    assert_loaded("back.hex")
    assert not card.violations
    assert pi.registers.accesses > pi.header.clocks > 8 * len(PROGRAM)
    assert pi.gpio.calls == pi.pin_factory.calls == 0


@pytest.fixture
def refusal(sdpi):
    """Run a command that must fail with one message, and return it."""

    def run(target, *command, status=1):
        result = sdpi("-d", target, *command, status=status)
        assert not result.stdout
        (message,) = result.stderr.splitlines()
        return message

    return run


@pytest.mark.parametrize("target", TARGETS)
def test_no_card(refusal, target):
    with pi_for(target) as pi:
        pi.card.remove()
        assert "Insert a card" in refusal(target, "ls", status=3)
        assert "sdpi doctor" in refusal(target, "--pin", "cd=none", "ls", status=3)


@pytest.mark.parametrize("target", TARGETS)
def test_locked_card(refusal, target):
    with pi_for(target) as pi:
        pi.card.write_protect_tab = True
        assert "away from LOCK" in refusal(target, "format", "memsds", "--yes", status=4)
    assert pi.card.sectors_written == 0


@pytest.mark.parametrize(("role", "status"), [("cd", 3), ("wp", 4)])
def test_unwired_switch_names_the_setting_that_mends_it(sdpi, refusal, role, status):
    command = ("format", "memsds", "--yes")
    with pi_for("spi:0.0", **{role: None}):
        assert f"--pin {role}=none" in refusal("spi:0.0", *command, status=status)
        sdpi("-d", "spi:0.0", "--pin", f"{role}=none", *command)


@pytest.mark.parametrize("target", LIBRARIES)
def test_missing_library(refusal, target):
    with pi_for(target), module(MODULES[target], None):
        message = refusal(target, "status")
    assert f"{MODULES[target]} is not installed. Run 'sudo apt install python3-" in message


@pytest.mark.parametrize("target", ["gpio", *TARGETS])
def test_no_permission(refusal, mocker, target):
    # The extension is never reached, but a machine with no compiler would be told of that first.
    with pi_for("spi:0.0") as pi, module("sdpi.bus._shift", mocker.Mock()):
        (pi.root / "dev/spidev0.0").chmod(0)
        (pi.root / "dev/gpiomem").touch()
        no_access = RuntimeError("No access to /dev/mem.  Try running as root!")
        mocker.patch.object(pi.gpio, "setup", side_effect=no_access)
        mocker.patch.object(Device, "ensure_pin_factory", side_effect=BadPinFactory)
        mocker.patch("os.access", return_value=False)
        mocker.patch("sdpi.bus.registers.mmap.mmap", side_effect=PermissionError)
        message = refusal(target, "status")
    assert f"sudo usermod -aG {target.partition(':')[0]} $USER" in message


def test_spi_not_enabled(refusal):
    with pi_for("gpio"):
        assert "SPI is not enabled" in (message := refusal("spi:0.0", "status"))
    assert "raspi-config" in message


@pytest.mark.parametrize("target", ["gpio", *TARGETS])
def test_not_a_pi(refusal, target, tmp_path, monkeypatch, mocker):
    (tmp_path / "dev").mkdir()
    monkeypatch.setenv("SDPI_SYSROOT", str(tmp_path))
    # So that this test stays off the pins even when it is run on a Pi.
    for name in ("RPi.GPIO", "spidev"):
        monkeypatch.setitem(sys.modules, name, None)
    mocker.patch.object(Device, "ensure_pin_factory", side_effect=BadPinFactory)
    assert "not a Raspberry Pi. Use -d sim:card.img" in refusal(target, "status")


def test_ctrl_c_in_mid_transfer_leaves_cs_high(sdpi, mocker):
    with pi_for("gpio:rpigpio", pull_ups=False) as pi:
        read = pi.gpio.input

        def interrupt_once(channel):
            if pi.card.selected and pi.header.clocks > 3000:
                pi.header.clocks = -sys.maxsize
                raise KeyboardInterrupt
            return read(channel)

        mocker.patch.object(pi.gpio, "input", interrupt_once)
        sdpi("-d", "gpio:rpigpio", "sector", "dump", 0, status=130)
        assert not pi.card.selected
        assert not pi.header.outputs
        assert json.loads(sdpi("-d", "gpio:rpigpio", "info", "--json").stdout)["sectors"]
