"""The posterior of a classifier: P(y | x) is the sigmoid of one logit, or the softmax of K logits.

Each feature has a coefficient in every logit, or *output*. A softmax does not see what its outputs
have in common, so there a feature's K coefficients sum to zero, and have d = K − 1 dimensions. A
single logit has d = 1.

The coefficients are θ = s + b. The *slab* s is zero outside one *support* J of k features, which
all the outputs share, and is uniform in the ball Σ_j ‖s_j‖₂ ≤ R. For one logit that is the ℓ1 ball.
The *spike* b ~ N(0, τ²) is a small effect of every feature. Where the classes can be separated only
the prior holds the coefficients, so its tails are lighter than in regression: R is Pareto(3, R₀),
and the unpenalized terms (the intercept and the always-included features) are normal.

Φ is the matrix of features, *compressed* from n rows to m orthogonal ones with the same Gram
matrix. A classifier's `Draws` have a dimension for the outputs before the last one of `slab`, `y`
(which is Φθ) and `unpenalized_fits`. Their `spike_index` says whether there is a spike at all, and
their `precision` is the target's `spike_variance` over τ².
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self, cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .._design.design import Design
from .._inputs.labels import Label
from .._support.messages import listed
from .cross_entropy import CrossEntropy, Metric, probabilities
from .prior import SubsetPrior, is_present
from .risk import Draws, Risk
from .target import GaussianTarget, Hyperparameters, Target

LEAST_RADIUS, RADIUS_TAIL = 4.0, 3.0  # R₀ on standardized features, and ν, in R ~ Pareto(ν, R₀)
_UNPENALIZED_DEVIATION = 10.0  # of the intercept, and of each always-included direction, in logits
# A learned spike adds a variance h to a logit. The prior of log h is flat between the first two of
# these, and falls beyond them as h to the power of minus the third.
_FAINTEST, _KNEE, _SPIKE_TAIL = 1e-4, 30.0, 1.5
_COLD_SPIKE = 100.0  # the h whose mode a cold posterior has: a logit may well be ±10
MIDDLING_WORK, _COSTLY_WORK = 3e6, 2e7  # multiplications in one chain's logits
NUM_FOLDS = 4

# The diagnostics follow the predictions on at most so many training rows, and logits in all.
_WATCHED_ROWS, _WATCHED_LOGITS = 512, 1024
_SURE_LOGIT = 5.0  # chains need not agree on how far a logit is beyond this
_LEAST_LOGIT_VARIANCE = 0.05  # nor on a difference whose square is well under this
_NO_NOISE = 1e-12  # the noise variance of the stored form, beside the least variance of its spike


@dataclass(frozen=True, kw_only=True)
class ClassTarget(Target):
    """The posterior of all the outputs of a classifier, given n training rows."""

    cross_entropy: CrossEntropy
    columns: Tensor  # (p + 1, m) Φᵀ, and a row of zeros for the unused entries of sparse vectors
    spectrum: Tensor  # (m,) the squared norm of each of those rows
    spike_variance: float  # τ², or if that is learned the value at which h is 1
    learns_spike: bool
    counts: Tensor  # (n,) the rows' weights, times any λ/n that the user gave
    # Above 1, the free chains have so many times the λ, a fixed spike, and no slab. See `cooled`.
    coldness: float = 1.0
    folds: Tensor | None = None  # (n,) in a validation, where each chain leaves one fold out
    # What a run sets as it warms up: the rows' curvatures, and the metric that they give.
    curvatures: Tensor | None = None
    metric: Metric = field(default=cast(Metric, None), repr=False)

    @classmethod
    def of(cls, design: Design, response: int, given: Hyperparameters) -> "ClassTarget":
        """Make the target of the classes in `design`, which holds the prepared training rows.

        One target serves all the outputs, so `response` is not used. A given inverse temperature λ
        raises the likelihood to the power λ/n.
        """
        assert design.compressed and design.gathered and design.classes
        statistics, rows, classes = design.statistics, design.gathered, design.classes
        used = is_present(design.compressed.spectrum).nonzero()[:, 0]
        spectrum = design.compressed.spectrum[used]
        squares = statistics.features.mean_square[statistics.features.kept]
        unit = math.sqrt(float(squares[squares > 0].median())) if len(used) else 1.0
        has_spike = given.spike_scale != 0 and len(used) > 0
        variance = statistics.num_samples / (float(spectrum.sum()) or 1.0)
        if given.spike_scale not in ("auto", 0):
            variance = float(given.spike_scale) ** 2

        basis = torch.cat([rows.unpenalized, rows.basis[:, used]], dim=1).T / classes.weights.sqrt()
        normal = basis.new_zeros(len(basis), rows.unpenalized.shape[1]).fill_diagonal_(1)
        normal /= _UNPENALIZED_DEVIATION * math.sqrt(basis.shape[1])
        counts = classes.counts
        if given.inverse_temperature != "auto":
            counts = given.inverse_temperature / statistics.num_samples * counts
        return cls(
            prior=SubsetPrior.of(design, given.size_ratio),
            spike_prior=basis.new_tensor([0.0, 1.0] if has_spike else [1.0]),
            residual_dof=statistics.residual_dof,
            radius=LEAST_RADIUS / unit if given.radius == "auto" else float(given.radius),
            learns_radius=given.radius == "auto",
            radius_tail=RADIUS_TAIL,
            cross_entropy=CrossEntropy(basis.contiguous(), classes.y, counts[None, None], normal),
            columns=design.compressed.columns[:, used].contiguous(),
            spectrum=spectrum,
            spike_variance=variance,
            learns_spike=has_spike and given.spike_scale == "auto",
            counts=counts,
        )

    @property
    def num_outputs(self) -> int:
        """The number K of logits: 1 under a sigmoid, and one for each class under a softmax."""
        return len(self.cross_entropy.y)

    @property
    def dimension(self) -> int:
        """The number d of directions in which a feature's K coefficients can vary."""
        return max(1, self.num_outputs - 1)

    @property
    def bytes_per_chain(self) -> int:
        """A rough bound on the memory of a chain: its moves on all its logits, and its draws."""
        logits, coordinates = self.cross_entropy.y.numel(), len(self.cross_entropy.basis)
        return 40 * logits + self.num_outputs * (20 * self.num_features + 4000 * coordinates)

    @property
    def work(self) -> int:
        """The multiplications that one chain's logits take."""
        return self.cross_entropy.y.numel() * len(self.cross_entropy.basis)

    @property
    def is_costly(self) -> bool:
        """Whether the logits take so long that a run should make do with fewer of them."""
        return self.work > _COSTLY_WORK

    def num_pinned(self, num_chains: int) -> int:
        """Count the chains that give the inclusion: none in a validation, and few if they cost."""
        count = super().num_pinned(num_chains) if self.folds is None else 0
        return min(count, max(4, num_chains // 3)) if self.work > MIDDLING_WORK else count

    def cooled(self, coldness: float) -> "ClassTarget":
        """Return the target whose free chains sample a dense posterior, at `coldness` times the λ.

        Where the classes separate, a learned R or τ grows until every draw separates them too, at
        any λ. So there is no slab, and the spike is fixed. Its variance is divided by `coldness`
        too, as a regression's is. The mode then stays, and the draws close in on it.
        """
        variance = self.spike_variance * _COLD_SPIKE / coldness
        return replace(self, coldness=coldness, spike_variance=variance, learns_spike=False)

    def cold_mode(self) -> tuple[Tensor, Tensor]:
        """Return the mode of the cold posteriors, and about the variances around it at λ = n.

        Both are coordinates (1, K, M), or in a validation one for each fold.
        """
        counts = self.counts * self._is_seen(1 if self.folds is None else NUM_FOLDS)
        entropy = replace(self.cross_entropy, counts=counts)
        variance = self.spike_variance * (_COLD_SPIKE if self.coldness == 1 else self.coldness)
        precisions = torch.cat([entropy.normal_prior.diagonal() ** 2, 1 / variance / self.spectrum])
        return entropy.fast().mode(self.baseline().expand(len(counts), -1, -1), precisions)

    def baseline(self) -> Tensor:
        """Return the coordinates (1, K, M) that predict the classes' overall shares."""
        entropy = self.cross_entropy
        shares = entropy.y @ self.counts / self.counts.sum()
        logits = shares.logit() if len(shares) == 1 else shares.log() - shares.log().mean()
        intercept = entropy.basis[0, 0]  # the same in every row, and zero if none is fitted
        first = (logits / intercept).where(intercept > 0, 0.0)
        return pad(first[None, :, None], (0, len(entropy.basis) - 1))

    def of_chains(self, chains: slice) -> Self:
        """Return the target whose metric is that of some of the chains."""
        metric = self.metric
        entropy = replace(metric.cross_entropy, counts=metric.cross_entropy.counts[chains])
        own = {"centers": metric.centers[chains], "diagonal": metric.diagonal[chains]}
        other = copy.copy(self)  # which keeps the cached tables
        vars(other)["metric"] = replace(metric, cross_entropy=entropy, **own)
        return other

    def _is_seen(self, num_chains: int) -> Tensor:
        """Mark the rows (C, 1, n) that each chain sees, which are all but a validation's fold."""
        own = torch.arange(num_chains, device=self.counts.device)[:, None, None] % NUM_FOLDS
        return own != (-1 if self.folds is None else self.folds)

    def for_chains(self, pinned: Tensor, curvatures: Tensor) -> "ClassTarget":
        """Return the target with each chain's counts, and the metric of these `curvatures`.

        `pinned` (C,) marks the chains that give the inclusion. `curvatures` (2, K, n) are the means
        of the first and of the last chain's group.
        """
        coldness = torch.where(pinned, 1.0, self.coldness)[:, None, None]
        counts = self.counts * coldness * self._is_seen(len(pinned))
        entropy, groups = replace(self.cross_entropy, counts=counts), (pinned != pinned[0]).long()
        weights = curvatures * self.counts * coldness[[0, -1]]
        metric = Metric.of(entropy, self.columns, weights, groups)
        return replace(self, cross_entropy=entropy, curvatures=curvatures, metric=metric)

    def log_prior(self, size: Tensor, norm: Tensor) -> Tensor:
        """Return the log prior density of a slab on k = `size` features, with Σ_j ‖s_j‖₂ = `norm`.

        The ball's volume is (d!·V)ᵏ·Rᵏᵈ/(kd)!, where V is that of the unit ball in d dimensions. A
        learned R is integrated out. The features' prior weights are left for the caller to add.
        """
        log_density = self.log_heights[size]
        if not self.learns_radius:
            return log_density.masked_fill(norm > self.radius * (1 + 1e-12), -math.inf)
        power = self.dimension * size + self.radius_tail
        return log_density - power * (norm / self.radius).clamp_min(1).log()

    @cached_property
    def log_heights(self) -> Tensor:
        """That log density at the centre of the ball, for each size up to one that is too large."""
        d, like = self.dimension, self.spectrum
        size = torch.arange(self.prior.max_size + 2, dtype=like.dtype, device=like.device)
        log_unit = math.lgamma(d + 1) + d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
        log_volume = size * (log_unit + d * math.log(self.radius)) - torch.lgamma(size * d + 1)
        log_heights = self.prior.log_subset(size) - log_volume
        return log_heights - self.learns_radius * torch.log(size * d + self.radius_tail)

    def log_spike_prior(self, variance: Tensor) -> Tensor:
        """Return the log prior density of log τ², up to a constant, at τ² = `variance`.

        A chain without a spike gets 0.
        """
        added = (variance / self.spike_variance).where(variance > 0, 1.0)
        log_density = -_SPIKE_TAIL * (added / _KNEE).clamp_min(1).log()
        return log_density.masked_fill(added < _FAINTEST, -math.inf)

    def stored_form(self) -> GaussianTarget:
        """Return a Gaussian target without noise, in whose terms a classifier's draws are stored.

        Saved models store draws in the same way for every likelihood. A stored draw has its slab
        but not its spike, whose law follows from the draw's y and its precision β. A classifier's
        draw fixes Φθ exactly. So that draw is stored with Φθ as its y, and with a β so large that
        the Gaussian model must fit that y. The formulas of regression then give the right law of
        the spike. No move is made on this form.
        """
        return self._stored_form

    @cached_property
    def _stored_form(self) -> GaussianTarget:
        """The result of `stored_form`, made once so that all the logits share its cached tables."""
        spectrum = self.spectrum
        precision = 1 / _NO_NOISE / min([1.0, *spectrum[:1].tolist()])
        grid = spectrum.new_tensor([0.0, precision][: len(self.spike_prior)])
        risk = Risk.of(self.columns, 0 * spectrum, grid, spectrum)
        shared = {field.name: getattr(self, field.name) for field in fields(Target)}
        return GaussianTarget(risk=risk, precision=precision, **shared)

    def by_output(self, draws: Draws) -> Iterator[Draws]:
        """Yield the `draws` (chain, draw) of each output, in the stored form."""
        assert draws.y is not None and draws.unpenalized_fits is not None
        precision = self.stored_form().precision / self.spike_variance * draws.precision
        parts = (each.unbind(2) for each in (draws.slab, draws.y, draws.unpenalized_fits))
        for slab, y, terms in zip(*parts, strict=True):
            yield replace(draws, slab=slab, precision=precision, y=y, unpenalized_fits=terms)

    def fitted_values(self, draws: Draws) -> tuple[Tensor, Tensor | float]:
        """Return all the classes' probabilities (chain, draw, K·rows) on some training rows.

        The error of a fit is measured in probabilities, since a logit far from 0 hardly matters.
        """
        return probabilities(self._watched_logits(draws), 2).flatten(2), 0.0

    def compared_predictions(self, draws: Draws) -> tuple[Tensor, Tensor | float]:
        """Return those rows' log odds, clamped where a class is sure, and a least variance."""
        odds = self.fitted_values(draws)[0].logit().clamp(-_SURE_LOGIT, _SURE_LOGIT)
        return odds, _LEAST_LOGIT_VARIANCE

    def _watched_logits(self, draws: Draws) -> Tensor:
        """Return the logits (..., K, rows) of `draws` on some evenly spaced training rows."""
        basis, count = self.cross_entropy.basis, _WATCHED_LOGITS // self.num_outputs + 16
        watched = basis[:, :: basis.shape[1] // min(_WATCHED_ROWS, count) + 1]
        return draws.logit_coordinates(self.columns) @ watched


def sigmoid_outputs(classes: Sequence[Label], indices: Tensor) -> Tensor:
    """Turn the rows' class `indices` (n,) into the 0 or 1 (n, 1) that a single logit fits."""
    if len(classes) > 2:
        raise ValueError(
            f'likelihood="bernoulli" takes two classes, but y has {len(classes)}: '
            f'{listed(classes)}. Use likelihood="categorical" (in train, '
            "model.likelihood=categorical)."
        )
    return indices[:, None]


def softmax_outputs(classes: Sequence[Label], indices: Tensor) -> Tensor:
    """Turn the rows' class `indices` (n,) into the one-hot rows (n, K) that a softmax fits."""
    return one_hot(indices, len(classes))
