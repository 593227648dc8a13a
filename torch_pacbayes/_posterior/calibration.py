"""How sure a prediction is, and the calibration of that on held-out rows.

A regression has an interval for each new y, and a classifier has probabilities, intervals of those,
and sets of classes. They come from the posterior's draws, or from the law of the noise that a fit
has learned, unless a calibration has corrected them by one of two methods:

- "gaussian" fits one number to the held-out rows: the size of a regression's noise, or the
  *temperature* that divides a classifier's log probabilities.
- "conformal" keeps a *score* for each held-out row, which says how badly it was predicted. For a
  regression it is |error|/scale, and an interval is the prediction ± a quantile of the scores,
  times the scale. For a classifier it is −P(the row's own class).

The scale owes nothing to those held-out rows, so their n scores and a new row's are exchangeable.
The ⌈(n + 1)·level⌉-th lowest therefore covers with probability at least `level`, and without ties
at most `level` + 1/(n + 1).

A `Summary` is all that a fit keeps of its posterior. A `Forecast` is its prediction of one response
at some rows, with the uncertainty of that. A `Readout` holds the mean coefficients, and clamps
unlikely features near their training range.

Regression comes first in this file, and classification second. Shapes count r new rows, m or n
held-out rows, and t responses (columns of y).
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import chunks, sorted_last, working_dtype
from .estimate import conditional_means, num_points
from .readout import Forecast, Readout
from .summary import Summary

_ROUNDING = 1e-9  # taken off before a rank is rounded up, so that 0.9 × 10 counts as 9
_ITERATIONS = 50  # of the search for the likeliest noise variance
_LEAST_SHARE = 1e-3  # of the median squared error, that is put down to noise whatever else explains
_MOST_DRAWS = 1024  # that a classifier's probabilities average over, which bounds their cost
_LEAST_VARIANCE = 1e-10  # of a logit, under which it is rounding
_CACHED_SHARE = 4  # chunks of draws are so many times smaller than usual, to stay in the cache
_LOG_TEMPERATURE_STEP, _NUM_STEPS = 0.025, 120  # the grid of temperatures, each way from 1
_LEAST_PROBABILITY = 1e-300  # so that its log is finite

HeldOut = Iterable[tuple[Sequence[Forecast], Tensor]]
"""Batches of held-out rows, each as a forecast for every response and the true y (m, t)."""


def check_method(method: object) -> None:
    """Refuse anything but the name of a method of calibration."""
    if method not in ("gaussian", "conformal"):
        raise ValueError(f'method must be "gaussian" or "conformal", but got {method!r}.')


def rows_needed(level: float) -> int:
    """Return the fewest held-out rows that give a finite conformal interval at this `level`."""
    return math.ceil(level / (1 - level) - _ROUNDING)


def _conformal_quantile(scores: Tensor, level: float) -> Tensor:
    """Return the score (t,) that a new row's stays within with probability `level`.

    `scores` (t, n) are those of the held-out rows, in rising order.
    """
    count = scores.shape[1]
    if count < rows_needed(level):
        raise ValueError(
            f"A conformal interval or set at level {level} needs at least {rows_needed(level)} "
            f"held-out rows, and the calibration was given {count}. Lower the level, or "
            "calibrate on more rows (in train, raise validation_fraction)."
        )
    rank = min(count, max(1, math.ceil((count + 1) * level - _ROUNDING)))
    return scores[:, rank - 1]


def predictive_intervals(
    summary: Summary, forecasts: Sequence[Forecast], level: float, dtype: torch.dtype
) -> Tensor:
    """Return the intervals (2, r, t) of a new y in its own units, given each response's forecast.

    They are conformal if the summary has scores, and else follow the learned law of the noise.
    A fit that has no such law gives the posterior's own.
    """
    center, scale = summary.responses.center, summary.responses.scale
    if summary.scores is None:
        parts = [_interval(each, center[t], scale[t], level) for t, each in enumerate(forecasts)]
        bounds = torch.stack(parts, 2)
    else:
        predictions = torch.stack([each.prediction for each in forecasts], 1)
        reach = _conformal_quantile(summary.scores, level) * _spreads(forecasts)
        bounds = center + scale * torch.stack([predictions - reach, predictions + reach])
    if summary.scores is not None or summary.takes_log:
        # With ties in y a bound falls on a value that many rows have, and must not round past it.
        slack = max(2 * torch.finfo(dtype).eps, 1e-14) * (bounds.abs().amax(0) + summary.takes_log)
        bounds = torch.stack([bounds[0] - slack, bounds[1] + slack])
    if summary.takes_log:
        bounds = bounds.exp().clamp_max(torch.finfo(dtype).max)
    return bounds.to(dtype)


def _interval(forecast: Forecast, center: Tensor, scale: Tensor, level: float) -> Tensor:
    """Return one response's intervals (2, r), in the units of a y of this `center` and `scale`."""
    if (law := forecast.estimate.noise_law) and law.is_needed:
        num_points(level)  # refuses a level that is too high
        spreads, doubts = (
            _spread(replace(forecast, doubt=0 * forecast.doubt)),
            forecast.doubt.sqrt(),
        )
        predictions = center + scale * forecast.prediction
        return law.interval(predictions, scale * spreads, scale * doubts, level)
    return center + scale * forecast.interval(level)


