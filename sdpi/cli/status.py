"""The status command. It imports little, since scripts call it in loops."""

import time
from collections.abc import Callable
from contextlib import closing, suppress

import click

from sdpi.bus.interface import Switches
from sdpi.cli.output import note, print_json, say
from sdpi.cli.params import json_option
from sdpi.cli.session import Session, pass_session

_POLL_SECONDS = 0.05
_CARD = {True: "present", False: "none", None: "unknown (no switch)"}
_LOCK = {True: "locked", False: "unlocked", None: "unknown"}


@click.command()
@click.option("--watch", is_flag=True, help="Report each change, until Ctrl-C.")
@json_option
@pass_session
def status(session: Session, watch: bool, as_json: bool) -> None:
    """Read the card-detect and write-protect switches.

    \b
    Example:
      sdpi status --watch
    """
    if not session.is_socket:
        with session.open(write=True) as disk:  # read-only would always show as locked
            _report(disk.switches(), as_json)
        return
    with closing(session.open_socket()) as socket:
        switches = socket.switches()
        _report(switches, as_json)
        if watch:
            with suppress(KeyboardInterrupt):
                _watch(socket.switches, switches, as_json)
        elif switches.card_present is False and not as_json:
            note(socket.no_card_advice())
        elif switches.write_protected and not as_json:
            note(socket.locked_advice())


def _watch(read: Callable[[], Switches], shown: Switches, as_json: bool) -> None:
    last = shown
    while True:
        time.sleep(_POLL_SECONDS)
        now = read()
        if now == last != shown:  # wait for two equal readings, since contacts bounce
            _report(shown := now, as_json)
        last = now


def _report(switches: Switches, as_json: bool) -> None:
    if as_json:
        print_json(switches._asdict(), indent=None)
    elif switches.card_present is False:
        say("Card: none")
    else:
        card, lock = _CARD[switches.card_present], _LOCK[switches.write_protected]
        say(f"Card: {card}. Write-protect switch: {lock}.")
