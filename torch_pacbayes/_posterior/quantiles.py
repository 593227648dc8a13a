"""Intervals of mixtures of normals."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from .._support.numerics import spaced

QUANTILE_POINTS = 4096
_HIGHEST_LEVEL = 0.9999
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def num_points(level: float) -> int:
    """The number of points for an interval, which is enough to put ten in each tail."""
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
    if len(mean) > count:
        kept = spaced(len(mean), count, mean.device)
        mean, variance = mean[kept], variance[kept]
    mean, std = mean.T.contiguous(), variance.sqrt().T.contiguous()
    tail = min(round(count * (1 - level) / 2), count // 2 - 1) + 1
    lower, upper = (
        sign * _nth_lowest(sign * mean, std, _layers(count, mean.shape[1], sign, mean.device), tail)
        for sign in (1, -1)
    )
    return torch.stack([lower, upper])


@lru_cache(maxsize=8)
def _layers(count: int, num_components: int, sign: int, device: torch.device) -> Tensor:
    """Each component's share of `count` normal quantiles, times `sign`, as (layers, components).

    They rise from layer to layer, and are NaN where a component has run out.
    """
    points = torch.arange(count, device=device)
    ranks = (points.double() * _GOLDEN_RATIO).frac().argsort().argsort()
    components = spaced(num_components, count, device)
    layers = points - torch.searchsorted(components, components)
    table = torch.full((int(layers.max()) + 1, num_components), torch.nan, device=device).double()
    table[layers, components] = sign * torch.special.ndtri((ranks.double() + 0.5) / count)
    return table.sort(0).values


def _nth_lowest(mean: Tensor, std: Tensor, layers: Tensor, n: int) -> Tensor:
    """The n-th lowest (r,) of the points mean + std·quantile, for components given as (r, N).

    The lowest points are in the first few layers. A row is settled once no point of the next layer
    is under its n-th lowest so far, and most rows never see the other layers.
    """
    bounds, rows = mean[:, 0].clone(), torch.arange(len(mean), device=mean.device)
    lowest, start, end = mean[:, :0], 0, math.ceil(3 * n / mean.shape[1])
    while len(rows):
        points = torch.addcmul(mean[:, None], std[:, None], layers[start:end]).flatten(1)
        lowest = _lowest(torch.cat([lowest, points], dim=1) if start else points, n)
        bounds[rows] = lowest[:, -1]
        if end >= len(layers):
            break
        coming = torch.addcmul(mean, std, layers[end]).nan_to_num_(math.inf).amin(1)
        unsettled = (coming < lowest[:, -1]).nonzero()[:, 0]
        rows, mean, std, lowest = (v.index_select(0, unsettled) for v in (rows, mean, std, lowest))
        start, end = end, 2 * end
    return bounds


def _lowest(points: Tensor, n: int) -> Tensor:
    """The n lowest in each row, with the highest of them last. NaN is above all else."""
    if not points.is_cpu or torch.compiler.is_compiling():
        return points.topk(n, largest=False).values
    points.numpy().partition(n - 1)  # several times as fast as torch's selection
    return points[:, :n]
