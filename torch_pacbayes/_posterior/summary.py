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

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from .estimate import Estimate, Points, Reduction, empty_estimate

SET_ASIDE = "set_aside"
"""The kind of finding that lists the rows which a fit took for mistakes, and left out."""
HELD_OUT_OUTLIERS = "held_out_outliers"
"""The one kind of finding whose rows are those of the calibration, and not those of the fit."""

# The noise that a constant y is given, relative to its size, so that intervals have a width.
_CONSTANT_NOISE = 1e-6
_ONLY_INTERCEPT = (
    "Every feature is constant, or has a prior weight of 0, so only the intercept is fitted."
)


@dataclass(frozen=True)
class Finding:
    """One way in which the data do not suit the model, which the fit may have mended."""

    kind: str  # a name for programs, such as "outliers"
    fault: str  # what is wrong, in sentences
    # The rows that show it, the worst first, by their places among all that the user gave.
    rows: tuple[int, ...] = field(default=(), kw_only=True)
    remedy: str = ""  # none if the fit has mended the fault itself

    def message(self, counting: str = "(counting from 0)") -> str:
        """Return the text of the warning, with `counting` after the numbers of any rows."""
        place = f" See {'row' if len(self.rows) == 1 else 'rows'} {listed(self.rows)} {counting}."
        return f"{self.fault}{place if self.rows else ''} {self.remedy}".rstrip()


@dataclass(frozen=True)
class Outcome:
    """The estimate for one response, and the warning that its sampler's run ended with, if any."""

    response: int
    estimate: Estimate
    warning: str | None
    supports: Tensor | None = None  # (chains, slots) where this process's chains ended, if any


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
    mended: tuple[Finding, ...] = ()  # what the fit found and dealt with, so these have no remedy
    num_given: int = 0  # the training rows, with those of weight zero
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

    def warn(self, messages: Mapping[int, str], kind: type[Warning] = UserWarning) -> None:
        """Give one warning for the `messages` of any responses: the first, and whose the rest are.

        All the classes of a classifier share their chains, so its warning names none.
        """
        if messages:
            first, *others = messages
            more = f" The same kind of fault is in the target(s) {listed(others)}." * bool(others)
            warn(
                messages[first] if self.classes else self.prefix(first) + messages[first] + more,
                kind,
            )

    def labelled(self, response: int, findings: Iterable[Finding]) -> list[Finding]:
        """Start each of the `findings` with the name of the `response` that it is about."""
        return [replace(each, fault=self.prefix(response) + each.fault) for each in findings]

    @property
    def is_checked(self) -> bool:
        """Say whether the errors were tested. A classifier's few checks say nothing of its fit."""
        return any(each.noise_scale for each in self.estimates)

    def reduced_for(self, response: int) -> "Summary":
        """Return the summary as one `response` sees it, which differs if it has its own weights."""
        if (own := self.estimates[response].reduction) is None:
            return self
        features, always = (
            replace(self.features, center=own.center, scale=own.scale),
            own.always_included,
        )
        return replace(
            self, features=features, always_included=always, intercept_share=own.intercept_share
        )

    def mean(self) -> Tensor:
        """Return the mean of each coefficient, as (t, p)."""
        fits = [a.fits[:, t] - a.slopes @ each.mean for t, each, a in self._each_response()]
        means = torch.stack([each.mean for each in self.estimates])
        return self._over_all_features(means, torch.stack(fits)) * self._units

    def prediction_at_center(self, mean: Tensor) -> Tensor:
        """Return the predictions (t,) at `features.center`, given the coefficients' `mean`."""
        centers = torch.stack([self.reduced_for(t).features.center for t in range(len(mean))])
        return self.responses.center + (mean * (self.features.center - centers)).sum(1)

    def std(self) -> Tensor:
        """Return the standard deviation of each coefficient, as (t, p)."""
        variances = []
        for _, each, always in self._each_response():
            points = _as_points(always)
            variances.append(each.variance_at(points) + each.scatter_draws.mean() * points.leverage)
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
        always = [
            each.interval_at(_as_points(a), level) + a.fits[:, t]
            for t, each, a in self._each_response()
        ]
        return self._over_all_features(kept, torch.stack(always, dim=1)) * self._units

    def draws(
        self, response: int, select: Callable[[Tensor], Tensor], stride: int = 1
    ) -> dict[str, Tensor]:
        """Draw a response's "coef", "intercept" and, in a regression, "noise_variance".

        Each is (chain, draw, ...), from one in `stride` of the kept draws, and is the same at every
        call. The coefficients are made in chunks (N, p), and only what `select` returns for a chunk
        is kept, since all the coefficients at once may not fit in memory.
        """
        own = self.reduced_for(response)
        estimate, always = self.estimates[response].thinned(stride), own.always_included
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
            offsets.append(theta @ own.features.center)
        center, scale = self.responses.center[response], self.responses.scale[response]
        doubt = estimate.reduction.intercept_doubt if estimate.reduction else 1
        share = own.intercept_share * doubt
        intercepts = center - torch.cat(offsets) + scale * share**0.5 * white[:, 0]
        noise = {} if self.classes else {"noise_variance": estimate.noise_draws * scale.square()}
        drawn = torch.cat(coefficients).unflatten(0, shape)
        return {"coef": drawn, "intercept": intercepts.view(shape)} | noise

    def as_points(self, features: Tensor, response: int) -> tuple[Points, Tensor]:
        """Reduce new rows of `features` (n, p) to the points at which a `response` is predicted.

        They are standardized, and the always-included features are projected out, as the training
        rows were. Also returns the offsets (n,) that the fit of y on the always-included features
        adds to each standardized prediction.
        """
        own = self.reduced_for(response)
        scaling, always = own.features, own.always_included
        projected_out = scaling.apply_to(features, always.index)
        is_all = len(scaling.kept) == features.shape[1]  # which saves a copy of them
        kept = scaling.apply(features) if is_all else scaling.apply_to(features, scaling.kept)
        kept.addmm_(projected_out, always.slopes, alpha=-1)
        loadings = pad(projected_out @ always.root, (1, 0), value=own.intercept_share**0.5)
        return Points(kept, loadings), projected_out @ always.fits[:, response]

    def with_estimate(self, response: int, estimate: Estimate) -> "Summary":
        """Return the summary with a new `estimate` of one `response`."""
        before, after = self.estimates[:response], self.estimates[response + 1 :]
        return replace(self, estimates=(*before, estimate, *after))

    def with_refit(self, response: int, rows: Statistics, outcome: Outcome | None) -> "Summary":
        """Return the summary with one `response` fitted again, on `rows` with these statistics.

        `outcome` is that of the new run, or None if there was nothing to sample.
        """
        own = Reduction(
            rows.features.center, rows.features.scale, rows.always_included, rows.intercept_share
        )
        estimate = outcome.estimate if outcome else _empty_estimate(rows, response)
        changes = {
            k: getattr(self.responses, k).clone() for k in ("center", "scale", "mean_square")
        }
        for name, values in changes.items():
            values[response] = getattr(rows.responses, name)[response]
        refitted = replace(self, responses=replace(self.responses, **changes))
        return refitted.with_estimate(response, replace(estimate, reduction=own))

    def _each_response(self) -> Iterator[tuple[int, Estimate, AlwaysIncluded]]:
        """Yield each response's number, estimate, and fits on the always-included features."""
        return ((t, e, self.reduced_for(t).always_included) for t, e in enumerate(self.estimates))

    @property
    def _units(self) -> Tensor:
        """Return the factors (t, p) that take standardized coefficients to the user's units."""
        scales = [self.reduced_for(t).features.scale for t in range(len(self.estimates))]
        return self.responses.scale[:, None] / torch.stack(scales)

    def _over_all_features(self, kept: Tensor, always: Tensor) -> Tensor:
        """Lay out values of the kept and the always-included features as (..., p), among zeros."""
        full = kept.new_zeros(*kept.shape[:-1], len(self.features.center))
        full.index_copy_(-1, self.features.kept, kept)
        return full.index_copy_(-1, self.always_included.index, always)


