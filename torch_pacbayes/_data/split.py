"""The rows of a run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Rows:
    x: pd.DataFrame
    y: pd.DataFrame

    def __len__(self) -> int:
        return len(self.x)

    def split(self, fraction: float, seed: int) -> tuple["Rows", "Rows"]:
        """The rest, and a random `fraction` of the rows: at least one, unless it is 0."""
        order = np.random.default_rng(seed).permutation(len(self))
        count = max(round(fraction * len(self)), int(fraction > 0))
        rest, part = np.sort(order[count:]), np.sort(order[:count])
        return Rows(self.x.iloc[rest], self.y.iloc[rest]), Rows(
            self.x.iloc[part], self.y.iloc[part]
        )


@dataclass(frozen=True)
class Split:
    train: Rows
    test: Rows
    whole: Rows | None = None  # what the saved model is refitted on, if that is more than `train`
    truth: Callable[[np.ndarray], np.ndarray] | None = None  # E[y | x], where it is known
    true_coefficients: np.ndarray | None = None  # (p,), where that is linear
