"""What changes between blocks of steps: the starting holds, step sizes and recent frequencies."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._model.prior import project
from ..._model.target import Target
from ..._support.numerics import FINEST_PIVOT
from .._moves.state import State, chain_spike_prior, place
from .._starts import likeliest_start
from .trace import Block, counts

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
