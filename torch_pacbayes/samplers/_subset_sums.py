"""Exponential weights computed exactly, as a sum over all 2^p subsets of the features.

The estimate is Σ_J w_J·θ̂_J, where θ̂_J is the least-squares fit on the subset J of k features,
with the residual sum of squares RSS_J. The subset's probability is

    w_J ∝ π_J · exp(−β·RSS_J/2 − βσ²k),

for its prior π_J, the known noise variance σ², and a fixed precision β. The target's `risk` holds
the features Φ and the response y on m rows. Its `columns` (p + 1, m) are Φᵀ and then a column of
zeros, whose index p pads the list of a subset's features.

The mean and the inclusion probabilities need no fit of a single subset. The Gram matrix of [Φ, y]
is the root of a binary tree. A node's first child leaves the node's leading feature out, and its
second child eliminates that feature, which gives a Schur complement. A leaf is then the one number
RSS_J. Back-substitution is linear, so Σ w_J·θ̂_J is summed on the way back up, without forming any
θ̂_J. Only the subsets that are drawn afterwards, for intervals, are fitted one by one.

All the nodes of a depth form one batch, in the last dimension, which doubles at each depth. To
bound the memory, the *top* of the tree decides the first features, and the *branch* under each of
its nodes then decides the rest. So the subsets form a table (top nodes, leaves of a branch). Bit j
of a row's number says whether feature j is in, and a column's bits do so for the branch's features.

A feature's *pivot* is the squared norm of what the features before it in J leave of its column. A
pivot near zero marks a dependent column, and is skipped.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._model.risk import Draws
from .._model.subset_target import fitted_slabs, with_sampling_noise
from .._model.target import GaussianTarget
from .._support.tensors import LEAST_PIVOT, resample
from ._diagnostics import Diagnostics
from ._sampler import KEPT_DRAWS, Failure, Run, Sample, Selection

_BRANCH_DEPTH = 16  # the features that a branch decides: so few that its tensors stay in the cache
_POPULATION = 2**15  # the subsets that are drawn, for the spread of the coefficients
# A ridge this faint, as a share of a column's squared norm, gives the minimum-norm fit to about
# seven digits. A smaller one would lose them to rounding, and a larger one to bias.
_MINIMUM_NORM_RIDGE = 3e-9
_MOST_CONDITION = 1e5  # from this condition number of Φ on, a Gram matrix keeps under six digits


class ExponentialWeightsEnumeration(Run):
    """The run of the `Exact` sampler for exponential weights. It takes a single block of work."""

    def __init__(self, target: GaussianTarget, generator: Generator) -> None:
        """Make the Gram matrix of [Φ, y], and set the least pivots and the depth of the top."""
        self._target, self._generator = target, generator
        columns = torch.cat([target.risk.columns[:-1], target.risk.y[None]])
        self._gram = columns @ columns.T
        self._least_pivots = LEAST_PIVOT * self._gram.diagonal()[:-1]
        self._num_top = max(0, target.risk.num_features - _BRANCH_DEPTH)

    def advance(self) -> dict[str, float]:
        """Compute each subset's probability, and then the mean of the fits. That ends the run."""
        self._probabilities, is_dependent = self._weigh()
        self._mean = self._average(self._gram, self._least_pivots, ~is_dependent)
        if is_dependent.any():
            # A skipped pivot gives some solution, but not the one of minimum norm.
            ridge = torch.diag(pad(self._null_space_ridge(), (0, 1)))
            self._mean += self._average(self._gram + ridge, 0 * self._least_pivots, is_dependent)
        self.done = True
        return {"steps": 1}

    def results(self) -> Iterator[Sample]:
        """Yield the exact mean and inclusion probabilities, with draws for the intervals.

        Subsets are drawn by their probabilities. The distinct ones, with their fits and shares, are
        the population. The one "chain" is resampled from the population. Each of its fits gets the
        sampling noise of least squares, N(0, σ²G⁺) for the subset's Gram matrix G, since intervals
        would otherwise have no width when one subset has all the probability.
        """
        target, probabilities = self._target, self._probabilities
        margins = probabilities.sum(1), probabilities.sum(0)  # of the top, and of a branch
        inclusion = torch.cat([each @ _all_subsets(each).double() for each in margins])
        drawn = resample(probabilities.flatten(), _POPULATION, self._generator)
        chosen, counts = drawn.unique(return_counts=True)
        population, shares = self._draws(chosen), counts.double() / _POPULATION
        chains = population[resample(shares, KEPT_DRAWS, self._generator)[None]]
        chains, variance = with_sampling_noise(target, chains, self._generator)
        failure = self._rounding_failure()
        yield Sample(
            chains=chains,
            population=population,
            probabilities=shares,
            inclusion=inclusion.clamp(0, 1),
            selection=Selection.of(target.risk, chains.index[0], inclusion),
            # Both Monte Carlo errors are 0, R-hat is 1, every draw is effective, and no step is
            # taken.
            diagnostics=Diagnostics(failure is None, 0.0, 0.0, 1.0, float(KEPT_DRAWS), 0),
            failure=failure,
            exact_mean=self._mean,
            extra_variance=variance,
        )

    def _weigh(self) -> tuple[Tensor, Tensor]:
        """Return two tables of the subsets: their probabilities w_J, and which are dependent.

        The second table marks the subsets that the prior allows and that have dependent columns.
        """
        target, num_features, num_top = self._target, self._target.risk.num_features, self._num_top
        _, nodes, top_skipped = _descend(self._gram[:, :, None], self._least_pivots[:num_top])
        logits = self._gram.new_empty(2**num_top, 2 ** (num_features - num_top))
        is_dependent = torch.empty_like(logits, dtype=torch.bool)
        every_size = torch.arange(num_features + 1).to(logits)
        # The part of log w_J that depends on k alone. Exponential weights ignore the `norm` of the
        # coefficients, which only the Gibbs posterior's prior takes.
        log_priors = target.log_prior(every_size, norm=torch.zeros_like(every_size))
        in_top, in_branch = _all_subsets(logits[:, 0]), _all_subsets(logits[0])
        sizes, features = in_branch.sum(1), torch.arange(num_features, device=logits.device)
        for number, node in enumerate(nodes.split(1, dim=2)):
            _, errors, skipped = _descend(node, self._least_pivots[num_top:])
            log_likelihood = target.log_likelihood(errors.flatten().clamp_min(0))
            logits[number] = log_priors[sizes + number.bit_count()] + log_likelihood
            is_dependent[number] = (skipped | top_skipped[number]) & (logits[number] > -math.inf)
        # The user may favour features by prior weights, whose product over J is a factor of π_J.
        # These add its log, for the top's features and then for the branch's.
        logits.T.add_(target.prior.log_product(features[:num_top].where(in_top, num_features)))
        logits.add_(target.prior.log_product(features[num_top:].where(in_branch, num_features)))
        odds = logits.sub_(logits.max()).exp_()
        return odds.div_(odds.sum()), is_dependent

    def _average(self, gram: Tensor, least_pivots: Tensor, included: Tensor) -> Tensor:
        """Return Σ w_J·θ̂_J (p,) over the subsets that the table `included` marks.

        The fits are those under `gram` (p + 1, p + 1), with pivots up to `least_pivots` skipped.
        """
        top_rows, nodes, _ = _descend(gram[:, :, None], least_pivots[: self._num_top])
        sums = []
        for number, node in enumerate(nodes.split(1, dim=2)):
            rows, _, _ = _descend(node, least_pivots[self._num_top :])
            weights = self._probabilities[number].where(included[number], 0.0)
            sums.append(_ascend(rows, -weights[None]))
        return _ascend(top_rows, torch.cat(sums, dim=1))[:-1, 0]

    @cached_property
    def _unit_spectrum(self) -> tuple[Tensor, Tensor]:
        """The singular values (p,) and right singular vectors (p, p) of Φ with unit columns."""
        columns = self._target.risk.columns[:-1]
        unit = columns / columns.norm(dim=1, keepdim=True).clamp_min(1e-300)
        # Padding each column with p zeros ensures p singular values, even if m < p.
        vectors, values, _ = torch.linalg.svd(pad(unit, (0, len(unit))))
        return values, vectors

    def _null_space_ridge(self) -> Tensor:
        """Return a ridge (p,) that is faint and equal on all dependent columns, and 0 on the rest.

        As an equal ridge goes to zero, its fit tends to the least-squares fit of minimum norm.
        """
        values, vectors = self._unit_spectrum
        involved = vectors[:, values.square() <= LEAST_PIVOT].norm(dim=1) > 1e-7
        scale = self._gram.diagonal()[:-1][involved].mean().nan_to_num(0.0)
        return (_MINIMUM_NORM_RIDGE * scale).where(involved, 0.0)

    def _rounding_failure(self) -> Failure | None:
        """Return a warning if the columns are nearly dependent. Exact dependence does no harm."""
        values, _ = self._unit_spectrum
        present = values[values > 1e-13 * values[0]]
        if len(present) == 0 or present[0] < _MOST_CONDITION * present[-1]:
            return None
        return Failure(
            f"The columns are nearly dependent (condition number {present[0] / present[-1]:.1g}), "
            "so Exact keeps few digits of the coefficients. Centre them, or drop some."
        )

    def _draws(self, positions: Tensor) -> Draws:
        """Return the subsets at `positions` (N,) in the flattened table, each with its fit.

        `index` (N, slots) lists each subset's features, padded with p to the size of the largest,
        and `slab` (N, slots) holds their coefficients. Every draw has the precision β, and a
        `spike_index` of 0, which says that the features outside the subset have no effect.
        """
        target, count = self._target, self._target.risk.num_features
        depth = count - self._num_top
        # A position has the branch's bits lowest. In `numbers`, bit j is that of feature j.
        numbers = (positions >> depth) | ((positions % 2**depth) << self._num_top)
        features = torch.arange(count, device=positions.device)
        index = features.where((numbers[:, None] >> features) & 1 == 1, count).sort(1).values
        index = index[:, : max(1, int((index != count).sum(1).max()))]
        slab = fitted_slabs(target, index)
        precision = torch.full_like(slab[:, 0], target.precision)
        return Draws(index, slab, precision, spike_index=torch.zeros_like(positions))


