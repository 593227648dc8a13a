"""The base class of the aggregators, which fits, predicts, gives intervals and calibrates.

An aggregator is a torch module that predicts y by a linear function of features φ(x). The features
come from its *dictionary*, which is the module φ and not a Python dict. The coefficients are the
mean of a posterior. The aggregator keeps two things of a fit:

- The *readout* is a group of buffers with all that `forward` needs: the mean coefficients, and the
  features' centres and training ranges. So torch's tools can trace, export and average it.
- The record `Fitted` has the rest of the posterior, which intervals and reports need.

The functions below the class run a fit and read it back, for the rest of the package. They are not
methods, because a method without an underscore would be part of the public interface.

An *encoder* turns a data frame's text, categories and missing values into columns of numbers. An x
"has parts" if it is a dict or a tuple of tensors. Only a dictionary that is the user's own module
can take that, and `has_body` says whether there is one. An *example* is one item of x. It gives one
*row* of features, or one for each step if it is a sequence.

Shapes use n or r for rows, p for features, and t for outputs, which are the columns of y or a
classifier's logits.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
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
from .._inputs.encoding import Encoding, StoredEncoder, as_trained, check_row_order, without_gaps
from .._inputs.kinship import UNRELATED, Kinship
from .._inputs.labels import Labels
from .._inputs.sources import Source, batch_slices, make_source
from .._posterior.calibration import HeldOut, calibrated, check_method, predictive_intervals
from .._posterior.checks import check_calibration
from .._posterior.posterior import Posterior
from .._posterior.readout import Forecast, Readout, forecasts, undo_log
from .._posterior.summary import Summary
from .._posterior.unknowns import Doubts, Unknown, deviations_of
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

    summary: Summary  # the posterior of every output
    layout: Layout  # the training data's column names, its encoder, and the shape of a row of y
    num_inputs: int  # how many numbers one example of x holds, or 0 if x had parts
    # (M, d) How far unknown inputs may lie from the encoder's guess. With None, no interval widens.
    deviations: Tensor | None = None


class NotAvailable(RuntimeError, AttributeError):
    """The error for a result that the model cannot give as it is, such as before a fit.

    It is an `AttributeError` too, since `torch.jit` calls `hasattr` on each of a module's names.
    """


class Aggregator(RecordModule):
    """A linear model on a dictionary's features, whose coefficients are a posterior's mean."""

    _groups: ClassVar[dict[str, type]] = {"readout": Readout}
    _records: ClassVar[dict[str, type]] = {"fitted": Fitted}
    _settings_type: ClassVar[type[Settings]]  # its fields name the attributes that a fit reads
    # Whether the constructor fixes the number of outputs, as that of `nn.Linear` does.
    _has_fixed_outputs: ClassVar[bool] = False
    # True in a resumed job of format 2, which has no indicators of gaps and infers no dependence.
    _is_plain = False
    _fitted: Fitted | None
    extrapolation_margin: float | None
    likelihood: str
    target_transform: str | None
    fill_missing: bool
    fit_intercept: bool

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        """Keep each argument of a public constructor as an attribute, and refuse a bad one.

        `arguments` is that constructor's `locals()`, so that no second list of them is needed.
        """
        super().__init__()
        for name, value in arguments.items():
            if name not in ("self", "dictionary") and not name.startswith("__"):  # as `__class__`
                setattr(self, name, value)
        self.dictionary = as_dictionary(arguments["dictionary"])
        self.sampler: Sampler = resolve_sampler(arguments["sampler"])
        settings_of(self)  # raises for a bad setting

    @property
    def posterior(self) -> Posterior:
        """The posterior of the last fit."""
        return Posterior(self._require_fit().summary)

    def fit(
        self,
        x: Data,
        y: Data | None = None,
        sample_weight: Data | None = None,
        feature_names: Sequence[str] | None = None,
        *,
        row_groups: Data | None = None,
        row_times: Data | None = None,
    ) -> Self:
        """Sample the posterior given `x` (n, ...) and `y` (n,) or (n, t), and return the model.

        Both may be tensors, arrays or data frames, and `x` a sparse matrix. A frame's text,
        categories and dates are encoded, and later calls repeat that. Or pass only a loader of
        (x, y) or (x, y, weight) batches, or of dicts: memory then stops growing once n > p.
        A dictionary of your own may take a dict or a tuple as `x`. Where features and y share
        more leading dimensions than the first, all of them count rows.
        `feature_names` names the columns of `x`, and defaults to a data frame's.

        `sample_weight` (n,) holds precisions: row i has the noise variance σ²/w_i. They are not
        counts, so n stays the number of rows. A row of weight zero is as if absent.

        `row_groups` (n,) has a label for each row, such as its customer, and `row_times` (n,) the
        dates or numbers that order the rows. The fit then allows for errors that rows of one group
        share, or that run on in time, and its intervals are for a new group or a later time.

        A classifier takes one label of any kind for each row. Its weights count rows if all are
        whole numbers. Any others are relative, and their scale does not matter.

        The dictionary runs in eval mode and is not trained. Chains that have not mixed give a
        `ConvergenceWarning`, and a fault of the data that the fit cannot mend a `ModelWarning`. A
        fit that fails leaves all that the model had learned as it was.
        """
        check_row_order(x, row_groups, row_times)
        run_fit(self, x, y, sample_weight, feature_names, ALONE, Kinship.of(row_groups, row_times))
        return self

    def forward(self, x: Data) -> Tensor:
        """Return the posterior-mean prediction, shaped like the training y: (n,) or (n, t).

        With `target_transform="log"` it is the exponential of the prediction of log y. A classifier
        gives its logits: (n,) for "bernoulli", and (n, classes) for "categorical".
        """
        readout, inputs = self._readout(), self._inputs(x)[0]
        if not isinstance(inputs, SparseRows):
            return self._predict(readout, inputs)
        # A sparse matrix is made dense a batch at a time. The results go straight into one tensor,
        # since small ones kept between the large batches would fragment the heap.
        for part in batch_slices(inputs):
            batch = self._predict(readout, self._rows_of(inputs, part))
            if part.start == 0:
                predictions = batch.new_empty(len(inputs), *batch.shape[1:])
            predictions[part] = batch
        return predictions

    def predict_interval(
        self, x: Data, level: float = 0.9, sample_weight: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the central interval (lower, upper) that holds a new y with probability `level`.

        It includes the noise of a row of weight 1, or of `sample_weight`. Each bound is shaped
        like the prediction. After a conformal `calibrate` it is the conformal interval.

        For a classifier it is the credible interval of the probability: that of the second class
        for "bernoulli", and of each class for "categorical". A classifier takes no `sample_weight`.
        """
        check_fraction("level", level)
        if torch.compiler.is_exporting() or is_traced():
            raise RuntimeError(
                "predict_interval cannot be traced or exported, since its work depends on the "
                "data. Export forward, and call predict_interval on the module itself."
            )
        summary = self._require_fit().summary
        if summary.classes and sample_weight is not None:
            raise ValueError(
                "A classifier's interval is that of a probability, which no sample_weight changes. "
                "Leave it out."
            )
        bounds = self._over_rows(partial(self._intervals, summary, level), x, sample_weight)
        lower, upper = bounds if self._readout().offset.ndim else bounds[..., 0]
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
        The coefficients stay as they are. The data may have any form that `fit` takes. A later call
        replaces an earlier one, except that a conformal call builds on an earlier "gaussian" one.
        So give those two calls different rows.

        `method="gaussian"` rescales the intervals that `likelihood="auto"` has learned, and under
        any likelihood sets the noise variance. `"conformal"` gives symmetric intervals whose width
        follows the noise, and which cover new rows at any `level` whatever the noise's law. That
        needs level/(1 − level) rows or more, on which nothing was trained.

        For a classifier the default sets one temperature, which sharpens or softens
        `predict_proba`, and `"conformal"` makes `predict_set` cover at its level.
        """
        check_method(method)
        fitted = self._require_fit()
        with evaluating(self, self._device):
            labels = Labels(fitted.summary.classes) if fitted.summary.classes else None
            source = self._source(x, y, sample_weight, like=fitted.layout, labels=labels)
            rows = FeatureRows(source, self.dictionary, self._device, self._needs_float64)
            self._fitted = replace(fitted, summary=self._calibrated(fitted.summary, rows, method))
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def __getattr__(self, name: str) -> Any:
        """Find an attribute as torch does, but let the errors of our properties through.

        Python comes here when a property raises an `AttributeError`, and `nn.Module` would then
        report a missing attribute. Running the property again raises its own message.
        """
        if name in ("posterior", "classes") and hasattr(type(self), name):
            return getattr(type(self), name).__get__(self)
        return super().__getattr__(name)

    # The settings and the stored fit.

    def _arguments(self) -> dict[str, Any]:
        """Return the present value of each constructor argument, which a user may have assigned.

        `dictionary` is left out, and so is `bias`, which is `GibbsLinear`'s alias of a setting.
        """
        # A user's subclass may take any arguments, so read those of the nearest class of ours.
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith(__package__))
        names = inspect.signature(ours).parameters
        return {name: getattr(self, name) for name in names if name not in ("dictionary", "bias")}

    def _readout(self) -> Readout:
        """Return the buffers that predict, or raise if neither a fit nor `loss` has sized them."""
        readout = self._read("readout")
        if readout.coefficients.ndim != 2:
            raise self._not_fitted()
        return readout

    def _require_fit(self) -> Fitted:
        """Return the fit. Raise if there is none, or the settings or buffers no longer match it."""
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

    def _takes_log(self) -> bool:
        """Say whether the model is one of log y. Raise if its fit was made the other way."""
        takes_log = self.target_transform is not None
        if self._fitted is not None and self._fitted.summary.takes_log != takes_log:
            raise ValueError(
                f"This model has target_transform={self.target_transform!r}, but holds a fit made "
                f"{'without one' if takes_log else 'on log y'}. Set it as it was, or fit again."
            )
        return takes_log

    # Reading the user's data.

    def _source(self, x: Data, y: Data | None, weights: Data | None, **options: Any) -> Source:
        """Wrap arrays or a loader as batches of examples. `options` go to `make_source`."""
        options["takes_log"] = self.target_transform is not None
        return make_source(x, y, weights, has_body=has_body(self.dictionary), **options)

    def _new_labels(self) -> Labels:
        """Return the object that gives each label its number in a classifier's new fit.

        This one takes any number of classes, and a subclass may demand a certain number.
        """
        return Labels()

    def _check_examples(self, examples: Examples) -> None:
        """Refuse training data of a shape that a subclass cannot take. This class takes any."""

    def _device_for(self, inputs: Inputs) -> torch.device:
        """Choose the device on which to fit or train.

        It is that of the dictionary's own tensors, if it has any. Otherwise it is the model's
        device, unless the model was left on the CPU by default, and then it is that of `inputs`.
        """
        others = (part for part in self.modules() if not isinstance(part, RecordModule))
        buffers = [each for part in others for each in part.buffers(recurse=False)]
        if tensors := [*self.parameters(), *buffers]:
            return tensors[0].device
        is_free = self._device.type == "cpu" and not self._was_placed
        return device_for(first_tensor(inputs)) if is_free else self._device

    def _output_shape(self, num_outputs: int, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of one row's prediction, () or (t,), given that of a row of y.

        A single output has the shape (1,) in a `GibbsLinear`, and in a regression whose y was
        shaped (n, 1). Otherwise it has the shape ().
        """
        if num_outputs > 1 or self._has_fixed_outputs:
            return (num_outputs,)
        return () if is_classifier(self.likelihood) else y_shape

    @property
    def _input_layout(self) -> Layout | None:
        """The column names and the encoder to which a new table is matched, if there are any."""
        return self._fitted.layout if self._fitted else None

    @property
    def _saw_parts(self) -> bool:
        """Whether the model has learned from an x with parts.

        A list of tensors is then read as several inputs, and not as the rows of a table.
        """
        return self._fitted is not None and self._fitted.num_inputs == 0

    def _inputs(self, x: Data) -> tuple[Any, Unknown]:
        """Convert `x` for a prediction, to a tensor, `Parts` or `SparseRows` on the model's device.

        A frame is encoded and ordered as in training. The values of a frame or an array must be
        finite. A dense tensor is only moved, since reading its values would wait for the device. A
        sparse matrix stays sparse, and `_rows_of` checks it a batch at a time. Also returns which
        cells the encoder had to guess.
        """
        unknown: Unknown = {}
        # The classes are a tuple, since torch before 2.10 cannot compile a union.
        if not isinstance(x, (Tensor, fx.Proxy)) or is_sparse(x):
            layout = self._input_layout or Layout(None, None, ())
            saw_parts = isinstance(x, tuple | list) and self._saw_parts
            x, unknown = as_trained(x, layout.input_names, layout.encoder)
            x = as_inputs(kept_sparse(x), has_body(self.dictionary), saw_parts=saw_parts)
            if isinstance(x, Tensor):
                check_finite(x, "x", layout.input_names)
        elif self._fitted is not None:
            x = without_gaps(x, self._fitted.layout.input_names, self._fitted.layout.encoder)
        return x.to(self._device), unknown

    def _rows_of(self, inputs: Any, part: slice) -> Inputs:
        """Return the slice `part` of `inputs`, made dense. A tensor's values must be finite."""
        rows, layout = inputs[part], self._input_layout
        if isinstance(rows, Tensor):
            check_finite(rows, "x", layout.input_names if layout else None, part.start)
        return rows

    @property
    def _needs_float64(self) -> bool:
        """Whether inputs must be made float64, since the fit may rest on digits that float32 lacks.

        That holds after a fit in float64, unless the dictionary has a precision of its own: it is
        the user's own module, or has parameters.
        """
        is_double = self._fitted is not None and self._fitted.summary.is_double
        return is_double and not has_body(self.dictionary) and not list(self.parameters())

    def _in_fits_precision(self, inputs: Inputs) -> tuple[Inputs, torch.dtype | None]:
        """Return the inputs, in float64 if the fit needs that, and the dtype to cast results to.

        The dtype is None if the inputs are returned as they are.
        """
        if isinstance(inputs, Tensor) and inputs.is_floating_point() and self._needs_float64:
            return inputs.double(), working_dtype(inputs)
        return inputs, None

    # Predictions, intervals and their calibration.

    def _predict(self, readout: Readout, inputs: Inputs) -> Tensor:
        """Run the dictionary and the readout on dense `inputs`, and undo any log of y."""
        inputs, dtype = self._in_fits_precision(inputs)
        features = evaluate(self.dictionary, inputs)
        predictions = readout.predict(features, self.extrapolation_margin)
        if self._takes_log():
            predictions = undo_log(predictions, readout.response_range, self._ceiling_margin())
        predictions = predictions if dtype is None else predictions.to(dtype)
        return predictions if readout.offset.ndim else predictions[..., 0]

    def _ceiling_margin(self) -> float | None:
        """Return the margin that caps a prediction made through a log, or None for no cap.

        The cap is the highest y in training, times 1 + margin/4.
        """
        return self.extrapolation_margin

    def _over_rows(
        self,
        work: Callable[[Tensor, Tensor, Tensor], Tensor],
        x: Data,
        sample_weight: Data | None = None,
    ) -> Tensor:
        """Call `work(features, weights, doubts)` on `x` in batches, in eval mode, and join them.

        `work` maps features (r, p), sample weights (r,) and the variances (r, t) of unknown inputs
        to a tensor (..., r, k). In the result, the dimension r becomes the leading dimensions of
        the features: (n,), or (n, s) for sequences of s steps.
        """
        inputs, unknown = self._inputs(x)
        check_row_order(x, sample_weight)  # warns if their pandas indexes are in different orders
        results, doubts = [], self._doubts()
        with evaluating(self, self._device):
            for part in batch_slices(inputs):
                rows, dtype = self._in_fits_precision(self._rows_of(inputs, part))
                features = evaluate_rows(self.dictionary, rows)
                if part.start == 0:  # only the features show how many rows an example gives
                    leading = torch.Size([len(inputs), *features.shape[1:-1]])
                    weights = _interval_weights(sample_weight, leading).to(self._device)
                check_finite(features, "The dictionary's output", first_row=part.start)
                variances = doubts.at(rows, unknown, part, features.shape[:-1].numel())
                results.append(work(features.flatten(0, -2), weights[part].flatten(), variances))
        return torch.cat(results, -2).unflatten(-2, leading).to(dtype or working_dtype(features))

    def _doubts(self) -> Doubts:
        """Return what finds the variances that stand for the unknown inputs of new rows."""
        doubts = Doubts(self.dictionary, self._readout(), self.extrapolation_margin)
        if (fitted := self._fitted) is None:
            return doubts
        names, background = fitted.layout.input_names or (), fitted.summary.background
        return replace(doubts, names=names, deviations=fitted.deviations, background=background)

    def _intervals(
        self, summary: Summary, level: float, features: Tensor, weights: Tensor, doubts: Tensor
    ) -> Tensor:
        """Return the intervals (2, r, t) of a regression's new y, at `features` (r, p)."""
        found = self._forecasts(summary, features, weights, doubts)
        return predictive_intervals(summary, found, level, working_dtype(features))

    def _calibrated(self, summary: Summary, rows: FeatureRows, method: str) -> Summary:
        """Return a regression's `summary` with intervals that suit the held-out `rows`.

        The rows' errors are also checked for signs that the data do not suit the model.
        """
        self._readout().check_responses(rows.widths[1])  # the widths are (p, t)
        row_numbers = []  # by which a warning names the rows

        def batches() -> HeldOut:
            # A process that is alone has all the rows as its share, each with its number in x.
            for (features, y, weights), numbers in rows.share(ALONE):
                row_numbers.append(numbers)
                doubts = self._doubts().of_rows(rows, numbers)
                yield self._forecasts(summary, features, weights, doubts), y

        result, errors = calibrated(summary, batches(), method)
        return check_calibration(result, errors, torch.cat(row_numbers), rows.source)

    def _forecasts(
        self, summary: Summary, features: Tensor, weights: Tensor | None, doubts: Tensor
    ) -> list[Forecast]:
        """Return each output's prediction at `features` (r, p), with what its interval needs."""
        margins = self.extrapolation_margin, self._ceiling_margin()
        return forecasts(summary, self._readout(), features, weights, doubts, *margins)


