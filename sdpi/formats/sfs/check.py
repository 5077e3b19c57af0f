"""Find what is wrong with a drive, and how to mend it."""

from collections.abc import Iterator
from functools import partial

from sdpi.block.device import sectors_for
from sdpi.formats.sfs.directory import File, hidden_slots
from sdpi.formats.sfs.drive import Drive
from sdpi.formats.sfs.layout import decode_name
from sdpi.volume.values import MISSING_DATA, Problem

_LOAD_HEADER = 2  # py_sfs counts it in the sectors, though it does not store it


def check_drive(drive: Drive) -> Iterator[Problem]:
    damaged = [(file, damage) for file in drive.files if (damage := drive.damage(file))]
    for file, damage in damaged:
        kind = MISSING_DATA if drive.is_cut_off(file) else "bad-entry"
        yield Problem(kind, f"{drive.path(file)} {damage}.")
    for file in drive.files:
        if not drive.damage(file):
            yield from _check_size(drive, file)
    for problem in (*_check_numbers(drive), *_check_slots(drive), *_check_names(drive)):
        # Moving files among damaged ones could overwrite data that one of them points to.
        yield Problem(problem.kind, problem.message) if damaged else problem


def _check_size(drive: Drive, file: File) -> Iterator[Problem]:
    entry, path = file.entry, drive.path(file)
    if entry.lost_its_size:
        message = f"The OS recorded no size for {path}. sdpi reads {entry.size:,} bytes"
        yield Problem(
            "lost-size",
            f"{message}: if that is right, `get` the file and `put` it back.",
            harmless=True,
        )
    elif entry.sector_count not in (sectors_for(entry.size + n) for n in (0, _LOAD_HEADER)):
        message = f"{path} has {entry.size:,} bytes, but a count of {entry.sector_count} sectors."
        yield Problem("wrong-sector-count", message)


def _check_numbers(drive: Drive) -> Iterator[Problem]:
    wrong = [
        slot
        for slot, entry in enumerate(drive.entries)
        if entry.drive != drive.number or (entry.slot != slot and not entry.is_live)
    ]
    if wrong:
        yield Problem(
            "misnumbered-entries",
            f"Drive {drive.letter} has entries with the wrong drive or slot number "
            f"({len(wrong)}, from slot {wrong[0]}), which the OS cannot use.",
            "Number them correctly.",
            fix=partial(drive.renumber, wrong),
        )


def _check_slots(drive: Drive) -> Iterator[Problem]:
    live = drive.live_slots
    for slot in sorted(drive.leftovers):
        path = f"{drive.letter}:{decode_name(drive.entries[slot].name)}"
        yield Problem(
            "leftover-copy",
            f"Slot {slot} holds a spare copy of {path}, from a change that was interrupted.",
            "Remove the spare copy.",
            harmless=True,
            fix=drive.pack,
        )
    remedy = "Move the last files down into the free slots."
    hidden = hidden_slots(live)
    if paths := [drive.path(file) for file in drive.files if file.slot in hidden]:
        message = f"Free slots hide {', '.join(paths)} from the OS."
        yield Problem("hidden-files", message, remedy, harmless=True, fix=drive.pack)
    elif live != set(range(len(live))):
        message = f"Drive {drive.letter} has a gap: py_sfs does not list the files behind it."
        yield Problem("gap", message, remedy, harmless=True, fix=drive.pack)


def _check_names(drive: Drive) -> Iterator[Problem]:
    for file in drive.shadowed():
        yield Problem(
            "duplicate-name",
            f"Slot {file.slot} holds another {drive.path(file)}, which the OS cannot open.",
            "Keep it under a numbered name, in the form NAME~1.EXT.",
            harmless=True,
            fix=partial(drive.set_aside, file),
        )