def calibrated(summary: Summary, batches: HeldOut, method: str) -> tuple[Summary, Tensor]:
    """Return a copy of a regression's `summary` whose intervals suit the held-out `batches`.

    Also returns each row's scaled |error| (t, m), in the order of the rows: its conformal score,
    or for the "gaussian" method the error that it would have at a weight of 1 and no leverage.
    """
    if method != "conformal":
        return _with_likeliest_noise(summary, batches)
    parts = []
    for forecasts, y in batches:
        predictions = torch.stack([each.prediction for each in forecasts], 1)
        errors = summary.responses.apply(y) - predictions
        parts.append(errors.abs() / _spreads(forecasts))
    scores = torch.cat(parts).T.contiguous()
    return replace(summary, scores=scores.sort(1).values), scores


def _spreads(forecasts: Sequence[Forecast]) -> Tensor:
    """Return each response's `_spread`, as (r, t)."""
    return torch.stack([_spread(each) for each in forecasts], 1)


def _spread(forecast: Forecast) -> Tensor:
    """Return the expected size (r,) of the errors, from the noise and the prediction's variance.

    The noise has the scale that the fit learned. If it learned none, all rows share one variance.
    """
    estimate, factors, variances = forecast.estimate, forecast.noise_factors, forecast.variance()
    if (scale := estimate.noise_scale) is None:
        return (estimate.noise_variance * factors + variances).sqrt()
    return scale.spread(scale.at(forecast.prediction, forecast.points.features), factors, variances)


def _with_likeliest_noise(summary: Summary, batches: HeldOut) -> tuple[Summary, Tensor]:
    """Return `summary` with each noise variance refitted to `batches`, and their |errors| (t, m).

    A learned law of the noise is rescaled, and the variance with it. So are the variance's draws.
    Any conformal scores are dropped.
    """
    moments: list[list[Tensor]] = [[] for _ in summary.estimates]
    for forecasts, y in batches:
        values = summary.responses.apply(y)
        for t, each in enumerate(forecasts):
            errors = values[:, t] - each.prediction
            both = torch.stack([errors.square(), each.variance()]) / each.noise_factors
            moments[t].append(torch.cat([both, errors[None] / _spread(each)]))
    estimates, sizes = [], []
    for estimate, parts in zip(summary.estimates, moments, strict=True):
        squared_errors, known, scores = torch.cat(parts, dim=1)
        sizes.append(squared_errors.sqrt())
        if law := estimate.noise_law:
            estimate = replace(estimate, noise_law=(law := law.rescaled(scores)))
            # A score that the law cannot reach is a mistake, and must not decide the variance.
            excess = (scores / law.quantiles.abs().max()).square().clamp_min(1)
            squared_errors = squared_errors / excess
        variance = _likeliest_variance(squared_errors, known, estimate.noise_mixture)
        variance = variance.clamp_min(1e-12 * estimate.noise_variance)
        noise_draws = estimate.noise_draws * (variance / estimate.noise_variance)
        estimates.append(replace(estimate, noise_variance=variance, noise_draws=noise_draws))
    return replace(summary, estimates=tuple(estimates), scores=None), torch.stack(sizes)


