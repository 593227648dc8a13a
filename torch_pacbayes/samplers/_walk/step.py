"""The moves of one step on the compiled path."""

from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from ..._model.target import Target
from ..._support.distributions import uniform
from .._moves.diffusion import adjusted_diffusion, interior_diffusion
from .._moves.hyperparameters import noise_moves, radius_moves
from .._moves.jump import jump_moves
from .._moves.mode_jump import PERIOD, mode_jump
from .._moves.proposal import SlabProposal
from .._moves.state import Move, State, is_nearly_exact, kinds, some_chains
from .move import walk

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
