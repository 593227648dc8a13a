"""What the check of the model found, as it is stored and as it is told.

The fourth step of a fit: all responses' estimates, and their way back to the user's units.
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
"""The one kind whose rows are those of the calibration, and not those of the fit."""


@dataclass(frozen=True)
class Finding:
    """One way in which the data do not suit the model."""

    kind: str
    fault: str
    rows: tuple[int, ...]  # that show it, the worst first, as numbered in `NumberedRows`
    remedy: str

    def message(self, counting: str = "(counting from 0)") -> str:
        """The warning, with `counting` after the rows' numbers."""
        if not self.rows:
            return f"{self.fault} {self.remedy}"
        place = f"{'row' if len(self.rows) == 1 else 'rows'} {listed(self.rows)}"
        return f"{self.fault} See {place} {counting}. {self.remedy}"


_ALL = slice(None)
# The noise that a constant y is given, relative to its size, so that intervals have a width.
_CONSTANT_NOISE = 1e-6
_ONLY_INTERCEPT = (
    "Every feature is constant, or has a prior weight of 0, so only the intercept is fitted."
)


@dataclass(frozen=True)
class Summary:
    """Everything that a posterior holds, and so everything that is saved of it.

    Results are in the dictionary's units, and over all p features. A constant column gets zeros.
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
    noise_profiles: Tensor | None = None  # (t, 2, knots): standardized predictions, noise there
    scores: Tensor | None = None  # (t, held-out rows) rising, after a conformal calibration
    groups: Groups = field(kw_only=True)
    background: Background | None = None  # if a dictionary was given a table of numbers
    classes: tuple[Label, ...] | None = None  # of a classifier, whose responses are its logits
    temperature: float = 1.0  # of its probabilities, from a pilot run or a calibration

    @property
    def response_labels(self) -> Sequence[Any]:
        """The name of each column of y or else its number, or the class that a logit is for."""
        if self.classes:
            return self.classes[-len(self.estimates) :]
        return self.response_names or range(len(self.estimates))

    def prefix(self, response: int) -> str:
        """What starts a message about one response, if there are several."""
        if self.classes and len(self.estimates) > 1:
            return f"Class {self.classes[response]!r}: "
        return response_prefix(response, len(self.estimates))

    def mean(self) -> Tensor:
        """The mean of each coefficient, as (t, p)."""
        means, forced = torch.stack([each.mean for each in self.estimates]), self.always_included
        return self._spread(means, forced.fits.T - means @ forced.slopes.T) * self._units

    def std(self) -> Tensor:
        """The standard deviation of each coefficient, as (t, p)."""
        points = self._forced_points
        forced = [
            each.variance_at(points) + each.scatter_draws.mean() * points.leverage
            for each in self.estimates
        ]
        kept = torch.stack([each.std for each in self.estimates])
        return self._spread(kept, torch.stack(forced).sqrt()) * self._units

    def inclusion(self) -> Tensor:
        """The inclusion probability of each feature, as (t, p)."""
        return self._with_forced([each.inclusion for each in self.estimates])

    def shared_inclusion(self) -> Tensor:
        """The total inclusion of each feature and those similar to it, as (t, p)."""
        return self._with_forced([each.shared_inclusion for each in self.estimates])

    def interval(self, level: float) -> Tensor:
        """The central interval of each coefficient, as (2, t, p)."""
        kept = torch.stack([each.coefficient_interval(level) for each in self.estimates], dim=1)
        points = self._forced_points
        rest = [each.interval_at(points, level) for each in self.estimates]
        forced = torch.stack(rest, dim=1) + self.always_included.fits.T
        return self._spread(kept, forced) * self._units

    def draws(
        self, response: int, select: Callable[[Tensor], Tensor], stride: int = 1
    ) -> dict[str, Tensor]:
        """Draws of a response's intercept, noise variance, and what `select` takes of θ (N, p)."""
        estimate, forced = self.estimates[response].thinned(stride), self.always_included
        generator = torch.Generator(estimate.mean.device).manual_seed(response)
        shape, scatter = estimate.noise_draws.shape, estimate.scatter_draws.flatten().sqrt()
        white = normal(generator, scatter, len(scatter), forced.rank + 1) * scatter[:, None]
        if estimate.draws.flat_fits is not None:
            white += estimate.draws.flat_fits.flatten(0, 1)
        bases = forced.fits[:, response] + white[:, 1:] @ forced.root.T
        coefficients, offsets = [], []
        for part, kept in estimate.coefficient_draws(generator):
            full = self._spread(kept, bases[part] - kept @ forced.slopes.T) * self._units[response]
            coefficients.append(select(full))
            offsets.append(full @ self.features.center)
        center, scale = self.responses.center[response], self.responses.scale[response]
        intercepts = center - torch.cat(offsets) + scale * self.intercept_share**0.5 * white[:, 0]
        noise = {} if self.classes else {"noise_variance": estimate.noise_draws * scale.square()}
        drawn = torch.cat(coefficients).unflatten(0, shape)
        return {"coef": drawn, "intercept": intercepts.view(shape)} | noise

    def reduce(self, features: Tensor, chosen: Tensor | slice = _ALL) -> tuple[Points, Tensor]:
        """New rows (n, p) as the samplers would have seen them, in the `chosen` of their columns.

        Also returns what the always-included features add to each standardized prediction (n, t).
        """
        forced = self.always_included
        projected_out = self.features.apply_to(features, forced.index)
        kept = self.features.apply_to(features, self.features.kept[chosen])
        kept.addmm_(projected_out, forced.slopes[:, chosen], alpha=-1)
        loadings = pad(projected_out @ forced.root, (1, 0), value=self.intercept_share**0.5)
        return Points(kept, loadings), projected_out @ forced.fits

    @property
    def _forced_points(self) -> Points:
        """The always-included coefficients, less their fits."""
        return Points(-self.always_included.slopes, pad(self.always_included.root, (1, 0)))

    def _with_forced(self, inclusions: list[Tensor]) -> Tensor:
        return self._spread(torch.stack(inclusions), torch.ones_like(self.always_included.fits.T))

    @property
    def _units(self) -> Tensor:
        """What a standardized coefficient of 1 is in the dictionary's units, as (t, p)."""
        return self.responses.scale[:, None] / self.features.scale

    def _spread(self, kept: Tensor, forced: Tensor) -> Tensor:
        """Lay values of the kept features and of the always-included ones out as (..., p)."""
        full = kept.new_zeros(*kept.shape[:-1], len(self.features.center))
        full.index_copy_(-1, self.features.kept, kept)
        return full.index_copy_(-1, self.always_included.index, forced)


