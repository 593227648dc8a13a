"""Records as versioned flat dicts, and back. `format` has the keys and the versions."""

import json
import typing
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from .format import KEYS, VERSION, upgrade


def pack(record: Any, key: str) -> dict[str, Tensor]:
    """Every leaf of `record`, and the version, under dotted keys. Plain values become JSON bytes.

    Tools that average, move or convert a `state_dict` expect nothing but tensors in it.
    """
    return {name: _encoded(value) for name, value in pack_for_pickle(record, key).items()}


def unpack(kind: Any, flat: Mapping[str, Any], key: str) -> Any:
    """The record of type `kind` that any release packed. A missing leaf raises `KeyError`."""
    version = _decoded(flat.get(f"{key}.version", 1))
    return _unflatten(kind, upgrade(flat, version), key)


def pack_for_pickle(record: Any, key: str) -> dict[str, Any]:
    """As `pack`, but plain values stay plain: an unpickler may fill its tensors in only later."""

    def parts(record: Any) -> dict[str, Any]:
        return {stored: getattr(record, name) for name, stored in _keys(type(record)).items()}

    return _flatten(record, key, parts) | {f"{key}.version": VERSION}


def unpack_from_pickle(kind: Any, stored: Any, key: str) -> Any:
    """The inverse of `pack_for_pickle`. Format 1 pickled the record itself, keyed by its fields."""
    return unpack(kind, stored if isinstance(stored, dict) else _flatten(stored, key, vars), key)


def _keys(kind: Any) -> dict[str, str]:
    """The key that each field of a record is stored under."""
    return dict(zip((f.name for f in fields(kind)), KEYS[kind.__name__].split(), strict=True))


def _flatten(record: Any, key: str, parts_of: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    if is_dataclass(record):
        parts = parts_of(record)
    elif isinstance(record, tuple) and record and is_dataclass(record[0]):
        parts = {"count": len(record)} | {str(i): item for i, item in enumerate(record)}
    else:
        return {key: record}
    flat: dict[str, Any] = {}
    for name, part in parts.items():
        flat |= _flatten(part, f"{key}.{name}", parts_of)
    return flat


def _unflatten(kind: Any, flat: Mapping[str, Any], key: str) -> Any:
    if kind is Tensor:
        return flat[key]
    if isinstance(kind, type) and is_dataclass(kind):
        hints, keys = typing.get_type_hints(kind), _keys(kind)
        return kind(**{name: _unflatten(hints[name], flat, f"{key}.{keys[name]}") for name in keys})
    if typing.get_origin(kind) is tuple and is_dataclass(item := typing.get_args(kind)[0]):
        count = 0 if key in flat else _decoded(flat[f"{key}.count"])
        return tuple(_unflatten(item, flat, f"{key}.{i}") for i in range(count))
    value = _decoded(flat[key])
    return tuple(value) if isinstance(value, list) else value


def _encoded(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def _decoded(value: Any) -> Any:
    return json.loads(bytes(value.tolist())) if isinstance(value, Tensor) else value
