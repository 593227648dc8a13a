"""The posterior for one column of y, in the sampler's units.

Which features share an effect, though none of them is likely on its own.

Intervals of mixtures of normals.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._model import prior as spike
from .._model.risk import Draws, Risk, combine
from .._model.target import Target
from .._support.tensors import chunks, gamma, map_tensors, spaced
from ..samplers._diagnostics import Diagnostics
from ..samplers._sampler import Sample, Selection

_ROUNDED_SHARE = 1e-11  # what rounding can leave of 1 − Σ probabilities
_STRIDE = 1009  # a prime, which deals the draws out over the normals of a mixture


class Points(NamedTuple):
    """r linear functions of the coefficients, such as the predictions at r rows."""

    features: Tensor  # (r, p) what each takes of θ
    loadings: Tensor  # (r, 1 + rank) and of the flat part, in its orthonormal coordinates

    @property
    def leverage(self) -> Tensor:
        """The variance (r,) that the flat part adds once a draw is given, over σ²."""
        return self.loadings.square().sum(1)


@dataclass(frozen=True)
class Estimate:
    """The moments of θ = s + b, and enough draws to give its intervals."""

    mean: Tensor  # (p,)
    std: Tensor  # (p,)
    inclusion: Tensor  # (p,)
    selection: Selection
    noise_variance: Tensor  # ()
    draws: Draws  # (chain, draw)
    noise_draws: Tensor  # (chain, draw) variances
    scatter_draws: Tensor  # (chain, draw) the σ² that coefficients scatter with: 1/β for Gibbs
    risk: Risk  # gives the law of the spike
    diagnostics: Diagnostics
    shared_inclusion: Tensor  # (p,) from `shared_inclusion`
    inclusion_warning: str | None = None  # given whenever the inclusion is read
    outlier_probability: Tensor | None = None  # (n,)
    noise_mixture: Tensor | None = None  # (2, K) as from `Augmentation`, unless it is Gaussian

    def thinned(self, stride: int) -> "Estimate":
        """The same estimate, with one in `stride` of each chain's draws."""
        kept = slice(None), slice(None, None, stride)
        noise, scatter = self.noise_draws[kept], self.scatter_draws[kept]
        return replace(self, draws=self.draws[kept], noise_draws=noise, scatter_draws=scatter)

    def coefficient_interval(self, level: float) -> Tensor:
        """The central interval of each coefficient, as (2, p)."""
        draws, num_features = self.draws.flat(), len(self.mean)
        dual = spike.dual(self.risk, draws)
        bounds = self.mean.new_empty(2, num_features)
        for part in chunks(num_features, num_points(level)):
            features = torch.arange(num_features, device=bounds.device)[part]
            columns = self.risk.columns[features]
            mean = draws.select(features, num_features) + dual @ columns.T
            variance = spike.variances(self.risk, columns, 1.0)[draws.spike_index]
            bounds[:, part] = mixture_interval(mean, variance / draws.precision[:, None], level)
        return bounds

    def interval_at(self, points: Points, level: float) -> Tensor:
        """The central interval (2, r) of the `points`."""
        scatter, leverage = self.scatter_draws.flatten()[:, None], points.leverage
        bounds = self.mean.new_empty(2, len(leverage))
        for part, mean, variance in self._components(points, num_points(level)):
            bounds[:, part] = mixture_interval(mean, variance + scatter * leverage[part], level)
        return bounds

    def interval_of_new_y(
        self, points: Points, weights: Tensor, extra_variance: Tensor, level: float
    ) -> Tensor:
        """The central interval (2, r) of the `points` plus noise, in rows of these `weights`."""
        picks, multiples = self._noise_components(num_points(level))
        noise, leverage = self.noise_draws.flatten()[picks, None], points.leverage
        bounds = self.mean.new_empty(2, len(leverage))
        for part, mean, variance in self._components(points, num_points(level)):
            variance = variance[picks] + noise * (leverage[part] + multiples / weights[part])
            bounds[:, part] = mixture_interval(mean[picks], variance + extra_variance[part], level)
        return bounds

    def variance_at(self, points: Points) -> Tensor:
        """The posterior variance (r,) of the `points`, less what their leverage adds."""
        result = self.mean.new_empty(len(points.features))
        for part, mean, variance in self._components(points, QUANTILE_POINTS):
            result[part] = mean.var(0) + variance.mean(0)
        return result

    def draws_at(self, points: Points, noise: Tensor) -> Tensor:
        """Draws (N, r) of a classifier's `points`, with `noise` (N, 1) for the spike's rest."""
        parts = [
            mean + noise * variance.sqrt() for _, mean, variance in self._components(points, 1)
        ]
        return torch.cat([noise[:, :0], *parts], dim=1)

    def _noise_components(self, count: int) -> tuple[Tensor | slice, Tensor | float]:
        """The draw behind each component of a new y's law, and its noise variance over σ²."""
        if self.noise_mixture is None:
            return slice(None), 1.0
        (shares, multiples), num_draws = self.noise_mixture, self.noise_draws.numel()
        # Each normal gets a run of neighbours, over which the quantiles are spread evenly.
        order = torch.arange(count, device=shares.device)
        normals = torch.searchsorted(shares.cumsum(0)[:-1], (order.double() + 0.5) / count)
        picks = spaced(num_draws, count, shares.device)[order * _STRIDE % count]
        return picks, multiples[normals, None]

    def _components(self, points: Points, width: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """The mean and variance (draws, rows) of `points` given each draw, for chunks of rows."""
        draws = self.draws.flat()
        dual = spike.dual(self.risk, draws)
        for part in chunks(len(points.features), width):
            rows = torch.nn.functional.pad(points.features[part], (0, 1))
            projections = rows @ self.risk.columns
            mean = combine(rows.T.contiguous(), draws.index, draws.slab) + dual @ projections.T
            if draws.flat_fits is not None:
                mean.addmm_(draws.flat_fits, points.loadings[part].T)
            variance = spike.variances(self.risk, projections, rows.square().sum(1))
            yield part, mean, variance[draws.spike_index] / draws.precision[:, None]

    def coefficient_draws(self, generator: Generator) -> Iterator[tuple[slice, Tensor]]:
        """Yield draws of θ = s + b, for chunks of the flattened draws, each as (draws, p)."""
        draws, num_features = self.draws.flat(), len(self.mean)
        for part in chunks(len(draws.spike_index), num_features):
            slab = draws[part].dense(num_features)
            yield part, slab + spike.draw(self.risk, draws[part], generator)


def estimate_from(target: Target, sample: Sample) -> Estimate:
    """Take the moments from every draw of `sample`, and keep its chains."""
    population, probabilities, chains = sample.population, sample.probabilities, sample.chains
    risk = target.risk if population.spike_index.any() else target.risk.without_rows()
    mean, variance = _moments(risk, population, probabilities)
    mean = mean if sample.exact_mean is None else sample.exact_mean
    noise, noise_draws, scatter = target.estimate_noise(mean, population, probabilities, chains)
    outliers, augmentation = sample.outlier_probability, target.augmentation
    mixture = (
        None if augmentation is None or outliers is None else augmentation.noise_mixture(outliers)
    )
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
        shared_inclusion=shared_inclusion(risk, sample.selection, sample.inclusion),
        outlier_probability=outliers,
        noise_mixture=mixture,
    )


