"""Give each of a file's columns its type: numbers, categories, text, or nothing to learn from."""

import re
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._frames import labels
from .._frames.cells import clean_name, is_gap, is_number, plain, split_unit
from .._frames.dtypes import distinct, holds_numbers, is_categorical
from .._frames.numbers import numbers_in
from .._support.messages import listed, quoted
from .notes import MOST_COLUMNS_SHOWN
from .sheet import Request, Sheet

_LEAST_NUMERIC_SHARE = 0.2  # of a column's cells, from which it may be meant as numbers
_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|index|idx)|row|no\.?|nr\.?|#)|.*[a-z](Id|ID)")
_ROW_NAMES = re.compile(r"(?i)row[ _.]?names?")
_DATE_NAME = re.compile(r"(?i)date|day|time|datum|fecha|jour|month|week")
_DAY_COUNTS = (18_264, 73_051)  # what a spreadsheet holds for 1950 and for 2100
# A number with a unit, a currency or a bound, such as "12 kg", "$3", "<0.1" or "4.5*". No date.
_QUANTITY = re.compile(
    r"(?!(\d{1,2}\.\d{1,2}\.(\d\d){1,2}|\d{4}\.\d\d\.\d\d)$)"
    r"(?:[^\w\s]{0,3}|[a-z]{1,3}[$€£¥]|eur|usd|gbp|chf|kr\.?|rs\.?|ca\.) ?"
    r"[+-]?[.,]?\d[\d.,' ]*(?:e[+-]?\d+)?(?:\D{1,20}\d?)?"
)
# A label that starts with its number, such as "1. Low", "2 - Fair", "(3) High" or "4 (Best)".
_NUMBERED = re.compile(r"[(\[]?-?\d+(\.\d+)* ?[-–—.:=()\]] ?[^\W\d].*")
_LONGEST_SCALE = 11  # points, as from 0 to 10


