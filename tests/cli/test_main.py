"""Global options, configuration, help, and the commands that act on the card as a whole."""

import json
import os
import subprocess
import sys
from pathlib import Path

import click
import pytest

from sdpi import __version__
from sdpi.cli import main
from sdpi.cli.session import Session
from tests.support.cards import blank_image
from tests.support.terminal import COMMAND, on_terminal


def all_commands(command=main, words=()):
    yield words
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from all_commands(command.get_command(context, name), (*words, name))


def test_every_help_has_an_example_and_fits_80_columns(sdpi):
    for words in all_commands():
        text = sdpi(*words, "--help").stdout
        assert "Example" in text, words
        assert max(map(len, text.splitlines())) <= 80, words
    assert "..." not in sdpi("--help").stdout.partition("Options:")[2]
    assert sdpi("--version").stdout == f"sdpi {__version__}\n"


@pytest.mark.parametrize(
    "command", ["", "format", "restore", "sector write", "sector erase", "card force-erase"]
)
def test_an_example_that_destroys_data_says_so_and_leaves_the_question_in(sdpi, command):
    text = sdpi(*command.split(), "--help").stdout
    heading, *examples = text[text.index("Example") : text.index("Options:")].splitlines()
    assert "erases" in heading or "overwrites" in heading
    assert not {"-y", "--yes"} & set(" ".join(examples).split())


def test_shell_completion(sdpi):
    assert "_SDPI_COMPLETE" in sdpi("completion", "bash").stdout
    asking = {"_SDPI_COMPLETE": "bash_complete", "COMP_WORDS": "sdpi format me", "COMP_CWORD": "2"}
    assert sdpi(env=asking).stdout.split() == ["plain,memsds", "plain,memdisk"]


def test_status_imports_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "sdpi", "-d", "sim:x.img", "status"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "click" in imports
    for heavy in ("rich", "bincopy", "gpiozero", "sdpi.formats", "sdpi.card"):
        assert heavy not in imports


@pytest.fixture
def config(tmp_path):
    (folder := tmp_path / "config" / "sdpi").mkdir(parents=True)
    return folder / "config.toml"


def session(target=None, pins=(), hz=None):
    return Session(target, None, None, pins, hz, (), False, None)


def test_options_win_over_the_configuration_file(config):
    text = (
        'device = "spi:0.0"\r\nboard = "mine.toml"\r\nhz = "4M"\r\n[pins]\r\ncs = 5\r\nwp = "none"'
    )
    config.write_bytes(text.encode("utf-16"))
    plain = session()
    assert (plain.target, plain.hz, plain.pins) == ("spi:0.0", 4_000_000, {"cs": 5, "wp": "none"})
    assert plain.board == str(config.with_name("mine.toml"))
    assert session(pins=[("cs", "6")], hz=1000).pins == {"cs": "6", "wp": "none"}
    assert (session("gpio").board, session("gpio").pins) == (None, {})


def test_the_device_comes_from_the_option_the_environment_or_the_file(config, sdpi):
    config.write_text('device = "file.img"')
    sdpi("format", "memsds")
    sdpi("format", "memsds", env={"SDPI_DEVICE": "environment.img"})
    sdpi("-d", "option.img", "format", "memsds", env={"SDPI_DEVICE": "unused.img"})
    assert {path.stem for path in Path().glob("*.img")} == {"file", "environment", "option"}


@pytest.mark.parametrize("text", ["devise = 'x'", "hz = 'fast'", "hz = true", "pins = 3", "device"])
def test_a_bad_configuration_is_named(text, config, sdpi):
    config.write_text(text)
    assert "config.toml" in sdpi("status", status=1).stderr


def test_exit_statuses(sdpi, sd_card):
    assert "sdpi format" in sdpi("ls", status=1).stderr
    sdpi("--hz", "fast", "ls", status=2)
    sd_card.write_protect_tab = True
    sdpi("format", "memsds", "--yes", status=4)
    sd_card.remove()
    sdpi("ls", status=3)
    assert sd_card.sectors_written == 0


