"""The default sampler."""

import math
from dataclasses import dataclass
from functools import partial

from .._core.checks import check_flag
from .._core.target import Target
from ._adaptation import has_close_rivals
from ._chains import ChainSampler
from ._moves.diffusion import adjusted_diffusion, unadjusted_diffusion
from ._moves.jump import jump_moves
from ._moves.mode_jump import mode_jump
from ._moves.settings import noise_moves
from ._moves.sweep import gibbs_sweep
from ._state import Move, State, pinned_only

_MODE_JUMP_PERIOD = 5


@dataclass(frozen=True)
class ProjectedLangevin(ChainSampler):
    """Langevin dynamics on the active coefficients, kept in the ℓ1 ball, with jumps of support.

    Args:
        num_chains: Chains run as one batch. With a spike, half of them stay at τ = 0 and give
            the inclusion probabilities. "auto" is 16 on large problems and up to 64 on small.
        num_steps: Steps kept after the warm-up. "auto" runs until `tolerance` is met, or up to
            a cap, and keeps the second half of the run.
        num_warmup: Steps discarded at the start. "auto" is 30.
        tolerance: The Monte Carlo error allowed in the fitted values, as a share of their
            posterior standard deviation. Inclusion probabilities are allowed half of it.
        metropolis: True preconditions the step and corrects it, so that it is exact. False is
            the textbook s ← P(s + ε∇log ρ + √(2ε)·ξ), which is biased where the ball binds.
    """

    metropolis: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("metropolis", self.metropolis)

    def _wants_sweeps(self, target: Target, state: State) -> bool:
        return has_close_rivals(target, state)

    def _moves(self, target: Target, state: State) -> tuple[Move, ...]:
        # Fitted values mix without a sweep, unless the diffusion has no preconditioner.
        sweep = pinned_only(gibbs_sweep) if self.metropolis else gibbs_sweep
        return (sweep,) * state.is_sweeping + self._plain_moves(target, state)

    def _plain_moves(self, target: Target, state: State) -> tuple[Move, ...]:
        diffusion: Move = adjusted_diffusion
        if not self.metropolis:
            diffusion = partial(unadjusted_diffusion, step_size=min(1, math.sqrt(self.tolerance)))
        # Modes come from a learned β or τ. The jump between them ends by drawing both.
        last = noise_moves(target)
        if last and state.num_steps % _MODE_JUMP_PERIOD == 0 and self._is_released(state):
            last = (mode_jump,)
        return (*jump_moves(target, state), diffusion, *last)
