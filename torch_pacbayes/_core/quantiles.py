"""Intervals of mixtures of normals."""

import torch
from torch import Tensor

from .draws import spaced

QUANTILE_POINTS = 4096
_HIGHEST_LEVEL = 0.9999
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def num_points(level: float) -> int:
    """Enough to put ten points in each tail."""
    if level > _HIGHEST_LEVEL:
        raise ValueError(
            f"level must be at most {_HIGHEST_LEVEL}, but got {level}: the draws cannot resolve "
            "tails that thin."
        )
    return max(QUANTILE_POINTS, int(20 / (1 - level)))


def mixture_interval(mean: Tensor, variance: Tensor, level: float) -> Tensor:
    """Central intervals (2, r) of r equal mixtures of normals, given as (components, r).

    Each component is paired with evenly spread normal quantiles. That needs no root finding,
    and a point mass at zero gives a bound of exactly zero.
    """
    count = num_points(level)
    ranks = (torch.arange(count, dtype=mean.dtype, device=mean.device) * _GOLDEN_RATIO).frac()
    quantiles = torch.special.ndtri((ranks.argsort().argsort().to(mean.dtype) + 0.5) / count)
    component = spaced(len(mean), count, mean.device)
    points = torch.addcmul(mean.T[:, component], variance.sqrt().T[:, component], quantiles)
    tail = min(round(count * (1 - level) / 2), count // 2 - 1) + 1
    lower = points.topk(tail, largest=False, sorted=False).values.amax(1)
    upper = points.topk(tail, sorted=False).values.amin(1)
    return torch.stack([lower, upper])
