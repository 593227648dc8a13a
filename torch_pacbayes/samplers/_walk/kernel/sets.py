"""The working set W: the w features that may change in the next rounds. The rest stay as they are.

An active feature joins W with probability u, and an inactive one with q_j = 1 − exp(−λ_j). Given
W, the odds that a member is active are u/q_j times the target's, so a walk on those odds is exact.
Its cost does not grow with p, and with u < 1 it grows only slowly with the support's size.

A window is a set that is not drawn: a run of neighbouring features, whether active or not.
"""

import math
from typing import NamedTuple

import numpy as np

from ..records import Chains, Floats, Integers, Model, Plan, RiskArrays
from .compiling import allocating, compiled
from .streams import exponential, uniform


class WorkingSet(NamedTuple):
    """The features that may change for now: the active ones first, in the order of their slots."""

    features: Integers  # (w,) each member's index among all p
    boosts: Floats  # (w,) w_j·u/q_j, the factor on the member's odds
    gram: Floats  # (w, w) G = ΦᵀWΦ on the members, filled in a row at a time
    gram_spike_indices: Integers  # (w,) the τ at which each row was filled in, or −1
    discounted: Floats  # (m,) room for a vector times the rows' discounts


@allocating
def draw_set(
    model: Model, plan: Plan, chain: Chains, features: Integers, window: int
) -> WorkingSet:
    """Take one of the plan's windows, or draw W if that is below 0. `features` (p,) is room."""
    if window < 0:
        count = _add_active(chain, features, plan.active_share, 0, len(features))
        count = _add_inactive(plan, chain, features, count)
    else:
        start, end = plan.windows[window, 0], plan.windows[window, 1]
        count = _add_active(chain, features, 1.0, start, end)
        for feature in range(start, end):
            count = _add_if_inactive(chain, features, count, feature)
    boosts, gram_spike_indices = np.empty(count), np.empty(count, np.int64)
    for member in range(count):
        feature = features[member]
        boosts[member] = model.prior_weights[feature]
        if window < 0:
            boosts[member] *= plan.active_share / -math.expm1(-plan.rates[feature])
        gram_spike_indices[member] = -1
    gram, discounted = np.empty((count, count)), np.empty(len(chain.y))
    return WorkingSet(features[:count], boosts, gram, gram_spike_indices, discounted)


@compiled
def _add_active(chain: Chains, features: Integers, share: float, start: int, end: int) -> int:
    """List and count a `share` of the active features in a range. Others go to the first slots."""
    scalars, index, slab = chain.scalars, chain.support, chain.slab
    resting = 0
    for slot in range(scalars.num_active):
        if uniform(scalars) > share or not start <= index[slot] < end:
            index[resting], index[slot] = index[slot], index[resting]
            slab[resting], slab[slot] = slab[slot], slab[resting]
            resting += 1
    scalars.num_resting = resting
    for slot in range(resting, scalars.num_active):
        features[slot - resting] = index[slot]
    return scalars.num_active - resting


@compiled
def _add_inactive(plan: Plan, chain: Chains, features: Integers, count: int) -> int:
    """List the inactive features that a Poisson process hits, when j covers a length of λ_j."""
    ends, scalars = plan.cumulative_rates, chain.scalars
    position = exponential(scalars)
    while position < ends[-1]:
        feature = _first_above(ends, position)
        count = _add_if_inactive(chain, features, count, feature)
        position = ends[feature] + exponential(scalars)
    return count


@compiled
def _add_if_inactive(chain: Chains, features: Integers, count: int, feature: int) -> int:
    is_active = False
    for slot in range(chain.scalars.num_active):
        is_active |= chain.support[slot] == feature
    if is_active:
        return count
    features[count] = feature
    return count + 1


@compiled
def _first_above(rising: Floats, value: float) -> int:
    """The position that `np.searchsorted` would give, which takes numba seconds to compile."""
    low, high = 0, len(rising) - 1
    while low < high:
        middle = (low + high) // 2
        if rising[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def fill_gram_row(risk: RiskArrays, members: WorkingSet, member: int, spike_index: int) -> None:
    """Make sure that `members.gram` has this member's row, at this value of τ."""
    if members.gram_spike_indices[member] == spike_index:
        return
    members.gram_spike_indices[member] = spike_index
    feature, row = members.features[member], members.gram[member]
    if spike_index == 0 and len(risk.gram):
        for j in range(len(row)):
            row[j] = risk.gram[feature, members.features[j]]
    else:
        correlate(risk, members, risk.columns[feature], spike_index, row)


@compiled
def correlate(
    risk: RiskArrays, members: WorkingSet, vector: Floats, spike_index: int, out: Floats
) -> None:
    """Set `out` (w,) to Σ_i w_i·Φ_ij·vector_i for each member j."""
    discounted = members.discounted
    for i in range(len(vector)):
        discounted[i] = risk.discounts[spike_index, i] * vector[i]
    for j in range(len(out)):
        column, total = risk.columns[members.features[j]], 0.0
        for i in range(len(discounted)):
            total += column[i] * discounted[i]
        out[j] = total
