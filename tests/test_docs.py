"""The manual's examples are run as they stand."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import sdpi
from tests.support.needs import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def recipe(words):
    [code] = [code for code in blocks("docs/recipes.md", "python") if words in code]
    return code


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def formatted(name):
    with sdpi.open() as disk:
        disk.format(name)


def stored(path):
    with sdpi.open() as disk:
        return disk.volume().read_file(path)


def test_backing_up_a_rom(sd_card, capsys):
    formatted("memsds")
    Path("monitor.rom").write_bytes(b"\xc3\x00\x18")
    exec(recipe("monitor.rom"), {})
    assert capsys.readouterr().out.endswith("is in slot 0\n")
    assert stored("@0") == b"\xc3\x00\x18"


def test_logging_a_sensor_until_the_card_is_pulled(sd_card, mocker):
    formatted("fat16")
    code = recipe("thermal")
    mocker.patch.object(Path, "read_text", side_effect=["21500", "22000", "0"])
    sleep = mocker.patch("time.sleep")
    sleep.side_effect = lambda _: sleep.call_count < 2 or sd_card.remove()
    with pytest.raises(sdpi.NoCardError):
        exec(code, {})
    sd_card.insert()
    assert re.findall(rb"Z,(.*)\n", stored("/temperature.csv")) == [b"21.5", b"22.0"]


def test_copying_to_each_card_inserted(sd_card, mocker, capsys):
    formatted("fat16")
    Path("handouts").mkdir()
    Path("handouts/notes.txt").write_text("notes")
    sd_card.write_protect_tab = True
    said = []

    def operator(_):
        said.extend(capsys.readouterr().out.splitlines())
        if len(said) == 2:
            raise KeyboardInterrupt
        if not sd_card.inserted:
            sd_card.write_protect_tab = False
            sd_card.insert()
        elif said and sd_card.write_protect_tab:
            sd_card.remove()

    mocker.patch("time.sleep", operator)
    with pytest.raises(KeyboardInterrupt):
        exec(recipe("handouts"), {})
    assert [line.split()[0] for line in said] == ["This", "Done."]
    assert stored("/notes.txt") == b"notes"


def test_the_fixture_serves_a_users_own_test():
    Path("test_mine.py").write_text(recipe("sd_card"))
    done = subprocess.run([sys.executable, "-m", "pytest"], capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_library_examples(page, sd_card, capsys):
    formatted("fat16")
    for code in blocks(page, "python"):
        exec(code, {})
        assert capsys.readouterr().out == "['log.txt']\n"


@pytest.mark.parametrize(
    "page", ["README.md", "docs/commands.md", "docs/memsds.md", "docs/backup.md"]
)
def test_the_commands(page, sdpi):
    Path("monitor.hex").write_bytes((ROOT / "docs/examples/monitor.hex").read_bytes())
    lines = [line for code in blocks(page, "sh") for line in code.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sdpi ")]
    assert commands
    for words in commands:
        sdpi(*words, env={"SDPI_DEVICE": "sim:card.img"})


def test_the_page_on_files(sd_card, sdpi):
    formatted("exfat")
    test_the_commands("docs/files.md", lambda *words, env: sdpi(*words))
    Path("copy").rename("photos")
    exec(*blocks("docs/files.md", "python"), {})
    assert Path("rescued/z80/monitor.hex").read_bytes() == stored("/roms/z80/monitor.hex")


def test_the_page_on_memory_images(sd_card, sdpi, capsys):
    formatted("memsds")
    test_the_commands("docs/images.md", lambda *words, env: sdpi(*words))
    exec(*blocks("docs/images.md", "python"), {})
    assert capsys.readouterr().out == "0x1800 105\n"


def test_the_examples_pass_mypy(tmp_path):
    api = pytest.importorskip("mypy.api")
    examples = []
    for page in PAGES:
        for number, code in enumerate(blocks(page, "python")):
            if "import " in code:  # otherwise it carries on from the one before
                examples.append(tmp_path / f"{page.stem.replace('-', '_')}_{number}.py")
            with examples[-1].open("a") as file:
                file.write(code)
    settings = tmp_path / "mypy.ini"
    settings.write_text(
        f"[mypy]\nmypy_path = {ROOT}\ncache_dir = {ROOT}/.mypy_cache/examples\n"
        "check_untyped_defs = True\nfollow_imports = silent\nno_site_packages = True\n"
        "ignore_missing_imports = True\n[mypy-sdpi.*]\nignore_missing_imports = False\n"
    )
    report, errors, status = api.run(["--config-file", str(settings), *map(str, examples)])
    assert status == 0, report + errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`((?:tests|scripts|sdpi|hw)/[\w./-]*)`", text):
        assert (ROOT / path).exists(), path