def settings_of(model: Aggregator, ranks: Ranks = ALONE) -> Settings:
    """Check the model's attributes, and return them as the settings of a fit.

    `ranks` are the processes that will share the fit. Every fit checks the attributes anew, since a
    user may assign to them after the constructor.
    """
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
    names = [each.name for each in fields(kind) if each.name not in ("ranks", "is_plain")]
    given = {name: getattr(model, name) for name in names}
    given["sampler"] = resolve_sampler(model.sampler)
    return kind(**given, ranks=ranks, is_plain=model._is_plain)


def run_fit(
    model: Aggregator,
    x: Data,
    y: Data | None = None,
    sample_weight: Data | None = None,
    feature_names: Sequence[str] | None = None,
    ranks: Ranks = ALONE,
    kinship: Kinship = UNRELATED,
) -> None:
    """Do the work of `model.fit`, which the processes of `ranks` may share."""
    with open_fit(model, x, y, sample_weight, feature_names, ranks, kinship) as (rows, settings):
        keep_fit(model, rows, fit(rows, settings).summary)


@contextmanager
def open_fit(
    model: Aggregator,
    x: Data,
    y: Data | None,
    sample_weight: Data | None = None,
    feature_names: Sequence[str] | None = None,
    ranks: Ranks = ALONE,
    kinship: Kinship = UNRELATED,
    encoder: StoredEncoder | None = None,
) -> Iterator[tuple[FeatureRows, Settings]]:
    """Prepare the model for a fit, and yield the rows of features and the settings to fit with.

    Inside the block the model is in eval mode on the fit's device. A dictionary that adapts to the
    inputs' range has taken it from these rows, and gets its old range back if the block fails. The
    caller samples, and hands the result to `keep_fit`.

    `kinship` has the rows' groups and times. A caller that has chosen a frame's `encoder` gives it.
    """
    settings = settings_of(model, ranks)
    check_processes(settings.sampler, ranks.size)
    require_float64(model._device)
    with evaluating(model, model._device):  # reading a loader must not move the global generator
        source = source_for_fit(model, x, y, sample_weight, kinship, encoder, feature_names)
        model._check_examples(source.examples)
        device = model._device_for(source.examples.x)
        check_device(settings.sampler, device)
        require_float64(device)
        for part in model.modules():
            if isinstance(part, RecordModule):
                part._move(device)  # its own buffers and records, and no parameters
        for part in pending_parts(model.dictionary):  # those that are about to adapt
            name = type(part).__name__
            source.require_passes(  # refuses an iterator that can be read only once
                f"{name} needs a first pass for its range, unless you adapt(x) it"
            )
            if is_learned(part):
                warn(
                    f"The {name} has not been trained, and fit does not train it. Train it first "
                    "through loss(x, y, num_data=n), or with AggregatorModule."
                )
        batches = source.for_adapting(device)
        with evaluating(model, device), full_precision(), adapted(model.dictionary, batches):
            is_layer = model._has_fixed_outputs
            yield FeatureRows(source, model.dictionary, device, is_layer=is_layer), settings


