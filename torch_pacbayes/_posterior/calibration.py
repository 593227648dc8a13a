"""The noise variance from held-out rows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .summary import Summary

_ITERATIONS = 50
_LEAST_SHARE = 1e-3  # of the squared error, that is put down to noise


def calibrated(
    summary: Summary, batches: Iterable[tuple[Sequence[Tensor], Tensor, Tensor | None]]
) -> Summary:
    """A copy of `summary` with the noise variance that best explains its errors on `batches`.

    A batch is the features (m, p) as each response sees them, y (m, t) and the weights.
    """
    moments: list[list[Tensor]] = [[] for _ in summary.estimates]
    for views, responses, weights in batches:
        values = summary.responses.apply(responses)
        for t, (estimate, view) in enumerate(zip(summary.estimates, views, strict=True)):
            features, offsets, noise_factors = summary.reduce(view, weights)
            errors = values[:, t] - offsets[:, t] - features @ estimate.mean
            both = torch.stack([errors.square(), estimate.variance_at(features)])
            moments[t].append(both / noise_factors)
    estimates = []
    for estimate, parts in zip(summary.estimates, moments, strict=True):
        variance = _likeliest_variance(*torch.cat(parts, dim=1))
        variance = variance.clamp_min(1e-12 * estimate.noise_variance)
        noise_draws = estimate.noise_draws * (variance / estimate.noise_variance)
        estimates.append(replace(estimate, noise_variance=variance, noise_draws=noise_draws))
    return replace(summary, estimates=tuple(estimates))


def _likeliest_variance(squared_errors: Tensor, known: Tensor) -> Tensor:
    """The σ² that maximises Π N(error_i; 0, σ² + known_i), by Fisher scoring."""
    variance = squared_errors.mean().clamp_min(1e-100)
    least = _LEAST_SHARE * squared_errors.median().clamp_min(1e-100)
    for _ in range(_ITERATIONS):
        information = (variance / (variance + known)).square()
        step = (information @ (squared_errors - known) / information.sum()).clamp_min(least)
        variance = (variance + step) / 2
    return variance
