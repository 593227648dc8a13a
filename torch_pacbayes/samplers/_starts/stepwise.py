"""Forward selection, carried well past the point where a feature seems worth adding.

With dozens of effects, each is lost in the noise that the others make until nearly all are in.
"""

import math

import torch
from torch import Tensor

from ..._core.target import Target
from ..._core.weights import LEAST_PIVOT

_LONGEST_PATH = 512
_POOL, _PICKS = 256, 8


def forward_selection(target: Target) -> Tensor:
    """Features in the order in which each lowers the squared error most.

    A few at a time are picked from a pool of the most promising, so that they share one product
    with all the columns.
    """
    risk = target.risk
    basis = risk.targets.new_zeros(min(_path_length(target), _LONGEST_PATH), len(risk.targets))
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


def _path_length(target: Target) -> int:
    """Near n features any choice fits exactly, and the wider the table, the sooner that sets in."""
    num_rows, num_features = target.num_rows, target.risk.num_features
    if num_features < num_rows:
        return num_features
    return int(num_rows * min(2 / 3, 1.5 / (1 + math.log(num_features / num_rows))))


def _gains(correlations: Tensor, pivots: Tensor, least_pivots: Tensor) -> Tensor:
    return (correlations.square() / pivots).masked_fill_(pivots <= least_pivots, 0)


def _project_out(
    directions: Tensor, columns: Tensor, targets: Tensor, correlations: Tensor, pivots: Tensor
) -> None:
    """Take orthonormal `directions` out of the columns' correlations and pivots, in place."""
    overlaps = directions @ columns.T
    correlations -= (directions @ targets) @ overlaps
    pivots -= overlaps.square_().sum(0)
