"""The settings that a warning may name: those that suit y, and are not yet in use.

Whether the errors look like Gaussian noise of one size.

Each test wants a departure that chance would seldom give, and that is large enough to matter: with
many rows, any real table would otherwise fail.

Whether a selected feature would still be one without the row or two that speak most for it.

Whether float32 has kept enough of the features' digits for the fit.

What can be wrong with a classifier's data.

Whether a few held-out rows have decided the noise variance that a calibration found.

The last step of a fit: see whether the data suit the model, and say what would mend it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from .._design.design import Design
from .._inputs.sources import Source
from .._support.messages import ModelWarning, listed, warn
from ..dictionaries._fixed import Polynomial
from .residuals import Residuals, noise_profile, read_residuals, ridged_inverse
from .summary import HELD_OUT_OUTLIERS, Finding, Summary

ROBUST, LOG = 'likelihood="robust"', 'target_transform="log"'
GAUSSIAN = 'likelihood="gaussian"'
BERNOULLI, CATEGORICAL = 'likelihood="bernoulli"', 'likelihood="categorical"'
CONFORMAL = 'For intervals that hold, use calibrate(x, y, method="conformal") on held-out rows.'


@dataclass(frozen=True)
class Remedies:
    is_robust: bool
    may_take_log: bool

    @classmethod
    def of(cls, summary: Summary, t: int) -> "Remedies":
        is_positive = bool(summary.responses.low[t] > 0)
        is_robust = summary.estimates[t].outlier_probability is not None
        return cls(is_robust, is_positive and not summary.takes_log)

    def advice(self, *, robust: bool = False, log: bool = False) -> str:
        """Those of the two settings that are asked for and open, and then conformal intervals."""
        options = (LOG, log and self.may_take_log), (ROBUST, robust and not self.is_robust)
        settings = " or ".join(setting for setting, is_open in options if is_open)
        return f"Fit with {settings}. {CONFORMAL}" if settings else CONFORMAL


def as_overrides(remedy: str, is_conformal: bool) -> str:
    """A `remedy` as a user of `train` would type it."""
    for setting in (ROBUST, GAUSSIAN, BERNOULLI, CATEGORICAL, LOG):
        remedy = remedy.replace(setting, "model." + setting.replace('"', ""))
    advice = "For intervals that hold, use calibration=conformal."
    return remedy.replace(CONFORMAL, "Conformal intervals still hold." if is_conformal else advice)


_CHANCE = 0.002  # of each test's alarm on Gaussian noise
_SURPRISE = 3.5  # standard errors
_LEAST_DISTANCE, _LEAST_SKEW, _LEAST_TAILS, _LEAST_GROWTH = 6.0, 0.7, 0.06, 1.5
_MOST_OUTLIER_SHARE = 0.3
_ROBUST_REACH = 1e11  # usual errors: three standard deviations of the widest shift
_EXACT = 1e-6
_MOST_CLASSES, _LEAST_CLASS_SIZE = 10, 10
MOST_ROWS_KEPT = 1000
NORMAL_QUARTILE = 1.15  # the upper one of |e|, for a standard normal e


def classes(residuals: Residuals) -> Finding | None:
    """Look for a y of two values, or of a few neighbouring whole numbers."""
    y = residuals.y
    if len(np.unique(y[:MOST_ROWS_KEPT])) > _MOST_CLASSES:
        return None
    values = np.unique(y)
    are_codes = (np.diff(values) == 1).all() and len(y) >= _LEAST_CLASS_SIZE * len(values)
    if not (len(values) == 2 or (are_codes and 2 < len(values) <= _MOST_CLASSES)):
        return None
    return Finding(
        "classes",
        f"y takes only {len(values)} values, as labels of classes do. Its noise is then not "
        "Gaussian, so the intervals and the inclusion may be far off.",
        (),
        f"For labels, use a classifier: {BERNOULLI if len(values) == 2 else CATEGORICAL}. For "
        f"scores or counts, squared error predicts the mean. {CONFORMAL}",
    )


def too_many_outliers(residuals: Residuals, remedies: Remedies) -> Finding | None:
    if not remedies.is_robust:
        return None
    is_mostly_tied = np.mean(residuals.y == np.median(residuals.y)) > 0.5
    if residuals.outlier_share <= (0 if is_mostly_tied else _MOST_OUTLIER_SHARE):
        return None
    return Finding(
        "too_many_outliers",
        f"The robust fit takes {residuals.outlier_share:.0%} of the rows for outliers, and so "
        "predicts only the rest. That happens when y has many ties, or tiny noise in a part.",
        (),
        f"Fit with {GAUSSIAN}. {remedies.advice()}",
    )


def noise_findings(residuals: Residuals, remedies: Remedies) -> Iterator[Finding]:
    errors, fair = residuals.errors / np.sqrt(residuals.freedom), residuals.fair
    deviations = errors - np.median(errors[fair])
    # The upper quartile, since half of the errors may be alike, as when y is mostly zero.
    spread = max(float(np.quantile(np.abs(deviations[fair]), 0.75)) / NORMAL_QUARTILE, 1e-100)
    dof = 0.5 * min(len(fair), residuals.freedom.sum() if len(residuals.names) else len(fair))
    distances = np.abs(deviations) / spread
    is_outlying = distances > farthest_by_chance(residuals.num_samples, max(3.0, dof))
    is_harmful = is_outlying
    if remedies.is_robust:  # unless the other rows are fitted exactly, which shows no harm
        is_harmful = (distances > _ROBUST_REACH) & (spread > _EXACT * residuals.fitted.std())
    if is_harmful.any():
        yield _outliers(residuals, is_harmful, distances[is_harmful])
    is_ordinary = ~is_outlying[fair]
    if found := _shape(errors[fair][is_ordinary], remedies):
        yield found
    if found := _growth(residuals, np.minimum(distances[fair], 4), remedies):
        yield found


def farthest_by_chance(num_rows: int, dof: float) -> float:
    """About Student's quantile that the largest of so many errors seldom passes."""
    normal = NormalDist().inv_cdf(_CHANCE / (2 * num_rows))
    return max(
        _LEAST_DISTANCE, math.sqrt(dof * math.expm1(normal**2 * (dof - 1.5) / (dof - 1) ** 2))
    )


