"""A torch module whose state comes from fitting or sampling, and not from an optimizer.

Such state gets its shapes from the data, must stay in float64, and includes nested results that
cannot be buffers. `RecordModule` makes it follow `.to(device)`, `state_dict` and pickling anyway.

Nested results are stored *flat*, as a dict with a dotted key for each tensor or value in them. The
functions after the class load a `state_dict` into the module. If keys are missing or shapes are
wrong they load nothing, since a part of a posterior would give wrong results with no error.
"""

from collections.abc import Callable
from json import JSONDecodeError
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._support.hardware import require_float64
from .._support.interop import as_buffer, is_known_to_be_zero, plain, unsized
from .._support.messages import listed, warn
from .._support.tensors import map_tensors, once_each
from . import migrations, records


class RecordModule(nn.Module):
    """A module that keeps groups of buffers and records beside its parameters.

    A *group* is a dataclass whose fields are registered as ordinary buffers. It holds what
    `forward` or a training step needs. A *record* is a dataclass of any tensors and values, such as
    a posterior. It is None until it is made, and goes into `state_dict` as further keys. A subclass
    declares both, in `_groups` and `_records`. Both follow `.to(device)` but keep their dtype, so
    `.half()` does not round them.
    """

    _version = migrations.VERSION
    _groups: ClassVar[dict[str, type]]
    """The type of each group. Its field `key` is the buffer `name_key`."""
    _group_buffers: ClassVar[dict[str, tuple[str, ...]]]
    _records: ClassVar[dict[str, type]] = {}
    """The type of each record. The record `name` is the attribute `_name`."""
    _was_placed = False
    """Whether `.to(device)` or the like has chosen a device, even the one that it was on."""

    def __init_subclass__(cls, **arguments: Any) -> None:
        """Work out the names of a subclass's buffers from the groups that it declares."""
        super().__init_subclass__(**arguments)
        # Once, since `forward` reads them, and `torch.compile` cannot list a dataclass's fields.
        cls._group_buffers = {
            group: records.buffer_names(group, kind) for group, kind in cls._groups.items()
        }

    def __init__(self) -> None:
        super().__init__()
        for name in self._buffer_names():
            self.register_buffer(name, unsized(torch.get_default_device()))
        for name in self._records:
            setattr(self, f"_{name}", None)

    @property
    def _device(self) -> torch.device:
        """The device that the buffers are on."""
        first: Any = next(iter(self._buffers.values()))
        return first.device

    def _blank_buffers(self, device: torch.device) -> dict[str, Tensor]:
        """Return the buffers of a module that has learned nothing, on `device`.

        They are empty here. A subclass that knows their shapes beforehand returns zeros, and a
        `state_dict` of other shapes is then refused.
        """
        return {name: unsized(device) for name in self._buffer_names()}

    def _buffer_names(self) -> list[str]:
        """List the buffers of all the groups."""
        return [name for names in type(self)._group_buffers.values() for name in names]

    def _own_buffers(self) -> dict[str, Any]:
        """Return the groups' buffers by name, without any that a user's subclass has added."""
        return {name: self._buffers[name] for name in self._buffer_names()}

    def _read(self, group: str) -> Any:
        """Return the dataclass of `group`, whose fields are the buffers and not copies."""
        kind = type(self)  # torch before 2.10 cannot export reading a class's dict through `self`
        return kind._groups[group](*[self._buffers[name] for name in kind._group_buffers[group]])

    def _replace(self, group: str, values: Any) -> None:
        """Set the buffers of `group` to copies of the fields of the dataclass `values`.

        The old buffers are not written to, so a `state_dict` that was taken earlier keeps its
        values.
        """
        for name, each in zip(self._group_buffers[group], vars(values).values(), strict=True):
            self._buffers[name] = as_buffer(each, each.device)

    def _is_blank(self) -> bool:
        """Say whether the buffers are known to be empty or zero, so that nothing was learned."""
        return is_known_to_be_zero(*self._own_buffers().values())

    def _move(self, device: torch.device) -> None:
        """Move the buffers and records to `device`, but not the parameters or the children."""
        if self._has_records():
            require_float64(device)
        for name, buffer in self._own_buffers().items():
            if buffer.device != device:
                self._buffers[name] = as_buffer(buffer, device)
        for name in self._records:
            record = map_tensors(once_each(lambda t: t.to(device)), getattr(self, f"_{name}"))
            setattr(self, f"_{name}", record)

    def _has_records(self) -> bool:
        """Say whether any of the records has been made."""
        return any(getattr(self, f"_{name}") is not None for name in self._records)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "RecordModule":
        """Apply a conversion such as `.to()`, `.half()` or `.share_memory()`, as torch asks.

        Parameters and children get all of `fn`. The groups' buffers and the records follow only its
        device, and the buffers also its sharing of memory. A trial on a small tensor finds both.
        """
        own, probe = self._own_buffers(), fn(torch.empty(1, device=self._device))
        self._buffers.update(dict.fromkeys(own))  # hidden from `fn`, which may round them
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers.update(own)
        self._move(probe.device)
        self._was_placed = self._was_placed or _chooses_a_device(fn)
        if probe.is_cpu and probe.is_shared():
            for buffer in self._own_buffers().values():
                buffer.share_memory_()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds: the attributes, the flat records and the format's version."""
        # `plain` strips our tensor subclasses from empty and meta buffers, so no pickle names them.
        buffers = self._buffers | {name: plain(b) for name, b in self._own_buffers().items()}
        state = super().__getstate__() | {"_buffers": buffers, "_format": migrations.VERSION}
        for name in self._records:
            if state[f"_{name}"] is not None:
                state[f"_{name}"] = records.pack_for_pickle(state[f"_{name}"], name)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle the module, but put off any upgrade that has to read the values of tensors.

        An unpickler may fill tensors in last, as that of torch's old file container does. So the
        buffers and records are then hidden, and the first use of one reaches `__getattr__`.
        """
        migrations.require_readable(state.get("_format", 1), "The pickled module")
        super().__setstate__(migrations.with_added_attributes(self, state))
        if migrations.upgrade_reads_tensors(state):
            hidden = "_buffers", *(f"_{name}" for name in self._records)
            vars(self)["_to_upgrade"] = {key: vars(self).pop(key, None) for key in hidden}
        else:
            self._finish_unpickling()

    def __getattr__(self, name: str) -> Any:
        """Find an attribute as torch does, after any upgrade that `__setstate__` has put off."""
        if "_to_upgrade" not in self.__dict__ or name.startswith("__"):
            return super().__getattr__(name)
        self.__dict__.update(self.__dict__.pop("_to_upgrade"))
        self._finish_unpickling()
        return getattr(self, name)

    def _finish_unpickling(self) -> None:
        """Turn the attributes that a pickle held, in any format, into the buffers and records."""
        state = vars(self)
        if state.pop("_format", None) is None:
            flat, device = migrations.take_pickled_records(state, self._groups)
            blanks = self._blank_buffers(device)
            own = {key: as_buffer(flat.get(key, blank), device) for key, blank in blanks.items()}
            state["_buffers"] = own | state["_buffers"]
        else:
            flat = {k: v for name in self._records for k, v in (state[f"_{name}"] or {}).items()}
            state["_buffers"] |= {
                k: v
                for k, v in migrations.added_buffers(self._blank_buffers(self._device)).items()
                if k not in state["_buffers"]
            }
            for name, buffer in self._own_buffers().items():
                if buffer.numel() == 0 or buffer.is_meta:  # `plain` stripped their tensor subclass
                    self._buffers[name] = as_buffer(buffer, buffer.device)
        state.update(self._unpacked_records(flat))

    def register_buffer(self, *arguments: Any, **keywords: Any) -> None:
        """Register a buffer as torch does, after any upgrade that `__setstate__` has put off."""
        _ = self._buffers  # torch looks in `__dict__`, which does not go through `__getattr__`
        super().register_buffer(*arguments, **keywords)

    def _unpacked_records(self, flat: dict[str, Any]) -> dict[str, Any]:
        """Rebuild the records from `flat`, and return each under the name of its attribute.

        A record with no keys there is None. One with only some of its keys raises `KeyError`.
        """
        found = {key.partition(".")[0] for key in flat}
        return {
            f"_{name}": records.unpack(kind, flat, name) if name in found else None
            for name, kind in self._records.items()
        }

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        """Add the parameters and buffers to a `state_dict`, and the records as flat keys."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._buffer_names():
            destination[prefix + name] = plain(destination[prefix + name])
        for name in self._records:
            if (record := getattr(self, f"_{name}")) is not None:
                packed = records.unshared(records.pack(record, name))
                destination.update({prefix + key: value for key, value in packed.items()})

    def _load_from_state_dict(self, *arguments: Any) -> None:
        """Load the module's part of a `state_dict`, by `_load_own_state` and then by torch."""
        # As the last hook, so that a user's own hooks can rename keys first.
        with self.register_load_state_dict_pre_hook(_load_own_state):
            super()._load_from_state_dict(*arguments)


