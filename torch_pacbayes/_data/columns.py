"""What a column holds: numbers, categories, or nothing to learn from."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .numbers import decimal_sign, holds_numbers, is_ambiguous, is_gap, is_quantity, to_numbers
from .sheet import Sheet, clean_name

MOST_CATEGORIES = 100
GAP = "(missing)"
_LEAST_NUMERIC_SHARE = 0.2  # of a column's cells, from which it may be meant as numbers
_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|index|idx)|row|no\.?|nr\.?|#)|.*[a-z](Id|ID)")
_DATE = re.compile(r"(?i)date|day|time|datum|fecha|jour|month|week")
_DAY_COUNTS = (18_264, 73_051)  # what a spreadsheet holds for 1950 and for 2100


def numbers_in(sheet: Sheet, name: str, missing: Sequence[str], remedy: str = "") -> np.ndarray:
    """Read a column as float64, with NaN at the gaps. Any other cell is refused."""
    column = sheet.cells[name]

    def refuse(wrong: np.ndarray, advice: str) -> None:
        if wrong.any():
            row = column.index[int(wrong.argmax())]
            raise ValueError(
                f"The column {name!r} of {sheet.path} has {str(column[row])!r} in row {row}, "
                + advice
            )

    if holds_numbers(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, cells = _distinct(column, missing)
        # A column may differ from its file only where that leaves no cell in doubt.
        decimal = sheet.decimal if sheet.is_decimal_given else decimal_sign(cells) or sheet.decimal
        if decimal is None or sheet.decimal not in (None, decimal):
            doubtful = [is_ambiguous(cell) and (bool(decimal) or "," in cell) for cell in cells]
            refuse(
                np.array([*doubtful, False])[codes],
                "whose sign may mark decimals or thousands. Set data.decimal=, or data.decimal=.",
            )
        values = np.append(to_numbers(cells, decimal or "."), np.nan)[codes]
        refuse(
            np.isnan(values) & (codes >= 0),
            "which is not a plain number. Mend the cell, or list it in data.missing if it marks "
            f"a gap. {remedy}",
        )
    if missing:
        marks = to_numbers(missing, decimal_sign(missing) or sheet.decimal or ".")
        values = np.where(np.isin(values, marks), np.nan, values)
    refuse(np.isinf(values), "which is not finite. Mend the cell, or leave it empty.")
    return values


def labels_in(sheet: Sheet, name: str, missing: Sequence[str]) -> pd.Series:
    """Read a column as categories. A number has one spelling, whatever its type in the file."""
    codes, cells = _distinct(sheet.cells[name], missing)
    values = to_numbers(cells, ".")
    labels = [f"{v:.15g}" if abs(v) < 1e15 else c for c, v in zip(cells, values, strict=True)]
    return pd.Series(np.array([*labels, GAP], dtype=object)[codes])


def category_key(label: str) -> str:
    """The form that a category's spellings share, in any case or width and with a final stop."""
    if re.fullmatch(r"(?i)([a-z])\1", label):  # AA, Aa and aa are genotypes
        return label
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")


def is_meant_as_numbers(column: pd.Series, missing: Sequence[str]) -> bool:
    if holds_numbers(column):
        return True
    codes, cells = _distinct(column, missing)
    numeric = np.array([is_quantity(cell) for cell in cells])[codes[codes >= 0]]
    return not len(numeric) or bool(numeric.mean() >= _LEAST_NUMERIC_SHARE)


def is_identifier(name: str, column: pd.Series) -> bool:
    """Whether a column is named like an id, and has another whole number or word in each row."""
    if not (name.startswith("Unnamed: ") or _IDENTIFIER.fullmatch(name)):
        return False
    present = column.dropna()
    is_fractional = column.dtype.kind == "f" and bool((present % 1).any())
    return len(present) > 2 and present.is_unique and not is_fractional


def may_be_dates(name: str, values: np.ndarray) -> bool:
    """Whether a column is named like dates, and holds a spreadsheet's numbers for recent ones."""
    first, last = _DAY_COUNTS
    return bool(_DATE.search(name) and first <= np.nanmin(values) and np.nanmax(values) <= last)


def is_free_text(labels: pd.Series) -> bool:
    """Whether a column has too many distinct values to learn from."""
    present = labels[labels != GAP].map(category_key)
    return present.nunique() > min(MOST_CATEGORIES, max(2, len(present) / 2))


def _distinct(column: pd.Series, missing: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """The distinct cells as text, and the position of each row's among them: −1 for a gap."""
    codes, uniques = pd.factorize(column.map(clean_name, na_action="ignore"))
    present = np.array([not is_gap(cell, missing) for cell in uniques], dtype=bool)
    positions = np.append(np.where(present, present.cumsum() - 1, -1), -1)
    return positions[codes], list(uniques[present])
