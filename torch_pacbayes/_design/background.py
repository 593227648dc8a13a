"""Values of the inputs, over which an input's curve averages the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.arrays import as_float
from .._inputs.parts import Inputs
from ..dictionaries._base import Observer
from ..dictionaries._evaluation import takes_indices
from .rows import FeatureRows

_MOST_ROWS, _FEWEST_ROWS, _MOST_ENTRIES = 256, 16, 2**17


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
        count = _MOST_ENTRIES // max(1, self._width)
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
