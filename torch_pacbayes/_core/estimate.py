"""The posterior of one target, in the sampler's units."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from . import spike
from .draws import Diagnostics, Draws, chunks
from .quantiles import QUANTILE_POINTS, mixture_interval, num_points
from .risk import Risk, combine
from .selection import Selection


@dataclass(frozen=True)
class Estimate:
    """The moments of θ = s + b, and enough draws to give its intervals."""

    mean: Tensor  # (p,)
    std: Tensor  # (p,)
    inclusion: Tensor  # (p,)
    selection: Selection
    noise_variance: Tensor  # ()
    draws: Draws  # (chain, draw)
    noise_draws: Tensor  # (chain, draw) variances
    scatter_draws: Tensor  # (chain, draw) the σ² that coefficients scatter with: 1/β for Gibbs
    risk: Risk  # gives the law of the spike
    diagnostics: Diagnostics
    inclusion_warning: str | None = None  # given whenever the inclusion is read

    def coefficient_interval(self, level: float) -> Tensor:
        """The central interval of each coefficient, as (2, p)."""
        draws, num_features = self.draws.flat(), len(self.mean)
        dual = spike.dual(self.risk, draws)
        bounds = self.mean.new_empty(2, num_features)
        for part in chunks(num_features, num_points(level)):
            features = torch.arange(num_features, device=bounds.device)[part]
            columns = self.risk.columns[features]
            mean = draws.select(features, num_features) + dual @ columns.T
            variance = spike.variances(self.risk, columns, 1.0)[draws.level]
            bounds[:, part] = mixture_interval(mean, variance / draws.precision[:, None], level)
        return bounds

    def interval_at(self, features: Tensor, noise: Tensor, factors: Tensor, level: float) -> Tensor:
        """The central interval (2, r) of φᵀθ + ε at `features` (r, p).

        Var ε is `factors` (r,) times the draw's `noise` (chain, draw).
        """
        noise = noise.flatten()[:, None]
        bounds = self.mean.new_empty(2, len(features))
        for part, mean, variance in self._components(features, num_points(level)):
            bounds[:, part] = mixture_interval(mean, variance + noise * factors[part], level)
        return bounds

    def variance_at(self, features: Tensor) -> Tensor:
        """Var[φᵀθ] at `features` (r, p), as (r,)."""
        result = self.mean.new_empty(len(features))
        for part, mean, variance in self._components(features, QUANTILE_POINTS):
            result[part] = mean.var(0) + variance.mean(0)
        return result

    def _components(self, features: Tensor, width: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """The mean and variance (draws, rows) of φᵀθ given each draw, for chunks of rows."""
        draws = self.draws.flat()
        dual = spike.dual(self.risk, draws)
        for part in chunks(len(features), width):
            rows = torch.nn.functional.pad(features[part], (0, 1))
            projections = rows @ self.risk.columns
            mean = combine(rows.T.contiguous(), draws.index, draws.slab) + dual @ projections.T
            variance = spike.variances(self.risk, projections, rows.square().sum(1))[draws.level]
            yield part, mean, variance / draws.precision[:, None]

    def coefficient_draws(self, generator: Generator) -> Iterator[tuple[slice, Tensor]]:
        """θ = s + b for chunks of the flattened draws, each shaped (draws, p)."""
        draws, num_features = self.draws.flat(), len(self.mean)
        for part in chunks(len(draws.level), num_features):
            slab = draws[part].dense(num_features)
            yield part, slab + spike.draw(self.risk, draws[part], generator)
