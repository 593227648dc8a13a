"""The start of a step under a likelihood that is not Gaussian."""

from dataclasses import replace

from torch import Generator

from ..._model.target import Target
from .hyperparameters import radius_moves
from .state import State


def redraw_latents(target: Target, state: State, generator: Generator) -> tuple[Target, State]:
    """Give each chain new latents, and return the target and the state under them.

    The first step keeps the working response, since no chain has a fit yet to judge rows by.
    """
    assert target.augmentation is not None
    if state.latents is None:
        draws, latents = state.draws, target.augmentation.start(target, len(state.index))
    else:
        draws, latents = target.augmentation.redraw(target, state.draws, state.latents, generator)
    target = target.given(latents)
    state = state.moved(target, draws.index, draws.slab, latents=latents)
    for move in radius_moves(target):
        state = move(target, state, generator)
    return target, state
