"""A sweep of jumps between supports, with all the active coefficients (the *slab*) integrated out.

On correlated columns one feature can replace another only if the other coefficients move too. A
chain's *support* J is its set of k active features, out of p. It is kept in *slots*, of which an
empty one has the index p. A *jump* empties one slot, and refills it with a feature or with nothing.
With z and d from the `RidgeFit` on the rest B of the support, the odds that j is active are

    exponential weights:  π_{B+j}/π_B · exp(βz_j²/(2d_j) − βσ²),    with no ridge;
    a Gaussian slab:      π_{B+j}/π_B · exp(βz_j²/(2d_j)) · √(2π/(βd_j)) · its density at 0,

where π is the prior on supports, β the precision of the noise, and σ² the noise variance that
exponential weights take as known. The torch backend makes these jumps in place of numba's.

A `Risk` holds y and the features' `columns` (p + 1, m) on m rows, and the last column is zero.
Integrating out a small Gaussian effect of every feature weights those rows by *discounts*, which a
chain's `spike_index` picks. G_JJ is a support's Gram matrix under them, and `curvatures` is the
whole Gram matrix's diagonal. The slab lies in an ℓ1 ball, whose radius R is fixed, or else learned
under the prior Pareto(ν, R₀).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Generator, Tensor
from torch.linalg import cholesky_ex, solve_triangular, vecdot

from .._model.prior import SubsetPrior
from .._model.risk import Risk
from .._model.target import GaussianTarget
from .._support.tensors import LEAST_PIVOT, categorical, chunks, gamma, normal, uniform
from ._jump import open_slot
from ._state import State, in_turn, radius_moves

_LEAST_JUMPS = 4
_SLOTS_PER_JUMP = 2  # a sweep has one jump for every two slots, and at least `_LEAST_JUMPS`
# The height at 0 of the Gaussian slab over that of the Laplace one. At about this value the two
# densities differ least over the range where draws fall.
_HEIGHT = 0.7
# A column whose d_j is under this multiple of its ridge is a copy of active ones. Adding it would
# lower only the ridge's own penalty, which must not count as a gain.
_COPY_PIVOT = 100


class RidgeFit:
    """The ridge fit on each chain's support, kept up to date as features leave and join.

    z_j is column j's correlation with the fit's residual, and d_j the squared norm of what the
    support leaves of that column, plus its ridge r_j. That is the column's *pivot*. Adding j lowers
    the penalised squared error by z_j²/d_j. The fit holds a root M of (G_JJ + r)⁻¹ = MᵀM, which
    loses half as many digits as the inverse itself would. An empty slot counts as a column of
    zeros. `remove` and `insert` change the fit in place.
    """

    def __init__(self, risk: Risk, index: Tensor, spike_index: Tensor, ridge: Tensor) -> None:
        """Fit the supports `index` (C, slots).

        `ridge` (C, 1) may be 0, since each column also gets a tiny share of its own squared norm.
        """
        self._risk, self.index = risk, index.clone()
        self._chains = torch.arange(len(index), device=index.device)
        curvatures = risk.curvatures[spike_index]
        ridges = ridge + LEAST_PIVOT * curvatures
        self.ridges = ridges.masked_fill_(ridges == 0, 1.0)  # (C, p + 1) r
        self._scales = risk.discounts[spike_index].sqrt()  # (C, m)
        self._y = risk.y * self._scales
        self._columns = risk.select(index).mul_(self._scales[:, None])  # (C, slots, m)

        gram = self._columns @ self._columns.mT
        gram.diagonal(dim1=1, dim2=2).add_(self.ridges.gather(1, index))
        identity = torch.eye(index.shape[1], dtype=gram.dtype, device=gram.device)
        self._root = solve_triangular(cholesky_ex(gram).L, identity, upper=False).contiguous()
        basis = self._root @ self._columns
        residual = self._y - (self._y[:, None] @ basis.mT @ basis)[:, 0]
        self.correlations = (residual * self._scales) @ risk.columns.T  # (C, p + 1) z
        self._pivots = curvatures + self.ridges
        basis *= self._scales[:, None]
        for part in chunks(len(risk.columns), index.numel()):
            self._pivots[:, part] -= (basis @ risk.columns[part].T).square_().sum(1)

    def pivots(self) -> Tensor:
        """Return what the support leaves of each column's squared norm, d, as (C, p + 1)."""
        return self._pivots.clamp_min(self.ridges)

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of (G_JJ + r)⁻¹, as (C, slots)."""
        return self._root.square().sum(1)

    def remove(self, slot: Tensor) -> Tensor:
        """Empty `slot` (C, 1). Returns the unit vector (C, slots, 1) that this frees in M."""
        free = self._root[self._chains, :, slot[:, 0]]
        free = (free * vecdot(free, free).rsqrt()[:, None])[:, :, None]
        combination = free.mT @ self._root
        self._root.addcmul_(free, combination, value=-1)
        self.index.scatter_(1, slot, self._risk.num_features)
        self._update((combination @ self._columns)[:, 0], sign=1)
        return free

    def insert(self, slot: Tensor, feature: Tensor, free: Tensor) -> None:
        """Put `feature` (C, 1) into the `slot` just emptied. `free` is what `remove` returned."""
        column = self._risk.select(feature[:, 0]).mul_(self._scales)
        self._columns[self._chains, slot[:, 0]] = column
        self.index.scatter_(1, slot, feature)
        slopes = column[:, None] @ self._columns.mT @ self._root.mT @ self._root
        combination = slopes[:, 0].neg_().scatter_(1, slot, 1.0)
        new = (combination[:, None] @ self._columns)[:, 0]
        pivot = vecdot(new, new) + vecdot(combination.square(), self.ridges.gather(1, self.index))
        unit = pivot.rsqrt_()[:, None]
        self._root.addcmul_(free, combination.mul_(unit)[:, None])
        self._update(new.mul_(unit), sign=-1)

    def coefficients(self, noise: Tensor | float = 0.0) -> Tensor:
        """Return the fit (C, slots), or a draw around it, given white `noise` of variance 1/β."""
        white = (self._y[:, None] @ self._columns.mT @ self._root.mT)[:, 0] + noise
        slab = (white[:, None] @ self._root)[:, 0]
        return slab.masked_fill_(self.index == self._risk.num_features, 0.0)

    def _update(self, direction: Tensor, sign: int) -> None:
        """Update z and d, as the fit loses (+1) or gains (−1) the `direction` (C, m)."""
        products = (direction * self._scales) @ self._risk.columns.T
        self._pivots.addcmul_(products, products, value=sign)
        self.correlations.addcmul_(products, vecdot(direction, self._y)[:, None], value=sign)


def gibbs_sweep(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Sweep under a Gaussian slab, draw s, and restore the true slab by one Metropolis test.

    First draw t ~ Gamma(k + ν, rate a). A fixed R has ν = 1 and a = R, and a learned one has
    a = max(R₀, ‖s‖₁). Given t,

        the prior ∝ π_J·(t/2)^k·1{‖s‖₁ ≤ R},    or    π_J·(t/2)^k·exp(−ta)·k!/Γ(k + ν + 1),

    for a fixed and a learned R. The second is nearly a Laplace density of rate t, and the Gaussian
    slab is given that density's variance, 2/t². The test is valid because the jumps are reversible
    under the Gaussian slab.
    """
    risk, precision = target.risk, state.precision[:, None]

    def reach(slab: Tensor) -> Tensor | float:
        return slab.abs().sum(1).clamp_min(target.radius) if target.learns_radius else target.radius

    tail = target.radius_tail if target.learns_radius else 0.0
    rate = gamma(generator, state.size(target) + max(1.0, tail)) / reach(state.slab)
    fit = RidgeFit(risk, state.index, state.spike_index, rate[:, None].square() / (2 * precision))
    factor = _HEIGHT * rate[:, None] * (math.pi / (2 * precision)).sqrt()

    def scores() -> Tensor:
        pivots = fit.pivots()
        return fit.correlations.square().mul_(precision).div_(pivots).sub_(pivots.log_()).mul_(0.5)

    def log_prior_odds(size: Tensor) -> Tensor:
        return (factor * target.prior.birth_ratio(size) / (size + 1 + tail)).log()

    def log_importance(index: Tensor, slab: Tensor) -> Tensor:
        """Return the log of the true prior over the Gaussian one."""
        log_ratio = state.precision * vecdot(fit.ridges.gather(1, index), slab.square()) / 2
        log_ratio -= math.log(_HEIGHT) * (index != risk.num_features).sum(1, dtype=slab.dtype)
        if target.learns_radius:
            return log_ratio - rate * reach(slab)
        return log_ratio.masked_fill_(slab.abs().sum(1) > state.radius, -math.inf)

    _sweep(fit, target.prior, scores, log_prior_odds, generator)
    slab = fit.coefficients(normal(generator, rate, *fit.index.shape) * precision.rsqrt())
    # A projection leaves a slab on the ball's surface, where rounding may put it outside.
    before = log_importance(state.index, state.slab * (1 - 1e-12))
    accept = uniform(generator, rate, len(rate)).log() < log_importance(fit.index, slab) - before
    index = fit.index.where(accept[:, None], state.index)
    slab = slab.where(accept[:, None], state.slab)
    state = state.moved(target, index, slab)
    return in_turn(radius_moves(target), target, state, generator)


