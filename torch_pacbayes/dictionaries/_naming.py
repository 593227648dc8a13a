"""The names of any dictionary's features."""

from collections.abc import Sequence

from torch import Tensor, nn

from .._inputs.parts import Inputs
from .._support.messages import listed
from ._base import Dictionary
from ._blocks import Blocks
from ._frozen import Frozen


def name_features(
    dictionary: nn.Module | None, example: Inputs, input_names: Sequence[str] | None, count: int
) -> list[str]:
    """Give `count` features distinct names. `example` is a few rows, which show blocks' widths."""
    for part in dictionary.modules() if dictionary is not None else ():
        _check_frozen_columns(part, input_names)
    num_inputs = example.shape[1:].numel() if isinstance(example, Tensor) else 0
    columns = input_names or [f"x{j}" for j in range(num_inputs)]
    names = _own_names(dictionary, example, columns)
    if names is None or len(names) != count or len(set(names)) != count:
        return [f"phi{j}" for j in range(count)]
    return names


def _own_names(
    module: nn.Module | None, example: Inputs, columns: Sequence[str]
) -> list[str] | None:
    if module is None or type(module) is nn.Identity:
        return list(columns)
    if isinstance(module, Dictionary):
        return module._names(columns)
    if isinstance(module, Blocks):
        return _block_names(module, example, columns)
    own = getattr(module, "feature_names", None)
    return list(map(str, own)) if isinstance(own, list | tuple) else None


def _block_names(module: Blocks, example: Inputs, columns: Sequence[str]) -> list[str]:
    """Name the blocks' features, under a dict's keys, or a list's positions if need be."""
    parts = [_own_names(part, example, columns) for part in module.parts]
    named = [name for own in parts for name in own or ()]
    needs_labels = module.labels is not None or len(set(named)) < len(named)
    names = []
    for position, (own, block) in enumerate(zip(parts, module.blocks(example), strict=True)):
        label = module._label(position)
        if own is not None and not needs_labels:
            names += own
        elif block.shape[-1] == 1:
            names.append(label)
        else:
            names += [f"{label}.{name}" for name in own or range(block.shape[-1])]
    return names


def _check_frozen_columns(part: nn.Module, input_names: Sequence[str] | None) -> None:
    """Refuse other columns than a frozen aggregator's, which cannot match them by name."""
    expected = getattr(part.module, "_input_names", None) if isinstance(part, Frozen) else None
    if expected and input_names and tuple(expected) != tuple(input_names):
        raise ValueError(
            f"A frozen model was fitted on the columns {listed(expected)}, but the data has "
            f"{listed(input_names)}. Give it the same columns in the same order."
        )
