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
        """Standardize `rows` (n, q), in float64."""
        return (rows - self.center) / self.scale

    def apply_to(self, rows: Tensor, index: Tensor) -> Tensor:
        """Standardize only the columns `index` of `rows`."""
        columns = rows.gather(1, index.expand(len(rows), -1))  # faster than indexing
        return (columns - self.center[index]) / self.scale[index]


@dataclass(frozen=True)
class ColumnMoments:
    """The mean, spread and range of each column in some rows, each as (q,).

    With weights w the mean is weighted, and the mean square is Σw(x − mean)²/n.
    """

    count: int
    total_weight: float
    mean: Tensor
    squares: Tensor
    low: Tensor
    high: Tensor
    rounding: float  # of the rows' dtype, or of float32 if that is coarser

    @classmethod
    def of(cls, rows: Tensor, weights: Tensor | None = None) -> "ColumnMoments":
        rounding = min(torch.finfo(rows.dtype).eps, torch.finfo(torch.float32).eps)
        low, high, rows = rows.amin(0).double(), rows.amax(0).double(), rows.double()
        weights = rows.new_ones(len(rows)) if weights is None else weights
        total = float(weights.sum())
        mean = weights @ rows / total
        return cls(len(rows), total, mean, weights @ (rows - mean).square_(), low, high, rounding)

    def merged(self, other: "ColumnMoments | None") -> "ColumnMoments":
        """The moments of both sets of rows, in a way that does not cancel at a large mean."""
        if other is None:
            return self
        total_weight, gap = self.total_weight + other.total_weight, other.mean - self.mean
        between = gap.square() * (self.total_weight * (other.total_weight / total_weight))
        return ColumnMoments(
            count=self.count + other.count,
            total_weight=total_weight,
            mean=self.mean + gap * (other.total_weight / total_weight),
            squares=self.squares + other.squares + between,
            low=self.low.minimum(other.low),
            high=self.high.maximum(other.high),
            rounding=max(self.rounding, other.rounding),
        )

    def scaling(self, *, center: bool, standardize: bool) -> Scaling:
        """The columns' scaling. With neither option all stay as they are, even zero ones."""
        size = torch.maximum(self.low.abs(), self.high.abs())
        mean_square = self.squares / self.count
        if center:
            informative = self.high - self.low > _ROUNDINGS * self.rounding * size
        else:
            mean_square = mean_square + self.mean.square() * (self.total_weight / self.count)
            informative = size > 0 if standardize else torch.ones_like(size, dtype=torch.bool)
        if not (mean_square.isfinite() & ((mean_square > 0) | ~informative | (size == 0))).all():
            raise ValueError(
                "A column's values are too large or too small to square in float64. "
                "Change its units."
            )
        scale = torch.where(informative & standardize, mean_square.sqrt(), 1.0)
        return Scaling(
            center=self.mean if center else torch.zeros_like(size),
            scale=scale,
            mean_square=mean_square / scale.square(),
            low=self.low,
            high=self.high,
            kept=informative.nonzero()[:, 0],
        )
