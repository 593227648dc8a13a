"""A classifier's jumps, each of which adds, drops or swaps one feature in all the classes at once.

A chain's K logits share a support J, which is kept in slots. A jump opens one slot, and leaves the
support B without it. It then proposes a few *options* for the slot in turn, each of which is
tested by Metropolis on the true posterior: no feature, or a feature j with its K coefficients b.

A feature adds to the logits only what B leaves of its column. The coefficients of B, and the spike
if the chain has one, give way to it as they would under a Gaussian model of the likelihood. That
shear depends on B alone and keeps volumes, so it changes no density. All that it moves is kept side
by side in one array of `values`, with a row for each logit, so that an option is `values` plus b
times one *direction*. Its parts are the slab (slots), numbers whose prior is standard normal (m +
q, for the spike and the unpenalized terms), and the training rows' logits (n).

An empty slot is offered a feature at the rates ρ, with b from a Newton step. A full one is offered
either nothing, or another feature whose b is as many standard errors from zero. In a softmax b sums
to zero, and so has d = K − 1 dimensions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from . import ClassChains, ClassModel, Floats, Integers
from .compiling import allocating, compiled, compiled_once, entry_point
from .jumps import exp_below_zero
from .sets import choice, exponential, normal, passes, uniform
from .tableau import dot, subtract

_NUM_PROPOSALS = 4  # for each slot that is opened
_LEAST_RIDGE = 1e-10  # of a column's squared norm, so that copies of it can be solved for


class _Option(NamedTuple):
    """One feature as a candidate for the open slot."""

    direction: Floats  # (width,) what a coefficient of 1 adds to a row of `values`
    scores: Floats  # (K,) the log density's slope in each coefficient, at zero
    variances: Floats  # (K,) one over its curvature there
    effect: Floats  # (K,) b


class _Workspace(NamedTuple):
    """The arrays that a chain works with."""

    support: Integers  # (slots,) B, and p in the other slots
    inverse: Floats  # (slots, slots) of B's discounted Gram matrix plus the ridge, and else zeros
    discounts: Floats  # (m,) the share of a change in each coordinate that the spike leaves
    rest: Floats  # (m,) room for what B leaves of a column
    image: Any  # (q + n,) room for its product with the model's `basis`, in float32
    odds: Floats  # (slots,) room for the odds of opening each slot
    chances: Floats  # (K, n) the probabilities under B alone
    sums: Floats  # (2, n) room for each row's largest logit, and its sum of exponentials


@entry_point
def jump_chains(model: ClassModel, chains: ClassChains, numbers: Integers) -> None:
    """Make the jumps of one step, in place, on the chains whose positions are among `numbers`."""
    for c in numbers:
        chain = ClassChains(
            chains.scalars[c], chains.counts[c], chains.support[c], chains.values[c],
            chains.occupancy[c],
        )  # fmt: skip
        space, empty = _new_workspace(model, chain), len(model.log_weights)
        held, offered = _new_option(chain), _new_option(chain)
        for slot in range(len(chain.support)):
            if chain.support[slot] != empty:
                pivot = _set_slopes(model, chain, space, slot, chain.support[slot], held.direction)
                _join(space, slot, chain.support[slot], held.direction, pivot)
        for _ in range(chain.scalars.num_jumps):
            _jump(model, chain, space, held, offered)
            for slot in range(len(chain.support)):
                chain.support[slot] = space.support[slot]
                chain.occupancy[space.support[slot]] += 1 / chain.scalars.num_jumps


@allocating
def _new_workspace(model: ClassModel, chain: ClassChains) -> _Workspace:
    """Allocate a chain's arrays, with an empty support."""
    slots, (count, n) = len(chain.support), model.y.shape
    support, discounts = np.empty(slots, np.int64), np.empty(len(model.spectrum))
    support[:] = len(model.log_weights)
    for i in range(len(discounts)):
        discounts[i] = 1 / (1 + chain.scalars.spike_variance * model.spectrum[i])
    rest, image = np.empty(len(discounts)), np.empty(model.basis.shape[1], np.float32)
    inverse, chances, sums = np.zeros((slots, slots)), np.empty((count, n)), np.empty((2, n))
    return _Workspace(support, inverse, discounts, rest, image, np.empty(slots), chances, sums)


