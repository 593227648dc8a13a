"""Each training row's error when it is left out of the fit, found without fitting again.

Given a draw's *support* J of active features, and the scale τ of its *spike* (the small Gaussian
effect of every feature), the model is linear. A row with the residual r and the leverage h then has
the left-out error r/(1 − h), of variance σ²/(w(1 − h)) for the row's weight w. The draws come from
the posterior given all the rows. Weighting each by 1/p(y_i | the other rows, the draw) turns them
into draws from the posterior without row i.

A row's relatives would give its error away. So dependent rows are left out a whole *fold* at a
time, under the draws as they are.

The fits are solved on the m *compressed* rows that a `Risk` holds. Those are orthogonal, with the
squared norms D², and the spike takes the share 1 − d of each, where d is that row's *discount*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.rows import DiagnosticRows, weights_of
from .._inputs.dependence import Dependence
from .._model.prior import is_present
from .._model.risk import Draws, Risk
from .._model.target import Target
from .._support.tensors import chunks, spaced
from .summary import Summary

# The draws are as many as this much work allows, counted in entries, but within the two bounds.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 2**21, 8, 96
_MOST_ROWS = 2**15  # over all draws: among many rows, one row hardly sways the support
_PRODUCTS_AN_ENTRY = 32  # a matrix product does so many in the time that other work takes for one
_FOLD_DRAWS, _MOST_DIRECTIONS = 4, 192  # the draws of a fit in folds, and the spike's part in them
_LEAST_FREEDOM = 1e-12  # the floor of 1 − h, under which it is rounding
_LEAST_FOLD_FREEDOM = 1e-3  # that floor for a fold, whose filter is less exact
# Errors under this share of y's size count as rounding, in float32 and in float64. The second is
# coarse because a float64 y has often been written to a file with fewer digits.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-5, 1e-6


@dataclass(frozen=True)
class Folds:
    """How n dependent rows are left out: in F folds, each with the rows that go with it."""

    dependence: Dependence
    tested: Tensor  # (F, n) whether a row is predicted in a fold, as each is in one
    unseen: Tensor  # (F, n) whether that prediction goes without the row

    def errors(self, residuals: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
        """Turn a linear fit's `residuals` (n,) into left-out errors, stacked with their leverages.

        `factors` F (n, q) give the fitted values the covariance σ²FFᵀ. With F and the residuals r
        whitened, going without some rows moves the fit by −F(I − FᵀF)⁻¹Fᵀr, summed over those.
        """
        both = torch.column_stack([factors, residuals])
        white = self.dependence.whiten(both, weights.where(weights > 0, weights.mean()))
        white, results = white * weights.sqrt()[:, None], both.new_empty(2, len(both))
        for tested, unseen in zip(self.tested, self.unseen, strict=True):
            gram = white[unseen, :-1].T @ white[unseen]
            shares, basis = torch.linalg.eigh(gram[:, :-1])
            own = factors[tested] @ basis
            scaled = own / (1 - shares).clamp_min(_LEAST_FOLD_FREEDOM)
            results[0, tested] = residuals[tested] + scaled @ (gram[:, -1] @ basis)
            results[1, tested] = (scaled * own).sum(1)
        return results


@dataclass(frozen=True)
class LeftOut:
    """The left-out predictions of one response at n rows, in the standardized units of its fit."""

    rows: DiagnosticRows
    response: int
    features: Tensor  # (n, p) as the sampler saw them, but without the rows' weights
    y: Tensor  # (n,)
    adjusted_y: Tensor  # (n,) as the sampler saw it: less the always-included features' fit
    errors: Tensor  # (n,) y less its left-out prediction
    variances: Tensor  # (n,) of those predictions, without the rows' own noise
    is_fitted: Tensor  # (n,) False for a row that the fit set aside
    noise_variance: float  # σ², as the fit has it
    is_rounding: bool  # whether the errors are so small that their shape is that of rounding
    redundancy: float  # how many dependent rows say as much of the noise as one, or else 1

    @cached_property
    def predictions(self) -> Tensor:
        """The prediction (n,) of each row from all the others."""
        return self.y - self.errors

    @cached_property
    def weights(self) -> Tensor:
        """The weights (n,) that the user gave the rows."""
        return weights_of(self.rows.rows.batch)

    @cached_property
    def median_variance(self) -> Tensor:
        """The variance of a typical row's prediction, as if that row had a weight of 1."""
        return (self.variances * self.weights).median()

    @cached_property
    def is_wild(self) -> Tensor:
        """Which rows (n,) have an ordinary y, but an x so far out that it is predicted wildly."""
        low, high = self.y[self.is_fitted].aminmax()
        reaches = (self.predictions - self.predictions.median()).abs()
        is_ordinary = (low <= self.y) & (self.y <= high)
        return is_ordinary & (reaches > 2 * (high - low) + 10 * reaches.median())

    @property
    def raw_y(self) -> Tensor:
        """The response (n,) before it was standardized."""
        return self.rows.rows.batch.y[:, self.response].double()


