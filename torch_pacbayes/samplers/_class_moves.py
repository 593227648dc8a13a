"""The moves of a classifier's chains that work on the cross-entropy itself.

- `hamiltonian` follows the gradient with all the coefficients at once.
- `rescale` stretches the logits, which little else holds where the classes can be separated.
- `shift` changes the class against which a softmax measures a feature's effects.
- `swap` hands a coefficient from one feature to another.

There are C chains with K logits, or *outputs*, each. Output k of chain c is at position c·K + k of
a batch: `by_chain` sums over a chain's outputs, and `by_output` repeats a chain's value for each.
An output's coefficients have three parts. The *slab* s is sparse, lies in an ℓ1 ball, and is kept
in *slots*, of which an empty one has the index p. The *spike* b is a small Gaussian effect of every
feature, whose scale τ is one of a geometric *ladder* of values. `spike_index` picks it, and 0 picks
τ = 0. The q unpenalized *terms* are the intercept and the always-included features.

The logits are linear in the *coordinates*: the terms, and then the m entries of Φ(s + b), where Φ
holds the p features in an orthogonal basis of their span. The target's `metric` maps them to
*white* coordinates u, in which the cross-entropy is about ½‖u‖² around its best fit. The metric's
`risk` is that Gaussian model. It holds Φ in white coordinates, with a column p of zeros, and the
*discounts*: the weights that integrating the spike out leaves on the m coordinates.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import logsigmoid, pad

from .._model.class_target import RUNGS_A_DECADE, ClassTarget
from .._model.cross_entropy import CrossEntropy, Metric
from .._model.risk import combine
from .._support.tensors import categorical, normal, uniform
from ._state import State, Tuning, with_slots

_NUM_LEAPS = 6  # leapfrog steps in a path
_RIDGE = 4  # over the ball's least radius squared, this is about a coefficient's prior precision
_LEAST_RIDGE = 1e-10  # of a column's squared norm, so that duplicates have a Cholesky factor

_LOG_RUNG = math.log(10) / RUNGS_A_DECADE / 2  # the log of the ratio of one τ to the next
_WIDEST, _NARROWEST = 0.8, 0.05  # the range of the standard deviation of a rescaling's log factor
_SPIKE_ALONE = 0.3  # the share of the rescalings that leave all but the spike as it is

_MOST_CANDIDATES = 64  # that a swap compares
_MOST_ENTRIES = 8192  # a chain's candidates times the rows, which bounds the cost of a swap
_EVEN_SHARE = 0.1  # about this share of a swap's candidates is drawn from all features alike


@dataclass(frozen=True)
class Position:
    """The three parts of the coefficients of C·K outputs, in the metric's white coordinates."""

    index: Tensor  # (C·K, slots)
    slab: Tensor  # (C·K, slots)
    spike_index: Tensor  # (C·K,) which the outputs of a chain share
    spike: Tensor  # (C·K, m) Φb, in white coordinates
    terms: Tensor  # (C·K, q) the unpenalized ones

    @classmethod
    def of(cls, metric: Metric, state: State) -> "Position":
        """Whiten the coordinates of `state`, and split them into the parts."""
        assert state.logits is not None
        white = state.logits.coordinates @ metric.whiten
        terms, fitted = white.tensor_split([metric.cross_entropy.num_unpenalized], dim=1)
        spike = fitted - combine(metric.risk.columns, state.index, state.slab)
        spike = spike.where(state.spike_index[:, None] > 0, 0.0)
        return cls(state.index, state.slab, state.spike_index, spike, terms)

    def coordinates(self, metric: Metric) -> Tensor:
        """Return the white coordinates (C·K, q + m) that the parts add up to."""
        fitted = combine(metric.risk.columns, self.index, self.slab) + self.spike
        return torch.cat([self.terms, fitted], dim=1)

    def log_density(self, target: ClassTarget) -> Tensor:
        """Return each chain's log density (C,), without the spike's prior or the prior weights.

        The moves that use it keep the supports, so the features' prior weights cancel.
        """
        entropy, coordinates = target.metric.cross_entropy, self.coordinates(target.metric)
        size = (self.index != target.num_features).sum(1, dtype=self.slab.dtype)
        log_prior = entropy.by_chain(target.log_prior(size, self.slab.abs().sum(1)))
        return log_prior + entropy.log_density(coordinates, entropy.logits(coordinates))


