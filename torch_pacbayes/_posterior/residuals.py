"""One pass over the witnesses, which leaves a few numbers for each row. They lie on the CPU.

How the size of the noise changes with the prediction, for conformal intervals.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.design import Design
from .._design.rows import NumberedRows, lottery, weights_of
from .estimate import SIMILAR, Estimate
from .summary import Summary

_NOTABLE_SPIKE = 0.25  # of n: a spike that takes fewer degrees of freedom counts alike in all rows
_LEAST_FREEDOM = 0.1  # of the median row's
# Of y's size. A float64 y has often been written with fewer digits.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-5, 1e-6
_LEAST_SIGNAL = 3.0  # standard errors of the correlation between y and its prediction
_MOST_READ_WHOLE = 20_000  # rows, beyond which the check would cost a good part of the fit
_NOTABLE_ONE_IN = 64


@dataclass(frozen=True)
class NormalEquations:
    """The normal equations of all the rows, on the flat part and then the selected features."""

    gram: np.ndarray  # (q, q)
    moments: np.ndarray  # (q,)


@dataclass(frozen=True)
class Residuals:
    """The fit of one response on n witnesses, in standardized units."""

    numbers: np.ndarray  # (n,)
    y: np.ndarray  # (n,) in its own units
    fitted: np.ndarray  # (n,)
    errors: np.ndarray  # (n,) y − fitted, times √weight
    root_weights: np.ndarray  # (n,)
    columns: np.ndarray  # (n, q) the flat part and the selected features, times √weight
    names: list[str]  # of the selected features, which are the last columns
    projected: np.ndarray  # (n,) y as those columns explain it, with outliers drawn in to the fit
    whole: NormalEquations | None  # unless the rows were neither compressed nor all kept
    spike_freedom: np.ndarray  # (n,) 1 less the spike's leverage
    outlier_share: float
    noise_variance: float
    fair: np.ndarray  # the positions of a random sample
    num_samples: int  # of all the rows
    rounding: float

    @cached_property
    def freedom(self) -> np.ndarray:
        """About 1 − h for each row's leverage h, as (n,): the variance of its error, over σ²."""
        columns = self.columns
        gram = columns.T @ columns if self.whole is None else self.whole.gram
        share = len(columns) / self.num_samples if self.whole is None else 1.0
        leverage = share * np.einsum("ij,ij->i", columns @ ridged_inverse(gram), columns)
        freedom = self.spike_freedom * (1 - leverage)
        return freedom.clip(max(1e-12, _LEAST_FREEDOM * np.median(freedom[self.fair])))

    @cached_property
    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The prediction and the weighted error of each fair row, were it left out of the fit."""
        fitted, errors = self.fitted[self.fair], self.errors[self.fair]
        whole_errors = errors / self.freedom[self.fair]
        return fitted - (whole_errors - errors) / self.root_weights[self.fair], whole_errors

    @cached_property
    def has_signal(self) -> bool:
        """Whether the predictions follow y. If not, a left-out row's echoes its own error."""
        if np.ptp(self.fitted[self.fair]) == 0:
            return False
        predictions, errors = self.left_out
        y = predictions + errors / self.root_weights[self.fair]
        first, second = (np.argsort(np.argsort(v)) - (len(y) - 1) / 2 for v in (predictions, y))
        return float(first @ second / (first @ first)) > _LEAST_SIGNAL / len(y) ** 0.5

    @cached_property
    def is_rounding(self) -> bool:
        """Whether the errors are so small that their shape is that of rounding."""
        size = np.abs(self.fitted + self.errors / self.root_weights).max()
        return bool(np.abs(self.errors / self.root_weights).max() <= self.rounding * size)


def ridged_inverse(gram: np.ndarray) -> np.ndarray:
    """The inverse, with a ridge that is too faint to matter unless columns are dependent."""
    return np.linalg.inv(
        gram + np.diag(1e-9 * np.abs(gram.diagonal()) + 1e-9 * gram.max() + 1e-100)
    )


