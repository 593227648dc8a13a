"""What keeps our modules working under the tools that users apply to any torch module.

An aggregator, which is this package's model, differs from an ordinary layer in three ways that such
tools do not expect:

- Its buffers get their shapes from the data, and stay in float64. Tools for weight averaging and
  for loading onto the meta device copy them before any data come (`Unsized`, `_OnMeta`).
- Its training step reads tensors' values and changes buffers, which tracing, `torch.compile` and
  `torch.func` cannot follow (`untransformed`, `is_known_to_be_zero`).
- It has no parameters of its own, so its loss may have no gradient, and yet training loops call
  `backward` (`as_loss`).
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .hardware import has_float64

_Function = Callable[..., tuple[Tensor, Tensor]]
# What loops do to a loss before its backward pass: they scale it, and add other losses to it.
_ARITHMETIC = ("add", "mul", "div", "truediv", "mean", "sum")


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

    Hugging Face's `from_pretrained` calls `empty_like` for each buffer that a checkpoint lacks, and
    then initializes only the kinds of module that it knows. Ours would be left with garbage.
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
    """Return `buffer` as an ordinary tensor, so that it can be stored without naming our classes.

    An `Unsized` or `_OnMeta` buffer holds no values, so only its shape, dtype and device are kept.
    """
    if isinstance(buffer, Unsized | _OnMeta):
        return buffer.new_empty(buffer.shape)
    return buffer


def unsized(device: torch.device) -> Tensor:
    """Return an empty buffer on `device`, which takes its shape from the first tensor copied in."""
    with torch.inference_mode(False):
        return torch.empty(0, dtype=_buffer_dtype(device), device=device).as_subclass(Unsized)


def _buffer_dtype(device: torch.device) -> torch.dtype:
    """Return float64, so that no posterior is rounded, or float32 on a device that lacks it."""
    return torch.float64 if has_float64(device) else torch.float32


def as_buffer(values: Tensor, device: torch.device) -> Tensor:
    """Return a contiguous copy of `values` on `device`, in the dtype that our buffers have.

    Empty `values` give an `Unsized` buffer. A meta tensor, which has a shape only, gives zeros.
    """
    if values.numel() == 0:
        return unsized(device)
    with torch.inference_mode(False):  # so that it can enter a backward pass
        buffer = torch.zeros(values.shape, dtype=_buffer_dtype(device), device=device)
        if buffer.is_meta:
            return buffer.as_subclass(_OnMeta)
        return buffer if values.is_meta else buffer.copy_(values.detach())


def is_traced() -> bool:
    """Say whether `torch.jit.trace` is recording this call."""
    return torch.jit.is_tracing()  # type: ignore[attr-defined]


def untransformed(function: _Function, *tensors: Any) -> Any:
    """Call `function` on `tensors` out of sight of torch's transforms, and return its two tensors.

    The function may then read values and change buffers. Its results are constants to
    `torch.func.grad`, and `torch.compile` runs it eagerly.
    """
    if torch.compiler.is_compiling():
        return torch.compiler.disable(function)(*tensors)
    if torch._C._are_functorch_transforms_active():
        return _Constant.apply(function, *tensors)
    return function(*tensors)


class _Constant(torch.autograd.Function):
    """A call whose results have no gradient.

    `torch.func` hands the `forward` of an autograd `Function` plain tensors, whose values can be
    read.
    """

    @staticmethod
    def forward(function: _Function, *tensors: Any) -> tuple[Tensor, Tensor]:
        return function(*tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.mark_non_differentiable(*outputs)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> tuple[None, None]:
        return None, None


class _KnownLinear(torch.autograd.Function):
    """An affine map of x with constant weights, whose value has been computed already."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, weight: Tensor, value: Tensor) -> Tensor:
        return value.detach()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.weight = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient @ context.weight, None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return tangent @ context.weight.T


def known_linear(x: Tensor, weight: Tensor, value: Tensor) -> Tensor:
    """Return `value`, which is x·`weight`ᵀ plus a constant, with the derivatives of that."""
    return _KnownLinear.apply(x, weight, value)


def is_known_to_be_zero(*buffers: Tensor) -> bool:
    """Say whether the buffers hold only zeros, or False if their values cannot be read.

    They cannot be read under tracing, compiling or `vmap`, or on the meta device.
    """
    if not (torch.compiler.is_compiling() or is_traced()):
        with suppress(RuntimeError):  # from vmap, fake tensors and the meta device
            return not any(buffer.any() for buffer in buffers)
    return False


class _FrozenLoss(Tensor):
    """A loss without a gradient, whose `backward` does nothing in place of raising.

    `requires_grad_()` would let `backward` pass too, but `.numpy()` and `/=` would then raise.
    Anything but arithmetic gives an ordinary tensor, so this class reaches no log or file.
    """

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if function is Tensor.backward and not args[0].requires_grad:
                return None
            if function in (Tensor.__reduce_ex__, Tensor.__deepcopy__, Tensor.__repr__):
                args = args[0].detach(), *args[1:]
            result = function(*args, **(kwargs or {}))
            is_arithmetic = getattr(function, "__name__", "").strip("_") in _ARITHMETIC
            return as_loss(result) if is_arithmetic and isinstance(result, Tensor) else result


def as_loss(loss: Tensor) -> Tensor:
    """Return the scalar `loss` in a form on which `backward` works even if it has no gradient."""
    return loss if loss.requires_grad or loss.ndim else loss.as_subclass(_FrozenLoss)