def typed_frame(
    sheet: Sheet, request: Request, names: list[str], categorical: list[str], numeric: list[str]
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """The columns `names` in their types, the units of those that have one, and the ids."""
    frame, notation = sheet.cells[names], sheet.notation
    typed, units, identifiers, refusals = dict[str, Any](), dict[str, str](), [], {}
    for name, dtype in zip(names, frame.dtypes, strict=True):
        is_free, is_text = name not in categorical and name not in numeric, dtype.kind not in "biuf"
        is_declared = is_text and is_categorical(dtype) and not request.as_release_1
        if is_free and _is_identifier(name, sheet, request):
            identifiers.append(name)
        elif name not in numeric and (name in categorical or (is_declared and _recur(frame[name]))):
            typed[name] = pd.Categorical(labels_in(frame[name], request, is_verbatim=True))
        elif (
            is_free and is_text and (is_declared or not _is_meant_as_numbers(frame[name], request))
        ):
            typed[name] = labels_in(frame[name], request, is_verbatim=False)
        elif is_text or notation.missing:
            try:
                typed[name], unit = numbers_in(frame[name], notation, sheet.path)
                units |= {name: unit} if unit else {}
            except ValueError as error:
                refusals[name] = error
        if is_free and _DATE_NAME.search(name) and _are_day_counts(typed.get(name, frame[name])):
            request.notes.append(
                f"Used {quoted(name)} as numbers, though it may hold dates as day counts. "
                "Name it in data.drop or data.numeric."
            )
    if refusals:
        raise ValueError(
            f"{next(iter(refusals.values()))} Or name in data.categorical or data.drop each column "
            f"that is refused: {listed(list(refusals), MOST_COLUMNS_SHOWN)}."
        )
    parts = frame.drop(columns=list(typed)), pd.DataFrame(typed, frame.index)
    return pd.concat(parts, axis=1)[names].drop(columns=identifiers), units, identifiers


def labels_in(column: pd.Series, request: Request, is_verbatim: bool) -> Any:
    """A column as labels. Unless `is_verbatim`, each category takes its commonest spelling."""
    codes, cells = distinct(column)
    file_label = partial(labels.file_label, is_verbatim=is_verbatim)
    spell = labels.label_by_value if request.as_release_1 else file_label
    found = np.array([*(spell(c, request.hints.missing) for c in cells), labels.GAP], object)[codes]
    counts, commonest = Counter(() if is_verbatim else found.tolist()), dict[str, str]()
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        commonest.setdefault(labels.category_key(label), label)
    merged = {a: b for a in counts if (b := commonest[labels.category_key(a)]) != a}
    if merged and not labels.are_too_many(len(commonest) - 1, len(found)):
        request.notes.append(
            f"Took {listed(list(merged))} as {listed(list(merged.values()))} in "
            f"{quoted(column.name)}. data.categorical would keep them apart."
        )
    found = np.array([merged.get(each, each) for each in found], object) if merged else found
    # Release 1 kept a column that is the same in every row but for its spelling.
    is_kept = request.as_release_1 and len(commonest) == 1 < len(counts)
    return pd.Categorical(found, list(counts)) if is_kept else found


def _recur(column: pd.Series) -> bool:
    return column.nunique() <= min(labels.MOST_DECLARED, max(3, len(column) / 2))


def _is_meant_as_numbers(column: pd.Series, request: Request) -> bool:
    """Whether enough cells are numbers. Labels that recur, such as 1Bed or 65+, are none."""
    if holds_numbers(column):
        return True
    codes, cells = distinct(column)
    counts = zip(map(clean_name, cells), np.bincount(codes + 1)[1:].tolist(), strict=False)
    present = [(cell, count) for cell, count in counts if not is_gap(cell, request.hints.missing)]
    total = sum(count for _, count in present)
    recur = len(present) < total and not labels.are_too_many(len(present), total)
    if recur and _is_scale([cell for cell, _ in present]):
        return False
    # A unit follows several numbers, as in 1 kg and 2 kg. In 1 Low and 2 High no word does.
    units = [re.fullmatch(r"[-+.,\d]+ (\D+)", cell) for cell, _ in present]
    has_units = all(units) and len({unit[1] for unit in units if unit}) < len(units)

    def is_numeric(cell: str) -> bool:
        is_quantity = (has_units or not recur) and _QUANTITY.fullmatch(plain(cell))
        return is_number(split_unit(cell)[0]) or bool(is_quantity and not _NUMBERED.fullmatch(cell))

    return sum(count for cell, count in present if is_numeric(cell)) >= _LEAST_NUMERIC_SHARE * total


def _is_scale(cells: list[str]) -> bool:
    """Whether distinct cells are a survey's answers, though some of them would pass for numbers.

    Often only the ends have words, as in "1 - Poor", "2", "3 - Good". Or all are like "(1)".
    """
    if all(re.fullmatch(r"\(\d+\)", cell) for cell in cells):
        return True
    points = (re.fullmatch(r"\W?(\d+)(?:\W+([^\W\d].*))?\W*", cell) for cell in cells)
    ordered = sorted((int(point[1]), point[2] or "") for point in points if point)
    words = [word for _, word in ordered if word]
    # A note on a measurement, as in "12 (est)", stands beside the same number without one.
    are_distinct = len(dict(ordered)) == len(ordered) and 1 < len(words) == len({*words})
    return len(cells) <= _LONGEST_SCALE and are_distinct and bool(ordered[0][1] or ordered[-1][1])


def _is_identifier(name: str, sheet: Sheet, request: Request) -> bool:
    """Whether a column is an index, or is named like an id and has a new label in each row."""
    if (name in sheet.indexes or _ROW_NAMES.fullmatch(name)) and not request.as_release_1:
        return True
    if not (name.startswith("Unnamed: ") or _IDENTIFIER.fullmatch(name)):
        return False
    present = (column := sheet.cells[name]).dropna()
    is_fractional = column.dtype.kind == "f" and bool((present % 1).any())
    return len(present) > 2 and present.is_unique and not is_fractional


def _are_day_counts(values: Any) -> bool:
    present = pd.Series(values).dropna()
    is_numeric = present.dtype.kind in "iuf" and len(present) > 0
    return is_numeric and bool(present.between(*_DAY_COUNTS).all())
