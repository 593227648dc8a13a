"""The result of every sampler, in the dictionary's own units."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import check_fraction
from .distributions import normal
from .draws import Diagnostics, spaced, worst
from .estimate import Estimate
from .scaling import Scaling


@dataclass(frozen=True)
class Fit:
    """Everything that a posterior holds, and so everything that is saved of it."""

    estimates: tuple[Estimate, ...]  # one for each target, over the kept features
    features: Scaling
    targets: Scaling
    intercept_share: float  # the intercept's variance over the noise's: 1/n, or 0 without one
    feature_names: tuple[str, ...]
    is_double: bool  # whether results are given in float64 rather than float32

    def stack(self, values: Iterable[Tensor]) -> Tensor:
        """One (..., kept) tensor for each target, as (..., t, p) with zeros at constant columns."""
        kept = torch.stack(list(values), dim=-2)
        full = kept.new_zeros(*kept.shape[:-1], len(self.features.center))
        return full.index_copy_(-1, self.features.kept, kept)

    def coefficients(self, values: Iterable[Tensor]) -> Tensor:
        """As `stack`, and from standardized units to the dictionary's."""
        return self.stack(values) * (self.targets.scale[:, None] / self.features.scale)

    def predictive_interval(self, features: Tensor, target: int, level: float) -> Tensor:
        """The central interval (2, n) of a new value of one target, at `features` (n, p)."""
        bounds = self.estimates[target].predictive_interval(
            self.features.apply(features), 1 + self.intercept_share, level
        )
        return self.targets.center[target] + self.targets.scale[target] * bounds


class Posterior:
    """The distribution of the coefficients θ in y = intercept + φ(x)ᵀθ + noise.

    Get one from a fitted aggregator or from `functional`. The shapes below are for one target.
    With t > 1 targets there is a dimension of size t before that of the p features.
    """

    def __init__(self, fit: Fit, differentiable_mean: Tensor | None = None) -> None:
        self._fit, self._differentiable_mean = fit, differentiable_mean

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The name of each of the p features."""
        return self._fit.feature_names

    @property
    def mean(self) -> Tensor:
        """E[θ], shaped (p,): the estimate. From `functional` it carries gradients."""
        mean = self._differentiable_mean
        return self._result(self._mean() if mean is None else mean, -2)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each coefficient, shaped (p,)."""
        return self._result(self._fit.coefficients(e.std for e in self._fit.estimates), -2)

    @property
    def inclusion(self) -> Tensor:
        """P(j ∈ J), shaped (p,).

        It is always taken under the paper's prior, at `spike_scale` 0: a spike can carry a
        feature's whole effect, which would make a needed feature look unused.
        """
        return self._result(self._fit.stack(e.inclusion for e in self._fit.estimates), -2)

    @property
    def intercept(self) -> Tensor:
        """The mean of the intercept, a scalar. It is 0 when none was fitted."""
        fit = self._fit
        return self._result(fit.targets.center - self._mean() @ fit.features.center, -1)

    @property
    def noise_variance(self) -> Tensor:
        """σ², a scalar: E[1/β] if the temperature was learned, else taken from the residuals."""
        variances = torch.stack([e.noise_variance for e in self._fit.estimates])
        return self._result(variances * self._fit.targets.scale.square(), -1)

    @property
    def diagnostics(self) -> Diagnostics:
        """`converged`, `fit_error`, `inclusion_error`, `rhat`, `ess` and `num_steps`."""
        return worst([e.diagnostics for e in self._fit.estimates])

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The central credible interval (lower, upper) of each coefficient, each shaped (p,)."""
        check_fraction("level", level)
        bounds = self._fit.coefficients(e.coefficient_interval(level) for e in self._fit.estimates)
        lower, upper = self._result(bounds, -2)
        return lower, upper

    def summary(self, level: float = 0.9) -> dict[str, Any]:
        """Columns for pandas: feature, mean, std, lower, upper and inclusion.

        With several targets there is a row for each target and feature, and a `target` column.
        """
        lower, upper = self.interval(level)
        numbers = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        numbers["inclusion"] = self.inclusion
        num_targets = len(self._fit.estimates)
        columns: dict[str, Any] = {}
        if num_targets > 1:
            columns["target"] = np.arange(num_targets).repeat(len(self.feature_names))
        columns["feature"] = list(self.feature_names) * num_targets
        return columns | {name: v.flatten().numpy(force=True) for name, v in numbers.items()}

    def draws(self, features: Sequence[int | str] | None = None) -> dict[str, Tensor]:
        """`coef` (chain, draw, f), `intercept` and `noise_variance` (chain, draw), for ArviZ.

        `features` picks f of the p features by index, name or mask. The tensors are on the CPU,
        and every call gives the same ones.
        """
        chosen = self._positions(features)
        targets = range(len(self._fit.estimates))
        parts = [self._draws_of(target, chosen) for target in targets]
        # The targets' runs may differ in length, and a constant target has a single long chain.
        num_chains, length = max((p["intercept"].shape for p in parts), key=lambda s: (s[0], -s[1]))

        def aligned(values: Tensor) -> Tensor:
            values = values.flatten(0, 1)
            kept = spaced(len(values), num_chains * length, values.device)
            return values[kept].unflatten(0, (num_chains, length))

        return {
            name: self._result(torch.stack([aligned(p[name]) for p in parts], 2), 2).cpu()
            for name in parts[0]
        }

    def __repr__(self) -> str:
        return (
            f"Posterior(features={len(self.feature_names)}, targets={len(self._fit.estimates)}, "
            f"converged={self.diagnostics.converged})"
        )

    def _mean(self) -> Tensor:
        return self._fit.coefficients(e.mean for e in self._fit.estimates)

    def _result(self, values: Tensor, target_dim: int) -> Tensor:
        return values.squeeze(target_dim).to(torch.double if self._fit.is_double else torch.float)

    def _positions(self, features: Sequence[int | str] | None) -> list[int]:
        count = len(self.feature_names)
        if features is None:
            return list(range(count))
        known = {name: position for position, name in enumerate(self.feature_names)}
        positions = []
        listed: Any = features.tolist() if hasattr(features, "tolist") else features
        listed = [listed] if isinstance(listed, str | int) else list(listed)
        if len(listed) == count and all(isinstance(each, bool | np.bool_) for each in listed):
            return [position for position, chosen in enumerate(listed) if chosen]
        for feature in listed:
            position = known.get(feature, count) if isinstance(feature, str) else int(feature)
            if not -count <= position < count:
                raise ValueError(
                    f"There is no feature {feature!r}. Give an index below {count}, "
                    "or a name from posterior.feature_names."
                )
            positions.append(position)
        return positions

    def _draws_of(self, target: int, chosen: list[int]) -> dict[str, Tensor]:
        fit, estimate = self._fit, self._fit.estimates[target]
        generator = torch.Generator(estimate.mean.device).manual_seed(target)
        noise_variance = estimate.noise_draws * fit.targets.scale[target].square()
        shape = noise_variance.shape
        coefficients, offsets = [], []
        for standardized in estimate.coefficient_draws(generator):
            full = fit.stack([standardized])[:, 0] * fit.targets.scale[target] / fit.features.scale
            coefficients.append(full[:, chosen])
            offsets.append(full @ fit.features.center)
        jitter = (fit.intercept_share * noise_variance).sqrt()
        jitter *= normal(generator, jitter, *shape)
        return {
            "coef": torch.cat(coefficients).unflatten(0, shape),
            "intercept": fit.targets.center[target] - torch.cat(offsets).view(shape) + jitter,
            "noise_variance": noise_variance,
        }