def _outliers(residuals: Residuals, chosen: np.ndarray, distances: np.ndarray) -> Finding:
    numbers = residuals.numbers[chosen]
    count, order = len(numbers), np.argsort(-distances)[:MOST_ROWS_KEPT]
    subject = "One row lies" if count == 1 else f"{count} rows lie up to"
    if len(residuals.y) < residuals.num_samples:
        subject = f"At least {subject.lower()}"
    farthest = f"{distances.max():,.0f}" if distances.max() < 1e9 else f"{distances.max():.0e}"
    harm, robust = "Squared error lets such rows", f", or fit with {ROBUST}"
    if distances.max() > _ROBUST_REACH:
        harm, robust = "Even in a robust fit, such rows", ""
    return Finding(
        "outliers",
        f"{subject} {farthest} times the usual error from the fit. {harm} hide real effects and "
        "invent others.",
        tuple(numbers[order].tolist()),
        f"Correct any mistake there{robust}.",
    )


def _shape(errors: np.ndarray, remedies: Remedies) -> Finding | None:
    """Test the skewness, and Geary's ratio E|e|/√E[e²], which is √(2/π) for a normal."""
    errors, root = errors - errors.mean(), math.sqrt(len(errors))
    errors = errors / max(errors.std(), 1e-100)
    skew, shortfall = (errors**3).mean(), math.sqrt(2 / math.pi) - np.abs(errors).mean()
    if abs(skew) > max(_LEAST_SKEW, _SURPRISE * math.sqrt(6) / root):
        return Finding(
            "skew",
            f"The errors are skewed (by {skew:.1f}, outliers aside), so intervals are lopsided and "
            "rare features may be chosen by chance.",
            (),
            remedies.advice(robust=True, log=skew > 0),
        )
    if shortfall > max(_LEAST_TAILS, _SURPRISE * 0.2123 / root) and not remedies.is_robust:
        return Finding(
            "heavy_tails",
            "The errors have heavy tails, so intervals are too wide at low levels and too narrow "
            "at high ones, and weak effects are missed.",
            (),
            remedies.advice(robust=True),
        )
    return None


def _growth(residuals: Residuals, sizes: np.ndarray, remedies: Remedies) -> Finding | None:
    """Test for a trend of the errors' `sizes` in the rank of the prediction."""
    if not residuals.has_signal:
        return None
    sizes = sizes[np.argsort(residuals.left_out[0], kind="stable")]
    terms = (sizes - sizes.mean()) * np.linspace(-1, 1, len(sizes))
    low, high = (max(each.mean(), 1e-100) for each in np.array_split(sizes, 4)[::3])
    ratio = max(high / low, low / high)
    if abs(terms.sum()) <= _SURPRISE * np.linalg.norm(terms) or ratio < _LEAST_GROWTH:
        return None
    verb, noisy, quiet = ("grows", "top", "bottom") if high > low else ("falls", "bottom", "top")
    return Finding(
        "uneven_noise",
        f"The noise {verb} with the prediction: errors are {ratio:.2g} times as large in the "
        f"{noisy} quarter as in the {quiet} one, so intervals are too narrow there.",
        (),
        remedies.advice(log=high > low),
    )


