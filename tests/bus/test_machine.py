import ctypes
import os
from contextlib import closing, nullcontext

import pytest

from sdpi.bus import machine, open_socket
from sdpi.errors import SetupError
from tests.support.back_ends import BIT_BANGED, pi_for
from tests.support.needs import run_tool

# Answers as the kernel would, from the kernel's own header. The header's chip is not the first.
KERNEL = r"""
#include <linux/gpio.h>
#include <string.h>

int answer(int chip, unsigned request, void *argument, unsigned size)
{
    struct gpiochip_info *info = argument;
    struct gpio_v2_line_info *line = argument;

    if (request == GPIO_GET_CHIPINFO_IOCTL && size == sizeof *info) {
        strcpy(info->label, chip == 11 ? "pinctrl-rp1" : "gpio-brcmstb@107d508500");
        return 0;
    }
    if (request != GPIO_V2_GET_LINEINFO_IOCTL || size != sizeof *line)
        return -1;
    line->flags = GPIO_V2_LINE_FLAG_INPUT;
    if (chip != 11 || line->offset == 8 || line->offset == 18 || line->offset == 24)
        line->flags |= GPIO_V2_LINE_FLAG_USED;
    strcpy(line->consumer, line->offset == 8 ? "spi0 CS0" : line->offset == 24 ? "lg" : "");
    return 0;
}
"""


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    library = tmp_path_factory.mktemp("kernel") / "kernel.so"
    run_tool("gcc", "-shared", "-fPIC", "-xc", "-", "-o", library, input=KERNEL.encode())
    return ctypes.CDLL(str(library))


@pytest.fixture
def add_chips(kernel, mocker):
    def ioctl(chip, request, argument):
        buffer = ctypes.create_string_buffer(argument, len(argument))
        number = int(os.path.basename(chip.name).removeprefix("gpiochip"))
        assert kernel.answer(number, ctypes.c_uint(request), buffer, len(argument)) == 0
        return buffer.raw

    def add(pi):
        for number in (10, 11):
            (pi.root / f"dev/gpiochip{number}").touch()
        mocker.patch("fcntl.ioctl", ioctl)

    return add


def test_pin_owners_come_from_the_headers_chip(add_chips):
    with pi_for("gpio") as pi:
        assert machine.pin_owner(8) is None
        add_chips(pi)
        owners = [machine.pin_owner(gpio) for gpio in (8, 17, 18, 24)]
    assert owners == ["'spi0 CS0'", None, "the kernel", "a program on lgpio"]


@pytest.mark.parametrize("target", BIT_BANGED)
def test_a_pin_that_the_kernel_holds_is_never_touched(target, add_chips):
    with pi_for(target) as pi, closing(open_socket(target)) as socket:
        add_chips(pi)
        with pytest.raises(SetupError, match=r"GPIO 18 \(header pin 12\) is in use by the kernel"):
            socket.bus()
        assert [pi.header.pulls[gpio] for gpio in (16, 17, 18, 19)] == ["down"] * 4


def test_ce0_is_refused_as_chip_select(add_chips):
    with pi_for("spi:0.0") as pi, closing(open_socket("spi:0.0", pins={"cs": 8})) as socket:
        add_chips(pi)
        with pytest.raises(SetupError, match="in use by 'spi0 CS0'"):
            socket.bus()


@pytest.mark.parametrize(
    ("compatible", "soc"),
    [
        ("raspberrypi,model-zero-w\0brcm,bcm2835\0", "bcm2835"),
        ("raspberrypi,3-model-b-plus\0brcm,bcm2837\0", "bcm2837"),
        ("raspberrypi,400\0brcm,bcm2711\0", "bcm2711"),
        ("raspberrypi,5-model-b\0brcm,bcm2712\0", "bcm2712"),
        ("radxa,rock-5b\0rockchip,rk3588\0", None),
    ],
)
def test_soc(compatible, soc):
    with pi_for("gpio") as pi:
        (pi.root / "proc/device-tree/compatible").write_text(compatible)
        assert machine.soc() == soc
        assert machine.top_cpu_hz() > 3e9  # unknown, so above any Pi's


@pytest.mark.parametrize(
    ("group", "mode", "advice"),
    [
        (20, 0o660, "Run 'sudo usermod -aG dialout $USER'"),
        (20, 0o600, "udev rule that gives the group gpio"),
        (0, 0o660, "udev rule that gives the group gpio"),
    ],
)
def test_advice_names_the_nodes_own_group(mocker, group, mode, advice):
    mocker.patch("grp.getgrgid").return_value.gr_name = "dialout"
    mocker.patch("os.getegid", return_value=1000)
    stat = mocker.patch("os.stat", return_value=mocker.Mock(st_gid=group, st_mode=mode))
    error = machine.no_permission(["/dev/gpiochip0"], "gpio")
    mocker.stop(stat)
    assert advice in str(error)


@pytest.mark.parametrize("target", BIT_BANGED)
def test_a_switch_that_another_sdpi_is_reading_is_waited_for(target, mocker):
    with pi_for(target):
        owners = [machine.KERNEL, machine.LGPIO, machine.LGPIO, machine.KERNEL] + [None] * 2
        mocker.patch.object(machine, "pin_owner", side_effect=owners)
        open_socket(target).close()
        mocker.patch.object(machine, "pin_owner", return_value=machine.LGPIO)
        with pytest.raises(SetupError, match=r"GPIO 22 .* in use by a program on lgpio"):
            open_socket(target)


@pytest.mark.parametrize(
    ("model", "short"),
    [
        ("Raspberry Pi Model B Rev 2", True),
        ("Raspberry Pi Model B (no P5)", True),
        ("Raspberry Pi Model A", True),
        ("Raspberry Pi Model A Plus Rev 1.1", False),
        ("Raspberry Pi Model B+ Rev 1.2", False),
        ("Raspberry Pi 2 Model B Rev 1.1", False),
    ],
)
def test_pins_that_a_26_pin_header_lacks_are_refused(model, short):
    refusal = pytest.raises(SetupError, match=r"26 pins, so it lacks GPIO 19 .*spi:0\.0")
    for target in ("gpio:rpigpio", "spi:0.0"):
        with pi_for(target) as pi, closing(open_socket(target)) as socket:
            (pi.root / "proc/device-tree/model").write_text(model)
            with refusal if short and target != "spi:0.0" else nullcontext():
                socket.bus()
