"""The default sampler."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from .._model.target import Target
from .._support.checks import check_flag
from ._classes.step import class_step
from ._mcmc.sampler import ChainSampler
from ._mcmc.step import Step
from ._mcmc.warmup import has_collinear_features
from ._moves.diffusion import adjusted_diffusion, unadjusted_diffusion
from ._moves.hyperparameters import noise_moves
from ._moves.jump import jump_moves
from ._moves.mode_jump import PERIOD, mode_jump
from ._moves.state import Move, State, pinned_only
from ._moves.sweep import gibbs_sweep
from ._walk.step import compiled_moves


@dataclass(frozen=True)
class ProjectedLangevin(ChainSampler):
    """Langevin dynamics on the active coefficients, kept in the ℓ1 ball, with jumps of support.

    Args:
        num_chains: Chains run as one batch. With a spike, half of them stay at τ = 0 and give
            the inclusion probabilities. "auto" is 16, or for a regression with a fixed ball or the
            torch backend up to 64 on small problems.
        num_steps: Steps kept after the warm-up. "auto" runs until the tolerances are met, or up
            to a cap, and drops the early part of a long run.
        num_warmup: Steps discarded at the start. "auto" is 10, or 30 with a fixed ball, the
            torch backend or a classifier.
        tolerance: The Monte Carlo error allowed in the fitted values, as a share of their
            posterior standard deviation.
        metropolis: True preconditions the step and corrects it, so that it is exact. False is
            the textbook s ← P(s + ε∇log ρ + √(2ε)·ξ), which is biased where the ball binds.
        inclusion_tolerance: The standard error allowed in an inclusion probability. "auto" is
            half of `tolerance`. None is for those who want only predictions: the run does not
            wait for the inclusion, and warns of it only when it is read.
        backend: What makes the jumps. "numba" is a compiled walk, on a CPU only. "torch" runs on
            any device, and keeps `loss` off numba too. "auto" is the first where it can be.
    """

    metropolis: bool = True

    _serves_latents: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("metropolis", self.metropolis)

    def _step(self, target: Target) -> Step:
        if target.cross_entropy:
            return class_step(target, self._can_compile(target))
        textbook = partial(unadjusted_diffusion, step_size=min(1, math.sqrt(self.tolerance)))
        if self._can_compile(target):
            diffusion = None if self.metropolis else textbook
            return Step(partial(compiled_moves, diffusion=diffusion), is_compiled=True)
        # Fitted values mix without a sweep, unless the diffusion has no preconditioner.
        sweep = pinned_only(gibbs_sweep) if self.metropolis else gibbs_sweep

        def moves(target: Target, state: State) -> tuple[Move, ...]:
            plain = torch_moves(target, state, adjusted_diffusion if self.metropolis else textbook)
            return (sweep, *plain) if state.is_sweeping else plain

        return Step(moves, wants_sweeps=has_collinear_features)


def torch_moves(target: Target, state: State, diffusion: Move) -> tuple[Move, ...]:
    """The moves of a step without the compiled walk: jumps, a diffusion, and then τ and β."""
    # Modes come from a learned β or τ. The jump between them ends by drawing both.
    last = noise_moves(target)
    if last and state.num_steps % PERIOD == 0 and not state.is_held:
        last = (mode_jump,)
    return (*jump_moves(target, state), diffusion, *last)
