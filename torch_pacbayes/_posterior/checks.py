"""The check of the model: what the user must act on, since the fit cannot mend it.

`check_model` is the last step of a fit, unless the caller asks for no checks, and
`check_calibration` is the last step of a regression's calibration. Each fault becomes a `Finding`,
which is given as a `ModelWarning` and kept in the summary. The checks ask:

- whether the errors suit the Gaussian or robust likelihood, if the user has chosen one of those;
- whether a linear fit has missed a curve, or rows seem to come in groups;
- whether float32 has kept enough of the features' digits;
- whether a classifier's labels repeat and are not among its columns, and its features have
  comparable sizes;
- whether a few held-out rows have decided the Gaussian noise variance that a calibration found.

A test of the noise wants a departure that chance would seldom give, and that is also large enough
to matter: with many rows, any real table would otherwise fail.

A *response* is one column of y. The `design` is the training rows as the fit prepared them, and the
`summary` is all that the fit keeps of its posterior. A *usual error* is a robust estimate of the
noise's standard deviation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._design.design import Design
from .._design.rows import lottery
from .._inputs.sources import Source
from .._support.messages import ModelWarning, warn
from ..dictionaries._fixed import Polynomial
from .calibration import class_logits
from .missed import GROUPS, HINGES, MOST_ROWS, leaked_label, missed_structure, table_of
from .noise import normal_misfit
from .residuals import Residuals, farthest_by_chance
from .summary import HELD_OUT_OUTLIERS, Finding, Summary

# The settings that remedies name. `as_overrides` finds them in a remedy by these exact words.
_AUTO, _GAUSSIAN = 'likelihood="auto"', 'likelihood="gaussian"'
_LEARN = f"To have the noise learned, use {_AUTO}, and no fixed temperature or variance."
_CONFORMAL = 'For intervals that hold, use calibrate(x, y, method="conformal") on held-out rows.'

_MOST_ROWS_KEPT = 1000  # whose numbers a finding stores

_NORMAL_QUARTILE = 1.15  # the upper quartile of |e|, for a standard normal e
_ROBUST_REACH = 1e11  # the usual errors that a robust fit absorbs: 3 sd of its widest outliers
_MOST_OUTLIER_SHARE = 0.3  # of the rows, that a robust fit may set aside
_LEAST_WIDENING = 1.5  # the factor by which held-out outliers must widen calibrated intervals
# The misfit of n errors in a normal probability plot must pass the first, plus n times the second.
_CHANCE, _LEAST_MISFIT = 8.0, 0.02

# A classifier's y looks like numbers or names with more classes than this, and few rows for each.
_FEW_CLASSES, _FEWEST_ROWS_A_CLASS = 10, 3
_MOST_SCALE_RATIO = 100  # between the sizes of a classifier's unstandardized features

# Rounding in float32.
_EPSILON = torch.finfo(torch.float32).eps
_FAR = 30  # standard deviations between a column's mean and zero, within which all is well
_MOST_NOISE_SHARE = 0.01  # of the noise variance, that rounding may add to a prediction's
_MOST_LOST = 0.1  # of what a polynomial's highest power adds to the lower ones


def check_model(design: Design, summary: Summary) -> Summary:
    """Give a `ModelWarning` for each fault of a fit, and return `summary` with all those findings.

    They are those that it has already, of the noise, and those of the features and the labels.
    """
    findings = [*_lost_digits(design, summary), *summary.findings]
    if summary.classes:
        findings += _classifier_findings(summary, design.statistics.num_samples)
        findings += _findings_of_classes(design, summary)
    _warn_of(findings, design.rows.source)
    return replace(summary, findings=tuple(findings))


def check_calibration(summary: Summary, errors: Tensor, numbers: Tensor, source: Source) -> Summary:
    """Warn of held-out rows that have swayed a calibration, and return `summary` with the findings.

    `errors` (t, m) are the sizes of each response's errors in the rows with these `numbers` (m,).
    The findings replace those of an earlier calibration. There are none for conformal scores, a
    learned law of the noise or a robust fit's mixture, since those allow for outliers.
    """
    findings: list[Finding] = []
    for t in summary.responses.kept.tolist():
        estimate = summary.estimates[t]
        if summary.scores is None and estimate.noise_mixture is None and not estimate.noise_law:
            found = _held_out_outliers(errors[t].numpy(force=True), numbers.numpy())
            findings += summary.labelled(t, found)
    _warn_of(findings, source)
    earlier = [each for each in summary.findings if each.kind != HELD_OUT_OUTLIERS]
    return replace(summary, findings=(*earlier, *findings))


def as_overrides(remedy: str, is_conformal: bool) -> str:
    """Reword a finding's `remedy` for a user of the `train` command, who types Hydra overrides.

    `is_conformal` says that the job has a conformal calibration, which then need not be advised.
    """
    for setting in (_AUTO, _GAUSSIAN):
        remedy = remedy.replace(setting, "model." + setting.replace('"', ""))
    remedy = remedy.replace(HINGES, "dictionary=hinges, which is Hinges()")
    remedy = remedy.replace(GROUPS, "data.group (row_groups)")
    advice = "For intervals that hold, use calibration=conformal."
    return remedy.replace(_CONFORMAL, "Conformal intervals still hold." if is_conformal else advice)


def _warn_of(findings: Sequence[Finding], source: Source) -> None:
    """Give a `ModelWarning` for each kind of finding, with how the rows of `source` are counted."""
    order = "" if source.is_arrays else ", in the order that the loader gave"
    for kind in dict.fromkeys(each.kind for each in findings):
        first, *others = (each for each in findings if each.kind == kind)
        more = f" So it is in {len(others)} more target(s), which print(model.posterior) lists."
        warn(first.message(f"(counting from 0{order})") + more * bool(others), ModelWarning)


def noise_findings(found: Residuals, outliers: Tensor | None, count: int) -> Iterator[Finding]:
    """Yield the worst way, if any, in which errors belie a likelihood that the user has chosen.

    That is the Gaussian one, or the robust one if its `count` rows have `outliers` probabilities.
    """
    y, scores, is_robust = found.left.raw_y, found.scores[found.sample], outliers is not None
    share = 0.0 if outliers is None else float(outliers.sum()) / count
    least = _ROBUST_REACH if is_robust else farthest_by_chance(count)
    if share > (0 if (y == y.median()).double().mean() > 0.5 else _MOST_OUTLIER_SHARE):
        fault = (
            f"The robust fit takes {share:.0%} of the rows for outliers, and so predicts only the "
            "rest. That happens when y has many ties, or tiny noise in a part."
        )
        yield Finding("too_many_outliers", fault, _LEARN)
    elif not found.is_readable:
        return
    elif rows := found.row_numbers(found.distances > least):
        fault = (
            f"{'' if len(y) == count else 'At least '}{len(rows)} row(s) lie up to "
            f"{found.distances.max():.3g} times the usual error from the fit. Such rows hide real "
            "effects and invent others."
        )
        yield Finding("outliers", fault, _LEARN, rows=rows)
    elif found.is_uneven:
        fault = "The noise is larger in some rows than in others, but the intervals are alike."
        yield Finding("uneven_noise", fault, _LEARN)
    elif not is_robust and normal_misfit(scores) > _CHANCE + _LEAST_MISFIT * len(scores):
        fault = "The errors are far from Gaussian, so intervals and inclusion may be far off."
        yield Finding("not_gaussian", fault, _LEARN)


def _lost_digits(design: Design, summary: Summary) -> Iterator[Finding]:
    """Yield a finding if float32 features lie so far from zero that their rounding spoils the fit.

    Rounding spoils the fit if it adds noticeably to the variance of a prediction, or hides a
    polynomial's highest power: at d standard deviations from zero, a power k differs from the lower
    ones by about 1/dᵏ of its size.
    """
    features = summary.features
    if summary.is_double or not len(features.kept):
        return
    spreads = features.scale * features.mean_square.sqrt()
    distances = (features.center.abs() / spreads)[features.kept]
    if not (farthest := float(distances.max())) > _FAR:
        return
    sizes = features.low.abs().maximum(features.high.abs())
    rounding = (summary.mean() * sizes * _EPSILON).square().sum(1) / 12  # of uniform errors
    noise = 1.0 if summary.classes else summary.noise_variance()  # 1 is about that of a logit
    shows = (rounding > _MOST_NOISE_SHARE * noise).any()
    # The dictionary is the module that makes the features from the inputs.
    parts = () if design.rows.dictionary is None else design.rows.dictionary.modules()
    degree = max((part.degree for part in parts if isinstance(part, Polynomial)), default=1)
    if shows or farthest > (_MOST_LOST / _EPSILON) ** (1 / degree):
        name = summary.feature_names[int(features.kept[distances.argmax()])]
        yield Finding(
            "lost_digits",
            f"The features are in float32, and {name!r} lies {farthest:,.0f} standard deviations "
            "from zero, so rounding spoils the fit.",
            "Pass x in float64, or subtract each column's mean first.",
        )


def _classifier_findings(summary: Summary, num_rows: int) -> Iterator[Finding]:
    """Yield findings for labels that seldom repeat, and for features that no one prior suits."""
    count, features = len(summary.classes or ()), summary.features
    if count > max(_FEW_CLASSES, num_rows / _FEWEST_ROWS_A_CLASS):
        fault = f"y has {count} classes in {num_rows} rows, as a number or a name would."
        remedy = f"For a number, use {_AUTO}. Or else merge the rare classes."
        yield Finding("too_many_classes", fault, remedy)
    sizes = features.mean_square[features.kept].sqrt()
    sizes, is_scaled = sizes[sizes > 0], bool((features.scale != 1).any())
    if len(sizes) and not is_scaled and (ratio := sizes.max() / sizes.min()) > _MOST_SCALE_RATIO:
        yield Finding(
            "uneven_scales",
            f"Some features are {ratio:,.0f} times the size of others. One prior serves them all, "
            "so the effects of the smallest or the largest may be missed.",
            "Leave standardize on, or put the columns on a common scale.",
        )


def _findings_of_classes(design: Design, summary: Summary) -> Iterator[Finding]:
    """Yield what the columns and the errors of a classifier's rows show to be amiss."""
    assert design.kept_rows is not None
    is_drawn = lottery(design.kept_rows.numbers.numpy()) * design.statistics.num_samples < MOST_ROWS
    rows = design.kept_rows.select(np.flatnonzero(is_drawn))
    if (table := table_of(design, rows)) is None:
        return
    (x, y, _), mean = rows.batch, summary.mean()
    logits = (x - summary.features.center) @ mean.T + summary.prediction_at_center(mean)
    errors = y - class_logits(logits).softmax(1)[:, -y.shape[1] :]
    if found := list(leaked_label(table, class_logits(y).argmax(1))):
        yield from found
    elif not summary.mended:
        yield from missed_structure(design, table, errors, summary.inclusion().amax(0))


def _held_out_outliers(sizes: np.ndarray, numbers: np.ndarray) -> Iterator[Finding]:
    """Yield a finding if outliers much raise the root mean square of a response's held-out errors.

    `sizes` (m,) are the absolute errors in the rows with these `numbers`.
    """
    usual_error = float(np.quantile(sizes, 0.75, method="lower")) / _NORMAL_QUARTILE
    is_outlying = sizes > usual_error * farthest_by_chance(len(sizes))
    count = int(is_outlying.sum())
    if not (usual_error and count):
        return
    widening = np.sqrt(np.mean(sizes**2) / np.mean(sizes[~is_outlying] ** 2))
    if widening > _LEAST_WIDENING:
        subject = "One held-out row makes" if count == 1 else f"{count} held-out rows make"
        yield Finding(
            HELD_OUT_OUTLIERS,
            f"{subject} the calibrated intervals up to {widening:.2g} times as wide.",
            f"Correct any mistake there. {_CONFORMAL}",
            rows=tuple(numbers[np.argsort(-sizes)[: min(count, _MOST_ROWS_KEPT)]].tolist()),
        )
