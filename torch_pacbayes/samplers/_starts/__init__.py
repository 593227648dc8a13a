"""A start for some of the chains: the likeliest support that three searches can find.

A chain adds one feature at a time, and so misses effects that show only together. All chains then
agree on the wrong answer. Once one starts at the right one, the mode jump weighs the two.
Each search begins from the best fit so far, and its find must beat that.
"""

from torch import Tensor

from ..._model.target import Target
from .message_passing import hidden_effects
from .pairs import best_pairs, close_pairs
from .stepwise import best_fit, extended, forward_selection

_MOST_PAIR_ROUNDS = 4


def likeliest_start(target: Target) -> tuple[Tensor, Tensor]:
    """The index and the slab, each (k,), of the likeliest least-squares fit that was found."""
    risk, order = target.risk, forward_selection(target)
    best = best_fit(target, order)
    if len(order) == risk.num_features or best.error <= target.error_floor:
        return best.index, best.slab  # every feature has been seen beside all others, or none helps
    pairs = close_pairs(risk)
    for _ in range(_MOST_PAIR_ROUNDS):
        before, best = best, extended(target, best, best_pairs(risk, pairs, best.residual))
        if best is before:
            break
    if target.is_wide:
        best = extended(target, best, hidden_effects(target, best))
    return best.index, best.slab
