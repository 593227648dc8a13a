"""The summary of a fit: all that is kept of its posterior, and its way back to the user's units.

The samplers see a reduced problem for each *response* (a column of y, or a logit of a classifier).
Features and y are standardized, and only the *kept* features remain: those that vary and may be
selected. The *unpenalized terms*, which are the intercept and the always-included features, are
projected out. With B and c the least-squares fits of the kept features and of y on the
always-included ones, a regression's always-included coefficients are normal around c − Bθ, given
the kept features' coefficients θ.

A response's `Estimate` is the posterior of that reduced problem. `summarize` gathers the estimates
into a `Summary`, whose methods undo the reduction. Shapes count t responses and p features.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.design import Design
from .._design.rows import Background
from .._design.statistics import AlwaysIncluded, Groups, Statistics
from .._inputs.labels import Label
from .._inputs.scaling import Scaling
from .._model.target import Target
from .._support.messages import ConvergenceWarning, listed, response_prefix, warn
from .._support.tensors import normal
from .estimate import Estimate, Points, empty_estimate

HELD_OUT_OUTLIERS = "held_out_outliers"
"""The one kind of finding whose rows are those of the calibration, and not those of the fit."""

_ALL = slice(None)
# The noise that a constant y is given, relative to its size, so that intervals have a width.
_CONSTANT_NOISE = 1e-6
_ONLY_INTERCEPT = (
    "Every feature is constant, or has a prior weight of 0, so only the intercept is fitted."
)


@dataclass(frozen=True)
class Finding:
    """One way in which the data do not suit the model, as the check of the model found it."""

    kind: str  # a name for programs, such as "outliers"
    fault: str  # what is wrong, in sentences
    # The rows that show it, the worst first, by their places among all that the user gave.
    rows: tuple[int, ...] = field(default=(), kw_only=True)
    remedy: str

    def message(self, counting: str = "(counting from 0)") -> str:
        """Return the text of the warning, with `counting` after the numbers of any rows."""
        if not self.rows:
            return f"{self.fault} {self.remedy}"
        place = f"{'row' if len(self.rows) == 1 else 'rows'} {listed(self.rows)}"
        return f"{self.fault} See {place} {counting}. {self.remedy}"


@dataclass(frozen=True)
class Outcome:
    """The estimate for one response, and the warning that its sampler's run ended with, if any."""

    response: int
    estimate: Estimate
    warning: str | None


