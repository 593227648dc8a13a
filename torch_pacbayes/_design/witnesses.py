"""The rows that the check of the model looks at, once the fit is over.

Plain arrays are simply read again. A loader may give only one pass, and a dictionary may cost more
than all the rest of a fit, so of those a sample is kept on the way: rows at random, and the rows
with the most extreme y, where a mistyped value would be.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._support.ranks import ALONE, Ranks
from .rows import FeatureRows, NumberedRows

MOST_RANDOM_ROWS = 4096
_MOST_ENTRIES, _FEWEST_RANDOM_ROWS = 2**23, 64
_EXTREME_ROWS = 16  # at each end of each response


@dataclass(frozen=True)
class Witnesses:
    """All of the training rows, or a sample of them."""

    read: Callable[[], Iterable[NumberedRows]]
    num_random: int = MOST_RANDOM_ROWS  # so many rows of lowest `lottery` are a fair sample


def lottery(numbers: Tensor) -> Tensor:
    """A key in [0, 1) for each row, spread evenly whatever the batches, ranks or device."""
    return (numbers.double() * 0.6180339887498949).frac_()


class WitnessKeeper:
    """The collector of `Witnesses` during one pass through a rank's rows, in bounded memory."""

    def __init__(self, rows: FeatureRows) -> None:
        self._rows, self._is_needed = rows, rows.dictionary is not None or not rows.source.is_arrays
        most = max(_FEWEST_RANDOM_ROWS, _MOST_ENTRIES // rows.widths[0])
        self._num_random = min(MOST_RANDOM_ROWS, most)
        self._parts: list[NumberedRows] = []
        self._num_waiting = 0
        self._limits: tuple[Tensor, Tensor, Tensor] | None = None  # to pass: in key, and in y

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
            return Witnesses(partial(self._rows.share, ALONE))
        shares = ranks.gather(tuple((*part.batch, part.numbers) for part in self._parts))
        self._parts = [
            NumberedRows(Batch(x, y, weights), numbers.cpu())
            for own in shares
            for x, y, weights, numbers in own
        ]
        self._thin()
        return Witnesses(self._parts.__iter__, self._num_random)

    def _passing(self, part: NumberedRows) -> Tensor:
        """The positions of the rows that may yet be kept."""
        if self._limits is None:
            return torch.arange(len(part.numbers), device="cpu")
        (key, low, high), y = self._limits, part.batch.y.cpu()
        return ((lottery(part.numbers) <= key) | ((y < low) | (y > high)).any(1)).nonzero()[:, 0]

    def _thin(self) -> None:
        kept = NumberedRows.joined(self._parts)
        if len(kept.numbers) > self._num_random:
            y = kept.batch.y.cpu()
            random = lottery(kept.numbers).topk(self._num_random, largest=False)
            low, high = (y.topk(_EXTREME_ROWS, dim=0, largest=end) for end in (False, True))
            chosen = torch.cat([each.indices.flatten() for each in (random, low, high)])
            self._limits = random.values[-1], low.values[-1], high.values[-1]
            kept = kept.select(chosen.unique())
        self._parts, self._num_waiting = [kept], 0
