"""What an aggregator holds: its settings, its fit, and what it knows of its inputs.

Run an aggregator's fit, keep its result, and read it back.

These are functions, and not methods, since a method without an underscore would be a promise.

What every aggregator does: fit, predict and calibrate.
"""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, fx, nn

from .._design.rows import FeatureRows
from .._fitting.fit import fit
from .._fitting.settings import Settings, is_classifier, resolve_sampler
from .._inputs.arrays import Data, check_finite, is_sparse
from .._inputs.batches import (
    Examples,
    Inputs,
    Layout,
    SparseRows,
    as_inputs,
    check_transform,
    first_tensor,
    kept_sparse,
    row_weights,
)
from .._inputs.encoding import Encoding, StoredEncoder, as_trained, check_row_order
from .._inputs.labels import Labels
from .._inputs.sources import Source, batch_slices, make_source
from .._posterior.calibration import HeldOut, calibrated, check_method, predictive_intervals
from .._posterior.checks import check_calibration
from .._posterior.posterior import Posterior
from .._posterior.readout import Forecast, Readout, forecasts, undo_log
from .._posterior.summary import Summary
from .._storage.stateful import RecordModule
from .._support.hardware import ALONE, Ranks, device_for, full_precision, require_float64
from .._support.interop import is_traced
from .._support.messages import check_flag, check_fraction, check_number, warn
from .._support.tensors import working_dtype
from ..dictionaries._blocks import (
    as_dictionary,
    evaluate,
    evaluate_rows,
    evaluating,
    has_body,
    takes_indices,
)
from ..dictionaries._structure import adapted, is_learned, keeps_its_inputs, pending_parts
from ..samplers._sampler import Sampler, check_device, check_processes

DictionaryLike = nn.Module | Sequence[nn.Module] | Mapping[str, nn.Module] | None


@dataclass(frozen=True)
class Fitted:
    """What an aggregator keeps of a fit, beside the buffers that predict."""

    summary: Summary
    layout: Layout
    num_inputs: int  # 0 if x had parts


class NotAvailable(RuntimeError, AttributeError):
    """An `AttributeError` too, since `torch.jit` calls `hasattr` on each of a module's names."""


