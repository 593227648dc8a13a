"""The last step of a fit: all responses' estimates, and their way back to the user's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._design.design import Design
from .._design.statistics import AlwaysIncluded, Statistics
from .._inputs.scaling import Scaling
from .._model.target import Target
from .._support.distributions import normal
from .._support.messages import ConvergenceWarning, warn
from .estimate import Estimate, empty_estimate

# The noise that a constant y is given, relative to its size, so that intervals have a width.
_CONSTANT_NOISE = 1e-6


@dataclass(frozen=True)
class Summary:
    """Everything that a posterior holds, and so everything that is saved of it.

    Results are in the dictionary's units, and over all p features. A constant column gets zeros.
    """

    estimates: tuple[Estimate, ...]  # one for each response, over the kept features
    features: Scaling
    responses: Scaling
    always_included: AlwaysIncluded
    intercept_share: float  # the intercept's variance over the noise's: 1/Σw, or 0 without one
    feature_names: tuple[str, ...]
    response_names: tuple[str, ...] | None
    is_double: bool  # whether results are given in float64 rather than float32

    def mean(self) -> Tensor:
        """The mean of each coefficient, as (t, p)."""
        means, forced = torch.stack([each.mean for each in self.estimates]), self.always_included
        return self._spread(means, forced.fits.T - means @ forced.slopes.T) * self._units

    def std(self) -> Tensor:
        """The standard deviation of each coefficient, as (t, p)."""
        slopes, shares = self.always_included.slopes, self.always_included.variance_shares
        forced = [
            each.variance_at(slopes) + each.scatter_draws.mean() * shares for each in self.estimates
        ]
        kept = torch.stack([each.std for each in self.estimates])
        return self._spread(kept, torch.stack(forced).sqrt()) * self._units

    def inclusion(self) -> Tensor:
        """The inclusion probability of each feature, as (t, p)."""
        kept = torch.stack([each.inclusion for each in self.estimates])
        return self._spread(kept, torch.ones_like(self.always_included.fits.T))

    def interval(self, level: float) -> Tensor:
        """The central interval of each coefficient, as (2, t, p)."""
        slopes, shares = self.always_included.slopes, self.always_included.variance_shares
        kept = torch.stack([each.coefficient_interval(level) for each in self.estimates], dim=1)
        rest = [e.interval_at(-slopes, e.scatter_draws, shares, level) for e in self.estimates]
        forced = torch.stack(rest, dim=1) + self.always_included.fits.T
        return self._spread(kept, forced) * self._units

    def draws(self, response: int, chosen: list[int]) -> dict[str, Tensor]:
        """Draws of one response's `chosen` coefficients, intercept and noise variance."""
        estimate, forced = self.estimates[response], self.always_included
        generator = torch.Generator(estimate.mean.device).manual_seed(response)
        shape, scatter = estimate.noise_draws.shape, estimate.scatter_draws.flatten().sqrt()
        white = normal(generator, scatter, len(scatter), forced.rank + 1) * scatter[:, None]
        bases = forced.fits[:, response] + white[:, 1:] @ forced.root.T
        coefficients, offsets = [], []
        for part, kept in estimate.coefficient_draws(generator):
            full = self._spread(kept, bases[part] - kept @ forced.slopes.T) * self._units[response]
            coefficients.append(full[:, chosen])
            offsets.append(full @ self.features.center)
        center, scale = self.responses.center[response], self.responses.scale[response]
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
        forced = standardized[:, self.always_included.index]
        leverage = self.intercept_share + (forced @ self.always_included.root).square().sum(1)
        kept = standardized[:, self.features.kept]
        return (
            kept.addmm_(forced, self.always_included.slopes, alpha=-1),
            forced @ self.always_included.fits,
            leverage + (1 if weights is None else 1 / weights),
        )

    def predictive_interval(
        self, features: Tensor, weights: Tensor | None, response: int, level: float
    ) -> Tensor:
        """The central interval (2, n) of a new value of one response, at `features` (n, p)."""
        features, offsets, noise_factors = self.reduce(features, weights)
        estimate = self.estimates[response]
        bounds = estimate.interval_at(features, estimate.noise_draws, noise_factors, level)
        bounds += offsets[:, response]
        return self.responses.center[response] + self.responses.scale[response] * bounds

    @property
    def _units(self) -> Tensor:
        """What a standardized coefficient of 1 is in the dictionary's units, as (t, p)."""
        return self.responses.scale[:, None] / self.features.scale

    def _spread(self, kept: Tensor, forced: Tensor) -> Tensor:
        """Lay values of the kept features and of the always-included ones out as (..., p)."""
        full = kept.new_zeros(*kept.shape[:-1], len(self.features.center))
        full.index_copy_(-1, self.features.kept, kept)
        return full.index_copy_(-1, self.always_included.index, forced)


@dataclass(frozen=True)
class Outcome:
    """The estimate for one column of y, and the warning that its run ended with, if any."""

    response: int
    estimate: Estimate
    warning: str | None


def summarize(
    design: Design, targets: Mapping[int, Target], outcomes: Sequence[Outcome]
) -> Summary:
    """Gather an estimate for each column of y, and give the fit's warnings."""
    statistics, scales = design.statistics, design.statistics.responses.scale
    sampled, estimates = {outcome.response: outcome for outcome in outcomes}, []
    for response, scale in enumerate(scales):
        label = f"Target {response}: " if len(scales) > 1 else ""
        if (outcome := sampled.get(response)) is None:
            estimates.append(_intercept_only(statistics, response, label))
            continue
        estimates.append(outcome.estimate)
        if outcome.warning:
            warn(label + outcome.warning, ConvergenceWarning)
        if targets[response].is_at_floor(noise := float(outcome.estimate.noise_variance)):
            warn(
                f"{label}The features fit y as closely as this sampler's rounding can tell, so "
                f"noise_variance ({noise * float(scale) ** 2:.3g}) is a floor and not an estimate, "
                "and smaller effects go unseen. If one huge effect hides the rest, subtract it "
                "from y or put its feature in always_include."
            )
    return Summary(
        estimates=tuple(estimates),
        features=statistics.features,
        responses=statistics.responses,
        always_included=statistics.always_included,
        intercept_share=statistics.intercept_share,
        feature_names=design.feature_names,
        response_names=design.rows.source.response_names,
        is_double=statistics.is_double,
    )


def _intercept_only(statistics: Statistics, response: int, label: str) -> Estimate:
    """The estimate for a column of y that is constant, or has no feature left to explain it."""
    scaling, dof = statistics.responses, statistics.residual_dof
    if response in scaling.kept:
        if not len(statistics.always_included.index):
            warn(f"{label}Every feature is constant, so only the intercept is fitted.")
        noise_variance = scaling.mean_square[response] * statistics.num_samples / dof
    else:
        warn(f"{label}y is constant, so only the intercept is fitted.")
        size = abs(float(scaling.center[response])) or 1.0
        noise_variance = scaling.center.new_tensor((_CONSTANT_NOISE * size) ** 2)
    return empty_estimate(statistics.num_features, noise_variance, dof)
