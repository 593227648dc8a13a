"""How long a run warms up, when it needs more work, and when it may stop.

What changes between blocks of steps: the starting holds, step sizes and recent frequencies.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.prior import project
from .._model.search import likeliest_start
from .._model.target import Target
from .._support.tensors import FINEST_PIVOT
from ._diagnostics import Errors
from ._state import State, chain_spike_prior, place
from ._trace import Block, counts

_WARMUP_BLOCK, _BLOCK = 5, 10  # steps
# The worst of a dozen R-hats averages 1.03 on 8 × 30 independent draws, so no aim is lower.
_LEAST_RHAT_EXCESS = 0.05
# Of the usual limit. An error is one standard deviation, so two runs that only just meet that
# limit can differ by 0.2 on some feature.
_INCLUSION_AIM = 0.6
_MOST_SIZE_FOR_AIMS = 40  # a step's cost grows as the cube of the support's size


def usual_limits(tolerance: float) -> Errors:
    """The errors under which a run has converged, if it has no `inclusion_tolerance` of its own."""
    return Errors(fit_error=tolerance, inclusion_error=tolerance / 2)


_USUAL_LIMITS = usual_limits(0.1)  # at which the caps below are stated


class Goal(NamedTuple):
    """What a run works toward: its limits, or aims that are stricter."""

    errors: Errors
    rhat: float = math.inf

    def shortfalls(self, errors: Errors, rhat: float) -> tuple[float, float]:
        """How many times the work so far the inclusion needs, and how many the fit needs."""
        fit, inclusion = ((e / aim) ** 2 for e, aim in zip(errors, self.errors, strict=True))
        return inclusion, max(fit, (rhat - 1) / (self.rhat - 1))


@dataclass(frozen=True)
class Schedule:
    """How many chains run, and for how many steps. The caps count the warm-up."""

    num_chains: int  # on this rank
    num_warmup: int
    first_check: int
    least_kept: int
    inclusion_cap: int  # where a run gives up on its limit for `inclusion_error`
    fit_cap: int  # the same for `fit_error`
    aim_cap: int = 0  # the same for its aims
    held_block: int = 5  # the steps between adaptations, while the chains are held apart
    kept_share: float = 0.5  # of all the steps so far: the earlier ones are dropped
    patience: float = 1.0  # the share of a cap that even a hopeless run is given
    growth: float = 0.25  # of the run, from one check to the next
    fixed_length: int | None = None  # the steps to keep, if the user has set them
    limits: Errors = _USUAL_LIMITS  # the errors under which the run has converged

    @property
    def num_held(self) -> int:
        """The first steps of the warm-up, which hold the chains apart."""
        return self.num_warmup // 2

    @property
    def least_length(self) -> int:
        """The steps that the run keeps in any case."""
        return self.fixed_length or self.least_kept

    @property
    def most_prediction_rhat(self) -> float:
        """The R-hat of a prediction from which the chains plainly disagree about it.

        It is √2, where they differ by as much as each one varies, or more under a loose tolerance.
        """
        return math.hypot(1, max(1, self.limits.fit_error / _USUAL_LIMITS.fit_error))

    def block_length(self, num_taken: int, until_check: int) -> int:
        """The steps of the next block, after `num_taken`. It ends at the next check or sooner."""
        if num_taken < self.num_held:
            return min(self.held_block, self.num_held - num_taken)
        if num_taken < self.num_warmup:
            return min(_WARMUP_BLOCK, self.num_warmup - num_taken)
        # Even the shortest run needs two halves to compare.
        return min(_BLOCK, self.least_length // 3, until_check)

    def next_check(self, num_kept: int) -> int:
        """The kept steps at which the errors are next checked, after a check at `num_kept`."""
        growth = _BLOCK * math.ceil(self.growth * (self.num_warmup + num_kept) / _BLOCK)
        step = num_kept + growth if num_kept else self.first_check
        return min(step, self.fixed_length or step)

    def may_stop(self, errors: Errors, num_steps: int) -> bool:
        """Whether each error is under its limit, or has had its steps. Those grow as 1/limit².

        An error is hopeless if it would miss its limit at the cap even by falling as 1/steps.
        """
        limits, caps = self.limits, (self.fit_cap, self.inclusion_cap)
        for error, limit, usual, cap in zip(errors, limits, _USUAL_LIMITS, caps, strict=True):
            spent = num_steps / (cap * max(1.0, (usual / limit) ** 2))
            is_hopeless = spent >= self.patience and error * spent > limit
            if not (error < limit or spent >= 1 or is_hopeless):
                return False
        return True

    def waits_for_agreement(self, prediction_rhat: float, num_steps: int) -> bool:
        """Whether the chains disagree about the predictions, and get more steps to mend that."""
        has_time = self.fixed_length is None and num_steps < self.patience * self.inclusion_cap
        return has_time and not prediction_rhat < self.most_prediction_rhat

    def aims(self, num_steps: int, support_size: float) -> Goal | None:
        """What a run that meets its limits still goes on toward, while that costs little."""
        tolerance, limit = self.limits
        if num_steps >= self.aim_cap or support_size > _MOST_SIZE_FOR_AIMS or limit == math.inf:
            return None
        inclusion = min(limit, _INCLUSION_AIM * max(limit, _USUAL_LIMITS.inclusion_error))
        rhat = 1 + max(_LEAST_RHAT_EXCESS, tolerance / 2)
        return Goal(Errors(tolerance, inclusion), rhat)


TORCH_SCHEDULE = Schedule(
    num_chains=16, num_warmup=30, first_check=30, least_kept=30, inclusion_cap=300, fit_cap=1500
)
SGLD_SCHEDULE = Schedule(
    num_chains=32, num_warmup=160, first_check=160, least_kept=160, inclusion_cap=1600, fit_cap=8000
)
WALK_SCHEDULE = Schedule(
    num_chains=16,
    num_warmup=10,
    held_block=1,
    first_check=20,
    least_kept=30,
    kept_share=0.75,
    inclusion_cap=120,
    fit_cap=120,
    aim_cap=80,
    patience=0.5,
    growth=0.1,
)
CLASS_SCHEDULE = Schedule(
    num_chains=16,
    num_warmup=30,
    held_block=2,
    first_check=40,
    least_kept=40,
    kept_share=0.75,
    inclusion_cap=400,
    fit_cap=400,
    aim_cap=240,
    patience=0.5,
)
# A ball that binds turns most of the walk's jumps down, and leaves the work to torch's.
# Gradients through the posterior need a fixed ball, and are third moments, which want more draws.
FIXED_BALL_SCHEDULE = replace(TORCH_SCHEDULE, least_kept=60, aim_cap=120)


_GREEDY_PRECISIONS = (3.0, 20.0)  # in units of 1/Var y
_WIDENING = 2
_ACCEPTANCE = 0.4
_FEATURES_COMPARED = 32
_CLOSE_CORRELATION = 0.7
_MOST_RIDGE_PENALTY = 0.01


def hold(target: Target, state: State) -> State:
    """Start the chains from all sides, so that sparse and dense modes are both found.

    Of every four chains, two are held at τ = 0 with a large β, which makes them greedy. One
    starts from stepwise least squares, and one is held at a large τ if it may take one.
    """
    tuning = state.tuning
    chains = torch.arange(len(state.spike_index), device=state.spike_index.device)
    greedy, searched, dense = chains % 4 < 2, chains % 4 == 2, chains % 4 == 3
    state = place(target, state, searched, *likeliest_start(target))
    if target.learns_spike:
        grid_size = len(target.spike_prior)
        spike_index = torch.where(dense & ~tuning.pinned, 2 * grid_size // 3, 0)
        spike_prior = torch.nn.functional.one_hot(spike_index, grid_size).to(state.slab.dtype)
        state = replace(state, spike_index=spike_index)
        tuning = replace(tuning, spike_prior=spike_prior)
    if target.learns_precision:
        least, most = _GREEDY_PRECISIONS
        shares = (chains.to(state.slab.dtype) * 0.382).frac()  # spread out in any run of chains
        floor = torch.where(greedy, target.precision, 0.0) * least * (most / least) ** shares
        error = target.risk.squared_error(state.residual, state.spike_index)
        fitted = 1 / target.noise_variance(error, state.size(target))
        state = replace(state, precision=fitted.where(searched, state.precision.clamp_min(floor)))
        tuning = replace(tuning, precision_floor=floor)
    tuning = replace(tuning, inclusion_rates=_own_supports(target, state))
    return widen_ball(target, replace(state, tuning=tuning))


def suit_to_start(target: Target, state: State) -> tuple[Target, State]:
    """Make the target ill-conditioned if a chain starts at a fit that its least ridge would hide.

    One far cell, or the powers of a year, make columns that agree in their first six digits or
    more. A fit on their differences has huge coefficients that nearly cancel, and a ridge r takes
    β·r·Σ g_j·s_j²/2 off its log density. The prior puts a deep valley between such a fit and all
    small ones, which few chains would cross in time. So they all start there.
    """
    cancels = state.cancels(target)
    penalty, chain = (state.precision * state.term_squares(target)).where(cancels, 0.0).max(0)
    ridge = max(float(_MOST_RIDGE_PENALTY / penalty), FINEST_PIVOT / 100)
    if ridge >= target.least_ridge:
        return target, state
    all_chains, used = torch.ones_like(cancels), state.active(target)[chain]
    state = place(target, state, all_chains, state.index[chain, used], state.slab[chain, used])
    precision = state.precision[chain].clamp_min(state.tuning.precision_floor)
    tuning = replace(state.tuning, inclusion_rates=_own_supports(target, state))
    return replace(target, least_ridge=ridge), replace(state, precision=precision, tuning=tuning)


def _own_supports(target: Target, state: State) -> Tensor:
    """Which features each chain holds, as 0 or 1 (C, p)."""
    return counts(state.index, target.risk.num_features + 1)[:, :-1]


def widen_ball(target: Target, state: State) -> State:
    """Widen a fixed ball for the hold, so that the first features leave room for the rest."""
    state = replace(state, is_held=True)
    if target.learns_radius:
        return state
    chains = torch.arange(len(state.spike_index), device=state.spike_index.device)
    return replace(state, radius=state.radius * _WIDENING ** (1 + chains % 2))


def release(target: Target, state: State) -> State:
    """End the holds. From here on every chain samples the target."""
    tuning = replace(
        state.tuning,
        spike_prior=chain_spike_prior(target, state.tuning.pinned),
        precision_floor=torch.zeros_like(state.precision),
    )
    if not target.learns_radius:
        slab = project(state.slab, target.radius)
        radius = torch.full_like(state.radius, target.radius)
        state = state.moved(target, state.index, slab, radius=radius)
    return replace(state, tuning=tuning, is_held=False)


def has_collinear_features(target: Target, state: State) -> bool:
    """Whether a feature that is often active is strongly correlated with another column."""
    rates = state.tuning.inclusion_rates.mean(0)
    likeliest = rates.topk(min(_FEATURES_COMPARED, len(rates))).indices
    norms = target.risk.fast_column_norms[0]
    correlations = target.risk.fast_products(target.risk.select(likeliest)).abs_().div_(norms)
    correlations.div_(norms[likeliest, None]).scatter_(1, likeliest[:, None], 0.0)
    return bool(correlations.max() > _CLOSE_CORRELATION)


def frequencies(target: Target, state: State, block: Block) -> Tensor:
    """The share (C, p) of the `block` that ended in `state` for which each feature was active."""
    if state.occupancy.numel():
        return state.occupancy / block.length
    return counts(block.draws.index, target.risk.num_features + 1)[:, :-1] / block.length


def adapt(target: Target, state: State, block: Block, frequencies: Tensor) -> State:
    """Steer ε to 40% acceptance, and follow where each chain has been.

    The gain falls as 1/steps, so the adaptation fades and the chains keep their limit.
    """
    tuning, draws = state.tuning, block.draws
    gain = min(1.0, 6 * block.length / state.num_steps)

    # Pooled over the chains of a kind, so that no chain's step depends much on its own past.
    same_kind = (tuning.pinned == tuning.pinned[:, None]).to(state.slab.dtype)
    acceptance = same_kind @ block.acceptance / same_kind.sum(1, keepdim=True)
    step_sizes = tuning.step_sizes * torch.exp(3 * gain * (acceptance - _ACCEPTANCE))

    visits = counts(draws.spike_index, len(target.spike_prior)).to(state.slab.dtype) / block.length
    tuning = replace(
        tuning,
        step_sizes=step_sizes.clamp(1e-12, 1.0),
        inclusion_rates=tuning.inclusion_rates.lerp(frequencies, gain),
        spike_rates=tuning.spike_rates.lerp(visits, gain),
    )
    return replace(state, tuning=tuning, occupancy=state.occupancy.new_zeros(len(frequencies), 0))
