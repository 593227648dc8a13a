"""The training data as batches of features, and the two samples that a fit keeps of it.

The *dictionary* is the module that maps the user's inputs x to features. `FeatureRows` runs it on
the data, a batch at a time. An *example* is what the dictionary is given, and a *row* is one vector
of features with its y. An example is one row, unless the dictionary turns each example into a
sequence of rows.

A loader may give only one pass, and a dictionary may cost more than all the rest of a fit. So
what is needed once the fit is over is collected during its pass:

- `DiagnosticKeeper` keeps the *diagnostic rows*, from which the noise is learned and on which the
  model is checked. They are all the rows, or of very many a random sample and the most extreme.
- `BackgroundKeeper` keeps the *background*: values of the inputs, over which a plot of one input's
  effect averages the other inputs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs.arrays import as_float, check_finite
from .._inputs.batches import Batch, Examples, Inputs, Layout
from .._inputs.encoding import inputs_of_columns
from .._inputs.sources import Source
from .._support.hardware import ALONE, Ranks
from ..dictionaries._base import Observer
from ..dictionaries._blocks import evaluate_examples, takes_indices

# The random diagnostic rows are as many as fit in so many entries, but within these two bounds.
_DIAGNOSTIC_ENTRIES = 2**23
_FEWEST_RANDOM_ROWS, _MOST_RANDOM_ROWS = 64, 16384
# A fit that compresses its rows holds so many at a time in any case, and so can keep them too.
_FEWEST_IF_COMPRESSED = 4096
# So many more are kept at each end of each response's range.
_EXTREME_ROWS = 16
# The background's size is set in the same way. It is far smaller, since it is saved with the model.
_BACKGROUND_ENTRIES = 2**17
_FEWEST_BACKGROUND_ROWS, _MOST_BACKGROUND_ROWS = 16, 256


class NumberedRows(NamedTuple):
    """A batch of m rows, with each row's place among all the rows that the user gave."""

    batch: Batch
    numbers: Tensor  # (m,) on the CPU, from 0. Rows of weight zero use up numbers too

    @classmethod
    def joined(cls, parts: Sequence["NumberedRows"]) -> "NumberedRows":
        """Copy the rows of all `parts` into one. If only some have weights, the rest get ones."""
        batches = [part.batch for part in parts]
        weights = None
        if any(batch.weights is not None for batch in batches):
            weights = torch.cat([weights_of(batch) for batch in batches])
        x, y = torch.cat([each.x for each in batches]), torch.cat([each.y for each in batches])
        return cls(Batch(x, y, weights), torch.cat([part.numbers for part in parts]))

    def select(self, positions: np.ndarray) -> "NumberedRows":
        """Return a copy of the rows at these `positions` in the batch."""
        chosen = torch.from_numpy(positions)
        batch = Batch._make(Examples(*self.batch).select(chosen.to(self.batch.x.device)))
        return NumberedRows(batch, self.numbers.index_select(0, chosen))


