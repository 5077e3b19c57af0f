"""Short names: reading them, and choosing one for a long name."""

import re
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from sdpi.formats.clusters.entries import Aliases
from sdpi.formats.fat.codepages import CodePage, escaped, single_bytes, unescaped

STEM, EXTENSION = 8, 3
LONGEST = STEM + len(".") + EXTENSION
LOWER_STEM, LOWER_EXTENSION = 0x08, 0x10
NO_SHORT_NAME = 0x20  # beside those two; Linux once wrote it, with noise for an alias
LEGAL = "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789$%'-_@~`!(){}^#&"
_BAD_IN_SHORT = rb'^ |[\0-\x1f\x7f"*./:<>?\\|]'
_FINAL_SIGMA = "\u03c2"


class ShortName(NamedTuple):
    field: bytes
    alias: str  # the field as it is shown
    case: int = 0
    suffices: bool = False  # it spells the name exactly, so no long name is needed


def spell(field: bytes, page: CodePage, case: int = 0) -> str:
    """Return a short name as it is shown."""
    if page.name is None and field.isascii() and (text := field.decode()).isprintable():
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
    return bool(re.search(_BAD_IN_SHORT, single_bytes(field)))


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
    letters, capitals = base.replace(".", "")[:STEM], _capitals(page.name)
    stem = page.fitted(letters.translate(capitals), STEM)
    extension = page.fitted(suffix[:EXTENSION].translate(capitals), EXTENSION)
    ending = extension and f".{extension}"
    if len(name) <= LONGEST and (alias := stem + ending) == fold(name):
        field = _field(stem, extension, page)
        case = LOWER_STEM * (base != stem) | LOWER_EXTENSION * (suffix != extension)
        suffices = name.isascii() and spell(field, page, case) == name
        return ShortName(field, alias, case if suffices else 0, suffices)
    key = page.fitted(stem, STEM - len("~1")), extension
    for number in count(aliases.last_numbers.get(key, 1)):
        tail = f"~{number}"
        numbered = page.fitted(stem, STEM - len(tail)) + tail
        if not aliases.is_taken(alias := numbered + ending):
            break
    aliases.last_numbers[key] = number
    return ShortName(_field(numbered, extension, page), alias)


def needs_no_long_name(name: str, page: CodePage) -> bool:
    """Tell whether a short name alone spells a name, which no other entry can change."""
    return len(name) <= LONGEST and shorten(name, Aliases(lambda _: False, {}), page).suffices


class _Capitals(dict[int, str]):
    """For `str.translate`: each character's capital, or "_" if some systems would refuse that."""

    def __init__(self, page: CodePage) -> None:
        self._page = page

    def __missing__(self, code: int) -> str:
        capital = fold(chr(code))
        stored = self._page.encode(capital) or b""
        is_legal = capital in LEGAL or (stored >= b"\x80" and set(stored).isdisjoint(b"\\|"))
        self[code] = capital if is_legal else "_"
        return self[code]


@lru_cache
def _capitals(page_name: str | None) -> _Capitals:
    return _Capitals(CodePage(page_name))


def _field(stem: str, extension: str, page: CodePage) -> bytes:
    field = stem.encode(page.encoding).ljust(STEM) + extension.encode(page.encoding)
    return escaped(field.ljust(STEM + EXTENSION))
