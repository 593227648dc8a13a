"""The squared error from a batch of rows, for data too large to compress.

The object that computes a squared error is called a *risk*. For the features Φ (n, p), a sampler
needs the correlations z(s) = Φᵀ(y − Φs) and the squared error Q(s) = ‖y − Φs‖² of sparse
coefficients s. One pass over all n rows gives both exactly at an *anchor* a. A batch B of m rows
then stands in only for the curvature, through Ĝ = BᵀB + diag(δ), where δ makes the diagonal exact:

    z(s) = z_a − Ĝ(s − a).

Near the anchor the error of this estimate is far smaller than a raw stochastic gradient's.

A sparse vector is an `index` and a `slab` of coefficients, each (chains, slots). A *slot* holds one
active feature, or the index p if it is empty. So vectors over the p features have one more entry,
which is 0.

There is no *spike* here, the small Gaussian effect of every feature that other risks integrate out.
So every `spike_index` is 0, and every row's discount is 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.compression import StreamedRows
from .._design.design import Design
from .._support.messages import Auto
from .risk import Risk, combine
from .target import GaussianTarget

# A column is scaled up to its true norm, but by no more than this times √(n/m). A rare column
# that the batch barely holds would otherwise make the chains diverge.
_MOST_STRETCH = 1.25


@dataclass(frozen=True)
class MinibatchRisk(Risk):
    """The risk on one batch, with no spike. Its `columns` are Bᵀ in float32, and its `y` is Ba."""

    rows: StreamedRows
    squared_norms: Tensor  # (p + 1,) the exact squared norm g of each column
    shortfall: Tensor  # (p + 1,) δ
    anchor: Tensor  # (p + 1,) a
    anchor_correlations: Tensor  # (p + 1,) z_a
    anchor_error: Tensor  # () Q_a
    probe: Tensor  # (p + 1, m) the run's first batch, on which fitted values are compared

    def anchored(self, anchor: Tensor) -> "MinibatchRisk":
        """Move the anchor to `anchor` (p + 1,), by one pass over all rows. Call `on_batch` next."""
        correlations, error = torch.zeros_like(anchor), anchor.new_zeros(())
        anchor = anchor.float()
        for features, y in self.rows:
            residual = y - features @ anchor
            correlations += residual.float() @ features
            error += residual.square().sum()
        return replace(
            self, anchor=anchor.double(), anchor_correlations=correlations, anchor_error=error
        )

    def on_batch(self, rows: Tensor) -> "MinibatchRisk":
        """Return the risk on the batch whose row numbers are `rows` (m,).

        Each column of the batch is scaled up toward its norm over all the rows, and δ makes up the
        rest.
        """
        batch = self.rows.take(rows)
        in_batch = torch.linalg.vecdot(batch, batch, dim=0).double()
        most = _MOST_STRETCH**2 * self.rows.num_samples / len(rows)
        stretch = (self.squared_norms / in_batch.clamp_min(1e-300)).clamp_max(most)
        batch *= stretch.sqrt().float()
        return replace(
            self,
            columns=batch.T,
            y=(batch @ self.anchor.float()).double(),
            discounts=stretch.new_ones(1, len(rows)),
            shortfall=(self.squared_norms - stretch * in_batch).clamp_min(0),
            probe=self.probe if self.probe.numel() else batch.T.contiguous(),
        )

    @property
    def is_whole(self) -> bool:
        """Whether the batch is every row, so that nothing is approximate."""
        return len(self.y) == self.rows.num_samples

    @cached_property
    def curvatures(self) -> Tensor:
        """Each column's exact squared norm, as (1, p + 1)."""
        return self.squared_norms[None]

    @cached_property
    def kept_gram(self) -> Tensor:
        """An empty Gram matrix: none is kept, since the next step has another batch."""
        return self.anchor.new_zeros(0, 0)

    @cached_property
    def _offset(self) -> Tensor:
        """The part (p + 1,) of each correlation z_j that is not the batch's, where s_j = 0."""
        return self.anchor_correlations + self.shortfall * self.anchor

    def select(self, index: Tensor) -> Tensor:
        """Copy the batch's columns in `index` (...), as float64 (..., m)."""
        return self.columns[index].double()

    def residual(self, index: Tensor, slab: Tensor) -> Tensor:
        """Return the batch's residual about the anchor, B(a − s), as (chains, m)."""
        return self.y - (slab[:, None] @ self.select(index))[:, 0]

    def fast_correlations(
        self, residual: Tensor, spike_index: Tensor, factor: Tensor, block: slice
    ) -> Tensor:
        """Return z(s)·`factor` in float32 for a `block` of columns, as if they were inactive."""
        scores = super().fast_correlations(residual, spike_index, factor, block)
        return scores.addcmul_(factor.float(), self._offset[block].float())

    def correlations(
        self, index: Tensor, slab: Tensor | float, residual: Tensor, spike_index: Tensor
    ) -> Tensor:
        """Return z(s) for the columns `index` (chains, k), whose coefficients are `slab`."""
        rest = self._offset[index] - self.shortfall[index] * slab
        return super().correlations(index, slab, residual, spike_index) + rest

    def gram(self, index: Tensor, spike_index: Tensor) -> Tensor:
        """Return Ĝ on each chain's support, as (chains, k, k)."""
        return super().gram(index, spike_index) + torch.diag_embed(self.shortfall[index])

    def whole_gram(self, features: Tensor) -> Tensor:
        """Return the exact Gram matrix (k, k) of some `features` (k,), by a pass over all rows."""
        gram = self.anchor.new_zeros(len(features), len(features))
        for batch, _ in self.rows:
            columns = batch[:, features]
            gram += columns.T @ columns
        return gram

    def exact_on(self, features: Tensor) -> Risk:
        """Compress some `features` (k,) and y, by a pass over all rows. Other columns are zeros."""
        triangle = self.anchor.new_zeros(0, len(features) + 1)
        for batch, y in self.rows:
            rows = torch.cat([batch[:, features].double(), y[:, None]], dim=1)
            triangle = torch.linalg.qr(torch.cat([triangle, rows]), mode="r").R
        columns = triangle.new_zeros(len(self.anchor), len(triangle))
        columns[features] = triangle[:, :-1].T
        return Risk.of(columns, triangle[:, -1], self.spike_variances, 0 * columns[0])

    def carrying_shares(self, features: Tensor) -> Tensor:
        """Return the share of all rows that carry each of `features` (k,), as (Σx²)²/(nΣx⁴).

        For a column of zeros and ones, this is the share of ones.
        """
        fourth_powers = sum(batch[:, features].double().pow(4).sum(0) for batch, _ in self.rows)
        return self.squared_norms[features].square() / (self.rows.num_samples * fourth_powers)

    def misfit(self, index: Tensor, slab: Tensor, spike_index: Tensor) -> Tensor:
        """Return −Φs on the run's first batch, as (chains, m).

        Diagnostics compare these values between steps, so they must not come from the latest batch.
        """
        return -combine(self.probe, index, slab.float()).double()

    def total_error(self, coefficients: Tensor) -> Tensor:
        """Return the exact squared error ‖y − Φθ‖² of one dense θ (p,), by a pass over all rows."""
        return self.anchored(pad(coefficients, (0, 1))).anchor_error

    def distance(self, index: Tensor, slab: Tensor, residual: Tensor) -> Tensor:
        """Return the squared distance from the anchor, (s − a)ᵀĜ(s − a), as (chains,)."""
        diagonal = self.shortfall[index] * slab * (slab - 2 * self.anchor[index])
        return residual.square().sum(1) + diagonal.sum(1) + self.shortfall @ self.anchor.square()

    def estimated_error(self, index: Tensor, slab: Tensor, distance: Tensor) -> Tensor:
        """Estimate Q(s) as (chains,), by its expansion about the anchor, given each `distance`.

        The result is at least Q_a/2, since the expansion fails far from the anchor.
        """
        correlations = self.anchor_correlations
        linear = (correlations[index] * slab).sum(1) - correlations @ self.anchor
        error = self.anchor_error - 2 * linear + distance
        return error.clamp_min(self.anchor_error / 2)


