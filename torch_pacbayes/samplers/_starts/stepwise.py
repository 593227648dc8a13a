"""Stepwise least squares: features in a promising order, and the likeliest fit on the first few.

Forward selection goes well past the point where a feature seems worth adding. With dozens of
effects, each is lost in the noise that the others make until nearly all are in.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._model.target import Target
from ..._support.numerics import LEAST_PIVOT, chunks

_LONGEST_PATH = 512
_POOL, _PICKS = 256, 8
_FAINT_PIVOT, _SIGNIFICANT = 100 * LEAST_PIVOT, 5.0  # the second is in standard errors


def forward_selection(target: Target) -> Tensor:
    """Features in the order in which each lowers the squared error most.

    A few at a time are picked from a pool of the most promising, so that they share one product
    with all the columns. A column's pivot, the squared norm of what the picks leave of it, is kept
    up by subtraction, and is computed afresh once it has lost its digits that way.
    """
    risk = target.risk
    basis = risk.y.new_zeros(min(_path_length(target), _LONGEST_PATH), len(risk.y))
    correlations, pivots = risk.columns @ risk.y, risk.curvatures[0].clone()
    least = LEAST_PIVOT * pivots
    order: list[int] = []
    while (start := len(order)) < len(basis):
        lost = ((pivots <= least) & least.isfinite()).nonzero()[:, 0]
        for part in (lost[each] for each in chunks(len(lost), len(risk.y))):
            left = _remainders(risk.columns[part], basis[:start])
            correlations[part], pivots[part] = left @ risk.y, left.square().sum(1)
            is_spanned = pivots[part] <= target.finest_pivot * risk.curvatures[0, part]
            least[part] = (LEAST_PIVOT * pivots[part]).masked_fill_(is_spanned, math.inf)
        pool = _gains(correlations, pivots, least).topk(min(_POOL, len(pivots))).indices
        columns, nearby = risk.columns[pool], (correlations[pool], pivots[pool], least[pool])
        for count in range(start, min(start + _PICKS, len(basis))):
            gain, best = _gains(*nearby).max(0)
            if gain <= target.error_floor:
                break
            column = _remainders(columns[best], basis[:count])
            basis[count] = column / column.norm()
            _project_out(basis[count : count + 1], columns, risk.y, *nearby[:2])
            order.append(int(pool[best]))
            least[order[-1]] = nearby[2][best] = math.inf
        if len(order) == start:
            break
        _project_out(basis[start : len(order)], risk.columns, risk.y, correlations, pivots)
    return torch.tensor(order, dtype=torch.long, device=basis.device)


def _path_length(target: Target) -> int:
    """How many features to order. Near n any fit exactly, and the wider the table, the sooner."""
    residual_dof, num_features = target.residual_dof, target.risk.num_features
    if num_features < residual_dof:
        return num_features
    return int(residual_dof * min(2 / 3, 1.5 / (1 + math.log(num_features / residual_dof))))


def _remainders(columns: Tensor, basis: Tensor) -> Tensor:
    """What an orthonormal `basis` leaves of `columns`. A second pass takes out the rounding."""
    for _ in range(2):
        columns = columns - columns @ basis.T @ basis
    return columns


def _gains(correlations: Tensor, pivots: Tensor, least_pivots: Tensor) -> Tensor:
    return (correlations.square() / pivots).masked_fill_(pivots <= least_pivots, 0)


def _project_out(
    directions: Tensor, columns: Tensor, y: Tensor, correlations: Tensor, pivots: Tensor
) -> None:
    """Take orthonormal `directions` out of the columns' correlations and pivots, in place."""
    overlaps = directions @ columns.T
    correlations -= (directions @ y) @ overlaps
    pivots -= overlaps.square_().sum(0)


@dataclass(frozen=True)
class LeastSquares:
    """The least-squares fit on k features."""

    index: Tensor  # (k,)
    slab: Tensor  # (k,)
    residual: Tensor  # (m,)
    log_mass: float  # of its support, by Laplace's approximation

    @property
    def error(self) -> float:
        return float(self.residual.square().sum())


def best_fit(target: Target, order: Tensor) -> LeastSquares:
    """The likeliest fit on the first few of `order` (K,), as given or by falling significance.

    Significance is taken in the fit on all K, which weeds out those that were picked by mistake.
    Among close columns it changes as others go, so the weeding is repeated while it helps.
    """
    given, by_significance = _best_prefix(target, order)
    fit = max(given, _best_prefix(target, by_significance)[0], key=lambda fit: fit.log_mass)
    return best_fit(target, fit.index) if 1 < len(fit.index) < len(order) else fit


def extended(target: Target, fit: LeastSquares, more: Tensor) -> LeastSquares:
    """The best fit on the features of `fit` and `more`, or `fit` itself if that is no better."""
    order = list(dict.fromkeys(fit.index.tolist() + more.tolist()))[: target.residual_dof - 1]
    if len(order) <= len(fit.index):
        return fit
    found = best_fit(target, fit.index.new_tensor(order))
    return found if found.log_mass > fit.log_mass + 1e-6 else fit


def _best_prefix(target: Target, order: Tensor) -> tuple[LeastSquares, Tensor]:
    """The likeliest fit on a prefix of `order`, and `order` by falling |t| in the fit on all."""
    risk, columns = target.risk, target.risk.select(order[: len(target.risk.y)])
    orthogonal, triangle = torch.linalg.qr(columns.T)
    steps, pivots = risk.y @ orthogonal, triangle.diagonal().square() / columns.square().sum(1)
    is_new, is_faint = pivots > target.finest_pivot, pivots < _FAINT_PIVOT
    # Exponential weights have no prior against the huge coefficients of a faint difference, so
    # they would take in by chance the rounding that sets two copies apart.
    if not (steps[is_new & is_faint].square() >= _SIGNIFICANT**2 * target.known_noise).any():
        is_new &= ~is_faint
    if len(is_new) < len(order) or not is_new.all():
        return _best_prefix(target, order[: len(is_new)][is_new])
    identity = torch.eye(len(order), dtype=triangle.dtype, device=order.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)

    def running(values: Tensor) -> Tensor:
        """The sums of the first 0 … K `values`."""
        return torch.cat([values.new_zeros(1, *values.shape[1:]), values.cumsum(0)])

    fits, sizes = running((inverse * steps).T), running(torch.ones_like(steps))
    # Summed from the far end, since ‖y‖² less the explained part would lose a tiny error.
    errors = running(steps.square().flip(0)).flip(0)
    errors += (risk.y - orthogonal @ steps).square().sum()
    masses = target.log_prior(sizes, fits.abs().sum(1)) + target.log_likelihood(errors)
    masses += target.log_volume(sizes, errors, running(triangle.diagonal().abs().log()))
    masses += running(target.prior.tilt(torch.zeros_like(steps), order))
    mass, size = masses.nan_to_num(-math.inf).max(0)
    slab = fits[size, :size]
    fit = LeastSquares(order[:size], slab, risk.y - slab @ columns[:size], float(mass))
    return fit, order[(fits[-1].abs() / inverse.norm(dim=1)).argsort(descending=True)]
