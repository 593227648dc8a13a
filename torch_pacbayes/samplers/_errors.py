"""The Monte Carlo errors that decide whether a run has converged."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# However many chains there are, a disagreement that lasts counts as if there were this few.
_LASTING_CHAINS = 8


class Errors(NamedTuple):
    fit_error: float
    inclusion_error: float

    def complaint(self, limits: "Errors") -> str | None:
        """Which errors are too large, in words, or None. NaN is too large."""
        excesses = [
            f"{name} is {error:.3g}, over its limit of {limit:.3g}"
            for name, error, limit in zip(self._fields, self, limits, strict=True)
            if not error < limit
        ]
        return ", and ".join(excesses) or None


def squared_standard_error(halves: Tensor) -> Tensor:
    """The squared error (q,) of the overall mean of q vectors, from half-chain means (2, C, q, d).

    It is the spread between half-chains over their number, or that between whole chains if
    larger. What the two halves of a chain share is disagreement that the run has not resolved.
    More chains do not average that away, since they may be stuck in the wrong proportions.
    """
    num_chains = halves.shape[1]
    deviations = halves - halves.mean((0, 1))
    spread = deviations.square().sum((0, 1, 3)) / (2 * num_chains - 1)
    shared = (deviations[0] * deviations[1]).sum((0, 2)) / max(1, num_chains - 1)
    lasting = (shared - 2 * spread / math.sqrt(num_chains)).clamp_min(0)
    return torch.maximum(
        (spread + shared.clamp_min(0)) / (2 * num_chains), lasting / _LASTING_CHAINS
    )


def squared_island_error(means: Tensor, island: Tensor) -> Tensor:
    """The squared error (q,) from the spread between islands of chains, whose `means` are (C, q).

    Chains on one island can share a mistake. With so few islands the estimate is rough, so it
    counts for half, and decides only when it is well above that from the chains.
    """
    groups = means.split(island.bincount().tolist())
    if len(groups) == 1:
        return torch.zeros_like(means[0])
    return torch.stack([group.mean(0) for group in groups]).var(0) / (2 * len(groups))


def relative_error(squared_error: Tensor, variance: Tensor) -> float:
    """An error over the posterior's standard deviation. A point mass has none."""
    return 0.0 if variance <= 0 else math.sqrt(squared_error / variance)
