"""The attrib command."""

import click

from sdpi.cli.output import print_json, say
from sdpi.cli.params import json_option, no_verify_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.tasks.copy import matching

_LETTERS = "RHSA"


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option(
    "--set",
    "added",
    default="",
    metavar="RHSA",
    help="Turn these on: Read-only, Hidden, System, Archive.",
)
@click.option("--clear", "cleared", default="", metavar="RHSA", help="Turn these off.")
@json_option
@no_verify_option
@pass_session
def attrib(
    session: Session, paths: tuple[str, ...], added: str, cleared: str, as_json: bool
) -> None:
    """Show or change attributes: read-only, hidden, system, archive.

    \b
    Examples:
      sdpi attrib '*.COM'
      sdpi attrib 3:GAME.COM --set R --clear A
    """
    on, off = set(added.upper()), set(cleared.upper())
    if (on | off) - set(_LETTERS) or on & off:
        raise BadOption(
            f"--set and --clear take letters from {_LETTERS}. A letter cannot be in both."
        )
    with session.volume(write=bool(on | off)) as (_, volume):
        entries = matching(volume, paths)
        for entry in entries if on | off else ():
            volume.set_attributes(entry, "".join(set(entry.attributes or "") - off | on))
        shown = [volume.stat(entry) for entry in entries] if on | off else entries
    if as_json:
        print_json([{"path": entry.path, "attributes": entry.attributes} for entry in shown])
    elif not on | off:
        for entry in shown:
            say(f"{entry.attributes or '-':{len(_LETTERS)}}  {entry.path}")
