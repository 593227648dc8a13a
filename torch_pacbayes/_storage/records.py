"""The stored format: its version and keys, records packed into it, and the way up from old ones.

Model files, state dicts, pickles and checkpoints all hold records as flat dicts with dotted keys,
such as `fitted.fit.estimates.0.mean`, and all are read through `upgrade`. A module's buffers have
keys without a dot, such as `readout_offset`.

Files of tensors, which are read without running anything that they name.
"""

import json
import os
import typing
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, BinaryIO

import torch
from torch import Tensor
from torch.utils.serialization import config

from .._support.tensors import view_of
from .migrations import VERSION, decoded, require_readable, upgrade_file, upgrade_record

KEYS = {
    # A fitted model.
    "Fitted": "fit layout num_inputs",
    "Summary": "estimates features targets forced intercept_share feature_names target_names "
    "is_double takes_log findings noise_profiles scores groups background classes temperature",
    "Groups": "names index means spreads roots",
    "Background": "low high rows",
    "Finding": "kind fault rows remedy",
    "Estimate": "mean std inclusion selection noise_variance draws noise_draws scatter_draws risk "
    "diagnostics shared_inclusion inclusion_warning outlier_probability noise_mixture",
    "Selection": "candidates supports correlations",
    "Draws": "index slab precision level y flat_fits",
    "Risk": "columns targets spike_variances row_weights",
    "Diagnostics": "converged fit_error inclusion_error rhat ess num_steps",
    "Scaling": "center scale mean_square low high kept",
    "AlwaysIncluded": "index slopes fits root",
    "Layout": "input_names target_names target_shape encoding",
    # Groups of buffers: what predicts, a training head, a dictionary's range, and its knots.
    "Readout": "coefficients offset center low high clamped response_range",
    "Head": "coefficients noise_variance moments num_steps saw_parts",
    "Domain": "low width mean spread landmarks is_pinned",
    "Terms": "hinges steps products",
    # A fit in progress.
    "Outcome": "column estimate warning",
    "Progress": "state blocks num_steps next_check",
    "State": "index slab residual level precision radius accepted occupancy tuning num_steps "
    "is_sweeping is_held latents logits risk_gap",
    "Logits": "coordinates curvatures num_flat",
    "Latents": "y flat_fits extra_dof extra_error outlier_probability",
    "Tuning": "pinned island level_prior precision_floor step_sizes inclusion_rates level_rates "
    "scan_rates effort",
    "Block": "draws inclusion island misfit misfit_square acceptance ran_out_of_slots effort "
    "outlier_probability",
}
"""The keys of each stored record, in the order of its fields. A field may be renamed freely. A
key that is added or changed needs a step in `migrations`."""

_SAME_AS = ".same_as"
_LEAST_NAMED_BYTES = 1024  # a smaller tensor is simply stored twice


def buffer_names(group: str, kind: type) -> tuple[str, ...]:
    return tuple(f"{group}_{key}" for key in _keys(kind).values())


def pack(record: Any, key: str) -> dict[str, Tensor]:
    """Flatten `record` and its version to tensors under dotted keys. Plain values become JSON.

    Tools that average, move or convert a `state_dict` expect nothing but tensors in it.
    """
    return {name: _encoded(value) for name, value in pack_for_pickle(record, key).items()}