@pytest.mark.parametrize(
    ("words", "status", "hint"),
    [
        ("ls -d card.img", 2, "before the command"),
        ("sector dump 0 --hz 1M", 2, "before the command"),
        ("lst", 2, "Did you mean 'ls'"),
        ("-d spi0.0 format memsds", 2, "spi:0.0"),
        ("-d GPIO format memsds", 2, "./GPIO"),
        ("-d sin:card.img format memsds", 2, "sim:FILE"),
        ("-d sim:crad.img ls", 1, "crad.img: No such file"),
    ],
)
def test_a_slip_of_the_fingers_gets_a_hint_and_makes_no_file(words, status, hint, sdpi):
    assert hint in sdpi(*words.split(), status=status).stderr
    assert os.listdir() == []


def test_a_home_folder_after_sim(sdpi, tmp_path):
    sdpi("-d", "sim:~/card.img", "format", "memsds", env={"HOME": str(tmp_path)})
    assert os.listdir() == ["card.img"]


def test_a_closed_stream_and_a_narrow_locale(sdpi):
    sdpi("-d", "card.img", "format", "fat12")
    sdpi("-d", "card.img", "put", "-", "/猫", input="cat")
    listing = [*COMMAND, "-d", "card.img", "ls"]
    assert subprocess.run(listing, preexec_fn=lambda: os.close(1)).returncode == 0
    narrow = os.environ | {"PYTHONIOENCODING": "latin-1"}
    assert rb"\u732b" in subprocess.check_output(listing, env=narrow)
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run([*COMMAND, "-d", "card.img", "get", "-r", "/", "out"], env=plain, check=True)
    assert Path("out/_").read_text() == "cat"


def test_watch_reports_each_change_once_and_ignores_bounce(sdpi, sd_card, mocker):
    def wait():
        pass

    events = iter(
        [sd_card.remove, sd_card.insert, wait, sd_card.remove, wait, wait, sd_card.insert, wait]
    )

    def sleep(_):
        next(events, mocker.Mock(side_effect=KeyboardInterrupt))()

    mocker.patch("time.sleep", sleep)
    lines = sdpi("status", "--watch", "--json").stdout.splitlines()
    assert [json.loads(line)["card_present"] for line in lines] == [True, False, True]


def test_info_decodes_the_registers(sdpi, sd_card):
    sdpi("format", "memsds", "--yes", "--label", "Workshop")
    facts = json.loads(sdpi("info", "--json").stdout)
    assert (facts["sectors"], facts["card"]["type"]) == (sd_card.sectors, "sdhc")
    assert {"index": 0, "format": "memsds", "label": "Workshop"}.items() <= facts["volumes"][
        0
    ].items()
    headings = set(sdpi("info", "--registers").stdout.splitlines())
    assert {"CID", "CSD", "OCR", "SCR", "SD STATUS"} <= headings


@pytest.mark.parametrize("words", ["--trace card.img ls", "os extract card.img"])
def test_no_output_replaces_the_card_itself(words, sdpi):
    sdpi("-d", "sim:card.img", "format", "sfs", "--os", "-", input=b"\xea" * 8192)
    assert "the card itself" in sdpi("-d", "sim:card.img", *words.split(), status=1).stderr
    assert os.path.getsize("card.img") == 288 << 20


def test_verbose_and_trace(sdpi):
    result = sdpi("-d", "sim:card.img", "-v", "--trace", "bus.vcd", "sector", "dump", 0)
    assert "READ_SINGLE_BLOCK" in result.stderr
    assert "MISO" in Path("bus.vcd").read_text()


