"""The one loop that runs any Markov chain sampler, on either backend."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor

from ..._model.target import Target
from ..._support.hardware import require_memory
from ..._support.numerics import spaced
from ..._support.ranks import Ranks
from ..._support.storage import pack, unpack
from .._base import Run
from .._diagnostics import Diagnostics, Errors, trading_places, worst_mixing
from .._moves.state import State, resize_slots
from .._sample import Doubt, Sample, Selection
from .._walk.plan import block_inclusion, follow_scan, work_harder
from . import warmup
from .schedule import Goal
from .trace import Block, Trace, pooled, record_block

if TYPE_CHECKING:
    from .sampler import ChainSampler

_WARMUP_BLOCK = 5
_BLOCK = 10
# The inclusion error times √steps, beyond which sweeps cost less than more plain steps would.
_SLOW_MIXING = 0.55
_MOST_KEPT_DRAWS = 4096
_LEAST_AUTO_CHAINS = 8  # on each rank


@dataclass(frozen=True)
class Progress:
    """What a checkpoint holds of a run."""

    state: State
    blocks: tuple[Block, ...]
    num_steps: int
    next_check: int


class ChainRun(Run):
    """Warm up, then sample in blocks until the stopping rule is met.

    The host is consulted only between blocks: to adapt, to resize the slots and to stop. Each
    rank runs its share of the chains, and the blocks that count are pooled.
    """

    def __init__(
        self, sampler: "ChainSampler", target: Target, generator: Generator, ranks: Ranks
    ) -> None:
        self._sampler, self._target, self._generator = sampler, target, generator
        self._ranks, self._schedule = ranks, sampler._schedule(target)
        self._is_compiled = sampler._is_compiled(target)
        self._state = sampler._init(target, _own_chains(sampler, target, ranks))
        self._trace = Trace(target)
        self._num_steps = 0  # that count, after the warm-up
        self._fixed_length = None if sampler.num_steps == "auto" else int(sampler.num_steps)
        self._next_check = self._within_length(self._schedule.first_check)
        self._errors: Errors | None = None

    @torch.inference_mode()
    def advance(self) -> dict[str, float]:
        sampler, target, state = self._sampler, self._target, self._state
        warming_up = state.num_steps < self._schedule.num_warmup
        if state.is_held and state.num_steps >= self._schedule.num_held:
            state = warmup.release(target, state)
            state = replace(state, is_sweeping=sampler._wants_sweeps(target, state))
        if self._is_compiled and state.num_steps == 0:
            state = follow_scan(target, state, sampler._inclusion(target, state), self._generator)
        step = partial(sampler._step, generator=self._generator)
        estimate = None if warming_up or self._is_compiled else sampler._inclusion
        target, state, block = record_block(target, state, self._block_length(), step, estimate)
        frequencies = warmup.frequencies(target, state, block)
        if self._is_compiled:
            scan = sampler._inclusion(target, state)
            block = replace(block, inclusion=block_inclusion(state, frequencies, scan))
            state = follow_scan(target, state, scan, self._generator)
        state = warmup.adapt(target, state, block, frequencies)
        self._target, self._state = target, resize_slots(target, state)
        if not warming_up:
            self._keep(pooled(target, self._ranks.gather(block)))
        return {
            "steps": state.num_steps,
            "support_size": float(state.size(target).mean()),
            "acceptance": float(block.acceptance[:, 0].mean()),
        } | (self._errors._asdict() if self._errors else {})

    def result(self) -> Sample:
        assert self._errors is not None, "the run is not done"
        sampler, trace = self._sampler, self._trace
        draws, inclusion = trace.free_draws(), trace.inclusion()
        supports = trace.draws_at_zero().index.flatten(0, 1)
        supports = supports[:: math.ceil(len(supports) / _MOST_KEPT_DRAWS)]
        num_chains, length = draws.level.shape
        kept_length = min(length, max(16, _MOST_KEPT_DRAWS // num_chains))
        chains = draws[:, spaced(length, kept_length, draws.level.device)]
        doubt, inclusion_doubt = self._doubts()
        sample = Sample(
            chains=chains,
            population=draws.flat(),
            weights=torch.full_like(draws.precision, 1 / (num_chains * length)).flatten(),
            inclusion=inclusion,
            selection=Selection.of(self._target.risk, supports, inclusion),
            diagnostics=Diagnostics(
                doubt is None,
                *self._errors,
                *worst_mixing(self._target, chains, inclusion),
                self._num_steps,
            ),
            doubt=doubt,
            inclusion_doubt=inclusion_doubt,
        )
        return sampler._polish(self._target, sample, self._generator)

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

    def _doubts(self) -> tuple[Doubt | None, Doubt | None]:
        """The doubt to raise now, and the one that waits until the inclusion is read."""
        sampler = self._sampler
        fault, unmixed = sampler._doubt(self._target, self._state), self._unmixed(sampler._limits)
        if sampler.inclusion_tolerance is not None or (fault and not fault.spares_predictions):
            return fault or unmixed, None
        if unmixed:
            return unmixed, None
        return None, fault or self._unmixed(replace(sampler, inclusion_tolerance="auto")._limits)

    def _unmixed(self, limits: Errors) -> Doubt | None:
        """The doubt about a finished run whose errors are over these `limits`."""
        assert self._errors is not None
        if (complaint := self._errors.complaint(limits)) is None:
            return None
        reason = (
            f"The chains have not mixed after {self._num_steps} steps: {complaint}. Give the "
            "sampler more num_chains or num_steps, or drop near-duplicate columns."
        )
        if self._errors.inclusion_error < limits.inclusion_error:
            frequencies = self._trace.free_frequencies()
        else:
            frequencies = self._trace.half_means("inclusion").flatten(0, 1)
        return Doubt(reason, trading_places(self._target.risk, frequencies))

    def _block_length(self) -> int:
        schedule, taken = self._schedule, self._state.num_steps
        if taken < schedule.num_held:
            return min(schedule.held_block, schedule.num_held - taken)
        if taken < schedule.num_warmup:
            return min(_WARMUP_BLOCK, schedule.num_warmup - taken)
        # Even the shortest run needs two halves to compare.
        third = (self._fixed_length or schedule.least_kept) // 3
        return min(_BLOCK, third, self._next_check - self._num_steps)

    def _within_length(self, num_steps: int) -> int:
        return min(num_steps, self._fixed_length or num_steps)

    def _keep(self, block: Block) -> None:
        if block.ran_out_of_slots:
            return
        self._trace.blocks.append(block)
        self._num_steps += block.length
        if self._num_steps < self._next_check:
            return
        schedule, total = self._schedule, self._schedule.num_warmup + self._num_steps
        if self._fixed_length is None:
            self._trace.keep_last(max(schedule.least_kept, int(total * schedule.kept_share)))
        errors = self._errors = Errors(*self._ranks.first(self._trace.errors()))
        goes_on = False
        if self._is_compiled:
            goes_on = self._pace_walk(errors, total)
        elif not errors.inclusion_error * math.sqrt(self._num_steps) < _SLOW_MIXING:
            self._state = replace(self._state, is_sweeping=True)
        self.done = self._num_steps >= (self._fixed_length or schedule.least_kept)
        if self._fixed_length is None:
            self.done &= schedule.may_stop(errors, self._sampler._limits, total) and not goes_on
        growth = _BLOCK * math.ceil(schedule.growth * total / _BLOCK)
        self._next_check = self._within_length(self._next_check + growth)

    def _pace_walk(self, errors: Errors, total: int) -> bool:
        """Give more work to the chains that fall short, and return whether an aim is unmet."""
        limits, inclusion = self._sampler._limits, self._trace.inclusion()
        aims = self._schedule.aims(limits, total, float(inclusion.sum()))
        rhat = worst_mixing(self._target, self._trace.free_draws(), inclusion)[0] if aims else 1.0
        shortfalls = (aims or Goal(limits)).shortfalls(errors, rhat)
        # The steps that the run takes in any case will make up for a part.
        share = min(1.0, self._num_steps / (self._fixed_length or self._schedule.least_kept))
        self._state = work_harder(self._state, *(share * each for each in shortfalls))
        return self._ranks.first(aims is not None and max(shortfalls) > 1)


def _own_chains(sampler: "ChainSampler", target: Target, ranks: Ranks) -> int:
    """This rank's share of the chains."""
    if sampler.num_chains == "auto":
        count = max(_LEAST_AUTO_CHAINS, sampler._auto_chains(target) // ranks.size)
    elif sampler.num_chains < 2 * ranks.size:
        raise ValueError(
            f"num_chains is {sampler.num_chains}, but {ranks.size} processes need 2 each. Raise it."
        )
    else:
        count = len(range(ranks.rank, sampler.num_chains, ranks.size))
    # A chain scores every feature, and a mode jump compares every two chains.
    require_memory(
        count * (100 * target.risk.num_features + 400 * count),
        target.level_prior.device,
        f"Running {count} chains on {target.risk.num_features} features",
        "Lower the sampler's num_chains.",
    )
    return count
