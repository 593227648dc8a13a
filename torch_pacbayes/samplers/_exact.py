"""The reference: a sum over every support."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Generator

from .._model.target import Target
from .._support.ranks import ALONE, Ranks
from ._base import Run, Sampler
from ._enumeration.exponential_weights import ExponentialWeightsEnumeration
from ._enumeration.gibbs import GibbsEnumeration

_MOST_FEATURES, _MOST_WITH_LEARNED_SPIKE, _MOST_WITHOUT_SLAB = 16, 12, 26


@dataclass(frozen=True)
class Exact(Sampler):
    """The reference sampler, which enumerates all supports.

    For exponential weights it takes p ≤ 26, and the mean and the inclusion are exact. For the
    Gibbs posterior it takes p ≤ 16, or p ≤ 12 with `spike_scale="auto"`. The ball cuts the
    integral on each support, so that is taken by seeded quasi-Monte Carlo, and the diagnostics
    give its error.
    """

    _serves_exponential_weights: ClassVar[bool] = True

    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        count = target.risk.num_features
        if not target.has_slab:
            if count > _MOST_WITHOUT_SLAB:
                raise ValueError(
                    f"Exact enumerates all subsets, and takes at most {_MOST_WITHOUT_SLAB} "
                    f'features, but there are {count}. Use sampler="subsets".'
                )
            return ExponentialWeightsEnumeration(target, generator)
        if count > (_MOST_WITH_LEARNED_SPIKE if target.learns_spike else _MOST_FEATURES):
            raise ValueError(
                f"Exact enumerates every subset, and takes at most {_MOST_FEATURES} features "
                f'({_MOST_WITH_LEARNED_SPIKE} with spike_scale="auto"), but there are {count}. '
                'Use sampler="langevin".'
            )
        return GibbsEnumeration(target, generator)
