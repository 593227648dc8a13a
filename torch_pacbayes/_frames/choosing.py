"""Choose the encoder of a frame from its dtypes, and from the rows that it trains on."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._support.messages import listed, quoted, warn
from .cells import is_gap, is_number
from .dtypes import NumberCell, as_block, distinct, holds_numbers, is_categorical, other_columns
from .encoder import Encoder
from .labels import GAP, MOST_CATEGORIES, MOST_DECLARED, are_too_many, category_key, count_labels

_FREE_TEXT = "identifiers, dates or free text"


def choose_encoder(
    frame: pd.DataFrame, filling: np.ndarray | slice | None
) -> tuple[Encoder, dict[str, list[str]]]:
    """The encoder of numbers, text and categories, and the columns that it sets aside by reason.

    The rows `filling`, if any, give the medians.
    """
    aside: dict[str, list[str]] = {}
    shares, others = {}, other_columns(frame)
    for name in others:
        counts, is_declared = count_labels(frame[name]), is_categorical(frame[name].dtype)
        num_labels, num_rows = len(counts) - (GAP in counts), len(frame) - counts.get(GAP, 0)
        # Only a resumed run of release 1 declares categories that do not occur.
        possible = frame[name].cat.categories if is_declared and GAP not in counts else counts
        if len(possible) < 2:
            aside.setdefault("the same in every row", []).append(name)
        elif not is_declared and are_too_many(num_labels, num_rows):
            aside.setdefault(_FREE_TEXT, []).append(name)
        elif len(counts) > MOST_DECLARED:
            raise ValueError(
                f"The column {quoted(name)} has {len(counts)} categories, and a model takes at "
                f"most {MOST_DECLARED}. Group them, or drop it."
            )
        else:
            labels = sorted(sorted(counts), key=str if is_declared else category_key)
            shares[name] = {label: counts[label] / len(frame) for label in labels}
    fills = {} if filling is None else _medians(frame.drop(columns=others), filling)
    for name in [name for name, fill in fills.items() if np.isnan(fill)]:
        aside.setdefault("empty", []).append(name)
        del fills[name]
    unused = {name for names in aside.values() for name in names}
    order = [name for name in frame.columns if name not in unused]
    verbatim = [name for name in shares if is_categorical(frame[name].dtype)]
    return Encoder(order, fills, shares, verbatim, is_from_file=False), aside


def encoder_for_fit(
    frames: Sequence[pd.DataFrame], filling: np.ndarray | slice | None, prefers_numbers: bool
) -> Encoder:
    """The encoder of the batches that a user gave to `fit`, with a warning of what may surprise.

    Release 1 took every column of numerals as numbers. They still are where they cannot be
    categories: if they are too many, or if a dictionary of fixed width `prefers_numbers`.
    """
    frames = [each.set_axis(list(map(str, each.columns)), axis=1) for each in frames]
    frame, numerals = pd.concat(frames, ignore_index=True), []
    for name in dict.fromkeys([*other_columns(frames[0]), *other_columns(frame)]):
        column, is_declared = frame[name], is_categorical(frames[0][name].dtype)
        if is_declared:  # batches with unequal categories have lost the dtype
            frame[name] = column.astype(object).astype("category")
        elif _is_mostly_numerals(column):
            numerals.append(name)
        is_many = name in numerals and are_too_many(column.nunique(), column.count())
        if prefers_numbers or is_many:
            with suppress(TypeError, ValueError):
                frame[name] = column.astype(object).to_numpy(float, na_value=np.nan)
                if is_declared:
                    numerals.append(name)
    encoder, aside = choose_encoder(frame, filling)
    told = " ".join(f"Set aside as {why}: {listed(names)}." for why, names in aside.items())
    if not encoder.order:
        raise ValueError(f"x has no column to learn from. {told}")
    if aside:
        force = ', or make one categories with astype("category")' if _FREE_TEXT in aside else ""
        warn(f"{told} Drop these columns of x{force}.")
    as_numbers = [name for name in numerals if holds_numbers(frame[name])]
    as_categories = [name for name in numerals if name in encoder.shares]
    for told_of, kind in ((as_numbers, "numbers"), (as_categories, "categories")):
        if told_of:
            warn(
                f"The column(s) {listed(told_of)} look like numbers, and were taken as {kind}. "
                'Say which they are, with pandas.to_numeric or astype("category").'
            )
    return replace(encoder, units=dict.fromkeys(as_numbers, ""))


def _is_mostly_numerals(column: pd.Series) -> bool:
    """Whether most of a column's text spells numbers. What is not text is refused."""
    cells = distinct(column)[1]
    if not all(isinstance(cell, str | bytes | NumberCell) for cell in cells):
        raise ValueError(
            f"The column {quoted(column.name)} of x must be numbers, text or categories, but holds "
            f'{column.dtype}. Convert it to numbers, or with astype("category"), or drop it.'
        )
    present = [str(cell) for cell in cells[: 2 * MOST_CATEGORIES] if not is_gap(str(cell))]
    return sum(map(is_number, present)) > len(present) / 2


def _medians(numbers: pd.DataFrame, rows: np.ndarray | slice) -> dict[str, float]:
    block = as_block(numbers).take(np.arange(len(numbers))[rows], axis=1)
    # NumPy's sort is several times as quick as its median, and puts the gaps last.
    block.sort(axis=1)
    counts = (~np.isnan(block)).sum(1, keepdims=True)
    middle = np.take_along_axis(block, np.hstack([(counts - 1) // 2, counts // 2]), 1)
    with np.errstate(invalid="ignore", over="ignore"):  # an infinity is refused later, by its row
        return dict(zip(numbers.columns, middle.mean(1).tolist(), strict=True))
