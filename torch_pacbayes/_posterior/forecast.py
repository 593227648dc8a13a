"""The prediction of one response at new rows, with all that its intervals need."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .estimate import Estimate, Points
from .readout import Readout, log_ceiling
from .summary import Summary


@dataclass(frozen=True)
class Forecast:
    """One response at r rows, in standardized units."""

    estimate: Estimate
    points: Points
    prediction: Tensor  # (r,) as `forward` gives it, clamps and all
    weights: Tensor  # (r,)
    doubt: Tensor  # (r,) the variance that stands for what the clamps have taken off

    @property
    def noise_factors(self) -> Tensor:
        """The variance (r,) of a new y once a draw is given, over σ²."""
        return 1 / self.weights + self.points.leverage

    def interval(self, level: float) -> Tensor:
        """The posterior's central interval (2, r) of a new y."""
        bounds = self.estimate.interval_of_new_y(self.points, self.weights, self.doubt, level)
        return bounds + (self.prediction - self.points.features @ self.estimate.mean)

    def variance(self) -> Tensor:
        """The variance (r,) of the prediction, less what the flat part's leverage adds."""
        return self.estimate.variance_at(self.points) + self.doubt


def forecasts(
    summary: Summary,
    readout: Readout,
    features: Tensor,
    weights: Tensor | None,
    margin: float | None,
    ceiling_margin: float | None,
) -> list[Forecast]:
    """Each response's forecast at `features` (r, p), under the clamp and a log's ceiling.

    A clamp says that the line cannot be trusted so far out, and not that it is flat there. So where
    one takes d off the features, the variance grows by (dᵀθ̄)² + Σ d_j² Var θ_j.
    """
    result, scaling = [], summary.responses
    weights = scaling.scale.new_ones(len(features)) if weights is None else weights
    ceilings = log_ceiling(readout.response_range, ceiling_margin if summary.takes_log else None)
    moments: tuple[Tensor, Tensor] | None = None  # of all responses, once a clamp acts
    for t, view in enumerate(readout.views(features, margin)):
        estimate, (points, bases) = summary.estimates[t], summary.reduce(view)
        line = bases[:, t] + points.features @ estimate.mean
        prediction = line.minimum((ceilings[t] - scaling.center[t]) / scaling.scale[t])
        doubt = (line - prediction).square()
        if not torch.equal(view, features.to(view.dtype)):
            taken = (features - view).double() / scaling.scale[t]
            mean, std = moments = moments or (summary.mean(), summary.std())
            doubt += (taken @ mean[t]).square() + taken.square() @ std[t].square()
        result.append(Forecast(estimate, points, prediction, weights, doubt))
    return result
