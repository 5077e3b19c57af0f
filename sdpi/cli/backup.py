"""The backup, restore and verify commands."""

import os
import sys
from contextlib import ExitStack

import click

from sdpi.block.device import SECTOR
from sdpi.cli.losses import contents
from sdpi.cli.output import confirm, counted, explain, human_size, note, print_json, progress, say
from sdpi.cli.params import json_option, no_verify_option, yes_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.disk import Disk
from sdpi.errors import NoCardError
from sdpi.tasks import backup as task
from sdpi.tasks.backup.opening import image_path
from sdpi.tasks.hostfiles import STANDARD_STREAM, require_replaceable

_RUNS_SHOWN = 10

image_argument = click.argument("file", type=click.Path(readable=False))
all_option = click.option(
    "--all", "everything", is_flag=True, help="Include the sectors that no volume uses."
)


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

    FILE is written as a sparse file, or compressed if it ends in .gz or .xz. If the backup is
    interrupted, the same command resumes it.

    \b
    Example:
      sdpi backup card-backup.img.xz
    """
    with _whole_card(session, file, write=False) as disk:
        if replaces := os.path.exists(image_path(disk, file)):
            require_replaceable(file)
            confirm(f"This replaces {file}.", yes)
        try:
            with _Bar("Reading the tables", "Backing up") as bar:
                done = task.backup(
                    disk,
                    file,
                    everything=everything,
                    keep_going=keep_going,
                    restart=restart,
                    replace=replaces,
                    progress=bar,
                )
        except (KeyboardInterrupt, NoCardError):
            if os.path.exists(f"{file}.partial.json"):
                note(f"The backup so far is in {file}.partial. The same command resumes it.")
            raise
        read, size = human_size(done.sectors * SECTOR), human_size(disk.device.size)
    explain(f"Backed up {read} of {size} to {file}.")
    if done.unreadable:
        lost = counted(sum(map(len, done.unreadable)), "sector")
        say(f"{lost} could not be read, so the image has zeros in these:")
        for run in done.unreadable:
            say(f"  {_spell(run)}")
        sys.exit(1)


@click.command()
@image_argument
@all_option
@click.option("--fit", is_flag=True, help="Shrink a FAT or exFAT volume to fit a smaller card.")
@yes_option
@no_verify_option
@pass_session
def restore(session: Session, file: str, everything: bool, fit: bool, yes: bool) -> None:
    """Write an image to the card, replacing all that is on it.

    FILE is a raw image, which may be compressed or in a zip or tar archive.

    \b
    Example, which erases the card after asking:
      sdpi restore card-backup.img.xz
    """
    with _whole_card(session, file, write=True) as disk, _Bar("Unpacking", "Restoring") as bar:

        def ask() -> None:
            bar.close()
            confirm(f"Restoring destroys {contents(disk, session.title)}.", yes)

        done = task.restore(disk, file, everything=everything, fit=fit, confirm=ask, progress=bar)
    explain(f"Restored {file}: wrote {human_size(done.written * SECTOR)}.")


@click.command()
@image_argument
@all_option
@click.option(
    "--fit",
    is_flag=True,
    expose_value=False,
    help="Has no effect: a card restored with --fit is recognised without it.",
)
@json_option
@pass_session
def verify(session: Session, file: str, everything: bool, as_json: bool) -> None:
    """Compare the card with an image.

    FILE is any image that `sdpi restore` takes.

    \b
    Example:
      sdpi verify card-backup.img.xz
    """
    with _whole_card(session, file, write=False) as disk, _Bar("Unpacking", "Comparing") as bar:
        found = task.verify(disk, file, everything=everything, progress=bar)
    if as_json:
        listed = [{"start": run.start, "sectors": len(run)} for run in found.differences]
        print_json({"same": found.same, "compared": found.compared, "differences": listed})
    elif found.same:
        explain(f"The card matches {file}: compared {human_size(found.compared * SECTOR)}.")
    else:
        shown = ", ".join(map(_spell, found.differences[:_RUNS_SHOWN]))
        more = " and more" if found.differences[_RUNS_SHOWN:] else ""
        explain(f"The card differs from {file} in these sectors: {shown}{more}.")
    sys.exit(0 if found.same else 1)


class _Bar(ExitStack):
    """A progress bar, titled `preparing` until the job's size is known and `working` after."""

    def __init__(self, preparing: str, working: str) -> None:
        super().__init__()
        self._preparing, self._working, self._shown = preparing, working, ""

    def __call__(self, done: int, total: int) -> None:
        if (title := self._working if total else self._preparing) != self._shown:
            self.close()
            if done and total:
                note(f"Resuming, with {human_size(total - done)} left to read.")
            self._shown, self._update = title, self.enter_context(progress(title, total or None))
        self._update(done)


def _whole_card(session: Session, file: str, *, write: bool) -> Disk:
    if part := session.part_option:
        raise BadOption(f"This command works on the whole card. Drop {part}.")
    if file == STANDARD_STREAM:
        raise BadOption("This command needs a file, not a pipe.")
    return session.open(write=write)


def _spell(run: range) -> str:
    return str(run.start) if len(run) == 1 else f"{run.start}-{run[-1]}"
