"""The squared error of sparse coefficient vectors, and the record of such vectors as draws.

*Risk* is the statistician's word for the loss on the training rows, here their squared error. The
coefficients of the p features are θ = s + b: a sparse *slab* s, and a Gaussian *spike*
b ~ N(0, τ²I/β) on every feature, where β is the precision of the noise. The n training rows have
been *compressed* to m rows that give the same squared error. On those, the features Φ (m, p) have
orthogonal rows with the squared norms D_i². Integrating the spike out then only *discounts* row i,
by w_i = 1/(1 + τ²D_i²). With the residual e = y − Φs and W = diag(w),

    Q(s) = eᵀWe,    E[b | s] = τ²ΦᵀWe,    Cov[b | s] = (τ²/β)(I − τ²ΦᵀWΦ).

τ takes one of H values. A `spike_index` is a position on that grid, and position 0 is τ = 0.

A sparse vector is an `index` and a `slab`, each (chains, slots). A *slot* holds one active feature
and its coefficient. An empty slot has the value 0 and the index p, so it needs no special case:
`Risk.columns` holds Φ transposed, with a row for each feature and then a row p of zeros.
`columns[:-1]` is therefore Φᵀ itself.

The N draws of a `Draws` are *flat* if they lie along one dimension, and not (chain, draw).
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from .._support.tensors import map_tensors, normal

_CACHED_ENTRIES = 2**18  # columns are squared in parts of this size, which fit a processor's cache
_SMALL_GRAM_FEATURES = 1500  # up to this many features, the whole Gram matrix is always kept


@dataclass(frozen=True)
class Risk:
    """The discounted squared error Q(s) on m compressed rows, and the law of the spike given s.

    In the methods `spike_index` is (chains,), and `residual` is y − Φs, shaped (chains, m). Those
    named `fast_` work in float32, which is accurate enough to make proposals.
    """

    columns: Tensor  # (p + 1, m): Φᵀ, and then the zeros that an empty slot points to
    y: Tensor  # (m,), or (chains, m) while each chain has its own
    spike_variances: Tensor  # (H,) the grid of τ²
    discounts: Tensor  # (H, m) w at each τ

    @classmethod
    def of(cls, columns: Tensor, y: Tensor, spike_variances: Tensor, spectrum: Tensor) -> "Risk":
        """Make the risk on rows whose squared norms D_i² are the `spectrum` (m,)."""
        return cls(columns, y, spike_variances, 1 / (1 + spike_variances[:, None] * spectrum))

    @property
    def num_features(self) -> int:
        """The number p of features, which is also the index of an empty slot."""
        return len(self.columns) - 1

    def with_y(self, y: Tensor) -> "Risk":
        """Return the risk of another `y`. It shares the cached tables, which do not depend on y."""
        other = copy.copy(self)
        vars(other)["y"] = y
        return other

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
        """The square roots √w of the discounts, as (H, m)."""
        return self.discounts.sqrt()

    def discounted(self, residual: Tensor, spike_index: Tensor) -> Tensor:
        """Return the residual times the rows' discounts, W(y − Φs), as (chains, m)."""
        return self.discounts.index_select(0, spike_index).mul_(residual)

    def select(self, index: Tensor) -> Tensor:
        """Copy the columns in `index` (...), as float64 (..., m)."""
        return torch.embedding(self.columns, index)  # several times faster than indexing

    def residual(self, index: Tensor, slab: Tensor) -> Tensor:
        """Return the residual y − Φs of each sparse vector, as (chains, m)."""
        return self.y - combine(self.columns, index, slab)

    def squared_error(self, residual: Tensor, spike_index: Tensor) -> Tensor:
        """Return the discounted squared error Q of each `residual`, as (chains,)."""
        return (self.discounts[spike_index] * residual.square()).sum(1)

    def fast_correlations(
        self, residual: Tensor, spike_index: Tensor, factor: Tensor, block: slice
    ) -> Tensor:
        """Return z = ΦᵀW(y − Φs) for a `block` of k columns, in float32, as (chains, k).

        Each chain's row is multiplied by its `factor` (chains, 1), such as √β. That is applied to
        the residual, which is cheaper than scaling the result.
        """
        return self.fast_products(self.discounted(residual, spike_index).mul_(factor), block)

    def fast_products(self, vectors: Tensor, block: slice = slice(None)) -> Tensor:
        """Return the inner products (..., k) of `vectors` (..., m) with a `block` of k columns."""
        return vectors.float() @ self.fast_columns[block].T

    def fast_cosines(self, features: Tensor) -> Tensor:
        """Return the absolute cosines (k, p + 1) between some `features` (k,) and every column.

        They are taken without discounts, and are correlations if the features were centred.
        """
        norms = self.fast_column_norms[0]
        return self.fast_products(self.select(features)).abs_() / norms / norms[features, None]

    def correlations(
        self, index: Tensor, slab: Tensor | float, residual: Tensor, spike_index: Tensor
    ) -> Tensor:
        """Return z = ΦᵀW(y − Φs) for each chain's columns `index` (chains, k).

        `slab` holds the present coefficients of those columns, which only `MinibatchRisk` needs.
        """
        discounted = self.discounted(residual, spike_index)
        return torch.bmm(discounted[:, None], self.select(index).mT)[:, 0]

    def gram(self, index: Tensor, spike_index: Tensor) -> Tensor:
        """Return the discounted Gram matrix Φ_JᵀWΦ_J of each chain's support, as (chains, k, k)."""
        if spike_index.is_cpu and len(self.kept_gram) and not spike_index.any():
            return self.kept_gram.take(index[:, :, None] * len(self.columns) + index[:, None])
        columns = self.discounted_columns(index, spike_index)
        return torch.bmm(columns, columns.mT)

    def discounted_columns(self, index: Tensor, spike_index: Tensor) -> Tensor:
        """Return the discounted columns (W^½Φ_J)ᵀ of each chain's support, as (chains, k, m)."""
        return self.select(index).mul_(self._root_discounts.index_select(0, spike_index)[:, None])

    def whole_gram(self, features: Tensor) -> Tensor:
        """Return the undiscounted Gram matrix Φ_JᵀΦ_J for one set of `features` (k,)."""
        return self.gram(features[None], features.new_zeros(1))[0]

    def exact_on(self, features: Tensor) -> "Risk":
        """Return a risk that is exact on all the training rows for these `features`: this one."""
        return self

    def spike_dof(self, spike_index: Tensor) -> Tensor:
        """Return the degrees of freedom Σ(1 − w_i) that the spike takes at each `spike_index`."""
        return (1 - self.discounts).sum(1)[spike_index]

    def misfit(self, index: Tensor, slab: Tensor, spike_index: Tensor) -> Tensor:
        """Return y − E[Φθ | s] as (chains, m). Diagnostics use only how it varies between draws."""
        return self.discounted(self.residual(index, slab), spike_index)

    def total_error(self, coefficients: Tensor) -> Tensor:
        """Return the plain squared error ‖y − Φθ‖² of one dense θ (p,)."""
        return (self.y - coefficients @ self.columns[:-1]).square().sum()

    def spike_dual(self, draws: "Draws") -> Tensor:
        """Return τ²·w ⊙ e (N, m) for flat `draws`, which Φᵀ maps to the spike's mean E[b | s]."""
        gains = self.spike_variances[:, None] * self.discounts
        return gains[draws.spike_index] * draws.residual(self)

    def spike_variance_along(self, projections: Tensor, squared_norms: Tensor | float) -> Tensor:
        """Return β·Var[xᵀb | s] (H, r) at each τ, for each of r vectors x of length p.

        The vectors are given by their `projections` Φx (r, m) and their `squared_norms` ‖x‖².
        """
        prior = self.spike_variances[:, None]
        explained = (prior * self.discounts) @ projections.square().T
        return prior * (squared_norms - explained).clamp_min(0)

    def spike_covariance_times(self, vector: Tensor) -> Tensor:
        """Multiply `vector` (p,) by β·Cov[b | s] = τ²(I − τ²ΦᵀWΦ).

        This is valid only if the user has fixed τ, which is then the last value of the grid.
        """
        prior, columns = self.spike_variances[-1], self.columns[:-1]
        if prior == 0:  # no spike, so a subclass that holds only a batch of rows is safe too
            return torch.zeros_like(vector)
        return prior * (vector - prior * columns @ (self.discounts[-1] * (vector @ columns)))

    def draw_spike(self, draws: "Draws", generator: Generator) -> Tensor:
        """Draw one spike b given each of the flat `draws`, as (N, p)."""
        columns = self.columns[:-1]
        prior = self.spike_variances[draws.spike_index, None]
        discounts = self.discounts[draws.spike_index]
        free = normal(generator, columns, len(prior), len(columns))
        free *= (prior / draws.precision[:, None]).sqrt()
        # Shrink by √w along each singular direction: (1 − √w)/D² = τ²w/(1 + √w).
        shrinkage = (free @ columns) * prior * discounts / (1 + discounts.sqrt())
        return free + (self.spike_dual(draws) - shrinkage) @ columns.T

    def without_rows(self) -> "Risk":
        """Return a risk with no rows (m = 0), for a saved posterior whose draws have no spike.

        Such a posterior predicts from its draws alone. The spike's formulas then give zeros, and
        errors and residuals mean nothing.
        """
        zeros, grid = self.y.new_zeros, self.spike_variances
        return Risk(zeros(len(self.columns), 0), zeros(0), grid, zeros(len(grid), 0))


