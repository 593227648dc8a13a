"""Where the walk looks, and how much work each kind of chain does in a step.

A plan follows what all the chains of a kind did in earlier blocks. One that followed a chain's own
present size would bias it. Between blocks, a scan of all p columns steers the plan toward promising
features, and gives the inclusion of those that are too unlikely for the walk to count.
"""

import math
from dataclasses import replace

import numpy as np
from torch import Generator, Tensor

from ..._model.target import Target
from ..._support.distributions import uniform
from .._moves.state import State, kinds
from .records import Plan

# A set holds about this many features at random, and each other at this multiple of its promise.
_RANDOM_MEMBERS, _FOCUS = 12, 5
_MOST_RATE = 30.0  # beyond this a feature is in every set anyway
_MOST_ACTIVE_MEMBERS = 128
_ROUNDS, _JUMPS_A_MEMBER = 8, 3
_SMALL_SIZE = 16
_MOST_GROWTH, _MOST_EFFORT = 4.0, 8.0
_SPARE_CANDIDATES = 8
_WIDE = 256  # features: fewer than this all come up in random sets soon enough
_RARE = 1e-3
_NUM_WINDOWS, _WINDOW_WIDTH = 2, 17
_LEAST_SIZE_FOR_WINDOWS = 40  # in a smaller support an ordinary set costs little more than they do


def plan_step(target: Target, state: State) -> tuple[Plan, Plan]:
    """The plans of the chains that give the inclusion, and of the others."""
    plans = [_plan(target, state, chains) for chains in kinds(target, state)]
    return plans[0], plans[-1]


def _plan(target: Target, state: State, chains: slice) -> Plan:
    """Plan one kind's step. A round costs O(k²w), so a large support gets few and long ones."""
    tuning = state.tuning
    frequencies = tuning.inclusion_rates.numpy()[chains]
    promise = np.maximum(frequencies.mean(0), tuning.scan_rates.numpy()[chains].mean(0))
    rates = _RANDOM_MEMBERS / len(promise) + _FOCUS * promise.astype(np.float64)
    rates, sizes = np.minimum(rates, _MOST_RATE), frequencies.sum(1)
    share = 1.0
    if target.has_slab:  # a least-squares fit moves only as a whole
        share = _MOST_ACTIVE_MEMBERS / max(_MOST_ACTIVE_MEMBERS, float(sizes.max()))
    size = share * float(sizes.mean()) + 2
    num_rounds = math.ceil(_ROUNDS * min(1.0, _SMALL_SIZE / size))
    wants_windows = target.has_slab and size > _LEAST_SIZE_FOR_WINDOWS and not state.is_held
    wants_windows &= target.cross_entropy is None  # which would leave the walk irreversible
    return Plan(
        rates=rates,
        cumulative_rates=rates.cumsum(),
        active_share=share,
        num_sets=math.ceil(float(tuning.effort[chains][0])),
        num_rounds=num_rounds,
        num_jumps=math.ceil(_JUMPS_A_MEMBER * size * math.sqrt(_ROUNDS / num_rounds)),
        windows=_windows(frequencies) if wants_windows else np.empty((0, 2), np.int64),
    )


def _windows(frequencies: np.ndarray) -> np.ndarray:
    """The ends (·, 2) of the runs of features on whose `frequencies` (C, p) the chains differ most.

    A category's indicators stand side by side, and some of them can stand in for the rest. The way
    from one such choice to another is many jumps long, and they cost little while all else rests.
    """
    disputes, windows = frequencies.var(0) ** 2, np.empty((_NUM_WINDOWS, 2), np.int64)
    for window in windows:
        start = np.convolve(disputes, np.ones(_WINDOW_WIDTH), "valid").argmax()
        window[:] = start, start + _WINDOW_WIDTH
        disputes[slice(*window)] = 0
    return windows


def work_harder(state: State, inclusion_shortfall: float, fit_shortfall: float) -> State:
    """Lengthen the walks of the chains that fall short. A shortfall is a multiple of their work."""

    def growth(shortfall: float) -> float:
        return 1.0 if shortfall <= 1 else min(_MOST_GROWTH, max(2.0, shortfall))

    tuning, is_free = state.tuning, state.tuning.island < 0
    if not is_free.any():  # the same chains give both
        inclusion_shortfall = max(inclusion_shortfall, fit_shortfall)
    effort = (tuning.effort * growth(fit_shortfall)).where(
        is_free, tuning.effort * growth(inclusion_shortfall)
    )
    return replace(state, tuning=replace(tuning, effort=effort.clamp_max(_MOST_EFFORT)))


def follow_scan(target: Target, state: State, scan: Tensor, generator: Generator) -> State:
    """Move `scan_rates` toward `scan` (C, p), each chain's conditional inclusion probabilities."""
    # Copies of a missing effect are all likely on their own, though only one of them will join.
    rates, most = scan.clamp_min(0), state.size(target)[:, None] + _SPARE_CANDIDATES
    rates *= (most / rates.sum(1, keepdim=True)).clamp_max(1).float()
    if not state.is_held and target.risk.num_features > _WIDE:
        rates = rates.maximum(_stand_ins(target, state, generator))
    gain = min(0.5, 10 / max(1, state.num_steps))
    tuning = replace(state.tuning, scan_rates=state.tuning.scan_rates.lerp(rates, gain))
    return replace(state, tuning=tuning)


def block_inclusion(state: State, frequencies: Tensor, scan: Tensor) -> Tensor:
    """The inclusion (chains at τ = 0, p) in a block, from its `frequencies` and `scan` (C, p).

    Both are unbiased. Earlier blocks decide which of the two serves a feature.
    """
    tuning, chains = state.tuning, state.tuning.island >= 0
    promise = tuning.inclusion_rates[chains].mean(0).maximum(tuning.scan_rates[chains].mean(0))
    return scan[chains].where(promise < _RARE, frequencies[chains])


def _stand_ins(target: Target, state: State, generator: Generator) -> Tensor:
    """The chance (C, p) that each feature takes the place of one active one, picked at random.

    A copy of an active feature adds nothing beside it, so the scan itself passes it over.
    """
    risk = target.risk
    keys = uniform(generator, state.slab, *state.slab.shape).where(state.active(target), 0.0)
    residual = risk.residual(state.index, state.slab.scatter(1, keys.argmax(1, keepdim=True), 0.0))
    factor = (state.precision / 2).sqrt()[:, None]
    scores = risk.fast_correlations(residual, state.spike_index, factor, slice(None))
    scores.div_(risk.fast_column_norms[state.spike_index]).square_()
    return target.prior.tilt(scores).softmax(1)[:, :-1]
