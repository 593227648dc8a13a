"""A fitted model's report, as one HTML page: the answer first, and then the detail.

This file gathers the numbers and draws the figures, and the template `report.html` has the words
and the layout. The figures are embedded, so the page can be read offline, by itself.

A *response* is a column of y, or one logit of a classifier, and has sections of its own. It is
regressed on *features*, which are the *inputs* (the columns of x), or are made from them by the
model's *dictionary*, a torch module. A *group* is the features that are reported on together, such
as all those of one input. Its *importance* is the standard deviation of its part of the prediction.
The *inclusion* of a feature or a group is its posterior probability of having an effect, and it is
*likely* from 0.5 on. An input's *curve* is the prediction as a function of that input. A
*credible set* is a few similar features, of which at least one very likely has an effect.
"""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
from .held_out import HeldOut, HeldOutClasses, predict_held_out
from .tables import LEVEL, Tables, leading_rows, predicted_name, response_name, watched_draws

# The page shows so many responses, so many curves for each, and so many categories in a curve.
_MOST_RESPONSES, _MOST_CURVES, _MOST_CATEGORIES = 8, 6, 12
_FEWEST_ROWS, _MOST_ROWS = 5, 15  # in a table
# Inputs that share a group are ranked by a pass through the dictionary for each, up to so many.
_MOST_RANKED = 128
_LEAST_SHARE = 0.2  # of the top importance, above which even an unlikely input gets a curve


@dataclass(frozen=True)
class JobFacts:
    """What the `train` command knows of a fit, and the model itself does not."""

    num_rows: int  # that were fitted
    seconds: float
    findings: Sequence[str]  # how the data do not suit the model, worded for the command line
    mended: Sequence[str]  # the faults that the fit has dealt with, worded likewise
    remarks: Sequence[str]  # on settings that change how the numbers are to be read
    notes: Sequence[str]  # on what was done to the table
    truth: np.ndarray | None  # (p,) the true coefficients of a simulation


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
    held_out = None if x is None else predict_held_out(model, x, y, sample_weight, LEVEL)
    page = render_report(Tables(model), held_out)
    with replacing(path) as file:
        file.write(page)


