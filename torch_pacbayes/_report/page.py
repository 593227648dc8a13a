"""A model's report: the answer first, and then the detail."""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from .._inputs.arrays import Data
from .._modules.aggregator import Aggregator, checked_fit
from .._modules.effects import InputEffects, NoCurve
from .._posterior.posterior import figure_text
from .._support.files import replacing
from .drawing import as_uri, draw_curve, draw_predictions, draw_reliability, draw_traces
from .held_out import HeldOut, HeldOutClasses
from .tables import (
    LEVEL,
    Tables,
    feature_spreads,
    leading_rows,
    predicted_name,
    response_name,
    watched_draws,
)

_MOST_RESPONSES, _MOST_CURVES, _MOST_CATEGORIES = 8, 6, 12
_FEWEST_ROWS, _MOST_ROWS = 5, 15
_MOST_RANKED = 128  # inputs of a network, each of which costs a pass through it
_LEAST_SHARE = 0.2  # of the top importance, from which an unlikely input gets a curve


@dataclass(frozen=True)
class JobFacts:
    """What `train` knows of a model, and the model does not."""

    num_rows: int
    seconds: float
    findings: Sequence[str]  # with the file's row numbers, and remedies as overrides
    remarks: Sequence[str]
    notes: Sequence[str]  # on the table
    truth: np.ndarray | None  # (p,) the true coefficients


def write_report(
    model: Aggregator,
    path: str | os.PathLike[str],
    x: Data | None = None,
    y: Data | None = None,
    *,
    sample_weight: Data | None = None,
) -> None:
    """Write the report on a fitted `model` to `path`, as one HTML page that needs no network.

    It gives the inputs in order of importance, their curves, and the verdicts on the chains and the
    model. With `x` and `y`, rows that the fit has not seen, it gives their error and coverage too,
    and for a classifier their log loss, accuracy and a plot of its calibration. `sample_weight`
    holds those rows' weights, as in `fit`.
    """
    if (x is None) != (y is None) or (x is None and sample_weight is not None):
        raise ValueError(
            "Held-out rows need both x and y, and cannot be a loader. Give both, or neither."
        )
    kind = HeldOutClasses if checked_fit(model).summary.classes else HeldOut
    held_out = None if x is None else kind.of(model, x, y, sample_weight, LEVEL)
    page = render_report(Tables(model), held_out)
    with replacing(path) as file:
        file.write(page)


def render_report(
    tables: Tables, held_out: HeldOut | HeldOutClasses | None, job: JobFacts | None = None
) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = figure_text
    model, summary = tables.model, tables.summary
    positions, diagnostics = range(len(summary.estimates)), model.posterior.diagnostics
    findings = [each.message() for each in summary.findings]
    numbers = held_out if isinstance(held_out, HeldOut) else None
    page = environment.get_template("report.html").render(
        title=_title(tables),
        classes=summary.classes,
        class_scores=_class_scores(tables, held_out)
        if isinstance(held_out, HeldOutClasses)
        else None,
        temperature=summary.temperature,
        names=[response_name(summary, each) for each in positions],
        responses=[_response(tables, numbers, job, each) for each in positions[:_MOST_RESPONSES]],
        num_features=len(summary.feature_names),
        takes_log=summary.takes_log,
        job=job,
        diagnostics=diagnostics,
        is_sound=diagnostics.converged and not any(e.inclusion_warning for e in summary.estimates),
        fit_is_sound=diagnostics.fit_error < getattr(model.sampler, "tolerance", 0),
        is_checked=summary.noise_profiles is not None,
        findings=job.findings if job else findings,
        level=f"{LEVEL:.0%}",
        most_rows=_MOST_ROWS,
    )
    return page.encode(errors="backslashreplace")


def _title(tables: Tables) -> str:
    summary = tables.summary
    if summary.classes:
        (name,) = checked_fit(tables.model).layout.response_names or ["y"]
        return f"Sparse classification of {name}"
    names = (response_name(summary, each) for each in range(len(summary.estimates)))
    return f"Sparse regression of {', '.join(names)}"


