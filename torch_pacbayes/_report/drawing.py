"""The figures that `plots` and the report share, and how a figure becomes an image in a page.

Each `draw_` function takes NumPy arrays, and draws on the axes that it is given. Labels hold the
users' own names, which must stay text: matplotlib would read "$a^$" as a broken formula.

An *inclusion* probability is the posterior probability that a feature, or a group of them, has an
effect. An input's *curve* is the prediction as a function of that input, averaged over the others.
"""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._posterior.importance import Curve
from .._support.messages import shortened

_BLUE, _ORANGE, _GREY = "#2563a8", "#c2571a", "#8a8f98"
_MOST_POINTS = 1000  # in a plot of predictions, which thins its rows evenly beyond that
_MOST_CHAINS, _MOST_DRAWS = 8, 500  # in a plot of traces, which more would only blur
_LONGEST_CATEGORY = 24  # characters, which leave a narrow figure room for its axis
_PAGE_WIDTH = 4.6  # inches, so that two figures fit side by side in the report
_TEXT: Any = {"parse_math": False, "usetex": False}  # for a label, whatever the user's settings are
# For a whole file: dollar signs start no formula, and the viewer of an SVG brings its own fonts.
_STYLE: Any = {"text.parse_math": False, "svg.fonttype": "none"}


def draw_inclusion(axes: Axes, names: Sequence[str], inclusion: np.ndarray, total: int) -> None:
    """Draw a bar for the `inclusion` probability (k,) of each of `names`, out of `total` in all."""
    axes.barh(range(len(names)), inclusion, color=_BLUE, height=0.7)
    axes.axvline(0.5, color=_GREY, linestyle=":", linewidth=1)
    axes.set_xlim(0, 1)
    _label_rows(axes, names, "inclusion probability", total)


def draw_intervals(
    axes: Axes, names: Sequence[str], values: np.ndarray, label: str, total: int
) -> None:
    """Draw a point and an interval for each of `names`, out of `total` in all.

    `values` (3, k) holds the means, the lower bounds and the upper bounds. `label` names the axis.
    """
    rows, (mean, lower, upper) = np.arange(len(names)), values
    axes.plot(mean, rows, "o", color=_BLUE, markersize=4)
    axes.hlines(rows, lower, upper, color=_BLUE, linewidth=1.5)
    axes.axvline(0, color=_GREY, linewidth=1, zorder=0)
    _label_rows(axes, names, label, total)


def draw_curve(axes: Axes, curve: Curve, name: str, label: str, most_categories: int) -> None:
    """Draw the effect of the input `name` on the prediction, along an axis called `label`.

    A numeric input gets a line in a credible band. A categorical one gets an interval for each of
    the `most_categories` whose effects are largest in size, with the highest at the top.
    """
    values = np.stack([curve.mean, curve.lower, curve.upper])
    axes.set_title(shortened(name), loc="left", fontsize="medium", fontweight="bold", **_TEXT)
    if curve.categories is not None:
        shown = np.argsort(-np.abs(values[0]), kind="stable")[:most_categories]
        shown = shown[np.argsort(-values[0, shown], kind="stable")]
        names = [shortened(curve.categories[each], _LONGEST_CATEGORY) for each in shown]
        draw_intervals(axes, names, values[:, shown], label, len(curve.categories))
        return
    axes.plot(curve.values, values[0], color=_BLUE)
    axes.fill_between(curve.values, values[1], values[2], color=_BLUE, alpha=0.2, linewidth=0)
    axes.axhline(0, color=_GREY, linewidth=1, zorder=0)
    _finish(axes, shortened(name), label)


def draw_predictions(axes: Axes, y: np.ndarray, predictions: np.ndarray, name: str) -> None:
    """Draw predictions and their intervals against the observed `y` (n,), which is called `name`.

    `predictions` (3, n) holds the predictions, their lower bounds and their upper bounds. A point
    is orange if its interval misses y. Very many points are thinned evenly.
    """
    step = -(-len(y) // _MOST_POINTS)
    y, (prediction, lower, upper) = y[::step], predictions[:, ::step]
    missed = (y < lower) | (y > upper)
    axes.vlines(y, lower, upper, color=_BLUE, linewidth=0.8, alpha=min(0.4, 40 / len(y)))
    for rows, color in ((~missed, _BLUE), (missed, _ORANGE)):
        axes.plot(y[rows], prediction[rows], ".", color=color, markersize=4)
    axes.axline((y[0], y[0]), slope=1, color=_GREY, linewidth=1)
    _finish(axes, f"observed {shortened(name)}", "predicted")


def draw_traces(axes: Axes, draws: np.ndarray, label: str) -> None:
    """Draw a line for each of the first chains of `draws` (chain, draw), over its first draws."""
    axes.plot(draws[:_MOST_CHAINS, :_MOST_DRAWS].T, linewidth=0.8, alpha=0.8)
    _finish(axes, "kept draw", label)


def draw_reliability(axes: Axes, bins: np.ndarray, classes: Sequence[object]) -> None:
    """Draw a classifier's calibration: how often each predicted probability came true.

    `bins` (3, k) holds the mean probability, the observed share and the number of rows of each bin.
    A grey bar spans the range in which 90% of the shares would lie if the probabilities were right.
    """
    stated, observed, counts = bins
    reach = 1.645 * np.sqrt(stated * (1 - stated) / counts)  # by the binomial's normal limit
    lower, upper = (stated - reach).clip(0, 1), (stated + reach).clip(0, 1)
    axes.axline((0, 0), slope=1, color=_GREY, linewidth=1)
    axes.vlines(stated, lower, upper, color=_GREY, linewidth=5, alpha=0.35)
    axes.plot(stated, observed, "o-", color=_BLUE, markersize=4, linewidth=1)
    axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    name = shortened(str(classes[1])) if len(classes) == 2 else "the likeliest class"
    _finish(axes, f"predicted probability of {name}", "observed share")


def as_uri(height: float, draw: Callable[..., None], *arguments: object) -> str:
    """Call `draw(axes, *arguments)` on a new figure, and return that as an SVG data URI.

    The `height` is in inches. The URI is the source of an image, so that a page needs no files.
    """
    buffer = io.BytesIO()
    with plain_text("svg"), matplotlib.rc_context({"font.size": 9}):
        figure = Figure((_PAGE_WIDTH, height), layout="tight")
        draw(figure.add_subplot(), *arguments)
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


@contextmanager
def plain_text(file_format: str) -> Iterator[None]:
    """Set the user's matplotlib settings aside while a figure is drawn and saved in this format."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        if file_format == "svg":  # its viewer may well have the glyphs that matplotlib lacks
            warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _label_rows(axes: Axes, names: Sequence[str], x_label: str, total: int) -> None:
    """Label a plot with a row for each of `names`, from the top, and say "k of `total`" if cut."""
    _finish(axes, x_label, f"{len(names)} of {total}" if len(names) < total else "")
    axes.set_yticks(range(len(names)), list(map(shortened, names)), **_TEXT)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _finish(axes: Axes, x_label: str, y_label: str) -> None:
    """Label both axes, and give them the common look: two spines, few ticks, and no LaTeX."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=4)
    for axis in (axes.xaxis, axes.yaxis):
        for text in (*axis.get_ticklabels(), axis.get_offset_text()):
            text.set_usetex(False)
    axes.set_xlabel(x_label, **_TEXT)
    axes.set_ylabel(y_label, **_TEXT)
