"""The settings that a fit of either estimator takes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch.nn.functional import pad

from .._design.choices import GroupsLike, PriorWeightsLike, plain_groups, plain_prior_weights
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
    prior_weights: PriorWeightsLike = None
    groups: GroupsLike = None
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
        plain_prior_weights(self.prior_weights)
        plain_groups(self.groups)
        check_count("seed", self.seed, least=0)
        check_number("inverse_temperature", self.inverse_temperature, allow_auto=True)
        check_fraction("size_ratio", self.size_ratio)

    @property
    def preparation(self) -> Preparation:
        likelihood = likelihood_named(self.likelihood)
        return Preparation(
            center=bool(self.fit_intercept),
            standardize=bool(self.standardize),
            always_include=self.always_include,
            prior_weights=self.prior_weights,
            groups=self.groups,
            compress=not self.sampler._draws_rows,
            ranks=self.ranks,
            working_response=likelihood.working_response,
            outputs=likelihood.outputs,
        )

    @abstractmethod
    def target(self, design: Design, response: int) -> Target:
        """The density to sample for one column of y."""

    def _prior(self, design: Design) -> SubsetPrior:
        count, weights = design.statistics.num_features, design.prior_weights
        log_weights = None
        if weights is not None and weights.min() < weights.max():
            log_weights = pad((weights / weights.max()).log(), (0, 1))
        max_size = min(design.statistics.residual_dof, count)
        return SubsetPrior(count, max_size, float(self.size_ratio), log_weights)

    def _precision(self, statistics: Statistics, if_auto: float) -> float:
        """The precision β = 2λ/n that the inverse temperature λ stands for."""
        if self.inverse_temperature == "auto":
            return if_auto
        return 2 * float(self.inverse_temperature) / statistics.num_samples
