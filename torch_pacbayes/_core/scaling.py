"""Centring and scaling: the map between the dictionary's units and the sampler's."""

from dataclasses import dataclass

import torch
from torch import Tensor

# A column is constant when its range is within this many roundings of its size.
_ROUNDINGS = 4


@dataclass(frozen=True)
class Scaling:
    """How q columns are standardized: (x − center)/scale, for the columns in `kept`."""

    center: Tensor  # (q,)
    scale: Tensor  # (q,)
    mean_square: Tensor  # (q,) once standardized
    low: Tensor  # (q,) the smallest value seen
    high: Tensor  # (q,)
    kept: Tensor  # the indices of the columns that carry information

    def apply(self, rows: Tensor) -> Tensor:
        """(n, q) from the original units to standardized ones, in float64."""
        return (rows - self.center) / self.scale


class ColumnSummary:
    """The count, mean, spread and range of each column, gathered a batch of rows at a time.

    With weights w the mean is weighted, and the mean square is Σw(x − mean)²/n.
    """

    def __init__(self, first_rows: Tensor) -> None:
        coarsest = torch.finfo(torch.float32).eps
        self._rounding = min(torch.finfo(first_rows.dtype).eps, coarsest)
        self.count, self.weight = 0, 0.0
        self._low = self._high = self._mean = first_rows[0].to(torch.float64, copy=True)
        self._squares = torch.zeros_like(self._mean)

    def add(self, rows: Tensor, weights: Tensor | None = None) -> None:
        """Merge in `rows` (m, q), in a way that does not cancel when the mean is large."""
        rows = rows.double()
        weights = rows.new_ones(len(rows)) if weights is None else weights
        weight = float(weights.sum())
        mean, share = weights @ rows / weight, weight / (self.weight + weight)
        gap = mean - self._mean
        self._squares += weights @ (rows - mean).square_() + gap.square() * (self.weight * share)
        self._mean = self._mean + gap * share
        self._low = torch.minimum(self._low, rows.amin(0))
        self._high = torch.maximum(self._high, rows.amax(0))
        self.count, self.weight = self.count + len(rows), self.weight + weight

    def scaling(self, *, center: bool, standardize: bool) -> Scaling:
        """With neither option the columns stay as they are, all-zero ones included."""
        size = torch.maximum(self._low.abs(), self._high.abs())
        mean_square = self._squares / self.count
        if center:
            informative = self._high - self._low > _ROUNDINGS * self._rounding * size
        else:
            mean_square = mean_square + self._mean.square() * (self.weight / self.count)
            informative = size > 0 if standardize else torch.ones_like(size, dtype=torch.bool)
        if not (mean_square.isfinite() & ((mean_square > 0) | ~informative | (size == 0))).all():
            raise ValueError(
                "A column's values are too large or too small to square in float64. "
                "Change its units."
            )
        scale = torch.where(informative & standardize, mean_square.sqrt(), 1.0)
        return Scaling(
            center=self._mean if center else torch.zeros_like(size),
            scale=scale,
            mean_square=mean_square / scale.square(),
            low=self._low,
            high=self._high,
            kept=informative.nonzero()[:, 0],
        )
