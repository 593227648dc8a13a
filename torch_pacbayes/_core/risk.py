"""The empirical risk of sparse coefficient vectors, with the spike integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor


def combine(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """Σ_k weights[i, k]·table[index[i, k]], as (rows, width), without gathering the table."""
    if table.shape[1] == 0:
        return table.new_zeros(len(index), 0)
    return torch.nn.functional.embedding_bag(index, table, per_sample_weights=weights, mode="sum")


@dataclass(frozen=True)
class Risk:
    """Q(s) = Σ_i w_i (y − Φs)_i² on m compressed rows, at each of H spike levels.

    A level is a value of τ², and gives row i the weight w_i = 1/(1 + τ²D_i²). Level 0 is τ = 0.

    A sparse vector is an `index` and a `slab`, each (chains, slots). An empty slot has the value
    0 and the index p, which names an extra column of zeros, so it needs no special case.
    `level` is (chains,), and `residual` is y − Φs, shaped (chains, m).
    """

    columns: Tensor  # (p + 1, m): Φᵀ, and the column of zeros
    targets: Tensor  # (m,)
    spike_variances: Tensor  # (H,)
    row_weights: Tensor  # (H, m)

    @property
    def num_features(self) -> int:
        return len(self.columns) - 1

    @cached_property
    def curvatures(self) -> Tensor:
        """g_j = Σ_i w_i Φ_ij², as (H, p + 1)."""
        return self.row_weights @ self.columns.square().T

    @cached_property
    def fast_column_norms(self) -> Tensor:
        """√g_j in float32, and never zero."""
        return self.curvatures.sqrt().float().clamp_min(1e-30)

    @cached_property
    def half_log_determinants(self) -> Tensor:
        """½ Σ_i log w_i, as (H,)."""
        return self.row_weights.log().sum(1) / 2

    @cached_property
    def _fast_features(self) -> Tensor:
        return self.columns.T.to(torch.float32, memory_format=torch.contiguous_format)

    def residual(self, index: Tensor, slab: Tensor) -> Tensor:
        return self.targets - combine(self.columns, index, slab)

    def squared_error(self, residual: Tensor, level: Tensor) -> Tensor:
        """Q, as (chains,)."""
        return (self.row_weights[level] * residual.square()).sum(1)

    def fast_correlations(self, residual: Tensor, level: Tensor, factor: Tensor) -> Tensor:
        """factor·z for every column, with z = ΦᵀW(y − Φs), as float32 (chains, p + 1)."""
        return (self.row_weights[level] * residual * factor).float() @ self._fast_features

    def correlations(self, index: Tensor, residual: Tensor, level: Tensor) -> Tensor:
        """z for the columns in `index` (chains, k)."""
        weighted = self.row_weights[level] * residual
        return (self.columns[index] @ weighted[:, :, None])[:, :, 0]

    def gram(self, index: Tensor, level: Tensor) -> Tensor:
        """Φ_JᵀWΦ_J, as (chains, k, k)."""
        columns = self.columns[index].mul_(self.row_weights[level].sqrt()[:, None])
        return columns @ columns.mT

    def without_rows(self) -> "Risk":
        """What a posterior needs of the risk when it has no spike: nothing of the data."""
        return replace(
            self,
            columns=self.columns[:, :0].clone(),
            targets=self.targets[:0].clone(),
            row_weights=self.row_weights[:, :0].clone(),
        )
