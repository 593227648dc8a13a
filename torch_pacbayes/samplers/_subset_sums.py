"""Exponential weights over all 2^p subsets, by doubling a batch of Schur complements.

The Gram matrix of [Φ, y] is the root of a binary tree. A node's first child leaves its leading
feature out, and its second eliminates it. A leaf is then RSS_J. Back-substitution is linear, so
Σ w_J θ̂_J is summed on the way back up, and no θ̂_J is ever formed. The batch is the last
dimension, and bit j of a leaf's number says whether feature j is in.
"""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from .._model.risk import Draws
from .._model.subset_target import fitted_slabs, with_sampling_noise
from .._model.target import Target
from .._support.tensors import LEAST_PIVOT, resample
from ._diagnostics import Diagnostics
from ._sampler import KEPT_DRAWS, Failure, Run, Sample, Selection

_BRANCH_DEPTH = 16  # the features decided at once, whose temporaries stay in the cache
_POPULATION = 2**15
# A ridge this faint gives the minimum-norm fit to about seven digits: less would cost them to
# rounding, and more to bias.
_MINIMUM_NORM_RIDGE = 3e-9
_MOST_CONDITION = 1e5


class ExponentialWeightsEnumeration(Run):
    """A run of two passes: each subset's probability, and then the mean."""

    def __init__(self, target: Target, generator: Generator) -> None:
        self._target, self._generator = target, generator
        rows = torch.cat([target.risk.columns[:-1], target.risk.y[None]])
        self._gram = rows @ rows.T
        self._least_pivots = LEAST_PIVOT * self._gram.diagonal()[:-1]
        self._num_top = max(0, target.risk.num_features - _BRANCH_DEPTH)
        self._probabilities: Tensor | None = None  # (top nodes, leaves under each)
        self._mean: Tensor | None = None

    def advance(self) -> dict[str, float]:
        if self._probabilities is None:
            self._probabilities, self._dependent = self._weigh()
            return {"steps": 1}
        self._mean = self._average(self._gram, self._least_pivots, ~self._dependent)
        if self._dependent.any():
            # A skipped pivot gives some solution, but not the one of minimum norm.
            ridge = torch.diag(torch.nn.functional.pad(self._null_space_ridge(), (0, 1)))
            self._mean += self._average(self._gram + ridge, 0 * self._least_pivots, self._dependent)
        self.done = True
        return {"steps": 2}

    def result(self, output: int = 0) -> Sample:
        assert self._probabilities is not None, "the run is not done"
        target, probabilities = self._target, self._probabilities
        top, low = probabilities.sum(1), probabilities.sum(0)
        inclusion = torch.cat([each @ _all_subsets(each).double() for each in (top, low)])
        drawn = resample(probabilities.flatten(), _POPULATION, self._generator)
        chosen, counts = drawn.unique(return_counts=True)
        population, shares = self._draws(chosen), counts.double() / _POPULATION
        chains = population[resample(shares, KEPT_DRAWS, self._generator)[None]]
        chains, variance = with_sampling_noise(target, chains, self._generator)
        failure = self._rounding_failure()
        return Sample(
            chains=chains,
            population=population,
            probabilities=shares,
            inclusion=inclusion.clamp(0, 1),
            selection=Selection.of(target.risk, chains.index[0], inclusion),
            diagnostics=Diagnostics(failure is None, 0.0, 0.0, 1.0, float(KEPT_DRAWS), 0),
            failure=failure,
            exact_mean=self._mean,
            extra_variance=variance,
        )

    def _branches(
        self, gram: Tensor, least: Tensor
    ) -> tuple[list[Tensor], Tensor, Iterator[tuple[list[Tensor], Tensor, Tensor]]]:
        """The top of the tree, and then the subtree under each of its nodes in turn."""
        rows, nodes, dependent = _descend(gram[:, :, None], least[: self._num_top])
        below = (_descend(node, least[self._num_top :]) for node in nodes.split(1, dim=2))
        return rows, dependent, below

    def _weigh(self) -> tuple[Tensor, Tensor]:
        """Each subset's probability w_J, and whether it is possible but has dependent columns."""
        target, num_features = self._target, self._target.risk.num_features
        _, top_dependent, branches = self._branches(self._gram, self._least_pivots)
        probabilities = self._gram.new_empty(2**self._num_top, 2 ** (num_features - self._num_top))
        dependent = torch.empty_like(probabilities, dtype=torch.bool)
        every_size = torch.arange(num_features + 1).to(probabilities)
        log_priors = target.log_prior(every_size, norm=torch.zeros_like(every_size))
        top, low = _all_subsets(probabilities[:, 0]), _all_subsets(probabilities[0])
        sizes, features = low.sum(1), torch.arange(num_features, device=low.device)
        for node, (_, errors, flags) in enumerate(branches):
            log_likelihood = target.log_likelihood(errors.flatten().clamp_min(0))
            probabilities[node] = log_priors[sizes + node.bit_count()] + log_likelihood
            dependent[node] = (flags | top_dependent[node]) & (probabilities[node] > -math.inf)
        for bits, own, table in (
            (top, features[: self._num_top], probabilities.T),
            (low, features[self._num_top :], probabilities),
        ):
            table += target.prior.log_product(own.where(bits == 1, num_features))
        probabilities.sub_(probabilities.max()).exp_()
        return probabilities.div_(probabilities.sum()), dependent

    def _average(self, gram: Tensor, least: Tensor, included: Tensor) -> Tensor:
        """The sum of the fits, Σ w_J θ̂_J, over the `included` subsets."""
        assert self._probabilities is not None
        top_rows, _, branches = self._branches(gram, least)
        sums = [
            _ascend(rows, -self._probabilities[node].where(included[node], 0.0)[None])
            for node, (rows, _, _) in enumerate(branches)
        ]
        return _ascend(top_rows, torch.cat(sums, dim=1))[:-1, 0]

    def _unit_spectrum(self) -> tuple[Tensor, Tensor]:
        """The singular values (p,) and right vectors of Φ with its columns at unit norm."""
        columns = self._target.risk.columns[:-1]
        unit = columns / columns.norm(dim=1, keepdim=True).clamp_min(1e-300)
        vectors, values, _ = torch.linalg.svd(torch.nn.functional.pad(unit, (0, len(unit))))
        return values, vectors

    def _null_space_ridge(self) -> Tensor:
        """One ridge for all the columns that take part in a dependence, and none for the rest."""
        values, vectors = self._unit_spectrum()
        involved = vectors[:, values.square() <= LEAST_PIVOT].norm(dim=1) > 1e-7
        scale = self._gram.diagonal()[:-1][involved].mean().nan_to_num(0.0)
        return (_MINIMUM_NORM_RIDGE * scale).where(involved, 0.0)

    def _rounding_failure(self) -> Failure | None:
        values, _ = self._unit_spectrum()
        present = values[values > 1e-13 * values[0]]
        if len(present) == 0 or present[0] < _MOST_CONDITION * present[-1]:
            return None
        return Failure(
            f"The columns are nearly dependent (condition number {present[0] / present[-1]:.1g}), "
            "so Exact keeps few digits of the coefficients. Centre them, or drop some."
        )

    def _draws(self, positions: Tensor) -> Draws:
        """The subsets at `positions` in the flattened probabilities, with their fits."""
        target, count = self._target, self._target.risk.num_features
        num_low = count - self._num_top
        numbers = (positions >> num_low) | ((positions % 2**num_low) << self._num_top)
        features = torch.arange(count, device=positions.device)
        index = features.where((numbers[:, None] >> features) & 1 == 1, count).sort(1).values
        index = index[:, : max(1, int((index != count).sum(1).max()))]
        slab = fitted_slabs(target, index)
        precision = torch.full_like(slab[:, 0], target.precision)
        return Draws(index, slab, precision, torch.zeros_like(positions))


def _descend(nodes: Tensor, least_pivots: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
    """Decide one feature for each of `least_pivots`, from `nodes` (d, d, 1).

    Returns each depth's eliminated rows, the deepest nodes, and which of those skipped a pivot.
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
    """Carry Σ w·(θ, −1), shaped (d, nodes), up the tree, solving for one feature at each depth."""
    for row in reversed(rows):
        without, within = sums.chunk(2, dim=1)
        sums = torch.cat([-(row * within).sum(0, keepdim=True), without + within])
    return sums


def _all_subsets(values: Tensor) -> Tensor:
    """The bits (2^q, q) of every position in `values` (2^q,)."""
    bits = torch.arange(len(values).bit_length() - 1, device=values.device)
    return (torch.arange(len(values), device=values.device)[:, None] >> bits) & 1