@dataclass(frozen=True)
class Summary:
    """Everything that a posterior holds, and so everything that is saved of it.

    Results are in the units that the features had before standardizing, and over all p of them. A
    constant column gets zeros.
    """

    estimates: tuple[Estimate, ...]  # one for each response, over the kept features
    features: Scaling
    responses: Scaling
    always_included: AlwaysIncluded
    intercept_share: float  # the intercept's variance over the noise's: 1/Σw, or 0 without one
    feature_names: tuple[str, ...]
    response_names: tuple[str, ...] | None
    is_double: bool  # whether results are given in float64 rather than float32
    takes_log: bool = False  # whether the responses are log y
    findings: tuple[Finding, ...] = ()
    # (t, 2, knots): standardized predictions, and the noise's standard deviation at each. It is
    # None for a classifier, or if the noise was not checked.
    noise_profiles: Tensor | None = None
    scores: Tensor | None = None  # (t, held-out rows) rising, after a conformal calibration
    groups: Groups = field(kw_only=True)  # the features that are reported on together
    # A sample of the inputs, for plots of effects, if a module made the features from a table.
    background: Background | None = None
    classes: tuple[Label, ...] | None = None  # of a classifier, whose responses are its logits
    temperature: float = 1.0  # that divides its log probabilities, from a pilot or a calibration

    @property
    def response_labels(self) -> Sequence[Any]:
        """Return each response's name or else its number, or the class that a logit is for."""
        if self.classes:  # two classes may have one logit, which is the second's
            return self.classes[-len(self.estimates) :]
        return self.response_names or range(len(self.estimates))

    def prefix(self, response: int) -> str:
        """Return what starts a message about one response, which is "" if it is the only one."""
        if self.classes and len(self.estimates) > 1:
            return f"Class {self.classes[response]!r}: "
        return response_prefix(response, len(self.estimates))

    def mean(self) -> Tensor:
        """Return the mean of each coefficient, as (t, p)."""
        means, always = torch.stack([each.mean for each in self.estimates]), self.always_included
        return self._over_all_features(means, always.fits.T - means @ always.slopes.T) * self._units

    def std(self) -> Tensor:
        """Return the standard deviation of each coefficient, as (t, p)."""
        points = self._always_included_points
        variances = [
            each.variance_at(points) + each.scatter_draws.mean() * points.leverage
            for each in self.estimates
        ]
        kept = torch.stack([each.std for each in self.estimates])
        return self._over_all_features(kept, torch.stack(variances).sqrt()) * self._units

    def inclusion(self, *, shared: bool = False) -> Tensor:
        """Return each feature's inclusion probability (t, p), which is 1 if it is always included.

        With `shared` it is the total of the feature and the similar ones whose effect it shares.
        """
        kept = [each.shared_inclusion if shared else each.inclusion for each in self.estimates]
        ones = torch.ones_like(self.always_included.fits.T)
        return self._over_all_features(torch.stack(kept), ones)

    def noise_variance(self) -> Tensor:
        """Return the noise variance of each response, as (t,)."""
        variances = torch.stack([each.noise_variance for each in self.estimates])
        return variances * self.responses.scale.square()

    def interval(self, level: float) -> Tensor:
        """Return the central credible interval of each coefficient, as (2, t, p)."""
        kept = torch.stack([each.coefficient_interval(level) for each in self.estimates], dim=1)
        points = self._always_included_points
        always = torch.stack([each.interval_at(points, level) for each in self.estimates], dim=1)
        return self._over_all_features(kept, always + self.always_included.fits.T) * self._units

    def draws(
        self, response: int, select: Callable[[Tensor], Tensor], stride: int = 1
    ) -> dict[str, Tensor]:
        """Draw a response's "coef", "intercept" and, in a regression, "noise_variance".

        Each is (chain, draw, ...), from one in `stride` of the kept draws, and is the same at every
        call. The coefficients are made in chunks (N, p), and only what `select` returns for a chunk
        is kept, since all the coefficients at once may not fit in memory.
        """
        estimate, always = self.estimates[response].thinned(stride), self.always_included
        generator = torch.Generator(estimate.mean.device).manual_seed(response)
        shape, scatter = estimate.noise_draws.shape, estimate.scatter_draws.flatten().sqrt()
        # The unpenalized terms in orthonormal coordinates, the intercept first.
        white = normal(generator, scatter, len(scatter), always.rank + 1) * scatter[:, None]
        if estimate.draws.unpenalized_fits is not None:
            white += estimate.draws.unpenalized_fits.flatten(0, 1)
        fits = always.fits[:, response] + white[:, 1:] @ always.root.T
        coefficients, offsets = [], []
        for part, kept in estimate.coefficient_draws(generator):
            theta = self._over_all_features(kept, fits[part] - kept @ always.slopes.T)
            theta *= self._units[response]
            coefficients.append(select(theta))
            offsets.append(theta @ self.features.center)
        center, scale = self.responses.center[response], self.responses.scale[response]
        intercepts = center - torch.cat(offsets) + scale * self.intercept_share**0.5 * white[:, 0]
        noise = {} if self.classes else {"noise_variance": estimate.noise_draws * scale.square()}
        drawn = torch.cat(coefficients).unflatten(0, shape)
        return {"coef": drawn, "intercept": intercepts.view(shape)} | noise

    def as_points(self, features: Tensor, chosen: Tensor | slice = _ALL) -> tuple[Points, Tensor]:
        """Reduce new rows of `features` (n, p) to the points at which an `Estimate` predicts.

        They are standardized, and the always-included features are projected out, as the training
        rows were. `chosen` picks some of the kept features. Also returns the offsets (n, t) that
        the fit of y on the always-included features adds to each standardized prediction.
        """
        always = self.always_included
        projected_out = self.features.apply_to(features, always.index)
        kept = self.features.apply_to(features, self.features.kept[chosen])
        kept.addmm_(projected_out, always.slopes[:, chosen], alpha=-1)
        loadings = pad(projected_out @ always.root, (1, 0), value=self.intercept_share**0.5)
        return Points(kept, loadings), projected_out @ always.fits

    @property
    def _always_included_points(self) -> Points:
        """Express the always-included coefficients, less their fits c, as linear functions of θ."""
        return Points(-self.always_included.slopes, pad(self.always_included.root, (1, 0)))

    @property
    def _units(self) -> Tensor:
        """Return the factors (t, p) that take standardized coefficients to the user's units."""
        return self.responses.scale[:, None] / self.features.scale

    def _over_all_features(self, kept: Tensor, always: Tensor) -> Tensor:
        """Lay out values of the kept and the always-included features as (..., p), among zeros."""
        full = kept.new_zeros(*kept.shape[:-1], len(self.features.center))
        full.index_copy_(-1, self.features.kept, kept)
        return full.index_copy_(-1, self.always_included.index, always)


