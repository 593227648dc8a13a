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
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, BinaryIO

import torch
from torch import Tensor
from torch.utils.serialization import config

from .._support.tensors import view_of

VERSION = 3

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
key that is added or changed needs a step in `upgrade`."""

RECORDS_OF_FORMAT_1 = {"readout": "fitted", "head": "head", "domain": "domain"}
"""The record in which format 1 kept each group of buffers."""
_GROUPS_OF_FORMAT_1 = {
    "domain": ("low", "width", "mean", "spread", "landmarks", "is_pinned"),
    "head": ("coefficients", "noise_variance", "moments", "num_steps"),
}
_SAME_AS = ".same_as"
_LEAST_NAMED_BYTES = 1024  # a smaller tensor is simply stored twice


def buffer_names(group: str, kind: type) -> tuple[str, ...]:
    return tuple(f"{group}_{key}" for key in _keys(kind).values())


def require_readable(version: int, source: object) -> None:
    """Refuse what a later release has written."""
    if version > VERSION:
        raise ValueError(
            f"{source} has format {version}, and this torch_pacbayes reads up to {VERSION}. "
            "Upgrade it."
        )


def upgrade(flat: Mapping[str, Any], version: int) -> dict[str, Any]:
    """A flat record of format `version`, with the keys of today's format."""
    require_readable(version, "The stored state")
    upgraded = dict(flat)
    if version < 2:
        for key, value in flat.items():
            upgraded |= _added_in_format_2(key, value, flat)
    if version < 3:
        states = [key.removesuffix("accepted") for key in flat if key.endswith(".accepted")]
        upgraded |= {f"{state}risk_gap": 0.0 for state in states}
    return upgraded


def _added_in_format_2(key: str, value: Any, flat: Mapping[str, Any]) -> dict[str, Any]:
    """The new keys of the record that `key` belongs to, if it is the key that marks its kind."""
    record, _, name = key.rpartition(".")
    added: dict[str, Any] = {}
    if name == "scatter_draws":
        added = dict.fromkeys(["inclusion_warning", "outlier_probability", "noise_mixture"])
        added["shared_inclusion"] = flat[f"{record}.inclusion"]
    elif name == "target_shape":  # the layout has taken over the encoder of the fit that holds it
        added = {"encoding": flat.get(f"{record.rpartition('.')[0]}.encoding")}
    elif name == "is_double":
        added = dict.fromkeys(["noise_profiles", "scores", "groups", "background", "classes"])
        added |= {"takes_log": False, "findings": (), "temperature": 1.0}
    elif name == "slab" and record.endswith("draws"):
        added = {"y": None, "flat_fits": None}
    elif name == "accepted":
        # Format 1 told a hold by the step's number. To end one that is over changes nothing.
        added = {"occupancy": value.new_zeros(len(value), 0, dtype=torch.float32), "is_held": True}
        added |= dict.fromkeys(["latents", "logits"])
    elif name == "precision_floor":
        scan_rates = value.new_zeros(len(value), 1, dtype=torch.float32)
        added = {"scan_rates": scan_rates, "effort": torch.ones_like(value)}
    elif name == "ran_out_of_slots":
        added = {"effort": 1.0, "outlier_probability": None}
    return {f"{record}.{name}": each for name, each in added.items()}


def has_keys_of_format_1(flat: Iterable[str]) -> bool:
    """Whether any of a module's own keys is one that only format 1 has."""
    return any(key.startswith(("head.", "domain.", "fitted.readout.")) for key in flat)


def upgrade_module(flat: Mapping[str, Any]) -> dict[str, Any]:
    """A module's flat records of format 1, as buffers and records. A gap raises `KeyError`."""
    found, upgraded = {key.partition(".")[0] for key in flat}, dict(flat)
    for group, (*tensors, number) in _GROUPS_OF_FORMAT_1.items():
        if group in found:
            upgraded |= {f"{group}_{key}": flat[f"{group}.{key}"] for key in tensors}
            upgraded[f"{group}_{number}"] = torch.tensor(
                _decoded(flat[f"{group}.{number}"]), device="cpu"
            )
    if "head" in found:
        upgraded["head_saw_parts"] = torch.zeros((), device="cpu")
    if "head" in found and _decoded(flat["head.layout.input_names"]):
        for key in ("input_names", "target_names", "target_shape"):
            upgraded[f"layout.{key}"] = flat[f"head.layout.{key}"]
        upgraded["layout.version"] = 1
    if "fitted" in found:
        keys = ("weight", "offset", "center", "low", "high", "trusted")
        weight, offset, center, low, high, trusted = (flat[f"fitted.readout.{k}"] for k in keys)
        shape, clamped = flat["fitted.layout.target_shape"], ~trusted
        upgraded["fitted.version"] = 1
    elif "head" in found:  # it predicted by the chains' mean, in the units of its running moments
        theta, (means, variances) = flat["head.coefficients"], flat["head.moments"]
        center, offset = means.tensor_split([theta.shape[2]])
        features, responses = variances.clamp_min(1e-30).tensor_split([theta.shape[2]])
        weight = theta.mean(0) * (responses[:, None] / (features + 0.01 * features.mean())).sqrt()
        shape, low, high, clamped = flat["head.layout.target_shape"], center, center, 0 * weight
    else:
        return upgraded
    offset, no_range = offset.reshape(tuple(_decoded(shape))), weight.new_zeros(2, len(weight))
    readout = weight, offset, center, low, high, clamped, no_range
    return upgraded | dict(
        zip((f"readout_{k}" for k in KEYS["Readout"].split()), readout, strict=True)
    )


def take_records_of_format_1(attributes: dict[str, Any], groups: Iterable[str]) -> dict[str, Any]:
    """Take the records out of a module that format 1 pickled, and flatten them."""
    flat: dict[str, Any] = {}
    for name in map(RECORDS_OF_FORMAT_1.__getitem__, groups):
        if (record := attributes.pop(f"_{name}")) is not None:
            flat |= _flatten(record, name, vars)
    return flat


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
    version = _decoded(flat.get(f"{key}.version", 1))
    named = {k.removesuffix(_SAME_AS): v for k, v in flat.items() if k.endswith(_SAME_AS)}
    shared = {name: flat[_decoded(first)] for name, first in named.items()}
    return _unflatten(kind, upgrade({**flat, **shared}, version), key)


def pack_for_pickle(record: Any, key: str) -> dict[str, Any]:
    """Flatten `record`, but leave plain values plain: an unpickler may fill tensors in later."""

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
    if isinstance(kind, UnionType) and _holds_tensors(present := typing.get_args(kind)[0]):
        return None if key in flat and _is_none(flat[key]) else _unflatten(present, flat, key)
    if isinstance(kind, type) and is_dataclass(kind):
        hints, keys = typing.get_type_hints(kind), _keys(kind)
        return kind(**{name: _unflatten(hints[name], flat, f"{key}.{keys[name]}") for name in keys})
    if typing.get_origin(kind) is tuple and is_dataclass(item := typing.get_args(kind)[0]):
        count = 0 if key in flat else _decoded(flat[f"{key}.count"])
        return tuple(_unflatten(item, flat, f"{key}.{i}") for i in range(count))
    value = _decoded(flat[key])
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


def _decoded(value: Any) -> Any:
    return json.loads(bytes(value.tolist())) if isinstance(value, Tensor) else value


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
    return contents
