"""The sampler that jumps between subsets of the features, and its step for exponential weights.

A *move* is any function from one state of the chains to the next. A *step* is a short list of
moves, and a `Step` holds that list with the hooks by which a run starts and is judged. `WalkStep`
is the `Step` whose moves include the compiled `walk`. A *jump* is a move that adds, drops or swaps
one feature, and a *sweep* is a series of jumps in torch. To be able to solve for dependent columns,
jumps add a faint ridge penalty to each.

Exponential weights average the least-squares fits on all subsets. So a chain's coefficients, its
`slab`, are not random: they are the fit on its subset `index`, and a step has nothing to do but
jump. The package's other estimator is the *Gibbs posterior* of PAC-Bayes, whose coefficients are
random.

The *target* is the density that is sampled. Row j of its `risk.columns` (p + 1, rows) is feature j,
and the last row is zeros, whose index p pads a subset. An *ill-conditioned* target is one whose fit
rests on tiny differences between features. A feature's *inclusion* is the probability of the
subsets that hold it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Generator

from .._model.class_target import ClassTarget
from .._model.subset_target import ExponentialWeightsTarget, fitted_slabs, with_sampling_noise
from .._model.target import GaussianTarget, Target
from .._support.tensors import LEAST_PIVOT
from ._class_step import CLASS_STEP
from ._diffusion import adjusted_diffusion
from ._langevin import compiled_moves, torch_moves
from ._run import ChainSampler, Step
from ._sampler import Failure, Sample
from ._schedule import Schedule
from ._state import Move, State, is_nearly_exact
from ._sweep import gibbs_sweep, subset_inclusion, subset_sweep
from ._walk import WalkStep, walk

# Subsets that no chain saw are neglected if their probability is under this share of the tolerance.
_MOST_UNSEEN = 0.1
# A subset is saturated if its size reaches this share of the residual degrees of freedom, which are
# about the rows. Under the second number of those, chains reach such subsets and leave them again.
_SATURATED, _FEW_ROWS = 0.9, 20


@dataclass(frozen=True)
class Subsets(ChainSampler):
    """A sampler that jumps between subsets with the coefficients integrated out.

    It serves exponential weights, and the Gibbs posterior under any likelihood. There it acts as
    `ProjectedLangevin`, whose compiled walk makes such jumps already. With `backend="torch"` it
    differs by sweeping on every chain and at every step, needed or not. The arguments are as for
    `ProjectedLangevin`, less `metropolis`, but `num_chains="auto"` is half as many, and 16 at
    least.
    """

    _serves_exponential_weights: ClassVar[bool] = True
    _serves_latents: ClassVar[bool] = True

    def _auto_schedule(self, target: Target, step: Step) -> Schedule:
        """Return the step's schedule with half as many chains, but at least 16."""
        schedule = super()._auto_schedule(target, step)
        return replace(schedule, num_chains=max(16, schedule.num_chains // 2))

    def _step(self, target: Target) -> Step:
        """Choose the step for a classifier, for exponential weights or for the Gibbs posterior."""
        is_compiled = self._can_compile(target)
        match target:
            case ClassTarget():
                return CLASS_STEP
            case ExponentialWeightsTarget():
                return _weights_step(is_compiled, most_unseen=_MOST_UNSEEN * self.tolerance)
        if is_compiled:
            return WalkStep(compiled_moves)
        return Step(_sweeping_moves, wants_extra_jumps=lambda *_: True)


def _sweeping_moves(target: GaussianTarget, state: State) -> tuple[Move, ...]:
    """List the moves of a step on the Gibbs posterior without the compiled walk.

    A sweep comes first, on every chain. The default sampler's torch moves follow: single jumps, a
    Metropolis-adjusted Langevin move of the coefficients, and new hyperparameters.
    """
    return (gibbs_sweep, *torch_moves(target, state, adjusted_diffusion))


def _weights_step(is_compiled: bool, most_unseen: float) -> Step:
    """Make the step for exponential weights, which only jumps: by the walk, or else by a sweep.

    `wants_extra_jumps` sets a flag in the state. These moves ignore it, but under that flag a run
    on the torch backend estimates the inclusion after every step, and not only after some.
    """
    return replace(
        WalkStep(lambda *_: (walk, _refit)) if is_compiled else Step(_subset_sweep_if_accurate),
        inclusion=subset_inclusion,
        wants_extra_jumps=lambda *_: True,
        failure=partial(_failure, is_compiled=is_compiled),
        postprocess=partial(_with_exact_fits, most_unseen=most_unseen),
    )


def _refit(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Fit the subsets afresh if any chain's fitted values are sums of huge terms that cancel.

    The terms are each coefficient times its feature, and their cancelling costs the walk digits.
    Each of the walk's fits is an update of the last, so its error could grow without end. If most
    chains' fits were off, so were the odds of their jumps. So `risk_gap` keeps the largest median
    error in the log likelihood so far, for the run to warn of. An ill-conditioned target records
    none, since the walk then computes its odds from the features and not from the updated fits.
    """
    if not state.cancels(target).any():
        return state
    exact = state.moved(target, state.index, fitted_slabs(target, state.index))
    gaps = (state.residual.square().sum(1) - exact.residual.square().sum(1)).abs()
    gap = 0.0 if target.is_ill_conditioned else target.precision / 2 * float(gaps.median())
    return replace(exact, risk_gap=max(gap, state.risk_gap))


def _subset_sweep_if_accurate(target: GaussianTarget, state: State) -> tuple[Move, ...]:
    """List the sweep, or no move at all for an ill-conditioned target.

    The sweep would mistake the nearly equal columns of such a target's starting fit for copies, and
    drop them. So the chains stay at that fit, and `_failure` says so.
    """
    return () if target.is_ill_conditioned else (subset_sweep,)


def _failure(target: GaussianTarget, state: State, is_compiled: bool) -> Failure | None:
    """Find a reason not to trust exponential weights whose chains have ended in `state`."""
    if target.is_ill_conditioned and not is_compiled:
        return Failure(
            "The fit rests on differences between nearly equal columns, which are too fine for the "
            "torch backend. It is that of the likeliest subset found, and no average. Fit on a CPU "
            'with backend="auto", or use GibbsAggregator.'
        )
    return _saturated(target, state) or _tied_subsets(target, state)


def _saturated(target: GaussianTarget, state: State) -> Failure | None:
    """Return a failure if, with more features than rows, a subset has nearly one for each row.

    Rows are counted as residual degrees of freedom, and fewer than `_FEW_ROWS` give no failure.
    """
    size, residual_dof = int(state.size(target).max()), target.residual_dof
    if not _FEW_ROWS <= residual_dof < target.num_features or size < _SATURATED * residual_dof:
        return None
    return Failure(
        f"The exponential weights reach subsets of {size} features, about one for each row. Any "
        "such subset fits y, so their average predicts badly. Use GibbsAggregator, which copes "
        "with more effects."
    )


def _tied_subsets(target: GaussianTarget, state: State) -> Failure | None:
    """Return a failure if a nearly exact fit could be made from other columns just as well.

    That is so if more columns lie in the span of a chain's subset than the subset's rank. Subsets
    that span the same space should tie, but the faint ridge that jumps add to each column tells
    them apart.
    """
    if not is_nearly_exact(target, state):
        return None
    risk = target.risk
    for index in state.index.sort(1).values.unique(dim=0):
        support = index[index != risk.num_features]
        if not len(support):
            continue
        columns = risk.select(support)
        basis = torch.linalg.qr(columns.T).Q
        # Each feature's full squared norm is `curvatures[0]`, and `left` is its part outside the
        # basis. Under the share `LEAST_PIVOT`, that part is mere rounding.
        left = risk.curvatures[0] - (risk.columns @ basis).square().sum(1)
        if int((left < LEAST_PIVOT * risk.curvatures[0]).sum()) > torch.linalg.matrix_rank(columns):
            return Failure(
                "y is fitted almost exactly by columns of which some are sums of others, and the "
                "chains cannot weigh those fairly, so their inclusion may be wrong. Drop the "
                'columns that others repeat, or use sampler="exact".',
                spares_predictions=True,  # only the inclusion is in doubt
            )
    return None


def _with_exact_fits(
    target: GaussianTarget, sample: Sample, generator: Generator, most_unseen: float
) -> Sample:
    """Refit each drawn subset, and give the distinct ones exact probabilities if few were missed.

    A nearly singular subset has a huge fit, so the noise in its count of draws can swamp the mean.
    Exact probabilities avoid that noise, but neglect the subsets that no chain saw. Those have
    about as much probability as the subsets that just one chain saw, which must be under
    `most_unseen`.

    `sample.population` holds all the draws, chain after chain, and gives the moments.
    `sample.chains` (chain, draw) holds the fewer that are kept for intervals. Those also get the
    sampling noise of a least-squares fit, N(0, σ²G⁺) for the noise variance σ² and the subset's
    Gram matrix G. `extra_variance` (p,) is what that noise adds to each coefficient's variance.
    """
    # The chains' own fits have a faint ridge, which shares an effect between dependent columns by
    # their norms. `fitted_slabs` gives the fit of minimum norm.
    fits = fitted_slabs(target, sample.chains.flat().index).view_as(sample.chains.slab)
    chains, variance = with_sampling_noise(target, replace(sample.chains, slab=fits), generator)
    index, subset = sample.population.index.unique(dim=0, return_inverse=True)
    visits = subset.view(len(sample.chains.spike_index), -1)
    seen_by = torch.cat([chain.unique() for chain in visits]).bincount()
    shares = subset.bincount().to(sample.probabilities) / len(subset)
    # All draws have the same hyperparameters, so the first ones lend their other fields.
    population = replace(
        sample.population[: len(index)], index=index, slab=fitted_slabs(target, index)
    )
    if shares[seen_by == 1].sum() < most_unseen:
        shares = target.log_density(index, population.slab, population.spike_index).softmax(0)
    return replace(
        sample, chains=chains, population=population, probabilities=shares, extra_variance=variance
    )
