"""The default sampler.

The moves of one step on the compiled path.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Generator, Tensor

from .._model.target import Target
from .._support.messages import check_flag
from .._support.tensors import uniform
from ._class_step import class_step
from ._diffusion import adjusted_diffusion, interior_diffusion, unadjusted_diffusion
from ._jump import jump_moves
from ._mode_jump import PERIOD, SlabProposal, mode_jump
from ._run import ChainSampler, Step
from ._schedule import has_collinear_features
from ._state import (
    Move,
    State,
    is_nearly_exact,
    kinds,
    noise_moves,
    pinned_only,
    radius_moves,
    some_chains,
)
from ._sweep import gibbs_sweep
from ._walk import walk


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
            any device. "auto" is the first where it can be.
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


_EARLY_STEPS = 10  # in which the chains are still finding their modes
_HARD_EFFORT = 2  # free chains that need more than this may be torn between modes
_FEW_SLOTS, _MANY_SLOTS, _MOST_DIFFUSED = 32, 64, 192


def compiled_moves(target: Target, state: State, diffusion: Move | None) -> tuple[Move, ...]:
    """The walk, a projected Langevin move, and now and then a jump between modes.

    `diffusion` takes the place of the exact Langevin move.
    """
    if target.has_fixed_ball or is_nearly_exact(target, state):
        # The walk's tests often fail here, and torch's jumps propose from the true slab.
        moves, exact = jump_moves(target, state), adjusted_diffusion
    else:
        moves, exact = radius_moves(target), interior_diffusion
    last = (partial(mode_jump, fit=_fit_each_support),) if _wants_mode_jump(target, state) else ()
    return (walk, *moves, _on_some_slots(diffusion or exact), *last)


def _wants_mode_jump(target: Target, state: State) -> bool:
    if state.is_held or not noise_moves(target):  # modes come from a learned β or τ
        return False
    is_hard = state.num_steps < _EARLY_STEPS or state.tuning.effort[-1] > _HARD_EFFORT
    return bool(is_hard) or state.num_steps % PERIOD == 0


def _on_some_slots(diffusion: Move) -> Move:
    """Adapt `diffusion` to large supports, since its cost is cubic in the slots that it gets.

    Each kind of chain is moved in turn, since a spike leaves the free ones far fewer features. Of
    a very large support only a random part moves, in the room that the rest leaves in the ball.
    """

    def diffuse(target: Target, state: State, generator: Generator) -> State:
        if state.index.shape[1] <= _FEW_SLOTS:
            return diffusion(target, state, generator)
        slabs, accepted = [], []
        for chains in kinds(target, state):
            own, whole = some_chains(target, state, chains)
            keys = uniform(generator, whole.slab, *whole.slab.shape)
            keys[whole.active(target)] += 1
            count = int(whole.size(target).max().clamp(1, _MOST_DIFFUSED))
            slots = keys.topk(count).indices
            room = whole.radius - whole.slab.scatter(1, slots, 0.0).abs().sum(1)
            index, slab = whole.index.gather(1, slots), whole.slab.gather(1, slots)
            part = diffusion(own, replace(whole, index=index, slab=slab, radius=room), generator)
            slabs.append(whole.slab.scatter(1, slots, part.slab))
            accepted.append(part.accepted)
        return state.moved(target, state.index, torch.cat(slabs), accepted=torch.cat(accepted))

    return diffuse


def _fit_each_support(target: Target, index: Tensor, spike_index: Tensor) -> SlabProposal:
    """Fit the slab's proposal, taking large supports one at a time, each at its own size."""
    if index.shape[1] <= _MANY_SLOTS:
        return SlabProposal.fit(target, index, spike_index)
    active = index != target.risk.num_features
    center, dofs = torch.zeros_like(index, dtype=torch.float64), []
    factor = torch.diag_embed(torch.ones_like(center))
    slots = torch.arange(index.shape[1], device=index.device)
    lengths = slots.where(active, 0).amax(1) + 1  # to the last slot in use
    for chain, used in enumerate(lengths.tolist()):
        own = target.of_chains(slice(chain, chain + 1))
        part = SlabProposal.fit(own, index[None, chain, :used], spike_index[None, chain])
        center[chain, :used], factor[chain, :used, :used] = part.center[0], part.factor[0]
        dofs.append(part.dof)
    return SlabProposal(center, factor, torch.cat(dofs), active)
