"""The random draws of the compiled walk: working sets, hyperparameters and plain random numbers.

A chain has k active features, whose coefficients s are its *slab*. Each active feature sits in a
*slot*, which is a position in the chain's arrays. There are p features Φ and a response y, on m
rows. Q is the squared error with row i weighted by its *discount* w_i, and n′ its degrees of
freedom. The prior spreads s over an ℓ1 ball of radius R. A *jump* adds, drops or swaps one feature.

**The working set** holds the features, its *members*, that the next jumps may add or drop. An
active feature joins the set with probability u, and otherwise *rests*: it keeps its coefficient. An
inactive feature j joins with probability q_j = 1 − exp(−λ_j). Given the set, the odds that a member
is active are u/q_j times those under the target, so a walk on these odds is exact. The cost of a
jump does not grow with p, and with u < 1 it grows only slowly with k. A *window* is a set that is
not drawn at random: a range of neighbouring features, whether active or not.

**The hyperparameters** are drawn from their conditional distributions before each round of jumps.
They are the scale τ of the *spike*, which is a small Gaussian part of every coefficient, the
precision β of the noise, and a rate t that stands in for the ball. τ takes one of H values, which
sets the discounts, and `spike_index` picks it.

**Random numbers** come from a stream for each chain, so that no draw depends on the threads. A
stream is SplitMix64 (Steele, Lea and Flood, 2014), whose whole state is one integer. The run's
generator seeds it at every step, so a checkpoint holds nothing of it. Making as many NumPy
generators would take longer than a small step.
"""

import math
from typing import NamedTuple

import numpy as np

from . import Chains, Floats, Integers, Model, Plan, RiskArrays, Scalars
from .compiling import allocating, compiled

# The published constants of SplitMix64: the step of its state, and two factors that mix its bits.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR, _SECOND_FACTOR = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class WorkingSet(NamedTuple):
    """The features that may change. The active ones come first, in the order of their slots.

    In the shapes, w is the number of members. W is the diagonal matrix of the discounts.
    """

    features: Integers  # (w,) each member's index among all p
    boosts: Floats  # (w,) the factor on a member's odds of being active: prior weight times u/q_j
    # The rest is room for `tableau.py`, which fills in a row of G only when it needs that row.
    gram: Floats  # (w, w) G = ΦᵀWΦ on the members
    gram_spike_indices: Integers  # (w,) the τ at which each row was filled in, or −1 if it was not
    discounted: Floats  # (m,) a vector times the rows' discounts


@allocating
def draw_set(model: Model, plan: Plan, chain: Chains, room: Integers, window: int) -> WorkingSet:
    """Draw a working set if `window` is negative, and else take that one of the plan's windows.

    The chain's resting features are moved to its first slots. The members are listed in `room`
    (p,), so the set lasts only until the next call.
    """
    if window < 0:
        count = _list_active(chain, room, plan.active_share, 0, len(room))
        # Feature j covers a length λ_j of a line, so a Poisson process hits it with the chance q_j.
        ends, position = plan.cumulative_rates, exponential(chain.scalars)
        while position < ends[-1]:
            feature = _first_above(ends, position)
            count = _list_if_inactive(chain, room, count, feature)
            position = ends[feature] + exponential(chain.scalars)
    else:
        start, end = plan.windows[window, 0], plan.windows[window, 1]
        count = _list_active(chain, room, 1.0, start, end)
        for feature in range(start, end):
            count = _list_if_inactive(chain, room, count, feature)
    features, boosts, spike_indices = room[:count], np.empty(count), np.empty(count, np.int64)
    for member in range(count):
        boosts[member] = model.prior_weights[features[member]]
        if window < 0:
            boosts[member] *= plan.active_share / -math.expm1(-plan.rates[features[member]])
        spike_indices[member] = -1
    gram, discounted = np.empty((count, count)), np.empty(len(chain.y))
    return WorkingSet(features, boosts, gram, spike_indices, discounted)


@compiled
def _list_active(chain: Chains, features: Integers, share: float, start: int, end: int) -> int:
    """List each active feature in [start, end) with probability `share`, and return their number.

    They are written to the front of `features`. The other active features rest, and are moved to
    the chain's first slots.
    """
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
def _list_if_inactive(chain: Chains, features: Integers, count: int, feature: int) -> int:
    """Append `feature` to the first `count` of `features` unless it is active. Return the count."""
    is_active = False
    for slot in range(chain.scalars.num_active):
        is_active |= chain.support[slot] == feature
    if is_active:
        return count
    features[count] = feature
    return count + 1


