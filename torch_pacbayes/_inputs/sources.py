"""Training examples, from arrays or from a loader, behind one interface."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    TensorDataset,
    default_collate,
)

from .arrays import Data, check_finite, check_names, column_names, match_columns
from .batches import (
    Examples,
    Inputs,
    Layout,
    Parts,
    SparseRows,
    as_examples,
    first_tensor,
    kept_sparse,
    matched,
    split_batch,
    with_log_y,
)
from .encoding import Encoding, RawBatches, StoredEncoder, as_trained
from .labels import Labels, as_indicators

_BATCH_ROWS = 4096
_BATCH_ENTRIES, _LEAST_ROWS = 2**22, 16  # wide arrays come in shorter batches
_BATCH_ROWS_OF_PARTS = 128  # a body that takes parts is often a large one


def batch_slices(inputs: Inputs | SparseRows, row_entries: int = 0) -> Iterator[slice]:
    """The slices in which `inputs` go through a dictionary. There is at least one."""
    most = _BATCH_ROWS_OF_PARTS if isinstance(inputs, Parts) else _BATCH_ROWS
    row_entries = inputs.num_columns if isinstance(inputs, SparseRows) else row_entries
    length = min(most, max(_LEAST_ROWS, _BATCH_ENTRIES // (row_entries + 1)))
    return (slice(start, start + length) for start in range(0, max(1, len(inputs)), length))


class Source:
    """At least one example in arrays, read in batches. Those of weight zero are left out."""

    takes_log = False
    """Whether a pass gives log y in place of y."""
    is_arrays = True
    """Whether another pass costs little, and gives the rows in the same order."""

    def __init__(
        self,
        x: Data,
        y: Data,
        weights: Data | None,
        feature_names: Sequence[str] | None,
        like: Layout | None,
        has_body: bool,
        encoding: Encoding | None,
        labels: Labels | None,
    ) -> None:
        """Take the arrays, or a loader's first batch, and set the names and the encoder."""
        x, y = matched(x, y, weights, like)
        if feature_names is not None and column_names(x) is not None:
            if column_names(x) != check_names(feature_names, x.shape[1]):
                raise ValueError(
                    "feature_names differs from the data frame's columns, by which later inputs "
                    "are matched. Rename the frame's columns instead."
                )
            feature_names = None
        self.encoder: StoredEncoder | None = like.encoder if like else None
        if encoding is not None:
            self.encoder = encoding.encoder_for(x, self._frames(x, weights))
            x = as_trained(x, None, self.encoder, weights)
        self.encoded_by = self.encoder
        """What made the columns: that encoder, or one that `train` has applied beforehand."""
        self.labels = labels
        """If y holds classes, what numbers them."""
        first = self._first = as_examples(kept_sparse(x), self._numeric(y), weights, has_body)
        if len(first.x) == 0:
            raise ValueError("The data has no rows. Check that it was read as you meant.")
        self.num_inputs = 0 if isinstance(first.x, Parts) else first.x.shape[1:].numel()
        names = column_names(x) if feature_names is None else feature_names
        if names is not None and isinstance(first.x, Parts):
            raise ValueError("feature_names names columns, and this x has parts. Leave it out.")
        self.input_names = None if names is None else check_names(names, self.num_inputs)
        self.response_names = column_names(y)
        self.examples = first.select((~first.counted()).byte().argsort(stable=True)[:2])
        """Two examples, which show the shapes."""

    def __iter__(self) -> Iterator[Examples]:
        """Make one pass over the rows, and check their values."""
        present = (batch.without_zero_weights() for batch in self.with_absent_rows())
        return (batch for batch in present if len(batch.x))

    def with_absent_rows(self) -> Iterator[Examples]:
        """The same pass, with the examples of weight zero left in."""
        start, is_empty = 0, True
        for batch in self._batches():
            checked = self._checked(batch, start)
            start += len(batch.x)
            if len(checked.x):
                is_empty = is_empty and checked.weights is not None and not checked.weights.any()
                yield checked
        if is_empty:
            raise ValueError("sample_weight is zero in every row. Give some rows a weight above 0.")

    def for_adapting(self, device: torch.device) -> Iterator[Examples]:
        """A pass for a dictionary that chooses by y. Classes have no order, so are indicators."""
        for batch in self:
            batch = batch.to(device)
            yield batch._replace(y=as_indicators(batch.y)) if self.labels else batch

    def take(self, rows: Tensor) -> Examples:
        """A batch of any `rows`, counted from 0. They lie on the source's `device`."""
        return self._take(self._positions[rows])

    @property
    def device(self) -> torch.device:
        """The device that holds all of the data, or else the CPU."""
        x, y, weights = self._first
        parts = [*(x.tensors.values() if isinstance(x, Parts) else [x]), y, weights]
        devices = {part.device for part in parts if part is not None}
        return devices.pop() if len(devices) == 1 else torch.device("cpu")

    def _frames(self, x: Data, weights: Data | None) -> RawBatches:
        """All of the raw x with its weights, given the first batch's."""
        yield x, weights

    def _numeric(self, y: Data) -> Data:
        return y if self.labels is None else self.labels.numbered(y)

    def _checked(self, batch: Examples, first_row: int) -> Examples:
        x, y, weights = batch
        absent_x, absent_y = (None, None) if weights is None else (~batch.counted(), weights == 0)
        if isinstance(x, Tensor):  # parts may hold infinities, as attention masks do
            check_finite(x, "x", self.input_names, first_row, absent_x)
        check_finite(y, "y", self.response_names, first_row, absent_y)
        return with_log_y(batch, self.response_names, first_row) if self.takes_log else batch

    def _batches(self) -> Iterator[Examples]:
        x, y, weights = self._first
        for part in batch_slices(x, self.num_inputs):
            yield Examples(x[part], y[part], None if weights is None else weights[part])

    @cached_property
    def _positions(self) -> Tensor:
        """The positions of the rows that count, for `_take`."""
        return self._first.counted().to(self.device).nonzero()[:, 0]

    def _take(self, positions: Tensor) -> Examples:
        return self._first.select(positions)

    @property
    def expected_rows(self) -> int:
        """The number of rows, or a lower bound on it if that is not known without a pass."""
        return len(self._first.x)

    def require_passes(self, reason: str) -> None:
        """Refuse data that can be read only once."""

    def require_indexing(self) -> None:
        """Refuse data whose rows cannot be drawn at random."""


