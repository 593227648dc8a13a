"""Where a classifier's chains are in the metric's coordinates, and the test that moves them.

A run of Langevin steps that keep their momentum, on all the coefficients of a classifier.

A move that stretches a classifier's logits. Where classes separate, little else holds them.

A change of the class against which a softmax measures a feature's effects.

A swap of one feature for another, by a Gibbs draw on the cross-entropy itself.

In a wide table several columns may each separate the classes. Their logits differ too much for a
surrogate, which stays near those that the chain has.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import logsigmoid, pad

from .._model.cross_entropy import CrossEntropy, Metric
from .._model.prior import RUNGS_A_DECADE
from .._model.risk import combine
from .._model.target import Target
from .._support.tensors import categorical, normal, uniform
from ._state import State, Tuning, with_slots


@dataclass(frozen=True)
class Position:
    """The coefficients of C·K outputs."""

    index: Tensor  # (C·K, slots)
    slab: Tensor  # (C·K, slots)
    spike_index: Tensor  # (C·K,) which the outputs of a chain share
    spike: Tensor  # (C·K, m) Φb
    flat: Tensor  # (C·K, q)

    @classmethod
    def of(cls, metric: Metric, state: State) -> "Position":
        assert state.logits is not None
        white = state.logits.coordinates @ metric.whiten
        flat, fitted = white.tensor_split([metric.cross_entropy.num_flat], dim=1)
        spike = fitted - combine(metric.risk.columns, state.index, state.slab)
        spike = spike.where(state.spike_index[:, None] > 0, 0.0)
        return cls(state.index, state.slab, state.spike_index, spike, flat)

    def coordinates(self, metric: Metric) -> Tensor:
        fitted = combine(metric.risk.columns, self.index, self.slab) + self.spike
        return torch.cat([self.flat, fitted], dim=1)

    def log_density(self, target: Target, metric: Metric) -> Tensor:
        """The log density (C,) of each chain on its supports, but for the spike's prior."""
        entropy, coordinates = metric.cross_entropy, self.coordinates(metric)
        size = (self.index != target.risk.num_features).sum(1, dtype=self.slab.dtype)
        log_prior = entropy.by_chain(target.log_prior(size, self.slab.abs().sum(1)))
        return log_prior + entropy.log_density(coordinates, entropy.logits(coordinates))


def metric_of(target: Target) -> Metric:
    assert target.metric is not None, "a step starts by setting it"
    return target.metric


def metropolis(
    target: Target, state: State, proposal: Position, log_ratio: Tensor, generator: Generator
) -> tuple[State, Tensor]:
    """Take each chain to the `proposal` by its `log_ratio` (C,), and give that chance (C·K,)."""
    state = with_slots(target, state, proposal.index.shape[1])
    assert state.logits is not None
    metric, chance = metric_of(target), log_ratio.clamp_max(0).exp().nan_to_num_(0.0)
    accept = metric.cross_entropy.by_output(uniform(generator, chance, len(chance)) < chance)
    rows = accept[:, None]
    coordinates = (proposal.coordinates(metric) @ metric.color).where(
        rows, state.logits.coordinates
    )
    moved = replace(
        state,
        index=proposal.index.where(rows, state.index),
        slab=proposal.slab.where(rows, state.slab),
        spike_index=proposal.spike_index.where(accept, state.spike_index),
        logits=replace(state.logits, coordinates=coordinates),
    )
    return moved, metric.cross_entropy.by_output(chance)


_NUM_LEAPS = 6
_RIDGE = 4  # over R₀²: about the precision that the prior gives a coefficient
_LEAST_RIDGE = 1e-10  # of a column's squared norm, so that duplicates have a Cholesky factor


