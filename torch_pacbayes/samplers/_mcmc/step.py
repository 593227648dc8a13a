"""What a Markov chain sampler gives the loop beside its schedule."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Generator, Tensor

from ..._model.target import Target
from .._base import Failure, Sample
from .._moves.jump import conditional_inclusion
from .._moves.state import Move, State, in_turn
from . import warmup
from .copies import misled_by_copies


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
