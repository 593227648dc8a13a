"""A start for some of the chains, found by stepwise least squares.

With dozens of effects, each is lost in the noise that the others make until nearly all are in.
Chains that add one feature at a time do not cross that valley, and agree on the wrong side of it.
"""

import math

import torch
from torch import Tensor

from .._core.target import Target
from .._core.weights import LEAST_PIVOT

_LONGEST_PATH = 512
_POOL, _PICKS = 256, 8


def likeliest_start(target: Target) -> tuple[Tensor, Tensor]:
    """The index and the slab, each (k,), of the best least-squares fit on two nested paths.

    One path is forward selection. The other has its features by falling significance in the last
    fit, which weeds out the ones that were picked by mistake.
    """
    order = _forward_selection(target)
    fits, scores, significance = _nested_fits(target, order)
    reordered = order[significance.argsort(descending=True)]
    other_fits, other_scores, _ = _nested_fits(target, reordered)
    if other_scores.max() > scores.max():
        order, fits, scores = reordered, other_fits, other_scores
    size = int(scores.argmax())
    return order[:size], fits[size, :size]


def _forward_selection(target: Target) -> Tensor:
    """Features in the order in which each lowers the squared error most.

    A few at a time are picked from a pool of the most promising, so that they share one product
    with all the columns.
    """
    risk, num_rows = target.risk, target.num_rows
    # Near n features any choice fits exactly, so a wide path stops well short of that.
    length = risk.num_features if risk.num_features < num_rows else 2 * num_rows // 3
    basis = risk.targets.new_zeros(min(length, _LONGEST_PATH), len(risk.targets))
    correlations, pivots = risk.columns @ risk.targets, risk.curvatures[0].clone()
    least = LEAST_PIVOT * pivots
    order: list[int] = []
    while (start := len(order)) < len(basis):
        pool = _gains(correlations, pivots, least).topk(min(_POOL, len(pivots))).indices
        columns, nearby = risk.columns[pool], (correlations[pool], pivots[pool], least[pool])
        for count in range(start, min(start + _PICKS, len(basis))):
            gain, best = _gains(*nearby).max(0)
            if gain <= target.error_floor:
                break
            column = columns[best] - (basis[:count] @ columns[best]) @ basis[:count]
            basis[count] = column / column.norm()
            _project_out(basis[count : count + 1], columns, risk.targets, *nearby[:2])
            order.append(int(pool[best]))
        if len(order) == start:
            break
        _project_out(basis[start : len(order)], risk.columns, risk.targets, correlations, pivots)
    return torch.tensor(order, dtype=torch.long, device=basis.device)


def _gains(correlations: Tensor, pivots: Tensor, least_pivots: Tensor) -> Tensor:
    return (correlations.square() / pivots).masked_fill_(pivots <= least_pivots, 0)


def _project_out(
    directions: Tensor, columns: Tensor, targets: Tensor, correlations: Tensor, pivots: Tensor
) -> None:
    """Take orthonormal `directions` out of the columns' correlations and pivots, in place."""
    overlaps = directions @ columns.T
    correlations -= (directions @ targets) @ overlaps
    pivots -= overlaps.square_().sum(0)


def _nested_fits(target: Target, order: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For the first 0 … K features of `order`: their fits (K + 1, K) and log masses (K + 1,).

    The masses are Laplace's approximation. Also returns each feature's |t| in the last fit (K,).
    """
    risk, count = target.risk, len(order)
    orthogonal, triangle = torch.linalg.qr(risk.select(order).T)
    identity = torch.eye(count, dtype=triangle.dtype, device=order.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
    steps = risk.targets @ orthogonal

    def with_empty(values: Tensor) -> Tensor:
        return torch.cat([values.new_zeros(1, *values.shape[1:]), values.cumsum(0)])

    fits, size = with_empty((inverse * steps).T), with_empty(torch.ones_like(steps))
    error = (risk.targets.square().sum() - with_empty(steps.square())).clamp_min(0)
    scores = target.log_prior(size, fits.abs().sum(1)) + target.log_likelihood(error)
    scores += target.log_volume(size, error, with_empty(triangle.diagonal().abs().log()))
    return fits, scores.nan_to_num(-math.inf), fits[-1].abs() / inverse.norm(dim=1)
