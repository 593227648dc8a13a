"""A regression's noise as its left-out errors show it: its scale, and the shape of its law.

A *left-out error* is a training row's y less its prediction from all the other rows. A new y is

    prediction + spread·score,    spread² = scale²/weight + about the variance of the prediction.

The *scale* is a function of the prediction and of a few features. The *score* has one law for all
rows, which may be skewed or heavy-tailed. Both shrink to even Gaussian noise unless the errors
clearly show otherwise. All is in the standardized units of the fit, except where y's are named.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.tensors import normal

CHANCE_MISFIT = 3.5
"""The `normal_misfit` that Gaussian errors seldom pass."""

# The scale. Its knots are at these quantiles of the predictions.
_KNOTS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
_FLOOR, _CEILING = 0.4, 8.0  # of an error's size, in typical errors, before its log is taken
_CENTERING_STEPS = 6
_BLUR = 5.0  # typical errors over √n, by which a left-out prediction is blurred
_USUAL_VARIANCE = 4  # times the quantile 0.99 of the left-out predictions' variances
_ROWS_A_TERM, _MOST_TERMS = 15, 24
_HALF_EVIDENCE = 3.0  # at which the slopes are halved
_LEAST_SQUARE = 7.0  # the squared z-score that a term needs, or 2 + 2·log p for one of p features

# The law. It is stored as its quantiles at these normal scores, which reach the level 0.9999.
_REACH, _NUM_QUANTILES = 4.0, 81
_LEAST_TIES, _LEAST_TIED_SHARE = 4, 0.03  # of the rows, that make a value of y an atom
_NEAR_MISS = 0.3  # spreads, over 1 less its share: an end so near an atom takes it in
_CALIBRATED = 1.25, 2.05  # the normal scores between which a calibration counts its misses
_BISECTIONS = [math.exp(12 * 0.5**halving) for halving in range(24)]  # of a factor up to e^±24
_ROUND_BOUNDS = (0.0, 1.0, 100.0)
_LEAST_CROSSINGS = 3.0  # the rows that would lie past a bound, if there were none


@dataclass(frozen=True)
class NoiseScale:
    """The size of the noise in a row of weight 1: a curve in the prediction, times one in xᵀγ."""

    knots: Tensor  # (K,) rising predictions
    sizes: Tensor  # (K,) the curve at the knots
    features: Tensor  # (q,) the x, among the features that a sampler can select
    slopes: Tensor  # (q,) γ
    bends: Tensor  # (2, K) rising values of xᵀγ, and the log of its curve at each
    noise_variance: float  # σ², with which the posterior's variances were computed
    usual_variance: float  # of a prediction, beyond which a row is far from the training rows

    def spread(self, sizes: Tensor, factors: Tensor, variances: Tensor) -> Tensor:
        """Return the expected size (n,) of the errors of rows whose noise has these `sizes`.

        `factors` multiply the noise's variance, as 1/weight does. `variances` are those of the
        predictions. Among the training rows a prediction is as sure as the noise around it is
        small, so up to its usual size that variance follows the scale too.
        """
        usual = variances.clamp_max(self.usual_variance)
        return (
            sizes.square() * (factors + usual / self.noise_variance) + (variances - usual)
        ).sqrt()

    def at(self, predictions: Tensor, features: Tensor) -> Tensor:
        """Return the scale (n,) of rows with these `predictions` (n,) and `features` (n, p).

        The curve is linear between its knots. Past the ends its last segment goes on if it rises
        outward, and stays level if it would fall.
        """
        left, share = _segments(self.knots, predictions)
        slope = self.sizes[left + 1] - self.sizes[left]
        curve = self.sizes[left] + (slope * share).maximum(slope * share.clamp(0, 1))
        index = features[:, self.features] @ self.slopes
        return curve * _interpolate(self.bends[0], self.bends[1], index).exp()


@dataclass(frozen=True)
class NoiseLaw:
    """The law of a new row's score, and what is known of the values that y can take."""

    quantiles: Tensor  # (81,) at evenly spaced normal scores, from −4 to 4
    atoms: Tensor  # (a, 2) each value that many rows share, in y's units, and their share
    bounds: Tensor  # (2,) those that y evidently has, in its units, and else infinite
    is_needed: bool = True  # False while the posterior's own intervals are as good, and more exact

    def interval(
        self, predictions: Tensor, spreads: Tensor, doubts: Tensor, level: float
    ) -> Tensor:
        """Return the central intervals (2, r), given `predictions` and `spreads` in y's units.

        `doubts` are the standard deviations of a further error, which is normal and not of this
        law.
        """
        tails = torch.special.ndtri(spreads.new_tensor([1 - level, 1 + level]) / 2)
        scores = _interpolate(_normal_scores(spreads), self.quantiles, tails)
        middle = predictions + spreads * scores.mean()
        reach = torch.hypot(spreads * scores.diff() / 2, doubts * tails[1])
        lower, upper = middle - reach, middle + reach
        # Where many rows share a value, an end that only just misses it would lose them all.
        for atom, share in self.atoms:
            near = _NEAR_MISS * spreads / (1 - share)
            lower = lower.where(atom < lower - near, lower.minimum(atom))
            upper = upper.where(atom > upper + near, upper.maximum(atom))
        return torch.stack([lower, upper]).clamp(*self.bounds)

    def rescaled(self, scores: Tensor) -> "NoiseLaw":
        """Return this law times the factor at which it misses the right share of some `scores`.

        The share is averaged over the levels from 0.8 to 0.95. Matching a variance instead would
        let a long tail move the short side's end, where the scores are dense.
        """
        grid = _normal_scores(scores)
        is_used = (grid > _CALIBRATED[0]) & (grid < _CALIBRATED[1])
        lower, upper = self.quantiles.flip(0)[is_used, None], self.quantiles[is_used, None]
        # A new score falls beyond the k-th last of m with the probability k/(m + 1).
        wanted = (2 * torch.special.ndtr(-grid[is_used]).mean() * (len(scores) + 1) - 0.5).relu()
        factor = scores.new_ones(())
        for step in _BISECTIONS:
            misses = ((scores < factor * lower) | (scores > factor * upper)).sum() / len(lower)
            factor = factor * torch.where(misses > wanted, step, 1 / step)
        return replace(self, quantiles=self.quantiles * factor, is_needed=True)


