"""Training data, from arrays or from a loader, behind one interface.

A fit reads its data in passes, a batch at a time, so that the data need not fit in memory. A
`Source` gives those passes. It converts each batch to `Examples` (x, y and sample weights, as
tensors), encodes data frames as numbers, numbers a classifier's labels, and refuses NaN and
infinity. An example of weight zero is *absent*: it is left out of the fit, and may hold NaN.

The *dictionary* is the module that maps inputs to the model's features. x is a matrix with a row
for each example, unless that module is the user's own (`has_body`). x may then have any shape, or
be `Parts`: a dict or a tuple of tensors, whose values are not checked.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from .arrays import (
    Data,
    as_frame,
    check_finite,
    check_names,
    column_names,
    match_columns,
)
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
from .encoding import Encoding, RawBatches, StoredEncoder, as_trained, check_row_order
from .kinship import UNRELATED, Kinship, without_copies
from .labels import Labels, as_indicators

# Arrays are cut into batches of at most this many rows, which bounds the memory of their features.
_BATCH_ROWS = 4096
# Wide arrays come in shorter batches: about `_BATCH_ENTRIES` entries, in `_LEAST_ROWS` or more.
_BATCH_ENTRIES, _LEAST_ROWS = 2**22, 16
# The limit for `Parts`. A module that takes those is often a large one, such as a transformer.
_BATCH_ROWS_OF_PARTS = 128
# The most entries of x that are searched for copies, which comes before any refusal of its size.
_MOST_COMPARED = 2**29


def make_source(
    x: Data, y: Data | None, sample_weight: Data | None = None, **options: Any
) -> "Source":
    """Wrap the arrays `x` and `y` as a source, or the loader `x` if `y` is None.

    A loader is an iterable of batches: (x, y), (x, y, weight) or dicts. `sample_weight` is for
    arrays only. The `options` are the keyword arguments of `Source`.
    """
    if y is not None:
        return Source(x, y, sample_weight, **options)
    if not is_loader(x):
        raise ValueError("y is missing. Pass x and y, or a loader of (x, y) batches alone.")
    if sample_weight is not None:
        raise ValueError("A loader brings its own weights. Make its batches (x, y, weight).")
    source = _Loader(_unshuffled(x), **options)
    if source.encoder and options.get("encoding") and source.encoder["effects"]:
        from .levels import joined

        source.require_passes("the effects of its many categories need all of its rows")
        return Source(*joined(_unshuffled(x)), **options)
    return source


def is_loader(x: Data) -> bool:
    """Say whether an `x` that comes with no y may be batches: an iterable, but no array or dict."""
    return isinstance(x, Iterable) and not (hasattr(x, "shape") or isinstance(x, Mapping))


def batch_slices(inputs: Inputs | SparseRows, row_entries: int = 0) -> Iterator[slice]:
    """Return the slices of rows in which `inputs` should go through a dictionary.

    `row_entries` is the number of values that one row takes in memory, and a larger one shortens
    the slices. For a sparse matrix its number of columns is used instead. There is at least one
    slice, even for no rows.
    """
    most = _BATCH_ROWS_OF_PARTS if isinstance(inputs, Parts) else _BATCH_ROWS
    row_entries = inputs.num_columns if isinstance(inputs, SparseRows) else row_entries
    length = min(most, max(_LEAST_ROWS, _BATCH_ENTRIES // (row_entries + 1)))
    return (slice(start, start + length) for start in range(0, max(1, len(inputs)), length))


class Source:
    """Training data that is held in arrays, and read in batches. `_Loader` extends it to loaders.

    Attributes:
        is_arrays: Whether the data is arrays, so that a further pass is cheap and keeps the order.
        is_one_pass: Whether the data is an iterator, which can be read only once.
        takes_log: Whether a pass gives log y in place of y.
        labels: If y holds classes, the numbering of its labels.
        encoder: The recipe by which this source turns a frame's text and categories into numbers,
            as a dict of the fields of an `Encoder`, or None.
        unknown: Which cells of x the encoder had to guess, as in `Encoded`. It is for arrays only.
        kinship: Which rows belong together.
        num_inputs: The number of entries of x in one example, or 0 for `Parts`.
        input_names: The names of the columns of x after encoding, if they have any.
        response_names: The names of the columns of y, if it is a table.
        examples: Up to two examples, from which a caller can learn the shapes and try a dictionary.
            Those of weight above zero are preferred.
    """

    is_arrays, is_one_pass = True, False

    def __init__(
        self,
        x: Data,
        y: Data,
        weights: Data | None,
        *,
        feature_names: Sequence[str] | None = None,
        like: Layout | None = None,
        has_body: bool = False,
        takes_log: bool = False,
        encoding: Encoding | None = None,
        labels: Labels | None = None,
        kinship: Kinship = UNRELATED,
        finds_copies: bool = False,
    ) -> None:
        """Convert the arrays, or a loader's first batch, and set the names and the encoder.

        Args:
            x: The inputs.
            y: The responses, or a classifier's labels.
            weights: The sample weights, or None.
            feature_names: The names of the columns of x, if it is not a data frame.
            like: The layout of an earlier fit, whose columns and encoder data frames must follow.
            has_body: Whether the dictionary is the user's own module, which may take any x.
            takes_log: Whether a pass gives log y in place of y.
            encoding: For a new fit, how to choose the encoder of a frame's text and categories.
            labels: For a classifier, the numbering of labels. A pass gives their numbers as y.
            kinship: The groups and the times that the user gave.
            finds_copies: Whether rows of arrays that repeat others are to get the weight zero.
        """
        self.takes_log, self.labels, self._has_body = takes_log, labels, has_body
        self.kinship, self.encoder = kinship, like.encoder if like else None
        check_row_order(x, y, weights)
        x, y = as_frame(x), match_columns(y, like.response_names if like else None)
        if feature_names is not None and column_names(x) is not None:
            if column_names(x) != check_names(feature_names, x.shape[1]):
                raise ValueError(
                    "feature_names differs from the data frame's columns, by which later inputs "
                    "are matched. Rename the frame's columns instead."
                )
            feature_names = None  # encoding may change the frame's names
        if encoding is not None:
            self.encoder = encoding.encoder_for(x, self._frames(x, weights))
        if self.encoder and encoding:  # any effects of categories are learned anew
            self.encoder |= {"effects": {name: [] for name in self.encoder["effects"]}}
        x, self.unknown = as_trained(x, like.input_names if like else None, self.encoder, weights)
        # This is all of the data for arrays, and the first batch for a loader.
        first = self._first = as_examples(kept_sparse(x), self._numeric(y), weights, has_body)
        if len(first.x) == 0:
            raise ValueError("The data has no rows. Check that it was read as you meant.")
        self.num_inputs = 0 if isinstance(first.x, Parts) else first.x.shape[1:].numel()
        names = column_names(x) if feature_names is None else feature_names
        if names is not None and isinstance(first.x, Parts):
            raise ValueError("feature_names names columns, and this x has parts. Leave it out.")
        self.input_names = None if names is None else check_names(names, self.num_inputs)
        self.response_names = column_names(y)
        may_have_steps = isinstance(first.x, Parts) or (has_body and first.y.ndim > 1)
        self._has_rows = self.is_arrays and (bool(self.encoder) or not may_have_steps)
        if self._has_rows:
            kinship.check_length(len(first.x))
        if self._has_rows and finds_copies and len(first.x) * self.num_inputs <= _MOST_COMPARED:
            self._leave_out_copies()
        if self._has_rows and encoding and self.encoder and self.encoder["effects"]:
            self._learn_effects(self.encoder, encoding.has_intercept)
        self.examples = self._first.select((~self._first.counted()).byte().argsort(stable=True)[:2])

    def __iter__(self) -> Iterator[Examples]:
        """Make one pass in checked batches, without the examples of weight zero."""
        present = (batch.without_zero_weights() for batch in self.with_absent_rows())
        return (batch for batch in present if len(batch.x))

    def with_absent_rows(self) -> Iterator[Examples]:
        """Make one pass in checked batches, with the examples of weight zero left in.

        A pass in which every weight is zero ends with an error.
        """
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
        """Make one pass on `device`, for a dictionary that adapts its features to the data.

        Such a dictionary may choose features by how well they explain y. The numbers of a
        classifier's labels would suggest an order that the classes lack, so y is then one-hot.
        """
        for batch in self:
            batch = batch.to(device)
            yield batch._replace(y=as_indicators(batch.y)) if self.labels else batch

    def checked_arrays(self) -> Examples:
        """Check every value in one pass, and return the arrays whole. It is not for a loader.

        Examples of weight zero stay in, a sparse x stays sparse, and y is returned without its
        logarithm being taken.
        """
        for _ in self.with_absent_rows():
            pass
        return self._first

    def take(self, rows: Tensor) -> Examples:
        """Return the examples at the positions `rows` among those of weight above zero.

        `rows` must lie on the source's `device`. Unlike a pass, this checks no values of x.
        """
        examples = self._take(self._positions[rows])
        return with_log_y(examples) if self.takes_log else examples

    def table_at(self, numbers: Tensor) -> Examples | None:
        """Return the rows with these `numbers` if the data is one table in arrays, or else None."""
        if not self._has_rows or first_tensor(self.examples.x).ndim != 2:
            return None
        rows = self._first.select(numbers)
        return with_log_y(rows) if self.takes_log else rows

    @property
    def device(self) -> torch.device:
        """Return the device that holds all of the data, or the CPU if it lies on several."""
        x, y, weights = self._first
        tensors = [*(x.tensors.values() if isinstance(x, Parts) else [x]), y, weights]
        devices = {each.device for each in tensors if each is not None}
        return devices.pop() if len(devices) == 1 else torch.device("cpu")

    @property
    def expected_rows(self) -> int:
        """Return the number of examples, those of weight zero included, without making a pass."""
        return len(self._first.x)

    def require_passes(self, reason: str) -> None:
        """Refuse data that can be read only once, giving `reason`. For arrays this does nothing."""

    def require_indexing(self) -> None:
        """Refuse data whose rows cannot be drawn at random. For arrays this does nothing."""

    def _leave_out_copies(self) -> None:
        """Give the weight zero to rows that are copies of earlier ones, if those are many."""
        _, y, given = self._first
        weights = (self._first.counted() if given is None else given).cpu().double()
        found = without_copies(
            self.with_absent_rows(), y, weights, self.kinship.groups, bool(self.labels)
        )
        if count := int(weights.count_nonzero() - found.count_nonzero()):
            self._first = self._first._replace(weights=found)
            self.kinship = replace(self.kinship, num_copies=count)

    def _learn_effects(self, stored: StoredEncoder, has_intercept: bool) -> None:
        """Give the `stored` encoder the effects of its many categories, and put those into x."""
        from .frame_encoder import Encoder
        from .levels import with_effects

        before, rows = Encoder(**stored), self.checked_arrays().to(torch.device("cpu"))
        rows = with_log_y(rows) if self.takes_log else rows
        encoder, x, levels = with_effects(
            before, rows, self.kinship.groups, bool(self.labels), has_intercept
        )
        self.encoder, self._first = vars(encoder), self._first._replace(x=x)
        self.input_names, self.num_inputs = tuple(encoder.feature_names), x.shape[1]
        self.kinship = replace(self.kinship, levels=levels)

    def _frames(self, x: Data, weights: Data | None) -> RawBatches:
        """Yield all of the raw x with its weights, as one batch, for choosing an encoder."""
        yield x, weights

    def _numeric(self, y: Data) -> Data:
        """Return the numbers of a classifier's labels, and any other y as it is."""
        return y if self.labels is None else self.labels.numbered(y)

    def _batches(self) -> Iterator[Examples]:
        """Yield the batches of one pass, converted but with their values not yet checked."""
        for part in batch_slices(self._first.x, self.num_inputs):
            yield self._first.map(itemgetter(part))

    def _checked(self, batch: Examples, first_row: int) -> Examples:
        """Refuse NaN or infinity where the weight is not zero, and return the batch.

        The result has log y if `takes_log`. Messages number the rows from `first_row`.
        """
        x, y, weights = batch
        absent_x, absent_y = (None, None) if weights is None else (~batch.counted(), weights == 0)
        if isinstance(x, Tensor):  # parts may hold infinities, as attention masks do
            check_finite(x, "x", self.input_names, first_row, absent_x)
        check_finite(y, "y", self.response_names, first_row, absent_y)
        return with_log_y(batch, self.response_names, first_row) if self.takes_log else batch

    @cached_property
    def _positions(self) -> Tensor:
        """Return the positions in the arrays of the examples whose weight is above zero."""
        return self._first.counted().to(self.device).nonzero()[:, 0]

    def _take(self, positions: Tensor) -> Examples:
        """Return the examples at these `positions` in the arrays."""
        return self._first.select(positions)


