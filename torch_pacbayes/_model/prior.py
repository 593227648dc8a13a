"""The prior over supports and over their coefficients, and the projection onto its ℓ1 ball."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class SubsetPrior:
    """The paper's prior: a support J, and then θ_J uniform in the ℓ1 ball of radius R.

    π_J ∝ α^k / C(p, k) for k = |J| ≤ `max_size`. Sizes are float64 tensors of any shape.
    """

    num_features: int
    max_size: int
    size_ratio: float

    def log_subset(self, size: Tensor) -> Tensor:
        """The normalised log probability log π_J of one support of each size."""
        p, ratio = self.num_features, self.size_ratio
        log_count = math.lgamma(p + 1) - torch.lgamma(size + 1) - torch.lgamma(p - size + 1)
        log_total = math.log1p(-(ratio ** (self.max_size + 1))) - math.log1p(-ratio)
        log_probability = size * math.log(ratio) - log_count - log_total
        return log_probability.masked_fill(size > self.max_size, -math.inf)

    def log_slab(self, size: Tensor, radius: Tensor) -> Tensor:
        """The log density inside the ball on one support, log c_k, with c_k = π_J·k!/(2R)^k."""
        return self.log_subset(size) + torch.lgamma(size + 1) - size * torch.log(2 * radius)

    def birth_ratio(self, size: Tensor) -> Tensor:
        """The prior odds of adding a feature, 2R·c_{k+1}/c_k = α(k+1)²/(p−k), or 0 if full."""
        ratio = self.size_ratio * (size + 1).square() / (self.num_features - size)
        return ratio.masked_fill(size >= self.max_size, 0.0)

    @cached_property
    def birth_ratios(self) -> Tensor:
        """A table of `birth_ratio` at the sizes 0 … `max_size`, on the CPU."""
        return self.birth_ratio(torch.arange(self.max_size + 1, dtype=torch.float64, device="cpu"))


def project(x: Tensor, radius: Tensor | float) -> Tensor:
    """Project each row of `x` (..., p) onto {‖s‖₁ ≤ R}. `radius` is a number or (..., 1).

    The result is sign(x)·max(|x| − t, 0), where t is the `projection_threshold` or 0 if larger.
    """
    threshold = projection_threshold(x, radius)
    # Inside the ball `x` itself is returned, so that the gradient there is the identity at 0 too.
    return torch.where(threshold > 0, x - x.clamp(-threshold, threshold), x)


def projection_threshold(x: Tensor, radius: Tensor | float) -> Tensor:
    """What `project` takes off each magnitude, as (..., 1). It is negative inside the ball.

    It is max_k (S_k − R)/k, where S_k is the sum of the k largest magnitudes.
    """
    partial_sums = x.abs().sort(dim=-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    return partial_sums.sub_(radius).div_(counts).amax(-1, keepdim=True)
