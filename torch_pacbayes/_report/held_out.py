"""A model's predictions of rows that it has not seen, and how good they are.

`predict_held_out` checks the user's rows and predicts them. It gives a `HeldOut` for a regression
with t columns of y, and a `HeldOutClasses` for a classifier. Both hold NumPy arrays of n rows, in
which each position of a sequence counts as a row. The `train` command has checked its rows already,
so it calls `predict_rows`, and makes these records itself.

A classifier's *set* for a row is a set of classes that should hold the true one with a given
probability, and so takes the place of an interval. *Weights* are always the rows' sample weights.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import Data, as_tensor, check_finite, is_sparse, match_columns
from .._inputs.batches import Parts, row_weights
from .._inputs.encoding import check_row_order
from .._inputs.labels import Labels
from .._inputs.sources import batch_slices
from .._modules.aggregator import Aggregator, checked_fit
from .._modules.gibbs import probabilities_and_sets
from ..dictionaries._blocks import evaluating

_MOST_BINS, _LEAST_BIN = 10, 10  # the most bins in a calibration plot, and the rows a bin needs
_LEAST_PROBABILITY = 1e-15  # keeps the log loss finite


@dataclass(frozen=True)
class HeldOut:
    """Held-out rows of a regression, with their predictions."""

    y: np.ndarray  # (n, t)
    predictions: np.ndarray  # (3, n, t) the predictions, their lower bounds and their upper bounds
    weights: np.ndarray | None  # (n,), or None if they are equal

    def squared_errors(self) -> np.ndarray:
        """Return the weighted mean squared error (t,) of each column of y."""
        return np.average((self.predictions[0] - self.y) ** 2, 0, self.weights)

    def variances(self) -> np.ndarray:
        """Return the weighted variance (t,) of y, which is the error of the best constant."""
        return np.average((self.y - np.average(self.y, 0, self.weights)) ** 2, 0, self.weights)

    def coverages(self) -> np.ndarray:
        """Return the share (t,) of the rows that lie in their intervals.

        The share is not weighted, since a row's weight has already set the width of its interval.
        """
        return np.mean((self.predictions[1] <= self.y) & (self.y <= self.predictions[2]), 0)


@dataclass(frozen=True)
class HeldOutClasses:
    """Held-out rows of a classifier, with their predictions."""

    y: np.ndarray  # (n,) the position of each row's label among the classes
    predictions: np.ndarray  # (2, n, classes) the probabilities, and 1 for a class in the row's set
    weights: np.ndarray | None  # (n,), or None if they are equal

    def scores(self) -> dict[str, float]:
        """Return the weighted log loss, accuracy, and share of sets that hold the true class."""
        probabilities, is_covered = self.predictions[:, np.arange(len(self.y)), self.y]
        losses = -np.log(probabilities.clip(_LEAST_PROBABILITY))
        is_right = self.predictions[0].argmax(1) == self.y
        by_row = {"test_log_loss": losses, "test_accuracy": is_right, "coverage": is_covered}
        return {name: float(np.average(each, 0, self.weights)) for name, each in by_row.items()}

    def constant_scores(self) -> tuple[float, float]:
        """Return the log loss and the accuracy of predicting these rows' own class shares."""
        counts = np.bincount(self.y, self.weights)
        shares = counts[counts > 0] / counts.sum()
        return float(-shares @ np.log(shares)), float(shares.max())

    def reliability(self) -> np.ndarray:
        """Return the points (3, bins) of a calibration plot.

        The rows are sorted by the probability of the second of two classes, or else by that of
        their likeliest class, and cut into bins of about equal size. A bin has the weighted mean of
        that probability, the weighted share of its rows that were of that class, and its number of
        rows. Too few rows to fill a bin still give one.
        """
        probabilities, rows = self.predictions[0], np.arange(len(self.y))
        stated = probabilities.argmax(1) if probabilities.shape[1] > 2 else np.ones_like(rows)
        chances, came_true = probabilities[rows, stated], stated == self.y
        weights = np.ones(len(rows)) if self.weights is None else self.weights
        count = min(_MOST_BINS, max(1, len(rows) // _LEAST_BIN))
        bins = np.array_split(chances.argsort(kind="stable"), count)
        means = [np.average([chances[b], came_true[b]], 1, weights[b]) for b in bins]
        return np.vstack([np.transpose(means), [len(each) for each in bins]])


def predict_held_out(
    model: Aggregator, x: Data, y: Data, weights: Data | None, level: float
) -> HeldOut | HeldOutClasses:
    """Predict the rows `x`, with intervals or sets of probability `level`, and pair them with `y`.

    Rows of weight zero are dropped, and their y may be anything. A y that does not match the
    predictions, or has a missing value or an unknown label, is refused.
    """
    fitted = checked_fit(model)
    classes, names = fitted.summary.classes, fitted.layout.response_names
    check_row_order(x, y)  # warns if pandas indexes disagree, since rows are paired by position
    check_row_order(x, weights)
    y, labels = match_columns(y, names), Labels(classes)
    given = None if weights is None else as_tensor(weights, "sample_weight")
    # A label becomes a number, which `labels.indices` later turns into its class's position.
    observed = labels.numbered(y).cpu() if classes else as_tensor(y, "y").detach().cpu().double()
    # A row of weight zero has no interval, so it is predicted with a weight of 1.
    predictions = predict_rows(model, x, None if given is None else given + (given == 0), level)
    # `shape` is the one that y should have, and `leading` is the part of it that counts the rows.
    shape = predictions.shape[1:-1] if classes else predictions.shape[1:]
    leading = shape[:-1] if fitted.layout.response_shape and not classes else shape
    # Labels may come in any shape, but the first dimension of a numeric y must be that of x.
    if observed.numel() != shape.numel() or (not classes and observed.shape[:1] != shape[:1]):
        raise ValueError(
            f"The predictions of x are shaped {tuple(shape)}, and y {tuple(observed.shape)}. Give "
            f"one {'label' if classes else 'y'} for each."
        )
    if not leading.numel():
        raise ValueError("x has no rows. Check that it was read as you meant.")
    table, by_row = observed.reshape(leading.numel(), -1), row_weights(given, leading)
    counts = torch.ones_like(table[:, 0]) if by_row is None else by_row.cpu()
    kept = counts > 0
    if not kept.any():
        raise ValueError("Every held-out row has a weight of zero. Give some a weight above it.")
    check_finite(table, "y", names, is_absent=~kept)
    predicted = predictions.double().reshape(len(predictions), len(table), -1)[:, kept].numpy()
    if classes:
        return HeldOutClasses(labels.indices(table[kept]).numpy(), predicted, counts[kept].numpy())
    return HeldOut(table[kept].numpy(), predicted, counts[kept].numpy())


def predict_rows(model: Aggregator, x: Data, weights: Data | None, level: float) -> Tensor:
    """Return the predictions of `x` with their intervals or sets at `level`, stacked on the CPU.

    A regression gives (3, n, ...): the predictions, their lower bounds and their upper bounds. Its
    `weights` must be above zero, and set the intervals' widths. A classifier ignores the weights,
    and gives (2, n, ..., classes): the probabilities, and 1 for each class in the row's set.
    """
    if checked_fit(model).summary.classes:
        return probabilities_and_sets(model, x, level).cpu().double()
    bounds = model.predict_interval(x, level, weights)
    # If the model wraps a network of the user's, that may have memory only for small batches.
    # `Parts` is an x of several tensors, such as a dict, which can be sliced by rows.
    is_cut = isinstance(x, Tensor | Parts) and not is_sparse(x)
    with evaluating(model, bounds[0].device):  # in eval mode, without gradients or autocast
        parts = [model(x[part]) for part in batch_slices(x)] if is_cut else [model(x)]
    return torch.stack([torch.cat(parts), *bounds]).cpu()
