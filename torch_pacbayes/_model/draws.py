"""Draws from a posterior, kept sparse."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.records import map_tensors
from .risk import Risk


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
