"""The one loop that runs any Markov chain sampler."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor

from .._core.draws import Diagnostics, Sample, spaced
from .._core.hardware import require_memory
from .._core.ranks import Ranks
from .._core.selection import Selection
from .._core.storage import pack, unpack
from .._core.target import Target
from . import _adaptation as adaptation
from ._base import Run
from ._errors import Errors
from ._mixing import worst_mixing
from ._state import State, resize_slots
from ._trace import Block, Trace, pooled, record_block

if TYPE_CHECKING:
    from ._chains import ChainSampler

_WARMUP_BLOCK = 5
_BLOCK = 10
_GROWTH = 1.25
# Where a run gives up on each error, in "auto" lengths, at a tolerance of 0.1.
_INCLUSION_CAP, _FIT_CAP = 10, 50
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
        self._ranks = ranks
        self._state = sampler._init(target, _own_chains(sampler, target, ranks))
        self._trace = Trace(target)
        self._num_steps = 0  # that count, after the warm-up
        self._next_check = (
            sampler._auto_length if sampler.num_steps == "auto" else int(sampler.num_steps)
        )
        self._errors: Errors | None = None

    @torch.inference_mode()
    def advance(self) -> dict[str, float]:
        sampler, target = self._sampler, self._target
        warming_up = self._state.num_steps < sampler._warmup
        was_released = sampler._is_released(self._state)
        step = partial(sampler._step, generator=self._generator)
        target, state, block = record_block(
            target,
            self._state,
            self._block_length(),
            step,
            None if warming_up else sampler._inclusion,
        )
        state = adaptation.adapt(target, state, block)
        if sampler._is_released(state) and not was_released:
            state = adaptation.release(target, state)
            state = replace(state, is_sweeping=sampler._wants_sweeps(target, state))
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
        draws, inclusion = self._trace.free_draws(), self._trace.inclusion()
        supports = self._trace.draws_at_zero().index.flatten(0, 1)
        supports = supports[:: math.ceil(len(supports) / _MOST_KEPT_DRAWS)]
        num_chains, length = draws.level.shape
        kept_length = min(length, max(16, _MOST_KEPT_DRAWS // num_chains))
        chains = draws[:, spaced(length, kept_length, draws.level.device)]
        complaint = self._errors.complaint(self._sampler.tolerance)
        warning = self._sampler._doubt(self._target, self._state) or (
            complaint
            and f"The chains have not mixed after {self._num_steps} steps: {complaint}. Give the "
            "sampler more num_chains or num_steps, or drop near-duplicate columns."
        )
        sample = Sample(
            chains=chains,
            population=draws.flat(),
            weights=torch.full_like(draws.precision, 1 / (num_chains * length)).flatten(),
            inclusion=inclusion,
            selection=Selection.of(self._target.risk, supports, inclusion),
            diagnostics=Diagnostics(
                warning is None,
                *self._errors,
                *worst_mixing(self._target, chains, inclusion),
                self._num_steps,
            ),
            warning=warning,
        )
        return self._sampler._polish(self._target, sample, self._generator)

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

    def _block_length(self) -> int:
        sampler, taken = self._sampler, self._state.num_steps
        if taken < sampler._warmup:
            phase_end = sampler._warmup if sampler._is_released(self._state) else sampler._hold
            return min(_WARMUP_BLOCK, phase_end - taken)
        # Even the shortest run needs two halves to compare.
        return min(_BLOCK, self._next_check // 3, self._next_check - self._num_steps)

    def _keep(self, block: Block) -> None:
        if block.ran_out_of_slots:
            return
        sampler = self._sampler
        self._trace.blocks.append(block)
        self._num_steps += block.length
        if self._num_steps < self._next_check:
            return
        total = sampler._warmup + self._num_steps
        if sampler.num_steps == "auto":
            self._trace.keep_last(max(sampler._auto_length, total // 2))
        errors = self._errors = Errors(*self._ranks.first(self._trace.errors()))
        effort = sampler._auto_length * max(1.0, (0.1 / sampler.tolerance) ** 2)
        self.done = sampler.num_steps != "auto" or (
            (errors.fit_error < sampler.tolerance or total >= effort * _FIT_CAP)
            and (errors.inclusion_error < sampler.tolerance / 2 or total >= effort * _INCLUSION_CAP)
        )
        if not errors.inclusion_error * math.sqrt(self._num_steps) < _SLOW_MIXING:
            self._state = replace(self._state, is_sweeping=True)
        self._next_check += _BLOCK * math.ceil((_GROWTH - 1) * total / _BLOCK)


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