@pytest.mark.parametrize(
    "command",
    [
        ["format", "fat12"],
        ["format", "fat12", "--size", "8M"],
        ["sector", "write", "0", "other.img"],
        ["sector", "erase", "0", "1"],
        ["restore", "other.img"],
    ],
    ids=" ".join,
)
def test_a_destructive_command_asks_first(command, sdpi):
    sdpi("-d", "card.img", "format", "memsds", "--size", "9M", "--label", "Precious")
    blank_image(Path("other.img"), 1024)
    before = Path("card.img").read_bytes()
    refusal = sdpi("-d", "card.img", *command, status=1).stderr
    assert "destroys" in refusal
    assert "--yes" in refusal
    assert on_terminal("-d", "card.img", *command, typed="n\n").status == 1
    assert Path("card.img").read_bytes() == before
    assert on_terminal("-d", "card.img", *command, typed="y\n").status == 0
    assert Path("card.img").read_bytes() != before


def test_progress_is_drawn_only_on_a_terminal(sdpi):
    sdpi("-d", "sim:card.img", "format", "fat16")
    Path("file").write_bytes(bytes(100_000))
    assert sdpi("-d", "sim:card.img", "put", "file", "/").output == ""
    assert "97.7/97.7 KiB" in on_terminal("-d", "sim:card.img", "put", "file", "/").screen


def test_a_new_image_is_sparse_and_a_refused_format_leaves_none(sdpi):
    sdpi("-d", "big.img", "format", "fat32", "--size", "32G")
    assert os.stat("big.img").st_size == 32 << 30
    assert os.stat("big.img").st_blocks * 512 < 1 << 20
    sdpi("-d", "small.img", "format", "memsds", "--size", "1M", status=1)
    assert "segment" in sdpi("-d", "small.img", "format", "sfs", "--segment", 8, status=1).stderr
    assert os.listdir() == ["big.img"]


def test_label(sdpi):
    sdpi("-d", "card.img", "-V", 2, "format", "memsds")
    sdpi("-d", "card.img", "label", "Tapes")
    assert sdpi("-d", "card.img", "-V", 2, "label").stdout == "Tapes\n"
    assert "Choose from: 2" in sdpi("-d", "card.img", "-V", 1, "label", status=1).stderr


def test_raw_sectors(sdpi, sd_card):
    written = sdpi("sector", "write", "0x10", "-", "--yes", input=b"A" * 512 + b"BC")
    assert "510 bytes" in written.stderr
    assert sd_card.peek(16, 2) == b"A" * 512 + b"BC" + bytes(510)
    assert sdpi("sector", "read", 16, 2, "-").stdout_bytes == sd_card.peek(16, 2)
    dump = sdpi("sector", "dump", 16, "--range", "511-514").stdout
    assert dump.split() == ["000001FF", "41", "42", "43", "00", "|ABC.|"]
    assert len(sdpi("sector", "dump", 16).stdout.splitlines()) == 32
    sdpi("sector", "erase", 17, 1, "--yes")
    assert sd_card.peek(16, 2) in (b"A" * 512 + bytes(512), b"A" * 512 + b"\xff" * 512)
    assert "out of range" in sdpi("sector", "read", sd_card.sectors, 1, "x", status=1).stderr
    assert not Path("x").exists()


def test_check_says_what_it_will_change_and_then_mends_it(sdpi):
    sdpi("-d", "card.img", "format", "fat16", "--size", "16M", "--no-partition-table")
    with open("card.img", "r+b") as image:
        image.seek(14)
        image.seek(int.from_bytes(image.read(2), "little") * 512 + 200)
        image.write(b"\xff\xff")
    report = json.loads(sdpi("-d", "card.img", "check", "--json", status=1).stdout)
    assert not report["clean"]
    assert "lost-clusters" in [problem["kind"] for problem in report["problems"]]
    repair = sdpi("-d", "card.img", "check", "--repair").stdout
    assert repair.index("Repair:") < repair.index("Repaired")
    assert sdpi("-d", "card.img", "check").stdout == "No damage found.\n"