@allocating
def _new_option(chain: ClassChains) -> _Option:
    """Allocate an option of zeros."""
    count, width = chain.values.shape
    return _Option(np.zeros(width), np.zeros(count), np.zeros(count), np.zeros(count))


@compiled_once
def _jump(
    model: ClassModel, chain: ClassChains, space: _Workspace, held: _Option, offered: _Option
) -> None:
    """Open a slot, test a few options for it, and keep the last that is accepted."""
    scalars, empty, support = chain.scalars, len(model.log_weights), space.support
    # An empty slot has the odds `leaving[p]`, however many there are.
    total, size, spare = model.leaving[empty], 0, 0
    for slot in range(len(support)):
        is_full = support[slot] != empty
        space.odds[slot] = model.leaving[support[slot]] if is_full else 0.0
        total, size, spare = total + space.odds[slot], size + is_full, spare if is_full else slot
    space.odds[spare] = model.leaving[empty]
    slot = choice(scalars, space.odds, total)
    slot = spare if slot < 0 else slot
    feature, pivot, density = support[slot], 0.0, 0.0
    if feature != empty:
        total, size = total - space.odds[slot], size - 1
        _leave(space, slot, empty)
        pivot = _set_direction(model, chain, space, slot, feature, held.direction)
        for k in range(len(held.effect)):
            held.effect[k] = chain.values[k, slot]
        _add(chain.values, held, -1.0)
    for k in range(len(offered.effect)):
        offered.effect[k] = 0.0
    # Each density includes the chance that the slot would be opened again.
    none = _log_density(model, chain, space, offered, size, True)
    none += math.log(model.leaving[empty] / total)
    if feature != empty:
        _set_newton_step(model, chain, space, held)
        density = _log_density(model, chain, space, held, size + 1, False)
        density += _log_odds(model, feature, total)

    for _ in range(_NUM_PROPOSALS):
        # A Newton step falls short where a feature nearly separates some rows, so lengthen some.
        reach = math.exp(max(0.0, exponential(scalars) - 0.7) * 2 / math.sqrt(len(held.effect) + 1))
        if feature != empty and uniform(scalars) < 0.5:
            if passes(scalars, none + _log_proposal(held, reach) + math.log(2) - density):
                feature = empty
            continue
        rates = model.cumulative_rates
        new = min(np.searchsorted(rates, uniform(scalars) * rates[-1]), empty - 1)
        is_barred = size + 1 == len(support)  # one slot always stays empty
        for other in support:
            is_barred |= other == new
        if is_barred:
            continue
        new_pivot = _set_direction(model, chain, space, slot, new, offered.direction)
        _set_newton_step(model, chain, space, offered)
        if feature == empty:
            _draw_effect(chain, offered, reach)
            bar = none + _log_proposal(offered, reach) + math.log(2)
        else:
            bar = density - _copy_effect(held, offered)
        new_density = _log_density(model, chain, space, offered, size + 1, False)
        new_density += _log_odds(model, new, total)
        if passes(scalars, new_density - bar):
            held, offered, feature, pivot, density = offered, held, new, new_pivot, new_density
    if feature != empty:
        _add(chain.values, held, 1.0)
        _join(space, slot, feature, held.direction, pivot)


@compiled
def _log_odds(model: ClassModel, feature: int, total: float) -> float:
    """Return the log of a feature's prior weight over its rate, times its slot's chance to open."""
    leaving = model.leaving[feature]
    return model.log_weights[feature] + math.log(leaving / (total + leaving))


