"""Rows whose errors are correlated: how strongly, and the filter that makes them independent.

Two kinds of `Link` tie rows together. Both divide the rows into *blocks*, and have one correlation:

- in a *shared* link the errors of one block, such as a customer's, have the correlation ρ;
- in a *serial* link each block's mean error has the correlation ρ with that of the block before it,
  which is a first-order autoregression.

To *whiten* is to filter the rows so that such errors become independent, and keep their variance.
A `Dependence` applies several links' filters in turn, which is exact for one link and close for
more. `estimate` finds the correlations from a quick sparse regression, without a sampler.

Shapes count n rows, p columns of x, and B blocks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._support.tensors import chunks

_TIMES_A_PERIOD = 8  # a second pair of links joins so many times, for a drift under quick noise
_MOST_ROUNDS = 4  # of choosing columns, and then correlations
# Columns that are constant in a block can fit its shared error, and so hide it. One search
# therefore starts from this high correlation, at which they have little evidence.
_WARY_CORRELATION = 0.9
# The grid of the odds ρ/(1 − ρ). A serial link's ends at twice its blocks, which is a random walk.
_LEAST_ODDS, _MOST_ODDS, _NUM_ODDS = 1e-3, 1e5, 64
_MOST_CANDIDATES, _MOST_CHOSEN = 256, 48  # the columns of the quick regression


@dataclass(frozen=True)
class Link:
    """One way in which rows belong together. It is shared, or serial if it has `previous`."""

    blocks: Tensor  # (n,) each row's block, numbered from 0 with none left out
    previous: Tensor | None = None  # (B,) the block before each, or −1 for the first of a series

    @property
    def joins_rows(self) -> bool:
        """Whether the link joins some rows, and not all of them alike."""
        if self.previous is None:
            return 0 < int(self.blocks.max()) < len(self.blocks) - 1
        return int((self.previous >= 0).sum()) > 1

    def whiten(self, values: Tensor, weights: Tensor, correlation: Tensor) -> tuple[Tensor, Tensor]:
        """Filter the rows of `values` (..., n, c), whose `weights` (n,) have a mean of 1.

        The `correlation` is () or (..., 1, 1). Also returns the log determinant of the errors'
        covariance under this link, in the same shape.
        """
        totals, counts = self.blocks.bincount(weights)[:, None], self.blocks.bincount()[:, None]
        means = values.new_zeros(len(totals), values.shape[-1])
        means = means.index_add_(0, self.blocks, values * weights[:, None]) / totals
        if self.previous is None:  # the variances within the blocks, and of their means
            within, between = 1 - correlation, 1 + (totals - 1) * correlation
            logs, new_means = (counts - 1) * within.log() + between.log(), means / between.sqrt()
        else:
            kept = correlation * (self.previous >= 0)[:, None]
            before = (means * counts.double().sqrt())[self.previous] / counts.double().sqrt()
            within, logs = torch.ones_like(correlation), (1 - kept**2).log()
            new_means = (means - kept * before) / (1 - kept**2).sqrt()
        result = (values - means[self.blocks]) / within.sqrt() + new_means[..., self.blocks, :]
        return result, logs.sum((-2, -1))

    def fit(self, columns: Tensor, weights: Tensor, least_evidence: float) -> float:
        """Estimate the correlation of some errors, or return 0 if it lacks the `least_evidence`.

        `columns` (n, 2) are the intercept's and the errors. The evidence is twice the gain in their
        restricted log likelihood. The result is that of the posterior mean of the odds, so it errs
        on the high side where a few blocks leave it in doubt.
        """
        most = _MOST_ODDS if self.previous is None else 2 * len(self.previous)
        odds = torch.logspace(math.log10(_LEAST_ODDS), math.log10(most), _NUM_ODDS).to(columns)
        parts = []
        for part in chunks(len(odds), 4 * len(columns)):
            white, logs = self.whiten(columns, weights, (odds / (1 + odds))[part, None, None])
            parts.append(logs + _deviance(white, weights))
        deviances = torch.cat(parts)
        mean = float((-deviances / 2).softmax(0) @ odds)
        return mean / (1 + mean) if deviances[0] - deviances.min() > least_evidence else 0.0

    def partners(self) -> Tensor:
        """Return, for each row, a row (n,) that it is linked to, which may be itself."""
        order = self.blocks.argsort(stable=True)
        if self.previous is None:  # the row before it in its block
            before = torch.empty_like(order).index_copy_(0, order, order.roll(1))
            return before.where(self.blocks[before] == self.blocks, order.sort().values)
        return order[self.blocks.bincount().cumsum(0) - 1][self.previous[self.blocks]]


def links_of(groups: Tensor | None, times: Tensor | None) -> list[Link]:
    """Return the links between rows that have these `groups` (n,), `times` (n,) or both.

    Both hold integers. Rows of one time share an error, which runs on into the next time. With
    groups too, each group also has a series of its own.
    """
    links = [] if groups is None else [Link(groups.unique(return_inverse=True)[1])]
    if times is None:
        return links
    times = times.unique(return_inverse=True)[1]
    if groups is not None:
        links.append(_series(links[0].blocks, times))
    for periods in (times, times // _TIMES_A_PERIOD):
        links += [Link(periods), _series(torch.zeros_like(times), periods)]
    return links


def _series(groups: Tensor, times: Tensor) -> Link:
    """Make the serial link in which each of the `groups` (n,) follows its own `times` (n,)."""
    cells, blocks = (groups * len(times) + times).unique(return_inverse=True)
    owners, before = cells // len(times), torch.arange(len(cells), device=cells.device) - 1
    return Link(blocks, before.where(owners == owners[before], -1))


@dataclass(frozen=True)
class Dependence:
    """The `correlations` of the errors along each of the `links` between n rows."""

    links: Sequence[Link]
    correlations: Sequence[float]

    def whiten(self, values: Tensor, weights: Tensor) -> Tensor:
        """Filter `values` (n, c). The result still needs its rows' `weights` (n,) applied."""
        for link, each in zip(self.links, self.correlations, strict=True):
            if each:
                values, _ = link.whiten(values, weights / weights.mean(), values.new_tensor(each))
        return values

    def redundancy(self) -> float:
        """Return the number of rows that say as much of the errors' sizes as an independent one.

        That is the design effect of a mean, for squared errors, whose correlations are the squares.
        """
        ones = torch.ones_like(self.links[0].blocks, dtype=torch.float64)
        squared = Dependence(self.links, [each**2 for each in self.correlations])
        return len(ones) / float(squared.whiten(ones[:, None], ones).square().sum())

    def design_effects(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return the variance (c,) of Σ x·error for each column of `x` (n, c), over the usual one.

        A shared link adds ρ for each pair of rows in a block. Along a serial link a column is taken
        to be autoregressive too, with some correlation r, which gives (1 + rρ)/(1 − rρ).
        """
        x = normalize(x * weights.sqrt()[:, None], dim=0)
        effects = x.new_ones(x.shape[1])
        for link, each in zip(self.links, self.correlations, strict=True):
            sums = torch.zeros_like(x).index_add_(0, link.blocks, x)
            if link.previous is None:
                effects = effects * (1 + each * (sums.square().sum(0) - 1))
            else:
                sums = normalize(sums[: len(link.previous)], dim=0)
                both = each * (sums * sums[link.previous])[link.previous >= 0].sum(0)
                effects = effects * (1 + both) / (1 - both)
        return effects


def estimate(
    x: Tensor, y: Tensor, weights: Tensor, links: Sequence[Link], least_evidence: Sequence[float]
) -> tuple[Dependence, Tensor, Tensor]:
    """Estimate how the errors of `y` (n,) on `x` (n, p) depend along `links`.

    Also returns those errors, and the slopes (p,) of the fit that leaves them, mostly zeros.

    The links are fitted in turn, each to what the earlier ones leave, and each needs its
    `least_evidence`. The errors (n,) are those of a few columns, which are chosen under the
    dependence found so far. That search can stall at either end, so it is made from a high
    correlation and from none, and the likelier result is kept.
    """
    pairs = zip(links, least_evidence, strict=True)
    least = [each if link.joins_rows else math.inf for link, each in pairs]
    rows, weights = torch.column_stack([torch.ones_like(y), x, _tamed(y)]), weights / weights.mean()
    rows[:, 1:] -= rows[:, 1:].mean(0)
    results = []
    for start in (_WARY_CORRELATION, 0.0):
        correlations = [start * (j < 2 and each < math.inf) for j, each in enumerate(least)]
        chosen = None
        for _ in range(_MOST_ROUNDS):
            factors = _stepwise(
                Dependence(links, correlations).whiten(rows, weights) * weights.sqrt()[:, None]
            )
            if chosen is not None and chosen.equal(factors != 0):
                break
            errors, chosen = rows @ factors, factors != 0
            columns, cost = (
                torch.column_stack([rows[:, 0], errors]),
                chosen.sum() * math.log(len(rows) * rows.shape[1]),
            )
            for j, link in enumerate(links):
                correlations[j] = (
                    link.fit(columns, weights, least[j]) if least[j] < math.inf else 0.0
                )
                columns, logs = link.whiten(columns, weights, columns.new_tensor(correlations[j]))
                cost = cost + logs
        results.append(
            (float(cost + _deviance(columns, weights)), correlations, errors, -factors[1:-1])
        )
    _, correlations, errors, slopes = min(results, key=itemgetter(0))
    return Dependence(links, correlations), errors, slopes


def _deviance(columns: Tensor, weights: Tensor) -> Tensor:
    """Return −2 times the restricted log likelihood of whitened errors, less their determinant's.

    `columns` (..., n, 2) are the intercept's and the errors. The noise variance is profiled out.
    """
    ones, errors = (columns * weights.sqrt()[:, None]).unbind(-1)
    norms = ones.square().sum(-1)
    squares = errors.square().sum(-1) - (ones * errors).sum(-1).square() / norms
    return norms.log() + (len(weights) - 1) * squares.clamp_min(1e-300).log()


def _stepwise(rows: Tensor) -> Tensor:
    """Regress the last column of `rows` (n, q) on the first, and on those that clearly add to it.

    Returns the factors (q,) that combine the columns into the errors. A column is added if its
    squared z-score is the highest, and is more than chance gives any of q.
    """
    (count, width), norms = rows.shape, rows.norm(dim=0).clamp_min(1e-150)
    scores = (rows[:, -1] @ rows / norms).abs()
    scores[[0, -1]] = math.inf
    used = scores.topk(min(width, _MOST_CANDIDATES)).indices.sort().values
    units = rows[:, used] / norms[used]
    gram = left = units.T @ units
    chosen = [0]
    for _ in range(min(_MOST_CHOSEN, count // 4)):
        left = left - left[chosen[-1]].outer(left[chosen[-1]]) / left[chosen[-1], chosen[-1]]
        gains = (left[-1].square() / left.diagonal()).where(left.diagonal() > 1e-9, 0.0)[:-1]
        if not count * gains.max() > (2 * math.log(width) + 2) * left[-1, -1].clamp_min(1e-12):
            break
        chosen.append(int(gains.argmax()))
    factors = rows.new_zeros(width)
    factors[used[chosen]], factors[-1] = (
        -torch.linalg.solve(gram[chosen][:, chosen], gram[chosen, -1]),
        1,
    )
    return factors * norms[-1] / norms


def _tamed(y: Tensor) -> Tensor:
    """Clip `y` (n,) a whole range beyond the range of nearly all of it, so that no typo rules."""
    ordered = y.sort().values
    low, high = ordered[len(y) // 100 + 1], ordered[-len(y) // 100 - 1]
    return y.clamp(2 * low - high, 2 * high - low) if high > low else y
