"""Real FUSE mounts, used by the system's own cp, rsync and sed."""

import errno
import io
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from sdpi import mount
from sdpi import open as open_disk
from tests.support.needs import missing, run_tool, tool
from tests.support.terminal import COMMAND
from tests.support.volumes import payload

# The same command, on a socket whose card is in only while a file named "inserted" exists.
PULLABLE = """
import os
from sdpi.bus.simulated import SimulatedSocket
from sdpi.cli import main

def switches(self, real=SimulatedSocket.switches):
    if not os.path.exists("inserted"):
        self.card.remove()
    return real(self)

SimulatedSocket.switches = switches
main()
"""


@pytest.fixture(autouse=True)
def with_fuse(own_settings, monkeypatch):
    tool("fusermount3")
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        missing("/dev/fuse is not usable")
    monkeypatch.setenv("SDPI_DEVICE", "card.img")


@contextmanager
def mounted(*options, command=COMMAND, status=0, stop=None):
    Path("mnt").mkdir(exist_ok=True)
    words = [*command, "mount", "mnt", *options]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as server:
        try:
            while "Mounted" not in (line := server.stderr.readline()):
                assert line, "the mount did not start"
            yield Path("mnt")
            if stop:
                server.send_signal(stop)
                server.wait(30)
        finally:
            run_tool("fusermount3", "-uz", "mnt", check=False)
            try:
                said = server.communicate(timeout=30)[1]
            finally:
                server.kill()
    assert "Traceback" not in said
    assert server.returncode == status, said


@pytest.mark.parametrize("format", ["fat32", "exfat", "memdisk", "sfs", "memsds", "cpm"])
def test_cp_rsync_and_editors_work(format, sdpi):
    sdpi("format", format, *(["--machine", "z80-mbc2"] if format == "cpm" else []))
    fixed_folder = {"sfs": "B", "cpm": "3"}.get(format, "")
    files = {"ONE.BIN": payload(1, 40_000), "LONGNAME.TXT": b"colour\n", "EMPTY": b""}
    Path("source").mkdir()
    for name, data in files.items():
        Path("source", name).write_bytes(data)
    with mounted() as root:
        folder = root / fixed_folder
        run_tool("rsync", "-a", "source/", folder)
        run_tool("diff", "-r", "source", folder)
        run_tool("cp", "-p", "source/ONE.BIN", folder / "TWO.BIN")
        run_tool("cp", "source/LONGNAME.TXT", folder / "ONE.BIN")
        run_tool("sed", "-i", "s/our/or/", folder / "LONGNAME.TXT")
        with (folder / "LONGNAME.TXT").open("a") as file:
            file.write("more\n")
        (folder / "EMPTY").unlink()
        assert os.statvfs(root).f_bfree > 0
    sdpi("get", "-r", f"/{fixed_folder}", "back")
    assert {path.name: path.read_bytes() for path in Path("back").iterdir()} == {
        "ONE.BIN": b"colour\n",
        "TWO.BIN": files["ONE.BIN"],
        "LONGNAME.TXT": b"color\nmore\n",
    }
    sdpi("check")


def test_directories_times_and_deleting_an_open_file(sdpi):
    sdpi("format", "fat16", "--size", "16M", "--no-partition-table")
    with mounted() as root:
        (root / "a/b").mkdir(parents=True)
        (root / "a/b/file").write_text("kept")
        os.utime(root / "a/b/file", (0, 1_700_000_000))
        (root / "a").rename(root / "moved")
        assert (root / "moved/b/file").stat().st_mtime == 1_700_000_000
        with (root / "doomed").open("w+") as file:
            (root / "doomed").unlink()
            file.write("still open")
        with pytest.raises(OSError, match="not empty"):
            (root / "moved").rmdir()
    assert run_tool("mdir", "-/ab", "-i", "card.img").stdout.split() == [
        b"::/moved/",
        b"::/moved/b/",
        b"::/moved/b/file",
    ]
    run_tool("fsck.fat", "-n", "card.img")


@pytest.mark.parametrize("format", ["memsds", "sfs"])
def test_editing_an_image_keeps_its_load_address(format, sdpi):
    sdpi("format", format)
    sdpi("save", "-", "ROM.BIN", "--address", "0x1800", input=b"old")
    with mounted() as root:
        run_tool("sed", "-i", "s/old/new/", next(root.rglob("ROM.BIN")))
    [entry] = json.loads(sdpi("ls", "--json").stdout)
    assert (entry["load"], sdpi("cat", "ROM.BIN").stdout) == (0x1800, "new")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_stopping_unmounts_and_flushes_a_file_that_is_still_open(stop, sdpi):
    sdpi("format", "fat16")
    with mounted(stop=stop) as root:
        descriptor = os.open(root / "open.txt", os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, b"written")
    with pytest.raises(OSError, match="not connected"):
        os.close(descriptor)
    assert sdpi("cat", "/open.txt").stdout == "written"


def test_read_only(sdpi):
    sdpi("format", "fat12")
    sdpi("put", "-", "/file", input="data")
    with mounted("--read-only") as root:
        assert (root / "file").read_text() == "data"
        with pytest.raises(OSError, match="Read-only"):
            (root / "new").touch()


