"""A user's file as the rows of a job. Checkpoints and configs name `from_table` by its path."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import numbers_in
from .encoder import Encoder, choose_encoder
from .reading import read_sheet
from .sheet import Expectation, Hints, Sheet, as_names
from .split import Rows, Split, check_test_fraction, split_positions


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
    **hints: Any,
) -> Split:
    """Read a file as random training and test rows. Every column that can be is a feature."""
    check_test_fraction(test_fraction)
    options = Hints(**hints)
    sheet = read_sheet(path, options, Expectation(as_names(target)))
    responses = sheet.require(target, "data.target")
    weighting = sheet.require(sample_weight, "data.sample_weight")
    others = {*responses, *weighting, *sheet.require(drop, "data.drop")}
    if not responses or len(weighting) > 1:
        raise ValueError("data.target must name a column, and data.sample_weight one at most.")
    sheet, y, weights = _usable_rows(sheet, responses, weighting, options.missing)

    training, test = split_positions(len(y), test_fraction, seed)
    if len(training) < 2:
        raise ValueError(
            f"Of {len(y)} rows in {path}, too few are left to train on. Lower data.test_fraction."
        )
    encoder, notes = choose_encoder(
        sheet,
        [name for name in sheet.cells.columns if name not in others],
        training,
        categorical=sheet.require(categorical, "data.categorical"),
        numeric=sheet.require(numeric, "data.numeric"),
        missing=options.missing,
    )
    if not encoder.order:
        raise ValueError(
            f"{path} must have at least one feature column beside the target. Check data.drop and "
            f"data.separator. {' '.join(notes)}"
        )
    if not sheet.has_header:
        encoder = replace(encoder, positions=list(sheet.cells.columns), targets=responses)
        notes.insert(
            0, f"The columns are numbered from x0, and the target is {', '.join(responses)}."
        )
    x, more_notes = encoder.features(sheet)
    rows = Rows(x, y, weights)
    return Split(
        rows.take(training),
        rows.take(test),
        whole=rows if len(test) else None,
        encoder=encoder,
        notes=(*sheet.notes, *notes, *more_notes),
        counting="of the file",
    )


def features_of(encoder: Encoder, /, path: str, **hints: Any) -> tuple[pd.DataFrame, list[str]]:
    """The features of every row of a new file, and notes on what was done."""
    options = Hints(**hints)
    if encoder.positions is not None and options.header == "auto":
        options = replace(options, header=False)
    encoder = replace(encoder, missing=[*encoder.missing, *options.missing])
    sheet = read_sheet(path, options, Expectation(encoder.order, encoder.decimal, keeps_rows=True))
    if not sheet.has_header:
        sheet = replace(
            sheet, cells=sheet.cells.set_axis(_names_by_position(sheet, encoder), axis=1)
        )
    x, notes = encoder.features(sheet)
    return x, [*sheet.notes, *notes]


def _names_by_position(sheet: Sheet, encoder: Encoder) -> list[str]:
    whole = encoder.positions or encoder.order
    for names in (whole, [name for name in whole if name not in encoder.targets]):
        if len(names) == sheet.cells.shape[1]:
            return names
    raise ValueError(
        f"{sheet.path} has no header and {sheet.cells.shape[1]} columns, but the model needs "
        f"{len(whole)}, in the order of its training file. Give it those, or a header."
    )


def _usable_rows(
    sheet: Sheet, responses: list[str], weighting: list[str], missing: Sequence[str]
) -> tuple[Sheet, pd.DataFrame, pd.Series | None]:
    """The rows that have a response and a weight above zero, with their y and weights."""
    remedy = "A target must be numbers: if this column is text, check data.target."
    y = pd.DataFrame({name: numbers_in(sheet, name, missing, remedy) for name in responses})
    weights = numbers_in(sheet, weighting[0], missing) if weighting else np.ones(len(y))
    has_response = y.notna().all(axis=1).to_numpy()
    if (wrong := has_response & ~(weights >= 0)).any():
        raise ValueError(
            f"The weight in row {sheet.cells.index[wrong][0]} of {sheet.path} is negative or "
            "missing. A weight is a precision: use 0 to leave a row out."
        )
    kept = has_response & (weights > 0)
    if kept.sum() < 2:
        raise ValueError(
            f"{sheet.path} has {kept.sum()} row(s) with a target and a weight above zero, and a "
            "fit needs at least 2. Check data.target and data.sample_weight."
        )
    dropped = {"no target": (~has_response).sum(), "a weight of zero": (has_response & ~kept).sum()}
    notes = [f"Dropped {count} row(s) with {why}." for why, count in dropped.items() if count]
    cells = sheet.cells if kept.all() else sheet.cells[kept]
    return (
        replace(sheet, cells=cells, notes=sheet.notes + notes),
        y[kept].set_axis(cells.index),
        pd.Series(weights[kept]) if weighting else None,
    )
