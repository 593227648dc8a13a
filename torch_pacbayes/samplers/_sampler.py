"""The interface between the samplers and the rest of the package.

A `Sampler` is a frozen object of settings. Given a *target*, or posterior density, it starts a
`Run`, which its owner advances a block of work at a time. A finished run gives a `Sample`.

A draw's *support* is its set of active features, out of p. It is stored in a fixed number of
*slots*, of which an empty one has the index p. `Draws` holds each draw's support, its coefficients,
the precision of its noise and its τ, which is the scale of a small Gaussian effect that every
feature may have beside the active ones. That effect can stand in for an active feature, so the
inclusion probabilities and the `Selection` are taken given a τ that is 0, or too faint for that.

Most samplers see the training rows *compressed*: rotated into fewer rows that give the same squared
error. A `Risk` is the object that holds the features' columns on such rows, and computes that
error.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Generator, Tensor

from .._model.risk import Draws, Risk
from .._model.target import Target
from .._support.hardware import ALONE, Ranks
from .._support.messages import quoted
from .._support.tensors import LEAST_PIVOT
from ._diagnostics import Diagnostics

Backend = Literal["auto", "numba", "torch"]
KEPT_DRAWS = 4096  # about how many draws a fitted model keeps for each column of y
_LEAST_INCLUSION = 5e-4  # the least inclusion probability of a feature in a `Selection`
_MOST_CANDIDATES = 1024  # features in a `Selection`, which stores the correlation of every pair


@dataclass(frozen=True)
class Selection:
    """Draws of the support over the c likeliest features, from which credible sets are made."""

    candidates: Tensor  # (c,) the features
    supports: Tensor  # (N, slots) positions among the candidates, and c for any other slot
    # (u, u) Correlations between columns, in absolute value, which several responses may share; and
    # the candidates' places (c,) in that table, or None if it is of them alone.
    table: Tensor
    places: Tensor | None = None

    @property
    def correlations(self) -> Tensor:
        """The absolute correlations (c, c) between the candidates' columns."""
        return self.table if self.places is None else self.table[self.places][:, self.places]

    @classmethod
    def of(cls, risk: Risk, supports: Tensor, inclusion: Tensor) -> "Selection":
        """Make the selection from drawn `supports` (N, slots) and the features' `inclusion` (p,).

        `supports` hold features, or p in an empty slot. The columns of `risk` give the candidates'
        correlations.
        """
        count = min(_MOST_CANDIDATES, int((inclusion >= _LEAST_INCLUSION).sum()))
        candidates = inclusion.topk(count).indices
        position = candidates.new_full((risk.num_features + 1,), count)
        position[candidates] = torch.arange(count, device=position.device)
        return cls(
            candidates, position[supports].short(), correlations_of(risk.whole_gram(candidates))
        )

    @classmethod
    def empty(cls, like: Tensor) -> "Selection":
        """Make the selection of a model with no active feature, on the device of `like`."""
        return cls(like.new_zeros(0).long(), like.new_zeros(1, 0).short(), like.new_zeros(0, 0))


def correlations_of(gram: Tensor) -> Tensor:
    """Return the absolute correlations, in float32, of columns that have this `gram` matrix."""
    norms = gram.diagonal().sqrt().clamp_min(1e-150)
    return (gram / norms / norms[:, None]).abs_().clamp_max_(1).fill_diagonal_(1).float()


@dataclass(frozen=True)
class Failure:
    """A reason not to trust a result, which becomes a warning once the features have names."""

    reason: str
    pairs: Sequence[Sequence[int]] = ()  # pairs of similar features that stand in for each other
    spares_predictions: bool = False  # whether it concerns the inclusion alone

    def message(self, names: Sequence[str]) -> str:
        """Return the warning's text, given the `names` of the features that the sampler saw."""
        named = ", ".join(f"{quoted(names[a])} with {quoted(names[b])}" for a, b in self.pairs)
        return f"{self.reason} Columns that trade places: {named}." if named else self.reason


@dataclass(frozen=True)
class Sample:
    """A sampler's result for one target."""

    chains: Draws  # (chain, draw): a bounded number of equally likely draws, to be kept
    population: Draws  # (N,): every draw, for moments
    probabilities: Tensor  # (N,), summing to 1
    inclusion: Tensor  # (p,)
    selection: Selection
    diagnostics: Diagnostics
    failure: Failure | None = None
    inclusion_failure: Failure | None = None  # to warn of only when the inclusion is read
    exact_mean: Tensor | None = None  # (p,), if it is known better than from the population
    # (p,) The variance of each coefficient that is in `chains` but not in `population`. Under
    # exponential weights it is the sampling variance of the least-squares fits.
    extra_variance: Tensor | float = 0.0
    outlier_probability: Tensor | None = None  # (n,), if the likelihood has outliers
    # The share of its squared norm that the run added to each column, to solve for near copies.
    least_ridge: float = LEAST_PIVOT
    last_supports: Tensor | None = None  # (chains, slots), if another run can go on from them


class Run(ABC):
    """A computation in progress, which its owner advances one block of work at a time."""

    done: bool = False

    @abstractmethod
    def advance(self) -> dict[str, float]:
        """Do one block, and return figures worth logging."""

    @abstractmethod
    def results(self) -> Iterator[Sample]:
        """Yield the sample of a finished run, or one for each of a classifier's logits."""

    def snapshot(self) -> dict[str, Tensor]:
        """Return the tensors that `restore` needs. A short run gives none, and is started again."""
        return {}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        """Go on from what `snapshot` returned. It is not called with an empty snapshot."""
        return


class Sampler(ABC):
    """A frozen settings object that can start a run."""

    _draws_rows: ClassVar[bool] = False
    """Whether it draws batches of the training rows themselves, in place of compressed rows."""

    _serves_exponential_weights: ClassVar[bool] = False
    """Whether it takes exponential weights, as well as the Gibbs posterior."""

    _serves_latents: ClassVar[bool] = False
    """Whether it takes a likelihood that is not Gaussian."""

    _serves_ranks: ClassVar[bool] = False
    """Whether several processes can share a run."""

    @property
    def _backend(self) -> Backend:
        """What changes the supports: numba or torch. A sampler with no choice says "auto"."""
        return getattr(self, "backend", "auto")

    @abstractmethod
    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        """Start a run on the `target`, or raise `ValueError` if this sampler cannot serve it.

        `ranks` are the processes that share the run.
        """


def check_processes(sampler: Sampler, count: int) -> None:
    """Refuse a `count` of processes above 1 if the sampler cannot share a run between them."""
    if count > 1 and not sampler._serves_ranks:
        raise ValueError(
            f"{type(sampler).__name__} cannot be shared between processes. Use one device, or "
            "the langevin or subsets sampler."
        )


def check_device(sampler: Sampler, device: torch.device) -> None:
    """Refuse a `device` other than the CPU if the sampler insists on the compiled backend."""
    if sampler._backend == "numba" and device.type != "cpu":
        raise ValueError(
            f'backend="numba" runs on a CPU only, but the fit is on {device}. Use '
            'backend="auto", or keep the model on the CPU with .to("cpu") or trainer=cpu.'
        )
