"""The coordinates in which a classifier's cross-entropy is about ½‖·‖² around its best fit.

Few rows lie near the boundary between classes, and only those say much. With each row weighted by
its curvature, a Gaussian model is therefore a good stand-in, and its moves make good proposals.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .cross_entropy import CrossEntropy
from .risk import Risk

_LEAST_EIGENVALUE = 1e-14  # of the largest


@dataclass(frozen=True)
class Metric:
    """White coordinates, in which the flat part and the spike's m directions are independent."""

    curvatures: Tensor  # (n,) that the rows were given
    whiten: Tensor  # (M, M) from the target's coordinates to these
    color: Tensor  # (M, M) and back
    cross_entropy: CrossEntropy  # on these coordinates
    risk: Risk  # of a Gaussian model on their last m, with β = 1

    @classmethod
    def of(
        cls, entropy: CrossEntropy, columns: Tensor, spike_variances: Tensor, curvatures: Tensor
    ) -> "Metric":
        """The metric for features with these orthogonal `columns`, as in `Risk`."""
        basis, q = entropy.basis, entropy.num_flat
        hessian = basis * (entropy.mean_counts * curvatures) @ basis.T
        hessian.addmm_(entropy.flat_prior, entropy.flat_prior.T)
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
        white = replace(entropy, basis=color @ basis, flat_prior=color @ entropy.flat_prior)
        risk = Risk.of(columns @ forward, torch.zeros_like(spectrum), spike_variances, spectrum)
        return cls(curvatures, whiten, color, white, risk.with_tables())
