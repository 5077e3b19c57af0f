"""What every back end promises about the pins and the switches."""

import subprocess
import sys
from contextlib import closing
from itertools import product

import pytest

from sdpi.bus import open_socket
from sdpi.errors import SetupError
from tests.support.back_ends import LIBRARIES, TARGETS, pi_for, reset_card
from tests.support.needs import ROOT

every_target = pytest.mark.parametrize(
    ("target", "lgpio"), [*product(TARGETS, [False]), *product(LIBRARIES, [True])]
)


@every_target
def test_switches(target, lgpio):
    with pi_for(target, lgpio=lgpio, pull_ups=False) as pi, closing(open_socket(target)) as socket:
        assert socket.name == target
        assert socket.switches() == (True, False)
        pi.card.write_protect_tab = True
        assert socket.switches() == (True, True)
        pi.card.remove()
        assert socket.switches() == (False, None)
        assert not pi.header.outputs


@pytest.mark.parametrize(
    ("faults", "pins", "reads"),
    [
        ({"wp": None}, {}, (True, True)),
        ({"cd": None}, {}, (False, None)),
        ({"wp": None}, {"wp": "none"}, (True, None)),
        ({"cd": None}, {"cd": "none"}, (None, False)),
        ({"cd_inverted": True}, {"cd": "23:inverted"}, (True, False)),
        ({"wp_inverted": True}, {"wp": "!22"}, (True, False)),
    ],
)
def test_unwired_and_inverted_switches(faults, pins, reads):
    with pi_for("gpio:rpigpio", **faults), closing(open_socket("gpio:rpigpio", pins=pins)) as s:
        assert s.switches() == reads


def test_advice_names_the_settings():
    with pi_for("gpio:rpigpio"), closing(open_socket("gpio:rpigpio", pins={"wp": "!4"})) as socket:
        for words in ("--pin cd=none", "--pin cd=23:inverted", "header pin 16"):
            assert words in socket.no_card_advice()
        for words in ("LOCK", "--pin wp=none", "--pin wp=4.", "header pin 7"):
            assert words in socket.locked_advice()


@every_target
@pytest.mark.parametrize("pull_ups", [True, False])
def test_closing_in_mid_command_leaves_cs_high(target, lgpio, pull_ups):
    with pi_for(target, lgpio=lgpio, pull_ups=pull_ups) as pi:
        for _ in range(2):
            socket = open_socket(target)
            bus = socket.bus()
            assert socket.bus() is bus
            assert not pi.card.selected
            assert reset_card(bus) == b"\xff\x01"
            bus.select()
            socket.close()
            socket.close()
            assert not pi.card.selected
            assert pi.header.pulls[pi.header.wiring.cs] == "up"
            assert not pi.header.outputs
            assert not pi.lgpio.claims
            assert target == "spi:0.0" or pi.header.pulls[16] == "floating"
        assert not pi.card.violations
        with pytest.raises(SetupError, match="closed"):
            socket.bus()


@pytest.mark.parametrize("target", ["gpio:rpigpio", "gpio:gpiozero"])
def test_cs_stays_high_when_a_program_dies_with_the_card_selected(target):
    program = f"""
import atexit
atexit.register(lambda: print(pi.card.selected, pi.header.pulls[19], pi.header.outputs))
from sdpi.bus import open_socket
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import HYDRA, SimulatedPi
pi = SimulatedPi(SimulatedCard(), HYDRA._replace(pull_ups=False)).__enter__()
open_socket({target!r}).bus().select()
raise KeyboardInterrupt
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "False up {}\n"
    assert done.stderr.endswith("KeyboardInterrupt\n")


@every_target
def test_a_second_socket_reads_the_switches_but_gets_no_bus(target, lgpio):
    with pi_for(target, lgpio=lgpio, pull_ups=False) as pi, closing(open_socket(target)) as first:
        first.bus().select()
        with closing(open_socket(target)) as second:
            assert second.switches() == (True, False)
            with pytest.raises(SetupError, match="in use by another sdpi"):
                second.bus()
        assert pi.card.selected
        pi.card.write_protect_tab = True
        assert first.switches() == (True, True)


@pytest.mark.parametrize("target", LIBRARIES)
@pytest.mark.parametrize("lgpio", [False, True])
def test_a_busy_pin_is_named_and_nothing_stays_claimed(target, lgpio):
    with pi_for(target, lgpio=lgpio) as pi, closing(open_socket(target)) as socket:
        cs = pi.header.wiring.cs
        pi.header.busy.add(cs)
        with pytest.raises(SetupError, match=rf"GPIO {cs} \(header pin \d+\) is in use.*--pin"):
            socket.bus()
        assert not pi.header.outputs
        pi.header.busy.clear()
        assert reset_card(socket.bus()) == b"\xff\x01"
