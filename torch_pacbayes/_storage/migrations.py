"""Bring what earlier releases stored up to today's format. No other file knows of those releases.

| format | release | what changed |
|---|---|---|
| 1 | 0.1.0 | |
| 2 | 0.2.0 | What predicts and what trains became buffers. Records gained many keys. |
| 3 | 0.3.0 | An estimate gained its learned noise, classes one support, and runs their names. |

Stored state is *flat*: a dict from dotted keys, such as `fitted.fit.estimates.0.mean`, to tensors
and plain values. `records` describes it. A *record* is a dataclass that is stored that way, and the
comments name each by its class. The functions here fill in the keys that an old dict lacks.

A module's buffers come in three *groups* that format 1 kept as records: the *readout* predicts, the
*head* has the chains that `loss` moves, and the *domain* is the range of the training inputs. The
record `Groups` is something else: the sets of features that are reported on together.

Importing the package imports this file, for `register_old_modules`. That must not import torch, so
the functions that need torch import it themselves.
"""

import json
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, is_dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

VERSION = 3
"""The format that this release writes."""

Flat = dict[str, Any]

# A pickle names each class or function by its module. These have left theirs, and each is listed
# with the module that has it now. None stands for a private record of format 1, which is gone.
_MOVED_CLASSES = {
    "_core.draws.ConvergenceWarning": "_support.messages",
    "_core.draws.Diagnostics": "samplers._diagnostics",
    "_core.draws.Draws": None,
    "_core.estimate.Estimate": None,
    "_core.fit.Fit": None,
    "_core.forced.Forced": None,
    "_core.posterior.Posterior": "_posterior.posterior",
    "_core.risk.Risk": None,
    "_core.scaling.Scaling": None,
    "_core.selection.CredibleSet": "_posterior.credible_sets",
    "_core.selection.Selection": None,
    "_modules.readout.Readout": None,
    "_modules.source.Layout": None,
    "_support.buffers.Unsized": "_support.interop",
    "dictionaries._bases.Fourier": "dictionaries",
    "dictionaries._bases.Polynomial": "dictionaries",
    "dictionaries._bases.Spline": "dictionaries",
    "dictionaries._bases.Wavelet": "dictionaries",
    "dictionaries._frozen.Frozen": "dictionaries",
    "theory._bounds.exponential_weights_bound": "theory",
    "theory._bounds.gibbs_bound": "theory",
    "theory._bounds.gibbs_inverse_temperature": "theory",
    "theory._certificate.RiskCertificate": "theory",
    "theory._certificate.risk_certificate": "theory",
}

# The attributes that a pickle of format 1 lacks, under the class that gained them.
_ADDED_SETTINGS = {
    "likelihood": "gaussian",
    "target_transform": None,
    "fill_missing": False,
    "prior_weights": None,
    "groups": None,
}
_ADDED_ATTRIBUTES: dict[str, Flat] = {
    "torch_pacbayes._modules.aggregator.Aggregator": _ADDED_SETTINGS,
    "torch_pacbayes.sklearn.PACBayesRegressor": _ADDED_SETTINGS | {"_weight_range": (1, 1)},
    "torch_pacbayes._training.DictionaryTraining": {"_make_scheduler": None},
}

# Format 1 had no buffers. This is the record in which it kept each group of them.
_RECORD_OF_BUFFERS = {"readout": "fitted", "head": "head", "domain": "domain"}
# The keys of two of those records, each of which became a buffer with the same values. The last
# key of each held a plain number or flag, and not a tensor.
_KEYS_OF_BUFFERS = {
    "domain": ("low", "width", "mean", "spread", "landmarks", "is_pinned"),
    "head": ("coefficients", "noise_variance", "moments", "num_steps"),
}


def require_readable(version: int, source: object) -> None:
    """Refuse the format `version` if a later release wrote it. `source` starts the message."""
    if version > VERSION:
        raise ValueError(
            f"{source} has format {version}, and this torch_pacbayes reads up to {VERSION}. "
            "Upgrade it."
        )


# Flat dicts, in every format. `records` uses these three as well.


def flatten(record: Any, key: str, parts_of: Callable[[Any], Flat]) -> Flat:
    """Return the tensors and plain values in `record`, each under `key` and its path from there.

    `parts_of` gives the fields of one dataclass under the keys that they are stored by. For an
    object that format 1 pickled, those are its attributes' own names, so it is `vars`.
    """
    if is_dataclass(record):
        parts = parts_of(record)
    elif isinstance(record, tuple) and record and is_dataclass(record[0]):
        parts = {"count": len(record)} | {str(i): item for i, item in enumerate(record)}
    else:
        return {key: record}
    flat: Flat = {}
    for name, part in parts.items():
        flat |= flatten(part, f"{key}.{name}", parts_of)
    return flat


