"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

_GAPS = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "?", "-", "--", "–", "—", ".", r"\n"]
) | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
_TRUTHS = {"true": "1", "false": "0"}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
        re.ASCII,
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# A number with a unit, a currency or a bound, such as "12 kg", "$3", "<0.1" or "(4.5)".
_QUANTITY = re.compile(
    r"(?:[^\w\s]{0,3}|[a-z]{1,3}[$€£¥]|eur|usd|gbp|chf|kr\.?|rs\.?|ca\.) ?"
    r"[+-]?[.,]?\d[\d.,' ]*(?:e[+-]?\d+)?(?:\D{1,20}\d?)?"
)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.(\d\d){1,2}|\d{4}\.\d\d\.\d\d")


def tidy(cell: object) -> str:
    """A cell's text with its spaces evened out."""
    return " ".join(str(cell).split())


def is_gap(cell: str, also: Sequence[str] = ()) -> bool:
    return cell.casefold() in _GAPS or cell in also


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBERS.values())


def is_quantity(cell: str) -> bool:
    return is_number(cell) or bool(_QUANTITY.fullmatch(_plain(cell)) and not _DATE.fullmatch(cell))


def is_ambiguous(cell: str) -> bool:
    """Whether a cell is another number under each decimal sign."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", _plain(cell)))


def decimal_sign(cells: Iterable[str]) -> str | None:
    """The sign under which more of the cells are numbers. 1,234 and 1.234 say nothing."""
    plain = [*map(_plain, cells)]
    points, commas = (len([*filter(_NUMBERS[sign].fullmatch, plain)]) for sign in ".,")
    return None if points == commas else "." if points > commas else ","


def to_numbers(cells: Iterable[str], decimal: str) -> np.ndarray:
    """Convert cells to numbers, with NaN for each that is none under this decimal sign."""
    pattern, grouping = _NUMBERS[decimal], re.compile(rf"[{',' if decimal == '.' else '.'} '’]")

    def convert(cell: str) -> float:
        if not pattern.fullmatch(cell):
            return np.nan
        return float(grouping.sub("", cell).replace(decimal, "."))

    return np.array([convert(_plain(cell)) for cell in cells], dtype=float)


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _plain(cell: str) -> str:
    """A cell in one spelling, less the apostrophe that marks a spreadsheet's number as text."""
    cell = tidy(unicodedata.normalize("NFKC", cell)).casefold().replace("−", "-").removeprefix("'")
    return _TRUTHS.get(cell, cell)
