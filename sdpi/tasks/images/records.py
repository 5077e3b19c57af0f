"""Work out the memory image that Intel HEX or Motorola S-records describe.

bincopy cannot do this: it refuses text around records, and does not wrap within a segment.
"""

import logging

from sdpi.errors import InputError
from sdpi.tasks.images.image import MemoryImage
from sdpi.tasks.images.record_text import RecordError, RecordText
from sdpi.tasks.images.runs import ADDRESS_SPACE, ClashError, Pieces

_SEGMENT = 1 << 16

_DATA, _END, _SEGMENT_BASE, _SEGMENT_START, _LINEAR_BASE, _LINEAR_START = range(6)
_INTEL_LENGTHS = {_END: 0, _SEGMENT_BASE: 2, _SEGMENT_START: 4, _LINEAR_BASE: 2, _LINEAR_START: 4}
_S_DATA, _S_COUNT, _S_END = {1: 2, 2: 3, 3: 4}, (5, 6), {7: 4, 8: 3, 9: 2}  # to address bytes


log = logging.getLogger(__name__)


def read_records(name: str, content: bytes, span: range | None, patches: bool) -> MemoryImage:
    """Read the part that lies in `span`. With `patches`, a record may overwrite an earlier one."""
    return _Reader(name, RecordText(content), span, patches).read()


def no_data(name: str, span: range | None) -> InputError:
    if span is None:
        return InputError(f"{name} holds no data. Check the file, or copy it as it is with `put`.")
    where = f"0x{span.start:04X}-0x{span.stop - 1:04X}"
    return InputError(f"{name} holds no data in {where}. Check --range.")


class _Reader:
    def __init__(self, name: str, text: RecordText, span: range | None, patches: bool) -> None:
        self._name, self._text, self._span, self._patches = name, text, span, patches
        self._pieces = Pieces(span)
        self._entry_point: int | None = None
        self._position = self._record_start = 0
        self._ended = False
        self._skipped_lines = self._first_skipped = 0
        self._base = 0
        self._wraps_in_segment: bool | None = None  # None until a record picks an addressing mode
        self._counted = self._counted_at_last_end = 0

    def read(self) -> MemoryImage:
        self._read_to_end()
        image = self._with_what_follows() if self._records_follow() else self._image()
        if self._skipped_lines:
            more = f" and {self._skipped_lines - 1:,} more" if self._skipped_lines > 1 else ""
            where = self._place(self._first_skipped)
            log.warning("%s%s: skipped text that is not a record.", where, more)
        if not self._ended:
            log.warning(
                "%s has no end record. If the image should not end at 0x%04X, the file was cut "
                "short: make or fetch it again.",
                self._name,
                image.last,
            )
        return image

    def _with_what_follows(self) -> MemoryImage:
        """Records after the end are either another whole file, joined on, or stale leftovers."""
        where = self._place(self._position)
        count, entry_point = len(self._pieces), self._entry_point
        try:
            if not self._text.is_end_mark(self._text.next_word(self._position)):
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
        return self._text.has_records(self._position)

    def _image(self) -> MemoryImage:
        if not self._pieces and not self._text.has_records() and self._skipped_lines:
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
        while (start := text.next_word(self._position)) < len(text):
            if text.is_record(start, expected=not self._ended):
                self._record_start = start
                try:
                    if self._take_record():
                        return
                except RecordError as error:
                    raise InputError(f"{self._place(start)}: {error}") from None
            elif self._ended and text.is_end_mark(start):
                return
            else:
                self._position = text.line_end(start)
                if not (self._ended or text.is_comment(start)):
                    self._first_skipped = self._first_skipped if self._skipped_lines else start
                    self._skipped_lines += 1

    def _take_record(self) -> bool:
        """Read one record, and tell whether it is Intel's end record."""
        mark, record, self._position = self._text.record(self._record_start)
        if mark != b":":
            self._s_record(int(mark[1:]), record[1:-1])
            return False
        self._intel_hex(record[3], int.from_bytes(record[1:3]), record[4:-1])
        return record[3] == _END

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
            raise RecordError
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
            raise RecordError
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
            raise RecordError(
                f"it counts {stated} records, but {counts[1]} came before it. "
                "Make or fetch the file again, or delete that line if you edited the file."
            )

    def _add(self, address: int, data: bytes) -> None:
        room = ADDRESS_SPACE - address
        self._pieces.add(address, data[:room], self._record_start)
        if len(data) > room:
            self._pieces.add(0, data[room:], self._record_start)

    def _place(self, position: int) -> str:
        return f"{self._name}, line {self._text.line_number(position)}"


def _unknown(kind: str) -> RecordError:
    return RecordError(
        f"record type {kind} is not standard. Have the tool that made the file write plain "
        "Intel HEX or S-records, or copy it as it is with `put`."
    )
