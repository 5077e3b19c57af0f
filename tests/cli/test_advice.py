"""What the command says after a likely slip leads the user the right way."""

from pathlib import Path

import pytest
from click.testing import CliRunner

from sdpi.cli import main
from tests.support.manual import type_in


@pytest.fixture(autouse=True)
def scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDPI_DEVICE", "card.img")


def complaint(line, status):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == status, result.output
    return result.stderr


def test_only_other_commands_advise_running_check():
    type_in("sdpi format fat12 --size 1M --no-partition-table")
    image = bytearray(Path("card.img").read_bytes())
    first_fat = int.from_bytes(image[14:16], "little") * 512
    image[first_fat : first_fat + 512] = bytes(512)
    Path("card.img").write_bytes(image)
    assert complaint("ls", 0).endswith("can only be read. Run `sdpi check`.\n")
    assert complaint("check", 1).endswith("can only be read.\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("put a", "Give both SOURCE... and DEST"),
        ("get a", "Give both PATH... and DEST"),
        ("mv a", "Give both PATH... and DEST"),
        ("load a", "Give both NAME... and OUT"),
        ("rm", "Missing argument 'PATH...'"),
    ],
)
def test_a_forgotten_destination_is_named(line, message):
    assert message in complaint(line, 2)


def test_format_names_every_chip_that_it_would_erase():
    for chip in ("card.img", "chip2.bin"):
        Path(chip).write_bytes(bytes(8192))
    assert "everything on chip2.bin" in complaint("--area E0A2=chip2.bin format memdisk", 1)
