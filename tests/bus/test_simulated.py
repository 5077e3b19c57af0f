"""The sim: target and the file behind it."""

import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from sdpi.bus.simulated import SimulatedSocket
from sdpi.card import SDCard
from sdpi.errors import InputError, SetupError, WriteProtectedError
from tests.support.sdcards import noise


@pytest.fixture
def image(tmp_path):
    return tmp_path / "card.img"


@contextmanager
def opened(image):
    with closing(SimulatedSocket(image)) as socket:
        yield SDCard(socket)


def test_a_missing_file_appears_on_the_first_write_and_is_sparse(image):
    with opened(image) as card:
        assert (card.size, card.read(7, 2)) == (256 << 20, bytes(1024))
        card.describe()
        assert list(image.parent.iterdir()) == []
        card.write(7, noise(2))
        card.erase(8, card.sectors - 8)
    assert list(image.parent.iterdir()) == [image]
    assert image.stat().st_size == 256 << 20
    assert image.stat().st_blocks < 256
    with opened(image) as card:
        assert card.read(7, 2) == noise(1) + bytes(512)


def test_a_floppy_sized_file_is_a_small_card(image):
    image.write_bytes(noise(2880))
    with opened(image) as card:
        assert (card.kind, card.sectors) == ("sdsc-v2", 2880)
        assert card.read(2879) == noise(2880)[-512:]


def test_an_impossible_size_is_announced_and_left_alone(image, caplog):
    image.write_bytes(data := noise(9) + b"tail")
    with opened(image) as card:
        card.erase(0, card.sectors)
    assert "last 516 bytes are out of reach" in caplog.text
    assert image.read_bytes() == bytes(8 * 512) + data[-516:]


def test_paths_that_cannot_be_cards(image):
    image.touch()
    for path, error in [(image, InputError), (image.parent, InputError), (image / "a", OSError)]:
        with pytest.raises(error):
            SimulatedSocket(path).bus()


def test_a_read_only_file_is_a_locked_card(image):
    image.write_bytes(noise(8))
    image.chmod(0o444)
    assert SimulatedSocket(image).switches() == (True, True)
    with opened(image) as card:
        assert card.read(0) == noise(1)
        with pytest.raises(WriteProtectedError, match="writable"):
            card.write(0, bytes(512))


def test_one_file_has_one_driver(image):
    with opened(image) as first, opened(image) as second:
        first.write(0, noise(1))
        with pytest.raises(SetupError, match="another process"):
            second.write(0, bytes(512))
        with pytest.raises(SetupError, match="another process"):
            SimulatedSocket(image).bus()
    with opened(image) as card:
        assert card.read(0) == noise(1)


def test_locks_last_from_one_process_to_the_next(image):
    side_file = image.with_name("card.img.json")
    with opened(image) as card:
        card.password.set("swordfish")
        card.password.lock("swordfish")
    assert "swordfish" not in side_file.read_text()
    with opened(image) as card:
        assert card.password_locked
        card.password.clear("swordfish")
    assert not side_file.exists()


def test_a_deleted_card_takes_its_locks_with_it(image):
    with opened(image) as card:
        card.protection.set_temporary(True)
    image.unlink()
    for _ in range(2):
        with opened(image) as card:
            card.write(0, noise(1))
    assert list(image.parent.iterdir()) == [image]


def test_someone_elses_json_file_is_left_alone(image):
    side_file = image.with_name("card.img.json")
    side_file.write_text('{"files": []}')
    with opened(image) as card:
        card.write(0, noise(1))
        with pytest.raises(InputError, match="Rename"):
            card.protection.set_temporary(True)
    assert side_file.read_text() == '{"files": []}'


def test_reading_the_switches_does_not_load_the_simulator(image):
    code = (
        "import sys; from sdpi.bus.simulated import SimulatedSocket as S; "
        "print(S(sys.argv[1]).switches(), 'sdpi.sim' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code, image], text=True)
    assert output == "Switches(card_present=True, write_protected=False) False\n"
