"""The training rows as seen through the dictionary, a batch at a time.

The rows that the check of the model looks at, once the fit is over.

Plain arrays are simply read again. A loader may give only one pass, and a dictionary may cost more
than all the rest of a fit, so of those a sample is kept on the way: rows at random, and the rows
with the most extreme y, where a mistyped value would be.

Values of the inputs, over which an input's curve averages the others.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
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
from ..dictionaries._structure import name_features, name_groups


class NumberedRows(NamedTuple):
    """A batch, and each row's place (m,) among all that the user gave, on the CPU."""

    batch: Batch
    numbers: Tensor

    @classmethod
    def joined(cls, parts: Sequence["NumberedRows"]) -> "NumberedRows":
        """A copy of all the rows of `parts`. Those without weights get ones if others have any."""
        batches = [part.batch for part in parts]
        weights = None
        if any(batch.weights is not None for batch in batches):
            weights = torch.cat([weights_of(batch) for batch in batches])
        x, y = torch.cat([each.x for each in batches]), torch.cat([each.y for each in batches])
        return cls(Batch(x, y, weights), torch.cat([part.numbers for part in parts]))

    def select(self, positions: np.ndarray) -> "NumberedRows":
        """A copy of the rows at these `positions`."""
        (x, y, weights), chosen = self.batch, torch.from_numpy(positions)
        there = chosen.to(x.device)
        x, y = x.index_select(0, there), y.index_select(0, there)
        batch = Batch(x, y, None if weights is None else weights.index_select(0, there))
        return NumberedRows(batch, self.numbers.index_select(0, chosen))


@dataclass(frozen=True)
class FeatureRows:
    """The batches of a source, with the dictionary's features in place of x, on one device."""

    source: Source
    dictionary: nn.Module | None
    device: torch.device
    in_float64: bool = False  # whether the dictionary is given x so, whatever its own dtype

    @cached_property
    def _first(self) -> tuple[Batch, tuple[int, ...]]:
        return evaluate_examples(self.dictionary, self.source.examples.to(self.device))

    @property
    def layout(self) -> Layout:
        source = self.source
        return Layout(source.input_names, source.response_names, self._first[1], source.encoder)

    @property
    def widths(self) -> tuple[int, int]:
        """The numbers of features and of responses."""
        return _widths(self._first[0])

    def feature_names(self) -> list[str]:
        inputs = self.source.examples.x.to(self.device)
        return name_features(self.dictionary, inputs, self.source.input_names, self.widths[0])

    @cached_property
    def inputs(self) -> list[str]:
        """The name of the input that each column of x is of. A category's indicators share one."""
        source = self.source
        return inputs_of_columns(source.input_names, source.num_inputs, source.encoded_by)

    def group_names(self, feature_names: Sequence[str]) -> list[str]:
        """The name of each feature's group, unless the user says otherwise."""
        example = self.source.examples.x.to(self.device)
        return name_groups(self.dictionary, example, self.inputs, feature_names)

    def count(self) -> int:
        """Count the rows, in a pass that does not run the dictionary."""
        total = 0
        for _, y, weights in self.source:
            share = 1 if weights is None else int(weights.count_nonzero()) / weights.numel()
            total += round(share * y.numel() / self.widths[1])
        return total

    def require_indexing(self) -> None:
        """Refuse data whose rows cannot be drawn at random."""
        self.source.require_indexing()
        if self.source.examples.y.shape[1:].numel() != self.widths[1]:
            raise ValueError(
                "SGLD draws rows at random, and this dictionary gives whole sequences. Fit a "
                'GibbsLinear to its output, or use sampler="langevin".'
            )

    def __iter__(self) -> Iterator[Batch]:
        return (part.batch for part in self.share(ALONE))

    def share(
        self, ranks: Ranks, watch: Callable[[Inputs], None] | None = None
    ) -> Iterator[NumberedRows]:
        """Yield the rows that fall to this rank, when the examples are dealt out in turn.

        `watch` is shown the x of all ranks' examples.
        """
        seen = start = 0
        for whole in self.source.with_absent_rows():
            count = whole.y.numel() // self.widths[1]
            numbers = torch.arange(start, start + count, device="cpu").view(len(whole.y), -1)
            start += count
            examples = whole.without_zero_weights()
            if examples is not whole:
                numbers = numbers[whole.counted().cpu()]
            if watch is not None:
                watch(examples.x)
            own = torch.arange(len(numbers), device="cpu")
            own = own[(ranks.rank - seen) % ranks.size :: ranks.size]
            seen += len(numbers)
            if ranks.size > 1:
                examples, numbers = examples.select(own), numbers[own]
            if len(own):
                yield self._numbered(examples, numbers)
        vars(self)["_num_given"] = start

    @property
    def num_given(self) -> int:
        """The rows of the last whole pass, those of weight zero included."""
        return vars(self)["_num_given"]

    def _numbered(self, examples: Examples, numbers: Tensor) -> NumberedRows:
        batch = self._evaluate(examples)
        if len(batch.x) < numbers.numel():  # some steps of a sequence have no weight
            assert examples.weights is not None
            numbers = numbers.view(*examples.weights.shape, -1)[examples.weights.cpu() > 0]
        numbers = numbers.flatten()
        if self.dictionary is not None:
            check_finite(batch.x, "The dictionary's output", first_row=int(numbers[0]))
        return NumberedRows(batch, numbers)

    def take(self, rows: Tensor) -> Batch:
        return self._evaluate(self.source.take(rows))

    def _evaluate(self, examples: Examples) -> Batch:
        if self.in_float64 and isinstance(examples.x, Tensor):
            examples = examples._replace(x=examples.x.double())
        batch, _ = evaluate_examples(self.dictionary, examples.to(self.device))
        if _widths(batch) != self.widths:
            raise ValueError(
                f"A batch gives {_widths(batch)} features and targets, which differ from the first "
                f"batch's {self.widths}. Give all the same columns."
            )
        return batch


