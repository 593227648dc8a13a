"""A change of the class against which a softmax measures a feature's effects."""

import math
from dataclasses import replace

import torch
from torch import Generator

from ..._model.target import Target
from ..._support.distributions import categorical, uniform
from .._moves.state import State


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
