"""CSV as loggers and spreadsheets write it."""

import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from sdpi.errors import InputError
from sdpi.layouts import open_volume
from sdpi.tasks.log import import_log
from tests.support import mat

T = 1738333800  # from `date -u -d '2025-01-31 14:30' +%s`
WIDE = f"timestamp,temperature,humidity\n{T},21.5,40\n{T + 60},,41\n{T + 120},22,\n"
READINGS = [(T, 1, 21.5), (T, 2, 40), (T + 60, 2, 41), (T + 120, 1, 22)]
BERLIN = ZoneInfo("Europe/Berlin")

live_or_not = pytest.mark.parametrize("live", [False, True])


def imported(text, **options):
    volume = open_volume(mat.new_card(16, 8))
    done = import_log(volume, io.BytesIO(text.encode()), value_type="f32", **options)
    return done, list(volume.records("f32"))


def records(text, **options):
    return imported(text, **options)[1]


@live_or_not
def test_each_column_is_a_sensor_and_an_empty_cell_is_no_reading(live, caplog):
    done, found = imported(WIDE, live=live)
    assert found == READINGS
    assert (done.records, done.sensors, done.empty) == (4, {1: "temperature", 2: "humidity"}, 2)
    assert "'temperature' is sensor 1, 'humidity' is sensor 2" in caplog.text


@live_or_not
@pytest.mark.parametrize(
    "text",
    [
        WIDE.replace(",", ";").replace(".", ","),
        WIDE.replace(",", "\t"),
        WIDE.replace("timestamp", "created_at"),
        WIDE.replace("timestamp", "Unix time (s)").replace("humidity", '"RH, %"'),
        WIDE.replace("22,", "22"),
        "# " + WIDE,
        WIDE.replace("y\n", "y\n# time is UTC\n"),
        "# " + WIDE.replace(",,", ",None,").replace(",\n", ",NA\n").replace(",", " "),
        "Time series of the greenhouse\nDate,today\n" + WIDE,
        WIDE.replace("y\n", "y\ns,°C,%\n"),
        WIDE.replace("\n", ",OK\n").replace("y,OK", "y,status"),
        "".join(f"{n or ''},{line}\n" for n, line in enumerate(WIDE.splitlines())),
        WIDE.replace("40\n", "40\n" + WIDE.splitlines()[0] + "\n"),
        "Date,Time,T,RH\n2025-1-31,14:30:0,21.5,40\n2025-1-31,14:31,,41\n2025-1-31,14:32,22,",
    ],
)
def test_any_shape_of_wide_table(text, live):
    assert records(text, live=live) == READINGS


@live_or_not
@pytest.mark.parametrize(
    ("text", "sensor"),
    [
        (f"time,value\n{T},21.5\n{T},\n", 1),
        ("Date,Temperature\n31/1/2025 14:30,21.5\n", 1),
        ("time temperature\n2025-01-31 14:30 21.5\n", 1),
        ("2025-01-31 14:30,21.5\n", 1),
        (f"{T} 21.5\n", 1),
        (f"time,Sensor 7\n{T},21.5\n", 7),
        (f"time,sensor,temperature\n{T},3,21.5\n{T},3,\n", 3),
        (f"Date,2025-02-01\nTime,10:00\ntime,sensor,value\n{T},3,21.5\n", 3),
        (f"Time series\n{T},3,21.5\n", 3),
    ],
)
def test_one_value_in_a_row(text, sensor, live):
    assert records(text, live=live) == [(T, sensor, 21.5)]


