"""A classifier's training rows: their classes, and their weights as counts."""

from dataclasses import dataclass

from torch import Tensor

from .._inputs.labels import Label, Labels
from .rows import NumberedRows, weights_of
from .statistics import Outputs

_MOST_COUNT = 2**23  # from here on every float32 is a whole number


@dataclass(frozen=True)
class Classes:
    labels: tuple[Label, ...]  # sorted
    y: Tensor  # (K, n) from `Outputs`
    counts: Tensor  # (n,) how many rows each stands for

    @classmethod
    def of(cls, rows: NumberedRows, labels: Labels, outputs: Outputs) -> "Classes":
        classes, indices = labels.classes(rows.batch.y)
        y = outputs(classes, indices).T.double().contiguous()
        return cls(classes, y, as_counts(weights_of(rows.batch)))

    @property
    def weights(self) -> Tensor:
        """The counts over their mean, under which features are scaled as repeated rows would be."""
        return self.counts / self.counts.mean()


def as_counts(weights: Tensor) -> Tensor:
    """Say how many rows each of a classifier's `weights` (n,) stands for.

    Whole numbers are counts already. Any others are relative, and are scaled to sum to the number
    of equal rows that would say as much, (Σw)²/Σw² (Kish, 1965).
    """
    if weights.max() < _MOST_COUNT and not weights.frac().any():
        return weights
    shares = weights / weights.max()
    return shares * (shares.sum() / shares.square().sum())
