"""The likelihood of a classifier, as a function of the logits of its n training rows.

A classifier has K *outputs*: one logit for two classes, or else one for each class. The tensors of
C chains then have C·K entries on their first axis, of which entry c·K + k is output k of chain c.
An output's logits are a linear map of its M = q + m *coordinates*. The first q are the unpenalized
terms: the intercept and the always-included features. The other m are Φθ, for the coefficients θ
and the features Φ, which have been *compressed* from n rows to m orthogonal ones with the same Gram
matrix.

`CrossEntropy` gives the log density and its gradient in the coordinates. `Metric` changes to
coordinates in which the cross-entropy is about ½‖·‖² around its best fit. Few rows lie near the
boundary between classes, and only those say much. With each row weighted by its curvature, a
Gaussian model is therefore a good approximation, and its moves make good proposals.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import logsigmoid

from .._support.tensors import map_tensors
from .risk import Risk

_LEAST_EIGENVALUE = 1e-14  # of the largest: a smaller curvature is rounding, and may be negative


@dataclass(frozen=True)
class CrossEntropy:
    """The log density Σ_i count_i·log P(y_i | logits) − ½‖coordinates·`normal_prior`‖².

    The second term is the normal prior of the unpenalized terms.
    """

    basis: Tensor  # (M, n) from coordinates to logits
    y: Tensor  # (K, n) 1 for a row's own class, and else 0
    counts: Tensor  # (1, 1, n) the rows' weights, times any λ/n; or each chain's (C, 1, n)
    # (M, q) from coordinates to the unpenalized terms, each over its prior standard deviation
    normal_prior: Tensor

    @property
    def num_outputs(self) -> int:
        """The number K of logits that each row has."""
        return len(self.y)

    @property
    def mean_counts(self) -> Tensor:
        """The rows' counts (n,), as a mean over the chains if each has its own."""
        return self.counts.mean((0, 1))

    @property
    def num_unpenalized(self) -> int:
        """The number q of coordinates that belong to the intercept and always-included features."""
        return self.normal_prior.shape[1]

    @cached_property
    def fast(self) -> "CrossEntropy":
        """A float32 copy of this cross-entropy, which is accurate enough to make proposals."""
        return map_tensors(lambda values: values.float(), self)

    def by_chain(self, values: Tensor) -> Tensor:
        """Sum `values` (C·K, ...) over the outputs of each chain and all later axes, to (C,)."""
        return values.reshape(len(values) // self.num_outputs, -1).sum(1)

    def by_output(self, values: Tensor) -> Tensor:
        """Repeat each chain's `values` (C, ...) for each of its outputs, to (C·K, ...)."""
        return values.repeat_interleave(self.num_outputs, 0)

    def logits(self, coordinates: Tensor) -> Tensor:
        """Return the training rows' logits (C, K, n) at `coordinates` (C·K, M)."""
        return (coordinates @ self.basis).view(-1, *self.y.shape)

    def log_density(self, coordinates: Tensor, logits: Tensor) -> Tensor:
        """Return each chain's log density (C,) at `coordinates` (C·K, M), given their `logits`."""
        if self.num_outputs == 1:
            fits = logsigmoid(logits * self._signed_y) @ self.counts.mT
        else:
            fits = logits.log_softmax(1).flatten(1)[:, None] @ self._counted_y
        return fits.flatten() - self.by_chain((coordinates @ self.normal_prior).square()) / 2

    def gradient(self, coordinates: Tensor, logits: Tensor) -> Tensor:
        """Return the gradient (C·K, M) of `log_density` at `coordinates`, given their `logits`."""
        errors = probabilities(logits, 1).sub_(self.y).mul_(self.counts).flatten(0, 1)
        pull = coordinates @ self.normal_prior @ self.normal_prior.T
        return pull.addmm_(errors, self.basis.T).neg_()

    def curvatures(self, coordinates: Tensor) -> Tensor:
        """Return each row's π(1 − π) at `coordinates`, as a mean (n,) over chains and outputs.

        π is the predicted probability, and π(1 − π) the second derivative of the row's loss in its
        logit.
        """
        chances = probabilities(self.logits(coordinates), 1)
        return (chances * (1 - chances)).mean((0, 1))

    @cached_property
    def _signed_y(self) -> Tensor:
        """The classes of a single logit as ±1, shaped (1, n)."""
        return 2 * self.y - 1

    @cached_property
    def _counted_y(self) -> Tensor:
        """The one-hot classes times the rows' counts, as columns (1 or C, K·n, 1)."""
        return (self.y * self.counts).flatten(1)[:, :, None]


@dataclass(frozen=True)
class Metric:
    """White coordinates, in which the cross-entropy's Hessian is about the identity.

    They are chosen so that the q unpenalized terms and the m directions of the spike, which is the
    Gaussian prior on every feature's small effect, are all independent under the approximation.
    """

    whiten: Tensor  # (M, M) from the target's coordinates to these
    color: Tensor  # (M, M) and back
    cross_entropy: CrossEntropy  # on these coordinates
    risk: Risk  # the squared error of a Gaussian model on the last m of them, with unit noise

    @classmethod
    def of(
        cls, entropy: CrossEntropy, columns: Tensor, spike_variances: Tensor, curvatures: Tensor
    ) -> "Metric":
        """Make the metric whose Hessian weights the rows by `curvatures` (n,).

        `columns` (p + 1, m) is Φᵀ over a row of zeros, and `spike_variances` (H,) are the values
        that the spike's variance τ² may take. The unpenalized block of the Hessian is factored
        first. Its Schur complement is then diagonalized in the scale of the spike's prior, so that
        the rows of Φ are orthogonal in the white coordinates too.
        """
        basis, q = entropy.basis, entropy.num_unpenalized
        hessian = basis * (entropy.mean_counts * curvatures) @ basis.T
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
        white = replace(entropy, basis=color @ basis, normal_prior=color @ entropy.normal_prior)
        risk = Risk.of(columns @ forward, torch.zeros_like(spectrum), spike_variances, spectrum)
        return cls(whiten, color, white, risk.with_tables())


def probabilities(logits: Tensor, dim: int) -> Tensor:
    """Return the sigmoid of `logits` if there is one along `dim`, and else their softmax."""
    return logits.sigmoid() if logits.shape[dim] == 1 else logits.softmax(dim)
