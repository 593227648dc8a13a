"""The plain jump between supports: a birth, a death or a swap, with all candidates scored at once.

A chain's sparse coefficients s, its *slab*, lie in an ℓ1 ball of radius R. Its *support* is the set
of its k active features, out of p. They are kept in *slots*, and an empty slot has the index p. A
jump empties one slot and refills it. Given the rest B of the support, which leaves the *room*
a = R − ‖s_B‖₁, the odds that feature j is active are

    w_j · birth_ratio(|B|) · (a/R) · I(t_j, c_j),
    I(t, c) = (1/2c) ∫ exp(tx − x²/2) dx over [−c, c],

with t_j = z_j·√(β/g_j), c_j = a·√(βg_j) and z = ΦᵀW(y − Φs_B). Here w_j is the feature's prior
weight, β the noise precision and g_j = Φ_jᵀWΦ_j. I is the mean likelihood ratio over the values
that fit in the ball.

The target's `risk` holds the features Φ and the response y, with a column p of zeros for an empty
slot. Every feature may also have a small Gaussian effect. Integrating that out weights the rows by
*discounts*, the diagonal of W, which a chain's `spike_index` picks.

The other coefficients stay fixed, so a jump drops a feature only when its value is near zero. Near
copies that have shared out a strong effect seldom come so near, and all chains can agree in holding
them together though one would do. `stuck_copies` looks for that failure.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from .._model.target import GaussianTarget
from .._support.tensors import LEAST_PIVOT, categorical, log_normal_mass, truncated_normal, uniform
from ._sampler import Failure
from ._state import Move, State, is_nearly_exact, radius_moves

_LEAST_JUMPS, _SLOTS_PER_JUMP = 3, 8  # a step has one jump for every 8 slots, and at least 3
_ROOT_HALF_PI = math.sqrt(math.pi / 2)
# A hair under one half, in the approximate odds. Float32 rounding then never overrates a huge gain.
# If it did, the correction to the exact odds would reject the best birth for ever.
_HALF = 0.49999
# The least c, which keeps I(t, c) accurate for a column of zeros. Such a column's likelihood is
# constant, so the bound changes no odds.
_LEAST_WIDTH = 1e-6
_MOST_LOG_ODDS = 1e14  # float64 subtracts two log odds of up to this size to within 0.1
# Many features are scored in blocks of about this many entries (chains times features), since the
# system would have to map the memory of larger temporaries afresh each time.
_BLOCK_ENTRIES = 2**19

_LEAST_SHARE = 0.1  # a run fails if more than this share of the chains are stuck on one feature
_NEEDED = 4  # standard errors from zero, beyond which a fit needs a coefficient
_EXACT_COPY = 1e-3 / LEAST_PIVOT  # a variance inflation factor over this marks an exact copy


def jump_moves(
    target: GaussianTarget, state: State, before_each: tuple[Move, ...] = ()
) -> tuple[Move, ...]:
    """List the jumps of one step, each after the moves `before_each`.

    A learned R is redrawn before each jump too, which makes room for a birth.
    """
    count = max(_LEAST_JUMPS, state.index.shape[1] // _SLOTS_PER_JUMP)
    return (*before_each, *radius_moves(target), jump) * count


def jump(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Empty one slot, then refill it with any feature outside the support, or with nothing.

    The new content is proposed from approximate odds, in float32, and accepted with the ratio
    of exact to approximate odds, the new content's over the old one's.
    """
    risk, empty = target.risk, target.num_features
    slot, size, selection = open_slot(state.index, empty, generator)
    old, index = state.index.gather(1, slot), state.index.scatter(1, slot, empty)
    quantile, test = uniform(generator, state.slab, 2, len(slot), 1)
    old_value, slab = state.slab.gather(1, slot), state.slab.scatter(1, slot, 0.0)
    residual = torch.addcmul(state.residual, old_value, risk.select(old[:, 0]))
    room = _room(state, slab)

    factor = _prior_odds(target, state, size, room) * selection
    scores = _score_all(target, state, residual, room).scatter_(1, index, -math.inf)
    # Column p stands for leaving the slot empty. It takes the inverse of the factor that all the
    # features share.
    scores[:, empty:] = factor.log().neg_().clamp_max_(1e30)
    new = categorical(generator, scores)

    pair = torch.cat([new, old], dim=1)
    # Neither feature is in the residual, so their present coefficients count as 0.
    correlation = risk.correlations(pair, 0.0, residual, state.spike_index)
    center, width = _standardize(target, state, pair, correlation, room)
    exact = target.prior.tilt(_log_integral(center, width), pair)  # `tilt` adds log w_j
    error = (exact - scores.gather(1, pair)).masked_fill_(pair == empty, 0)
    accept = test.log() < error[:, :1] - error[:, 1:]
    # Such a target has huge coefficients that nearly cancel, and rounding would decide their swap.
    if target.is_ill_conditioned:
        accept &= (exact.amin(1, keepdim=True) < _MOST_LOG_ODDS) | (new == old)
    value = truncated_normal(center[:, :1], width[:, :1], quantile) * (room / width[:, :1])

    new_value = torch.where(accept, value.masked_fill_(new == empty, 0.0), old_value)
    new = torch.where(accept, new, old)
    return replace(
        state,
        index=index.scatter_(1, slot, new),
        slab=slab.scatter_(1, slot, new_value),
        residual=residual.addcmul_(new_value, risk.select(new[:, 0]), value=-1),
    )


