"""The native back end: on modelled registers, and as compiled for this machine."""

import importlib
import struct
import threading
import time
from contextlib import closing

import pytest

from sdpi.bus import open_socket
from sdpi.errors import SetupError
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import HYDRA, SPI0, SimulatedPi
from sdpi.sim.hardware.header import GPIOS
from tests.support.back_ends import BIT_BANGED, reset_card
from tests.support.emulator import EXTENSION, native_pi
from tests.support.gpio_registers import MODELS
from tests.support.needs import missing

every_soc = pytest.mark.parametrize("soc", MODELS)
OFFSETS, PINS = (0, 4, 8), (17, 18, 16)


@every_soc
@pytest.mark.parametrize("pins", [(16, 17, 18, 19, 22, 23), (27, 0, 9, 10, 15, 20)])
def test_no_other_pin_is_touched(soc, pins):
    settings = dict(zip(HYDRA._fields, pins, strict=False))
    with native_pi(SimulatedCard(), HYDRA._replace(pull_ups=False, **settings), soc) as pi:
        others = [gpio for gpio in GPIOS if gpio not in pins]
        for gpio in others[::2]:
            pi.registers.give_to_peripheral(gpio)
        before = [pi.registers.state(gpio) for gpio in others]
        with closing(open_socket("gpio:native", pins=settings)) as socket:
            assert socket.switches() == (True, False)
            assert reset_card(socket.bus()) == b"\xff\x01"
            assert socket.bus().read(1) == b"\xff"  # only the Pi's pull-up holds DO now
            assert [pi.registers.state(gpio) for gpio in others] == before
        assert [pi.registers.state(gpio) for gpio in others] == before
        assert not pi.header.outputs
        assert pi.header.pulls[settings["cs"]] == "up"
        assert not pi.card.violations


@every_soc
def test_cs_never_dips_while_it_is_claimed(soc, mocker):
    with native_pi(SimulatedCard(), soc=soc) as pi, closing(open_socket("gpio:native")) as socket:
        select = mocker.spy(pi.card, "select")
        socket.bus()
    select.assert_not_called()


@every_soc
@pytest.mark.parametrize("target", BIT_BANGED)
def test_a_peripherals_pin_is_refused(soc, target):
    with native_pi(SimulatedCard(), soc=soc) as pi, closing(open_socket(target)) as socket:
        pi.registers.give_to_peripheral(18)
        before = [pi.registers.state(gpio) for gpio in GPIOS]
        with pytest.raises(SetupError, match=r"GPIO 18 .* a peripheral"):
            socket.bus()
        assert [pi.registers.state(gpio) for gpio in GPIOS] == before


@pytest.fixture
def extension():
    try:
        return importlib.import_module(EXTENSION)
    except ImportError:
        return missing("the C extension is not built")


@pytest.mark.parametrize("soc", ["bcm2711", "bcm2712"])
def test_the_real_mapping_and_extension_on_a_plain_file(soc, extension):
    model = MODELS[soc]
    level, clear = (0x34, 0x28) if soc == "bcm2711" else (0x10008, 0x13000)
    memory = bytearray(model.size)
    struct.pack_into("<I", memory, level, 1 << 22)
    with SimulatedPi(SimulatedCard(), soc=soc) as pi:
        if soc == "bcm2712":
            struct.pack_into("<56I", memory, 0, *[0, 0x9F] * 28)
        node = pi.root / model.node.lstrip("/")
        node.write_bytes(memory)
        with closing(open_socket("gpio")) as socket, node.open("r+b", buffering=0) as registers:
            assert (socket.name, socket.switches()) == ("gpio:native", (True, True))
            assert socket.bus().read(2) == b"\0\0"
            registers.seek(level)
            registers.write(struct.pack("<I", 1 << 16))
            assert socket.bus().read(2) == b"\xff\xff"
            assert struct.unpack_from("<I", node.read_bytes(), clear) == (1 << 17,)


def test_other_threads_run_during_a_shift(extension):
    window = bytearray(12)
    received = set()
    arguments = (window, OFFSETS, PINS, 20_000, b"\xff" * 1000, True)
    shifter = threading.Thread(target=lambda: received.update(extension.shift(*arguments)))
    shifter.start()
    # DO goes high only after the first edge, so only a shift still running can see it.
    while not any(window):
        time.sleep(0)
    window[8:] = struct.pack("<I", 1 << 16)
    shifter.join()
    assert 0xFF in received


@pytest.mark.parametrize(
    ("offsets", "pins", "spins"),
    [
        ((0, 4, 12), PINS, 1),
        ((-4, 4, 8), PINS, 1),
        ((0, 2, 8), PINS, 1),
        (OFFSETS, (17, 18, 32), 1),
        (OFFSETS, PINS, 0),
        (OFFSETS, PINS, 1 << 32),
    ],
)
def test_the_extension_checks_its_arguments(extension, offsets, pins, spins):
    window = bytearray(12)
    with pytest.raises(ValueError, match=r"register|pin|spins"):
        extension.shift(window, offsets, pins, spins, b"\x55", True)
    assert not any(window)


def test_a_pi_5s_outputs_get_8_ma_until_they_are_closed():
    with native_pi(SimulatedCard(), soc="bcm2712") as pi:
        pads = pi.registers.pads
        pads[18] |= 0x31  # 12 mA and fast slew, left by another program
        with closing(open_socket("gpio:native")) as socket:
            socket.bus()
            assert [pads[gpio] & 0x31 for gpio in (16, 17, 18, 19)] == [0x10, 0x20, 0x20, 0x20]
        assert [pads[gpio] & 0x31 for gpio in (16, 17, 18, 19)] == [0x10, 0x10, 0x31, 0x10]


@pytest.mark.parametrize(
    ("soc", "kernels_pull"), [("bcm2837", "down"), ("bcm2711", "down"), ("bcm2712", "floating")]
)
def test_spi0s_do_is_pulled_up_while_the_card_is_open(soc, kernels_pull):
    with native_pi(SimulatedCard(), SPI0, soc) as pi:
        if soc == "bcm2712":
            pi.registers[pi.registers.PADS[9]] = 0x71
        with closing(open_socket("spi:0.0")) as socket:
            function = pi.registers.state(9)[0]
            socket.bus()
            assert (pi.header.pulls[9], pi.registers.state(9)[0]) == ("up", function)
        assert pi.header.pulls[9] == kernels_pull
