"""The check of the model: whether the data suit it, and what would mend it if they do not.

`check_model` is the last step of a fit, unless the caller asks for no checks, and
`check_calibration` is the last step of a regression's calibration. Each fault becomes a `Finding`,
which is given as a `ModelWarning` and kept in the summary. The checks ask:

- whether a regression's errors look like Gaussian noise of one size;
- whether a selected feature would still be one without the row or two that speak most for it;
- whether float32 has kept enough of the features' digits;
- whether a classifier's labels repeat, and its features have comparable sizes;
- whether a few held-out rows have decided the noise variance that a calibration found.

A test of the noise wants a departure that chance would seldom give, and that is also large enough
to matter: with many rows, any real table would otherwise fail.

A *response* is one column of y. The `design` is the training rows as the fit prepared them, and the
`summary` is all that the fit keeps of its posterior. A *usual error* is a robust estimate of the
noise's standard deviation.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from .._design.design import Design
from .._inputs.sources import Source
from .._support.messages import ModelWarning, listed, warn
from ..dictionaries._fixed import Polynomial
from .residuals import Residuals, noise_profile, ridged_inverse
from .summary import HELD_OUT_OUTLIERS, Finding, Summary

# The settings that remedies name. `as_overrides` finds them in a remedy by these exact words.
_ROBUST, _LOG = 'likelihood="robust"', 'target_transform="log"'
_GAUSSIAN = 'likelihood="gaussian"'
_BERNOULLI, _CATEGORICAL = 'likelihood="bernoulli"', 'likelihood="categorical"'
_CONFORMAL = 'For intervals that hold, use calibrate(x, y, method="conformal") on held-out rows.'

_FEWEST_ROWS = 10  # fewer show nothing of the noise's shape
_MOST_ROWS_KEPT = 1000  # whose numbers a finding stores

# Outliers. Distances from the fit are in usual errors.
_NORMAL_QUARTILE = 1.15  # the upper quartile of |e|, for a standard normal e
_CHANCE = 0.002  # that Gaussian noise has an outlier in any of its rows
_LEAST_DISTANCE = 6.0  # of an outlier, however few the rows
_ROBUST_REACH = 1e11  # the distance that a robust fit absorbs: 3 sd of its widest outliers
_EXACT = 1e-6  # of the predictions' spread: a smaller usual error is that of an exact fit
_MOST_OUTLIER_SHARE = 0.3  # of the rows, that a robust fit may set aside
_LEAST_WIDENING = 1.5  # the factor by which held-out outliers must widen calibrated intervals

# The shape of the noise. A departure must be this many standard errors,
_SURPRISE = 3.5
# and at least this large: in skewness, in Geary's ratio, and as a ratio of the errors' sizes.
_LEAST_SKEW, _LEAST_TAILS, _LEAST_GROWTH = 0.7, 0.06, 1.5

# A regression's y looks like class labels with at most this many values, and rows enough for each.
_MOST_CLASSES, _LEAST_CLASS_SIZE = 10, 10
# A classifier's y looks like numbers or names with more classes than this, and few rows for each.
_FEW_CLASSES, _FEWEST_ROWS_A_CLASS = 10, 3
_MOST_SCALE_RATIO = 100  # between the sizes of a classifier's unstandardized features

# Fragile selection. A feature is a suspect if two rows give this share of its coefficient.
_SUSPECT_SHARE = 0.5
_MOST_SUSPECTS = 50  # since each costs up to two matrix inversions
# Without the rows it must have lost most of its squared t, and be under two standard errors.
_MOST_SHARE_LEFT, _MOST_EVIDENCE_LEFT = 0.15, 4.0
# Among few rows any weak choice leans on two, and its inclusion says so. So the choice must look
# firm by its squared t, or the rows must hold nearly all of the feature's own variation.
_FIRM_EVIDENCE, _MOST_VARIATION = 12.0, 0.8

# Rounding in float32.
_EPSILON = torch.finfo(torch.float32).eps
_FAR = 30  # standard deviations between a column's mean and zero, within which all is well
_MOST_NOISE_SHARE = 0.01  # of the noise variance, that rounding may add to a prediction's
_MOST_LOST = 0.1  # of what a polynomial's highest power adds to the lower ones


def check_model(design: Design, summary: Summary) -> Summary:
    """Give a `ModelWarning` for each fault of a fit, and return `summary` with those findings.

    A regression's summary also gets its `noise_profiles`, which come from the same residuals.
    """
    findings = list(_lost_digits(design, summary))
    if summary.classes:  # which have no noise
        findings += _classifier_findings(summary, design.statistics.num_samples)
    else:
        profiles = []
        for t, mean in enumerate(summary.mean()):
            residuals = Residuals(design, summary, t, mean)
            profiles.append(noise_profile(residuals))
            if t in summary.responses.kept:  # a constant y has had its own warning
                findings += _with_prefix(_regression_findings(residuals), summary.prefix(t))
        stacked = torch.from_numpy(np.stack(profiles)).to(summary.responses.scale.device)
        summary = replace(summary, noise_profiles=stacked)
    _warn_of(findings, design.rows.source)
    return replace(summary, findings=tuple(findings))


def check_calibration(summary: Summary, errors: Tensor, numbers: Tensor, source: Source) -> Summary:
    """Warn of held-out rows that have swayed a calibration, and return `summary` with the findings.

    `errors` (t, m) are the sizes of each response's errors in the rows with these `numbers` (m,).
    The findings replace those of an earlier calibration. There are none for conformal scores or a
    robust fit's mixture of noise, since both allow for outliers.
    """
    findings: list[Finding] = []
    for t in summary.responses.kept.tolist():
        if summary.scores is None and summary.estimates[t].noise_mixture is None:
            found = _held_out_outliers(errors[t].numpy(force=True), numbers.numpy())
            findings += _with_prefix(found, summary.prefix(t))
    _warn_of(findings, source)
    earlier = [each for each in summary.findings if each.kind != HELD_OUT_OUTLIERS]
    return replace(summary, findings=(*earlier, *findings))


def as_overrides(remedy: str, is_conformal: bool) -> str:
    """Reword a finding's `remedy` for a user of the `train` command, who types Hydra overrides.

    `is_conformal` says that the job has a conformal calibration, which then need not be advised.
    """
    for setting in (_ROBUST, _GAUSSIAN, _BERNOULLI, _CATEGORICAL, _LOG):
        remedy = remedy.replace(setting, "model." + setting.replace('"', ""))
    advice = "For intervals that hold, use calibration=conformal."
    return remedy.replace(_CONFORMAL, "Conformal intervals still hold." if is_conformal else advice)


def _with_prefix(findings: Iterable[Finding], prefix: str) -> list[Finding]:
    """Start each finding's fault with `prefix`, which names the response that it is about."""
    return [replace(each, fault=prefix + each.fault) for each in findings]


