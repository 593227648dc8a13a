"""The Gibbs aggregator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._core.checks import Auto, check_count, check_flag, check_fraction, check_number
from .._core.posterior import Fit, Posterior
from .._core.target import GibbsSettings
from ..samplers._base import Sampler
from ..samplers._names import resolve_sampler
from .features import evaluate, evaluate_in_batches, evaluating
from .fitting import Fitting, compress
from .inputs import (
    Data,
    as_targets,
    as_tensor,
    check_finite,
    check_names,
    column_names,
    match_columns,
)
from .readout import Readout
from .stateful import RecordModule


@dataclass(frozen=True)
class Layout:
    """How the training data was laid out."""

    input_names: tuple[str, ...] | None
    target_names: tuple[str, ...] | None
    target_shape: tuple[int, ...]  # of one row of y: () or (t,)


@dataclass(frozen=True)
class Fitted:
    fit: Fit
    readout: Readout
    layout: Layout


class GibbsAggregator(RecordModule):
    """Sparse regression by the mean of the Gibbs posterior ρ(dθ) ∝ exp(−λ·r(θ)) m(dθ).

    r is the mean squared error of φ(x)ᵀθ. The prior m picks a support J with probability
    ∝ α^|J| / C(p, |J|), and then θ_J uniformly in the ℓ1 ball of radius R. A setting left at
    "auto" is sampled beside θ, with no cross-validation.

    Args:
        dictionary: A module from inputs to features (n, p). None is the identity.
        inverse_temperature: λ. Ordinary Bayes is n/(2σ²).
        radius: R.
        spike_scale: τ. Every coefficient also gets a part b ~ N(0, τ²·n/(2λ)), which holds
            many small effects. 0 is the paper's prior.
        size_ratio: α, between 0 and 1. A larger one gives denser fits.
        sampler: "langevin", "exact", or an object from `torch_pacbayes.samplers`.
        standardize: Scale each feature and y to unit variance. A numeric `radius` or
            `inverse_temperature` is then in those units. Results never are.
        fit_intercept: Fit an intercept, which the prior does not count.
        extrapolation_margin: In a prediction, clamp each feature with inclusion under ½ to its
            training range, widened by this many ranges on each side. None turns that off.
        seed: Seeds the sampler's own generator. The global streams are not used.
    """

    _records: ClassVar[dict[str, type]] = {"fitted": Fitted}
    _fitted: Fitted | None

    def __init__(
        self,
        dictionary: nn.Module | None = None,
        *,
        inverse_temperature: float | Auto = "auto",
        radius: float | Auto = "auto",
        spike_scale: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if dictionary is not None and not isinstance(dictionary, nn.Module):
            raise ValueError(
                f"dictionary must be an nn.Module or None, but got {type(dictionary).__name__}. "
                "Pass the data to fit(x, y), and wrap a function in a module."
            )
        self.dictionary = None if type(dictionary) is nn.Identity else dictionary
        self.inverse_temperature, self.radius = inverse_temperature, radius
        self.spike_scale, self.size_ratio = spike_scale, size_ratio
        self.sampler = resolve_sampler(sampler)
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.extrapolation_margin, self.seed = extrapolation_margin, seed
        self._checked_settings()

    @classmethod
    def from_paper(
        cls,
        dictionary: nn.Module | None = None,
        *,
        inverse_temperature: float,
        radius: float,
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        seed: int = 0,
    ) -> Self:
        """The estimator of the paper's section 3: no spike, scaling, intercept or clamp.

        `radius` is the paper's K + 1.
        """
        check_number("inverse_temperature", inverse_temperature)
        check_number("radius", radius)
        return cls(
            dictionary,
            inverse_temperature=inverse_temperature,
            radius=radius,
            spike_scale=0.0,
            size_ratio=size_ratio,
            sampler=sampler,
            standardize=False,
            fit_intercept=False,
            extrapolation_margin=None,
            seed=seed,
        )

    @property
    def posterior(self) -> Posterior:
        """The posterior of the last fit."""
        return Posterior(self._require_fit().fit)

    def fit(self, x: Data, y: Data, *, feature_names: Sequence[str] | None = None) -> Self:
        """Sample the posterior given `x` (n, ...) and `y` (n,) or (n, t), and return the model.

        Both may be tensors, arrays or data frames. `feature_names` names the columns of `x`,
        and defaults to a data frame's. The dictionary runs in eval mode and is not trained.
        Chains that have not mixed give a `ConvergenceWarning`.
        """
        fitting, layout = self._start_fit(x, y, feature_names)
        fitting.complete()
        self._finish_fit(fitting, layout)
        return self

    def forward(self, x: Data) -> Tensor:
        """The posterior-mean prediction, shaped like the training y: (n,) or (n, t)."""
        fitted = self._require_fit()
        features = evaluate(self.dictionary, self._inputs(x).to(self._device))
        self._check_width(features)
        predictions = fitted.readout.predict(features, self.extrapolation_margin)
        return predictions if fitted.layout.target_shape else predictions[..., 0]

    def predict_interval(self, x: Data, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The central interval (lower, upper) that holds a new y with probability `level`.

        It includes the noise. Each bound is shaped like the prediction.
        """
        check_fraction("level", level)
        fitted, inputs = self._require_fit(), self._inputs(x)
        names, targets = fitted.layout.input_names, range(len(fitted.fit.estimates))
        parts = []
        with evaluating(self, self._device):
            for features in evaluate_in_batches(self.dictionary, inputs, names, self._device):
                self._check_width(features)
                seen = (
                    fitted.readout.clamp(features, t, self.extrapolation_margin) for t in targets
                )
                bounds = [fitted.fit.predictive_interval(f, t, level) for t, f in enumerate(seen)]
                dtype = torch.promote_types(features.dtype, torch.float32)
                parts.append(torch.stack(bounds, dim=2).to(dtype))
        joined = torch.cat(parts, dim=1) if parts else torch.empty(0, device=self._device)
        lower, upper = joined.view(2, len(inputs), *fitted.layout.target_shape)
        return lower, upper

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _arguments(self) -> dict[str, Any]:
        """The constructor's keyword arguments, as they are now."""
        return {name: getattr(self, name) for name in type(self).__init__.__kwdefaults__ or {}}

    def _checked_settings(self) -> GibbsSettings:
        """Checked again at each fit, since the attributes can be assigned to."""
        check_flag("standardize", self.standardize)
        check_flag("fit_intercept", self.fit_intercept)
        check_count("seed", self.seed, least=0)
        if self.extrapolation_margin is not None:
            check_number("extrapolation_margin", self.extrapolation_margin, allow_zero=True)
        return GibbsSettings(
            self.inverse_temperature, self.radius, self.spike_scale, self.size_ratio
        )

    def _start_fit(
        self, x: Data, y: Data, feature_names: Sequence[str] | None = None
    ) -> tuple[Fitting, Layout]:
        """Check and compress the data. The model is unchanged until `_finish_fit`."""
        settings, inputs = self._checked_settings(), as_tensor(x, "x")
        if inputs.ndim == 0:
            raise ValueError("x must be shaped (rows, columns), but is a single number.")
        targets = as_targets(y, len(inputs))
        check_finite(targets, "y", column_names(y))
        names = column_names(x) if feature_names is None else feature_names
        if names is not None:
            names = check_names(names, inputs.shape[1:].numel())
        # A model that was never moved computes where its dictionary, or else its data, is.
        devices = (t.device for t in (*self.parameters(), *self.buffers()))
        device = next(devices, inputs.device if self._device.type == "cpu" else self._device)

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            start = 0
            for features in evaluate_in_batches(self.dictionary, inputs, names, device):
                rows = targets[start : start + len(features)]
                yield features, rows.to(device).reshape(len(rows), -1)
                start += len(rows)

        with evaluating(self, device):
            table = compress(batches(), center=self.fit_intercept, standardize=self.standardize)
            prefix = "x" if self.dictionary is None else "phi"
            defaults = [f"{prefix}{j}" for j in range(len(table.feature_scaling.scale))]
            labels = names if names and self.dictionary is None else defaults
            fitting = Fitting(
                table, settings, resolve_sampler(self.sampler), int(self.seed), labels
            )
        return fitting, Layout(names, column_names(y), tuple(targets.shape[1:]))

    def _finish_fit(self, fitting: Fitting, layout: Layout) -> None:
        with evaluating(self, fitting.device):
            fit = fitting.result()
            self._fitted, self._device = Fitted(fit, Readout.of(fit), layout), fitting.device

    def _require_fit(self) -> Fitted:
        if self._fitted is None:
            raise RuntimeError(f"This {type(self).__name__} is not fitted. Call fit(x, y) first.")
        return self._fitted

    def _inputs(self, x: Data) -> Tensor:
        """`x` as a tensor. A tensor's values go unchecked, since that would wait for the device."""
        if isinstance(x, Tensor):
            return x
        names = self._require_fit().layout.input_names
        inputs = as_tensor(match_columns(x, names), "x")
        check_finite(inputs, "x", names if names and inputs.shape[1:] == (len(names),) else None)
        return inputs

    def _check_width(self, features: Tensor) -> None:
        expected = len(self._require_fit().fit.feature_names)
        if features.shape[-1:] != (expected,):
            raise ValueError(
                f"The model was fitted on {expected} features, but got some shaped "
                f"{tuple(features.shape)}. Give it the columns that it was fitted on."
            )
