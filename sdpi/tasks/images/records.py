"""Read Intel HEX and Motorola S-records, with whatever text surrounds them.

bincopy is not used here: it takes nothing but records, and does not wrap within a segment.
"""

import logging
import re
from binascii import unhexlify

from sdpi.errors import InputError
from sdpi.tasks.images.image import MemoryImage
from sdpi.tasks.images.runs import ADDRESS_SPACE, ClashError, Pieces
from sdpi.textfile import detect_encoding

# Blanks, a paper tape's leader of NULs or rubouts, and the bytes of UTF-8's byte-order mark.
_PADDING = rb"\t\v\f \0\x7f\xef\xbb\xbf"
_MARK = rb"(?::|[Ss][0-9])"
_WHOLE = _MARK + rb"(?:[ \t\0]*+[0-9A-Fa-f]){8}"  # enough digits that no prose passes for it
_RECORD = re.compile(_WHOLE)
_RECORD_LINE = re.compile(rb"(?<![^\r\n\x1a])[%b]*+(%b)" % (_PADDING, _WHOLE))
_BLANKS = re.compile(rb"[\r\n%b]*" % _PADDING)
_DIGITS = re.compile(rb"(%b)([0-9A-Fa-f]{0,600})" % _MARK)
_SPACED_BYTE = re.compile(rb"[ \t\0]*+([0-9A-Fa-f])[ \t\0]*+([0-9A-Fa-f])")
_TO_LINE_END = re.compile(rb"[^\r\n]*")
_AFTER_RECORD = re.compile(rb"[%b]*+(?:(?=%b)|[^\r\n\x1a]*)" % (_PADDING, _WHOLE))
_NOT_TEXT = re.compile(rb"[\0-\x08\x0e-\x1f\x7f]")
_COMMENT_MARKS = (b";", b"#", b"//", b"*", b"\x1a")
_CTRL_Z = b"\x1a"  # CP/M and XMODEM pad the last block with it, and may leave junk behind it
_BARE_END = b"\0\0\0\1"  # an end record without its checksum
_SEGMENT = 1 << 16

_DATA, _END, _SEGMENT_BASE, _SEGMENT_START, _LINEAR_BASE, _LINEAR_START = range(6)
_INTEL_LENGTHS = {_END: 0, _SEGMENT_BASE: 2, _SEGMENT_START: 4, _LINEAR_BASE: 2, _LINEAR_START: 4}
_S_DATA, _S_COUNT, _S_END = {1: 2, 2: 3, 3: 4}, (5, 6), {7: 4, 8: 3, 9: 2}  # to address bytes

_BROKEN = "this is not a whole Intel HEX record or S-record. Make or fetch the file again."

log = logging.getLogger(__name__)


def holds_records(content: bytes, *, after_anything: bool = False) -> bool:
    """Tell records from binary by content: only text may come before the first record."""
    text = _as_ascii(content)
    start = _end_of(_BLANKS, text, 0)
    binary = None if after_anything else _NOT_TEXT.search(text, start)
    return bool(_RECORD_LINE.search(text, 0, binary.start() if binary else len(text)))


def read_records(name: str, content: bytes, span: range | None, patches: bool) -> MemoryImage:
    """Read the part that lies in `span`. With `patches`, a record may overwrite an earlier one."""
    return _Reader(name, _as_ascii(content), span, patches).read()


def no_data(name: str, span: range | None) -> InputError:
    if span is None:
        return InputError(f"{name} holds no data. Check the file, or copy it as it is with `put`.")
    where = f"0x{span.start:04X}-0x{span.stop - 1:04X}"
    return InputError(f"{name} holds no data in {where}. Check --range.")


class _RecordError(Exception):
    """What is wrong with the record that is being read."""


