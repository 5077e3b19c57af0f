import errno
import os

import pytest

from sdpi import DeviceError, InputError, SetupError, WriteProtectedError
from sdpi.block import image, open_image
from sdpi.block.image import RawDevice
from tests.support.cards import blank_image


@pytest.fixture
def path(tmp_path):
    return blank_image(tmp_path / "card.img", 64 << 20)


def test_a_dump_that_ends_inside_a_sector_never_grows(tmp_path):
    (dump := tmp_path / "dump").write_bytes(b"x" * 600)
    with open_image(dump) as device:
        assert (device.sectors, device.size) == (2, 600)
        assert device.read(1) == b"x" * 88 + bytes(424)
        device.write(0, b"y" * 1024)
    assert dump.read_bytes() == b"y" * 600


def test_zeroing_keeps_an_image_sparse(path):
    with open_image(path) as device:
        device.write(4999, b"\x01" * 1536)
        device.zero(5000, device.sectors - 5000)
        assert device.read(4999, 3) == b"\x01" * 512 + bytes(1024)
    assert path.stat().st_blocks < 1000


def test_readers_share_an_image_and_a_writer_has_it_alone(path):
    with open_image(path, read_only=True), open_image(path, read_only=True) as reader:
        with pytest.raises(SetupError, match="in use"):
            open_image(path)
        with pytest.raises(WriteProtectedError):
            reader.write(0, bytes(512))


def test_what_is_not_an_image_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="sdpi format"):
        open_image(tmp_path / "absent.img")
    with pytest.raises(InputError, match="neither"):
        open_image(tmp_path)


def test_a_file_marked_read_only_is_a_locked_card_even_to_root(path):
    path.chmod(0o444)
    with open_image(path) as device, pytest.raises(WriteProtectedError):
        device.write(0, bytes(512))


def test_a_full_host_disk_is_a_device_error(path, mocker):
    mocker.patch("os.pwrite", side_effect=OSError(errno.ENOSPC, "No space left on device"))
    with open_image(path) as device, pytest.raises(DeviceError, match="No space") as raised:
        device.write(0, bytes(512))
    assert raised.value.errno == errno.ENOSPC


def test_an_image_attached_to_a_loop_device_is_not_written(path, tmp_path, monkeypatch):
    (record := tmp_path / "sys/loop7/loop/backing_file").parent.mkdir(parents=True)
    record.write_text(f"{path}\n")
    monkeypatch.setattr(image, "_SYS_BLOCK", tmp_path / "sys")
    with open_image(path) as device, pytest.raises(WriteProtectedError, match="loop7"):
        device.write(0, bytes(512))


# A plain file stands in for the reader below, since tests never touch a real block device.
def test_a_mounted_reader_can_be_read_but_not_written(path, mocker):
    real_open = os.open

    def as_linux_does(name, flags):
        if flags & os.O_EXCL:
            raise OSError(errno.EBUSY, "Device or resource busy")
        return real_open(name, flags)

    mocker.patch("os.open", as_linux_does)
    with RawDevice(str(path)) as device:
        assert device.read(0) == bytes(512)
        with pytest.raises(WriteProtectedError, match="Unmount"):
            device.write(0, bytes(512))


def test_a_barrier_on_a_reader_reaches_past_the_kernel_cache(path, mocker):
    synced, dropped = mocker.spy(os, "fsync"), mocker.spy(os, "posix_fadvise")
    with RawDevice(str(path)) as device:
        device.barrier()
        assert synced.call_count == 0
        device.write(0, b"\x01" * 512)
        device.barrier()
        assert (synced.call_count, dropped.call_count) == (1, 1)