def source_for_fit(
    model: Aggregator,
    x: Data,
    y: Data | None,
    sample_weight: Data | None,
    kinship: Kinship,
    encoder: StoredEncoder | None,
    feature_names: Sequence[str] | None = None,
) -> Source:
    """Wrap the data of a new fit as encoded batches. The arguments are those of `open_fit`."""
    if kinship.is_given and model.likelihood == "robust":
        raise ValueError(
            'likelihood="robust" takes the rows as independent. With groups or times, use '
            'likelihood="auto", which sets outliers aside too.'
        )
    encoding = encoding_of(model)
    if encoder:
        encoding = replace(
            encoding or Encoding(), fill_missing=bool(encoder["fills"]), earlier=encoder
        )
    options = {
        "feature_names": feature_names,
        "encoding": encoding,
        "labels": model._new_labels() if is_classifier(model.likelihood) else None,
        "finds_copies": kinship.is_given or settings_of(model).infers_dependence,
    }
    source = model._source(x, y, sample_weight, kinship=kinship, **options)
    if kinship.is_given:
        source.require_passes("row_groups and row_times need all of its rows")
    return source


def keep_fit(model: Aggregator, rows: FeatureRows, summary: Summary) -> None:
    """Store the `summary` of a fit to `rows` in the model, and make it predict by that fit."""
    shape = model._output_shape(len(summary.estimates), rows.layout.response_shape)
    layout = replace(rows.layout, response_shape=shape)
    model._replace("readout", Readout.of(summary, shape))
    deviations = deviations_of(rows.source).to(rows.device)
    model._fitted = Fitted(summary, layout, rows.source.num_inputs, deviations)
    # The model can now predict, and so test those deviations on its training rows with gaps.
    model._fitted = replace(model._fitted, deviations=model._doubts().borne_out(rows, summary))