def _chooses_a_device(convert: Callable[[Tensor], Tensor]) -> bool:
    """Say whether `convert` sets a tensor's device, as `.cpu()` does and `.half()` does not.

    It is tried on the meta device, so that `.cpu()` counts even for a module that is on the CPU.
    """
    try:
        return not convert(torch.empty(1, device="meta")).is_meta
    except NotImplementedError:  # it has tried to copy the values, and there are none
        return True
    except RuntimeError:  # `share_memory_`
        return False


def _load_own_state(
    module: Any,
    state_dict: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    strict: bool,
    missing_keys: list[str],
    unexpected_keys: list[str],
    errors: list[str],
) -> None:
    """Load a `RecordModule`'s buffers and records from `state_dict`, as a pre-hook of torch's.

    Missing keys and wrong shapes go into torch's own lists, `missing_keys` and `errors`, and then
    neither the module nor its children change. A `state_dict` with none of the module's keys may
    stand for an untrained module, which resets it.
    """
    kind = type(module).__name__
    if flat := _take_own_keys(module, state_dict, prefix):
        try:
            stored = _with_every_key(module, flat)
            errors += (mismatches := _size_mismatches(module, stored, prefix))
            if mismatches or _missized_parameters(module, state_dict, prefix):
                _keep_children(module, state_dict, prefix)
            else:
                _load(module, stored, metadata.get("assign_to_params_buffers", False))
        except KeyError as error:
            missing_keys += (absent := [prefix + key for key in error.args])
            _keep_children(module, state_dict, prefix)
            warn(
                f"The state_dict has keys of a {kind} but lacks {listed(absent)}, "
                "so none of them was loaded. Keep all of its keys."
            )
    elif not _may_be_untrained(module, state_dict, prefix, metadata):
        missing_keys += [prefix + name for name in module._buffer_names()]
    else:
        # Warn if any buffer has a size. Either the module loses what it had learned, or it is a
        # layer of fixed shapes, which would go on to predict zeros with no error.
        if any(each.numel() for each in module._own_buffers().values()):
            warn(
                f"The state_dict has no keys for this {kind}, which stands for an "
                "untrained one. So it is now untrained. To load the rest of a network and "
                "keep a trained head, load dict(state_dict) with strict=False."
            )
        blanks = module._blank_buffers(torch.device("cpu"))
        _load(module, blanks, metadata.get("assign_to_params_buffers", False))
    # torch loads each buffer after this hook. Handing it the buffer itself makes that do nothing.
    state_dict.update({prefix + name: each for name, each in module._own_buffers().items()})


