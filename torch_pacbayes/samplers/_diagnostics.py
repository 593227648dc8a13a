"""How far a run can be trusted: its Monte Carlo errors, and how well its chains have mixed.

The errors decide when a run stops. They come from the spread between the means of the chains, and
of their first and second halves. R-hat and the effective sample size (ESS) are as in Vehtari et al.
(2021), Bayesian Analysis 16(2). A *trace* is one quantity's values, by chain and draw. C counts the
chains, and p the features.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.risk import Draws, Risk
from .._model.target import Target
from .._support.tensors import shared_ranks

# However many chains there are, a disagreement that lasts counts as if there were this few.
_LASTING_CHAINS = 8
_MONITORED_FEATURES = 10  # the likeliest, whose coefficients get an R-hat and an effective size
_MONITORED_DIRECTIONS = 3  # in which the features vary most, along which a classifier's fit does
_MOST_PAIRS, _MOST_DISPUTED = 3, 12  # pairs that a warning names, and features looked at for them
_SIMILAR = 0.25  # the least correlation of two features that are said to trade places


@dataclass(frozen=True)
class Diagnostics:
    """How far a posterior can be trusted. With several columns of y, each field is the worst."""

    converged: bool
    """Whether the errors are under the sampler's `tolerance` and `inclusion_tolerance`, the chains
    agree about the predictions, and rounding has not misled them."""
    fit_error: float
    """The Monte Carlo error of the fitted values, over their posterior standard deviation."""
    inclusion_error: float
    """The largest standard error of an inclusion probability."""
    rhat: float
    """The largest rank-normalised split R-hat of the monitored traces."""
    ess: float
    """The smallest bulk effective sample size of the monitored traces."""
    num_steps: int
    """The steps that each chain took after its warm-up."""


def worst(diagnostics: Sequence[Diagnostics]) -> Diagnostics:
    """Combine the `diagnostics` of several runs into one that has the worst value of each field."""
    return Diagnostics(
        converged=all(each.converged for each in diagnostics),
        fit_error=max(each.fit_error for each in diagnostics),
        inclusion_error=max(each.inclusion_error for each in diagnostics),
        rhat=max(each.rhat for each in diagnostics),
        ess=min(each.ess for each in diagnostics),
        num_steps=max(each.num_steps for each in diagnostics),
    )


class Errors(NamedTuple):
    """The two Monte Carlo errors of `Diagnostics`, or the limits on them."""

    fit_error: float
    inclusion_error: float

    def complaint(self, limits: "Errors") -> str | None:
        """Say in words which errors are not under their `limits`, or return None. NaN is not."""
        excesses = [
            f"{name} is {error:.3g}, over its limit of {limit:.3g}"
            for name, error, limit in zip(self._fields, self, limits, strict=True)
            if not error < limit
        ]
        return ", and ".join(excesses) or None


def squared_standard_error(halves: Tensor) -> Tensor:
    """Estimate the squared error (q,) of q mean vectors, from half-chain means (2, C, q, d).

    Each vector has d entries, whose squared errors are added up. The estimate is the variance
    between the half-chains over their number, or that between whole chains over theirs if it is
    larger. What the two halves of a chain share is disagreement that the run has not resolved. More
    chains do not average that away, since they may be stuck in the wrong proportions.
    """
    num_chains = halves.shape[1]
    deviations = halves - halves.mean((0, 1))
    spread = deviations.square().sum((0, 1, 3)) / (2 * num_chains - 1)
    shared = (deviations[0] * deviations[1]).sum((0, 2)) / max(1, num_chains - 1)
    lasting = (shared - 2 * spread / math.sqrt(num_chains)).clamp_min(0)
    return torch.maximum(
        (spread + shared.clamp_min(0)) / (2 * num_chains), lasting / _LASTING_CHAINS
    )


def fit_error(halves: Tensor, squares: Tensor) -> float:
    """Estimate the error of the mean fitted values, over their posterior standard deviation.

    `halves` (2, C, rows) holds the fitted values' means over each half of each chain, and `squares`
    (2, C) the means of their sum of squares.
    """
    variance = squares.mean() - halves.mean((0, 1)).square().sum()
    return relative_error(squared_standard_error(halves[:, :, None])[0], variance)


def inclusion_error(halves: Tensor, island: Tensor) -> float:
    """Estimate the largest error of an inclusion probability, from half-chain means (2, C, p).

    An *island* is a group of neighbouring chains that take proposals from one another, and so can
    share a mistake. `island` (C,) numbers them, and the spread between them is a second estimate.
    There are only a few islands, so that estimate is rough. Its square is therefore halved, and it
    decides only when it is well above the estimate from the chains.
    """
    if not halves.numel():
        return 0.0
    squared = squared_standard_error(halves[..., None])
    groups = halves.mean(0).split(island.bincount().tolist())
    if len(groups) > 1:
        between = torch.stack([group.mean(0) for group in groups]).var(0)
        squared = squared.maximum(between / (2 * len(groups)))
    return float(squared.max().sqrt())


def relative_error(squared_error: Tensor, variance: Tensor) -> float:
    """Return an error over the posterior's standard deviation, or 0 for a point mass."""
    return 0.0 if variance <= 0 else math.sqrt(squared_error / variance)


