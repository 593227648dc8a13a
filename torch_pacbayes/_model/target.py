"""The Gibbs posterior as a density: the one place where the whole model is written down.

    ρ(J, s, τ, β, R) ∝ c_k(R)·Π_J w_j·1{‖s‖₁ ≤ R} · Π w_i^½ · β^(n′/2)·exp(−βQ/2) · prior(τ, β, R)

c_k and w_j are in `SubsetPrior`, and w_i and Q in `Risk`. n′ counts the rows, less the intercept
and the always-included columns.
A setting is fixed, or else learned under its prior: 1/β for β, Pareto(ν, R₀) for R, and for τ
one half on 0 and the rest spread evenly over `spike.grid_and_prior`.

Other noise is this model given its `Latents`, which an `Augmentation` redraws between steps.
A classifier has a `CrossEntropy` in place of exp(−βQ/2). Each of its draws is then the Gaussian
model with next to no noise, whose y is that draw's own Φθ.

What a likelihood adds to the Gaussian model.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from .._design.compression import Gathered
from .._design.statistics import Outputs
from .._support.tensors import FINEST_PIVOT, LEAST_PIVOT, map_tensors
from .cross_entropy import CrossEntropy, Metric
from .prior import SubsetPrior
from .risk import Draws, Risk

_NEAR_FLOOR = 5  # times the floor: a Q under this is no estimate of the noise


@dataclass(frozen=True)
class Latents:
    """What C chains' latent variables do to the Gaussian model."""

    y: Tensor  # (C, m) each chain's own
    flat_fits: Tensor  # (C, 1 + r) the fit of that y on `Gathered.flat`
    extra_dof: Tensor  # (C,) added to n′
    extra_error: Tensor  # (C,) added to Q
    outlier_probability: Tensor  # (C, n) given the fit that they were drawn from


class Augmentation(ABC):
    """The latent variables of one response, under a likelihood that is not Gaussian."""

    @abstractmethod
    def start(self, target: "Target", num_chains: int) -> Latents:
        """The latents of the first steps, under which every chain sees the same y."""

    @abstractmethod
    def redraw(
        self, target: "Target", draws: Draws, latents: Latents, generator: Generator, is_held: bool
    ) -> tuple[Draws, Latents]:
        """A move of the latents, and perhaps of the slab, with a learned R integrated out.

        While the start `is_held`, it need not leave the target invariant.
        """

    @abstractmethod
    def noise_mixture(self, outlier_probability: Tensor) -> Tensor:
        """The noise of a new row, as (2, K): the shares of K normals, and their variances/σ²."""


