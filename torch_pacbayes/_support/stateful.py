"""A module whose state is made by training or fitting, and not by an optimizer."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from . import storage
from .buffers import as_buffer, plain, unsized
from .hardware import require_float64
from .loading import load_own_state
from .records import map_tensors, once_each
from .tracing import is_known_to_be_zero


class RecordModule(nn.Module):
    """A module that keeps groups of buffers and records beside its parameters.

    A group is a dataclass of ordinary buffers, and holds what `forward` or a training step needs.
    A record is a dataclass of any shapes and values, which is None until it is made, and goes into
    `state_dict` as further keys. Both follow `.to(device)` and keep their dtype, so `.half()` does
    not round them. A `state_dict` is loaded into them whole, or not at all.
    """

    _version = storage.VERSION
    _groups: ClassVar[dict[str, type]]
    """The type of each group. Its field `key` is the buffer `name_key`."""
    _group_buffers: ClassVar[dict[str, tuple[str, ...]]]
    _records: ClassVar[dict[str, type]] = {}
    """The type of each record. The record `name` is the attribute `_name`."""
    _was_placed = False
    """Whether `.to(device)` or the like has chosen a device, even the one that it was on."""

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        # Once, since `forward` reads them, and `torch.compile` cannot list a dataclass's fields.
        cls._group_buffers = {
            group: storage.buffer_names(group, kind) for group, kind in cls._groups.items()
        }

    def __init__(self) -> None:
        super().__init__()
        for name in self._buffer_names():
            self.register_buffer(name, unsized(torch.get_default_device()))
        for name in self._records:
            setattr(self, f"_{name}", None)

    @property
    def _device(self) -> torch.device:
        first: Any = next(iter(self._buffers.values()))
        return first.device

    def _blank_buffers(self, device: torch.device) -> dict[str, Tensor]:
        """The buffers of a module that has learned nothing. Any that has a size keeps it."""
        return {name: unsized(device) for name in self._buffer_names()}

    def _buffer_names(self) -> list[str]:
        return [name for names in type(self)._group_buffers.values() for name in names]

    def _own_buffers(self) -> dict[str, Any]:
        return {name: self._buffers[name] for name in self._buffer_names()}

    def _read(self, group: str) -> Any:
        """The group's buffers themselves, which are empty until they have a size."""
        kind = type(self)  # torch before 2.10 cannot export reading a class's dict through `self`
        return kind._groups[group](*[self._buffers[name] for name in kind._group_buffers[group]])

    def _replace(self, group: str, values: Any) -> None:
        """Give the group new buffers, so that an earlier `state_dict` keeps its values."""
        for name, each in zip(self._group_buffers[group], vars(values).values(), strict=True):
            self._buffers[name] = as_buffer(each, each.device)

    def _is_blank(self) -> bool:
        """Whether the module is known to have learned nothing."""
        return is_known_to_be_zero(*self._own_buffers().values())

    def _move(self, device: torch.device) -> None:
        """Move the buffers and records, but not the parameters or the children."""
        if self._has_records():
            require_float64(device)
        for name, buffer in self._own_buffers().items():
            if buffer.device != device:
                self._buffers[name] = as_buffer(buffer, device)
        for name in self._records:
            record = map_tensors(once_each(lambda t: t.to(device)), getattr(self, f"_{name}"))
            setattr(self, f"_{name}", record)

    def _has_records(self) -> bool:
        return any(getattr(self, f"_{name}") is not None for name in self._records)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "RecordModule":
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
        buffers = self._buffers | {name: plain(b) for name, b in self._own_buffers().items()}
        state = super().__getstate__() | {"_buffers": buffers, "_format": storage.VERSION}
        for name in self._records:
            if state[f"_{name}"] is not None:
                state[f"_{name}"] = storage.pack_for_pickle(state[f"_{name}"], name)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_format", 1)
        storage.require_readable(version, "The pickled module")
        super().__setstate__(state)
        if version < 2:
            flat = storage.take_records_of_format_1(vars(self), self._groups)
            vars(self)["_format_1"] = flat, vars(self).pop("_buffers"), vars(self).pop("_device")
            flat = storage.upgrade_module(flat)
        else:
            flat = {k: v for name in self._records for k, v in (state[f"_{name}"] or {}).items()}
            for name, buffer in self._own_buffers().items():
                if buffer.numel() == 0 or buffer.is_meta:  # these were stored without their class
                    self._buffers[name] = as_buffer(buffer, buffer.device)
        vars(self).update(self._unpacked_records(flat))

    @cached_property
    def _buffers(self) -> dict[str, Tensor | None]:  # type: ignore[override]
        """The buffers of a format 1 pickle, made late: an unpickler may fill tensors in last."""
        flat, buffers, device = vars(self).pop("_format_1")
        device = next((each.device for each in flat.values() if torch.is_tensor(each)), device)
        stored, blanks = storage.upgrade_module(flat), self._blank_buffers(device)
        return {key: as_buffer(stored.get(key, b), device) for key, b in blanks.items()} | buffers

    # torch looks for `_buffers` in `__dict__`, where those of a format 1 pickle are not yet.

    def __getattr__(self, name: str) -> Any:
        if "_format_1" in self.__dict__ and not name.startswith("__"):
            _ = self._buffers
        return super().__getattr__(name)

    def register_buffer(self, *arguments: Any, **keywords: Any) -> None:
        _ = self._buffers
        super().register_buffer(*arguments, **keywords)

    def _unpacked_records(self, flat: dict[str, Any]) -> dict[str, Any]:
        """Each record's attribute and its value. A missing key raises `KeyError`."""
        found = {key.partition(".")[0] for key in flat}
        return {
            f"_{name}": storage.unpack(kind, flat, name) if name in found else None
            for name, kind in self._records.items()
        }

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._buffer_names():
            destination[prefix + name] = plain(destination[prefix + name])
        for name in self._records:
            if (record := getattr(self, f"_{name}")) is not None:
                packed = storage.unshared(storage.pack(record, name))
                destination.update({prefix + key: value for key, value in packed.items()})

    def _load_from_state_dict(self, *arguments: Any) -> None:
        # As the last hook, so that a user's own hooks can rename keys first.
        with self.register_load_state_dict_pre_hook(load_own_state):
            super()._load_from_state_dict(*arguments)


def _chooses_a_device(convert: Callable[[Tensor], Tensor]) -> bool:
    """Whether `convert` takes a tensor off the meta device, as `.cpu()` would and no cast does."""
    try:
        return not convert(torch.empty(1, device="meta")).is_meta
    except NotImplementedError:  # it has tried to copy the values, and there are none
        return True
    except RuntimeError:  # `share_memory_`
        return False
