"""What a sampler hands over: its draws, and the reasons, if any, to distrust them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.draws import Draws
from .._model.risk import Risk
from ._diagnostics import Diagnostics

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
        """From `supports` (N, slots), which index the risk's columns."""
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
    """Why a result should not be trusted."""

    reason: str
    pairs: Sequence[Sequence[int]] = ()  # pairs of features that trade places
    spares_predictions: bool = False  # whether it concerns the inclusion alone

    def message(self, names: Sequence[str]) -> str:
        """The warning, given the `names` of the features that the sampler saw."""
        named = ", ".join(f"{names[one]!r} with {names[other]!r}" for one, other in self.pairs)
        return f"{self.reason} Columns that trade places: {named}." if named else self.reason


@dataclass(frozen=True)
class Sample:
    """A sampler's result for one target."""

    chains: Draws  # (chain, draw): a bounded number of equally weighted draws, to be kept
    population: Draws  # (N,): every draw, for moments
    probabilities: Tensor  # (N,), summing to 1
    inclusion: Tensor  # (p,), at τ = 0
    selection: Selection
    diagnostics: Diagnostics
    failure: Failure | None = None
    inclusion_failure: Failure | None = None  # which matters only to those who read the inclusion
    exact_mean: Tensor | None = None  # (p,), if it is known better than from the population
    extra_variance: Tensor | float = 0.0  # (p,) that the chains have and the population lacks