def test_a_pulled_card_gives_io_errors(sdpi):
    sdpi("format", "fat16")
    sdpi("put", "-", "/file", input="data")
    Path("inserted").touch()
    with mounted(command=[sys.executable, "-c", PULLABLE, "-d", "sim:card.img"], status=3) as root:
        assert (root / "file").read_text() == "data"
        Path("inserted").unlink()
        for use in ((root / "file").read_text, (root / "new").touch, lambda: os.listdir(root)):
            with pytest.raises(OSError, match=os.strerror(errno.EIO)):
                use()


def test_a_log_has_nothing_to_mount(sdpi):
    sdpi("format", "mat")
    assert "log export" in sdpi("mount", ".", status=1).stderr


@pytest.mark.parametrize("format", ["fat16", "sfs"])
def test_cp_sees_that_two_spellings_are_one_file(format, sdpi):
    sdpi("format", format)
    with mounted() as root:
        folder = root / "A" if format == "sfs" else root
        (folder / "a.txt").write_text("precious")
        assert run_tool("cp", folder / "a.txt", folder / "A.TXT", check=False).returncode
    assert sdpi("cat", "a.txt").stdout == "precious"


@pytest.mark.parametrize("format", ["memsds", "sfs"])
def test_an_editor_that_keeps_a_backup_keeps_the_load_address(format, sdpi):
    sdpi("format", format)
    sdpi("save", "-", "ROM.BIN", "--address", "0x1800", input=b"old")
    with mounted() as root:
        file = next(root.rglob("ROM.BIN"))
        backup = file.with_name("ROM.BIN~")
        shutil.move(file, backup)  # as vim does: rename, or else copy and delete
        file.write_text("new")
        backup.unlink()
        if format == "memsds":
            run_tool("sed", "-i.bak", "s/w/w/", file)
    entry = json.loads(sdpi("ls", "ROM.BIN", "--json").stdout)[0]
    assert (entry["load"], sdpi("cat", "ROM.BIN").stdout) == (0x1800, "new")


def test_a_file_that_the_card_cannot_name_is_not_thrown_away(sdpi, monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    sdpi("format", "memsds")
    with mounted(status=1) as root:
        (root / "the-only-copy-of-the-results.tmp").write_text("precious")
    assert [path.read_text() for path in tmp_path.glob("sdpi-*/*")] == ["precious"]


def test_an_open_file_that_cannot_be_hidden_is_busy(sdpi):
    sdpi("format", "memsds")
    with mounted() as root, (root / "open").open("w"), pytest.raises(OSError, match="busy"):
        (root / "open").unlink()


def test_a_folder_that_holds_files_can_be_mounted_on(sdpi):
    sdpi("format", "fat16")
    Path("mnt").mkdir()
    Path("mnt/hidden").touch()
    with mounted() as root:
        assert os.listdir(root) == []
    assert os.listdir("mnt") == ["hidden"]


def appending(path):
    return open(path, "ab", buffering=0)


def test_what_is_written_reaches_the_card_though_the_file_stays_open(sdpi):
    def on_card():  # starts no process, as that would close a copy of the file and so flush it
        shutil.copyfile("card.img", "copy.img")
        return sdpi("-d", "copy.img", "cat", "/log.csv").stdout

    sdpi("format", "fat12", "--size", "2M")
    with mounted() as root, appending(root / "log.csv") as file:
        file.write(b"a row\n")
        deadline = time.monotonic() + 60
        while on_card() != "a row\n":
            assert time.monotonic() < deadline
            time.sleep(0.2)


@pytest.mark.parametrize(
    ("format", "stop"),
    [
        ("exfat", "kill"),
        ("fat16", "kill"),
        ("memdisk", "kill"),
        ("fat16", "pull"),
        ("exfat", "term"),
    ],
)
def test_a_row_is_kept_once_fsync_returns(format, stop, sdpi):
    sdpi("format", format, "--size", "8M")
    chance, stored = random.Random(format + stop), b""
    Path("inserted").touch()
    how = {
        "kill": {"stop": signal.SIGKILL, "status": -signal.SIGKILL},
        "term": {"stop": signal.SIGTERM},
        "pull": {"command": [sys.executable, "-c", PULLABLE, "-d", "sim:card.img"], "status": 3},
    }
    with mounted(**how[stop]) as root:
        file, reader = appending(root / "LOG.CSV"), io.FileIO(root / "LOG.CSV")
        for number in range(chance.randrange(3, 12)):
            file.write(row := b"%d,%s\n" % (number, b"7" * chance.randrange(900)))
            os.fsync(file if number % 2 else reader)
            stored += row
        file.write(b"unreported\n")
        if stop == "pull":
            Path("inserted").unlink()
            with pytest.raises(OSError, match=os.strerror(errno.EIO)):
                file.close()
            with suppress(OSError):  # an open file would keep the mount alive
                reader.close()
    for close in (file.close, reader.close):
        with suppress(OSError):  # the mount has gone
            close()
    assert sdpi("cat", "/LOG.CSV").stdout_bytes in (stored, stored + b"unreported\n")


def test_the_library_mounts_from_a_thread_and_stays_in_its_folder(sdpi):
    sdpi("format", "fat12")
    Path("mnt").mkdir()
    here, ready = os.getcwd(), threading.Event()
    with open_disk("card.img") as disk, ThreadPoolExecutor() as pool:
        job = pool.submit(mount, disk.volume(), Path("mnt"), ready=ready.set)
        try:
            assert ready.wait(60)
            run_tool("cp", __file__, "mnt/copy")
        finally:
            run_tool("fusermount3", "-uz", f"{here}/mnt", check=False)
        job.result(60)
        assert (os.getcwd(), disk.volume().listdir()) == (here, ["copy"])
