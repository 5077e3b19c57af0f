"""Traces, as sigrok decodes them."""

from contextlib import closing, contextmanager

import pytest

from sdpi.bus.simulated import SimulatedSocket
from sdpi.bus.trace import TracedBus
from sdpi.card import SDCard
from sdpi.sim import SimulatedCard
from tests.support.needs import run_tool
from tests.support.sdcards import noise

SPI = "spi:clk=CLK:mosi=MOSI:miso=MISO:cs=CS"


@pytest.fixture
def vcd(tmp_path):
    return tmp_path / "bus.vcd"


@contextmanager
def traced(vcd, **options):
    socket = SimulatedSocket(SimulatedCard(**options))
    with closing(TracedBus(socket.bus(), vcd)) as bus:
        yield SDCard(socket, hz=1_000_000, bus=bus)


def sigrok(vcd, *options):
    done = run_tool("sigrok-cli", "-I", "vcd", "-i", vcd, *options)
    assert done.stderr == b""
    return done.stdout


def test_sigroks_sd_decoder_follows_start_up_and_a_write(vcd):
    with traced(vcd, kind="sdsc-v1") as card:
        card.command(24, 3 * 512, data=b"\x07" * 512)
    said = sigrok(vcd, "-P", f"{SPI},sdcard_spi", "-A", "sdcard_spi").decode()
    at = 0
    for phrase in [
        "CMD0 (GO_IDLE_STATE)",
        "R1: 0x01",
        "Turn the SD card CRC option on",
        "ACMD41 (SD_SEND_OP_COND)",
        "R1: 0x00",
        "Set the block length to 512 bytes",
        "CMD9 (SEND_CSD)",
        "Write a block to address 0x0600",
        f"Block data: {[7] * 512}",
        "Data accepted",
    ]:
        at = said.index(phrase, at)


def test_both_directions_are_exact(vcd):
    with traced(vcd) as card:
        card.write(0, noise(2))
        card.read(1)
    assert b"\xfc" + noise(2)[512:] in sigrok(vcd, "-P", SPI, "-B", "spi=mosi")
    assert b"\xfe" + noise(2)[512:] in sigrok(vcd, "-P", SPI, "-B", "spi=miso")


def test_neither_trace_nor_log_depends_on_the_password(vcd, caplog):
    caplog.set_level("DEBUG")
    records = []
    for password in (b"swordfish", b"\x01ther-one"):
        caplog.clear()
        with traced(vcd) as card:
            card.password.set(password)
            card.password.lock(password)
            card.command(16, 2 + len(password))
            card.command(42, data=bytes([0, len(password)]) + password)
            assert not card.password_locked
        records.append((vcd.read_text().partition("$enddefinitions")[2], caplog.messages))
    assert records[0] == records[1]
