"""Names, gaps and numbers as people write them.

What a frame's columns hold, going by their types alone.

The labels of categories, and the ways in which one category may be spelled.

A column as numbers. Only cells that are text are parsed.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from itertools import compress
from numbers import Integral, Number, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.messages import quoted

# These may also be meant as labels: NA is North America, and null a kind of mutation.
GAP_WORDS = {"na", "n/a", "n.a.", "nan", "null", "?", "."}
GAPS = GAP_WORDS | {"", "<na>", r"\n", "#n/a", "#nv", "#div/0!"}
GAPS |= {"#value!", "#num!", "#ref!", "#name?", "#null!"}
DASHES = {"-", "--", "–", "—"}
_GAPS_AMONG_NUMBERS = GAPS | DASHES | {"none"}  # among words these are categories
_TRUTHS = {"true": "1", "false": "0"}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
        re.ASCII,
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_UNIT = re.compile(r"(?<!\d)[$€£¥₹] ?(?=[-–—−+.,(\d])|(?<=[-–—)\d]) ?[%$€£¥₹](?= ?\)?$)")
# How accounts write a negative number: (1.32), - 1.32 or 1.32-. A label such as 18- is none.
_NEGATIVE = re.compile(r"\( ?([.,]?\d[\d.,'’ ]*)\)|- (\d[\d.,'’ ]*)|([\d.,'’ ]*[.,]\d+)-")


def clean_name(name: object) -> str:
    """A name or a cell as text, with its spaces evened out and its accents composed."""
    text = " ".join(str(name).split()).replace("\ufeff", "").replace("\u200b", "")
    return unicodedata.normalize("NFC", text)


def name_key(name: object) -> str:
    """The form that a name's spellings share. Release 1 named a workbook's header 1.5 "1.5e0"."""
    key = clean_name(name).casefold()
    return key[:-2] if key.endswith("e0") and is_number(key) else key


def is_gap(cell: str, also: Sequence[str] = ()) -> bool:
    """Whether a cell marks a gap in a column of numbers."""
    return cell.casefold() in _GAPS_AMONG_NUMBERS or cell in also


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(plain(cell)) for pattern in _NUMBERS.values())


def is_ambiguous(cell: str) -> bool:
    """Whether a cell is another number under each decimal sign."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", plain(cell)))


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell into its number and its sign of a currency or of percent, which may be "".

    A number of accounting is respelled: $(1.32) gives -1.32, and $- gives 0.
    """
    found = _UNIT.search(cell)
    number, unit = (cell.replace(found[0], "", 1), found[0].strip()) if found else (cell, "")
    if negative := _NEGATIVE.fullmatch(number):
        return "-" + "".join(negative.groups("")), unit
    return "0" if number in DASHES and unit not in ("", "%") else number, unit


def to_numbers(cells: Iterable[str], decimal: str) -> np.ndarray:
    """Convert cells to numbers, with NaN for each that is none under this decimal sign."""
    pattern, grouping = _NUMBERS[decimal], re.compile(rf"[{',' if decimal == '.' else '.'} '’]")

    def convert(cell: str) -> float:
        if not pattern.fullmatch(cell):
            return np.nan
        return float(grouping.sub("", cell).replace(decimal, "."))

    return np.array([convert(plain(cell)) for cell in cells], dtype=float)


def plain(cell: str) -> str:
    """A cell in one spelling, less the apostrophe that marks a spreadsheet's number as text."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).split()).casefold()
    cell = cell.replace("−", "-").removeprefix("'")
    return _TRUTHS.get(cell, cell)


NumberCell = Real | Decimal | np.bool_
"""A cell that is a number or a boolean, and no text."""

_NUMERIC_KINDS = "floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column has numbers or booleans, as its dtype or as Python objects."""
    if column.dtype.kind in "biuf":
        return True
    kind = "" if is_categorical(column.dtype) else pd.api.types.infer_dtype(column)
    is_mixed = kind.startswith("mixed")
    return kind in _NUMERIC_KINDS or (
        is_mixed and all(isinstance(c, NumberCell) for c in column.dropna())
    )


def is_categorical(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary<")


def other_columns(frame: pd.DataFrame) -> list[Any]:
    """The labels of the columns that do not hold numbers. It is quick on a wide frame."""
    suspects = (j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf")
    return [frame.columns[j] for j in suspects if not holds_numbers(frame.iloc[:, j])]


def as_block(frame: pd.DataFrame) -> np.ndarray:
    """Columns of numbers as float64 (columns, rows), with NaN for each kind of gap."""
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in set(frame.dtypes)):
        return frame.to_numpy(float).T
    return np.stack([column.to_numpy(float, na_value=np.nan) for _, column in frame.items()])


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The position of each row's cell among the distinct ones, or −1 for a gap, and those cells."""
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"The column {quoted(column.name)} holds lists or the like. Give each cell one "
            "number or one category, or drop the column."
        ) from None
    return codes, np.fromiter(cells, object, len(cells))


GAP = "(missing)"
MOST_CATEGORIES, MOST_DECLARED = 100, 1000  # in a column of text, and in one declared as categories


def label_of(cell: Any) -> str:
    """A cell's label. Text stays as it is written, and a number or a date has one spelling."""
    if isinstance(cell, date):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, Number) and not isinstance(cell, Integral | complex):
        value = float(cell)  # type: ignore[arg-type]
        return str(int(value)) if value.is_integer() else repr(value)
    return clean_name(cell) or GAP


