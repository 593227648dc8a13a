"""Training rows, from arrays or from a loader, behind one interface."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from .arrays import (
    Data,
    as_responses,
    as_tensor,
    as_weights,
    check_finite,
    check_names,
    column_names,
    match_columns,
)

BATCH_ROWS = 4096
_BATCH_ENTRIES, _LEAST_ROWS = 2**22, 16  # wide arrays come in shorter batches


@dataclass(frozen=True)
class Layout:
    """The names and the shape that the training data had, which predictions follow."""

    input_names: tuple[str, ...] | None
    response_names: tuple[str, ...] | None
    response_shape: tuple[int, ...]  # of one row of y: () or (t,)


class Batch(NamedTuple):
    x: Tensor  # (m, ...) inputs, or features once a dictionary has seen them
    y: Tensor  # (m, t)
    weights: Tensor | None = None  # (m,) float64

    def select(self, rows: Tensor) -> "Batch":
        def pick(values: Tensor) -> Tensor:
            return values.index_select(0, rows.to(values.device))

        return Batch(
            pick(self.x), pick(self.y), None if self.weights is None else pick(self.weights)
        )

    def without_zero_weights(self) -> "Batch":
        """The batch without its rows of weight zero."""
        if self.weights is None or self.weights.all():
            return self
        return self.select(self.weights.nonzero()[:, 0])


class Source:
    """At least one row of data in arrays, read in batches. Rows of weight zero are left out."""

    def __init__(
        self, x: Data, y: Data, weights: Data | None, feature_names: Sequence[str] | None
    ) -> None:
        """Take the arrays, or a loader's first batch, and set the layout from them."""
        inputs, responses = as_rows(x, y)
        if len(inputs) == 0:
            raise ValueError("The data has no rows. Check that it was read as you meant.")
        names = column_names(x) if feature_names is None else feature_names
        if names is not None:
            names = check_names(names, inputs.shape[1:].numel())
        if column_names(x) not in (None, names):
            raise ValueError(
                "feature_names differs from the data frame's columns, by which later inputs are "
                "matched. Rename the frame's columns instead."
            )
        self.layout = Layout(names, column_names(y), tuple(responses.shape[1:]))
        self.num_responses = responses[0].numel()
        self._first = Batch(
            inputs, responses.reshape(len(inputs), -1), as_weights(weights, len(inputs))
        )
        given = self._first.weights
        rows = (
            torch.arange(len(inputs)) if given is None else (given == 0).byte().argsort(stable=True)
        )
        self.example = self._first.select(rows[:2]).x

    def __iter__(self) -> Iterator[Batch]:
        """Make one pass over the rows, and check their values."""
        start, is_empty = 0, True
        for batch in self._batches():
            checked = self._checked(batch, start)
            start += len(batch.x)
            if len(checked.x):
                is_empty = False
                yield checked
        if is_empty:
            raise ValueError("sample_weight is zero in every row. Give some rows a weight above 0.")

    def take(self, rows: Tensor) -> Batch:
        """A batch of any `rows`, counted from 0."""
        return self._take(self._positions[rows.cpu()])

    def _checked(self, batch: Batch, first_row: int) -> Batch:
        x, y, weights = batch
        if weights is not None and not weights.all():  # a row of weight zero may hold anything
            x, y, absent = x.clone(), y.clone(), weights == 0
            x[absent.to(x.device)] = y[absent.to(y.device)] = 0
        check_finite(x, "x", self.layout.input_names, first_row)
        values = y if self.layout.response_shape else y[:, 0]
        check_finite(values, "y", self.layout.response_names, first_row)
        return batch.without_zero_weights()

    def _batches(self) -> Iterator[Batch]:
        x, y, weights = self._first
        length = min(BATCH_ROWS, max(_LEAST_ROWS, _BATCH_ENTRIES // (x[0].numel() + 1)))
        for start in range(0, len(x), length):
            part = slice(start, start + length)
            yield Batch(x[part], y[part], None if weights is None else weights[part])

    @cached_property
    def _positions(self) -> Tensor:
        """The positions of the rows that count, for `_take`."""
        x, _, weights = self._first
        return torch.arange(len(x)) if weights is None else weights.cpu().nonzero()[:, 0]

    def _take(self, positions: Tensor) -> Batch:
        return self._first.select(positions)

    @property
    def expected_rows(self) -> int:
        """The number of rows, or a lower bound on it if that is not known without a pass."""
        return len(self._first.x)

    def require_passes(self, reason: str) -> None:
        """Refuse data that can be read only once."""

    def require_indexing(self) -> None:
        """Refuse data whose rows cannot be drawn at random."""


def as_rows(x: Data, y: Data) -> tuple[Tensor, Tensor]:
    """Convert x and y to tensors of inputs (n, ...) and responses (n,) or (n, t)."""
    inputs = as_tensor(x, "x")
    if inputs.ndim == 0:
        raise ValueError("x must be shaped (rows, columns), but is a single number.")
    return inputs, as_responses(y, len(inputs))


def make_source(
    x: Data,
    y: Data | None,
    sample_weight: Data | None = None,
    feature_names: Sequence[str] | None = None,
    like: Layout | None = None,
) -> Source:
    """Wrap arrays, or with no `y` a loader. Data frames take the column order of `like`."""
    if y is not None:
        return Source(*_matched(x, y, like), sample_weight, feature_names)
    if hasattr(x, "shape") or not isinstance(x, Iterable):
        raise ValueError("y is missing. Pass x and y, or a loader of (x, y) batches alone.")
    if sample_weight is not None:
        raise ValueError("A loader brings its own weights. Make its batches (x, y, weight).")
    return _Loader(x, feature_names, like)


class _Loader(Source):
    """A source that reads an iterable of (x, y) or (x, y, weight) batches, one at a time."""

    def __init__(
        self, loader: Iterable[Any], feature_names: Sequence[str] | None, like: Layout | None
    ) -> None:
        self._loader, self._num_rows = loader, -1
        batches = iter(loader)
        self._is_one_pass = batches is loader
        first = next((batch for batch in batches if len(split_batch(batch)[1])), None)
        if first is None:
            raise ValueError(
                "The loader gave no rows. Check that its dataset is not empty, that drop_last has "
                "not dropped its only batch, and that it is not an iterator that was used up."
            )
        x, y, weights = split_batch(first)
        x, y = _matched(x, y, like)
        super().__init__(x, y, weights, feature_names)
        self._like = replace(self.layout, input_names=column_names(x))
        # The first pass goes on from the batch that was looked at.
        self._started: Iterator[Any] | None = itertools.chain([first], batches)

    def _batches(self) -> Iterator[Batch]:
        batches, self._started = self._started or self._loader, None
        num_rows = 0
        for batch in batches:
            converted = self._convert(batch, num_rows)
            num_rows += len(converted.x)
            yield converted
        if self._num_rows not in (-1, num_rows):
            raise ValueError(
                f"The loader gave {self._num_rows} rows in one pass and {num_rows} in the next. "
                "It must give the same rows each time."
            )
        self._num_rows = num_rows

    def _convert(self, batch: Any, first_row: int = 0) -> Batch:
        x, y, weights = split_batch(batch)
        inputs, responses = as_rows(*_matched(x, y, self._like))
        shapes = inputs.shape[1:], responses.shape[1:].numel()
        if shapes != (self.example.shape[1:], self.num_responses):
            raise ValueError(
                f"A batch has x shaped {tuple(inputs.shape)} and y {tuple(responses.shape)}, which "
                "differ from the first batch in more than their rows. Give all the same columns."
            )
        responses = responses.reshape(len(inputs), self.num_responses)
        return Batch(inputs, responses, as_weights(weights, len(inputs), first_row))

    @property
    def expected_rows(self) -> int:
        try:
            return max(1, len(self._loader) - 1) * len(self._first.x)  # type: ignore[arg-type]
        except TypeError:
            return len(self._first.x)

    def require_passes(self, reason: str) -> None:
        if self._is_one_pass:
            raise ValueError(
                f"The data is an iterator, which can be read only once, but {reason}. "
                "Pass tensors or a DataLoader instead."
            )

    def require_indexing(self) -> None:
        self.require_passes("SGLD draws rows at random")
        loader = self._loader
        is_batched = isinstance(loader, DataLoader) and loader.batch_sampler is not None
        if not is_batched or isinstance(getattr(loader, "dataset", None), IterableDataset):
            raise ValueError(
                "SGLD draws rows at random, which this loader cannot give. Pass tensors, or a "
                'batching DataLoader over a dataset with __getitem__, or use sampler="langevin".'
            )

    @cached_property
    def _positions(self) -> Tensor:
        """The rows of the dataset that the loader uses, which may be a subset."""
        loader: Any = self._loader
        used = torch.cat([torch.as_tensor(batch) for batch in loader.batch_sampler])
        if self._first.weights is None:
            return used
        weights: list[Any] = [self._take(part).weights for part in used.split(BATCH_ROWS)]
        return used[torch.cat(weights).cpu() > 0]

    def _take(self, positions: Tensor) -> Batch:
        loader: Any = self._loader
        if type(loader.dataset) is TensorDataset and loader.collate_fn is default_collate:
            return self._convert(loader.dataset[positions])
        return self._convert(loader.collate_fn([loader.dataset[i] for i in positions.tolist()]))


def _matched(x: Data, y: Data, like: Layout | None) -> tuple[Data, Data]:
    if like is None:
        return x, y
    return match_columns(x, like.input_names), match_columns(y, like.response_names)


def split_batch(batch: Any) -> tuple[Data, Data, Data | None]:
    """A loader's batch as x, y and the weights."""
    is_tuple = isinstance(batch, tuple | list) and len(batch) in (2, 3)
    if not is_tuple or not hasattr(batch[1], "__len__"):
        raise ValueError(
            "Each batch of a loader must be a pair (x, y), or (x, y, weight), with a row for each "
            "example. For arrays, pass x and y as two arguments."
        )
    if getattr(batch[1], "ndim", 1) == 0:
        raise ValueError("The loader gives single rows. Wrap it in a DataLoader with a batch_size.")
    return batch[0], batch[1], batch[2] if len(batch) == 3 else None
