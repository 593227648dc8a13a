"""The few distributions that the samplers need, batched and drawn from an explicit generator."""

import torch
from torch import Generator, Tensor

# Beyond this many standard deviations the normal distribution function underflows.
_FAR_TAIL = -35.0


def uniform(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    """Draws from [0, 1), with the dtype and device of `like`."""
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def normal(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    """Standard normal draws, with the dtype and device of `like`."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def gamma(generator: Generator, concentration: Tensor) -> Tensor:
    """Draws from Gamma(concentration, rate 1). The public `Gamma.sample` takes no generator."""
    return torch._standard_gamma(concentration, generator=generator)


def categorical(generator: Generator, logits: Tensor) -> Tensor:
    """Draw one index for each row of `logits` (rows, choices), as (rows, 1).

    Inverting the cumulative sum is several times faster than `multinomial`.
    """
    cumulative = logits.softmax(-1).cumsum_(-1)
    # A point in (0, total] never lands on a choice of probability zero.
    point = (1 - uniform(generator, cumulative, len(cumulative), 1)) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, point).clamp_max_(cumulative.shape[-1] - 1)


def log_normal_mass(center: Tensor, half_width: Tensor) -> Tensor:
    """The log of the mass of N(center, 1) on [−half_width, half_width]."""
    log_upper, log_ratio = _log_bounds(center.abs(), half_width)
    return log_upper + torch.log(-torch.expm1(log_ratio))


def truncated_normal(center: Tensor, half_width: Tensor, quantile: Tensor) -> Tensor:
    """The given `quantile` of a normal N(center, 1), truncated to [−half_width, half_width]."""
    # Reflect so that the interval lies to the left, where the distribution function is accurate.
    reflected = center < 0
    distance = center.abs()
    quantile = torch.where(reflected, 1 - quantile, quantile)
    log_upper, log_ratio = _log_bounds(distance, half_width)
    log_share = torch.log(quantile + (1 - quantile) * log_ratio.exp())
    upper = half_width - distance
    offset = torch.where(
        upper > _FAR_TAIL,
        torch.special.ndtri((log_upper + log_share).exp().clamp(1e-300, 1 - 1e-16)),
        -(upper.square() - 2 * log_share).sqrt(),
    )
    value = (distance + offset).clamp(-half_width, half_width)
    return torch.where(reflected, -value, value)


def resample(probabilities: Tensor, count: int, generator: Generator) -> Tensor:
    """Pick `count` indices by their `probabilities`, by stratified resampling, in random order."""
    strata = torch.randperm(count, generator=generator, device=probabilities.device)
    positions = (strata + uniform(generator, probabilities, count)) / count
    return torch.searchsorted(probabilities.cumsum(0), positions).clamp_max(len(probabilities) - 1)


def _log_bounds(distance: Tensor, half_width: Tensor) -> tuple[Tensor, Tensor]:
    """The normal's log mass below the interval's end, and the log share of it below its start."""
    log_upper = torch.special.log_ndtr(half_width - distance)
    return log_upper, torch.special.log_ndtr(-half_width - distance) - log_upper
