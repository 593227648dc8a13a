"""The report's figures, as data URIs. None holds a user's text: the page does that."""

import base64
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#2563a8", "#c2571a", "#8a8f98"
_MOST_POINTS, _MOST_CHAINS = 1000, 8


def inclusion_figure(inclusion: np.ndarray) -> str:
    axes = _axes(9, 1.9, "position of the feature", "inclusion")
    shown = np.flatnonzero(inclusion > 0.002)
    axes.vlines(shown, 0, inclusion[shown], color=_BLUE, linewidth=1.2)
    axes.plot(shown, inclusion[shown], ".", color=_BLUE, markersize=4)
    axes.axhline(0.5, color=_GREY, linestyle=":", linewidth=1)
    margin = 0.5 + len(inclusion) / 100
    axes.set(xlim=(-margin, len(inclusion) - 1 + margin), ylim=(0, 1.05))
    axes.locator_params(axis="x", integer=True)
    return _uri(axes)


def prediction_figure(y: np.ndarray, predictions: np.ndarray) -> str:
    """Plot `predictions` (3, n), each a prediction and its two bounds, against `y`."""
    step = -(-len(y) // _MOST_POINTS)
    y, (prediction, lower, upper) = y[::step], predictions[:, ::step]
    axes, missed = _axes(4.4, 3.6, "observed", "predicted"), (y < lower) | (y > upper)
    axes.vlines(y, lower, upper, color=_BLUE, linewidth=0.8, alpha=min(0.4, 40 / len(y)))
    for rows, color in ((~missed, _BLUE), (missed, _ORANGE)):
        axes.plot(y[rows], prediction[rows], ".", color=color, markersize=4)
    axes.axline((y[0], y[0]), slope=1, color=_GREY, linewidth=1)
    return _uri(axes)


def trace_figure(draws: np.ndarray) -> str:
    """Plot the first chains of `draws` (chain, draw)."""
    axes = _axes(4.4, 1.8, "kept draw", "")
    axes.plot(draws[:_MOST_CHAINS, :500].T, linewidth=0.8, alpha=0.8)
    return _uri(axes)


def _axes(width: float, height: float, x_label: str, y_label: str) -> Axes:
    # Margins are fixed in inches, since an automatic layout would triple the time.
    left, bottom = 0.85 / width, 0.48 / height
    axes = Figure((width, height)).add_axes((left, bottom, 0.98 - left, 1 - bottom - 0.2 / height))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.locator_params(nbins=5)
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes


def _uri(axes: Axes) -> str:
    figure, buffer = axes.get_figure(root=True), io.BytesIO()
    assert figure is not None
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
