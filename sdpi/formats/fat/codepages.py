"""The code page of short names and labels, which a card does not record."""

import codecs
import re

_ESCAPE, _ESCAPED = b"\x05", b"\xe5"  # a name cannot begin with the byte that means "deleted"

# Short names are capitals, and the two usual pages agree on most. 850 has more capitals, and
# where it has a small letter, 437 must be meant.
_USUAL = "".join(
    american if western.islower() else western
    for american, western in zip(
        bytes(range(256)).decode("cp437"), bytes(range(256)).decode("cp850"), strict=True
    )
)
_UNDECODED = {0xDC00 + byte: f"%{byte:02X}" for byte in range(256)}  # from "surrogateescape"
_DOUBLE_BYTE = re.compile(rb"[\x81-\xfe][\x40-\x7e\x80-\xfe]")


class CodePage:
    """With no name, it reads the usual Western pages and writes only ASCII."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name

    def decode(self, field: bytes) -> str:
        """Return the text of a padded field. A byte that the page lacks is shown as %XX."""
        field = field.partition(b"\0")[0].rstrip(b" ")
        if self.name is None:
            return codecs.charmap_decode(field, "strict", _USUAL)[0]
        return field.decode(self.name, "surrogateescape").translate(_UNDECODED)

    def encode(self, text: str) -> bytes | None:
        """Return the bytes that read back as `text`, if the page has them."""
        try:
            encoded = text.encode(self.name or "ascii")
        except UnicodeError:
            return None
        return encoded if encoded.decode(self.name or "ascii") == text else None


def escaped(field: bytes) -> bytes:
    """Return a name as a directory stores it."""
    return _ESCAPE + field[1:] if field.startswith(_ESCAPED) else field


def unescaped(field: bytes) -> bytes:
    return _ESCAPED + field[1:] if field.startswith(_ESCAPE) else field


def single_bytes(field: bytes) -> bytes:
    """Blank out what may be double-byte characters, whose second byte can look like \\ or |."""
    return _DOUBLE_BYTE.sub(b"_", unescaped(field))