def empty_estimate(num_features: int, noise_variance: Tensor, dof: int) -> Estimate:
    """The estimate that θ is 0 for certain, for a constant y or no column left to select.

    The noise variance is the estimate from `dof` residual degrees of freedom.
    """
    zeros = noise_variance.new_zeros
    shape = (1, QUANTILE_POINTS)
    index = torch.full((*shape, 1), num_features, device=noise_variance.device)
    half = zeros(shape) + dof / 2
    noise_draws = noise_variance * half / gamma(Generator(half.device).manual_seed(0), half)
    return Estimate(
        mean=zeros(num_features),
        std=zeros(num_features),
        inclusion=zeros(num_features),
        selection=Selection.empty(noise_variance),
        noise_variance=noise_variance,
        draws=Draws(index, zeros(*shape, 1), zeros(shape) + 1, zeros(shape).long()),
        noise_draws=noise_draws,
        scatter_draws=noise_draws,
        risk=Risk(zeros(num_features + 1, 0), zeros(0), zeros(1), zeros(1, 0)),
        diagnostics=Diagnostics(True, 0.0, 0.0, 1.0, float(QUANTILE_POINTS), 0),
        shared_inclusion=zeros(num_features),
    )


def conditional_means(risk: Risk, draws: Draws) -> Tensor:
    """The mean of θ given each flat draw, E[θ | s] = s + E[b | s], as (N, p)."""
    slab = draws.dense(risk.num_features)
    return slab + spike.dual(risk, draws) @ risk.columns[:-1].T if draws.spike_index.any() else slab