def _warn_of(findings: Iterable[Finding], source: Source) -> None:
    """Give each finding as a `ModelWarning` that says how the rows of `source` are counted."""
    order = "" if source.is_arrays else ", in the order that the loader gave"
    for finding in findings:
        warn(finding.message(f"(counting from 0{order})"), ModelWarning)


def _regression_findings(residuals: Residuals) -> Iterator[Finding]:
    """Yield every fault that the residuals of one response show."""
    if len(residuals.y) < _FEWEST_ROWS:
        return
    yield from _too_many_outliers(residuals)
    if count := _num_labels(residuals.y):  # which would fail every test of the noise too
        yield Finding(
            "classes",
            f"y takes only {count} values, as labels of classes do. Its noise is then not "
            "Gaussian, so the intervals and the inclusion may be far off.",
            f"For labels, use a classifier: {_BERNOULLI if count == 2 else _CATEGORICAL}. For "
            f"scores or counts, squared error predicts the mean. {_CONFORMAL}",
        )
    elif not residuals.is_rounding:
        yield from _noise_findings(residuals)
    if not residuals.is_rounding:
        yield from _fragile_selection(residuals)


def _too_many_outliers(residuals: Residuals) -> Iterator[Finding]:
    """Yield a finding if a robust fit sets aside many rows, or any when most values of y tie."""
    if residuals.outlier_probability is None:
        return
    share = float(residuals.outlier_probability.sum()) / residuals.num_samples
    is_mostly_tied = np.mean(residuals.y == np.median(residuals.y)) > 0.5
    if share > (0 if is_mostly_tied else _MOST_OUTLIER_SHARE):
        yield Finding(
            "too_many_outliers",
            f"The robust fit takes {share:.0%} of the rows for outliers, and so predicts only the "
            "rest. That happens when y has many ties, or tiny noise in a part.",
            f"Fit with {_GAUSSIAN}. {_CONFORMAL}",
        )


def _num_labels(y: np.ndarray) -> int:
    """Count the values of a `y` that looks like class labels, and return 0 for any other.

    It looks so if it has two values, or a few that lie 1 apart, as codes do.
    """
    if len(np.unique(y[:_MOST_ROWS_KEPT])) > _MOST_CLASSES:  # spares sorting a long y
        return 0
    values = np.unique(y)
    are_codes = (np.diff(values) == 1).all() and len(y) >= _LEAST_CLASS_SIZE * len(values)
    is_labels = len(values) == 2 or (are_codes and 2 < len(values) <= _MOST_CLASSES)
    return len(values) if is_labels else 0