def encoded(value: Any) -> Any:
    """Return a tensor as it is, and any other value as a tensor of its JSON bytes."""
    import torch

    if isinstance(value, torch.Tensor):
        return value
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def decoded(value: Any) -> Any:
    """Return a stored plain value, which is a tensor of JSON bytes everywhere but in a pickle."""
    return json.loads(bytes(value.tolist())) if hasattr(value, "data_ptr") else value


# Records


def upgrade_record(flat: Mapping[str, Any], version: int) -> Flat:
    """Return a flat record of format `version` with every key that today's format has."""
    require_readable(version, "The stored state")
    upgraded = dict(flat)
    if version < 2:
        for key in flat:
            upgraded |= _added_in_format_2(key, flat)
    if version < 3:
        states = [key.removesuffix("accepted") for key in flat if key.endswith(".accepted")]
        upgraded |= {f"{state}risk_gap": 0.0 for state in states}
        # A fit of format 1 has no `Groups`, nor has one that format 2 loaded and stored again. Only
        # a `Summary` has the key "is_double", and it has the key "groups" only where that is None.
        summaries = [key.removesuffix(".is_double") for key in flat if key.endswith(".is_double")]
        for summary in summaries:
            if f"{summary}.groups" in upgraded:
                del upgraded[f"{summary}.groups"]
                upgraded |= _group_for_each_feature(summary, flat)
            upgraded |= {f"{summary}.mended": (), f"{summary}.num_given": 0}
        for key in (key for key in flat if key.endswith(".num_inputs")):  # a `Fitted`
            upgraded[key.replace(".num_inputs", ".deviations")] = None
        for key in [key for key in upgraded if key.endswith("layout.encoding")]:
            if encoder := decoded(upgraded[key]):
                upgraded[key] = {"gaps": [], "dates": {}, "effects": {}} | encoder
        for key in (key for key in flat if key.endswith(".scatter_draws")):
            upgraded |= _added_to_estimate(key.removesuffix(".scatter_draws"), flat)
    return upgraded


def _added_in_format_2(key: str, flat: Mapping[str, Any]) -> Flat:
    """Return the keys that format 2 added to the record that holds `key`, with neutral values.

    Flat records do not name their types. So each type is known by one key that only it has, and
    any other `key` gives nothing.
    """
    (record, _, name), value = key.rpartition("."), flat[key]
    added: Flat = {}
    if name == "scatter_draws":  # an Estimate
        added = dict.fromkeys(["inclusion_warning", "outlier_probability", "noise_mixture"])
        added["shared_inclusion"] = flat[f"{record}.inclusion"]
    elif name == "target_shape":  # a Layout. Format 1 kept its "encoding" in the enclosing record.
        added = {"encoding": flat.get(f"{record.rpartition('.')[0]}.encoding")}
    elif name == "is_double":  # a Summary
        added = dict.fromkeys(["scores", "groups", "background", "classes"])
        added |= {"takes_log": False, "findings": (), "temperature": 1.0}
    elif name == "slab" and record.endswith("draws"):  # Draws
        added = {"y": None, "flat_fits": None}
    elif name == "accepted":  # a State
        # "is_held" says that the chains are in the opening stage of their warm-up. Format 1 did
        # not store it. True is safe, since ending that stage a second time changes nothing.
        added = {"occupancy": value.new_zeros(len(value), 0).float(), "is_held": True}
        added |= dict.fromkeys(["latents", "logits"])
    elif name == "precision_floor":  # a Tuning
        added = {"scan_rates": value.new_zeros(len(value), 1).float()}
        added["effort"] = value.new_ones(value.shape)
    elif name == "ran_out_of_slots":  # a Block
        added = {"effort": 1.0, "outlier_probability": None}
    return {f"{record}.{name}": each for name, each in added.items()}


