"""The residuals of a fitted regression, and how their size changes with the prediction.

A fit does not keep its training rows, so the residuals are taken on its *diagnostic rows*
(`Design.diagnostic_rows`): all the rows if they are in memory or can be read again cheaply, and
otherwise a random sample together with the most extreme ones. One pass over them leaves a few NumPy
arrays on the CPU, which `checks` tests for faults. `noise_profile` condenses them to a curve for
conformal intervals.

The *design* is the rows as prepared for the sampler. Its *compressed rows* are a few orthogonal
rows with the Gram matrix of all the training rows.

Two terms of the model appear here. The *unpenalized terms* are the intercept and the
always-included features. The *spike* is the small dense part of the coefficients, with a Gaussian
prior of scale τ, that is added to the sparse part. It acts like a ridge regression on all features,
and leaves the share w = 1/(1 + τ²D²) of the residual on a compressed row of squared norm D². An
estimate's `risk` holds these *discounts* w for each τ on a grid, and a draw's `spike_index` picks
its τ.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.design import Design
from .._design.rows import NumberedRows, lottery, weights_of
from .estimate import SIMILAR, Estimate
from .summary import Summary

# Beyond this many rows, measuring every one would cost a good part of the fit.
_MOST_READ_WHOLE = 20_000
# One row in this many is then kept for its error, and as many for their features.
_NOTABLE_ONE_IN = 64
# A spike that uses up a smaller share of the degrees of freedom is taken to have the same leverage
# in every row, which saves a product with all the features.
_NOTABLE_SPIKE = 0.25
# The floor of 1 − leverage, as a share of the median row's, since errors are divided by it.
_LEAST_FREEDOM = 0.1
# Errors under this share of y's size count as rounding, in float32 and in float64. The second is
# coarse because a float64 y has often been written to a file with fewer digits.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-5, 1e-6
# The standard errors by which the rank correlation of y and its prediction must exceed zero.
_LEAST_SIGNAL = 3.0
# The fewest rows in each bin of a noise profile.
_LEAST_BIN = 10
# The log of the mean of k absolute errors has about this variance, over k, by chance alone.
_LOG_VARIANCE = 0.7


class Residuals:
    """The fit of one response (a column of y) on n diagnostic rows, in standardized units.

    `mean` (p,) is the posterior mean of that response's coefficients, in the user's units. The
    *selected* features are those that the posterior likely holds. Leverages come from least squares
    on q columns: the unpenalized terms, and then the selected features.
    """

    def __init__(self, design: Design, summary: Summary, response: int, mean: Tensor) -> None:
        self._summary, self._response = summary, response
        self._estimate = estimate = summary.estimates[response]
        self._coefficients = mean / summary.responses.scale[response]
        self._selected = _selected_features(estimate)
        discounts = estimate.risk.discounts[estimate.draws.spike_index.flatten()].mean(0)
        self._spike_share = float((1 - discounts).sum()) / design.statistics.residual_dof
        self._spike_gains = _spike_gains(estimate) if self._spike_share > _NOTABLE_SPIKE else None

        batches = map(self._measure, self._diagnostic_rows(design))
        (
            self.numbers,  # (n,) each row's place among all that the user gave
            self.y,  # (n,) not standardized
            self.fitted,  # (n,)
            self.errors,  # (n,) y − fitted, times √weight
            self.root_weights,  # (n,)
            self.columns,  # (n, q) times √weight
            self.adjusted_y,  # (n,) what least squares on those columns is to fit
            self._spike_freedom,  # (n,) 1 less the leverage that the spike gives
        ) = map(np.concatenate, zip(*batches, strict=True))

        # The positions of a random sample of the rows, in which extreme ones are not favoured.
        keys, count = lottery(self.numbers), design.diagnostic_rows.num_random
        self.sample = np.sort(np.argpartition(keys, min(count, len(keys)) - 1)[:count])
        self.num_samples = design.statistics.num_samples  # of the whole fit
        self.normal_equations = self._normal_equations(design)
        selected = summary.features.kept[self._selected].tolist()
        self.names = [summary.feature_names[j] for j in selected]
        self.noise_variance = float(estimate.noise_variance)
        self.outlier_probability = estimate.outlier_probability  # of all rows, in a robust fit
        self.is_robust = self.outlier_probability is not None
        self.may_take_log = bool(summary.responses.low[response] > 0) and not summary.takes_log

    @cached_property
    def freedom(self) -> np.ndarray:
        """Return about 1 − h (n,) for each row's leverage h: the variance of its error, over σ²."""
        columns = self.columns
        if self.normal_equations is None:  # the diagnostic rows stand for all the rows
            gram, share = columns.T @ columns, len(columns) / self.num_samples
        else:
            gram, share = self.normal_equations[0], 1.0
        leverage = share * np.einsum("ij,ij->i", columns @ ridged_inverse(gram), columns)
        freedom = self._spike_freedom * (1 - leverage)
        return freedom.clip(max(1e-12, _LEAST_FREEDOM * np.median(freedom[self.sample])))

    @cached_property
    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the leave-one-out prediction and weighted error of each row in `sample`."""
        fitted, errors = self.fitted[self.sample], self.errors[self.sample]
        whole_errors = errors / self.freedom[self.sample]
        return fitted - (whole_errors - errors) / self.root_weights[self.sample], whole_errors

    @cached_property
    def has_signal(self) -> bool:
        """Say whether the leave-one-out predictions clearly follow y, by their rank correlation.

        If they do not, each prediction mostly echoes its own row's error, and a trend of the
        errors' size in the prediction would mean nothing.
        """
        if np.ptp(self.fitted[self.sample]) == 0:
            return False
        predictions, errors = self.left_out
        y = predictions + errors / self.root_weights[self.sample]
        first, second = (np.argsort(np.argsort(v)) - (len(y) - 1) / 2 for v in (predictions, y))
        return float(first @ second / (first @ first)) > _LEAST_SIGNAL / len(y) ** 0.5

    @cached_property
    def is_rounding(self) -> bool:
        """Say whether the errors are so small that their shape is that of rounding."""
        errors = self.errors / self.root_weights
        rounding = _DOUBLE_ROUNDING if self._summary.is_double else _SINGLE_ROUNDING
        return bool(np.abs(errors).max() <= rounding * np.abs(self.fitted + errors).max())

    def _diagnostic_rows(self, design: Design) -> Iterable[NumberedRows]:
        """Return the batches of rows to measure.

        Long arrays are thinned to a single batch, if the design's compressed rows can give the
        normal equations of them all. That batch has rows at random, half as many again as `sample`
        needs, and from each batch those with the largest errors or the most extreme selected
        features.
        """
        diagnostic_rows, num_samples = design.diagnostic_rows, design.statistics.num_samples
        if not (diagnostic_rows.rereads and num_samples > _MOST_READ_WHOLE and design.compressed):
            return diagnostic_rows.read()
        scaling, kept = self._summary.features, []
        for part in diagnostic_rows.read():
            errors = self._fitted_and_errors(part)[1].square() * weights_of(part.batch)
            reaches = scaling.apply_to(part.batch.x, scaling.kept[self._selected]).square_().sum(1)
            is_kept = lottery(part.numbers.numpy()) < 1.5 * diagnostic_rows.num_random / num_samples
            count = 1 + len(errors) // _NOTABLE_ONE_IN
            for sizes in (errors, reaches):
                is_kept[np.argpartition(sizes.numpy(force=True), -count)[-count:]] = True
            kept.append(part.select(np.flatnonzero(is_kept)))
        return [NumberedRows.joined(kept)]

    def _measure(self, part: NumberedRows) -> list[np.ndarray]:
        """Return one batch's piece of each per-row array, in the order that `__init__` unpacks."""
        summary, estimate, t = self._summary, self._estimate, self._response
        x, y, root_weights = part.batch.x, part.batch.y[:, t], weights_of(part.batch).sqrt()
        fitted, errors = self._fitted_and_errors(part)
        errors = root_weights * errors
        # The standardized selected features, with the unpenalized terms split off as `loadings`.
        points, offsets = summary.as_points(x, self._selected)
        columns = torch.cat([points.loadings, points.features], dim=1) * root_weights[:, None]

        # The adjusted y is weighted and lacks the fit of the always-included features. A robust
        # fit's outliers are drawn in to the prediction, so that they sway least squares no more
        # than they swayed the fit.
        trusted = errors
        if estimate.outlier_probability is not None:
            trusted = errors * (1 - estimate.outlier_probability[part.numbers.to(errors.device)])
        adjusted_y = root_weights * (fitted - offsets[:, t]) + trusted

        freedom = torch.full_like(fitted, 1 - self._spike_share)
        if self._spike_gains is not None:
            projections = summary.as_points(x)[0].features @ estimate.risk.columns[:-1]
            leverage = projections.square_() @ self._spike_gains * root_weights.square()
            left_by_intercept = 1 - summary.intercept_share * root_weights.square()
            freedom = 1 - leverage / left_by_intercept.clamp_min(0.5)
        pieces = part.numbers, y, fitted, errors, root_weights, columns, adjusted_y, freedom
        return [each.numpy(force=True) for each in pieces]

    def _fitted_and_errors(self, part: NumberedRows) -> tuple[Tensor, Tensor]:
        """Return a batch's standardized predictions, with no clamp, and its unweighted errors."""
        center = self._summary.features.center
        fitted = part.batch.x.double() @ self._coefficients - center @ self._coefficients
        return fitted, self._summary.responses.apply(part.batch.y)[:, self._response] - fitted

    def _normal_equations(self, design: Design) -> tuple[np.ndarray, np.ndarray] | None:
        """Return XᵀX (q, q) and Xᵀy (q,) for the q columns X, over all of the training rows.

        Returns None if the rows were neither all measured nor compressed. In the compressed rows
        the unpenalized terms are orthonormal, and have been projected out of the rest and of y.
        """
        if len(self.numbers) == self.num_samples:
            return self.columns.T @ self.columns, self.adjusted_y @ self.columns
        if design.compressed is None:
            return None
        columns = design.compressed.columns[self._selected]
        ones = columns.new_ones(1 + design.statistics.always_included.rank)
        gram = torch.block_diag(ones.diag(), columns @ columns.T)
        moments = pad(columns @ design.compressed.y[self._response], (len(ones), 0))
        return gram.numpy(force=True), moments.numpy(force=True)


