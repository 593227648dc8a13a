"""A user's file as the rows of a job. Checkpoints and configs name `from_table` by its path.

Give each of a file's columns its type: numbers, categories, text, or nothing to learn from.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.cells import (
    GAP,
    MOST_DECLARED,
    are_too_many,
    category_key,
    clean_name,
    distinct,
    file_label,
    holds_numbers,
    is_categorical,
    is_gap,
    is_number,
    label_by_value,
    numbers_in,
    plain,
    split_unit,
    to_numbers,
)
from .._inputs.frame_encoder import Encoder, choose_encoder
from .._support.messages import first_notes, listed, quoted, shortened
from .reading import read_sheet
from .sheet import SKIP_ADVICE, Hints, Request, Sheet, as_names
from .split import (
    MOST_COLUMNS_SHOWN,
    Rows,
    Split,
    as_classes,
    check_test_fraction,
    encoder_notes,
    encoding_notes,
    split_positions,
    unit_notes,
)

_TEXT_TARGET = (
    "If it holds classes, set model.likelihood=bernoulli for two, or categorical for more. Or "
    "check data.target."
)


def from_table(
    path: str,
    target: str | Sequence[str],
    *,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    sample_weight: str | None = None,
    test_fraction: float = 0.2,
    seed: int = 0,
    has_classes: bool = False,
    as_release_1: bool = False,
    **hints: Any,
) -> Split:
    """Read a file as random training and test rows. Every column that can be is a feature."""
    check_test_fraction(test_fraction)
    kept_as_text = [*as_names(categorical), *(as_names(target) if has_classes else ())]
    file, options = Path(str(path)).expanduser(), Hints.of(hints)
    request = Request(file, options, as_names(target), kept_as_text, as_release_1=as_release_1)
    sheet, notes = read_sheet(request), request.notes
    responses = sheet.require(target, "data.target")
    weighting = sheet.require(sample_weight, "data.sample_weight")
    others = {*responses, *weighting, *sheet.require(drop, "data.drop")}
    if not responses or len(weighting) > 1:
        raise ValueError("data.target must name a column, and data.sample_weight one at most.")
    chosen = sheet.require(categorical, "data.categorical"), sheet.require(numeric, "data.numeric")
    if has_classes:
        y = _labels(sheet, request, responses, chosen[0])
    else:
        y = _numbers(sheet, responses, notes, _TEXT_TARGET)
    sheet, y, weights = _usable_rows(sheet, y, weighting, notes)
    if has_classes:
        y = pd.DataFrame({responses[0]: as_classes(y, np.ones(len(y), bool))}, y.index)
    training, test = split_positions(len(y), test_fraction, seed, y)
    if len(training) < 2:
        raise ValueError(
            f"Of {len(y)} rows in {path}, too few are left to train on. Lower data.test_fraction."
        )
    names = [name for name in sheet.cells.columns if name not in others]
    remarks: list[str] = []  # on single columns, of which there may be thousands
    frame, units, identifiers = typed_frame(sheet, replace(request, notes=remarks), names, *chosen)
    encoder, aside = choose_encoder(frame, training)
    aside["identifiers"] = identifiers
    if not encoder.order:
        raise ValueError(
            f"{path} must have at least one feature column beside the target. Check data.drop and "
            f"data.separator. {SKIP_ADVICE} {' '.join(encoder_notes(encoder, aside))}"
        )
    encoded = encoder.encode(frame)
    decimal, missing = sheet.notation.decimal, list(sheet.notation.missing)
    encoder = replace(encoder, is_from_file=True, decimal=decimal, missing=missing, units=units)
    if not sheet.has_header:
        encoder = replace(encoder, positions=list(sheet.cells.columns), targets=responses)
        notes.append(f"The columns are numbered from x0, and the target is {listed(responses)}.")
    notes += first_notes(remarks)
    rows = Rows(_finite(encoded.features, file).reset_index(drop=True), y, weights)
    return Split(
        rows.take(training),
        rows.take(test),
        whole=rows if len(test) else None,
        encoder=encoder,
        notes=(*notes, *encoder_notes(encoder, aside), *encoding_notes(encoded)),
        counting="of the file",
    )


def features_of(encoder: Encoder, /, path: str, **hints: Any) -> tuple[pd.DataFrame, list[str]]:
    """The features of every row of a new file, and notes on what was done."""
    file, options = Path(str(path)).expanduser(), Hints.of(hints)
    header = False if encoder.positions and options.header == "auto" else options.header
    options = replace(options, header=header, missing=[*encoder.missing, *options.missing])
    encoder = replace(encoder, missing=list(options.missing))
    request = Request(file, options, encoder.order, list(encoder.shares), encoder)
    sheet = read_sheet(request)
    encoded = encoder.encode(sheet.cells, file, sheet.notation)
    features = _finite(encoded.features, file, allows_gaps=False)
    return features, [*request.notes, *encoding_notes(encoded)]


def _finite(values: pd.DataFrame, path: Path, allows_gaps: bool = True) -> pd.DataFrame:
    is_wrong = np.isinf(values.to_numpy()) if allows_gaps else ~np.isfinite(values.to_numpy())
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        raise ValueError(
            f"The column {quoted(values.columns[column])} of {path} has "
            f"{values.iat[row, column]!s} in row {values.index[row]}, which is not finite. Put a "
            "number in the cell."
        )
    return values


def _numbers(sheet: Sheet, names: list[str], notes: list[str], remedy: str) -> pd.DataFrame:
    try:
        read = {name: numbers_in(sheet.cells[name], sheet.notation, sheet.path) for name in names}
    except ValueError as error:
        raise ValueError(f"{error} {remedy}") from None
    notes += unit_notes({name: unit for name, (_, unit) in read.items()})
    numbers = pd.DataFrame({name: values for name, (values, _) in read.items()}, sheet.cells.index)
    return _finite(numbers, sheet.path)


def _labels(
    sheet: Sheet, request: Request, names: list[str], categorical: list[str]
) -> pd.DataFrame:
    """A target of classes, with None for a gap. They are text, unless all are flags or numbers."""
    if len(names) > 1:
        raise ValueError("A classifier takes one column as data.target. Run a job for each.")
    name, is_verbatim = names[0], names[0] in categorical
    texts = pd.Series(labels_in(sheet.cells[name], request, is_verbatim), sheet.cells.index, object)
    distinct = [text for text in texts.unique() if text != GAP]
    numbers = np.fmax(
        to_numbers(distinct, "."), to_numbers(distinct, sheet.notation.decimal or ".")
    )
    labels: list[Any] = distinct
    if not is_verbatim and {text.casefold() for text in distinct} <= {"true", "false"}:
        labels = [text.casefold() == "true" for text in distinct]
    elif not is_verbatim and np.isfinite(numbers).all():
        if fractional := [text for text, value in zip(distinct, numbers, strict=True) if value % 1]:
            raise ValueError(
                f"{quoted(name)} has the fractional label {shortened(fractional[0])} in row "
                f"{(texts == fractional[0]).idxmax()} of {sheet.path}. For a number use "
                "model.likelihood=gaussian. If these are classes, name the column in "
                "data.categorical too."
            )
        labels = [int(value) for value in numbers]
    elif not is_verbatim:
        _refuse_doubtful_gaps(sheet.cells[name][texts == GAP], request)
    by_text = dict(zip(distinct, labels, strict=True))
    return pd.DataFrame({name: list(map(by_text.get, texts))}, texts.index, dtype=object)


def _refuse_doubtful_gaps(gaps: pd.Series, request: Request) -> None:
    """Ask what a word such as NA means among classes that are words, since a gap loses its row."""
    words = pd.Series(labels_in(gaps, request, is_verbatim=True), gaps.index, object)
    if len(words := words[words != GAP]):
        marks = ",".join([*request.hints.missing, *words.unique()])
        raise ValueError(
            f"The target {quoted(gaps.name)} of {request.path} has {words.iloc[0]!r} in row "
            f"{words.index[0]}, which may be a class or a gap. For a class, name the target in "
            f'data.categorical. To drop such rows, add "data.missing=[{marks}]".'
        )


def _usable_rows(
    sheet: Sheet, y: pd.DataFrame, weighting: list[str], notes: list[str]
) -> tuple[Sheet, pd.DataFrame, pd.Series | None]:
    """The rows that have a response and a weight above zero, with their y and weights."""
    numbers = _numbers(sheet, weighting, notes, "If it is text, check data.sample_weight.")
    weights = numbers[weighting[0]].to_numpy() if weighting else np.ones(len(y))
    has_response = y.notna().all(axis=1).to_numpy()
    if (wrong := has_response & ~(weights >= 0)).any():
        raise ValueError(
            f"The weight in row {sheet.cells.index[wrong][0]} of {sheet.path} is negative or "
            "missing. Use 0 to leave a row out."
        )
    kept = has_response & (weights > 0)
    if kept.sum() < 2:
        raise ValueError(
            f"{sheet.path} has {kept.sum()} row(s) with a target and a weight above zero, and a "
            "fit needs at least 2. Check data.target and data.sample_weight."
        )
    dropped = {"no target": (~has_response).sum(), "a weight of zero": (has_response & ~kept).sum()}
    notes += [f"Dropped {count} row(s) with {why}." for why, count in dropped.items() if count]
    sheet = sheet if kept.all() else replace(sheet, cells=sheet.cells[kept])
    return sheet, y[kept], pd.Series(weights[kept]) if weighting else None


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
    as_written = partial(file_label, is_verbatim=is_verbatim)
    spell = label_by_value if request.as_release_1 else as_written
    found = np.array([*(spell(c, request.hints.missing) for c in cells), GAP], object)[codes]
    counts, commonest = Counter(() if is_verbatim else found.tolist()), dict[str, str]()
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        commonest.setdefault(category_key(label), label)
    merged = {a: b for a in counts if (b := commonest[category_key(a)]) != a}
    if merged and not are_too_many(len(commonest) - 1, len(found)):
        request.notes.append(
            f"Took {listed(list(merged))} as {listed(list(merged.values()))} in "
            f"{quoted(column.name)}. data.categorical would keep them apart."
        )
    found = np.array([merged.get(each, each) for each in found], object) if merged else found
    # Release 1 kept a column that is the same in every row but for its spelling.
    is_kept = request.as_release_1 and len(commonest) == 1 < len(counts)
    return pd.Categorical(found, list(counts)) if is_kept else found


def _recur(column: pd.Series) -> bool:
    return column.nunique() <= min(MOST_DECLARED, max(3, len(column) / 2))


def _is_meant_as_numbers(column: pd.Series, request: Request) -> bool:
    """Whether enough cells are numbers. Labels that recur, such as 1Bed or 65+, are none."""
    if holds_numbers(column):
        return True
    codes, cells = distinct(column)
    counts = zip(map(clean_name, cells), np.bincount(codes + 1)[1:].tolist(), strict=False)
    present = [(cell, count) for cell, count in counts if not is_gap(cell, request.hints.missing)]
    total = sum(count for _, count in present)
    recur = len(present) < total and not are_too_many(len(present), total)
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
