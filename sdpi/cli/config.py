"""The user's configuration file, which holds defaults for the global options."""

import os
from typing import Any

import click

from sdpi.cli.params import CODEPAGE, HERTZ
from sdpi.errors import InputError

_KINDS: dict[str, tuple[type, ...]] = {
    "device": (str,),
    "board": (str,),
    "hz": (int, str),
    "pins": (dict,),
    "codepage": (int, str),
    "thorough": (bool,),
}


def config_path() -> str:
    folder = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return os.path.join(folder, "sdpi", "config.toml")


def read_config() -> dict[str, Any]:
    """Return the settings; none if there is no file."""
    path = config_path()
    if not os.path.exists(path):
        return {}
    from sdpi.textfile import read_toml

    config = read_toml(path)
    for key, value in config.items():
        if key not in _KINDS:
            raise InputError(f"{path}: there is no setting {key!r}. Use {', '.join(_KINDS)}.")
        if type(value) not in _KINDS[key]:
            raise InputError(f"{path}: {key} cannot be {value!r}.")
    for key, kind in (("hz", HERTZ), ("codepage", CODEPAGE)):
        try:
            if key in config:
                config[key] = kind.convert(str(config[key]), None, None)
        except click.BadParameter as error:
            raise InputError(f"{path}: {key}: {error.message}") from None
    if "device" in config:
        config["device"] = os.path.expanduser(config["device"])
    if config.get("board", "").endswith(".toml"):  # relative to the file, wherever sdpi is run
        config["board"] = os.path.join(os.path.dirname(path), os.path.expanduser(config["board"]))
    return config