def noise_profile(residuals: Residuals) -> np.ndarray:
    """Return knots in the prediction and the noise's standard deviation at each, as (2, knots).

    The n sampled rows go into n^⅓ bins by their leave-one-out prediction. The logs of the bins'
    mean absolute errors are drawn toward one another by James and Stein's rule, so that even noise
    gets nearly even intervals. Where the rows can show no trend, the profile is level at the fit's
    own σ, on arbitrary knots.
    """
    count = len(residuals.sample)
    num_bins = max(2, round(count ** (1 / 3)))
    level = np.stack([np.arange(num_bins), np.full(num_bins, math.sqrt(residuals.noise_variance))])
    if count < _LEAST_BIN * num_bins or residuals.is_rounding or not residuals.has_signal:
        return level
    predictions, errors = residuals.left_out
    bins = np.array_split(np.argsort(predictions, kind="stable"), num_bins)
    sizes = np.array([_typical_size(errors[each]) for each in bins])
    logs = np.log(sizes.clip(0.01 * sizes.mean() + 1e-100))
    deviations = logs - logs.mean()
    by_chance = (num_bins - 1) * _LOG_VARIANCE * num_bins / count
    kept = max(0.0, 1 - by_chance / max(deviations @ deviations, 1e-100))
    noise = np.exp(logs.mean() + kept * deviations) * math.sqrt(math.pi / 2)  # σ from E|e|
    knots = np.array([predictions[each].mean() for each in bins])
    return np.stack([knots, noise])


