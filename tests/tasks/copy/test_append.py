import os
import signal
import threading
from functools import partial
from pathlib import Path

import pytest

import sdpi
from sdpi.interrupts import terminations_as_interrupts
from tests.support.volumes import KIND, KINDS, MIB, mounted, payload

FAT = KIND["fat12"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def pipe():
    """A path to read from, and the pipe's other end."""
    out, into = os.pipe()
    with open(out, "rb"), open(into, "wb", buffering=0) as writer:
        yield f"/dev/fd/{out}", writer


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_files_and_pipes_are_added_on_every_format(kind, pipe, tmp_path):
    volume, path = mounted(device := kind.device()), kind.path("LOG.TXT")
    Path("part").write_bytes(payload(1, 700))
    pipe[1].write(b"piped")
    pipe[1].close()
    for source in ("part", pipe[0], "part"):
        sdpi.put(volume, source, path, append=True)
    volume.close()
    assert mounted(device).read_file(path) == payload(1, 700) + b"piped" + payload(1, 700)
    kind.judge(device, tmp_path)


@pytest.mark.parametrize(
    "kind", [KIND[name] for name in ("memsds", "sfs", "memdisk", "fat12")], ids=str
)
def test_a_file_that_does_not_fit_adds_nothing(kind):
    volume, path = mounted(device := kind.device()), kind.path("LOG.TXT")
    volume.write_file(path, payload(1, 2000))
    Path("part").write_bytes(bytes(min(volume.max_file_size, volume.usage().free + 1000) - 500))
    device.writes.clear()
    with pytest.raises(OSError, match=r"LOG\.TXT"):
        sdpi.put(volume, "part", path, append=True)
    assert device.writes == []


def test_ctrl_c_in_the_middle_of_a_file_adds_none_of_it():
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    volume = mounted(KIND["fat16"].device())
    volume.write_file("/log", b"old")
    Path("part").write_bytes(bytes(2 * MIB))
    with pytest.raises(KeyboardInterrupt):
        sdpi.put(volume, "part", "/log", append=True, progress=interrupt)
    assert (volume.read_file("/log"), volume.check()) == (b"old", [])


def test_a_pipe_that_stays_open_holds_nothing_back(pipe, mocker):
    mocker.patch("sdpi.tasks.copy.appending._FLUSH_SECONDS", 0.05)
    volume, flushed = mounted(device := FAT.device()), threading.Semaphore(0)
    device.flush = flushed.release
    job = threading.Thread(target=lambda: sdpi.put(volume, pipe[0], "/log", append=True))
    job.start()
    try:
        for count in (1, 2, 3):
            pipe[1].write(b"no line end")
            assert flushed.acquire(timeout=30)
            with volume.lock:  # as a power cut would leave it
                assert mounted(device.copy()).read_file("/log") == b"no line end" * count
    finally:
        pipe[1].close()
        job.join()


@pytest.mark.parametrize("ctrl_c", [signal.default_int_handler, signal.SIG_IGN], ids=["on", "off"])
def test_sigterm_keeps_all_that_has_arrived(ctrl_c, pipe, request):
    """A script's background job starts with Ctrl-C ignored."""
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, ctrl_c))
    )

    def terminate(done, total):
        if done == len(b"first"):
            pipe[1].write(b", not yet read")
            signal.raise_signal(signal.SIGTERM)

    volume = mounted(device := FAT.device())
    pipe[1].write(b"first")
    with pytest.raises(KeyboardInterrupt), terminations_as_interrupts():
        sdpi.put(volume, pipe[0], "/log", append=True, progress=terminate)
    assert mounted(device).read_file("/log") == b"first, not yet read"


def test_a_pipe_that_outgrows_the_file_says_how_much_was_kept(pipe):
    volume = mounted(device := KIND["memsds"].device())
    with pytest.raises(OSError, match="first 40,000 bytes"):
        sdpi.put(
            volume, pipe[0], "log", append=True, progress=lambda *_: pipe[1].write(bytes(40_000))
        )
    assert mounted(device).stat("log").size == 40_000
