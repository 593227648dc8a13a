"""Intervals from held-out rows: a new noise variance, or conformal scores."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._support.messages import warn
from .conformal import conformal_interval, error_scale
from .forecast import Forecast
from .summary import Summary

_ITERATIONS = 50
_LEAST_SHARE = 1e-3  # of the squared error, that is put down to noise

HeldOut = Iterable[tuple[Sequence[Forecast], Tensor]]
"""Batches of each response's forecast, and y (m, t)."""


def check_method(method: object) -> None:
    if method not in ("gaussian", "conformal"):
        raise ValueError(f'method must be "gaussian" or "conformal", but got {method!r}.')


def calibrated(summary: Summary, batches: HeldOut, method: str) -> tuple[Summary, Tensor]:
    """A copy of `summary` whose intervals suit `batches`, and each row's scaled |error| (t, m)."""
    return (_with_scores if method == "conformal" else _with_noise)(summary, batches)


def predictive_intervals(
    summary: Summary, forecasts: Sequence[Forecast], level: float, dtype: torch.dtype
) -> Tensor:
    """The intervals (2, r, t) of a new y, in its own units."""
    if summary.scores is None:
        parts = [each.interval(level) for each in forecasts]
    else:
        parts = [
            conformal_interval(each, _profile(summary, t), summary.scores[t], level)
            for t, each in enumerate(forecasts)
        ]
    bounds = summary.responses.center + summary.responses.scale * torch.stack(parts, 2)
    if summary.scores is not None:
        # With ties in y a bound falls on a value that many rows have, and must not round past it.
        slack = max(2 * torch.finfo(dtype).eps, 1e-14) * (bounds.abs().amax(0) + summary.takes_log)
        bounds = torch.stack([bounds[0] - slack, bounds[1] + slack])
    if summary.takes_log:
        bounds = bounds.exp().clamp_max(torch.finfo(dtype).max)
    return bounds.to(dtype)


def _profile(summary: Summary, t: int) -> Tensor | None:
    return None if summary.noise_profiles is None else summary.noise_profiles[t]


def _with_scores(summary: Summary, batches: HeldOut) -> tuple[Summary, Tensor]:
    if summary.noise_profiles is None:
        warn(
            "This model was fitted by release 1, which did not record how the noise changes with "
            "the prediction. Its conformal intervals hold on average, but do not follow the noise. "
            "Fit it again for those."
        )
    parts = []
    for forecasts, y in batches:
        predictions = torch.stack([each.prediction for each in forecasts])
        scales = [error_scale(each, _profile(summary, t)) for t, each in enumerate(forecasts)]
        parts.append((summary.responses.apply(y).T - predictions).abs() / torch.stack(scales))
    scores = torch.cat(parts, dim=1)
    return replace(summary, scores=scores.sort(1).values), scores


def _with_noise(summary: Summary, batches: HeldOut) -> tuple[Summary, Tensor]:
    moments: list[list[Tensor]] = [[] for _ in summary.estimates]
    for forecasts, y in batches:
        values = summary.responses.apply(y)
        for t, each in enumerate(forecasts):
            both = torch.stack([(values[:, t] - each.prediction).square(), each.variance()])
            moments[t].append(both / each.noise_factors)
    estimates, sizes = [], []
    for estimate, parts in zip(summary.estimates, moments, strict=True):
        squared_errors, known = torch.cat(parts, dim=1)
        sizes.append(squared_errors.sqrt())
        variance = _likeliest_variance(squared_errors, known, estimate.noise_mixture)
        variance = variance.clamp_min(1e-12 * estimate.noise_variance)
        noise_draws = estimate.noise_draws * (variance / estimate.noise_variance)
        estimates.append(replace(estimate, noise_variance=variance, noise_draws=noise_draws))
    return replace(summary, estimates=tuple(estimates), scores=None), torch.stack(sizes)


def _likeliest_variance(squared_errors: Tensor, known: Tensor, mixture: Tensor | None) -> Tensor:
    """The σ² that maximises Π_i Σ_k share_k·N(error_i; 0, multiple_k·σ² + known_i).

    It takes steps of Fisher scoring, with each row shared out among the normals.
    """
    shares, multiples = (known.new_ones(2, 1) if mixture is None else mixture)[:, :, None]
    typical = squared_errors.median().clamp_min(1e-100)
    variance = squared_errors.mean().clamp_min(1e-100) if mixture is None else 2 * typical
    for _ in range(_ITERATIONS):
        totals = multiples * variance + known
        chances = (shares.log() - (totals.log() + squared_errors / totals) / 2).softmax(0)
        information = chances * (multiples * variance / totals).square()
        step = (information * (squared_errors - known) / multiples).sum() / information.sum()
        variance = (variance + step.clamp_min(_LEAST_SHARE * typical)) / 2
    return variance
