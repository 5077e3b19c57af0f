"""Read numbers as people and spreadsheets write them, and never guess between two readings."""

import math
import re

from sdpi.errors import InputError
from sdpi.tasks.log.spelling import AmbiguousError

_OTHER_MARK = {".": ",", ",": "."}
_MINUS_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")
_PLAIN = re.compile(r"-?[0-9]+\.[0-9]+")  # the usual float, which is worth a short cut
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")  # as accountants write it
_HEXADECIMAL = re.compile(r"[+-]?0x[0-9a-f]{1,16}")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)")
_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"""(?P<sign>[+-]?)(?=[{mark}]?[0-9])
        (?P<whole>[0-9]*
            | [1-9][0-9]{{0,2}} (?P<gap>[{other} ']) ([0-9]{{2,3}} (?P=gap))* [0-9]{{3}})
        ([{mark}] (?P<fraction>[0-9]*))?
        (?P<exponent>e[+-]?[0-9]{{1,3}})?""",
        re.VERBOSE,
    )
    for mark, other in _OTHER_MARK.items()
}
_LONGEST = 64  # characters; Python refuses to convert thousands of digits


class NumberReader:
    """Learns a file's decimal mark from the first number that can be read in only one way."""

    def __init__(self, decimal: str | None, whole: bool) -> None:
        self._decimal = decimal
        self._whole = whole
        #: Whether to settle an ambiguous number the English way: 1.234 has a decimal point, and
        #: 1,234 in a column of integers has a thousands separator.
        self.presume_english = False

    def __call__(self, what: str, cell: str) -> float:
        if len(cell) > _LONGEST:
            raise _not_a_number(what, cell[:_LONGEST] + "...")
        if cell.removeprefix("-").isdecimal() and cell != "-0":  # a float keeps that sign
            return int(cell)
        if self._decimal == "." and not self._whole and _PLAIN.fullmatch(cell):
            return float(cell)
        text = cell.lower().translate(_MINUS_SIGNS)
        if negative := _NEGATIVE.fullmatch(text):
            text = "-" + (negative[1] or negative[2])
        if _HEXADECIMAL.fullmatch(text):
            return int(text, 16)
        if _NOT_FINITE.fullmatch(text):
            return float(text)
        readings = {}
        for mark, pattern in _BY_DECIMAL_MARK.items():
            if match := pattern.fullmatch(text):
                readings[mark] = self._convert(what, cell, match)
        return self._choose(what, cell, readings)

    def _convert(self, what: str, cell: str, match: re.Match[str]) -> float:
        whole = re.sub(r"\D", "", match["whole"]) or "0"
        fraction, exponent = match["fraction"] or "", match["exponent"] or ""
        number = float(f"{match['sign']}{whole}.{fraction}{exponent}")
        if math.isinf(number):
            raise InputError(f"The {what} {cell} is out of range.")
        return int(number) if self._whole and number.is_integer() else number

    def _choose(self, what: str, cell: str, readings: dict[str, float]) -> float:
        if not readings:
            raise _not_a_number(what, cell)
        if self._decimal is None and len(readings) == 1:
            (self._decimal,) = readings
        if self._decimal in readings:
            return readings[self._decimal]
        if self._decimal:
            raise InputError(
                f"The {what} {cell!r} does not fit this file, whose decimal mark is "
                f"{self._decimal!r}. Spell all its numbers one way."
            )
        if readings["."] == readings[","] or (
            self.presume_english and (self._whole or "." in cell)
        ):
            return readings["."]
        raise AmbiguousError(
            f"The {what} {cell!r} is ambiguous: it could be {readings['.']} or {readings[',']}. "
            "Give --decimal point or --decimal comma."
        )


def _not_a_number(what: str, cell: str) -> InputError:
    return InputError(f"The {what} {cell!r} is not a number.")
