"""The empirical risk of sparse coefficient vectors, with the spike integrated out.

Draws from a posterior, kept sparse.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._support.tensors import map_tensors

_CACHED_ENTRIES = 2**18
_SMALL_GRAM_FEATURES = 1500


def combine(table: Tensor, index: Tensor, slab: Tensor) -> Tensor:
    """Multiply sparse vectors into a table, Σ_k slab[i, k]·table[index[i, k]], with no copy.

    The table's last row is that of an empty slot, and is skipped.
    """
    if table.shape[1] == 0:
        return table.new_zeros(len(index), 0)
    return torch.nn.functional.embedding_bag(
        index, table, per_sample_weights=slab, mode="sum", padding_idx=len(table) - 1
    )


@dataclass(frozen=True)
class Risk:
    """The squared error Q(s) = Σ_i w_i (y − Φs)_i² on m compressed rows, for H values of τ².

    The spike discounts row i by w_i = 1/(1 + τ²D_i²). A `spike_index` picks τ², and 0 picks τ = 0.

    A sparse vector is an `index` and a `slab`, each (chains, slots). An empty slot has the value
    0 and the index p, which names an extra column of zeros, so it needs no special case.
    `spike_index` is (chains,), and `residual` is y − Φs, shaped (chains, m).
    """

    columns: Tensor  # (p + 1, m): Φᵀ, and the column of zeros
    y: Tensor  # (m,), or (chains, m) while each chain has its own
    spike_variances: Tensor  # (H,)
    discounts: Tensor  # (H, m)

    @classmethod
    def of(cls, columns: Tensor, y: Tensor, spike_variances: Tensor, spectrum: Tensor) -> "Risk":
        """The risk on rows whose D_i² are the `spectrum` (m,)."""
        return cls(columns, y, spike_variances, 1 / (1 + spike_variances[:, None] * spectrum))

    @property
    def num_features(self) -> int:
        return len(self.columns) - 1

    def with_y(self, y: Tensor) -> "Risk":
        """The risk of another y. It shares the cached tables, none of which depends on y."""
        other = copy.copy(self)
        vars(other)["y"] = y
        return other

    def with_tables(self) -> "Risk":
        """This risk, with the tables that moves read now cached, for `with_y` to share."""
        _ = self.fast_column_norms, self.fast_columns, self.half_log_determinants
        _ = self.columns.is_cpu and self.kept_gram
        return self

    @cached_property
    def curvatures(self) -> Tensor:
        """Each column's discounted squared norm, g_j = Σ_i w_i Φ_ij², as (H, p + 1)."""
        parts = self.columns.split(_CACHED_ENTRIES // (self.y.shape[-1] + 1) + 1)
        return torch.cat([self.discounts @ part.square().T for part in parts], dim=1)

    @cached_property
    def fast_column_norms(self) -> Tensor:
        """Each column's norm √g_j in float32, and never zero."""
        return self.curvatures.sqrt().float().clamp_min(1e-30)

    @cached_property
    def half_log_determinants(self) -> Tensor:
        """The spike's term in the log density, ½ Σ_i log w_i, as (H,)."""
        return self.discounts.log().sum(1) / 2

    @cached_property
    def kept_gram(self) -> Tensor:
        """The Gram matrix ΦᵀΦ (p + 1, p + 1), or (0, 0) if it is large and over twice Φ's size."""
        if self.num_features > max(_SMALL_GRAM_FEATURES, 2 * self.y.shape[-1]):
            return self.columns.new_zeros(0, 0)
        return self.columns @ self.columns.T

    @cached_property
    def fast_columns(self) -> Tensor:
        """The columns in float32."""
        return self.columns.float()

    @cached_property
    def _root_discounts(self) -> Tensor:
        return self.discounts.sqrt()

    def discounted(self, residual: Tensor, spike_index: Tensor) -> Tensor:
        """The residual times the rows' discounts, W(y − Φs), as (chains, m)."""
        return self.discounts.index_select(0, spike_index).mul_(residual)

    def select(self, index: Tensor) -> Tensor:
        """A copy of the columns in `index` (...), as float64 (..., m)."""
        return torch.embedding(self.columns, index)  # several times faster than indexing

    def residual(self, index: Tensor, slab: Tensor) -> Tensor:
        return self.y - combine(self.columns, index, slab)

    def squared_error(self, residual: Tensor, spike_index: Tensor) -> Tensor:
        """The discounted squared error Q, as (chains,)."""
        return (self.discounts[spike_index] * residual.square()).sum(1)

    def fast_correlations(
        self, residual: Tensor, spike_index: Tensor, factor: Tensor, block: slice
    ) -> Tensor:
        """The `correlations` of a `block` of columns, times `factor`, as float32 (chains, k)."""
        return self.fast_products(self.discounted(residual, spike_index).mul_(factor), block)

    def fast_products(self, vectors: Tensor, block: slice = slice(None)) -> Tensor:
        """The products of `vectors` (..., m) with a `block` of columns, as float32 (..., k)."""
        return vectors.float() @ self.fast_columns[block].T

    def correlations(
        self, index: Tensor, slab: Tensor | float, residual: Tensor, spike_index: Tensor
    ) -> Tensor:
        """The products z = ΦᵀW(y − Φs) of the columns `index` (chains, k), which hold `slab`."""
        discounted = self.discounted(residual, spike_index)
        return torch.bmm(discounted[:, None], self.select(index).mT)[:, 0]

    def gram(self, index: Tensor, spike_index: Tensor) -> Tensor:
        """The Gram matrix Φ_JᵀWΦ_J of each chain's support, as (chains, k, k)."""
        if spike_index.is_cpu and len(self.kept_gram) and not spike_index.any():
            return self.kept_gram.take(index[:, :, None] * len(self.columns) + index[:, None])
        columns = self.discounted_columns(index, spike_index)
        return torch.bmm(columns, columns.mT)

    def discounted_columns(self, index: Tensor, spike_index: Tensor) -> Tensor:
        """The columns (W^½Φ_J)ᵀ of each chain's support, as (chains, k, m)."""
        return self.select(index).mul_(self._root_discounts.index_select(0, spike_index)[:, None])

    def whole_gram(self, features: Tensor) -> Tensor:
        """The Gram matrix Φ_JᵀΦ_J over all the rows, for one set of `features` (k,)."""
        return self.gram(features[None], features.new_zeros(1))[0]

    def spike_dof(self, spike_index: Tensor) -> Tensor:
        """The degrees of freedom that the spike takes at each `spike_index`."""
        return (1 - self.discounts).sum(1)[spike_index]

    def misfit(self, index: Tensor, slab: Tensor, spike_index: Tensor) -> Tensor:
        """The fitted values that `fit_error` is about: −E[Φθ | s] + constant, as (chains, m)."""
        return self.discounted(self.residual(index, slab), spike_index)

    def total_error(self, coefficients: Tensor) -> Tensor:
        """The plain squared error ‖y − Φθ‖² of one dense θ (p,)."""
        return (self.y - coefficients @ self.columns[:-1]).square().sum()

    def carried(self) -> dict[str, Tensor]:
        """The fields that a run changes, and that a checkpoint must therefore hold."""
        return {}

    def without_rows(self) -> "Risk":
        """What a posterior needs of the risk when it has no spike: nothing of the data."""
        zeros, grid = self.y.new_zeros, self.spike_variances
        return Risk(zeros(len(self.columns), 0), zeros(0), grid, zeros(len(grid), 0))


@dataclass(frozen=True)
class Draws:
    """Sparse draws with any leading shape, such as (chain, draw). See `Risk` for the slots."""

    index: Tensor  # (..., slots)
    slab: Tensor  # (..., slots)
    precision: Tensor  # (...) β
    spike_index: Tensor  # (...) the position of τ² in the risk's grid
    # Each draw's own, as in `Latents`, if the likelihood has any. Or a classifier's coordinates.
    y: Tensor | None = None  # (..., m)
    flat_fits: Tensor | None = None  # (..., 1 + r)

    def __getitem__(self, key: slice | Tensor | tuple[slice | Tensor | None, ...]) -> "Draws":
        return map_tensors(lambda values: values[key], self)

    def flat(self) -> "Draws":
        """The same draws with (chain, draw) as one dimension."""
        return map_tensors(lambda values: values.flatten(0, 1), self)

    def residual(self, risk: Risk) -> Tensor:
        """The residual y − Φs (N, m) of flat draws, each from its own y if it has one."""
        return (risk if self.y is None else risk.with_y(self.y)).residual(self.index, self.slab)

    def coordinates(self) -> Tensor:
        """A classifier's draws as `CrossEntropy` takes them, as (..., M)."""
        assert self.flat_fits is not None and self.y is not None
        return torch.cat([self.flat_fits, self.y], dim=-1)

    def centered(self, risk: Risk, num_outputs: int) -> "Draws":
        """A softmax's draws (C·K, draw), less what a chain's outputs share of spike and flat part.

        That changes no probability. So only the prior holds it, and it would widen every interval.
        """
        assert self.y is not None and self.flat_fits is not None

        def shared(values: Tensor) -> Tensor:
            means = values.unflatten(0, (-1, num_outputs)).mean(1)
            return means.repeat_interleave(num_outputs, 0)

        spike = self.flat().residual(risk).view_as(self.y)
        flat_fits = self.flat_fits - shared(self.flat_fits)
        return replace(self, y=self.y - shared(spike), flat_fits=flat_fits)

    def dense(self, num_features: int) -> Tensor:
        """The slab with its zeros filled in, as (..., p)."""
        zeros = self.slab.new_zeros(*self.spike_index.shape, num_features + 1)
        return zeros.scatter_(-1, self.index, self.slab)[..., :-1]

    def select(self, features: Tensor, num_features: int) -> Tensor:
        """The slab of the distinct `features` (f,) alone, as (..., f)."""
        position = features.new_full((num_features + 1,), len(features))
        position[features] = torch.arange(len(features), device=features.device)
        return replace(self, index=position[self.index]).dense(len(features))
