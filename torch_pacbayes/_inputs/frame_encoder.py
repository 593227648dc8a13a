"""Turn a data frame's columns into numbers, in the same way at training and at prediction.

An `Encoder` is chosen from the training frame, and the model keeps it. It passes numbers through,
fills their gaps (missing values) with the training medians if asked to, and turns each column of
text or categories into 0/1 indicators such as "town=Ulm". A column with too many categories for
that becomes their effect on y, "shop[effect]". An *input* that holds dates first becomes several
columns of numbers and categories, such as "day[trend]" and "day[month]". This file calls the
resulting columns *features*, though the model may still pass them through a module of its own. A
category's *label* is the text that names it, and the gaps of a column of categories form a category
with the label `GAP`. A *doubt* is a sentence that tells the user how a new frame differs from the
training frame.

Names and labels are matched as they are spelled if both the training data and the new data are
frames that were built in Python. If either is a file they are matched leniently, since spreadsheets
and pandas respell names and cells, such as 01 as 1.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._support.hardware import require_memory
from .._support.messages import MOST_COLUMNS_SHOWN, first_notes, listed, quoted, warn
from .arrays import Data, Encoded, as_tensor, check_names
from .cells import (
    GAP,
    MOST_INDICATORS,
    Notation,
    are_few,
    category_key,
    count_labels,
    distinct,
    do_recur,
    file_label,
    holds_numbers,
    is_categorical,
    is_mostly_numerals,
    label_of,
    meaning_of,
    name_key,
    numbers_in,
    other_columns,
)
from .dates import Calendar, calendar_columns, calendar_of, holds_dates, read_dates

_NEW, _NEW_GAP = -1, -2  # the positions of a category and of a gap that training did not have
# Two of the reasons for which a column is set aside.
_FREE_TEXT, _CONSTANT = "identifiers or free text", "the same in every row"


@dataclass(frozen=True)
class Encoder:
    """The recipe that turns a frame's columns into features.

    A model stores these fields under their own names, so none may be renamed.

    Attributes:
        order: The names of the inputs that are used, in the order of their features.
        fills: The training median of each numeric column, if gaps are to be filled.
        shares: For each column of categories, the share of the training rows under each label.
        verbatim: The columns that were declared as categories, in which letter case counts.
        units: The unit, such as "$" or "%", of numeric columns that came as text. The unit ""
            records that a frame's text or categories were taken as numbers.
        is_from_file: Whether the training data was a file. The fields below describe that file, and
            otherwise keep their defaults, except that a new file may add to `missing`.
        decimal: The file's decimal sign, if it showed one.
        missing: The user's own marks of a gap, such as "-999".
        positions: The names given to all columns of a file that had no header.
        targets: Those of `positions` that were the targets.
        gaps: The numeric columns whose gaps have an indicator. These features come last.
        dates: How each input that holds dates becomes columns.
        effects: For each column with too many categories for indicators, a table (2, L + 1) for
            each response. It has the effect of each of the L categories and of a new one, and
            then their standard errors. Until a fit has learned that, the feature is the category's
            number.
    """

    order: list[str]
    fills: dict[str, float] = field(default_factory=dict)
    shares: dict[str, dict[str, float]] = field(default_factory=dict)
    verbatim: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    is_from_file: bool = True
    decimal: str | None = None
    missing: list[str] = field(default_factory=list)
    positions: list[str] | None = None
    targets: list[str] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    dates: dict[str, Calendar] = field(default_factory=dict)
    effects: dict[str, list[list[list[float]]]] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, str]:
        """Map each column to its input, which is itself unless it is made of dates."""
        made = {name: [f"{name}[{p}]" for p in each["parts"]] for name, each in self.dates.items()}
        return {column: name for name in self.order for column in made.get(name, [name])}

    @property
    def places(self) -> dict[str, slice]:
        """Map each column to the positions of its features, less any indicator of its gaps."""
        ends = pairwise(accumulate((len(self._features_of(c)) for c in self.columns), initial=0))
        return {column: slice(*both) for column, both in zip(self.columns, ends, strict=True)}

    @property
    def gap_places(self) -> dict[str, int]:
        """Map each column in `gaps` to the position of its indicator, after all other features."""
        first = len(self.feature_names) - len(self.gaps) if self.gaps else 0
        return {name: j for j, name in enumerate(self.gaps, first)}

    @property
    def feature_names(self) -> list[str]:
        """Return the name of each feature: a numeric column's own, or "column=label"."""
        own = [feature for name in self.columns for feature in self._features_of(name)]
        return own + [f"{name}={GAP}" for name in self.gaps]

    @property
    def inputs(self) -> list[str]:
        """Return, for each feature, the name of the input that it comes from."""
        inputs = self.columns
        own = [inputs[name] for name in inputs for _ in self._features_of(name)]
        return own + [inputs[name] for name in self.gaps]

    def encode(
        self, frame: pd.DataFrame, path: object = None, notation: Notation | None = None
    ) -> Encoded:
        """Return the features of each row of `frame`, under the frame's own index.

        Columns are found by name. A missing one is an error, and further ones are ignored. If the
        frame was read from a file, `path` names the file and `notation` is that of its numbers.
        """
        found = self.find_columns(frame, path is not None)
        if absent := [name for name in self.order if name not in found]:
            raise ValueError(
                f"The model was fitted on the column(s) {listed(absent)}, which "
                f"{path or 'the input'} lacks. Add them under the same names."
            )
        frame = frame[[found[name] for name in self.order]].set_axis(self.order, axis=1)
        notation = notation or Notation(self.decimal, self.missing)
        doubts, unknown = list[str](), dict[str, np.ndarray]()
        for name, calendar in self.dates.items():
            how = calendar["day_first"], notation.missing, calendar["zone"]
            stamps, _ = read_dates(frame[name], *how)
            frame = frame.assign(**calendar_columns(name, stamps, calendar))
            if stamps.dt.tz is not None and calendar["zone"] is None:
                doubts.append(
                    f"{quoted(name)} had no time zone in training, which is taken as UTC."
                )
        frame, names = frame.drop(columns=list(self.dates)), self.feature_names
        job = f"Encoding {len(frame)} rows as {len(names)} features"
        remedy = "Give fewer rows at a time, or drop the columns with the most categories."
        require_memory(16 * len(frame) * len(names), torch.device("cpu"), job, remedy)

        features, places = np.empty((len(names), len(frame))), self.places  # (features, rows)
        # Plain numbers are copied in one block, since a table may have thousands of such columns.
        special = {*self.shares, *filter(self.units.get, self.units), *other_columns(frame)}
        plain = [name for name in places if name not in special]
        features[[places[name].start for name in plain]] = notation.unmarked(
            _as_block(frame[plain])
        )
        for name, place in places.items():
            if name in self.shares:
                told = doubts if name in self.order else []  # a new year is no surprise
                positions = self._positions(frame[name], path is not None, told)
                features[place], sizes = self._of_categories(name, positions)
                unknown |= {k: v for k, v in zip(names[place], sizes, strict=True) if v.any()}
            elif name in special:
                features[place] = self._numbers(frame[name], path, notation, doubts)

        filled, inputs = {}, self.columns
        for name, j in self.gap_places.items():
            features[j] = np.isnan(features[places[name].start])
        for name, fill in self.fills.items():
            if (is_gap := np.isnan(features[j := places[name].start])).any():
                features[j, is_gap], unknown[name] = fill, is_gap
                filled[inputs[name]] = int(is_gap.sum())
        table = pd.DataFrame(features.T, frame.index, names, copy=False)
        return Encoded(table, first_notes(doubts), filled, unknown)

    def encode_weighted(self, frame: pd.DataFrame, weights: Data | None) -> Encoded:
        """Encode every row, but report doubts and filled gaps only for rows of nonzero weight."""
        encoded = self.encode(frame)
        counted = counted_rows(frame, weights) if encoded.doubts or encoded.filled else frame
        if len(counted) == len(frame):
            return encoded
        return self.encode(counted)._replace(features=encoded.features, unknown=encoded.unknown)

    def for_rows(self, frame: pd.DataFrame) -> "Encoder":
        """Return the encoder for a fit to `frame`, some of the parsed rows that it was chosen on.

        The features stay the same. A category that these rows lack gets the share 0, and so counts
        as new.
        """
        units = {} if self.is_from_file else self.units
        parsed = replace(self, is_from_file=False, missing=[], units=units)
        means, shares = parsed.encode(frame).features.mean().to_numpy(), dict(self.shares)
        for name, place in self.places.items():
            if name in shares and name not in self.effects:
                found = means[place].tolist()
                found = [1 - found[0], *found] if len(found) == 1 else found
                shares[name] = dict(zip(shares[name], found, strict=True))
        return replace(parsed, shares=shares)

    def find_columns(self, frame: pd.DataFrame, is_file: bool = False) -> dict[str, Any]:
        """Map each name in `order` that `frame` has to the key of that column in `frame`.

        A key need not be text: the column 0 is found under "0". If the frame `is_file`, or the
        training data was one, a name also finds a column in another letter case, if just one fits.
        """
        labels, used = {str(label): label for label in frame.columns.tolist()}, set(self.order)
        found = {name: labels[name] for name in self.order if name in labels}
        if (self.is_from_file or is_file) and len(found) < len(used):
            spare = ((name_key(name), label) for name, label in labels.items() if name not in used)
            alike = _unambiguous(spare)
            found = {name: alike[key] for name in used if (key := name_key(name)) in alike} | found
        return found

    def names_by_position(self, count: int) -> list[str] | None:
        """Return the names for `count` nameless columns, or None if that count does not fit.

        If the training file had no header, `count` must be that file's number of columns, with or
        without its targets. Otherwise `count` must be the number of columns in `order`.
        """
        whole = self.positions or self.order
        inputs = [name for name in whole if name not in self.targets]
        return next((names for names in (whole, inputs) if len(names) == count), None)

    def notes(self, aside: Mapping[str, list[str]]) -> list[str]:
        """Return sentences for a command to print on the categories, units and unused columns.

        `aside` lists the columns that were set aside, under the reason for each.
        """
        categories = [
            f"Encoded {quoted(name)} as {'the effects of ' * (name in self.effects)}{len(shares)} "
            f"categories: {listed(list(shares))}."
            for name, shares in self.shares.items()
            if name in self.order
        ]
        for name, calendar in self.dates.items():
            categories.append(f"Encoded {quoted(name)} as dates: {', '.join(calendar['parts'])}.")
        return first_notes(categories) + unit_notes(self.units) + _aside_notes(aside)

    def _features_of(self, name: str) -> list[str]:
        """Return the names of the features of one column.

        Each category has an indicator. If one were left out as the baseline, a sparse fit would
        depend on which one that was. A column of two categories has only the second's indicator.
        """
        if name not in self.shares:
            return [name]
        if name in self.effects:
            count = len(self.effects[name])
            return [f"{name}[effect{f' {t}' * (count > 1)}]" for t in range(max(1, count))]
        features = [f"{name}={label}" for label in self.shares[name]]
        return features[1:] if len(features) == 2 else features

    def _numbers(
        self, column: pd.Series, path: object, notation: Notation, doubts: list[str]
    ) -> np.ndarray:
        """Parse a numeric column that comes as text, or that had a unit in training.

        Another unit than in training is an error. A sentence is added to `doubts` if a unit has
        appeared, if a percent sign has gone, or if a frame has text where it had numbers.
        """
        name, change = str(column.name), f"held numbers in training, and is now {column.dtype}"
        try:
            values, unit = numbers_in(column, notation, path)
        except ValueError:
            if path is not None:
                raise
            raise ValueError(  # the error above would advise settings that only a file has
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
        elif path is None and name not in self.units:
            # If the model trained on a file, text is expected in a column with a cell such as "?",
            # since pandas reads such a column as text.
            cells = column.dropna().astype(object)
            if not self.is_from_file or pd.to_numeric(cells, "coerce").notna().all():
                doubts.append(f"{quoted(name)} {change}. Its cells were read as numbers.")
        return values

    def _of_categories(self, name: str, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the features (features, rows) of the categories at `positions`, and how unknown.

        A row of a new category gets the training shares in place of 0 and 1, or an effect of 0. A
        linear model then predicts the average over the training categories for it.
        """
        if self.effects.get(name):
            effects, errors = np.array(self.effects[name])[..., positions.clip(_NEW)].swapaxes(0, 1)
            return effects, errors
        if name in self.effects:
            return positions[None].clip(_NEW), np.zeros((1, 0))
        shares = np.array(list(self.shares[name].values()))
        is_new = np.append(shares, [0, 0])[positions] == 0
        indicators = np.where(is_new, shares[:, None], positions == np.arange(len(shares))[:, None])
        indicators = indicators[1:] if len(shares) == 2 else indicators
        # A gap hides one of the K known categories. A new one is one more draw from their law, so
        # it gets about the factor by which Student's t widens the interval for such a draw.
        dof = max(1, int(np.count_nonzero(shares)) - 1)
        sizes = np.where(positions == _NEW_GAP, 1, (1 + 2 / dof) ** 0.5 * (1 + 1 / dof)) * is_new
        return indicators, np.broadcast_to(sizes, indicators.shape)

    def _positions(self, column: pd.Series, is_file: bool, doubts: list[str]) -> np.ndarray:
        """Return each row's position among the training categories, or `_NEW` or `_NEW_GAP`.

        New categories and uncertain matches are added to `doubts`.
        """
        name, (codes, cells) = str(column.name), distinct(column)
        known = list(self.shares[name])
        match = self._matcher(name, is_file)
        # `codes` has each row's position in `cells`. A gap has −1, and so picks the last match.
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
            # Numbers in place of labels are usual where a file is involved. They then raise a doubt
            # only if two labels, such as 01 and 1, are the same number.
            do_collide = len({*map(meaning_of, known)}) < len(known)
            if do_collide or not (is_file or self.is_from_file):
                doubts.append(
                    f"{quoted(name)} held categories in training, and now holds numbers. Each "
                    "was taken for the category that is spelled like it."
                )
        found = [_NEW_GAP if j < 0 and label == GAP else j for label, j, _ in matches]
        return np.array(found, dtype=int)[codes]

    def _matcher(self, name: str, is_file: bool) -> Callable[[Any], tuple[str, int, bool]]:
        """Return a function that finds the training category of a cell of the column `name`.

        That function returns the cell's label, the category's position or −1 if there is none, and
        whether the match is certain. It first compares labels, in any letter case if the model
        trained on a file and the column is not `verbatim`. Where a file is involved, it then takes
        the only category that has the same value, such as "01" for 1. Such a match counts as
        certain if the cell is a number or a date, which has no spelling that could differ. For text
        it is a guess.
        """
        key = category_key if self.is_from_file and name not in self.verbatim else str
        is_lenient = self.is_from_file or is_file
        exact = {key(label): j for j, label in enumerate(self.shares[name])}

        def meaning(label: str) -> str:
            """Return a key that is shared by all spellings of one number, date or gap."""
            return key(meaning_of(label, self.decimal))

        known = self.shares[name] if is_lenient else ()
        alike = _unambiguous((meaning(label), j) for j, label in enumerate(known))

        def match(cell: Any) -> tuple[str, int, bool]:
            """Return a cell's label, its category's position or −1, and whether that is certain."""
            label = label_of(cell)
            if is_lenient and label not in self.shares[name]:
                label = file_label(cell, self.missing)
            if key(label) in exact or not is_lenient:
                return label, exact.get(key(label), -1), True
            return label, alike.get(meaning(label), -1), not isinstance(cell, str)

        return match


def encoder_for_fit(
    batches: Iterable[tuple[pd.DataFrame, Data | None]],
    median_rows: np.ndarray | slice | None,
    prefers_numbers: bool,
) -> Encoder:
    """Choose the encoder of the frames that a user gave to `fit`, and warn of what may surprise.

    `batches` yields each frame with its sample weights. Rows of weight zero are left out, and of
    the rest those at `median_rows` give the medians. With None, gaps are not filled.

    Text that spells numbers is taken as categories, unless it has too many values for that. Text
    and categories that spell numbers are also taken as numbers if the caller `prefers_numbers`,
    as it does if the model's next module takes a fixed number of columns, which indicators would
    exceed.
    """
    frames = []
    for frame, weights in batches:
        names = check_names(list(frame.columns), frame.shape[1])
        frames.append(counted_rows(frame, weights).set_axis(list(names), axis=1))
    if not (frames := [frame for frame in frames if len(frame)]):
        raise ValueError("sample_weight is zero in every row. Give some rows a weight above 0.")
    frame = pd.concat(frames, ignore_index=True)
    numerals = []  # the columns of text or categories that look like numbers
    for name in dict.fromkeys([*other_columns(frames[0]), *other_columns(frame)]):
        column, is_declared = frame[name], is_categorical(frames[0][name].dtype)
        if is_declared:  # joining batches with unequal categories has lost the dtype
            frame[name] = column.astype(object).astype("category")
        elif holds_dates(column):
            continue
        elif is_mostly_numerals(column):
            numerals.append(name)
        is_many = name in numerals and not are_few(column.nunique(), column.count())
        if prefers_numbers or is_many:
            with suppress(TypeError, ValueError):  # a cell that is no number leaves it as it was
                frame[name] = column.astype(object).to_numpy(float, na_value=np.nan)
                if is_declared:
                    numerals.append(name)
    encoder, aside = choose_encoder(frame, median_rows)
    told = " ".join(_aside_notes(aside))
    if not encoder.order:
        raise ValueError(f"x has no column to learn from. {told}")
    if aside:
        force = ', or make one categories with astype("category")' if _FREE_TEXT in aside else ""
        warn(f"{told} Drop these columns of x{force}.")
    as_numbers = [name for name in numerals if holds_numbers(frame[name])]
    as_categories = [name for name in numerals if name in encoder.shares]
    for columns, taken_as in ((as_numbers, "numbers"), (as_categories, "categories")):
        if columns:
            warn(
                f"The column(s) {listed(columns)} look like numbers, and were taken as {taken_as}. "
                'Say which they are, with pandas.to_numeric or astype("category").'
            )
    return replace(encoder, units=dict.fromkeys(as_numbers, ""))


def choose_encoder(
    frame: pd.DataFrame, median_rows: np.ndarray | slice | None, day_first: bool | None = None
) -> tuple[Encoder, dict[str, list[str]]]:
    """Choose the encoder of a frame by its dtypes: numbers stay, and the rest are encoded.

    Categories come from all rows. Medians come from the rows at the positions `median_rows`, and
    with None, only the gaps among dates are filled. `day_first` is as in `read_dates`.

    Returns:
        The encoder, and the columns that it sets aside, listed under the reason: one category
        only, text with too many values, or numbers with no median since all are gaps.
    """
    aside: dict[str, list[str]] = {}
    inputs, dates, parts = list(frame.columns), {}, dict[str, Any]()
    for name in [name for name in other_columns(frame) if holds_dates(frame[name])]:
        stamps, order = read_dates(frame[name], day_first)
        if stamps.nunique() > 1:
            dates[name] = calendar_of(stamps, order)
            parts |= calendar_columns(name, stamps, dates[name])
        else:
            aside.setdefault(_CONSTANT, []).append(name)
    frame = frame.drop(columns=[*dates, *aside.get(_CONSTANT, ())]).assign(**parts)

    shares, others = {}, other_columns(frame)
    for name in others:
        counts, is_declared = count_labels(frame[name]), is_categorical(frame[name].dtype)
        num_labels, num_rows = len(counts) - (GAP in counts), len(frame) - counts.get(GAP, 0)
        if name in parts:  # whose labels are in order, and whose gaps the trend's indicator marks
            labels = list(map(label_of, frame[name].cat.categories))
            shares[name] = {label: counts[label] / num_rows for label in labels}
        elif len(counts) < 2:
            aside.setdefault(_CONSTANT, []).append(name)
        elif not is_declared and not do_recur(num_labels, num_rows):
            aside.setdefault(_FREE_TEXT, []).append(name)
        else:  # the inner sort breaks ties between labels that differ only in letter case
            labels = sorted(sorted(counts), key=str if is_declared else category_key)
            shares[name] = {label: counts[label] / len(frame) for label in labels}

    numbers = frame.drop(columns=others)
    fills = _medians(numbers[[name for name in parts if name not in shares]], slice(None))
    fills |= {} if median_rows is None else _medians(numbers.drop(columns=list(fills)), median_rows)
    for name in [name for name, fill in fills.items() if np.isnan(fill)]:
        aside.setdefault("empty", []).append(name)
        del fills[name]
    unused = {name for names in aside.values() for name in names}
    gapped = (name for name in numbers.columns[numbers.isna().any()] if name in fills)
    encoder = Encoder(
        order=[name for name in inputs if name not in unused],
        fills=fills,
        shares=shares,
        verbatim=[name for name in shares if is_categorical(frame[name].dtype)],
        is_from_file=False,
        gaps=[name for name in gapped if name not in parts or name.endswith("[trend]")],
        dates=dates,
        effects={k: [] for k, v in shares.items() if len(v) - (GAP in v) > MOST_INDICATORS},
    )
    return encoder, aside


def counted_rows(frame: pd.DataFrame, sample_weight: Data | None) -> pd.DataFrame:
    """Return the rows of `frame` whose weight is not zero.

    If the weights have another length than the frame, every row is returned. The check of the
    weights, which comes later, then gives the error.
    """
    if sample_weight is None:
        return frame
    weights = as_tensor(sample_weight, "sample_weight").flatten().numpy(force=True)
    return frame[weights != 0] if len(weights) == len(frame) else frame


def unit_notes(units: Mapping[str, str]) -> list[str]:
    """Return a sentence on each column that has a unit. `first_notes` cuts a long list short."""
    return first_notes([f"{quoted(name)} is in {unit}." for name, unit in units.items() if unit])


def _aside_notes(aside: Mapping[str, list[str]]) -> list[str]:
    """Return a sentence for each reason under which `aside` lists any unused columns."""
    shown = {why: listed(names, MOST_COLUMNS_SHOWN) for why, names in aside.items() if names}
    return [f"Set aside as {why}: {names}." for why, names in shown.items()]


def _unambiguous(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Make a dict of (key, value) `pairs`, leaving out every key that occurs more than once."""
    pairs = list(pairs)
    uses = Counter(key for key, _ in pairs)
    return {key: value for key, value in pairs if uses[key] == 1}


def _medians(numbers: pd.DataFrame, rows: np.ndarray | slice) -> dict[str, float]:
    """Return each column's median over the positions `rows`, or NaN if it has only gaps there."""
    block = _as_block(numbers).take(np.arange(len(numbers))[rows], axis=1)
    # NumPy's sort is several times as quick as its median, and puts the gaps last.
    block.sort(axis=1)
    counts = (~np.isnan(block)).sum(1, keepdims=True)
    middle = np.take_along_axis(block, np.hstack([(counts - 1) // 2, counts // 2]), 1)
    with np.errstate(invalid="ignore", over="ignore"):  # an infinity is refused later, by its row
        return dict(zip(numbers.columns, middle.mean(1).tolist(), strict=True))


def _as_block(frame: pd.DataFrame) -> np.ndarray:
    """Convert columns of numbers to float64 (columns, rows), with NaN for None and pandas.NA."""
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in set(frame.dtypes)):
        return frame.to_numpy(float).T
    return np.stack([column.to_numpy(float, na_value=np.nan) for _, column in frame.items()])
