"""The likelihood of a classifier, as a function of the logits of its n training rows.

A classifier has K *outputs*: one logit for two classes, or else one for each class. An output's
logits are a linear map of its M = q + m *coordinates*. The first q are the unpenalized terms: the
intercept and the always-included features. The other m are Φθ, for the coefficients θ and the
features Φ, which have been *compressed* from n rows to m orthogonal ones with the same Gram matrix.

`CrossEntropy` gives the log likelihood and its derivatives, for C chains at once. `Metric` changes
to coordinates in which the cross-entropy is about ½‖·‖² around its best fit. Few rows lie near the
boundary between classes, and only those say much. With each row weighted by its curvature, a
Gaussian model is therefore a fair approximation, and shows the moves which way to go.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import logsigmoid

_LEAST_EIGENVALUE = 1e-14  # of the largest: a smaller curvature is rounding, and may be negative
_NUM_DESCENTS, _DIAGONAL_PERIOD = 50, 7  # steps toward a mode, and between its preconditioners
_MOST_FLOAT32_COUNT = 1e6  # of rows, beyond which float32 would blur their log likelihood


@dataclass(frozen=True)
class CrossEntropy:
    """The log likelihood Σ_i count_i·log P(y_i | logits), and the unpenalized terms' prior."""

    basis: Tensor  # (M, n) from coordinates to logits
    y: Tensor  # (K, n) 1 for a row's own class, and else 0
    counts: Tensor  # (C, 1, n) each chain's weights of the rows, times its λ/n; or one for all
    # (M, q) from coordinates to the unpenalized terms, each over its prior standard deviation
    normal_prior: Tensor

    @property
    def num_unpenalized(self) -> int:
        """The number q of coordinates that belong to the intercept and always-included features."""
        return self.normal_prior.shape[1]

    def fast(self) -> "CrossEntropy":
        """Return a copy that computes its logits in float32, if that is accurate enough."""
        dtype = torch.float if self.counts.sum(2).max() < _MOST_FLOAT32_COUNT else torch.double
        basis, y, counts = (each.to(dtype) for each in (self.basis, self.y, self.counts))
        return CrossEntropy(basis, y, counts, self.normal_prior)

    def logits(self, coordinates: Tensor) -> Tensor:
        """Return the training rows' logits (..., n) at `coordinates` (..., M)."""
        return coordinates.to(self.basis.dtype) @ self.basis

    def log_likelihood(self, logits: Tensor) -> Tensor:
        """Return the log likelihood (C,) of each chain's `logits` (C, K, n)."""
        if len(self.y) == 1:
            fits = logsigmoid(logits * (2 * self.y - 1))
        else:
            fits = logits.log_softmax(1).mul_(self.y).sum(1, keepdim=True)
        return (fits * self.counts).sum((1, 2), dtype=torch.float64)

    def gradient(self, chances: Tensor) -> Tensor:
        """Return the log likelihood's gradient (C, K, M), and overwrite the `chances` (C, K, n)."""
        return (torch.sub(self.y, chances, out=chances).mul_(self.counts) @ self.basis.T).double()

    def curvatures(self, chances: Tensor) -> Tensor:
        """Return the loss's second derivative in each logit, at these probabilities (..., K, n).

        That is π(1 − π). Where one logit of a softmax rises the others fall, which adds 1/(K − 1).
        """
        count = len(self.y)
        return (1 - chances).mul_(chances).mul_(count / max(1, count - 1))

    def mode(self, start: Tensor, precisions: Tensor) -> tuple[Tensor, Tensor]:
        """Find the likeliest coordinates (C, K, M), if they have a normal prior with `precisions`.

        Conjugate gradients go from `start`, with a Newton step along each direction. They are
        preconditioned by the inverse of the Hessian's diagonal, which is the second result.
        """
        point, logits, squares = start, self.logits(start), self.basis.square().T
        direction, last, size = 0 * start, 0 * start, start.new_ones(())
        for count in range(_NUM_DESCENTS):
            chances = probabilities(logits, 1)
            if count % _DIAGONAL_PERIOD == 0:
                variances = 1 / (self.curvatures(chances).mul_(self.counts) @ squares + precisions)
            slope = centered(self.gradient(chances.clone()) - precisions * point)
            scaled = centered(variances * slope)
            direction = scaled + (inner(scaled, slope - last) / size).clamp_min(0) * direction
            change = self.logits(direction)
            weighted = chances.mul_(change)
            # The variance of the change, under each row's probabilities.
            spreads = (weighted * change).sum(1, keepdim=True) - weighted.sum(1, keepdim=True) ** 2
            curvature = inner(spreads, self.counts) + inner(precisions * direction, direction)
            step = inner(slope, direction) / curvature.clamp_min(1e-300)
            point, last = point + step * direction, slope
            logits.addcmul_(step.to(change), change)
            size = inner(scaled, slope).clamp_min(1e-300)
        return point, variances


