"""What the manual names exists, and its examples are safe to copy."""

import ast
import re

import click
import pytest

from sdpi.cli import main
from tests.support.manual import PAGES, examples, read
from tests.support.needs import ROOT

ERASES = re.compile(
    r"\bsdpi\b.* (format|restore|sector write|sector erase|force-erase)\b|\.(format|restore)\("
)
SIMULATED = re.compile(r"sim:|Simulated|sd_card")


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(group):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from (f"{name} {below}" for below in commands(command))
        else:
            yield name


def strings_in_the_source():
    """Yield every string that is not a docstring, with {} for each value in an f-string."""
    for path in (ROOT / "sdpi").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                yield "".join(p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
            elif isinstance(node, ast.Constant) and node not in docstrings:
                yield str(node.value)


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_files_exist(page):
    text = read(page)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for path in re.findall(r"`((?:tests|scripts|sdpi|hw)/[\w./-]*)`", text):
        assert (ROOT / path).exists(), path


def test_the_readme_leads_to_every_page():
    assert [page for page in PAGES if f"]({page})" not in read("README.md")] == ["README.md"]


@pytest.mark.parametrize("page", PAGES)
def test_an_example_for_a_real_card_warns_before_it_erases(page):
    for example in examples(page):
        if not SIMULATED.search(example.code):
            assert not re.search(r" (--yes|-y)\b", example.code), example.code
            assert not ERASES.search(example.code) or "erase" in example.introduction, example


def test_every_command_and_global_option_is_listed():
    rows = re.findall(r"^\| (`.*?) \|", read("docs/commands.md"), re.M)
    listed = {re.sub(r" [A-Z=]+$", "", name) for name in re.findall("`(.*?)`", " ".join(rows))}
    options = [option for parameter in main.params for option in parameter.opts]
    assert [name for name in (*commands(main), *options) if name not in listed] == []


def test_sdpi_has_each_message_that_troubleshooting_quotes():
    source = "\n".join(strings_in_the_source())
    tables = read("docs/troubleshooting.md").split("\n## ", 1)[1]
    quoted = re.findall("`(.*?)`", " ".join(re.findall(r"^\| (`.*?) \|", tables, re.M)))
    assert len(quoted) > 30
    patterns = {text: ".*".join(map(re.escape, text.strip("… ").split("…"))) for text in quoted}
    assert [text for text, pattern in patterns.items() if not re.search(pattern, source)] == []
