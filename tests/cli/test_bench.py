import json

import pytest

from tests.support.sdcards import noise


@pytest.fixture
def image(tmp_path):
    (tmp_path / "card.img").write_bytes(noise(1024))
    return tmp_path / "card.img"


def test_by_default_it_only_reads(sdpi, image):
    image.chmod(0o444)
    said = sdpi("-d", "sim:card.img", "bench").stdout
    assert all(words in said for words in ("MiB/s", "modelled", "add --write"))
    sdpi("-d", "sim:card.img", "bench", "--write", status=4)


def test_json_with_a_write(sdpi, image):
    said = sdpi("-d", "sim:card.img", "--hz", "1M", "bench", "--write", "--size", "64K", "--json")
    report = json.loads(said.stdout)
    assert (report["bytes"], report["clock_hz"], report["modelled"]) == (65536, 1_000_000, True)
    for job in ("read", "write"):
        assert 100_000 < report[f"{job}_bytes_per_second"] < 1_000_000 / 8
    assert image.read_bytes() == noise(1024)


def test_requests_that_make_no_sense(sdpi, image):
    assert "no wiring" in sdpi("-d", "card.img", "bench", status=1).stderr
    assert "whole card" in sdpi("-d", "sim:card.img", "bench", "--size", "1M", status=1).stderr
