"""The rows of a job, split into those to train on and those to test on."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._frames.encoder import Encoder
from .._inputs.parts import Inputs, Parts, map_inputs
from .._inputs.sparse import SparseRows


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
