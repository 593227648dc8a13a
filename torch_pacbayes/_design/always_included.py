"""Always-included features. Like the intercept, they have a flat prior and are projected out.

With A their standardized columns, the samplers see Φ − AB and y − Ac, where B and c are the
least-squares fits on A. Given the other coefficients θ, theirs are N(c − Bθ, (βAᵀA)⁺).
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.numerics import LEAST_PIVOT


@dataclass(frozen=True)
class AlwaysIncluded:
    """For a features, which may be none. Their columns have the rank r."""

    index: Tensor  # (a,) among all p features
    slopes: Tensor  # (a, kept) B
    fits: Tensor  # (a, t) c
    root: Tensor  # (a, r) F, with FFᵀ = (AᵀA)⁺

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    @property
    def variance_shares(self) -> Tensor:
        """The variance of each coefficient given θ, over σ², as (a,)."""
        return self.root.square().sum(1)


def regress(batches: Callable[[], Iterable[Tensor]], index: Tensor) -> tuple[Tensor, Tensor]:
    """F, and FᵀAᵀZ (r, q), for Z in `batches` of rows (m, q) and A its columns `index`.

    The fits of Z on A are the product of the two. The first of two passes is a QR of A, which
    keeps the digits that AᵀA would lose.
    """
    triangle = torch.zeros(0, len(index), dtype=torch.float64, device=index.device)
    for rows in batches():
        triangle = torch.linalg.qr(torch.cat([triangle, rows[:, index]]), mode="r").R
    norms = triangle.norm(dim=0).clamp_min(1e-300)
    _, values, right = torch.linalg.svd(triangle / norms, full_matrices=False)
    present = values.square() > LEAST_PIVOT
    root = right[present].T / values[present] / norms[:, None]
    parts = ((rows[:, index] @ root).T @ rows for rows in batches())
    return root, functools.reduce(torch.add, parts)
