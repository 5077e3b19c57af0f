"""The commands that copy, show, move and remove files, as their Unix namesakes do."""

from collections.abc import Iterator
from typing import IO

import click

from sdpi.cli.dump import dump_options, print_dump
from sdpi.cli.output import transfer_progress
from sdpi.cli.params import ADDRESS, HOST_FILE, in_place_option, no_verify_option
from sdpi.cli.session import Session, pass_session
from sdpi.errors import InputError
from sdpi.tasks import copy
from sdpi.tasks.hostfiles import STANDARD_STREAM, replacing
from sdpi.volume.source import CHUNK

recursive_option = click.option("-r", "-R", "--recursive", is_flag=True, help="Directories too.")
header_option = click.option(
    "--program/--raw",
    default=None,
    help="The host's file does, or does not, begin with its load address. "
    "By default only .COM files on SFS do.",
)


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True, type=HOST_FILE)
@click.argument("dest")
@recursive_option
@header_option
@click.option("--address", type=ADDRESS, help="Mem-SDS, SFS: the load address to record.")
@in_place_option
@no_verify_option
@pass_session
def put(
    session: Session,
    sources: tuple[str, ...],
    dest: str,
    recursive: bool,
    program: bool | None,
    address: int | None,
    in_place: bool,
) -> None:
    """Copy files to the card, keeping their times.

    DEST is a name or a directory on the card, such as /. A SOURCE of - is standard input.

    \b
    Examples:
      sdpi put notes.txt /
      sdpi put -r photos /backup
    """
    with session.volume(write=True) as (disk, volume):
        plan = copy.plan_put(volume, list(sources), dest, recursive)
        with transfer_progress(disk, "Writing", sum(step.size for step in plan), writing=True):
            copy.put(volume, plan, program=program, address=address, in_place=in_place)


@click.command()
@click.argument("patterns", metavar="PATH...", nargs=-1, required=True)
@click.argument("dest", type=HOST_FILE)
@recursive_option
@header_option
@pass_session
def get(
    session: Session, patterns: tuple[str, ...], dest: str, recursive: bool, program: bool | None
) -> None:
    """Copy files from the card, keeping their times.

    DEST is a name or a folder on the host, or - for standard output.

    \b
    Examples:
      sdpi get /notes.txt copy.txt
      sdpi get '/logs/*.csv' .
    """
    with session.volume() as (disk, volume):
        plan = copy.plan_get(volume, copy.matching(volume, patterns), dest, recursive)
        if dest == STANDARD_STREAM:  # a bar would garble the data on a terminal
            copy.get(volume, plan, program=program)
            return
        total = sum(step.entry.size for step in plan)
        with transfer_progress(disk, "Reading", total, writing=False):
            copy.get(volume, plan, program=program)


@click.command()
@click.argument("patterns", metavar="PATH...", nargs=-1, required=True)
@dump_options
@pass_session
def cat(session: Session, patterns: tuple[str, ...], style: str | None, span: range | None) -> None:
    """Print files as they are stored, or dump them.

    \b
    Examples:
      sdpi cat /notes.txt
      sdpi cat /notes.txt --hex --range 0-0x3F
    """
    with session.volume() as (_, volume), replacing(STANDARD_STREAM) as out:
        for entry in [entry for one in patterns for entry in copy.matching(volume, [one])]:
            with volume.open(entry.locator, "rb", buffering=0) as file:
                if span and span.start >= entry.size:
                    raise InputError(f"{entry.path} has only {entry.size} bytes. Check --range.")
                wanted = span or range(entry.size)
                if style:
                    print_dump(_chunks(file, wanted), wanted.start, style)
                else:
                    out.writelines(_chunks(file, wanted))


def _chunks(file: IO[bytes], span: range) -> Iterator[bytes]:
    file.seek(span.start)
    while chunk := file.read(min(CHUNK, span.stop - file.tell())):
        yield chunk


@click.command()
@click.argument("patterns", metavar="PATH...", nargs=-1, required=True)
@recursive_option
@click.option("-f", "--force", is_flag=True, help="Ignore paths that are not there.")
@no_verify_option
@pass_session
def rm(session: Session, patterns: tuple[str, ...], recursive: bool, force: bool) -> None:
    """Remove files.

    \b
    Example:
      sdpi rm '/logs/*.csv'
    """
    with session.volume(write=True) as (_, volume):
        present = [pattern for pattern in patterns if not force or volume.glob(pattern)]
        copy.remove(volume, copy.matching(volume, present), recursive)


@click.command()
@click.argument("patterns", metavar="PATH...", nargs=-1, required=True)
@click.argument("dest")
@no_verify_option
@pass_session
def mv(session: Session, patterns: tuple[str, ...], dest: str) -> None:
    """Rename a file, or move files into a directory.

    \b
    Example:
      sdpi mv /notes.txt /logs/old-notes.txt
    """
    with session.volume(write=True) as (_, volume):
        copy.move(volume, copy.matching(volume, patterns), dest)


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("-p", "--parents", is_flag=True, help="Make parents too; it may already exist.")
@no_verify_option
@pass_session
def mkdir(session: Session, paths: tuple[str, ...], parents: bool) -> None:
    """Make directories.

    \b
    Example:
      sdpi mkdir -p /logs/2026
    """
    with session.volume(write=True) as (_, volume):
        for path in paths:
            volume.mkdir(path, parents=parents, exist_ok=parents)