@compiled
def _first_above(rising: Floats, value: float) -> int:
    """Return the first position at which the sorted array `rising` exceeds `value`, by bisection.

    `np.searchsorted` would do this too, but takes numba seconds to compile.
    """
    low, high = 0, len(rising) - 1
    while low < high:
        middle = (low + high) // 2
        if rising[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def draw_hyperparameters(
    risk: RiskArrays, model: Model, chain: Chains, residual: Floats, odds: Floats
) -> None:
    """Draw τ, β and t into the chain's scalars, given its `residual` y − Φs (m,).

    τ comes first, with a learned β integrated out. The odds of its H values, for which `odds` (H,)
    is room, are prior(τ)·Π_i w_i^½ times Q^(−n′/2), or times exp(−βQ/2) if β is fixed. A learned β
    is then drawn from Gamma(n′/2, rate Q/2), and raised to the chain's least precision.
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
    if model.learns_precision:
        error = squared_error(risk, residual, scalars.spike_index) + scalars.error_floor
        precision = 2 * gamma(scalars, scalars.residual_dof / 2) / error
        scalars.precision = max(precision, scalars.least_precision)
    _draw_slab_rate(model, chain)


@compiled
def _draw_slab_rate(model: Model, chain: Chains) -> None:
    """Compute ‖s‖₁ afresh, and draw the auxiliary rate t.

    The uniform density on the ℓ1 ball has a factor k!/R^k, which ties the features together. Given
    t, each active feature has the factor t/2 of a Laplace density in its place:

    a fixed R:    t ~ Gamma(k + 1, rate R),  and the prior ∝ π_J·(t/2)^k·1{‖s‖₁ ≤ R};
    a learned R:  t ~ Gamma(k + ν, rate a),  and the prior ∝ π_J·(t/2)^k·e^(−ta)·k!/Γ(k + ν + 1).

    π_J is the prior of the support. A learned R ~ Pareto(ν, R₀) is integrated out, which leaves
    a = max(R₀, ‖s‖₁).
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
    """Return Q = Σ_i w_i·residual_i², under the rows' discounts w at this value of τ."""
    total = 0.0
    for i in range(len(residual)):
        total += risk.discounts[spike_index, i] * residual[i] * residual[i]
    return total


@compiled
def uniform(scalars: Scalars) -> float:
    """Draw a number from the open interval (0, 1), and advance the chain's stream."""
    bits = scalars.stream = scalars.stream + _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_FACTOR
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_FACTOR
    bits ^= bits >> np.uint64(31)
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def exponential(scalars: Scalars) -> float:
    """Draw from the exponential distribution with mean 1."""
    return -math.log(uniform(scalars))


@compiled
def normal(scalars: Scalars) -> float:
    """Draw from the standard normal distribution, by the polar method."""
    while True:
        x, y = 2 * uniform(scalars) - 1, 2 * uniform(scalars) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@compiled
def gamma(scalars: Scalars, shape: float) -> float:
    """Draw from Gamma(shape, rate 1), by the method of Marsaglia and Tsang (2000)."""
    # The method needs a shape of at least 1, and Gamma(a) is Gamma(a + 1)·U^(1/a).
    factor = 1.0
    if shape < 1:
        factor, shape = math.exp(-exponential(scalars) / shape), shape + 1
    mode = shape - 1 / 3
    while True:
        x = normal(scalars)
        root = 1 + x / math.sqrt(9 * mode)
        cube = root * root * root
        if cube > 0 and -exponential(scalars) < x * x / 2 + mode * (1 - cube + math.log(cube)):
            return factor * mode * cube


@compiled
def choice(scalars: Scalars, odds: Floats, total: float) -> int:
    """Draw the index i with probability odds[i]/total, and −1 with the probability that is left."""
    remaining = uniform(scalars) * total
    for index in range(len(odds)):
        remaining -= odds[index]
        if remaining < 0:
            return index
    return -1


@compiled
def passes(scalars: Scalars, log_ratio: float) -> bool:
    """Make a Metropolis test: return True with probability min(1, exp(log_ratio)). NaN fails."""
    return log_ratio >= 0 or log_ratio > -exponential(scalars)