def unshared(flat: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A packed record in which each tensor is dense and has its own storage, as safetensors asks.

    A tensor that is used again, as responses share their rows, is stored once and then named.
    """
    result: dict[str, Tensor] = {}
    first_keys: dict[tuple[object, ...], str] = {}
    storages = set()
    for key, values in flat.items():
        first = first_keys.setdefault((key.rpartition(".")[2], values.shape, values.dtype), key)
        # By value, so that equal records have equal keys, whether or not they share memory.
        if first != key and values.nbytes >= _LEAST_NAMED_BYTES and _equal(values, flat[first]):
            result[key + _SAME_AS] = _encoded(first)
            continue
        memory = values.untyped_storage()
        is_own = memory.data_ptr() not in storages and memory.nbytes() == values.nbytes
        storages.add(memory.data_ptr())
        is_dense = is_own and values.is_contiguous()
        result[key] = values if is_dense else values.clone(memory_format=torch.contiguous_format)
    return result


def _equal(first: Tensor, second: Tensor) -> bool:
    return view_of(first) == view_of(second) or torch.equal(first, second)


def unpack(kind: Any, flat: Mapping[str, Any], key: str) -> Any:
    """The record of type `kind` that any release packed. A missing leaf raises `KeyError`."""
    version = decoded(flat.get(f"{key}.version", 1))
    named = {k.removesuffix(_SAME_AS): v for k, v in flat.items() if k.endswith(_SAME_AS)}
    shared = {name: flat[decoded(first)] for name, first in named.items()}
    return _unflatten(kind, upgrade_record({**flat, **shared}, version), key)


def pack_for_pickle(record: Any, key: str) -> dict[str, Any]:
    """Flatten `record`, but leave plain values plain: an unpickler may fill tensors in later."""
    return _flatten(record, key) | {f"{key}.version": VERSION}


def _keys(kind: Any) -> dict[str, str]:
    """The key that each field of a record is stored under."""
    return dict(zip((f.name for f in fields(kind)), KEYS[kind.__name__].split(), strict=True))


def _flatten(record: Any, key: str) -> dict[str, Any]:
    """Return the tensors and plain values in `record`, each under `key` and its path from there."""
    if is_dataclass(record):
        parts = {stored: getattr(record, name) for name, stored in _keys(type(record)).items()}
    elif isinstance(record, tuple) and record and is_dataclass(record[0]):
        parts = {"count": len(record)} | {str(i): item for i, item in enumerate(record)}
    else:
        return {key: record}
    flat: dict[str, Any] = {}
    for name, part in parts.items():
        flat |= _flatten(part, f"{key}.{name}")
    return flat


def _unflatten(kind: Any, flat: Mapping[str, Any], key: str) -> Any:
    if kind is Tensor:
        return flat[key]
    if isinstance(kind, UnionType) and _holds_tensors(present := typing.get_args(kind)[0]):
        return None if key in flat and _is_none(flat[key]) else _unflatten(present, flat, key)
    if isinstance(kind, type) and is_dataclass(kind):
        hints, keys = typing.get_type_hints(kind), _keys(kind)
        return kind(**{name: _unflatten(hints[name], flat, f"{key}.{keys[name]}") for name in keys})
    if typing.get_origin(kind) is tuple and is_dataclass(item := typing.get_args(kind)[0]):
        count = 0 if key in flat else decoded(flat[f"{key}.count"])
        return tuple(_unflatten(item, flat, f"{key}.{i}") for i in range(count))
    value = decoded(flat[key])
    return tuple(value) if isinstance(value, list) else value


def _holds_tensors(kind: Any) -> bool:
    return kind is Tensor or is_dataclass(kind)


def _is_none(stored: Any) -> bool:
    """Whether a field that may hold tensors does not. No such field holds bytes of its own."""
    return stored is None or stored.dtype == torch.uint8


def _encoded(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def write_archive(file: BinaryIO, kind: str, contents: dict[str, Any]) -> None:
    """Write `contents`, of tensors and built-in types only, with its kind and format version."""
    with config.patch("save.compute_crc32", True):  # type: ignore[attr-defined]
        torch.save({"format": kind, "version": VERSION} | contents, file)


def read_archive(path: str | os.PathLike[str], kind: str, remedy: str) -> dict[str, Any]:
    """Read what `write_archive` wrote, in any release so far. `remedy` is for a damaged file."""
    try:
        # torch does not look at the checksums that it writes. They are all zero in a file that an
        # earlier release saved while `set_crc32_options` had switched them off.
        with zipfile.ZipFile(path) as archive:
            has_checksums = any(part.CRC for part in archive.infolist())
            is_whole = not has_checksums or archive.testzip() is None
        contents = torch.load(path, "cpu", weights_only=True, mmap=False) if is_whole else None
    except PermissionError:
        raise
    except Exception:  # half a dozen types are raised for a file that is not torch's own
        contents = None
    is_ours = isinstance(contents, dict) and contents.get("format") == kind
    if contents is None or not is_ours or not isinstance(contents.get("version"), int):
        raise ValueError(f"{path} is damaged, or is not a {kind} file. {remedy}")
    require_readable(contents["version"], path)
    return upgrade_file(contents)
