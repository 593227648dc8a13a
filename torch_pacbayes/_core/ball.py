"""The Euclidean projection onto the ℓ1 ball."""

import torch
from torch import Tensor


def project(x: Tensor, radius: Tensor | float) -> Tensor:
    """Project each row of `x` (..., p) onto {‖s‖₁ ≤ R}. `radius` is a number or (..., 1).

    The result is sign(x)·max(|x| − t, 0), with t = max(0, max_k (S_k − R)/k), where S_k is the
    sum of the k largest magnitudes.
    """
    partial_sums = x.abs().sort(dim=-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    threshold = partial_sums.sub_(radius).div_(counts).amax(-1, keepdim=True)
    # Inside the ball `x` itself is returned, so that the gradient there is the identity at 0 too.
    return torch.where(threshold > 0, x - x.clamp(-threshold, threshold), x)