def left_out(
    rows: DiagnosticRows,
    summary: Summary,
    response: int,
    target: Target | None,
    factors: Tensor,
    additions: Tensor,
    folds: Folds | None = None,
) -> LeftOut:
    """Predict one `response` of each of the `rows` from all the other training rows.

    `summary` holds the posterior, and `target` is the density that was sampled for it, or None if
    there was nothing to sample. That fit multiplied the rows' weights by `factors` (n,), which may
    be 0. It added `additions` (n,) to their y, which are no part of the errors. The rows have
    `folds` if they are dependent.
    """
    estimate, (x, all_y, _) = summary.estimates[response], rows.rows.batch
    points, offsets = summary.as_points(x, response)
    y = summary.responses.apply(all_y)[:, response]
    added = additions / summary.responses.scale[response]
    adjusted_y = y + added - offsets
    risk, draws, empty = estimate.risk, estimate.draws.flat(), len(estimate.mean)
    work = len(y) * (1 + draws.index.shape[1]) * (1 + len(risk.y) // _PRODUCTS_AN_ENTRY)
    count = min(_MOST_DRAWS, max(_FEWEST_DRAWS, min(_WORK // work, _MOST_ROWS // len(y))))
    count = _FOLD_DRAWS if folds else count
    chosen = spaced(len(draws.index), count, y.device)
    draws, scatter = draws[chosen], estimate.scatter_draws.flatten()[chosen, None]
    used, radius, is_linear = draws.index[draws.index < empty].unique(), 0.0, True
    if target:
        risk, is_linear = target.stored_form().risk.exact_on(used), not target.has_fixed_ball
        radius = target.radius if target.learns_radius else 0.0
    if (outliers := estimate.outlier_probability) is not None:  # a robust fit gives them no weight
        factors, is_linear = 1 - outliers[rows.rows.numbers.to(y.device)], False
    weights = weights_of(rows.rows.batch) * factors
    fitted = risk, draws, scatter, radius, points.features, adjusted_y
    if folds and rows.is_whole:  # among very many rows, one fold hardly moves the fit
        fits, leverages = _linear_fits(
            *fitted, partial(folds.errors, weights=weights), points.loadings
        )
    else:
        fits, leverages = _linear_fits(*fitted)
        leverages = leverages + points.leverage
    # A ball that binds, or a robust likelihood, leaves the posterior's mean elsewhere than theirs.
    if not (is_linear or folds):
        fits = fits - fits.mean(0) + adjusted_y - points.features @ estimate.mean

    own = 0 * weights if folds else weights  # the weight with which each row is still in its fit
    freedom = (1 - own * leverages).clamp_min(_LEAST_FREEDOM)
    errors = fits / freedom
    precision = draws.precision[:, None] if target else 1 / scatter
    log_variance = (scatter / freedom).log() if not target or target.stored_form().has_slab else 0
    odds = (own * precision * errors * fits + log_variance).div(2).softmax(0)
    # One draw may take nearly all of a row's weight by chance, so the weights are capped.
    odds = odds.clamp_max(count**-0.5)
    odds /= odds.sum(0)
    error = (odds * errors).sum(0)
    variances = (odds * (scatter * leverages / freedom + (errors - error).square())).sum(0)

    # A feature that only one row has would not be selected without that row, and so adds no doubt.
    columns = x[:, summary.features.kept[used]]
    differs = columns != columns[:3].median(0).values
    is_alone = (differs & (differs.sum(0) == 1)).any(1) & rows.is_whole
    rounding = _DOUBLE_ROUNDING if summary.is_double else _SINGLE_ROUNDING
    is_rounding = bool(error[weights > 0].abs().max() <= rounding * y[weights > 0].abs().max())
    variances = variances.where(~is_alone, variances.median())
    values = points.features, y, adjusted_y, error - added, variances, weights > 0
    redundancy = folds.dependence.redundancy() if folds else 1.0
    return LeftOut(rows, response, *values, float(estimate.noise_variance), is_rounding, redundancy)


def _linear_fits(
    risk: Risk,
    draws: Draws,
    scatter: Tensor,
    radius: float,
    features: Tensor,
    y: Tensor,
    by_folds: Callable[[Tensor, Tensor], Tensor] | None = None,
    loadings: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Fit each of N draws' linear models, and return the residuals and leverages (N, n) of n rows.

    The rows have these `features` (n, p) and `y` (n,). A leverage is that of a row of weight 1, and
    lacks the part of the intercept and the always-included features. `scatter` (N, 1) is each
    draw's σ². The slab's prior is taken as a Gaussian about as wide as the slab. If the ball's
    radius is learned, from `radius` up, it pulls on a wider slab by the number of its features too.

    Given `by_folds`, which is `Folds.errors`, and the rows' `loadings` on those other terms, the
    results are the errors and the whole leverages of rows that are left out in folds.
    """
    span = None  # (n, m) each row as a combination of the compressed rows
    if draws.spike_index.any():
        spectrum = torch.linalg.vector_norm(risk.columns, dim=0).square()
        span = (features @ risk.columns[:-1] / spectrum).where(is_present(spectrum), 0.0)
    # Only the features that some draw holds are needed, and y is put after them.
    used, index = draws.index.unique(return_inverse=True)
    index = pad(index, (0, 1), value=len(used))
    is_active = used < risk.num_features
    rows = torch.cat([pad(features[:, used[is_active]], (0, int(not is_active.all()))).T, y[None]])
    compressed = torch.cat([risk.columns[used], risk.y[None]])
    norms, sizes = draws.slab.abs().sum(1, keepdim=True), (draws.slab != 0).sum(1, keepdim=True)
    pulls = 1 + sizes / 2 * (norms > (radius or math.inf))
    widths = draws.slab.norm(dim=1, keepdim=True).clamp_min(radius / 2 + 1e-100)
    ridges = (scatter * pulls).sqrt() / widths
    identity = torch.eye(index.shape[1], dtype=y.dtype, device=y.device)

    parts = []
    for part in chunks(len(index), index.shape[1] * len(y)):
        discounts = risk.discounts[draws.spike_index[part]]
        columns, own = torch.embedding(compressed, index[part]), torch.embedding(rows, index[part])
        stacked = [columns * discounts.sqrt()[:, None], ridges[part, None] * identity]
        triangle = torch.linalg.qr(torch.cat(stacked, dim=2).mT, mode="r").R
        by_spike: Tensor | float = 0.0
        if span is not None:  # take off what the spike explains of each column, and of y
            own -= (columns * (1 - discounts[:, None])) @ span.T
            by_spike = (1 - discounts) @ span.square().T
        white = torch.linalg.solve_triangular(triangle[:, :-1, :-1].mT, own[:, :-1], upper=False)
        fitted = (triangle[:, None, :-1, -1] @ white)[:, 0]
        if by_folds is None or loadings is None:
            parts.append(torch.stack([own[:, -1] - fitted, white.square_().sum(1) + by_spike]))
            continue
        for residuals, slab, discount in zip(own[:, -1] - fitted, white, discounts, strict=True):
            taken, order = (1 - discount).topk(min(_MOST_DIRECTIONS, int((discount < 1).sum())))
            spike = [] if span is None else [span[:, order] * taken.sqrt()]
            parts.append(by_folds(residuals, torch.cat([loadings, slab.T, *spike], 1))[:, None])
    residuals, leverages = torch.cat(parts, dim=1)
    return residuals, leverages
