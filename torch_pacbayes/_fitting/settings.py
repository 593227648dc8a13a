"""The settings that a fit of either estimator takes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar

from .._design.design import Design
from .._design.statistics import Preparation, Statistics
from .._likelihoods import check_served, likelihood_named
from .._model.prior import SubsetPrior
from .._model.target import Target
from .._support.checks import Auto, check_count, check_flag, check_fraction, check_number
from .._support.ranks import ALONE, Ranks
from ..samplers._base import Sampler


@dataclass(frozen=True, kw_only=True)
class Settings(ABC):
    """An aggregator's arguments, checked. The defaults are the paper's: no centring or scaling."""

    inverse_temperature: float | Auto
    size_ratio: float
    sampler: Sampler
    seed: int
    always_include: Sequence[int | str] = ()
    standardize: bool = False
    fit_intercept: bool = False
    likelihood: str = "gaussian"
    ranks: Ranks = ALONE  # each is given all the rows, and takes a share of them and of the chains

    _is_exponential_weights: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_served(
            self.likelihood,
            self.sampler,
            self.ranks.size,
            is_exponential_weights=self._is_exponential_weights,
        )
        check_flag("standardize", self.standardize)
        check_flag("fit_intercept", self.fit_intercept)
        if not isinstance(self.always_include, Collection | int):
            raise ValueError(
                f"always_include must be a list of indices or names, but got "
                f"{self.always_include!r}."
            )
        check_count("seed", self.seed, least=0)
        check_number("inverse_temperature", self.inverse_temperature, allow_auto=True)
        check_fraction("size_ratio", self.size_ratio)

    @property
    def preparation(self) -> Preparation:
        center, standardize = bool(self.fit_intercept), bool(self.standardize)
        compress = not self.sampler._draws_rows
        working = likelihood_named(self.likelihood).working_response
        return Preparation(center, standardize, self.always_include, compress, self.ranks, working)

    @abstractmethod
    def target(self, design: Design, response: int) -> Target:
        """The density to sample for one column of y."""

    def _prior(self, statistics: Statistics) -> SubsetPrior:
        max_size = min(statistics.residual_dof, statistics.num_features)
        return SubsetPrior(statistics.num_features, max_size, float(self.size_ratio))

    def _precision(self, statistics: Statistics, if_auto: float) -> float:
        """The precision β = 2λ/n that the inverse temperature λ stands for."""
        if self.inverse_temperature == "auto":
            return if_auto
        return 2 * float(self.inverse_temperature) / statistics.num_samples
