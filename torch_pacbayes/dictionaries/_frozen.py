"""Trained models as functions to aggregate."""

import copy
from collections.abc import Mapping
from typing import Self

from torch import Tensor, nn

from .._inputs.arrays import Data
from .._inputs.batches import as_inputs
from ._evaluation import evaluate


class Frozen(nn.Module):
    """A copy of a trained `module` that stays in eval mode and is never trained again.

    Its output (n,) or (n, ...) becomes one feature or several. Fit the aggregator on other rows
    than those that trained the module, or it will trust whichever model overfitted most.
    """

    _hands_on_parts = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise ValueError(f"Frozen takes an nn.Module, but got {type(module).__name__}.")
        self.module = copy.deepcopy(module).requires_grad_(False).eval()

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        return self

    def forward(self, x: Data) -> Tensor:
        """The module's outputs, as features (n, p)."""
        outputs = evaluate(self.module, as_inputs(x, has_body=isinstance(x, Mapping)))
        return outputs.flatten(1) if outputs.ndim > 1 else outputs[:, None]
