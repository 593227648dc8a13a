"""A model's predictions of rows that it has not seen, and how good they are.

A classifier's predictions of rows that it has not seen, and how good they are.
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


@dataclass(frozen=True)
class HeldOut:
    y: np.ndarray  # (n, t)
    predictions: np.ndarray  # (3, n, t) each one, and the bounds of its interval
    weights: np.ndarray | None  # (n,)

    @classmethod
    def of(
        cls, model: Aggregator, x: Data, y: Data, weights: Data | None, level: float
    ) -> "HeldOut":
        fitted = checked_fit(model)
        names = fitted.layout.response_names
        check_row_order(x, y)
        observed = as_tensor(match_columns(y, names), "y").detach().cpu().double()
        given = None if weights is None else as_tensor(weights, "sample_weight")
        check_row_order(x, weights)
        # A row of weight zero has no interval, and is dropped below.
        predictions = with_intervals(
            model, x, given if given is None else given + (given == 0), level
        )
        if (
            observed.shape[:1] != predictions.shape[1:2]
            or 3 * observed.numel() != predictions.numel()
        ):
            raise ValueError(
                f"The predictions of x are shaped {tuple(predictions.shape[1:])}, and y "
                f"{tuple(observed.shape)}. Give one y for each."
            )
        if not len(observed):
            raise ValueError("x has no rows. Check that it was read as you meant.")
        table = observed.reshape(-1, len(fitted.summary.estimates))
        leading = predictions.shape[1 : -1 if fitted.layout.response_shape else None]
        flat = row_weights(given, leading)
        counts = torch.ones_like(table[:, 0]) if flat is None else flat.cpu()
        if not (kept := counts > 0).any():
            raise ValueError(
                "Every held-out row has a weight of zero. Give some a weight above it."
            )
        check_finite(table, "y", names, is_absent=~kept)
        predictions = predictions.double().reshape(3, *table.shape)[:, kept]
        weighting = None if flat is None else counts[kept].numpy()
        return cls(table[kept].numpy(), predictions.numpy(), weighting)

    def squared_errors(self) -> np.ndarray:
        """The mean squared error (t,) of each response."""
        return np.average((self.predictions[0] - self.y) ** 2, 0, self.weights)

    def variances(self) -> np.ndarray:
        """The same (t,) for the best constant, which is these rows' own mean."""
        return np.average((self.y - np.average(self.y, 0, self.weights)) ** 2, 0, self.weights)

    def coverages(self) -> np.ndarray:
        """The share (t,) of the rows that lie in their intervals."""
        return np.mean((self.predictions[1] <= self.y) & (self.y <= self.predictions[2]), 0)


def with_intervals(model: Aggregator, x: Data, weights: Data | None, level: float) -> Tensor:
    """The predictions and the bounds of their intervals, as (3, n, ...) on the CPU."""
    bounds = model.predict_interval(x, level, weights)
    is_cut = isinstance(x, Tensor | Parts) and not is_sparse(x)  # a body may need small batches
    with evaluating(model, bounds[0].device):
        parts = [model(x[part]) for part in batch_slices(x)] if is_cut else [model(x)]
    return torch.stack([torch.cat(parts), *bounds]).cpu()


_MOST_BINS, _LEAST_BIN = 10, 10
_LEAST_PROBABILITY = 1e-15


@dataclass(frozen=True)
class HeldOutClasses:
    own: np.ndarray  # (n,) each row's class
    predictions: np.ndarray  # (2, n, classes) from `with_sets`
    weights: np.ndarray | None  # (n,)

    @classmethod
    def of(
        cls, model: Aggregator, x: Data, y: Data, weights: Data | None, level: float
    ) -> "HeldOutClasses":
        fitted = checked_fit(model)
        check_row_order(x, y)
        labels, predictions = Labels(fitted.summary.classes), with_sets(model, x, level)
        numbers = labels.numbered(match_columns(y, fitted.layout.response_names)).cpu()
        leading = predictions.shape[1:-1]
        if numbers.numel() != leading.numel() or not leading.numel():
            raise ValueError(
                f"x has {leading.numel()} rows, and y is shaped {tuple(numbers.shape)}. Give some "
                "rows, and one label for each."
            )
        counts = row_weights(weights, leading)
        counts = torch.ones_like(numbers).flatten() if counts is None else counts.cpu()
        check_finite(numbers.flatten(), "y", is_absent=counts == 0)
        own, kept = labels.indices(numbers.view(-1, 1)[counts > 0]), predictions.flatten(1, -2)
        return cls(own.numpy(), kept[:, counts > 0].numpy(), counts[counts > 0].numpy())

    def scores(self) -> dict[str, float]:
        """The log loss, the accuracy, and the share of the sets that hold the row's class."""
        probabilities, is_covered = self.predictions[:, np.arange(len(self.own)), self.own]
        losses = -np.log(probabilities.clip(_LEAST_PROBABILITY))
        is_right = self.predictions[0].argmax(1) == self.own
        figures = {"test_log_loss": losses, "test_accuracy": is_right, "coverage": is_covered}
        return {name: float(np.average(each, 0, self.weights)) for name, each in figures.items()}

    def constant_scores(self) -> tuple[float, float]:
        """The log loss and the accuracy of the best constant, which is these rows' own shares."""
        shares = (counts := np.bincount(self.own, self.weights))[counts > 0] / counts.sum()
        return float(-shares @ np.log(shares)), float(shares.max())

    def reliability(self) -> np.ndarray:
        """For bins of rows (3, bins): the mean probability, how often it came true, and the rows.

        It is the probability of the second of two classes, or else of the likeliest class.
        """
        probabilities, rows = self.predictions[0], np.arange(len(self.own))
        stated = probabilities.argmax(1) if probabilities.shape[1] > 2 else np.ones_like(rows)
        chances, came_true = probabilities[rows, stated], stated == self.own
        weights = np.ones(len(rows)) if self.weights is None else self.weights
        count = min(_MOST_BINS, max(1, len(rows) // _LEAST_BIN))
        bins = np.array_split(chances.argsort(kind="stable"), count)
        means = [np.average([chances[b], came_true[b]], 1, weights[b]) for b in bins]
        return np.vstack([np.transpose(means), [len(each) for each in bins]])


def with_sets(model: Aggregator, x: Data, level: float) -> Tensor:
    """The probabilities, and 1 for the classes in each set, as (2, n, ..., classes) on the CPU."""
    return probabilities_and_sets(model, x, level).cpu().double()
