"""The reference: a sum over every support."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Generator

from .._model.exponential_weights import WeightsTarget
from .._model.target import Target
from .._support.ranks import ALONE, Ranks
from ._base import Run, Sampler
from ._enumeration.exponential_weights import WeightsEnumeration
from ._enumeration.gibbs import GibbsEnumeration

_MOST_FEATURES_FOR_WEIGHTS = 26
_MOST_FEATURES = 16
_MOST_FEATURES_WITH_LEARNED_SPIKE = 12


@dataclass(frozen=True)
class Exact(Sampler):
    """Enumerate all supports.

    For exponential weights it takes p ≤ 26, and the mean and the inclusion are exact. For the
    Gibbs posterior it takes p ≤ 16, or p ≤ 12 with `spike_scale="auto"`. The ball cuts the
    integral on each support, so that is taken by seeded quasi-Monte Carlo, and the diagnostics
    give its error.
    """

    _serves_weights: ClassVar[bool] = True

    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        if isinstance(target, WeightsTarget):
            if target.risk.num_features > _MOST_FEATURES_FOR_WEIGHTS:
                raise ValueError(
                    f"Exact enumerates all subsets, and takes at most {_MOST_FEATURES_FOR_WEIGHTS} "
                    f'features, but there are {target.risk.num_features}. Use sampler="subsets".'
                )
            return WeightsEnumeration(target, generator)
        limit = _MOST_FEATURES_WITH_LEARNED_SPIKE if target.learns_level else _MOST_FEATURES
        if target.risk.num_features > limit:
            raise ValueError(
                f"Exact enumerates every subset, and takes at most {_MOST_FEATURES} features "
                f'({_MOST_FEATURES_WITH_LEARNED_SPIKE} with spike_scale="auto"), but there are '
                f'{target.risk.num_features}. Use sampler="langevin".'
            )
        return GibbsEnumeration(target, generator)
