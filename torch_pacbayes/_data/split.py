"""The rows of a job, split into those to train on and those to test on.

A job's labels as a column of categories, whose codes are the numbers that `loss` takes.

What a command prints of the way in which a table's columns became features.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._inputs.arrays import as_responses, check_finite
from .._inputs.batches import Inputs, Parts, SparseRows, map_inputs
from .._inputs.frame_encoder import Encoded, Encoder
from .._inputs.labels import Labels
from .._support.messages import first_notes, listed, quoted


@dataclass(frozen=True)
class Rows:
    x: pd.DataFrame | SparseRows | Inputs  # a table, or any examples of the user's own
    y: pd.DataFrame  # its index numbers the rows for messages. Classes are a column of categories
    weights: "pd.Series[float] | None" = None  # all above zero

    def __len__(self) -> int:
        return len(self.x)

    @property
    def classes(self) -> list[Any] | None:
        return classes_in(self.y)

    @property
    def numbers(self) -> np.ndarray:
        """y as floats (n, t), with the number of each class in place of its label."""
        return numbers_of(self.y)

    def split(self, fraction: float, seed: int) -> tuple["Rows", "Rows"]:
        rest, part = split_positions(len(self), fraction, seed, self.y)
        return self.take(rest), self.take(part)

    def take(self, positions: np.ndarray) -> "Rows":
        weights = None if self.weights is None else self.weights.iloc[positions]
        if isinstance(self.x, pd.DataFrame):
            return Rows(self.x.iloc[positions], self.y.iloc[positions], weights)
        chosen = torch.from_numpy(positions)
        if isinstance(self.x, SparseRows):
            return Rows(self.x.take(chosen), self.y.iloc[positions], weights)
        x = map_inputs(lambda values: values[chosen], self.x)
        return Rows(x, self.y.iloc[positions], weights)


@dataclass(frozen=True)
class Split:
    train: Rows
    test: Rows
    whole: Rows | None = None  # what the saved model is refitted on, if that is more than `train`
    validation: Rows | None = None  # for a learned dictionary, if the user has set some aside
    test_signal: np.ndarray | None = None  # E[y | x] on the test rows, where it is known
    true_coefficients: np.ndarray | None = None  # (p,), where that is linear
    encoder: Encoder | None = None  # how a table's columns became the features
    notes: tuple[str, ...] = ()  # what was done to the file, in words
    counting: str = "(counting from 0)"  # the words that follow a row's number

    def digest(self) -> str:
        """A fingerprint of the names and the values. Checkpoints hold it, so it must not change."""
        digest = hashlib.sha256()
        arrays: list[np.ndarray]
        for rows in (self.train, self.test, self.validation):
            if rows is None:
                continue
            if isinstance(rows.x, pd.DataFrame):
                names, arrays = list(rows.x), [rows.x.to_numpy(float).T]
            else:
                parts = _tensors_of(rows.x)
                names = [f"{name}{list(each.shape)}" for name, each in parts.items()]
                arrays = [each.flatten().view(torch.uint8).numpy() for each in parts.values()]
            digest.update(repr([*names, *rows.y, *(rows.classes or ())]).encode())
            arrays.append(rows.numbers.T)
            if rows.weights is not None:
                arrays.append(rows.weights.to_numpy(float))
            for array in arrays:
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def classes_in(y: pd.DataFrame) -> list[Any] | None:
    column = y.iloc[:, 0]
    return column.cat.categories.tolist() if column.dtype == "category" else None


def numbers_of(y: pd.DataFrame) -> np.ndarray:
    return (y.iloc[:, 0].cat.codes.to_frame() if classes_in(y) else y).to_numpy(float, copy=True)


def _tensors_of(x: SparseRows | Inputs) -> dict[str, torch.Tensor]:
    if isinstance(x, SparseRows):
        return {"starts": x.starts, f"of {x.num_columns}": x.indices, "values": x.values}
    return x.tensors if isinstance(x, Parts) else {"x": x}


def check_test_fraction(fraction: object) -> None:
    if not isinstance(fraction, int | float) or not 0 <= fraction < 1:
        raise ValueError(
            f"data.test_fraction must be at least 0 and under 1, but got {fraction!r}."
        )


def split_positions(
    count: int, fraction: float, seed: int, y: pd.DataFrame | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Split `count` rows into the rest and a random `fraction`. The rest has every class of `y`."""
    order = np.random.default_rng(seed).permutation(count)
    size = max(1, round(fraction * count)) if fraction else 0
    rest, part = order[size:], order[:size]
    if y is not None and classes_in(y):
        own = numbers_of(y)[:, 0]
        firsts = part[np.unique(own[part], return_index=True)[1]]
        needed = firsts[~np.isin(own[firsts], own[rest])]
        rest, part = np.concatenate([rest, needed]), np.setdiff1d(part, needed)
    return np.sort(rest), np.sort(part)


def as_classes(y: Any, counted: np.ndarray, known: list[Any] | None = None) -> pd.Categorical:
    """The labels `y`, in the classes of the `counted` rows (a mask), or else in `known` ones."""
    labels = Labels(known)
    numbers = labels.numbered(y).cpu()
    numbers = as_responses(numbers, len(counted)).view(len(counted), -1)
    check_finite(numbers, "y", is_absent=torch.from_numpy(~counted))
    present, codes = numbers[torch.from_numpy(counted)], np.full(len(counted), -1)
    classes, indices = (
        labels.classes(present) if known is None else (known, labels.indices(present))
    )
    codes[counted] = indices.numpy()
    return pd.Categorical.from_codes(codes.tolist(), pd.Index(classes, dtype=object))


MOST_COLUMNS_SHOWN = 10  # in a list of those that the user may have to act on


def encoder_notes(encoder: Encoder, aside: Mapping[str, list[str]]) -> list[str]:
    """Describe the categories and the units, and the columns that were set `aside`, by reason."""
    categories = [
        f"Encoded {quoted(name)} as {len(shares)} categories: {listed(list(shares))}."
        for name, shares in encoder.shares.items()
    ]
    unused = [
        f"Set aside as {why}: {listed(names, MOST_COLUMNS_SHOWN)}."
        for why, names in aside.items()
        if names
    ]
    return first_notes(categories) + unit_notes(encoder.units) + unused


def unit_notes(units: Mapping[str, str]) -> list[str]:
    return first_notes([f"{quoted(name)} is in {unit}." for name, unit in units.items() if unit])


def encoding_notes(encoded: Encoded) -> list[str]:
    count, names = sum(encoded.filled.values()), listed(list(encoded.filled), MOST_COLUMNS_SHOWN)
    filled = [f"Filled {count} gap(s) with the training median, in {names}."] if count else []
    return encoded.doubts + filled