class _Loader(Source):
    """A source that reads an iterable of batches, and converts them one at a time.

    The first batch that has rows sets the names and the shapes, and later ones must agree with it.
    """

    is_arrays = False

    def __init__(self, loader: Any, **options: Any) -> None:
        """Read the first batch that has rows, and set up the source from it with the `options`."""
        self._loader = loader
        self._num_rows: int | None = None  # in the last whole pass
        batches = iter(loader)
        self.is_one_pass = batches is loader
        first = next((batch for batch in batches if len(split_batch(batch)[1])), None)
        if first is None:
            raise ValueError(
                "The loader gave no rows. Check that its dataset is not empty, that drop_last has "
                "not dropped its only batch, and that it is not an iterator that was used up."
            )
        # The first pass goes on from the batch that was looked at, so an iterator loses nothing.
        self._started: Iterator[Any] | None = itertools.chain([first], batches)
        x, y, weights = split_batch(first)
        super().__init__(x, y, weights, **options)
        names = self.input_names if column_names(x) else None
        # Later batches get the columns and the encoding of the first. The shape of y is not used.
        self._like = Layout(names, self.response_names, response_shape=(), encoder=self.encoder)
        # Whether an item of the dataset is a sequence, which was flattened into several rows.
        self._has_sequences = len(self._first.y) != len(y)

    @property
    def device(self) -> torch.device:
        """Return the CPU, since a dataset takes its indices there, wherever its tensors lie."""
        return torch.device("cpu")

    @property
    def expected_rows(self) -> int:
        """Estimate the number of examples, taking each batch to be as long as the first.

        The last of several batches is left out, since it may be short.
        """
        try:
            return max(1, len(self._loader) - 1) * len(self._first.x)
        except TypeError:  # the loader has no length
            return len(self._first.x)

    def require_passes(self, reason: str) -> None:
        """Refuse an iterator, which can be read only once. `reason` says what needs more passes."""
        if self.is_one_pass:
            raise ValueError(
                f"The data is an iterator, which can be read only once, but {reason}. "
                "Pass tensors or a DataLoader instead."
            )

    def require_indexing(self) -> None:
        """Refuse anything but a batching `DataLoader` over an indexable dataset of single rows.

        The SGLD sampler (stochastic gradient Langevin dynamics) needs that to draw its minibatches.
        """
        self.require_passes("SGLD draws rows at random")
        loader = self._loader
        is_batched = isinstance(loader, data.DataLoader) and loader.batch_sampler is not None
        if not is_batched or isinstance(loader.dataset, data.IterableDataset):
            raise ValueError(
                "SGLD draws rows at random, which this loader cannot give. Pass tensors, or a "
                'batching DataLoader over a dataset with __getitem__, or use sampler="langevin".'
            )
        if self._has_sequences:
            raise ValueError(
                "SGLD draws rows at random, and this loader gives whole sequences. Pass tensors, "
                'or use sampler="langevin".'
            )

    def _frames(self, x: Data, weights: Data | None) -> RawBatches:
        """Yield each batch's raw frame with its weights, in the columns of the first frame `x`.

        This uses up the pass that `__init__` started, so the loader must be able to give another.
        Nothing is read or refused unless the caller iterates, as it does if it needs categories or
        medians.
        """
        self.require_passes("its frames need a first pass for their categories and medians")
        batches, self._started = self._started or (), None
        for inputs, _, own in map(split_batch, batches):
            yield match_columns(inputs, column_names(x)), own

    def _batches(self) -> Iterator[Examples]:
        """Yield the converted batches of one pass. Refuse a count of rows unlike the last one's."""
        batches, self._started = self._started or self._loader, None
        num_rows = 0
        for batch in batches:
            converted = self._convert(batch, num_rows)
            num_rows += len(converted.x)
            yield converted
        if self._num_rows not in (None, num_rows):
            raise ValueError(
                f"The loader gave {self._num_rows} rows in one pass and {num_rows} in the next. "
                "It must give the same rows each time."
            )
        self._num_rows = num_rows

    def _convert(self, batch: Any, first_row: int = 0) -> Examples:
        """Convert a raw batch as the first one was converted, and refuse other widths."""
        x, y, weights = split_batch(batch)
        x, y = matched(x, y, weights, self._like)
        saw_parts = isinstance(self._first.x, Parts)
        converted = as_examples(x, self._numeric(y), weights, self._has_body, first_row, saw_parts)
        # What the user's own module takes may differ from batch to batch, as padded sequences do.
        if not self._has_body and _widths(converted) != _widths(self.examples):
            raise ValueError(
                f"A batch has {_widths(converted)} columns of x and y, which differ from the "
                f"first batch's {_widths(self.examples)}. Give all the same columns."
            )
        return converted

    @cached_property
    def _positions(self) -> Tensor:
        """Return the dataset's positions that the loader uses, less those of weight zero."""
        sampler = self._loader.batch_sampler
        used = torch.cat([torch.as_tensor(batch, device="cpu") for batch in sampler])
        if self._first.weights is None:
            return used
        counted = [self._take(part).counted() for part in used.split(_BATCH_ROWS)]
        return used[torch.cat(counted).cpu()]

    def _take(self, positions: Tensor) -> Examples:
        """Collate and convert the items at these `positions` in the dataset."""
        dataset, collate = self._loader.dataset, self._loader.collate_fn
        if type(dataset) is data.TensorDataset and collate is data.default_collate:
            return self._convert(dataset[positions])  # much quicker than an item at a time
        return self._convert(collate([dataset[i] for i in positions.tolist()]))


def _unshuffled(loader: Any) -> Any:
    """Return a copy of a `DataLoader` that has `shuffle=True`, without that shuffling.

    A fit has no use for a random order, and messages can then number the rows as the dataset does.
    Any other loader is returned as it is. That includes one whose shuffling decides which rows a
    pass holds, through `drop_last`, replacement or a sample of the rows.
    """
    if type(loader) is not data.DataLoader or type(loader.sampler) is not data.RandomSampler:
        return loader
    sampler, is_batched = loader.sampler, type(loader.batch_sampler) is data.BatchSampler
    is_whole = len(sampler) == len(sampler.data_source) and not sampler.replacement
    if loader.drop_last or not (is_batched and is_whole):
        return loader
    kept = "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "generator"
    settings = {name: getattr(loader, name) for name in kept}
    return data.DataLoader(loader.dataset, loader.batch_size, **settings)


def _widths(batch: Examples) -> tuple[int, ...]:
    """Return the numbers of entries that one example has in x and in y."""
    return tuple(first_tensor(each).shape[1:].numel() for each in (batch.x, batch.y))
