"""One batch of data, converted from any form in which users hold it.

A batch passes through two forms. `Examples` holds the inputs as the user gave them, and `Batch`
holds the features that are made of them. The module that maps inputs to features is called the
*dictionary*, and a Python mapping is always called a dict here. *Weights* are the sample weights,
and an example of weight zero does not count in a fit.

With no dictionary, or a built-in one, x is a matrix and an example is one row. A dictionary may
also be the user's own module, which the flag `has_body` says. x is then whatever that module
takes, such as images, tokens or a dict of tensors, and one example may be a sequence of many rows.

Two classes can stand where a tensor x would: `Parts`, for a dict or a tuple of tensors, and
`SparseRows`, for a sparse matrix that is made dense a few rows at a time.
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
    check_finite,
    first_wrong,
    is_sparse,
    match_columns,
)
from .encoding import StoredEncoder, as_trained, check_row_order

# A dict batch holds y under one of `_RESPONSE_KEYS`, and any weights under `_WEIGHTS_KEY`.
_RESPONSE_KEYS = ("labels", "label", "targets", "target", "y")
_WEIGHTS_KEY = "sample_weight"

# The end of every error for a y that has no logarithm.
LOG_REMEDY = (
    "Drop that row, or leave target_transform out. For a count, fit log(1 + y) yourself, and "
    "take the predictions back with expm1."
)


class Batch(NamedTuple):
    """m rows of p features (m, p) and t responses (m, t), with any float64 weights (m,)."""

    x: Tensor
    y: Tensor
    weights: Tensor | None = None


class Examples(NamedTuple):
    """Inputs that the dictionary has yet to see, with their y and their float64 weights.

    The first dimension counts examples. An example is one row, unless the user's own module makes
    a sequence of rows from it. For b sequences of s rows, y may then be shaped (b, s) or (b, s, t),
    and the weights (b,) or (b, s). x may also be `SparseRows`, although its type does not say so.
    """

    x: "Inputs"
    y: Tensor
    weights: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Examples":
        """Apply `function` to y, to the weights if there are any, and to each tensor of x."""
        weights = None if self.weights is None else function(self.weights)
        return Examples(map_inputs(function, self.x), function(self.y), weights)

    def select(self, chosen: Tensor) -> "Examples":
        """Return a copy of the examples at the positions `chosen`. A sparse x becomes dense."""
        return self.map(lambda values: values.index_select(0, chosen.to(values.device)))

    def to(self, device: torch.device) -> "Examples":
        """Move x, y and the weights to `device`."""
        return self.map(lambda values: values.to(device))

    def counted(self) -> Tensor:
        """Return a mask of the examples that count: those with any weight above zero."""
        if self.weights is None:
            return self.y.new_ones(len(self.y), dtype=torch.bool)
        return self.weights[..., None].flatten(1).any(1)

    def without_zero_weights(self) -> "Examples":
        """Drop the examples whose weights are all zero. If no weight is zero, return `self`."""
        if self.weights is None or self.weights.all():
            return self
        return self.select(self.counted().nonzero()[:, 0])

    def flattened(self, leading: torch.Size) -> "Examples":
        """Merge the `leading` dimensions, which the tensors x and y share, into one of rows.

        With `leading` = (b, s), an x shaped (b, s, p) becomes (b·s, p). A weight that was given
        for a whole sequence is repeated for each of its rows.
        """
        last = len(leading) - 1
        x = cast(Tensor, self.x).flatten(0, last)
        return Examples(x, self.y.flatten(0, last), row_weights(self.weights, leading))


@dataclass(frozen=True)
class Layout:
    """The names and the shape that the training data had, which later calls must follow."""

    input_names: tuple[str, ...] | None  # of the columns of x, after any encoding
    response_names: tuple[str, ...] | None  # of the columns of y
    response_shape: tuple[int, ...]  # of one row of y: () or (t,)
    encoder: StoredEncoder | None = None  # turns a frame's text and categories into numbers


class Parts:
    """An x that is made of several tensors in nested dicts, tuples and lists, handled as one.

    Each tensor, or part, has a row for each example, as tokens and their mask do. `nested` has the
    user's own containers around the tensors, and is what the user's module is given. `tensors`
    has each under the name that a message gives it, such as x['mask'].
    """

    def __init__(self, nested: Any) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.nested = _mapped(self._add, nested, "x")
        lengths = {name: len(each) if each.ndim else None for name, each in self.tensors.items()}
        if len(set(lengths.values())) != 1 or None in lengths.values():
            raise ValueError(
                f"Each part of x must have one row for each example, but their lengths are "
                f"{lengths}. Leave out what belongs to the whole batch."
            )

    def __len__(self) -> int:
        return len(first_tensor(self))

    def __getitem__(self, rows: slice) -> "Parts":
        return self.map(lambda each: each[rows])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parts":
        """Apply `function` to each tensor, and put the results in containers of the same shape."""
        return Parts(_mapped(lambda each, _: function(each), self.nested, "x"))

    def to(self, device: torch.device) -> "Parts":
        """Move every tensor to `device`."""
        return self.map(lambda each: each.to(device))

    def _add(self, data: Data, name: str) -> Tensor:
        """Convert one part to a tensor, record it under `name`, and return it."""
        self.tensors[name] = as_tensor(data, name)
        return self.tensors[name]


Inputs = Tensor | Parts
"""What a dictionary is given, with a row for each example."""


@dataclass(frozen=True)
class SparseRows:
    """A sparse matrix in the CSR layout: row i has the entries `starts[i]:starts[i + 1]`.

    A slice and `index_select` give dense rows, so that the matrix can stand where a tensor would.
    """

    starts: Tensor  # (n + 1,)
    indices: Tensor  # (entries,) the column of each entry
    values: Tensor  # (entries,)
    num_columns: int
    ndim = 2

    @property
    def shape(self) -> torch.Size:
        """Return the shape of the dense matrix."""
        return torch.Size([len(self), self.num_columns])

    @property
    def device(self) -> torch.device:
        """Return the device that holds the entries."""
        return self.values.device

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: slice) -> Tensor:
        return self.index_select(0, torch.arange(*rows.indices(len(self)), device=self.device))

    def index_select(self, dim: int, rows: Tensor) -> Tensor:
        """Return the `rows` at these positions as a dense tensor. `dim` must be 0."""
        assert dim == 0
        taken = self.take(rows)
        places = torch.repeat_interleave(taken.starts.diff()), taken.indices.long()
        # SciPy may hold an entry twice, and means their sum.
        return self.values.new_zeros(taken.shape).index_put_(places, taken.values, accumulate=True)

    def take(self, rows: Tensor) -> "SparseRows":
        """Return a copy of the `rows` at these positions, which is still sparse."""
        counts = self.starts[rows + 1] - self.starts[rows]
        starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        # An entry's old position is its new one, plus the distance by which its row has moved.
        entries = torch.repeat_interleave(self.starts[rows] - starts[:-1], counts)
        entries += torch.arange(len(entries), device=self.device)
        return SparseRows(starts, self.indices[entries], self.values[entries], self.num_columns)

    def to(self, device: torch.device) -> "SparseRows":
        """Move the matrix to `device`, without making it dense."""
        starts, columns, values = (t.to(device) for t in (self.starts, self.indices, self.values))
        return SparseRows(starts, columns, values, self.num_columns)


def split_batch(batch: Any) -> tuple[Data, Data, Data | None]:
    """Split a loader's batch into x, y and the weights, which are None if it has none.

    A batch is (x, y), (x, y, weight), or a dict. In a dict, all but y and the weights is x.
    """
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
    """Return the x of a loader's batch, which may or may not also bring y and weights."""
    if isinstance(batch, Mapping):
        inputs = copy.copy(batch) if isinstance(batch, MutableMapping) else dict(batch)
        for key in (*_RESPONSE_KEYS, _WEIGHTS_KEY):
            inputs.pop(key, None)
        return inputs
    return batch[0] if isinstance(batch, tuple | list) else batch