@dataclass
class FeatureRows:
    """The data of a `source` on one `device`, with the dictionary's features in place of x.

    Iterating gives batches of features (m, p), responses (m, t) and weights, without the rows of
    weight zero. Each pass runs the dictionary anew. A dictionary of None is the identity.
    """

    source: Source
    dictionary: nn.Module | None
    device: torch.device
    in_float64: bool = False  # whether to convert x to float64 before the dictionary sees it
    num_given: int = 0  # set by each whole pass: the number of rows, with those of weight zero
    is_layer: bool = False  # whether x is a network's features, to which no dictionary can be added
    reweigh: Callable[[Batch], Tensor] | None = None  # gives a batch new weights, all above zero

    @property
    def layout(self) -> Layout:
        """Return the names and the shape that the data has, which predictions are to follow."""
        source, (_, response_shape) = self.source, self._first
        return Layout(source.input_names, source.response_names, response_shape, source.encoder)

    @property
    def widths(self) -> tuple[int, int]:
        """Return p and t, the numbers of features and of responses."""
        batch, _ = self._first
        return batch.x.shape[1], batch.y.shape[1]

    @cached_property
    def inputs(self) -> list[str]:
        """Name the user's input behind each column of x. A category's indicators share one."""
        source = self.source
        return inputs_of_columns(source.input_names, source.num_inputs, source.encoder)

    def __iter__(self) -> Iterator[Batch]:
        return (part.batch for part in self.share(ALONE))

    def share(
        self, ranks: Ranks, watch: Callable[[Inputs], None] | None = None
    ) -> Iterator[NumberedRows]:
        """Yield this process's rows, when the examples are dealt to the processes in turn.

        Every process reads all of the data, but runs the dictionary on its own share only. `watch`
        is called with each batch's x before the batch is dealt, but without the examples of weight
        zero.
        """
        num_dealt = num_given = 0
        for whole in self.source.with_absent_rows():  # which keeps the rows of weight zero
            count = whole.y.numel() // self.widths[1]
            numbers = torch.arange(num_given, num_given + count, device="cpu")
            numbers = numbers.view(len(whole.y), -1)  # (examples, rows in each)
            num_given += count
            examples = whole.without_zero_weights()
            if examples is not whole:
                numbers = numbers[whole.counted().cpu()]
            if watch is not None:
                watch(examples.x)
            if ranks.size > 1:
                turns = torch.arange(num_dealt, num_dealt + len(numbers), device="cpu")
                own = (turns % ranks.size == ranks.rank).nonzero()[:, 0]
                num_dealt += len(numbers)
                examples, numbers = examples.select(own), numbers[own]
            if len(numbers):
                yield self._numbered(examples, numbers)
        self.num_given = num_given

    def take(self, rows: Tensor) -> Batch:
        """Return the batch of the `rows` with these indices among those of weight above zero."""
        return self._evaluate(self.source.take(rows))

    def count(self) -> int:
        """Count the rows of weight above zero, in a pass that does not run the dictionary."""
        total = 0
        for _, y, weights in self.source:
            share = 1 if weights is None else int(weights.count_nonzero()) / weights.numel()
            total += round(share * y.numel() / self.widths[1])
        return total

    def require_indexing(self) -> None:
        """Refuse data whose rows cannot be drawn at random with `take`."""
        self.source.require_indexing()
        if self.source.examples.y.shape[1:].numel() != self.widths[1]:
            raise ValueError(
                "SGLD draws rows at random, and this dictionary gives whole sequences. Fit a "
                'GibbsLinear to its output, or use sampler="langevin".'
            )

    @cached_property
    def _first(self) -> tuple[Batch, tuple[int, ...]]:
        """Evaluate two examples to show the shapes. Return their batch, and y's shape in a row."""
        return evaluate_examples(self.dictionary, self.source.examples.to(self.device))

    def _numbered(self, examples: Examples, numbers: Tensor) -> NumberedRows:
        """Evaluate `examples`, pair the rows with their `numbers`, and refuse NaN or infinity."""
        batch = self._evaluate(examples)
        if len(batch.x) < numbers.numel():  # the steps of weight zero in a sequence were dropped
            assert examples.weights is not None
            numbers = numbers.view(*examples.weights.shape, -1)[examples.weights.cpu() > 0]
        numbers = numbers.flatten()
        if self.dictionary is not None:  # the source has checked x itself
            check_finite(batch.x, "The dictionary's output", first_row=int(numbers[0]))
        return NumberedRows(batch, numbers)

    def _evaluate(self, examples: Examples) -> Batch:
        """Run the dictionary on `examples`, and refuse other widths than the first batch's."""
        if self.in_float64 and isinstance(examples.x, Tensor):
            examples = examples._replace(x=examples.x.double())
        batch, _ = evaluate_examples(self.dictionary, examples.to(self.device))
        widths = batch.x.shape[1], batch.y.shape[1]
        if widths != self.widths:
            raise ValueError(
                f"A batch gives {widths} features and targets, which differ from the first "
                f"batch's {self.widths}. Give all the same columns."
            )
        return batch._replace(weights=self.reweigh(batch)) if self.reweigh else batch


def weights_of(batch: Batch) -> Tensor:
    """Return the batch's weights (m,) in float64, or ones if it has none."""
    if batch.weights is None:
        return batch.y.new_ones(len(batch.y), dtype=torch.float64)
    return batch.weights


def weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
    """Multiply each row by √weight in place, so that plain squared errors become weighted ones."""
    return rows if weights is None else rows.mul_(weights.sqrt().to(rows.dtype)[:, None])


# The diagnostic rows.


@dataclass(frozen=True)
class DiagnosticRows:
    """The training rows that are at hand after the sampling: all of them, or a sample."""

    rows: NumberedRows  # m rows
    is_random: Tensor  # (m,) whether a row is in the fair sample, and not kept for being extreme
    is_whole: bool  # whether these are all the training rows


def lottery(numbers: np.ndarray) -> np.ndarray:
    """Return a key in [0, 1) for each row's number. The rows of lowest key are a fair sample.

    The keys are the fractional parts of multiples of the golden ratio, which are spread evenly. No
    generator is used, so the sample is the same whatever the batches, processes or device.
    """
    turns = numbers * 0.6180339887498949
    return turns - np.floor(turns)


