"""The settings that every Markov chain sampler shares, and how they become a schedule."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

from torch import Generator

from ..._model.target import Target
from ..._support.checks import Auto, check_count, check_number
from ..._support.hardware import require_memory
from ..._support.ranks import ALONE, Ranks
from .._base import Backend, Run, Sampler
from .._diagnostics import Errors
from .._moves.latents import redraw_latents
from .run import ChainRun
from .schedule import (
    CLASS_SCHEDULE,
    FIXED_BALL_SCHEDULE,
    TORCH_SCHEDULE,
    WALK_SCHEDULE,
    Schedule,
    usual_limits,
)
from .step import Step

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
