"""Random numbers from a stream for each chain, so that no draw depends on the threads.

A stream is SplitMix64 (Steele, Lea and Flood, 2014), whose whole state is one integer. The run's
generator seeds it at every step, so a checkpoint holds nothing of it. Making as many NumPy
generators would take longer than a small step.

The working set W: the w features that may change in the next rounds. The rest stay as they are.

An active feature joins W with probability u, and an inactive one with q_j = 1 − exp(−λ_j). Given
W, the odds that a member is active are u/q_j times the target's, so a walk on those odds is exact.
Its cost does not grow with p, and with u < 1 it grows only slowly with the support's size.

A window is a set that is not drawn: a run of neighbouring features, whether active or not.

The settings that hold for one round of jumps, each drawn from its conditional distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from . import Chains, Floats, Integers, Model, Plan, RiskArrays, Scalars
from .compiling import allocating, compiled

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR, _SECOND_FACTOR = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@compiled
def uniform(chain: Scalars) -> float:
    """A draw from the open interval (0, 1)."""
    bits = chain.stream = chain.stream + _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_FACTOR
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_FACTOR
    bits ^= bits >> np.uint64(31)
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def exponential(chain: Scalars) -> float:
    """A draw with mean 1."""
    return -math.log(uniform(chain))


@compiled
def normal(chain: Scalars) -> float:
    """A standard normal draw, by the polar method."""
    while True:
        x, y = 2 * uniform(chain) - 1, 2 * uniform(chain) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@compiled
def gamma(chain: Scalars, shape: float) -> float:
    """A Gamma(shape, rate 1) draw, as in Marsaglia and Tsang (2000)."""
    # The method needs a shape of at least 1, and Gamma(a) is Gamma(a + 1)·U^(1/a).
    factor = 1.0
    if shape < 1:
        factor, shape = math.exp(-exponential(chain) / shape), shape + 1
    mode = shape - 1 / 3
    while True:
        x = normal(chain)
        root = 1 + x / math.sqrt(9 * mode)
        cube = root * root * root
        if cube > 0 and -exponential(chain) < x * x / 2 + mode * (1 - cube + math.log(cube)):
            return factor * mode * cube


@compiled
def choice(chain: Scalars, odds: np.ndarray, total: float) -> int:
    """An index drawn by its `odds`, or −1 with the share of `total` that those leave."""
    remaining = uniform(chain) * total
    for index in range(len(odds)):
        remaining -= odds[index]
        if remaining < 0:
            return index
    return -1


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


@compiled
def fill_residual(risk: RiskArrays, chain: Chains, residual: Floats) -> None:
    """Set `residual` (m,) to y − Φs."""
    for i in range(len(residual)):
        residual[i] = chain.y[i]
    for slot in range(chain.scalars.num_active):
        column, value = risk.columns[chain.support[slot]], chain.slab[slot]
        for i in range(len(residual)):
            residual[i] -= value * column[i]


@compiled
def draw_hyperparameters(
    risk: RiskArrays, model: Model, chain: Chains, residual: Floats, spike_odds: Floats
) -> None:
    """Draw τ, β and t, given the chain's `residual` (m,). `spike_odds` (H,) is room to work in."""
    _draw_spike_index(risk, model, chain, residual, spike_odds)
    if model.learns_precision:
        _draw_precision(risk, chain, residual)
    _draw_slab_rate(model, chain)


@compiled
def _draw_spike_index(
    risk: RiskArrays, model: Model, chain: Chains, residual: Floats, odds: Floats
) -> None:
    """Draw the spike's scale τ, with a learned β integrated out.

    Its odds are prior(τ)·Π_i w_i^½ times Q^(−n′/2), or times exp(−βQ/2) if β is fixed.
    """
    scalars, most = chain.scalars, -math.inf
    for h in range(len(odds)):
        odds[h] = chain.spike_logits[h]
        if odds[h] > -math.inf:
            error = squared_error(risk, residual, h)
            if model.learns_precision:
                odds[h] -= scalars.residual_dof / 2 * math.log(error + scalars.error_floor)
            else:
                odds[h] -= scalars.precision / 2 * error
            most = max(most, odds[h])
    total = 0.0
    for h in range(len(odds)):
        odds[h] = math.exp(odds[h] - most)
        total += odds[h]
    h = choice(scalars, odds, total)
    if h >= 0:  # rounding can leave a sliver of the total to no τ
        scalars.spike_index = h


@compiled
def _draw_precision(risk: RiskArrays, chain: Chains, residual: Floats) -> None:
    """Draw β ~ Gamma(n′/2, rate Q/2). It follows the draw of τ, which integrated β out."""
    scalars = chain.scalars
    error = squared_error(risk, residual, scalars.spike_index) + scalars.error_floor
    precision = 2 * gamma(scalars, scalars.residual_dof / 2) / error
    scalars.precision = max(precision, scalars.least_precision)


@compiled
def _draw_slab_rate(model: Model, chain: Chains) -> None:
    """Draw the t that turns the ball, with a learned R integrated out, into a Laplace slab.

    a fixed R:    t ~ Gamma(k + 1, rate R),  and the prior ∝ π_J·(t/2)^k·1{‖s‖₁ ≤ R};
    a learned R:  t ~ Gamma(k + ν, rate a),  and the prior ∝ π_J·(t/2)^k·e^(−ta)·k!/Γ(k + ν + 1),

    where a = max(R₀, ‖s‖₁).
    """
    scalars = chain.scalars
    scalars.norm = 0.0
    for slot in range(scalars.num_active):
        scalars.norm += abs(chain.slab[slot])
    if model.radius_tail > 0:
        shape, reach = scalars.num_active + model.radius_tail, max(scalars.radius, scalars.norm)
    else:
        shape, reach = scalars.num_active + 1.0, scalars.radius
    scalars.slab_rate = gamma(scalars, shape) / reach


@compiled
def squared_error(risk: RiskArrays, residual: Floats, spike_index: int) -> float:
    """The discounted squared error, Q = Σ_i w_i·residual_i²."""
    total = 0.0
    for i in range(len(residual)):
        total += risk.discounts[spike_index, i] * residual[i] * residual[i]
    return total
