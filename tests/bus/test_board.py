import pytest

from sdpi.bus.board import BOARDS, Board, Switch, load_board
from sdpi.errors import InputError

FILE = 'do = 5\nclk = 6\ndi = 13\ncs = "GPIO26"\ncd = "21:inverted"\n'
FILE_BOARD = Board(do=5, clk=6, di=13, cs=26, wp=None, cd=Switch(21, inverted=True))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (24, Switch(24)),
        ("0", Switch(0)),
        (" GPIO24 ", Switch(24)),
        ("!24", Switch(24, True)),
        ("~24", Switch(24, True)),
        ("24:Inverted", Switch(24, True)),
        ("None", None),
        (None, None),
    ],
)
def test_switch_settings(typed, meant):
    assert load_board("hydra", {"CD": typed}) == BOARDS["hydra"]._replace(cd=meant)


def test_two_pins_can_change_places():
    assert load_board("HYDRA", {"do": 18, "di": 16})[:4] == (18, 17, 16, 19)


@pytest.mark.parametrize(
    ("pins", "says"),
    [
        ({"miso": 4}, "The roles are do, clk, di, cs, wp, cd"),
        ({"cs": 28}, "from 0 to 27"),
        ({"cs": -1}, "from 0 to 27"),
        ({"cs": "9" * 5000}, "from 0 to 27"),
        ({"cs": ""}, "not a valid setting for cs"),
        ({"cs": True}, "not a valid setting for cs"),
        ({"cs": 4.5}, "not a valid setting for cs"),
        ({"cs": "none"}, "not a valid setting for cs"),
        ({"clk": "!4"}, "not a valid setting for clk"),
        ({"wp": "4:upside-down"}, ":inverted after it, or none"),
        ({"cs": 17}, "GPIO 17 cannot be both clk and cs"),
        ({"cd": "!22"}, "GPIO 22 cannot be both wp and cd"),
    ],
)
def test_bad_settings(pins, says):
    with pytest.raises(InputError, match=says):
        load_board("hydra", pins)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("heading", ["", "[pins]\n"])
def test_board_file(tmp_path, encoding, heading):
    path = tmp_path / "mine.toml"
    path.write_text(heading + FILE, encoding, newline="\r\n")
    assert load_board(path) == FILE_BOARD
    assert load_board(str(path), {"wp": 20}) == FILE_BOARD._replace(wp=Switch(20))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("do = ", "not valid TOML"),
        ("do = 5\nclk = 6\ndi = 13\n", "gives no GPIO for cs"),
        (FILE + "sck = 4\n", "no pin role 'sck'"),
        (FILE + "wp = [4]\n", "not a valid setting for wp"),
    ],
)
def test_bad_board_file_is_named(tmp_path, text, says):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"mine.toml.*{says}"):
        load_board(path)


def test_unknown_board(tmp_path):
    for name in ("hidra", tmp_path):
        with pytest.raises(InputError, match="Use hydra, spi0 or a TOML file"):
            load_board(name)
