"""What every aggregator does: fit, predict and calibrate."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from .._design.rows import FeatureRows
from .._fitting import (
    check_calibration,
)
from .._inputs.arrays import Data, check_finite
from .._inputs.batches import row_weights
from .._inputs.encoding import check_row_order
from .._inputs.labels import Labels
from .._inputs.parts import Inputs
from .._inputs.sources import batch_slices, make_source
from .._inputs.sparse import SparseRows
from .._posterior.calibration import HeldOut, calibrated, check_method, predictive_intervals
from .._posterior.forecast import Forecast, forecasts
from .._posterior.posterior import Posterior
from .._posterior.readout import Readout, undo_log
from .._posterior.summary import Summary
from .._support.checks import check_fraction
from .._support.numerics import working_dtype
from .._support.ranks import ALONE
from .._support.tracing import is_traced
from ..dictionaries._blocks import has_body
from ..dictionaries._evaluation import evaluate, evaluate_rows, evaluating
from .fits import run_fit
from .holder import FitHolder
from .holder import Fitted as Fitted  # which pickles of release 1 look for here


class Aggregator(FitHolder):
    """A linear model on a dictionary's features, whose coefficients are a posterior's mean."""

    @property
    def posterior(self) -> Posterior:
        """The posterior of the last fit."""
        return Posterior(self._require_fit().summary)

    def __getattr__(self, name: str) -> Any:
        # Such a property has raised, and `nn.Module` would hide the cause.
        if name in ("posterior", "classes") and hasattr(type(self), name):
            return getattr(type(self), name).__get__(self)
        return super().__getattr__(name)

    def fit(
        self,
        x: Data,
        y: Data | None = None,
        sample_weight: Data | None = None,
        feature_names: Sequence[str] | None = None,
    ) -> Self:
        """Sample the posterior given `x` (n, ...) and `y` (n,) or (n, t), and return the model.

        Both may be tensors, arrays or data frames, and `x` a sparse matrix. A frame's text and
        categories become indicators, which later calls repeat. Or pass only a loader of (x, y) or
        (x, y, weight) batches, or of dicts, in any order: memory then stops growing once n > p.
        A dictionary of your own may take a dict or a tuple as `x`. Where features and y share
        more leading dimensions than the first, all of them count rows.
        `feature_names` names the columns of `x`, and defaults to a data frame's.

        `sample_weight` (n,) holds precisions: row i has the noise variance σ²/w_i. They are not
        counts, so n stays the number of rows. A row of weight zero is as if absent.

        A classifier takes one label of any kind for each row. Its weights count rows if all are
        whole numbers. Any others are relative, and their scale does not matter.

        The dictionary runs in eval mode and is not trained. Chains that have not mixed give a
        `ConvergenceWarning`, and data that do not suit the model a `ModelWarning`. A fit that fails
        leaves the model as it was.
        """
        run_fit(self, x, y, sample_weight, feature_names)
        return self

    def forward(self, x: Data) -> Tensor:
        """The posterior-mean prediction, shaped like the training y: (n,) or (n, t).

        With `target_transform="log"` it is the exponential of that of log y. A classifier gives
        its logits: (n,) for "bernoulli", and (n, classes) for "categorical".
        """
        readout, inputs = self._readout(), self._inputs(x)
        if not isinstance(inputs, SparseRows):
            return self._predict(readout, inputs)
        # Into one tensor: small results kept between large batches would fragment the heap.
        predictions = None
        for part in batch_slices(inputs):
            batch = self._predict(readout, self._rows_of(inputs, part))
            if predictions is None:
                predictions = batch.new_empty(len(inputs), *batch.shape[1:])
            predictions[part] = batch
        assert predictions is not None
        return predictions

    def _predict(self, readout: Readout, inputs: Inputs) -> Tensor:
        inputs, dtype = self._in_fits_precision(inputs)
        features = evaluate(self.dictionary, inputs)
        predictions = readout.predict(features, self.extrapolation_margin)
        if self._takes_log():
            predictions = undo_log(predictions, readout.response_range, self._ceiling_margin())
        predictions = predictions if dtype is None else predictions.to(dtype)
        return predictions if readout.offset.ndim else predictions[..., 0]

    @property
    def _needs_float64(self) -> bool:
        """Whether the fit was in float64, so that it may rest on digits that float32 lacks.

        A dictionary of the user's own, or one with parameters, has a precision of its own.
        """
        is_double = self._fitted is not None and self._fitted.summary.is_double
        return is_double and not has_body(self.dictionary) and not list(self.parameters())

    def _in_fits_precision(self, inputs: Inputs) -> tuple[Inputs, torch.dtype | None]:
        """The inputs in float64 if the fit needs that, and then the dtype to give results in."""
        if isinstance(inputs, Tensor) and inputs.is_floating_point() and self._needs_float64:
            return inputs.double(), working_dtype(inputs)
        return inputs, None

    def predict_interval(
        self, x: Data, level: float = 0.9, sample_weight: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """The central interval (lower, upper) that holds a new y with probability `level`.

        It includes the noise of a row of weight 1, or of `sample_weight`. Each bound is shaped
        like the prediction. After a conformal `calibrate` it is the conformal interval.

        For a classifier it is the credible interval of the probability: that of the second class
        for "bernoulli", and of each for "categorical". It takes no `sample_weight`.
        """
        check_fraction("level", level)
        if torch.compiler.is_exporting() or is_traced():
            raise RuntimeError(
                "predict_interval cannot be traced or exported, since its work depends on the "
                "data. Export forward, and call predict_interval on the module itself."
            )
        bounds = self._bounds(self._require_fit().summary, x, level, sample_weight)
        lower, upper = bounds if self._readout().offset.ndim else bounds[..., 0]
        return lower, upper

    def _bounds(self, summary: Summary, x: Data, level: float, weights: Data | None) -> Tensor:
        """The intervals (2, ..., t) at `x`."""

        def of_batch(features: Tensor, own: Tensor) -> Tensor:
            found = self._forecasts(features, own)
            return predictive_intervals(summary, found, level, working_dtype(features))

        return self._over_rows(of_batch, x, weights)

    def _over_rows(
        self, work: Callable[[Tensor, Tensor], Tensor], x: Data, sample_weight: Data | None = None
    ) -> Tensor:
        """Do `work` on batches of features (r, p) and weights. Its r rows are laid out like x's."""
        inputs = self._inputs(x)
        check_row_order(x, sample_weight)
        with evaluating(self, self._device):
            slices = list(batch_slices(inputs))
            rows = (self._in_fits_precision(self._rows_of(inputs, part)) for part in slices)
            batches = ((evaluate_rows(self.dictionary, each), dtype) for each, dtype in rows)
            (first, dtype), parts = next(batches), []
            leading = torch.Size([len(inputs), *first.shape[1:-1]])
            weights = _interval_weights(sample_weight, leading).to(self._device)
            every = itertools.chain([first], (features for features, _ in batches))
            for part, features in zip(slices, every, strict=True):
                check_finite(features, "The dictionary's output", first_row=part.start)
                parts.append(work(features.flatten(0, -2), weights[part].flatten()))
        return torch.cat(parts, dim=-2).unflatten(-2, leading).to(dtype)

    def calibrate(
        self,
        x: Data,
        y: Data | None = None,
        sample_weight: Data | None = None,
        *,
        method: str = "gaussian",
    ) -> Self:
        """Set the intervals from held-out rows, and return the model.

        Intervals from the rows that trained the dictionary are too narrow, and this mends them.
        The coefficients stay as they are. It takes what `fit` takes. A later call replaces this
        one, but a conformal call builds on an earlier default one, so give those two other rows.

        `method="gaussian"` sets the noise variance, by maximum likelihood. `"conformal"` gives
        intervals whose width follows the noise, and which cover new rows at any `level` whatever
        the noise's law. That needs level/(1 − level) rows or more, on which nothing was trained.

        For a classifier the default sets one temperature, which sharpens or softens
        `predict_proba`, and `"conformal"` makes `predict_set` cover at its level.
        """
        check_method(method)
        fitted = self._require_fit()
        with evaluating(self, self._device):
            body, takes_log = has_body(self.dictionary), self._takes_log()
            labels = Labels(fitted.summary.classes) if fitted.summary.classes else None
            forms = fitted.layout, body, takes_log, None, labels
            source = make_source(x, y, sample_weight, None, *forms)
            rows = FeatureRows(source, self.dictionary, self._device, self._needs_float64)
            self._fitted = replace(fitted, summary=self._calibrated(fitted.summary, rows, method))
        return self

    def _calibrated(self, summary: Summary, rows: FeatureRows, method: str) -> Summary:
        self._readout().check_responses(rows.widths[1])
        numbers = []

        def batches() -> HeldOut:
            for (features, responses, weights), own in rows.share(ALONE):
                numbers.append(own)
                yield self._forecasts(features, weights), responses

        summary, errors = calibrated(summary, batches(), method)
        return check_calibration(summary, errors, torch.cat(numbers), rows.source)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments as they are now, but for the dictionary."""
        # A user's subclass may take any arguments, so they are those of the nearest class of ours.
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith(__package__))
        names = inspect.signature(ours).parameters
        return {name: getattr(self, name) for name in names if name not in ("dictionary", "bias")}

    def _forecasts(self, features: Tensor, weights: Tensor | None) -> list[Forecast]:
        assert self._fitted is not None
        margins = self.extrapolation_margin, self._ceiling_margin()
        return forecasts(self._fitted.summary, self._readout(), features, weights, *margins)

    def _ceiling_margin(self) -> float | None:
        """The margin of `log_ceiling`, which caps a prediction through a log."""
        return self.extrapolation_margin


def _interval_weights(sample_weight: Data | None, leading: torch.Size) -> Tensor:
    weights = row_weights(sample_weight, leading)
    if weights is not None and not weights.all():
        raise ValueError("A row of weight zero has no finite interval. Leave it out.")
    return torch.ones(leading, device="cpu") if weights is None else weights.view(leading)
