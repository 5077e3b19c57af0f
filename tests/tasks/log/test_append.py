import errno
import io
import tempfile
import time
import tracemalloc
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdpi.errors import InputError
from sdpi.formats.mat import Logger, Payload
from sdpi.layouts import open_volume
from sdpi.tasks.log import append, import_log
from tests.support import mat

# From `date -u -d '2024-03-04 10:00' +%s`, and the same for 2024-03-25 13:01:30.
EARLY, LATE = 1709546400, 1711371690
CLEAN = "time,sensor,value\n2024-03-04T10:00:00Z,1,-1234\n2024-03-25T13:01:30Z,200,7\n"
RECORDS = [(EARLY, 1, -1234), (LATE, 200, 7)]


class Pipe(io.RawIOBase):
    """Gives one piece at each read, and calls `waiting` first."""

    def __init__(self, *pieces, waiting=lambda: None):
        self._pieces, self._waiting = list(pieces), waiting

    def read(self, size=-1):
        self._waiting()
        return self._pieces.pop(0) if self._pieces else b""


def appended(data, value_type="i32", **spelling):
    volume = open_volume(mat.new_card(8, 4))
    data = data.encode() if isinstance(data, str) else data
    count = import_log(volume, io.BytesIO(data), value_type=value_type, **spelling).records
    records = list(volume.records(Payload.standard(value_type)))
    assert count == len(records)
    return records


def refusal(data, value_type="i32", **spelling):
    card = mat.new_card(8, 4)
    card.writes.clear()
    with pytest.raises(InputError, match="Nothing was written") as raised:
        import_log(open_volume(card), io.BytesIO(data.encode()), value_type=value_type, **spelling)
    assert card.writes == []
    return str(raised.value)


def with_times(*times):
    return "time;sensor;value\n" + "".join(f"{time};1;1\n" for time in times)


def with_values(*values, separator=";"):
    rows = [("time", "sensor", "value"), *(("5", "1", f'"{value}"') for value in values)]
    return "\n".join(map(separator.join, rows))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(encoding, newline):
    assert appended(("Gewächshaus °C\n" + CLEAN).replace("\n", newline).encode(encoding)) == RECORDS


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " ", " , ", "   ")),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n  \n"),
        CLEAN.upper(),
        CLEAN.rstrip(),
        CLEAN + "\x1a\x1ajunk",
        CLEAN + "\0" * 100,
        CLEAN.partition("\n")[2],
        "My readings\n" + CLEAN.partition("\n")[2],
        "sep=,\nThe time sensor value log\nExported,2024-04-01,by me\n\n" + CLEAN,
        "# " + CLEAN + "# the end\n",
        "```csv\n" + CLEAN + "```\n",
        CLEAN.replace("-1234\n", "-1234\n\ufefftime,sensor,value\n"),
        CLEAN.replace("time,sensor,value", '"Timestamp (UTC)", "Sensor ID", "Value [mV]"'),
        CLEAN.replace(",200,", ',="200",').replace(",7", ",'7"),
        f',Value,Note,Sensor,Time\n0,-1234,"two\nlines",1,{EARLY}\n1,7,5" nail,200,{LATE}\n',
        "Date;Time;Sensor;Value\n04.03.2024;10:00;1;-1234\n25.03.2024;13:01:30;200;7\n",
        "time sensor value\n2024-03-04 10:00:00 1 -1234\n2024-03-25 13:01:30 200 7\n",
    ],
)
def test_any_shape_of_table(text):
    assert appended(text) == RECORDS


@pytest.mark.parametrize(
    "times",
    [
        (EARLY, f"{LATE}.999"),
        ("1,709,546,400", "1 711 371 690"),
        ("2024-03-04 10:00", "2024-03-25 13:01:30.9 UTC"),
        ("2024-03-04T11:00:00+01:00", "2024-03-25t08:01:30-0500"),
        ("20240304T100000Z", "20240325130130"),
        ("2024/3/4 10:00:00", "2024年3月25日 13:01:30"),
        ("04/03/2024 10:00", "25/03/2024 13:01:30"),
        ("3/4/24 10:00 AM", "3/25/24 1:01:30\u202fp.m."),
        ("04-03-2024 10:00", "25-03-2024, 13:01:30"),
        ("4.3.2024 10:00", "25.03.24 13:01:30"),
        ("4-Mar-24 10:00", "March 25th, 2024 at 1:01:30 PM"),
        ("Mon, 04 Mar 2024 10:00:00 GMT", "Mon Mar 25 13:01:30 UTC 2024"),
        ("10:00 2024-Mar-04", "Monday 25 March 2024 15:01:30 GMT+2"),
    ],
)
def test_any_spelling_of_a_time(times, set_zone):
    set_zone("Asia/Tokyo")
    records = appended(with_times(*times))
    assert [record.time for record in records] == [EARLY, LATE]


