"""The commands that copy, show, move and remove files, as their Unix namesakes do."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TYPE_CHECKING

import click

from sdpi.cli.dump import dump_options, print_dump
from sdpi.cli.output import counted, note, say, transfer_progress
from sdpi.cli.params import ADDRESS, HOST_FILE, in_place_option, no_verify_option
from sdpi.cli.session import Session, pass_session
from sdpi.errors import InputError, error_message
from sdpi.tasks import copy
from sdpi.tasks.copy.conversion import Conversion
from sdpi.tasks.hostfiles import STANDARD_STREAM, replacing
from sdpi.tasks.progress import Progress
from sdpi.volume.source import CHUNK

if TYPE_CHECKING:
    from sdpi.disk import Disk

recursive_option = click.option(
    "-r", "-R", "--recursive", is_flag=True, help="Include directories and all that is in them."
)
update_option = click.option(
    "-u", "--update", is_flag=True, help="Copy only the files that differ."
)
dry_run_option = click.option(
    "-n", "--dry-run", is_flag=True, help="Check and list what would be done; change nothing."
)
text_option = click.option(
    "--text", is_flag=True, help="CP/M: convert line ends, and the Ctrl-Z that ends a text file."
)
header_option = click.option(
    "--program/--raw",
    default=None,
    help="Whether the file on this computer begins with its load address. "
    "By default, only .COM files on SFS do.",
)


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True, type=HOST_FILE)
@click.argument("dest")
@recursive_option
@update_option
@click.option("-a", "--append", is_flag=True, help="Add to the end of the file on the card.")
@dry_run_option
@text_option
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
    update: bool,
    append: bool,
    dry_run: bool,
    text: bool,
    program: bool | None,
    address: int | None,
    in_place: bool,
) -> None:
    """Copy files to the card, keeping their times.

    DEST is a name or a directory on the card, such as /. A SOURCE of - is standard input.

    \b
    Examples:
      sdpi put notes.txt /
      sdpi put -r --update photos /
      sdpi put --append notes.txt /all-notes.txt
    """
    with (
        session.volume(write=not dry_run) as (disk, volume),
        _bar(disk, "Writing", writing=True) as progress,
    ):
        report = copy.put(
            volume,
            sources,
            dest,
            recursive=recursive,
            update=update,
            append=append,
            dry_run=dry_run,
            text=text,
            program=program,
            address=address,
            in_place=in_place,
            progress=None if dry_run else progress,
        )
    _show(report, dry_run, update)


@click.command()
@click.argument("patterns", metavar="PATH...", nargs=-1, required=True)
@click.argument("dest", type=HOST_FILE)
@recursive_option
@update_option
@dry_run_option
@text_option
@header_option
@pass_session
def get(
    session: Session,
    patterns: tuple[str, ...],
    dest: str,
    recursive: bool,
    update: bool,
    dry_run: bool,
    text: bool,
    program: bool | None,
) -> None:
    """Copy files from the card, keeping their times.

    DEST is a name or a folder on this computer, or - for standard output. If some files are
    damaged, the others are still copied.

    \b
    Examples:
      sdpi get /notes.txt copy.txt
      sdpi get '/logs/*.csv' .
    """
    try:
        with session.volume() as (disk, volume), _bar(disk, "Reading", writing=False) as progress:
            report = copy.get(
                volume,
                patterns,
                dest,
                recursive=recursive,
                update=update,
                dry_run=dry_run,
                text=text,
                program=program,
                progress=None if dest == STANDARD_STREAM else progress,  # it would garble the data
            )
    except copy.IncompleteCopyError as error:
        _show(error.report, dry_run, update)
        raise
    _show(report, dry_run, update)


@click.command()
@click.argument("patterns", metavar="PATH...", nargs=-1, required=True)
@dump_options
@text_option
@pass_session
def cat(
    session: Session, patterns: tuple[str, ...], style: str | None, span: range | None, text: bool
) -> None:
    """Print files as they are stored, or dump them.

    \b
    Examples:
      sdpi cat /notes.txt
      sdpi cat /notes.txt --hex --range 0-0x3F
    """
    with session.volume() as (_, volume), replacing(STANDARD_STREAM) as out:
        conversion = Conversion(volume, text=text)
        for entry in [entry for one in patterns for entry in copy.matching(volume, [one])]:
            with volume.open(entry.locator, "rb", buffering=0) as file:
                size = file.seek(0, os.SEEK_END)  # a listing's size may be unchecked
                if span and span.start >= size:
                    raise InputError(f"{entry.path} has only {size} bytes. Check --range.")
                wanted = span or range(size)
                chunks = conversion.for_host(_chunks(file, wanted))
                if style:
                    print_dump(chunks, wanted.start, style)
                else:
                    out.writelines(chunks)


def _chunks(file: IO[bytes], span: range) -> Iterator[bytes]:
    file.seek(span.start)
    while chunk := file.read(min(CHUNK, span.stop - file.tell())):
        yield chunk


@click.command()
@click.argument("patterns", metavar="PATH...", nargs=-1, required=True)
@recursive_option
@click.option("-f", "--force", is_flag=True, help="Ignore paths that are not there.")
@dry_run_option
@no_verify_option
@pass_session
def rm(
    session: Session, patterns: tuple[str, ...], recursive: bool, force: bool, dry_run: bool
) -> None:
    """Remove files.

    \b
    Example:
      sdpi rm '/logs/*.csv'
    """
    with session.volume(write=not dry_run) as (_, volume):
        report = copy.remove(
            volume, patterns, recursive=recursive, missing_ok=force, dry_run=dry_run
        )
    _show(report, dry_run)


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
@click.option(
    "-p",
    "--parents",
    is_flag=True,
    help="Make missing parents too, and accept a directory that exists.",
)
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


@contextmanager
def _bar(disk: "Disk", title: str, *, writing: bool) -> Iterator[Progress]:
    """Start a bar once the job knows its size.

    It counts sectors as they are transferred, so it moves steadily even on a slow bus.
    """
    with ExitStack() as bar:
        started = False

        def start(done: int, total: int) -> None:
            nonlocal started
            if not started:
                started = True
                bar.enter_context(transfer_progress(disk, title, total, writing=writing))

        yield start


def _show(report: copy.Report, dry_run: bool, update: bool = False) -> None:
    for step in report.steps if dry_run else ():
        moves_data = step.action in ("copy", "append")
        say(f"{step.action} {f'{step.source} to ' if moves_data else ''}{step.target}")
    for path, error in report.failed:
        reason = error_message(error)
        note(f"Not copied: {reason if reason.startswith(path) else f'{path}: {reason}'}")
    if update:
        copies = counted(sum(step.action == "copy" for step in report.steps), "file")
        note(f"{copies} {'to copy' if dry_run else 'copied'}, {len(report.unchanged):,} unchanged.")
