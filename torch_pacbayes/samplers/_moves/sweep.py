"""A sweep of jumps with the whole slab integrated out, so that the rest of a support can give way.

On correlated columns one feature can replace another only if the other coefficients move too.
With z and d from the `RidgeFit` on the rest B of the support, the odds that j is active are

    exponential weights:  π_{B+j}/π_B · exp(βz_j²/(2d_j) − βσ²),    with no ridge;
    a Gaussian slab:      π_{B+j}/π_B · exp(βz_j²/(2d_j)) · √(2π/(βd_j)) · its density at 0.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..._model.target import Target
from ..._support.distributions import categorical, gamma, normal, uniform
from .hyperparameters import radius_moves
from .jump import open_slot
from .ridge import RidgeFit
from .state import State

_LEAST_JUMPS = 4
_SLOTS_PER_JUMP = 2
# Of the Gaussian slab over the Laplace one, at 0. About here the two differ least where draws fall.
_HEIGHT = 0.7
# Times the least ridge. A column with a smaller pivot is a copy, and lowers only that penalty.
_COPY_PIVOT = 100


def gibbs_sweep(target: Target, state: State, generator: Generator) -> State:
    """Sweep under a Gaussian slab, draw s, and restore the true slab by one Metropolis test.

    First draw t ~ Gamma(k + 1, rate a), where a is R, or max(R₀, ‖s‖₁) if R is learned. Given t,

        the prior ∝ π_J·(t/2)^k·1{‖s‖₁ ≤ R},    or    π_J·(t/2)^k·exp(−ta)/(k + 1),

    and the second is nearly a Laplace slab. The Gaussian has that one's variance, 2/t². The test
    is valid because the jumps are reversible under the Gaussian slab.
    """
    risk, precision = target.risk, state.precision[:, None]

    def reach(slab: Tensor) -> Tensor | float:
        return slab.abs().sum(1).clamp_min(target.radius) if target.learns_radius else target.radius

    rate = gamma(generator, state.size(target) + 1) / reach(state.slab)
    fit = RidgeFit(risk, state.index, state.spike_index, rate[:, None].square() / (2 * precision))
    factor = _HEIGHT * rate[:, None] * (math.pi / (2 * precision)).sqrt()

    def scores() -> Tensor:
        pivots = fit.pivots()
        return fit.correlations.square().mul_(precision).div_(pivots).sub_(pivots.log_()).mul_(0.5)

    def log_prior_odds(size: Tensor) -> Tensor:
        divisor = size + (2 if target.learns_radius else 1)
        return (factor * target.prior.birth_ratio(size) / divisor).log()

    def log_importance(index: Tensor, slab: Tensor) -> Tensor:
        """The true prior over the Gaussian one."""
        log_ratio = state.precision * vecdot(fit.ridges.gather(1, index), slab.square()) / 2
        log_ratio -= math.log(_HEIGHT) * (index != risk.num_features).sum(1, dtype=slab.dtype)
        if target.learns_radius:
            return log_ratio - rate * reach(slab)
        return log_ratio.masked_fill_(slab.abs().sum(1) > state.radius, -math.inf)

    _walk(fit, risk.num_features, scores, log_prior_odds, generator)
    slab = fit.coefficients(normal(generator, rate, *fit.index.shape) * precision.rsqrt())
    # A projection leaves a slab on the ball's surface, where rounding may put it outside.
    before = log_importance(state.index, state.slab * (1 - 1e-12))
    accept = uniform(generator, rate, len(rate)).log() < log_importance(fit.index, slab) - before
    index = fit.index.where(accept[:, None], state.index)
    slab = slab.where(accept[:, None], state.slab)
    state = replace(state, index=index, slab=slab, residual=risk.residual(index, slab))
    for move in radius_moves(target):
        state = move(target, state, generator)
    return state


def subset_sweep(target: Target, state: State, generator: Generator) -> State:
    """Gibbs jumps under exponential weights. The slab is the least-squares fit."""
    fit = _least_squares(target, state)
    _walk(
        fit,
        target.risk.num_features,
        lambda: _gains(target, fit),
        lambda size: _log_birth_odds(target, size),
        generator,
    )
    slab = fit.coefficients()
    return replace(
        state, index=fit.index, slab=slab, residual=target.risk.residual(fit.index, slab)
    )


def subset_inclusion(target: Target, state: State) -> Tensor:
    """P(j ∈ J | the rest of J) under exponential weights, as (C, p)."""
    fit, size = _least_squares(target, state), state.size(target)[:, None]
    outside = _gains(target, fit).add_(_log_birth_odds(target, size))
    # Dropping j raises the squared error by θ_j²/(G⁻¹)_jj.
    pivots = 1 / fit.inverse_diagonal()
    inside = target.precision / 2 * fit.coefficients().square() * pivots
    inside.masked_fill_(pivots < _COPY_PIVOT * fit.ridges.gather(1, state.index), 0.0)
    inside += _log_birth_odds(target, size - 1)
    return outside.scatter_(1, state.index, inside)[:, :-1].sigmoid().float()


def _walk(
    fit: RidgeFit,
    empty: int,
    scores: Callable[[], Tensor],
    log_prior_odds: Callable[[Tensor], Tensor],
    generator: Generator,
) -> None:
    """Empty a slot and refill it, over and over. A feature's log odds are the sum of the two."""
    for _ in range(max(_LEAST_JUMPS, fit.index.shape[1] // _SLOTS_PER_JUMP)):
        slot, size, selection = open_slot(fit.index, empty, generator)
        free = fit.remove(slot)
        log_odds = scores().scatter_(1, fit.index, -math.inf)
        log_odds[:, empty:] = (log_prior_odds(size) + selection.log()).neg_().clamp_max_(1e300)
        fit.insert(slot, categorical(generator, log_odds), free)


def _least_squares(target: Target, state: State) -> RidgeFit:
    return RidgeFit(
        target.risk, state.index, state.spike_index, torch.zeros_like(state.slab[:, :1])
    )


def _gains(target: Target, fit: RidgeFit) -> Tensor:
    pivots = fit.pivots()
    gains = fit.correlations.square().div_(pivots).mul_(target.precision / 2)
    return gains.masked_fill_(pivots < _COPY_PIVOT * fit.ridges, 0.0)


def _log_birth_odds(target: Target, size: Tensor) -> Tensor:
    return (target.prior.birth_ratio(size) / (size + 1)).log() - target.size_penalty
