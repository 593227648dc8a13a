"""Buffers that keep their precision, and buffers whose shape the data has yet to give."""

from typing import Any

import torch
from torch import Tensor

from .hardware import has_float64


class Unsized(Tensor):
    """An empty buffer that becomes an ordinary tensor once another is copied into it.

    Tools that average weights copy a model before it is trained, and later fill the copy's buffers
    with `.detach().copy_()` or `.data.copy_()`. torch's own `UninitializedBuffer` refuses that, and
    DDP too. Copying from an `Unsized` changes nothing.
    """

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if function in (Tensor.detach, Tensor.data.__get__):  # type: ignore[attr-defined]
            return args[0]
        with torch._C.DisableTorchFunctionSubclass():
            if function in (Tensor.clone, Tensor.__deepcopy__):
                return unsized(args[0].device)
            if function is not Tensor.copy_:
                return function(*args, **(kwargs or {}))
            buffer, values = args[:2]
            if values.numel():
                buffer.data, buffer.__class__ = as_buffer(values, buffer.device), Tensor
            return buffer


class _OnMeta(Tensor):
    """A buffer on the meta device, for which `torch.empty_like` gives zeros.

    Hugging Face's `from_pretrained` makes that way each buffer that a checkpoint lacks, and then
    initializes only the kinds of module that it knows.
    """

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if function is Tensor.__deepcopy__:
                return as_buffer(args[0], args[0].device)
            function = torch.zeros_like if function is torch.empty_like else function
            return function(*args, **(kwargs or {}))


def plain(buffer: Tensor) -> Tensor:
    """The buffer without a class of ours, so that any reader can open it."""
    if isinstance(buffer, Unsized | _OnMeta):
        return buffer.new_empty(buffer.shape)
    return buffer


def unsized(device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.empty(0, dtype=buffer_dtype(device), device=device).as_subclass(Unsized)


def buffer_dtype(device: torch.device) -> torch.dtype:
    """float64, so that no posterior is rounded, or float32 on a device that has nothing finer."""
    return torch.float64 if has_float64(device) else torch.float32


def as_buffer(values: Tensor, device: torch.device) -> Tensor:
    """A dense copy of `values` on `device`. Those of a meta tensor are zeros."""
    if values.numel() == 0:
        return unsized(device)
    with torch.inference_mode(False):  # so that it can enter a backward pass
        buffer = torch.zeros(values.shape, dtype=buffer_dtype(device), device=device)
        if buffer.is_meta:
            return buffer.as_subclass(_OnMeta)
        return buffer if values.is_meta else buffer.copy_(values.detach())
