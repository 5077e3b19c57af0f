"""What the Volume interface promises on every format."""

import errno
import gc
import io
import os
import signal
import subprocess
import sys
from array import array
from itertools import permutations

import pytest

import sdpi
from sdpi.formats.registry import FORMAT_NAMES
from sdpi.layouts.card_map import CardMap
from tests.support.cards import blank_image
from tests.support.volumes import KIND, KINDS, mounted, payload, populated, snapshot

each_kind = pytest.mark.parametrize("kind", KINDS, ids=str)


@each_kind
def test_text_files_are_pythons_own(kind):
    volume, path = mounted(device := kind.device()), kind.path("LOG.TXT")
    with volume.open(path, "a", newline="\r\n") as log:
        assert isinstance(log, io.TextIOWrapper)
        print("21 °C", file=log)
        log.flush()
        assert mounted(device.copy()).read_file(path) == "21 °C\r\n".encode()
    with volume.open(path, "r+") as log:
        assert list(log) == ["21 °C\n"]
        log.seek(0)
        log.write("19")
    assert volume.read_file(path) == "19 °C\r\n".encode()
    with pytest.raises(ValueError, match="closed"):
        log.write("late")


@each_kind
def test_closing_the_volume_flushes_its_open_files(kind):
    volume = mounted(device := kind.device())
    file = volume.open(kind.path("OPEN.TXT"), "w")
    file.write("unflushed")
    volume.close()
    assert file.closed
    assert mounted(device).read_file(kind.path("OPEN.TXT")) == b"unflushed"


@pytest.mark.parametrize(
    "arguments",
    [
        {"mode": "ww"},
        {"mode": "wbt"},
        {"mode": "wb", "encoding": "ascii"},
        {"mode": "w", "buffering": 0},
        {"mode": "w", "encoding": "no-such"},
        {"mode": "w", "newline": "?"},
    ],
)
def test_bad_arguments_to_open_do_not_empty_the_file(arguments):
    volume = mounted(device := populated(KIND["memsds"]))
    with pytest.raises((ValueError, LookupError)):
        volume.open("OLD.DAT", **arguments)
    volume.close()
    assert device.writes == []


@each_kind
def test_an_open_file_is_not_deleted_or_replaced(kind):
    volume, path = mounted(populated(kind)), kind.path("OLD.DAT")
    with volume.open(path, "rb"):
        for action in (volume.remove, lambda path: volume.write_file(path, b"")):
            with pytest.raises(OSError, match="open") as raised:
                action(path)
            assert raised.value.errno == errno.EBUSY


@each_kind
def test_reading_never_writes(kind):
    volume = mounted(device := populated(kind))
    assert snapshot(volume)
    assert volume.describe()["format"] == kind.name
    assert volume.check() == []
    volume.close()
    assert device.writes == []


@each_kind
def test_the_used_sectors_are_enough_to_hold_every_file(kind):
    device = populated(kind)
    table = range(CardMap(device).volume().span.start)  # not the volume's to name
    used = [table, *mounted(device).used_sectors()]
    kept = device.copy()
    for lba in device.stored:
        if not any(lba in span for span in used):
            kept.stored[lba] = b"\xa5" * 512
    assert snapshot(mounted(kept)) == snapshot(mounted(device))


@each_kind
@pytest.mark.parametrize("name", ["OLD.DAT", "NEW.DAT"])
def test_ctrl_c_at_any_write_leaves_a_clean_volume(kind, name, mocker, tmp_path):
    start, new = populated(kind), payload(1, 40_000)
    before = snapshot(mounted(start))
    mounted(counted := start.copy()).write_file(kind.path(name), new)
    for when in range(len(counted.writes)):
        device = start.copy()
        volume, write = mounted(device), device._write

        def interrupting(lba, data, device=device, write=write, when=when):
            if len(device.writes) == when:
                os.kill(os.getpid(), signal.SIGINT)
            write(lba, data)

        mocker.patch.object(device, "_write", interrupting)
        with pytest.raises(KeyboardInterrupt):
            volume.write_file(kind.path(name), new)
        volume.close()
        assert snapshot(mounted(device)) in (before, before | {kind.path(name): new})
        assert mounted(device).check() == []
    kind.judge(device, tmp_path)


