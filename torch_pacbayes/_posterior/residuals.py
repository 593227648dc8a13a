"""The left-out errors of one response, measured against their own scale.

A *left-out error* is a training row's y less its prediction from all the other rows. The row's
*score* is that error over the *spread* that such a row's error should have. Its *distance* is how
far the score lies from the median one, in *usual errors*, which are robust standard deviations. A
row far beyond all the others, with a gap before it, is taken for a *mistake*. A long tail has no
such gap, and belongs to the noise.

`Residuals` serves the fit, which weights the rows by it, the intervals, and the check of the model.
"""

import math
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor

from .left_out import LeftOut
from .noise import CHANCE_MISFIT, NoiseLaw, fit_law, fit_scale, normal_misfit, student_quantile

_FEWEST_ROWS = 10  # fewer show nothing of the noise's shape
_NORMAL_QUANTILE = 1.2816  # the quantile 0.8 of |e|, for a standard normal e
_CHANCE = 0.002  # that Gaussian noise has an outlier in any of its rows
_LEAST_DISTANCE = 6.0  # of an outlier, however few the rows
_MOST_TIES = 0.3  # the share of the rows that have one y, beyond which y is called tied
_MOST_MISTAKES = 0.2  # as a share of the rows
# A gap is a factor between two neighbouring distances. It must be as large as the nearer distance,
# since a long tail is sparse by itself, but within these bounds. A tied y takes the larger one.
_LEAST_GAP, _MOST_GAP = 3.0, 10.0
_FARTHEST_PART = 40.0  # times the quantile 0.8 of y's own deviations
_SURE_DISTANCE = 1000.0  # beyond which all gaps are taken at once
_ONE_SIDED = 2.5  # standard errors, by which the signs of some errors must favour one side
_TAIL, _CLEAR_MISFIT = 3.0, 5.0  # the distance at which a tail starts, and its least misfit
# The noise is uneven if the log of its scale has this spread, and its terms have this evidence.
_LEAST_UNEVENNESS, _LEAST_EVIDENCE = 0.2, 12.0
_MOST_MISMATCH = 1.5  # over √n: the log of the errors' variance over the posterior's
_MOST_ROWS_NAMED = 10_000


