"""The loss of a frozen body, on which a training loop still calls `backward`."""

from typing import Any

import torch
from torch import Tensor

# What loops do to a loss before its backward pass: they scale it, and add other losses to it.
_ARITHMETIC = ("add", "mul", "div", "truediv", "mean", "sum")


class FrozenLoss(Tensor):
    """A loss without a gradient, whose `backward` does nothing in place of raising.

    `requires_grad_()` would do as much, but would keep the loss from NumPy and from `/=`.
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
    """The same value, on which `backward` may be called even if nothing is being trained."""
    return loss if loss.requires_grad or loss.ndim else loss.as_subclass(FrozenLoss)