def render_report(
    tables: Tables, held_out: HeldOut | HeldOutClasses | None, job: JobFacts | None = None
) -> bytes:
    """Return the report on the model of `tables`, as UTF-8 HTML.

    It has test scores if rows were `held_out`, and the facts of the `job` if `train` made the fit.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = figure_text  # which formats a number, and draws nothing
    model, summary, diagnostics = tables.model, tables.summary, tables.model.posterior.diagnostics
    names = [response_name(summary, each) for each in range(len(summary.estimates))]
    title = f"Sparse regression of {', '.join(names)}"
    if summary.classes:
        (name,) = checked_fit(model).layout.response_names or ["y"]
        title = f"Sparse classification of {name}"
    shown = range(min(len(names), _MOST_RESPONSES))
    class_scores = _class_scores(tables, held_out) if isinstance(held_out, HeldOutClasses) else None
    page = environment.get_template("report.html").render(
        title=title,
        summary=summary,
        names=names,
        responses=[_response(tables, held_out, job, each) for each in shown],
        class_scores=class_scores,
        job=job,
        diagnostics=diagnostics,
        # The chains may agree on the predictions (`fit_is_sound`) and not on the inclusions.
        # `fit_error` is the predictions' Monte Carlo error. `Exact` has no tolerance for it.
        is_sound=diagnostics.converged and not any(e.inclusion_warning for e in summary.estimates),
        fit_is_sound=diagnostics.fit_error < getattr(model.sampler, "tolerance", 0),
        mended=job.mended if job else [each.message() for each in summary.mended],
        findings=job.findings if job else [each.message() for each in summary.findings],
        num_features=len(summary.feature_names),
        level=f"{LEVEL:.0%}",
        most_rows=_MOST_ROWS,
    )
    return page.encode(errors="backslashreplace")  # a name may hold a lone surrogate


def _response(
    tables: Tables, held_out: HeldOut | HeldOutClasses | None, job: JobFacts | None, position: int
) -> dict[str, Any]:
    """Return what the template shows of the response at `position`.

    Groups are ranked by importance, and features by the effect of one standard deviation. The
    inputs of a listed group get curves if the group is likely, or its importance is a fair share of
    the largest. The feature with the largest effect gets a plot of its chains' draws.
    """
    summary, name = tables.summary, response_name(tables.summary, position)
    groups = tables.of_response(tables.groups, position)
    leading = leading_rows(groups, groups["importance"], _FEWEST_ROWS, _MOST_ROWS)
    sizes = leading["importance"]
    is_notable = (leading["inclusion"] >= 0.5) | (sizes > _LEAST_SHARE * sizes.max())
    bars = leading[["lower", "importance", "upper"]]
    features = tables.of_response(tables.coefficients, position)
    if job and job.truth is not None:
        features = features.assign(truth=job.truth)
    spreads = summary.groups.spreads.numpy(force=True)  # each feature's standard deviation
    effects = features[["lower", "mean", "upper"]].mul(spreads, axis=0)
    chosen = leading_rows(features, effects["mean"].abs(), _FEWEST_ROWS, _MOST_ROWS)
    sets = [each for each in tables.sets if each.target == summary.response_labels[position]]
    curves, why_no_curves = dict[str, str](), None
    try:
        curves.update(_curves(tables, position, set(leading.index[is_notable])))
    except NoCurve as error:  # those drawn so far are kept
        why_no_curves = str(error)
    return {
        "name": name,
        "unit": predicted_name(summary, position),  # what effects are measured in, such as log y
        "num_groups": len(groups),
        "num_likely_groups": int((groups["inclusion"] >= 0.5).sum()),
        "has_shared": bool((groups["num_features"] > 1).any()),
        "groups": _with_bars(leading, bars, origin=1).to_dict("records"),
        "curves": curves,
        "why_no_curves": why_no_curves,
        "scores": _scores(held_out, position, name) if isinstance(held_out, HeldOut) else None,
        "num_likely": int((features["inclusion"] >= 0.5).sum()),
        "features": _with_bars(chosen, effects.loc[chosen.index], origin=50).to_dict("records"),
        "sets": [each for each in sets if len(each.names) > 1],
        "num_lone_sets": sum(len(each.names) == 1 for each in sets),
        "traces": _traces(tables, position, int(chosen.index[0])),
    }


def _curves(tables: Tables, position: int, shown: set[int]) -> Iterator[tuple[str, str]]:
    """Yield the name and the curve's image of each of the few most important inputs.

    An input is skipped unless its most important group is among the positions `shown`. Raises
    `NoCurve` if the dictionary cannot give curves, or mixes too many inputs to rank them.
    """
    inputs, summary = InputEffects(tables.model, position), tables.summary
    leading = itertools.islice(inputs.leading(_MOST_RANKED), _MOST_CURVES)
    label = f"effect on {predicted_name(summary, position)}"
    for name in (name for name, group in leading if group in shown):
        curve = inputs.curve(name, LEVEL)
        yield name, as_uri(2.7, draw_curve, curve, name, label, _MOST_CATEGORIES)


def _scores(held_out: HeldOut, position: int, name: str) -> dict[str, Any]:
    """Return the held-out scores of one column of y, and the image of its predictions.

    R² is None if that column is constant.
    """
    error, variance = held_out.squared_errors()[position], held_out.variances()[position]
    # The predictions are (3, n): the mean, the lower bound and the upper bound.
    y, predictions = held_out.y[:, position], held_out.predictions[:, :, position]
    return {
        "num_rows": len(y),
        "rmse": error**0.5,
        "constant_rmse": variance**0.5,
        "r2": 1 - error / variance if np.ptp(y) else None,
        "coverage": held_out.coverages()[position],
        "figure": as_uri(3.4, draw_predictions, y, predictions, name),
    }


def _class_scores(tables: Tables, held_out: HeldOutClasses) -> dict[str, Any]:
    """Return a classifier's held-out scores, the best constant's, and a plot of calibration.

    `set_size` is the mean number of classes in a row's prediction set, which `predictions[1]` (n,
    classes) marks by ones.
    """
    return held_out.scores() | {
        "num_rows": len(held_out.y),
        "constant": held_out.constant_scores(),
        "set_size": held_out.predictions[1].sum(1).mean(),
        "figure": as_uri(3.4, draw_reliability, held_out.reliability(), tables.summary.classes),
    }


def _traces(tables: Tables, position: int, feature: int) -> dict[str, str]:
    """Return the images of two traces, each under its caption.

    They show the noise variance, or a classifier's intercept, and the coefficient of `feature`.
    """
    draws = tables.summary.draws(position, lambda theta: theta[:, feature])
    name, watched = tables.summary.feature_names[feature], watched_draws(tables.summary)
    captions = {watched: f"The {watched.replace('_', ' ')}", "coef": f"The coefficient of {name}"}
    return {
        caption: as_uri(1.8, draw_traces, draws[key].numpy(force=True), "")
        for key, caption in captions.items()
    }


def _with_bars(table: pd.DataFrame, values: pd.DataFrame, origin: float) -> pd.DataFrame:
    """Return `table` with a column "<name>_at" for each column of `values`, to draw a bar by.

    That column holds the value's place on a common axis, in percent of the bar's width. Zero is at
    `origin`, and the value of largest size is 98 − `origin` away from it.
    """
    reach = values.abs().to_numpy().max() or 1.0
    return table.join((origin + (98 - origin) * values / reach).round(1).add_suffix("_at"))
