import io
import os
import signal
import threading

import pytest

from sdpi.errors import InputError
from sdpi.layouts import open_volume
from sdpi.tasks.log import import_log, lines, pipes
from tests.support import mat


class Endless(io.RawIOBase):
    def __init__(self, byte):
        self.byte, self.given = byte, 0

    def read(self, size=-1):
        self.given += size
        return self.byte * size


@pytest.fixture
def pipe():
    ends = os.pipe()
    with open(ends[0], "rb") as source, open(ends[1], "wb", buffering=0) as sink:
        yield source, sink


def test_a_pipe_that_stays_open_brings_advice(pipe, monkeypatch, caplog):
    source, sink = pipe
    monkeypatch.setattr(pipes, "_PATIENCE_SECONDS", 0)
    sink.write(b"5,1,1\n")
    told = threading.Event()
    monkeypatch.setattr(caplog.handler, "emit", lambda r: "--live" in r.msg and told.set())
    threading.Thread(target=lambda: (told.wait(60), sink.close())).start()
    assert import_log(open_volume(mat.new_card(8, 4)), source).records == 1
    assert told.is_set()


def test_an_endless_line_is_refused_at_once():
    source = Endless(b"1")
    with pytest.raises(InputError, match="Line 1: The line is too long"):
        import_log(open_volume(mat.new_card(8, 4)), source)
    assert source.given < 1 << 18


@pytest.mark.parametrize(("byte", "live"), [(b"1", True), (b"\0", True), (b"\0", False)])
def test_endless_noise_is_given_up_on(byte, live, monkeypatch):
    monkeypatch.setattr(lines, "_ENDLESS", 1 << 19)
    with pytest.raises(InputError, match="too long"):
        import_log(open_volume(mat.new_card(8, 4)), Endless(byte), live=live)


def test_a_live_logger_carries_on_after_a_long_line():
    card, text = mat.new_card(8, 4), b"1,1,1\n" + b"9" * 300_000 + b",1,1\n2,2,2\n"
    assert import_log(open_volume(card), io.BytesIO(text), live=True).skipped == 1
    assert mat.read_log(card) == [(1, 1, 1), (2, 2, 2)]


def test_a_stop_keeps_the_whole_rows_that_are_still_in_the_pipe(pipe, caplog):
    (source, sink), card = pipe, mat.new_card(8, 4)

    def stop(done, total):
        sink.write(b"2,2,2\n3,3,3")
        signal.raise_signal(signal.SIGINT)

    sink.write(b"1,1,1\n")
    with pytest.raises(KeyboardInterrupt):
        import_log(open_volume(card), source, live=True, progress=stop)
    assert mat.read_log(card) == [(1, 1, 1), (2, 2, 2)]
    assert "first 2 records" in caplog.text