def hamiltonian(target: Target, state: State, generator: Generator) -> State:
    """Leapfrog steps with the metric's Gaussian model for their mass, and then a test.

    The slab rests if its ball is fixed, since few paths would end inside that.
    """
    metric = metric_of(target)
    risk, entropy, start = metric.risk, metric.cross_entropy, Position.of(metric, state)
    q, num_slots, fast = entropy.num_flat, state.index.shape[1], entropy.fast
    discounts = risk.discounts[state.spike_index]
    scales = (1 - discounts).sqrt()  # of the spike, given the slab
    precisions = (discounts / (1 - discounts)).nan_to_num_(posinf=0.0)  # of its prior
    directions = _slab_directions(target, state, discounts)
    size = state.size(target)[:, None]

    def force(slab: Tensor, spike: Tensor, u: Tensor) -> Tensor:
        rounded = u.float()
        flat, fitted = fast.gradient(rounded, fast.logits(rounded)).double().tensor_split([q], 1)
        norm = slab.abs().sum(1, keepdim=True)
        pull = slab.sign() * ((size + target.radius_tail) / norm).where(norm > target.radius, 0.0)
        on_slab = directions @ torch.cat([-pull, discounts * (fitted + spike)], dim=1)[:, :, None]
        return torch.cat([flat, on_slab[:, :, 0], scales * (fitted - precisions * spike)], dim=1)

    def log_density(position: Position, momentum: Tensor) -> Tensor:
        squares = (precisions * position.spike.square()).sum(1) + momentum.square().sum(1)
        return position.log_density(target, metric) - entropy.by_chain(squares) / 2

    lengths = 0.5 + uniform(generator, size, len(size) // entropy.num_outputs, 1)
    leap = state.tuning.step_sizes[:, 1:] * entropy.by_output(lengths)
    slab, spike, u = start.slab, start.spike, start.coordinates(metric)
    momentum = normal(generator, u, len(u), u.shape[1] + num_slots)
    before = log_density(start, momentum)
    for count in range(_NUM_LEAPS):
        momentum.addcmul_(leap, force(slab, spike, u), value=1 if count else 0.5)
        of_flat, of_slab, of_spike = (leap * momentum).tensor_split([q, q + num_slots], dim=1)
        shift, of_fit = (of_slab[:, None] @ directions)[:, 0].tensor_split([num_slots], dim=1)
        # The spike gives way to the slab, as it would under the Gaussian model.
        net = torch.addcmul(scales * of_spike, discounts, of_fit)
        slab, spike, u = slab + shift, spike + (net - of_fit), u + torch.cat([of_flat, net], dim=1)
    momentum.addcmul_(leap, force(slab, spike, u), value=0.5)

    end = replace(start, slab=slab, spike=spike, flat=u[:, :q])
    moved, chance = metropolis(target, state, end, log_density(end, momentum) - before, generator)
    # The warm-up steers what is recorded to 40%, and a path does best at about 70%.
    return replace(moved, accepted=torch.stack([state.accepted[:, 0], chance**4], dim=1))


def _slab_directions(target: Target, state: State, discounts: Tensor) -> Tensor:
    """What each unit of momentum adds to the slab and to Φs, as (C·K, slots, slots + m)."""
    columns = metric_of(target).risk.select(state.index)
    mass = (columns * discounts[:, None]) @ columns.mT
    mass.diagonal(dim1=1, dim2=2).mul_(1 + _LEAST_RIDGE).add_(_RIDGE / target.radius**2)
    moving = torch.diag_embed(state.active(target).to(mass.dtype))
    root = solve_triangular(cholesky_ex(mass).L, moving * target.learns_radius, upper=False)
    return torch.cat([root, root @ columns], dim=2)


_LOG_RUNG = math.log(10) / RUNGS_A_DECADE / 2  # from one τ to the next
_WIDEST, _NARROWEST = 0.8, 0.05  # of the standard deviations of log c
_SPIKE_ALONE = 0.3  # the share of the moves


def rescale(target: Target, state: State, generator: Generator) -> State:
    """Multiply each chain by a random c. Its spike and τ take the nearest factor on the ladder."""
    metric = metric_of(target)
    entropy, start = metric.cross_entropy, Position.of(metric, state)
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
        flat=start.flat * factors[:, :1],
        spike=start.spike * factors[:, 1:],
        spike_index=entropy.by_output(reached),
    )
    # The spike's prior changes by as much as its volume does.
    log_volume = log_factor * entropy.by_chain(state.size(target) + entropy.num_flat)
    log_ratio = end.log_density(target, metric) - start.log_density(target, metric) + log_volume
    log_ratio += (prior[reached] / prior[spike_index]).log().where(reached == wanted, -math.inf)
    return metropolis(target, state, end, log_ratio, generator)[0]