@dataclass(frozen=True)
class Outcome:
    """The estimate for one column of y, and the warning that its run ended with, if any."""

    response: int
    estimate: Estimate
    warning: str | None


def summarize(
    design: Design, targets: Mapping[int, Target], outcomes: Sequence[Outcome], temperature: float
) -> Summary:
    """Gather an estimate for each column of y, and give the fit's warnings."""
    statistics, scales = design.statistics, design.statistics.responses.scale
    sampled, estimates = {outcome.response: outcome for outcome in outcomes}, []
    for response, scale in enumerate(scales):
        label = response_prefix(response, len(scales))
        if (outcome := sampled.get(response)) is None:
            estimates.append(_intercept_only(statistics, response, label))
            continue
        estimates.append(outcome.estimate)
        if design.classes:
            continue
        if outcome.warning:
            warn(label + outcome.warning, ConvergenceWarning)
        if targets[response].is_at_floor(noise := float(outcome.estimate.noise_variance)):
            warn(
                f"{label}The features fit y as closely as this sampler's rounding can tell, so "
                f"noise_variance ({noise * float(scale) ** 2:.3g}) is a floor and not an estimate, "
                "and smaller effects go unseen. If one huge effect hides the rest, subtract it "
                "from y or put its feature in always_include."
            )
    summary = Summary(
        estimates=tuple(estimates),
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
    if design.classes:
        _warn_of_classes(summary, outcomes)
    return summary if design.gathered is None else _with_latents(summary, design)


def _warn_of_classes(summary: Summary, outcomes: Sequence[Outcome]) -> None:
    """One warning of the chains, since all the classes share them."""
    if unmixed := [
        summary.prefix(each.response) + each.warning for each in outcomes if each.warning
    ]:
        others = f" Nor have those of {len(unmixed) - 1} more class(es)." * (len(unmixed) > 1)
        warn(unmixed[0] + others, ConvergenceWarning)
    if not len(summary.features.kept) + len(summary.always_included.index):
        warn(_ONLY_INTERCEPT)


def _with_latents(summary: Summary, design: Design) -> Summary:
    """Move the mean of the draws' flat fits into the intercept and the always-included fits.

    The outliers' probabilities are laid out over all the rows that were given.
    """
    assert design.gathered is not None
    forced, responses, numbers = summary.always_included, summary.responses, design.gathered.numbers
    means, estimates = forced.fits.new_zeros(len(summary.estimates), forced.rank + 1), []
    for mean, estimate in zip(means, summary.estimates, strict=True):
        draws, outliers = estimate.draws, mean.new_zeros(design.rows.num_given)
        if draws.flat_fits is not None:
            mean += draws.flat_fits.mean((0, 1))
            draws = replace(draws, flat_fits=draws.flat_fits - mean)
        if estimate.outlier_probability is not None:
            outliers[numbers.to(mean.device)] = estimate.outlier_probability
        kept = None if summary.classes else outliers
        estimates.append(replace(estimate, draws=draws, outlier_probability=kept))
    center = responses.center + responses.scale * summary.intercept_share**0.5 * means[:, 0]
    return replace(
        summary,
        estimates=tuple(estimates),
        responses=replace(responses, center=center),
        always_included=replace(forced, fits=forced.fits + forced.root @ means[:, 1:].T),
    )


def _intercept_only(statistics: Statistics, response: int, label: str) -> Estimate:
    """The estimate for a column of y that is constant, or has no feature left to explain it."""
    scaling, dof = statistics.responses, statistics.residual_dof
    if response in scaling.kept:
        if not len(statistics.always_included.index):
            warn(label + _ONLY_INTERCEPT)
        noise_variance = scaling.mean_square[response] * statistics.num_samples / dof
    else:
        warn(f"{label}y is constant, so only the intercept is fitted.")
        size = abs(float(scaling.center[response])) or 1.0
        noise_variance = scaling.center.new_tensor((_CONSTANT_NOISE * size) ** 2)
    return empty_estimate(statistics.num_features, noise_variance, dof)
