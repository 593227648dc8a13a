"""What a sampler hands over: sparse draws, and how far they can be trusted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .records import map_tensors
from .selection import Selection

_CHUNK_ENTRIES = 2**20


class ConvergenceWarning(UserWarning):
    """The Monte Carlo error of a posterior is larger than was asked for."""


@dataclass(frozen=True)
class Diagnostics:
    """How far a posterior can be trusted. With several targets, each field is the worst."""

    converged: bool
    """Whether the errors are under the sampler's `tolerance` and `inclusion_tolerance`."""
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
    return Diagnostics(
        converged=all(each.converged for each in diagnostics),
        fit_error=max(each.fit_error for each in diagnostics),
        inclusion_error=max(each.inclusion_error for each in diagnostics),
        rhat=max(each.rhat for each in diagnostics),
        ess=min(each.ess for each in diagnostics),
        num_steps=max(each.num_steps for each in diagnostics),
    )


@dataclass(frozen=True)
class Draws:
    """Sparse draws with any leading shape, such as (chain, draw). See `Risk` for the slots."""

    index: Tensor  # (..., slots)
    slab: Tensor  # (..., slots)
    precision: Tensor  # (...) β
    level: Tensor  # (...) the spike's level

    def __getitem__(self, key: slice | Tensor | tuple[slice | Tensor | None, ...]) -> "Draws":
        return map_tensors(lambda values: values[key], self)

    def flat(self) -> "Draws":
        """(chain, draw) as one dimension."""
        return map_tensors(lambda values: values.flatten(0, 1), self)

    def dense(self, num_features: int) -> Tensor:
        """The slab as (..., p)."""
        zeros = self.slab.new_zeros(*self.level.shape, num_features + 1)
        return zeros.scatter_(-1, self.index, self.slab)[..., :-1]

    def select(self, features: Tensor, num_features: int) -> Tensor:
        """The slab of the distinct `features` (f,) alone, as (..., f)."""
        position = features.new_full((num_features + 1,), len(features))
        position[features] = torch.arange(len(features), device=features.device)
        return Draws(position[self.index], self.slab, self.precision, self.level).dense(
            len(features)
        )


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, small enough that a (rows, width) temporary stays a few MB."""
    length = max(1, _CHUNK_ENTRIES // max(1, width))
    return (slice(start, start + length) for start in range(0, count, length))


def spaced(count: int, wanted: int, device: torch.device) -> Tensor:
    """`wanted` evenly spaced indices into `count` items. They repeat if there are too few."""
    return torch.arange(wanted, device=device) * count // wanted


@dataclass(frozen=True)
class Doubt:
    """Why a result should not be trusted."""

    reason: str
    rivals: Sequence[Sequence[int]] = ()  # pairs of features that trade places
    spares_predictions: bool = False  # whether it concerns the inclusion alone

    def message(self, names: Sequence[str]) -> str:
        """The warning, given the `names` of the features that the sampler saw."""
        pairs = ", ".join(f"{names[one]!r} with {names[other]!r}" for one, other in self.rivals)
        return f"{self.reason} Columns that trade places: {pairs}." if pairs else self.reason


@dataclass(frozen=True)
class Sample:
    """A sampler's result for one target."""

    chains: Draws  # (chain, draw): a bounded number of equally weighted draws, to be kept
    population: Draws  # (N,): every draw, for moments
    weights: Tensor  # (N,), summing to 1
    inclusion: Tensor  # (p,), at τ = 0
    selection: Selection
    diagnostics: Diagnostics
    doubt: Doubt | None = None
    inclusion_doubt: Doubt | None = None  # which matters only to those who read the inclusion
    exact_mean: Tensor | None = None  # (p,), if it is known better than from the population
    extra_variance: Tensor | float = 0.0  # (p,) that the chains have and the population lacks
