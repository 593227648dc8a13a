"""The way from features to predictions, with the guard against extrapolation.

A `Readout` is the few tensors that a model needs for `forward`: the mean coefficients, the offset,
and the range that each feature had in training, by which unlikely features are clamped. A model
holds them as buffers, so they can be averaged, traced and exported without the rest of the
posterior.

A readout is made from a `Summary`, which is all that a fit keeps of its posterior. A `Forecast` is
the same prediction together with what its intervals need, which is the posterior's draws. Shapes
count r rows, p features and t responses (columns of y, or a classifier's logits).
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.interop import is_traced
from .._support.tensors import working_dtype
from .estimate import Estimate, Points
from .summary import Summary


@dataclass(frozen=True)
class Readout:
    """The linear map that predicts t responses: ŷ = offset + (clamp(φ) − center)·coefficients.

    A column that is nearly constant in training can be thousands of standard deviations out in a
    new row, where even a tiny coefficient ruins the prediction. So a feature is clamped to its
    training range, widened by `margin` ranges on each side, unless it is likely to matter: its
    probability of being active, plus that of the features strongly correlated with it, is ½ or
    more.

    Every field is a float, so that readouts can be averaged. A readout of zeros predicts zeros.
    """

    coefficients: Tensor  # (t, p)
    offset: Tensor  # () or (t,), as one row of y: the prediction at the centre
    center: Tensor  # (p,)
    low: Tensor  # (p,) each feature's lowest value in training
    high: Tensor  # (p,) and its highest
    clamped: Tensor  # (t, p) 1 for the features that are clamped, and else 0
    response_range: Tensor  # (2, t) the lowest and the highest y in training, or zeros

    @classmethod
    def of(cls, summary: Summary, response_shape: tuple[int, ...]) -> "Readout":
        """Make the readout of a fit's posterior mean. One row of y has the `response_shape`."""
        inclusion, mean = summary.inclusion(shared=True), summary.mean()
        if summary.classes:  # only the logits' differences count, so all must see the same row
            inclusion = inclusion.amax(0).expand_as(inclusion)
        return cls(
            coefficients=mean,
            offset=summary.prediction_at_center(mean).view(response_shape),
            center=summary.features.center,
            low=summary.features.low,
            high=summary.features.high,
            clamped=(inclusion < 0.5).double(),
            response_range=torch.stack([summary.responses.low, summary.responses.high]),
        )

    @classmethod
    def zeros(cls, num_features: int, response_shape: tuple[int, ...]) -> "Readout":
        """Make a readout on the CPU that predicts zeros, for a model that has learned nothing."""
        offset = torch.zeros(response_shape, device="cpu")
        row = offset.new_zeros(num_features)
        table = row.expand(offset.numel(), -1)
        return cls(table, offset, row, row, row, table, offset.new_zeros(2, offset.numel()))

    def is_that_of(self, summary: Summary) -> bool:
        """Say whether this is still the mean of `summary`, up to the rounding of another device."""
        offset = summary.prediction_at_center(coefficients := summary.mean())
        pairs = (self.coefficients, coefficients), (self.offset, offset)
        return all(
            ours.numel() == mean.numel() and (ours - mean).norm() <= 1e-6 * mean.norm()
            for ours, mean in pairs
        )

    def check_responses(self, count: int) -> None:
        """Refuse a y of `count` columns, unless the readout predicts as many."""
        if count != len(self.coefficients):
            raise ValueError(
                f"The model has {len(self.coefficients)} target(s), but y has {count}. "
                "Give it the same targets."
            )

    def views(self, features: Tensor, margin: float | None) -> Iterator[Tensor]:
        """Yield the `features` (..., p) as each response sees them. No `margin` means no clamp."""
        _check_width(features, self.center)
        features = features.to(working_dtype(features))
        inside = features if margin is None else _clamped(features, self.low, self.high, margin)
        return (inside.where(mask, features) for mask in self.clamped > 0.5)

    def predict(self, features: Tensor, margin: float | None) -> Tensor:
        """Predict (..., t) from `features` (..., p), in their dtype or in float32 if finer."""
        fields = [self.coefficients, self.offset, self.center, self.low, self.high, self.clamped]
        return _checked_read_out(features, fields, margin)


@torch.fx.wrap  # `symbolic_trace` records the call, and does not run the checks on its proxies
def _checked_read_out(features: Tensor, fields: list[Tensor], margin: float | None) -> Tensor:
    """Check the number of features, and call `read_out` out of reach of autocast's rounding."""
    _check_width(features, center=fields[2])
    with nullcontext() if features.is_meta else torch.autocast(features.device.type, enabled=False):
        return read_out(features, fields, margin)


def read_out(features: Tensor, fields: list[Tensor], margin: float | None) -> Tensor:
    """Predict (..., t) from `features` (..., p), in a form that TorchScript compiles.

    `fields` are the first six of a `Readout`, in order. With no `margin` nothing is clamped.
    """
    coefficients, offset, exact_center, low, high, clamped = fields
    dtype = torch.promote_types(features.dtype, torch.float32)
    features, center = features.to(dtype), exact_center.to(dtype)
    # The offset takes up what rounding did to the centre.
    offset = (offset + coefficients @ (center.to(exact_center.dtype) - exact_center)).to(dtype)
    # A copy, since a training step may overwrite the buffer before the backward pass.
    coefficients = coefficients.to(dtype, copy=True)
    if margin is None:
        return (features - center) @ coefficients.t() + offset
    inside, masked = _clamped(features, low, high, margin), coefficients * (clamped > 0.5)
    # An infinite input makes this infinite or NaN, so that it shows as it would in `nn.Linear`.
    free = (features - center) @ (coefficients - masked).t()
    return (inside - center) @ masked.t() + free + offset


