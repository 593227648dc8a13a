"""The sampler that walks on subsets."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Generator

from .._model.subset_target import fitted_slabs, with_sampling_noise
from .._model.target import Target
from ._class_step import class_step
from ._diffusion import adjusted_diffusion
from ._failures import tied_subsets
from ._langevin import compiled_moves, torch_moves
from ._run import ChainSampler, Step
from ._sampler import Failure, Sample
from ._schedule import Schedule
from ._state import Move, State
from ._sweep import gibbs_sweep, subset_inclusion, subset_sweep
from ._walk import walk

_MOST_UNSEEN = 0.1  # as a share of the tolerance
# A subset is saturated at this share of the rows. Of fewer rows than these, chains come and go.
_SATURATED, _FEW_ROWS = 0.9, 20


@dataclass(frozen=True)
class Subsets(ChainSampler):
    """A sampler that jumps between subsets with the coefficients integrated out.

    It serves exponential weights, and the Gibbs posterior too. For the Gibbs posterior it is
    `ProjectedLangevin`, whose compiled walk makes such jumps already. With `backend="torch"` it
    differs by sweeping on every chain and at every step, needed or not. The arguments are as for
    `ProjectedLangevin`, less `metropolis`, but "auto" is half as many chains, and 16 at least.
    """

    _serves_exponential_weights: ClassVar[bool] = True
    _serves_latents: ClassVar[bool] = True

    def _auto_schedule(self, target: Target, step: Step) -> Schedule:
        schedule = super()._auto_schedule(target, step)
        return replace(schedule, num_chains=max(16, schedule.num_chains // 2))

    def _step(self, target: Target) -> Step:
        if target.cross_entropy:
            return class_step(target, self._can_compile(target))
        is_compiled = self._can_compile(target)
        if target.has_slab:
            moves = partial(compiled_moves, diffusion=None) if is_compiled else _sweeping_moves
            return Step(moves, is_compiled, wants_sweeps=lambda *_: True)
        return Step(
            (lambda *_: (walk, _refit)) if is_compiled else _subset_sweep_if_accurate,
            is_compiled,
            inclusion=subset_inclusion,
            wants_sweeps=lambda *_: True,
            failure=partial(_failure, is_compiled=is_compiled),
            postprocess=partial(_with_exact_fits, most_unseen=_MOST_UNSEEN * self.tolerance),
        )


def _sweeping_moves(target: Target, state: State) -> tuple[Move, ...]:
    return (gibbs_sweep, *torch_moves(target, state, adjusted_diffusion))


def _refit(target: Target, state: State, generator: Generator) -> State:
    """Fit the subsets afresh if their coefficients cancel, since the walk's fits lose digits then.

    Each of those starts from the last, so its error could grow without end. Where most chains' fits
    were off, so were the odds of their jumps, unless those came from an ill-conditioned target's
    remainders.
    """
    if not state.cancels(target).any():
        return state
    exact = state.moved(target, state.index, fitted_slabs(target, state.index))
    gaps = (state.residual.square().sum(1) - exact.residual.square().sum(1)).abs()
    gap = 0.0 if target.is_ill_conditioned else target.precision / 2 * float(gaps.median())
    return replace(exact, risk_gap=max(gap, state.risk_gap))


def _subset_sweep_if_accurate(target: Target, state: State) -> tuple[Move, ...]:
    """The sweep, unless it would take the columns that the start rests on for copies."""
    return () if target.is_ill_conditioned else (subset_sweep,)


def _failure(target: Target, state: State, is_compiled: bool) -> Failure | None:
    """Find a reason not to trust exponential weights whose chains have ended in `state`."""
    if target.is_ill_conditioned and not is_compiled:
        return Failure(
            "The fit rests on differences between nearly equal columns, which are too fine for the "
            "torch backend. It is that of the likeliest subset found, and no average. Fit on a CPU "
            'with backend="auto", or use GibbsAggregator.'
        )
    return _saturated(target, state) or tied_subsets(target, state)


def _saturated(target: Target, state: State) -> Failure | None:
    size, residual_dof = int(state.size(target).max()), target.residual_dof
    if not _FEW_ROWS <= residual_dof < target.risk.num_features or size < _SATURATED * residual_dof:
        return None
    return Failure(
        f"The exponential weights reach subsets of {size} features, about one for each row. Any "
        "such subset fits y, so their average predicts badly. Use GibbsAggregator, which copes "
        "with more effects."
    )


def _with_exact_fits(
    target: Target, sample: Sample, generator: Generator, most_unseen: float
) -> Sample:
    """Refit each subset, and give the distinct ones exact probabilities if few were missed.

    A nearly singular subset has a huge fit, so the noise in its count can swamp the mean. The
    mass that no chain saw is about that of the subsets which just one chain saw.
    """
    # A step's faint ridge splits dependent columns by their norms, and not by minimum norm.
    fits = fitted_slabs(target, sample.chains.flat().index).view_as(sample.chains.slab)
    chains, variance = with_sampling_noise(target, replace(sample.chains, slab=fits), generator)
    index, subset = sample.population.index.unique(dim=0, return_inverse=True)
    visits = subset.view(len(sample.chains.spike_index), -1)
    seen_by = torch.cat([chain.unique() for chain in visits]).bincount()
    shares = subset.bincount().to(sample.probabilities) / len(subset)
    population = replace(
        sample.population[: len(index)], index=index, slab=fitted_slabs(target, index)
    )
    if shares[seen_by == 1].sum() < most_unseen:
        shares = target.log_density(index, population.slab, population.spike_index).softmax(0)
    return replace(
        sample, chains=chains, population=population, probabilities=shares, extra_variance=variance
    )
