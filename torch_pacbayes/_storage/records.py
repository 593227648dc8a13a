"""The stored format: how a record becomes a flat dict of tensors, and how those become files.

A *record* is a frozen dataclass of tensors, plain values and other records, such as a fit's
summary. Model files, state dicts, pickles and checkpoints all hold records as *flat* dicts, with a
dotted key for each tensor or value, such as `fitted.fit.estimates.0.mean`. So nothing stored names
a record's class, and a model file or a checkpoint loads with `weights_only=True`, which runs no
code. A module's buffers have keys without a dot, such as `readout_offset`.

Each flat record carries the *version* of the format, a whole number. `migrations` upgrades a record
of an older version as it is read, and refuses one of a later version.
"""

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
from .migrations import (
    VERSION,
    decoded,
    encoded,
    flatten,
    require_readable,
    upgrade_file,
    upgrade_record,
)

KEYS = {
    # A fitted model.
    "Fitted": "fit layout num_inputs deviations",
    "Summary": "estimates features targets forced intercept_share feature_names target_names "
    "is_double takes_log findings mended num_given scores groups background classes temperature",
    "Groups": "names index means spreads roots",
    "Background": "low high rows",
    "Finding": "kind fault rows remedy",
    "Estimate": "mean std inclusion selection noise_variance draws noise_draws scatter_draws risk "
    "diagnostics shared_inclusion inclusion_warning outlier_probability noise_mixture "
    "noise_scale noise_law set_aside reduction",
    "Reduction": "center scale forced intercept_share intercept_doubt",
    "NoiseScale": "knots sizes features slopes bends noise_variance usual_variance",
    "NoiseLaw": "quantiles atoms bounds is_needed",
    "Selection": "candidates supports correlations places",
    "Draws": "index slab precision level y flat_fits",
    "Risk": "columns targets spike_variances row_weights",
    "Diagnostics": "converged fit_error inclusion_error rhat ess num_steps",
    "Scaling": "center scale mean_square low high kept",
    "AlwaysIncluded": "index slopes fits root",
    "Layout": "input_names target_names target_shape encoding",
    # Groups of buffers: what predicts, the chains that `loss` moves, and the range and the knots
    # that a module of features has taken from the training inputs.
    "Readout": "coefficients offset center low high clamped response_range",
    "Head": "coefficients noise_variance moments num_steps saw_parts",
    "Domain": "low width mean spread landmarks is_pinned",
    "Shapes": "features knots",
    "Terms": "hinges steps products",
    # A fit in progress.
    "Outcome": "column estimate warning supports",
    "Progress": "state blocks num_steps next_check",
    "State": "index slab residual level precision radius accepted occupancy tuning num_steps "
    "is_sweeping is_held latents logits risk_gap",
    "Logits": "terms fitted curvatures ridge",
    "Latents": "y flat_fits extra_dof extra_error outlier_probability",
    "Tuning": "pinned island level_prior precision_floor step_sizes inclusion_rates level_rates "
    "scan_rates effort",
    "Block": "draws inclusion island misfit misfit_square acceptance ran_out_of_slots effort "
    "outlier_probability",
}
"""The keys of each stored record, in the order of its fields. A field may be renamed freely. A
key that is added or changed needs a step in `migrations`."""

_SAME_AS, _DRAWN_INDEX = ".same_as", ".draws.index"
_LEAST_NAMED_BYTES = 1024  # a smaller tensor is simply stored twice


def buffer_names(group: str, kind: type) -> tuple[str, ...]:
    """Return the buffers' names for the dataclass `kind`: `group`, an underscore, and each key."""
    return tuple(f"{group}_{key}" for key in _keys(kind).values())


def pack(record: Any, key: str) -> dict[str, Tensor]:
    """Flatten `record` and its version to tensors, under dotted keys that start with `key`.

    Plain values become tensors of JSON bytes, since the tools that average, move or convert a
    `state_dict` expect nothing but tensors in it.
    """
    flat = {name: encoded(value) for name, value in pack_for_pickle(record, key).items()}
    # The draws are most of a model, and the empty slots of their sparse vectors most of them.
    for name in [name for name in flat if name.endswith(_DRAWN_INDEX) and not flat[name].is_meta]:
        index, slab = flat[name], flat[slab_name := name.removesuffix("index") + "slab"]
        flat[name] = index.short() if index.max() < 2**15 else index
        if slab.shape == index.shape and not slab[index == index.max()].any():
            flat[slab_name] = slab[index != index.max()]
    return flat


