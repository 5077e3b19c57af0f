"""The volume's label: an entry in the root directory, and a copy in the boot record."""

import re

from sdpi.errors import InputError
from sdpi.formats.fat.boot import NO_LABEL
from sdpi.formats.fat.codepages import CodePage, single_bytes, unescaped
from sdpi.formats.fat.names import LEGAL, fold

_LENGTH = len(NO_LABEL)
_BAD = rb'^ |[\0-\x1f"*+,./:;<=>?[\\\]|]'


def decode(field: bytes, page: CodePage) -> str:
    return page.decode(unescaped(field))


def encode(label: str, page: CodePage) -> bytes | None:
    """Return a label as the boot record holds it, or None for no label."""
    if not label:
        return None
    field = page.encode(fold(label))
    if field is None:
        where = f"Code page {page.name}" if page.name else "ASCII"
        raise InputError(
            f"{where} cannot spell the label {label!r}. "
            "Name a code page that can, such as --codepage 850."
        )
    signs = set(filter(str.isascii, fold(label))) - set(LEGAL + " ")
    if len(field) > _LENGTH or signs or label.startswith(" "):
        raise InputError(
            f"A FAT label is up to {_LENGTH} bytes of letters, digits, spaces and "
            f"signs such as - and _, which {label!r} is not."
        )
    return field.ljust(_LENGTH)


def is_bad(field: bytes) -> bool:
    return bool(re.search(_BAD, single_bytes(field.rstrip(b"\0"))))
