"""The risk of a classifier, on the logits of the n training rows.

A classifier has K outputs: one logit for two classes, or else one for each class. A batch of C
chains then has C·K rows, with a chain's outputs side by side. An output's logits are a linear map
of its M *coordinates*: the q of the flat part, and then Φθ on the m compressed rows.

The coordinates in which a classifier's cross-entropy is about ½‖·‖² around its best fit.

Few rows lie near the boundary between classes, and only those say much. With each row weighted by
its curvature, a Gaussian model is therefore a good stand-in, and its moves make good proposals.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import logsigmoid

from .._support.tensors import map_tensors
from .risk import Risk

_WATCHED_ROWS = 512


def probabilities(logits: Tensor, dim: int) -> Tensor:
    """The sigmoid of `logits` if there is one along `dim`, and else their softmax."""
    return logits.sigmoid() if logits.shape[dim] == 1 else logits.softmax(dim)


@dataclass(frozen=True)
class CrossEntropy:
    """The log density Σ_i count_i·log P(y_i | logits) − ½‖coordinates·`flat_prior`‖²."""

    basis: Tensor  # (M, n) from coordinates to logits
    y: Tensor  # (K, n) 1 for a row's own class, and else 0
    counts: Tensor  # (1, 1, n) the rows' weights, times any λ/n; or each chain's (C, 1, n)
    flat_prior: Tensor  # (M, q) from coordinates to the flat part, in its prior's deviations

    @property
    def num_outputs(self) -> int:
        return len(self.y)

    @property
    def mean_counts(self) -> Tensor:
        """The counts (n,), as a mean over the chains."""
        return self.counts.mean((0, 1))

    @property
    def num_flat(self) -> int:
        return self.flat_prior.shape[1]

    @cached_property
    def fast(self) -> "CrossEntropy":
        """The same in float32, which serves only to propose."""
        return map_tensors(lambda values: values.float(), self)

    def by_chain(self, values: Tensor) -> Tensor:
        """The sum (C,) of `values` (C·K, ...) over each chain."""
        return values.reshape(len(values) // self.num_outputs, -1).sum(1)

    def by_output(self, values: Tensor) -> Tensor:
        """Each chain's `values` (C, ...) for each of its outputs, as (C·K, ...)."""
        return values.repeat_interleave(self.num_outputs, 0)

    def logits(self, coordinates: Tensor) -> Tensor:
        """The logits (C, K, n) at `coordinates` (C·K, M)."""
        return (coordinates @ self.basis).view(-1, *self.y.shape)

    def log_density(self, coordinates: Tensor, logits: Tensor) -> Tensor:
        """The log density (C,) at `coordinates` that have these `logits`."""
        if self.num_outputs == 1:
            fits = logsigmoid(logits * self._signed_y) @ self.counts.mT
        else:
            fits = logits.log_softmax(1).flatten(1)[:, None] @ self._counted_y
        return fits.flatten() - self.by_chain((coordinates @ self.flat_prior).square()) / 2

    def gradient(self, coordinates: Tensor, logits: Tensor) -> Tensor:
        """The gradient (C·K, M) of that."""
        errors = probabilities(logits, 1).sub_(self.y).mul_(self.counts).flatten(0, 1)
        pull = coordinates @ self.flat_prior @ self.flat_prior.T
        return pull.addmm_(errors, self.basis.T).neg_()

    def curvatures(self, coordinates: Tensor) -> Tensor:
        """Each row's π(1 − π), as a mean (n,) over the chains and their outputs."""
        chances = probabilities(self.logits(coordinates), 1)
        return (chances * (1 - chances)).mean((0, 1))

    def watched(self, coordinates: Tensor) -> Tensor:
        """The probabilities (C·K, draws, rows) at `coordinates` (C·K, draws, M), on a few rows."""
        logits = self.watched_logits(coordinates).unflatten(0, (-1, self.num_outputs))
        return probabilities(logits, 1).flatten(0, 1)

    def watched_logits(self, coordinates: Tensor) -> Tensor:
        """The logits (..., rows) at `coordinates` (..., M), on those rows."""
        return coordinates @ self.basis[:, :: self.basis.shape[1] // _WATCHED_ROWS + 1]

    @cached_property
    def _signed_y(self) -> Tensor:
        return 2 * self.y - 1

    @cached_property
    def _counted_y(self) -> Tensor:
        return (self.y * self.counts).flatten(1)[:, :, None]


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
