import json
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import mat
from tests.support.cards import blank_image
from tests.support.needs import ROOT, run_tool

ROWS = ["2024-03-04T10:00:00Z,1,215", "2024-03-05T10:00:00Z,2,-7", "2024-03-06T10:00:00Z,3,0"]
CSV = "\n".join(["time,sensor,value", *ROWS, ""])


@pytest.fixture
def log(sdpi):
    sdpi("-d", "card.img", "format", "mat", "--size", "64K", "--segment", 8)
    sdpi("-d", "card.img", "log", "append", "-", input=CSV)
    return lambda *args, **options: sdpi("-d", "card.img", "log", *args, **options)


def start(*args, **options):
    command = [sys.executable, "-m", "sdpi", "-d", Path("card.img").resolve(), "log", *args]
    return subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, **options)


def test_the_round_trip_on_the_simulated_card(sdpi):
    Path("in.csv").write_text(CSV)
    card = ("-d", "sim:card.img")
    sdpi(*card, "format", "mat", "--segment", 4096)
    assert sdpi(*card, "log", "append", "in.csv").stdout == "Appended 3 records.\n"
    assert "3 records" in sdpi(*card, "log", "export", "out.csv").stderr
    assert Path("out.csv").read_text() == CSV
    (volume,) = json.loads(sdpi(*card, "info", "--json").stdout)["volumes"]
    assert (volume["format"], volume["segment_sectors"]) == ("mat", 4096)


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        (["--since", "2024-03-05T10:00:00Z"], [1, 2]),
        (["--until", "2024-03-05 11:00+01:00"], [0, 1]),
        (["--since", "2024-03-05", "--until", "1709700000"], [1]),
        (["--sensor", "1,9", "--sensor", "3"], [0, 2]),
    ],
)
def test_filters(log, options, kept):
    assert log("export", "-", *options).stdout.splitlines()[1:] == [ROWS[n] for n in kept]


def test_the_name_or_an_option_picks_the_format(log):
    log("export", "out.JSONL")
    text = Path("out.JSONL").read_text()
    assert text == log("export", "--format", "jsonl").stdout
    assert [json.loads(line)["value"] for line in text.splitlines()] == [215, -7, 0]
    log("export", "out.bin")
    assert Path("out.bin").read_bytes() == Path("card.img").read_bytes()[1024:1536]
    log("plot", "out.png")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_other_types_and_layouts(log):
    assert ",2,4294967289\n" in log("export", "--type", "u32").stdout
    lines = log("export", "--layout", "IBhh", "--fields", "time, id, low, high").stdout.splitlines()
    assert (lines[0], lines[2]) == ("time,id,low,high", "2024-03-05T10:00:00Z,2,-7,-1")


def test_the_options_that_say_how_a_file_is_spelt(log):
    options = ["--type", "f32", "--date-order", "dmy", "--decimal", "comma", "--zone", "Asia/Tokyo"]
    report = log("append", *options, "--json", input="01/02/2025 09:00;9;1,125\n").stdout
    assert json.loads(report) == {"appended": 1}
    assert log("export", "--type", "f32").stdout.endswith("2025-02-01T00:00:00Z,9,1.125\n")


@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        (["export", "out", "--since", "01/02/2024"], 2, "is not valid here"),
        (["export", "out", "--since", "9", "--until", "8"], 2, "later than"),
        (["export", "out", "--layout", "IB"], 2, "together"),
        (["export", "out", "--layout", "IB", "--fields", "a"], 2, "2 fields"),
        (["export", "out", "--format", "raw", "--since", "0"], 2, "no filter"),
        (["export", "out", "--layout", "I", "--fields", "a", "--sensor", "1"], 1, "'sensor'"),
        (["export", "out", "--since", "2025"], 2, "2025-01-31"),
        (["export", "out", "--sensor", "300"], 2, "0 to 255"),
        (["export", "out", "--sensor", "1-3"], 2, "1,2,5"),
        (["export", "card.img"], 1, "the card itself"),
        (["plot", "out", "--sensor", "9"], 1, "no records"),
        (["plot", "out.pdf"], 2, "PNG"),
        (["append", "out"], 1, "No such file"),
        (["append", "--zone", "Mars/Olympus"], 2, "Europe/Berlin"),
        (["append", "card.img"], 1, "Nothing was written"),
    ],
)
def test_a_mistake_changes_no_file(log, args, status, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in log(*args, status=status).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("options", "text", "message"),
    [
        ([], "Time (UTC+01:00),sensor,value\n2024-03-04 10:00,1,2", "--zone"),
        ([], "Date,Hour,sensor,value\n2024-03-04,10:00,1,2", "name it time"),
        ([], "1736071200,1,ERR\n1736071260,1,22", "two numbers"),
        (["--live"], "1736071200,1,21.5\n", "Every row"),
    ],
)
def test_input_that_would_be_misread_or_lost_is_refused(log, options, text, message):
    assert message in log("append", *options, input=text, status=1).stderr
    assert log("export").stdout == CSV


