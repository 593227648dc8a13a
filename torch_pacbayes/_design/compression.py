"""Reduce any number of rows to a few that give the same squared error for every θ."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._support.ranks import Ranks
from .rows import weighted

# Rows are folded in once this many are waiting, or twice the column count if that is more.
_MIN_FOLD_ROWS = 4096


@dataclass(frozen=True)
class Compressed:
    """The standardized [Φ, y] on m ≤ p + t + 1 orthogonal rows that have the same Gram matrix."""

    columns: Tensor  # (p + 1, m) as in `Risk`
    y: Tensor  # (t, m)
    spectrum: Tensor  # (m,) D², each row's squared norm


class RowCompressor:
    """A streaming QR of [1, Φ, y] in float64. Its memory stops growing once n > p."""

    def __init__(self, *, center: bool) -> None:
        self._center = center
        self._origin: Tensor | None = None
        self._blocks: list[Tensor] = []
        self._num_waiting = 0

    def add(self, batch: Batch) -> None:
        """Take in a batch of features (m, p) and y (m, t), with each row times √weight."""
        features, responses, weights = batch
        ones = features.new_ones(len(features), 1, dtype=torch.float64)
        block = torch.cat([ones, features, responses], dim=1)
        if self._center:
            # Any origin near the data keeps a large mean from costing digits.
            if self._origin is None:
                self._origin = block[:, 1:].mean(0)
            block[:, 1:] -= self._origin
        self._blocks.append(weighted(block, weights))
        self._num_waiting += len(block)
        if self._num_waiting >= max(_MIN_FOLD_ROWS, 2 * block.shape[1]):
            self._fold()

    def finish(self, ranks: Ranks) -> Tensor:
        """Return at most p + t + 1 rows with the Gram matrix of [Φ, y], centred if asked.

        They stand for the rows of all ranks, and the compressor is left empty.
        """
        self._fold()
        shares = [each for each in ranks.gather((self._origin, *self._blocks)) if len(each) > 1]
        self._blocks, common = [], shares[0][0]
        while shares:
            origin, block = shares.pop(0)
            assert block is not None
            if origin is not None and origin is not common and common is not None:
                block[:, 1:].addr_(block[:, 0].clone(), origin - common)
            self._blocks.append(block)
        self._fold()
        ones, rows = self._blocks.pop().tensor_split([1], dim=1)
        if self._center:
            unit = ones[:, 0] / ones.norm()
            rows.addr_(unit, unit @ rows, alpha=-1)
        return rows

    def _fold(self) -> None:
        if len(self._blocks) > 1:
            self._blocks = [torch.cat(self._blocks)]
        if self._blocks and len(rows := self._blocks[0]) > rows.shape[1]:
            self._blocks = [torch.linalg.qr(rows, mode="r").R]
        self._num_waiting = 0


def compression_bytes(num_rows: float, num_columns: int) -> float:
    """Estimate the most memory that compressing and rotating so many rows holds at once."""
    held = min(num_rows, num_columns + max(_MIN_FOLD_ROWS, 2 * num_columns))
    kept = min(num_rows, num_columns)
    return 8 * max(3 * held * num_columns, 3 * kept * num_columns + 4 * kept**2)


def orthogonal_rows(features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Make the rows orthogonal: with ΦΦᵀ = UD²Uᵀ, return ΦᵀU over a row of zeros, U and D².

    They are shaped (p + 1, m), (m, m) and (m,). The spike then only discounts each row.
    """
    spectrum, basis = torch.linalg.eigh(features @ features.T)
    rounding = len(spectrum) * torch.finfo(spectrum.dtype).eps * spectrum[-1]
    columns = features.new_empty(features.shape[1] + 1, len(features))
    columns[-1] = 0
    torch.mm(features.T, basis, out=columns[:-1])
    return columns, basis, spectrum.masked_fill(spectrum < rounding, 0.0)
