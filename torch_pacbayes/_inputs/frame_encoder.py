"""The steps from a frame's columns to features, which a model keeps and repeats.

Choose the encoder of a frame from its dtypes, and from the rows that it trains on.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from .._support.hardware import require_memory
from .._support.messages import first_notes, listed, quoted, warn
from .cells import (
    GAP,
    MOST_CATEGORIES,
    MOST_DECLARED,
    Notation,
    NumberCell,
    are_too_many,
    as_block,
    category_key,
    count_labels,
    distinct,
    file_label,
    holds_numbers,
    is_categorical,
    is_gap,
    is_number,
    label_of,
    meaning_of,
    name_key,
    numbers_in,
    other_columns,
)


class Encoded(NamedTuple):
    features: pd.DataFrame  # float64, and NaN at a gap that there is no median for
    doubts: list[str]  # what was not as it was in training, in words
    filled: dict[str, int]  # the number of gaps that were filled in each column


@dataclass(frozen=True)
class Encoder:
    """The recipe that turns a frame's columns into numbers: its features, if no dictionary follows.

    A model stores these fields under their own names, so none may be renamed.
    """

    order: list[str]  # the columns used
    fills: dict[str, float] = field(default_factory=dict)  # for each numeric one, where known
    shares: dict[str, dict[str, float]] = field(default_factory=dict)  # of each one's categories
    verbatim: list[str] = field(default_factory=list)  # the columns whose every spelling counts
    units: dict[str, str] = field(default_factory=dict)  # of numbers that came as text, or ""
    # The rest is what a training file adds. Its names and cells may come back in other spellings.
    is_from_file: bool = True
    decimal: str | None = None
    missing: list[str] = field(default_factory=list)
    positions: list[str] | None = None  # every column of a file that had no header
    targets: list[str] = field(default_factory=list)

    @property
    def feature_names(self) -> list[str]:
        return [feature for name in self.order for feature in self._features_of(name)]

    @property
    def inputs(self) -> list[str]:
        """The name of the column that each feature comes from."""
        return [name for name in self.order for _ in self._features_of(name)]

    def labels_in(self, frame: pd.DataFrame, is_file: bool = False) -> dict[str, Any]:
        """The label that each of the columns used has in `frame`, for those that it has."""
        labels, used = {str(label): label for label in frame.columns.tolist()}, set(self.order)
        found = {name: labels[name] for name in self.order if name in labels}
        if (self.is_from_file or is_file) and len(found) < len(used):
            spare = [(name_key(name), label) for name, label in labels.items() if name not in used]
            uses = Counter(key for key, _ in spare)
            alike = {key: label for key, label in spare if uses[key] == 1}
            found = {name: alike[key] for name in used if (key := name_key(name)) in alike} | found
        return found

    def names_by_position(self, count: int) -> list[str] | None:
        """The names of `count` nameless columns, if that is the file's, with or without targets."""
        whole = self.positions or self.order
        inputs = [name for name in whole if name not in self.targets]
        return next((names for names in (whole, inputs) if len(names) == count), None)

    def encode(
        self, frame: pd.DataFrame, path: object = None, notation: Notation | None = None
    ) -> Encoded:
        """The features of each row. The `path` and `notation` are those of its file, if any."""
        found = self.labels_in(frame, path is not None)
        if absent := [name for name in self.order if name not in found]:
            raise ValueError(
                f"The model was fitted on the column(s) {listed(absent)}, which "
                f"{path or 'the input'} lacks. Add them under the same names."
            )
        frame = frame[[found[name] for name in self.order]].set_axis(self.order, axis=1)
        notation = notation or Notation(self.decimal, self.missing)
        names = self.feature_names
        job = f"Encoding {len(frame)} rows as {len(names)} features"
        remedy = "Give fewer rows at a time, or drop the columns with the most categories."
        require_memory(16 * len(frame) * len(names), torch.device("cpu"), job, remedy)

        widths = [len(self._features_of(name)) for name in self.order]
        starts = dict(zip(self.order, np.cumsum([0, *widths]).tolist(), strict=False))
        features, doubts = np.empty((len(names), len(frame))), list[str]()
        special = {*self.shares, *filter(self.units.get, self.units), *other_columns(frame)}
        plain = [name for name in self.order if name not in special]
        features[[starts[name] for name in plain]] = notation.unmarked(as_block(frame[plain]))
        for name, width in zip(self.order, widths, strict=True):
            if name in self.shares:
                indicators = self._indicators(frame[name], path is not None, doubts)
                features[starts[name] : starts[name] + width] = indicators
            elif name in special:
                features[starts[name]] = self._numbers(frame[name], path, notation, doubts)

        filled, num_gaps = {}, np.isnan(features).sum(1)
        for name, fill in self.fills.items():
            if count := int(num_gaps[starts[name]]):
                values, filled[name] = features[starts[name]], count
                values[np.isnan(values)] = fill
        table = pd.DataFrame(features.T, frame.index, names, copy=False)
        return Encoded(table, first_notes(doubts), filled)

    def _features_of(self, name: str) -> list[str]:
        """Each category has an indicator, so that none is a baseline. Two need only one."""
        if name not in self.shares:
            return [name]
        features = [f"{name}={label}" for label in self.shares[name]]
        return features[1:] if len(features) == 2 else features

    def _numbers(
        self, column: pd.Series, path: object, notation: Notation, doubts: list[str]
    ) -> np.ndarray:
        name, change = str(column.name), f"held numbers in training, and is now {column.dtype}"
        try:
            values, unit = numbers_in(column, notation, path)
        except ValueError:
            if path is not None:
                raise
            raise ValueError(
                f"The column {quoted(name)} {change}, with cells that are not plain numbers. "
                "Convert it with pandas.to_numeric."
            ) from None
        trained = self.units.get(name, "")
        if unit and trained and unit != trained:
            raise ValueError(
                f"The column {quoted(name)} is in {unit}, but was in {trained}. Convert it."
            )
        # A spreadsheet holds 42% as 0.42, while a price is the same with or without its sign.
        if unit != trained and (unit or trained == "%") and not np.isnan(values).all():
            doubts.append(
                f"{quoted(name)} has {f'the unit {unit}' if unit else 'no unit'}, and in "
                f"training it had {trained or 'none'}. Its numbers were taken as written: check "
                "their scale."
            )
        elif path is None and name not in self.units and not self._may_be_as_filed(column):
            doubts.append(f"{quoted(name)} {change}. Its cells were read as numbers.")
        return values

    def _may_be_as_filed(self, column: pd.Series) -> bool:
        """Whether pandas would have left this column of the training file as text, as for a "?"."""
        return (
            self.is_from_file
            and pd.to_numeric(column.astype(object), "coerce").count() < column.count()
        )

    def _indicators(self, column: pd.Series, is_file: bool, doubts: list[str]) -> np.ndarray:
        """The 0/1 features (width, rows) of a column. A new category gets the training shares."""
        name, (codes, cells) = str(column.name), distinct(column)
        known = list(self.shares[name])
        match = self._matcher(name, is_file)
        # The code −1 of a gap picks the last.
        matches = [match(cell) for cell in (*cells, *([GAP] if (codes < 0).any() else []))]
        if unseen := sorted({label for label, position, _ in matches if position < 0}):
            doubts.append(
                f"{quoted(name)} has the new categories {listed(unseen)}, taken as average."
            )
        if guessed := {label: known[j] for label, j, is_sure in matches if j >= 0 and not is_sure}:
            doubts.append(
                f"{quoted(name)} has the new categories {listed(list(guessed))}, taken for "
                f"{listed(list(guessed.values()))}."
            )
        if len(cells) and column.dtype.kind != "O" and holds_numbers(column):
            is_blurred = len({*map(meaning_of, known)}) < len(known)
            if is_blurred or not (is_file or self.is_from_file):
                doubts.append(
                    f"{quoted(name)} held categories in training, and now holds numbers. Each "
                    "was taken for the category that is spelled like it."
                )
        positions = np.array([position for _, position, _ in matches], dtype=int)[codes]
        shares = np.array(list(self.shares[name].values()))[:, None]
        indicators = np.where(positions < 0, shares, positions == np.arange(len(known))[:, None])
        return indicators[1:] if len(known) == 2 else indicators

    def _matcher(self, name: str, is_file: bool) -> Callable[[Any], tuple[str, int, bool]]:
        """A function from a cell to its label, its category's position or −1, and its certainty."""
        key = category_key if self.is_from_file and name not in self.verbatim else str
        is_lenient = self.is_from_file or is_file
        exact = {key(label): j for j, label in enumerate(self.shares[name])}

        def meaning(label: str) -> str:
            return key(meaning_of(label, self.decimal))

        meanings = list(map(meaning, self.shares[name])) if is_lenient else []
        uses = Counter(meanings)
        alike = {each: j for j, each in enumerate(meanings) if uses[each] == 1}

        def match(cell: Any) -> tuple[str, int, bool]:
            label = label_of(cell)
            if is_lenient and label not in self.shares[name]:
                label = file_label(cell, self.missing)
            if key(label) in exact or not is_lenient:
                return label, exact.get(key(label), -1), True
            return label, alike.get(meaning(label), -1), not isinstance(cell, str)

        return match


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
