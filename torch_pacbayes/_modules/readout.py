"""From features to predictions, with the guard against extrapolation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.posterior import Fit


@dataclass(frozen=True)
class Readout:
    """ŷ = offset + (clamp(φ) − center)·weight, for t targets.

    A column that is nearly constant in training can be thousands of standard deviations out in
    a new row, where even a tiny weight ruins the prediction. So a feature with inclusion under
    ½ is clamped to its training range, widened by `margin` ranges on each side.
    """

    weight: Tensor  # (t, p)
    offset: Tensor  # (t,)
    center: Tensor  # (p,)
    low: Tensor  # (p,)
    high: Tensor  # (p,)
    trusted: Tensor  # (t, p) the features that are never clamped

    @classmethod
    def of(cls, fit: Fit) -> "Readout":
        return cls(
            weight=fit.coefficients(each.mean for each in fit.estimates),
            offset=fit.targets.center,
            center=fit.features.center,
            low=fit.features.low,
            high=fit.features.high,
            trusted=fit.stack(each.inclusion for each in fit.estimates) >= 0.5,
        )

    def clamp(self, features: Tensor, target: int, margin: float | None) -> Tensor:
        """`features` (..., p) as one target sees them."""
        if margin is None:
            return features
        slack = margin * (self.high - self.low)
        low, high = (self.low - slack).to(features.dtype), (self.high + slack).to(features.dtype)
        # An infinite input must show in the prediction, as it would in `nn.Linear`'s.
        return features.where(self.trusted[target] | features.isinf(), features.clamp(low, high))

    def predict(self, features: Tensor, margin: float | None) -> Tensor:
        """(..., p) to (..., t), in the dtype of `features` or float32, whichever is finer."""
        dtype = torch.promote_types(features.dtype, torch.float32)
        features, center = features.to(dtype), self.center.to(dtype)
        # The offset takes up what rounding did to the centre.
        offset = (self.offset + self.weight @ (center - self.center)).to(dtype)
        weight = self.weight.to(dtype)
        with torch.autocast(features.device.type, enabled=False):
            if margin is None:
                return (features - center) @ weight.T + offset
            targets = range(len(weight))
            columns = [(self.clamp(features, t, margin) - center) @ weight[t] for t in targets]
            return torch.stack(columns, dim=-1) + offset
