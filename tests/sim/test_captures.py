"""Replay recordings of real cards: given the same bytes, ours must give the same answers."""

import re

from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import SDCard
from sdpi.sim import Quirk, SimulatedCard, Timing
from tests.support.needs import shared

XMORE_CSD = bytes.fromhex("005e00325f5983d2edb77f8f964000f7")
SIGROK_BLOCK = b"Sigrok rocks".ljust(512, b"\0")
HZ = 1_000_000
BYTE_SECONDS = 8 / HZ


def periods(name):
    """Return MOSI and MISO for each time that CS was low."""
    text = shared(f"hardware/captures/{name}.txt").read_text()
    lines = [
        b"".join(bytes.fromhex(byte) * int(times or 1) for byte, times in runs)
        for line in re.findall(r"^m[oi]s[io] (.*)", text, re.MULTILINE)
        if (runs := re.findall(r"(\w\w)(?:\*(\d+))?", line))
    ]
    assert lines
    return zip(lines[::2], lines[1::2], strict=True)


def replay(card, name):
    for mosi, miso in periods(name):
        card.select()
        assert card.exchange(mosi, HZ).hex() == miso.hex()
        card.deselect()


def xmore():
    card = SimulatedCard(
        kind="sdsc-v1", sectors=1_002_496, timing=Timing(first_block=6.5 * BYTE_SECONDS)
    )
    card.registers.csd = XMORE_CSD
    return card


def running(*quirks, **timing):
    """These recordings begin after start-up, with CRC off. Delays are the card's own."""
    card = SimulatedCard(quirks=quirks, timing=Timing(**timing))
    SDCard(SimulatedSocket(card)).command(59, 0)
    return card


def test_start_up_and_csd():
    card = xmore()
    replay(card, "xmore-512mb-init-csd")
    assert set(card.violations) == {
        "clock above 400000 Hz during start-up",
        "fewer than 74 clocks before the first CMD0",
    }


def test_three_reads():
    card = xmore()
    card.poke(1, b"A" * 1536)
    replay(card, "xmore-512mb-read-3-blocks")


def test_a_read():
    card = running(first_block=38.5 * BYTE_SECONDS)
    card.poke(15, SIGROK_BLOCK)
    replay(card, "read-single-block")
    assert card.violations == ["DI not high while the card was answering or busy"]


def test_a_write_and_its_busy():
    card = running(Quirk.HIGH_BITS_IN_DATA_RESPONSE, programming=25_213.5 * BYTE_SECONDS)
    replay(card, "write-single-block")
    assert card.peek(15) == SIGROK_BLOCK
    assert "no gap after the card's answer" in card.violations


def test_a_write_that_breaks_off():
    card = running()
    replay(card, "write-start-truncated")
    assert card.sectors_written == 0
