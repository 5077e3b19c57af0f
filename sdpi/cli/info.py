"""The info command."""

from typing import Any

import click

from sdpi.block.device import SECTOR
from sdpi.block.spans import neighbours
from sdpi.cli.output import counted, explain, human_size, print_fields, print_json, print_table, say
from sdpi.cli.params import json_option
from sdpi.cli.session import Session, pass_session


@click.command()
@click.option("--registers", is_flag=True, help="Add every field of the card's registers.")
@json_option
@pass_session
def info(session: Session, registers: bool, as_json: bool) -> None:
    """Describe the card, its partitions and its volumes.

    \b
    Example:
      sdpi info --registers
    """
    with session.open() as disk:
        facts = disk.describe()
    if as_json:
        print_json(facts)
        return
    size = {"size": f"{human_size(facts['size'])} ({counted(facts['sectors'], 'sector')})"}
    card = facts["card"] or {}
    lacking = card.pop("does_without", None)
    summary = {key: value for key, value in card.items() if not isinstance(value, dict)}
    _section("Card" if session.is_socket else "Image", size | _with_units(summary), first=True)
    if lacking:
        _section("This card does without", lacking)
    for name in card if registers else ():
        if name not in summary:
            _section(name.upper().replace("_", " "), card[name])
    if facts["partition_table"]:
        say()
        say(f"Partitions ({facts['partition_table'].upper()})")
        _print_partitions(facts["partitions"])
    sliced = {one["start"] for one in facts["slices"] if one["format"]}
    for volume in facts["volumes"]:
        if volume["start"] not in sliced:
            _section(f"Volume {volume.pop('index')}", _with_units(volume))
    if facts["slices"]:
        _print_slices(facts["slices"])
    if not facts["volumes"] and not sliced:
        advice = facts.get("advice", "No volume was recognised. `sdpi format` prepares the card.")
        say()
        explain(facts.get("error", advice))


def _with_units(fields: dict[str, Any]) -> dict[str, Any]:
    shown = {}
    for key, value in fields.items():
        if key.endswith("_hz"):
            shown[key.removesuffix("_hz")] = f"{value / 1e6:g} MHz"
        else:
            in_bytes = key.endswith("_size") and isinstance(value, int)
            shown[key] = human_size(value) if in_bytes else value
    return shown


def _section(title: str, fields: dict[str, Any], first: bool = False) -> None:
    if not first:
        say()
    say(title)
    print_fields(fields, "  ")


def _print_slices(slices: list[dict[str, Any]]) -> None:
    say()
    say(f"Slices (volume {slices[0]['index']})")
    if formatted := [one for one in slices if one["format"]]:
        rows = (
            [s["slice"], s["start"], s["format"], s.get("geometry"), s.get("error", s["label"])]
            for s in formatted
        )
        print_table(["  #", "Start", "Format", "Geometry", "Label"], rows, right={"  #", "Start"})
    if runs := list(neighbours(one["slice"] for one in slices if not one["format"])):
        numbers = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
        explain(f"  Not formatted: slice {numbers}")


def _print_partitions(partitions: list[dict[str, Any]]) -> None:
    print_table(
        ["  #", "Start", "Sectors", "Size", "Type", "Active"],
        [
            [
                p["index"],
                p["start"],
                p["sectors"],
                human_size(p["sectors"] * SECTOR),
                f"{p['type']} {p['name']}",
                p["active"],
            ]
            for p in partitions
        ],
        right={"  #", "Start", "Sectors", "Size"},
    )
