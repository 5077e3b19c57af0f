"""The library back ends on the real lgpio, rpi-lgpio and gpiozero."""

import json
import os
import random
from pathlib import Path

import pytest

from tests.support.real_libraries import RealLibraryPi, build_kernel

COMMAND = """
from sdpi.cli import main

def sdpi(*words):
    try:
        main(["-d", {target!r}, *words])
    except SystemExit as end:
        assert not end.code, words
"""
NOBODY_MAY_WRITE = "/proc"  # not even root


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    return build_kernel(tmp_path_factory.mktemp("kernel"))


@pytest.fixture
def pi(kernel, tmp_path):
    return RealLibraryPi(kernel, tmp_path / "pi")


@pytest.mark.parametrize(
    ("target", "watcher"), [("gpio:rpigpio", "gpio:gpiozero"), ("gpio:gpiozero", "gpio:rpigpio")]
)
def test_save_and_load_from_a_read_only_folder_beside_a_watcher(
    pi, sdpi, tmp_path, target, watcher
):
    data = random.Random(1).randbytes(300)
    Path("in.bin").write_bytes(data)
    sdpi("-d", "sim:card.img", "format", "sfs", "--yes")
    job = f"""
sdpi("save", "{tmp_path}/in.bin", "A:MONITOR.BIN", "--address", "1800h")
sdpi("load", "A:MONITOR.BIN", "{tmp_path}/out.bin")
assert not card.violations
"""
    with pi.start(COMMAND.format(target=watcher) + "sdpi('status', '--watch')") as watching:
        try:
            assert "present" in watching.stdout.readline()
            program = COMMAND.format(target=target) + job
            pi.run(program, NOBODY_MAY_WRITE, CARD=str(tmp_path / "card.img"))
            assert watching.poll() is None
        finally:
            watching.kill()
    assert Path("out.bin").read_bytes() == data
    assert not os.listdir(pi.root / "tmp")  # the watcher's folder, and both temporary ones


@pytest.mark.parametrize("may_unshare", [True, False])
def test_the_current_folder_is_kept_and_stays_empty(pi, tmp_path, may_unshare):
    here, elsewhere = tmp_path / "here", tmp_path / "elsewhere"
    here.mkdir()
    elsewhere.mkdir()
    program = f"""
        import os, sys
        from sdpi.bus import lgpio, open_socket

        if not {may_unshare}:
            lgpio._unshare_current_folder = lambda: False
        assert open_socket("gpio:rpigpio").switches() == (True, False)
        print(os.getcwd(), os.environ["LG_WD"])
    """
    assert pi.run(program, here, LG_WD=str(elsewhere)).split() == [str(here), str(elsewhere)]
    assert os.listdir(here) == os.listdir(elsewhere) == os.listdir(pi.root / "tmp") == []


@pytest.mark.parametrize(
    ("target", "variables"),
    [
        ("gpio:rpigpio", {}),
        ("gpio:gpiozero", {}),
        ("gpio:gpiozero", {"GPIOZERO_PIN_FACTORY": "rpigpio"}),
    ],
)
def test_pins_and_system_calls(pi, target, variables):
    program = f"""
        import atexit, json, random

        def show():
            pulls = [header.pulls[gpio] for gpio in (16, 17, 18, 19, 22, 23)]
            print(json.dumps([claimed(), list(header.outputs), pulls, card.selected]))

        atexit.register(show)
        from sdpi.bus import open_socket

        socket = open_socket({target!r})
        assert socket.switches() == (True, False) and claimed() == []
        bus = socket.bus()
        assert claimed() == [16, 17, 18, 19] and not card.selected
        bus.set_clock(25_000_000)
        start = system_calls()
        bus.read(64)
        after_read = system_calls()
        bus.write(random.Random(1).randbytes(64))
        print([(after_read - start) / 512, (system_calls() - after_read) / 512])
        bus.set_clock(400_000)
        start = system_calls()
        bus.write(bytes(8))
        assert system_calls() - start == 1 + 2 * 64  # DI once, then only the clock
        bus.select()
        socket.close()
        show()
        open_socket({target!r}).bus().select()
    """
    (reading, writing), closed, at_exit = map(json.loads, pi.run(program, **variables).splitlines())
    assert 3 <= reading < 3.01
    assert 2 <= writing < 2.6
    assert closed == at_exit == [[], [], ["floating"] * 3 + ["up"] * 3, False]


def test_a_busy_card_names_the_other_sdpi_and_its_switches_can_be_read(pi):
    holder = """
        from sdpi.bus import open_socket
        socket = open_socket("gpio:gpiozero")
        socket.bus()
        print("open")
        input()
    """
    second = """
        from sdpi.bus import open_socket
        socket = open_socket("gpio:rpigpio")
        assert socket.switches() == (True, False)
        try:
            socket.bus()
        except OSError as error:
            print(error)
        from sdpi.doctor import diagnose
        print(list(diagnose("gpio:rpigpio"))[-1].detail)
    """
    with pi.start(holder) as first:
        assert first.stdout.readline() == "open\n"
        assert pi.run(second).count(f"another sdpi command or program (process {first.pid})") == 2


def test_a_program_keeps_its_own_use_of_the_libraries(pi):
    pi.run("""
        import RPi.GPIO as GPIO
        from gpiozero import LED
        import sdpi

        GPIO.setmode(GPIO.BOARD)
        GPIO.setup(16, GPIO.IN, pull_up_down=GPIO.PUD_UP)  # CD
        with sdpi.open("gpio:rpigpio") as disk:
            assert disk.switches() == (True, False) and disk.card.sectors
            assert GPIO.input(16) == 0
            GPIO.cleanup()
            assert disk.switches() == (True, False)
        assert claimed() == [] and not card.selected

        with LED(17), sdpi.open("gpio:gpiozero") as disk:
            try:
                disk.card
                raise AssertionError
            except sdpi.SetupError as error:
                assert "a gpiozero device" in str(error)
        with sdpi.open("gpio:gpiozero") as disk:
            assert disk.card.sectors
        with LED(17, initial_value=True):
            assert header.outputs == {17: 1}
    """)


def test_a_programs_own_mocks_are_used_although_lgpio_is_loaded(pi):
    pi.run("""
        import sys
        from unittest.mock import MagicMock
        import lgpio
        from gpiozero import Device
        from gpiozero.pins.mock import MockFactory
        from sdpi.bus import open_socket

        gpio = sys.modules["RPi.GPIO"] = MagicMock()
        sys.modules["RPi"] = MagicMock(GPIO=gpio)
        socket = open_socket("gpio:rpigpio")
        socket.bus().select()
        gpio.output.assert_called_with(19, 0)
        socket.close()

        Device.pin_factory = MockFactory()
        open_socket("gpio:gpiozero").bus().select()
        assert Device.pin_factory.pin(19).function == "output"
        assert not header.outputs
    """)
