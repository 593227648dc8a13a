"""Where a classifier's chains are in the metric's coordinates, and the test that moves them."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..._model.metric import Metric
from ..._model.risk import combine
from ..._model.target import Target
from ..._support.distributions import uniform
from .._moves.state import State, with_slots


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