def shift(target: Target, state: State, generator: Generator) -> State:
    """Take a feature that all classes but one hold, and make another class the one without it.

    Its coefficients all move by one amount, which changes no probability. So this is a Gibbs draw
    on the prior, between states that births and deaths seldom connect.
    """
    assert state.logits is not None
    count, empty, shape = target.num_outputs, target.risk.num_features, state.index.shape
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
    change = (amount * target.risk.select(feature)).expand(-1, count, -1).flatten(0, 1)
    coordinates = state.logits.coordinates - torch.nn.functional.pad(
        change, (state.logits.num_flat, 0)
    )
    return replace(
        state,
        index=index.view(shape),
        slab=slab.scatter(2, slots, moved).view(shape),
        logits=replace(state.logits, coordinates=coordinates),
    )


_MOST_CANDIDATES = 64
_MOST_ENTRIES = 8192  # a chain's candidates, times the rows
_EVEN_SHARE = 0.1  # of the candidates, which are drawn from all features alike


def swap(target: Target, state: State, generator: Generator, *, output: int) -> State:
    """Hand an active slot of each chain's `output` to one of some candidates, with either sign.

    They are drawn at the rates ρ. With the slot's own feature among them, j has the odds L·w_j/ρ_j.
    """
    entropy, risk, empty = target.cross_entropy, target.risk, target.risk.num_features
    assert entropy is not None and state.logits is not None
    own, q = slice(output, None, entropy.num_outputs), entropy.num_flat
    index, slab, coordinates = (
        e.clone() for e in (state.index, state.slab, state.logits.coordinates)
    )
    keys = uniform(generator, slab, *slab[own].shape).where(index[own] != empty, -1.0)
    slot = keys.argmax(1, keepdim=True)
    old, value = index[own].gather(1, slot), slab[own].gather(1, slot)

    log_rates = _log_rates(state.tuning, own)
    count = max(1, min(_MOST_CANDIDATES, _MOST_ENTRIES // entropy.y.shape[1]))
    points = 1 - uniform(generator, log_rates, len(old), count)
    drawn = torch.searchsorted(log_rates.softmax(0).cumsum(0)[:-1], points)
    candidates = torch.cat([old, drawn], dim=1)
    log_odds = target.prior.tilt(pad(-log_rates, (0, 1)))[candidates]
    is_held = (candidates[:, :, None] == index[own].scatter(1, slot, -1)[:, None]).any(2)
    log_odds = log_odds.masked_fill(is_held, -math.inf)

    sign = 2 * entropy.y[output] - 1
    changes = (value[:, None] * risk.select(candidates)) @ (entropy.basis[q:] * sign)
    rest = (_against_the_rest(entropy, coordinates, output) * sign)[:, None] - changes[:, :1]
    fits = logsigmoid(torch.cat([rest + changes, rest - changes], dim=1)) @ entropy.counts.mT
    choice = categorical(generator, fits[:, :, 0] + log_odds.repeat(1, 2))

    new = candidates.gather(1, choice % (count + 1)).masked_fill(old == empty, empty)
    new_value = value.where(choice <= count, -value)
    index[own].scatter_(1, slot, new)
    slab[own].scatter_(1, slot, new_value)
    coordinates[own, q:] += new_value * risk.select(new[:, 0]) - value * risk.select(old[:, 0])
    logits = replace(state.logits, coordinates=coordinates)
    return replace(state, index=index, slab=slab, logits=logits)


def _log_rates(tuning: Tuning, rows: slice) -> Tensor:
    """log ρ (p,), which favours the features that all chains have held or found promising."""
    rates = tuning.inclusion_rates[rows].maximum(tuning.scan_rates[rows]).mean(0).double().sqrt()
    return (rates + _EVEN_SHARE * rates.mean() + 1e-9).log()


def _against_the_rest(entropy: CrossEntropy, coordinates: Tensor, output: int) -> Tensor:
    """The log odds (C, n) of one output's class. The likelihood depends on it through these."""
    logits = entropy.logits(coordinates)
    if entropy.num_outputs == 1:
        return logits[:, 0]
    others = torch.cat([logits[:, :output], logits[:, output + 1 :]], dim=1)
    return logits[:, output] - others.logsumexp(1)
