"""Plots of a fitted aggregator.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. `target` picks a
column of y, by its name or its position. For a "categorical" fit it picks a class, by its label or
else its position. `level` is the probability of an interval.

The *inputs* are the columns of x. The *features* are the columns that the model regresses on, which
its `dictionary` module may have made from the inputs. A *group* is the features that are reported
on together, such as all those of one input.
"""

from numbers import Real

import numpy as np
from matplotlib.axes import Axes

from ._design.choices import find_features
from ._inputs.arrays import Data
from ._modules.aggregator import Aggregator, checked_fit
from ._modules.effects import InputEffects
from ._posterior.importance import GroupEffects
from ._posterior.summary import Summary
from ._report import drawing
from ._report.held_out import HeldOutClasses, predict_held_out
from ._report.tables import predicted_name, response_name, watched_draws
from ._support.messages import check_count, check_fraction, listed, shortened

__all__ = ["coefficients", "effects", "inclusion", "predictions", "traces"]

_MOST_CATEGORIES = 40  # the categories of one input that `effects` shows


def inclusion(
    model: Aggregator, *, top: int = 20, target: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Draw a bar for the inclusion probability of each of the `top` likeliest groups of features.

    That is the posterior probability that the group has a nonzero coefficient. Groups whose
    probabilities agree to two decimals are ordered by their importance, which is the standard
    deviation of their part of the prediction.
    """
    check_count("top", top, least=1)
    summary, response = _response_of(model, target)
    model.posterior.inclusion  # noqa: B018, since reading it warns if the chains disagree on it
    groups = GroupEffects(summary)
    chances, sizes = (e[response].numpy(force=True) for e in (groups.inclusion, groups.importance))
    shown = np.lexsort((-sizes, -chances.round(2)))[:top]
    ax = _axes(ax, len(shown))
    drawing.draw_inclusion(ax, [groups.names[each] for each in shown], chances[shown], len(chances))
    return ax


def coefficients(
    model: Aggregator,
    *,
    level: float = 0.9,
    top: int = 20,
    target: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the `top` largest coefficients with their credible intervals.

    Each coefficient is multiplied by its feature's standard deviation, so that their sizes compare.
    """
    check_count("top", top, least=1)
    summary, response = _response_of(model, target)
    parts = model.posterior.mean, *model.posterior.interval(level)
    values = np.stack([each.view(len(summary.estimates), -1)[response].cpu() for each in parts])
    values = values * summary.groups.spreads.numpy(force=True)
    shown = np.argsort(-np.abs(values[0]), kind="stable")[:top]
    names, ax = [summary.feature_names[each] for each in shown], _axes(ax, len(shown))
    label = f"effect on {predicted_name(summary, response)} of one standard deviation"
    drawing.draw_intervals(ax, names, values[:, shown], label, len(summary.feature_names))
    return ax


def effects(
    model: Aggregator,
    name: int | str | None = None,
    *,
    level: float = 0.9,
    target: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the curve of the input `name` in a credible band, or an interval for each category.

    The curve is the prediction with that input set to each value in its training range, averaged
    over the other inputs, and centred on zero. The band holds at each value on its own.
    `name` may be a position, and by default is the most important input. Of more than 40
    categories, those with the largest effects are shown.
    """
    check_fraction("level", level)
    summary, response = _response_of(model, target)
    inputs = InputEffects(model, response)
    name = next(inputs.leading())[0] if name is None else inputs.name_of(name)
    curve = inputs.curve(name, level)
    label = f"effect on {predicted_name(summary, response)}"
    ax = _axes(ax, min(_MOST_CATEGORIES, len(curve.categories or ())))
    drawing.draw_curve(ax, curve, name, label, _MOST_CATEGORIES)
    return ax


def predictions(
    model: Aggregator,
    x: Data,
    y: Data,
    *,
    level: float = 0.9,
    sample_weight: Data | None = None,
    target: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predictions of held-out rows against their `y`, orange where the interval misses.

    A classifier gets a plot of its calibration instead: how often each probability came true.
    `sample_weight` holds the rows' weights, as in `fit`.
    """
    summary, response = _response_of(model, target)
    rows = predict_held_out(model, x, y, sample_weight, level)
    ax = _axes(ax)
    if isinstance(rows, HeldOutClasses):
        drawing.draw_reliability(ax, rows.reliability(), summary.classes or ())
    else:
        name = response_name(summary, response)
        drawing.draw_predictions(ax, rows.y[:, response], rows.predictions[:, :, response], name)
    return ax


def traces(
    model: Aggregator,
    feature: int | str | None = None,
    *,
    target: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the trace of a `feature`'s coefficient, as a line for each of up to eight chains.

    With no `feature` the trace is of the noise variance, or for a classifier of the intercept.
    """
    summary, response = _response_of(model, target)
    chosen = [] if feature is None else find_features([feature], summary.feature_names, "feature")
    names = [summary.feature_names[each] for each in chosen]
    if len(chosen) > 1:
        raise ValueError(f"{feature!r} has several features. Name one of {listed(names)}.")
    draws, ax = summary.draws(response, lambda theta: theta[:, chosen]), _axes(ax)
    values = draws["coef"][:, :, 0] if chosen else draws[watched_draws(summary)]
    label = shortened(names[0]) if chosen else watched_draws(summary).replace("_", " ")
    drawing.draw_traces(ax, values.numpy(force=True), label)
    return ax


def _response_of(model: Aggregator, target: object) -> tuple[Summary, int]:
    """Return the record of the model's fit, and the position of the column or class `target`."""
    summary = checked_fit(model).summary
    count, names = len(summary.estimates), summary.response_names or ()
    names = tuple(summary.response_labels) if summary.classes else names
    if isinstance(target, str | Real) and target in names:
        return summary, names.index(target)
    if isinstance(target, int | np.integer) and -count <= target < count:
        return summary, int(target) % count
    known = f", or one of {listed(names)}" if names else ""
    raise ValueError(f"There is no target {target!r}. Give an index below {count}{known}.")


def _axes(ax: Axes | None, num_rows: int = 0) -> Axes:
    """Return `ax`, or if it is None those of a new figure, tall enough for `num_rows` labels."""
    if ax is None:
        from matplotlib import pyplot  # imported only here, since it starts a backend

        height = max(2.0, 1.1 + 0.22 * num_rows) if num_rows else 4.0
        return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one of matplotlib's Axes, but is a {type(ax).__name__}.")
    return ax
