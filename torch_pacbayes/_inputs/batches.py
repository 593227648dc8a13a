"""One batch of training data, from any form in which users hold it."""

import copy
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._support.messages import listed
from .arrays import Data, as_float, as_responses, as_tensor, as_weights, is_sparse
from .encoding import StoredEncoder, as_trained, check_row_order
from .frames import as_frame, match_columns
from .parts import Inputs, Parts, has_parts, map_inputs
from .sparse import SparseRows

_RESPONSE_KEYS = ("labels", "label", "targets", "target", "y")
_WEIGHTS_KEY = "sample_weight"


@dataclass(frozen=True)
class Layout:
    """The names and the shape that the training data had, which predictions follow."""

    input_names: tuple[str, ...] | None  # of the columns after any encoding
    response_names: tuple[str, ...] | None
    response_shape: tuple[int, ...]  # of one row of y: () or (t,)
    encoder: StoredEncoder | None = None


def matched(x: Data, y: Data, weights: Data | None, like: Layout | None) -> tuple[Data, Data]:
    """x and y with the columns of `like`, if they are tables."""
    check_row_order(x, y, weights)
    if like is None:
        return as_frame(x), as_frame(y)
    x = as_trained(x, like.input_names, like.encoder, weights)
    return x, match_columns(y, like.response_names)


class Batch(NamedTuple):
    """Rows of features (m, p) and y (m, t), with their float64 weights (m,)."""

    x: Tensor
    y: Tensor
    weights: Tensor | None = None


class Examples(NamedTuple):
    """Inputs that a dictionary has yet to see, with their y and weights.

    An example is one row, unless a body makes a sequence of rows from it. y and the weights may
    therefore have more leading dimensions than the first.
    """

    x: Inputs
    y: Tensor
    weights: Tensor | None = None

    def select(self, chosen: Tensor) -> "Examples":
        def pick(values: Tensor) -> Tensor:
            return values.index_select(0, chosen.to(values.device))

        weights = None if self.weights is None else pick(self.weights)
        return Examples(map_inputs(pick, self.x), pick(self.y), weights)

    def to(self, device: torch.device) -> "Examples":
        weights = None if self.weights is None else self.weights.to(device)
        return Examples(self.x.to(device), self.y.to(device), weights)

    def counted(self) -> Tensor:
        """Which examples have a weight above zero, as a mask."""
        if self.weights is None:
            return self.y.new_ones(len(self.y), dtype=torch.bool)
        return self.weights[..., None].flatten(1).any(1)

    def without_zero_weights(self) -> "Examples":
        if self.weights is None or self.weights.all():
            return self
        return self.select(self.counted().nonzero()[:, 0])

    def flattened(self, leading: torch.Size) -> "Examples":
        """An example for each place in the `leading` dimensions, which x and y share."""
        x: Any = self.x
        last = len(leading) - 1
        weights = row_weights(self.weights, leading)
        return Examples(x.flatten(0, last), self.y.flatten(0, last), weights)


def as_inputs(
    x: Data, has_body: bool, num_rows: int | None = None, saw_parts: bool = False
) -> Inputs:
    """Convert `x` to a tensor, or to `Parts` if there is a body to take them.

    `SparseRows` stay as they are, and stand for a tensor until they are cut into batches.
    """
    if isinstance(x, Parts | SparseRows):
        return cast(Inputs, x)
    if is_sparse(x):  # one of SciPy's formats is a dict
        return as_tensor(x, "x")
    if has_body and has_parts(x, num_rows, saw_parts):
        return Parts(x)
    if isinstance(x, Mapping):
        if len(x) != 1:
            raise ValueError(
                f"x must be a table, but is a {type(x).__name__} of {listed(list(x))}. Make it "
                "a data frame, or give the aggregator a dictionary whose forward takes the dict."
            )
        (x,) = x.values()
    return as_tensor(x, "x")


