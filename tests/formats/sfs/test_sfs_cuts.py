"""What the real OS would see after a power cut, where a change spans directory sectors."""

import random

import pytest

from tests.support.cuts import cut_states
from tests.support.sfs import card_with, live_slots, os_view
from tests.support.volumes import mounted, payload

NEW = payload("new", 600)
LAYOUTS = {
    "packed": range(19),
    "one-gap": [*range(3), *range(4, 19)],
    "many-gaps": [1, *range(9, 25)],  # all in sight, but one file fewer would hide some
    "hiding": [1, 2, 17, 18, 40],
}
CHANGES = {
    "create": lambda volume: volume.write_file("NEW", NEW),
    "replace-low": lambda volume: volume.write_file("F1", NEW),
    "replace-high": lambda volume: volume.write_file("F18", NEW),
    "append": lambda volume: volume.write_file("F1", volume.read_file("F1") + NEW),
    "delete-low": lambda volume: volume.remove("F1"),
    "delete-high": lambda volume: volume.remove("F18"),
    "rename": lambda volume: volume.rename("F1", "NEW"),
    "rename-down": lambda volume: volume.rename("F18", "F1"),
    "rename-up": lambda volume: volume.rename("F1", "F18"),
    "rename-near": lambda volume: volume.rename("F17", "F18"),
    "move": lambda volume: volume.rename("F1", "B:F1"),
    "repair": lambda volume: volume.repair(),
}


def listed(card):
    volume = mounted(card)
    return sorted((e.name, volume.read_file(e.locator)) for e in volume.scandir("A:"))


def assert_in_sight(state, seen_before, after):
    view = os_view(state)
    for name, data in seen_before.items():
        assert view.get(name) in (data, after.get(name)), name


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_cut_hides_a_file_or_brings_one_back(layout, change):
    start = card_with({slot: f"F{slot}" for slot in LAYOUTS[layout]})
    end = start.copy()
    CHANGES[change](mounted(end))
    seen, before, after = os_view(start), dict(listed(start)), dict(listed(end))
    for state in cut_states(start, end):
        assert_in_sight(state, seen, after)
        files = listed(state)
        found = dict(files)
        assert len(found) == len(files), "a spare copy is listed"
        for name in {*before, *after, *found}:
            assert found.get(name) in (before.get(name), after.get(name)), name
        if len(live_slots(state)) == len(found):
            continue
        # The spare copy must not outlive its original, whichever file that is.
        for name in {"F1", "F18", f"F{max(LAYOUTS[layout])}"} & set(found):
            later = state.copy()
            mounted(later).remove(name)
            assert os_view(later) == {n: data for n, data in found.items() if n != name}
        assert mounted(state).repair() == []
        assert os_view(state) == found
        assert live_slots(state) == list(range(len(found)))


@pytest.mark.parametrize("seed", range(25))
def test_closing_gaps_never_changes_which_of_two_namesakes_opens(seed):
    chance = random.Random(seed)
    slots = sorted(chance.sample(range(24), 13))
    start = card_with({0: "GONE"} | {slot + 1: f"F{chance.randrange(8)}" for slot in slots})
    end = start.copy()
    mounted(end).remove("GONE")
    assert listed(end) == [file for file in listed(start) if file[0] != "GONE"]
    assert live_slots(end) == list(range(13))
    seen = os_view(start)
    seen.pop("GONE")
    for state in cut_states(start, end):
        assert seen.items() <= os_view(state).items()