def _likeliest_variance(squared_errors: Tensor, known: Tensor, mixture: Tensor | None) -> Tensor:
    """Return the σ² that maximises Π_i Σ_k share_k·N(error_i; 0, multiple_k·σ² + known_i).

    `known` (m,) is the variance of each prediction itself. `mixture` (2, K) holds the shares and
    the multiples of a robust fit's noise, and None stands for a single normal. The search takes
    half steps of Fisher scoring, with each row shared out among the normals.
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


def class_logits(outputs: Tensor) -> Tensor:
    """Return a logit for each class (..., classes), given a classifier's `outputs`.

    A single output is the log odds of the second of two classes, so the first gets a logit of 0.
    """
    return pad(outputs, (1, 0)) if outputs.shape[-1] == 1 else outputs


def logit_draws(
    summary: Summary, readout: Readout, features: Tensor, doubts: Tensor, margin: float | None
) -> Iterator[Tensor]:
    """Yield draws (rows, classes, draws) of the logits at `features` (r, p), for chunks of rows.

    The features are clamped as `readout` clamps them at this `margin`, which is alike for all the
    classes. A draw fixes the logits of the training rows. All the variance that is left in a new
    row comes from the part of the spike that those rows do not see, or is in `doubts` (r, outputs),
    which stand for what is unknown in the row.
    """
    num_chains, length = summary.estimates[0].noise_draws.shape
    stride = math.ceil(length / max(1, _MOST_DRAWS // num_chains))
    draws, risk = (
        [e.thinned(stride).draws.flat() for e in summary.estimates],
        summary.estimates[0].risk,
    )
    points, _ = summary.as_points(next(readout.views(features, margin)), 0)
    x = pad(points.features, (0, 1))
    projections = x @ risk.columns
    # Each draw is a linear map of the features, or if they are many of fewer numbers.
    if risk.num_features <= 2 * len(risk.y):
        rows, maps = [points.features], [[conditional_means(risk, each)] for each in draws]
    else:
        used = torch.cat([each.index.flatten() for each in draws]).unique()
        rows = [x[:, used], projections]
        maps = [[each.select(used, risk.num_features), risk.spike_dual(each)] for each in draws]
    always, dtype = summary.always_included, working_dtype(features)
    rows += [points.loadings, summary.features.apply_to(features, always.index), x[:, -1:] + 1]
    fixed = torch.cat([always.fits.T, summary.responses.center[:, None]], dim=1)
    for parts, each, own in zip(maps, draws, fixed, strict=True):
        parts += [cast(Tensor, each.unpenalized_fits), own.expand(len(each.index), -1)]
    table = torch.cat([torch.cat(parts, dim=1) for parts in maps]).to(dtype)
    inputs, first = torch.cat(rows, dim=1).to(dtype), draws[0]

    # The same normals for every row, so that no prediction depends on the rest of its batch.
    shape, generator = (len(draws), len(first.index)), torch.Generator().manual_seed(0)
    noise = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(inputs)
    hidden = risk.spike_variance_along(projections, x.square().sum(1)).T  # (r, values of τ)
    hidden *= hidden > _LEAST_VARIANCE * first.precision.min()
    has_noise = bool(hidden[:, first.spike_index.unique()].any() or doubts.any())
    for part in chunks(max(1, len(features)), _CACHED_SHARE * noise.numel()):
        logits = (inputs[part] @ table.T).unflatten(1, shape)
        if has_noise:
            variances = (hidden[part][:, first.spike_index] / first.precision)[:, None]
            variances = variances + doubts[part, :, None] if doubts[part].any() else variances
            logits.addcmul_(variances.to(dtype).sqrt_(), noise)
        yield pad(logits, (0, 0, 1, 0)) if len(draws) == 1 else logits


def mean_probabilities(draws: Iterable[Tensor], temperature: float) -> Tensor:
    """Return the classes' probabilities (r, classes), given the chunks that `logit_draws` yields.

    They are the mean over the draws, raised to the power 1/`temperature` and scaled to sum to 1.
    """
    return _tempered(torch.cat([mean_softmax(each) for each in draws]), temperature).exp()


def probability_intervals(draws: Iterable[Tensor], temperature: float, level: float) -> Tensor:
    """Return the probabilities' central intervals (2, r, classes), given chunks of logit draws."""
    parts = []
    for each in draws:
        chances = (each if temperature == 1 else each / temperature).softmax(1)
        tail = int(chances.shape[2] * (1 - level) / 2)
        parts.append(sorted_last(chances)[..., [tail, -1 - tail]].movedim(2, 0))
    return torch.cat(parts, dim=1)