def _added_to_estimate(estimate: str, flat: Mapping[str, Any]) -> Flat:
    """Return the keys that format 3 added to the record `estimate`, or to the `Outcome` around it.

    Format 2 kept the scales of all responses' noise in the summary, as its "noise_profiles".
    """
    summary, _, response = estimate.rpartition(".estimates.")
    added = dict.fromkeys(f"{estimate}.{key}" for key in ("noise_law", "set_aside", "reduction"))
    added[f"{estimate}.selection.places"] = None
    added[estimate.rpartition(".")[0] + ".supports"] = None
    profiles = flat.get(f"{summary}.noise_profiles")
    if profiles is None or profiles.ndim != 3:  # None is stored as a vector of bytes
        return added | {f"{estimate}.noise_scale": None}
    (knots, sizes), zeros = profiles[int(response)], profiles.new_zeros
    scale = {"knots": knots, "sizes": sizes, "features": zeros(0).long(), "slopes": zeros(0)}
    scale |= {"bends": zeros(2, 2), "noise_variance": 1.0, "usual_variance": 0.0}
    return added | {f"{estimate}.noise_scale.{key}": value for key, value in scale.items()}


def _group_for_each_feature(summary: str, flat: Mapping[str, Any]) -> Flat:
    """Return the keys of `Groups` in which each feature of the record `summary` stands alone."""
    center, scale, mean_square = (
        flat[f"{summary}.features.{key}"] for key in ("center", "scale", "mean_square")
    )
    groups = {
        "names": None,
        "index": center.new_tensor(range(len(center))).long(),
        "means": center,
        "spreads": scale * mean_square.sqrt(),
        "roots": center.new_zeros(len(center), 0),
    }
    return {f"{summary}.groups.{key}": value for key, value in groups.items()}


# Model files and checkpoints


def upgrade_file(contents: Flat) -> Flat:
    """Return the `contents` of a model file or a checkpoint in today's layout.

    The records inside carry their own versions, and are upgraded as they are unpacked.
    """
    if contents["version"] < 2 and "arguments" in contents:  # a model, whose default has changed
        return contents | {"arguments": {"likelihood": "gaussian"} | contents["arguments"]}
    current = contents.get("current")
    if contents["version"] < 3 and isinstance(current, list):
        # A checkpoint had one snapshot for each process, of the run that samples the posterior. The
        # pilot runs that come before that one were not stored.
        chains = contents["job"]["settings"].get("sampler.num_chains")
        current = [_with_one_support(each, chains) for each in current]
        return contents | {"current": [{"posterior": snapshot} for snapshot in current]}
    return contents


def _with_one_support(snapshot: Flat, num_chains: Any) -> Flat:
    """Make a classifier's unfinished run of format 2 start again from its chains' positions.

    Each logit had a support and a row of the state of its own. A chain now takes the union of its
    logits' supports, or if it may have a spike leaves all of its fit to that. Its draws are
    dropped.
    """
    run = snapshot.get("run", {})
    if (points := run.get("run.state.logits.coordinates")) is None:
        return snapshot
    import torch

    old = {key.removeprefix("run.state."): run[key] for key in run if key.startswith("run.state.")}
    count = len(points) // (16 if num_chains == "auto" else int(num_chains))
    is_by_row = {
        key: each.shape[:1] == points.shape[:1] and each.dtype != torch.uint8
        for key, each in old.items()
    }
    state = {key: each[::count] if is_by_row[key] else each for key, each in old.items()}
    width, pinned = old["tuning.inclusion_rates"].shape[1], state["tuning.pinned"]
    level, ones = (~pinned & pinned.any()).long(), torch.ones_like(state["precision"])
    slab = points.new_zeros(len(points), width + 1).scatter(1, old["index"], old["slab"])
    slab, points = (each.unflatten(0, (-1, count)) for each in (slab, points))
    slab = slab * (1 - level[:, None, None])
    index = torch.arange(width + 1).where(slab.any(1), width).sort(1).values
    index = index[:, : int(slab.any(1).sum(1).max()) + 1]
    if count > 1:  # a softmax's logits now sum to zero
        slab, points = (each - each.mean(1, keepdim=True) for each in (slab, points))
    terms, fitted = points.tensor_split([decoded(old["logits.num_flat"])], dim=2)
    levels = torch.nn.functional.one_hot(level).double()
    state |= {"index": index, "slab": slab.take_along_dim(index[:, None], 2), "level": level}
    state |= {
        "precision": ones,
        "logits.ridge": ones,
        "logits.terms": terms,
        "logits.fitted": fitted,
    }
    state |= {
        "tuning.level_prior": levels,
        "tuning.level_rates": levels,
        "num_steps": 0,
        "is_held": True,
    }
    counts = {
        "run.blocks": (),
        "run.num_steps": 0,
        "run.next_check": min(30, decoded(run["run.next_check"])),
    }
    run = run | {f"run.state.{key}": each for key, each in state.items()} | counts
    return snapshot | {"run": {key: encoded(each) for key, each in run.items()}}