class DiagnosticKeeper:
    """A collector of `DiagnosticRows` during one pass over a process's rows, in bounded memory.

    It keeps `num_random` rows at random. It also keeps those with the lowest and the highest values
    in each column of `measure(batch)`, which is (m, t), and by default y.
    """

    def __init__(self, num_random: int, measure: Callable[[Batch], Tensor] = itemgetter(1)) -> None:
        self._num_random, self._measure = num_random, measure
        self._parts: list[NumberedRows] = []
        self._num_waiting = 0  # the rows that were added since the last thinning
        # A new row is wanted if its `lottery` key is at most the highest among the random rows, or
        # if its measure is outside the bounds (2, t) within which it is not extreme. Keys are under
        # 1, so every row is wanted until `_thin` first drops some.
        self._highest_key, self._bounds = 1.0, np.zeros(2)

    def add(self, part: NumberedRows) -> Batch:
        """Copy those rows of `part` that may yet be kept, and return its batch unchanged."""
        keys, values = self._keys_and_values(part)
        is_extreme = ((values < self._bounds[0]) | (values > self._bounds[1])).any(1)
        if len(chosen := np.flatnonzero((keys <= self._highest_key) | is_extreme)):
            self._parts.append(part.select(chosen))  # a copy, since a loader may reuse its memory
            self._num_waiting += len(chosen)
        if self._num_waiting > self._num_random:
            self._thin()
        return part.batch

    def finish(self, ranks: Ranks) -> NumberedRows:
        """Pool the rows that all processes have kept, and return the same sample on each."""
        # The records arrive as plain tuples, with all of their tensors on the fit's device.
        pooled = [part for share in ranks.gather(tuple(self._parts)) for part in share]
        self._parts = [NumberedRows(Batch(*batch), numbers.cpu()) for batch, numbers in pooled]
        self._thin()
        return self._parts[0]

    def is_random(self, rows: NumberedRows) -> Tensor:
        """Say which of the kept `rows` (m,) are the random ones."""
        is_lucky = lottery(rows.numbers.numpy()) <= self._highest_key
        return torch.from_numpy(is_lucky).to(rows.batch.x.device)

    def _thin(self) -> None:
        """Join the kept rows, and drop all but those of lowest key and the most extreme."""
        kept = NumberedRows.joined(self._parts)
        if len(kept.numbers) > self._num_random:
            keys, values = self._keys_and_values(kept)
            random, order = np.argsort(keys)[: self._num_random], np.argsort(values, 0, "stable")
            self._highest_key = keys[random[-1]]
            self._bounds = np.take_along_axis(values, order[[_EXTREME_ROWS - 1, -_EXTREME_ROWS]], 0)
            kept = kept.select(np.union1d(random, [order[:_EXTREME_ROWS], order[-_EXTREME_ROWS:]]))
        self._parts, self._num_waiting = [kept], 0

    def _keys_and_values(self, part: NumberedRows) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' lottery keys (m,) and measures (m, t) in NumPy, which is quicker."""
        return lottery(part.numbers.numpy()), self._measure(part.batch).double().numpy(force=True)


def num_random_rows(num_features: int, is_compressed: bool) -> int:
    """Return how many rows a fit can afford to keep at random as its diagnostic rows."""
    fewest = _FEWEST_IF_COMPRESSED if is_compressed else _FEWEST_RANDOM_ROWS
    return min(_MOST_RANDOM_ROWS, max(fewest, _DIAGNOSTIC_ENTRIES // num_features))


# The background.


@dataclass(frozen=True)
class Background:
    """The range of the d columns of x, and a sample of their values.

    Each input's values are shuffled on their own, so that this sample, which is saved with the
    model, does not give away which values occurred together in a row.
    """

    low: Tensor  # (d,)
    high: Tensor  # (d,)
    rows: Tensor  # (m, d)


class BackgroundKeeper:
    """A collector of a `Background`, which it makes only for a dictionary given a table of numbers.

    There is no background without a dictionary, or for the indices of an embedding, or for
    sequences.
    """

    def __init__(self, rows: FeatureRows) -> None:
        x, y, _ = rows.source.examples
        self._rows, self._width = rows, rows.source.num_inputs
        is_table = isinstance(x, Tensor) and x.ndim == 2 and y.shape[1:].numel() == rows.widths[1]
        takes_numbers = rows.dictionary is not None and not takes_indices(rows.dictionary)
        self._is_needed = is_table and takes_numbers
        affordable = max(_FEWEST_BACKGROUND_ROWS, _BACKGROUND_ENTRIES // max(1, self._width))
        self._observer = Observer(min(_MOST_BACKGROUND_ROWS, affordable))

    def add(self, x: Inputs) -> None:
        """Take in a batch of inputs (m, d), and give up for good if it has another width.

        The user's own module may take batches of varying width, whose columns mean nothing alone.
        """
        self._is_needed = self._is_needed and isinstance(x, Tensor) and x.shape[1] == self._width
        if self._is_needed and isinstance(x, Tensor) and len(x):
            self._observer.add(as_float(x))

    def finish(self) -> Background | None:
        """Return the background on the fit's device, or None if this data has none."""
        if not self._is_needed or (moments := self._observer.moments) is None:
            return None
        sample, inputs = self._observer.sample, self._rows.inputs
        # Draw an order of the rows for each input, so that a category's indicators stay together.
        numbers = {name: number for number, name in enumerate(dict.fromkeys(inputs))}
        generator = torch.Generator().manual_seed(0)
        keys = torch.rand(len(sample), len(numbers), generator=generator, device="cpu")
        order = keys.argsort(0)[:, [numbers[name] for name in inputs]].to(sample.device)
        parts = moments.low, moments.high, sample.gather(0, order)
        return Background(*(each.to(self._rows.device) for each in parts))
