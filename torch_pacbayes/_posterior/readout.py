"""The way from features to predictions, with the guard against extrapolation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.numerics import working_dtype
from .summary import Summary


@dataclass(frozen=True)
class Readout:
    """The linear map that predicts t responses: ŷ = offset + (clamp(φ) − center)·coefficients.

    A column that is nearly constant in training can be thousands of standard deviations out in
    a new row, where even a tiny coefficient ruins the prediction. So a feature with inclusion
    under ½ is clamped to its training range, widened by `margin` ranges on each side.
    """

    coefficients: Tensor  # (t, p)
    offset: Tensor  # (t,)
    center: Tensor  # (p,)
    low: Tensor  # (p,)
    high: Tensor  # (p,)
    trusted: Tensor  # (t, p) the features that are never clamped

    @classmethod
    def of(cls, summary: Summary) -> "Readout":
        return cls(
            coefficients=summary.mean(),
            offset=summary.responses.center,
            center=summary.features.center,
            low=summary.features.low,
            high=summary.features.high,
            trusted=summary.inclusion() >= 0.5,
        )

    @classmethod
    def unclamped(cls, coefficients: Tensor, offset: Tensor, center: Tensor) -> "Readout":
        trusted = torch.ones_like(coefficients, dtype=torch.bool)
        return cls(coefficients, offset, center, center, center, trusted)

    def check_responses(self, count: int) -> None:
        if count != len(self.coefficients):
            raise ValueError(
                f"The model has {len(self.coefficients)} target(s), but y has {count}. "
                "Give it the same targets."
            )

    def views(self, features: Tensor, margin: float | None) -> list[Tensor]:
        """The `features` (..., p) as each response sees them, clamped or not."""
        if features.shape[-1:] != self.center.shape:
            raise ValueError(
                f"The model was fitted on {len(self.center)} features, but got some shaped "
                f"{tuple(features.shape)}. Give it the columns that it was fitted on."
            )
        if margin is None:
            return [features] * len(self.coefficients)
        features = features.to(working_dtype(features))
        slack = margin * (self.high - self.low)
        low, high = (self.low - slack).to(features.dtype), (self.high + slack).to(features.dtype)
        # An infinite input must show in the prediction, as it would in `nn.Linear`'s.
        clamped = features.where(features.isinf(), features.clamp(low, high))
        return [features.where(trusted, clamped) for trusted in self.trusted]

    def predict(self, features: Tensor, margin: float | None) -> Tensor:
        """Predict (..., t) from `features` (..., p), in their dtype or in float32 if finer."""
        dtype = working_dtype(features)
        views, center = self.views(features.to(dtype), margin), self.center.to(dtype)
        with torch.autocast(features.device.type, enabled=False):
            # The offset takes up what rounding did to the centre.
            rounding = center.to(self.center.dtype) - self.center
            offset = (self.offset + self.coefficients @ rounding).to(dtype)
            coefficients = self.coefficients.to(dtype)
            if margin is None:
                return (views[0] - center) @ coefficients.T + offset
            columns = [(view - center) @ coefficients[t] for t, view in enumerate(views)]
            return torch.stack(columns, dim=-1) + offset