def _noise_findings(residuals: Residuals) -> Iterator[Finding]:
    """Test the errors for outliers, then for skew or heavy tails, and then for a trend in size.

    Each error is first corrected for its row's leverage. Outliers are sought in all the rows at
    hand, and the other tests use only the random sample of them.
    """
    # `freedom` is 1 less each row's leverage, and `sample` has the random rows' positions.
    errors, sample = residuals.errors / np.sqrt(residuals.freedom), residuals.sample
    deviations = np.abs(errors - np.median(errors[sample]))
    # The upper quartile, since half of the errors may be alike, as when y is mostly zero.
    usual_error = max(float(np.quantile(deviations[sample], 0.75)) / _NORMAL_QUARTILE, 1e-100)
    distances = deviations / usual_error
    # `names` are the selected features, which use up some of the errors' degrees of freedom.
    count = min(len(sample), residuals.freedom.sum()) if residuals.names else len(sample)
    is_outlying = distances > _farthest_by_chance(residuals.num_samples, count)
    is_harmful = is_outlying
    if residuals.is_robust:  # no harm shows if the other rows are fitted exactly
        is_harmful = (distances > _ROBUST_REACH) & (usual_error > _EXACT * residuals.fitted.std())
    if is_harmful.any():
        yield _outlier_finding(residuals, residuals.numbers[is_harmful], distances[is_harmful])
    yield from _skew_or_heavy_tails(residuals, errors[sample][~is_outlying[sample]])
    if residuals.has_signal:
        yield from _uneven_noise(residuals, np.minimum(distances[sample], 4))  # caps outliers


def _farthest_by_chance(num_rows: int, num_estimating: float) -> float:
    """Return a distance, in usual errors, that the largest of `num_rows` errors seldom passes.

    It approximates a quantile of Student's t, because the usual error is itself estimated, from
    `num_estimating` errors. A quartile makes use of about half of their degrees of freedom.
    """
    normal = NormalDist().inv_cdf(_CHANCE / (2 * num_rows))
    dof = max(3.0, num_estimating / 2)
    student = math.sqrt(dof * math.expm1(normal**2 * (dof - 1.5) / (dof - 1) ** 2))
    return max(_LEAST_DISTANCE, student)


def _outlier_finding(residuals: Residuals, numbers: np.ndarray, distances: np.ndarray) -> Finding:
    """Describe the outliers in the rows with these `numbers`, given their `distances`."""
    subject = "One row lies" if len(numbers) == 1 else f"{len(numbers)} rows lie up to"
    if len(residuals.y) < residuals.num_samples:
        subject = f"At least {subject.lower()}"
    farthest = f"{distances.max():,.0f}" if distances.max() < 1e9 else f"{distances.max():.0e}"
    harm, robust = "Squared error lets such rows", f", or fit with {_ROBUST}"
    if distances.max() > _ROBUST_REACH:
        harm, robust = "Even in a robust fit, such rows", ""
    return Finding(
        "outliers",
        f"{subject} {farthest} times the usual error from the fit. {harm} hide real effects and "
        "invent others.",
        f"Correct any mistake there{robust}.",
        rows=tuple(numbers[np.argsort(-distances)[:_MOST_ROWS_KEPT]].tolist()),
    )


def _skew_or_heavy_tails(residuals: Residuals, errors: np.ndarray) -> Iterator[Finding]:
    """Yield a finding if the `errors`, which lack their outliers, are skewed or heavy-tailed.

    Tails are judged by Geary's ratio E|e|/√E[e²], which is √(2/π) for a normal and less for heavier
    tails. For n normal errors, its standard error is 0.2123/√n, and that of the skewness √(6/n).
    """
    errors, root = errors - errors.mean(), math.sqrt(len(errors))
    errors = errors / max(errors.std(), 1e-100)
    skew, shortfall = (errors**3).mean(), math.sqrt(2 / math.pi) - np.abs(errors).mean()
    if abs(skew) > max(_LEAST_SKEW, _SURPRISE * math.sqrt(6) / root):
        yield Finding(
            "skew",
            f"The errors are skewed (by {skew:.1f}, outliers aside), so intervals are lopsided and "
            "rare features may be chosen by chance.",
            _advice(log=skew > 0 and residuals.may_take_log, robust=not residuals.is_robust),
        )
    elif shortfall > max(_LEAST_TAILS, _SURPRISE * 0.2123 / root) and not residuals.is_robust:
        yield Finding(
            "heavy_tails",
            "The errors have heavy tails, so intervals are too wide at low levels and too narrow "
            "at high ones, and weak effects are missed.",
            _advice(log=False, robust=True),
        )


