"""The doctor command."""

import sys
import textwrap
from typing import TYPE_CHECKING

import click

from sdpi.cli.output import counted, print_json, say
from sdpi.cli.params import json_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.errors import InputError

if TYPE_CHECKING:
    from sdpi.doctor import Finding

_WIDTH = 80  # whatever the terminal's, since the report is for pasting
_MARKS = {"ok": "ok", "warning": "WARN", "fault": "FAULT"}
_NO_BREAK = "\N{NO-BREAK SPACE}"


@click.command()
@json_option
@pass_session
def doctor(session: Session, as_json: bool) -> None:
    """Check the Pi, the wiring and the card, and say what to fix.

    It never writes to the card. Paste its output into a bug report.

    \b
    Example:
      sdpi -d spi:0.0 doctor
    """
    from sdpi.doctor import Verdict, diagnose

    if not session.is_socket:
        raise BadOption(f"{session.target} has no wiring to examine. For its files, use `check`.")
    findings = []
    try:
        for finding in diagnose(session.target, session.board, session.pins, session.hz):
            findings.append(finding)
            if not as_json:
                _show(finding)
    except InputError as error:
        raise BadOption(str(error)) from None
    verdicts = [finding.verdict for finding in findings]
    faults, warnings = verdicts.count(Verdict.FAULT), verdicts.count(Verdict.WARNING)
    if as_json:
        print_json([finding._asdict() for finding in findings])
    else:
        say()
        say(f"{counted(faults, 'fault')}, {counted(warnings, 'warning')}.")
    if faults:
        sys.exit(1)


def _show(finding: "Finding") -> None:
    margin = f"{_MARKS[finding.verdict]:7}{finding.check:13}"
    _paragraph(margin, finding.detail)
    if finding.fix:
        _paragraph("Fix: ".rjust(len(margin)), finding.fix)


def _paragraph(margin: str, text: str) -> None:
    for word in ("--pin", "--hz", "-d", "GPIO", "header", "pin"):  # keep each with the next word
        text = text.replace(f"{word} ", word + _NO_BREAK)
    for line in textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=margin,
        subsequent_indent=" " * len(margin),
        break_on_hyphens=False,
    ):
        say(line.replace(_NO_BREAK, " "))