def _descend(nodes: Tensor, least_pivots: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
    """Go down the tree from one node (d, d, 1), and decide a feature for each of `least_pivots`.

    With q of those, it returns the eliminated rows over their pivots at each depth, for `_ascend`;
    the deepest nodes (d − q, d − q, 2^q); and which of these nodes (2^q,) skipped a pivot.
    """
    rows, dependent = [], nodes.new_zeros(1, dtype=torch.bool)
    for least in least_pivots:
        pivot, rest = nodes[0, 0], nodes[1:, 1:]
        skipped = pivot <= least
        rows.append(nodes[0, 1:] / pivot.masked_fill(skipped, math.inf))
        nodes = torch.cat([rest, torch.addcmul(rest, nodes[1:, :1], rows[-1], value=-1)], dim=2)
        dependent = torch.cat([dependent, dependent | skipped])
    return rows, nodes, dependent


def _ascend(rows: list[Tensor], sums: Tensor) -> Tensor:
    """Go back up the `rows` of `_descend`, and solve for one more coefficient at each depth.

    `sums` (d, nodes) holds Σ w_J·(θ̂_J, −1) over the leaves under each node, for the features that
    are decided below it. The result (d + depths, 1) holds that sum for the node at the start.
    """
    for row in reversed(rows):
        without, within = sums.chunk(2, dim=1)
        sums = torch.cat([-(row * within).sum(0, keepdim=True), without + within])
    return sums


def _all_subsets(values: Tensor) -> Tensor:
    """Return the q bits of every position in `values` (2^q,), lowest first, as a mask (2^q, q).

    Only the length and the device of `values` are used.
    """
    bits = torch.arange(len(values).bit_length() - 1, device=values.device)
    return (torch.arange(len(values), device=values.device)[:, None] >> bits) & 1 == 1