def undo_log(logs: Tensor, response_range: Tensor, margin: float | None) -> Tensor:
    """Take predictions `logs` (..., t) of log y to y's units.

    They are capped by `_log_ceiling` first, since the exponential of one far out would be enormous.
    """
    capped = torch.minimum(logs, _log_ceiling(response_range, margin).to(logs.dtype))
    return torch.where(logs.isinf(), logs.abs(), capped).exp()  # an infinite input must show


def _log_ceiling(response_range: Tensor, margin: float | None) -> Tensor:
    """Return the highest log y (t,) to predict: the log of the highest y times 1 + `margin`/4.

    It is infinite with no `margin`, or where the `response_range` (2, t) of log y is empty.
    """
    low, high = response_range[0], response_range[1]
    headroom = math.inf if margin is None else math.log1p(margin / 4)
    return torch.where(high > low, high + headroom, math.inf)


def _clamped(features: Tensor, low: Tensor, high: Tensor, margin: float) -> Tensor:
    """Clamp `features` (..., p) from `low` to `high`, widened by `margin` such ranges each way."""
    slack = margin * (high - low)
    return features.clamp((low - slack).to(features.dtype), (high + slack).to(features.dtype))


def _check_width(features: Tensor, center: Tensor) -> None:
    """Refuse features that are not as wide as `center`, unless they are being traced."""
    if not is_traced() and features.shape[-1:] != center.shape:
        raise ValueError(
            f"The model was fitted on {len(center)} features, but got some shaped "
            f"{tuple(features.shape)}. Give it the columns that it was fitted on."
        )


@dataclass(frozen=True)
class Forecast:
    """The prediction of one response at r rows, in standardized units, and its uncertainty."""

    estimate: Estimate  # the response's posterior
    points: Points  # the clamped rows, as the estimate takes them
    prediction: Tensor  # (r,) as `forward` gives it, clamps and all, but before a log is undone
    weights: Tensor  # (r,) the sample weights, which divide the noise variance
    doubt: Tensor  # (r,) the variance that stands for unknown inputs, and what clamps took off

    @property
    def noise_factors(self) -> Tensor:
        """Return the variance (r,) of a new y over σ², given a draw of the sampled coefficients.

        It is that of the row's noise, and of the intercept and the always-included coefficients.
        """
        return 1 / self.weights + self.points.leverage

    def interval(self, level: float) -> Tensor:
        """Return the posterior's central interval (2, r) of a new y."""
        bounds = self.estimate.interval_of_new_y(self.points, self.weights, self.doubt, level)
        # The bounds lack the always-included features' fit and any cap, so move them by those.
        return bounds + (self.prediction - self.points.features @ self.estimate.mean)

    def variance(self) -> Tensor:
        """Return the variance (r,) of the prediction, less the part that `noise_factors` counts."""
        return self.estimate.variance_at(self.points) + self.doubt


def forecasts(
    summary: Summary,
    readout: Readout,
    features: Tensor,
    weights: Tensor | None,
    doubts: Tensor,
    margin: float | None,
    ceiling_margin: float | None,
) -> list[Forecast]:
    """Return each response's forecast at `features` (r, p), for rows of these `weights` (r,).

    `margin` is that of the clamp on the features, and `ceiling_margin` that of the cap on log y. A
    clamp says that the linear model cannot be trusted so far out, and not that y is constant there.
    So where the clamp takes d off the features, the variance grows by (dᵀθ̄)² + Σ d_j² Var θ_j, for
    the posterior mean θ̄. The variance also grows by the square of what the cap takes off the
    prediction, and by the `doubts` (r, t), in y's units, that stand for what is unknown in a row.
    """
    result, scaling = [], summary.responses
    weights = scaling.scale.new_ones(len(features)) if weights is None else weights
    ceilings = _log_ceiling(readout.response_range, ceiling_margin if summary.takes_log else None)
    moments: tuple[Tensor, Tensor] | None = None  # of all responses, computed once a clamp acts
    for t, view in enumerate(readout.views(features, margin)):
        estimate = summary.estimates[t]
        # Standardize the rows, and split off the part that the always-included features predict.
        points, offsets = summary.as_points(view, t)
        uncapped = offsets + points.features @ estimate.mean
        prediction = uncapped.minimum((ceilings[t] - scaling.center[t]) / scaling.scale[t])
        doubt = (uncapped - prediction).square() + doubts[:, t] / scaling.scale[t] ** 2
        if not torch.equal(view, features.to(view.dtype)):
            taken = (features - view).double() / scaling.scale[t]
            mean, std = moments = moments or (summary.mean(), summary.std())
            doubt += (taken @ mean[t]).square() + taken.square() @ std[t].square()
        result.append(Forecast(estimate, points, prediction, weights, doubt))
    return result
