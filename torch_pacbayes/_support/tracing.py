"""Code that reads tensors' values, under the tools that trace or transform a module."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

_Function = Callable[..., tuple[Tensor, Tensor]]


def is_traced() -> bool:
    """Whether `torch.jit.trace` is recording this call."""
    return torch.jit.is_tracing()  # type: ignore[attr-defined]


def untransformed(function: _Function, *tensors: Any) -> Any:
    """Call `function`, which reads values and changes buffers, out of sight of torch's transforms.

    Its results are constants to `torch.func.grad`, and `torch.compile` leaves it alone.
    """
    if torch.compiler.is_compiling():
        return torch.compiler.disable(function)(*tensors)
    if torch._C._are_functorch_transforms_active():
        return _Constant.apply(function, *tensors)
    return function(*tensors)


class _Constant(torch.autograd.Function):
    """A call with no gradient. `torch.func` gives the `forward` of a `Function` plain tensors."""

    @staticmethod
    def forward(function: _Function, *tensors: Any) -> tuple[Tensor, Tensor]:
        return function(*tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.mark_non_differentiable(*outputs)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> tuple[None, None]:
        return None, None


def is_known_to_be_zero(*buffers: Tensor) -> bool:
    """Whether the buffers hold only zeros. False where values cannot be read, as under a tracer."""
    if not (torch.compiler.is_compiling() or is_traced()):
        with suppress(RuntimeError):  # from vmap, fake tensors and the meta device
            return not any(buffer.any() for buffer in buffers)
    return False
