"""A sparse matrix of SciPy's or torch's, which is made dense a few rows at a time."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .arrays import Data, as_tensor, is_sparse


@dataclass(frozen=True)
class SparseRows:
    """A matrix by rows: row i has the `values` from `starts[i]` to `starts[i + 1]`.

    A slice and `index_select` give dense rows, so that it can stand where a tensor would.
    """

    starts: Tensor  # (n + 1,)
    indices: Tensor  # (entries,) of their columns
    values: Tensor  # (entries,)
    num_columns: int
    ndim = 2

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self), self.num_columns])

    @property
    def device(self) -> torch.device:
        return self.values.device

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: slice) -> Tensor:
        return self.index_select(0, torch.arange(*rows.indices(len(self)), device=self.device))

    def index_select(self, dim: int, rows: Tensor) -> Tensor:
        assert dim == 0
        taken = self.take(rows)
        places = torch.repeat_interleave(taken.starts.diff()), taken.indices.long()
        # SciPy may hold an entry twice, and means their sum.
        return self.values.new_zeros(taken.shape).index_put_(places, taken.values, accumulate=True)

    def take(self, rows: Tensor) -> "SparseRows":
        counts = self.starts[rows + 1] - self.starts[rows]
        starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        entries = torch.repeat_interleave(self.starts[rows] - starts[:-1], counts)
        entries += torch.arange(len(entries), device=self.device)
        return SparseRows(starts, self.indices[entries], self.values[entries], self.num_columns)

    def to(self, device: torch.device) -> "SparseRows":
        starts, columns, values = (t.to(device) for t in (self.starts, self.indices, self.values))
        return SparseRows(starts, columns, values, self.num_columns)


def kept_sparse(x: Data) -> Any:
    """A sparse matrix as `SparseRows`, for a caller that goes through it in batches."""
    if not is_sparse(x) or len(x.shape) != 2:
        return x
    if not isinstance(x, Tensor):
        matrix = x.tocsr()
        columns, values = as_tensor(matrix.indices, "x"), as_tensor(matrix.data, "x")
        return SparseRows(as_tensor(matrix.indptr, "x").long(), columns, values, x.shape[1])
    if x.dense_dim():  # its rows are stored whole
        return as_tensor(x, "x")
    entries = x.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    starts = torch.searchsorted(rows, torch.arange(len(x) + 1, device=x.device))
    return SparseRows(starts, columns, as_tensor(entries.values(), "x"), x.shape[1])
