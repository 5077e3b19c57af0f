"""The backup, restore and verify commands."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import click

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.spans import neighbours
from sdpi.cli.output import (
    confirm,
    counted,
    human_size,
    note,
    print_json,
    progress,
    say,
    transfer_progress,
)
from sdpi.cli.params import json_option, no_verify_option, yes_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.cli.volumes import contents
from sdpi.disk import Disk
from sdpi.errors import InputError, NoCardError
from sdpi.tasks import backup as task
from sdpi.tasks.hostfiles import STANDARD_STREAM, require_replaceable

_RUNS_SHOWN = 10

image_argument = click.argument("file", type=click.Path(readable=False))
all_option = click.option("--all", "everything", is_flag=True, help="Unused sectors too.")


@click.command()
@image_argument
@all_option
@click.option("--keep-going", is_flag=True, help="Store zeros for unreadable sectors; list them.")
@click.option("--restart", is_flag=True, help="Do not resume an unfinished backup.")
@click.option("-y", "--yes", "--force", is_flag=True, help="Replace FILE without asking.")
@pass_session
def backup(
    session: Session, file: str, everything: bool, keep_going: bool, restart: bool, yes: bool
) -> None:
    """Copy the whole card to a raw image.

    FILE is sparse, or compressed if it ends in .gz or .xz. If the backup is interrupted, the
    same command resumes it.

    \b
    Example:
      sdpi backup card-backup.img.xz
    """
    with _whole_card(session, file, write=False) as disk:
        if replaces := os.path.exists(file):
            require_replaceable(file)
            confirm(f"This replaces {file}.", yes)
        options = {"everything": everything, "keep_going": keep_going, "restart": restart}
        with ExitStack() as stack:
            with transfer_progress(disk, "Surveying", 0, writing=False):
                job = task.Backup(disk.device, file, _identity(session, disk), **options)
                stack.enter_context(job)
            left = sum(map(len, job.remaining))
            if left < job.sectors:
                note(f"Resuming, with {human_size(left * SECTOR)} left to read.")
            try:
                with transfer_progress(disk, "Backing up", left * SECTOR, writing=False):
                    unreadable = job.run(keep_existing=not replaces)
            except (KeyboardInterrupt, NoCardError):
                note(f"The backup so far is in {file}.partial. The same command resumes it.")
                raise
        read, size = human_size(job.sectors * SECTOR), human_size(disk.device.size)
    say(f"Backed up {read} of {size} to {file}.")
    if unreadable:
        say(f"{counted(len(unreadable), 'sector')} could not be read, and the image has zeros:")
        for run in neighbours(unreadable):
            say(f"  {_spell(run)}")
        sys.exit(1)


@click.command()
@image_argument
@all_option
@yes_option
@no_verify_option
@pass_session
def restore(session: Session, file: str, everything: bool, yes: bool) -> None:
    """Write a raw image, compressed or not, to the card.

    \b
    Example:
      sdpi restore card-backup.img.xz
    """
    # One comparison at the end proves more than one after each write, so it replaces those.
    read_back, session.no_verify = not session.no_verify, True
    with _whole_card(session, file, write=True) as disk:
        disk.device.require_writable()
        with _image(disk, file) as image:
            job = task.Restore(disk, image, everything)
            confirm(f"Restoring destroys {contents(disk, session.title)}.", yes)
            try:
                with progress("Restoring", job.sectors * SECTOR) as update:
                    job.write(update)
            except BaseException:
                if job.written:
                    note("The restore is unfinished. The same command will finish it.")
                raise
            if read_back and job.written:
                with progress("Reading back", job.sectors * SECTOR) as update:
                    job.read_back(update)
    say(f"Restored {file}: wrote {human_size(job.written * SECTOR)}.")


@click.command()
@image_argument
@all_option
@json_option
@pass_session
def verify(session: Session, file: str, everything: bool, as_json: bool) -> None:
    """Compare the card with a raw image, compressed or not.

    \b
    Example:
      sdpi verify card-backup.img.xz
    """
    with _whole_card(session, file, write=False) as disk, _image(disk, file) as image:
        spans = task.sectors_to_verify(disk.device, image, everything)
        sectors = sum(map(len, spans))
        with progress("Comparing", sectors * SECTOR) as update:
            differences = task.verify(disk.device, image, spans, update)
    if as_json:
        listed = [{"start": run.start, "sectors": len(run)} for run in differences]
        print_json({"same": not differences, "compared": sectors, "differences": listed})
    elif differences:
        shown = ", ".join(map(_spell, differences[:_RUNS_SHOWN]))
        more = " and more" if differences[_RUNS_SHOWN:] else ""
        say(f"The card differs from {file} in these sectors: {shown}{more}.")
    else:
        say(f"The card matches {file}: compared {human_size(sectors * SECTOR)}.")
    sys.exit(1 if differences else 0)


def _whole_card(session: Session, file: str, *, write: bool) -> Disk:
    if session.index is not None:
        raise BadOption("This command works on the whole card. Drop -V.")
    if file == STANDARD_STREAM:
        raise BadOption("This command needs a file, not a pipe.")
    paths = (session.file, file)
    if all(path and os.path.exists(path) for path in paths) and os.path.samefile(*map(str, paths)):
        raise InputError(f"{file} is the card itself. Choose another file.")
    return session.open(write=write)


@contextmanager
def _image(disk: Disk, file: str) -> Iterator[BlockDevice]:
    with ExitStack() as stack:
        with progress("Unpacking", os.path.getsize(file)) as update:
            image = stack.enter_context(task.open_backup(file, disk.device.size, update))
        yield image


def _identity(session: Session, disk: Disk) -> str:
    if session.file and os.path.isfile(session.file):
        status = os.stat(session.file)
        return f"{status.st_ino} {status.st_mtime_ns}"
    return str(disk.card.describe()["cid"]) if disk.card else ""


def _spell(run: range) -> str:
    return str(run.start) if len(run) == 1 else f"{run.start}-{run[-1]}"