class Residuals:
    """The n left-out errors in `left`, with their scale, their scores and their distances.

    Attributes:
        sample: Picks the rows that are a fair sample of those that the fit used.
        is_tied: Whether many rows share one y, as counts and claims do.
        is_readable: Whether the errors are enough, and more than rounding, to show their shape.
        sizes: The scale (n,) of each row's noise, at a weight of 1.
    """

    def __init__(self, left: LeftOut) -> None:
        self.left, is_random = left, left.rows.is_random
        is_fair = is_random & left.is_fitted
        self.sample = sample = slice(None) if is_fair.all() else is_fair
        values, counts = left.raw_y[sample].unique(return_counts=True)
        self.is_tied = bool(counts.max() > _MOST_TIES * counts.sum())
        self.is_readable = len(is_random) >= _FEWEST_ROWS and not left.is_rounding

        rows = left.predictions, left.features, left.errors, left.weights, left.variances
        fair = [each[sample] for each in rows]
        self.scale, self._evidence = fit_scale(
            fair, left.noise_variance, self.is_tied, left.redundancy
        )
        self.sizes = self.scale.at(left.predictions, left.features)
        self.spreads = self.scale.spread(self.sizes, 1 / left.weights, left.variances)
        # A row with a far x says nothing of the noise. Nor is it a mistake, since a fit without it
        # would predict all such rows wildly.
        self.scores = (left.errors / self.spreads).where(~left.is_wild, 0.0)

        # The errors of rows that share their y say nothing of how far an error can be.
        self._is_untied = (left.raw_y != values[counts.argmax()]) | (not self.is_tied)
        self._median = self.scores[sample].median()
        usual = (self.scores - self._median).abs()[self._is_untied & is_random]
        quantile = float(usual.quantile(0.8)) if len(usual) else 1.0
        self._usual_error = max(quantile, 1e-100) / _NORMAL_QUANTILE
        self.distances = self.distances_of(self.scores)

    def distances_of(self, scores: Tensor) -> Tensor:
        """Return how many usual errors each of `scores` lies from the median score."""
        return (scores - self._median).abs() / self._usual_error

    def precisions(self, sizes: Tensor) -> Tensor:
        """Return 1/scale² for noise of these `sizes`. No row is taken as surer than the fit is."""
        return 1 / (sizes.square() + self.left.median_variance)

    @property
    def is_uneven(self) -> bool:
        """Whether the noise's scale clearly differs between rows, and by enough to matter."""
        is_clear = self._evidence > _LEAST_EVIDENCE
        return is_clear and bool(self.sizes[self.sample].log().std() > _LEAST_UNEVENNESS)

    @cached_property
    def is_normal(self) -> bool:
        """Whether the scores could be those of Gaussian noise."""
        return not normal_misfit(self.scores[self.sample]) > CHANCE_MISFIT * self.left.redundancy

    @property
    def tail_share(self) -> float:
        """The share of the squared distances, less mistakes, that is in a clearly long tail."""
        squares = self.distances[is_kept := self.distances < self.gap].square()
        if not normal_misfit(self.scores[is_kept]) > _CLEAR_MISFIT * self.left.redundancy:
            return 0.0
        return float(squares[squares > _TAIL**2].sum() / squares.sum())

    def is_one_sided(self, marked: Tensor) -> bool:
        """Say whether the errors of the `marked` rows (n,) clearly favour one sign."""
        return bool(self.scores[marked].sign().sum().abs() > _ONE_SIDED * marked.sum().sqrt())

    @cached_property
    def gap(self) -> float:
        """The distance beyond which a row is a mistake, which is infinite if there is no gap."""
        if self.distances.max() < (farthest := farthest_by_chance(len(self.distances))):
            return math.inf
        ordered, order = self.distances.where(self._is_untied, 0.0).sort(descending=True)
        count = int(_MOST_MISTAKES * int(self._is_untied.sum()))
        far, near = ordered[:count], ordered[1 : count + 1]
        least = near * near.clamp(_MOST_GAP if self.is_tied else _LEAST_GAP, _MOST_GAP)
        # An ordinary error in a row whose noise is small is no mistake, however far its score.
        errors = self.left.errors * self.left.weights.sqrt()
        sizes = (errors - errors[self.sample].median()).abs()
        unscaled = sizes[order[:count]] * _NORMAL_QUANTILE / sizes[self.sample].quantile(0.8)
        gaps = (far * near).sqrt()[(far > least) & (far.minimum(unscaled) > farthest)].tolist()
        bands = zip(gaps, [math.inf, *gaps], strict=False)
        gaps = [low for low, high in bands if not self._is_part(low, high, sizes)]
        # The worst mistakes can hide a rare category's effect, whose rows then look like mistakes
        # too. So those beyond a lower gap wait for a fit without the worst.
        worst = min(_SURE_DISTANCE, float(self.distances[self.left.is_fitted].max()))
        return max((gap for gap in gaps if gap < worst), default=min(gaps, default=math.inf))

    def _is_part(self, low: float, high: float, sizes: Tensor) -> bool:
        """Say whether the rows between two gaps are a real part of y, given all errors' `sizes`.

        Several zeros are. So are many rows on one side, unless they share one value, as a code for
        a gap does, or lie far beyond y's own spread, as numbers in the wrong unit do.
        """
        band, left = (low < self.distances) & (self.distances < high), self.left
        values, y = left.raw_y[band], left.y[self.sample]
        if len(values.unique()) == 1:
            return len(values) > 1 and not values.any()
        reach = _FARTHEST_PART * (y - y.median()).abs().quantile(0.8) * left.weights.median().sqrt()
        return self.is_one_sided(band) and bool(sizes[band].max() < reach)

    def row_numbers(self, marked: Tensor) -> tuple[int, ...]:
        """Return the user's numbers of the `marked` rows (n,), the farthest first."""
        order = self.distances[marked].argsort(descending=True, stable=True)[:_MOST_ROWS_NAMED]
        return tuple(self.left.rows.rows.numbers[marked.cpu()][order.cpu()].tolist())

    def law(self, center: Tensor, unit: Tensor, is_mistake: Tensor) -> NoiseLaw:
        """Return the law of a new row's score, for a y that had this `center` and `unit`.

        New rows may or may not hold such mistakes as the training rows (n,) did. So every second
        one counts, as if it lay at the end of the other rows' scores.
        """
        left, is_kept = self.left, ~is_mistake
        is_counted = left.rows.is_random & (is_kept | (is_mistake.cumsum(0) % 2 == 0))
        scores = self.scores.clamp(*self.scores[is_kept].aminmax())[is_counted]
        # The scale was fitted to these same errors, which flatters it by a row for each term.
        scores = scores * (1 + len(self.scale.features) / len(scores))
        rows = left.raw_y, center + unit * left.predictions, unit * self.spreads
        law = fit_law(scores, *(each[is_kept] for each in rows))
        # The posterior's own intervals stay, unless the errors differ from what it expects.
        squares = left.errors.square() / (left.noise_variance / left.weights + left.variances)
        is_off = squares[is_counted].mean().log().abs() > _MOST_MISMATCH / math.sqrt(len(scores))
        is_shaped = len(law.atoms) or law.bounds.isfinite().any() or not self.is_normal
        return replace(law, is_needed=bool(is_off or is_shaped or self._evidence))


def farthest_by_chance(count: int) -> float:
    """Return a distance, in usual errors, that the largest of `count` normal errors seldom passes.

    It is a quantile of Student's t, because the usual error is itself estimated. A quantile makes
    use of about half of the errors' degrees of freedom.
    """
    score = torch.tensor(NormalDist().inv_cdf(_CHANCE / (2 * count)), device="cpu")
    return max(_LEAST_DISTANCE, float(student_quantile(score, max(3.0, count / 2))))
