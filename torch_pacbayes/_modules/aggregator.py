"""What every aggregator does: fit, predict and calibrate."""

import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, fx, nn

from .._design.rows import FeatureRows
from .._fitting import (
    check_calibration,
    check_model,
    make_targets,
    prepare_design,
    run_sampler,
    summarize,
)
from .._fitting.settings import Settings
from .._inputs.arrays import Data, check_finite, is_sparse
from .._inputs.batches import Examples, Layout, as_inputs, row_weights
from .._inputs.encoding import Encoding, StoredEncoder, as_trained, check_row_order
from .._inputs.parts import Inputs, first_tensor
from .._inputs.sources import Source, batch_slices, make_source
from .._inputs.sparse import SparseRows, kept_sparse
from .._inputs.transform import check_transform
from .._posterior.calibration import HeldOut, calibrated, check_method, predictive_intervals
from .._posterior.forecast import Forecast, forecasts
from .._posterior.posterior import Posterior
from .._posterior.readout import Readout, undo_log
from .._posterior.summary import Summary
from .._support.checks import check_flag, check_fraction, check_number
from .._support.hardware import device_for, full_precision, require_float64
from .._support.messages import warn
from .._support.numerics import working_dtype
from .._support.ranks import ALONE, Ranks
from .._support.stateful import RecordModule
from .._support.tracing import is_traced
from ..dictionaries._adapting import adapted, is_learned, keeps_its_inputs, pending_parts
from ..dictionaries._blocks import as_dictionary, has_body
from ..dictionaries._evaluation import evaluate, evaluate_rows, evaluating, takes_indices
from ..samplers._base import Sampler, check_device, check_processes
from ..samplers._names import resolve_sampler

DictionaryLike = nn.Module | Sequence[nn.Module] | Mapping[str, nn.Module] | None


@dataclass(frozen=True)
class Fitted:
    """What an aggregator keeps of a fit, beside the buffers that predict."""

    summary: Summary
    layout: Layout
    num_inputs: int  # 0 if x had parts


class _NoPosterior(RuntimeError, AttributeError):
    """An `AttributeError` too, since `torch.jit` calls `hasattr` on each of a module's names."""


ADDED_ARGUMENTS = {
    "likelihood": "gaussian",
    "target_transform": None,
    "fill_missing": False,
    "prior_weights": None,
    "groups": None,
}
"""The arguments that a pickle of release 1 lacks."""


