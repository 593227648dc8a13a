"""The jump with the whole slab integrated out, so that the rest of the support can give way.

Given the rest B of the support, let z_j be column j's correlation with the residual of a ridge
fit on B, and d_j the squared norm of what B leaves of that column. Adding j lowers the squared
error by z_j²/d_j. With the ridge r, the odds that j is active are

    exponential weights:  π_{B+j}/π_B · exp(βz_j²/(2d_j) − βσ²),    with r negligible;
    Gibbs:                c_{b+1}/c_b · √(2π/(βd_j)) · exp(βz_j²/(2d_j)),    with βr = (b+1)²/(2R²).

For Gibbs that is a Gaussian slab, since a flat one would give a duplicate column infinite odds.
The move draws s from it, and a Metropolis test then restores the ball.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.linalg import solve_triangular

from ..._core.distributions import categorical, normal, uniform
from ..._core.target import Target
from ..._core.weights import LEAST_PIVOT, WeightsTarget
from .._state import State
from .jump import HALF, open_slot

# Added to the share of a column that is new. As with `HALF`, rounding must not overrate a gain.
_FLOAT32_PIVOT = 2e-6


@dataclass(frozen=True)
class RidgeFit:
    """The ridge fit on each chain's support, with G + r = LLᵀ."""

    target: Target
    state: State
    ridge: Tensor  # (C, 1) r, before the share that keeps dependent columns defined
    factor: Tensor  # (C, slots, slots) L
    basis: Tensor  # (C, slots, m) L⁻¹Φ_JᵀW
    projection: Tensor  # (C, slots, 1) L⁻¹Φ_JᵀWy
    residual: Tensor  # (C, m)

    @classmethod
    def on(cls, target: Target, state: State, index: Tensor, ridge: Tensor) -> "RidgeFit":
        risk = target.risk
        columns = risk.select(index)
        weighted = columns * risk.row_weights[state.level][:, None]
        gram = weighted @ columns.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += ridge + LEAST_PIVOT * diagonal + (diagonal == 0) * (ridge == 0)
        factor = torch.linalg.cholesky_ex(gram).L
        basis = solve_triangular(factor, weighted, upper=False)
        projection = basis @ risk.targets[:, None]
        fitted = solve_triangular(factor.mT, projection, upper=True).mT @ columns
        return cls(target, state, ridge, factor, basis, projection, risk.targets - fitted[:, 0])

    def solve(self, values: Tensor) -> Tensor:
        """L⁻ᵀ times `values` (C, slots, 1), as (C, slots)."""
        return solve_triangular(self.factor.mT, values, upper=True)[:, :, 0]

    def score_all(self) -> Tensor:
        """The log odds of every feature less the prior's part, roughly: float32 (C, p + 1)."""
        risk, level = self.target.risk, self.state.level
        root_precision = self.state.precision.sqrt()[:, None]
        norms = risk.fast_column_norms.index_select(0, level)
        explained = risk.fast_products(self.basis).div_(norms[:, None]).square_().sum(1)
        shares = explained.neg_().add_(1).clamp_min_(0).add_(_FLOAT32_PIVOT)
        roots = torch.hypot(shares.sqrt_().mul_(norms), self.ridge.sqrt().float())
        centers = risk.fast_correlations(self.residual, level, root_precision).div_(roots)
        return self._score(centers.square_().mul_(HALF), roots.mul_(root_precision.float()))

    def score(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For the features `index` (C, k), exactly: the same, z, d, and L⁻¹G_Jj (C, slots, k)."""
        risk, level, precision = self.target.risk, self.state.level, self.state.precision[:, None]
        overlap = self.basis @ risk.select(index).mT
        curvature = risk.curvatures[level[:, None], index]
        pivot = (curvature - overlap.square().sum(1)).clamp_min(0)
        pivot += self.ridge + LEAST_PIVOT * curvature + 1e-200
        correlation = risk.correlations(index, 0.0, self.residual, level)
        gain = precision * correlation.square() / (2 * pivot)
        return self._score(gain, (precision * pivot).sqrt()), correlation, pivot, overlap

    def _score(self, gain: Tensor, root_curvature: Tensor) -> Tensor:
        return gain if isinstance(self.target, WeightsTarget) else gain - root_curvature.log()


def collapsed_jump(target: Target, state: State, generator: Generator) -> State:
    """As `jump`, but every coefficient is refitted or redrawn along with the one slot."""
    nothing, is_gibbs = target.risk.num_features, not isinstance(target, WeightsTarget)
    slot, old, index, size, selection = open_slot(target, state, generator)
    precision, radius = state.precision[:, None], state.radius[:, None]
    slab_precision = ((size + 1) / radius).square() / 2  # 0 without a ball
    fit = RidgeFit.on(target, state, index, slab_precision / precision)

    scores = fit.score_all().scatter_(1, index, -math.inf)
    log_factor = _log_prior_odds(target, state, size) + selection.log()
    scores[:, nothing:] = log_factor.neg_().clamp_max_(1e30)
    new = categorical(generator, scores)
    pair = torch.cat([new, old], dim=1)
    exact, correlation, pivot, overlap = fit.score(pair)
    error = (exact - scores.gather(1, pair)).masked_fill_(pair == nothing, 0)
    log_ratio = error[:, 0] - error[:, 1]

    # The new coefficient, and then the rest given it.
    value, projection = (correlation / pivot)[:, :1], fit.projection
    if is_gibbs:
        noise = normal(generator, value, *index.shape) / precision.sqrt()
        value = value + noise.gather(1, slot) / pivot[:, :1].sqrt()
        projection = projection + (noise * (index != nothing))[:, :, None]
    value = value.masked_fill(new == nothing, 0.0)
    slab = fit.solve(projection - overlap[:, :, :1] * value[:, :, None]).scatter(1, slot, value)
    if is_gibbs:
        log_ratio += slab_precision[:, 0] * (slab.square() - state.slab.square()).sum(1) / 2
        log_ratio.masked_fill_(slab.abs().sum(1) > state.radius, -math.inf)

    accept = (uniform(generator, slab, len(slab)).log() < log_ratio)[:, None]
    index, slab = (
        index.scatter(1, slot, new).where(accept, state.index),
        slab.where(accept, state.slab),
    )
    return replace(state, index=index, slab=slab, residual=target.risk.residual(index, slab))


def collapsed_inclusion(target: WeightsTarget, state: State) -> Tensor:
    """P(j ∈ J | the rest of J) under exponential weights, as (C, p)."""
    size = state.size(target)[:, None]
    fit = RidgeFit.on(target, state, state.index, torch.zeros_like(size))
    outside = fit.score_all().add_(_log_prior_odds(target, state, size).float()).sigmoid_()
    identity = torch.eye(state.index.shape[1], dtype=size.dtype, device=size.device)
    # Dropping j raises the squared error by θ_j²/(G⁻¹)_jj.
    variances = solve_triangular(fit.factor, identity, upper=False).square().sum(1)
    gain = target.precision * fit.solve(fit.projection).square() / (2 * variances)
    inside = torch.sigmoid(gain + _log_prior_odds(target, state, size - 1))
    return outside.scatter_(1, state.index, inside.float())[:, :-1]


def _log_prior_odds(target: Target, state: State, size: Tensor) -> Tensor:
    """The part of the log odds above that is the same for every feature, given b = `size`."""
    birth = target.prior.birth_ratio(size)
    if isinstance(target, WeightsTarget):
        return (birth / (size + 1)).log() - target.precision * target.known_noise
    return (birth * math.sqrt(math.pi / 2) / state.radius[:, None]).log()
