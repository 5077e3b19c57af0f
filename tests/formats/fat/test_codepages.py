"""Short names and labels outside ASCII. iconv says what their bytes are."""

import pytest

import sdpi
from tests.support.fat import RawFat, fsck, mkfs_fat, mtools, mtools_fill, opened, peek, poke
from tests.support.needs import run_tool
from tests.support.volumes import snapshot

# Among them are second bytes that look like \, | and small letters, and first bytes of E5.
STEMS = {
    437: ["ÉTÉ", "Σ1"],
    850: ["ÕÕÕ", "ÁØ"],
    852: ["ŁÓDŹ", "ŠČ"],
    866: ["ФАЙЛ", "ЫЫ", "ЁЖ"],
    932: ["ア", "ヂ", "表示", "ポ", "蜃気楼", "ｱｲｳ"],
    936: ["中文", "丄", "乤", "乗"],
    949: ["한글", "갂", "갵"],
    950: ["一", "四", "許功蓋"],
}


def encoded(text, page):
    return run_tool("iconv", "-f", "UTF-8", "-t", f"CP{page}", input=text.encode()).stdout


def stored(field):
    return b"\x05" + field[1:] if field[0] == 0xE5 else field


def short_name(stem, page):
    return stored(encoded(stem, page).ljust(8) + b"TXT")


@pytest.fixture(params=STEMS)
def page(request):
    return request.param


@pytest.fixture
def image(page, tmp_path):
    """A card as DOS or a microcontroller writes it, with short names only."""
    image = mkfs_fat(tmp_path, 16, "-n", "LABEL")
    mtools_fill(image, {"/DIR": None})
    for stem in STEMS[page]:
        mtools_fill(image, {"/X": stem.encode()})
        poke(image, RawFat(image).entry(b"X          "), short_name(stem, page))
    label = encoded(STEMS[page][0], page).ljust(11)
    poke(image, 43, label)
    poke(image, RawFat(image).entry(b"LABEL      "), stored(label))
    return image


def test_names_are_read_in_the_code_page_given(image, page, caplog):
    with sdpi.open(image, codepage=page) as disk:
        volume = disk.volume()
        assert snapshot(volume) == {"/DIR": None} | {f"/{s}.TXT": s.encode() for s in STEMS[page]}
        assert (volume.label, volume.check(), caplog.text) == (STEMS[page][0], [], "")


def test_without_the_code_page_every_file_is_reached_and_keeps_its_name(image, page, caplog):
    with opened(image) as volume:
        assert volume.check() == []
        names = volume.listdir()[1:]
        assert caplog.text.count("--codepage") == 1
        assert [volume.read_file(name).decode() for name in names] == STEMS[page]
    with opened(image) as volume:
        volume.rename(names[0], f"/DIR/{names[0]}")
        volume.rename(names[-1], f"/DIR/{names[-1]}")
    with sdpi.open(image, codepage=page) as disk:
        assert disk.volume().listdir("/DIR") == [f"{STEMS[page][n]}.TXT" for n in (0, -1)]


@pytest.mark.parametrize("page", [932])
def test_a_move_never_replaces_a_file_whose_name_only_seems_the_same(image):
    with opened(image) as volume:
        first, second = volume.listdir()[1:3]
        volume.rename(first, f"/DIR/{first}")
        with pytest.raises(FileExistsError, match="--codepage"):
            volume.rename(second, f"/DIR/{second}")


def test_new_names_and_labels_are_written_in_the_code_page(page, tmp_path):
    image, first = mkfs_fat(tmp_path, 16), STEMS[page][0]
    names = [f"{stem * n}.txt" for stem in STEMS[page] for n in (1, 9, 10)]
    with sdpi.open(image, codepage=page) as disk:
        for name in names:
            disk.volume().write_file(name, b"")
        assert len({entry.short_name for entry in disk.volume().scandir()}) == len(names)
        assert not any("%" in entry.short_name for entry in disk.volume().scandir())
        fsck(image)
        disk.volume().label = first.lower()
    assert peek(image, 43, 11) == encoded(first, page).ljust(11)
    for field in (short_name(first, page), stored(peek(image, 43, 11)) + b"\x08"):
        assert field in image.read_bytes()
    assert mtools("mdir", image, "-b").decode().split() == [f"::/{name}" for name in names]


def test_a_label_that_begins_with_e5_is_no_damage(sdpi, tmp_path):
    image = mkfs_fat(tmp_path, 16, "-n", "XUN")
    poke(image, 43, b"\xe5")
    poke(image, RawFat(image).entry(b"XUN        "), b"\x05")
    assert sdpi("-d", image, "label").stdout == "ÕUN\n"
    sdpi("-d", image, "check")


def test_letters_that_only_python_pairs_are_two_names(tmp_path):
    files = {f"/{name}": name.encode() for name in ("i", "\u0131", "s", "\u017f")}
    with opened(mkfs_fat(tmp_path, 16)) as volume:
        for path, data in files.items():
            volume.write_file(path, data)
        assert snapshot(volume) == files


def test_the_option_and_the_configuration_file(sdpi, tmp_path, monkeypatch):
    image = tmp_path / "card.img"
    sdpi("-d", image, "--codepage", "866", "format", "fat12", "--label", "Диск")
    assert "--codepage" in sdpi("-d", image, "label", "Диск", status=1).stderr
    assert "850" in sdpi("-d", image, "--codepage", "utf-16", "ls", status=2).stderr
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (tmp_path / "sdpi").mkdir()
    (tmp_path / "sdpi" / "config.toml").write_text('codepage = 866\ndevice = "spi:0.0"\n')
    assert sdpi("-d", image, "label").stdout == "ДИСК\n"
    assert sdpi("-d", image, "--codepage", "cp437", "label").stdout == "äêæè\n"


@pytest.mark.parametrize(
    ("value", "error"),
    [(999, sdpi.InputError), ("hex", sdpi.InputError), ("", sdpi.InputError), (8.5, TypeError)],
)
def test_what_is_no_code_page(value, error, tmp_path):
    with pytest.raises(error, match="850"):
        sdpi.open(tmp_path / "card.img", codepage=value)
