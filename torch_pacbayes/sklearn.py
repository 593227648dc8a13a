"""The Gibbs aggregator for scikit-learn's pipelines and searches.

Each estimator fits a `GibbsAggregator`, keeps it as `aggregator_`, and follows scikit-learn's
conventions around it: NumPy results in float64, one `coef_` for each column of X, and
scikit-learn's own wording added to errors. The data go to the aggregator without scikit-learn's
validation, so that frames with text, loaders and images still work.

A column of X need not be one of the model's features. The aggregator's *encoder* turns a frame's
categories into indicators and fills its *gaps*, the missing values. Its *dictionary*, an optional
module, then maps the encoded columns to any number of features.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ._design.choices import GroupsLike, PriorWeightsLike
from ._fitting.settings import is_classifier
from ._inputs.arrays import as_frame, as_tensor, column_names, is_frame, is_pandas, is_sparse
from ._inputs.encoding import inputs_of_columns
from ._inputs.labels import Labels
from ._inputs.sources import is_loader
from ._modules.aggregator import DictionaryLike, fitted_of
from ._modules.effects import InputEffects, NoCurve
from ._modules.gibbs import GibbsAggregator
from ._storage.migrations import with_added_attributes
from ._support.messages import Auto, warn
from .samplers._sampler import Sampler

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import DataConversionWarning
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y
except ImportError as error:
    raise ModuleNotFoundError(
        'torch_pacbayes.sklearn needs scikit-learn. Run: pip install "scikit-learn>=1.7"'
    ) from error

__all__ = ["PACBayesClassifier", "PACBayesRegressor"]


class _Estimator(BaseEstimator):  # type: ignore[misc]
    """The base of the regressor and the classifier, which fits and calls the aggregator."""

    # The names of the training X's columns. None if each column is a feature as it stands.
    _columns: list[str] | None = None
    _was_array = False  # whether that X was an array, made into a frame so that gaps are filled

    def _store_arguments(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's `locals()` as attributes, unchecked, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that X may be sparse, and may have gaps if they are to be filled."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, bool(self.fill_missing)
        return tags

    @cached_property
    def coef_(self) -> np.ndarray:
        """Each column's coefficient, or the size of its effect if it is not itself a feature.

        It is found on demand, since that may run the dictionary.
        """
        check_is_fitted(self, "aggregator_")
        return self._by_column(self.aggregator_.posterior.mean, figure=0)

    @property
    def inclusion_(self) -> np.ndarray:
        """The inclusion probabilities, read only on demand, since they may come with a warning."""
        check_is_fitted(self, "aggregator_")
        return self._by_column(self.aggregator_.posterior.inclusion, figure=1)

    def _by_column(self, by_feature: Tensor, figure: int) -> np.ndarray:
        """Turn a result for each feature into one for each column of X, as selectors expect.

        Where the features are the columns, `by_feature` is returned as an array. Otherwise each
        column gets the size of its effect on the prediction if `figure` is 0, or its inclusion
        probability if `figure` is 1. A column that the encoder set aside gets 0. If the effects
        cannot be found, as for images, the result stays one for each feature.
        """
        values = torch.atleast_2d(by_feature).numpy(force=True)
        if self._columns is not None:
            with suppress(NoCurve):  # a dictionary may take images or the like, with no columns
                found = [InputEffects(self.aggregator_, t).by_input() for t in range(len(values))]
                table = [[each.get(name, (0.0, 0.0)) for name in self._columns] for each in found]
                values = np.array(table)[:, :, figure]
        return values.reshape(*np.shape(self.intercept_), -1)

    def _fit_aggregator(
        self, X: Any, y: Any, sample_weight: Any, related: dict[str, Any], **settled: Any
    ) -> GibbsAggregator:
        """Fit a new `aggregator_`, set the attributes that describe X, and return the aggregator.

        `related` has the rows' groups and times. `settled` replaces arguments that the estimator
        has resolved, such as `likelihood="auto"`.
        """
        # A copy, since a fit adapts the dictionary, and scikit-learn forbids changing an argument.
        model = GibbsAggregator(**copy.deepcopy(self.get_params(deep=False) | settled))
        with _in_scikit_learns_words(X, lambda: check_X_y(X, y, True, multi_output=True)):
            inputs = _in_float64(X)
            table = _as_table(inputs, names=None) if self.fill_missing else inputs
            self.aggregator_ = model.fit(table, y, sample_weight, **related)
        fitted, self._was_array = fitted_of(model), table is not inputs
        self.n_features_in_ = table.shape[1] if is_frame(table) else fitted.num_inputs
        for stale in ("feature_names_in_", "coef_", "_columns"):
            self.__dict__.pop(stale, None)
        if is_frame(inputs) and all(isinstance(label, str) for label in inputs.columns):
            self.feature_names_in_ = np.asarray(inputs.columns, dtype=object)
        if model.dictionary is not None or fitted.layout.encoder:
            names = [*map(str, table.columns)] if is_frame(table) else fitted.layout.input_names
            self._columns = inputs_of_columns(names, self.n_features_in_, None)
        return model

    @contextmanager
    def _predicting(self, X: Any) -> Iterator[Any]:
        """Yield `X` as the aggregator takes it, and reword errors in the block for scikit-learn.

        A frame's columns are taken by position, with a warning, if the training X had no names.
        """
        check_is_fitted(self, "aggregator_")
        inputs = _in_float64(X)

        def check() -> None:
            """Raise scikit-learn's own error if X is not a valid array of the training width."""
            width = check_array(X, accept_sparse=True).shape[1]
            if width != (expected := fitted_of(self.aggregator_).num_inputs):
                raise ValueError(
                    f"X has {width} features, but {type(self).__name__} is expecting {expected} "
                    "features as input."
                )

        layout = fitted_of(self.aggregator_).layout
        if column_names(inputs) and (layout.input_names is None or self._was_array):
            warn(
                f"X has feature names, but {type(self).__name__} was fitted without them, so its "
                "columns are taken by position."
            )
            inputs = inputs.to_numpy(float) if self._was_array else inputs
        if isinstance(X, np.ndarray) and X.ndim == 1 and not X.dtype.names:
            check()  # the aggregator takes it for one row, which scikit-learn's rules forbid
        # An array needs the training names for its gaps to be filled. But if the encoder has
        # categories, which it lists under "shares", an array must be encoded already, and is
        # passed on as it is.
        if self._columns and layout.encoder and not layout.encoder["shares"]:
            inputs = _as_table(inputs, self._columns)
        with _in_scikit_learns_words(X, check):
            yield inputs


