"""Turn a stream of bytes into lines, without their ends, as soon as each is whole."""

import codecs
import io
from collections.abc import Iterable, Iterator
from itertools import chain

from sdpi.errors import InputError
from sdpi.textfile import detect_encoding

LONGEST_LINE = 1 << 16  # characters; a longer line is yielded only in part
_ENDLESS = 1 << 26
_CTRL_Z = "\x1a"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class EndlessLineError(InputError):
    """No further line can be expected."""


def lines_of(chunks: Iterator[bytes]) -> Iterator[str]:
    """Read a file in any common encoding, up to the Ctrl-Z with which CP/M or XMODEM ends it."""
    head = next(chunks, b"")
    if head.startswith(_WORKBOOK_SIGNATURES):
        raise InputError("This is a workbook or an archive, not text. Save it as CSV.")
    encoding = detect_encoding(head)
    for line in _split(chain([head], chunks), encoding):
        text, end_mark, _ = line.partition(_CTRL_Z)
        yield text
        if end_mark:
            return


def live_lines_of(chunks: Iterable[bytes]) -> Iterator[str]:
    """Always read UTF-8, so that serial noise is not taken for a byte-order mark or a Ctrl-Z."""
    return _split(chunks, "utf-8")


def _split(chunks: Iterable[bytes], encoding: str) -> Iterator[str]:
    """Split into lines. Of an overlong line, yield the start at once and skip the rest."""
    characters = codecs.getincrementaldecoder(encoding)("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    rest, length, reported = "", 0, False
    for chunk in chain(filter(None, chunks), [b""]):
        text = decoder.decode(chunk, final=not chunk).translate(_INVISIBLE)
        *lines, rest = (rest + text).split("\n")
        if lines:
            yield from lines[reported:]
            length, reported = 0, False
        length += len(text)
        if length > _ENDLESS:
            raise EndlessLineError("The line is too long, and seems endless. Is this a CSV file?")
        if len(rest.rstrip("\0")) > LONGEST_LINE and not reported:  # a file may end in padding
            yield rest
            reported = True
        rest = rest[: LONGEST_LINE + 1]
    if not reported and (rest := rest.rstrip("\0")):
        yield rest
