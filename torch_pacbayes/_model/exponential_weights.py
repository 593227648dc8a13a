"""Exponential weights on subsets, as a target for the samplers.

    w_J ∝ π_J · exp(−β·RSS_J/2 − βσ²k),    θ̂ = Σ_J w_J θ̂_J,

where θ̂_J is the least-squares fit on J, of minimum norm if its columns are dependent.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from .._support.checks import Auto, check_fraction, check_number
from .._support.distributions import normal
from .._support.numerics import LEAST_PIVOT, chunks
from .draws import Draws
from .risk import Risk
from .target import Sizes, Target

_ERROR_FLOOR = 1e-14  # as a share of ‖y‖²: the weights come from a Gram matrix, which tells no less


@dataclass(frozen=True)
class WeightsTarget(Target):
    """The weights above. A chain's slab is θ̂_J, and there is no ball and no spike."""

    known_noise: float  # σ²
    is_noise_given: bool  # by the user, and not estimated

    def is_at_floor(self, noise_variance: float) -> bool:
        return not self.is_noise_given and super().is_at_floor(noise_variance)

    def log_prior(self, size: Tensor, norm: Tensor | None = None) -> Tensor:
        """log π_J − βσ²k."""
        return self.prior.log_subset(size) - self.precision * self.known_noise * size

    def log_volume(self, size: Tensor, squared_error: Tensor, log_root_gram: Tensor) -> Tensor:
        return torch.zeros_like(size)

    def hidden_spread(self, draws: Draws) -> Tensor:
        return self.known_noise * (draws.index != self.risk.num_features).sum(-1).double()


@dataclass(frozen=True)
class WeightsSettings:
    """The user's settings of exponential weights."""

    noise_variance: float | Auto
    inverse_temperature: float | Auto
    size_ratio: float

    def __post_init__(self) -> None:
        check_number("noise_variance", self.noise_variance, allow_auto=True)
        check_number("inverse_temperature", self.inverse_temperature, allow_auto=True)
        check_fraction("size_ratio", self.size_ratio)

    def target(self, columns: Tensor, targets: Tensor, noise: float, sizes: Sizes) -> WeightsTarget:
        """The target on compressed rows, with σ² = `noise` in their units."""
        error_floor = _ERROR_FLOOR * sizes.total_squares
        is_noise_given = self.noise_variance != "auto"
        if not is_noise_given:
            noise = max(noise, error_floor / sizes.num_rows)
        if self.inverse_temperature == "auto":
            precision = 1 / (2 * noise)  # λ = n/(4σ²), the largest that theorem 2.1 allows
        else:
            precision = 2 * float(self.inverse_temperature) / sizes.num_samples
        return WeightsTarget(
            risk=Risk(columns, targets, targets.new_zeros(1), torch.ones_like(targets)[None]),
            prior=sizes.prior(self.size_ratio),
            num_rows=sizes.num_rows,
            precision=precision,
            learns_precision=False,
            radius=math.inf,
            learns_radius=False,
            level_prior=targets.new_ones(1),
            learns_level=False,
            error_floor=error_floor,
            known_noise=noise,
            is_noise_given=is_noise_given,
        )


def least_squares(risk: Risk, index: Tensor) -> tuple[Tensor, Tensor]:
    """θ̂_J (N, slots) and a root F (N, slots, slots) of G_JJ⁺ = FFᵀ, for supports `index`.

    It branches on the data, so it serves a finished run and not a step.
    """
    index, position = index.unique(dim=0, return_inverse=True)
    num_slots, parts = index.shape[1], []
    for part in chunks(len(index), num_slots * (len(risk.targets) + num_slots)):
        active = index[part] != risk.num_features
        # An empty slot gets a row of its own, so that it does not count as dependent.
        design = torch.cat([risk.select(index[part]), torch.diag_embed((~active).double())], 2).mT
        orthogonal, triangle = torch.linalg.qr(design)
        identity = torch.eye(num_slots, dtype=design.dtype, device=design.device)
        root = torch.linalg.solve_triangular(triangle, identity, upper=True)
        pivots = triangle.diagonal(dim1=1, dim2=2).square()
        lost = (pivots <= LEAST_PIVOT * design.square().sum(1)).sum(1)
        if (dependent := lost > 0).any():
            root[dependent] = _pseudo_inverse(
                triangle[dependent], active[dependent], lost[dependent]
            )
        projected = risk.targets @ orthogonal[:, : len(risk.targets)]
        root = root * active[:, :, None]
        parts.append(((root @ projected[:, :, None])[:, :, 0], root))
    fits, roots = (torch.cat(each)[position] for each in zip(*parts, strict=True))
    return fits, roots


def with_sampling_noise(
    target: WeightsTarget, chains: Draws, generator: Generator
) -> tuple[Draws, Tensor]:
    """Add N(0, σ²G_JJ⁺) to each θ̂_J. Also returns the mean variance (p,) that this adds.

    The spread of θ̂_J alone is zero when one subset has all the weight, which is no interval.
    """
    draws, risk = chains.flat(), target.risk
    slab, variance = draws.slab.clone(), draws.slab.new_zeros(risk.num_features + 1)
    for part in chunks(len(slab), slab.shape[1] ** 2):
        root = math.sqrt(target.known_noise) * least_squares(risk, draws.index[part])[1]
        slab[part] += (root @ normal(generator, root, *root.shape[:2], 1))[:, :, 0]
        variance.index_add_(0, draws.index[part].flatten(), root.square().sum(2).flatten())
    return replace(chains, slab=slab.view_as(chains.slab)), variance[:-1] / len(slab)


def _pseudo_inverse(triangle: Tensor, active: Tensor, lost: Tensor) -> Tensor:
    """Of each matrix, with its `lost` smallest singular values taken as zero."""
    # On the empty slots' scale too, so that the values dropped are those of the active part.
    scale = (triangle * active[:, None]).abs().amax((1, 2), keepdim=True).clamp_min(1e-100)
    left, values, right = torch.linalg.svd(triangle.where(active[:, None], triangle * scale))
    ranks = torch.arange(values.shape[1], device=values.device)
    inverse = values.reciprocal().where(ranks < values.shape[1] - lost[:, None], 0.0)
    return right.mT * inverse[:, None] @ left.mT