def test_a_title_or_the_user_can_number_a_column():
    assert imported(f"time,a,sensor_1,b,5\n{T},1,1,1,1")[0].sensors == (
        {2: "a", 1: "sensor_1", 3: "b", 5: "5"}
    )
    assert records(WIDE, columns={"Humidity": 9}) == [(T, 9, 40), (T + 60, 9, 41)]
    assert imported(WIDE, columns=["humidity", "temperature"])[0].sensors[1] == "humidity"
    assert records(f"time,sensor,a,b\n{T},4,1,2", columns="b") == [(T, 4, 2)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"time,sensor,a,b\n{T},4,1,2", {}, "--column"),
        (f"time,sensor 1,ch1\n{T},1,2", {}, "number of its own"),
        (f"time,a,b\n{T},ERR,2\n{T},1,2", {}, "Line 3: The column 'a' holds words"),
        (f"time,a,b\n{T},1,2\n{T},ERR,2", {}, "Line 3: The value 'ERR'"),
        (f"time,a,b\nERR,1,2\n{T},1,2", {}, "Line 2"),
        ("time,a\nsoon,warm", {}, "Line 2"),
        (f"time,id,value\n{T},4,1", {}, "may be the sensor"),
        (WIDE, {"columns": ["pressure"]}, "The titles are 'timestamp'"),
        (WIDE, {"columns": {"humidity": 256}}, "0 to 255"),
        ("time,value\n2025-03-30 02:30,1", {"zone": BERLIN}, "never came"),
    ],
)
def test_what_would_be_misread_is_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        imported(text, **options)


def test_a_live_row_loses_only_its_faulty_cell_and_keeps_its_numbering(caplog):
    done, found = imported(f"time,a,b\n{T},ERR,2\n{T},1,2\n{T},ERR,2\n", live=True)
    assert ([record.sensor for record in found], done.skipped) == ([2, 1, 2, 2], 1)
    assert "Skipped part of line 4" in caplog.text


@pytest.mark.parametrize(
    ("title", "cell", "options"),
    [
        ("Time (UTC)", "2025-01-31 14:30", {}),
        ("Time (Europe/Berlin)", "2025-01-31 15:30", {}),
        ("Local time", "2025-01-31 15:30", {"zone": "+01:00"}),
        ("timestamp_ms", T * 1000 + 999, {}),
        ("time [µs]", T * 10**6, {}),
        ("Time (yy-mm-dd hh:mm)", "25-01-31 14:30", {}),
        ("time", "2025-01-31 14:30:0", {}),
        ("time", "2025-1-31T14:30:0Z", {}),
    ],
)
def test_what_the_header_says_of_the_time_is_used(title, cell, options, caplog):
    assert records(f"{title},sensor,value\n{cell},1,2", **options) == [(T, 1, 2)]
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("header", "options", "mentioned"),
    [
        ("Time (CET),sensor,value", {}, "CET"),
        ("local_time,sensor,value", {}, "local_time"),
        ("Time (min),sensor,value", {}, "min"),
        ("Time (UTC),sensor,value", {"zone": BERLIN}, "Time (UTC)"),
        ("Time (UTC+01:00),sensor,value", {"zone": BERLIN}, "UTC+01:00"),
        ("time,sensor,Value (x10)", {}, "x10"),
        ("time,sensor,value,unit", {}, "'unit'"),
        ("# time,a,b", {}, "drop its #"),
    ],
)
def test_what_the_header_says_and_is_not_used_is_mentioned(header, options, mentioned, caplog):
    assert len(records(f"{header}\n2025-01-31 14:30,1,2", **options)) == 1
    assert mentioned in caplog.text


@pytest.mark.parametrize("zone", [BERLIN, ZoneInfo("Australia/Lord_Howe")])
@pytest.mark.parametrize("minutes", [1, 10, 30, 60])
@pytest.mark.parametrize("order", ["by time", "by sensor", "newest first"])
def test_the_repeated_hour_is_placed_by_the_order_of_the_rows(zone, minutes, order):
    if zone is not BERLIN and minutes == 60:  # a half-hour shift then repeats no row
        minutes = 15
    change = datetime(2025, 10, 26, 1) if zone is BERLIN else datetime(2025, 4, 5, 15)
    steps = range(-120, 121, minutes)
    rows = [((change + timedelta(minutes=n)).replace(tzinfo=UTC), s) for n in steps for s in (1, 2)]
    if order != "by time":
        rows.sort(key=lambda row: row[::-1], reverse=order == "newest first")
    text = "".join(f"{moment.astimezone(zone):%Y-%m-%d %H:%M},{s},5\n" for moment, s in rows)
    assert records(text, zone=zone) == [(moment.timestamp(), s, 5) for moment, s in rows]


