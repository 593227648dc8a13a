"""Frozen dataclasses of tensors: map over them, and turn them into flat dicts and back."""

import json
import typing
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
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
    """`function` for a copy in which tensors that were shared, as between targets, stay shared."""
    results: dict[tuple[object, ...], tuple[Tensor, Tensor]] = {}

    def remembering(values: Tensor) -> Tensor:
        key = values.data_ptr(), values.shape, values.stride(), values.dtype, values.device
        if key not in results:
            results[key] = values, function(values)  # the first keeps its address in use
        return results[key][1]

    return remembering


def flatten(record: Any, key: str) -> dict[str, Tensor]:
    """Every leaf of `record` as a tensor, under a dotted key. Plain values become JSON bytes.

    Tools that average, move or convert a `state_dict` expect nothing but tensors in it.
    """
    if isinstance(record, Tensor):
        return {key: record}
    if is_dataclass(record):
        parts = {f.name: getattr(record, f.name) for f in fields(record)}
    elif isinstance(record, tuple) and record and is_dataclass(record[0]):
        parts = {"count": len(record)} | {str(i): item for i, item in enumerate(record)}
    else:
        return {key: torch.frombuffer(bytearray(json.dumps(record).encode()), dtype=torch.uint8)}
    flat: dict[str, Tensor] = {}
    for name, part in parts.items():
        flat |= flatten(part, f"{key}.{name}")
    return flat


def unflatten(kind: Any, flat: Mapping[str, Tensor], key: str) -> Any:
    """The inverse of `flatten`, for a record of type `kind`. A missing leaf raises `KeyError`."""
    if kind is Tensor:
        return flat[key]
    if isinstance(kind, type) and is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(
            **{f.name: unflatten(hints[f.name], flat, f"{key}.{f.name}") for f in fields(kind)}
        )
    if typing.get_origin(kind) is tuple and is_dataclass(item := typing.get_args(kind)[0]):
        count = 0 if key in flat else unflatten(int, flat, f"{key}.count")
        return tuple(unflatten(item, flat, f"{key}.{i}") for i in range(count))
    value = json.loads(bytes(flat[key].tolist()))
    return tuple(value) if isinstance(value, list) else value
