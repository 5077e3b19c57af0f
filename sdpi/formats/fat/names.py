"""Short names: reading them, and choosing one for a long name."""

import re
from itertools import count
from typing import NamedTuple

from sdpi.formats.clusters.entries import Aliases
from sdpi.formats.fat.codepages import CodePage, escaped, single_bytes, unescaped

STEM, EXTENSION = 8, 3
LONGEST = STEM + len(".") + EXTENSION
LOWER_STEM, LOWER_EXTENSION = 0x08, 0x10
NO_SHORT_NAME = 0x20  # beside those two; Linux once wrote it, with noise for an alias
LEGAL = r"A-Z0-9$%'\-_@~`!(){}^#&"
_LEGAL_CHARACTER = re.compile(f"[{LEGAL}]|[\x80-\xff][^\\\\|]*".encode("latin-1"))
_ILLEGAL_ASCII = re.compile(f"[^{LEGAL}]".encode())
_PLAIN = re.compile(rb"[ -~]*")
_BAD_IN_SHORT = re.compile(rb'^ |[\0-\x1f\x7f"*./:<>?\\|]')
_FINAL_SIGMA = "\u03c2"


class ShortName(NamedTuple):
    field: bytes
    case: int = 0
    suffices: bool = False  # it spells the name exactly, so no long name is needed


def spell(field: bytes, page: CodePage, case: int = 0) -> str:
    """Return a short name as it is shown."""
    if page.name is None and _PLAIN.fullmatch(field):
        text = field.decode()
        stem, extension = text[:STEM].rstrip(), text[STEM:].rstrip()
    else:
        field = unescaped(field)
        stem, extension = page.decode(field[:STEM]), page.decode(field[STEM:])
    if case & LOWER_STEM:
        stem = stem.lower()
    if case & LOWER_EXTENSION:
        extension = extension.lower()
    return f"{stem}.{extension}" if extension else stem


def is_bad_short(field: bytes) -> bool:
    return bool(_BAD_IN_SHORT.search(single_bytes(field)))


def fold(name: str) -> str:
    """Use capitals, but only for letters that pair off: "ß" is not "SS", nor a dotless i "I"."""
    if name.isascii():
        return name.upper()
    return "".join(
        letter.upper() if letter in (letter.upper().lower(), _FINAL_SIGMA) else letter
        for letter in name
    )


def checksum(field: bytes) -> int:
    """Return the sum that ties the parts of a long name to their short one."""
    total = 0
    for byte in field:
        total = ((total >> 1 | total << 7) + byte) & 0xFF
    return total


def shorten(name: str, aliases: Aliases, page: CodePage) -> ShortName:
    """Choose a short name as Windows does. A name outside ASCII always keeps a long one too."""
    base, dot, suffix = name.replace(" ", "").lstrip(".").rpartition(".")
    if not dot:
        base, suffix = suffix, ""
    letters = _letters(base.replace(".", "")[:STEM], page)
    extension = _fitted(_letters(suffix[:EXTENSION], page), EXTENSION)
    field = _field(_fitted(letters, STEM), extension)
    if len(name) <= LONGEST and spell(field, page) == fold(name):
        case = LOWER_STEM * (base != fold(base)) | LOWER_EXTENSION * (suffix != fold(suffix))
        suffices = name.isascii() and spell(field, page, case) == name
        return ShortName(field, case, True) if suffices else ShortName(field)
    key = _fitted(letters, STEM - len("~1")), extension
    for number in count(aliases.last_numbers.get(key, 1)):
        tail = b"~%d" % number
        field = _field(_fitted(letters, STEM - len(tail)) + tail, extension)
        if not aliases.is_taken(fold(spell(field, page))):
            break
    aliases.last_numbers[key] = number
    return ShortName(field)


def _letters(text: str, page: CodePage) -> bytes | list[bytes]:
    """Encode each character's capital, or "_" for one that some systems would refuse.

    ASCII needs no list, since each of its characters is one byte.
    """
    if text.isascii() and page.name is None:
        return _ILLEGAL_ASCII.sub(b"_", text.upper().encode())
    encoded = (page.encode(letter) or b"" for letter in fold(text))
    return [letter if _LEGAL_CHARACTER.fullmatch(letter) else b"_" for letter in encoded]


def _fitted(letters: bytes | list[bytes], room: int) -> bytes:
    """Join as many whole characters as fit."""
    if isinstance(letters, bytes):
        return letters[:room]
    while len(joined := b"".join(letters)) > room:
        letters = letters[:-1]
    return joined


def _field(stem: bytes, extension: bytes) -> bytes:
    return escaped(stem.ljust(STEM) + extension.ljust(EXTENSION))