_MOST_SUSPECTS = 50
_SUSPECT_SHARE = 0.5  # of a coefficient, that two rows give
# Without them it must have lost most of its squared t, and be under two standard errors.
_MOST_SHARE_LEFT, _MOST_EVIDENCE_LEFT = 0.15, 4.0
# Among few rows any weak choice leans on two, and its inclusion says so. So the choice must look
# firm by its squared t, or the rows must hold nearly all of the feature's own variation.
_FIRM_EVIDENCE, _MOST_VARIATION = 12.0, 0.8


def fragile_selection(residuals: Residuals) -> Iterator[Finding]:
    if not (found := list(_fragile_features(residuals))):
        return
    names, rows = zip(*found, strict=True)
    extent = "one row" if max(map(len, rows)) == 1 else "one or two rows"
    yield Finding(
        "fragile_selection",
        f"The choice of {listed(names)} rests on {extent}{' each' if len(names) > 1 else ''}, so "
        "one wrong or unusual y would give the same inclusion and coefficient.",
        tuple(dict.fromkeys(int(residuals.numbers[row]) for own in rows for row in own)),
        "Check the data there. If in doubt, merge rare categories or drop such a column.",
    )


def _fragile_features(residuals: Residuals) -> Iterator[tuple[str, np.ndarray]]:
    """Each fragile feature, the firmest first, and the positions of its rows, by least squares."""
    whole, columns, y = residuals.whole, residuals.columns, residuals.projected
    count, noise_variance = len(residuals.names), residuals.noise_variance
    if whole is None or not count or 2 * columns.shape[1] > residuals.num_samples:
        return
    first, inverse = columns.shape[1] - count, ridged_inverse(whole.gram)
    fit = inverse @ whole.moments
    evidence = fit**2 / inverse.diagonal()
    # Row i's part of coefficient j: its pull on j, times the y that the others leave to j.
    pulls = inverse[first:] @ columns.T
    variation = pulls**2 / inverse.diagonal()[first:, None]
    shares = variation + pulls * (y - columns @ fit) / (fit[first:, None] + 1e-100)
    leader = shares.argmax(1)
    most = shares[np.arange(count), leader]
    shares[np.arange(count), leader] = -np.inf
    leaders, most = np.stack([leader, shares.argmax(1)], axis=1), most + shares.max(1)

    firmest = np.argsort(-evidence[first:])
    for suspect in firmest[most[firmest] > _SUSPECT_SHARE][:_MOST_SUSPECTS]:
        j = first + suspect
        is_rare = variation[suspect, leaders[suspect]].sum() > _MOST_VARIATION
        if not is_rare and evidence[j] < _FIRM_EVIDENCE * noise_variance:
            continue
        limit = min(_MOST_SHARE_LEFT * evidence[j], _MOST_EVIDENCE_LEFT * noise_variance)
        for rows in (leaders[suspect, :1], leaders[suspect]):
            without = ridged_inverse(whole.gram - columns[rows].T @ columns[rows])[j]
            if (without @ (whole.moments - y[rows] @ columns[rows])) ** 2 < limit * without[j]:
                yield residuals.names[suspect], rows
                break


_EPSILON = torch.finfo(torch.float32).eps
_MOST_NOISE_SHARE = 0.01  # of the noise variance, that rounding may add to a prediction's
_FAR = 30  # standard deviations between a column and zero
_MOST_LOST = 0.1  # of what a power adds to the lower ones


def lost_digits(design: Design, summary: Summary) -> Iterator[Finding]:
    """Look for features so far from zero that rounding shows, or hides a polynomial's term."""
    features = summary.features
    if summary.is_double or not len(features.kept):
        return
    sizes = features.low.abs().maximum(features.high.abs())
    spreads = features.scale * features.mean_square.sqrt()
    distances = (features.center.abs() / spreads)[features.kept]
    if not (farthest := float(distances.max())) > _FAR:
        return
    rounding = (summary.mean() * sizes * _EPSILON).square().sum(1) / 12
    noise = torch.stack([each.noise_variance for each in summary.estimates])
    noise = torch.ones_like(noise) if summary.classes else noise  # about that of a logit
    shows = (rounding > _MOST_NOISE_SHARE * noise * summary.responses.scale.square()).any()
    parts = () if design.rows.dictionary is None else design.rows.dictionary.modules()
    degree = max((part.degree for part in parts if isinstance(part, Polynomial)), default=1)
    if shows or farthest > (_MOST_LOST / _EPSILON) ** (1 / degree):
        name = summary.feature_names[int(features.kept[distances.argmax()])]
        yield Finding(
            "lost_digits",
            f"The features are in float32, and {name!r} lies {farthest:,.0f} standard deviations "
            "from zero, so rounding spoils the fit.",
            (),
            "Pass x in float64, or subtract each column's mean first.",
        )


