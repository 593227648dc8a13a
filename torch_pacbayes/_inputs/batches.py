"""Inputs that come in several parts: a dict or a tuple of tensors, for a body that takes one.

A sparse matrix of SciPy's or torch's, which is made dense a few rows at a time.

One batch of training data, from any form in which users hold it.

The transform of y that `target_transform` names.
"""

import copy
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._support.messages import listed
from .._support.tensors import working_dtype
from .arrays import (
    Data,
    as_float,
    as_frame,
    as_responses,
    as_tensor,
    as_weights,
    first_wrong,
    is_sparse,
    match_columns,
)
from .encoding import StoredEncoder, as_trained, check_row_order


class Parts:
    """Nested dicts, tuples and lists of tensors with the same rows, which are handled as one."""

    def __init__(self, nested: Any) -> None:
        self.tensors: dict[str, Tensor] = {}
        """Each tensor under the name that a message gives it, such as x['mask']."""
        self.nested = _mapped(self._add, nested, "x")
        lengths = {name: len(each) if each.ndim else None for name, each in self.tensors.items()}
        if len(set(lengths.values())) != 1 or None in lengths.values():
            raise ValueError(
                f"Each part of x must have one row for each example, but their lengths are "
                f"{lengths}. Leave out what belongs to the whole batch."
            )

    def _add(self, data: Data, name: str) -> Tensor:
        self.tensors[name] = as_tensor(data, name)
        return self.tensors[name]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parts":
        return Parts(_mapped(lambda each, _: function(each), self.nested, "x"))

    def __len__(self) -> int:
        return len(first_tensor(self))

    def __getitem__(self, rows: slice) -> "Parts":
        return self.map(lambda each: each[rows])

    def to(self, device: torch.device) -> "Parts":
        return self.map(lambda each: each.to(device))


Inputs = Tensor | Parts
"""What a dictionary is given, with a row for each example."""


def has_parts(x: Data, num_rows: int | None, saw_parts: bool) -> bool:
    """Whether `x` is a body's several inputs, and not a table given as a list of its rows.

    Where it could be either, it is what the body has been given before. `num_rows` is y's length.
    """
    if isinstance(x, Mapping):
        return True
    if not isinstance(x, tuple | list):
        return False
    if any(isinstance(part, Mapping) for part in x):
        return True
    arrays = [part for part in x if getattr(part, "ndim", 0) > 0]
    lengths = {len(part) for part in arrays}
    if len(lengths) != 1 or num_rows not in (None, *lengths):
        return False
    kinds = {(tuple(part.shape), part.dtype) for part in arrays}
    if saw_parts or len(kinds) > 1 or num_rows not in (None, len(x)):
        return True
    # A first batch of as many examples as parts, such as two sequences' tokens and their mask.
    return num_rows is not None and torch.is_tensor(arrays[0]) and not arrays[0].is_floating_point()


def first_tensor(inputs: Inputs) -> Tensor:
    return next(iter(inputs.tensors.values())) if isinstance(inputs, Parts) else inputs


def map_inputs(function: Callable[[Tensor], Tensor], inputs: Inputs) -> Inputs:
    return inputs.map(function) if isinstance(inputs, Parts) else function(inputs)


def _mapped(function: Callable[[Any, str], Tensor], value: Any, name: str) -> Any:
    """The same containers around `function` of each array. None stays None."""
    if isinstance(value, Mapping):
        items = {key: _mapped(function, each, f"{name}[{key!r}]") for key, each in value.items()}
        if not isinstance(value, MutableMapping):
            return items
        result = copy.copy(value)  # keeps its class, whose keys a body may read as attributes
        result.update(items)
        return result
    if isinstance(value, tuple | list) and _holds_arrays(value):
        parts = [_mapped(function, each, f"{name}[{i}]") for i, each in enumerate(value)]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return None if value is None else function(value, name)


def _holds_arrays(values: tuple[Any, ...] | list[Any]) -> bool:
    return any(isinstance(each, Mapping) or getattr(each, "ndim", 0) > 0 for each in values)


@dataclass(frozen=True)
class SparseRows:
    """A matrix by rows: row i has the `values` from `starts[i]` to `starts[i + 1]`.

    A slice and `index_select` give dense rows, so that it can stand where a tensor would.
    """

    starts: Tensor  # (n + 1,)
    indices: Tensor  # (entries,) of their columns
    values: Tensor  # (entries,)
    num_columns: int
    ndim = 2

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self), self.num_columns])

    @property
    def device(self) -> torch.device:
        return self.values.device

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: slice) -> Tensor:
        return self.index_select(0, torch.arange(*rows.indices(len(self)), device=self.device))

    def index_select(self, dim: int, rows: Tensor) -> Tensor:
        assert dim == 0
        taken = self.take(rows)
        places = torch.repeat_interleave(taken.starts.diff()), taken.indices.long()
        # SciPy may hold an entry twice, and means their sum.
        return self.values.new_zeros(taken.shape).index_put_(places, taken.values, accumulate=True)

    def take(self, rows: Tensor) -> "SparseRows":
        counts = self.starts[rows + 1] - self.starts[rows]
        starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        entries = torch.repeat_interleave(self.starts[rows] - starts[:-1], counts)
        entries += torch.arange(len(entries), device=self.device)
        return SparseRows(starts, self.indices[entries], self.values[entries], self.num_columns)

    def to(self, device: torch.device) -> "SparseRows":
        starts, columns, values = (t.to(device) for t in (self.starts, self.indices, self.values))
        return SparseRows(starts, columns, values, self.num_columns)


def kept_sparse(x: Data) -> Any:
    """A sparse matrix as `SparseRows`, for a caller that goes through it in batches."""
    if not is_sparse(x) or len(x.shape) != 2:
        return x
    if not isinstance(x, Tensor):
        matrix = x.tocsr()
        columns, values = as_tensor(matrix.indices, "x"), as_tensor(matrix.data, "x")
        return SparseRows(as_tensor(matrix.indptr, "x").long(), columns, values, x.shape[1])
    if x.dense_dim():  # its rows are stored whole
        return as_tensor(x, "x")
    entries = x.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    starts = torch.searchsorted(rows, torch.arange(len(x) + 1, device=x.device))
    return SparseRows(starts, columns, as_tensor(entries.values(), "x"), x.shape[1])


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


LOG_REMEDY = (
    "Drop that row, or leave target_transform out. For a count, fit log(1 + y) yourself, and "
    "take the predictions back with expm1."
)


def check_transform(name: object) -> None:
    if name not in (None, "log"):
        raise ValueError(f'target_transform must be None or "log", but got {name!r}.')


def with_log_y(
    examples: Examples, names: Sequence[str] | None = None, first_row: int = 0
) -> Examples:
    """The examples with log y in place of y. A row of weight zero may hold anything."""
    y, weights = examples.y, examples.weights
    if weights is not None:
        y = y.index_put((weights.to(y.device) == 0,), y.new_ones(()))
    if (y <= 0).any():
        y = y.reshape(len(y), -1).squeeze(1)  # a lone column needs no name
        value, place = first_wrong(y, y <= 0, names, first_row)
        raise ValueError(
            f'target_transform="log" needs y above 0, but y is {value:g} in {place}. {LOG_REMEDY}'
        )
    return examples._replace(y=y.to(working_dtype(y)).log())
