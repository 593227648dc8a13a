"""Exponential weights: the average of the least-squares fits on all subsets J of the features.

    w_J ∝ π_J · exp(−β·RSS_J/2 − βσ²k),    θ̂ = Σ_J w_J θ̂_J.

θ̂_J is the least-squares fit on the k features of J, of minimum norm if its columns are dependent,
and RSS_J is its squared error. π_J is the prior, σ² the noise variance, which is taken as known,
and β = 2λ/n for the inverse temperature λ. The samplers treat w as a density over subsets.

A batch of N subsets is an `index` (N, slots). Each *slot* holds a feature, or p if it is empty. The
coefficients in those slots are called the `slab`, and G_JJ is the Gram matrix of a subset. A target
is made from a `design`, the prepared training rows, and keeps them in its `risk`: `risk.columns`
(p + 1, m) has each feature on m rows that stand for all n, and then zeros for an empty slot.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from .._design.design import Design
from .._support.tensors import chunks, normal
from .risk import Draws
from .target import GaussianTarget, Hyperparameters


@dataclass(frozen=True, kw_only=True)
class ExponentialWeightsTarget(GaussianTarget):
    """Exponential weights for one column of y, in the form of a Gaussian target.

    The slab of a subset is its fit θ̂_J. Unlike in the Gibbs posterior, no ℓ1 ball bounds the
    coefficients, and a feature outside the subset has no effect at all.
    """

    known_noise: float = 0.0  # σ²
    is_noise_given: bool  # by the user, and not estimated

    has_slab = False
    floor_share = 1e-14  # of ‖y‖²: a little above what a Gram matrix leaves of an exact fit

    @classmethod
    def with_noise(
        cls, design: Design, response: int, given: Hyperparameters, noise: float | None, known: bool
    ) -> "ExponentialWeightsTarget":
        """Make the target of column `response` of y, for the noise variance σ² = `noise`.

        `noise` is in the design's standardized units, and None asks for the least-squares estimate.
        Unless σ² is `known` to the user, it is kept above what rounding leaves of an exact fit.
        """
        target = cls.of(design, response, given, is_noise_given=known)
        noise = _least_squares_noise(target) if noise is None else noise
        noise = noise if known else max(noise, target.error_floor / target.residual_dof)
        # λ = n/(4σ²) is the largest that theorem 2.1 of Alquier and Lounici (2011) allows.
        precision = given.precision(design, if_auto=1 / (2 * noise))
        return replace(target, precision=precision, learns_precision=False, known_noise=noise)

    def is_at_floor(self, noise_variance: float) -> bool:
        """Say whether σ² was estimated, and the floor against rounding has set that estimate."""
        return not self.is_noise_given and super().is_at_floor(noise_variance)

    def log_prior(self, size: Tensor, norm: Tensor) -> Tensor:
        """Return a subset's log prior less its penalty, log π_J − βσ²k. `norm` plays no part."""
        return self.prior.log_subset(size) - self.size_penalty * size

    def log_volume(self, size: Tensor, squared_error: Tensor, log_root_gram: Tensor) -> Tensor:
        """Return zeros, since a subset's weight has no integral over its coefficients."""
        return torch.zeros_like(size)

    def hidden_spread(self, draws: Draws) -> Tensor:
        """Return the total sampling variance σ²k of the fitted values of each draw's subset."""
        return self.known_noise * (draws.index != self.num_features).sum(-1).double()

    def estimate_noise(
        self, mean: Tensor, population: Draws, probabilities: Tensor, chains: Draws
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the known σ² as the estimate, and as both variances of each draw of `chains`.

        The two are the variance of a new row's noise, and that with which the coefficients scatter.
        """
        each = torch.full_like(chains.precision, self.known_noise)
        return mean.new_tensor(self.known_noise), each, each


def least_squares(target: GaussianTarget, index: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each subset in `index` by QR. Return θ̂_J (N, slots), and a root F of G_JJ⁺ = FFᵀ.

    Equal subsets are fitted once. This branches on the data, and so makes the host wait for a GPU.
    """
    index, position = index.unique(dim=0, return_inverse=True)
    risk, num_slots, parts = target.risk, index.shape[1], []
    for part in chunks(len(index), num_slots * (len(risk.y) + num_slots)):
        active = index[part] != risk.num_features
        # An empty slot gets a row of its own, so that it does not count as dependent.
        matrix = torch.cat([risk.select(index[part]), torch.diag_embed((~active).double())], 2).mT
        orthogonal, triangle = torch.linalg.qr(matrix)
        identity = torch.eye(num_slots, dtype=matrix.dtype, device=matrix.device)
        root = torch.linalg.solve_triangular(triangle, identity, upper=True)
        pivots = triangle.diagonal(dim1=1, dim2=2).square()
        lost = (pivots <= target.least_ridge * matrix.square().sum(1)).sum(1)
        if (dependent := lost > 0).any():
            root[dependent] = _pseudo_inverse(*(v[dependent] for v in (triangle, active, lost)))
        projected = risk.y @ orthogonal[:, : len(risk.y)]
        root = root.where(active[:, :, None], 0.0)
        parts.append(((root @ projected[:, :, None])[:, :, 0], root))
    fits, roots = (torch.cat(each)[position] for each in zip(*parts, strict=True))
    return fits, roots


def fitted_slabs(target: GaussianTarget, index: Tensor) -> Tensor:
    """Return the least-squares fit θ̂_J (N, slots) of each subset, in chunks to bound the memory."""
    parts = chunks(len(index), index.shape[1] ** 2)
    return torch.cat([least_squares(target, index[part])[0] for part in parts])


def with_sampling_noise(
    target: GaussianTarget, chains: Draws, generator: Generator
) -> tuple[Draws, Tensor]:
    """Add N(0, σ²G_JJ⁺) to each fit θ̂_J in `chains`, and return them with the mean variance added.

    That variance (p,) is the diagonal of σ²G_JJ⁺, averaged over the draws. The spread of θ̂_J alone
    is zero when one subset has all the weight, which would give intervals of no width.
    """
    draws, risk = chains.flat(), target.risk
    slab, variance = draws.slab.clone(), draws.slab.new_zeros(risk.num_features + 1)
    for part in chunks(len(slab), slab.shape[1] ** 2):
        root = math.sqrt(target.known_noise) * least_squares(target, draws.index[part])[1]
        slab[part] += (root @ normal(generator, root, *root.shape[:2], 1))[:, :, 0]
        variance.index_add_(0, draws.index[part].flatten(), root.square().sum(2).flatten())
    return replace(chains, slab=slab.view_as(chains.slab)), variance[:-1] / len(slab)


def _pseudo_inverse(triangle: Tensor, active: Tensor, lost: Tensor) -> Tensor:
    """Return the pseudo-inverse of each `triangle`, with its `lost` smallest singular values as 0.

    `triangle` is (N, slots, slots), `active` (N, slots) marks the slots in use, and `lost` is (N,).
    """
    # On the empty slots' scale too, so that the values dropped are those of the active part.
    scale = triangle.where(active[:, None], 0.0).abs().amax((1, 2), keepdim=True).clamp_min(1e-100)
    left, values, right = torch.linalg.svd(triangle.where(active[:, None], triangle * scale))
    ranks = torch.arange(values.shape[1], device=values.device)
    inverse = values.reciprocal().where(ranks < values.shape[1] - lost[:, None], 0.0)
    return right.mT * inverse[:, None] @ left.mT


def _least_squares_noise(target: GaussianTarget) -> float:
    """Return the unbiased estimate of σ² from the least-squares fit of y on all the features."""
    features = target.risk.columns[:-1].T
    left, values, _ = torch.linalg.svd(features / features.norm(dim=0).clamp_min(1e-300))
    rank = int((values.square() > target.finest_pivot * values[0] ** 2).sum())
    return float((target.risk.y @ left[:, rank:]).square().sum()) / (target.residual_dof - rank)
