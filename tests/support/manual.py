"""Find the manual's examples, and run them as a reader would."""

import re
import shlex
import subprocess
from typing import NamedTuple

from click.testing import CliRunner

import sdpi
from sdpi.cli import main
from tests.support.needs import ROOT

PAGES = sorted(str(p.relative_to(ROOT)) for p in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
_BLOCK = re.compile(r"^```(\w+)\n((?s:.*?))^```$|(?<=\n\n)((?: {4}.*\n)+)", re.M)
_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d")


class Example(NamedTuple):
    language: str | None  # None for an indented block, which the tests do not run
    code: str
    introduction: str  # the paragraph before it


def read(page):
    return (ROOT / page).read_text()


def examples(page, heading=None):
    """Return the blocks of code on a page, or in one of its sections."""
    text = read(page)
    if heading:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [
        Example(found[1], found[2] or found[3], text[: found.start()].strip().split("\n\n")[-1])
        for found in _BLOCK.finditer(text)
    ]


def run(example, statuses=(0,)):
    """Run an example. If it shows what its commands print, they must print that."""
    if example.language == "python":
        exec(example.code, {})
    elif example.language == "sh":
        for line in example.code.splitlines():
            type_in(line, statuses)
    elif example.language == "console":
        for line, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", example.code, re.M):
            assert without_times(type_in(line)) == without_times(shown)


def type_in(line, statuses=(0,)):
    """Run a command line, with sdpi in this process, and agree to what it asks."""
    feeder, _, line = line.rpartition(" | ")
    program, *words = shlex.split(line, comments=True)
    if program != "sdpi":
        return _shell(line).decode()
    piped = _shell(feeder) if feeder else None
    result = CliRunner().invoke(main, words, input=piped, catch_exceptions=False)
    if result.exit_code and "--yes" in result.stderr:
        result = CliRunner().invoke(main, [*words, "--yes"], catch_exceptions=False)
    assert result.exit_code in statuses, (line, result.output)
    return result.stdout


def without_times(text):
    return _TIME.sub("TIME", text)


def stored(path, target="gpio", **volume):
    with sdpi.open(target) as disk:
        return disk.volume(**volume).read_file(path)


def _shell(line):
    return subprocess.run(line, shell=True, check=True, capture_output=True).stdout
