"""Centre and scale columns, from moments that are gathered a batch at a time.

The prior on the regression coefficients gives them all one scale, so by default the sampler works
on standardized features and responses. Each of those is a *column* here. `ColumnMoments`
accumulates their means and spreads in one pass over the data, and then gives the `Scaling` that
maps the user's units to the sampler's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# A column counts as constant when its range is at most this many times the rounding error of its
# largest value. Standardizing such a column would blow rounding noise up into a feature.
_ROUNDINGS = 4


@dataclass(frozen=True)
class Scaling:
    """How q columns are standardized, as (x − center)/scale, and which of them are of any use."""

    center: Tensor  # (q,)
    scale: Tensor  # (q,)
    mean_square: Tensor  # (q,) of the standardized columns
    low: Tensor  # (q,) the smallest value seen
    high: Tensor  # (q,) the largest value seen
    kept: Tensor  # the indices of the columns that carry information

    def apply(self, rows: Tensor) -> Tensor:
        """Standardize every column of `rows` (n, q), and return them in float64."""
        return (rows - self.center).div_(self.scale)

    def apply_to(self, rows: Tensor, index: Tensor) -> Tensor:
        """Return only the columns `index` (k,) of `rows` (n, q), standardized and shaped (n, k)."""
        columns = rows.gather(1, index.expand(len(rows), -1))  # faster than indexing
        return (columns - self.center[index]).div_(self.scale[index])


@dataclass(frozen=True)
class ColumnMoments:
    """The moments and range of q columns over n rows of sample weight w, as float64 (q,)."""

    count: int  # n
    total_weight: float  # Σw
    mean: Tensor  # Σwx/Σw
    squares: Tensor  # Σw(x − mean)²
    low: Tensor  # the smallest value
    high: Tensor  # the largest value
    rounding: float  # the machine epsilon of the rows' dtype, but at most that of float32

    @classmethod
    def of(cls, rows: Tensor, weights: Tensor | None = None) -> "ColumnMoments":
        """Compute the moments of float `rows` (n, q). The float64 `weights` (n,) default to 1."""
        rounding = min(torch.finfo(rows.dtype).eps, torch.finfo(torch.float32).eps)
        low, high, rows = rows.amin(0).double(), rows.amax(0).double(), rows.double()
        weights = rows.new_ones(len(rows)) if weights is None else weights
        total = float(weights.sum())
        mean = weights @ rows / total
        return cls(len(rows), total, mean, weights @ (rows - mean).square_(), low, high, rounding)

    def merged(self, other: "ColumnMoments | None") -> "ColumnMoments":
        """Return the moments of these rows and those of `other` together. None adds no rows.

        The two sums of squares, each about its own mean, are added with a term for the distance
        between the means. The shortcut Σwx² − mean²·Σw would lose digits to cancellation when a
        mean is large beside the spread.
        """
        if other is None:
            return self
        total_weight, shift = self.total_weight + other.total_weight, other.mean - self.mean
        between = shift.square() * (self.total_weight * (other.total_weight / total_weight))
        return ColumnMoments(
            count=self.count + other.count,
            total_weight=total_weight,
            mean=self.mean + shift * (other.total_weight / total_weight),
            squares=self.squares + other.squares + between,
            low=self.low.minimum(other.low),
            high=self.high.maximum(other.high),
            rounding=max(self.rounding, other.rounding),
        )

    def scaling(self, *, center: bool, standardize: bool) -> Scaling:
        """Return the scaling that subtracts the mean if `center`, and rescales if `standardize`.

        The scale makes Σw·x²/n equal to 1, where x is centred or not as asked. The divisor is n and
        not Σw, since a weight is the precision of its row's noise, and not a count of rows.

        With `center`, a constant column is left out of `kept`. With only `standardize`, a column of
        zeros is. With neither option, all are kept. A column that is not kept has the scale 1. A
        column whose squares overflow or underflow is refused.
        """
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
