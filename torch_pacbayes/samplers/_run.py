"""The one loop that runs every Markov chain sampler.

A `ChainSampler` holds the user's settings. Given a *target*, or posterior density, it chooses a
`Step`, which is the algorithm, and a `Schedule`, which says for how long to run it. A `ChainRun`
then advances a batch of C chains a block of steps at a time, and turns their trace into a `Sample`.

A step is a short sequence of *moves*. Some of them are *jumps*, which add, drop or swap one of a
chain's active features, and a state that `has_extra_jumps` makes more or stronger ones. The
*compiled walk* is a numba kernel that makes hundreds of jumps in one move.

The first half of the warm-up is a *tempered start*, in which the chains sample altered targets, so
that they set out from different fits. After the warm-up the run checks two Monte Carlo errors now
and then: that of the fitted values, and that of the features' inclusion probabilities. Inclusion
comes from the *pinned* chains, whose τ is 0 or faint. τ is the scale of a small effect that every
feature may have. The *free* chains, which may take any τ, give the draws and the fitted values. If
the prior has no such effect, all chains give both.

Several processes, or *ranks*, can share the chains. A classifier's chain has several *outputs*, one
for each logit, and each output gives a sample of its own. A Gaussian target's `risk` holds the p
features' `columns` and computes the squared error. `stored_form()` gives the Gaussian target in
whose terms any target's draws are saved, which in regression is the target itself.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from .._model.target import Target
from .._storage.records import pack, unpack
from .._support.hardware import ALONE, Ranks, require_memory
from .._support.messages import Auto, check_count, check_number
from .._support.tensors import spaced
from ._diagnostics import Diagnostics, Errors, trading_places, worst_mixing
from ._diffusion import LANGEVIN_ACCEPTANCE
from ._jump import conditional_inclusion, misled_by_copies
from ._sampler import KEPT_DRAWS, Backend, Failure, Run, Sample, Sampler, Selection
from ._schedule import (
    TORCH_SCHEDULE,
    Schedule,
    adapt,
    end_tempering,
    take_over,
    temper,
    usual_limits,
)
from ._state import Move, State, empty_state, in_turn, redraw_latents, resize_slots
from ._trace import Block, Trace, pooled, record_block

_PILOT_DIVISOR = 5  # a pilot run keeps so many times fewer steps than the shortest full one
_LEAST_AUTO_CHAINS = 8  # in each process
# The inclusion error times √steps, beyond which extra jumps cost less than more plain steps would.
_SLOW_MIXING = 0.55
# The compiled walk updates the log likelihood from jump to jump, and `State.risk_gap` records how
# far rounding has taken that from its true value. A run fails from this value on.
_MOST_RISK_GAP = 1.0
_ROUNDING_MISLEADS = (
    "Rounding has misled the sampler: the squared error that it tracked is not the one computed "
    "afresh. Some columns are too nearly sums of others. Look for a cell far from the rest of its "
    "column, centre the inputs of a polynomial, or drop near-duplicate columns."
)


@dataclass(frozen=True)
class Step:
    """One step of a batch of chains, and how a run of such steps starts, is paced and is judged.

    Most samplers give only `moves`. The other fields and the methods suit moves that are written in
    torch, on a `GaussianTarget`. `WalkStep` and `ClassStep` override them for the compiled walk and
    for classifiers. Each kind of step takes its own class of target, which is therefore typed `Any`
    here.
    """

    # The moves of the next step. A hyperparameter that is fixed simply has no move.
    moves: Callable[[Any, State], tuple[Move, ...]]
    # What comes before the moves, and may change the target. It redraws the likelihood's latent
    # variables, if there are any, or takes a new batch of rows.
    refresh: Callable[[Any, State, Generator], tuple[Any, State]] = redraw_latents
    # Each chain's estimate (C, p) of the inclusion probabilities.
    inclusion: Callable[[Any, State], Tensor] = conditional_inclusion
    # The acceptance probability toward which each of a chain's two step sizes is tuned. In
    # regression they are those of the Langevin moves inside the prior's ℓ1 ball and along its face.
    acceptance_goals: tuple[float, float] = (LANGEVIN_ACCEPTANCE, LANGEVIN_ACCEPTANCE)
    tuning_rate: float = 3.0  # how far the log of a step size moves for a miss of 1 in its goal
    # What begins the tempered start.
    start: Callable[[Any, State], tuple[Any, State]] = temper
    # Whether to make extra jumps as soon as the tempered start is over.
    wants_extra_jumps: Callable[[Any, State], bool] | None = None
    # A reason not to trust a finished run even though its chains agree. The default looks for near
    # copies of a column that the chains keep without need.
    failure: Callable[[Any, State], Failure | None] = misled_by_copies
    # A last change to the sample.
    postprocess: Callable[[Any, Sample, Generator], Sample] | None = None

    def __call__(self, target: Any, state: State, generator: Generator) -> tuple[Any, State]:
        """Take one step, and return the target as `refresh` left it and the new state."""
        target, state = self.refresh(target, state, generator)
        state = in_turn(self.moves(target, state), target, state, generator)
        return target, replace(state, num_steps=state.num_steps + 1)

    def schedule(self, target: Any) -> Schedule:
        """Return the schedule that a sampler's settings stand for if they are left at "auto"."""
        # A small step is mostly overhead, so more chains cost little there.
        entries = 0 if target.risk.columns.is_cuda else target.risk.columns.numel()
        count = 64 if entries <= 100_000 else 32 if entries <= 400_000 else 16
        return replace(TORCH_SCHEDULE, num_chains=count)

    def end_start(self, target: Any, state: State) -> State:
        """End the tempered start, after which every chain samples the target itself."""
        state = end_tempering(target, state)
        if self.wants_extra_jumps:
            return replace(state, has_extra_jumps=self.wants_extra_jumps(target, state))
        return state

    def take_block(
        self, target: Any, state: State, length: int, generator: Generator, estimates: bool
    ) -> tuple[Any, State, Block]:
        """Take `length` steps, and return the last target and state, and the block's record.

        If `estimates` is set, the block's inclusion is the mean of `self.inclusion` over some of
        the steps. Otherwise it is left empty, which suits the warm-up, and a subclass that fills in
        an estimate of its own.
        """
        step = partial(self, generator=generator)
        return record_block(target, state, length, step, self.inclusion if estimates else None)

    def pace(
        self, state: State, trace: Trace, errors: Errors, schedule: Schedule, num_kept: int
    ) -> tuple[State, bool]:
        """Set the work of later steps by the `errors` after `num_kept` steps beyond the warm-up.

        Returns the state, and whether the run should go on even if the errors meet their limits.
        Here extra jumps are switched on if the inclusion error is falling slowly.
        """
        if errors.inclusion_error * math.sqrt(num_kept) < _SLOW_MIXING:
            return state, False
        return replace(state, has_extra_jumps=True), False


