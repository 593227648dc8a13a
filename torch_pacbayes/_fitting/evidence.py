"""Honest evidence: how much of a feature's Gaussian evidence the errors' tails do not bear out.

A feature's *score* is Σ x_i·e_i, for its column x and the errors e of a fit without it. Gaussian
noise makes a large score very unlikely, and the posterior takes it as evidence of about z²/2. But
under skewed noise a rare column meets a few large errors by chance. So the score is also judged
against errors that are shuffled among the rows, which gives another z. The feature's prior odds are
then multiplied by its *discount*, exp((z_shuffled² − z²)/2).

Both z are taken given only the features that are beyond doubt. If a doubtful one were kept in the
fit, another column that shares its rows would look harmless, and would then take its place.
"""

import math

import torch
from torch import Tensor

from .._design.statistics import Statistics
from .._model.risk import Risk
from .._posterior.left_out import LeftOut
from .._support.tensors import chunks

LEAST_LOG_DISCOUNT = -300.0
"""One that rules a feature out, and still leaves its odds above zero in float64."""

_FIRM = 36.0  # a shuffled z² that is beyond doubt
# Dropping a feature with a Gaussian z² over the first of these would swamp all other effects. So it
# is beyond doubt at a shuffled z² of the second plus 2·log p, which chance seldom gives any of p.
_DOMINANT, _FIRM_IF_DOMINANT = 100.0, 10.0
_LEAST_SQUARE = 6.0  # a feature with a lower Gaussian z² is not selected in any case
_MOST_SUSPECTS = 200
_CLIP = 1.5  # times the quantile 0.8 of the errors' sizes: about two standard deviations
_NUM_ENDS, _NUM_BINS = 16, 24  # the values that stay as they are at each end, and the bins between
# The tilts at which Chernoff's bound is tried, over the best one for Gaussian errors.
_TILTS = (0.01, 0.02, 0.04, 0.08, 0.14, 0.22, 0.32, 0.45, 0.6, 0.8, 1.0, 1.25, 1.6, 2.2)


def log_discounts(
    left: LeftOut, trust: Tensor, weights: Tensor, risk: Risk, rows: Statistics, inclusion: Tensor
) -> Tensor:
    """Return the log (p,) of each feature's discount.

    The `risk` and the statistics of all `rows` are those of a fit that gave this `inclusion` (p,).
    `left` has n of its rows, or all. Their weights were `weights` (n,) times their `trust` (n,).
    The shuffled errors go without the trust, which hides the very tail that is in question.
    """
    roots, is_random = weights[trust > 0, None].sqrt(), left.rows.is_random[trust > 0]
    # In a sample, each random row stands for many, and an extreme one for itself.
    counts = (is_random.double() * rows.num_samples / is_random.sum()).clamp_min(1)
    columns, y = risk.columns[:-1].T, left.adjusted_y[trust > 0, None] * roots

    def on_rows(features: Tensor) -> Tensor:
        return left.features[:, features][trust > 0] * roots

    def shuffled(features: Tensor, x: Tensor, errors: Tensor, z: Tensor, norms: Tensor) -> Tensor:
        """Return the shuffled z² of `features`, whose scores are `z` and columns at hand `x`."""
        if not len(features):
            return z
        if not left.rows.is_whole:
            # A sample may miss a rare column's rows, so all its norm is put on its farthest value.
            scaling, index = rows.features, rows.features.kept[features]
            ends = scaling.apply_to(torch.stack([scaling.low, scaling.high]), index)
            far = ends.gather(0, ends.abs().argmax(0, keepdim=True))
            return _shuffled_squares(far, norms / far**2, *_binned(errors, counts), z)
        # An effect in a few rows shows best in the whole errors, and one in many in clipped ones.
        errors, bins = errors - errors.median(0).values, _binned(x, counts)
        reach = _CLIP * errors.abs().quantile(0.8, dim=0)
        both = (each - each.mean(0) for each in (errors, errors.clamp(-reach, reach)))
        found = (_shuffled_squares(*bins, *_binned(e, counts), (x * e).sum(0)) for e in both)
        return torch.maximum(*found)

    # Each likely feature is judged given the other likely ones, by the part that is its own.
    likely = (inclusion > 0.5).nonzero()[:, 0]
    inverse, x = torch.linalg.pinv(columns[:, likely]), on_rows(likely)
    fit, norms = inverse @ risk.y, 1 / inverse.square().sum(1).clamp_min(1e-300)
    own = x @ (inverse @ inverse.T) * norms
    errors = y - x @ fit[:, None] + own * fit
    firm = likely[shuffled(likely, own, errors, fit * norms, norms) > _FIRM]

    inverse, x = torch.linalg.pinv(columns[:, firm]), on_rows(firm)
    slopes, fit = inverse @ columns, inverse @ risk.y
    residual = risk.y - columns[:, firm] @ fit
    norms = torch.addmm(columns, columns[:, firm], slopes, alpha=-1).square_().sum(0)
    scores = (residual @ columns).where(norms > 1e-9 * risk.curvatures[0, :-1], 0.0)
    explained = scores.square() / (norms * residual.square().sum()).clamp_min(1e-300)
    squares = -rows.residual_dof * torch.log1p(-explained.clamp_max(1 - 1e-12))
    squares, suspects = squares.topk(min(_MOST_SUSPECTS, int((squares > _LEAST_SQUARE).sum())))
    own = on_rows(suspects) - x @ slopes[:, suspects]
    honest = shuffled(suspects, own, y - x @ fit[:, None], scores[suspects], norms[suspects])
    bar = torch.where(squares > _DOMINANT, _FIRM_IF_DOMINANT + 2 * math.log(len(norms)), _FIRM)
    logs = ((honest - squares) / 2).clamp(LEAST_LOG_DISCOUNT, 0).masked_fill(honest > bar, 0.0)
    return torch.zeros_like(inclusion).index_copy_(0, suspects, logs)


