"""A module whose state is made by fitting, and so has no shape that is known in advance."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .hardware import require_float64
from .records import map_tensors, once_each
from .storage import pack, pack_for_pickle, unpack, unpack_from_pickle


class RecordModule(nn.Module):
    """A module that keeps records (frozen dataclasses of tensors) beside its parameters.

    They go into `state_dict`, load into a module that has none yet, and follow `.to(device)`.
    Unlike buffers they keep their dtype, so `.half()` does not round a posterior.
    """

    _records: ClassVar[dict[str, type]]
    """The type of each record. The record `name` is the attribute `_name`."""

    def __init__(self) -> None:
        super().__init__()
        self._device = torch.device("cpu")
        for name in self._records:
            setattr(self, f"_{name}", None)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        for name in self._records:
            if state[f"_{name}"] is not None:
                state[f"_{name}"] = pack_for_pickle(state[f"_{name}"], name)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, kind in self._records.items():
            if state[f"_{name}"] is not None:
                setattr(self, f"_{name}", unpack_from_pickle(kind, state[f"_{name}"], name))

    def _move_records(self, device: torch.device) -> None:
        if any(getattr(self, f"_{name}") is not None for name in self._records):
            require_float64(device)
        self._device = device
        for name in self._records:
            record = map_tensors(once_each(lambda t: t.to(device)), getattr(self, f"_{name}"))
            setattr(self, f"_{name}", record)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "RecordModule":
        super()._apply(fn, recurse)
        self._move_records(fn(torch.empty(0, device=self._device)).device)
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._records:
            if (record := getattr(self, f"_{name}")) is not None:
                destination.update(pack(record, prefix + name))

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        *reports: list[str],
    ) -> None:
        self._device = next((each.device for each in self.parameters()), self._device)
        copy = once_each(lambda values: values.to(self._device, copy=True))
        for name, kind in self._records.items():
            keys = [key for key in state_dict if key.startswith(f"{prefix}{name}.")]
            with torch.inference_mode(False):  # so that they can enter a backward pass
                flat = {key: copy(state_dict.pop(key)) for key in keys}
            try:
                setattr(self, f"_{name}", unpack(kind, flat, prefix + name) if flat else None)
            except KeyError as error:
                missing_keys.append(error.args[0])
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, *reports
        )
