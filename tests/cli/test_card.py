import json

import pytest

from sdpi.cli import card as card_commands

SECRET = {"SDPI_PASSWORD": "swordfish"}


@pytest.fixture
def sim(sdpi, tmp_path, monkeypatch):
    for variable in ("SDPI_PASSWORD", "SDPI_NEW_PASSWORD"):
        monkeypatch.delenv(variable, raising=False)
    (tmp_path / "card.img").write_bytes(b"A" * 512 * 2880)
    (tmp_path / "zeros").write_bytes(bytes(512))
    return lambda *args, **options: sdpi("-d", "sim:card.img", *args, **options)


def status(sim):
    return json.loads(sim("card", "status", "--json").stdout)


def test_password_commands(sim):
    logged = sim("-v", "card", "password", "set", env=SECRET).output
    assert "CMD42" in logged
    assert "swordfish" not in logged
    sim("card", "lock", env=SECRET)
    assert status(sim)["password_locked"]
    assert json.loads(sim("info", "--json").stdout)["card"]["password_locked"]
    assert "sdpi card unlock" in sim("sector", "dump", 0, status=1).stderr
    assert "still locked" in sim("card", "unlock", env={"SDPI_PASSWORD": "x"}, status=1).stderr
    sim("card", "unlock", env=SECRET)
    assert "41 41" in sim("sector", "dump", 0).stdout
    sim("card", "password", "set", "--change", env=SECRET | {"SDPI_NEW_PASSWORD": "new"})
    sim("card", "password", "clear", env=SECRET, status=1)
    sim("card", "password", "clear", env={"SDPI_PASSWORD": "new"})
    assert "has none" in sim("card", "lock", env={"SDPI_PASSWORD": "new"}, status=1).stderr


def test_a_password_is_asked_for_twice_and_not_shown(sim, mocker):
    mocker.patch.object(card_commands, "sys").stdin.isatty.return_value = True
    assert "abc" not in sim("card", "password", "set", input="abd\nabc\nabc\nabc\n").output
    sim("card", "lock", env={"SDPI_PASSWORD": "abc"})


def test_with_no_terminal_the_variable_is_named(sim):
    assert "$SDPI_PASSWORD" in sim("card", "lock", status=1).stderr


def test_force_erase_asks_first(sim, tmp_path):
    assert "locked by a password" in sim("card", "force-erase", "--yes", status=1).stderr
    sim("card", "password", "set", env=SECRET)
    sim("card", "lock", env=SECRET)
    assert "--yes" in sim("card", "force-erase", status=1).stderr
    assert set((tmp_path / "card.img").read_bytes()) == {ord("A")}
    sim("card", "force-erase", "--yes")
    assert set((tmp_path / "card.img").read_bytes()) == {0}
    assert not status(sim)["password_locked"]


def test_protection(sim):
    sim("card", "protect")
    assert status(sim)["write_protection"] == "temporary"
    assert "sdpi card unprotect" in sim("sector", "write", 0, "zeros", "-y", status=4).stderr
    sim("card", "unprotect")
    assert "128-255" in sim("card", "protect", "--sectors", "130-131").stdout
    assert status(sim)["protected_sectors"] == [[128, 255]]
    assert "128-255" in sim("card", "status").stdout
    assert "stay protected" in sim("card", "unprotect").stderr
    sim("sector", "write", 127, "zeros", "-y")
    sim("sector", "write", 128, "zeros", "-y", status=4)
    sim("card", "unprotect", "--sectors", "0-2879")
    sim("sector", "write", 128, "zeros", "-y")


def test_an_image_takes_no_card_commands(sim, sdpi):
    assert "sim:" in sdpi("-d", "card.img", "card", "status", status=1).stderr