def lost_inclusion(inclusion: Tensor, log_discounts: Tensor) -> Tensor:
    """Estimate the `inclusion` (p,) that each feature loses by its discount.

    An inclusion near 1 says little of the odds, so it counts as no more than 0.999.
    """
    odds = inclusion.logit(1e-3)
    return odds.sigmoid() - (odds + log_discounts).sigmoid()


def _binned(values: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Condense each column of `values` (n, c) to its ends and the means of bins between them.

    Row i counts `counts[i]` times. Returns the values and their counts, both (bins, c).
    """
    (ordered, order), middle = values.sort(0), len(values) - 2 * _NUM_ENDS
    if middle <= _NUM_BINS:
        return ordered, counts[order]
    ranks = torch.arange(len(values), device=values.device)
    inner = (ranks - _NUM_ENDS).clamp(0, middle)
    bins, counts = ranks - inner + inner * _NUM_BINS // middle, counts[order]
    zeros = values.new_zeros(2 * _NUM_ENDS + _NUM_BINS, values.shape[1])
    totals = zeros.index_add(0, bins, counts)
    return zeros.index_add(0, bins, ordered * counts) / totals, totals


def _shuffled_squares(x: Tensor, counts: Tensor, errors: Tensor, odds: Tensor, z: Tensor) -> Tensor:
    """Return the z² (c,) whose Gaussian tail is that of each score `z` under shuffled errors.

    Column j of `x` (a, c) has its values, each on `counts` rows. The `errors` (b, c) or (b, 1) are
    drawn by their `odds`. By Chernoff's bound the tail is at most exp(−z²/2), where z²/2 is the
    most that t·score − Σ_i log E exp(t·x_i·e) can be for any tilt t.
    """
    shares = (odds / odds.sum(0)).expand(-1, len(z))
    errors, squares = errors - (shares * errors).sum(0), torch.zeros_like(z)
    tilts = x.new_tensor(_TILTS)[:, None] * z / (counts * x**2).sum(0) / (shares * errors**2).sum(0)
    for part in chunks(len(z), len(tilts) * len(x) * len(errors)):
        products = (tilts[:, None, part] * x[:, part])[:, :, None] * errors[:, part]
        cumulants = (products.add_(shares[:, part].log()).logsumexp(2) * counts[:, part]).sum(1)
        squares[part] = 2 * (tilts[:, part] * z[part] - cumulants).nan_to_num().amax(0).relu()
    return squares
