"""What a Markov chain sampler gives the loop beside its schedule.

The one loop that runs any Markov chain sampler, on either backend.

The settings that every Markov chain sampler shares, and how they become a schedule.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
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
from . import _schedule as warmup
from ._diagnostics import Diagnostics, Errors, trading_places, worst_errors, worst_mixing
from ._failures import misled_by_copies
from ._jump import conditional_inclusion
from ._sampler import KEPT_DRAWS, Backend, Failure, Run, Sample, Sampler, Selection
from ._schedule import (
    CLASS_SCHEDULE,
    FIXED_BALL_SCHEDULE,
    TORCH_SCHEDULE,
    WALK_SCHEDULE,
    Goal,
    Schedule,
    usual_limits,
)
from ._state import Move, State, empty_state, in_turn, redraw_latents, resize_slots
from ._trace import Block, Trace, pooled, record_block
from ._walk import block_inclusion, follow_scan, work_harder


@dataclass(frozen=True)
class Step:
    """One step of a batch of chains, as plain functions. Most samplers need only `moves`."""

    moves: Callable[[Target, State], tuple[Move, ...]]  # a fixed setting is an absent move
    is_compiled: bool = False  # whether the compiled walk is among them
    # A new target for the step, such as on a new batch of rows, and the state as that sees it.
    refresh: Callable[[Target, State, Generator], tuple[Target, State]] | None = None
    inclusion: Callable[[Target, State], Tensor] = conditional_inclusion  # each chain's, (C, p)
    # If the jumps are made on another target than this one: that, and the state as it sees it.
    # `inclusion` then only steers the walk, and the draws themselves are counted.
    surrogate: Callable[[Target, State], tuple[Target, State]] | None = None

    # How the warm-up starts the chains, and whether `State.is_sweeping` is set once it frees them.
    hold: Callable[[Target, State], State] = warmup.hold
    wants_sweeps: Callable[[Target, State], bool] | None = None

    # Why a finished run should not be trusted even if its chains agree, and its sample's last form.
    failure: Callable[[Target, State], Failure | None] = misled_by_copies
    postprocess: Callable[[Target, Sample, Generator], Sample] | None = None

    def __call__(self, target: Target, state: State, generator: Generator) -> tuple[Target, State]:
        if self.refresh:
            target, state = self.refresh(target, state, generator)
        state = in_turn(self.moves(target, state), target, state, generator)
        return target, replace(state, num_steps=state.num_steps + 1)


# The inclusion error times √steps, beyond which sweeps cost less than more plain steps would.
_SLOW_MIXING = 0.55
_MOST_RISK_GAP = 1.0  # in the log density
_ROUNDING_MISLEADS = (
    "Rounding has misled the sampler: the squared error that it tracked is not the one computed "
    "afresh. Some columns are too nearly sums of others. Look for a cell far from the rest of its "
    "column, centre the inputs of a polynomial, or drop near-duplicate columns."
)


@dataclass(frozen=True)
class Progress:
    """What a checkpoint holds of a run."""

    state: State
    blocks: tuple[Block, ...]
    num_steps: int
    next_check: int


class ChainRun(Run):
    """A run that warms up, then samples in blocks until the stopping rule is met.

    The host is consulted only between blocks: to adapt, to resize the slots and to stop. Each
    rank runs its share of the chains, and the blocks that count are pooled.
    """

    def __init__(
        self, target: Target, schedule: Schedule, step: Step, generator: Generator, ranks: Ranks
    ) -> None:
        self._schedule, self._step = schedule, step
        self._generator, self._ranks = generator, ranks
        state = empty_state(target, schedule.num_chains * target.num_outputs)
        state = step.hold(target, state) if schedule.num_held else state
        self._target, self._state = warmup.suit_to_start(target, state)
        self._trace = Trace(target)
        self._num_steps = 0  # that count, after the warm-up
        self._next_check = schedule.next_check(0)
        self._errors: list[Errors] = []  # of each output
        self._prediction_rhat, self._risk_gap = 1.0, 0.0  # at the last check

    @torch.inference_mode()
    def advance(self) -> dict[str, float]:
        schedule, step, generator = self._schedule, self._step, self._generator
        target, state = self._target, self._state
        warming_up = state.num_steps < schedule.num_warmup
        if state.is_held and state.num_steps >= schedule.num_held:
            state = warmup.release(target, state)
            if step.wants_sweeps:
                state = replace(state, is_sweeping=step.wants_sweeps(target, state))
        if step.is_compiled and state.num_steps == 0 and not step.surrogate:
            state = follow_scan(target, state, step.inclusion(target, state), generator)
        length = schedule.block_length(state.num_steps, self._next_check - self._num_steps)
        estimate = None if warming_up or step.is_compiled or step.surrogate else step.inclusion
        take_step = partial(step, generator=generator)
        target, state, block = record_block(target, state, length, take_step, estimate)
        frequencies = warmup.frequencies(target, state, block)
        if step.is_compiled:
            seen = step.surrogate(target, state) if step.surrogate else (target, state)
            scan = step.inclusion(*seen)
            block = replace(block, inclusion=block_inclusion(state, frequencies, scan))
            state = replace(state, tuning=follow_scan(*seen, scan, generator).tuning)
        if step.surrogate:
            block = replace(block, inclusion=frequencies[state.tuning.island >= 0], effort=1.0)
        state = warmup.adapt(target, state, block, frequencies)
        state = replace(state, risk_gap=0.0) if warming_up else state
        self._target, self._state = target, resize_slots(target, state)
        if not warming_up:
            self._keep(pooled(target, self._ranks.gather(block)))
        return {
            "steps": state.num_steps,
            "support_size": float(state.size(target).mean()),
            "acceptance": float(block.acceptance[:, 0].mean()),
        } | (worst_errors(self._errors)._asdict() if self._errors else {})

    def result(self, output: int = 0) -> Sample:
        assert self.done
        trace, postprocess = self._trace.outputs()[output], self._step.postprocess
        errors = self._errors[output]
        draws, inclusion = trace.free_draws(), trace.inclusion()
        supports = trace.draws_at_zero().index.flatten(0, 1)
        supports = supports[:: math.ceil(len(supports) / KEPT_DRAWS)]
        num_chains, length = draws.spike_index.shape
        kept_length = min(length, max(16, KEPT_DRAWS // num_chains))
        chains = draws[:, spaced(length, kept_length, draws.spike_index.device)]
        failure, inclusion_failure = self._failures(trace, errors)
        sample = Sample(
            chains=chains,
            population=draws.flat(),
            probabilities=torch.full_like(draws.precision, 1 / (num_chains * length)).flatten(),
            inclusion=inclusion,
            selection=Selection.of(self._target.risk, supports, inclusion),
            diagnostics=Diagnostics(
                failure is None,
                *errors,
                *worst_mixing(self._target, chains, inclusion),
                self._num_steps,
            ),
            failure=failure,
            inclusion_failure=inclusion_failure,
            outlier_probability=trace.outlier_probability(),
            least_ridge=self._target.least_ridge,
        )
        return postprocess(self._target, sample, self._generator) if postprocess else sample

    def snapshot(self) -> dict[str, Tensor]:
        progress = Progress(self._state, (*self._trace.blocks,), self._num_steps, self._next_check)
        return pack(progress, "run") | self._target.risk.carried()

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        progress: Progress = unpack(Progress, snapshot, "run")
        self._state, self._trace.blocks = progress.state, list(progress.blocks)
        self._num_steps, self._next_check = progress.num_steps, progress.next_check
        risk = self._target.risk
        carried: dict[str, Any] = {name: snapshot[name] for name in risk.carried()}
        self._target = replace(self._target, risk=replace(risk, **carried))

    def _failures(self, trace: Trace, errors: Errors) -> tuple[Failure | None, Failure | None]:
        """The failure to warn of now, and the one that waits until the inclusion is read."""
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
        """The failure of a finished run whose `errors` are over these `limits`."""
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
        return Failure(reason, trading_places(self._target.risk, frequencies))

    def _keep(self, block: Block) -> None:
        if block.ran_out_of_slots:
            return
        self._trace.blocks.append(block)
        self._num_steps += block.length
        if self._num_steps < self._next_check:
            return
        schedule, total = self._schedule, self._schedule.num_warmup + self._num_steps
        if schedule.fixed_length is None:
            self._trace.keep_last(max(schedule.least_kept, int(total * schedule.kept_share)))
        self._errors = [Errors(*self._ranks.first(each.errors())) for each in self._trace.outputs()]
        # A classifier's fitted values are the probabilities of all its classes together.
        fit_error = math.hypot(*(e.fit_error for e in self._errors)) / len(self._errors) ** 0.5
        self._errors = [each._replace(fit_error=fit_error) for each in self._errors]
        errors, goes_on = worst_errors(self._errors), False
        if self._step.surrogate:
            goes_on = self._pace_surrogates(errors, total)
        elif self._step.is_compiled:
            goes_on = self._pace_walk(errors, total)
        elif not errors.inclusion_error * math.sqrt(self._num_steps) < _SLOW_MIXING:
            self._state = replace(self._state, is_sweeping=True)
        self.done = self._num_steps >= schedule.least_length
        if schedule.fixed_length is None:
            self.done &= schedule.may_stop(errors, total) and not goes_on
        if self.done:
            self._risk_gap = sum(self._ranks.gather(self._state.risk_gap))
            rhats = [each.prediction_rhat(self._target) for each in self._trace.outputs()]
            self._prediction_rhat = self._ranks.first(max(rhats))
            self.done = not schedule.waits_for_agreement(self._prediction_rhat, total)
        self._next_check = schedule.next_check(self._num_steps)

    def _pace_walk(self, errors: Errors, total: int) -> bool:
        """Give more work to the chains that fall short, and return whether an aim is unmet."""
        schedule, inclusion = self._schedule, self._trace.inclusion()
        aims = schedule.aims(total, float(inclusion.sum()))
        rhat = worst_mixing(self._target, self._trace.free_draws(), inclusion)[0] if aims else 1.0
        shortfalls = (aims or Goal(schedule.limits)).shortfalls(errors, rhat)
        # The steps that the run takes in any case will make up for a part.
        share = min(1.0, self._num_steps / schedule.least_length)
        self._state = work_harder(self._state, *(share * each for each in shortfalls))
        return self._ranks.first(aims is not None and max(shortfalls) > 1)

    def _pace_surrogates(self, errors: Errors, total: int) -> bool:
        """The same with more surrogates in a step, since a longer walk on one adds nothing."""
        aims = self._schedule.aims(total, support_size=0)
        goal = aims.errors if aims else self._schedule.limits
        if not errors.inclusion_error < goal.inclusion_error:
            self._state = replace(self._state, is_sweeping=True)
        return aims is not None and errors.complaint(goal) is not None


_LEAST_AUTO_CHAINS = 8  # on each rank


@dataclass(frozen=True)
class ChainSampler(Sampler):
    """A sampler whose step is a short sequence of moves on a batch of chains."""

    num_chains: int | Auto = "auto"
    num_steps: int | Auto = "auto"
    num_warmup: int | Auto = "auto"
    tolerance: float = 0.1
    inclusion_tolerance: float | Auto | None = field(default="auto", kw_only=True)
    backend: Backend = field(default="auto", kw_only=True)

    _serves_ranks: ClassVar[bool] = True

    def __post_init__(self) -> None:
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
    def _step(self, target: Target) -> Step:
        """The step that the chains take on this target."""

    def _whole_step(self, target: Target) -> Step:
        """That step, after a draw of the likelihood's latents if it has any."""
        step = self._step(target)
        return replace(step, refresh=redraw_latents) if target.augmentation else step

    def _auto_schedule(self, target: Target, step: Step) -> Schedule:
        """The schedule that the settings left at "auto" stand for."""
        if target.cross_entropy:
            return CLASS_SCHEDULE
        if step.is_compiled and not target.has_fixed_ball:
            return WALK_SCHEDULE
        # A small step is mostly overhead, so more chains cost little there.
        entries = 0 if target.risk.columns.is_cuda else target.risk.columns.numel()
        count = 64 if entries <= 100_000 else 32 if entries <= 400_000 else 16
        schedule = FIXED_BALL_SCHEDULE if step.is_compiled else TORCH_SCHEDULE
        return replace(schedule, num_chains=count)

    @property
    def _backend(self) -> Backend:
        return self.backend

    def _can_compile(self, target: Target) -> bool:
        return self.backend != "torch" and target.spike_prior.is_cpu

    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        step, limit = self._whole_step(target), self.inclusion_tolerance
        auto, usual = self._auto_schedule(target, step), usual_limits(self.tolerance)
        schedule = replace(
            auto,
            num_chains=self._own_chains(auto.num_chains, target, ranks),
            num_warmup=auto.num_warmup if self.num_warmup == "auto" else int(self.num_warmup),
            fixed_length=None if self.num_steps == "auto" else int(self.num_steps),
            limits=usual if limit == "auto" else Errors(self.tolerance, limit or math.inf),
        )
        return ChainRun(target, schedule, step, generator, ranks)

    def _own_chains(self, auto_chains: int, target: Target, ranks: Ranks) -> int:
        """Count this rank's share of the chains."""
        if self.num_chains == "auto":
            count = max(_LEAST_AUTO_CHAINS, auto_chains // ranks.size)
        elif self.num_chains < 2 * ranks.size:
            raise ValueError(
                f"num_chains is {self.num_chains}, but {ranks.size} processes need 2 each. "
                "Raise it."
            )
        else:
            count = len(range(ranks.rank, self.num_chains, ranks.size))
        # A chain scores every feature, and a mode jump compares every two chains.
        logits = 40 * target.cross_entropy.y.numel() if target.cross_entropy else 0
        require_memory(
            count * (100 * target.risk.num_features * target.num_outputs + 400 * count + logits),
            target.spike_prior.device,
            f"Running {count} chains on {target.risk.num_features} features",
            "Lower the sampler's num_chains.",
        )
        return count
