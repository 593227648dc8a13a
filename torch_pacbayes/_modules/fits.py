"""Run an aggregator's fit, keep its result, and read it back.

These are functions, and not methods, since a method without an underscore would be a promise.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace

from torch import nn

from .._design.rows import FeatureRows
from .._fitting import check_model, make_targets, prepare_design, run_sampler, summarize
from .._fitting.settings import Settings
from .._inputs.arrays import Data
from .._inputs.encoding import Encoding, StoredEncoder
from .._inputs.sources import Source, make_source
from .._inputs.transform import check_transform
from .._likelihoods import is_classifier
from .._posterior.readout import Readout
from .._posterior.summary import Summary
from .._support.checks import check_flag, check_number
from .._support.hardware import full_precision, require_float64
from .._support.messages import warn
from .._support.ranks import ALONE, Ranks
from .._support.stateful import RecordModule
from ..dictionaries._adapting import adapted, is_learned, keeps_its_inputs, pending_parts
from ..dictionaries._blocks import has_body
from ..dictionaries._evaluation import evaluating, takes_indices
from ..samplers._base import check_device, check_processes
from ..samplers._names import resolve_sampler
from .holder import FitHolder, Fitted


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
    """Take the five steps of a fit, and leave its result in the model."""
    with open_fit(model, x, y, sample_weight, feature_names, ranks) as (rows, settings):
        design = prepare_design(rows, settings.preparation)
        targets = make_targets(design, settings)
        sampling = run_sampler(design, targets, settings)
        summary = summarize(design, targets, sampling.outcomes)
        keep_fit(model, rows, check_model(design, summary))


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
