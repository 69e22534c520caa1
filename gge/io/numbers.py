"""Numbers as people type them: decimal commas, percentages, thousands separators, typographic signs."""

import math
import numbers
import re
import string
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import TypeAlias

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", ".", "..", "...", "-", "#n/a", "<na>"}
_MISSING |= {":", "(:)", "--", "n.a", "no data", "#null!", "nat", *(f".{letter}" for letter in string.ascii_lowercase)}
#: Eurostat's observation flags, which come in this order. "bn" would be billions.
_FLAGS = re.compile(
    r"(?i)(?<=[\d:%]) +\(?(?!bn\b)(?=[a-z@])b?c?d?e?f?i?n?p?r?s?u?z?(?:\|?@?[cn])?\)?$|(?<=:) ?@?[a-z]{1,3}$"
)
_NUMBER = re.compile(r"(?i)'?[+-]?[.,]?\d[\d.,' \u2019]*(e[+-]?\d+)? ?%?")
_DASHES = str.maketrans("\u2212\u2013\u2014\u2010", "----", "\u200b\u200e\u200f")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,4})?", re.ASCII | re.IGNORECASE)
#: Reads as a decimal with one convention and as thousands with the other.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

#: What a file or a DataFrame holds in one place: mostly text, a number or None, but it may be anything.
Cell: TypeAlias = object


class Percentage(float):
    """A workbook's fraction that is shown with a % sign."""


class UnsavedFormula:
    """A workbook's formula that has no saved value."""

    def __str__(self) -> str:
        return "=formula"


def cell_at(row: Sequence[Cell], index: int) -> Cell:
    return row[index] if index < len(row) else None


def label_of(cell: Cell) -> str:
    """A year stored as 1975.0 is "1975"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = unicodedata.normalize("NFC", "" if cell is None else str(cell))
    return text.replace("\xa0", " ").strip(" \t\r\n\u200b\u3000")


def tidy(cell: Cell) -> str:
    """A cell's text without the invisible and the typographic."""
    text = "" if cell is None else str(cell)
    return (text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_DASHES)).strip()


def unflagged(cell: Cell) -> str:
    text = tidy(cell)
    return _FLAGS.sub("", text) if " " in text or ":" in text else text


def is_missing(cell: Cell) -> bool:
    return cell != cell if isinstance(cell, float) else unflagged(cell).lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether it is meant as one."""
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(unflagged(cell)))
    return isinstance(cell, numbers.Real | Decimal | UnsavedFormula) and cell == cell


def has_percent_sign(cell: Cell) -> bool:
    return isinstance(cell, Percentage) or (isinstance(cell, str) and unflagged(cell).endswith("%"))


def _digits(text: str, decimal: str) -> str | None:
    """`text` in Python's spelling, if it is a number with this decimal mark."""
    if _PLAIN.fullmatch(plain := text if decimal == "." else text.translate({44: ".", 46: ","})):
        return plain
    grouped = re.fullmatch(r"[+-]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?", plain)
    return re.sub(r"[, '\u2019]", "", plain) if grouped else None


def _core(text: str) -> str:
    return text.removeprefix("'").removesuffix("%").strip()


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks for which some cell is proof."""
    marks = set()
    for text in (_core(unflagged(cell)) for cell in cells if isinstance(cell, str)):
        for mark, other in (".,", ",."):
            if mark not in marks and mark in text and _digits(text, mark) and not _digits(text, other):
                marks.add(mark)
    return marks


def number(cell: Cell, marks: set[str]) -> float:
    """The cell's value, NaN if it is empty. `marks` is what the table proves. Raises ValueError with a remedy."""
    if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
        return float(Decimal(cell) if isinstance(cell, int) else cell)  # a huge integer becomes inf, not an error
    if isinstance(cell, UnsavedFormula):
        raise ValueError("the formula has no saved value. Open the workbook in a spreadsheet, and save it again")
    text = unflagged(cell)
    if text.lower() in _MISSING:
        return math.nan
    core = _core(text)
    if _EITHER.fullmatch(core) and marks != {core[-4]}:
        raise ValueError(f"{text!r} could be a decimal or thousands. Use one decimal mark, and no separators")
    digits = next(filter(None, (_digits(core, mark) for mark in (",." if marks == {","} else ".,"))), None)
    if digits is None:
        raise ValueError(f"{text[:40]!r} is not a number. Write digits only, such as 0.21 or 21%")
    # In decimal arithmetic, so that 21% is exactly the float that 0.21 is.
    return float(Decimal(digits).scaleb(-2)) if text.endswith("%") else float(digits)
