"""From features to predictions, with the guard against extrapolation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .summary import Fit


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
            weight=fit.mean(),
            offset=fit.targets.center,
            center=fit.features.center,
            low=fit.features.low,
            high=fit.features.high,
            trusted=fit.inclusion() >= 0.5,
        )

    @classmethod
    def unclamped(cls, weight: Tensor, offset: Tensor, center: Tensor) -> "Readout":
        return cls(
            weight, offset, center, center, center, torch.ones_like(weight, dtype=torch.bool)
        )

    def check_targets(self, count: int) -> None:
        if count != len(self.weight):
            raise ValueError(
                f"The model has {len(self.weight)} target(s), but y has {count}. "
                "Give it the same targets."
            )

    def views(self, features: Tensor, margin: float | None) -> list[Tensor]:
        """`features` (..., p) as each target sees them."""
        if features.shape[-1:] != self.center.shape:
            raise ValueError(
                f"The model was fitted on {len(self.center)} features, but got some shaped "
                f"{tuple(features.shape)}. Give it the columns that it was fitted on."
            )
        if margin is None:
            return [features] * len(self.weight)
        features = features.to(torch.promote_types(features.dtype, torch.float32))
        slack = margin * (self.high - self.low)
        low, high = (self.low - slack).to(features.dtype), (self.high + slack).to(features.dtype)
        # An infinite input must show in the prediction, as it would in `nn.Linear`'s.
        clamped = features.where(features.isinf(), features.clamp(low, high))
        return [features.where(trusted, clamped) for trusted in self.trusted]

    def predict(self, features: Tensor, margin: float | None) -> Tensor:
        """(..., p) to (..., t), in the dtype of `features` or float32, whichever is finer."""
        dtype = torch.promote_types(features.dtype, torch.float32)
        views, center = self.views(features.to(dtype), margin), self.center.to(dtype)
        with torch.autocast(features.device.type, enabled=False):
            # The offset takes up what rounding did to the centre.
            rounding = center.to(self.center.dtype) - self.center
            offset, weight = (self.offset + self.weight @ rounding).to(dtype), self.weight.to(dtype)
            if margin is None:
                return (views[0] - center) @ weight.T + offset
            columns = [(view - center) @ weight[t] for t, view in enumerate(views)]
            return torch.stack(columns, dim=-1) + offset
