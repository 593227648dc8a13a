"""The empirical risk from a batch of rows, for data too large to compress.

One pass gives z_a = Φᵀ(y − Φa) and Q_a = ‖y − Φa‖² exactly at an anchor a. A batch B of m rows
then stands in only for the curvature, through Ĝ = BᵀB + diag(δ), where δ makes the diagonal exact:

    z(s) = z_a − Ĝ(s − a).

Near the anchor its error is far smaller than a raw stochastic gradient's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._design.compression import StreamedRows
from .risk import Risk

# A column is scaled up to its true norm, but by no more than this over √(n/m). A rare column
# that the batch barely holds would otherwise make the chains diverge.
_MOST_STRETCH = 1.25


@dataclass(frozen=True)
class MinibatchRisk(Risk):
    """The risk on one batch, with no spike. Its `columns` are Bᵀ in float32, and its `y` Ba."""

    rows: StreamedRows
    squared_norms: Tensor  # (p + 1,) the exact g
    shortfall: Tensor  # (p + 1,) δ
    anchor: Tensor  # (p + 1,) a
    anchor_correlations: Tensor  # (p + 1,) z_a
    anchor_error: Tensor  # () Q_a
    probe: Tensor  # (p + 1, m) the first batch, on which fitted values are compared

    @classmethod
    def before_first_batch(cls, rows: StreamedRows, squared_norms: Tensor) -> "MinibatchRisk":
        squared_norms = torch.nn.functional.pad(squared_norms, (0, 1))
        zeros, empty = torch.zeros_like(squared_norms), squared_norms.new_zeros(0)
        columns = zeros.new_zeros(len(zeros), 0, dtype=torch.float32)
        return cls(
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

    def anchored(self, anchor: Tensor) -> "MinibatchRisk":
        """The risk expanded about `anchor` (p + 1,), in one pass. It needs a new batch next."""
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
        return self.squared_norms[None]

    @cached_property
    def kept_gram(self) -> Tensor:
        """An empty Gram matrix: none is kept, since the next step has another batch."""
        return self.anchor.new_zeros(0, 0)

    @cached_property
    def _offset(self) -> Tensor:
        """The part of the correlation z_j that is not the batch's, where s_j = 0."""
        return self.anchor_correlations + self.shortfall * self.anchor

    def select(self, index: Tensor) -> Tensor:
        return self.columns[index].double()

    def residual(self, index: Tensor, slab: Tensor) -> Tensor:
        """The batch's residual about the anchor, B(a − s)."""
        return self.y - (slab[:, None] @ self.select(index))[:, 0]

    def fast_correlations(
        self, residual: Tensor, spike_index: Tensor, factor: Tensor, block: slice
    ) -> Tensor:
        scores = super().fast_correlations(residual, spike_index, factor, block)
        return scores.addcmul_(factor.float(), self._offset[block].float())

    def correlations(
        self, index: Tensor, slab: Tensor | float, residual: Tensor, spike_index: Tensor
    ) -> Tensor:
        rest = self._offset[index] - self.shortfall[index] * slab
        return super().correlations(index, slab, residual, spike_index) + rest

    def gram(self, index: Tensor, spike_index: Tensor) -> Tensor:
        return super().gram(index, spike_index) + torch.diag_embed(self.shortfall[index])

    def whole_gram(self, features: Tensor) -> Tensor:
        gram = self.anchor.new_zeros(len(features), len(features))
        for batch, _ in self.rows:
            columns = batch[:, features]
            gram += columns.T @ columns
        return gram

    def carrying_shares(self, features: Tensor) -> Tensor:
        """The share of all rows that carry each of `features` (k,), counted as (Σx²)²/(nΣx⁴)."""
        fourth_powers = sum(batch[:, features].double().pow(4).sum(0) for batch, _ in self.rows)
        return self.squared_norms[features].square() / (self.rows.num_samples * fourth_powers)

    def misfit(self, index: Tensor, slab: Tensor, spike_index: Tensor) -> Tensor:
        return -torch.nn.functional.embedding_bag(
            index, self.probe, per_sample_weights=slab.float(), mode="sum"
        ).double()

    def total_error(self, coefficients: Tensor) -> Tensor:
        return self.anchored(torch.nn.functional.pad(coefficients, (0, 1))).anchor_error

    def carried(self) -> dict[str, Tensor]:
        # These are a checkpoint's keys too, so the fields cannot be renamed.
        names = ("anchor", "anchor_correlations", "anchor_error", "probe")
        return {name: getattr(self, name) for name in names}

    def distance(self, index: Tensor, slab: Tensor, residual: Tensor) -> Tensor:
        """The squared distance from the anchor, (s − a)ᵀĜ(s − a), as (chains,)."""
        diagonal = self.shortfall[index] * slab * (slab - 2 * self.anchor[index])
        return residual.square().sum(1) + diagonal.sum(1) + self.shortfall @ self.anchor.square()

    def estimated_error(self, index: Tensor, slab: Tensor, distance: Tensor) -> Tensor:
        """The squared error by the expansion, but at least Q_a/2, as it fails far from a."""
        correlations = self.anchor_correlations
        linear = (correlations[index] * slab).sum(1) - correlations @ self.anchor
        error = self.anchor_error - 2 * linear + distance
        return error.clamp_min(self.anchor_error / 2)