@dataclass(frozen=True, kw_only=True)
class Target:
    """The density that a sampler draws from, for one column of y or for all of its classes."""

    risk: Risk
    prior: SubsetPrior
    residual_dof: int  # n′
    precision: float  # β, or where it starts if it is learned
    learns_precision: bool = False
    radius: float = math.inf  # R, or R₀ if it is learned
    learns_radius: bool = False
    radius_tail: float = 1.0  # ν
    spike_prior: Tensor  # (H,) probabilities
    learns_spike: bool = False
    known_noise: float = 0.0  # σ², for the estimator that takes it as known
    error_floor: float  # added to Q, so that an exact fit leaves β finite
    # The share of a column's squared norm that the moves add to it, so that copies can be solved
    # for. It shapes only what they propose. A run lowers it if the fit needs finer differences.
    least_ridge: float = LEAST_PIVOT
    finest_pivot: float = FINEST_PIVOT  # the least share that a start may tell two columns apart by
    augmentation: Augmentation | None = None
    latents: Latents | None = None  # with these, every argument has the chains as its first axis
    cross_entropy: CrossEntropy | None = None
    metric: Metric | None = None  # which a run gives that

    has_slab: ClassVar[bool] = True
    """Whether the coefficients on a support are random, and not its least-squares fit."""

    @property
    def size_penalty(self) -> float:
        """What each active feature takes off the log density, beyond the prior: βσ²."""
        return self.precision * self.known_noise

    @property
    def num_outputs(self) -> int:
        """The coefficient vectors of a chain, each of which is a row of the batch."""
        return self.cross_entropy.num_outputs if self.cross_entropy else 1

    @property
    def is_wide(self) -> bool:
        """Whether there are more features than rows to fit."""
        return self.risk.num_features > self.residual_dof

    @property
    def has_spike(self) -> bool:
        return len(self.spike_prior) > 1

    @property
    def has_fixed_ball(self) -> bool:
        return not self.learns_radius and self.radius < math.inf

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether the fit rests on differences between columns that a Gram matrix would lose."""
        return self.least_ridge < LEAST_PIVOT

    def normal_equations(
        self, index: Tensor, spike_index: Tensor
    ) -> Callable[[Tensor | float], tuple[Tensor, Tensor]]:
        """Prepare to factor the Gram matrix G_JJ of each support in `index` (C, slots).

        The function returned takes a ridge (C, 1). It gives the lower triangle L (C, slots, slots)
        with LLᵀ = G_JJ + diag(r), and r (C, slots), which is that ridge plus the least one.
        """
        risk = self.risk
        least = self.least_ridge * risk.curvatures[spike_index[:, None], index] + 1e-100
        if self.is_ill_conditioned:
            columns = risk.discounted_columns(index, spike_index)
        else:
            gram = risk.gram(index, spike_index)

        def factor(ridge: Tensor | float) -> tuple[Tensor, Tensor]:
            ridges = torch.diag_embed(least + ridge)
            if not self.is_ill_conditioned:
                return torch.linalg.cholesky_ex(gram + ridges).L, least + ridge
            lower = torch.linalg.qr(torch.cat([columns, ridges.sqrt()], dim=2).mT, mode="r").R.mT
            return lower * lower.diagonal(dim1=1, dim2=2).sign()[:, None], least + ridge

        return factor

    def given(self, latents: Latents) -> "Target":
        """The target of chains that have these `latents`."""
        return replace(self, risk=self.risk.with_y(latents.y), latents=latents)

    def of_chains(self, chains: slice) -> "Target":
        """The target as some of the chains see it."""
        if self.latents is None:
            return self
        return self.given(map_tensors(lambda values: values[chains], self.latents))

    def dof_and_floor(self, ndim: int = 1) -> tuple[Tensor | float, Tensor | float]:
        """n′ and what is added to Q: numbers, or each chain's on the first of `ndim` axes."""
        if self.latents is None:
            return self.residual_dof, self.error_floor
        shape = -1, *[1] * (ndim - 1)
        dof, error = self.latents.extra_dof.view(shape), self.latents.extra_error.view(shape)
        return dof + self.residual_dof, error + self.error_floor

    def log_likelihood(self, squared_error: Tensor) -> Tensor:
        """The log likelihood −βQ/2, or −(n′/2)·log Q with a learned β integrated out."""
        if self.learns_precision:
            dof, floor = self.dof_and_floor(squared_error.ndim)
            return -dof / 2 * torch.log(squared_error + floor)
        return -self.precision / 2 * squared_error

    def noise_variance(self, squared_error: Tensor, size: Tensor) -> Tensor:
        """The noise variance 1/β, or if β is learned Q/(n′ − k) from a least-squares fit."""
        if not self.learns_precision:
            return torch.full_like(size, 1 / self.precision)
        dof, floor = self.dof_and_floor()
        return (squared_error + floor) / (dof - size).clamp_min(1)

    def is_at_floor(self, noise_variance: float) -> bool:
        """Whether `error_floor`, and not the data, has set this estimate of σ²."""
        return noise_variance * self.residual_dof < _NEAR_FLOOR * self.error_floor

    def log_prior(self, size: Tensor, norm: Tensor) -> Tensor:
        """The log prior density of a slab with k = `size` and ‖s‖₁ = `norm`, R integrated out.

        The prior weights of its features are left for the caller to add.
        """
        reach = norm.clamp_min(self.radius)
        log_slab = self.prior.log_slab(size, reach)
        if self.learns_radius:
            return log_slab - torch.log((size + self.radius_tail) * reach**self.radius_tail)
        return log_slab.masked_fill(norm > self.radius * (1 + 1e-12), -math.inf)

    def log_volume(self, size: Tensor, squared_error: Tensor, log_root_gram: Tensor) -> Tensor:
        """What integrating over the slab adds to the log density at a least-squares fit."""
        variance = self.noise_variance(squared_error, size)
        return size / 2 * torch.log(2 * math.pi * variance) - log_root_gram

    def hidden_spread(self, draws: Draws) -> Tensor:
        """The total variance of the fitted values that is left once a draw is given."""
        return self.risk.spike_dof(draws.spike_index) / draws.precision

    def log_density(self, index: Tensor, slab: Tensor, spike_index: Tensor) -> Tensor:
        """The unnormalised log ρ(J, s | τ), with a learned β and R integrated out, as (N,)."""
        size = (index != self.risk.num_features).sum(1, dtype=slab.dtype)
        error = self.risk.squared_error(self.risk.residual(index, slab), spike_index)
        log_prior = self.log_prior(size, slab.abs().sum(1)) + self.prior.log_product(index)
        return log_prior + self.risk.half_log_determinants[spike_index] + self.log_likelihood(error)

    def estimate_noise(
        self, mean: Tensor, population: Draws, probabilities: Tensor, chains: Draws
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate σ². Also returns, for each draw of `chains`, its σ² and its scatter, 1/β."""
        scatter = chains.precision.reciprocal()
        if self.learns_precision or population.y is not None:  # a y of its own has β for its noise
            return probabilities @ population.precision.reciprocal(), scatter, scatter
        # A fixed β is the user's choice, and says nothing of the noise.
        size = (population.index != self.risk.num_features).sum(1)
        dof = probabilities @ (size + self.risk.spike_dof(population.spike_index))
        error = self.risk.total_error(mean) + self.error_floor
        variance = error / (self.residual_dof - dof).clamp_min(1)
        return variance, variance.expand_as(scatter).clone(), scatter


@dataclass(frozen=True)
class Likelihood:
    """A law of y: the Gaussian, that given some latents, or one of classes."""

    # From y (n, t) to the y that sets its scale, and that the chains start on.
    working_response: Callable[[Tensor], Tensor] | None = None
    # From the rows and the number of a response to its latents' moves and predictions.
    augmentation: Callable[[Gathered, int], Augmentation] | None = None
    outputs: Outputs | None = None  # if y holds classes