def make_source(
    x: Data,
    y: Data | None,
    sample_weight: Data | None = None,
    feature_names: Sequence[str] | None = None,
    like: Layout | None = None,
    has_body: bool = False,
    takes_log: bool = False,
    encoding: Encoding | None = None,
    labels: Labels | None = None,
) -> Source:
    """Wrap arrays, or with no `y` a loader.

    Data frames take the columns of `like`, or are encoded for a new fit by `encoding`.
    """
    if y is not None:
        source = Source(x, y, sample_weight, feature_names, like, has_body, encoding, labels)
    else:
        _check_loader(x, sample_weight)
        source = _Loader(_unshuffled(x), feature_names, like, has_body, encoding, labels)
    source.takes_log = takes_log
    return source


def is_loader(x: Data) -> bool:
    """Whether an `x` that comes with no y may be batches."""
    return isinstance(x, Iterable) and not (hasattr(x, "shape") or isinstance(x, Mapping))


def _check_loader(x: Data, sample_weight: Data | None) -> None:
    if not is_loader(x):
        raise ValueError("y is missing. Pass x and y, or a loader of (x, y) batches alone.")
    if sample_weight is not None:
        raise ValueError("A loader brings its own weights. Make its batches (x, y, weight).")


def _unshuffled(loader: Any) -> Any:
    """The loader without a plain `shuffle=True`, so that rows are numbered as in its dataset."""
    if type(loader) is not DataLoader or type(loader.sampler) is not RandomSampler:
        return loader
    sampler, is_batched = loader.sampler, type(loader.batch_sampler) is BatchSampler
    is_whole = len(sampler) == len(sampler.data_source) and not sampler.replacement
    if loader.drop_last or not (is_batched and is_whole):
        return loader
    kept = "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "generator"
    return DataLoader(loader.dataset, loader.batch_size, **{k: getattr(loader, k) for k in kept})


