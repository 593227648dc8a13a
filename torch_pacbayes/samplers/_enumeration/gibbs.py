"""The Gibbs posterior as a sum over every support and every scale of the spike."""

import math

import torch
from torch import Generator, Tensor

from ..._model.draws import Draws
from ..._model.target import Target
from ..._support.distributions import resample
from .._base import Run
from .._diagnostics import Diagnostics, Errors, relative_error
from .._moves.hyperparameters import draw_precision
from .._sample import KEPT_DRAWS, Failure, Sample, Selection
from .integration import NUM_REPLICATES, Cells, Points, integrate

_POINTS = 2**14  # in each replicate, shared out between the cells
_LIMITS = Errors(fit_error=0.04, inclusion_error=0.02)


class GibbsEnumeration(Run):
    """Two passes: a pilot finds the cells that matter, and they get most of the points."""

    def __init__(self, target: Target, generator: Generator) -> None:
        self._target, self._generator = target, generator
        self._cells = Cells.of(target)
        num_cells = len(self._cells.spike_index)
        self._counts = _power_of_two(target.risk.y.new_full((num_cells,), _POINTS / 4 / num_cells))
        self._num_passes = 0
        self._points: Points | None = None

    def advance(self) -> dict[str, float]:
        points = self._points = integrate(self._target, self._cells, self._counts, self._generator)
        shares = torch.zeros_like(self._counts, dtype=points.slab.dtype)
        shares.index_add_(0, points.cell, torch.add(*self._probabilities(points)))
        # The root guards against a cell that the pilot underrated.
        self._counts = _power_of_two(_POINTS * shares.sqrt() / shares.sqrt().sum())
        self._num_passes += 1
        self.done = self._num_passes == 2
        return {"steps": self._num_passes}

    def result(self) -> Sample:
        assert self._points is not None, "the run is not done"
        target, risk, points = self._target, self._target.risk, self._points
        index, spike_index = self._cells.index[points.cell], self._cells.spike_index[points.cell]
        residual = risk.residual(index, points.slab)
        precision = draw_precision(
            target, risk.squared_error(residual, spike_index), self._generator
        )
        population = Draws(index, points.slab, precision, spike_index)
        probabilities, probabilities_at_zero = self._probabilities(points)
        active = (index != risk.num_features).to(probabilities.dtype)

        misfit = risk.discounted(residual, spike_index)
        hidden = target.hidden_spread(population)
        variance = probabilities @ ((misfit - probabilities @ misfit).square().sum(1) + hidden)
        errors = Errors(
            relative_error(_squared_error(misfit, probabilities).sum(), variance),
            float(_squared_error(active, probabilities_at_zero).max().sqrt()),
        )
        complaint = errors.complaint(_LIMITS)
        warning = f'Exact could not integrate accurately: {complaint}. Use sampler="langevin".'
        effective_size = float(1 / probabilities.square().sum())
        inclusion = (probabilities_at_zero @ active).clamp(0, 1)
        supports = index[resample(probabilities_at_zero, KEPT_DRAWS, self._generator)]
        return Sample(
            chains=population[resample(probabilities, KEPT_DRAWS, self._generator)[None]],
            population=population,
            probabilities=probabilities,
            inclusion=inclusion,
            selection=Selection.of(risk, supports, inclusion),
            diagnostics=Diagnostics(complaint is None, *errors, 1.0, effective_size, 0),
            failure=Failure(warning) if complaint else None,
        )

    def _probabilities(self, points: Points) -> tuple[Tensor, Tensor]:
        """The points' weights under the target, and under the same at τ = 0."""
        spike_index = self._cells.spike_index[points.cell]
        return (
            (points.log_importance + self._target.spike_prior[spike_index].log()).softmax(0),
            points.log_importance.masked_fill(spike_index > 0, -math.inf).softmax(0),
        )


def _power_of_two(counts: Tensor) -> Tensor:
    """Sobol' points are evenly spread in such numbers, and a small change of data keeps them."""
    return (2 ** counts.clamp_min(1).log2().round()).long()


def _squared_error(values: Tensor, probabilities: Tensor) -> Tensor:
    """The squared error (q,) of the weighted mean of `values` (N, q), from the replicates."""
    terms = probabilities[:, None] * (values - probabilities @ values)
    return terms.unflatten(0, (-1, NUM_REPLICATES)).sum(0).var(0) * NUM_REPLICATES
