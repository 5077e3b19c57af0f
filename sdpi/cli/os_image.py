"""The commands for the operating system that an SFS card boots."""

import click

from sdpi.cli.output import say
from sdpi.cli.params import HOST_FILE, no_verify_option
from sdpi.cli.session import Session, pass_session
from sdpi.errors import SdpiError
from sdpi.tasks.hostfiles import STANDARD_STREAM, reading, replacing
from sdpi.volume.source import CHUNK


@click.group("os")
def os_image() -> None:
    """Install or extract the OS that an SFS card boots.

    \b
    Example:
      sdpi os install rom.raw
    """


@os_image.command()
@click.argument("source", metavar="FILE", type=HOST_FILE)
@no_verify_option
@pass_session
def install(session: Session, source: str) -> None:
    """Write an OS image, leaving the card's files as they are.

    FILE is the 8,192 bytes that belong at E000-FFFF, with no header.

    \b
    Example:
      sdpi os install rom.raw
    """
    with reading(source) as file:
        image = file.read(CHUNK)
    with session.volume(write=True) as (_, volume):
        volume.install_os(image)
    say("Installed the OS.")


@os_image.command()
@click.argument("out", metavar="FILE", type=HOST_FILE)
@pass_session
def extract(session: Session, out: str) -> None:
    """Copy the card's OS image to FILE.

    \b
    Example:
      sdpi os extract rom.raw
    """
    with session.volume() as (_, volume):
        image = volume.extract_os()
        if image is None:
            raise SdpiError("The card has no OS. `sdpi os install FILE` writes one.")
        with replacing(out) as file:  # while the card is open, so that it cannot be FILE
            file.write(image)
    if out != STANDARD_STREAM:
        say(f"Extracted the OS into {out}.")