@pytest.mark.parametrize(
    ("cell", "spelling"),
    [
        ("04/03/2024 10:00", {"date_order": "dmy"}),
        ("03.04.2024 10:00", {"date_order": "mdy"}),
        ("24-03-04 10:00", {"date_order": "ymd"}),
        ("2024-03-04 11:00", {"zone": ZoneInfo("Europe/Berlin")}),
        ("2024-03-04 10:00Z", {"zone": ZoneInfo("Europe/Berlin")}),
    ],
)
def test_the_user_can_say_how_times_are_spelt(cell, spelling):
    assert appended(with_times(cell), **spelling)[0].time == EARLY


@pytest.mark.parametrize(
    ("values", "separator", "value_type", "expected"),
    [
        (["+5", "−6", "(7)", "8.0", "0x10", "1e3"], ",", "i32", [5, -6, -7, 8, 16, 1000]),
        (["1,234", "1 234", "1'234"], ",", "i32", [1234] * 3),
        (["1.234", "1.234.567"], ";", "i32", [1234, 1234567]),
        (["1.125"], ",", "f32", [1.125]),
        (["1,125", "2,5"], ",", "f32", [1.125, 2.5]),
        (["1,125", "1.000,5"], ";", "f32", [1.125, 1000.5]),
        (["1,125", ".5", "-inf"], ";", "f32", [1125, 0.5, float("-inf")]),
        (["4294967295"], ";", "u32", [2**32 - 1]),
    ],
)
def test_any_spelling_of_a_number(values, separator, value_type, expected):
    records = appended(with_values(*values, separator=separator), value_type)
    assert [record.value for record in records] == expected


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (with_times(EARLY, "05/05/2024", "01/02/2024"), 4, "--date-order"),
        (with_times("24-03-25"), 2, "--date-order"),
        (with_times("13/01/2024", "01/13/2024"), 3, "does not fit"),
        (with_times("45355.4166"), 2, "spreadsheet"),
        (with_times("1.70955E+09"), 2, "rounded"),
        (with_times("2024-02-30"), 2, "not a date"),
        (with_times("2024-03-04 10:00 EST"), 2, "not a date"),
        (with_times("2024-03-04 13:00 PM"), 2, "not a date"),
        (with_times("10:00:00"), 2, "not a date"),
        (with_times("#REF!"), 2, "not a date"),
        (with_times("#######"), 2, "not a date"),
        (with_times("1969-12-31"), 2, "out of range"),
        (with_times(EARLY * 1000), 2, "out of range"),
        (with_values(1, 2**31), 3, "out of range"),
        (with_values("1e999"), 2, "out of range"),
        (with_values("9" * 5000), 2, "not a number"),
        (with_values("21.5"), 2, "f32"),
        (with_values("21.375", separator=","), 2, "f32"),
        (with_values("1.234"), 2, "--decimal"),
        (with_values("1.0", "2,0"), 3, "does not fit"),
        (with_values("n/a"), 2, "not a number"),
        ("\n\n" + CLEAN + "0,0,0\n", 6, "empty place"),
        (CLEAN + "5,256,1\n", 4, "0 to 255"),
        (CLEAN + "5,1\n", 4, "value is missing"),
        (CLEAN + "5,1,21,5\n", 4, "more than the 3 cells"),
        ('time,sensor,value,note\n5,1,1,"open\n6,1,1\n', 2, "never closed"),
        ("time,sensor\n5,1\n", 1, "header"),
        ("5,1\n6,1,1\n", 1, "header"),
        ("Title\nWert,Kanal,Zeit\n6,1,1\n", 2, "header"),
        ("time,sensor,value,Value\n", 1, "Two columns"),
        ("x" * 200_000, 1, "too long"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_faulty_row_is_named_and_nothing_is_written(text, line, message):
    said = refusal(text)
    assert said.startswith(f"Line {line}: ")
    assert message in said


def test_other_refusals():
    assert "Save it as CSV" in refusal("PK\x03\x04")
    assert "--decimal" in refusal(with_values("1,125", separator=","), "f32")
    berlin = ZoneInfo("Europe/Berlin")
    assert "clocks changed" in refusal(with_times("2024-10-27 02:30"), zone=berlin)


def test_what_may_be_a_spreadsheets_day_number_is_warned_of(caplog):
    assert appended(with_times(45355, 45356)) == [(45355, 1, 1), (45356, 1, 1)]
    assert len(caplog.records) == 1


@pytest.mark.parametrize("text", ["", "\n", "time,sensor,value\n"])
def test_no_rows(text):
    assert appended(text) == []


@settings(max_examples=150)
@given(st.text('0123456789-/.,:;"e+T Zmar\n\0٣²', max_size=30), st.sampled_from(["i32", "f32"]))
def test_any_text_is_appended_or_refused(cell, value_type):
    for text in (cell, with_times(cell), with_values(cell)):
        try:
            assert len(appended(text, value_type)) <= text.count("\n") + 1
        except InputError:
            assert "Line" in refusal(text, value_type)


def csv_of(records):
    return "".join(f"{time},{sensor},{value}\n" for time, sensor, value in records).encode()


@pytest.mark.parametrize(("count", "first_kept"), [(448, 0), (449, 224)])
def test_a_file_that_outruns_the_log_leaves_its_newest_records(count, first_kept, caplog):
    card = mat.new_card(8, 4)
    assert import_log(open_volume(card), Pipe(csv_of(mat.readings(count)))).records == count
    assert mat.read_log(card) == mat.readings(count)[first_kept:]
    assert ("overwritten" in caplog.text) == bool(first_kept)


def test_memory_does_not_grow_with_the_file(monkeypatch):
    monkeypatch.setattr(append, "_SPOOL_IN_MEMORY", 1000)
    peaks = []
    for count in (8000, 16_000):
        volume, file = open_volume(mat.new_card(8, 4)), io.BytesIO(csv_of(mat.readings(count)))
        tracemalloc.start()
        import_log(volume, file)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 8000 * 9


def test_a_full_host_disk_stops_it_before_the_first_write(monkeypatch):
    monkeypatch.setattr(append, "_SPOOL_IN_MEMORY", 1000)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "r+b"))  # noqa: SIM115
    card = mat.new_card(8, 4)
    with pytest.raises(OSError, match="Nothing was written") as raised:
        import_log(open_volume(card), io.BytesIO(csv_of(mat.readings(400))))
    assert (raised.value.errno, mat.read_log(card)) == (errno.ENOSPC, [])