def metropolis(
    target: ClassTarget, state: State, proposal: Position, log_ratio: Tensor, generator: Generator
) -> tuple[State, Tensor]:
    """Move each chain to the `proposal` with the probability min(1, exp(`log_ratio`)).

    `log_ratio` is (C,), and all the outputs of a chain move together. Returns the new state, and
    that probability for each output, as (C·K,).
    """
    state = with_slots(target, state, proposal.index.shape[1])
    assert state.logits is not None
    metric, chance = target.metric, log_ratio.clamp_max(0).exp().nan_to_num_(0.0)
    accept = metric.cross_entropy.by_output(uniform(generator, chance, len(chance)) < chance)
    rows = accept[:, None]
    proposed = proposal.coordinates(metric) @ metric.color
    moved = replace(
        state,
        index=proposal.index.where(rows, state.index),
        slab=proposal.slab.where(rows, state.slab),
        spike_index=proposal.spike_index.where(accept, state.spike_index),
        logits=replace(state.logits, coordinates=proposed.where(rows, state.logits.coordinates)),
    )
    return moved, metric.cross_entropy.by_output(chance)


def hamiltonian(target: ClassTarget, state: State, generator: Generator) -> State:
    """Make one move of Hamiltonian Monte Carlo on all the coefficients, with the supports fixed.

    The mass matrix is the posterior precision of the metric's Gaussian model, so that the momentum
    is white. It has three parts: for the terms, the slab, and the spike given the slab. A path
    takes six leapfrog steps of 0.5 to 1.5 times the second tuned step size, and its acceptance
    probability is recorded for the tuner. The slab does not move if its ball is fixed, since few
    paths would end inside the ball.
    """
    metric = target.metric
    risk, entropy, start = metric.risk, metric.cross_entropy, Position.of(metric, state)
    q, num_slots, fast = entropy.num_unpenalized, state.index.shape[1], entropy.fast
    discounts = risk.discounts[state.spike_index]
    scales = (1 - discounts).sqrt()  # of the spike, given the slab
    precisions = (discounts / (1 - discounts)).nan_to_num_(posinf=0.0)  # of its prior
    directions = _slab_directions(target, state, discounts)
    size = state.size(target)[:, None]

    def force(slab: Tensor, spike: Tensor, u: Tensor) -> Tensor:
        """Return the gradient of the log density along each unit of momentum."""
        rounded = u.float()
        terms, fitted = fast.gradient(rounded, fast.logits(rounded)).double().tensor_split([q], 1)
        norm = slab.abs().sum(1, keepdim=True)
        # With a learned radius integrated out, the prior falls as ‖s‖₁^−(k + ν) beyond the least
        # radius, for k active features and the tail index ν.
        pull = slab.sign() * ((size + target.radius_tail) / norm).where(norm > target.radius, 0.0)
        on_slab = directions @ torch.cat([-pull, discounts * (fitted + spike)], dim=1)[:, :, None]
        return torch.cat([terms, on_slab[:, :, 0], scales * (fitted - precisions * spike)], dim=1)

    def log_density(position: Position, momentum: Tensor) -> Tensor:
        """Return minus each chain's total energy, as (C,)."""
        squares = (precisions * position.spike.square()).sum(1) + momentum.square().sum(1)
        return position.log_density(target) - entropy.by_chain(squares) / 2

    lengths = 0.5 + uniform(generator, size, len(size) // entropy.num_outputs, 1)
    leap = state.tuning.step_sizes[:, 1:] * entropy.by_output(lengths)
    slab, spike, u = start.slab, start.spike, start.coordinates(metric)
    momentum = normal(generator, u, len(u), u.shape[1] + num_slots)
    before = log_density(start, momentum)
    for count in range(_NUM_LEAPS):
        momentum.addcmul_(leap, force(slab, spike, u), value=1 if count else 0.5)
        of_terms, of_slab, of_spike = (leap * momentum).tensor_split([q, q + num_slots], dim=1)
        shift, of_fit = (of_slab[:, None] @ directions)[:, 0].tensor_split([num_slots], dim=1)
        # The spike gives way to the slab, as it would under the Gaussian model.
        net = torch.addcmul(scales * of_spike, discounts, of_fit)
        slab, spike, u = slab + shift, spike + (net - of_fit), u + torch.cat([of_terms, net], dim=1)
    momentum.addcmul_(leap, force(slab, spike, u), value=0.5)

    end = replace(start, slab=slab, spike=spike, terms=u[:, :q])
    moved, chance = metropolis(target, state, end, log_density(end, momentum) - before, generator)
    return replace(moved, accepted=torch.stack([state.accepted[:, 0], chance], dim=1))


def rescale(target: ClassTarget, state: State, generator: Generator) -> State:
    """Propose to multiply all the coefficients of each chain by a random factor, and test that.

    The spike and τ take the nearest factor that keeps τ on its ladder. Now and then only the spike
    and τ are scaled, and the slab and the terms stay.
    """
    entropy, start = target.cross_entropy, Position.of(target.metric, state)
    spike_index, prior = state.spike_index[:: entropy.num_outputs], target.spike_prior
    width, coin = uniform(generator, prior, 2, len(spike_index))
    log_factor = normal(generator, prior, len(width)) * _WIDEST * (_NARROWEST / _WIDEST) ** width**2
    shift = (log_factor / _LOG_RUNG).round() * (spike_index > 0)
    log_factor = log_factor.masked_fill((coin < _SPIKE_ALONE) & (shift != 0), 0.0)
    wanted = spike_index + shift.long()
    reached = wanted.clamp(max=len(prior) - 1).maximum((spike_index > 0).long())

    factors = entropy.by_output(torch.stack([log_factor, shift * _LOG_RUNG], dim=1).exp())
    end = replace(
        start,
        slab=start.slab * factors[:, :1],
        terms=start.terms * factors[:, :1],
        spike=start.spike * factors[:, 1:],
        spike_index=entropy.by_output(reached),
    )
    # The Jacobian of the slab and the terms. That of the spike cancels against the change in the
    # spike's prior density, since τ is scaled with it.
    log_volume = log_factor * entropy.by_chain(state.size(target) + entropy.num_unpenalized)
    log_ratio = end.log_density(target) - start.log_density(target) + log_volume
    log_ratio += (prior[reached] / prior[spike_index]).log().where(reached == wanted, -math.inf)
    return metropolis(target, state, end, log_ratio, generator)[0]


def shift(target: ClassTarget, state: State, generator: Generator) -> State:
    """Take a feature that all classes but one hold, and draw anew which class is without it.

    The feature's coefficients in all the classes move by one amount, which changes no probability
    of a softmax. So this is a Gibbs draw on the prior, between states that adding and dropping
    single features seldom connects. A chain with no such feature stays as it is.
    """
    assert state.logits is not None
    count, empty, shape = target.num_outputs, target.num_features, state.index.shape
    index, slab = (each.view(-1, count, shape[1]) for each in (state.index, state.slab))
    holders = (state.draws.dense(empty) != 0).view(-1, count, empty).sum(1)
    keys = uniform(generator, slab, *holders.shape).where(holders == count - 1, -1.0)
    best, feature = keys.max(1, keepdim=True)

    # The feature's slot in each class, or else the first empty one.
    slots = (2 * (index == feature[:, None]) + (index == empty)).argmax(2, keepdim=True)
    values, rest = slab.gather(2, slots), index.scatter(2, slots, empty)
    options = values.mT - values  # (C, the class without it, class)
    sizes = (rest != empty).sum(2, dtype=slab.dtype)[:, None] + (options != 0)
    norms = slab.scatter(2, slots, 0.0).abs().sum(2)[:, None] + options.abs()
    log_odds = target.log_prior(sizes, norms).masked_fill(sizes >= shape[1], -math.inf).sum(2)
    amount = values.gather(1, categorical(generator, log_odds)[:, None])
    amount = amount.where(best[:, None] >= 0, 0.0)

    moved = values - amount
    index = rest.scatter(2, slots, feature[:, None].where(moved != 0, empty))
    change = (amount * torch.embedding(target.columns, feature)).expand(-1, count, -1).flatten(0, 1)
    coordinates = state.logits.coordinates - pad(change, (state.logits.num_unpenalized, 0))
    slab, logits = slab.scatter(2, slots, moved), replace(state.logits, coordinates=coordinates)
    return replace(state, index=index.view(shape), slab=slab.view(shape), logits=logits)


def swap(target: ClassTarget, state: State, generator: Generator, *, output: int) -> State:
    """Hand a random active coefficient of each chain's `output` to a feature, with either sign.

    With more features than rows, several columns may each separate the classes. Their logits differ
    too much for the step's other changes of support, which are proposed on a Gaussian approximation
    near the logits that the chain has.

    Some candidates are drawn at the rates ρ, and the present feature joins them. A Gibbs draw then
    picks j with the odds L_j·w_j/ρ_j, where L_j is the likelihood and w_j the prior weight. A chain
    with no active feature in this output stays as it is.
    """
    assert state.logits is not None
    entropy, empty = target.cross_entropy, target.num_features
    columns_of = partial(torch.embedding, target.columns)
    own, q = slice(output, None, entropy.num_outputs), entropy.num_unpenalized
    index, slab = state.index.clone(), state.slab.clone()
    coordinates = state.logits.coordinates.clone()
    keys = uniform(generator, slab, *slab[own].shape).where(index[own] != empty, -1.0)
    slot = keys.argmax(1, keepdim=True)
    old, value = index[own].gather(1, slot), slab[own].gather(1, slot)

    log_rates = _log_rates(state.tuning, own)
    count = max(1, min(_MOST_CANDIDATES, _MOST_ENTRIES // entropy.y.shape[1]))
    points = 1 - uniform(generator, log_rates, len(old), count)
    drawn = torch.searchsorted(log_rates.softmax(0).cumsum(0)[:-1], points)
    candidates = torch.cat([old, drawn], dim=1)
    log_odds = target.prior.tilt(pad(-log_rates, (0, 1)))[candidates]
    is_active = (candidates[:, :, None] == index[own].scatter(1, slot, -1)[:, None]).any(2)
    log_odds = log_odds.masked_fill(is_active, -math.inf)

    sign = 2 * entropy.y[output] - 1
    changes = (value[:, None] * columns_of(candidates)) @ (entropy.basis[q:] * sign)
    rest = (_against_the_rest(entropy, coordinates, output) * sign)[:, None] - changes[:, :1]
    fits = logsigmoid(torch.cat([rest + changes, rest - changes], dim=1)) @ entropy.counts.mT
    choice = categorical(generator, fits[:, :, 0] + log_odds.repeat(1, 2))

    new = candidates.gather(1, choice % (count + 1)).masked_fill(old == empty, empty)
    new_value = value.where(choice <= count, -value)
    index[own].scatter_(1, slot, new)
    slab[own].scatter_(1, slot, new_value)
    coordinates[own, q:] += new_value * columns_of(new[:, 0]) - value * columns_of(old[:, 0])
    logits = replace(state.logits, coordinates=coordinates)
    return replace(state, index=index, slab=slab, logits=logits)


def _slab_directions(target: ClassTarget, state: State, discounts: Tensor) -> Tensor:
    """Return what each unit of momentum adds to the slab and to Φs, as (C·K, slots, slots + m).

    The first part is L⁻¹, for the slab's mass LLᵀ = Φ_JᵀWΦ_J + ridge. W holds the `discounts` (C·K,
    m), which integrate the spike out. The result is zero in empty slots, and in a fixed ball.
    """
    columns = target.metric.risk.select(state.index)
    mass = (columns * discounts[:, None]) @ columns.mT
    mass.diagonal(dim1=1, dim2=2).mul_(1 + _LEAST_RIDGE).add_(_RIDGE / target.radius**2)
    moving = torch.diag_embed(state.active(target).to(mass.dtype))
    root = solve_triangular(cholesky_ex(mass).L, moving * target.learns_radius, upper=False)
    return torch.cat([root, root @ columns], dim=2)


def _log_rates(tuning: Tuning, own: slice) -> Tensor:
    """Return the log rates (p,) at which a swap draws its candidates, for one output.

    `own` picks that output from every chain. The rates favour the features that the chains have
    lately held, or that were likely to join them.
    """
    rates = tuning.inclusion_rates[own].maximum(tuning.scan_rates[own]).mean(0).double().sqrt()
    return (rates + _EVEN_SHARE * rates.mean() + 1e-9).log()


def _against_the_rest(entropy: CrossEntropy, coordinates: Tensor, output: int) -> Tensor:
    """Return the log odds (C, n) of one output's class against all the others.

    The likelihood depends on that output's coefficients only through these odds.
    """
    logits = entropy.logits(coordinates)
    if entropy.num_outputs == 1:
        return logits[:, 0]
    others = torch.cat([logits[:, :output], logits[:, output + 1 :]], dim=1)
    return logits[:, output] - others.logsumexp(1)
