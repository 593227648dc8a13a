"""Whether the errors look like Gaussian noise of one size.

Each test wants a departure that chance would seldom give, and that is large enough to matter: with
many rows, any real table would otherwise fail.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from .._posterior.findings import Finding
from .remedies import BERNOULLI, CATEGORICAL, CONFORMAL, GAUSSIAN, ROBUST, Remedies
from .residuals import Residuals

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
