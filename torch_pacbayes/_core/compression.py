"""Reduce any number of rows to a few that give the same squared error for every θ."""

import torch
from torch import Tensor

# Rows are folded in once this many are waiting, or twice the column count if that is more.
_MIN_FOLD_ROWS = 4096


class RowCompressor:
    """A streaming QR of [1, Φ, y] in float64. Its memory stops growing once n > p."""

    def __init__(self, *, center: bool) -> None:
        self._center = center
        self._origin: Tensor | None = None
        self._blocks: list[Tensor] = []
        self._num_waiting = 0

    def add(self, features: Tensor, targets: Tensor, weights: Tensor | None) -> None:
        """Take `features` (m, p) and `targets` (m, t), with each row times √weight."""
        ones = features.new_ones(len(features), 1, dtype=torch.float64)
        block = torch.cat([ones, features, targets], dim=1)
        if self._center:
            # Any origin near the data keeps a large mean from costing digits.
            if self._origin is None:
                self._origin = block[:, 1:].mean(0)
            block[:, 1:] -= self._origin
        self._blocks.append(block if weights is None else block.mul_(weights.sqrt()[:, None]))
        self._num_waiting += len(block)
        if self._num_waiting >= max(_MIN_FOLD_ROWS, 2 * block.shape[1]):
            self._fold()

    def finish(self) -> Tensor:
        """Rows (at most p + t + 1, p + t) with the Gram matrix of [Φ, y], centred if asked."""
        self._fold()
        ones, rows = self._blocks[0][:, 0], self._blocks[0][:, 1:]
        if self._center:
            rows = torch.addr(rows, ones, ones @ rows / ones.square().sum(), alpha=-1)
        return rows

    def _fold(self) -> None:
        rows = torch.cat(self._blocks) if len(self._blocks) > 1 else self._blocks[0]
        if len(rows) > rows.shape[1]:
            rows = torch.linalg.qr(rows, mode="r").R
        self._blocks, self._num_waiting = [rows], 0


def rotate(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With ΦΦᵀ = UD²Uᵀ, return UᵀΦ (m, p), Uᵀy (m, t) and D² (m,).

    The rotated rows are orthogonal, so the spike only gives each of them a weight.
    """
    spectrum, basis = torch.linalg.eigh(features @ features.T)
    rounding = len(spectrum) * torch.finfo(spectrum.dtype).eps * spectrum[-1]
    return basis.T @ features, basis.T @ targets, spectrum.masked_fill(spectrum < rounding, 0.0)
