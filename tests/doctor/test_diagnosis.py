"""Each diagnosis, with that fault on the simulated pins."""

import json
import os
import re

import pytest

from sdpi.bus import open_socket
from sdpi.card import SDCard
from sdpi.sim import Quirk, SimulatedCard
from sdpi.sim.hardware import HYDRA, SPI0, SimulatedPi
from sdpi.tasks.doctor import diagnose
from tests.support.back_ends import BIT_BANGED, TARGETS, pi_for
from tests.support.emulator import module, native_pi


@pytest.fixture
def doctor(sdpi, mocker):
    """Return what is wrong, by check, after making sure that the doctor did no harm."""
    mocker.patch.multiple("sdpi.doctor.clock_checks", _TRIAL_READS=1, _SPEED_SECTORS=1)

    def run(pi, target, *options, status=1):
        result = sdpi("-d", target, *options, "doctor", "--json", status=status)
        assert pi.card.sectors_written == 0
        assert pi.header.wiring.cs not in pi.header.outputs
        troubles = [each for each in json.loads(result.stdout) if each["verdict"] != "ok"]
        return {each["check"]: f"{each['detail']} {each['fix']}" for each in troubles}

    return run


@pytest.mark.parametrize("target", TARGETS)
def test_sound_wiring(doctor, target):
    with pi_for(target) as pi:
        assert doctor(pi, target, status=0) == {}
    assert not pi.card.violations


@pytest.mark.parametrize("quirk", [each for each in Quirk if each is not Quirk.OFF_BYTE_BOUNDARY])
def test_an_odd_card_is_not_blamed_on_the_wires(doctor, quirk):
    with pi_for("spi:0.0", SimulatedCard(quirks=[quirk])) as pi:
        assert doctor(pi, "spi:0.0", status=0) == {}


@pytest.mark.parametrize("target", BIT_BANGED)
@pytest.mark.parametrize(
    ("faults", "says"),
    [
        ({"do": None}, "DO, GPIO 16 (header pin 36), is floating"),
        ({"do": 18, "di": 16}, "swapped. Exchange the wires on GPIO 18 (header pin 12) and"),
    ],
)
def test_floating_and_swapped(doctor, target, faults, says):
    with pi_for(target, **faults) as pi:
        ((check, words),) = doctor(pi, target).items()
    assert check == "wiring"
    assert says in words


@pytest.mark.parametrize(
    ("target", "faults", "says"),
    [
        ("gpio:rpigpio", {"grounded": (16,)}, "DO, GPIO 16 (header pin 36), is stuck low"),
        ("gpio:rpigpio", {"grounded": (17,)}, "CLK, GPIO 17 (header pin 11), is stuck low"),
        ("gpio:rpigpio", {"do": 18, "di": 16, "pull_ups": False}, "--pin do=18 --pin di=16"),
        ("gpio:rpigpio", {"clk": None}, "Start with CLK,"),
        ("gpio:rpigpio", {"di": None}, "Start with DI,"),
        ("gpio:rpigpio", {"cs": None}, "Start with CS,"),
        ("spi:0.0", {"do": None}, "DO, GPIO 9 (header pin 21), is stuck low or floating"),
        ("spi:0.0", {"do": 10, "di": 9}, "DI and DO may be swapped"),
        ("spi:0.0", {"cs": 8}, "CS must not be on CE0"),
    ],
)
def test_other_bad_wires(doctor, mocker, target, faults, says):
    mocker.patch.multiple("sdpi.card.startup", _LEFT_BUSY_SECONDS=0.001, _RETRY_SECONDS=0.01)
    with pi_for(target, **faults) as pi:
        assert says in doctor(pi, target)["wiring"]


@pytest.mark.parametrize(
    ("faults", "says"), [({"do": 18, "di": 16}, "are swapped"), ({"wp": None}, "looks unwired")]
)
def test_probing_through_lgpio_frees_every_pin(doctor, faults, says):
    with pi_for("gpio:gpiozero", lgpio=True, **faults) as pi:
        assert says in str(doctor(pi, "gpio:gpiozero"))
        assert not pi.lgpio.claims


