"""The rows of a job, split into those to train on and those to test on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .encoder import Encoder


@dataclass(frozen=True)
class Rows:
    x: pd.DataFrame
    y: pd.DataFrame
    weights: "pd.Series[float] | None" = None  # all above zero

    def __len__(self) -> int:
        return len(self.x)

    def split(self, fraction: float, seed: int) -> tuple["Rows", "Rows"]:
        rest, part = split_positions(len(self), fraction, seed)
        return self.take(rest), self.take(part)

    def take(self, positions: np.ndarray) -> "Rows":
        weights = None if self.weights is None else self.weights.iloc[positions]
        return Rows(self.x.iloc[positions], self.y.iloc[positions], weights)


@dataclass(frozen=True)
class Split:
    train: Rows
    test: Rows
    whole: Rows | None = None  # what the saved model is refitted on, if that is more than `train`
    test_signal: np.ndarray | None = None  # E[y | x] on the test rows, where it is known
    true_coefficients: np.ndarray | None = None  # (p,), where that is linear
    encoder: Encoder | None = None  # how a file's columns became the features
    notes: tuple[str, ...] = ()  # what was done to the file, in words


def split_positions(count: int, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Split `count` rows into the rest and a random `fraction`, which is empty only if it is 0."""
    order = np.random.default_rng(seed).permutation(count)
    size = max(1, round(fraction * count)) if fraction else 0
    return np.sort(order[size:]), np.sort(order[:size])