def _response(
    tables: Tables, held_out: HeldOut | None, job: JobFacts | None, position: int
) -> dict[str, Any]:
    summary, name = tables.summary, response_name(tables.summary, position)
    groups = tables.of_response(tables.groups, position)
    leading = leading_rows(groups, groups["importance"], _FEWEST_ROWS, _MOST_ROWS)
    sizes = leading["importance"]
    is_notable = (leading["inclusion"] >= 0.5) | (sizes > _LEAST_SHARE * sizes.max())
    bars = leading[["lower", "importance", "upper"]]
    features = tables.of_response(tables.coefficients, position)
    if job and job.truth is not None:
        features = features.assign(truth=job.truth)
    effects = features[["lower", "mean", "upper"]].mul(feature_spreads(summary), axis=0)
    chosen = leading_rows(features, effects["mean"].abs(), _FEWEST_ROWS, _MOST_ROWS)
    sets = [each for each in tables.sets if each.target == summary.response_labels[position]]
    curves, why_no_curves = dict[str, str](), None
    try:
        curves.update(_curves(tables, position, set(leading.index[is_notable])))
    except NoCurve as error:  # those drawn so far are kept
        why_no_curves = str(error)
    return {
        "name": name,
        "unit": predicted_name(summary, position),
        "num_groups": len(groups),
        "num_likely_groups": int((groups["inclusion"] >= 0.5).sum()),
        "has_shared": bool((groups["num_features"] > 1).any()),
        "groups": _with_bars(leading, bars, origin=1).to_dict("records"),
        "curves": curves,
        "why_no_curves": why_no_curves,
        "scores": None if held_out is None else _scores(held_out, position, name),
        "num_likely": int((features["inclusion"] >= 0.5).sum()),
        "features": _with_bars(chosen, effects.loc[chosen.index], origin=50).to_dict("records"),
        "sets": [each for each in sets if len(each.names) > 1],
        "num_lone_sets": sum(len(each.names) == 1 for each in sets),
        "traces": _traces(tables, position, int(chosen.index[0])),
    }


def _curves(tables: Tables, position: int, shown: set[int]) -> Iterator[tuple[str, str]]:
    """The name and the figure of each leading input that has a part in the groups `shown`."""
    inputs, summary = InputEffects(tables.model, position), tables.summary
    leading = itertools.islice(inputs.leading(_MOST_RANKED), _MOST_CURVES)
    label = f"effect on {predicted_name(summary, position)}"
    for name in (name for name, group in leading if group in shown):
        curve = inputs.curve(name, LEVEL)
        draw = partial(
            draw_curve, curve=curve, name=name, label=label, most_categories=_MOST_CATEGORIES
        )
        yield name, as_uri(4.6, 2.7, draw)


def _scores(held_out: HeldOut, position: int, name: str) -> dict[str, Any]:
    error, variance = held_out.squared_errors()[position], held_out.variances()[position]
    y, predictions = held_out.y[:, position], held_out.predictions[:, :, position]
    return {
        "num_rows": len(y),
        "rmse": error**0.5,
        "constant_rmse": variance**0.5,
        "r2": 1 - error / variance if np.ptp(y) else None,
        "coverage": held_out.coverages()[position],
        "figure": as_uri(4.6, 3.4, lambda axes: draw_predictions(axes, y, predictions, name)),
    }


def _class_scores(tables: Tables, held_out: HeldOutClasses) -> dict[str, Any]:
    draw = partial(
        draw_reliability, bins=held_out.reliability(), classes=tables.summary.classes or ()
    )
    return held_out.scores() | {
        "num_rows": len(held_out.own),
        "constant": held_out.constant_scores(),
        "set_size": held_out.predictions[1].sum(1).mean(),
        "figure": as_uri(4.6, 3.4, draw),
    }


def _traces(tables: Tables, position: int, feature: int) -> dict[str, str]:
    draws = tables.summary.draws(position, lambda theta: theta[:, feature])
    name, watched = tables.summary.feature_names[feature], watched_draws(tables.summary)
    return {
        caption: as_uri(4.6, 1.8, partial(draw_traces, draws=each.numpy(force=True), label=""))
        for caption, each in (
            (f"The {watched.replace('_', ' ')}", draws[watched]),
            (f"The coefficient of {name}", draws["coef"]),
        )
    }


def _with_bars(table: pd.DataFrame, values: pd.DataFrame, origin: float) -> pd.DataFrame:
    """Add the place of each of `values` on one axis from 0 to 100, whose zero is at `origin`."""
    reach = values.abs().to_numpy().max() or 1.0
    return table.join((origin + (98 - origin) * values / reach).round(1).add_suffix("_at"))