def unshared(flat: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a packed record in which each tensor is contiguous and owns its memory.

    safetensors refuses anything else. The fits of several columns of y may each hold the same
    training rows, and copying those would multiply the size. So each large tensor is compared with
    the first one that has the same shape, dtype and last part of its key. If the two are equal, the
    later key gets the suffix `.same_as`, and holds the first key in place of the tensor. Other
    repeats are stored in full.
    """
    result: dict[str, Tensor] = {}
    first_keys: dict[tuple[object, ...], str] = {}
    storages = set()
    for key, values in flat.items():
        first = first_keys.setdefault((key.rpartition(".")[2], values.shape, values.dtype), key)
        # By value, so that equal records have equal keys, whether or not they share memory.
        if first != key and values.nbytes >= _LEAST_NAMED_BYTES and _equal(values, flat[first]):
            result[key + _SAME_AS] = encoded(first)
            continue
        memory = values.untyped_storage()
        is_own = memory.data_ptr() not in storages and memory.nbytes() == values.nbytes
        storages.add(memory.data_ptr())
        is_dense = is_own and values.is_contiguous()
        result[key] = values if is_dense else values.clone(memory_format=torch.contiguous_format)
    return result


def _equal(first: Tensor, second: Tensor) -> bool:
    """Say whether two tensors are equal, without reading them if they are the same memory."""
    return view_of(first) == view_of(second) or torch.equal(first, second)


def unpack(kind: Any, flat: Mapping[str, Any], key: str) -> Any:
    """Rebuild the record of type `kind` that is stored under `key` in `flat`.

    This undoes `pack`, `unshared` and `pack_for_pickle`, in today's version of the format or an
    older one. A missing key raises `KeyError`.
    """
    version = decoded(flat.get(f"{key}.version", 1))
    named = {k.removesuffix(_SAME_AS): v for k, v in flat.items() if k.endswith(_SAME_AS)}
    shared = {name: flat[decoded(first)] for name, first in named.items()}
    whole = upgrade_record({**flat, **shared}, version)
    for name in [name for name in whole if name.endswith(_DRAWN_INDEX)]:
        index, slab = whole[name], whole[slab_name := name.removesuffix("index") + "slab"]
        whole[name] = index.long()
        if slab.ndim == 1:  # `pack` has left out the empty slots, which have the largest index
            whole[slab_name] = slab.new_zeros(index.shape).masked_scatter(
                index != index.max(), slab
            )
    return _unflatten(kind, whole, key)


def pack_for_pickle(record: Any, key: str) -> dict[str, Any]:
    """Flatten `record` as `pack` does, but leave plain values as they are.

    An unpickler may fill in tensors only at its end, so values kept in tensors could not be read
    while the record is rebuilt.
    """
    return flatten(record, key, _stored_fields) | {f"{key}.version": VERSION}


def _keys(kind: Any) -> dict[str, str]:
    """Map each field of the dataclass `kind` to the key that it is stored under."""
    return dict(zip((f.name for f in fields(kind)), KEYS[kind.__name__].split(), strict=True))


def _stored_fields(record: Any) -> dict[str, Any]:
    """Return the value of each field of `record`, under the key that it is stored by."""
    return {stored: getattr(record, name) for name, stored in _keys(type(record)).items()}


def _unflatten(kind: Any, flat: Mapping[str, Any], key: str) -> Any:
    """Rebuild the value that is stored under `key`, as its type annotation `kind` describes it."""
    if kind is Tensor:
        return flat[key]
    present = typing.get_args(kind)[0] if isinstance(kind, UnionType) else None
    if present is Tensor or is_dataclass(present):  # `kind` is an optional tensor or record
        return None if key in flat and _is_none(flat[key]) else _unflatten(present, flat, key)
    if isinstance(kind, type) and is_dataclass(kind):
        hints, keys = typing.get_type_hints(kind), _keys(kind)
        return kind(**{name: _unflatten(hints[name], flat, f"{key}.{keys[name]}") for name in keys})
    if typing.get_origin(kind) is tuple and is_dataclass(item := typing.get_args(kind)[0]):
        # An empty tuple of records is stored as a plain value, under `key` itself.
        count = 0 if key in flat else decoded(flat[f"{key}.count"])
        return tuple(_unflatten(item, flat, f"{key}.{i}") for i in range(count))
    value = decoded(flat[key])
    return tuple(value) if isinstance(value, list) else value


def _is_none(stored: Any) -> bool:
    """Say whether the stored value of an optional tensor or record stands for None.

    `pack` writes None as JSON bytes, and no such field holds bytes of its own.
    """
    return stored is None or stored.dtype == torch.uint8


def write_archive(file: BinaryIO, kind: str, contents: dict[str, Any]) -> None:
    """Write `contents`, of tensors and built-in types only, to `file` with checksums.

    `kind` says what the file is, such as a model or a checkpoint. It is stored under the key
    "format", and the version under "version".
    """
    with config.patch("save.compute_crc32", True):  # type: ignore[attr-defined]
        torch.save({"format": kind, "version": VERSION} | contents, file)


def read_archive(path: str | os.PathLike[str], kind: str, remedy: str) -> dict[str, Any]:
    """Read a file of this `kind` that `write_archive` wrote, onto the CPU.

    A file of an older version is upgraded, and one of a later version is refused. A file that is
    damaged or of another kind raises `ValueError`, whose message ends with `remedy`. So does a
    missing file, so check for that first. A `PermissionError` passes through.
    """
    try:
        # torch does not look at the checksums that it writes. They are all zero in a file that
        # was saved while `set_crc32_options` had switched them off.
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