def summarize(
    design: Design, targets: Mapping[int, Target], outcomes: Sequence[Outcome], temperature: float
) -> Summary:
    """Gather the `outcomes` of the sampler's runs into a summary, and give the fit's warnings.

    `design` holds the prepared training rows, and `targets` the density that was sampled for each
    response. A response that was not sampled gets an estimate of the unpenalized terms alone.
    """
    statistics = design.statistics
    responses = range(len(statistics.responses.scale))
    sampled = {outcome.response: outcome.estimate for outcome in outcomes}
    summary = Summary(
        estimates=tuple(sampled.get(t) or _empty_estimate(statistics, t) for t in responses),
        features=statistics.features,
        responses=statistics.responses,
        always_included=statistics.always_included,
        intercept_share=statistics.intercept_share,
        feature_names=design.feature_names,
        response_names=design.rows.source.response_names,
        is_double=statistics.is_double,
        takes_log=design.rows.source.takes_log,
        groups=statistics.groups,
        background=design.background,
        classes=design.classes.labels if design.classes else None,
        temperature=temperature,
    )
    unmixed = {each.response: each.warning for each in outcomes if each.warning}
    if design.classes:
        _warn_of_classifier(summary, unmixed)
    else:
        _warn_of_regression(summary, targets, unmixed)
    if design.gathered is None:
        return summary
    return _with_latents(summary, design.gathered.numbers, design.rows.num_given)


def _empty_estimate(statistics: Statistics, response: int) -> Estimate:
    """Return the estimate for a response that is constant, or has no kept feature to explain it."""
    scaling, dof = statistics.responses, statistics.residual_dof
    if response in scaling.kept:
        noise_variance = scaling.mean_square[response] * statistics.num_samples / dof
    else:
        size = abs(float(scaling.center[response])) or 1.0
        noise_variance = scaling.center.new_tensor((_CONSTANT_NOISE * size) ** 2)
    return empty_estimate(statistics.num_features, noise_variance, dof)


def _warn_of_regression(
    summary: Summary, targets: Mapping[int, Target], unmixed: Mapping[int, str]
) -> None:
    """Warn of each response that had nothing to fit, did not converge, or was fitted too exactly.

    `unmixed` has the sampler's warning for each response whose chains did not converge.
    """
    for t, estimate in enumerate(summary.estimates):
        prefix = summary.prefix(t)
        if t not in summary.responses.kept:
            warn(f"{prefix}y is constant, so only the intercept is fitted.")
        elif t not in targets and not len(summary.always_included.index):
            warn(prefix + _ONLY_INTERCEPT)
        if t in unmixed:
            warn(prefix + unmixed[t], ConvergenceWarning)
        if t in targets and targets[t].is_at_floor(float(estimate.noise_variance)):
            warn(
                f"{prefix}The features fit y as closely as this sampler's rounding can tell, so "
                f"noise_variance ({summary.noise_variance()[t]:.3g}) is a floor and not an "
                "estimate, and smaller effects go unseen. If one huge effect hides the rest, "
                "subtract it from y or put its feature in always_include."
            )


def _warn_of_classifier(summary: Summary, unmixed: Mapping[int, str]) -> None:
    """Warn if a classifier did not converge, or had no feature to fit.

    `unmixed` has the sampler's warning for each logit that did not converge. Only the first is
    given, since all the classes share their chains.
    """
    if unmixed:
        first, *others = unmixed
        more = f" Nor have those of {len(others)} more class(es)." if others else ""
        warn(summary.prefix(first) + unmixed[first] + more, ConvergenceWarning)
    if not len(summary.features.kept) + len(summary.always_included.index):
        warn(_ONLY_INTERCEPT)


def _with_latents(summary: Summary, numbers: Tensor, num_given: int) -> Summary:
    """Finish the summary of a robust fit or a classifier, whose chains have latent variables.

    In such a fit each draw has its own `unpenalized_fits`, in orthonormal coordinates with the
    intercept first. Their mean over the draws is moved into the intercept and the always-included
    fits, so that the summary's mean needs no draws.

    A robust fit's outlier probabilities are for the rows with these `numbers`. They are laid out
    over all `num_given` rows that the user gave, where a row of weight zero gets 0.
    """
    always, responses = summary.always_included, summary.responses
    means, estimates = always.fits.new_zeros(len(summary.estimates), always.rank + 1), []
    for t, estimate in enumerate(summary.estimates):
        draws, outliers = estimate.draws, means.new_zeros(num_given)
        if draws.unpenalized_fits is not None:
            means[t] = draws.unpenalized_fits.mean((0, 1))
            draws = replace(draws, unpenalized_fits=draws.unpenalized_fits - means[t])
        if estimate.outlier_probability is not None:
            outliers[numbers.to(means.device)] = estimate.outlier_probability
        kept = None if summary.classes else outliers
        estimates.append(replace(estimate, draws=draws, outlier_probability=kept))
    center = responses.center + responses.scale * summary.intercept_share**0.5 * means[:, 0]
    return replace(
        summary,
        estimates=tuple(estimates),
        responses=replace(responses, center=center),
        always_included=replace(always, fits=always.fits + always.root @ means[:, 1:].T),
    )
