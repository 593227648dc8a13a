"""Training rows, from arrays or from a loader, behind one interface."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from .inputs import (
    Data,
    as_targets,
    as_tensor,
    check_finite,
    check_names,
    column_names,
    match_columns,
)

BATCH_ROWS = 4096


@dataclass(frozen=True)
class Layout:
    """How the training data was laid out."""

    input_names: tuple[str, ...] | None
    target_names: tuple[str, ...] | None
    target_shape: tuple[int, ...]  # of one row of y: () or (t,)


class Source(ABC):
    """Batches of inputs (m, ...) and targets (m, t). A source has at least one row."""

    def __init__(self, x: Data, y: Data, feature_names: Sequence[str] | None) -> None:
        """`x` and `y` are the first batch, which sets the layout."""
        inputs, targets = as_rows(x, y)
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
        self.layout = Layout(names, column_names(y), tuple(targets.shape[1:]))
        self.example = inputs[:2].clone()
        self.num_targets = targets[0].numel()
        self._first = inputs, targets.reshape(len(inputs), -1)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """One pass over the rows, with their values checked."""
        start = 0
        for inputs, targets in self._batches():
            check_finite(inputs, "x", self.layout.input_names, start)
            values = targets if self.layout.target_shape else targets[:, 0]
            check_finite(values, "y", self.layout.target_names, start)
            yield inputs, targets
            start += len(inputs)

    @abstractmethod
    def _batches(self) -> Iterator[tuple[Tensor, Tensor]]: ...

    @abstractmethod
    def take(self, rows: Tensor) -> Tensor:
        """The inputs of any `rows`, counted from 0."""

    def require_passes(self, reason: str) -> None:
        """Refuse data that can be read only once."""
        return

    def require_indexing(self) -> None:
        """Refuse data whose rows cannot be drawn at random."""
        return


def as_rows(x: Data, y: Data) -> tuple[Tensor, Tensor]:
    """Inputs (n, ...) and targets (n,) or (n, t)."""
    inputs = as_tensor(x, "x")
    if inputs.ndim == 0:
        raise ValueError("x must be shaped (rows, columns), but is a single number.")
    return inputs, as_targets(y, len(inputs))


def make_source(
    x: Data, y: Data | None, feature_names: Sequence[str] | None = None, like: Layout | None = None
) -> Source:
    """Arrays, or with no `y` a loader. Data frames are put in the column order of `like`."""
    if y is not None:
        return _Arrays(*_matched(x, y, like), feature_names)
    if hasattr(x, "shape") or not isinstance(x, Iterable):
        raise ValueError("y is missing. Pass x and y, or a loader of (x, y) batches alone.")
    return _Loader(x, feature_names, like)


class _Arrays(Source):
    def _batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        inputs, targets = self._first
        return zip(inputs.split(BATCH_ROWS), targets.split(BATCH_ROWS), strict=True)

    def take(self, rows: Tensor) -> Tensor:
        inputs = self._first[0]
        return inputs.index_select(0, rows.to(inputs.device))


class _Loader(Source):
    """Any iterable of (x, y) batches. Only one batch is held at a time."""

    def __init__(
        self, loader: Iterable[Any], feature_names: Sequence[str] | None, like: Layout | None
    ) -> None:
        self._loader, self._num_rows = loader, -1
        batches = iter(loader)
        self._is_one_pass = batches is loader
        first = next((batch for batch in batches if len(unpack(batch)[1])), None)
        if first is None:
            raise ValueError(
                "The loader gave no rows. Check that its dataset is not empty, that drop_last has "
                "not dropped its only batch, and that it is not an iterator that was used up."
            )
        x, y = _matched(*unpack(first), like)
        super().__init__(x, y, feature_names)
        self._like = replace(self.layout, input_names=column_names(x))
        # The first pass goes on from the batch that was looked at.
        self._started: Iterator[Any] | None = itertools.chain([first], batches)

    def _batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        batches, self._started = self._started or self._loader, None
        num_rows = 0
        for inputs, targets in map(self._convert, batches):
            num_rows += len(inputs)
            if len(inputs):
                yield inputs, targets
        if self._num_rows not in (-1, num_rows):
            raise ValueError(
                f"The loader gave {self._num_rows} rows in one pass and {num_rows} in the next. "
                "It must give the same rows each time."
            )
        self._num_rows = num_rows

    def _convert(self, batch: Any) -> tuple[Tensor, Tensor]:
        inputs, targets = as_rows(*_matched(*unpack(batch), self._like))
        shapes = inputs.shape[1:], targets.shape[1:].numel()
        if shapes != (self.example.shape[1:], self.num_targets):
            raise ValueError(
                f"A batch has x shaped {tuple(inputs.shape)} and y {tuple(targets.shape)}, which "
                "differ from the first batch in more than their rows. Give all the same columns."
            )
        return inputs, targets.reshape(len(inputs), self.num_targets)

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
        """The dataset's rows that the loader uses, which a sampler can make a subset."""
        loader: Any = self._loader
        return torch.cat([torch.as_tensor(batch) for batch in loader.batch_sampler])

    def take(self, rows: Tensor) -> Tensor:
        loader: Any = self._loader
        positions = self._positions[rows.cpu()]
        if type(loader.dataset) is TensorDataset and loader.collate_fn is default_collate:
            return self._convert(loader.dataset[positions])[0]
        return self._convert(loader.collate_fn([loader.dataset[i] for i in positions.tolist()]))[0]


def _matched(x: Data, y: Data, like: Layout | None) -> tuple[Data, Data]:
    if like is None:
        return x, y
    return match_columns(x, like.input_names), match_columns(y, like.target_names)


def unpack(batch: Any) -> tuple[Data, Data]:
    if not isinstance(batch, tuple | list) or len(batch) != 2 or not hasattr(batch[1], "__len__"):
        raise ValueError(
            "Each batch of a loader must be a pair (x, y) with a row for each example. "
            "For arrays, pass x and y as two arguments."
        )
    if getattr(batch[1], "ndim", 1) == 0:
        raise ValueError("The loader gives single rows. Wrap it in a DataLoader with a batch_size.")
    return batch[0], batch[1]
