"""Backups that the first release left unfinished."""

import gzip
import lzma
import os
import tarfile
from pathlib import Path

import pytest

from tests.support.fat import poke
from tests.support.needs import ROOT


@pytest.fixture(autouse=True)
def partial_backups(sdpi, monkeypatch):
    with tarfile.open(ROOT / "tests/data/partial-backups.tar.xz") as archive:
        for member in archive:
            Path(member.name).write_bytes(archive.extractfile(member).read())
    os.utime("card.img", (0, 0))
    monkeypatch.setenv("SDPI_DEVICE", "card.img")


def contents(name):
    unpack = {".gz": gzip.decompress, ".xz": lzma.decompress}.get(Path(name).suffix, bytes)
    return unpack(Path(name).read_bytes())


@pytest.mark.parametrize("words", ["copy.img", "copy.gz", "copy.xz", "all.img --all"])
def test_they_are_resumed_and_then_restore(words, sdpi):
    name = words.split()[0]
    assert "Resuming" in sdpi("backup", *words.split()).stderr
    assert contents(name) == contents("card.img")
    Path("new.img").write_bytes(bytes(1 << 20))
    sdpi("-d", "new.img", "restore", name, "--yes")
    assert contents("new.img") == contents("card.img")


@pytest.mark.parametrize("name", ["copy.img", "copy.xz"])
def test_other_tables_mean_another_card(name, sdpi):
    sdpi("mv", "/big", "/new")
    os.utime("card.img", (0, 0))  # a real card does not tell when it was written
    assert "Starting anew" in sdpi("backup", name).stderr
    assert contents(name) == contents("card.img")


def test_an_image_file_that_was_written_to_since_is_copied_anew(sdpi):
    poke(Path("card.img"), 200 * 512, b"inside a file")
    os.utime("copy.img.partial.json", (1, 1))
    assert "Starting anew" in sdpi("backup", "copy.img").stderr
    assert contents("copy.img") == contents("card.img")
