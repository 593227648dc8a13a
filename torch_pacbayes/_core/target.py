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

from . import spike
from .checks import Auto, check_fraction, check_number
from .prior import SubsetPrior
from .risk import Risk

# Added to Q, as a share of ‖y‖², so that an exact fit leaves β finite.
_ERROR_FLOOR = 1e-10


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

    def log_likelihood(self, squared_error: Tensor) -> Tensor:
        """−βQ/2, or −(n′/2)·log Q with a learned β integrated out."""
        if self.learns_precision:
            return -self.num_rows / 2 * torch.log(squared_error + self.error_floor)
        return -self.precision / 2 * squared_error

    def log_density(self, index: Tensor, slab: Tensor, level: Tensor) -> Tensor:
        """log ρ(J, s | τ) up to a constant, with a learned β and R integrated out, as (N,)."""
        size = (index != self.risk.num_features).sum(1, dtype=slab.dtype)
        norm = slab.abs().sum(1)
        reach = norm.clamp_min(self.radius)
        log_prior = self.prior.log_slab(size, reach)
        if self.learns_radius:
            log_prior -= torch.log((size + 1) * reach)
        else:
            log_prior.masked_fill_(norm > self.radius * (1 + 1e-12), -math.inf)
        error = self.risk.squared_error(self.risk.residual(index, slab), level)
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

    def target(
        self, columns: Tensor, targets: Tensor, spectrum: Tensor, num_samples: int, num_rows: int
    ) -> Target:
        """The target on rotated `columns` (p + 1, m), `targets` (m,) and their D² (m,).

        `num_samples` is n and `num_rows` is n′.
        """
        num_features = len(columns) - 1
        # Both are 1 in standardized units. Otherwise they put the priors on the data's scale.
        target_variance = float(targets.square().sum()) / num_samples or 1.0
        feature_variance = float(columns.square().sum()) / (num_samples * num_features) or 1.0
        error_floor = _ERROR_FLOOR * num_rows * target_variance

        if self.spike_scale == "auto":
            levels = spike.learned_levels(spectrum, targets, num_features, num_rows, error_floor)
            level_prior = torch.ones_like(levels)
            level_prior[0] = max(1, len(levels) - 1)
        elif self.spike_scale > 0:
            levels = spectrum.new_tensor([0.0, self.spike_scale**2])
            level_prior = spectrum.new_tensor([0.0, 1.0])
        else:
            levels, level_prior = spectrum.new_zeros(1), spectrum.new_ones(1)

        if self.inverse_temperature == "auto":
            precision = 1 / target_variance
        else:
            precision = 2 * float(self.inverse_temperature) / num_samples
        if self.radius == "auto":
            radius = math.sqrt(target_variance / feature_variance)
        else:
            radius = float(self.radius)
        return Target(
            risk=Risk(columns, targets, levels, 1 / (1 + levels[:, None] * spectrum)),
            prior=SubsetPrior(num_features, min(num_rows, num_features), float(self.size_ratio)),
            num_rows=num_rows,
            precision=precision,
            learns_precision=self.inverse_temperature == "auto",
            radius=radius,
            learns_radius=self.radius == "auto",
            level_prior=level_prior / level_prior.sum(),
            learns_level=self.spike_scale == "auto",
            error_floor=error_floor,
        )