_FEW_CLASSES, _FEWEST_ROWS_A_CLASS = 10, 3
_MOST_SCALE_RATIO = 100


def classifier_findings(summary: Summary, num_rows: int) -> Iterator[Finding]:
    """Look for labels that seldom repeat, and for features that no one radius suits."""
    count, features = len(summary.classes or ()), summary.features
    if count > max(_FEW_CLASSES, num_rows / _FEWEST_ROWS_A_CLASS):
        yield Finding(
            "too_many_classes",
            f"y has {count} classes in {num_rows} rows, as a number or a name would.",
            (),
            f"For a number, use {GAUSSIAN}. Or else merge the rare classes.",
        )
    sizes = features.mean_square[features.kept].sqrt()
    sizes, is_scaled = sizes[sizes > 0], bool((features.scale != 1).any())
    if len(sizes) and not is_scaled and (ratio := sizes.max() / sizes.min()) > _MOST_SCALE_RATIO:
        yield Finding(
            "uneven_scales",
            f"Some features are {ratio:,.0f} times the size of others. One prior serves them all, "
            "so the effects of the smallest or the largest may be missed.",
            (),
            "Leave standardize on, or put the columns on a common scale.",
        )


_LEAST_WIDENING = 1.5


def held_out_outliers(sizes: np.ndarray, numbers: np.ndarray) -> Iterator[Finding]:
    """Look at the `sizes` (m,) of one response's errors in the rows with these `numbers`."""
    spread = float(np.quantile(sizes, 0.75, method="lower")) / NORMAL_QUARTILE
    is_outlying = sizes > spread * farthest_by_chance(len(sizes), max(3.0, len(sizes) / 2))
    if not (spread and is_outlying.any()):
        return
    widening = np.sqrt(np.mean(sizes**2) / np.mean(sizes[~is_outlying] ** 2))
    if widening > _LEAST_WIDENING:
        count = int(is_outlying.sum())
        subject = "One held-out row makes" if count == 1 else f"{count} held-out rows make"
        yield Finding(
            HELD_OUT_OUTLIERS,
            f"{subject} the calibrated intervals up to {widening:.2g} times as wide.",
            tuple(numbers[np.argsort(-sizes)[: min(count, MOST_ROWS_KEPT)]].tolist()),
            f"Correct any mistake there. {CONFORMAL}",
        )


_FEWEST_ROWS = 10  # fewer show nothing of the noise's shape


def check_model(design: Design, summary: Summary) -> Summary:
    """Give a `ModelWarning` for each finding, and keep those and the noise's profile."""
    findings, profiles = list(lost_digits(design, summary)), []
    if summary.classes:  # which have no noise
        findings += classifier_findings(summary, design.statistics.num_samples)
        _tell(findings, design.rows.source)
        return replace(summary, findings=tuple(findings))
    for t, mean in enumerate(summary.mean()):
        residuals = read_residuals(design, summary, t, mean)
        profiles.append(noise_profile(residuals))
        if t in summary.responses.kept:  # a constant y has had its own warning
            findings += _labelled(_findings(residuals, Remedies.of(summary, t)), summary, t)
    _tell(findings, design.rows.source)
    stacked = torch.from_numpy(np.stack(profiles)).to(summary.responses.scale.device)
    return replace(summary, findings=tuple(findings), noise_profiles=stacked)


def check_calibration(summary: Summary, errors: Tensor, numbers: Tensor, source: Source) -> Summary:
    """The same for the `errors` (t, m) of held-out rows. It replaces an earlier such check."""
    findings: list[Finding] = []
    for t in summary.responses.kept.tolist() if summary.scores is None else []:
        if summary.estimates[t].noise_mixture is None:  # a mixture allows for outliers
            found = held_out_outliers(errors[t].numpy(force=True), numbers.numpy())
            findings += _labelled(found, summary, t)
    _tell(findings, source)
    earlier = [each for each in summary.findings if each.kind != HELD_OUT_OUTLIERS]
    return replace(summary, findings=(*earlier, *findings))


def _labelled(findings: Iterable[Finding], summary: Summary, t: int) -> list[Finding]:
    return [replace(each, fault=summary.prefix(t) + each.fault) for each in findings]


def _tell(findings: Iterable[Finding], source: Source) -> None:
    order = "" if source.is_arrays else ", in the order that the loader gave"
    for finding in findings:
        warn(finding.message(f"(counting from 0{order})"), ModelWarning)


def _findings(residuals: Residuals, remedies: Remedies) -> Iterator[Finding]:
    if len(residuals.y) < _FEWEST_ROWS:
        return
    if found := too_many_outliers(residuals, remedies):
        yield found
    if found := classes(residuals):
        yield found
    elif not residuals.is_rounding:
        yield from noise_findings(residuals, remedies)
    if not residuals.is_rounding:
        yield from fragile_selection(residuals)
