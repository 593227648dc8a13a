"""Split conformal intervals: the prediction ± a quantile of held-out scores, times a scale.

A score is |error|/scale. The scale comes from the training rows alone, so the scores of held-out
rows and of a new one are exchangeable, and the ⌈(n + 1)·level⌉-th lowest covers with probability
at least `level`, and without ties at most `level` + 1/(n + 1).

Intervals from held-out rows: a new noise variance, or conformal scores.

A classifier's predictions: each class's probability, its interval, and sets of classes.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import chunks
from .readout import Forecast, Readout
from .summary import Summary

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


_MOST_DRAWS = 1024
_LOG_TEMPERATURE_STEP, _NUM_STEPS = 0.025, 120  # each way from a temperature of 1
_LEAST_PROBABILITY = 1e-300


def class_logits(outputs: Tensor) -> Tensor:
    """A logit for each class (..., classes). One output alone is that of the second of two."""
    return pad(outputs, (1, 0)) if outputs.shape[-1] == 1 else outputs


def logit_draws(
    summary: Summary, readout: Readout, features: Tensor, margin: float | None
) -> Iterator[Tensor]:
    """Yield draws (draws, rows, classes) of the logits at `features` (r, p), for chunks of rows."""
    num_chains, length = summary.estimates[0].noise_draws.shape
    stride = -(-length // max(1, _MOST_DRAWS // num_chains))
    estimates = [each.thinned(stride) for each in summary.estimates]
    # The same for every row, so that no prediction depends on the rest of its batch.
    shape = len(estimates), estimates[0].noise_draws.numel(), 1
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    noise = noise.to(features.device)
    for part in chunks(max(1, len(features)), noise.numel() // 4):
        outputs = []
        for k, view in enumerate(readout.views(features[part], margin)):
            points, bases = summary.reduce(view)
            offsets = bases[:, k] + summary.responses.center[k]
            outputs.append(estimates[k].draws_at(points, noise[k]) + offsets)
        yield class_logits(torch.stack(outputs, dim=2))


def mean_probabilities(draws: Iterable[Tensor], temperature: float) -> Tensor:
    """The mean probabilities (r, classes), to the power 1/`temperature` and summing to 1."""
    return _tempered(torch.cat([_mean_of(each) for each in draws]), temperature).exp()


def _mean_of(draws: Tensor) -> Tensor:
    """The mean softmax of N `draws`, and of one more that stands for their tails.

    Far from the training rows each draw is all but certain, and a class that none of them picks
    would get far less than the 1/N that they can resolve. The further draw is the mean of the
    logits, softened by their variance v as a normal law's would be: divided by √(1 + πv/8).
    """
    count, _, num_classes = draws.shape
    centered = draws - draws.mean(2, keepdim=True)
    mean = centered.mean(0)
    # That of the difference between two classes.
    variance = 2 * (centered - mean).square().mean(0).sum(1, keepdim=True) / (num_classes - 1)
    softened = (mean / (1 + math.pi / 8 * variance).sqrt()).softmax(1)
    return (draws.softmax(2).sum(0) + softened) / (count + 1)


def probability_intervals(draws: Iterable[Tensor], temperature: float, level: float) -> Tensor:
    """The central intervals (2, r, classes) of the probabilities."""
    parts = []
    for each in draws:
        ordered = (each / temperature).softmax(2).sort(0).values
        tail = int(len(ordered) * (1 - level) / 2)
        parts.append(ordered[[tail, -1 - tail]])
    return torch.cat(parts, dim=1)


def class_sets(probabilities: Tensor, scores: Tensor | None, level: float) -> Tensor:
    """Which classes (..., classes) make a set that holds a row's own with probability `level`.

    Conformal `scores` (1, n) are held-out rows' −P(own class), and the set has each class that
    scores no higher than their quantile. Without them it is the fewest that sum to `level`.
    """
    if scores is not None:
        return -probabilities <= conformal_quantile(scores[0], level)
    ordered, order = probabilities.sort(dim=-1, descending=True, stable=True)
    is_needed = ordered.cumsum(-1) - ordered < level
    return torch.zeros_like(is_needed).scatter_(-1, order, is_needed)


def calibrated_classes(
    summary: Summary, probabilities: Tensor, own: Tensor, counts: Tensor, method: str
) -> Summary:
    """A copy of `summary` that suits held-out rows of these classes `own` (n,) and `counts`.

    Their `probabilities` (n, classes) are those at a temperature of 1.
    """
    if method == "conformal":
        if counts.min() < counts.max():
            raise ValueError(
                "Conformal sets take no sample_weight, since their guarantee is for rows that "
                "count alike. Leave it out."
            )
        chances = _tempered(probabilities, summary.temperature).exp().gather(1, own[:, None])
        return replace(summary, scores=(-chances.T).sort(1).values)
    return replace(
        summary, temperature=best_temperature(probabilities, own, counts)[0], scores=None
    )


def best_temperature(probabilities: Tensor, own: Tensor, counts: Tensor) -> tuple[float, float]:
    """The likeliest temperature of held-out rows, and the log density that it gains over 1.

    Its log has a standard normal prior, without which rows that are all right would give 0.
    """
    steps = torch.arange(-_NUM_STEPS, _NUM_STEPS + 1, dtype=counts.dtype, device=own.device)
    logs = steps * _LOG_TEMPERATURE_STEP
    fits = [
        _tempered(probabilities, each).gather(1, own[:, None]).T @ counts for each in logs.exp()
    ]
    densities = torch.cat(fits) - logs.square() / 2
    return float(logs[densities.argmax()].exp()), float(densities.max() - densities[_NUM_STEPS])


def _tempered(probabilities: Tensor, temperature: Tensor | float) -> Tensor:
    """The log probabilities at a `temperature`."""
    return (probabilities.clamp_min(_LEAST_PROBABILITY).log() / temperature).log_softmax(1)
