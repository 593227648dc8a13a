"""The labels of categories, and the ways in which one category may be spelled."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd

from .cells import GAP_WORDS, GAPS, clean_name, is_ambiguous, is_gap, to_numbers
from .dtypes import distinct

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
