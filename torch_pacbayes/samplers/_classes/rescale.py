"""A move that stretches a classifier's logits. Where classes separate, little else holds them."""

import math
from dataclasses import replace

import torch
from torch import Generator

from ..._model.spike import RUNGS_A_DECADE
from ..._model.target import Target
from ..._support.distributions import normal, uniform
from .._moves.state import State
from .position import Position, metric_of, metropolis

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