def matched(x: Data, y: Data, weights: Data | None, like: Layout | None) -> tuple[Data, Data]:
    """Give x and y, where they are tables, the columns that the training layout `like` has.

    A raw frame x is encoded as it was in training. With no `like`, tables only become pandas
    frames. There is a warning if the pandas indexes of x, y and `weights` show that their rows are
    in different orders.
    """
    check_row_order(x, y, weights)
    if like is None:
        return as_frame(x), as_frame(y)
    x, _ = as_trained(x, like.input_names, like.encoder, weights)
    return x, match_columns(y, like.response_names)


def as_examples(
    x: Data,
    y: Data,
    weights: Data | None,
    has_body: bool,
    first_row: int = 0,
    saw_parts: bool = False,
) -> Examples:
    """Convert x, y and the weights to tensors, and check that their shapes agree.

    The values of x and y are not checked. Unless `has_body`, every dimension of x but the last
    counts rows, and those dimensions are flattened. With the user's own module, y may have any
    further dimensions. The weights then take the shape of the first leading dimensions of y that
    have as many entries. For y (b, s, t), b weights become (b,), and b·s become (b, s).

    Messages number the rows from `first_row`. `saw_parts` says that an earlier batch's x was
    `Parts`.
    """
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
    as_responses(responses.flatten(1), len(inputs))  # only to refuse a wrong length
    count = 0 if weights is None else as_tensor(weights, "sample_weight").numel()
    depths = (d for d in range(1, responses.ndim + 1) if responses.shape[:d].numel() == count)
    leading = responses.shape[: next(depths, 1)]
    flat = row_weights(weights, leading, first_row)
    return Examples(inputs, responses, None if flat is None else flat.view(leading))


