"""Buffers that keep their precision, and buffers whose shape the data has yet to give."""

from contextlib import suppress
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
        return buffer if values.is_meta else buffer.copy_(values.detach())


def is_traced() -> bool:
    """Whether `torch.jit.trace` is recording this call."""
    return torch.jit.is_tracing()  # type: ignore[attr-defined]


def is_exported() -> bool:
    """Whether `torch.export` is recording this call, which torch before 2.7 does not tell."""
    return getattr(torch.compiler, "is_exporting", bool)()


def is_known_to_be_zero(*buffers: Tensor) -> bool:
    """Whether the buffers hold only zeros. False where values cannot be read, as under a tracer."""
    if not (torch.compiler.is_compiling() or is_traced()):
        with suppress(RuntimeError):  # from vmap, fake tensors and the meta device
            return not any(buffer.any() for buffer in buffers)
    return False
