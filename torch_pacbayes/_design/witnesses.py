"""The rows that the check of the model looks at, once the fit is over.

Plain arrays are simply read again. A loader may give only one pass, and a dictionary may cost more
than all the rest of a fit, so of those a sample is kept on the way: rows at random, and the rows
with the most extreme y, where a mistyped value would be.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._inputs.batches import Batch
from .._support.ranks import ALONE, Ranks
from .rows import FeatureRows, NumberedRows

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