@dataclass(frozen=True)
class Draws:
    """Sparse draws from a posterior, with any leading shape, such as (chain, draw)."""

    index: Tensor  # (..., slots) the active features, and p in an empty slot
    slab: Tensor  # (..., slots) their coefficients, and 0 in an empty slot
    precision: Tensor  # (...) β
    spike_index: Tensor  # (...) the position of τ² in the risk's grid
    # Under a likelihood with latent variables each draw has its own compressed y, and that y's fit
    # on the intercept and the r always-included directions. For a classifier these two hold Φθ and
    # the unpenalized terms: read them through `logit_coordinates`.
    y: Tensor | None = None  # (..., m)
    unpenalized_fits: Tensor | None = None  # (..., 1 + r)

    def __getitem__(self, key: slice | Tensor | tuple[slice | Tensor | None, ...]) -> "Draws":
        return map_tensors(lambda values: values[key], self)

    def flat(self) -> "Draws":
        """Return the draws with (chain, draw) merged into one dimension."""
        return map_tensors(lambda values: values.flatten(0, 1), self)

    def residual(self, risk: Risk) -> Tensor:
        """Return the residual y − Φs (N, m) of flat draws, each from its own y if it has one."""
        return (risk if self.y is None else risk.with_y(self.y)).residual(self.index, self.slab)

    def logit_coordinates(self, columns: Tensor) -> Tensor:
        """Return the coordinates (..., M) of a classifier's draws, with M = 1 + r + m.

        The logits of the n training rows are these coordinates times a fixed basis (M, n). The
        first 1 + r are the coefficients, in an orthonormal basis, of the intercept and of the
        features that the user put in every support. The other m are Φθ on the compressed rows.
        Draws without a spike may be stored with no `y`, and Φθ = Φs is then computed from `columns`
        (p + 1, m).
        """
        assert self.unpenalized_fits is not None
        fitted = self.dense(len(columns) - 1) @ columns[:-1] if self.y is None else self.y
        return torch.cat([self.unpenalized_fits, fitted], dim=-1)

    def dense(self, num_features: int) -> Tensor:
        """Return the slab with its zeros filled in, as (..., p)."""
        zeros = self.slab.new_zeros(*self.spike_index.shape, num_features + 1)
        return zeros.scatter_(-1, self.index, self.slab)[..., :-1]

    def select(self, features: Tensor, num_features: int) -> Tensor:
        """Return the slab's coefficients of the distinct `features` (f,) alone, as (..., f)."""
        position = features.new_full((num_features + 1,), len(features))
        position[features] = torch.arange(len(features), device=features.device)
        return replace(self, index=position[self.index]).dense(len(features))


def combine(table: Tensor, index: Tensor, slab: Tensor) -> Tensor:
    """Multiply sparse vectors into a `table` (p + 1, m): return Σ_k slab[i, k]·table[index[i, k]].

    No rows of the table are copied. Its last row is that of an empty slot, and is skipped.
    """
    if table.shape[1] == 0:
        return table.new_zeros(len(index), 0)
    return torch.nn.functional.embedding_bag(
        index, table, per_sample_weights=slab, mode="sum", padding_idx=len(table) - 1
    )