@compiled_once
def _set_slopes(
    model: ClassModel, chain: ClassChains, space: _Workspace, slot: int, new: int, out: Floats
) -> float:
    """Regress the column `new` on B, and return its pivot. `space.rest` gets what is left of it.

    `out` gets minus the slopes in B's slots, and 1 in the open `slot`.
    """
    column, rest, slots = model.columns[new], space.rest, len(space.support)
    for i in range(len(rest)):
        rest[i] = column[i] * space.discounts[i]
    least = chain.scalars.ridge + _LEAST_RIDGE * dot(rest, column)
    for other in range(slots):
        is_full = space.support[other] != len(model.log_weights)
        space.odds[other] = dot(rest, model.columns[space.support[other]]) if is_full else 0.0
    pivot = dot(rest, column)
    for i in range(len(rest)):
        rest[i] = column[i]
    for other in range(slots):
        out[other] = -dot(space.inverse[other], space.odds) if space.inverse[other, other] else 0.0
        pivot += out[other] * space.odds[other]
        subtract(rest, -out[other], model.columns[space.support[other]])
    out[slot] = 1.0
    return max(pivot, 0.0) + least


@compiled_once
def _set_direction(
    model: ClassModel, chain: ClassChains, space: _Workspace, slot: int, new: int, out: Floats
) -> float:
    """Set `out` to the direction of the feature `new` in the open `slot`, and return its pivot."""
    pivot, image = _set_slopes(model, chain, space, slot, new, out), space.image
    of_spike = out[len(space.support) :]
    for i in range(len(image)):
        image[i] = 0.0
    for i in range(len(space.rest)):
        net = space.rest[i] * space.discounts[i]
        of_spike[i] = -net * math.sqrt(chain.scalars.spike_variance * model.spectrum[i])
        subtract(image, np.float32(-net), model.basis[i])
    of_rows = of_spike[len(space.rest) :]
    for i in range(len(image)):
        of_rows[i] = image[i]
    return pivot


@compiled
def _join(space: _Workspace, slot: int, feature: int, direction: Floats, pivot: float) -> None:
    """Put a `feature` in the open `slot`, and bring the inverse up to date."""
    space.support[slot] = feature
    for other in range(len(space.support)):
        subtract(space.inverse[other], -direction[other] / pivot, direction)


@compiled
def _leave(space: _Workspace, slot: int, empty: int) -> None:
    """Empty a `slot`, and bring the inverse up to date."""
    space.support[slot], own = empty, space.inverse[slot]
    for other in range(len(own)):
        if other != slot:
            subtract(space.inverse[other], own[other] / own[slot], own)
            space.inverse[other, slot] = 0.0
    for other in range(len(own)):
        own[other] = 0.0


@compiled_once
def _log_density(
    model: ClassModel,
    chain: ClassChains,
    space: _Workspace,
    option: _Option,
    size: int,
    keeps: bool,
) -> float:
    """Return the log posterior density under an `option`, with `size` features in all.

    It leaves out what no option changes. If it `keeps` them, the probabilities go to `space`.
    """
    (count, n), slots = model.y.shape, len(space.support)
    start, effect, direction = len(option.direction) - n, option.effect, option.direction
    norm, density = 0.0, model.log_heights[size]
    for slot in range(slots):
        if not direction[slot] and space.support[slot] == len(model.log_weights):
            continue
        squares = 0.0
        for k in range(count):
            squares += (chain.values[k, slot] + effect[k] * direction[slot]) ** 2
        norm += math.sqrt(squares)
    if norm > model.radius * (1 + 1e-12):
        power = max(1, count - 1) * size + model.radius_tail
        density -= power * math.log(norm / model.radius) if model.radius_tail else math.inf

    # A single logit is measured against a class whose logit is 0.
    most, sums, rows, normals = (
        space.sums[0],
        space.sums[1],
        direction[start:],
        direction[slots:start],
    )
    for i in range(n):
        most[i] = 0.0 if count == 1 else -1e300
    for k in range(count):
        b, logits, y = effect[k], chain.values[k, start:], model.y[k]
        density -= b * (dot(normals, chain.values[k, slots:start]) + b * dot(normals, normals) / 2)
        for i in range(n):
            logit = logits[i] + b * rows[i]
            most[i] = logit if logit > most[i] else most[i]
            density += chain.counts[i] * y[i] * logit
    for i in range(n):
        sums[i] = 0.0
    for i in range(n if count == 1 else 0):
        sums[i] = exp_below_zero(-most[i])
    for k in range(count):
        b, logits, chances = effect[k], chain.values[k, start:], space.chances[k]
        for i in range(n):
            term = exp_below_zero(logits[i] + b * rows[i] - most[i])
            sums[i] += term
            if keeps:
                chances[i] = term
    for k in range(count if keeps else 0):
        for i in range(n):
            space.chances[k, i] /= sums[i]
    for i in range(n):
        density -= chain.counts[i] * (most[i] + _log_above_one(sums[i]))
    return density


