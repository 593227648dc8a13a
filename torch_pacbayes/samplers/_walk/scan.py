"""What the walk learns from all p columns between blocks, at the cost of a product with Φ.

A scan steers the working sets toward the promising features. It also gives the inclusion of the
features that are too unlikely for the walk to count.
"""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..._core.distributions import uniform
from ..._core.target import Target
from .._state import State

_SPARE_CANDIDATES = 8
_WIDE = 256  # features: fewer than this all come up in random sets soon enough
_RARE = 1e-3


def follow_scan(target: Target, state: State, scan: Tensor, generator: Generator) -> State:
    """Move `scan_rates` toward `scan` (C, p), each chain's conditional inclusion probabilities."""
    # Copies of a missing effect are all likely on their own, though only one of them will join.
    rates, most = scan.clamp_min(0), state.size(target)[:, None] + _SPARE_CANDIDATES
    rates *= (most / rates.sum(1, keepdim=True)).clamp_max(1).float()
    if not state.is_held and target.risk.num_features > _WIDE:
        rates = rates.maximum(_stand_ins(target, state, generator))
    gain = min(0.5, 10 / max(1, state.num_steps))
    tuning = replace(state.tuning, scan_rates=state.tuning.scan_rates.lerp(rates, gain))
    return replace(state, tuning=tuning)


def block_inclusion(state: State, frequencies: Tensor, scan: Tensor) -> Tensor:
    """The inclusion (chains at τ = 0, p) in a block, from its `frequencies` and `scan` (C, p).

    Both are unbiased. Earlier blocks decide which of the two serves a feature.
    """
    tuning, chains = state.tuning, state.tuning.island >= 0
    promise = tuning.inclusion_rates[chains].mean(0).maximum(tuning.scan_rates[chains].mean(0))
    return scan[chains].where(promise < _RARE, frequencies[chains])


def _stand_ins(target: Target, state: State, generator: Generator) -> Tensor:
    """The chance (C, p) that each feature takes the place of one active one, picked at random.

    A copy of an active feature adds nothing beside it, so the scan itself passes it over.
    """
    risk = target.risk
    keys = uniform(generator, state.slab, *state.slab.shape) * state.active(target)
    residual = risk.residual(state.index, state.slab.scatter(1, keys.argmax(1, keepdim=True), 0.0))
    factor = (state.precision / 2).sqrt()[:, None]
    scores = risk.fast_correlations(residual, state.level, factor, slice(None))
    return torch.softmax(scores.div_(risk.fast_column_norms[state.level]).square_(), 1)[:, :-1]
