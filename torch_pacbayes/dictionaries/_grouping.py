"""The group of each of a dictionary's features: the input, or the inputs, that it is made of."""

from collections.abc import Sequence
from functools import cache

from torch import nn

from .._inputs.parts import Inputs
from ._base import Dictionary
from ._blocks import Blocks
from ._frozen import Frozen

Origin = tuple[int, ...] | str
"""The columns of x that a feature is made of, or if those are unknown the name of its group."""

ALL_INPUTS = "(all inputs)"
_MOST_NAMED = 3  # inputs, in the name of a group that has them all


def name_groups(
    dictionary: nn.Module | None, example: Inputs, inputs: Sequence[str], names: Sequence[str]
) -> list[str]:
    """The group of each feature in `names`. `inputs` has the name of each column's input."""
    if dictionary is None:
        return list(inputs)
    distinct = set(inputs)

    @cache
    def name(origin: Origin) -> str:
        if isinstance(origin, str):
            return origin
        own = dict.fromkeys(inputs[column] for column in origin)
        if len(own) == len(distinct) > _MOST_NAMED:
            return ALL_INPUTS
        joined = "*".join(own)
        return f"({joined})" if len(own) > 1 and joined in distinct else joined

    found = origins(dictionary, example, len(inputs))
    return list(names if found is None or len(found) != len(names) else map(name, found))


def origins(module: nn.Module | None, example: Inputs, num_columns: int) -> Sequence[Origin] | None:
    """Each feature's origin, or None for a module that does not say."""
    if module is None or type(module) is nn.Identity:
        return [(column,) for column in range(num_columns)]
    if isinstance(module, Dictionary):
        return module._columns(num_columns)
    if isinstance(module, Frozen):
        return origins(module.module, example, num_columns)
    if not isinstance(module, Blocks):
        return None
    found: list[Origin] = []
    for position, block in enumerate(module.blocks(example)):
        own = origins(module.parts[position], example, num_columns)
        found += own or [module._label(position)] * block.shape[-1]
    return found