def _moments(risk: Risk, draws: Draws, probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of θ, each (p,), with the spike averaged in closed form.

    With d the spike's dual, E[θ | s] = s + Φᵀd. Both are taken as deviations from their means,
    which do not cancel when a coefficient is many deviations from zero. The cost is one product
    with Φ, however many draws there are.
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
    dual_mean = torch.stack([probabilities[p] @ spike.dual(risk, draws[p]) for p in parts]).sum(0)
    covariance, cross = probabilities.new_zeros(num_rows, num_rows), torch.zeros_like(draws.slab)
    for part in parts:
        deviations = spike.dual(risk, draws[part]) - dual_mean
        covariance.addmm_(deviations.T * probabilities[part], deviations)
        cross[part] = (risk.select(draws.index[part]) @ deviations[:, :, None])[:, :, 0]
    variance += 2 * summed(draws.slab * cross)
    mean_variances = torch.zeros_like(risk.spike_variances)
    mean_variances.index_add_(0, draws.spike_index, probabilities / draws.precision)
    for part in chunks(len(columns), num_rows):
        between = variance[part] + torch.linalg.vecdot(columns[part] @ covariance, columns[part])
        within = mean_variances @ spike.variances(risk, columns[part], 1.0)
        variance[part] = between.clamp_min(0) + within
    return (mean + columns @ dual_mean)[:-1], variance[:-1]


SIMILAR = 0.7
"""The correlation from which two features may carry the same effect."""
# A feature that the posterior seldom holds has no part in its neighbours' effect unless it is
# nearly their copy. Its correlation may rest on a few rows, and in a new one it may go its own way.
_LEAST_PART, _NEAR_COPY = 0.05, 0.95
_MOST_COMPARED = 128


def shared_inclusion(risk: Risk, selection: Selection, inclusion: Tensor) -> Tensor:
    """The total inclusion (p,) of the features whose effect each shares, itself among them.

    A `risk` that has rows is that of a spike, which gives a part of an effect even to a column that
    no support holds. So then every column is compared with the likeliest.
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


QUANTILE_POINTS = 4096
_HIGHEST_LEVEL = 0.9999
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def num_points(level: float) -> int:
    """The number of points for an interval, which is enough to put ten in each tail."""
    if level > _HIGHEST_LEVEL:
        raise ValueError(
            f"level must be at most {_HIGHEST_LEVEL}, but got {level}: the draws cannot resolve "
            "tails that thin."
        )
    return max(QUANTILE_POINTS, int(20 / (1 - level)))


def mixture_interval(mean: Tensor, variance: Tensor, level: float) -> Tensor:
    """Central intervals (2, r) of r equal mixtures of normals, given as (components, r).

    Each component is paired with evenly spread normal quantiles. That needs no root finding,
    and a point mass at zero gives a bound of exactly zero.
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
    """Each component's share of `count` normal quantiles, times `sign`, as (layers, components).

    They rise from layer to layer, and are NaN where a component has run out.
    """
    points = torch.arange(count, device=device)
    ranks = (points.double() * _GOLDEN_RATIO).frac().argsort().argsort()
    components = spaced(num_components, count, device)
    layers = points - torch.searchsorted(components, components)
    table = torch.full((int(layers.max()) + 1, num_components), torch.nan, device=device).double()
    table[layers, components] = sign * torch.special.ndtri((ranks.double() + 0.5) / count)
    return table.sort(0).values


def _nth_lowest(mean: Tensor, std: Tensor, layers: Tensor, n: int) -> Tensor:
    """The n-th lowest (r,) of the points mean + std·quantile, for components given as (r, N).

    The lowest points are in the first few layers. A row is settled once no point of the next layer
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
    """The n lowest in each row, with the highest of them last. NaN is above all else."""
    if not points.is_cpu or torch.compiler.is_compiling():
        return points.topk(n, largest=False).values
    points.numpy().partition(n - 1)  # several times as fast as torch's selection
    return points[:, :n]