def as_inputs(
    x: Data, has_body: bool, num_rows: int | None = None, saw_parts: bool = False
) -> Inputs:
    """Convert `x` to a tensor, or to `Parts` if it is a dict or tuple of inputs and `has_body`.

    Without the user's own module, a dict must have one entry, which is taken as x. `SparseRows`
    are returned as they are, and stand for a tensor until they are cut into batches. `num_rows`
    (the length of y, if known) and `saw_parts` help to tell a tuple of parts from a list of rows.
    """
    if isinstance(x, Parts | SparseRows):
        return cast(Inputs, x)
    if is_sparse(x):  # comes first, since SciPy's `dok_matrix` would pass for a dict
        return as_tensor(x, "x")
    if has_body and _has_parts(x, num_rows, saw_parts):
        return Parts(x)
    if isinstance(x, Mapping):
        if len(x) != 1:
            raise ValueError(
                f"x must be a table, but is a {type(x).__name__} of {listed(list(x))}. Make it "
                "a data frame, or give the aggregator a dictionary whose forward takes the dict."
            )
        (x,) = x.values()
    return as_tensor(x, "x")


def kept_sparse(x: Data) -> Any:
    """Convert a sparse matrix to `SparseRows`, for a caller that goes through it in batches.

    A hybrid sparse tensor, whose rows are stored whole, is made dense. Anything but a
    two-dimensional sparse matrix is returned as it is.
    """
    if not is_sparse(x) or len(x.shape) != 2:
        return x
    if not isinstance(x, Tensor):
        matrix = x.tocsr()
        columns, values = as_tensor(matrix.indices, "x"), as_tensor(matrix.data, "x")
        return SparseRows(as_tensor(matrix.indptr, "x").long(), columns, values, x.shape[1])
    if x.dense_dim():
        return as_tensor(x, "x")
    entries = x.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    starts = torch.searchsorted(rows, torch.arange(len(x) + 1, device=x.device))
    return SparseRows(starts, columns, as_tensor(entries.values(), "x"), x.shape[1])