def subset_sweep(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Make Gibbs jumps under exponential weights, and set the slab to the least-squares fit."""
    fit = _least_squares(target, state)
    scores, log_prior_odds = partial(_gains, target, fit), partial(_log_birth_odds, target)
    _sweep(fit, target.prior, scores, log_prior_odds, generator)
    return state.moved(target, fit.index, fit.coefficients())


def subset_inclusion(target: GaussianTarget, state: State) -> Tensor:
    """Return each feature's inclusion (C, p) given the rest of J, under exponential weights."""
    fit, size = _least_squares(target, state), state.size(target)[:, None]
    outside = _gains(target, fit).add_(_log_birth_odds(target, size))
    # Dropping j raises the squared error by θ_j²/(G⁻¹)_jj.
    pivots = 1 / fit.inverse_diagonal()
    inside = target.precision / 2 * fit.coefficients().square() * pivots
    inside.masked_fill_(pivots < _COPY_PIVOT * fit.ridges.gather(1, state.index), 0.0)
    inside += _log_birth_odds(target, size - 1)
    return target.prior.tilt(outside.scatter_(1, state.index, inside))[:, :-1].sigmoid().float()


def _sweep(
    fit: RidgeFit,
    prior: SubsetPrior,
    scores: Callable[[], Tensor],
    log_prior_odds: Callable[[Tensor], Tensor],
    generator: Generator,
) -> None:
    """Empty a slot of `fit` and refill it by a Gibbs draw, over and over, in place.

    A feature's log odds are its log prior weight, plus its entry in `scores()` (C, p + 1), plus
    `log_prior_odds` at the size of the rest of the support.
    """
    empty = prior.num_features
    for _ in range(max(_LEAST_JUMPS, fit.index.shape[1] // _SLOTS_PER_JUMP)):
        slot, size, selection = open_slot(fit.index, empty, generator)
        free = fit.remove(slot)
        log_odds = prior.tilt(scores()).scatter_(1, fit.index, -math.inf)
        # Column p stands for an empty slot, and takes the inverse of what all the features share.
        log_odds[:, empty:] = (log_prior_odds(size) + selection.log()).neg_().clamp_max_(1e300)
        fit.insert(slot, categorical(generator, log_odds), free)


def _least_squares(target: GaussianTarget, state: State) -> RidgeFit:
    """Fit each chain's support with no more ridge than keeps copied columns solvable."""
    no_ridge = torch.zeros_like(state.slab[:, :1])
    return RidgeFit(target.risk, state.index, state.spike_index, no_ridge)


def _gains(target: GaussianTarget, fit: RidgeFit) -> Tensor:
    """Return what adding each feature adds to the log likelihood (C, p + 1): 0 for a copy."""
    pivots = fit.pivots()
    gains = fit.correlations.square().div_(pivots).mul_(target.precision / 2)
    return gains.masked_fill_(pivots < _COPY_PIVOT * fit.ridges, 0.0)


def _log_birth_odds(target: GaussianTarget, size: Tensor) -> Tensor:
    """Return the log prior odds, less the size penalty, of a birth in a subset of this `size`."""
    return (target.prior.birth_ratio(size) / (size + 1)).log() - target.size_penalty