def _widths(batch: Batch) -> tuple[int, int]:
    return batch.x.shape[1], batch.y.shape[1]


def weights_of(batch: Batch) -> Tensor:
    """The batch's weights, or else ones."""
    if batch.weights is None:
        return batch.y.new_ones(len(batch.y), dtype=torch.float64)
    return batch.weights


def weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
    """Multiply each row by the root of its weight, in place."""
    return rows if weights is None else rows.mul_(weights.sqrt().to(rows.dtype)[:, None])


_MOST_RANDOM_ROWS = 4096
_MOST_ENTRIES, _FEWEST_RANDOM_ROWS = 2**23, 64
_EXTREME_ROWS = 16  # at each end of each response


@dataclass(frozen=True)
class Witnesses:
    """All of the training rows, or a sample of them."""

    read: Callable[[], Iterable[NumberedRows]]
    num_random: int = _MOST_RANDOM_ROWS  # so many rows of lowest `lottery` are a fair sample
    rereads: bool = False  # whether `read` is a new pass through the user's arrays


def lottery(numbers: np.ndarray) -> np.ndarray:
    """A key in [0, 1) for each row, spread evenly whatever the batches, ranks or device."""
    turns = numbers * 0.6180339887498949
    return turns - np.floor(turns)


class WitnessKeeper:
    """The collector of `Witnesses` during one pass through a rank's rows, in bounded memory."""

    def __init__(self, rows: FeatureRows) -> None:
        self._rows, self._is_needed = rows, rows.dictionary is not None or not rows.source.is_arrays
        most = max(_FEWEST_RANDOM_ROWS, _MOST_ENTRIES // rows.widths[0])
        self._num_random = min(_MOST_RANDOM_ROWS, most)
        self._parts: list[NumberedRows] = []
        self._num_waiting = 0
        # What a row must pass to be kept: the highest key, and the bounds of an ordinary y.
        self._limits: tuple[float, np.ndarray, np.ndarray] | None = None

    def add(self, part: NumberedRows) -> None:
        if not self._is_needed:
            return
        chosen = self._passing(part)
        if len(chosen):
            self._parts.append(part.select(chosen))  # a copy, since a loader may reuse its memory
            self._num_waiting += len(chosen)
        if self._num_waiting > self._num_random:
            self._thin()

    def finish(self, ranks: Ranks) -> Witnesses:
        """The witnesses of all ranks' rows, which are the same on each."""
        if not self._is_needed:
            return Witnesses(partial(self._rows.share, ALONE), rereads=True)
        shares = ranks.gather(tuple((*part.batch, part.numbers) for part in self._parts))
        self._parts = [
            NumberedRows(Batch(x, y, weights), numbers.cpu())
            for own in shares
            for x, y, weights, numbers in own
        ]
        self._thin()
        return Witnesses(self._parts.__iter__, self._num_random)

    def _passing(self, part: NumberedRows) -> np.ndarray:
        """The positions of the rows that may yet be kept. NumPy is quicker on a small batch."""
        if self._limits is None:
            return np.arange(len(part.numbers))
        (key, low, high), (keys, y) = self._limits, _keys_and_y(part)
        return np.flatnonzero((keys <= key) | ((y < low) | (y > high)).any(1))

    def _thin(self) -> None:
        kept = NumberedRows.joined(self._parts)
        if len(kept.numbers) > self._num_random:
            keys, y = _keys_and_y(kept)
            random, order = np.argsort(keys)[: self._num_random], np.argsort(y, 0, kind="stable")
            low, high = np.take_along_axis(y, order[[_EXTREME_ROWS - 1, -_EXTREME_ROWS]], 0)
            self._limits = keys[random[-1]], low, high
            kept = kept.select(np.union1d(random, [order[:_EXTREME_ROWS], order[-_EXTREME_ROWS:]]))
        self._parts, self._num_waiting = [kept], 0


def _keys_and_y(part: NumberedRows) -> tuple[np.ndarray, np.ndarray]:
    return lottery(part.numbers.numpy()), part.batch.y.double().numpy(force=True)


_MOST_ROWS, _FEWEST_ROWS, _MOST_BACKGROUND_ENTRIES = 256, 16, 2**17


@dataclass(frozen=True)
class Background:
    """The range of d columns, and a sample of their values.

    Each input is shuffled on its own, so that a saved model holds none of the training rows.
    """

    low: Tensor  # (d,)
    high: Tensor  # (d,)
    rows: Tensor  # (m, d)


class BackgroundKeeper:
    """The collector of a `Background`, for a dictionary that is given a table of numbers."""

    def __init__(self, rows: FeatureRows) -> None:
        x, self._device = rows.source.examples.x, rows.device
        self._is_needed = (
            rows.dictionary is not None
            and isinstance(x, Tensor)
            and x.ndim == 2
            and not takes_indices(rows.dictionary)
            and rows.source.examples.y.shape[1:].numel() == rows.widths[1]  # not a sequence
        )
        self._width = rows.source.num_inputs
        count = _MOST_BACKGROUND_ENTRIES // max(1, self._width)
        self._observer = Observer(min(_MOST_ROWS, max(_FEWEST_ROWS, count)))

    def add(self, x: Inputs) -> None:
        # A body's batches may differ in width, and then its columns have no meaning of their own.
        self._is_needed = self._is_needed and isinstance(x, Tensor) and x.shape[1] == self._width
        if self._is_needed and isinstance(x, Tensor) and len(x):
            self._observer.add(as_float(x))

    def finish(self, inputs: Sequence[str]) -> Background | None:
        """The background, given the name of the input that each column is of."""
        if not self._is_needed or (moments := self._observer.moments) is None:
            return None
        sample, generator = self._observer.sample, torch.Generator().manual_seed(0)
        numbers = {name: number for number, name in enumerate(dict.fromkeys(inputs))}
        keys = torch.rand(len(sample), len(numbers), generator=generator, device="cpu")
        order = keys.argsort(0)[:, [numbers[name] for name in inputs]].to(sample.device)
        parts = moments.low, moments.high, sample.gather(0, order)
        return Background(*(each.to(self._device) for each in parts))
