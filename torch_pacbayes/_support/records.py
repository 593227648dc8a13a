"""Records are frozen dataclasses of tensors. These functions map over them."""

import typing
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from torch import Tensor

Record = TypeVar("Record")


def map_tensors(function: Callable[[Tensor], Tensor], record: Record) -> Record:
    """A copy of `record` with `function` applied to every tensor in it."""
    value: Any = record
    if isinstance(value, Tensor):
        value = function(value)
    elif isinstance(value, tuple) and not (value and isinstance(value[0], str)):  # skips names
        value = tuple(map_tensors(function, item) for item in value)
    elif is_dataclass(value) and not isinstance(value, type):
        changes = {f.name: map_tensors(function, getattr(value, f.name)) for f in fields(value)}
        value = type(value)(**changes)
    return typing.cast(Record, value)


def once_each(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wrap `function` so that tensors that were shared, as between responses, stay shared."""
    results: dict[tuple[object, ...], tuple[Tensor, Tensor]] = {}

    def remembering(values: Tensor) -> Tensor:
        if (key := view_of(values)) not in results:
            results[key] = values, function(values)  # the first keeps its address in use
        return results[key][1]

    return remembering


def view_of(values: Tensor) -> tuple[object, ...]:
    """What two live tensors have in common only if they are the same numbers in the same memory."""
    return values.data_ptr(), values.shape, values.stride(), values.dtype, values.device
