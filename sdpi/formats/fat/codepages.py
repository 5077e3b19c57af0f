"""The code page of short names and labels, which a card does not record."""

import codecs
import re
from functools import cache

_ESCAPE, _ESCAPED = b"\x05", b"\xe5"  # a name cannot begin with the byte that means "deleted"
_DOUBLE_BYTE = rb"[\x81-\xfe][\x40-\x7e\x80-\xfe]"
_UNDECODED = {0xDC00 + byte: f"%{byte:02X}" for byte in range(256)}  # from "surrogateescape"


class CodePage:
    """With no name, it reads the usual Western pages and writes only ASCII."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name
        self.encoding = name or "ascii"  # of what is written

    def decode(self, field: bytes) -> str:
        """Return the text of a padded field. A byte that the page lacks is shown as %XX."""
        field = field.partition(b"\0")[0].rstrip(b" ")
        if self.name is None:
            return codecs.charmap_decode(field, "strict", _usual_letters())[0]
        return field.decode(self.name, "surrogateescape").translate(_UNDECODED)

    def encode(self, text: str) -> bytes | None:
        """Return the bytes that read back as `text`, if the page has them."""
        try:
            encoded = text.encode(self.encoding)
        except UnicodeError:
            return None
        return encoded if encoded.decode(self.encoding) == text else None

    def fitted(self, text: str, room: int) -> str:
        """Keep as many whole characters as fit into `room` bytes."""
        text = text[:room]
        while self.name and len(text.encode(self.name)) > room:
            text = text[:-1]
        return text


@cache
def _usual_letters() -> str:
    """Merge the two usual pages, which agree on most capitals.

    850 has more of them. Where it has a small letter, which no short name does, 437 must be meant.
    """
    every_byte = bytes(range(256))
    pairs = zip(every_byte.decode("cp437"), every_byte.decode("cp850"), strict=True)
    return "".join(american if western.islower() else western for american, western in pairs)


def escaped(field: bytes) -> bytes:
    """Return a name as a directory stores it."""
    return _ESCAPE + field[1:] if field.startswith(_ESCAPED) else field


def unescaped(field: bytes) -> bytes:
    return _ESCAPED + field[1:] if field.startswith(_ESCAPE) else field


def single_bytes(field: bytes) -> bytes:
    """Blank out what may be double-byte characters, whose second byte can look like \\ or |."""
    return re.sub(_DOUBLE_BYTE, b"_", unescaped(field))
