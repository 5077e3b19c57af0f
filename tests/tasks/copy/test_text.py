from pathlib import Path

import pytest

import sdpi
from sdpi.tasks.copy.conversion import Conversion
from tests.support.volumes import KIND, mounted


@pytest.fixture
def volume(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return mounted(KIND["cpm"].device())


def test_a_text_goes_there_and_back_and_grows_in_front_of_its_mark(volume):
    Path("text").write_bytes(b"one\ntwo\r\n")
    sdpi.put(volume, "text", "0:", text=True)
    assert volume.read_file("0:TEXT") == b"one\r\ntwo\r\n\x1a"
    assert sdpi.put(volume, "text", "0:", text=True, update=True).steps == []
    volume.write_file("0:TEXT", b"old\r\n\x1apadding")
    sdpi.put(volume, "text", "0:", text=True, append=True)
    assert volume.read_file("0:TEXT") == b"old\r\none\r\ntwo\r\n\x1a"
    sdpi.get(volume, "0:TEXT", "back", text=True)
    assert Path("back").read_bytes() == b"old\none\ntwo\n"


def test_a_line_end_that_arrives_in_two_pieces(volume):
    pieces = Conversion(volume, text=True).for_card([b"a\r", b"", b"\nb", b"\n"])
    assert b"".join(pieces) == b"a\r\nb\r\n"


def test_what_follows_a_mark_is_not_dropped_in_silence(volume):
    Path("program").write_bytes(b"code\x1amore code")
    with pytest.raises(sdpi.InputError, match="Drop --text"):
        sdpi.put(volume, "program", "0:", text=True)
    assert volume.listdir("0:") == []


def test_a_format_that_stores_text_as_it_is_says_so():
    with pytest.raises(sdpi.InputError, match="fat12 format stores text as it is"):
        sdpi.get(mounted(KIND["fat12"].device()), "/", text=True)
