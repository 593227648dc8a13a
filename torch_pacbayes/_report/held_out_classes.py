"""A classifier's predictions of rows that it has not seen, and how good they are."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import Data, check_finite
from .._inputs.batches import row_weights
from .._inputs.encoding import check_row_order
from .._inputs.frames import match_columns
from .._inputs.labels import Labels
from .._modules.aggregator import Aggregator
from .._modules.classifier import probabilities_and_sets
from .._modules.fits import checked_fit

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
