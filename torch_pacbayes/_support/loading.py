"""Load a `state_dict` into a `RecordModule`'s own buffers and records: all of them, or none."""

from json import JSONDecodeError
from typing import Any

import torch
from torch import Tensor, nn

from . import storage
from .buffers import as_buffer
from .hardware import require_float64
from .messages import listed, warn
from .records import once_each


def load_own_state(
    module: Any,
    state_dict: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    strict: bool,
    missing_keys: list[str],
    unexpected_keys: list[str],
    errors: list[str],
) -> None:
    """A pre-hook that loads the module's own keys, and reports faults in torch's own lists."""
    kind = type(module).__name__
    if flat := _take_own_keys(module, state_dict, prefix):
        try:
            stored = _with_every_key(module, flat)
            errors += (mismatches := _size_mismatches(module, stored, prefix))
            if mismatches or _misfits(module, state_dict, prefix):
                _hold_children(module, state_dict, prefix)
            else:
                _load(module, stored, metadata.get("assign_to_params_buffers", False))
        except KeyError as error:
            missing_keys += (absent := [prefix + key for key in error.args])
            _hold_children(module, state_dict, prefix)
            warn(
                f"The state_dict has keys of a {kind} but lacks {listed(absent)}, "
                "so none of them was loaded. Keep all of its keys."
            )
    elif not _may_be_untrained(module, state_dict, prefix, metadata):
        missing_keys += [prefix + name for name in module._buffer_names()]
    else:
        # Any buffer with a size is either learned, or will predict zeros and not raise.
        if any(each.numel() for each in module._own_buffers().values()):
            warn(
                f"The state_dict has no keys for this {kind}, which is how release 1 stored an "
                "untrained one. So it is now untrained. To load a body and "
                "keep a trained head, load dict(state_dict) with strict=False."
            )
        blanks = module._blank_buffers(torch.device("cpu"))
        _load(module, blanks, metadata.get("assign_to_params_buffers", False))
    # torch goes on to load each buffer, and so is given the buffer itself.
    state_dict.update({prefix + name: each for name, each in module._own_buffers().items()})


def _may_be_untrained(
    module: Any, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any]
) -> bool:
    """Whether a `state_dict` without the module's keys may be format 1's untrained module.

    That has the version 1, but so has any of torch's modules that stood in this one's place.
    """
    names = {
        key.removeprefix(prefix).partition(".")[0] for key in state_dict if key.startswith(prefix)
    }
    if names - _users_names(module):
        return False
    if "version" in metadata:
        return metadata["version"] == 1
    return module._device.type == "meta" or module._is_blank()


def _users_names(module: Any) -> set[str]:
    """The module's children, and any parameters and buffers that a subclass has added."""
    return {*module._modules, *module._parameters, *module._buffers} - {*module._buffer_names()}


def _take_own_keys(module: Any, state_dict: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Take the keys of the buffers and records, in any format, out of `state_dict`."""
    old_records = (storage.RECORDS_OF_FORMAT_1.get(group, group) for group in module._groups)
    names = {*module._buffer_names(), *module._records, *old_records}
    names -= _users_names(module)
    keys = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
    own = [key for key in keys if key.partition(".")[0] in names]
    return {key: state_dict.pop(prefix + key) for key in own}


def _with_every_key(module: Any, flat: dict[str, Tensor]) -> dict[str, Any]:
    """`flat` in today's format, with blanks for what was never learned, or else a `KeyError`."""
    blanks = module._blank_buffers(torch.device("cpu"))
    has_todays_keys = any(key in blanks or key.endswith(".version") for key in flat)
    if storage.has_keys_of_format_1(flat) or not has_todays_keys:
        # Old keys may have been merged into a state_dict of today, whose buffers they then replace.
        flat = storage.upgrade_module({k: v for k, v in flat.items() if "." in k})
    else:
        versions = {f"{key.partition('.')[0]}.version": None for key in flat if "." in key}
        if absent := [key for key in blanks | versions if key not in flat]:
            raise KeyError(*absent)
    for name, blank in blanks.items():
        if name not in flat or flat[name].numel() == 0:
            flat[name] = blank
        elif blank.shape == (1,) and flat[name].ndim == 0:  # one response, given as (n,)
            flat[name] = flat[name][None]
    return flat


def _size_mismatches(module: Any, stored: dict[str, Any], prefix: str) -> list[str]:
    return [
        f"size mismatch for {prefix}{name}: the state_dict has the shape {stored[name].shape}, "
        f"and this {type(module).__name__} {blank.shape}."
        for name, blank in module._blank_buffers(torch.device("meta")).items()
        if blank.numel() and stored[name].shape != blank.shape
    ]


def _misfits(module: nn.Module, state_dict: dict[str, Any], prefix: str) -> set[str]:
    """The keys of the parameters that torch will refuse for their size."""
    return {
        prefix + name
        for name, each in module.named_parameters()
        if not nn.parameter.is_lazy(each)
        and state_dict.get(prefix + name, each).shape != each.shape
    }


def _hold_children(module: nn.Module, state_dict: dict[str, Any], prefix: str) -> None:
    """Have the children load what they already hold, since the module's state was learned on it."""
    misfits = _misfits(module, state_dict, prefix)  # left for torch to report
    for name, child in module.named_children():
        start = f"{prefix}{name}."
        for key in [key for key in state_dict if key.startswith(start) and key not in misfits]:
            del state_dict[key]
        for key, values in child.state_dict(prefix=start, keep_vars=True).items():
            state_dict.setdefault(key, values)


def _load(module: Any, stored: dict[str, Any], assign: bool) -> None:
    buffers = module._own_buffers()
    device = next((each.device for each in module.parameters()), module._device)
    if assign or device.type == "meta":
        device = stored[next(iter(buffers))].device
    records = _records(module, stored, device)
    # A state_dict that was taken with a record has to stay whole, so it keeps the old buffers.
    in_place = not (assign or module._has_records())
    for name, buffer in buffers.items():
        values = as_buffer(stored[name], device)
        if in_place and (buffer.shape, buffer.device) == (values.shape, device):
            buffer.copy_(values)
        else:
            module._buffers[name] = values
    vars(module).update(records)


def _records(module: Any, stored: dict[str, Any], device: torch.device) -> dict[str, Any]:
    flat = {key: each for key, each in stored.items() if key.partition(".")[0] in module._records}
    if flat:
        require_float64(device)
    # A state_dict may have been cast as a whole, and the posterior's arithmetic is in float64.
    was_cast = not any(getattr(each, "dtype", None) == torch.double for each in flat.values())

    @once_each
    def copy(values: Tensor) -> Tensor:
        dtype = torch.double if was_cast and values.is_floating_point() else None
        return values.to(device, dtype, copy=True)

    with torch.inference_mode(False):  # so that they can enter a backward pass
        flat = {key: copy(each) if torch.is_tensor(each) else each for key, each in flat.items()}
    try:
        return module._unpacked_records(flat)
    except (TypeError, JSONDecodeError, UnicodeDecodeError):
        warn(
            "The state_dict holds a posterior or column names that have been averaged or cast, "
            "which destroys them. Only what predicts was loaded. Call fit again for the rest."
        )
        return module._unpacked_records({})