def ridged_inverse(gram: np.ndarray) -> np.ndarray:
    """Invert a Gram matrix, with a ridge too faint to matter unless its columns are dependent."""
    ridge = 1e-9 * np.abs(gram.diagonal()) + 1e-9 * gram.max() + 1e-100
    return np.linalg.inv(gram + np.diag(ridge))


def _selected_features(estimate: Estimate) -> Tensor:
    """Return the indices, among the sampled features, of those that the posterior likely holds.

    They are the features with an inclusion of ½ or more, and the likeliest of each set of similar
    features whose inclusions add up to ½ or more.
    """
    candidates = estimate.selection.candidates  # the likeliest first
    is_first = ~(estimate.selection.correlations >= SIMILAR).tril(-1).any(1)
    shares_one = is_first & (estimate.shared_inclusion[candidates] >= 0.5)
    return candidates[shares_one | (estimate.inclusion[candidates] >= 0.5)]


def _spike_gains(estimate: Estimate) -> Tensor:
    """Return the gains (m,) with which a row φ has the leverage Σ_i gain_i·(Φφ)_i² under the spike.

    Φ holds the m orthogonal compressed rows, whose squared norms are D². A gain is the mean over
    the draws of τ²w/D², with the discount w = 1/(1 + τ²D²), or 0 for a row that no τ discounts.
    """
    risk = estimate.risk
    spectrum = risk.columns.square().sum(0)
    gains = (risk.spike_variances[:, None] * risk.discounts)[estimate.draws.spike_index.flatten()]
    return (gains.mean(0) / spectrum).where(risk.discounts[-1] < 1, 0.0)


def _typical_size(errors: np.ndarray) -> float:
    """Return the mean of |errors|, with each capped at three times their upper quartile."""
    sizes = np.sort(np.abs(errors))
    return float(sizes.clip(max=3 * sizes[3 * len(sizes) // 4]).mean())
