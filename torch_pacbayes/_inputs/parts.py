"""Inputs that come in several parts: a dict or a tuple of tensors, for a body that takes one."""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor

from .arrays import Data, as_tensor


class Parts:
    """Nested dicts, tuples and lists of tensors with the same rows, which are handled as one."""

    def __init__(self, nested: Any) -> None:
        self.tensors: dict[str, Tensor] = {}
        """Each tensor under the name that a message gives it, such as x['mask']."""
        self.nested = _mapped(self._add, nested, "x")
        lengths = {name: len(each) if each.ndim else None for name, each in self.tensors.items()}
        if len(set(lengths.values())) != 1 or None in lengths.values():
            raise ValueError(
                f"Each part of x must have one row for each example, but their lengths are "
                f"{lengths}. Leave out what belongs to the whole batch."
            )

    def _add(self, data: Data, name: str) -> Tensor:
        self.tensors[name] = as_tensor(data, name)
        return self.tensors[name]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parts":
        return Parts(_mapped(lambda each, _: function(each), self.nested, "x"))

    def __len__(self) -> int:
        return len(first_tensor(self))

    def __getitem__(self, rows: slice) -> "Parts":
        return self.map(lambda each: each[rows])

    def to(self, device: torch.device) -> "Parts":
        return self.map(lambda each: each.to(device))


Inputs = Tensor | Parts
"""What a dictionary is given, with a row for each example."""


def has_parts(x: Data, num_rows: int | None, saw_parts: bool) -> bool:
    """Whether `x` is a body's several inputs, and not a table given as a list of its rows.

    Where it could be either, it is what the body has been given before. `num_rows` is y's length.
    """
    if isinstance(x, Mapping):
        return True
    if not isinstance(x, tuple | list):
        return False
    if any(isinstance(part, Mapping) for part in x):
        return True
    arrays = [part for part in x if getattr(part, "ndim", 0) > 0]
    lengths = {len(part) for part in arrays}
    if len(lengths) != 1 or num_rows not in (None, *lengths):
        return False
    kinds = {(tuple(part.shape), part.dtype) for part in arrays}
    if saw_parts or len(kinds) > 1 or num_rows not in (None, len(x)):
        return True
    # A first batch of as many examples as parts, such as two sequences' tokens and their mask.
    return num_rows is not None and torch.is_tensor(arrays[0]) and not arrays[0].is_floating_point()


def first_tensor(inputs: Inputs) -> Tensor:
    return next(iter(inputs.tensors.values())) if isinstance(inputs, Parts) else inputs


def map_inputs(function: Callable[[Tensor], Tensor], inputs: Inputs) -> Inputs:
    return inputs.map(function) if isinstance(inputs, Parts) else function(inputs)


def _mapped(function: Callable[[Any, str], Tensor], value: Any, name: str) -> Any:
    """The same containers around `function` of each array. None stays None."""
    if isinstance(value, Mapping):
        items = {key: _mapped(function, each, f"{name}[{key!r}]") for key, each in value.items()}
        if not isinstance(value, MutableMapping):
            return items
        result = copy.copy(value)  # keeps its class, whose keys a body may read as attributes
        result.update(items)
        return result
    if isinstance(value, tuple | list) and _holds_arrays(value):
        parts = [_mapped(function, each, f"{name}[{i}]") for i, each in enumerate(value)]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return None if value is None else function(value, name)


def _holds_arrays(values: tuple[Any, ...] | list[Any]) -> bool:
    return any(isinstance(each, Mapping) or getattr(each, "ndim", 0) > 0 for each in values)