@dataclass(frozen=True)
class Metric:
    """White coordinates, in which the Hessian of the average output is about the identity.

    They are chosen so that the q unpenalized terms and the m directions of the spike, which is the
    Gaussian prior on every feature's small effect, are all independent under the approximation.
    """

    whiten: Tensor  # (M, M) from the target's coordinates to these
    color: Tensor  # (M, M) and back
    cross_entropy: CrossEntropy  # on these coordinates, and in float32 if that is accurate enough
    columns: Tensor  # (p + 1, m) Φᵀ on the last m of them, over a row of zeros
    spectrum: Tensor  # (m,) the squared norms of Φ's rows, which are orthogonal there too
    # Each class has its own rows near the boundary. These (C, K, M) are their means, in units of
    # the intercept, and the diagonal of the class's own Hessian once they have been centred.
    centers: Tensor
    diagonal: Tensor

    @classmethod
    def of(
        cls, entropy: CrossEntropy, columns: Tensor, curvatures: Tensor, groups: Tensor
    ) -> "Metric":
        """Make the metric whose Hessians weight the rows by `curvatures` (groups, K, n).

        `groups` (C,) picks each chain's curvatures. The coordinates are those of the first group.

        `columns` (p + 1, m) is Φᵀ over a row of zeros. The unpenalized block of the mean Hessian is
        factored first. Its Schur complement is then diagonalized in the scale of the spike's prior.
        """
        basis, q = entropy.basis, entropy.num_unpenalized
        hessian = basis * curvatures[0].mean(0) @ basis.T
        hessian.addmm_(entropy.normal_prior, entropy.normal_prior.T)
        factor = torch.linalg.cholesky_ex(hessian[:q, :q]).L
        shared = solve_triangular(factor, hessian[:q, q:], upper=False).T
        norms = columns.norm(dim=0)
        rest = (hessian[q:, q:] - shared @ shared.T) * norms * norms[:, None]
        spectrum, rotation = torch.linalg.eigh(rest)
        spectrum = spectrum.maximum(_LEAST_EIGENVALUE * spectrum[-1:])

        forward = rotation * spectrum.sqrt() / norms[:, None]
        backward = rotation.T * norms / spectrum.sqrt()[:, None]
        identity = torch.eye(q, dtype=factor.dtype, device=factor.device)
        inverse = solve_triangular(factor, identity, upper=False)
        whiten, color = torch.block_diag(factor, forward), torch.block_diag(inverse, backward)
        whiten[q:, :q], color[q:, :q] = shared, -backward @ shared @ inverse

        basis, prior = color @ basis, color @ entropy.normal_prior
        diagonal = curvatures @ basis.square().T + prior.square().sum(1)
        centers = curvatures * basis[0] @ basis.T / diagonal[..., :1]
        centers[..., 0] = 0
        diagonal = (diagonal - centers.square() * diagonal[..., :1]).maximum(diagonal / 100)
        white = replace(entropy, basis=basis, normal_prior=prior).fast()
        return cls(
            whiten, color, white, columns @ forward, spectrum, centers[groups], diagonal[groups]
        )

    @cached_property
    def on_host(self) -> tuple[np.ndarray, ...]:
        """The columns, the spectrum, the features' basis and y, as the compiled jumps take them."""
        entropy = self.cross_entropy
        basis = torch.cat([entropy.normal_prior, entropy.basis], dim=1)[entropy.num_unpenalized :]
        tables = self.columns, self.spectrum, basis.float(), entropy.y.double()
        return tuple(each.contiguous().numpy(force=True) for each in tables)


def probabilities(logits: Tensor, dim: int) -> Tensor:
    """Return the sigmoid of `logits` if there is one along `dim`, and else their softmax."""
    return logits.sigmoid() if logits.shape[dim] == 1 else logits.softmax(dim)


def centered(values: Tensor) -> Tensor:
    """Remove from `values` (C, K, ·) what the outputs of a softmax share."""
    return values - values.mean(1, keepdim=True) if values.shape[1] > 1 else values


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Return each chain's inner product (C, 1, 1) of two tensors (C, K, ·)."""
    return (first * second).sum((1, 2), keepdim=True)
