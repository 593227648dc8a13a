"""The reference: a sum over every support."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

from .._core.draws import Diagnostics, Doubt, Draws, Sample
from .._core.ranks import ALONE, Ranks
from .._core.selection import Selection
from .._core.target import Target
from .._core.weights import WeightsTarget
from ._base import Run, Sampler
from ._doubling import WeightsEnumeration
from ._errors import Errors, relative_error
from ._integration import KEPT_DRAWS, NUM_REPLICATES, Cells, Points, integrate, resample
from ._moves.settings import draw_precision

_MOST_FEATURES_FOR_WEIGHTS = 26
_MOST_FEATURES = 16
_MOST_FEATURES_WITH_LEARNED_SPIKE = 12
_POINTS = 2**14  # in each replicate, shared out between the cells
_LIMITS = Errors(fit_error=0.04, inclusion_error=0.02)


@dataclass(frozen=True)
class Exact(Sampler):
    """Enumerate all supports.

    For exponential weights it takes p ≤ 26, and the mean and the inclusion are exact. For the
    Gibbs posterior it takes p ≤ 16, or p ≤ 12 with `spike_scale="auto"`. The ball cuts the
    integral on each support, so that is taken by seeded quasi-Monte Carlo, and the diagnostics
    give its error.
    """

    _serves_weights: ClassVar[bool] = True

    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        if isinstance(target, WeightsTarget):
            if target.risk.num_features > _MOST_FEATURES_FOR_WEIGHTS:
                raise ValueError(
                    f"Exact enumerates all subsets, and takes at most {_MOST_FEATURES_FOR_WEIGHTS} "
                    f'features, but there are {target.risk.num_features}. Use sampler="subsets".'
                )
            return WeightsEnumeration(target, generator)
        limit = _MOST_FEATURES_WITH_LEARNED_SPIKE if target.learns_level else _MOST_FEATURES
        if target.risk.num_features > limit:
            raise ValueError(
                f"Exact enumerates every subset, and takes at most {_MOST_FEATURES} features "
                f'({_MOST_FEATURES_WITH_LEARNED_SPIKE} with spike_scale="auto"), but there are '
                f'{target.risk.num_features}. Use sampler="langevin".'
            )
        return _Enumeration(target, generator)


class _Enumeration(Run):
    """Two passes: a pilot finds the cells that matter, and they get most of the points."""

    def __init__(self, target: Target, generator: Generator) -> None:
        self._target, self._generator = target, generator
        self._cells = Cells.of(target)
        num_cells = len(self._cells.level)
        self._counts = _power_of_two(
            target.risk.targets.new_full((num_cells,), _POINTS / 4 / num_cells)
        )
        self._num_passes = 0
        self._points: Points | None = None

    def advance(self) -> dict[str, float]:
        points = self._points = integrate(self._target, self._cells, self._counts, self._generator)
        shares = torch.zeros_like(self._counts, dtype=points.slab.dtype)
        shares.index_add_(0, points.cell, torch.add(*self._weights(points)))
        # The root guards against a cell that the pilot underrated.
        self._counts = _power_of_two(_POINTS * shares.sqrt() / shares.sqrt().sum())
        self._num_passes += 1
        self.done = self._num_passes == 2
        return {"steps": self._num_passes}

    def result(self) -> Sample:
        assert self._points is not None, "the run is not done"
        target, risk, points = self._target, self._target.risk, self._points
        index, level = self._cells.index[points.cell], self._cells.level[points.cell]
        residual = risk.residual(index, points.slab)
        precision = draw_precision(target, risk.squared_error(residual, level), self._generator)
        population = Draws(index, points.slab, precision, level)
        weights, weights_at_zero = self._weights(points)
        active = (index != risk.num_features).to(weights.dtype)

        misfit = risk.weighted(residual, level)
        hidden = target.hidden_spread(population)
        variance = weights @ ((misfit - weights @ misfit).square().sum(1) + hidden)
        errors = Errors(
            relative_error(_squared_error(misfit, weights).sum(), variance),
            float(_squared_error(active, weights_at_zero).max().sqrt()),
        )
        complaint = errors.complaint(_LIMITS)
        warning = f'Exact could not integrate accurately: {complaint}. Use sampler="langevin".'
        effective_size = float(1 / weights.square().sum())
        inclusion = (weights_at_zero @ active).clamp(0, 1)
        supports = index[resample(weights_at_zero, KEPT_DRAWS, self._generator)]
        return Sample(
            chains=population[resample(weights, KEPT_DRAWS, self._generator)[None]],
            population=population,
            weights=weights,
            inclusion=inclusion,
            selection=Selection.of(risk, supports, inclusion),
            diagnostics=Diagnostics(complaint is None, *errors, 1.0, effective_size, 0),
            doubt=Doubt(warning) if complaint else None,
        )

    def _weights(self, points: Points) -> tuple[Tensor, Tensor]:
        """The points' weights under the target, and under the same at τ = 0."""
        level = self._cells.level[points.cell]
        return (
            (points.log_weight + self._target.level_prior[level].log()).softmax(0),
            points.log_weight.masked_fill(level > 0, -math.inf).softmax(0),
        )


def _power_of_two(counts: Tensor) -> Tensor:
    """Sobol' points are evenly spread in such numbers, and a small change of data keeps them."""
    return (2 ** counts.clamp_min(1).log2().round()).long()


def _squared_error(values: Tensor, weights: Tensor) -> Tensor:
    """The squared error (q,) of the weighted mean of `values` (N, q), from the replicates."""
    terms = weights[:, None] * (values - weights @ values)
    return terms.unflatten(0, (-1, NUM_REPLICATES)).sum(0).var(0) * NUM_REPLICATES