def fit_scale(
    rows: Sequence[Tensor], noise: float, is_tied: bool, redundancy: float
) -> tuple[NoiseScale, float]:
    """Fit the scale to n rows' left-out errors. Also return the evidence that it is not level.

    The `rows` are their predictions, features (n, p), errors, weights, and the predictions'
    variances under a fit with the `noise` variance. y `is_tied` if many rows share one value. Only
    one in `redundancy` of the rows counts as evidence.

    This is a stepwise regression of the errors' log sizes on hinges of the prediction and on the
    features. If no term is clear, the scale is level at the errors' root mean square.
    """
    predictions, features, errors, weights, variances = rows
    errors, count = errors / (1 / weights + variances / noise).sqrt(), len(errors)
    ranks = errors.new_tensor(_KNOTS)
    # A left-out prediction leans away from its own y. Under a weak signal it would give y away.
    blur = normal(torch.Generator(errors.device).manual_seed(0), errors, count)
    predictions = predictions + _BLUR * _typical(errors.abs()) / math.sqrt(count) * blur
    steps = ranks[:, None] - ranks
    hinges = torch.cat([steps[:, :-1], -steps[:, 1:-1]], dim=1).relu()  # by their values at knots
    hinges = hinges[:, count * hinges.amax(0) >= _ROWS_A_TERM]  # those that enough rows rise on

    def knots_and_hinges(values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the knots of some `values` (n,), and the hinges (n, h) at those values."""
        left, share = _segments(knots := values.quantile(ranks), values)
        return knots, hinges[left].lerp(hinges[left + 1], share.clamp(0, 1)[:, None])

    knots, at_rows = knots_and_hinges(predictions)
    index, fit, logs, evidence = _stepwise(at_rows, features, errors, is_tied, redundancy)
    curve = hinges[:, index[index < 0]] @ fit[1:][index < 0] + fit[0]
    index, slopes, errors = index[index >= 0], fit[1:][index >= 0], errors / logs.exp()
    # The noise may jump or level off along xᵀγ, so a second regression bends that line.
    bends, at_rows = knots_and_hinges(features[:, index] @ slopes)
    terms, fit, logs, _ = _stepwise(at_rows, features[:, :0], errors, is_tied, redundancy)
    bends = torch.stack([bends, bends + hinges[:, terms] @ fit[1:] + fit[0]])

    sizes = errors.abs() / logs.exp()
    level = sizes.clamp(1e-100, float(_CEILING * _typical(sizes))).square().mean().sqrt()
    usual = _USUAL_VARIANCE * float(variances.quantile(0.99))
    return NoiseScale(knots, level * curve.exp(), index, slopes, bends, noise, usual), evidence


def _stepwise(
    hinges: Tensor, features: Tensor, errors: Tensor, is_tied: bool, redundancy: float
) -> tuple[Tensor, Tensor, Tensor, float]:
    """Regress the log scale of n `errors` on those of the `hinges` and `features` that are clear.

    Returns the q terms, in which a hinge has a negative index; the intercept and their slopes
    (1 + q,); the fitted log scales (n,); and the *evidence*, which is what the terms' squared
    z-scores have beyond what they need.
    """
    count, terms, first = len(errors), (hinges, features), hinges.shape[1]
    norms = torch.cat([t.norm(dim=0) ** 2 - count * t.mean(0) ** 2 for t in terms])
    norms = redundancy * norms.where(norms > 1e-12 * norms.sum(), math.inf)
    least = torch.full_like(norms, max(_LEAST_SQUARE, 2 * math.log(1 + features.shape[1]) + 2))
    least[:first] = _LEAST_SQUARE
    chosen: list[int] = []
    columns, fit, evidence = errors.new_ones(count, 1), errors.new_zeros(1), 0.0
    for _ in range(min(_MOST_TERMS, count // _ROWS_A_TERM) if len(norms) else 0):
        working = _log_sizes(errors, columns @ fit, is_tied)
        squares = torch.cat([working @ t for t in terms]) ** 2 / norms / (working.var() + 1e-100)
        best = int((squares - least).argmax())
        if (is_clear := squares[best] > least[best]) and best - first not in chosen:
            chosen.append(best - first)
            evidence += float(squares[best] - least[best])
            columns = torch.column_stack([columns, terms[best >= first][:, best - first]])
            fit = torch.cat([fit, fit.new_zeros(1)])
        gram = columns.T @ columns  # for one step of Fisher scoring
        fit = fit + torch.linalg.solve(gram + 1e-6 * gram.diagonal().diag(), working @ columns)
        if not is_clear:
            break
    fit = fit * evidence / (evidence + _HALF_EVIDENCE)  # a term that only just passed is overrated
    return errors.new_tensor(chosen).long(), fit, columns @ fit, evidence


def _log_sizes(errors: Tensor, log_scales: Tensor, is_tied: bool) -> Tensor:
    """Return what each of n `errors` says its log scale is short by, with the mean taken off.

    Sizes are taken from the centre at which the logs' mean is least. From anywhere else, those of
    skewed errors would follow small faults of the fit. For a tied y they are taken from zero.
    """
    inverses = (log_scales.mean() - log_scales).exp()
    # The centre shrinks with a small scale. If it grew with a large one, the fit could run away.
    errors, shares = errors * inverses, inverses.clamp_max(1) * (not is_tied)
    errors = errors - shares * errors.median()
    errors = errors / _typical(errors.abs())
    for _ in range(0 if is_tied else _CENTERING_STEPS):
        pulls = shares / (errors.square() + _FLOOR**2)
        errors = errors - shares * (pulls @ errors / (pulls @ shares))
    squares = errors.square().clamp_max(_CEILING**2) + _FLOOR**2
    logs = squares.log() / 2
    return (logs - logs.mean()) / (1 - _FLOOR**2 / squares).mean().clamp_min(0.5)


def _quantiles(scores: Tensor) -> Tensor:
    """Return the quantiles of a new score, given n `scores`.

    Normal scores give Student's t. Others give their own quantiles, so that the i-th lowest of n
    has the probability i/(n + 1) below it, drawn toward Student's as far as the misfit may be
    chance.
    """
    count, ordered, grid = len(scores), scores.sort().values, _normal_scores(scores)
    expected, misfit = _expected_scores(scores), normal_misfit(ordered)
    sizes = scores.abs().clamp_max(_CEILING * _typical(scores.abs()))
    student = sizes.square().mean().sqrt() * grid.sign() * student_quantile(grid, count - 1)
    if not misfit > CHANCE_MISFIT:
        return student
    # Beyond the scores each tail goes on as steeply as it rose over its last unit of normal score.
    ends, inner = expected[[0, -1]], expected[[0, -1]] + grid.new_tensor([1, -1])
    slopes = (ordered[[0, -1]] - _interpolate(expected, ordered, inner)).abs()
    beyond = (grid - grid.clamp(*ends)) * slopes[(grid > 0).long()]
    own = _interpolate(expected, ordered, grid) + beyond
    return own.lerp(student, (CHANCE_MISFIT / misfit) ** 2)


def fit_law(scores: Tensor, y: Tensor, predictions: Tensor, spreads: Tensor) -> NoiseLaw:
    """Fit the law to `scores`, and to some rows' `y`, `predictions` and `spreads` in y's units.

    A bound is *evident* if no y lies past it, though several would without it. The candidates are
    0, 1 and 100, and an end of y's range on which rows pile up.
    """
    values, counts = y.unique(return_counts=True)
    is_atom = counts >= max(_LEAST_TIES, _LEAST_TIED_SHARE * len(y))
    atoms = torch.stack([values, counts.double() / len(y)], dim=1)[is_atom]
    bounds, grid, quantiles = [-math.inf, math.inf], _normal_scores(y), _quantiles(scores)
    for end, sign in ((0, -1), (-1, 1)):
        piled = [float(values[end])] if counts[end] >= max(_LEAST_TIES, len(y) / 100) else []
        round_ones = [each for each in _ROUND_BOUNDS if sign * (each - values[end]) >= 0]
        for bound in sorted([*piled, *round_ones], reverse=sign < 0)[:1]:  # the nearest
            normal_scores = _interpolate(quantiles, grid, (bound - predictions) / spreads)
            if torch.special.ndtr(-sign * normal_scores).sum() - len(y) / 1e4 >= _LEAST_CROSSINGS:
                bounds[end] = bound
    return NoiseLaw(quantiles, atoms, y.new_tensor(bounds))


def normal_misfit(scores: Tensor) -> float:
    """Return n·(1 − r²), for the correlation r in a normal probability plot of n `scores`."""
    pairs = torch.stack([scores.sort().values, _expected_scores(scores)])
    return len(scores) * (1 - float(torch.corrcoef(pairs)[0, 1]) ** 2)


def student_quantile(normal_score: Tensor, dof: float) -> Tensor:
    """Approximate the size of the quantile of Student's t that matches each `normal_score`."""
    return (dof * (normal_score**2 * (dof - 1.45) / (dof - 1) ** 2).expm1()).sqrt()


def _typical(sizes: Tensor) -> Tensor:
    """Return the mean of some errors' `sizes`, with the largest capped."""
    return sizes.clamp_max(5 * sizes.quantile(0.9)).mean().clamp_min(1e-100)


def _normal_scores(like: Tensor) -> Tensor:
    """Return the normal scores of a law's stored quantiles, typed and placed as `like`."""
    return torch.linspace(-_REACH, _REACH, _NUM_QUANTILES, dtype=like.dtype, device=like.device)


def _expected_scores(like: Tensor) -> Tensor:
    """Return the normal quantiles at 1/(n + 1) … n/(n + 1), for the n values in `like`."""
    ranks = torch.arange(1, len(like) + 1, dtype=like.dtype, device=like.device)
    return torch.special.ndtri(ranks / (len(like) + 1))


def _segments(knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each value's nearest segment of the rising `knots`, and how far along it lies."""
    left = torch.searchsorted(knots.contiguous(), values).clamp(1, len(knots) - 1) - 1
    return left, (values - knots[left]) / (knots[left + 1] - knots[left]).clamp_min(1e-100)


def _interpolate(knots: Tensor, heights: Tensor, values: Tensor) -> Tensor:
    """Interpolate the `heights` at the `knots` linearly, and stay level beyond the ends."""
    left, share = _segments(knots, values)
    return heights[left].lerp(heights[left + 1], share.clamp(0, 1))
