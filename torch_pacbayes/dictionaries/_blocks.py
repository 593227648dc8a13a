"""A list or dict of modules as one dictionary."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._inputs.parts import Inputs
from ._base import Dictionary
from ._evaluation import evaluate


class Blocks(nn.Module):
    """The features of several modules side by side. Each gives (n,) or (n, ..., width)."""

    _hands_on_parts = True

    def __init__(self, parts: list[nn.Module], labels: list[str] | None) -> None:
        super().__init__()
        self.parts, self.labels = nn.ModuleList(parts), labels

    def forward(self, x: Inputs) -> Tensor:
        return torch.cat(self.blocks(x), dim=-1)

    def _label(self, position: int) -> str:
        """What a part is called in the names of features and groups."""
        return self.labels[position] if self.labels else f"phi{position}"

    def blocks(self, x: Inputs) -> list[Tensor]:
        blocks: list[Tensor] = []
        is_table = isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point()
        for position, part in enumerate(self.parts):
            block = evaluate(part, x)
            block = block[:, None] if block.ndim == 1 else block
            leading = (len(x),) if is_table else (blocks or [block])[0].shape[:-1]
            if block.shape[:1] != (len(x),) or block.shape[:-1] != leading:
                raise ValueError(
                    f"Part {self.labels[position] if self.labels else position!r} of the "
                    f"dictionary must map {len(x)} rows to a tensor shaped ({len(x)},) or "
                    f"({len(x)}, features), or to sequences as long as the other parts', "
                    f"but gave {tuple(block.shape)}."
                )
            blocks.append(block)
        return blocks


def has_body(dictionary: nn.Module | None) -> bool:
    """Whether any of the dictionary is a user's own module, whose inputs may have any form."""
    if isinstance(dictionary, Blocks):
        return any(map(has_body, dictionary.parts))
    is_ours = isinstance(dictionary, Dictionary) and type(dictionary).__module__.startswith(
        __package__
    )
    return not (dictionary is None or is_ours or isinstance(dictionary, nn.Identity))


def as_dictionary(dictionary: Any) -> nn.Module | None:
    """What a user passed as `dictionary`, as one module, or None for the identity."""
    return None if dictionary is None or type(dictionary) is nn.Identity else _as_module(dictionary)


def _as_module(value: Any) -> nn.Module:
    if isinstance(value, Mapping | nn.ModuleDict) and len(value):
        return Blocks([_as_module(part) for part in value.values()], list(map(str, value)))
    if isinstance(value, list | tuple | nn.ModuleList) and len(value):
        return Blocks([_as_module(part) for part in value], None)
    if isinstance(value, nn.Module):
        return value
    raise ValueError(
        f"dictionary must be an nn.Module, a non-empty list or dict of them, or None, but holds "
        f"a {type(value).__name__}. Wrap a function in a module, and pass the data to fit(x, y)."
    )
