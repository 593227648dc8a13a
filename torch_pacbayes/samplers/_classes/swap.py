"""A swap of one feature for another, by a Gibbs draw on the cross-entropy itself.

In a wide table several columns may each separate the classes. Their logits differ too much for a
surrogate, which stays near those that the chain has.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, pad

from ..._model.cross_entropy import CrossEntropy
from ..._model.target import Target
from ..._support.distributions import categorical, uniform
from .._moves.state import State, Tuning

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