class FitHolder(RecordModule):
    """The state of an aggregator, and the hooks by which its kinds differ in a fit."""

    _groups: ClassVar[dict[str, type]] = {"readout": Readout}
    _records: ClassVar[dict[str, type]] = {"fitted": Fitted}
    _fitted: Fitted | None
    _settings_type: ClassVar[type[Settings]]
    likelihood: str
    target_transform: str | None
    fill_missing: bool

    def __init__(
        self, dictionary: DictionaryLike, sampler: str | Sampler, margin: float | None
    ) -> None:
        super().__init__()
        self.dictionary, self.sampler = as_dictionary(dictionary), resolve_sampler(sampler)
        self.extrapolation_margin = margin

    def _takes_log(self) -> bool:
        """Whether the model is one of log y. A fit must have been made that way."""
        takes_log = self.target_transform is not None
        if self._fitted is not None and self._fitted.summary.takes_log != takes_log:
            raise ValueError(
                f"This model has target_transform={self.target_transform!r}, but holds a fit made "
                f"{'without one' if takes_log else 'on log y'}. Set it as it was, or fit again."
            )
        return takes_log

    def _new_labels(self) -> Labels:
        """What reads the labels of a classifier's new fit."""
        return Labels()

    def _check_examples(self, examples: Examples) -> None:
        """Refuse data that this kind of aggregator cannot take."""

    def _response_shape(self, of_data: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of one row's prediction, given that of the training y."""
        return of_data

    def _device_for(self, inputs: Inputs) -> torch.device:
        """The device of a fit. A model that was never moved follows its dictionary or data."""
        others = (part for part in self.modules() if not isinstance(part, RecordModule))
        buffers = (each for part in others for each in part.buffers(recurse=False))
        is_free = self._device.type == "cpu" and not self._was_placed
        own = device_for(first_tensor(inputs)) if is_free else self._device
        return next((each.device for each in itertools.chain(self.parameters(), buffers)), own)

    def _readout(self) -> Readout:
        if not self._has_readout:
            raise self._not_fitted()
        return self._read("readout")

    @property
    def _has_readout(self) -> bool:
        return self._read("readout").coefficients.ndim == 2

    def _require_fit(self) -> Fitted:
        if self._fitted is None:
            raise self._not_fitted()
        self._takes_log()
        if (self._fitted.summary.classes is not None) != is_classifier(self.likelihood):
            raise NotAvailable(
                f'This model has likelihood="{self.likelihood}", but holds the fit of a '
                f"{'classifier' if self._fitted.summary.classes else 'regression'}. Set it as it "
                "was, or fit again."
            )
        if not self._readout().is_that_of(self._fitted.summary):
            raise NotAvailable(
                f"The buffers of this {type(self).__name__} have changed since its fit, as weight "
                "averaging changes them, so the posterior is out of date. Call fit(x, y) again."
            )
        return self._fitted

    def _not_fitted(self) -> RuntimeError:
        return NotAvailable(f"This {type(self).__name__} is not fitted. Call fit(x, y) first.")

    @property
    def _input_layout(self) -> Layout | None:
        """The layout that a table's columns are matched to."""
        return self._fitted.layout if self._fitted else None

    @property
    def _input_names(self) -> tuple[str, ...] | None:
        return layout.input_names if (layout := self._input_layout) else None

    @property
    def _saw_parts(self) -> bool:
        """Whether the model has learned from an x that was a dict or a tuple."""
        return self._fitted is not None and self._fitted.num_inputs == 0

    def _inputs(self, x: Data) -> Any:
        """Put `x` on the device. A tensor's values go unchecked, since that would wait for it."""
        # torch before 2.10 cannot compile a union.
        if not isinstance(x, (Tensor, fx.Proxy)) or is_sparse(x):
            layout = self._input_layout or Layout(None, None, ())
            saw_parts = isinstance(x, tuple | list) and self._saw_parts
            x = kept_sparse(as_trained(x, layout.input_names, layout.encoder))
            x = as_inputs(x, has_body(self.dictionary), saw_parts=saw_parts)
            if isinstance(x, Tensor):
                check_finite(x, "x", layout.input_names)
        return x.to(self._device)

    def _rows_of(self, inputs: Any, part: slice) -> Inputs:
        """Some rows of `inputs`, dense and checked."""
        if isinstance(rows := inputs[part], Tensor):
            check_finite(rows, "x", self._input_names, part.start)
        return rows


def settings_of(model: FitHolder, ranks: Ranks = ALONE) -> Settings:
    """Check the model's settings as they are now: its attributes can be assigned to."""
    if model.extrapolation_margin is not None:
        check_number("extrapolation_margin", model.extrapolation_margin, allow_zero=True)
    check_transform(model.target_transform)
    if model.target_transform is not None and is_classifier(model.likelihood):
        raise ValueError(
            f'likelihood="{model.likelihood}" takes labels, which have no log. Leave '
            "target_transform out."
        )
    check_flag("fill_missing", model.fill_missing)
    kind = model._settings_type
    given = {each.name: getattr(model, each.name) for each in fields(kind) if each.name != "ranks"}
    given["sampler"] = resolve_sampler(model.sampler)
    return kind(**given, ranks=ranks)


def run_fit(
    model: FitHolder,
    x: Data,
    y: Data | None = None,
    sample_weight: Data | None = None,
    feature_names: Sequence[str] | None = None,
    ranks: Ranks = ALONE,
) -> None:
    """Fit `model` to the data, and leave the result in it."""
    with open_fit(model, x, y, sample_weight, feature_names, ranks) as (rows, settings):
        keep_fit(model, rows, fit(rows, settings).summary)


@contextmanager
def open_fit(
    model: FitHolder,
    x: Data,
    y: Data | None,
    sample_weight: Data | None = None,
    feature_names: Sequence[str] | None = None,
    ranks: Ranks = ALONE,
    encoded_by: StoredEncoder | None = None,
) -> Iterator[tuple[FeatureRows, Settings]]:
    """Give the rows and the settings of a fit, with the model in eval mode on the fit's device.

    The dictionary takes its range from the rows, and gets its old one back if the block fails.
    An `x` that was `encoded_by` an encoder beforehand gets the groups of its categories.
    """
    settings = settings_of(model, ranks)
    check_processes(settings.sampler, ranks.size)
    require_float64(model._device)
    with evaluating(model, model._device):
        body, takes_log = has_body(model.dictionary), model.target_transform is not None
        labels = model._new_labels() if is_classifier(model.likelihood) else None
        forms = body, takes_log, encoding_of(model), labels
        source = make_source(x, y, sample_weight, feature_names, None, *forms)
        source.encoded_by = source.encoder or encoded_by
        model._check_examples(source.examples)
        device = model._device_for(source.examples.x)
        check_device(settings.sampler, device)
        require_float64(device)
        for part in model.modules():
            if isinstance(part, RecordModule):
                part._move(device)
        _check_pending_parts(model.dictionary, source)
        batches = source.for_adapting(device)
        with evaluating(model, device), full_precision(), adapted(model.dictionary, batches):
            yield FeatureRows(source, model.dictionary, device), settings


def keep_fit(model: FitHolder, rows: FeatureRows, summary: Summary) -> None:
    """Make the model predict by the `summary` of a fit to `rows`."""
    shape = (len(summary.estimates),) if len(summary.estimates) > 1 else rows.layout.response_shape
    shape = () if model.likelihood == "bernoulli" else shape  # even if y was a frame's one column
    layout = replace(rows.layout, response_shape=model._response_shape(shape))
    model._replace("readout", Readout.of(summary, layout.response_shape))
    model._fitted = Fitted(summary, layout, rows.source.num_inputs)


def encoding_of(model: FitHolder) -> Encoding | None:
    """How a new fit encodes a frame. An embedding takes the codes of categories as they are."""
    if model.dictionary is not None and takes_indices(model.dictionary):
        return None
    # Other categories would put other columns under what the dictionary has learned.
    is_tied, layout = keeps_its_inputs(model.dictionary), model._input_layout
    return Encoding(model.fill_missing, is_tied, layout.encoder if is_tied and layout else None)


def keep_encoder(model: FitHolder, encoder: StoredEncoder) -> None:
    """Make a model that was fitted on a table's features take the table itself."""
    fitted = model._require_fit()
    model._fitted = replace(fitted, layout=replace(fitted.layout, encoder=encoder))
    model.fill_missing = model.fill_missing or bool(encoder["fills"])


def fitted_of(model: FitHolder) -> Fitted:
    """The fit that a command reads from a model, which may come from a user's file."""
    if model._fitted is None:
        raise ValueError("The model was saved before it was fitted. Fit it, and save it again.")
    return model._fitted


def checked_fit(model: object) -> Fitted:
    """The fit of what a user has passed as a model. One that is out of date is refused."""
    if not isinstance(model, FitHolder):
        raise ValueError(
            f"model must be a fitted aggregator, but is a {type(model).__name__}. Pass the model "
            "itself, or the aggregator_ of a scikit-learn estimator."
        )
    return model._require_fit()


def _check_pending_parts(dictionary: nn.Module | None, source: Source) -> None:
    for part in pending_parts(dictionary):
        name = type(part).__name__
        source.require_passes(f"{name} needs a first pass for its range, unless you adapt(x) it")
        if is_learned(part):
            warn(
                f"The {name} has not been trained, and fit does not train it. Train it first "
                "through loss(x, y, num_data=n), or with AggregatorModule."
            )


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
