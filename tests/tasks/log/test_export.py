import csv
import io
import json
import math
import random
import struct
from datetime import UTC, datetime

import pytest

from sdpi.errors import InputError
from sdpi.formats.mat import Payload
from sdpi.layouts import open_volume
from sdpi.tasks.log import import_log
from sdpi.tasks.log.export import export
from tests.support import mat


def exported(rows, *options):
    file = io.BytesIO()
    assert export([rows] if rows else [], file, *options) == len(rows)
    return file.getvalue().decode()


def test_csv_and_json_lines():
    rows = [(10**9, 7, -5), (2**32 - 1, 0, 1)]
    assert exported(rows) == (
        "time,sensor,value\n2001-09-09T01:46:40Z,7,-5\n2106-02-07T06:28:15Z,0,1\n"
    )
    assert list(map(json.loads, exported(rows, "jsonl").splitlines())) == [
        {"time": "2001-09-09T01:46:40Z", "sensor": 7, "value": -5},
        {"time": "2106-02-07T06:28:15Z", "sensor": 0, "value": 1},
    ]
    assert (exported([]), exported([], "jsonl")) == ("time,sensor,value\n", "")


def test_times_are_spelt_as_python_spells_them():
    times = random.Random(1).sample(range(2**32), 3000)
    table = csv.DictReader(io.StringIO(exported([(time, 0, 0) for time in times])))
    assert [row["time"] for row in table] == [
        f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}" for time in times
    ]


def test_floats_are_short_and_json_has_null_for_those_it_cannot_spell():
    values = struct.unpack("<5f", struct.pack("<5f", 21.1, 1 / 3, 16777215, math.nan, -math.inf))
    rows, payload = [(1, 1, value) for value in values], Payload.standard("f32")
    cells = [row["value"] for row in csv.DictReader(io.StringIO(exported(rows, "csv", payload)))]
    assert cells == ["21.1", "0.333333343", "16777215", "nan", "-inf"]
    lines = exported(rows, "jsonl", payload).splitlines()
    assert [json.loads(line)["value"] for line in lines] == [
        21.1,
        0.333333343,
        16777215,
        None,
        None,
    ]


@pytest.mark.parametrize("value_type", ["i32", "u32", "f32"])
def test_an_export_appended_to_another_card_gives_the_same_bytes(value_type):
    payload, noise = Payload.standard(value_type), random.Random(2).randbytes(9 * 2000)
    extremes = b"".join(b"abcde" + struct.pack("<I", bits) for bits in (1, 0x7F7FFFFF, 1 << 31))
    rows = [row for row in payload.unpack(noise + extremes) if not math.isnan(row[2])]
    volume = open_volume(mat.new_card(40, 40))
    import_log(volume, io.BytesIO(exported(rows, "csv", payload).encode()), value_type=value_type)
    assert repr(list(map(tuple, volume.records(payload)))) == repr(rows)


def test_every_kind_of_field():
    payload = Payload("q2s?dfx", ["time", "tag", "on", "wide", "narrow"])
    rows = payload.unpack(struct.pack(payload.format, -1, b'"\n', True, 0.1 + 0.2, 0.1))
    assert exported(rows, "csv", payload).splitlines() == [
        "time,tag,on,wide,narrow",
        "1969-12-31T23:59:59Z,220a,true,0.30000000000000004,0.1",
    ]
    assert list(json.loads(exported(rows, "jsonl", payload)).values()) == [
        *("1969-12-31T23:59:59Z", "220a", True, 0.30000000000000004, 0.1)
    ]
    with pytest.raises(InputError, match="Name it otherwise"):
        exported([(2**62, b"", True, 0.0, 0.0)], "csv", payload)
