"""scripts/hardware-test, on the simulated card."""

import os
import random
import shlex
import subprocess
import sys

import pytest

from tests.support.needs import ROOT

CONTENTS = random.Random(9).randbytes(1 << 20)

# Takes the card out before the third `status`, and puts it back locked before the fourth.
HAND = """case "$*" in *status*)
    echo >> looks
    case $(wc -l < looks) in
        3) echo '{"card_present": false}'; exit;;
        4) chmod a-w card.img;;
    esac
esac"""


@pytest.fixture
def card(tmp_path):
    path = tmp_path / "card.img"
    path.write_bytes(CONTENTS)
    return path


@pytest.fixture
def hardware_test(tmp_path, card):
    """Run the script. `fault` is shell that runs before each sdpi command."""

    def run(*options, answers="", fault=""):
        sdpi = tmp_path / "sdpi"
        sdpi.write_text(f'#!/bin/sh\n{fault}\nexec {shlex.quote(sys.executable)} -m sdpi "$@"\n')
        sdpi.chmod(0o755)
        return subprocess.run(
            [sys.executable, ROOT / "scripts/hardware-test", "-d", "sim:card.img", *options],
            env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)},
            cwd=tmp_path,
            input=answers,
            capture_output=True,
            text=True,
        )

    return run


def test_it_passes_and_puts_the_data_back(hardware_test, card):
    done = hardware_test(answers="y\ny\ny\n", fault=HAND)
    assert done.returncode == 0, done.stderr
    assert "ok     erase two sectors and no others" in done.stdout
    assert "ok     WP sees a locked card" in done.stdout
    assert card.read_bytes() == CONTENTS
    assert not list(card.parent.glob("*.bin"))


def test_it_writes_nothing_unasked(hardware_test, card):
    modified = card.stat().st_mtime_ns
    done = hardware_test()
    assert (done.returncode, card.stat().st_mtime_ns) == (1, modified)
    assert "add --yes" in done.stderr


def test_a_lost_write_fails_it_and_the_data_still_goes_back(hardware_test, card):
    done = hardware_test("--yes", fault='case "$*" in *"write 2033"*) exit 0;; esac')
    assert (done.returncode, done.stderr) == (1, "FAILED write one sector\n")
    assert card.read_bytes() == CONTENTS


def test_the_printed_command_rescues_a_card_that_was_pulled(hardware_test, card, sdpi):
    pulled = '[ -e out ] && exit 3; case "$*" in *write*) touch out;; esac'
    done = hardware_test("--yes", fault=pulled)
    assert done.returncode == 1
    assert card.read_bytes() != CONTENTS
    sdpi(*shlex.split(done.stdout.splitlines()[-1])[1:], "--yes")
    assert card.read_bytes() == CONTENTS
