"""A program written against the release keeps working."""

import json
import pkgutil
from pathlib import Path

import sdpi
from tests.released import interface
from tests.support.cards import blank_image

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """Say why some call that fitted the parameters `old` no longer fits `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed differently"
        elif kind in POSITIONAL and now[name][0] != place:
            yield f"{name} has moved"
        elif default not in ("required", now[name][2]):
            yield f"{name} has another default"
    for name, kind, default in new:
        if default == "required" and not kind.startswith("VAR") and name not in [p[0] for p in old]:
            yield f"{name} is new, and required"


def test_names_and_arguments():
    current = interface.public_names()
    assert not RELEASED["names"].keys() - current.keys()
    changed = {
        name: reasons
        for name, old in RELEASED["names"].items()
        if old is not None and (reasons := list(breaks(old, current[name] or [])))
    }
    assert not changed


def test_commands_and_flags():
    current = interface.commands()
    for command, flags in RELEASED["commands"].items():
        assert flags.items() <= current[command].items(), command


def test_json_keys_and_exit_statuses(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for old, new in zip(RELEASED["script"].values(), interface.run_script(), strict=True):
        assert (old["status"], set(old["keys"]) - set(new["keys"])) == (new["status"], set()), new


def test_each_format_opens_as_its_released_class(tmp_path):
    classes = {
        "memsds": "memsds:MemSdsVolume",
        "sfs": "sfs:SfsVolume",
        "memdisk": "memdisk:MemDiskVolume",
        "mat": "mat:MatVolume",
        "fat16": "fat:FatVolume",
        "exfat": "exfat:ExfatVolume",
    }
    for name, home in classes.items():
        with sdpi.open(blank_image(tmp_path / f"{name}.img", 288 << 20)) as disk:
            volume = disk.format(name)
            assert isinstance(volume, pkgutil.resolve_name(f"sdpi.formats.{home}"))
            assert sdpi.formats.open_volume(disk.device).format == name
