"""File names and attributes, as people spell them and as entries store them."""

import errno
import re
import string
from functools import lru_cache

from sdpi.errors import os_error
from sdpi.formats.cpm.entries import Key

#: The bits of `DirEntry.flags`, by their letters in `Entry.attributes`.
ATTRIBUTES = {"R": 1 << 8, "S": 1 << 9, "A": 1 << 10}
RESERVED = "*.:;<=>?_,[]"  # the prompt, or the usual programs, end a name at these

_STEM, _TYPE = 8, 3
_ASCII_UPPER = str.maketrans(string.ascii_lowercase, string.ascii_uppercase)
_ODD = re.compile(r"[^ -~]|\.")
_BOOT_BATCH = "$$$.SUB"


def fold(name: str) -> str:
    return _unrooted(name.translate(_ASCII_UPPER))


def spell(name: bytes) -> str:
    """Spell a stored name. A dot, a control code or a slash at its start becomes %XX."""
    stem, suffix = (
        _ODD.sub(lambda odd: f"%{ord(odd[0]):02X}", part.decode("latin-1").rstrip(" "))
        for part in (name[:_STEM], name[_STEM:])
    )
    return _unrooted(f"{stem or '%20'}.{suffix}".removesuffix("."))


def _unrooted(name: str) -> str:
    """Escape the slash of a name such as /.COM, which a path would take for its own."""
    return "%2F" + name[1:] if name.startswith("/") else name


@lru_cache(4096)  # each search for a name compares it with all the others
def folded(name: bytes) -> str:
    return fold(spell(name))


def path_of(key: Key) -> str:
    return f"{key.user}:{spell(key.name)}"


def pack(stem: str, suffix: str) -> bytes:
    return (stem.ljust(_STEM) + suffix.ljust(_TYPE)).encode("ascii")


def with_type(name: bytes, suffix: str) -> bytes:
    return name[:_STEM] + suffix.encode("ascii")


def encode(name: str) -> bytes:
    """Store a name, if it can be typed on the machine."""
    stem, _, suffix = name.translate(_ASCII_UPPER).partition(".")
    for character in stem + suffix:
        if character in RESERVED or not "!" <= character <= "~":
            raise os_error(errno.EINVAL, name, f"A CP/M name cannot contain {character!r}")
    if not stem or len(stem) > _STEM or len(suffix) > _TYPE:
        code = errno.ENAMETOOLONG if stem else errno.EINVAL
        raise os_error(code, name, "A CP/M name has 1 to 8 characters, then a type of up to 3")
    if fold(name) == _BOOT_BATCH:
        raise os_error(errno.EINVAL, name, "CP/M would run this file at the next boot")
    return pack(stem, suffix)


def can_be_typed(name: bytes) -> bool:
    return all(
        re.fullmatch(rb"[!-`{-~]* *", part) and not set(part.decode()) & set(RESERVED)
        for part in (name[:_STEM], name[_STEM:])
    )