def as_examples(
    x: Data,
    y: Data,
    weights: Data | None,
    has_body: bool,
    first_row: int = 0,
    saw_parts: bool = False,
) -> Examples:
    """Convert and check the shapes. With no body, every leading dimension of `x` counts rows."""
    responses = as_float(as_tensor(y, "y"))
    inputs = as_inputs(x, has_body, len(responses) if responses.ndim else None, saw_parts)
    if isinstance(inputs, Tensor) and inputs.ndim == 0:
        raise ValueError("x must be shaped (rows, columns), but is a single number.")
    if isinstance(inputs, Tensor) and inputs.ndim > 2 and not has_body:
        leading = inputs.shape[:-1]
        if responses.shape[: len(leading)] != leading:
            raise ValueError(
                f"x is shaped {tuple(inputs.shape)} and y {tuple(responses.shape)}. Give one y for "
                "each row, or an x shaped (rows, columns)."
            )
        inputs, responses, weights = Examples(inputs, responses, weights).flattened(leading)
    if not has_body or responses.ndim < 2:
        responses = as_responses(responses, len(inputs))
        return Examples(inputs, responses, row_weights(weights, responses.shape[:1], first_row))
    as_responses(responses.flatten(1), len(inputs))
    count = 0 if weights is None else as_tensor(weights, "sample_weight").numel()
    depths = (d for d in range(1, responses.ndim + 1) if responses.shape[:d].numel() == count)
    leading = responses.shape[: next(depths, 1)]
    flat = row_weights(weights, leading, first_row)
    return Examples(inputs, responses, None if flat is None else flat.view(leading))


def row_weights(weights: Data | None, leading: torch.Size, first_row: int = 0) -> Tensor | None:
    """Flat weights for rows laid out as `leading`. One weight may serve a whole sequence."""
    if weights is None:
        return None
    weights = as_tensor(weights, "sample_weight")
    if weights.ndim == 0:
        weights = weights.expand(leading)
    while weights.ndim > 1 and weights.shape[-1] == 1:
        weights = weights[..., 0]
    if weights.ndim and weights.shape == leading[: weights.ndim]:
        weights = weights.flatten().repeat_interleave(leading[weights.ndim :].numel())
    elif len(leading) == 1 and weights.numel() == leading[0]:  # the rows were flattened before
        weights = weights.flatten()
    return as_weights(weights, leading.numel(), first_row)


def split_batch(batch: Any) -> tuple[Data, Data, Data | None]:
    """A loader's batch as x, y and the weights."""
    if isinstance(batch, Mapping):
        if len(keys := [key for key in _RESPONSE_KEYS if key in batch]) != 1:
            raise ValueError(
                f"A batch that is a dict must hold y under exactly one of the keys "
                f"{listed(_RESPONSE_KEYS)}, but has {listed(list(batch))}. Rename the key, or "
                "collate pairs (x, y)."
            )
        batch = inputs_of(batch), batch[keys[0]], batch.get(_WEIGHTS_KEY)
    is_tuple = isinstance(batch, tuple | list) and len(batch) in (2, 3)
    if is_tuple and getattr(batch[1], "ndim", 1) == 0:
        raise ValueError("The loader gives single rows. Wrap it in a DataLoader with a batch_size.")
    if not is_tuple or not hasattr(batch[1], "__len__"):
        raise ValueError(
            "Each batch of a loader must be a pair (x, y), or (x, y, weight), or a dict, with a "
            "row for each example. For arrays, pass x and y as two arguments."
        )
    return batch[0], batch[1], batch[2] if len(batch) == 3 else None


def inputs_of(batch: Any) -> Data:
    """The x of a loader's batch, which may or may not bring y and weights."""
    if isinstance(batch, Mapping):
        inputs = copy.copy(batch) if isinstance(batch, MutableMapping) else dict(batch)
        for key in (*_RESPONSE_KEYS, _WEIGHTS_KEY):
            inputs.pop(key, None)
        return inputs
    return batch[0] if isinstance(batch, tuple | list) else batch
