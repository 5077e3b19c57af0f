import errno
from contextlib import closing

import pytest

from sdpi.bus import open_socket
from sdpi.errors import DeviceError, SetupError
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import SimulatedPi
from tests.support.back_ends import pi_for, reset_card


@pytest.fixture
def pi():
    with pi_for("spi:0.0") as pi:
        yield pi


@pytest.mark.parametrize(("bufsiz", "calls"), [(None, 3), (65536, 3), (1024, 10)])
def test_long_transfers_are_cut_to_fit(pi, bufsiz, calls):
    if bufsiz:
        parameter = pi.root / "sys/module/spidev/parameters/bufsiz"
        parameter.parent.mkdir(parents=True)
        parameter.write_text(f"{bufsiz}\n")
    with closing(open_socket("spi:0.0")) as socket:
        bus = socket.bus()
        bus.write(b"")
        assert bus.read(0) == b""
        assert bus.read(10_000) == b"\xff" * 10_000
    assert pi.spidev.calls == calls


def test_the_last_programs_mode_is_undone(pi):
    pi.spidev.SpiDev(0, 0).mode = 3
    with closing(open_socket("spi:0.0")) as socket:
        assert reset_card(socket.bus()) == b"\xff\x01"
    assert not pi.card.violations


def test_polls_last_as_long_as_a_call_costs(pi):
    with closing(open_socket("spi:0.0")) as socket:
        assert socket.bus().poll_bytes == 1
        socket.bus().set_clock(25e6)
        assert socket.bus().poll_bytes == 78


def test_missing_port_lists_those_that_are_on(pi):
    with pytest.raises(SetupError, match=r"no /dev/spidev1.0.*overlay.*spi:0.0, spi:0.1"):
        open_socket("spi:1.0")


def test_a_failed_transfer_names_the_port(pi, mocker):
    mocker.patch.object(pi.spidev, "transfer", side_effect=OSError(errno.ETIMEDOUT, "timed out"))
    with closing(open_socket("spi:0.0")) as socket:
        for transfer in (socket.bus().exchange, socket.bus().write):
            with pytest.raises(DeviceError, match=r"/dev/spidev0\.0 failed: timed out"):
                transfer(b"\xff")


def test_a_pi_5s_boot_eeprom_is_hidden_and_refused(mocker):
    with SimulatedPi(SimulatedCard(), soc="bcm2712") as pi:
        assert (pi.root / "dev/spidev10.0").exists()
        with pytest.raises(SetupError, match="not enabled") as refusal:
            open_socket("spi:0.0")
        assert "10.0" not in str(refusal.value)
        opening = mocker.spy(pi.spidev, "SpiDev")
        with pytest.raises(SetupError, match="boot EEPROM"):
            open_socket("spi:010.0")
        opening.assert_not_called()