def job_as_resumed(earlier: Flat, job: Flat) -> Flat:
    """Return `job` with the default that an `earlier` one had, if the two may be the same command.

    Before format 3 the default likelihood was "gaussian", and a job recorded no version.
    """
    key, is_old = "model.likelihood", earlier.get("version", 0) < 3
    are_defaults = is_old and key not in earlier["overrides"] | job["overrides"]
    values = earlier["settings"].get(key, "gaussian"), job["settings"].get(key, "auto")
    if are_defaults and values == ("gaussian", "auto"):
        job = job | {"settings": job["settings"] | {key: "gaussian"}}
    return job | {"version": 0} if is_old else job


def go_on_as_before(model: Any, earlier: Flat | None) -> bool:
    """Have `model` make the features and keep the rows that an `earlier` job did, if that is old.

    Its chains, its finished targets and its trained dictionary are of those. Before format 3 no fit
    had indicators of gaps, no basis followed a column's values, and no rows were taken as copies. A
    job that has since started again has kept none of its old work. Returns whether it is old.
    """
    is_old = earlier is not None and earlier.get("version", 0) < 3 and "restarted" not in earlier
    for module in model.modules():
        if hasattr(module, "_is_plain"):
            module._is_plain = is_old
    return is_old


def may_have_misread(checkpoint: Flat, job: Flat) -> bool:
    """Say whether `job` has other data than `checkpoint` because files are now read differently.

    The reader of tables has been corrected in each release. A checkpoint holds only a digest of
    what was read, so a correction cannot be told from a change to the file. The answer is therefore
    yes whenever a job that reads a table finds another digest in a checkpoint of an older format.
    """
    reads_a_file = job["settings"]["data._target_"].endswith(".from_table")
    is_earlier = checkpoint["version"] < VERSION
    return is_earlier and reads_a_file and checkpoint["job"]["data"] != job["data"]


# State dicts


def former_names(buffer_groups: Collection[str]) -> set[str]:
    """Return the first parts of the keys under which these groups of buffers were once stored."""
    return {_RECORD_OF_BUFFERS[group] for group in buffer_groups if group in _RECORD_OF_BUFFERS}


def upgrade_state_dict(flat: Flat, blank_buffers: Flat) -> Flat:
    """Return one module's own keys of a `state_dict` as today's buffers and records.

    A buffer that format 1 had not learned is taken from `blank_buffers`. A key that is missing
    from an old record raises `KeyError`.
    """
    has_old_keys = any(key.startswith(("head.", "domain.", "fitted.readout.")) for key in flat)
    has_new_keys = any(key in blank_buffers or key.endswith(".version") for key in flat)
    if has_new_keys and not has_old_keys:
        # Format 2 kept four chains in a classifier's head, which now keeps their mean.
        chains = (key for key in ("head_coefficients", "head_noise_variance") if key in flat)
        ones = [key for key in chains if blank_buffers[key].shape[:1] == (1,) and flat[key].numel()]
        return added_buffers(blank_buffers) | flat | {key: flat[key].mean(0)[None] for key in ones}
    # Old keys may have been merged into a newer state_dict, whose buffers they then replace.
    return blank_buffers | _with_buffers({k: v for k, v in flat.items() if "." in k})


def added_buffers(blank_buffers: Flat) -> Flat:
    """Return those of a module's `blank_buffers` that format 2 lacks.

    They are the shapes of a basis. With those blank its knots are even, and it expands all columns.
    """
    return {key: each for key, each in blank_buffers.items() if key.startswith("shapes_")}


def is_untrained_without_keys(metadata: Mapping[str, Any], is_blank: bool) -> bool:
    """Say whether a `state_dict` with none of a module's keys stands for an untrained module.

    Format 1 stored one that way, with the version 1 in its `metadata`. Without metadata nothing
    tells, so it counts as one only if the module that loads it `is_blank`, and can lose nothing.
    """
    return metadata["version"] == 1 if "version" in metadata else is_blank


