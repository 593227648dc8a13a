"""The estimates of all targets, and the way from the sampler's units back to the dictionary's."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._design.always_included import Forced
from .._inputs.scaling import Scaling
from .._support.distributions import normal
from .estimate import Estimate


@dataclass(frozen=True)
class Fit:
    """Everything that a posterior holds, and so everything that is saved of it.

    Results are in the dictionary's units, and over all p features. A constant column gets zeros.
    """

    estimates: tuple[Estimate, ...]  # one for each target, over the kept features
    features: Scaling
    targets: Scaling
    forced: Forced
    intercept_share: float  # the intercept's variance over the noise's: 1/Σw, or 0 without one
    feature_names: tuple[str, ...]
    target_names: tuple[str, ...] | None
    is_double: bool  # whether results are given in float64 rather than float32

    def mean(self) -> Tensor:
        """(t, p)."""
        means = torch.stack([each.mean for each in self.estimates])
        return self._spread(means, self.forced.fits.T - means @ self.forced.slopes.T) * self._units

    def std(self) -> Tensor:
        """(t, p)."""
        slopes, shares = self.forced.slopes, self.forced.variance_shares
        forced = [
            each.variance_at(slopes) + each.scatter_draws.mean() * shares for each in self.estimates
        ]
        kept = torch.stack([each.std for each in self.estimates])
        return self._spread(kept, torch.stack(forced).sqrt()) * self._units

    def inclusion(self) -> Tensor:
        """(t, p)."""
        kept = torch.stack([each.inclusion for each in self.estimates])
        return self._spread(kept, torch.ones_like(self.forced.fits.T))

    def interval(self, level: float) -> Tensor:
        """The central interval of each coefficient, as (2, t, p)."""
        slopes, shares = self.forced.slopes, self.forced.variance_shares
        kept = _per_target(each.coefficient_interval(level) for each in self.estimates)
        forced = _per_target(
            e.interval_at(-slopes, e.scatter_draws, shares, level) for e in self.estimates
        )
        return self._spread(kept, forced + self.forced.fits.T) * self._units

    def draws(self, target: int, chosen: list[int]) -> dict[str, Tensor]:
        """One target's `chosen` coefficients, intercept and noise variance, as (chain, draw, …)."""
        estimate, forced = self.estimates[target], self.forced
        generator = torch.Generator(estimate.mean.device).manual_seed(target)
        shape, scatter = estimate.noise_draws.shape, estimate.scatter_draws.flatten().sqrt()
        white = normal(generator, scatter, len(scatter), forced.rank + 1) * scatter[:, None]
        bases = forced.fits[:, target] + white[:, 1:] @ forced.root.T
        coefficients, offsets = [], []
        for part, kept in estimate.coefficient_draws(generator):
            full = self._spread(kept, bases[part] - kept @ forced.slopes.T) * self._units[target]
            coefficients.append(full[:, chosen])
            offsets.append(full @ self.features.center)
        center, scale = self.targets.center[target], self.targets.scale[target]
        intercepts = center - torch.cat(offsets) + scale * self.intercept_share**0.5 * white[:, 0]
        return {
            "coef": torch.cat(coefficients).unflatten(0, shape),
            "intercept": intercepts.view(shape),
            "noise_variance": estimate.noise_draws * scale.square(),
        }

    def reduce(self, features: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """New rows (n, p) as the samplers would have seen them, as (n, kept).

        Also returns what the always-included features add to each standardized prediction (n, t),
        and the variance of a new y given θ, over the noise variance (n,).
        """
        standardized = self.features.apply(features)
        forced = standardized[:, self.forced.index]
        leverage = self.intercept_share + (forced @ self.forced.root).square().sum(1)
        return (
            standardized[:, self.features.kept].addmm_(forced, self.forced.slopes, alpha=-1),
            forced @ self.forced.fits,
            leverage + (1 if weights is None else 1 / weights),
        )

    def predictive_interval(
        self, features: Tensor, weights: Tensor | None, target: int, level: float
    ) -> Tensor:
        """The central interval (2, n) of a new value of one target, at `features` (n, p)."""
        features, offsets, noise_factors = self.reduce(features, weights)
        estimate = self.estimates[target]
        bounds = estimate.interval_at(features, estimate.noise_draws, noise_factors, level)
        bounds += offsets[:, target]
        return self.targets.center[target] + self.targets.scale[target] * bounds

    @property
    def _units(self) -> Tensor:
        """A standardized coefficient of 1, as (t, p)."""
        return self.targets.scale[:, None] / self.features.scale

    def _spread(self, kept: Tensor, forced: Tensor) -> Tensor:
        """(..., kept) and (..., a) as (..., p)."""
        full = kept.new_zeros(*kept.shape[:-1], len(self.features.center))
        return full.index_copy_(-1, self.features.kept, kept).index_copy_(
            -1, self.forced.index, forced
        )


def _per_target(bounds: Iterable[Tensor]) -> Tensor:
    return torch.stack(list(bounds), dim=1)