class _Loader(Source):
    """A source that reads an iterable of batches that `split_batch` takes, one at a time."""

    is_arrays = False

    def __init__(
        self,
        loader: Iterable[Any],
        feature_names: Sequence[str] | None,
        like: Layout | None,
        has_body: bool,
        encoding: Encoding | None,
        labels: Labels | None,
    ) -> None:
        self._loader, self._has_body, self._num_rows = loader, has_body, -1
        batches = iter(loader)
        self._is_one_pass = batches is loader
        first = next((batch for batch in batches if len(split_batch(batch)[1])), None)
        if first is None:
            raise ValueError(
                "The loader gave no rows. Check that its dataset is not empty, that drop_last has "
                "not dropped its only batch, and that it is not an iterator that was used up."
            )
        # The first pass goes on from the batch that was looked at.
        self._started: Iterator[Any] | None = itertools.chain([first], batches)
        x, y, weights = split_batch(first)
        super().__init__(x, y, weights, feature_names, like, has_body, encoding, labels)
        names = self.input_names if column_names(x) else None
        self._like = Layout(names, self.response_names, (), self.encoder)
        self._has_sequences = len(self._first.y) != len(y)

    def _frames(self, x: Data, weights: Data | None) -> RawBatches:
        self.require_passes("its frames need a first pass for their categories and medians")
        batches, self._started = self._started or (), None
        for inputs, _, own in map(split_batch, batches):
            yield match_columns(inputs, column_names(x)), own

    def _batches(self) -> Iterator[Examples]:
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

    def _convert(self, batch: Any, first_row: int = 0) -> Examples:
        x, y, weights = split_batch(batch)
        x, y = matched(x, y, weights, self._like)
        saw_parts = isinstance(self._first.x, Parts)
        converted = as_examples(x, self._numeric(y), weights, self._has_body, first_row, saw_parts)
        # What a body takes may differ from batch to batch, as padded sequences do.
        if not self._has_body and _columns(converted) != _columns(self.examples):
            raise ValueError(
                f"A batch has {_columns(converted)} columns of x and y, which differ from the "
                f"first batch's {_columns(self.examples)}. Give all the same columns."
            )
        return converted

    @property
    def device(self) -> torch.device:
        return torch.device("cpu")  # a dataset is indexed from there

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
        if self._has_sequences:
            raise ValueError(
                "SGLD draws rows at random, and this loader gives whole sequences. Pass tensors, "
                'or use sampler="langevin".'
            )

    @cached_property
    def _positions(self) -> Tensor:
        """The rows of the dataset that the loader uses, which may be a subset."""
        loader: Any = self._loader
        used = torch.cat([torch.as_tensor(batch, device="cpu") for batch in loader.batch_sampler])
        if self._first.weights is None:
            return used
        counted = [self._take(part).counted() for part in used.split(_BATCH_ROWS)]
        return used[torch.cat(counted).cpu()]

    def _take(self, positions: Tensor) -> Examples:
        loader: Any = self._loader
        if type(loader.dataset) is TensorDataset and loader.collate_fn is default_collate:
            return self._convert(loader.dataset[positions])
        return self._convert(loader.collate_fn([loader.dataset[i] for i in positions.tolist()]))


def _columns(batch: Examples) -> tuple[int, ...]:
    return tuple(first_tensor(part).shape[1:].numel() for part in (batch.x, batch.y))
