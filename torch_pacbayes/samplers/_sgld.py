"""The sampler for tables too large to factorize, which sees one batch of rows in each step.

Its *target*, or posterior density, holds a `MinibatchRisk`, which estimates the squared error. That
has the exact gradient at one coefficient vector, the *anchor*, and takes the curvature from a
batch. So the batch's error grows with a chain's `distance`, which is the squared norm of the
difference between the chain's fitted values and the anchor's.

A step draws a batch, and makes the torch backend's moves on it: *jumps*, which add, drop or swap an
active feature, and a Langevin move of the coefficients. A chain keeps its active features in
`index` and their coefficients in `slab`, both padded, with the index p and the value 0. β is the
precision of the noise.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator

from .._model.minibatch import MinibatchRisk, MinibatchTarget
from .._model.target import Target
from .._support.messages import check_count
from ._diffusion import adjusted_diffusion
from ._jump import jump_moves, stuck_copies
from ._run import ChainSampler, Step
from ._sampler import Failure
from ._schedule import SGLD_SCHEDULE, Schedule, widen_ball
from ._state import Move, State, draw_precision

_FIRST_ANCHOR_STEP = 10  # the anchor is set at step 0, at this step, and at each doubling of it
_MOST_BATCH_NOISE = 0.05  # the variance that the batches may add to a feature's z-score
_FEWEST_CARRYING_ROWS = 3  # an average batch needs so many rows where a likely feature is large


@dataclass(frozen=True)
class _Batched:
    """The first argument of `SGLD`. A dataclass takes the fields of its last base class first."""

    batch_size: int = 1024


@dataclass(frozen=True)
class SGLD(ChainSampler, _Batched):
    """Stochastic-gradient Langevin: `ProjectedLangevin`'s step on a new batch of rows each time.

    The gradient is exact at an anchor, which moves to the chains' mean after 10, 20, 40, … steps,
    and the batch corrects it from there. This is approximate, and takes no spike, or small effect
    of every feature: `spike_scale="auto"` means 0. It pays when both n and p are in the thousands.

    Args:
        batch_size: Rows drawn at random for each step. The data must therefore be indexable.
        num_chains, num_steps, num_warmup, tolerance, inclusion_tolerance: As for
            `ProjectedLangevin`, but "auto" is 32 chains, a warm-up of 160 steps, and at least as
            many kept.
        backend: "auto" or "torch", which sample alike.
    """

    _draws_rows: ClassVar[bool] = True
    _serves_ranks: ClassVar[bool] = False

    def __post_init__(self) -> None:
        """Check the settings, and refuse the compiled backend."""
        check_count("batch_size", self.batch_size, least=2)
        if self.backend == "numba":
            raise ValueError(
                'SGLD cannot use backend="numba", which needs all the rows at every step. Use '
                'backend="auto", or sampler="langevin".'
            )
        super().__post_init__()

    def _auto_schedule(self, target: Target, step: Step) -> Schedule:
        """Return the long schedule that steps on batches need."""
        return SGLD_SCHEDULE

    def _step(self, target: MinibatchTarget) -> Step:
        """Return the step, which draws a batch, and then makes jumps and a Langevin move on it."""
        # The usual start makes some chains greedy for features. With many rows that would only let
        # in features that have to be dropped again, so this one merely widens a fixed ℓ1 ball for a
        # while.
        return Step(_moves, refresh=self._refresh, start=widen_ball, failure=self._failure)

    def _refresh(
        self, target: MinibatchTarget, state: State, generator: Generator
    ) -> tuple[MinibatchTarget, State]:
        """Give the target a new batch, after moving its anchor to the chains' mean when due."""
        risk = target.risk
        doublings, remainder = divmod(state.num_steps, _FIRST_ANCHOR_STEP)
        if remainder == 0 and doublings.bit_count() <= 1:
            total = torch.zeros_like(risk.anchor)
            total.index_add_(0, state.index.flatten(), state.slab.flatten())
            risk = risk.anchored(total / len(state.slab))
        if (device := risk.rows.device) != state.slab.device:
            # Rows on the host are drawn there, since drawing them here would need a read-back.
            seed = hash((generator.initial_seed(), state.num_steps))
            generator = torch.Generator(device).manual_seed(seed)
        if (count := risk.rows.num_samples) <= self.batch_size:
            rows = torch.arange(count, device=device)
        else:
            rows = torch.randint(count, (self.batch_size,), generator=generator, device=device)
        target = replace(target, risk=risk.on_batch(rows))
        # The chains stay where they are, and `moved` recomputes their residuals on the new batch.
        return target, state.moved(target, state.index, state.slab)

    def _failure(self, target: MinibatchTarget, state: State) -> Failure | None:
        """Return a failure if the batches were too small, or if the chains keep needless copies."""
        remedy = 'Use sampler="langevin", or drop near-duplicate columns.'
        return self._batch_failure(target.risk, state) or stuck_copies(target, state, remedy)

    def _batch_failure(self, risk: MinibatchRisk, state: State) -> Failure | None:
        """Return a failure if a batch barely holds a likely feature, or adds too much noise.

        A feature is likely if the chains have lately held it for over a quarter of the time. A
        batch of all the rows is exact, and never fails.
        """
        if risk.is_whole:
            return None
        likely = (state.tuning.inclusion_rates.mean(0) > 0.25).nonzero()[:, 0]
        if (self.batch_size * risk.carrying_shares(likely) < _FEWEST_CARRYING_ROWS).any():
            return Failure(
                "A likely feature is so rare that SGLD's batches barely hold it, and so cannot "
                'tell it from similar ones. Raise batch_size, or use sampler="langevin".'
            )
        distances = risk.distance(state.index, state.slab, state.residual)
        noise = float((state.precision * distances).mean()) / self.batch_size
        if noise <= _MOST_BATCH_NOISE:
            return None
        return Failure(
            f"SGLD's batches are too small for this posterior: they add a variance of {noise:.2g} "
            f"to each feature's z-score, over the limit of {_MOST_BATCH_NOISE}. Raise batch_size, "
            'or use sampler="langevin".'
        )


def _moves(target: MinibatchTarget, state: State) -> tuple[Move, ...]:
    """List the moves of a step: jumps and then a Langevin move, each after a draw of β."""
    return (*jump_moves(target, state, before_each=(_draw_noise,)), _draw_noise, adjusted_diffusion)


def _draw_noise(target: MinibatchTarget, state: State, generator: Generator) -> State:
    """Draw β, but keep the noise variance 1/β above the batch's error, `distance`/batch size.

    That bound matters only far from the anchor, early in a run. Without it the chains would fit the
    batch's error there, and take in more and more features.
    """
    risk = target.risk
    distance = risk.distance(state.index, state.slab, state.residual)
    error = risk.estimated_error(state.index, state.slab, distance)
    precision = draw_precision(target, error, generator)
    if not risk.is_whole:
        precision = precision.clamp_max(len(risk.y) / distance.clamp_min(1e-300))
    return replace(state, precision=precision)