class PACBayesRegressor(MultiOutputMixin, RegressorMixin, _Estimator):  # type: ignore[misc]
    """A scikit-learn regressor around `GibbsAggregator`, with the same arguments.

    It takes the data that the aggregator takes, and computes in float64.

    Attributes:
        coef_, inclusion_: One entry for each of the p columns of X, as (p,), or (t, p) for a 2-D y.
            A column that is a feature by itself has the posterior's `mean` and `inclusion`. One
            that becomes several indicators, or goes through a dictionary, has the standard
            deviation of its part of the prediction, and the inclusion of its likeliest group. One
            that was set aside has zeros. `aggregator_.posterior` has each feature's own.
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
        likelihood: str = "auto",
        target_transform: str | None = None,
        fill_missing: bool = False,
        prior_weights: PriorWeightsLike = None,
        groups: GroupsLike = None,
    ) -> None:
        self._store_arguments(locals())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_added_attributes(self, state))

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        row_groups: Any = None,
        row_times: Any = None,
    ) -> Self:
        """Fit the aggregator. `sample_weight` holds precisions, and not counts of rows."""
        if is_classifier(self.likelihood):
            raise ValueError(
                f'likelihood="{self.likelihood}" is for classes. Use PACBayesClassifier.'
            )
        related = {"row_groups": row_groups, "row_times": row_times}
        model = self._fit_aggregator(X, _in_float64(y), sample_weight, related)
        self._weight_range = _range_of(sample_weight)
        shape = fitted_of(model).layout.response_shape
        self.intercept_ = model.posterior.intercept.numpy(force=True).reshape(shape)[()]
        return self

    @torch.no_grad()
    def predict(self, X: Any) -> np.ndarray:
        """Return the posterior-mean prediction, shaped like the training y."""
        with self._predicting(X) as inputs:
            return self.aggregator_.eval()(inputs).numpy(force=True)

    def predict_interval(
        self, X: Any, level: float = 0.9, sample_weight: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the central interval (lower, upper) that holds a new y with probability `level`.

        It is for a row of weight 1, or of `sample_weight`, on the scale of the weights in `fit`.
        """
        with self._predicting(X) as inputs:
            lower, upper = self.aggregator_.predict_interval(inputs, level, sample_weight)
        least, most = self._weight_range
        # Warn if the default weight of 1 is more than a factor of 2 outside the training weights.
        if sample_weight is None and not least / 2 <= 1 <= 2 * most:
            warn(
                f"These intervals are for rows of weight 1, but the training rows had weights from "
                f"{least:g} to {most:g}. Give predict_interval the new rows' sample_weight."
            )
        return lower.numpy(force=True), upper.numpy(force=True)


class PACBayesClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """A scikit-learn classifier around `GibbsAggregator`.

    It has the same arguments, but for `target_transform`.
    `likelihood="auto"` is "bernoulli" for two classes, and "categorical" for more.

    Attributes:
        classes_: The labels, sorted.
        coef_, inclusion_: As in `PACBayesRegressor`, but of the logits: (1, p) for the second of
            two classes, or else (classes, p).
        intercept_: (1,) or (classes,).
        aggregator_: The fitted `GibbsAggregator`, which has `posterior` and `calibrate`.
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
        likelihood: str = "auto",
        fill_missing: bool = False,
        prior_weights: PriorWeightsLike = None,
        groups: GroupsLike = None,
    ) -> None:
        self._store_arguments(locals())

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        row_groups: Any = None,
        row_times: Any = None,
    ) -> Self:
        """Fit the aggregator. Whole weights count rows, and any others are relative."""
        if getattr(y, "ndim", 1) == 2 and y.shape[1] == 1:
            warn(
                "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
                DataConversionWarning,
            )
        if is_pandas(y) and y.ndim == 1 and y.dtype == "category":  # a fold may lack a class
            y = y.cat.remove_unused_categories()
        likelihood = self.likelihood
        if likelihood == "auto":
            if y is None and is_loader(X):
                raise ValueError(
                    'likelihood="auto" counts the classes in y, and a loader has no y beside it. '
                    'Give likelihood="bernoulli" or "categorical".'
                )
            with _in_scikit_learns_words(X, lambda: check_X_y(X, y, accept_sparse=True)):
                numbers = Labels().numbered(y)
            likelihood = "categorical" if (numbers >= 2).any() else "bernoulli"
        if not is_classifier(likelihood):
            raise ValueError(f'likelihood="{likelihood}" is for numbers. Use PACBayesRegressor.')
        related = {"row_groups": row_groups, "row_times": row_times}
        model = self._fit_aggregator(X, y, sample_weight, related, likelihood=likelihood)
        self.classes_ = model.classes if y is None else _as_given(model.classes, y)
        self.intercept_ = model.posterior.intercept.numpy(force=True).reshape(-1)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class of each row."""
        likeliest = self.predict_proba(X).argmax(1)  # first, since it checks for a fit
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability (n, classes) of each of `classes_`."""
        with self._predicting(X) as inputs:
            return self.aggregator_.predict_proba(inputs).numpy(force=True)

    def predict_set(self, X: Any, level: float = 0.9) -> np.ndarray:
        """Return a mask (n, classes) of sets that hold a row's class with probability `level`."""
        with self._predicting(X) as inputs:
            return self.aggregator_.predict_set(inputs, level).numpy(force=True)


@contextmanager
def _in_scikit_learns_words(X: Any, check: Callable[[], object]) -> Iterator[None]:
    """Add scikit-learn's own message to a `ValueError` that the block raises about an array `X`.

    `check` runs scikit-learn's validation, and is called only after such an error. If it raises
    too, its type of error is raised with both messages, since scikit-learn's tools, and programs
    written for them, look for its own errors.
    """
    try:
        yield
    except ValueError as error:
        if type(X) is np.ndarray and not X.dtype.names:
            try:
                check()
            except (TypeError, ValueError) as theirs:
                raise type(theirs)(f"{error} In scikit-learn's words: {theirs}") from None
        raise


def _as_given(classes: np.ndarray, y: Any) -> np.ndarray:
    """Return the `classes` in the type that they have in `y`, by taking the first row of each.

    The aggregator keeps dates and the like as text, and scikit-learn's scorers compare with `y`.
    """
    own = Labels(classes.tolist()).numbered(y).flatten()
    firsts = [int((own == number).byte().argmax()) for number in range(len(classes))]
    return np.asarray(y.cpu() if torch.is_tensor(y) else y).ravel()[firsts]


def _as_table(X: Any, names: list[str] | None) -> Any:
    """Wrap a numeric matrix in a frame, since the aggregator fills the gaps only of a frame.

    The columns get these `names`, or x0, x1 and so on. Anything but a NumPy matrix with one column
    for each name is returned as it is.
    """
    is_matrix = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "biuf"
    if not is_matrix or (names is not None and len(names) != X.shape[1]):
        return X
    columns = inputs_of_columns(names, X.shape[1], None)
    # An index of NaN says that the rows have no labels, so they cannot seem to disagree with y's.
    return pd.DataFrame(X, index=np.full(len(X), np.nan), columns=columns)


def _in_float64(data: Any) -> Any:
    """Return `data` with any shorter floats made float64, so that the results are float64 too.

    A table of any library becomes a pandas frame, and an array-like becomes an array. A list, a
    dict or a loader is returned as it is.
    """
    if is_frame(frame := as_frame(data)):
        short = {label: float for label, each in frame.dtypes.items() if _is_short(each)}
        # Another library's rows have no labels, and must not seem to disagree with those of y.
        frame = frame if frame is data else frame.set_axis(np.full(len(frame), np.nan))
        return frame.astype(short) if short else frame
    if torch.is_tensor(data):
        return data.double() if data.is_floating_point() else data
    is_array = isinstance(data, np.ndarray) or is_pandas(data) or is_sparse(data)
    if not (is_array or isinstance(data, Mapping)) and hasattr(data, "__array__"):
        data, is_array = np.asarray(data), True
    return data.astype(np.float64) if is_array and _is_short(data.dtype) else data


def _is_short(dtype: Any) -> bool:
    """Say whether `dtype` is a float other than float64."""
    return bool(dtype.kind == "f" and dtype != np.float64)


def _range_of(sample_weight: Any) -> tuple[float, float]:
    """Return the lowest and the highest weight above zero, which are 1 if none are given."""
    weights = as_tensor(1 if sample_weight is None else sample_weight, "sample_weight")
    return float(weights[weights > 0].min()), float(weights.max())
