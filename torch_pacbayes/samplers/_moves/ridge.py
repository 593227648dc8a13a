"""The ridge fit on each chain's support, kept up to date as features leave and join.

Let z_j be column j's correlation with the residual of the fit, and d_j the squared norm of what
the support leaves of that column, plus its ridge r_j. Adding j lowers the penalised squared error
by z_j²/d_j. A feature that leaves or joins changes z and d by one product with Φ.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular, vecdot

from ..._model.risk import Risk
from ..._support.numerics import LEAST_PIVOT, chunks


class RidgeFit:
    """It holds a square root M of (G_JJ + r)⁻¹ = MᵀM, which loses half as many digits as that.

    An empty slot counts as a column of zeros. Every method works in place.
    """

    def __init__(self, risk: Risk, index: Tensor, spike_index: Tensor, ridge: Tensor) -> None:
        """`ridge` (C, 1) may be 0: each column adds a share of its own squared norm."""
        self._risk, self.index = risk, index.clone()
        self._chains = torch.arange(len(index), device=index.device)
        curvatures = risk.curvatures[spike_index]
        ridges = ridge + LEAST_PIVOT * curvatures
        self.ridges = ridges.masked_fill_(ridges == 0, 1.0)  # (C, p + 1) r
        self._scales = risk.discounts[spike_index].sqrt()  # (C, m)
        self._y = risk.y * self._scales
        self._columns = risk.select(index).mul_(self._scales[:, None])  # (C, slots, m)

        gram = self._columns @ self._columns.mT
        gram.diagonal(dim1=1, dim2=2).add_(self.ridges.gather(1, index))
        identity = torch.eye(index.shape[1], dtype=gram.dtype, device=gram.device)
        self._root = solve_triangular(cholesky_ex(gram).L, identity, upper=False).contiguous()
        basis = self._root @ self._columns
        residual = self._y - (self._y[:, None] @ basis.mT @ basis)[:, 0]
        self.correlations = (residual * self._scales) @ risk.columns.T  # (C, p + 1) z
        self._pivots = curvatures + self.ridges
        basis *= self._scales[:, None]
        for part in chunks(len(risk.columns), index.numel()):
            self._pivots[:, part] -= (basis @ risk.columns[part].T).square_().sum(1)

    def pivots(self) -> Tensor:
        """d, as (C, p + 1)."""
        return self._pivots.clamp_min(self.ridges)

    def inverse_diagonal(self) -> Tensor:
        """That of G_JJ + r, as (C, slots)."""
        return self._root.square().sum(1)

    def remove(self, slot: Tensor) -> Tensor:
        """Empty `slot` (C, 1). Returns the unit vector (C, slots, 1) that this frees in M."""
        free = self._root[self._chains, :, slot[:, 0]]
        free = (free * vecdot(free, free).rsqrt()[:, None])[:, :, None]
        combination = free.mT @ self._root
        self._root.addcmul_(free, combination, value=-1)
        self.index.scatter_(1, slot, self._risk.num_features)
        self._update((combination @ self._columns)[:, 0], sign=1)
        return free

    def insert(self, slot: Tensor, feature: Tensor, free: Tensor) -> None:
        """Put `feature` (C, 1) into the `slot` that was just emptied."""
        column = self._risk.select(feature[:, 0]).mul_(self._scales)
        self._columns[self._chains, slot[:, 0]] = column
        self.index.scatter_(1, slot, feature)
        slopes = column[:, None] @ self._columns.mT @ self._root.mT @ self._root
        combination = slopes[:, 0].neg_().scatter_(1, slot, 1.0)
        new = (combination[:, None] @ self._columns)[:, 0]
        pivot = vecdot(new, new) + vecdot(combination.square(), self.ridges.gather(1, self.index))
        unit = pivot.rsqrt_()[:, None]
        self._root.addcmul_(free, combination.mul_(unit)[:, None])
        self._update(new.mul_(unit), sign=-1)

    def coefficients(self, noise: Tensor | float = 0.0) -> Tensor:
        """The fit (C, slots). White `noise` of variance 1/β gives it the covariance (βG + βr)⁻¹."""
        white = (self._y[:, None] @ self._columns.mT @ self._root.mT)[:, 0] + noise
        slab = (white[:, None] @ self._root)[:, 0]
        return slab.masked_fill_(self.index == self._risk.num_features, 0.0)

    def _update(self, direction: Tensor, sign: int) -> None:
        """The fit loses (+1) or gains (−1) the `direction` (C, m)."""
        products = (direction * self._scales) @ self._risk.columns.T
        self._pivots.addcmul_(products, products, value=sign)
        self.correlations.addcmul_(products, vecdot(direction, self._y)[:, None], value=sign)