def test_a_logger_that_is_never_closed_is_flushed_at_exit(log):
    program = "import sdpi; sdpi.open('card.img').volume().logger().append(1684234849, 101, 7)"
    subprocess.run([sys.executable, "-c", program], check=True)
    assert log("export").stdout == CSV + "2023-05-16T11:00:49Z,101,7\n"


def test_a_damaged_log_is_salvaged_then_mended(log, sdpi):
    with open("card.img", "r+b") as image:
        image.seek(512)
        image.write(mat.boot_record(10**9, 8))
    assert "--salvage" in log("export", status=1).stderr
    assert log("export", "--salvage").stdout == CSV
    sdpi("-d", "card.img", "check", status=1)
    sdpi("-d", "card.img", "check", "--repair", "--yes")
    assert log("export").stdout == CSV


def test_a_backup_restored_over_a_full_log_brings_no_stale_record_to_life(log, sdpi):
    sdpi("-d", "card.img", "backup", "saved.img")
    log("append", input="".join(f"{n},1,1\n" for n in range(1, 9000)))
    sdpi("-d", "card.img", "restore", "saved.img", "--yes")
    assert log("export", "--salvage").stdout == CSV


def test_the_log_is_found_behind_another_volume(sdpi):
    run_tool("sfdisk", blank_image(Path("card.img"), 4 << 20), input=b"2048,4096,1\n6144,99,6f\n")
    run_tool("mkfs.fat", "--offset", 2048, "card.img", 2048)
    assert "not a MAT log" in sdpi("-d", "card.img", "log", "export", status=1).stderr
    sdpi("-d", "card.img", "-V", 1, "format", "mat", "--yes")
    sdpi("-d", "card.img", "log", "append", input=CSV)
    assert sdpi("-d", "card.img", "log", "export").stdout == CSV
    sdpi("-d", "card.img", "-V", 0, "log", "export", status=1)
    assert "sdpi log export" in sdpi("-d", "card.img", "-V", 1, "ls", status=1).stderr


@pytest.mark.parametrize("command", ["export", "plot"])
def test_a_host_disk_that_fills_leaves_the_old_file(log, command):
    out = Path("out").resolve()
    out.write_text("old")
    job = start(
        command, out, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))
    )
    assert job.communicate(timeout=120)[1].endswith(f"Error: {out}: File too large.\n")
    assert (job.returncode, out.read_text()) == (1, "old")
    assert sorted(path.name for path in Path().iterdir() if path.is_file()) == ["card.img", "out"]


@pytest.mark.parametrize("command", ["export", "plot"])
def test_ctrl_c_while_reading_leaves_no_file(log, command, mocker):
    mocker.patch("sdpi.formats.mat.Payload.unpack", side_effect=KeyboardInterrupt)
    log(command, "out", status=130)
    assert [path.name for path in Path().iterdir() if path.is_file()] == ["card.img"]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_a_live_row_is_kept_however_the_logger_is_stopped(log, stop, status):
    with start("append", "--live", stdin=subprocess.PIPE) as job:
        print("1684234849,101,7", file=job.stdin, flush=True)
        deadline = time.monotonic() + 120
        while b"abcde" not in Path("card.img").read_bytes() and time.monotonic() < deadline:
            time.sleep(0.02)
        job.send_signal(stop)
        assert job.wait(120) == status
    assert log("export").stdout == CSV + "2023-05-16T11:00:49Z,101,7\n"


def test_a_column_for_each_sensor_in_and_out(log):
    text = "time,in,out,note\n2025-01-31 14:30,5,,x\n2025-01-31 14:31,6,-1,y\n"
    done = log("append", "--json", "--column", "in=8", "--column", "out=9", input=text)
    assert json.loads(done.stdout) == {"appended": 3, "sensors": {"8": "in", "9": "out"}}
    assert all(words in done.stderr for words in ("'out' is sensor 9", "'note'", "1 empty cell"))
    assert log("export", "--wide", "--sensor", "8,9", "--name", "9=out").stdout == (
        "time,sensor_8,out\n2025-01-31T14:30:00Z,5,\n2025-01-31T14:31:00Z,6,-1\n"
    )


def test_one_sensor_of_floats_among_integers_is_warned_of(log):
    log("append", "--type", "f32", input="1738333810,4,21.5\n")
    assert "sensor 4 look like floats" in log("export").stderr