def test_ctrl_c_between_records_keeps_those_before_it(monkeypatch, caplog):
    real = Logger.append

    def interrupted(log, time, *rest):
        if time == mat.EPOCH + 1000:
            raise KeyboardInterrupt
        real(log, time, *rest)

    monkeypatch.setattr(Logger, "append", interrupted)
    card = mat.new_card(100, 50)
    with pytest.raises(KeyboardInterrupt):
        import_log(open_volume(card), io.BytesIO(csv_of(mat.readings(2000))))
    assert mat.read_log(card) == mat.readings(1000)
    assert "first 1,000 records" in caplog.text


def test_a_live_row_is_on_the_card_before_the_next_is_waited_for(caplog):
    card, seen = mat.new_card(8, 4), []
    pieces = [b"\0", b"\xff\x1aboot\n", b"1,1,1\n2,", b"2,2\r\n", b'3,"3\n4,999,4\n', b"now,5,5"]
    pipe = Pipe(*pieces, waiting=lambda: seen.append(len(mat.read_log(card))))
    began = int(time.time())
    assert import_log(open_volume(card), pipe, live=True).records == 3
    assert seen == [0, 0, 0, 1, 2, 2, 2]
    first, second, (stamp, *last) = mat.read_log(card)
    assert (first, second, last) == ((1, 1, 1), (2, 2, 2), [5, 5])
    assert began <= stamp <= time.time()
    assert [message[:14] for message in caplog.messages] == ["Skipped line 4", "Skipped line 5"]


@pytest.mark.parametrize(
    "text",
    [
        "time;sensor;value\n25.3.2024 13.01.30;200;7",
        "date;time;sensor;value\n25.3.2024;13.01.30;200;7",
    ],
)
def test_a_time_of_day_with_points(text):
    assert appended(text) == RECORDS[1:]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("time,sensor,value\n20250131,1,2", 2),
        ("date,time,sensor,value\n2025-01-31,143000,1,2", 2),
        ("date,time,sensor,value\n2025-01-31,0.50,1,2", 2),
        ("sample,time,sensor,value\n#1,2025-01-31,1,2", 2),
        (f"2025-01-31,1,\n2025-01-31,1,3\n{CLEAN}", 1),
    ],
)
def test_a_row_that_could_be_misread_or_passed_over_is_refused(text, line):
    assert refusal(text).startswith(f"Line {line}: ")
