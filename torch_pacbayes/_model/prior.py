"""The prior over supports and over their coefficients, and the projection onto its ℓ1 ball."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class SubsetPrior:
    """The prior: a support J, and then θ_J uniform in the ℓ1 ball of radius R.

        π_J ∝ α^k · Π_{j∈J} w_j / e_k(w)    for k = |J| ≤ `max_size`,

    where e_k(w) is the sum of that product over all supports of size k. Equal prior weights w give
    the paper's α^k / C(p, k), and any give its law of k. The methods that take sizes, as float64
    tensors of any shape, leave the product out: it comes from `log_weights`.
    """

    num_features: int
    max_size: int
    size_ratio: float
    log_weights: Tensor | None = None  # (p + 1,) log w, and 0 for an empty slot; None if all equal

    def log_product(self, index: Tensor) -> Tensor | float:
        """The log of Π w_j over each support in `index` (..., slots), as (...)."""
        return 0.0 if self.log_weights is None else self.log_weights[index].sum(-1)

    def tilt(self, log_odds: Tensor, index: Tensor | slice = slice(None)) -> Tensor:
        """Add log w_j, in place, to the `log_odds` of all p + 1 columns or of those in `index`."""
        return log_odds if self.log_weights is None else log_odds.add_(self.log_weights[index])

    def log_subset(self, size: Tensor) -> Tensor:
        """The normalised log probability log π_J of one support of each size."""
        p, ratio = self.num_features, self.size_ratio
        if self.log_weights is None:
            log_count = math.lgamma(p + 1) - torch.lgamma(size + 1) - torch.lgamma(p - size + 1)
        else:
            log_count = self._log_sum(size)
        log_total = math.log1p(-(ratio ** (self.max_size + 1))) - math.log1p(-ratio)
        log_probability = size * math.log(ratio) - log_count - log_total
        return log_probability.masked_fill(size > self.max_size, -math.inf)

    def log_slab(self, size: Tensor, radius: Tensor) -> Tensor:
        """The log density inside the ball on one support, log c_k, with c_k = π_J·k!/(2R)^k."""
        return self.log_subset(size) + torch.lgamma(size + 1) - size * torch.log(2 * radius)

    def birth_ratio(self, size: Tensor) -> Tensor:
        """The prior odds of adding a feature, 2R·c_{k+1}/c_k = α(k+1)·e_k/e_{k+1}, or 0 if full."""
        if self.log_weights is None:
            ratio = self.size_ratio * (size + 1).square() / (self.num_features - size)
        else:
            log_ratio = self._log_sum(size) - self._log_sum(size + 1)
            ratio = self.size_ratio * (size + 1) * log_ratio.exp()
        return ratio.masked_fill(size >= self.max_size, 0.0)

    @cached_property
    def birth_ratios(self) -> Tensor:
        """A table of `birth_ratio` at the sizes 0 … `max_size`, for a target on the CPU."""
        return self.birth_ratio(torch.arange(self.max_size + 1, dtype=torch.float64, device="cpu"))

    @cached_property
    def weights(self) -> Tensor:
        """The prior weights w (p,), for a target on the CPU."""
        zeros = torch.zeros(self.num_features + 1, dtype=torch.float64, device="cpu")
        return self.tilt(zeros)[:-1].exp()

    def _log_sum(self, size: Tensor) -> Tensor:
        """log e_k(w). At a size that no support has it is finite, and means nothing."""
        return self._log_sums[size.long().clamp(0, self.max_size)]

    @cached_property
    def _log_sums(self) -> Tensor:
        """log e_0 … log e_`max_size`, by e_k(w_1 … w_j) = Σ_{i≤j} w_i·e_{k−1}(w_1 … w_{i−1})."""
        assert self.log_weights is not None
        log_weights = self.log_weights[:-1]
        sums, before = log_weights.new_zeros(self.max_size + 1), torch.zeros_like(log_weights)
        for size in range(1, self.max_size + 1):
            running = (log_weights[size - 1 :] + before).logcumsumexp(0)
            sums[size], before = running[-1], running[:-1]
        return sums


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
