import io
import json
import random

import pytest

import sdpi
from sdpi.layouts import open_volume
from tests.support import mat
from tests.support.cards import blank_image

T = 1738333800


def log_of(records, value_type="i32"):
    volume = open_volume(mat.new_card(200, 100))
    with volume.logger(value_type) as log:
        for record in records:
            log.append(*record)
    return volume


def exported(volume, **options):
    sdpi.export_log(volume, file := io.BytesIO(), **options)
    return file.getvalue().decode()


def test_files_in_and_out_with_progress(tmp_path):
    (tmp_path / "in.csv").write_text(f"time,a,b\n{T},1,2\n{T + 1},3,4\n")
    calls = []
    with sdpi.open(blank_image(tmp_path / "card.img", 1 << 20)) as disk:
        disk.format("mat")
        sdpi.import_log(disk, tmp_path / "in.csv", progress=lambda *call: calls.append(call))
        done = sdpi.export_log(disk, tmp_path / "out.jsonl", sensors=2, since=T + 1)
        assert sdpi.plot_log(disk, tmp_path / "out.png", names={1: "$x"}, title="T").lines == 2
    assert (calls[-1], done.records) == ((36, 36), 1)
    assert json.loads((tmp_path / "out.jsonl").read_text())["value"] == 4


def test_a_wide_export_drops_no_record_and_can_be_imported_again():
    records = [(T, 3, 1), (T, 7, 0), (T, 7, 5), (T + 1, 3, -2)]
    text = exported(log_of(records), wide=True)
    assert text.splitlines() == [
        "time,sensor_3,sensor_7",
        "2025-01-31T14:30:00Z,1,0",
        "2025-01-31T14:30:00Z,,5",
        "2025-01-31T14:30:01Z,-2,",
    ]
    sdpi.import_log(copy := log_of([]), io.BytesIO(text.encode()))
    assert list(copy.records()) == records


def test_names_in_a_wide_export():
    volume, names = log_of([(T, 1, 21.1), (T + 1, 2, 0)], "f32"), {1: 'T, "in"'}
    options = {"wide": True, "names": names, "value_type": "f32"}
    assert exported(volume, **options).startswith('time,"T, ""in""",sensor_2\n')
    assert list(map(json.loads, exported(volume, format="jsonl", **options).splitlines())) == [
        {"time": "2025-01-31T14:30:00Z", 'T, "in"': 21.1},
        {"time": "2025-01-31T14:30:01Z", "sensor_2": 0},
    ]


@pytest.mark.parametrize(
    ("value_type", "values", "warns"),
    [
        ("f32", [21.5], True),
        ("f32", [0, 0, 0, -0.003, float("nan"), 101325], True),
        ("i32", [0, -1, 215, 10**8], False),
        ("i32", range(T, T + 99), False),
        ("i32", [random.Random(n).randrange(-(2**31), 2**31) for n in range(99)], False),
    ],
)
def test_floats_that_are_read_as_integers_bring_a_warning(value_type, values, warns, caplog):
    volume = log_of([(T, 1, value) for value in values], value_type)
    exported(volume, value_type="i32")
    assert caplog.messages == []
    exported(volume)
    assert ("--type f32" in caplog.text) == warns


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda log: sdpi.import_log("card.img", "in.csv"), "log"),
        (lambda log: sdpi.import_log(log, io.StringIO()), "source"),
        (lambda log: sdpi.import_log(log, "in.csv", zone="Mars"), "zone"),
        (lambda log: sdpi.import_log(log, "in.csv", decimal="comma"), "decimal"),
        (lambda log: sdpi.export_log(log, "out", format="xlsx"), "format"),
        (lambda log: sdpi.export_log(log, "out", value_type="float"), "value_type"),
        (lambda log: sdpi.export_log(log, "out", since="2025"), "since"),
        (lambda log: sdpi.plot_log(log, "out", names=["a"]), "names"),
        (lambda log: sdpi.mount("card.img", "out"), "volume"),
    ],
)
def test_a_slip_names_its_argument(call, argument, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, sdpi.InputError), match=f"^{argument} "):
        call(log_of([]))
    assert not (tmp_path / "out").exists()
