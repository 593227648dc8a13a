"""The rows of a command-line job, split into those to train on and those to test on.

A *job* is one run of the `train` command. Every kind of data that it can name (a file, the user's
own code, a simulation) gives a `Split`. By then the rows are in memory and checked, text has been
encoded as numbers, and the rows of sample weight zero have been dropped. x is the input of the
model's *dictionary*, the module that maps inputs to features, which may be the user's own.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._inputs.batches import Inputs, Parts, SparseRows, map_inputs
from .._inputs.frame_encoder import Encoder
from .._inputs.kinship import UNRELATED, Kinship
from .._inputs.labels import Labels


@dataclass(frozen=True)
class Rows:
    """n rows of x and y with their weights, paired by position.

    Attributes:
        x: A frame of numbers, a sparse matrix, or any tensors that the user's own module takes.
        y: A column for each response. For a classifier it is one categorical column of labels.
            Its index has each row's number in the user's data, for messages to quote.
        weights: The sample weights, which are all above zero, or None.
        table: The parsed frame that x is the encoding of, if any. A model takes that, since it
            learns from it, and widens its intervals by what it finds unknown there.
        kinship: The rows' groups and times.
    """

    x: pd.DataFrame | SparseRows | Inputs
    y: pd.DataFrame
    weights: "pd.Series[float] | None" = None
    table: pd.DataFrame | None = None
    kinship: Kinship = UNRELATED

    def __len__(self) -> int:
        return len(self.x)

    @property
    def inputs(self) -> Any:
        """Return x as a model is to be given it."""
        return self.x if self.table is None else self.table

    @property
    def classes(self) -> list[Any] | None:
        """Return a classifier's sorted classes, even any that these rows lack, or else None."""
        column = self.y.iloc[:, 0]
        return column.cat.categories.tolist() if column.dtype == "category" else None

    @property
    def numbers(self) -> np.ndarray:
        """Return a copy of y as floats (n, responses). A label gives its place in `classes`."""
        y = self.y.iloc[:, 0].cat.codes.to_frame() if self.classes else self.y
        return y.to_numpy(float, copy=True)

    def split(self, fraction: float, seed: int) -> tuple["Rows", "Rows"]:
        """Hold out a `fraction` as `split_positions` does, and return (rest, held out)."""
        rest, part = split_positions(len(self), fraction, seed, self.y, self.kinship)
        return self.take(rest), self.take(part)

    def take(self, positions: np.ndarray) -> "Rows":
        """Return the rows at these `positions`. A sparse x stays sparse."""
        y, chosen = self.y.iloc[positions], torch.from_numpy(positions)
        weights = None if self.weights is None else self.weights.iloc[positions]
        table = None if self.table is None else self.table.iloc[positions]
        if isinstance(self.x, pd.DataFrame):
            x: Any = self.x.iloc[positions]
        elif isinstance(self.x, SparseRows):
            x = self.x.take(chosen)
        else:
            x = map_inputs(lambda values: values[chosen], self.x)
        return Rows(x, y, weights, table, self.kinship.take(chosen))


@dataclass(frozen=True)
class Split:
    """The training and test rows of a job, and what is known about where they came from."""

    train: Rows
    test: Rows  # which may be empty
    whole: Rows | None = None  # `train` and `test` together, to refit on, if split at random
    validation: Rows | None = None  # a data module's validation rows, if it has test rows too
    test_signal: np.ndarray | None = None  # E[y | x] on the test rows of a simulation
    true_coefficients: np.ndarray | None = None  # (p,) of a linear simulation
    encoder: Encoder | None = None  # how a table's text and missing values became numbers
    notes: tuple[str, ...] = ()  # sentences on what was done to the data, for the job to print
    counting: str = "(counting from 0)"  # the words that follow a row's number in a message

    def digest(self) -> str:
        """Return a SHA-256 fingerprint of the names and values of the rows.

        A checkpoint holds it, so that a job is not resumed on other data. The bytes that are
        hashed must therefore never change, or no existing checkpoint could be resumed.
        """
        digest = hashlib.sha256()
        arrays: list[np.ndarray]
        for rows in (self.train, self.test, self.validation):
            if rows is None:
                continue
            if isinstance(rows.x, pd.DataFrame):
                names, arrays = list(rows.x), [rows.x.to_numpy(float).T]
            else:
                tensors = _tensors_of(rows.x)
                names = [f"{name}{list(each.shape)}" for name, each in tensors.items()]
                arrays = [each.flatten().view(torch.uint8).numpy() for each in tensors.values()]
            digest.update(repr([*names, *rows.y, *(rows.classes or ())]).encode())
            arrays.append(rows.numbers.T)
            if rows.weights is not None:
                arrays.append(rows.weights.to_numpy(float))
            arrays += [
                each.numpy() for each in vars(rows.kinship).values() if torch.is_tensor(each)
            ]
            for array in arrays:
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def as_table(frame: pd.DataFrame, encoder: Encoder) -> pd.DataFrame:
    """Return the inputs of `frame` that `encoder` uses, with all numbers in float64."""
    found = encoder.find_columns(frame)
    table = frame[list(found.values())].set_axis(list(found), axis=1).reset_index(drop=True)
    return table.astype({name: float for name, kind in table.dtypes.items() if kind == "float32"})