def row_weights(weights: Data | None, leading: torch.Size, first_row: int = 0) -> Tensor | None:
    """Convert sample weights to a checked float64 vector, for rows that are laid out as `leading`.

    For `leading` = (b, s) the weights may be a single number, or be shaped (b,), (b, s) or (b·s,),
    with any trailing dimensions of size 1. The result is shaped (b·s,), and None stays None.
    Another shape, or a weight that is negative or not finite, is refused. Messages number the rows
    from `first_row`.
    """
    if weights is None:
        return None
    weights = as_tensor(weights, "sample_weight").detach().double()
    if weights.ndim == 0:
        weights = weights.expand(leading)
    while weights.ndim > 1 and weights.shape[-1] == 1:
        weights = weights[..., 0]
    if weights.ndim and weights.shape == leading[: weights.ndim]:
        weights = weights.flatten().repeat_interleave(leading[weights.ndim :].numel())
    elif len(leading) == 1 and weights.numel() == leading[0]:  # shaped like x before flattening
        weights = weights.flatten()
    if weights.shape != (leading.numel(),):
        raise ValueError(
            f"sample_weight must hold one number for each of the {leading.numel()} rows, but is "
            f"shaped {tuple(weights.shape)}."
        )
    check_finite(weights, "sample_weight", first_row=first_row)
    if (weights < 0).any():
        value, place = first_wrong(weights, weights < 0, None, first_row)
        raise ValueError(
            f"sample_weight is negative ({value}) in {place}. Use 0 to leave a row out."
        )
    return weights


def check_transform(name: object) -> None:
    """Refuse a value of `target_transform` other than None or "log"."""
    if name not in (None, "log"):
        raise ValueError(f'target_transform must be None or "log", but got {name!r}.')


def with_log_y(
    examples: Examples, names: Sequence[str] | None = None, first_row: int = 0
) -> Examples:
    """Return the examples with log y in place of y, and refuse a y that is not above 0.

    A row of weight zero is not checked, and gets log y = 0. The message calls the columns of y by
    `names`, and numbers the rows from `first_row`.
    """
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


def first_tensor(inputs: Inputs) -> Tensor:
    """Return the first tensor of `Parts`, or `inputs` itself if it is a single tensor."""
    return next(iter(inputs.tensors.values())) if isinstance(inputs, Parts) else inputs


def map_inputs(function: Callable[[Tensor], Tensor], inputs: Inputs) -> Inputs:
    """Apply `function` to each tensor of `Parts`, or to `inputs` itself if it is a single one."""
    return inputs.map(function) if isinstance(inputs, Parts) else function(inputs)


def _has_parts(x: Data, num_rows: int | None, saw_parts: bool) -> bool:
    """Say whether `x` is a module's several inputs, and not one matrix given as a list of its rows.

    A dict is parts, and so is a tuple or list that holds a dict. One that holds arrays can be parts
    only if they all have one length, which must be `num_rows` (the length of y) if that is given.
    It then is parts if the arrays differ in shape or dtype, or if their count is not `num_rows`. If
    it could still be either, it is parts when an earlier x was (`saw_parts`), or when `num_rows` is
    given and the arrays are tensors of integers or booleans.
    """
    if not isinstance(x, tuple | list):
        return isinstance(x, Mapping)
    if any(isinstance(part, Mapping) for part in x):
        return True
    arrays = [part for part in x if getattr(part, "ndim", 0) > 0]
    lengths = {len(part) for part in arrays}
    if len(lengths) != 1 or num_rows not in (None, *lengths):
        return False
    forms = {(tuple(part.shape), part.dtype) for part in arrays}
    if saw_parts or len(forms) > 1 or num_rows not in (None, len(x)):
        return True
    # What is left is square: two arrays of length 2 may be two rows, or the tokens and the mask of
    # two sequences. Integers suggest the latter.
    return num_rows is not None and torch.is_tensor(arrays[0]) and not arrays[0].is_floating_point()


def _mapped(function: Callable[[Any, str], Tensor], value: Any, name: str) -> Any:
    """Copy the nested containers of `value`, with `function(array, its name)` for each array.

    `name` is that of `value`, and grows to a path such as x['mask'][0]. None stays None. A list or
    tuple is a container only if it holds arrays or dicts, and is otherwise one array itself.
    """
    if isinstance(value, Mapping):
        items = {key: _mapped(function, each, f"{name}[{key!r}]") for key, each in value.items()}
        if not isinstance(value, MutableMapping):
            return items
        result = copy.copy(value)  # keeps its class, whose keys a module may read as attributes
        result.update(items)
        return result
    members = value if isinstance(value, tuple | list) else ()
    if any(isinstance(each, Mapping) or getattr(each, "ndim", 0) > 0 for each in members):
        parts = [_mapped(function, each, f"{name}[{i}]") for i, each in enumerate(members)]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return None if value is None else function(value, name)
