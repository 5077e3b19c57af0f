"""Find Intel HEX records and S-records among the text that tools put around them.

The text stays one bytes object, since a list of its lines would take many times the room.
"""

import codecs
import re
from binascii import unhexlify
from collections.abc import Iterator
from functools import cached_property

from sdpi.textfile import detect_encoding

# Blanks, a paper tape's leader of NULs or rubouts, and the bytes of UTF-8's byte-order mark.
_PADDING = rb"\t\v\f \0\x7f\xef\xbb\xbf"
_MARK = rb"(?::|[Ss][0-9])"
_LIKELY = _MARK + rb"(?:[ \t\0]*+[0-9A-Fa-f]){8}"  # enough digits that prose does not pass for it
_RECORD = re.compile(_LIKELY)
_RECORD_LINE = re.compile(rb"(?<![^\r\n\x1a])[%b]*+(%b)" % (_PADDING, _LIKELY))
_INTEL_MARK, _S_MARK = re.compile(b":"), re.compile(b"[Ss][0-9]")
_BLANKS = re.compile(rb"[\r\n%b]*" % _PADDING)
_DIGITS = re.compile(rb"(%b)([0-9A-Fa-f]{0,600})" % _MARK)
_SPACED_BYTE = re.compile(rb"[ \t\0]*+([0-9A-Fa-f])[ \t\0]*+([0-9A-Fa-f])")
_TO_LINE_END = re.compile(rb"[^\r\n]*")
_AFTER_RECORD = re.compile(rb"[%b]*+(?:(?=%b)|[^\r\n\x1a]*)" % (_PADDING, _LIKELY))
_NOT_TEXT = re.compile(rb"[\0-\x08\x0e-\x1f\x7f]")
_CTRL_Z = b"\x1a"  # CP/M and XMODEM pad the last block with it, and may leave junk behind it
_COMMENT = re.compile(rb"[;#*]|//|\x1a++(?!%b)" % _LIKELY)
_DECODED_AT_ONCE = 1 << 16
_BARE_END = b"\0\0\0\1"  # Intel's end record without its checksum


class RecordError(Exception):
    """What is wrong with one record."""

    def __str__(self) -> str:
        return super().__str__() or (
            "this is not a whole Intel HEX record or S-record. Make or fetch the file again."
        )


class RecordText:
    """A file's text. Positions count bytes."""

    def __init__(self, content: bytes) -> None:
        self._text = _as_ascii(content)

    def __len__(self) -> int:
        return len(self._text)

    def has_records(self, start: int = 0) -> bool:
        return bool(_RECORD_LINE.search(self._text, start))

    def has_records_before_any_binary(self) -> bool:
        binary = _NOT_TEXT.search(self._text, self.next_word(0))
        return bool(_RECORD_LINE.search(self._text, 0, binary.start() if binary else len(self)))

    def next_word(self, start: int) -> int:
        return self._past(_BLANKS, start)

    def line_end(self, start: int) -> int:
        return self._past(_TO_LINE_END, start)

    def line_number(self, position: int) -> int:
        feeds, returns, both = (self._text.count(e, 0, position) for e in (b"\n", b"\r", b"\r\n"))
        return 1 + feeds + returns - both

    def is_comment(self, start: int) -> bool:
        return bool(_COMMENT.match(self._text, start))

    def is_end_mark(self, start: int) -> bool:
        return self._text.startswith(_CTRL_Z, start)

    def is_record(self, start: int, *, expected: bool) -> bool:
        """Count a damaged record too, so that it is refused rather than skipped."""
        if not self._own_mark.match(self._text, start):
            return self._is_sound(start)  # "S1 20240001" above Intel HEX is only a title
        if _RECORD.match(self._text, start):
            return True
        in_first_column = start == 0 or self._text[start - 1] in b"\r\n"
        return expected and in_first_column and not self._text.startswith(b"s", start)

    def record(self, start: int) -> tuple[bytes, bytes, int]:
        """Return a record's mark, its bytes from length to checksum, and where its line ends."""
        if not (found := _DIGITS.match(self._text, start)):
            raise RecordError
        (mark, digits), end = found.groups(), found.end()
        overhead, checksum = (5, 0) if mark == b":" else (1, 0xFF)

        def is_short(digits: bytes) -> bool:
            return len(digits) < 2 or len(digits) < 2 * (int(digits[:2], 16) + overhead)

        if is_short(digits):  # perhaps typed by hand, with spaces between the fields
            digits, end = b"", found.start(2)
            while is_short(digits) and (byte := _SPACED_BYTE.match(self._text, end)):
                digits, end = digits + byte[1] + byte[2], byte.end()
        record = b"" if len(digits) % 2 else unhexlify(digits)
        if mark == b":" and record == _BARE_END:
            record += b"\xff"
        if len(record) < 2 or len(record) != record[0] + overhead:
            raise RecordError
        if sum(record) & 0xFF != checksum:
            raise RecordError("bad checksum. The file is damaged: make or fetch it again.")
        return mark, record, self._past(_AFTER_RECORD, end)

    @cached_property
    def _own_mark(self) -> re.Pattern[bytes]:
        """The first sound record shows which kind the file holds."""
        first = None
        for found in _RECORD_LINE.finditer(self._text):
            first = first or found
            if self._is_sound(found.start(1)):
                first = found
                break
        return _S_MARK if first and _S_MARK.match(first[1]) else _INTEL_MARK

    def _is_sound(self, start: int) -> bool:
        try:
            self.record(start)
        except RecordError:
            return False
        return True

    def _past(self, pattern: re.Pattern[bytes], start: int) -> int:
        found = pattern.match(self._text, start)
        return found.end() if found else start


def holds_records(content: bytes) -> bool:
    """Tell records from binary by content: only text may come before the first record."""
    return RecordText(content).has_records_before_any_binary()


def _as_ascii(content: bytes) -> bytes:
    """Narrow UTF-16 and UTF-32. In the other encodings the records are ASCII already."""
    encoding = detect_encoding(content[:4096])
    # A leader of NULs passes for UTF-16, but is followed by digits with no NULs between.
    if not encoding.startswith(("utf-16", "utf-32")) or re.search(rb"[0-9A-Fa-f]{8}", content):
        return content
    text = (
        piece.replace("\ufeff", "").encode("ascii", "replace")
        for piece in codecs.iterdecode(_chunks(content), encoding, "replace")
    )
    return b"".join(text)


def _chunks(content: bytes) -> Iterator[bytes]:
    return (content[n : n + _DECODED_AT_ONCE] for n in range(0, len(content), _DECODED_AT_ONCE))