def check_test_fraction(fraction: object) -> None:
    """Refuse a `data.test_fraction` outside [0, 1)."""
    if not isinstance(fraction, int | float) or not 0 <= fraction < 1:
        raise ValueError(
            f"data.test_fraction must be at least 0 and under 1, but got {fraction!r}."
        )


def split_positions(
    count: int,
    fraction: float,
    seed: int,
    y: pd.DataFrame | None = None,
    kinship: Kinship = UNRELATED,
) -> tuple[np.ndarray, np.ndarray]:
    """Hold out a `fraction` of `count` rows, and return sorted positions (rest, held out).

    They are random rows, or by the `kinship` whole groups, the latest times, or the whole groups
    that are latest on average. Any fraction above zero draws at least one of those, and leaves one.
    If `y` holds classes, then one held-out row of each class that the rest lacks is moved to the
    rest, with its group or time, since a classifier must train on every class.
    """
    labels = kinship.times if kinship.groups is None else kinship.groups
    units = np.arange(count) if labels is None else labels.unique(return_inverse=True)[1].numpy()
    sizes = np.bincount(units)
    order = np.random.default_rng(seed).permutation(len(sizes))
    if kinship.times is not None:
        order = order[
            np.argsort(-(np.bincount(units, kinship.times) / sizes)[order], kind="stable")
        ]
    size = max(1, round(fraction * count)) if fraction else 0
    taken = np.abs(sizes[order].cumsum() - size).argmin() + 1 if size else 0
    held = order[: taken if labels is None else min(taken, len(sizes) - 1)]
    is_held = np.isin(units, held)
    if y is not None and y.dtypes.iloc[0] == "category":
        codes = y.iloc[:, 0].cat.codes.to_numpy()
        part = np.flatnonzero(is_held)[np.argsort(order.argsort()[units[is_held]], kind="stable")]
        # `firsts` has the first held-out row of each class.
        firsts = part[np.unique(codes[part], return_index=True)[1]]
        is_held &= ~np.isin(units, units[firsts[~np.isin(codes[firsts], codes[~is_held])]])
    return np.flatnonzero(~is_held), np.flatnonzero(is_held)


def as_classes(
    y: pd.DataFrame, numbers: torch.Tensor, labels: Labels, known: list[Any] | None = None
) -> pd.DataFrame:
    """Return a classifier's y as one categorical column, under the name and the index of `y`.

    `numbers` (n, 1) are the provisional numbers that `labels.numbered` gave to the rows' labels.
    The categories are the sorted labels that occur. For held-out rows they are instead the `known`
    classes of the training rows, with which `labels` must have been made, and any other label is
    refused.
    """
    classes, codes = labels.classes(numbers) if known is None else (known, labels.indices(numbers))
    column = pd.Categorical.from_codes(codes.tolist(), pd.Index(classes, dtype=object))
    return pd.DataFrame({y.columns[0]: column}, y.index)


def _tensors_of(x: SparseRows | Inputs) -> dict[str, torch.Tensor]:
    """Return the tensors that make up `x`, under the names that go into the digest."""
    if isinstance(x, SparseRows):
        return {"starts": x.starts, f"of {x.num_columns}": x.indices, "values": x.values}
    return x.tensors if isinstance(x, Parts) else {"x": x}
