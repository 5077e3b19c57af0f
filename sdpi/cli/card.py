"""The card commands: the locks that are built into the card itself."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from sdpi.cli.output import confirm, note, print_fields, print_json, say
from sdpi.cli.params import SPAN, json_option, yes_option
from sdpi.cli.session import Session, pass_session
from sdpi.errors import InputError

if TYPE_CHECKING:
    from sdpi.card import SDCard

PASSWORD, NEW_PASSWORD = "SDPI_PASSWORD", "SDPI_NEW_PASSWORD"

_sectors_option = click.option(
    "--sectors",
    type=SPAN,
    help="Only the protection groups that hold sectors FIRST to LAST, inclusive.",
)


@click.group()
def card() -> None:
    """Use the card's own password and write protection.

    Passwords are asked for, or taken from $SDPI_PASSWORD and $SDPI_NEW_PASSWORD.

    \b
    Example:
      sdpi card status
    """


@card.command()
@json_option
@pass_session
def status(session: Session, as_json: bool) -> None:
    """Show the password lock and what is write-protected.

    \b
    Example:
      sdpi card status --json
    """
    with _opened(session) as sd:
        facts = sd.describe()
        group_sectors = sd.protection.group_sectors
        runs = None if sd.password_locked else sd.protection.protected_groups()
    report = {key: facts[key] for key in ("password_locked", "write_protection")}
    report["group_sectors"] = group_sectors
    if as_json:
        ends = None if runs is None else [[run[0], run[-1]] for run in runs]
        print_json(report | {"protected_sectors": ends})
    else:
        spans = None if runs is None or not group_sectors else list(map(_span, runs)) or "none"
        print_fields(report | {"protected_sectors": spans})


@card.group()
def password() -> None:
    """Set, change or remove the password.

    \b
    Example:
      sdpi card password set
    """


@password.command("set")
@click.option("--change", is_flag=True, help="Replace the password that the card has.")
@pass_session
def set_password(session: Session, change: bool) -> None:
    """Set a password of 1 to 16 bytes.

    The card then locks itself whenever it loses power. Most computers and
    cameras cannot unlock it, and see no card at all.

    \b
    Example:
      SDPI_NEW_PASSWORD=swordfish sdpi card password set
    """
    with _opened(session) as sd:
        sd.password.require_changeable()
        old = _ask("Current password", PASSWORD) if change or sd.password_locked else None
        # When no old password is needed, $SDPI_PASSWORD can supply the new one.
        variables = (NEW_PASSWORD,) if old else (NEW_PASSWORD, PASSWORD)
        sd.password.set(_ask("New password", *variables, twice=True), old=old)
    say("The password is set. The card will lock itself when it loses power.")
    note("Most computers and cameras cannot unlock it: run `sdpi card password clear` first.")


@password.command("clear")
@pass_session
def clear_password(session: Session) -> None:
    """Remove the password.

    \b
    Example:
      sdpi card password clear
    """
    with _opened(session) as sd:
        sd.password.require_changeable()
        sd.password.clear(_ask("Password", PASSWORD))
    say("The card no longer has a password.")


@card.command()
@pass_session
def lock(session: Session) -> None:
    """Lock a card that has a password.

    \b
    Example:
      sdpi card lock
    """
    with _opened(session) as sd:
        if not sd.password_locked:
            sd.password.lock(_ask("Password", PASSWORD))
    say("The card is locked.")


@card.command()
@pass_session
def unlock(session: Session) -> None:
    """Unlock the card until it loses power.

    \b
    Example:
      SDPI_PASSWORD=swordfish sdpi card unlock
    """
    with _opened(session) as sd:
        if not sd.password_locked:
            say("The card was not locked.")
            return
        sd.password.unlock(_ask("Password", PASSWORD))
    say("The card is unlocked until it loses power.")


@card.command("force-erase")
@yes_option
@pass_session
def force_erase(session: Session, yes: bool) -> None:
    """Wipe a locked card whose password is lost.

    \b
    Example, which erases the card after asking:
      sdpi card force-erase
    """
    with _opened(session) as sd:
        sd.password.require_erasable()
        confirm(f"This destroys everything on {session.target}, and its password.", yes)
        note("Erasing. This can take three minutes.")
        sd.password.force_erase()
    say("The card is blank and has no password. `sdpi format` prepares it.")


@card.command()
@_sectors_option
@pass_session
def protect(session: Session, sectors: range | None) -> None:
    """Make the card refuse writes, in any computer or camera.

    `sdpi card unprotect` undoes it. Only some cards of 2 GB or less take
    --sectors.

    \b
    Example:
      sdpi card protect --sectors 0-2047
    """
    _set_protection(session, sectors, True)


@card.command()
@_sectors_option
@pass_session
def unprotect(session: Session, sectors: range | None) -> None:
    """Undo `sdpi card protect`.

    \b
    Example:
      sdpi card unprotect
    """
    _set_protection(session, sectors, False)


def _set_protection(session: Session, sectors: range | None, protected: bool) -> None:
    state = "write-protected" if protected else "writable"
    with _opened(session) as sd:
        if sectors is not None:
            changed = sd.protection.set_groups(sectors.start, len(sectors), protected)
            say(f"Sectors {_span(changed)} are {state}.")
            return
        sd.protection.set_temporary(protected)
        say(f"The card is {state}.")
        if not protected and (runs := sd.protection.protected_groups()):
            note(f"Sectors {', '.join(map(_span, runs))} stay protected: name them with --sectors.")


@contextmanager
def _opened(session: Session) -> Iterator["SDCard"]:
    with session.open() as disk:
        if disk.card is None:
            raise InputError(
                "An image or a card reader cannot take card commands. "
                "Use -d gpio or spi:, or put sim: before an image's name."
            )
        yield disk.card


def _ask(prompt: str, *variables: str, twice: bool = False) -> str:
    for variable in variables:
        if variable in os.environ:
            return os.environ[variable]
    if not sys.stdin.isatty():
        raise InputError(f"There is no terminal to ask for the password on. Set ${variables[0]}.")
    return str(click.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))


def _span(sectors: range) -> str:
    return f"{sectors[0]}-{sectors[-1]}"
