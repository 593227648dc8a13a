"""Split conformal intervals: the prediction ± a quantile of held-out scores, times a scale.

A score is |error|/scale. The scale comes from the training rows alone, so the scores of held-out
rows and of a new one are exchangeable, and the ⌈(n + 1)·level⌉-th lowest covers with probability
at least `level`, and without ties at most `level` + 1/(n + 1).
"""

import math

import torch
from torch import Tensor

from .forecast import Forecast

_ROUNDING = 1e-9  # 0.9 × 10 must count as 9


def rows_needed(level: float) -> int:
    """The fewest held-out rows that give a finite interval at this `level`."""
    return math.ceil(level / (1 - level) - _ROUNDING)


def conformal_interval(
    forecast: Forecast, profile: Tensor | None, scores: Tensor, level: float
) -> Tensor:
    """The interval (2, r) at a `forecast`, given the rising `scores` (n,) of the held-out rows."""
    reach = conformal_quantile(scores, level) * error_scale(forecast, profile)
    return torch.stack([forecast.prediction - reach, forecast.prediction + reach])


def conformal_quantile(scores: Tensor, level: float) -> Tensor:
    """The one of the rising `scores` (n,) that a new row's stays within with this probability."""
    if len(scores) < rows_needed(level):
        raise ValueError(
            f"A conformal interval or set at level {level} needs at least {rows_needed(level)} "
            f"held-out rows, and the calibration was given {len(scores)}. Lower the level, or "
            "calibrate on more rows (in train, raise validation_fraction)."
        )
    rank = min(len(scores), max(1, math.ceil((len(scores) + 1) * level - _ROUNDING)))
    return scores[rank - 1]


def error_scale(forecast: Forecast, profile: Tensor | None) -> Tensor:
    """The expected size (r,) of the errors: the noise at each prediction, and its own variance."""
    if profile is None:
        noise = forecast.estimate.noise_variance
    else:
        noise = _noise_at(forecast.prediction, *profile).square()
    return (noise * forecast.noise_factors + forecast.variance()).sqrt()


def _noise_at(predictions: Tensor, knots: Tensor, noise: Tensor) -> Tensor:
    """Interpolate. Past the ends the line goes on if it rises, and stays level if it would fall."""
    right = torch.searchsorted(knots.contiguous(), predictions).clamp(1, len(knots) - 1)
    share = (predictions - knots[right - 1]) / (knots[right] - knots[right - 1]).clamp_min(1e-100)
    slope = noise[right] - noise[right - 1]
    return noise[right - 1] + (slope * share).maximum(slope * share.clamp(0, 1))
