"""The Gibbs posterior as a density: the one place where the whole model is written down.

    ρ(J, s, τ, β, R) ∝ c_k(R)·1{‖s‖₁ ≤ R} · Π w_i^½ · β^(n′/2)·exp(−βQ/2) · prior(τ, β, R)

c_k is in `SubsetPrior`, and w and Q are in `Risk`. n′ is the number of rows, less the intercept.
A setting is fixed, or else learned under its prior: 1/β for β, Pareto(1, R₀) for R, and for τ
one half on 0 and the rest spread evenly over `spike.learned_levels`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.checks import Auto, check_fraction, check_number
from . import spike
from .draws import Draws
from .prior import SubsetPrior
from .risk import Risk

# Added to Q, as a share of ‖y‖², so that an exact fit leaves β finite. Each is a little above what
# rounding leaves of Q: in float64, and in the float32 of a batch.
_ERROR_FLOOR, _STREAMED_ERROR_FLOOR = 1e-18, 1e-10
_NEAR_FLOOR = 5  # times the floor: a Q under this is no estimate of the noise


@dataclass(frozen=True)
class Sizes:
    """The data's dimensions, and the variances that put the priors on its scale."""

    num_samples: int  # n
    num_rows: int  # n′
    num_features: int
    target_variance: float  # 1 in standardized units
    feature_variance: float  # the same, as a mean over the features

    @property
    def total_squares(self) -> float:
        """About ‖y‖²."""
        return self.num_rows * self.target_variance

    def prior(self, size_ratio: float) -> SubsetPrior:
        max_size = min(self.num_rows, self.num_features)
        return SubsetPrior(self.num_features, max_size, float(size_ratio))


@dataclass(frozen=True)
class Target:
    """The density above, for one column of y."""

    risk: Risk
    prior: SubsetPrior
    num_rows: int  # n′
    precision: float  # β, or where it starts if it is learned
    learns_precision: bool
    radius: float  # R, or R₀ if it is learned
    learns_radius: bool
    level_prior: Tensor  # (H,) probabilities
    learns_level: bool
    error_floor: float

    @property
    def has_spike(self) -> bool:
        return len(self.level_prior) > 1

    @property
    def has_fixed_ball(self) -> bool:
        return not self.learns_radius and self.radius < math.inf

    def log_likelihood(self, squared_error: Tensor) -> Tensor:
        """−βQ/2, or −(n′/2)·log Q with a learned β integrated out."""
        if self.learns_precision:
            return -self.num_rows / 2 * torch.log(squared_error + self.error_floor)
        return -self.precision / 2 * squared_error

    def noise_variance(self, squared_error: Tensor, size: Tensor) -> Tensor:
        """1/β, or if β is learned its estimate Q/(n′ − k) from a least-squares fit."""
        if not self.learns_precision:
            return torch.full_like(size, 1 / self.precision)
        return (squared_error + self.error_floor) / (self.num_rows - size).clamp_min(1)

    def is_at_floor(self, noise_variance: float) -> bool:
        """Whether `error_floor`, and not the data, has set this estimate of σ²."""
        return noise_variance * self.num_rows < _NEAR_FLOOR * self.error_floor

    def log_prior(self, size: Tensor, norm: Tensor) -> Tensor:
        """The log prior density of a slab with k = `size` and ‖s‖₁ = `norm`, R integrated out."""
        reach = norm.clamp_min(self.radius)
        log_slab = self.prior.log_slab(size, reach)
        if self.learns_radius:
            return log_slab - torch.log((size + 1) * reach)
        return log_slab.masked_fill(norm > self.radius * (1 + 1e-12), -math.inf)

    def log_volume(self, size: Tensor, squared_error: Tensor, log_root_gram: Tensor) -> Tensor:
        """What integrating over the slab adds to the log density at a least-squares fit."""
        variance = self.noise_variance(squared_error, size)
        return size / 2 * torch.log(2 * math.pi * variance) - log_root_gram

    def hidden_spread(self, draws: Draws) -> Tensor:
        """The total variance of the fitted values that is left once a draw is given."""
        return self.risk.spike_freedom(draws.level) / draws.precision

    def log_density(self, index: Tensor, slab: Tensor, level: Tensor) -> Tensor:
        """log ρ(J, s | τ) up to a constant, with a learned β and R integrated out, as (N,)."""
        size = (index != self.risk.num_features).sum(1, dtype=slab.dtype)
        error = self.risk.squared_error(self.risk.residual(index, slab), level)
        log_prior = self.log_prior(size, slab.abs().sum(1))
        return log_prior + self.risk.half_log_determinants[level] + self.log_likelihood(error)


@dataclass(frozen=True)
class GibbsSettings:
    """The user's settings of the Gibbs posterior."""

    inverse_temperature: float | Auto
    radius: float | Auto
    spike_scale: float | Auto
    size_ratio: float

    def __post_init__(self) -> None:
        check_number("inverse_temperature", self.inverse_temperature, allow_auto=True)
        check_number("radius", self.radius, allow_auto=True)
        check_number("spike_scale", self.spike_scale, allow_zero=True, allow_auto=True)
        check_fraction("size_ratio", self.size_ratio)

    def compressed_target(
        self, columns: Tensor, targets: Tensor, spectrum: Tensor, sizes: Sizes
    ) -> Target:
        """The target on rotated `columns` (p + 1, m), `targets` (m,) and their D² (m,)."""
        if self.spike_scale == "auto":
            levels = spike.learned_levels(spectrum, targets, sizes.num_features, sizes.num_rows)
            level_prior = torch.ones_like(levels)
            level_prior[0] = max(1, len(levels) - 1)
        elif self.spike_scale > 0:
            spike.check_resolvable(self.spike_scale, spectrum)
            levels = spectrum.new_tensor([0.0, self.spike_scale**2])
            level_prior = spectrum.new_tensor([0.0, 1.0])
        else:
            levels, level_prior = spectrum.new_zeros(1), spectrum.new_ones(1)
        risk = Risk(columns, targets, levels, 1 / (1 + levels[:, None] * spectrum))
        return self._target(risk, level_prior / level_prior.sum(), sizes, _ERROR_FLOOR)

    def streamed_target(self, risk: Risk, sizes: Sizes) -> Target:
        """The target on batches of rows, where a spike cannot be integrated out."""
        if self.spike_scale not in ("auto", 0):
            raise ValueError(
                f"SGLD takes no spike, but spike_scale is {self.spike_scale}. Set it to 0, or use "
                'sampler="langevin".'
            )
        return self._target(
            risk, torch.ones_like(risk.spike_variances), sizes, _STREAMED_ERROR_FLOOR
        )

    def _target(self, risk: Risk, level_prior: Tensor, sizes: Sizes, floor: float) -> Target:
        if self.inverse_temperature == "auto":
            precision = 1 / sizes.target_variance
        else:
            precision = 2 * float(self.inverse_temperature) / sizes.num_samples
        if self.radius == "auto":
            radius = math.sqrt(sizes.target_variance / sizes.feature_variance)
        else:
            radius = float(self.radius)
        return Target(
            risk=risk,
            prior=sizes.prior(self.size_ratio),
            num_rows=sizes.num_rows,
            precision=precision,
            learns_precision=self.inverse_temperature == "auto",
            radius=radius,
            learns_radius=self.radius == "auto",
            level_prior=level_prior,
            learns_level=self.spike_scale == "auto" and len(level_prior) > 1,
            error_floor=floor * sizes.total_squares,
        )
