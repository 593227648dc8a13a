"""The training rows as seen through the dictionary, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs.arrays import check_finite
from .._inputs.batches import Batch, Examples, Layout
from .._inputs.encoding import inputs_of_columns
from .._inputs.parts import Inputs
from .._inputs.sources import Source
from .._support.ranks import ALONE, Ranks
from ..dictionaries._evaluation import evaluate_examples
from ..dictionaries._grouping import name_groups
from ..dictionaries._naming import name_features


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
