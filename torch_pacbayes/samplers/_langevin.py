"""The default sampler, and the moves that make up its step in regression.

Langevin dynamics alone rarely carries a coefficient between zero and its typical size. So a step
first makes *jumps*, each of which adds, drops or swaps one feature of the *support*, or set of
active features. It then makes one projected Langevin move, the *diffusion*, on the active
coefficients, which are called the *slab* and lie in an ℓ1 ball. The compiled `walk` makes hundreds
of jumps in a step. The torch backend makes a few. Where features are collinear or the supports mix
slowly, the state `has_extra_jumps`, and that backend adds a `gibbs_sweep`, whose jumps refit all
the coefficients.

The noise precision β and the scale τ of the *spike*, a small effect of every feature, may be
learned too. That gives the posterior sparse and dense modes, between which `mode_jump` leads. With
a spike, half of the chains are *pinned* to a τ of 0 or near it, and the others are *free*.

A state `is_tempered` in the first half of the warm-up, when the chains are kept apart on purpose,
and so make no mode jumps. A *target* is the posterior density that is sampled.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from .._model.class_target import ClassTarget
from .._model.target import GaussianTarget, Target
from .._support.messages import check_flag
from ._class_step import CLASS_STEP
from ._diffusion import (
    adjusted_diffusion,
    diffuse_some_slots,
    interior_diffusion,
    unadjusted_diffusion,
)
from ._jump import jump_moves
from ._mode_jump import PERIOD, fit_each_support, mode_jump
from ._run import ChainSampler, Step
from ._state import Move, State, is_nearly_exact, noise_moves, pinned_only, radius_moves
from ._sweep import gibbs_sweep
from ._walk import WalkStep, walk

# The compiled backend makes a mode jump at every step in two cases: for this many first steps,
# while the chains are still finding their modes, and once the free chains' walk has been given more
# than this multiple of its least work.
_EARLY_STEPS, _HARD_EFFORT = 10, 2
# The torch backend sweeps if any of so many likeliest features has a larger correlation than this
# with another column.
_FEATURES_COMPARED, _CLOSE_CORRELATION = 32, 0.7


@dataclass(frozen=True)
class ProjectedLangevin(ChainSampler):
    """Langevin dynamics on the active coefficients, kept in the ℓ1 ball, with jumps of support.

    Args:
        num_chains: Chains run as one batch. With a spike, half of them keep it faint and give
            the inclusion probabilities. "auto" is 16, or for a regression with a fixed ball or the
            torch backend up to 64 on small problems. A classifier has from 8 to 32, and a large one
            keeps only a third of them without a spike.
        num_steps: Steps kept after the warm-up. "auto" runs until the tolerances are met, or up
            to a cap, and drops the early part of a long run.
        num_warmup: Steps discarded at the start. "auto" is 10, or 20 for a classifier, or 30
            with a fixed ball or the torch backend.
        tolerance: The Monte Carlo error allowed in the fitted values, as a share of their
            posterior standard deviation.
        metropolis: True preconditions the step and corrects it, so that it is exact. False is
            the textbook s ← P(s + ε∇log ρ + √(2ε)·ξ), which is biased where the ball binds.
        inclusion_tolerance: The standard error allowed in an inclusion probability. "auto" is
            half of `tolerance`. None is for those who want only predictions: the run does not
            wait for the inclusion, and warns of it only when it is read.
        backend: What makes a regression's jumps. "numba" is a compiled walk, on a CPU only.
            "torch" runs on any device. "auto" is the first where it can be. A classifier's jumps
            are always compiled, and run on the host.
    """

    metropolis: bool = True

    _serves_latents: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Raise `ValueError` for a setting that is out of range."""
        super().__post_init__()
        check_flag("metropolis", self.metropolis)

    def _step(self, target: Target) -> Step:
        """Choose the step: a classifier's, one with the compiled walk, or one all in torch."""
        match target:
            case ClassTarget():
                return CLASS_STEP
        textbook = partial(unadjusted_diffusion, step_size=min(1, math.sqrt(self.tolerance)))
        if self._can_compile(target):
            diffusion = None if self.metropolis else textbook
            return WalkStep(partial(compiled_moves, diffusion=diffusion))
        # Only the inclusion needs the sweep, so only the pinned chains make it. But the textbook
        # diffusion has no preconditioner, and then the free chains' fitted values need it too.
        sweep = pinned_only(gibbs_sweep) if self.metropolis else gibbs_sweep

        def moves(target: GaussianTarget, state: State) -> tuple[Move, ...]:
            plain = torch_moves(target, state, adjusted_diffusion if self.metropolis else textbook)
            return (sweep, *plain) if state.has_extra_jumps else plain

        return Step(moves, wants_extra_jumps=_has_collinear_features)


def torch_moves(target: GaussianTarget, state: State, diffusion: Move) -> tuple[Move, ...]:
    """List the moves of a step without the walk: jumps, the `diffusion`, and draws of τ and β."""
    # `noise_moves` is empty if β and τ are both fixed, and then there is no second mode. A mode
    # jump ends by drawing both, so it takes the place of those moves.
    last = noise_moves(target)
    if last and state.num_steps % PERIOD == 0 and not state.is_tempered:
        last = (mode_jump,)
    return (*jump_moves(target, state), diffusion, *last)


def compiled_moves(
    target: GaussianTarget, state: State, diffusion: Move | None = None
) -> tuple[Move, ...]:
    """List the moves of a step with the walk: that, a Langevin move and perhaps a mode jump.

    The walk integrates a learned radius out, so a draw of the radius follows it. In a fixed ball,
    or if the fit is nearly exact, some of torch's jumps follow too. A `diffusion`, if given, takes
    the place of the exact Langevin move.
    """
    if target.has_fixed_ball or is_nearly_exact(target, state):
        # The walk proposes under a Gaussian stand-in for the prior, and is often rejected here.
        # Torch's jumps propose under the true prior.
        moves, exact = jump_moves(target, state), adjusted_diffusion
    elif _is_light(target, state):
        return (walk,)
    else:
        moves, exact = radius_moves(target), interior_diffusion
    last = (partial(mode_jump, fit=fit_each_support),) if _wants_mode_jump(target, state) else ()
    return (walk, *moves, partial(diffuse_some_slots, diffusion or exact), *last)


def _is_light(target: GaussianTarget, state: State) -> bool:
    """Say whether this step is the walk alone, which costs a third as much as a whole one.

    Four in five are for one of many responses, until its chains have needed more work.
    """
    return (
        target.is_one_of_many
        and state.num_steps % PERIOD > 0
        and bool(state.tuning.effort[-1] == 1)
    )


def _wants_mode_jump(target: GaussianTarget, state: State) -> bool:
    """Say whether this step has a mode jump.

    None has if the state is tempered, or if β and τ are both fixed. Otherwise every fifth step has,
    and so has each early step, and each step of a run whose free chains mix slowly.
    """
    if state.is_tempered or not noise_moves(target):
        return False
    # The last chain is a free one, if any is.
    is_hard = state.num_steps < _EARLY_STEPS or state.tuning.effort[-1] > _HARD_EFFORT
    return bool(is_hard) or state.num_steps % PERIOD == 0


def _has_collinear_features(target: GaussianTarget, state: State) -> bool:
    """Say whether any of the most often active features is close to some other column."""
    rates = state.tuning.inclusion_rates.mean(0)
    likeliest = rates.topk(min(_FEATURES_COMPARED, len(rates))).indices
    correlations = target.risk.fast_cosines(likeliest).scatter_(1, likeliest[:, None], 0.0)
    return bool(correlations.max() > _CLOSE_CORRELATION)