def open_slot(index: Tensor, empty: int, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Pick each chain's slot to refill: a random active one with probability ½, or an empty one.

    `empty` is the index of an empty slot. Returns the slot, the size b of the rest B of the
    support, and the factor that this way of choosing puts on the odds of every feature. Each has
    the shape (C, 1). A chain must always keep one slot empty, so the factor is 0 if a birth would
    fill the last one.
    """
    num_chains, num_slots = index.shape
    is_active = index != empty
    active = is_active.double()
    coin, keys = uniform(generator, active, num_chains, num_slots + 1).tensor_split([1], dim=1)
    slot = torch.where(is_active == (coin < 0.5), keys + 1, keys).argmax(1, keepdim=True)
    size = active.sum(1, keepdim=True) - active.gather(1, slot)
    # B is reached from B + j with probability 1/(2(b+1)), and from itself with ½, or 1 if empty.
    return slot, size, (size + 1).clamp_min_(2).reciprocal_().where(size < num_slots - 1, 0.0)


def conditional_inclusion(target: GaussianTarget, state: State) -> Tensor:
    """Return an unbiased estimate (C, p) of P(j ∈ J) that is far less noisy than the indicator.

    It is P(j ∈ J | the rest) under the approximate odds õ. An active feature also carries the
    correction to the exact odds o, which is thus needed for the k active features and not for all
    p:

        õ/(1 + õ) outside the support,    1 − (õ/o)/(1 + õ) on it.
    """
    risk, index = target.risk, state.index
    size, room = state.size(target)[:, None], _room(state, state.slab)
    scores = _score_all(target, state, state.residual, room)
    outside = scores.add_(_prior_odds(target, state, size, room).log().float()).sigmoid_()

    room = room + state.slab.abs()
    correlation = risk.correlations(index, state.slab, state.residual, state.spike_index)
    correlation += risk.curvatures[state.spike_index[:, None], index] * state.slab
    center, width = _standardize(target, state, index, correlation, room)
    approximate = _approximate_log_integral(center.abs(), width.clone())
    log_odds = approximate + _prior_odds(target, state, size - 1, room).log()
    log_odds = target.prior.tilt(log_odds, index)
    inside = 1 - (approximate - _log_integral(center, width)).exp() * torch.sigmoid(-log_odds)
    return outside.scatter_(1, index, inside.float())[:, :-1]


def misled_by_copies(target: GaussianTarget, state: State) -> Failure | None:
    """Look for stuck copies after a run that has stronger jumps too, which refit the support.

    The stronger jumps drop a needless copy at once, unless the noise is so low that rounding
    misleads them. So `stuck_copies` is called only in that case.
    """
    if not is_nearly_exact(target, state):
        return None
    return stuck_copies(target, state, "Drop the columns that others repeat.")


def stuck_copies(target: GaussianTarget, state: State, remedy: str) -> Failure | None:
    """Return a failure if chains hold a feature that they do not need, and had no chance to drop.

    A feature is not needed if |s_j| is within a few times √((βG_JJ)⁻¹_jj), for the support's Gram
    matrix G_JJ. Its coefficient comes near zero about once in |s_j|·√(βg_j) steps, so it is stuck
    if the run was shorter than that. The failure names the feature and its closest partner, and
    ends with the `remedy`.
    """
    likely = (state.tuning.inclusion_rates.mean(0) > _LEAST_SHARE).nonzero()[:, 0]
    # Each chain's coefficients (C, likely) of those features, with 0 where it does not hold one.
    slabs = state.draws.select(likely, target.num_features)
    gram = target.risk.whole_gram(likely)
    gram += torch.diag(LEAST_PIVOT * gram.diagonal() + 1e-100)
    stuck, partners = torch.zeros_like(gram.diagonal()), torch.zeros_like(gram)
    for slab, precision in zip(slabs, state.precision, strict=True):
        support = slab.nonzero()[:, 0]
        inverse = torch.linalg.inv(gram[support][:, support])
        strength = precision * slab[support].square()
        # Under the ridge, an exact copy seems to have a variance of 1/(2βr_j) and no more.
        is_copy = inverse.diagonal() * gram.diagonal()[support] > _EXACT_COPY
        is_spare = is_copy | (strength < _NEEDED**2 * inverse.diagonal())
        stuck[support[is_spare & (strength * gram.diagonal()[support] > state.num_steps**2)]] += 1
        partners[support[:, None], support] += inverse.abs()
    if not (stuck > _LEAST_SHARE * len(slabs)).any():
        return None
    one = stuck.argmax()
    other = partners.fill_diagonal_(0)[one].argmax()
    return Failure(
        "The chains hold features together that nearly copy one another, and seldom drop one, so "
        f"their inclusion may be too high. {remedy}",
        [(int(likely[one]), int(likely[other]))],
        spares_predictions=True,
    )


def _room(state: State, slab: Tensor) -> Tensor:
    """Return the room a (C, 1) that `slab` leaves in the ball. It is above 0 even on its face."""
    radius = state.radius[:, None]
    return (radius - slab.abs().sum(1, keepdim=True)).clamp_min(1e-14 * radius)


def _prior_odds(target: GaussianTarget, state: State, size: Tensor, room: Tensor) -> Tensor:
    """Return the prior's part of the odds of a birth, birth_ratio(`size`)·a/R."""
    return target.prior.birth_ratio(size) * room / state.radius[:, None]


def _score_all(target: GaussianTarget, state: State, residual: Tensor, room: Tensor) -> Tensor:
    """Approximate log(w_j·I) for every feature, as float32 (C, p + 1), given B's `residual`."""
    risk, root_precision = target.risk, state.precision.sqrt()[:, None]
    width = (room * root_precision).float()

    def score(block: slice) -> Tensor:
        """Score one `block` of the columns."""
        norms = risk.fast_column_norms[:, block].index_select(0, state.spike_index)
        center = risk.fast_correlations(residual, state.spike_index, root_precision, block)
        scores = _approximate_log_integral(center.abs_().div_(norms), norms.mul_(width))
        return target.prior.tilt(scores, block)

    num_columns, length = risk.num_features + 1, _BLOCK_ENTRIES // len(residual) + 1
    if num_columns <= length or residual.is_cuda:  # torch reuses CUDA memory, so needs no blocks
        return score(slice(None))
    scores = residual.new_empty(len(residual), num_columns, dtype=torch.float32)
    for start in range(0, num_columns, length):
        scores[:, start : start + length] = score(slice(start, start + length))
    return scores


def _standardize(
    target: GaussianTarget, state: State, index: Tensor, correlation: Tensor, room: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the z-score t and half-width c, in float64, of features with z = `correlation`."""
    precision = state.precision[:, None]
    curvature = target.risk.curvatures[state.spike_index[:, None], index]
    width = (room * (precision * curvature).sqrt()).clamp_min_(_LEAST_WIDTH)
    return precision * correlation * room / width, width


def _log_integral(center: Tensor, width: Tensor) -> Tensor:
    """Return the exact log I(t, c), for t = `center` and c = `width`."""
    return center.square() / 2 + log_normal_mass(center, width) - torch.log(width / _ROOT_HALF_PI)


def _approximate_log_integral(center: Tensor, width: Tensor) -> Tensor:
    """Approximate log I(|t|, c) to within about log 2. It overwrites both arguments.

    With u = max(0, |t| − c) it is (t² − u²)/2 − log max(1, c(1 + 2.5u)/√(π/2)).
    """
    peak = torch.minimum(center, width)
    excess = center.sub_(peak)
    score = width.addcmul_(width, excess, value=2.5).div_(_ROOT_HALF_PI).clamp_min_(1).log_().neg_()
    return score.addcmul_(peak, torch.add(peak, excess, alpha=2, out=excess), value=_HALF)