@dataclass(frozen=True, kw_only=True)
class MinibatchTarget(GaussianTarget):
    """The Gaussian Gibbs posterior as a batch of rows shows it. `SGLD` renews the batch."""

    risk: MinibatchRisk

    floor_share = 1e-10  # of ‖y‖²: a little above what a float32 batch leaves of an exact fit

    @staticmethod
    def _make_risk(design: Design, response: int, scale: float | Auto) -> tuple[Risk, Tensor]:
        """Return the risk before its first anchor and batch, and a prior that is all on τ = 0.

        A `scale` τ above 0 is refused. Such a τ asks for a spike, which can be integrated out only
        after a decomposition of all the rows.
        """
        if scale not in ("auto", 0):
            raise ValueError(
                f"SGLD takes no spike, but spike_scale is {scale}. Set it to 0, or use "
                'sampler="langevin".'
            )
        rows = StreamedRows(design.rows, design.statistics, response)
        features = design.statistics.features
        squared_norms = pad(rows.num_samples * features.mean_square[features.kept], (0, 1))
        zeros, empty = torch.zeros_like(squared_norms), squared_norms.new_zeros(0)
        columns = zeros.new_zeros(len(zeros), 0, dtype=torch.float32)
        risk = MinibatchRisk(
            columns=columns,
            y=empty,
            spike_variances=zeros[:1],
            discounts=empty[None],
            rows=rows,
            squared_norms=squared_norms,
            shortfall=squared_norms,
            anchor=zeros,
            anchor_correlations=zeros,
            anchor_error=zeros[0],
            probe=columns,
        )
        return risk, zeros.new_ones(1)

    def carried(self) -> dict[str, Tensor]:
        """Return the fields of the risk that a run changes and that no new batch replaces."""
        # These are a checkpoint's keys too, so the fields cannot be renamed.
        names = ("anchor", "anchor_correlations", "anchor_error", "probe")
        return {name: getattr(self.risk, name) for name in names}
