"""The start of a step under a likelihood that is not Gaussian."""

from torch import Generator

from ..._model.target import Target
from .hyperparameters import radius_moves
from .state import State, in_turn

_STARTING_STEPS = 2


def redraw_latents(target: Target, state: State, generator: Generator) -> tuple[Target, State]:
    """Give each chain new latents, and return the target and the state under them.

    The first steps keep the starting ones, since no chain has a fit yet to judge rows by.
    """
    assert target.augmentation is not None
    augmentation, draws = target.augmentation, state.draws
    latents = state.latents or augmentation.start(target, len(state.index))
    if state.num_steps >= (_STARTING_STEPS if state.is_held else 1):
        draws, latents = augmentation.redraw(target, draws, latents, generator, state.is_held)
    target = target.given(latents)
    state = state.moved(target, draws.index, draws.slab, latents=latents)
    return target, in_turn(radius_moves(target), target, state, generator)