@compiled
def _log_above_one(x: float) -> float:
    """Return log x for 1 ≤ x ≤ 10⁴, to within 10⁻⁷. Unlike `math.log`, this vectorizes.

    It is 16·artanh(z) by its series, for z = (r − 1)/(r + 1) and the eighth root r of x.
    """
    root = math.sqrt(math.sqrt(math.sqrt(x)))
    z, series = (root - 1) / (root + 1), 0.0
    for power in range(25, 0, -2):
        series = series * z * z + 1 / power
    return 16 * z * series


@compiled_once
def _set_newton_step(
    model: ClassModel, chain: ClassChains, space: _Workspace, option: _Option
) -> None:
    """Set the `option`'s scores and variances. The ridge stands in for the slab's prior."""
    (count, n), slots, ridge = model.y.shape, len(space.support), chain.scalars.ridge
    start = len(option.direction) - n
    slopes, normals, rows = (
        option.direction[:slots],
        option.direction[slots:start],
        option.direction[start:],
    )
    for k in range(count):
        score, curvature, chances, y = 0.0, 0.0, space.chances[k], model.y[k]
        for i in range(n):
            weight = chain.counts[i] * rows[i]
            score += weight * (y[i] - chances[i])
            curvature += weight * rows[i] * chances[i] * (1 - chances[i])
        pull = ridge * dot(slopes, chain.values[k]) + dot(normals, chain.values[k, slots:])
        # Where one logit of a softmax rises, the others fall.
        curvature = curvature * count / max(1, count - 1) + dot(normals, normals)
        option.scores[k] = score - pull
        option.variances[k] = 1 / (curvature + ridge * dot(slopes, slopes))


@compiled
def _draw_effect(chain: ClassChains, option: _Option, reach: float) -> None:
    """Draw `reach` times a Newton step with normal errors, which in a softmax sums to zero."""
    effect, variances, total, spread = option.effect, option.variances, 0.0, 0.0
    for k in range(len(effect)):
        error = math.sqrt(variances[k]) * normal(chain.scalars)
        effect[k] = reach * (variances[k] * option.scores[k] + error)
        total, spread = total + effect[k], spread + variances[k]
    subtract(effect, total / spread if len(effect) > 1 else 0.0, variances)


@compiled
def _log_proposal(option: _Option, reach: float) -> float:
    """Return the log density with which `_draw_effect` gives the `option`'s effect."""
    count, twice, total, spread = len(option.effect), 0.0, 0.0, 0.0
    for k in range(count):
        variance, mean = option.variances[k], option.variances[k] * option.scores[k]
        twice -= (option.effect[k] / reach - mean) ** 2 / variance + math.log(
            2 * math.pi * variance
        )
        total, spread = total + mean, spread + variance
    if count > 1:  # divide by the density that the sum over √K has at 0
        twice += total**2 / spread + math.log(2 * math.pi * spread / count)
    return twice / 2 - max(1, count - 1) * math.log(reach)


@compiled
def _copy_effect(held: _Option, offered: _Option) -> float:
    """Give `offered` the effect of `held`, in its own standard errors. Return the log Jacobian."""
    old, new, agreement = 0.0, 0.0, dot(held.scores, offered.scores)
    for k in range(len(held.effect)):
        old, new = old + 1 / held.variances[k], new + 1 / offered.variances[k]
    for k in range(len(held.effect)):
        offered.effect[k] = held.effect[k] * math.copysign(math.sqrt(old / new), agreement)
    return max(1, len(held.effect) - 1) * math.log(old / new) / 2


@compiled
def _add(values: Floats, option: _Option, sign: float) -> None:
    """Add an `option` to a chain's `values`, or with a `sign` of −1 take it off."""
    for k in range(len(values)):
        subtract(values[k], -sign * option.effect[k], option.direction)
