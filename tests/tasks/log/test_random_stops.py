"""However and whenever a logger ends, each row that it reported as stored is on the card."""

import io
import random
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard
from tests.support import mat
from tests.support.cards import blank_image
from tests.support.terminal import COMMAND

LIBRARY_LOGGER = """
import sys, sdpi
with sdpi.open("card.img") as disk, disk.volume().logger() as log:
    for line in sys.stdin:
        log.append(*map(int, line.split(",")))
        log.flush()
        print(log.written, flush=True)
"""


def csv_of(records):
    return "".join(f"{time},{sensor},{value}\n" for time, sensor, value in records).encode()


class Bursts(io.RawIOBase):
    """Gives rows, in pieces that end anywhere."""

    def __init__(self, chance):
        self._chance, self._text = chance, io.BytesIO(csv_of(mat.readings(3000)))

    def read(self, size=-1):
        return self._text.read(self._chance.choice([7, 30, 900]))


@pytest.fixture
def image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sdpi.open(blank_image(Path("card.img"), 1 << 20)) as disk:
        disk.format("mat", segment=2)
    return "card.img"


def assert_keeps(image, reported):
    with sdpi.open(image, read_only=True) as disk:
        found = mat.read_log(disk.device)
    assert found == mat.readings(max(reported, len(found)))


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_a_card_that_loses_power(image, seed, live, caplog):
    chance, card, stored = random.Random(seed), SimulatedCard(image), [0]
    card.cut_power_after(chance.randrange(1, 60))
    with pytest.raises(sdpi.DeviceError), sdpi.open(SimulatedSocket(card)) as disk:
        sdpi.import_log(
            disk, Bursts(chance), live=live, progress=lambda n, _: stored.append(n // 9)
        )
    told = [int(n.replace(",", "")) for n in re.findall("first ([0-9,]+) records", caplog.text)]
    assert_keeps(image, max(stored + told))


@pytest.mark.parametrize("seed", range(4))
def test_a_card_that_is_pulled_from_under_the_command(image, seed, sdpi_with_pulled_card):
    said = sdpi_with_pulled_card(after=random.Random(seed).randrange(25, 50))
    assert_keeps(image, int(re.search("first ([0-9,]+) records", said)[1].replace(",", "")))


@pytest.fixture
def sdpi_with_pulled_card(sdpi, monkeypatch):
    def run(after):
        def switches(socket, real=SimulatedSocket.switches):
            if socket.card.sectors_written >= after:
                socket.card.remove()
            return real(socket)

        monkeypatch.setattr(SimulatedSocket, "switches", switches)
        words = ("-d", "sim:card.img", "log", "append", "--live")
        return sdpi(*words, input=csv_of(mat.readings(6000)), status=3).stderr

    return run


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_program_that_is_stopped(image, stop):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", LIBRARY_LOGGER], **pipes) as job:
        job.stdin.write(csv_of(mat.readings(2000)))
        job.stdin.flush()
        reports = [job.stdout.readline() for _ in range(random.Random(stop).randrange(1, 200))]
        job.send_signal(stop)
        reports += job.stdout.readlines()
    assert_keeps(image, int(reports[-1]))


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_the_command_is_read_while_it_runs_and_then_stopped(image, stop):
    chance, words = random.Random(stop), [*COMMAND, "-d", image, "log", "append", "--live"]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    if stop == signal.SIGTERM:  # as a script's background job, which ignores Ctrl-C
        words = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", *words]
    with subprocess.Popen(words, **pipes) as job:
        job.stdin.write(b"faulty,row\n")
        assert b"Skipped" in job.stderr.readline()  # so it holds the card
        sent, seen, enough = 0, [], chance.randrange(100, 400)
        while len(seen) < enough:
            job.stdin.write(csv_of(mat.readings(5, sent)))
            sent += 5
            with sdpi.open(image, read_only=True) as disk:
                seen = mat.read_log(disk.device) if sent % 100 == 0 else seen
            assert seen == mat.readings(len(seen))
        job.stdin.write(csv_of(mat.readings(300, sent)))
        job.send_signal(stop)
        said = job.stderr.read().decode()
    if stop != signal.SIGKILL:
        assert f"The first {sent + 300:,} records were appended" in said
    assert_keeps(image, len(seen) if stop == signal.SIGKILL else sent + 300)