def test_the_fix_for_swapped_wires_works(doctor):
    with pi_for("gpio:rpigpio", do=18, di=16) as pi:
        assert doctor(pi, "gpio:rpigpio", "--pin", "do=18", "--pin", "di=16", status=0) == {}


def test_no_pull_up_on_do(doctor):
    with pi_for("gpio:rpigpio", pull_ups=False) as pi:
        assert "10 kilohms from GPIO 16" in doctor(pi, "gpio:rpigpio", status=0)["wiring"]


@pytest.mark.parametrize(
    ("faults", "status", "says", "fix"),
    [
        ({"cd": None}, 1, "(header pin 16), is floating", "cd=none"),
        ({"wp": None}, 1, "(header pin 15), is floating", "wp=none"),
        ({"cd_inverted": True}, 1, "it is inverted", "cd=23:inverted"),
        ({"wp_inverted": True}, 0, "switch is inverted", "wp=22:inverted"),
    ],
)
def test_switches_and_their_fixes(doctor, faults, status, says, fix):
    with pi_for("spi:0.0", **faults) as pi:
        ((check, words),) = doctor(pi, "spi:0.0", status=status).items()
        assert check == fix[:2]
        assert says in words
        assert f"--pin {fix}" in words
        assert doctor(pi, "spi:0.0", "--pin", fix, status=0) == {}


def test_a_switch_wrongly_set_as_inverted(doctor):
    with pi_for("spi:0.0") as pi:
        assert "Use --pin cd=23." in doctor(pi, "spi:0.0", "--pin", "cd=!23")["cd"]
    with pi_for("spi:0.0", cd=None) as pi:
        assert "--pin cd=none" in doctor(pi, "spi:0.0", "--pin", "cd=!23", status=0)["cd"]


def test_empty_socket(doctor):
    with pi_for("gpio:rpigpio") as pi:
        pi.card.remove()
        assert "Insert a card" in doctor(pi, "gpio:rpigpio")["card"]


def test_locked_cards(doctor):
    with pi_for("spi:0.0") as pi:
        pi.card.write_protect_tab = True
        assert "away from LOCK" in doctor(pi, "spi:0.0", status=0)["wp"]
        pi.card.write_protect_tab = False
        socket = open_socket("spi:0.0")
        SDCard(socket).password.set(b"secret")
        socket.close()
        pi.card.insert()
        assert "card unlock" in doctor(pi, "spi:0.0", status=0)["lock"]


@pytest.mark.parametrize(("target", "top"), [("spi:0.0", ()), ("gpio:native", ("--hz", "12M"))])
def test_fastest_clock(doctor, target, top):
    with pi_for(target, max_hz=9e6) as pi:
        assert "Use --hz 8000000," in doctor(pi, target, *top, status=0)["clock"]
        assert doctor(pi, target, "--hz", "8000000", status=0) == {}


def test_slow_wires_get_one_piece_of_advice_and_other_commands_still_warn(sdpi):
    with pi_for("spi:0.0", max_hz=9e6):
        assert sdpi("-d", "spi:0.0", "doctor").output.count("--hz") == 1
        assert "--hz" in sdpi("-d", "spi:0.0", "info").stderr


def test_machine_faults(doctor, mocker):
    with pi_for("gpio:rpigpio") as pi:
        assert "do_spi 0" in doctor(pi, "spi:0.0")["back end"]
        with module("RPi.GPIO", None):
            assert "apt install python3-rpi-lgpio" in doctor(pi, "gpio:rpigpio")["back end"]
        (pi.root / "dev/gpiomem").touch()
        mocker.patch("os.access", return_value=False)
        mocker.patch("sdpi.bus.machine.pin_owner", {18: "'i2s'"}.get)
        troubles = doctor(pi, "gpio:rpigpio")
        assert "usermod -aG gpio" in troubles["permissions"]
        assert "GPIO 18 (header pin 12) is in use by 'i2s'" in troubles["pins"]
        assert pi.gpio.calls == 0