class Aggregator(RecordModule):
    """A linear model on a dictionary's features, whose coefficients are a posterior's mean."""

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

    @property
    def posterior(self) -> Posterior:
        """The posterior of the last fit."""
        return Posterior(self._require_fit().summary)

    def __getattr__(self, name: str) -> Any:
        if name == "posterior":  # the property has raised, and `nn.Module` would hide the cause
            self._require_fit()
        return super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(ADDED_ARGUMENTS | state)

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

        The dictionary runs in eval mode and is not trained. Chains that have not mixed give a
        `ConvergenceWarning`, and data that do not suit the model a `ModelWarning`. A fit that fails
        leaves the model as it was.
        """
        with open_fit(self, x, y, sample_weight, feature_names) as (rows, settings):
            design = prepare_design(rows, settings.preparation)
            targets = make_targets(design, settings)
            sampling = run_sampler(design, targets, settings)
            summary = summarize(design, targets, sampling.outcomes)
            keep_fit(self, rows, check_model(design, summary))
        return self

    def forward(self, x: Data) -> Tensor:
        """The posterior-mean prediction, shaped like the training y: (n,) or (n, t).

        With `target_transform="log"` it is the exponential of that of log y.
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
        features = evaluate(self.dictionary, inputs)
        predictions = readout.predict(features, self.extrapolation_margin)
        if self._takes_log():
            predictions = undo_log(predictions, readout.response_range, self._ceiling_margin())
        return predictions if readout.offset.ndim else predictions[..., 0]

    def predict_interval(
        self, x: Data, level: float = 0.9, sample_weight: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """The central interval (lower, upper) that holds a new y with probability `level`.

        It includes the noise of a row of weight 1, or of `sample_weight`. Each bound is shaped
        like the prediction. After a conformal `calibrate` it is the conformal interval.
        """
        check_fraction("level", level)
        if torch.compiler.is_exporting() or is_traced():
            raise RuntimeError(
                "predict_interval cannot be traced or exported, since its work depends on the "
                "data. Export forward, and call predict_interval on the module itself."
            )
        summary, readout, inputs = self._require_fit().summary, self._readout(), self._inputs(x)
        check_row_order(x, sample_weight)
        with evaluating(self, self._device):
            slices = list(batch_slices(inputs))
            batches = (evaluate_rows(self.dictionary, self._rows_of(inputs, p)) for p in slices)
            first, parts = next(batches), []
            leading = torch.Size([len(inputs), *first.shape[1:-1]])
            weights = _interval_weights(sample_weight, leading).to(self._device)
            for part, features in zip(slices, itertools.chain([first], batches), strict=True):
                check_finite(features, "The dictionary's output", first_row=part.start)
                found = self._forecasts(features.flatten(0, -2), weights[part].flatten())
                parts.append(predictive_intervals(summary, found, level, working_dtype(features)))
        lower, upper = torch.cat(parts, dim=1).view(2, *leading, *readout.offset.shape)
        return lower, upper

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
        The coefficients stay as they are. It takes what `fit` takes, and replaces an earlier
        calibration.

        `method="gaussian"` sets the noise variance, by maximum likelihood. `"conformal"` gives
        intervals whose width follows the noise, and which cover new rows at any `level` whatever
        the noise's law. That needs level/(1 − level) rows or more, on which nothing was trained.
        """
        check_method(method)
        fitted, readout = self._require_fit(), self._readout()
        with evaluating(self, self._device):
            body, takes_log = has_body(self.dictionary), self._takes_log()
            source = make_source(x, y, sample_weight, None, fitted.layout, body, takes_log)
            rows = FeatureRows(source, self.dictionary, self._device)
            readout.check_responses(rows.widths[1])
            numbers = []

            def batches() -> HeldOut:
                for (features, responses, weights), own in rows.share(ALONE):
                    numbers.append(own)
                    yield self._forecasts(features, weights), responses

            summary, errors = calibrated(fitted.summary, batches(), method)
            summary = check_calibration(summary, errors, torch.cat(numbers), source)
            self._fitted = replace(fitted, summary=summary)
        return self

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

    def _takes_log(self) -> bool:
        """Whether the model is one of log y. A fit must have been made that way."""
        takes_log = self.target_transform is not None
        if self._fitted is not None and self._fitted.summary.takes_log != takes_log:
            raise ValueError(
                f"This model has target_transform={self.target_transform!r}, but holds a fit made "
                f"{'without one' if takes_log else 'on log y'}. Set it as it was, or fit again."
            )
        return takes_log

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
        if not self._readout().is_that_of(self._fitted.summary):
            raise _NoPosterior(
                f"The buffers of this {type(self).__name__} have changed since its fit, as weight "
                "averaging changes them, so the posterior is out of date. Call fit(x, y) again."
            )
        return self._fitted

    def _not_fitted(self) -> RuntimeError:
        return _NoPosterior(f"This {type(self).__name__} is not fitted. Call fit(x, y) first.")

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


def _interval_weights(sample_weight: Data | None, leading: torch.Size) -> Tensor:
    weights = row_weights(sample_weight, leading)
    if weights is not None and not weights.all():
        raise ValueError("A row of weight zero has no finite interval. Leave it out.")
    return torch.ones(leading, device="cpu") if weights is None else weights.view(leading)


# These are functions, and not methods, since a method without an underscore would be a promise.


def settings_of(model: Aggregator, ranks: Ranks = ALONE) -> Settings:
    """Check the model's settings as they are now: its attributes can be assigned to."""
    if model.extrapolation_margin is not None:
        check_number("extrapolation_margin", model.extrapolation_margin, allow_zero=True)
    check_transform(model.target_transform)
    check_flag("fill_missing", model.fill_missing)
    kind = model._settings_type
    given = {each.name: getattr(model, each.name) for each in fields(kind) if each.name != "ranks"}
    given["sampler"] = resolve_sampler(model.sampler)
    return kind(**given, ranks=ranks)


@contextmanager
def open_fit(
    model: Aggregator,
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
        encoding = encoding_of(model)
        source = make_source(x, y, sample_weight, feature_names, None, body, takes_log, encoding)
        source.encoded_by = source.encoder or encoded_by
        model._check_examples(source.examples)
        device = model._device_for(source.examples.x)
        check_device(settings.sampler, device)
        require_float64(device)
        for part in model.modules():
            if isinstance(part, RecordModule):
                part._move(device)
        _check_pending_parts(model.dictionary, source)
        batches = (batch.to(device) for batch in source)
        with evaluating(model, device), full_precision(), adapted(model.dictionary, batches):
            yield FeatureRows(source, model.dictionary, device), settings


def keep_fit(model: Aggregator, rows: FeatureRows, summary: Summary) -> None:
    """Make the model predict by the `summary` of a fit to `rows`."""
    layout = replace(rows.layout, response_shape=model._response_shape(rows.layout.response_shape))
    model._replace("readout", Readout.of(summary, layout.response_shape))
    model._fitted = Fitted(summary, layout, rows.source.num_inputs)


def encoding_of(model: Aggregator) -> Encoding | None:
    """How a new fit encodes a frame. An embedding takes the codes of categories as they are."""
    if model.dictionary is not None and takes_indices(model.dictionary):
        return None
    # Other categories would put other columns under what the dictionary has learned.
    is_tied, layout = keeps_its_inputs(model.dictionary), model._input_layout
    return Encoding(model.fill_missing, is_tied, layout.encoder if is_tied and layout else None)


def keep_encoder(model: Aggregator, encoder: StoredEncoder) -> None:
    """Make a model that was fitted on a table's features take the table itself."""
    fitted = model._require_fit()
    model._fitted = replace(fitted, layout=replace(fitted.layout, encoder=encoder))
    model.fill_missing = model.fill_missing or bool(encoder["fills"])


def fitted_of(model: Aggregator) -> Fitted:
    """The fit that a command reads from a model, which may come from a user's file."""
    if model._fitted is None:
        raise ValueError("The model was saved before it was fitted. Fit it, and save it again.")
    return model._fitted


def _check_pending_parts(dictionary: nn.Module | None, source: Source) -> None:
    for part in pending_parts(dictionary):
        name = type(part).__name__
        source.require_passes(f"{name} needs a first pass for its range, unless you adapt(x) it")
        if is_learned(part):
            warn(
                f"The {name} has not been trained, and fit does not train it. Train it first "
                "through loss(x, y, num_data=n), or with AggregatorModule."
            )