def read_residuals(design: Design, summary: Summary, t: int, mean: Tensor) -> Residuals:
    """The residuals of response `t`, whose coefficients have this `mean` (p,)."""
    estimate, num_samples = summary.estimates[t], design.statistics.num_samples
    selected, coefficients = _selected(estimate), mean / summary.responses.scale[t]
    discounts = estimate.risk.discounts[estimate.draws.spike_index.flatten()].mean(0)
    spike_share = float((1 - discounts).sum()) / design.statistics.residual_dof
    gains = _spike_gains(estimate) if spike_share > _NOTABLE_SPIKE else None

    def read(part: NumberedRows) -> list[np.ndarray]:
        x, y, root_weights = part.batch.x, part.batch.y[:, t], weights_of(part.batch).sqrt()
        fitted, errors = _fitted_and_errors(part, summary, coefficients, t)
        (features, loadings), bases = summary.reduce(x, selected)
        columns, errors = torch.cat([loadings, features], dim=1), root_weights * errors
        freedom = torch.full_like(fitted, 1 - spike_share)
        if gains is not None:
            projections = summary.reduce(x)[0].features @ estimate.risk.columns[:-1]
            leverage = projections.square_() @ gains * root_weights.square()
            left_by_intercept = 1 - summary.intercept_share * root_weights.square()
            freedom = 1 - leverage / left_by_intercept.clamp_min(0.5)
        kept = errors
        if estimate.outlier_probability is not None:
            kept = errors * (1 - estimate.outlier_probability[part.numbers.to(errors.device)])
        projected = root_weights * (fitted - bases[:, t]) + kept
        own = part.numbers, y, fitted, errors, root_weights, columns * root_weights[:, None]
        return [each.numpy(force=True) for each in (*own, projected, freedom)]

    parts = design.witnesses.read()
    if design.witnesses.rereads and num_samples > _MOST_READ_WHOLE and design.compressed:
        share = 1.5 * design.witnesses.num_random / num_samples
        kept = [_notable(part, summary, coefficients, selected, t, share) for part in parts]
        parts = [NumberedRows.joined(kept)]
    batches = zip(*map(read, parts), strict=True)
    numbers, y, fitted, errors, root_weights, columns, projected, freedom = map(
        np.concatenate, batches
    )
    keys, num_random = lottery(numbers), design.witnesses.num_random
    fair = np.argpartition(keys, min(num_random, len(keys)) - 1)[:num_random]
    if len(numbers) == num_samples:
        whole: NormalEquations | None = NormalEquations(columns.T @ columns, projected @ columns)
    else:
        whole = _from_compression(design, selected, t)
    outliers = estimate.outlier_probability
    return Residuals(
        numbers=numbers,
        y=y,
        fitted=fitted,
        errors=errors,
        root_weights=root_weights,
        columns=columns,
        names=[summary.feature_names[j] for j in summary.features.kept[selected].tolist()],
        projected=projected,
        whole=whole,
        spike_freedom=freedom,
        outlier_share=0.0 if outliers is None else float(outliers.sum()) / num_samples,
        noise_variance=float(estimate.noise_variance),
        fair=np.sort(fair),
        num_samples=num_samples,
        rounding=_DOUBLE_ROUNDING if summary.is_double else _SINGLE_ROUNDING,
    )


def _notable(
    part: NumberedRows,
    summary: Summary,
    coefficients: Tensor,
    selected: Tensor,
    t: int,
    random_share: float,
) -> NumberedRows:
    """Some rows at random, and those with the largest errors or the most extreme features."""
    x, scaling = part.batch.x, summary.features
    errors = _fitted_and_errors(part, summary, coefficients, t)[1].square() * weights_of(part.batch)
    reaches = scaling.apply_to(x, scaling.kept[selected]).square_().sum(1)
    is_kept, count = lottery(part.numbers.numpy()) < random_share, 1 + len(x) // _NOTABLE_ONE_IN
    for sizes in (errors, reaches):
        is_kept[np.argpartition(sizes.numpy(force=True), -count)[-count:]] = True
    return part.select(np.flatnonzero(is_kept))


def _fitted_and_errors(
    part: NumberedRows, summary: Summary, coefficients: Tensor, t: int
) -> tuple[Tensor, Tensor]:
    fitted = part.batch.x.double() @ coefficients - summary.features.center @ coefficients
    return fitted, summary.responses.apply(part.batch.y)[:, t] - fitted


def _selected(estimate: Estimate) -> Tensor:
    """The likely features, and the likeliest of each group of similar ones that share an effect."""
    candidates = estimate.selection.candidates
    is_first = ~(estimate.selection.correlations >= SIMILAR).tril(-1).any(1)
    shares_one = is_first & (estimate.shared_inclusion[candidates] >= 0.5)
    return candidates[shares_one | (estimate.inclusion[candidates] >= 0.5)]


def _spike_gains(estimate: Estimate) -> Tensor:
    """The mean of τ²w/D² (m,). A row φ has the leverage Σ_i gain_i·(Φφ)_i² under the spike."""
    risk = estimate.risk
    spectrum = risk.columns.square().sum(0)
    gains = (risk.spike_variances[:, None] * risk.discounts)[estimate.draws.spike_index.flatten()]
    return (gains.mean(0) / spectrum).where(risk.discounts[-1] < 1, 0.0)


def _from_compression(design: Design, selected: Tensor, t: int) -> NormalEquations | None:
    if design.compressed is None:
        return None
    columns, statistics = design.compressed.columns[selected], design.statistics
    flat = columns.new_ones(1 + statistics.always_included.rank)
    gram = torch.block_diag(flat.diag(), columns @ columns.T)
    moments = pad(columns @ design.compressed.y[t], (len(flat), 0))
    return NormalEquations(gram.numpy(force=True), moments.numpy(force=True))


_LEAST_BIN = 10
_LOG_VARIANCE = 0.7  # of the log of a mean of errors' sizes, times their number


def noise_profile(residuals: Residuals) -> np.ndarray:
    """Knots in the prediction, and the noise's standard deviation at each, as (2, knots).

    The n rows go in n^⅓ bins. The logs of the bins' mean errors are drawn toward one another by
    James and Stein's rule, so that even noise gets nearly even intervals.
    """
    count = len(residuals.fair)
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
    noise = np.exp(logs.mean() + kept * deviations) * math.sqrt(math.pi / 2)
    knots = np.array([predictions[each].mean() for each in bins])
    return np.stack([knots, noise])


def _typical_size(errors: np.ndarray) -> float:
    """The mean size of the `errors`, in which no outlier counts for more than a large one."""
    sizes = np.sort(np.abs(errors))
    return float(sizes.clip(max=3 * sizes[3 * len(sizes) // 4]).mean())