def file_label(cell: Any, missing: Sequence[str], is_verbatim: bool = False) -> str:
    """Label a cell of a file, where some text marks a gap. If `is_verbatim`, NA is a label too."""
    label = label_of(cell)
    is_marked = bool(missing) and label_by_value(label) in {*map(label_by_value, missing)} - {GAP}
    is_known = label.casefold() in GAPS and not (is_verbatim and label.casefold() in GAP_WORDS)
    return GAP if is_marked or label in missing or is_known else label


def label_by_value(cell: Any, missing: Sequence[str] = ()) -> str:
    """The label that release 1 gave, which is one for 01 and 1.0, and one for None and NA."""
    text = clean_name(cell)
    (value,) = to_numbers([text], ".")
    return GAP if is_gap(text, missing) else f"{value:.15g}" if abs(value) < 1e15 else text


def meaning_of(label: str, decimal: str | None = None) -> str:
    """What labels share that a spreadsheet or pandas would read as one number, date or gap."""
    with suppress(ValueError):
        if "-" in label:  # or else 20240131 would be a date
            return label_of(datetime.fromisoformat(label))
    if re.fullmatch(r"[+-]?\d+,\d+", label) and (decimal == "," or not is_ambiguous(label)):
        label = label.replace(",", ".")
    return label_by_value(label).removesuffix(".0")


def category_key(label: str) -> str:
    """The form that a category's spellings share, in any case or width and with a final stop."""
    if re.fullmatch(r"(?i)([a-z])\1", label):  # AA, Aa and aa are genotypes
        return label
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")


def count_labels(column: pd.Series) -> dict[str, int]:
    """The number of rows under each label that occurs."""
    codes, cells = distinct(column)
    counts: dict[str, int] = {}
    for label, count in zip([GAP, *map(label_of, cells)], np.bincount(codes + 1), strict=False):
        if count:
            counts[label] = counts.get(label, 0) + int(count)
    return counts


def are_too_many(num_labels: int, num_rows: int) -> bool:
    """Whether so many labels are names, dates or free text, and no categories to learn from."""
    return num_labels > min(MOST_CATEGORIES, max(2, num_rows / 2))


class Notation(NamedTuple):
    """How a file writes its numbers."""

    decimal: str | None = None  # None if nothing shows it
    missing: Sequence[str] = ()  # the user's own marks of a gap
    is_given: bool = False  # whether the user has set the decimal sign

    def unmarked(self, values: np.ndarray) -> np.ndarray:
        """The `values`, with NaN in place of those that mark a gap."""
        if not self.missing:
            return values
        signs = self.decimal or ".", "." if self.decimal == "," else ","
        first, second = (to_numbers(self.missing, sign) for sign in signs)
        marks = np.where(np.isnan(first), second, first)
        return np.where(np.isin(values, marks), np.nan, values)


def numbers_in(column: pd.Series, notation: Notation, source: object) -> tuple[np.ndarray, str]:
    """Read a column as float64, with NaN at its gaps. Also returns its unit, or ""."""
    if holds_numbers(column):
        return notation.unmarked(column.to_numpy(float, na_value=np.nan)), ""
    codes, cells = distinct(column)

    def first_of(is_chosen: np.ndarray) -> str:
        row = int(np.append(is_chosen, False)[codes].argmax())
        return f"{quoted(str(column.iloc[row]))} in row {column.index[row]}"

    def refuse(is_wrong: np.ndarray, advice: str) -> None:
        if is_wrong.any():
            raise ValueError(
                f"The column {quoted(column.name)} of {source} has {first_of(is_wrong)}, {advice}"
            )

    is_typed = np.array([isinstance(cell, NumberCell) for cell in cells], dtype=bool)
    written = ["0" if typed else clean_name(c) for c, typed in zip(cells, is_typed, strict=True)]
    is_present = np.array([not is_gap(text, notation.missing) for text in written], dtype=bool)
    texts, units = np.array(list(map(split_unit, written)), object).reshape(-1, 2).T
    values = to_numbers(texts, notation.decimal or ".")
    in_doubt = [not notation.decimal and "," in text and is_ambiguous(text) for text in texts]
    if (num_wrong := np.isnan(values[is_present]).sum()) and not notation.is_given:
        # A column may differ from its file, but only where that leaves no cell in doubt.
        others = to_numbers(texts, "." if notation.decimal == "," else ",")
        if np.isnan(others[is_present]).sum() < num_wrong:
            values, in_doubt = others, list(map(is_ambiguous, texts))
    advice = "which is not a plain number. Mend it, or list it in data.missing if it marks a gap."
    refuse(is_present & np.isnan(values), advice)
    advice = "whose sign may mark decimals or thousands. Set data.decimal=, or data.decimal=."
    refuse(is_present & np.array(in_doubt, dtype=bool), advice)
    # Accounts often give the currency in their first row only. But 0.42 beside 42% is in doubt.
    has_unit = is_present & ((units != "") | ("%" in units[is_present]))
    unit = max(counts := Counter(units[has_unit]), key=counts.__getitem__, default="")
    if len(counts) > 1:
        usual = first_of(has_unit & (units == unit))
        refuse(has_unit & (units != unit), f"whose unit is not that of {usual}. Give all one unit.")
    if any("(" in text for text in compress(written, is_present)):
        is_dash = np.array([text in DASHES and text not in notation.missing for text in written])
        refuse(
            is_dash, "which in accounts may be zero or a gap. Put 0, or list it in data.missing."
        )
    values[is_typed], values[~is_present] = cells[is_typed].astype(float), np.nan
    return notation.unmarked(np.append(values, np.nan)[codes]), unit
