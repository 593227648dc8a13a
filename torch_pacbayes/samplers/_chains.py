"""The settings and the run loop that every Markov chain sampler shares."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Generator, Tensor

from .._core.checks import Auto, check_count, check_number
from .._core.draws import Diagnostics, Sample, spaced
from .._core.selection import Selection
from .._core.target import Target
from . import _adaptation as adaptation
from ._base import Run, Sampler
from ._errors import Errors
from ._mixing import worst_mixing
from ._moves.jump import conditional_inclusion
from ._state import Move, State, empty_state, resize_slots
from ._trace import Block, Trace, record_block

_WARMUP_BLOCK = 5
_BLOCK = 10
_GROWTH = 1.25
# Where a run gives up on each error, in "auto" lengths, at a tolerance of 0.1.
_INCLUSION_CAP, _FIT_CAP = 7.5, 37.5
_MOST_KEPT_DRAWS = 4096


@dataclass(frozen=True)
class ChainSampler(Sampler):
    """A sampler whose step is a short sequence of moves on a batch of chains."""

    num_chains: int | Auto = "auto"
    num_steps: int | Auto = "auto"
    num_warmup: int | Auto = "auto"
    tolerance: float = 0.1

    _auto_length: ClassVar[int] = 40
    """The steps of an "auto" warm-up, and the fewest that an "auto" run keeps."""

    def __post_init__(self) -> None:
        check_count("num_chains", self.num_chains, least=2, allow_auto=True)
        check_count("num_steps", self.num_steps, least=4, allow_auto=True)
        check_count("num_warmup", self.num_warmup, least=0, allow_auto=True)
        check_number("tolerance", self.tolerance)

    @abstractmethod
    def _moves(self, target: Target, state: State) -> tuple[Move, ...]:
        """The moves of the next step. A fixed setting is an absent move."""

    def _auto_chains(self, target: Target) -> int:
        # A small step is mostly overhead, so more chains cost little there.
        entries = target.risk.columns.numel()
        return 64 if entries <= 100_000 else 32 if entries <= 400_000 else 16

    def _init(self, target: Target) -> State:
        num_chains = self._auto_chains(target) if self.num_chains == "auto" else self.num_chains
        state = empty_state(target, int(num_chains))
        return state if self._is_released(state) else adaptation.hold(target, state)

    def _wants_sweeps(self, target: Target, state: State) -> bool:
        """Whether to set `State.is_sweeping` at once. A run that fails a check sets it anyway."""
        return False

    def _refresh(self, target: Target, state: State, generator: Generator) -> tuple[Target, State]:
        """The target of the next step, and the state as seen by it."""
        return target, state

    def _inclusion(self, target: Target, state: State) -> Tensor:
        """Each chain's estimate (C, p) of the inclusion probabilities."""
        return conditional_inclusion(target, state)

    def _polish(self, target: Target, sample: Sample, generator: Generator) -> Sample:
        """The sample as it is handed over."""
        return sample

    def _doubt(self, target: Target, state: State) -> str | None:
        """Why a finished run should not be trusted even if its chains agree."""
        return None

    def _step(self, target: Target, state: State, generator: Generator) -> tuple[Target, State]:
        target, state = self._refresh(target, state, generator)
        for move in self._moves(target, state):
            state = move(target, state, generator)
        return target, replace(state, num_steps=state.num_steps + 1)

    @property
    def _warmup(self) -> int:
        return self._auto_length if self.num_warmup == "auto" else int(self.num_warmup)

    def _is_released(self, state: State) -> bool:
        """Whether the first half of the warm-up, which holds the chains apart, is over."""
        return state.num_steps >= self._warmup // 2

    def _start(self, target: Target, generator: Generator) -> Run:
        return ChainRun(self, target, generator)


class ChainRun:
    """Warm up, then sample in blocks until the stopping rule is met.

    The host is consulted only between blocks: to adapt, to resize the slots and to stop.
    """

    def __init__(self, sampler: ChainSampler, target: Target, generator: Generator) -> None:
        self._sampler, self._target, self._generator = sampler, target, generator
        self._state = sampler._init(target)
        self._trace = Trace(target)
        self._num_steps = 0  # that count, after the warm-up
        self._next_check = (
            sampler._auto_length if sampler.num_steps == "auto" else sampler.num_steps
        )
        self._errors: Errors | None = None
        self.done = False

    @torch.inference_mode()
    def advance(self) -> dict[str, float]:
        sampler, target = self._sampler, self._target
        warming_up = self._state.num_steps < sampler._warmup
        was_released = sampler._is_released(self._state)
        step = partial(sampler._step, generator=self._generator)
        target, state, block = record_block(
            target, self._state, self._block_length(), step, sampler._inclusion
        )
        state = adaptation.adapt(target, state, block)
        if sampler._is_released(state) and not was_released:
            state = adaptation.release(target, state)
            state = replace(state, is_sweeping=sampler._wants_sweeps(target, state))
        self._target, self._state = target, resize_slots(target, state)
        if not warming_up and not block.ran_out_of_slots:
            self._keep(block)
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

    def _block_length(self) -> int:
        sampler, taken = self._sampler, self._state.num_steps
        if taken < sampler._warmup:
            phase_end = sampler._warmup // (1 if sampler._is_released(self._state) else 2)
            return min(_WARMUP_BLOCK, phase_end - taken)
        # Even the shortest run needs two halves to compare.
        return min(_BLOCK, self._next_check // 4, self._next_check - self._num_steps)

    def _keep(self, block: Block) -> None:
        sampler = self._sampler
        self._trace.append(block)
        self._num_steps += block.length
        if self._num_steps < self._next_check:
            return
        total = sampler._warmup + self._num_steps
        if sampler.num_steps == "auto":
            self._trace.keep_last(max(sampler._auto_length, total // 2))
        errors = self._errors = self._trace.errors()
        effort = sampler._auto_length * max(1.0, (0.1 / sampler.tolerance) ** 2)
        self.done = sampler.num_steps != "auto" or (
            (errors.fit_error < sampler.tolerance or total >= effort * _FIT_CAP)
            and (errors.inclusion_error < sampler.tolerance / 2 or total >= effort * _INCLUSION_CAP)
        )
        if not errors.inclusion_error < sampler.tolerance / 2:
            self._state = replace(self._state, is_sweeping=True)
        self._next_check += _BLOCK * math.ceil((_GROWTH - 1) * total / _BLOCK)
