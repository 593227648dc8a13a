"""The steps from a file's columns to features. `train` decides them and `predict` repeats them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._support.messages import listed
from . import columns
from .sheet import Sheet

_OR_SET_ASIDE = "Or name the column in data.categorical or data.drop."


@dataclass(frozen=True)
class Encoder:
    """The recipe that turns a file's columns into features, as plain data for a model file."""

    order: list[str]  # the columns used
    fills: dict[str, float] = field(default_factory=dict)  # for each numeric one, where known
    shares: dict[str, dict[str, float]] = field(default_factory=dict)  # of each one's categories
    verbatim: list[str] = field(default_factory=list)  # the columns whose every spelling counts
    decimal: str | None = None
    missing: list[str] = field(default_factory=list)
    positions: list[str] | None = None  # every column of a file that had no header
    targets: list[str] = field(default_factory=list)

    def key(self, name: str) -> Callable[[str], str]:
        """The function that tells the categories of a column apart."""
        return str if name in self.verbatim else columns.category_key

    def features(self, sheet: Sheet) -> tuple[pd.DataFrame, list[str]]:
        """The features of each row, and notes on the gaps and the new categories among them."""
        found = {name: sheet.find(name) for name in self.order}
        if absent := [name for name, column in found.items() if column is None]:
            raise ValueError(
                f"The model was fitted on the column(s) {listed(absent)}, which {sheet.path} "
                "lacks. Add them under the same names."
            )
        parts: list[tuple[str, np.ndarray]] = []
        gaps, notes = {}, []
        for name, column in found.items():
            if name in self.shares:
                labels = columns.labels_in(sheet, str(column), self.missing)
                indicators, unseen = _indicators(name, labels, self.shares[name], self.key(name))
                parts += indicators
                if unseen:
                    notes.append(f"{name!r}: took the new categories {listed(unseen)} as average.")
                continue
            values = columns.numbers_in(sheet, str(column), self.missing)
            if count := int(np.isnan(values).sum()):
                if name not in self.fills:
                    raise ValueError(f"The column {name!r} of {sheet.path} has gaps. Fill them in.")
                values, gaps[name] = np.nan_to_num(values, nan=self.fills[name]), count
            parts.append((name, values))
        if gaps:
            notes.append(
                f"Filled {sum(gaps.values())} gap(s) with the training median, in {_all(gaps)}."
            )
        names, arrays = zip(*parts, strict=True)
        return pd.DataFrame(np.stack(arrays).T, columns=list(names), copy=False), notes


def choose_encoder(
    sheet: Sheet,
    names: Sequence[str],
    training: np.ndarray,
    *,
    categorical: Sequence[str],
    numeric: Sequence[str],
    missing: Sequence[str],
) -> tuple[Encoder, list[str]]:
    """Decide how to encode the columns `names`. Gaps are filled from the `training` rows alone."""
    encoder = Encoder([], verbatim=list(categorical), decimal=sheet.decimal, missing=list(missing))
    notes = []
    aside: dict[str, list[str]] = {}
    for name in names:
        column, is_chosen = sheet.cells[name], name in categorical or name in numeric
        reason = None
        if not is_chosen and columns.is_identifier(name, column):
            reason = "identifiers"
        elif name in numeric or (not is_chosen and columns.is_meant_as_numbers(column, missing)):
            values = columns.numbers_in(sheet, name, missing, _OR_SET_ASIDE)[training]
            if np.isnan(values).all():
                reason = "empty"
            else:
                encoder.fills[name] = float(np.median(values[~np.isnan(values)]))
                if not is_chosen and columns.may_be_dates(name, values):
                    notes.append(
                        f"Used {name!r} as numbers, though it may hold dates as day counts. Name "
                        "it in data.drop or data.numeric."
                    )
        else:
            labels = columns.labels_in(sheet, name, missing)
            if not is_chosen and columns.is_free_text(labels):
                reason = "identifiers, dates or free text"
            elif labels.nunique() == 1:
                reason = "the same in every row"
            else:
                shares = encoder.shares[name] = _shares(name, labels, encoder.key(name))
                notes.append(
                    f"Encoded {name!r} as {len(shares)} categories: {listed(list(shares))}."
                )
                if merged := sorted(set(labels) - set(shares)):
                    notes[-1] += (
                        f" Took {listed(merged)} as spellings of those, unlike data.categorical."
                    )
        (encoder.order if reason is None else aside.setdefault(reason, [])).append(name)
    notes += [f"Set aside as {reason}: {_all(group)}." for reason, group in aside.items()]
    return encoder, notes


def _shares(name: str, labels: pd.Series, key: Callable[[str], str]) -> dict[str, float]:
    """The share of the rows in each category, under its commonest spelling."""
    groups: dict[str, Counter[str]] = {}
    for label, count in sorted(Counter(labels).items()):
        groups.setdefault(key(label), Counter())[label] = count
    if len(groups) > 10 * columns.MOST_CATEGORIES:
        raise ValueError(
            f"The column {name!r} has {len(groups)} categories, and data.categorical takes at most "
            f"{10 * columns.MOST_CATEGORIES}. Group them, or drop it."
        )
    return {g.most_common(1)[0][0]: g.total() / len(labels) for _, g in sorted(groups.items())}


def _indicators(
    name: str, labels: pd.Series, shares: Mapping[str, float], key: Callable[[str], str]
) -> tuple[list[tuple[str, np.ndarray]], list[str]]:
    """Make a 0/1 column for each category, so that none is a baseline. Two need only one."""
    known = pd.Index([key(label) for label in shares])
    codes = known.get_indexer(pd.Index(labels.map(key)))
    indicators = [
        (f"{name}={label}", np.where(codes < 0, share, codes == position))
        for position, (label, share) in enumerate(shares.items())
    ]
    return indicators[1:] if len(shares) == 2 else indicators, sorted(set(labels[codes < 0]))


def _all(names: Sequence[str] | Mapping[str, int]) -> str:
    return ", ".join(map(repr, names))
