"""Short names: reading them, and choosing one for a long name."""

import codecs
import re
from itertools import count
from typing import NamedTuple

from sdpi.errors import InputError
from sdpi.formats.clusters.entries import Aliases

STEM, EXTENSION = 8, 3
LOWER_STEM, LOWER_EXTENSION = 0x08, 0x10
NO_SHORT_NAME = 0x20  # beside those two; Linux once wrote it, with noise for an alias
_ESCAPE, _ESCAPED = b"\x05", b"\xe5"  # a name cannot begin with the byte that means "deleted"
_LEGAL = r"A-Z0-9$%'\-_@~`!(){}^#&"
_NOT_SHORT = re.compile(f"[^{_LEGAL}]")
_LABEL = re.compile(f"[{_LEGAL}][{_LEGAL} ]{{,{STEM + EXTENSION - 1}}}")
_BAD_IN_SHORT = re.compile(rb'^ |[\0-\x1f\x7f"*./:<>?\\|]')
_BAD_IN_LABEL = re.compile(rb'^ |[\0-\x1f"*+,./:;<=>?[\\\]|]')

# The card does not record its code page. Short names are capitals, and the two usual pages
# agree on most; 850 has more of them, and where it has a small letter, 437 must be meant.
_CODE_PAGE = "".join(
    american if western.islower() else western
    for american, western in zip(
        bytes(range(256)).decode("cp437"), bytes(range(256)).decode("cp850"), strict=True
    )
)


class ShortName(NamedTuple):
    field: bytes
    case: int = 0
    suffices: bool = False  # it spells the name exactly, so no long name is needed


def decode(field: bytes) -> str:
    return codecs.charmap_decode(field.rstrip(b" "), "strict", _CODE_PAGE)[0]


def spell(field: bytes, case: int = 0) -> str:
    """Return a short name as it is shown."""
    field = _unescaped(field)
    stem, extension = decode(field[:STEM]), decode(field[STEM:])
    if case & LOWER_STEM:
        stem = stem.lower()
    if case & LOWER_EXTENSION:
        extension = extension.lower()
    return f"{stem}.{extension}" if extension else stem


def is_bad_short(field: bytes) -> bool:
    return bool(_BAD_IN_SHORT.search(_unescaped(field)))


def is_bad_label(field: bytes) -> bool:
    return bool(_BAD_IN_LABEL.search(_unescaped(field)))


def fold(name: str) -> str:
    """Use capitals, but only letter for letter: "ß" is not "SS"."""
    if name.isascii():
        return name.upper()
    return "".join(upper if len(upper := letter.upper()) == 1 else letter for letter in name)


def checksum(field: bytes) -> int:
    """Return the sum that ties the parts of a long name to their short one."""
    total = 0
    for byte in field:
        total = ((total >> 1 | total << 7) + byte) & 0xFF
    return total


def shorten(name: str, aliases: Aliases) -> ShortName:
    """Choose a short name as Windows does, but in ASCII, which every code page reads alike."""
    base, dot, suffix = name.replace(" ", "").lstrip(".").rpartition(".")
    if not dot:
        base, suffix = suffix, ""
    stem = _NOT_SHORT.sub("_", fold(base.replace(".", "")))[:STEM]
    extension = _NOT_SHORT.sub("_", fold(suffix))[:EXTENSION]
    field = _field(stem, extension)
    if name.isascii() and spell(field) == name.upper():
        case = LOWER_STEM * (base != stem) | LOWER_EXTENSION * (suffix != extension)
        return ShortName(field, case, True) if spell(field, case) == name else ShortName(field)
    key = stem[: STEM - len("~1")], extension
    for number in count(aliases.last_numbers.get(key, 1)):
        tail = f"~{number}"
        field = _field(stem[: STEM - len(tail)] + tail, extension)
        if not aliases.is_taken(spell(field)):
            break
    aliases.last_numbers[key] = number
    return ShortName(field)


def encode_label(label: str) -> bytes | None:
    """Return a label's field, or None for no label."""
    if not label:
        return None
    if not (label.isascii() and _LABEL.fullmatch(label.upper())):
        raise InputError(
            f"A FAT label is up to {STEM + EXTENSION} ASCII letters, digits, spaces and "
            f"signs such as - and _, which {label!r} is not."
        )
    return label.upper().encode().ljust(STEM + EXTENSION)


def _unescaped(field: bytes) -> bytes:
    return _ESCAPED + field[1:] if field.startswith(_ESCAPE) else field


def _field(stem: str, extension: str) -> bytes:
    return (stem.ljust(STEM) + extension.ljust(EXTENSION)).encode()