def encoding_of(model: Aggregator) -> Encoding | None:
    """Return the rules by which a new fit turns a data frame into columns of numbers.

    A dictionary with an embedding gets None, since it takes the codes of categories as they are.
    A dictionary that has learned something about each column keeps the earlier fit's encoder. A new
    encoder might find other categories, and the columns would then no longer mean the same.
    """
    if model.dictionary is not None and takes_indices(model.dictionary):
        return None
    is_tied, layout = keeps_its_inputs(model.dictionary), model._input_layout
    earlier = layout.encoder if is_tied and layout else None
    marks_gaps = not (is_tied or model._has_fixed_outputs or model._is_plain)
    return Encoding(model.fill_missing, is_tied, earlier, marks_gaps, bool(model.fit_intercept))


def keep_encoder(model: Aggregator, encoder: StoredEncoder) -> None:
    """Give a model that was fitted on a parsed table its file's `encoder`, to take raw tables.

    If the encoder has "fills", the values that replace missing ones, `fill_missing` is turned on.
    """
    fitted = model._require_fit()
    assert fitted.layout.encoder is not None
    encoder = encoder | {key: fitted.layout.encoder[key] for key in ("shares", "effects")}
    model._fitted = replace(fitted, layout=replace(fitted.layout, encoder=encoder))
    model.fill_missing = model.fill_missing or bool(encoder["fills"])


def fitted_of(model: Aggregator) -> Fitted:
    """Return the stored fit, without checking that it is up to date.

    The error for a model without one is worded for a command that has loaded it from a file.
    """
    if model._fitted is None:
        raise ValueError("The model was saved before it was fitted. Fit it, and save it again.")
    return model._fitted


def checked_fit(model: object) -> Fitted:
    """Return the fit of a user's `model`, which must be an aggregator with an up-to-date fit."""
    if not isinstance(model, Aggregator):
        raise ValueError(
            f"model must be a fitted aggregator, but is a {type(model).__name__}. Pass the model "
            "itself, or the aggregator_ of a scikit-learn estimator."
        )
    return model._require_fit()


def _interval_weights(sample_weight: Data | None, leading: torch.Size) -> Tensor:
    """Return the sample weights of new rows, shaped `leading`. They default to 1. 0 is refused."""
    weights = row_weights(sample_weight, leading)
    if weights is not None and not weights.all():
        raise ValueError("A row of weight zero has no finite interval. Leave it out.")
    return torch.ones(leading, device="cpu") if weights is None else weights.view(leading)
