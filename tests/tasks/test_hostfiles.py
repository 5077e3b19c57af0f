import errno
import os

import pytest

from sdpi.tasks.hostfiles import host_names, read_small, replacing
from sdpi.volume import Entry


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space")])
def test_a_failed_write_leaves_the_old_file_and_no_litter(error, tmp_path):
    (path := tmp_path / "file").write_bytes(b"old")

    def fail_midway():
        with replacing(path) as file:
            file.write(b"new")
            raise error

    with pytest.raises(type(error)):
        fail_midway()
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("file", b"old")]


def test_a_link_and_the_permissions_survive_a_replacement(tmp_path):
    (real := tmp_path / "real").touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    with replacing(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), real.read_bytes(), real.stat().st_mode & 0o777) == (
        True,
        b"new",
        0o600,
    )


def test_an_error_names_the_users_file(tmp_path):
    with pytest.raises(FileNotFoundError) as raised, replacing(tmp_path / "no" / "file"):
        pass
    assert raised.value.filename == str(tmp_path / "no" / "file")


def test_names_from_a_card_are_tamed_and_kept_apart():
    names = ["..", ".", "", "../up", "/abs", "a\\b", "\x1b[2J", "x.txt", "x.txt", "é" * 200 + ".c"]
    tamed = list(host_names(Entry(name, name) for name in names))
    assert tamed[:-1] == ["__", "_", "_~2", ".._up", "_abs", "a_b", "_[2J", "x.txt", "x~8.txt"]
    assert len(os.fsencode(tamed[-1])) <= 255
    assert tamed[-1].endswith("é.c")


def test_a_simulated_cards_own_file_is_never_replaced(sdpi):
    sdpi("-d", "card.img", "format", "fat12", "--size", "1M")
    refusal = sdpi("-d", "sim:card.img", "sector", "read", 0, 1, "card.img", status=1)
    assert "the card itself" in refusal.stderr
    sdpi("-d", "card.img", "check")


@pytest.mark.parametrize("expected", [1, 99, 100, 101, 5000])
def test_a_small_file_is_read_whole_even_if_its_size_has_changed(expected, tmp_path):
    (path := tmp_path / "file").write_bytes(data := bytes(range(100)))
    assert read_small(str(path), expected) == data