def _as_points(always: AlwaysIncluded) -> Points:
    """Express the always-included coefficients, less their fits c, as linear functions of θ."""
    return Points(-always.slopes, pad(always.root, (1, 0)))


def summarize(
    design: Design, outcomes: Sequence[Outcome], temperature: float, mended: tuple[Finding, ...]
) -> Summary:
    """Gather the `outcomes` of the sampler's runs on the prepared rows `design` into a summary.

    A response that was not sampled gets an estimate of the unpenalized terms alone.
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
        mended=mended,
        num_given=design.rows.num_given,
    )
    return summary if design.gathered is None else _with_latents(summary, design.gathered.numbers)


def warn_of_runs(
    summary: Summary, targets: Mapping[int, Target], outcomes: Sequence[Outcome]
) -> None:
    """Warn of responses that had nothing to fit, did not converge, or were fitted too exactly.

    The runs sampled these `targets`, and ended with these `outcomes`.
    """
    responses = range(len(summary.estimates))
    constant = [t for t in responses if t not in summary.responses.kept and not summary.classes]
    summary.warn(dict.fromkeys(constant, "y is constant, so only the intercept is fitted."))
    has_features = len(summary.features.kept) + len(summary.always_included.index)
    if not has_features and len(constant) < len(responses):
        warn(_ONLY_INTERCEPT)
    summary.warn({o.response: o.warning for o in outcomes if o.warning}, ConvergenceWarning)
    variances = summary.noise_variance()
    floors = {
        t: "The features fit y as closely as this sampler's rounding can tell, so noise_variance "
        f"({variances[t]:.3g}) is a floor and not an estimate, and smaller effects go unseen. If "
        "one huge effect hides the rest, subtract it from y or put its feature in always_include."
        for t, target in targets.items()
        if target.is_at_floor(float(summary.estimates[t].noise_variance))
    }
    summary.warn(floors)


def _empty_estimate(statistics: Statistics, response: int) -> Estimate:
    """Return the estimate for a response that is constant, or has no kept feature to explain it."""
    scaling, dof = statistics.responses, statistics.residual_dof
    if response in scaling.kept:
        noise_variance = scaling.mean_square[response] * statistics.num_samples / dof
    else:
        size = abs(float(scaling.center[response])) or 1.0
        noise_variance = scaling.center.new_tensor((_CONSTANT_NOISE * size) ** 2)
    return empty_estimate(statistics.num_features, noise_variance, dof)


def _with_latents(summary: Summary, numbers: Tensor) -> Summary:
    """Finish the summary of a robust fit or a classifier, whose chains have latent variables.

    In such a fit each draw has its own `unpenalized_fits`, in orthonormal coordinates with the
    intercept first. Their mean over the draws is moved into the intercept and the always-included
    fits, so that the summary's mean needs no draws.

    A robust fit's outlier probabilities are for the rows with these `numbers`. They are laid out
    over all the rows that the user gave, where a row of weight zero gets 0.
    """
    always, responses = summary.always_included, summary.responses
    means, estimates = always.fits.new_zeros(len(summary.estimates), always.rank + 1), []
    for t, estimate in enumerate(summary.estimates):
        draws, outliers = estimate.draws, means.new_zeros(summary.num_given)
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