@live_or_not
def test_a_file_may_begin_in_the_repeated_hour_and_repeat_a_second(live):
    cells = ["02:30:00", "02:30:01", "02:30:01", "02:00:00", "03:00:00"]
    text = "".join(f"2025-10-26 {cell},1,1\n" for cell in cells)
    first, *later = (record.time for record in records(text, zone=BERLIN, live=live))
    assert first == 1761438600  # from `date -d '2025-10-26 02:30 CEST' +%s`
    assert [time - first for time in later] == [1, 1, 1800, 5400]


@live_or_not
@pytest.mark.parametrize(
    "text",
    [
        ",temp\n2025-01-31 14:30:00,5",  # pandas, with an index of times
        "date_utc,time_utc,temp\n2025-01-31,14:30,5",
        "Local Date,Local Time,UTC Date,UTC Time,temp\n2025-01-31,15:30,2025-01-31,14:30,5",
        f"millis,stamp,datetime,temp\n999,{T},2025/1/31 14:30:0,5",
        f"time,utc_offset,temp\n{T},0,5",
        f"millis,temp\n{T}000,5",
        f"time,temp\n{T},ovf\n{T},5",  # Arduino's print, for a float that is too large
        "time,temp\n2025-01-30 24:00:00-14:30,5",
        f",Greenhouse\n{T},1,5",
        f",,Greenhouse\n{T},1,5",
        "Date,Time,temp\n,hh:mm,C\n2025-01-31,14:30,5",
        f"Start time: 10\n{T} 1 5",
        f"Time (+01:00),sensor,value\n{T},1,5",
        "Time (UTC+01:00),temp\n2025-01-31T15:30+01:00,5",
    ],
)
def test_the_time_is_found_and_is_never_a_sensor(text, live):
    assert records(text + "\n", live=live) == [(T, 1, 5)]


def test_an_untitled_column_that_counts_rows_is_not_the_time():
    with pytest.raises(InputError, match="titled time"):
        imported(",temp,humidity\n0,21.5,40\n1,21.5,40\n")


@pytest.mark.parametrize("below", ["", "\nGreenhouse\n", "2024-01-02,6\n"])
def test_a_title_that_looks_like_a_row_gives_way_to_a_standard_header(below, caplog):
    assert records(f"2024-01-01,5\n{below}time,sensor,value\n{T},2,7\n") == [(T, 2, 7)]
    assert "left out: '2024-01-01,5'" in caplog.text


def test_a_live_import_follows_a_standard_header_below_a_title_that_looks_like_a_row():
    text = "2024-01-01,5\ntime (Europe/Berlin),sensor,value\n2025-01-31 15:30,2,7\n"
    done, found = imported(text, live=True)
    assert (found[-1], done.skipped) == ((T, 2, 7), 0)


def test_a_row_of_units_does_not_replace_the_header():
    done, _ = imported('"TIMESTAMP","RECORD","Batt"\n"TS","RN","Volts"\n"2025-01-31 14:30",0,12\n')
    assert done.sensors == {1: "Batt"}


@live_or_not
@pytest.mark.parametrize(
    ("title", "offset", "clock"),
    [("Date Time, GMT-05:00", "-05:00", "9:30"), ("Time GMT +0530", "+05:30", "20:00")],
)
def test_an_offset_in_the_header_is_refused_with_the_option_that_uses_it(
    title, offset, clock, live, caplog
):
    text = f'"{title}",sensor,value\n2025-01-31 {clock},1,5\n'
    with pytest.raises(InputError) as refusal:
        imported(text, live=live)
    assert f"--zone={offset}." in str(refusal.value)
    assert records(text, zone=offset, live=live) == [(T, 1, 5)]
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("text", "mentioned"),
    [
        ("Time zone: UTC+02:00\ntime,sensor,value\n2025-01-31 14:30,1,5", "UTC+02:00"),
        ("# times are Europe/Berlin\n2025-01-31 14:30,1,5", "Europe/Berlin"),
        ("Time (ms),sensor,value\n1500,1,5", "1 s after the start of 1970"),
        (f"time,a,b\n{T},21.5,40\n{T},2", "cut short"),
    ],
)
def test_what_may_make_a_record_wrong_is_mentioned(text, mentioned, caplog):
    assert records(text)
    assert mentioned in caplog.text
