"""A user's file as the rows of a job. Checkpoints and configs name `from_table` by its path."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._frames.cells import to_numbers
from .._frames.choosing import choose_encoder
from .._frames.encoder import Encoder
from .._frames.labels import GAP
from .._frames.numbers import numbers_in
from .._support.messages import first_notes, listed, quoted, shortened
from .classes import as_classes
from .columns import labels_in, typed_frame
from .notes import encoder_notes, encoding_notes, unit_notes
from .reading import read_sheet
from .sheet import SKIP_ADVICE, Hints, Request, Sheet, as_names
from .split import Rows, Split, check_test_fraction, split_positions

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