def class_sets(probabilities: Tensor, scores: Tensor | None, level: float) -> Tensor:
    """Return a mask (..., classes) of the set that holds a row's class with probability `level`.

    Conformal `scores` (1, n) are held-out rows' −P(own class), and the set has each class that
    scores no higher than their quantile. Without scores it has the fewest classes whose
    probabilities sum to `level` or more.
    """
    if scores is not None:
        return -probabilities <= _conformal_quantile(scores, level)[0]
    ordered, order = probabilities.sort(dim=-1, descending=True, stable=True)
    is_needed = ordered.cumsum(-1) - ordered < level
    return torch.zeros_like(is_needed).scatter_(-1, order, is_needed)


def calibrated_classes(
    summary: Summary, probabilities: Tensor, own: Tensor, counts: Tensor, method: str
) -> Summary:
    """Return a copy of a classifier's `summary` with conformal scores, or else a new temperature.

    The n held-out rows have these `probabilities` (n, classes) at a temperature of 1. `own` (n,)
    is the index of each row's true class, and `counts` (n,) says how many times the row counts.
    """
    if method != "conformal":
        temperature, _ = best_temperature(probabilities, own, counts)
        return replace(summary, temperature=temperature, scores=None)
    if counts.min() < counts.max():
        raise ValueError(
            "Conformal sets take no sample_weight, since their guarantee is for rows that "
            "count alike. Leave it out."
        )
    chances = _tempered(probabilities, summary.temperature).exp().gather(1, own[:, None])
    return replace(summary, scores=(-chances.T).sort(1).values)


def best_temperature(probabilities: Tensor, own: Tensor, counts: Tensor) -> tuple[float, float]:
    """Return the likeliest temperature on a grid, and the log density that it gains over 1.

    The held-out rows have these `probabilities` (n, classes), true classes `own` (n,) and `counts`
    (n,). The log temperature has a standard normal prior, without which rows that are all
    classified correctly would drive the temperature to 0.
    """

    def density(step: int) -> float:
        log = step * _LOG_TEMPERATURE_STEP
        fits = _tempered(probabilities, math.exp(log)).gather(1, own[:, None])[:, 0]
        return float(fits @ counts) - log**2 / 2

    steps = range(-_NUM_STEPS, _NUM_STEPS)  # the density rises, and then falls
    best = steps.start + bisect_left(steps, True, key=lambda k: density(k + 1) < density(k))
    return math.exp(best * _LOG_TEMPERATURE_STEP), density(best) - density(0)


def mean_softmax(draws: Tensor) -> Tensor:
    """Average the softmax over N logit `draws` (r, classes, N) and one that stands for their tails.

    Far from the training rows each draw is all but certain, and a class that no draw picks would
    get far less than the 1/N that N draws can resolve. The further draw is the mean of the logits,
    softened by their variance v as a normal law's would be: divided by √(1 + πv/8).
    """
    _, num_classes, count = draws.shape
    mean = draws.mean(2).double()
    mean -= mean.mean(1, keepdim=True)
    squares = draws.norm(dim=(1, 2)) ** 2 - num_classes * draws.mean(1).norm(dim=1) ** 2
    # The variance of the difference between two classes' logits, averaged over the pairs.
    variance = 2 * (squares / count - mean.square().sum(1)).relu()[:, None] / (num_classes - 1)
    softened = (mean / (1 + math.pi / 8 * variance).sqrt()).softmax(1)
    return (draws.softmax(1).sum(2) + softened) / (count + 1)


def _tempered(probabilities: Tensor, temperature: Tensor | float) -> Tensor:
    """Divide the logs of `probabilities` (n, classes) by `temperature`, and normalize the logs."""
    return (probabilities.clamp_min(_LEAST_PROBABILITY).log() / temperature).log_softmax(1)
