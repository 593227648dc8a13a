"""The sampler that walks on subsets."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from .._model.draws import Draws
from .._model.exponential_weights import WeightsTarget, least_squares, with_sampling_noise
from .._model.target import Target
from .._support.numerics import chunks
from ._langevin import ProjectedLangevin
from ._mcmc.copies import is_nearly_exact, tied_subsets
from ._mcmc.sampler import ChainSampler
from ._moves.state import Move, State
from ._moves.sweep import gibbs_sweep, weights_inclusion, weights_sweep
from ._sample import Doubt, Sample
from ._walk.move import walk
from ._walk.step import gibbs_moves

_MOST_UNSEEN = 0.1  # as a share of the tolerance
# A subset is saturated at this share of the rows. Of fewer rows than these, chains come and go.
_SATURATED, _FEW_ROWS = 0.9, 20


@dataclass(frozen=True)
class Subsets(ChainSampler):
    """Jumps between subsets with the coefficients integrated out.

    It serves exponential weights, and the Gibbs posterior too. For the Gibbs posterior it is
    `ProjectedLangevin`, whose compiled walk makes such jumps already. With `backend="torch"` it
    differs by sweeping on every chain and at every step, needed or not. The arguments are as for
    `ProjectedLangevin`, but "auto" is half as many chains, and 16 at least.
    """

    _serves_weights: ClassVar[bool] = True

    def _auto_chains(self, target: Target) -> int:
        return max(16, super()._auto_chains(target) // 2)

    def _wants_sweeps(self, target: Target, state: State) -> bool:
        return True

    def _moves(self, target: Target, state: State) -> tuple[Move, ...]:
        is_compiled = self._is_compiled(target)
        if isinstance(target, WeightsTarget):
            return (walk if is_compiled else weights_sweep,)
        if is_compiled:
            return gibbs_moves(target, state)
        return (gibbs_sweep, *ProjectedLangevin()._plain_moves(target, state))

    def _inclusion(self, target: Target, state: State) -> Tensor:
        if isinstance(target, WeightsTarget):
            return weights_inclusion(target, state)
        return super()._inclusion(target, state)

    def _doubt(self, target: Target, state: State) -> Doubt | None:
        if not isinstance(target, WeightsTarget):
            return super()._doubt(target, state)
        if saturated := _saturated(target, state):
            return saturated
        return tied_subsets(target, state) if is_nearly_exact(target, state) else None

    def _polish(self, target: Target, sample: Sample, generator: Generator) -> Sample:
        if not isinstance(target, WeightsTarget):
            return sample
        chains = _refit(target, sample.chains.flat())
        chains = replace(sample.chains, slab=chains.slab.view_as(sample.chains.slab))
        chains, variance = with_sampling_noise(target, chains, generator)
        sample = replace(sample, chains=chains, extra_variance=variance)
        return _by_subset(target, sample, _MOST_UNSEEN * self.tolerance)


def _saturated(target: WeightsTarget, state: State) -> Doubt | None:
    size, num_rows = int(state.size(target).max()), target.num_rows
    if not _FEW_ROWS <= num_rows < target.risk.num_features or size < _SATURATED * num_rows:
        return None
    return Doubt(
        f"The exponential weights reach subsets of {size} features, about one for each row. Any "
        "such subset fits y, so their average predicts badly. Use GibbsAggregator, which copes "
        "with more effects."
    )


def _by_subset(target: WeightsTarget, sample: Sample, most_unseen: float) -> Sample:
    """The population as distinct subsets, with their exact weights if few can have been missed.

    A nearly singular subset has a huge fit, so the noise in its count can swamp the mean. The
    weight that no chain saw is about that of the subsets which just one chain saw.
    """
    index, subset = sample.population.index.unique(dim=0, return_inverse=True)
    visits = subset.view(len(sample.chains.level), -1)
    seen_by = torch.cat([chain.unique() for chain in visits]).bincount()
    shares = subset.bincount().to(sample.weights) / len(subset)
    population = _refit(target, replace(sample.population[: len(index)], index=index))
    if shares[seen_by == 1].sum() < most_unseen:
        shares = target.log_density(index, population.slab, population.level).softmax(0)
    return replace(sample, population=population, weights=shares)


def _refit(target: WeightsTarget, draws: Draws) -> Draws:
    """A step's faint ridge splits dependent columns by their norms, and not by minimum norm."""
    parts = chunks(len(draws.index), draws.index.shape[1] ** 2)
    return replace(
        draws, slab=torch.cat([least_squares(target.risk, draws.index[p])[0] for p in parts])
    )