def worst_mixing(target: Target, chains: Draws, inclusion: Tensor) -> tuple[float, float]:
    """Return the largest R-hat and the smallest ESS among the monitored traces of `chains`.

    `chains` holds draws by (chain, draw). The monitored traces are the noise variance, the number
    of active features, and the sparse coefficients of the features of highest `inclusion`. A
    classifier has its fit along a few directions in place of the noise variance. A trace
    that never changes is left out. If none changes, the result is 1 and the number of draws.
    """
    num_features = target.num_features
    likeliest = inclusion.topk(min(_MONITORED_FEATURES, num_features)).indices
    # `index` lists each draw's active features, and is padded with p.
    size = (chains.index != num_features).sum(2, dtype=chains.slab.dtype)
    slabs = chains.select(likeliest, num_features).movedim(2, 0)
    traces = torch.cat([slabs, size[None]])
    if target.stored_form().learns_precision:
        traces = torch.cat([traces, 1 / chains.precision[None]])
    elif chains.y is not None:  # a classifier's fit may be all in its spike
        traces = torch.cat([traces, chains.y[..., -_MONITORED_DIRECTIONS:].movedim(2, 0)])
    halves = _split(traces)
    traces = traces[halves.amax((1, 2)) > halves.amin((1, 2))]
    if len(traces) == 0:
        return 1.0, float(size.numel())
    return float(rhat(traces).max()), float(effective_sample_size(traces).min())


def trading_places(risk: Risk, frequencies: Tensor) -> list[tuple[int, int]]:
    """Pair the features that the chains dispute most, each with the one that is in when it is out.

    `frequencies` (chains, p) says how often each chain, or part of one, held each feature. Among so
    few chains some features alternate by chance, so a partner's column must also be similar. `risk`
    holds the features' columns, and then one of zeros, which is left out.
    """
    if not frequencies.numel():
        return []
    deviations = frequencies - frequencies.mean(0)
    spreads, disputed = deviations.square().sum(0).topk(min(_MOST_DISPUTED, frequencies.shape[1]))
    is_similar = risk.fast_cosines(disputed)[:, :-1] > _SIMILAR
    overlaps, partners = (deviations[:, disputed].T @ deviations).where(is_similar, 0.0).min(1)
    is_named = (spreads > spreads[0] / 4) & (overlaps < -spreads / 20)
    pairs: list[tuple[int, int]] = []
    for one, other in zip(disputed[is_named].tolist(), partners[is_named].tolist(), strict=True):
        if (other, one) not in pairs:
            pairs.append((one, other))
    return pairs[:_MOST_PAIRS]


def rhat(traces: Tensor) -> Tensor:
    """Return the rank-normalised split R-hat (q,) of `traces` (q, chain, draw).

    It is the larger of those for the bulk and for the tails.
    """
    halves = _split(traces)
    median = halves.flatten(1).quantile(0.5, dim=1)[:, None, None]

    def ratio(values: Tensor) -> Tensor:
        within, pooled = _variances(_normal_scores(values))
        return (pooled / within).sqrt()

    # The tails are judged on the distance from the median. If a trace has only two values, that
    # distance can be constant. Its ratio is then NaN, which `fmax` passes over.
    return torch.fmax(ratio(halves), ratio((halves - median).abs()))


def robust_rhat(values: Tensor, least_variance: Tensor | float) -> float:
    """Return the largest split R-hat, √(1 + B/W), of the q traces in `values` (chain, draw, q).

    B is the variance between the half-chains' means. W is `least_variance` plus the upper quartile
    of the variances within them, so that a chain which has run away raises B but not W. The usual
    R-hats miss such a chain: it dominates the mean of the variances, and in ranks it counts no more
    than a chain that is a little off.
    """
    within, means = torch.var_mean(_split(values.movedim(2, 0)), dim=2)
    ratios = means.var(1) / (within.quantile(0.75, dim=1) + least_variance)
    return math.sqrt(1 + ratios.max())


def effective_sample_size(traces: Tensor) -> Tensor:
    """Return the bulk effective sample size (q,) of `traces` (q, chain, draw)."""
    scores = _normal_scores(_split(traces))
    _, num_chains, length = scores.shape
    within, pooled = _variances(scores)
    power = torch.fft.rfft(scores - scores.mean(2, keepdim=True), n=2 * length).abs().square()
    autocovariance = torch.fft.irfft(power)[:, :, :length].mean(1) / length
    correlation = 1 - (within[:, None] - autocovariance) / pooled[:, None]
    correlation[:, 0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling, and the rest is noise.
    pairs = correlation[:, : length // 2 * 2].unflatten(1, (-1, 2)).sum(2)
    time = 2 * pairs.cummin(1).values.clamp_min(0).sum(1) - 1
    total = num_chains * length
    return total / time.clamp_min(1 / math.log10(total))


def _split(traces: Tensor) -> Tensor:
    """Make two chains of the halves of each, as (q, 2·chain, draw/2)."""
    half = traces.shape[2] // 2
    return torch.cat([traces[:, :, :half], traces[:, :, -half:]], dim=1)


def _normal_scores(traces: Tensor) -> Tensor:
    """Replace each trace's values by the normal quantiles of their ranks over all its chains."""
    ranks = shared_ranks(traces.flatten(1)).to(traces.dtype)
    scores: Tensor = torch.special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4))
    return scores.view(traces.shape)


def _variances(traces: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean variance (q,) within chains, and the pooled one, which adds that between."""
    length = traces.shape[2]
    within = traces.var(2).mean(1)
    return within, within * (length - 1) / length + traces.mean(2).var(1)