@dataclass(frozen=True)
class ChainSampler(Sampler):
    """A sampler whose step is a short sequence of moves on a batch of chains.

    A subclass gives `_step`. `ProjectedLangevin` documents the arguments.
    """

    num_chains: int | Auto = "auto"
    num_steps: int | Auto = "auto"
    num_warmup: int | Auto = "auto"
    tolerance: float = 0.1
    inclusion_tolerance: float | Auto | None = field(default="auto", kw_only=True)
    backend: Backend = field(default="auto", kw_only=True)

    _serves_ranks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Raise `ValueError` for a setting that is out of range."""
        check_count("num_chains", self.num_chains, least=2, allow_auto=True)
        check_count("num_steps", self.num_steps, least=4, allow_auto=True)
        check_count("num_warmup", self.num_warmup, least=0, allow_auto=True)
        check_number("tolerance", self.tolerance)
        if self.inclusion_tolerance is not None:
            check_number("inclusion_tolerance", self.inclusion_tolerance, allow_auto=True)
        if self.backend not in ("auto", "numba", "torch"):
            raise ValueError(
                f'backend must be "auto", "numba" or "torch", but got {self.backend!r}.'
            )

    @abstractmethod
    def _step(self, target: Any) -> Step:
        """Choose the step that the chains take on this `target`."""

    def _auto_schedule(self, target: Target, step: Step) -> Schedule:
        """Return the schedule that the settings left at "auto" stand for: by default the step's."""
        return step.schedule(target)

    def _can_compile(self, target: Target) -> bool:
        """Say whether the jumps may be made by the compiled walk, which runs only on a CPU."""
        return self.backend != "torch" and target.spike_prior.is_cpu

    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        """Start a run whose schedule is the automatic one, but for the settings that were given."""
        step, limit = self._step(target), self.inclusion_tolerance
        auto, usual = self._auto_schedule(target, step), usual_limits(self.tolerance)
        schedule = replace(
            auto,
            num_chains=self._own_chains(auto.num_chains, target, ranks),
            num_warmup=auto.num_warmup if self.num_warmup == "auto" else int(self.num_warmup),
            fixed_length=None if self.num_steps == "auto" else int(self.num_steps),
            limits=usual if limit == "auto" else Errors(self.tolerance, limit or math.inf),
        )
        if target.start is not None:  # its chains have had their tempered start
            schedule = replace(schedule, num_warmup=schedule.num_warmup // 2, is_fresh=False)
        if target.is_pilot:
            length = min(schedule.least_length, auto.least_kept // _PILOT_DIVISOR)
            schedule = replace(schedule, fixed_length=length)
        return ChainRun(target, schedule, step, generator, ranks)

    def _own_chains(self, auto_chains: int, target: Target, ranks: Ranks) -> int:
        """Count this rank's share of the chains, and refuse a count too large for the memory."""
        if self.num_chains == "auto":
            count = max(_LEAST_AUTO_CHAINS, auto_chains // ranks.size)
        elif self.num_chains < 2 * ranks.size:
            raise ValueError(
                f"num_chains is {self.num_chains}, but {ranks.size} processes need 2 each. "
                "Raise it."
            )
        else:
            count = len(range(ranks.rank, self.num_chains, ranks.size))
        require_memory(
            count * (target.bytes_per_chain + 400 * count),  # a mode jump compares every two chains
            target.spike_prior.device,
            f"Running {count} chains on {target.num_features} features",
            "Lower the sampler's num_chains.",
        )
        return count


@dataclass(frozen=True)
class Progress:
    """What a checkpoint holds of a run: its chains, its kept blocks and its counts of steps."""

    state: State
    blocks: tuple[Block, ...]
    num_steps: int  # the steps that have counted since the warm-up
    next_check: int  # the value of `num_steps` at which the errors are next checked


class ChainRun(Run):
    """A run that warms up, and then samples in blocks until the schedule lets it stop.

    The loop itself reads tensors back to the host only between blocks: to adapt, to resize the
    chains' room for features, and to stop. Each rank runs its share of the chains, and the kept
    blocks are pooled.
    """

    def __init__(
        self, target: Target, schedule: Schedule, step: Step, generator: Generator, ranks: Ranks
    ) -> None:
        """Start the chains where others ended, or else at θ = 0 and with any tempered start."""
        self._schedule, self._step = schedule, step
        self._generator, self._ranks = generator, ranks
        state = empty_state(target, schedule.num_chains)
        self._target, self._state = target, state
        if target.start is not None:
            self._state = take_over(target.stored_form(), state, target.start, generator)
        elif schedule.num_tempered:
            self._target, self._state = step.start(target, state)
        self._trace = Trace(target)
        self._num_steps = 0  # the steps taken since the warm-up, in blocks that count
        self._next_check = schedule.next_check(0)
        self._errors: Errors | None = None
        self._prediction_rhat, self._risk_gap = 1.0, 0.0  # as of the last check that could stop

    @torch.inference_mode()
    def advance(self) -> dict[str, float]:
        """Take one block of steps and adapt to it. Return figures to log, such as the errors."""
        schedule, step, target, state = self._schedule, self._step, self._target, self._state
        is_kept = state.num_steps >= schedule.num_warmup
        if state.is_tempered and state.num_steps >= schedule.num_tempered:
            state = step.end_start(target, state)
        length = schedule.block_length(state.num_steps, self._next_check - self._num_steps)
        target, state, block = step.take_block(target, state, length, self._generator, is_kept)
        state = adapt(target, state, block, step.acceptance_goals, step.tuning_rate)
        # Rounding during the warm-up harms no kept draw, so it is forgotten.
        state = state if is_kept else replace(state, risk_gap=0.0)
        self._target, self._state = target, resize_slots(target, state)
        if is_kept:
            self._keep(pooled(target, self._ranks.gather(block)))
        return {
            "steps": state.num_steps,
            "support_size": float(state.size(target).mean()),
            "acceptance": float(block.acceptance[:, 0].mean()),
        } | (self._errors._asdict() if self._errors else {})

    def results(self) -> Iterator[Sample]:
        """Yield the sample of each output of the finished run, with its diagnostics and failures.

        Moments use all of the free chains' draws. Up to about `KEPT_DRAWS` of them, evenly spaced,
        are kept for intervals, and at most as many supports of the pinned chains for credible sets.
        """
        assert self.done and self._errors is not None
        target, trace, postprocess = self._target, self._trace, self._step.postprocess
        errors, stored, inclusion = self._errors, target.stored_form(), trace.inclusion()
        supports = trace.pinned_draws().index.flatten(0, 1)
        supports = supports[:: math.ceil(len(supports) / KEPT_DRAWS)]
        selection = Selection.of(stored.risk, supports, inclusion)
        failure, inclusion_failure = self._failures(trace, errors)
        for draws in target.by_output(trace.free_draws()):
            num_chains, length = draws.spike_index.shape
            kept_length = min(length, max(16, KEPT_DRAWS // num_chains))
            chains = draws[:, spaced(length, kept_length, draws.spike_index.device)]
            mixing = worst_mixing(target, chains, inclusion)
            sample = Sample(
                chains=chains,
                population=draws.flat(),
                probabilities=inclusion.new_full((num_chains * length,), 1 / (num_chains * length)),
                inclusion=inclusion,
                selection=selection,
                diagnostics=Diagnostics(failure is None, *errors, *mixing, self._num_steps),
                failure=failure,
                inclusion_failure=inclusion_failure,
                outlier_probability=trace.outlier_probability(),
                least_ridge=stored.least_ridge,
                last_supports=self._state.index if self._can_hand_on else None,
            )
            yield postprocess(target, sample, self._generator) if postprocess else sample

    def snapshot(self) -> dict[str, Tensor]:
        """Return the run's `Progress`, and what it has changed of the target, as named tensors.

        The generator's state is the caller's to save.
        """
        progress = Progress(self._state, (*self._trace.blocks,), self._num_steps, self._next_check)
        return pack(progress, "run") | self._target.carried()

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        """Go on from a `snapshot` of a run on the same problem."""
        progress: Progress = unpack(Progress, snapshot, "run")
        self._state, self._trace.blocks = progress.state, list(progress.blocks)
        self._num_steps, self._next_check = progress.num_steps, progress.next_check
        self._target = self._target.for_run(snapshot)

    @property
    def _can_hand_on(self) -> bool:
        """Say whether a least-squares fit on each chain's support would be a good start."""
        target = self._target.stored_form()
        is_delicate = target.has_fixed_ball or target.is_ill_conditioned
        return self._step.start is temper and not is_delicate

    def _failures(self, trace: Trace, errors: Errors) -> tuple[Failure | None, Failure | None]:
        """Return the failure to warn of at once, and the one for when the inclusion is read.

        At most one is set. The second occurs only if the user set no limit on the inclusion error,
        and the predictions are sound. It then judges the inclusion by the usual limit.
        """
        limits, found = self._schedule.limits, self._step.failure(self._target, self._state)
        if not self._risk_gap < _MOST_RISK_GAP:
            return Failure(_ROUNDING_MISLEADS), None
        unmixed = self._unmixed(trace, errors, limits)
        if limits.inclusion_error < math.inf or (found and not found.spares_predictions):
            return found or unmixed, None
        if unmixed:
            return unmixed, None
        return None, found or self._unmixed(trace, errors, usual_limits(limits.fit_error))

    def _unmixed(self, trace: Trace, errors: Errors, limits: Errors) -> Failure | None:
        """Return a failure if the `errors` are over `limits` or the chains' predictions disagree.

        The failure names the pairs of similar features between which the chains are split. They are
        looked for in the pinned chains if the inclusion error is too high, and else in the free
        chains.
        """
        complaint, rhat = errors.complaint(limits), self._prediction_rhat
        if not rhat < self._schedule.most_prediction_rhat:
            disagreement = f"they disagree about the predictions, with an R-hat of {rhat:.3g}"
            complaint = f"{complaint}, and {disagreement}" if complaint else disagreement
        if complaint is None:
            return None
        reason = (
            f"The chains have not mixed after {self._num_steps} steps: {complaint}. Give the "
            "sampler more num_chains or num_steps, or drop near-duplicate columns."
        )
        if errors.inclusion_error < limits.inclusion_error:
            frequencies = trace.free_frequencies()
        else:
            frequencies = trace.half_means("inclusion").flatten(0, 1)
        return Failure(reason, trading_places(self._target.stored_form().risk, frequencies))

    def _keep(self, block: Block) -> None:
        """Add a `block` to the trace, unless a chain had no room to grow, and run any due check."""
        if block.ran_out_of_slots:
            return
        self._trace.blocks.append(block)
        self._num_steps += block.length
        if self._num_steps >= self._next_check:
            self._check()
            self._next_check = self._schedule.next_check(self._num_steps)

    def _check(self) -> None:
        """Estimate the errors, let the step adjust its work to them, and decide whether to stop.

        A run of no fixed length first drops its earliest blocks. Every process takes the figures of
        rank 0, through `first`, so that all decide alike.
        """
        schedule, trace, first = self._schedule, self._trace, self._ranks.first
        num_kept, total = self._num_steps, schedule.num_warmup + self._num_steps
        if schedule.fixed_length is None:
            trace.keep_last(max(schedule.least_kept, int(total * schedule.kept_share)))
        errors = self._errors = Errors(*first(trace.errors()))
        self._state, goes_on = self._step.pace(self._state, trace, errors, schedule, num_kept)
        self.done = num_kept >= schedule.least_length
        if schedule.fixed_length is None:
            self.done &= schedule.may_stop(errors, total) and not first(goes_on)
        if self.done:
            self._risk_gap = sum(self._ranks.gather(self._state.risk_gap))
            self._prediction_rhat = first(trace.prediction_rhat(self._target))
            self.done = not schedule.waits_for_agreement(self._prediction_rhat, total)
