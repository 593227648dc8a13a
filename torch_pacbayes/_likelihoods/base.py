"""What a likelihood adds to the Gaussian model."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._design.gathered import Gathered
from .._design.statistics import Outputs
from .._model.target import Augmentation


@dataclass(frozen=True)
class Likelihood:
    """A law of y: the Gaussian, that given some latents, or one of classes."""

    # From y (n, t) to the y that sets its scale, and that the chains start on.
    working_response: Callable[[Tensor], Tensor] | None = None
    # From the rows and the number of a response to its latents' moves and predictions.
    augmentation: Callable[[Gathered, int], Augmentation] | None = None
    outputs: Outputs | None = None  # if y holds classes
