"""The label command."""

import click

from sdpi.cli.output import (
    print_json,
    say,
)
from sdpi.cli.params import json_option, no_verify_option
from sdpi.cli.session import Session, pass_session


@click.command()
@click.argument("text", required=False)
@json_option
@no_verify_option
@pass_session
def label(session: Session, text: str | None, as_json: bool) -> None:
    """Show the volume's label, or change it to TEXT.

    \b
    Example:
      sdpi label Workshop
    """
    with session.volume(write=text is not None) as (_, volume):
        if text is not None:
            volume.label = text
        if as_json:
            print_json({"label": volume.label})
        elif text is None:
            say(volume.label)
