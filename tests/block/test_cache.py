import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdpi import CardChangedError, DeviceError, InputError, NoCardError, VerifyError
from sdpi.block import SectorCache
from sdpi.block.layers import Meter
from sdpi.block.spans import complement, merge, without
from sdpi.block.verify import Verified
from tests.support.volumes import MemoryDevice, payload


def filled(value, count=1):
    return bytes([value]) * 512 * count


def test_neighbours_go_out_as_one_transfer():
    cache = SectorCache(device := MemoryDevice(100))
    for lba in (12, 10, 50, 11, 10):
        cache.write(lba, filled(lba))
    assert device.writes == []
    cache.flush()
    assert device.writes == [(10, 3), (50, 1)]


def test_no_write_overtakes_a_barrier():
    cache = SectorCache(device := MemoryDevice(100))
    cache.write(90, filled(1))
    cache.barrier()
    cache.write(5, filled(2))
    cache.write(90, filled(3))
    cache.close()
    assert device.epochs[:2] == [{90: filled(1)}, {5: filled(2), 90: filled(3)}]


def test_only_the_missing_runs_are_fetched():
    cache = SectorCache(device := MemoryDevice(100))
    cache.read(12, 2)
    cache.read(10, 8)
    assert device.reads == [(12, 2), (10, 2), (14, 4)]


def test_a_large_transfer_leaves_the_tables_cached():
    cache = SectorCache(device := MemoryDevice(10_000), capacity=64)
    cache.read(0, 8)
    cache.read(100, 5000)
    cache.write(100, filled(7, 5000))
    device.reads.clear()
    cache.read(0, 8)
    assert device.reads == []


def test_the_cache_is_bounded_and_drops_what_was_used_longest_ago():
    cache = SectorCache(device := MemoryDevice(1000), capacity=8)
    for lba in range(1, 100):
        cache.read(0)
        cache.write(lba, filled(1))
    assert len(device.stored) >= 99 - 8
    cache.read(1)
    assert device.reads == [(0, 1), (1, 1)]


@given(
    st.lists(
        st.tuples(st.sampled_from("rrwwzb"), st.integers(0, 30), st.integers(1, 10)), max_size=40
    )
)
def test_it_reads_as_the_bare_device_would(steps):
    plain, below = MemoryDevice(40), MemoryDevice(40)
    cache = SectorCache(below, capacity=12)
    for n, (action, lba, count) in enumerate(steps):
        for device in (plain, cache):
            if action == "w":
                device.write(lba, payload(n, count * 512))
            elif action == "z":
                device.zero(lba, count)
            elif action == "b":
                device.barrier()
        assert cache.read(lba, count) == plain.read(lba, count)
    cache.flush()
    assert below.read(0, 40) == plain.read(0, 40)


def test_after_a_removal_nothing_is_served_or_written(mocker):
    cache = SectorCache(device := MemoryDevice(100))
    cache.read(1)
    cache.write(2, filled(2))
    gone = mocker.patch.object(device, "require_present", side_effect=NoCardError("Gone."))
    with pytest.raises(NoCardError):
        cache.require_present()
    gone.side_effect = None
    for use in (lambda: cache.read(1), lambda: cache.write(3, filled(3)), cache.close):
        with pytest.raises(CardChangedError):
            use()
    assert device.writes == []


def test_ctrl_c_while_asking_after_the_card_loses_nothing(mocker):
    cache = SectorCache(device := MemoryDevice(100))
    cache.write(2, filled(2))
    mocker.patch.object(device, "require_present", side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        cache.require_present()
    cache.close()
    assert device.stored == {2: filled(2)}


def test_after_a_failed_write_later_writes_are_refused(mocker):
    cache = SectorCache(device := MemoryDevice(100))
    cache.write(50, filled(1))
    mocker.patch.object(device, "_write", side_effect=[DeviceError("Rejected."), None])
    with pytest.raises(DeviceError, match="Rejected"):
        cache.barrier()
    with pytest.raises(DeviceError, match="out of use"):
        cache.write(0, filled(2))


@pytest.mark.parametrize(("lba", "data"), [(-1, filled(0)), (99, filled(0, 2)), (0, b"short")])
def test_a_bad_write_is_refused_at_once(lba, data):
    with pytest.raises(InputError):
        SectorCache(MemoryDevice(100)).write(lba, data)


@pytest.mark.parametrize("change", ["write", "zero", "erase"])
def test_read_back_catches_a_dropped_write(change, mocker):
    device = MemoryDevice(100, {7: filled(1), 8: filled(9)})
    mocker.patch.object(device, "_write")
    with pytest.raises(VerifyError, match="Sector 8" if change == "write" else "Sector 7"):
        getattr(Verified(device), change)(7, filled(1, 2) if change == "write" else 2)


def test_a_watched_transfer_reports_on_its_way():
    meter, seen, data = Meter(MemoryDevice(200)), [], payload(1, 128 * 512)
    meter.listener = lambda: seen.append(meter.sectors_written)
    meter.write(3, data)
    assert seen[0] < seen[1] < seen[-1] == 128
    assert meter.read(3, 128) == data


@given(st.lists(st.builds(range, st.integers(0, 40), st.integers(0, 40))))
def test_spans_agree_with_sets(spans):
    covered = set().union(*spans)
    assert [n for span in merge(spans) for n in span] == sorted(covered)
    gaps = complement(spans, range(5, 30))
    assert [n for gap in gaps for n in gap] == sorted(set(range(5, 30)) - covered)
    kept = without(spans, [range(10, 20)], range(5, 30))
    assert [n for run in kept for n in run] == sorted(covered & {*range(5, 10), *range(20, 30)})


@pytest.mark.parametrize("is_written", [False, True])
def test_a_long_write_replaces_the_highest_sector_that_is_held(is_written):
    cache = SectorCache(below := MemoryDevice(1000))
    if is_written:
        cache.write(500, filled(1))
    else:
        cache.read(500)
    cache.write(500, filled(2, 100))
    cache.flush()
    assert cache.read(500) == below.read(500) == filled(2)
