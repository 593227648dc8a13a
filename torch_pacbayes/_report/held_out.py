"""A model's predictions of rows that it has not seen, and how good they are."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import Data, as_tensor, check_finite, is_sparse
from .._inputs.batches import row_weights
from .._inputs.encoding import check_row_order
from .._inputs.frames import match_columns
from .._inputs.parts import Parts
from .._inputs.sources import batch_slices
from .._modules.aggregator import Aggregator
from .._modules.fits import checked_fit
from ..dictionaries._evaluation import evaluating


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