@each_kind
def test_a_source_that_shrinks_changes_nothing(kind):
    class Shrinking(io.BytesIO):
        def read(self, count=-1):
            self.truncate(1000)
            return super().read(count)

    volume = mounted(device := populated(kind))
    before = snapshot(volume)
    with pytest.raises(sdpi.InputError, match="shrank"):
        volume.write_file(kind.path("OLD.DAT"), Shrinking(bytes(5000)))
    volume.close()
    assert snapshot(mounted(device)) == before
    assert mounted(device).check() == []


def test_depth_has_a_limit():
    volume = mounted(KIND["memdisk"].device())
    volume.mkdir("/d" * 128, parents=True)
    assert len(list(volume.walk())) == 128
    volume.mkdir("/e")
    for deepen in (lambda: volume.mkdir("/d" * 129), lambda: volume.rename("/d", "/e/d")):
        with pytest.raises(OSError, match="128 levels"):
            deepen()


@pytest.mark.parametrize(
    ("old", "new"), list(permutations(sorted({*FORMAT_NAMES} - {"fat12", "fat16"}), 2))
)
def test_a_format_leaves_no_trace_of_the_one_before(old, new, tmp_path):
    options = {"cpm": {"machine": "rc2014", "slices": 2}}  # no table that a format would replace
    with sdpi.open(blank_image(tmp_path / "card.img", 320 << 20)) as disk:
        disk.format(old, **options.get(old, {}))
        if old == "memsds":
            disk.format(old, index=3)
        disk.format(new, **options.get(new, {}))
        facts = disk.describe()
        assert [volume["format"] for volume in facts["volumes"]] == [new]
        assert sum(bool(drive["format"]) for drive in facts["slices"]) == 2 * (new == "cpm")
        assert disk.volume().check() == []


@pytest.mark.parametrize("buffering", [None, 1 << 62])
def test_an_open_that_fails_late_does_not_empty_the_file(buffering):
    volume = mounted(device := populated(KIND["fat12"]))
    with pytest.raises((TypeError, MemoryError, OverflowError)):
        volume.open("OLD.DAT", "wb", buffering)
    volume.close()
    assert device.writes == []


@each_kind
def test_a_dropped_file_is_closed_at_once(kind):
    volume = mounted(device := kind.device())
    volume.open(kind.path("NEW.TXT"), "w").write("dropped")
    assert mounted(device.copy()).read_file(kind.path("NEW.TXT")) == b"dropped"
    volume.remove(kind.path("NEW.TXT"))


@pytest.mark.parametrize(("mode", "buffering"), [("w", -1), ("wb", -1), ("wb", 0)])
def test_the_collector_neither_loses_a_file_nor_writes_in_mid_transfer(mode, buffering):
    volume = mounted(device := KIND["fat12"].device())
    cycle = [volume.open("NEW", mode, buffering)]
    cycle[0].write(b"kept" if "b" in mode else "kept")
    cycle.append(cycle)
    written = len(device.writes)
    del cycle
    gc.collect()
    assert len(device.writes) == written
    volume.flush()
    assert mounted(device.copy()).read_file("NEW") == b"kept"
    volume.remove("NEW")


def test_a_file_left_open_is_saved_at_exit(tmp_path):
    image = blank_image(tmp_path / "card.img", 1 << 20)
    program = (
        "import sdpi, sys; cycle = [sdpi.open(sys.argv[1]).format('fat12').open('LOG', 'w')];"
        "cycle[0].write('kept'); cycle.append(cycle)"
    )
    subprocess.run([sys.executable, "-c", program, image], check=True)
    with sdpi.open(image) as disk:
        assert disk.volume().read_file("LOG") == b"kept"


@each_kind
def test_ctrl_c_in_an_append_does_not_repeat_it(kind, mocker):
    volume, path = mounted(kind.device()), kind.path("LOG.TXT")
    with volume.open(path, "a") as log:
        log.write("once\n")
        body = log.buffer.raw.shared.body

        def interrupted(*arguments):
            mocker.stopall()
            signal.raise_signal(signal.SIGINT)
            body.write(*arguments)

        mocker.patch.object(body, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            log.flush()
    assert volume.read_file(path) == b"once\n"
    assert volume.check() == []


def test_a_view_of_wide_items_is_stored_whole():
    volume, samples = mounted(KIND["fat12"].device()), array("H", range(100))
    volume.write_file("SAMPLES", memoryview(samples))
    assert volume.read_file("SAMPLES") == samples.tobytes()
