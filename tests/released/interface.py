"""Describe the interface of whichever sdpi is importable, in a form that can be compared."""

import enum
import inspect
import json
import os
from importlib import import_module
from pathlib import Path

import click
from click.testing import CliRunner

from sdpi.cli import main

_FORMATS = ("exfat", "fat", "mat", "memdisk", "memsds", "sfs")
PACKAGES = ["sdpi", "sdpi.block", "sdpi.bus", "sdpi.card", "sdpi.cli", "sdpi.formats", "sdpi.sim"]
PACKAGES += ["sdpi.sim.hardware", *(f"sdpi.formats.{name}" for name in _FORMATS)]
#: The manual shows this one, which no `__all__` lists.
ALSO = {"sdpi.bus.simulated": ["SimulatedSocket"]}
#: Only sdpi itself could gather the arguments for these.
MADE_BY_SDPI = {"Disk", "Logger"}

#: Commands to run in turn. The ones that print JSON give their keys, and all give their status.
SCRIPT = [
    "format fat16 --size 32M --label DATA -y",
    "put notes.txt /NOTES.TXT",
    "status --json",
    "info --json",
    "ls -r --json",
    "label --json",
    "check --json",
    "bench --size 4K --write --json",
    "doctor --json",
    "menu check --json",
    "menu add game.eeprom",
    "menu list --json",
    "menu check --json",
    "backup copy.img",
    "verify copy.img --json",
    "cat /MISSING",
    "format nonsense",
    "format exfat -y",
    "info --json",
    "format memdisk -y",
    "info --json",
    "format mat -y",
    "log append rows.csv --json",
    "info --json",
    "format memsds -y",
    "save notes.txt Notes --address 1800h",
    "ls --json",
    "info --json",
    "-d sim:sfs.img format sfs",
    "-d sim:sfs.img put notes.txt A:NOTES.TXT",
    "-d sim:sfs.img ls --json",
    "-d sim:sfs.img info --json",
]


def public_names():
    """Map each dotted name to its parameters, or to None if it is not called."""
    found = {}
    for package, names in ({p: import_module(p).__all__ for p in PACKAGES} | ALSO).items():
        for name in names:
            thing = getattr(import_module(package), name)
            found[f"{package}.{name}"] = None if name in MADE_BY_SDPI else parameters(thing)
            for member in _members(thing):
                found[f"{package}.{name}.{member}"] = parameters(getattr(thing, member, None))
    return found


def _members(thing):
    if not inspect.isclass(thing):
        return []
    if issubclass(thing, enum.Enum):
        return list(thing.__members__)
    ours = [base for base in thing.__mro__ if base.__module__.startswith("sdpi.")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def parameters(thing):
    is_plain_class = inspect.isclass(thing) and not issubclass(thing, (enum.Enum, OSError))
    if not (is_plain_class or inspect.isfunction(thing) or inspect.ismethod(thing)):
        return None
    return [
        [p.name, p.kind.name, _spelled(p.default)]
        for p in inspect.signature(thing).parameters.values()
        if not p.name.startswith("_")
    ]


def _spelled(default):
    if default is inspect.Parameter.empty:
        return "required"
    return repr(default) if isinstance(default, int | float | str | None) else "optional"


def commands(command=main, path="sdpi"):
    """Map each command to its flags, with whether each takes a value."""
    options = [param for param in command.params if isinstance(param, click.Option)]
    found = {path: {flag: not o.is_flag for o in options for flag in o.opts + o.secondary_opts}}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= commands(command.get_command(context, name), f"{path} {name}")
    return found


def run_script():
    """Run SCRIPT in the current folder, and give each line's exit status and JSON keys."""
    Path("notes.txt").write_text("notes")
    Path("game.eeprom").write_bytes(bytes(32768))
    Path("rows.csv").write_text("time,sensor,value\n1700000000,1,5\n")
    settings = {"SDPI_DEVICE": "sim:card.img", "XDG_CONFIG_HOME": os.getcwd()}
    outcomes = []
    for line in SCRIPT:
        result = CliRunner().invoke(main, line.split(), env=settings, catch_exceptions=False)
        keys = _keys(json.loads(result.stdout)) if "--json" in line else ()
        outcomes.append({"command": line, "status": result.exit_code, "keys": sorted(set(keys))})
    return outcomes


def _keys(value, prefix=""):
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, prefix + "[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            yield from _keys(item, f"{prefix}.{key}")