def _may_be_untrained(
    module: Any, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any]
) -> bool:
    """Say whether a `state_dict` without the module's keys may stand for an untrained module.

    It cannot if it has foreign keys under the module's `prefix`, such as the `weight` of an
    `nn.Linear` that stood in its place. Otherwise `migrations` decides, by the stored version.
    """
    names = {
        key.removeprefix(prefix).partition(".")[0] for key in state_dict if key.startswith(prefix)
    }
    if names - _users_names(module):
        return False
    is_blank = module._device.type == "meta" or module._is_blank()
    return migrations.is_untrained_without_keys(metadata, is_blank)


def _users_names(module: Any) -> set[str]:
    """Return the names of the children, and of parameters and buffers that a subclass has added."""
    return {*module._modules, *module._parameters, *module._buffers} - {*module._buffer_names()}


def _take_own_keys(module: Any, state_dict: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Remove the keys of the buffers and records from `state_dict`, and return them unprefixed."""
    old_records = migrations.former_names(module._groups)
    names = {*module._buffer_names(), *module._records, *old_records}
    names -= _users_names(module)
    keys = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
    own = [key for key in keys if key.partition(".")[0] in names]
    return {key: state_dict.pop(prefix + key) for key in own}


def _with_every_key(module: Any, flat: dict[str, Tensor]) -> dict[str, Any]:
    """Return the module's stored keys, `flat`, in today's format and ready to be loaded.

    An empty buffer, which was never learned, becomes the module's blank one. Keys that are missing
    raise a `KeyError` that lists them.
    """
    blanks = module._blank_buffers(torch.device("cpu"))
    flat = migrations.upgrade_state_dict(flat, blanks)
    versions = [
        f"{name}.version" for name in module._records if any(k.startswith(f"{name}.") for k in flat)
    ]
    if absent := [key for key in (*blanks, *versions) if key not in flat]:
        raise KeyError(*absent)
    for name, blank in blanks.items():
        if flat[name].numel() == 0:
            flat[name] = blank
        elif blank.shape == (1,) and flat[name].ndim == 0:  # it was fitted on a y shaped (n,)
            flat[name] = flat[name][None]
    return flat


def _size_mismatches(module: Any, stored: dict[str, Any], prefix: str) -> list[str]:
    """Return an error message for each `stored` buffer whose shape the module fixes otherwise."""
    return [
        f"size mismatch for {prefix}{name}: the state_dict has the shape {stored[name].shape}, "
        f"and this {type(module).__name__} {blank.shape}."
        for name, blank in module._blank_buffers(torch.device("meta")).items()
        if blank.numel() and stored[name].shape != blank.shape
    ]


def _missized_parameters(module: nn.Module, state_dict: dict[str, Any], prefix: str) -> set[str]:
    """Return the keys of the parameters that torch will refuse to load, for their shapes."""
    return {
        prefix + name
        for name, each in module.named_parameters()
        if not nn.parameter.is_lazy(each)
        and state_dict.get(prefix + name, each).shape != each.shape
    }


def _keep_children(module: nn.Module, state_dict: dict[str, Any], prefix: str) -> None:
    """Edit `state_dict` so that the module's children load the values that they already have.

    This follows a refusal of the module's own keys. Its state was learned on its children's present
    weights, so new weights would make it wrong.
    """
    missized = _missized_parameters(module, state_dict, prefix)  # left for torch to report
    for name, child in module.named_children():
        start = f"{prefix}{name}."
        for key in [key for key in state_dict if key.startswith(start) and key not in missized]:
            del state_dict[key]
        for key, values in child.state_dict(prefix=start, keep_vars=True).items():
            state_dict.setdefault(key, values)


def _load(module: Any, stored: dict[str, Any], assign: bool) -> None:
    """Put the `stored` buffers and records into the module.

    With `assign`, or on the meta device, they stay on the device that they were stored on.
    """
    buffers = module._own_buffers()
    device = next((each.device for each in module.parameters()), module._device)
    if assign or device.type == "meta":
        device = stored[next(iter(buffers))].device
    attributes = _loaded_records(module, stored, device)
    # An earlier `state_dict` shares the buffers' memory. If it has a record too, writing to them
    # would leave it with buffers and a record that disagree, so new buffers are made then.
    in_place = not (assign or module._has_records())
    for name, buffer in buffers.items():
        values = as_buffer(stored[name], device)
        if in_place and (buffer.shape, buffer.device) == (values.shape, device):
            buffer.copy_(values)
        else:
            module._buffers[name] = values
    vars(module).update(attributes)


def _loaded_records(module: Any, stored: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """Return the module's records, rebuilt from copies of the `stored` tensors on `device`.

    They come under the names of their attributes. Their plain values are stored as tensors of JSON
    bytes. If averaging or casting has destroyed those, this warns and gives None for each record.
    """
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
