"""Exponential weights on subsets, as a target for the samplers.

    w_J ∝ π_J · exp(−β·RSS_J/2 − βσ²k),    θ̂ = Σ_J w_J θ̂_J,

where θ̂_J is the least-squares fit on J, of minimum norm if its columns are dependent.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from .._support.tensors import chunks, normal
from .risk import Draws
from .target import Target


@dataclass(frozen=True, kw_only=True)
class ExponentialWeightsTarget(Target):
    """Exponential weights for one response. A slab is θ̂_J, and there is no ball or spike."""

    is_noise_given: bool  # by the user, and not estimated

    has_slab: ClassVar[bool] = False

    def is_at_floor(self, noise_variance: float) -> bool:
        return not self.is_noise_given and super().is_at_floor(noise_variance)

    def log_prior(self, size: Tensor, norm: Tensor) -> Tensor:
        """The log prior of a subset, less its penalty: log π_J − βσ²k."""
        return self.prior.log_subset(size) - self.size_penalty * size

    def log_volume(self, size: Tensor, squared_error: Tensor, log_root_gram: Tensor) -> Tensor:
        return torch.zeros_like(size)

    def hidden_spread(self, draws: Draws) -> Tensor:
        return self.known_noise * (draws.index != self.risk.num_features).sum(-1).double()

    def estimate_noise(
        self, mean: Tensor, population: Draws, probabilities: Tensor, chains: Draws
    ) -> tuple[Tensor, Tensor, Tensor]:
        each = torch.full_like(chains.precision, self.known_noise)
        return mean.new_tensor(self.known_noise), each, each


def least_squares(target: Target, index: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each support in `index`: θ̂_J (N, slots), and a root F of G_JJ⁺ = FFᵀ for each.

    It branches on the data, so it serves a finished run and not a step.
    """
    index, position = index.unique(dim=0, return_inverse=True)
    risk, num_slots, parts = target.risk, index.shape[1], []
    for part in chunks(len(index), num_slots * (len(risk.y) + num_slots)):
        active = index[part] != risk.num_features
        # An empty slot gets a row of its own, so that it does not count as dependent.
        design = torch.cat([risk.select(index[part]), torch.diag_embed((~active).double())], 2).mT
        orthogonal, triangle = torch.linalg.qr(design)
        identity = torch.eye(num_slots, dtype=design.dtype, device=design.device)
        root = torch.linalg.solve_triangular(triangle, identity, upper=True)
        pivots = triangle.diagonal(dim1=1, dim2=2).square()
        lost = (pivots <= target.least_ridge * design.square().sum(1)).sum(1)
        if (dependent := lost > 0).any():
            root[dependent] = _pseudo_inverse(*(v[dependent] for v in (triangle, active, lost)))
        projected = risk.y @ orthogonal[:, : len(risk.y)]
        root = root.where(active[:, :, None], 0.0)
        parts.append(((root @ projected[:, :, None])[:, :, 0], root))
    fits, roots = (torch.cat(each)[position] for each in zip(*parts, strict=True))
    return fits, roots


def fitted_slabs(target: Target, index: Tensor) -> Tensor:
    """The fits of `least_squares` alone, as (N, slots), taken in chunks to bound the memory."""
    parts = chunks(len(index), index.shape[1] ** 2)
    return torch.cat([least_squares(target, index[part])[0] for part in parts])


def with_sampling_noise(
    target: Target, chains: Draws, generator: Generator
) -> tuple[Draws, Tensor]:
    """Add N(0, σ²G_JJ⁺) to each θ̂_J. Also returns the mean variance (p,) that this adds.

    The spread of θ̂_J alone is zero when one subset has all the weight, which is no interval.
    """
    draws, risk = chains.flat(), target.risk
    slab, variance = draws.slab.clone(), draws.slab.new_zeros(risk.num_features + 1)
    for part in chunks(len(slab), slab.shape[1] ** 2):
        root = math.sqrt(target.known_noise) * least_squares(target, draws.index[part])[1]
        slab[part] += (root @ normal(generator, root, *root.shape[:2], 1))[:, :, 0]
        variance.index_add_(0, draws.index[part].flatten(), root.square().sum(2).flatten())
    return replace(chains, slab=slab.view_as(chains.slab)), variance[:-1] / len(slab)


def _pseudo_inverse(triangle: Tensor, active: Tensor, lost: Tensor) -> Tensor:
    """The pseudo-inverse of each matrix, with its `lost` smallest singular values as zero."""
    # On the empty slots' scale too, so that the values dropped are those of the active part.
    scale = triangle.where(active[:, None], 0.0).abs().amax((1, 2), keepdim=True).clamp_min(1e-100)
    left, values, right = torch.linalg.svd(triangle.where(active[:, None], triangle * scale))
    ranks = torch.arange(values.shape[1], device=values.device)
    inverse = values.reciprocal().where(ranks < values.shape[1] - lost[:, None], 0.0)
    return right.mT * inverse[:, None] @ left.mT