def _uneven_noise(residuals: Residuals, sizes: np.ndarray) -> Iterator[Finding]:
    """Yield a finding if the `sizes` of the sampled errors have a trend in the prediction's rank.

    The trend must be significant, and the first and the last quarter must differ enough.
    """
    sizes = sizes[np.argsort(residuals.left_out[0], kind="stable")]  # by leave-one-out prediction
    terms = (sizes - sizes.mean()) * np.linspace(-1, 1, len(sizes))
    low, high = (max(each.mean(), 1e-100) for each in np.array_split(sizes, 4)[::3])
    ratio = max(high / low, low / high)
    verb, noisy, quiet = ("grows", "top", "bottom") if high > low else ("falls", "bottom", "top")
    if abs(terms.sum()) > _SURPRISE * np.linalg.norm(terms) and ratio >= _LEAST_GROWTH:
        yield Finding(
            "uneven_noise",
            f"The noise {verb} with the prediction: errors are {ratio:.2g} times as large in the "
            f"{noisy} quarter as in the {quiet} one, so intervals are too narrow there.",
            _advice(log=high > low and residuals.may_take_log, robust=False),
        )


def _advice(*, log: bool, robust: bool) -> str:
    """Advise a log of y and a robust fit, each if it is asked for, and then conformal intervals."""
    settings = [setting for setting, helps in ((_LOG, log), (_ROBUST, robust)) if helps]
    return f"Fit with {' or '.join(settings)}. {_CONFORMAL}" if settings else _CONFORMAL


def _fragile_selection(residuals: Residuals) -> Iterator[Finding]:
    """Yield one finding for all the selected features that rest on one or two rows."""
    if found := list(_fragile_features(residuals)):
        names, rows = zip(*found, strict=True)
        extent = "one row" if max(map(len, rows)) == 1 else "one or two rows"
        yield Finding(
            "fragile_selection",
            f"The choice of {listed(names)} rests on {extent}{' each' if len(names) > 1 else ''}, "
            "so one wrong or unusual y would give the same inclusion and coefficient.",
            "Check the data there. If in doubt, merge rare categories or drop such a column.",
            rows=tuple(dict.fromkeys(residuals.numbers[np.concatenate(rows)].tolist())),
        )


def _fragile_features(residuals: Residuals) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name of each fragile feature, the firmest first, and the positions of its rows.

    Least squares on the selected features stands in for the posterior, so the rows must outnumber
    the columns well. A feature's *evidence* is its squared t statistic times σ². A feature is
    fragile if its evidence collapses in a refit without the one or two rows that give most of its
    coefficient.
    """
    columns, y = residuals.columns, residuals.adjusted_y
    is_too_wide = 2 * columns.shape[1] > residuals.num_samples
    if residuals.normal_equations is None or not residuals.names or is_too_wide:
        return
    gram, moments = residuals.normal_equations
    first = columns.shape[1] - len(residuals.names)  # the selected features are the last columns
    inverse = ridged_inverse(gram)
    fit = inverse @ moments
    evidence = fit**2 / inverse.diagonal()
    # Row i's share of coefficient j: its pull on j, times the y that the other columns leave to j.
    pulls = inverse[first:] @ columns.T
    variation = pulls**2 / inverse.diagonal()[first:, None]
    shares = variation + pulls * (y - columns @ fit) / (fit[first:, None] + 1e-100)
    # The two rows of largest share in each coefficient. Two scans are quicker than a partition.
    leader, most = shares.argmax(1), shares.max(1)
    shares[np.arange(len(shares)), leader] = -np.inf
    leaders, most = np.stack([leader, shares.argmax(1)], axis=1), most + shares.max(1)

    firmest = np.argsort(-evidence[first:])
    for suspect in firmest[most[firmest] > _SUSPECT_SHARE][:_MOST_SUSPECTS]:
        j = first + suspect
        is_rare = variation[suspect, leaders[suspect]].sum() > _MOST_VARIATION
        if not is_rare and evidence[j] < _FIRM_EVIDENCE * residuals.noise_variance:
            continue
        limit = min(_MOST_SHARE_LEFT * evidence[j], _MOST_EVIDENCE_LEFT * residuals.noise_variance)
        for rows in (leaders[suspect, :1], leaders[suspect]):
            without = ridged_inverse(gram - columns[rows].T @ columns[rows])[j]
            if (without @ (moments - y[rows] @ columns[rows])) ** 2 < limit * without[j]:
                yield residuals.names[suspect], rows
                break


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
        remedy = f"For a number, use {_GAUSSIAN}. Or else merge the rare classes."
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


def _held_out_outliers(sizes: np.ndarray, numbers: np.ndarray) -> Iterator[Finding]:
    """Yield a finding if outliers much raise the root mean square of a response's held-out errors.

    `sizes` (m,) are the absolute errors in the rows with these `numbers`.
    """
    usual_error = float(np.quantile(sizes, 0.75, method="lower")) / _NORMAL_QUARTILE
    is_outlying = sizes > usual_error * _farthest_by_chance(len(sizes), len(sizes))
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