class _Reader:
    def __init__(self, name: str, text: bytes, span: range | None, patches: bool) -> None:
        self._name, self._text, self._span, self._patches = name, text, span, patches
        self._pieces = Pieces(span)
        self._entry_point: int | None = None
        self._position = self._record_start = 0
        self._ended = False
        self._skipped_lines = self._first_skipped = 0
        self._base = 0
        self._wraps_in_segment: bool | None = None  # None until a record picks an addressing mode
        self._counted = self._counted_at_last_end = 0
        first = _RECORD_LINE.search(text)
        # In a file of one kind, a line that begins like the other kind is only text.
        self._own_mark = re.compile(b"S[0-9]" if first and first[1][:1] != b":" else b":")

    def read(self) -> MemoryImage:
        self._read_to_end()
        image = self._with_what_follows() if self._records_follow() else self._image()
        if self._skipped_lines:
            more = f" and {self._skipped_lines - 1:,} more" if self._skipped_lines > 1 else ""
            where = self._place(self._first_skipped)
            log.warning("%s%s: skipped text that is not a record.", where, more)
        if not self._ended:
            log.warning(
                "%s has no end record, so it may have been cut short. Check that the image "
                "should end at 0x%04X.",
                self._name,
                image.last,
            )
        return image

    def _with_what_follows(self) -> MemoryImage:
        """Records after the end are either another whole file, joined on, or stale leftovers."""
        where = self._place(self._position)
        count, entry_point = len(self._pieces), self._entry_point
        try:
            if not self._text.startswith(_CTRL_Z, _end_of(_BLANKS, self._text, self._position)):
                while self._ended and self._records_follow():
                    self._base, self._wraps_in_segment, self._ended = 0, None, False
                    self._read_to_end()
                if self._ended:
                    image = self._image()
                    log.warning(
                        "%s: more records follow the end record, and were read too. Most loaders "
                        "stop there; --range leaves them out.",
                        where,
                    )
                    return image
        except InputError:
            pass
        self._pieces.keep_first(count)
        self._entry_point, self._ended = entry_point, True
        log.warning("%s: ignored the records that follow the end of the file's data.", where)
        return self._image()

    def _records_follow(self) -> bool:
        return bool(_RECORD_LINE.search(self._text, self._position))

    def _image(self) -> MemoryImage:
        if not self._pieces and not _RECORD_LINE.search(self._text) and self._skipped_lines:
            raise InputError(
                f"{self._place(self._first_skipped)}: this is not Intel HEX or S-records. "
                "If the file is binary, name it .bin and add --address."
            )
        if not self._pieces:
            raise no_data(self._name, self._span)
        try:
            return MemoryImage.from_runs(self._pieces.join(self._patches), self._entry_point)
        except ClashError as clash:
            raise InputError(
                f"{self._place(clash.origin)}: address 0x{clash.address:04X} is given two values. "
                "If later records patch earlier ones, add --patches."
            ) from None

    def _read_to_end(self) -> None:
        """Read up to Intel's end record, or else as far as the text goes."""
        text = self._text
        while (start := _end_of(_BLANKS, text, self._position)) < len(text):
            if self._is_record(start):
                self._record_start = start
                try:
                    if self._take_record():
                        return
                except _RecordError as error:
                    raise InputError(f"{self._place(start)}: {error}") from None
            elif self._ended and text.startswith(_CTRL_Z, start):
                return
            else:
                self._position = _end_of(_TO_LINE_END, text, start)
                if not (self._ended or text.startswith(_COMMENT_MARKS, start)):
                    self._first_skipped = self._first_skipped if self._skipped_lines else start
                    self._skipped_lines += 1

    def _is_record(self, start: int) -> bool:
        """Count a damaged record too, so that it is refused rather than skipped."""
        if _RECORD.match(self._text, start):
            return True
        in_first_column = start == 0 or self._text[start - 1] in b"\r\n"
        return in_first_column and not self._ended and bool(self._own_mark.match(self._text, start))

    def _take_record(self) -> bool:
        """Read one record, and tell whether it is Intel's end record."""
        mark, record = self._next_record()
        is_intel = mark == b":"
        if sum(record) & 0xFF != (0 if is_intel else 0xFF):
            raise _RecordError("bad checksum. The file is damaged: make or fetch it again.")
        if is_intel:
            self._intel_hex(record[3], int.from_bytes(record[1:3]), record[4:-1])
        else:
            self._s_record(int(mark[1:]), record[1:-1])
        return is_intel and record[3] == _END

    def _next_record(self) -> tuple[bytes, bytes]:
        """Take as many bytes as the record's length says, and pass over a comment after them."""
        found = _DIGITS.match(self._text, self._record_start)
        assert found
        (mark, digits), end = found.groups(), found.end()
        overhead = 5 if mark == b":" else 1
        if len(digits) < 2 or len(digits) < 2 * (int(digits[:2], 16) + overhead):
            digits, end = b"", found.start(2)  # typed by hand, with spaces between the fields
            while not digits or len(digits) < 2 * (int(digits[:2], 16) + overhead):
                if not (byte := _SPACED_BYTE.match(self._text, end)):
                    break
                digits, end = digits + byte[1] + byte[2], byte.end()
        self._position = _end_of(_AFTER_RECORD, self._text, end)
        record = b"" if len(digits) % 2 else unhexlify(digits)
        if mark == b":" and record == _BARE_END:
            record += b"\xff"
        if len(record) < 2 or len(record) != record[0] + overhead:
            raise _RecordError(_BROKEN)
        return mark, record

    def _intel_hex(self, kind: int, offset: int, data: bytes) -> None:
        self._ended = kind == _END or not data  # CP/M's assembler ends with an empty data record
        if kind == _DATA:
            if self._wraps_in_segment:
                self._add(self._base + offset, data[: _SEGMENT - offset])
                self._add(self._base, data[_SEGMENT - offset :])
            else:
                self._add(self._base + offset, data)
            return
        if kind not in _INTEL_LENGTHS:
            raise _unknown(f"{kind:02X}")
        if len(data) != _INTEL_LENGTHS[kind]:
            raise _RecordError(_BROKEN)
        value = int.from_bytes(data)
        if kind == _END:
            if offset and self._wraps_in_segment is None:
                self._entry_point = offset
            return
        self._wraps_in_segment = kind in (_SEGMENT_BASE, _SEGMENT_START)
        if kind in (_SEGMENT_BASE, _LINEAR_BASE):
            self._base = value << (4 if kind == _SEGMENT_BASE else 16)
        elif kind == _SEGMENT_START:
            self._entry_point = (value >> 16 << 4) + value % _SEGMENT
        else:
            self._entry_point = value

    def _s_record(self, kind: int, body: bytes) -> None:
        width = _S_DATA.get(kind) or _S_END.get(kind) or 0
        if len(body) < width:
            raise _RecordError(_BROKEN)
        address = int.from_bytes(body[:width])
        if kind in _S_DATA:
            self._counted, self._ended = self._counted + 1, False
            self._add(address, body[width:])
        elif kind in _S_COUNT:
            self._check_count(body)
        elif kind in _S_END:
            self._counted_at_last_end, self._ended = self._counted, True
            self._entry_point = address or None
        elif kind:
            raise _unknown(f"S{kind}")

    def _check_count(self, field: bytes) -> None:
        """Tools differ on the count's width, and on whether it restarts in joined files."""
        stated = int.from_bytes(field)
        counts = (self._counted, self._counted - self._counted_at_last_end)
        if not any(stated in (count, count % _SEGMENT) for count in counts):
            raise _RecordError(
                f"it counts {stated} records, but {counts[1]} came before it. "
                "Make or fetch the file again, or delete that line if you edited the file."
            )
        self._ended = True  # srec_cat ends a file so when there is no entry point

    def _add(self, address: int, data: bytes) -> None:
        room = ADDRESS_SPACE - address
        self._pieces.add(address, data[:room], self._record_start)
        if len(data) > room:
            self._pieces.add(0, data[room:], self._record_start)

    def _place(self, position: int) -> str:
        feeds, returns, both = (
            self._text.count(end, 0, position) for end in (b"\n", b"\r", b"\r\n")
        )
        return f"{self._name}, line {1 + feeds + returns - both}"


def _unknown(kind: str) -> _RecordError:
    return _RecordError(
        f"record type {kind} is not standard. Have the tool that made the file write plain "
        "Intel HEX or S-records, or copy it as it is with `put`."
    )


def _end_of(pattern: re.Pattern[bytes], text: bytes, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() if found else start


def _as_ascii(content: bytes) -> bytes:
    """Narrow UTF-16 and UTF-32. In the other encodings the records are ASCII already."""
    encoding = detect_encoding(content[:4096])
    # A leader of NULs passes for UTF-16, but is followed by digits with no NULs between.
    if not encoding.startswith(("utf-16", "utf-32")) or re.search(rb"[0-9A-Fa-f]{8}", content):
        return content
    return content.decode(encoding, "replace").replace("\ufeff", "").encode("ascii", "replace")