def test_the_report_fits_80_columns(sdpi):
    with pi_for("gpio:rpigpio", do=18, di=16):
        lines = sdpi("-d", "gpio:rpigpio", "doctor", status=1).stdout.splitlines()
    assert max(map(len, lines)) <= 80
    assert "ok     model        Raspberry Pi 4 Model B (simulated), BCM2711" in lines
    assert "FAULT  wiring       DI and DO are swapped." in lines
    assert lines[-1] == "1 fault, 0 warnings."


def test_simulated_card(sdpi):
    assert "0 faults, 0 warnings" in sdpi("-d", "sim:card.img", "doctor").stdout
    sdpi("-d", "sim:card.img", "format", "memsds", "--yes")
    os.chmod("card.img", 0o444)
    assert "Make card.img writable" in sdpi("-d", "sim:card.img", "doctor").stdout


@pytest.mark.parametrize("options", [("-d", "card.img"), ("-d", "gpio:x"), ("--pin", "cs=99")])
def test_usage_errors(sdpi, options):
    assert "Error" in sdpi(*options, "doctor", status=2).stderr


@pytest.mark.parametrize("target", BIT_BANGED)
def test_a_pin_that_is_switched_to_a_peripheral(doctor, target):
    with native_pi(SimulatedCard()) as pi:
        pi.registers.give_to_peripheral(18)
        assert "GPIO 18 (header pin 12) is in use by a peripheral" in doctor(pi, target)["pins"]


def test_a_26_pin_header(doctor):
    with pi_for("gpio:rpigpio") as pi:
        (pi.root / "proc/device-tree/model").write_text("Raspberry Pi Model B Rev 2\0")
        assert "26 pins" in doctor(pi, "gpio:rpigpio")["pins"]


def test_a_pi_5s_boot_eeprom_does_not_count_as_spi():
    with SimulatedPi(SimulatedCard(), soc="bcm2712"):
        assert {each.check: each.detail for each in diagnose("spi:0.0")}["spi"] == "not enabled"


@pytest.mark.parametrize(
    ("faults", "status", "says"),
    [
        ({"do": None}, 1, "(header pin 21), is floating"),
        ({"grounded": (9,)}, 1, "(header pin 21), is stuck low."),
        ({"cs": 8}, 1, ". DI and DO may be swapped"),
        ({"pull_ups": False}, 0, "DO has no pull-up"),
    ],
)
def test_spi0s_do_is_probed_through_the_registers(doctor, mocker, faults, status, says):
    mocker.patch.multiple("sdpi.card.startup", _LEFT_BUSY_SECONDS=0.001, _RETRY_SECONDS=0.01)
    with native_pi(SimulatedCard(), SPI0._replace(**faults), "bcm2712") as pi:
        assert says in doctor(pi, "spi:0.0", status=status)["wiring"]


def test_a_do_that_floats_high_is_not_ruled_out(doctor):
    with pi_for("spi:0.0", do=None) as pi:
        pi.header.set_pull(9, "up")
        assert "DO may be unconnected" in doctor(pi, "spi:0.0")["wiring"]


def speeds(target, hz=None):
    """Return the measured KB/s, and the advice on going faster."""
    details = {each.check: each.detail for each in diagnose(target, hz=hz)}
    measured = re.search(r"MHz; measured ([\d,.]+) KB/s", details["clock"])[1]
    return float(measured.replace(",", "")), details.get("speed")


@pytest.mark.parametrize(("max_hz", "clock"), [(25e6, 25e6), (9e6, 8e6)])
def test_speed_is_measured_at_the_clock_that_works(max_hz, clock):
    with pi_for("spi:0.0", max_hz=max_hz):
        measured, advice = speeds("spi:0.0")
    assert 0.85 < measured * 8000 / clock < 1
    assert advice is None


def test_faster_wiring_is_named_only_where_it_would_help(doctor):
    with pi_for("gpio:rpigpio"):
        measured, advice = speeds("gpio:rpigpio")
    assert 40 < measured < 62.5  # two calls a bit, at 1 µs each
    for words in ("-d spi:0.0", "estimated 2,875 KB/s", "-d gpio:native"):
        assert words in advice
    with native_pi(SimulatedCard(), HYDRA):
        assert speeds("gpio:native", hz=400_000)[1] is None
