"""The mount command."""

import click

from sdpi.cli.output import note
from sdpi.cli.params import no_verify_option
from sdpi.cli.session import Session, pass_session
from sdpi.tasks import mount as task


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(readable=False))
@click.option("-r", "--read-only", is_flag=True, help="Allow no change to the card.")
@no_verify_option
@pass_session
def mount(session: Session, folder: str, read_only: bool) -> None:
    """Show the volume as a folder, until Ctrl-C or fusermount3 -u DIR.

    \b
    Example:
      sdpi mount ~/card
    """
    message = f"Mounted on {folder}. Press Ctrl-C here before you pull the card."
    with session.open(write=not read_only) as disk:
        volume = disk.volume(session.index, slice=session.slice)
        task.mount(volume, folder, read_only=read_only, ready=lambda: note(message))
    note("Unmounted.")
