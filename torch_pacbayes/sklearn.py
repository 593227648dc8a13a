"""The Gibbs aggregator for scikit-learn's pipelines and searches."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch

from ._modules.aggregator import DictionaryLike
from ._modules.gibbs import GibbsAggregator
from ._support.checks import Auto
from .samplers._base import Sampler

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        'torch_pacbayes.sklearn needs scikit-learn. Run: pip install "scikit-learn>=1.7"'
    ) from error

__all__ = ["PACBayesRegressor"]


class PACBayesRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn regressor around `GibbsAggregator`, with the same arguments.

    Attributes:
        coef_, inclusion_: The posterior's `mean` and `inclusion`, as (p,), or (t, p) for a 2-D y.
        intercept_: A number, or (t,). With `target_transform="log"` it and `coef_` are of log y.
        aggregator_: The fitted `GibbsAggregator`, whose `posterior` has everything else.
    """

    def __init__(
        self,
        dictionary: DictionaryLike = None,
        *,
        inverse_temperature: float | Auto = "auto",
        radius: float | Auto = "auto",
        spike_scale: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        always_include: Sequence[int | str] = (),
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = 1.0,
        seed: int = 0,
        likelihood: str = "gaussian",
        target_transform: str | None = None,
    ) -> None:
        self.dictionary, self.inverse_temperature = dictionary, inverse_temperature
        self.radius, self.spike_scale, self.size_ratio = radius, spike_scale, size_ratio
        self.sampler, self.always_include = sampler, always_include
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.extrapolation_margin, self.seed = extrapolation_margin, seed
        self.likelihood, self.target_transform = likelihood, target_transform

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 1 had neither argument.
        super().__setstate__({"likelihood": "gaussian", "target_transform": None} | state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the aggregator. `sample_weight` holds precisions, and not counts of rows."""
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        if isinstance(sample_weight, int | float):
            sample_weight = np.full(len(y), sample_weight)
        # A fit shows the dictionary its inputs' range, and the arguments must stay as they are.
        model = GibbsAggregator(**copy.deepcopy(self.get_params(deep=False)))
        self.aggregator_ = model.fit(X, y, sample_weight, getattr(self, "feature_names_in_", None))
        posterior, shape = model.posterior, y.shape[1:]
        self.coef_ = posterior.mean.numpy(force=True).reshape(*shape, -1)
        self.intercept_ = posterior.intercept.numpy(force=True).reshape(shape)[()]
        return self

    @property
    def inclusion_(self) -> np.ndarray:
        """The inclusion probabilities, read only on demand, since they may come with a warning."""
        check_is_fitted(self, "aggregator_")
        return self.aggregator_.posterior.inclusion.numpy(force=True).reshape(self.coef_.shape)

    @torch.no_grad()
    def predict(self, X: Any) -> np.ndarray:
        inputs = self._checked(X)
        return self.aggregator_.eval()(inputs).numpy(force=True)

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The central interval (lower, upper) that holds a new y with probability `level`."""
        inputs = self._checked(X)
        lower, upper = self.aggregator_.predict_interval(inputs, level)
        return lower.numpy(force=True), upper.numpy(force=True)

    def _checked(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "aggregator_")
        return validate_data(self, X, dtype=np.float64, reset=False)
