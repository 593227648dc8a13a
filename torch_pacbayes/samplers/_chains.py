"""The settings that every Markov chain sampler shares, and the parts that each may change."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Generator, Tensor

from .._core.checks import Auto, check_count, check_number
from .._core.draws import Sample
from .._core.ranks import ALONE, Ranks
from .._core.target import Target
from . import _adaptation as adaptation
from ._base import Run, Sampler
from ._loop import ChainRun
from ._moves.jump import conditional_inclusion
from ._state import Move, State, empty_state


@dataclass(frozen=True)
class ChainSampler(Sampler):
    """A sampler whose step is a short sequence of moves on a batch of chains."""

    num_chains: int | Auto = "auto"
    num_steps: int | Auto = "auto"
    num_warmup: int | Auto = "auto"
    tolerance: float = 0.1

    _serves_ranks: ClassVar[bool] = True
    _auto_length: ClassVar[int] = 30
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
        if target.risk.columns.is_cuda:
            return 64
        return 64 if entries <= 100_000 else 32 if entries <= 400_000 else 16

    def _init(self, target: Target, num_chains: int) -> State:
        state = empty_state(target, num_chains)
        return state if self._is_released(state) else adaptation.hold(target, state)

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

    @property
    def _hold(self) -> int:
        """The first steps of the warm-up, which hold the chains apart."""
        return self._warmup // 2

    def _is_released(self, state: State) -> bool:
        return state.num_steps >= self._hold

    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        return ChainRun(self, target, generator, ranks)
