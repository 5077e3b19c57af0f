"""The check command."""

import sys

import click

from sdpi.cli.output import confirm, counted, explain, note, print_json, transfer_progress
from sdpi.cli.params import json_option, no_verify_option, yes_option
from sdpi.cli.session import Session, pass_session
from sdpi.tasks import check as task
from sdpi.tasks.check import Finding


@click.command()
@click.option("--repair", is_flag=True, help="Repair the damage that has a safe, certain repair.")
@yes_option
@json_option
@no_verify_option
@pass_session
def check(session: Session, repair: bool, yes: bool, as_json: bool) -> None:
    """Look for damage in the partition table and the volumes.

    With -V or --slice, only that volume is checked. The exit status is 1 if any damage is left.

    \b
    Example:
      sdpi check --repair
    """
    with session.open(write=repair) as disk:
        with transfer_progress(disk, "Checking", 0, writing=False):
            findings = task.check(disk, session.index, slice=session.slice)
        mendable = [finding for finding in findings if finding.problem.remedy]
        repairing = repair and bool(mendable)
        if repairing:
            disk.device.require_writable()
            _announce(mendable, as_json, ask=not yes and sys.stdin.isatty())
            task.mend(disk, mendable)
            findings = task.check(disk, session.index, slice=session.slice)
    repaired = [f for f in mendable if f not in findings] if repairing else []
    if as_json:
        listed = {"problems": findings, "repaired": repaired}
        print_json({"clean": not findings} | {k: list(map(_as_json, v)) for k, v in listed.items()})
    else:
        for finding in findings:
            explain(_describe(finding))
        explain(_verdict(findings, len(repaired)))
    sys.exit(1 if findings else 0)


def _announce(mendable: list[Finding], as_json: bool, ask: bool) -> None:
    tell = note if as_json else explain
    for finding in mendable:
        tell(_describe(finding))
        tell(f"  Repair: {finding.problem.remedy}")
    if ask:
        confirm(
            "This changes the card. To keep a copy, first run `sdpi backup --all FILE`.", yes=False
        )


def _verdict(left: list[Finding], repaired: int) -> str:
    done = f"Repaired {counted(repaired, 'problem')}. " if repaired else ""
    if not left:
        return done + ("The card is clean." if repaired else "No damage found.")
    if mendable := sum(1 for finding in left if finding.problem.remedy):
        return f"{done}{counted(len(left), 'problem')}. `sdpi check --repair` mends {mendable}."
    return f"{done}{counted(len(left), 'problem')} that sdpi cannot mend without guessing."


def _describe(finding: Finding) -> str:
    place = "Partition table" if finding.volume is None else f"Volume {finding.volume}"
    place = place if finding.slice is None else f"Slice {finding.slice}"
    return f"{place}: {finding.problem.message}"


def _as_json(finding: Finding) -> dict[str, object]:
    volume, problem = finding
    return {
        "volume": volume,
        **({} if finding.slice is None else {"slice": finding.slice}),
        "kind": problem.kind,
        "message": problem.message,
        "remedy": problem.remedy,
    }
