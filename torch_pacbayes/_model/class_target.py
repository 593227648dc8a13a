"""The posterior of a classifier: P(y | x) is the sigmoid of one logit, or the softmax of K logits.

Each logit, or *output*, has its own coefficients θ = s + b: a sparse *slab* s in an ℓ1 ball of
radius R, and a small Gaussian *spike* b on every feature. All outputs share the spike's scale τ.
The tensors of C chains have C·K entries on their first axis: entry c·K + k is output k of chain c.
Φ is the matrix of features, *compressed* from n rows to m orthogonal ones with the same Gram
matrix.

Where the classes can be separated only the prior holds the coefficients, so its tails are lighter
than in regression: R is Pareto(3, R₀), and the unpenalized terms (the intercept and the
always-included features) are normal.

A *jump* is a sampler's move that changes the support, the set of features on which s is not zero.
Jumps need a Gaussian likelihood. So `ClassTarget.approximation` makes a Gaussian target on which to
propose them, and a Metropolis test corrects the result.

The diagnostics follow the predictions on a few hundred training rows, the *watched rows*.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .._design.design import Design
from .._inputs.labels import Label
from .._support.messages import Auto, listed
from .cross_entropy import CrossEntropy, Metric, probabilities
from .prior import SubsetPrior, is_present
from .risk import Draws, Risk, combine
from .target import GaussianTarget, Hyperparameters, Target

LEAST_RADIUS, RADIUS_TAIL = 4.0, 3.0  # R₀ on standardized features, and ν, in R ~ Pareto(ν, R₀)
_UNPENALIZED_DEVIATION = 10.0  # of the intercept, and of each always-included direction, in logits

# The values of τ² are a geometric ladder, whose steps are called rungs. An approximation with the
# precision β needs τ²β on the ladder too, so spare rungs of probability 0 follow the prior's last.
RUNGS_A_DECADE, SPARE_RUNGS = 4, 14
_NUM_RUNGS = 19
# Variances that the spike adds to a logit: the least, and that from which the prior falls off.
_LOWEST_RUNG, _KNEE = 0.1, 30.0

_WATCHED_ROWS = 512  # the most training rows on which the diagnostics follow the predictions
_SURE_LOGIT = 5.0  # chains need not agree on how far a logit is beyond this
_LEAST_LOGIT_VARIANCE = 0.05  # nor on a difference whose square is well under this
_NO_NOISE = 1e-12  # the noise variance of the stored form, beside the least variance of its spike


@dataclass(frozen=True, kw_only=True)
class ClassTarget(Target):
    """The posterior of all the outputs of a classifier, given n training rows."""

    cross_entropy: CrossEntropy
    columns: Tensor  # (p + 1, m) Φᵀ, and a row of zeros for the unused entries of sparse vectors
    spectrum: Tensor  # (m,) the squared norm of each of those rows
    spike_variances: Tensor  # (H,) the ladder of τ², after a first entry of 0
    curvatures: Tensor  # (n,) the rows' weights in the `metric`, which a run sets as it warms up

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
        mean_square = spectrum.sum() / statistics.num_samples
        variances, spike_prior = _ladder_and_prior(given.spike_scale, mean_square)
        squares = statistics.features.mean_square[statistics.features.kept]
        unit = math.sqrt(float(squares[squares > 0].median())) if len(used) else 1.0

        basis = torch.cat([rows.unpenalized, rows.basis[:, used]], dim=1).T / classes.weights.sqrt()
        normal = basis.new_zeros(len(basis), rows.unpenalized.shape[1]).fill_diagonal_(1)
        normal /= _UNPENALIZED_DEVIATION * math.sqrt(basis.shape[1])
        counts = classes.counts[None, None]
        if given.inverse_temperature != "auto":
            counts = given.inverse_temperature / statistics.num_samples * counts
        return cls(
            prior=SubsetPrior.of(design, given.size_ratio),
            spike_prior=spike_prior,
            residual_dof=statistics.residual_dof,
            radius=LEAST_RADIUS / unit if given.radius == "auto" else float(given.radius),
            learns_radius=given.radius == "auto",
            radius_tail=RADIUS_TAIL,
            cross_entropy=CrossEntropy(basis.contiguous(), classes.y, counts, normal),
            columns=design.compressed.columns[:, used].contiguous(),
            spectrum=spectrum,
            spike_variances=variances,
            curvatures=torch.ones_like(classes.counts),
        )

    @property
    def num_outputs(self) -> int:
        """The number K of logits: 1 under a sigmoid, and one for each class under a softmax."""
        return self.cross_entropy.num_outputs

    @property
    def bytes_per_chain(self) -> int:
        """A rough bound on the memory of a chain's moves, which hold all its logits as well."""
        return super().bytes_per_chain + 40 * self.cross_entropy.y.numel()

    @cached_property
    def metric(self) -> Metric:
        """The coordinates that whiten the cross-entropy, if the rows have these `curvatures`."""
        return Metric.of(self.cross_entropy, self.columns, self.spike_variances, self.curvatures)

    def approximation(self, y: Tensor) -> GaussianTarget:
        """Make the Gaussian target of `y` (C·K, m) in the metric's coordinates, under this prior.

        Each output of each chain is one chain of the result, with its own row of `y`. The moves
        take each chain's precision β from its state.
        """
        return self._gaussian(self.metric.risk.with_y(y), precision=1.0)

    def stored_form(self) -> GaussianTarget:
        """Return a Gaussian target without noise, in whose terms a classifier's draws are stored.

        Saved models and checkpoints store draws in the same way for every likelihood. A stored draw
        has its slab but not its spike, whose law follows from the draw's y and its precision β. A
        classifier's draw fixes Φθ exactly. So that draw is stored with Φθ as its y, and with a β so
        large that the Gaussian model must fit that y. The formulas of regression then give the
        right law of the spike. A regression's spike has the variance τ²/β, so the ladder is
        multiplied by β.

        No move is made on this form.
        """
        return self._stored_form

    @cached_property
    def _stored_form(self) -> GaussianTarget:
        """The result of `stored_form`, made once so that all the logits share its cached tables."""
        variances, spectrum = self.spike_variances, self.spectrum
        precision = 1 / _NO_NOISE
        if self.has_spike:
            precision = max(precision, precision / float(variances[1] * spectrum.min()))
        risk = Risk.of(self.columns, 0 * spectrum, precision * variances, spectrum)
        return self._gaussian(risk, precision)

    def fitted_values(self, draws: Draws) -> tuple[Tensor, Tensor | float]:
        """Return the probabilities (C·K, draw, rows) on the watched rows, which a draw fixes.

        The error of a fit is measured in probabilities, since a logit far from 0 hardly matters.
        """
        logits = self._watched_logits(draws).unflatten(0, (-1, self.num_outputs))
        return probabilities(logits, 1).flatten(0, 1), 0.0

    def compared_predictions(self, draws: Draws) -> tuple[Tensor, Tensor | float]:
        """Return the watched rows' logits, clamped where a class is sure, and a least variance."""
        return self._watched_logits(draws).clamp(-_SURE_LOGIT, _SURE_LOGIT), _LEAST_LOGIT_VARIANCE

    def centered(self, draws: Draws) -> Draws:
        """Remove what a softmax's outputs share of the spike and of the unpenalized terms.

        `draws` is (C·K, draw). Adding the same amount to every logit changes no probability. So
        only the prior bounds that shared part, which would widen every interval if it were left in.
        """
        if self.num_outputs == 1:
            return draws
        assert draws.y is not None and draws.unpenalized_fits is not None

        def shared(values: Tensor) -> Tensor:
            """Replace each output's `values` (C·K, ...) by their mean over the chain's outputs."""
            return self.cross_entropy.by_output(values.unflatten(0, (-1, self.num_outputs)).mean(1))

        flat = draws.flat()
        spike = draws.y - combine(self.columns, flat.index, flat.slab).view_as(draws.y)
        unpenalized_fits = draws.unpenalized_fits - shared(draws.unpenalized_fits)
        return replace(draws, y=draws.y - shared(spike), unpenalized_fits=unpenalized_fits)

    def _watched_logits(self, draws: Draws) -> Tensor:
        """Return the logits (..., rows) of `draws` on some evenly spaced training rows."""
        basis = self.cross_entropy.basis
        watched = basis[:, :: basis.shape[1] // _WATCHED_ROWS + 1]
        return draws.logit_coordinates(self.columns) @ watched

    def _gaussian(self, risk: Risk, precision: float) -> GaussianTarget:
        """Make a Gaussian target with the squared error `risk`, a fixed β, and this prior."""
        shared = {field.name: getattr(self, field.name) for field in fields(Target)}
        return GaussianTarget(risk=risk, precision=precision, **shared)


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


def _ladder_and_prior(scale: float | Auto, mean_square: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values (H,) that τ² may take, from 0 up, and their prior probabilities.

    `mean_square` is the mean squared norm of a row of features, so the spike adds the variance
    h = τ²·`mean_square` to a logit. If `scale` is "auto", half of the prior is on h = 0, and the
    rest on h from 0.1 to 3000, with the odds max(1, h/30)^(−3/2). A number fixes τ.
    """
    if scale == 0 or mean_square == 0:
        return mean_square.new_zeros(1), mean_square.new_ones(1)
    count = _NUM_RUNGS if scale == "auto" else 1
    rungs = torch.arange(count + SPARE_RUNGS, dtype=mean_square.dtype, device=mean_square.device)
    steps = 10 ** (rungs / RUNGS_A_DECADE)
    odds = ((_LOWEST_RUNG * steps / _KNEE).clamp_min(1) ** -1.5).where(rungs < count, 0.0)
    if scale != "auto":
        return pad(scale**2 * steps, (1, 0)), pad(odds, (1, 0))
    prior = pad(odds / odds.sum() / 2, (1, 0), value=0.5)
    return pad(_LOWEST_RUNG * steps / mean_square, (1, 0)), prior