def _with_buffers(flat: Flat) -> Flat:
    """Add the buffers, and the record of column names, to a module's flat records of format 1.

    The readout comes from the fit if there is one, and otherwise from the head.
    """
    import torch

    found, upgraded = {key.partition(".")[0] for key in flat}, dict(flat)
    for group, (*tensors, number) in _KEYS_OF_BUFFERS.items():
        if group in found:
            upgraded |= {f"{group}_{key}": flat[f"{group}.{key}"] for key in tensors}
            value = decoded(flat[f"{group}.{number}"])
            upgraded[f"{group}_{number}"] = torch.tensor(value, device="cpu")
    if "head" in found:
        upgraded["head_saw_parts"] = torch.zeros((), device="cpu")
    if "head" in found and decoded(flat["head.layout.input_names"]):
        for key in ("input_names", "target_names", "target_shape"):
            upgraded[f"layout.{key}"] = flat[f"head.layout.{key}"]
        upgraded["layout.version"] = 1
    if "fitted" in found:
        keys = ("weight", "offset", "center", "low", "high", "trusted")
        weight, offset, center, low, high, trusted = (flat[f"fitted.readout.{k}"] for k in keys)
        shape, clamped = flat["fitted.layout.target_shape"], ~trusted
        upgraded["fitted.version"] = 1
    elif "head" in found:  # it predicted by the chains' mean, in the units of its running moments
        # θ is (chains, t, p), and the moments are (2, p + t), with the p features before the t y's.
        theta, (means, variances) = flat["head.coefficients"], flat["head.moments"]
        center, offset = means.tensor_split([theta.shape[2]])
        features, responses = variances.clamp_min(1e-30).tensor_split([theta.shape[2]])
        weight = theta.mean(0) * (responses[:, None] / (features + 0.01 * features.mean())).sqrt()
        shape, low, high, clamped = flat["head.layout.target_shape"], center, center, 0 * weight
    else:
        return upgraded
    return upgraded | {
        "readout_coefficients": weight,
        "readout_offset": offset.reshape(tuple(decoded(shape))),
        "readout_center": center,
        "readout_low": low,
        "readout_high": high,
        "readout_clamped": clamped,
        "readout_response_range": weight.new_zeros(2, len(weight)),
    }


# Pickles


def with_added_attributes(owner: object, state: Flat) -> Flat:
    """Return the pickled `state` of `owner`, with defaults for the attributes added since."""
    for kind in type(owner).__mro__:
        state = _ADDED_ATTRIBUTES.get(f"{kind.__module__}.{kind.__name__}", {}) | state
    return state


def upgrade_reads_tensors(state: Flat) -> bool:
    """Say whether upgrading a module's pickled attributes, `state`, computes on its tensors.

    That holds for format 1, whose buffers have to be derived, and for a fit of format 1 that
    format 2 stored again, whose groups of features have to be.
    """
    fitted = state.get("_fitted")
    return "_format" not in state or (isinstance(fitted, dict) and "fitted.fit.groups" in fitted)


def take_pickled_records(state: Flat, buffer_groups: Collection[str]) -> tuple[Flat, Any]:
    """Remove format 1's records and device from a module's attributes, `state`, and return them.

    The records come as one flat dict, which also has each buffer that can be derived from them.
    That reads their values, so call this only once the unpickler has filled in the tensors.
    """
    flat: Flat = {}
    for name in former_names(buffer_groups):
        if (record := state.pop(f"_{name}")) is not None:
            flat |= flatten(record, name, vars)
    # The tensors' own device comes first, since `map_location` does not change the stored one.
    device = next((t.device for t in flat.values() if hasattr(t, "data_ptr")), state.pop("_device"))
    return _with_buffers(flat), device


def upgrade_pickled_record(stored: Any, key: str) -> Flat:
    """Return a pickled record as a flat one. Format 1 pickled the object itself."""
    return stored if isinstance(stored, dict) else flatten(stored, key, vars)


@dataclass
class _OldRecord:
    """What a private record of format 1 is unpickled as: a bare holder of its attributes."""


def register_old_modules() -> None:
    """Make each module in `_MOVED_CLASSES` importable, so that a pickle finds its names there."""
    for path in {"_core", *(name.rpartition(".")[0] for name in _MOVED_CLASSES)}:
        module = ModuleType(f"torch_pacbayes.{path}")
        vars(module)["__getattr__"] = partial(_moved, path)
        sys.modules[module.__name__] = module


def _moved(path: str, name: str) -> Any:
    """Return what stands today for the class or function `name` of the old module at `path`."""
    if f"{path}.{name}" not in _MOVED_CLASSES:
        raise AttributeError(name)
    home = _MOVED_CLASSES[f"{path}.{name}"]
    return getattr(import_module(f"torch_pacbayes.{home}"), name) if home else _OldRecord
