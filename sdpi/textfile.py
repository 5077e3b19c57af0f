"""Read text files as people save them: any byte-order mark, UTF-16, CRLF, a closing Ctrl-Z."""

import codecs
import os
from typing import Any

from sdpi.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CTRL_Z = "\x1a"


def detect_encoding(head: bytes) -> str:
    """Name the encoding of a file from its first bytes, or from all of them."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:256].rstrip(b"\0")  # padding would pass for UTF-16
    if sample[1::2].count(0) > len(sample) // 4:
        return "utf-16-le"
    if sample[::2].count(0) > len(sample) // 4:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def decode_text(data: bytes) -> str:
    """Decode a whole file, with every line ended by a bare newline."""
    text = data.decode(detect_encoding(data), "replace").replace("\ufeff", "")
    # CP/M and XMODEM pad the last block with Ctrl-Z, and may leave junk behind it.
    return text.partition(_CTRL_Z)[0].replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a TOML file."""
    import tomllib

    with open(path, "rb") as file:
        text = decode_text(file.read())
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{os.fspath(path)} is not valid TOML: {error}.") from None
