"""The commands for the HYDRA's menu loader."""

import sys

import click

from sdpi.cli.output import counted, explain, note, print_json, print_table, say, transfer_progress
from sdpi.cli.params import HOST_FILE, json_option, no_verify_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.errors import InputError
from sdpi.tasks.menu import PROGRAM_SIZE, Menu, Program, can_hold_menu, card_problems
from sdpi.volume import Problem


@click.group()
def menu() -> None:
    """Manage the programs on a card for the HYDRA's menu loader.

    \b
    Example:
      sdpi menu add asteroids_demo_014.eeprom --title Asteroids
    """


@menu.command("list")
@json_option
@pass_session
def list_items(session: Session, as_json: bool) -> None:
    """Show the programs in the menu.

    \b
    Example:
      sdpi menu list
    """
    with session.volume() as (_, volume):
        found = Menu(volume)
    if found.unpaired:
        raise InputError(found.unpaired)
    rows = [
        {
            "number": number,
            "title": item.title,
            "file": item.name,
            "path": item.file and item.file.path,
            "size": item.file and item.file.size,
        }
        for number, item in enumerate(found.items, 1)
    ]
    if as_json:
        print_json(rows)
    elif rows:
        cells = ((r["number"], r["title"], r["file"], r["path"] or "(missing)") for r in rows)
        print_table(("No.", "Title", "File", "On the card"), cells, right={"No."})
    else:
        say("The menu is empty. `sdpi menu add FILE` adds a program.")


@menu.command()
@click.argument("sources", metavar="FILE...", nargs=-1, required=True, type=HOST_FILE)
@click.option("--title", help="The text to show. By default, the file's name.")
@no_verify_option
@pass_session
def add(session: Session, sources: tuple[str, ...], title: str | None) -> None:
    """Copy EEPROM images to the card, and list them in DIR.TXT.

    A program that is there already is replaced, and keeps its place.

    \b
    Example:
      sdpi menu add asteroids_demo_014.eeprom --title Asteroids
    """
    if title is not None and len(sources) > 1:
        raise BadOption("--title names one program. Add the files one at a time.")
    programs = [Program.read(source) for source in sources]
    if len({program.name.upper() for program in programs}) < len(programs):
        raise InputError("Two of these files would have the same name on the card. Rename one.")
    with session.volume(write=True) as (disk, volume):
        found = Menu(volume)
        if len(programs) > 1:
            volume.require_room({f"/{program.name}": PROGRAM_SIZE for program in programs})
        for program in programs:
            with transfer_progress(disk, program.name, PROGRAM_SIZE, writing=True):
                item = found.add(program, title)
            explain(f'Added "{item.title}" as {item.name}.')
        for problem in card_problems(disk, session.index):
            note(f"Warning: {problem.message}")


@menu.command()
@click.argument("names", metavar="ITEM...", nargs=-1, required=True)
@click.option("--keep-file", is_flag=True, help="Change only DIR.TXT.")
@no_verify_option
@pass_session
def remove(session: Session, names: tuple[str, ...], keep_file: bool) -> None:
    """Take programs off the menu, and delete their files.

    ITEM is a title, a file's name, or a number from `sdpi menu list`.

    \b
    Example:
      sdpi menu remove Asteroids
    """
    with session.volume(write=True) as (_, volume):
        found = Menu(volume)
        items = list(dict.fromkeys(map(found.find, names)))
        found.remove(items, keep_file)
    for item in items:
        say(f'Removed "{item.title}".')


@menu.command()
@click.option("--repair", is_flag=True, help="Rewrite DIR.TXT as ASCII, with 8.3 names.")
@json_option
@no_verify_option
@pass_session
def check(session: Session, repair: bool, as_json: bool) -> None:
    """Find what would stop the loader.

    The exit status is 1 if there is a problem.

    \b
    Example:
      sdpi menu check
    """
    with session.volume(write=repair) as (disk, volume):
        problems = list(card_problems(disk, session.index))
        if can_hold_menu(volume):
            found = Menu(volume)
            if repair and (mendable := [p for p in found.problems() if p.remedy]):
                for problem in mendable:
                    note(f"{problem.message} Repair: {problem.remedy}")
                found.save()
                found = Menu(volume)
            problems += found.problems()
    if as_json:
        listed = [{"kind": p.kind, "message": p.message, "remedy": p.remedy} for p in problems]
        print_json({"clean": not problems, "problems": listed})
    else:
        for problem in problems:
            explain(problem.message)
        explain(_verdict(problems))
    sys.exit(1 if problems else 0)


def _verdict(problems: list[Problem]) -> str:
    if not problems:
        return "Found nothing that would stop the loader."
    mendable = sum(1 for problem in problems if problem.remedy)
    advice = f" `sdpi menu check --repair` mends {mendable}." if mendable else ""
    return f"{counted(len(problems), 'problem')}.{advice}"
