"""How the size of the noise changes with the prediction, for conformal intervals."""

import math

import numpy as np

from .residuals import Residuals

_LEAST_BIN = 10
_LOG_VARIANCE = 0.7  # of the log of a mean of errors' sizes, times their number


def noise_profile(residuals: Residuals) -> np.ndarray:
    """Knots in the prediction, and the noise's standard deviation at each, as (2, knots).

    The n rows go in n^⅓ bins. The logs of the bins' mean errors are drawn toward one another by
    James and Stein's rule, so that even noise gets nearly even intervals.
    """
    count = len(residuals.fair)
    num_bins = max(2, round(count ** (1 / 3)))
    level = np.stack([np.arange(num_bins), np.full(num_bins, math.sqrt(residuals.noise_variance))])
    if count < _LEAST_BIN * num_bins or residuals.is_rounding or not residuals.has_signal:
        return level
    predictions, errors = residuals.left_out
    bins = np.array_split(np.argsort(predictions, kind="stable"), num_bins)
    sizes = np.array([_typical_size(errors[each]) for each in bins])
    logs = np.log(sizes.clip(0.01 * sizes.mean() + 1e-100))
    deviations = logs - logs.mean()
    by_chance = (num_bins - 1) * _LOG_VARIANCE * num_bins / count
    kept = max(0.0, 1 - by_chance / max(deviations @ deviations, 1e-100))
    noise = np.exp(logs.mean() + kept * deviations) * math.sqrt(math.pi / 2)
    knots = np.array([predictions[each].mean() for each in bins])
    return np.stack([knots, noise])


def _typical_size(errors: np.ndarray) -> float:
    """The mean size of the `errors`, in which no outlier counts for more than a large one."""
    sizes = np.sort(np.abs(errors))
    return float(sizes.clip(max=3 * sizes[3 * len(sizes) // 4]).mean())
