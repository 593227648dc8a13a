"""Where the walk looks, and how much work each kind of chain does in a step.

A plan follows what all the chains of a kind did in earlier blocks. One that followed a chain's own
present size would bias it.
"""

import math
from dataclasses import replace

import numpy as np

from ..._core.target import Target
from ..._core.weights import WeightsTarget
from .._state import State, kinds
from .records import Plan

# A set holds about this many features at random, and each other at this multiple of its promise.
_RANDOM_MEMBERS, _FOCUS = 12, 5
_MOST_RATE = 30.0  # beyond this a feature is in every set anyway
_MOST_ACTIVE_MEMBERS = 128
_ROUNDS, _JUMPS_A_MEMBER = 8, 3
_SMALL_SIZE = 16
_MOST_GROWTH, _MOST_EFFORT = 4.0, 8.0


def plan_step(target: Target, state: State) -> tuple[Plan, Plan]:
    """The plans of the chains that give the inclusion, and of the others."""
    plans = [_plan(target, state, chains) for chains in kinds(target, state)]
    return plans[0], plans[-1]


def _plan(target: Target, state: State, chains: slice) -> Plan:
    """A round builds a tableau at O(k²w), so a larger support gets fewer and longer rounds."""
    tuning = state.tuning
    frequencies = tuning.inclusion_rates.numpy()[chains]
    promise = np.maximum(frequencies.mean(0), tuning.scan_rates.numpy()[chains].mean(0))
    rates = _RANDOM_MEMBERS / len(promise) + _FOCUS * promise.astype(np.float64)
    rates, sizes = np.minimum(rates, _MOST_RATE), frequencies.sum(1)
    share = 1.0
    if not isinstance(target, WeightsTarget):  # whose least-squares fit moves only as a whole
        share = _MOST_ACTIVE_MEMBERS / max(_MOST_ACTIVE_MEMBERS, float(sizes.max()))
    size = share * float(sizes.mean()) + 2
    num_rounds = math.ceil(_ROUNDS * min(1.0, _SMALL_SIZE / size))
    return Plan(
        rates=rates,
        cumulative_rates=rates.cumsum(),
        active_share=share,
        num_sets=math.ceil(float(tuning.effort[chains][0])),
        num_rounds=num_rounds,
        num_jumps=math.ceil(_JUMPS_A_MEMBER * size * math.sqrt(_ROUNDS / num_rounds)),
    )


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
