"""The fit, from the training rows to a summary of the posterior.

The aggregators, `functional` and the `train` command all call `fit`. It prepares the rows as a
*design*: standardized, and usually compressed to fewer rows that give the same squared error. It
samples the posterior of each *response*, or column of y, and summarizes the draws. Several
responses lend one another strength, by a second run, if they turn out to share features.

A regression's *left-out errors* come next: each row's y less its prediction from the other rows. By
default they show how to mend the fit where the noise is not Gaussian, and they give the intervals.
They also show whether the rows are independent, and whether the fit has missed a curve.
Under a likelihood that the user chose they serve only to check it, and for conformal intervals.
"""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch

from .._design.design import Design, prepare_design
from .._design.rows import FeatureRows
from .._model.target import Target
from .._posterior.checks import check_model, noise_findings
from .._posterior.credible_sets import with_correlations_once
from .._posterior.estimate import Estimate
from .._posterior.missed import Table, missed_structure, table_of
from .._posterior.summary import Finding, Summary, summarize, warn_of_runs
from ..samplers._sampler import Sample
from .mending import Attempt, Mender, Weighting
from .related import allow_for_kinship
from .runs import FINAL_RUN, Driver, Runs, progress_bar, sample_posterior
from .settings import Settings
from .sharing import lend_strength

_FEWEST_INDEPENDENT = 30  # rows, that dependent ones must be worth for their errors to give a law
# The kinds of finding that a missed curve or missed groups would explain.
_OF_NOISE = "outliers", "uneven_noise", "not_gaussian"
_FEW_ROWS_WIDENING = 12  # over n′²: the share that under ten rows add to a new row's variance


@dataclass(frozen=True)
class FitResult:
    """The summary that a model keeps, and what gradients through the posterior need beside it."""

    summary: Summary
    targets: Mapping[int, Target]  # for each column of y that was sampled
    samples: Mapping[int, Sample]


def fit(
    rows: FeatureRows, settings: Settings, driver: Driver | None = None, checks: bool = True
) -> FitResult:
    """Sample the posterior given the training `rows`, and summarize it in the user's units.

    Without `checks` the errors are not read, so the noise is neither learned nor checked.
    """
    design, notes = allow_for_kinship(prepare_design(rows, settings.preparation), settings)
    with nullcontext(driver) if driver else progress_bar() as driver:
        runs = sample_posterior(FINAL_RUN, design, settings, driver)
        runs = lend_strength(design, runs, settings, driver)
        summary = summarize(design, runs.outcomes, runs.temperature, (*notes, *runs.notes))
        if checks and not design.classes:
            summary, runs = learn_noise(design, summary, runs, settings, driver)
    warn_of_runs(summary, runs.targets, runs.outcomes)
    summary = check_model(design, summary) if checks else summary
    return FitResult(with_correlations_once(design, summary), runs.targets, runs.samples)


def learn_noise(
    design: Design, summary: Summary, runs: Runs, settings: Settings, driver: Driver
) -> tuple[Summary, Runs]:
    """Read each response's left-out errors, and mend its fit if the `settings` allow that.

    Returns the summary, with each response's noise and what was mended or found amiss, and the runs
    that its estimates come from.
    """
    targets, outcomes = dict(runs.targets), {each.response: each for each in runs.outcomes}
    mean, count = summary.mean(), design.statistics.num_samples
    rows = design.diagnostic_rows(lambda batch: batch.y - batch.x.double() @ mean.T)
    ones = torch.ones_like(rows.is_random, dtype=torch.float64)
    unweighted = Weighting(trust=ones, precisions=ones, additions=0 * ones)
    source, table = design.rows.source, table_of(design, rows.rows)
    looks = source.kinship.is_given or settings.infers_dependence
    looks &= rows.is_whole or not source.is_one_pass  # whitening needs every row
    for t in summary.responses.kept.tolist():
        own = runs.designs.get(t, design)
        best = Attempt(rows, t, unweighted, own, summary, targets.get(t), outcomes.get(t))
        mender = Mender(best, settings, driver)
        best, notes = mender.allow_for_dependence() if looks else (best, [])
        if not settings.learns_noise:
            notes += noise_findings(best.residuals, summary.estimates[t].outlier_probability, count)
        elif best.residuals.is_readable:
            best, mended = mender.mend()
            notes += mended
        if missed := list(_missed(design, table, best)):  # which makes the noise seem amiss too
            notes = [each for each in notes if each.kind not in _OF_NOISE] + missed
        summary, notes = best.summary, summary.labelled(t, notes)
        estimate = _with_learned_noise(best) if settings.learns_noise else summary.estimates[t]
        summary = replace(
            summary.with_estimate(t, replace(estimate, noise_scale=best.residuals.scale)),
            findings=(*summary.findings, *(each for each in notes if each.remedy)),
            mended=(*summary.mended, *(each for each in notes if not each.remedy)),
        )
        if best.target and best.outcome:
            targets[t], outcomes[t] = best.target, best.outcome
    return summary, replace(runs, targets=targets, outcomes=tuple(outcomes.values()))


def _missed(design: Design, table: Table | None, best: Attempt) -> Iterator[Finding]:
    """Yield any curve or groups that the errors of the `best` fit show, beside its mistakes."""
    found, inclusion = best.residuals, best.summary.inclusion()[best.response]
    if found.is_readable and table:
        left, mean = found.left, best.summary.estimates[best.response].mean
        # Rows that are left out in folds err together by that alone.
        errors = left.adjusted_y - left.features @ mean if best.related else left.errors
        errors = errors * left.weights.sqrt() * (found.distances < found.gap)
        yield from missed_structure(design, table, errors[:, None], inclusion, left.redundancy)


def _with_learned_noise(best: Attempt) -> Estimate:
    """Return the estimate of the `best` fit, with the law and the variance of its noise."""
    t, found, is_mistake = best.response, best.residuals, best.weighting.trust == 0
    estimate = replace(best.summary.estimates[t], set_aside=found.row_numbers(is_mistake))
    if not found.is_readable:  # among so few rows, some feature fits too well by chance
        widening = 1 + _FEW_ROWS_WIDENING / best.design.statistics.residual_dof**2
        return replace(estimate, noise_draws=estimate.noise_draws * widening)
    if best.related and len(is_mistake) < _FEWEST_INDEPENDENT * found.left.redundancy:
        return estimate  # the errors show less of the noise than the model of their dependence does
    law = found.law(best.summary.responses.center[t], best.unit, is_mistake)
    if (reduction := estimate.reduction) is None:
        return replace(estimate, noise_law=law)

    # The fit's σ² is that of its weighted errors, and users want that of the rows as they are.
    weighting = best.weighting
    errors = found.scores * found.sizes * (best.rows.is_random & ~is_mistake)
    as_fitted = errors + weighting.additions / best.unit * found.left.weights.sqrt()
    squares = errors.square() / (as_fitted.square() @ weighting.factors)
    if weighting.additions.any():  # then the intercept is as unsure as the mean of the whole tail
        reduction = replace(reduction, intercept_doubt=float(squares @ weighting.precisions))
    variance, draws = estimate.noise_variance * squares.sum(), estimate.noise_draws * squares.sum()
    estimate = replace(estimate, noise_variance=variance, noise_draws=draws, reduction=reduction)
    return replace(estimate, noise_law=replace(law, is_needed=True))
