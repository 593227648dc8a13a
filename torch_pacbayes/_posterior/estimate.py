"""The posterior of one column of y, in the sampler's standardized units, and its intervals.

The coefficients of the p features are θ = s + b. A draw holds the sparse *slab* s and the noise
precision β. The *spike* b, a small effect of every feature, is Gaussian given a draw, and so are
the unpenalized terms: the intercept and the always-included features. So the posterior of any
linear function of the coefficients is an equal mixture of normals, with one *component* for each
draw. Moments and intervals are computed from that mixture, which is less noisy than drawing b.

The tensors are laid out as follows.

- `draws.index` and `draws.slab` (..., slots) hold each draw's active features and their
  coefficients. An empty *slot* has the index p and the value 0. `draws.flat()` merges the axes
  (chain, draw) into one of N draws.
- The *risk* is the object that holds the training features Φ, *compressed* to m rows with the same
  Gram matrix. `risk.columns` (p + 1, m) is Φᵀ over a row of zeros for the empty slots.
- The spike's scale τ is on a grid, and `draws.spike_index` is each draw's position on it, with 0
  for no spike. `risk.spike_dual` gives each draw a vector d (m,) with E[b | s] = Φᵀd, and
  `risk.spike_variance_along` gives β·Var[xᵀb | s] for vectors x, at each τ of the grid.

`estimate_from` turns a sampler's result into the `Estimate` that a fitted model stores. Each of a
classifier's logits has an estimate of its own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._design.statistics import AlwaysIncluded
from .._model.risk import Draws, Risk, combine
from .._model.target import Target
from .._support.tensors import chunks, gamma, map_tensors, spaced
from ..samplers._diagnostics import Diagnostics
from ..samplers._sampler import Sample, Selection
from .noise import NoiseLaw, NoiseScale

SIMILAR = 0.7
"""The correlation from which two features may carry the same effect."""
# A feature whose inclusion is under the first of these shares another's effect only if the two
# correlate by the second or more. A lower correlation may rest on a few rows, and in a new row the
# unlikely feature may go its own way.
_LEAST_PART, _NEAR_COPY = 0.05, 0.95
_MOST_COMPARED = 128  # likely features, with which a spike's columns are compared

_ROUNDED_SHARE = 1e-11  # what rounding can leave of 1 − Σ probabilities
_QUANTILE_POINTS = 4096  # the least number of points that stand for a mixture in an interval
_HIGHEST_LEVEL = 0.9999  # of an interval
_STRIDE = 1009  # a prime, by which the draws are shuffled before each is paired with a noise normal
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # whose multiples shuffle the quantiles evenly among the draws


class Points(NamedTuple):
    """r linear functions of the coefficients, such as the predictions at r rows."""

    features: Tensor  # (r, p) each function's factors on θ
    loadings: Tensor  # (r, 1 + rank) its factors on the unpenalized terms, in an orthonormal basis

    @property
    def leverage(self) -> Tensor:
        """The variance (r,) that the unpenalized terms add once a draw is given, over σ²."""
        return self.loadings.square().sum(1)


@dataclass(frozen=True)
class Reduction:
    """How the unpenalized terms were projected out of rows with learned weights."""

    center: Tensor  # (all features,) their weighted means
    scale: Tensor  # (all features,) what they were divided by
    always_included: AlwaysIncluded
    intercept_share: float  # the intercept's variance over the noise's
    intercept_doubt: float = 1.0  # a factor on that in its draws, for a long tail's unsure mean


@dataclass(frozen=True)
class Estimate:
    """The moments of θ = s + b, and enough draws to give its intervals."""

    mean: Tensor  # (p,)
    std: Tensor  # (p,)
    inclusion: Tensor  # (p,)
    selection: Selection  # the likeliest features, their correlations, and draws of the support
    noise_variance: Tensor  # ()
    draws: Draws  # (chain, draw)
    noise_draws: Tensor  # (chain, draw) the variance of a new row's noise
    scatter_draws: Tensor  # (chain, draw) the σ² that coefficients scatter with: 1/β for Gibbs
    risk: Risk  # gives the law of the spike. It has m = 0 rows if no draw has a spike
    diagnostics: Diagnostics
    shared_inclusion: Tensor  # (p,) each feature's inclusion plus that of similar features
    inclusion_warning: str | None = None  # given whenever the inclusion is read
    outlier_probability: Tensor | None = None  # (n,)
    noise_mixture: Tensor | None = None  # (2, K) normals' shares and variances/σ², or None
    noise_scale: NoiseScale | None = None  # as the left-out errors show it, if those were taken
    noise_law: NoiseLaw | None = None  # that intervals follow, if they are not the posterior's own
    set_aside: tuple[int, ...] | None = None  # the rows taken for mistakes, if any were sought
    reduction: Reduction | None = None  # if this response has row weights of its own

    def thinned(self, stride: int) -> "Estimate":
        """Return the estimate with only one in `stride` of each chain's draws."""
        kept = slice(None), slice(None, None, stride)
        noise, scatter = self.noise_draws[kept], self.scatter_draws[kept]
        return replace(self, draws=self.draws[kept], noise_draws=noise, scatter_draws=scatter)

    def coefficient_interval(self, level: float) -> Tensor:
        """Return each coefficient's central interval of probability `level`, as (2, p)."""
        draws, num_features = self.draws.flat(), len(self.mean)
        dual = self.risk.spike_dual(draws)
        bounds = self.mean.new_empty(2, num_features)
        for part in chunks(num_features, num_points(level)):
            features = torch.arange(num_features, device=bounds.device)[part]
            columns = self.risk.columns[features]
            mean = draws.select(features, num_features) + dual @ columns.T
            # Coefficient j is xᵀθ for a unit vector x, so Φx is column j and ‖x‖² is 1.
            variance = self.risk.spike_variance_along(columns, 1.0)[draws.spike_index]
            bounds[:, part] = mixture_interval(mean, variance / draws.precision[:, None], level)
        return bounds

    def interval_at(self, points: Points, level: float) -> Tensor:
        """Return the central interval (2, r) of each of the `points`, without a new row's noise."""
        scatter, leverage = self.scatter_draws.flatten()[:, None], points.leverage
        bounds = self.mean.new_empty(2, len(leverage))
        for part, mean, variance in self._components(points, num_points(level)):
            bounds[:, part] = mixture_interval(mean, variance + scatter * leverage[part], level)
        return bounds

    def interval_of_new_y(
        self, points: Points, weights: Tensor, extra_variance: Tensor, level: float
    ) -> Tensor:
        """Return the central interval (2, r) of a new y at each of the `points`.

        A point's noise variance is divided by its sample weight in `weights` (r,). `extra_variance`
        (r,) is any further variance of the prediction, such as that from clamping a feature.

        The leverage is multiplied by `noise_draws` here, and by `scatter_draws` in `interval_at`.
        The two differ under a fixed β or after a calibration. This interval is to cover a real y,
        so it takes the error of the unpenalized terms from the real noise, and not from the
        posterior's 1/β.
        """
        picks, multiples = self._noise_components(num_points(level))
        noise, leverage = self.noise_draws.flatten()[picks, None], points.leverage
        bounds = self.mean.new_empty(2, len(leverage))
        for part, mean, variance in self._components(points, num_points(level)):
            variance = variance[picks] + noise * (leverage[part] + multiples / weights[part])
            bounds[:, part] = mixture_interval(mean[picks], variance + extra_variance[part], level)
        return bounds

    def variance_at(self, points: Points) -> Tensor:
        """Return the posterior variance (r,) of the `points`, less what their leverage adds."""
        result = self.mean.new_empty(len(points.features))
        for part, mean, variance in self._components(points, _QUANTILE_POINTS):
            result[part] = mean.var(0) + variance.mean(0)
        return result

    def _noise_components(self, count: int) -> tuple[Tensor | slice, Tensor | float]:
        """Return the draw, and the noise variance over σ², of each component of a new y's law.

        Under Gaussian noise each draw is one component, and the result is (all draws, 1.0). Noise
        that is itself a mixture of normals gets `count` components, and each normal gets a number
        of them in proportion to its share. The results are then (`count`,) and (`count`, 1).
        """
        if self.noise_mixture is None:
            return slice(None), 1.0
        (shares, multiples), num_draws = self.noise_mixture, self.noise_draws.numel()
        # Each normal gets consecutive components, since `mixture_interval` gives any consecutive
        # components an even spread of quantiles.
        order = torch.arange(count, device=shares.device)
        normals = torch.searchsorted(shares.cumsum(0)[:-1], (order.double() + 0.5) / count)
        picks = spaced(num_draws, count, shares.device)[order * _STRIDE % count]
        return picks, multiples[normals, None]

    def _components(self, points: Points, width: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield slices of the `points`, with their means and variances (N, points) given each draw.

        The variances are the spike's, and leave out the leverage. The slices are short enough that
        the caller can hold `width` numbers for each point.
        """
        draws = self.draws.flat()
        dual = self.risk.spike_dual(draws)
        for part in chunks(len(points.features), width):
            x = torch.nn.functional.pad(points.features[part], (0, 1))  # a 0 for the empty slots
            projections = x @ self.risk.columns
            # The first term is xᵀs for each sparse draw, and the second is the spike's mean.
            mean = combine(x.T.contiguous(), draws.index, draws.slab) + dual @ projections.T
            if draws.unpenalized_fits is not None:  # as in a robust fit or a classifier
                mean.addmm_(draws.unpenalized_fits, points.loadings[part].T)
            variance = self.risk.spike_variance_along(projections, x.square().sum(1))
            yield part, mean, variance[draws.spike_index] / draws.precision[:, None]

    def coefficient_draws(self, generator: Generator) -> Iterator[tuple[slice, Tensor]]:
        """Yield draws of θ = s + b, for chunks of the flattened draws, each as (draws, p)."""
        draws, num_features = self.draws.flat(), len(self.mean)
        for part in chunks(len(draws.spike_index), num_features):
            slab = draws[part].dense(num_features)
            yield part, slab + self.risk.draw_spike(draws[part], generator)


def estimate_from(target: Target, sample: Sample) -> Estimate:
    """Condense a sampler's `sample` of the density `target` to the estimate that a model stores.

    The moments come from the sample's `population`, which is every draw with its probability. A
    sampler that sums over subsets may give an `exact_mean` to use instead, and an `extra_variance`
    to add. Intervals come from the `chains`, a bounded number of equally likely draws, which are
    copied.

    The compressed training rows are kept only if some draw has a spike, whose law needs them.
    """
    target = target.stored_form()  # a classifier's becomes a regression without noise
    population, probabilities, chains = sample.population, sample.probabilities, sample.chains
    risk = target.risk if population.spike_index.any() else target.risk.without_rows()
    mean, variance = _moments(risk, population, probabilities)
    mean = mean if sample.exact_mean is None else sample.exact_mean
    noise, noise_draws, scatter = target.estimate_noise(mean, population, probabilities, chains)
    outliers = sample.outlier_probability
    # A draw's own y on the compressed rows serves only the spike, so it goes with those rows.
    chains = chains if len(risk.y) else replace(chains, y=None)
    return Estimate(
        mean=mean,
        std=(variance + sample.extra_variance).sqrt(),
        inclusion=sample.inclusion.clone(),
        selection=sample.selection,
        noise_variance=noise,
        draws=map_tensors(lambda values: values.contiguous().clone(), chains),
        noise_draws=noise_draws,
        scatter_draws=scatter,
        risk=risk,
        diagnostics=sample.diagnostics,
        shared_inclusion=_shared_inclusion(risk, sample.selection, sample.inclusion),
        outlier_probability=outliers,
        noise_mixture=None if outliers is None else target.noise_mixture(outliers),
    )


def empty_estimate(num_features: int, noise_variance: Tensor, dof: int) -> Estimate:
    """Make the estimate that θ is 0 for certain, for a constant y or no column left to select.

    `noise_variance` was estimated on `dof` degrees of freedom, and its draws scatter accordingly.
    """
    zeros = noise_variance.new_zeros
    shape = (1, _QUANTILE_POINTS)
    index = torch.full((*shape, 1), num_features, device=noise_variance.device)
    half = zeros(shape) + dof / 2
    noise_draws = noise_variance * half / gamma(Generator(half.device).manual_seed(0), half)
    return Estimate(
        mean=zeros(num_features),
        std=zeros(num_features),
        inclusion=zeros(num_features),
        selection=Selection.empty(noise_variance),
        noise_variance=noise_variance,
        # One empty slot with a slab of 0, a precision of 1, and no spike.
        draws=Draws(index, zeros(*shape, 1), zeros(shape) + 1, zeros(shape).long()),
        noise_draws=noise_draws,
        scatter_draws=noise_draws,
        risk=Risk(zeros(num_features + 1, 0), zeros(0), zeros(1), zeros(1, 0)),
        # It has converged, with no error in the fit or the inclusion.
        diagnostics=Diagnostics(True, 0.0, 0.0, rhat=1.0, ess=float(_QUANTILE_POINTS), num_steps=0),
        shared_inclusion=zeros(num_features),
    )


def conditional_means(risk: Risk, draws: Draws) -> Tensor:
    """Return the mean of θ given each flat draw, E[θ | s] = s + E[b | s], as (N, p)."""
    slab = draws.dense(risk.num_features)
    return slab + risk.spike_dual(draws) @ risk.columns[:-1].T if draws.spike_index.any() else slab


def _moments(risk: Risk, draws: Draws, probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of θ, each (p,), with the spike averaged in closed form.

    With d the `spike_dual`, E[θ | s] = s + Φᵀd. Its variance over the flat `draws`, which have
    these `probabilities` (N,), is added to the mean of Var[b | s].

    Both s and d are centred before they are squared, since E[θ²] − E[θ]² would lose its digits when
    a mean is many standard deviations from zero. The covariance of d is summed on the m rows and
    mapped through Φ afterwards, so each draw is multiplied with its active columns, and not with
    all p.
    """
    index, columns = draws.index.flatten(), risk.columns

    def summed(values: Tensor) -> Tensor:
        """Sum `values` (N, slots) for each feature, over the draws in which it is active."""
        terms = (probabilities[:, None] * values).flatten()
        return probabilities.new_zeros(len(columns)).index_add_(0, index, terms)

    mean = summed(draws.slab)
    absent = (1 - summed(torch.ones_like(draws.slab))).clamp_min(0)
    absent = absent.where(absent > _ROUNDED_SHARE, 0.0)
    variance = summed((draws.slab - mean[draws.index]).square()) + absent * mean.square()
    if not draws.spike_index.any():
        return mean[:-1], variance[:-1]

    num_rows = len(risk.y)
    parts = list(chunks(len(probabilities), num_rows * draws.index.shape[1]))
    dual_mean = torch.stack([probabilities[p] @ risk.spike_dual(draws[p]) for p in parts]).sum(0)
    covariance, cross = probabilities.new_zeros(num_rows, num_rows), torch.zeros_like(draws.slab)
    for part in parts:
        deviations = risk.spike_dual(draws[part]) - dual_mean
        covariance.addmm_(deviations.T * probabilities[part], deviations)
        cross[part] = (risk.select(draws.index[part]) @ deviations[:, :, None])[:, :, 0]
    variance += 2 * summed(draws.slab * cross)
    mean_variances = torch.zeros_like(risk.spike_variances)
    mean_variances.index_add_(0, draws.spike_index, probabilities / draws.precision)
    for part in chunks(len(columns), num_rows):
        between = variance[part] + torch.linalg.vecdot(columns[part] @ covariance, columns[part])
        within = mean_variances @ risk.spike_variance_along(columns[part], 1.0)
        variance[part] = between.clamp_min(0) + within
    return (mean + columns @ dual_mean)[:-1], variance[:-1]


def _shared_inclusion(risk: Risk, selection: Selection, inclusion: Tensor) -> Tensor:
    """Return, for each feature, its `inclusion` (p,) plus that of the features similar to it.

    Correlated features split the inclusion of one effect, so that none of them is likely alone. Two
    are similar at an absolute correlation of `SIMILAR`, or of `_NEAR_COPY` if the feature whose
    total is taken is unlikely. The `selection` has those correlations for its *candidates*, which
    are the likeliest features in falling order.

    A spike gives a part of an effect even to a feature that is active in no draw. So if there is a
    spike, which is when the `risk` has rows, every feature is compared with the leading candidates.
    """
    candidates, totals = selection.candidates, inclusion.clone()
    least = torch.where(inclusion >= _LEAST_PART, SIMILAR, _NEAR_COPY)[:, None]
    is_similar = selection.correlations >= least[candidates]
    totals[candidates] = is_similar.to(totals) @ inclusion[candidates]
    if not len(risk.y):
        return totals
    likeliest = candidates[:_MOST_COMPARED]
    units = torch.nn.functional.normalize(risk.select(likeliest).float(), dim=1)
    for part in chunks(len(totals), len(risk.y) + len(likeliest)):
        columns = torch.nn.functional.normalize(risk.columns[:-1][part].float(), dim=1)
        is_similar = (columns @ units.T).abs_() >= least[part]
        totals[part] = totals[part].maximum(is_similar.float() @ inclusion[likeliest].float())
    return totals


def num_points(level: float) -> int:
    """Return the number of points behind an interval: 4096, or more to have ten in each tail."""
    if level > _HIGHEST_LEVEL:
        raise ValueError(
            f"level must be at most {_HIGHEST_LEVEL}, but got {level}: the draws cannot resolve "
            "tails that thin."
        )
    return max(_QUANTILE_POINTS, int(20 / (1 - level)))


def mixture_interval(mean: Tensor, variance: Tensor, level: float) -> Tensor:
    """Return central intervals (2, r) of r equal mixtures of normals, given as (components, r).

    Each component is paired with evenly spread normal quantiles, and the bounds are order
    statistics of those points. That needs no root finding, and a point mass at zero gives a bound
    of exactly zero.
    """
    count = num_points(level)
    if len(mean) > count:
        kept = spaced(len(mean), count, mean.device)
        mean, variance = mean[kept], variance[kept]
    mean, std = mean.T.contiguous(), variance.sqrt().T.contiguous()
    tail = min(round(count * (1 - level) / 2), count // 2 - 1) + 1
    lower, upper = (
        sign * _nth_lowest(sign * mean, std, _layers(count, mean.shape[1], sign, mean.device), tail)
        for sign in (1, -1)
    )
    return torch.stack([lower, upper])


@lru_cache(maxsize=8)
def _layers(count: int, num_components: int, sign: int, device: torch.device) -> Tensor:
    """Give each of the components some of `count` normal quantiles, as (layers, components).

    The quantiles are multiplied by `sign` and shuffled, and each component gets a nearly equal
    number of them. A component's column lists its quantiles in rising order, and then NaN if it has
    fewer than others.
    """
    points = torch.arange(count, device=device)
    ranks = (points.double() * _GOLDEN_RATIO).frac().argsort().argsort()
    components = spaced(num_components, count, device)  # each point's, rising: 0, 0, 1, 1, …
    layers = points - torch.searchsorted(components, components)
    table = torch.full((int(layers.max()) + 1, num_components), torch.nan, device=device).double()
    table[layers, components] = sign * torch.special.ndtri((ranks.double() + 0.5) / count)
    return table.sort(0).values


def _nth_lowest(mean: Tensor, std: Tensor, layers: Tensor, n: int) -> Tensor:
    """Return the n-th lowest (r,) of the points mean + std·quantile, in each of r mixtures.

    `mean` and `std` are (r, components), with a row for each mixture. The lowest points are mostly
    in the first few of the `layers` of quantiles. A row is settled once no point of the next layer
    is under its n-th lowest so far, and most rows never see the other layers.
    """
    bounds, rows = mean[:, 0].clone(), torch.arange(len(mean), device=mean.device)
    lowest, start, end = mean[:, :0], 0, math.ceil(3 * n / mean.shape[1])
    while len(rows):
        points = torch.addcmul(mean[:, None], std[:, None], layers[start:end]).flatten(1)
        lowest = _lowest(torch.cat([lowest, points], dim=1) if start else points, n)
        bounds[rows] = lowest[:, -1]
        if end >= len(layers):
            break
        coming = torch.addcmul(mean, std, layers[end]).nan_to_num_(math.inf).amin(1)
        unsettled = (coming < lowest[:, -1]).nonzero()[:, 0]
        rows, mean, std, lowest = (v.index_select(0, unsettled) for v in (rows, mean, std, lowest))
        start, end = end, 2 * end
    return bounds


def _lowest(points: Tensor, n: int) -> Tensor:
    """Return the n lowest `points` of each row, with the highest of them last.

    NaN is above all else. `points` may be reordered in place.
    """
    if not points.is_cpu or torch.compiler.is_compiling():
        return points.topk(n, largest=False).values
    points.numpy().partition(n - 1)  # several times as fast as torch's selection
    return points[:, :n]
