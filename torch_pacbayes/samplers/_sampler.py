"""What the layers above know of a sampler: its settings, its run, and the sample that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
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
KEPT_DRAWS = 4096
_LEAST_INCLUSION = 5e-4
_MOST_CANDIDATES = 1024


@dataclass(frozen=True)
class Selection:
    """Draws of the support at τ = 0, over the c likeliest features."""

    candidates: Tensor  # (c,)
    supports: Tensor  # (N, slots) positions among the candidates, and c for any other slot
    correlations: Tensor  # (c, c) absolute

    @classmethod
    def of(cls, risk: Risk, supports: Tensor, inclusion: Tensor) -> "Selection":
        """Make the selection from `supports` (N, slots), which index the risk's columns."""
        count = min(_MOST_CANDIDATES, int((inclusion >= _LEAST_INCLUSION).sum()))
        candidates = inclusion.topk(count).indices
        position = candidates.new_full((risk.num_features + 1,), count)
        position[candidates] = torch.arange(count, device=position.device)
        gram = risk.whole_gram(candidates)
        norms = gram.diagonal().sqrt().clamp_min(1e-150)
        correlations = (gram / norms / norms[:, None]).abs_().clamp_max_(1).fill_diagonal_(1)
        return cls(candidates, position[supports].short(), correlations.float())

    @classmethod
    def empty(cls, like: Tensor) -> "Selection":
        return cls(like.new_zeros(0).long(), like.new_zeros(1, 0).short(), like.new_zeros(0, 0))


@dataclass(frozen=True)
class Failure:
    """A reason not to trust a result, which becomes a warning once the features have names."""

    reason: str
    pairs: Sequence[Sequence[int]] = ()  # pairs of features that trade places
    spares_predictions: bool = False  # whether it concerns the inclusion alone

    def message(self, names: Sequence[str]) -> str:
        """The warning, given the `names` of the features that the sampler saw."""
        named = ", ".join(f"{quoted(names[a])} with {quoted(names[b])}" for a, b in self.pairs)
        return f"{self.reason} Columns that trade places: {named}." if named else self.reason


@dataclass(frozen=True)
class Sample:
    """A sampler's result for one target."""

    chains: Draws  # (chain, draw): a bounded number of equally likely draws, to be kept
    population: Draws  # (N,): every draw, for moments
    probabilities: Tensor  # (N,), summing to 1
    inclusion: Tensor  # (p,), at τ = 0
    selection: Selection
    diagnostics: Diagnostics
    failure: Failure | None = None
    inclusion_failure: Failure | None = None  # which matters only to those who read the inclusion
    exact_mean: Tensor | None = None  # (p,), if it is known better than from the population
    extra_variance: Tensor | float = 0.0  # (p,) that the chains have and the population lacks
    outlier_probability: Tensor | None = None  # (n,), if the likelihood has outliers
    least_ridge: float = LEAST_PIVOT  # that the run gave its target


class Run(ABC):
    """A computation in progress, which its owner advances one block of work at a time."""

    done: bool = False

    @abstractmethod
    def advance(self) -> dict[str, float]:
        """Do one block, and return figures worth logging."""

    @abstractmethod
    def result(self, output: int = 0) -> Sample:
        """The sample of one of the target's outputs."""

    def snapshot(self) -> dict[str, Tensor]:
        """The tensors that `restore` needs. A short run gives none, and starts again."""
        return {}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        return


class Sampler(ABC):
    """A frozen settings object that can start a run."""

    _draws_rows: ClassVar[bool] = False
    """Whether it wants batches of the rows themselves, and not their compression."""

    _serves_exponential_weights: ClassVar[bool] = False
    """Whether it takes exponential weights, as well as the Gibbs posterior."""

    _serves_latents: ClassVar[bool] = False
    """Whether it takes a likelihood that is not Gaussian."""

    _serves_ranks: ClassVar[bool] = False
    """Whether several processes can share a run."""

    @property
    def _backend(self) -> Backend:
        return "auto"

    @abstractmethod
    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        """Refuse a target that this sampler cannot serve, or else start on it."""


def check_processes(sampler: Sampler, count: int) -> None:
    if count > 1 and not sampler._serves_ranks:
        raise ValueError(
            f"{type(sampler).__name__} cannot be shared between processes. Use one device, or "
            "the langevin or subsets sampler."
        )


def check_device(sampler: Sampler, device: torch.device) -> None:
    if sampler._backend == "numba" and device.type != "cpu":
        raise ValueError(
            f'backend="numba" runs on a CPU only, but the fit is on {device}. Use '
            'backend="auto", or keep the model on the CPU with .to("cpu") or trainer=cpu.'
        )
