"""Split one line of a CSV file into clean cells."""

import csv
import re
import unicodedata

SPACES = " "
SEPARATORS = ("\t", ";", "|", ",", SPACES)  # those that are less often part of a cell first

_FORCED_TEXT = re.compile(r"""="(.*)"|'(.*?)'?""")  # how spreadsheets protect a cell
# A spreadsheet's "#REF!", "#N/A" or "#####" in the first cell is a faulty row, and no comment.
_COMMENT = re.compile(r"\s*(```|#(?![A-Z/0]+[!?]|N/A|#+\s*[,;|\t]))")
_NUMBER = re.compile(r"\W?[-+\N{MINUS SIGN}]?[.,]?[0-9].*|[-+]?(nan|inf|infinity)", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """Tell a cell that is meant as a number, however badly spelt, from one of words."""
    return bool(_NUMBER.fullmatch(cell))


def is_comment(text: str) -> bool:
    return ("#" in text or "`" in text) and bool(_COMMENT.match(text))


def raw_cells(text: str, separator: str) -> list[str]:
    """Split a row. If a quotation is still open, the last cell ends in a newline."""
    if '"' not in text:
        return text.split(None if separator == SPACES else separator) or [""]
    text = text.strip() if separator == SPACES else text
    return next(csv.reader([text + "\n"], delimiter=separator, skipinitialspace=True))


def cleaned(raw: list[str]) -> list[str]:
    """Trim each cell, and drop the empty ones at the end."""
    text = "".join(raw)
    is_plain = text.isascii() and "=" not in text and "'" not in text
    cells = list(map(str.strip if is_plain else _clean, raw))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _clean(cell: str) -> str:
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    if cell.startswith(("=", "'")) and (forced := _FORCED_TEXT.fullmatch(cell)):
        return forced[1] or forced[2] or ""
    return cell
