"""How well the chains have mixed, and on which features they have not.

R-hat and the effective sample size are as in Vehtari et al. (2021), Bayesian Analysis 16(2).
"""

import math

import torch
from torch import Tensor

from .._core.draws import Draws
from .._core.risk import Risk
from .._core.target import Target

_MONITORED_FEATURES = 10
_MOST_PAIRS, _MOST_DISPUTED = 3, 12
_SIMILAR = 0.25  # a correlation


def worst_mixing(target: Target, chains: Draws, inclusion: Tensor) -> tuple[float, float]:
    """The largest R-hat and the smallest ESS of 1/β, k and the likeliest features' slabs."""
    num_features = target.risk.num_features
    likeliest = inclusion.topk(min(_MONITORED_FEATURES, num_features)).indices
    size = (chains.index != num_features).sum(2, dtype=chains.slab.dtype)
    slabs = chains.select(likeliest, num_features).movedim(2, 0)
    traces = torch.cat([slabs, torch.stack([1 / chains.precision, size])])
    halves = _split(traces)
    traces = traces[halves.amax((1, 2)) > halves.amin((1, 2))]
    if len(traces) == 0:
        return 1.0, float(size.numel())
    return float(rhat(traces).max()), float(effective_sample_size(traces).min())


def trading_places(risk: Risk, frequencies: Tensor) -> list[tuple[int, int]]:
    """The features that the chains dispute most, each with the one that is in when it is out.

    `frequencies` (chains, p) says how often each chain, or part of one, held each feature. Among
    so few chains some features alternate by chance, so a partner's column must also be similar.
    """
    deviations = frequencies - frequencies.mean(0)
    spreads, disputed = deviations.square().sum(0).topk(min(_MOST_DISPUTED, frequencies.shape[1]))
    norms = risk.fast_column_norms[0]
    correlations = risk.fast_products(risk.select(disputed)) / norms / norms[disputed, None]
    is_similar = correlations[:, :-1].abs() > _SIMILAR
    overlaps, partners = (deviations[:, disputed].T @ deviations * is_similar).min(1)
    is_named = (spreads > spreads[0] / 4) & (overlaps < -spreads / 20)
    pairs: list[tuple[int, int]] = []
    for one, other in zip(disputed[is_named].tolist(), partners[is_named].tolist(), strict=True):
        if (other, one) not in pairs:
            pairs.append((one, other))
    return pairs[:_MOST_PAIRS]


def rhat(traces: Tensor) -> Tensor:
    """The rank-normalised split R-hat (q,) of `traces` (q, chain, draw), for bulk and tails."""
    halves = _split(traces)
    median = halves.flatten(1).quantile(0.5, dim=1)[:, None, None]

    def ratio(values: Tensor) -> Tensor:
        within, pooled = _variances(_normal_scores(values))
        return (pooled / within).sqrt()

    # The folded trace of a two-valued one can be constant, and then has nothing to say.
    return torch.fmax(ratio(halves), ratio((halves - median).abs()))


def effective_sample_size(traces: Tensor) -> Tensor:
    """The bulk effective sample size (q,) of `traces` (q, chain, draw)."""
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
    half = traces.shape[2] // 2
    return torch.cat([traces[:, :, :half], traces[:, :, -half:]], dim=1)


def _normal_scores(traces: Tensor) -> Tensor:
    values = traces.flatten(1).contiguous()
    ordered = values.sort(1).values
    twice = torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)
    ranks = (twice.to(values.dtype) + 1) / 2  # ties share their mean rank
    scores: Tensor = torch.special.ndtri((ranks - 3 / 8) / (values.shape[1] + 1 / 4))
    return scores.view(traces.shape)


def _variances(traces: Tensor) -> tuple[Tensor, Tensor]:
    """The variance within chains, and the estimate of the whole that adds the one between."""
    length = traces.shape[2]
    within = traces.var(2).mean(1)
    return within, within * (length - 1) / length + traces.mean(2).var(1)
