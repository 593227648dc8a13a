"""Dictionaries whose features each depend on all the inputs, and which can be trained.

A dictionary is a module from inputs (..., d) to the features (..., p) on which an aggregator, the
sparse linear model, is fitted. Both of these first standardize each column by its training mean and
standard deviation, through the inherited `_standard`. An aggregator's `fit` leaves their parameters
alone: an optimizer trains those beforehand, through the aggregator's `loss`.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from .._support.hardware import require_memory
from .._support.messages import check_count, check_flag, check_number
from .._support.tensors import spaced, working_dtype
from ._base import AdaptiveDictionary, check_size

_ACTIVATIONS = {"gelu": nn.GELU, "relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}


class MLP(AdaptiveDictionary):
    """A fully connected network on standardized inputs. Its last hidden layer is the features.

    The features are named as in `unit0`.

    Args:
        in_features: The number of input columns. None takes it from the first batch.
        hidden_features: The width of each layer.
        activation: "gelu", "relu", "silu" or "tanh", after each layer.
    """

    def __init__(
        self,
        in_features: int | None = None,
        hidden_features: Sequence[int] = (64, 64),
        activation: str = "gelu",
    ) -> None:
        super().__init__()
        if not isinstance(hidden_features, Sequence) or not hidden_features:
            raise ValueError(
                f"hidden_features must list the layers' widths, as in [64, 64], but got "
                f"{hidden_features!r}."
            )
        for width in hidden_features:
            check_count("Each of hidden_features", width, least=1)
        if activation not in _ACTIVATIONS:
            raise ValueError(f"activation must be one of {list(_ACTIVATIONS)}, not {activation!r}.")
        if in_features is not None:
            check_count("in_features", in_features, least=1)
        self.in_features, self.activation = in_features, activation
        self.hidden_features = tuple(map(int, hidden_features))
        widths = [in_features or 1, *self.hidden_features]
        num_bytes = 4 * sum(a * b for a, b in pairwise(widths))  # of the weights, in float32
        job = f"An MLP with hidden_features={list(self.hidden_features)}"
        require_memory(num_bytes, torch.get_default_device(), job, "Make its layers narrower.")
        check_size(self)

        first = nn.Linear(in_features, widths[1]) if in_features else nn.LazyLinear(widths[1])
        self.layers = nn.Sequential()
        for layer in [first, *(nn.Linear(a, b) for a, b in pairwise(self.hidden_features))]:
            self.layers.extend([layer, _ACTIVATIONS[activation]()])

    def _num_features(self, num_inputs: int) -> int:
        """Count the units of the last layer."""
        return self.hidden_features[-1]

    def _features(self, x: Tensor) -> Tensor:
        """Run the network on the standardized inputs, in the dtype of its parameters."""
        if self.in_features not in (None, x.shape[-1]):
            raise ValueError(f"This MLP has in_features={self.in_features}, but got {x.shape[-1]}.")
        return self.layers(self._standard(x).to(next(self.parameters()).dtype))

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Number the units of the last layer."""
        return [f"unit{i}" for i in range(self.hidden_features[-1])]


class RBF(AdaptiveDictionary):
    """Gaussian bumps exp(−‖x − c_j‖²/(2h_j²)) on standardized inputs, named as in `rbf0`.

    Args:
        num_centers: m, the number of centres c_j. They are random training rows.
        bandwidth: h_j is this times the distance from c_j to its √m-th nearest centre.
        learn: Make parameters of the centres, their widths and a weight on each input column.
    """

    def __init__(self, num_centers: int = 64, bandwidth: float = 1.0, learn: bool = False) -> None:
        super().__init__()
        check_count("num_centers", num_centers, least=1)
        check_number("bandwidth", bandwidth)
        check_flag("learn", learn)
        self.num_centers, self.bandwidth, self.learn = num_centers, bandwidth, learn
        check_size(self)
        self._num_landmarks = num_centers  # the random training rows that the base class keeps
        self.adjustment = _Adjustment(num_centers) if learn else None

    def _num_features(self, num_inputs: int) -> int:
        """Count one bump for each centre."""
        return self.num_centers

    def _features(self, x: Tensor) -> Tensor:
        """Place the bumps on the kept training rows, apply what was learned, and evaluate them.

        The base class keeps those rows as the buffer `domain_landmarks`. `squares` holds the
        squared widths h_j². They are derived anew in each call, so that only the rows are stored.
        """
        dtype = working_dtype(x)
        inputs = self._standard(x.to(dtype))
        rows = self._standard(self._read("domain").landmarks).to(dtype)
        rank = min(math.isqrt(len(rows) - 1) + 2, len(rows))  # ⌈√m⌉, and 1 for the centre itself
        squares = _squared_distances(rows, rows).kthvalue(rank).values
        squares = squares.where(squares > 1e-4, 1.0)  # rows that coincide have no distance to go by
        # With fewer rows than centres, each row gets several bumps of growing width. `repeat`
        # counts the earlier bumps on the same row.
        row = spaced(len(rows), self.num_centers, x.device)  # (m,) each bump's row, in rising order
        repeat = torch.arange(self.num_centers, device=x.device) - torch.searchsorted(row, row)
        centers, squares = rows[row], self.bandwidth**2 * squares[row] * (1 + repeat)
        if self.adjustment is not None:
            inputs, centers, squares = self.adjustment(inputs, centers, squares)
        return torch.exp(-_squared_distances(inputs, centers) / (2 * squares)).to(x.dtype)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Number the bumps."""
        return [f"rbf{i}" for i in range(self.num_centers)]


class _Adjustment(LazyModuleMixin, nn.Module):
    """The trainable changes to an `RBF`, all of which start at zero, meaning no change.

    `log_widths` (m,) scales each bump's width, `shifts` (m, d) moves its centre, and `log_weights`
    (d,) scales each input column. The last two get their shapes from the first batch.
    """

    def __init__(self, num_centers: int) -> None:
        super().__init__()
        self.log_widths = nn.Parameter(torch.zeros(num_centers))
        self.shifts = nn.UninitializedParameter()
        self.log_weights = nn.UninitializedParameter()

    def initialize_parameters(self, inputs: Tensor, centers: Tensor, *_: Any) -> None:
        """Shape the lazy parameters before the first call, unless a `state_dict` already has."""
        if isinstance(self.shifts, nn.UninitializedParameter):
            self.shifts.materialize(centers.shape)
            self.log_weights.materialize(inputs.shape[-1:])
            nn.init.zeros_(self.shifts)
            nn.init.zeros_(self.log_weights)

    def forward(self, inputs: Tensor, centers: Tensor, squares: Tensor) -> tuple[Tensor, ...]:
        """Return the adjusted `inputs` (..., d), `centers` (m, d) and squared widths (m,)."""
        relevance = self.log_weights.exp()
        squares = squares * (2 * self.log_widths).exp()
        return inputs * relevance, (centers + self.shifts) * relevance, squares


def _squared_distances(points: Tensor, centers: Tensor) -> Tensor:
    """Return the squared distances (..., m) from `points` (..., d) to `centers` (m, d)."""
    # In half precision the difference of squares would lose most of its digits.
    with torch.autocast(points.device.type, enabled=False):
        squares = points.square().sum(-1, keepdim=True) + centers.square().sum(-1)
        return (squares - 2 * points @ centers.T).clamp_min(0)
