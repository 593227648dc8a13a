"""The settings that every Markov chain sampler shares, and the parts that each may change."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import torch
from torch import Generator, Tensor

from ..._model.target import Target
from ..._support.checks import Auto, check_count, check_number
from ..._support.ranks import ALONE, Ranks
from .._base import Run, Sampler
from .._diagnostics import Errors
from .._moves.jump import conditional_inclusion
from .._moves.state import Move, State, empty_state
from .._sample import Doubt, Sample
from . import warmup
from .copies import is_nearly_exact, stuck_copies
from .run import ChainRun
from .schedule import FIXED_BALL_SCHEDULE, TORCH_SCHEDULE, WALK_SCHEDULE, Schedule

Backend = Literal["auto", "numba", "torch"]

_COMPILED_CHAINS = 16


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
    def _moves(self, target: Target, state: State) -> tuple[Move, ...]:
        """The moves of the next step. A fixed setting is an absent move."""

    def _check_device(self, device: torch.device) -> None:
        if self.backend == "numba" and device.type != "cpu":
            raise ValueError(
                f'backend="numba" runs on a CPU only, but the fit is on {device}. Use '
                'backend="auto", or keep the model on the CPU with .to("cpu") or trainer=cpu.'
            )

    def _is_compiled(self, target: Target) -> bool:
        """Whether the compiled walk makes the jumps between supports."""
        return self.backend != "torch" and target.level_prior.is_cpu

    def _auto_chains(self, target: Target) -> int:
        if self._is_compiled(target) and not target.has_fixed_ball:
            return _COMPILED_CHAINS
        # A small step is mostly overhead, so more chains cost little there.
        entries = target.risk.columns.numel()
        if target.risk.columns.is_cuda:
            return 64
        return 64 if entries <= 100_000 else 32 if entries <= 400_000 else 16

    def _auto_schedule(self, target: Target) -> Schedule:
        if not self._is_compiled(target):
            return TORCH_SCHEDULE
        return FIXED_BALL_SCHEDULE if target.has_fixed_ball else WALK_SCHEDULE

    def _init(self, target: Target, num_chains: int) -> State:
        state = empty_state(target, num_chains)
        return warmup.hold(target, state) if self._schedule(target).num_held else state

    def _wants_sweeps(self, target: Target, state: State) -> bool:
        """Whether to set `State.is_sweeping` at once. A run that mixes slowly sets it anyway."""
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

    def _doubt(self, target: Target, state: State) -> Doubt | None:
        """Why a finished run should not be trusted even if its chains agree."""
        if not is_nearly_exact(target, state):
            return None
        return stuck_copies(target, state, "Drop the columns that others repeat.")

    def _step(self, target: Target, state: State, generator: Generator) -> tuple[Target, State]:
        target, state = self._refresh(target, state, generator)
        for move in self._moves(target, state):
            state = move(target, state, generator)
        return target, replace(state, num_steps=state.num_steps + 1)

    def _schedule(self, target: Target) -> Schedule:
        schedule = self._auto_schedule(target)
        if self.num_warmup == "auto":
            return schedule
        return replace(schedule, num_warmup=int(self.num_warmup))

    @property
    def _limits(self) -> Errors:
        """The errors under which a run has converged."""
        limit = (
            self.tolerance / 2 if self.inclusion_tolerance == "auto" else self.inclusion_tolerance
        )
        return Errors(self.tolerance, math.inf if limit is None else limit)

    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        return ChainRun(self, target, generator, ranks)
