"""The likelihoods by name, and what each cannot be combined with.

The names by which users, configs and saved files refer to samplers.

The settings that a fit of either estimator takes.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch.nn.functional import pad

from .._design.choices import GroupsLike, PriorWeightsLike, plain_groups, plain_prior_weights
from .._design.design import Design
from .._design.statistics import Preparation, Statistics
from .._inputs.labels import Label
from .._model.class_target import BERNOULLI, CATEGORICAL
from .._model.prior import SubsetPrior
from .._model.robust import ROBUST
from .._model.target import Likelihood, Target
from .._support.hardware import ALONE, Ranks
from .._support.messages import Auto, check_count, check_flag, check_fraction, check_number
from ..samplers._exact import Exact
from ..samplers._langevin import ProjectedLangevin
from ..samplers._sampler import Sampler
from ..samplers._sgld import SGLD
from ..samplers._subsets import Subsets

_LIKELIHOODS = {
    "gaussian": Likelihood(),
    "robust": ROBUST,
    "bernoulli": BERNOULLI,
    "categorical": CATEGORICAL,
}


def likelihood_named(name: object) -> Likelihood:
    if not isinstance(name, str) or name not in _LIKELIHOODS:
        names = " or ".join(f'"{each}"' for each in _LIKELIHOODS)
        raise ValueError(f"likelihood must be {names}, but got {name!r}.")
    return _LIKELIHOODS[name]


def is_classifier(name: object) -> bool:
    return likelihood_named(name).outputs is not None


def check_classes(name: str, classes: Sequence[Label]) -> None:
    """Refuse `classes` that the likelihood cannot take."""
    if outputs := likelihood_named(name).outputs:
        outputs(classes, torch.zeros(1, dtype=torch.long, device="cpu"))


def check_served(
    name: str, sampler: Sampler, num_processes: int, *, is_exponential_weights: bool = False
) -> None:
    """Refuse a likelihood where it cannot be sampled. `functional` and `theory` take none."""
    if likelihood_named(name).working_response is None:
        return
    if is_exponential_weights:
        cause = "exponential weights, which average least-squares fits"
        remedy = "GibbsAggregator (model=gibbs)"
    elif not sampler._serves_latents:
        cause, remedy = type(sampler).__name__, 'sampler="langevin"'
    elif is_classifier(name) and not getattr(sampler, "metropolis", True):
        cause, remedy = "metropolis=False", "metropolis=True"
    elif num_processes > 1:
        cause, remedy = f"rows split over {num_processes} processes", "one device"
    else:
        return
    raise ValueError(
        f'likelihood="{name}" does not work with {cause}. Use {remedy}, or likelihood="gaussian".'
    )


SAMPLERS: dict[str, type[Sampler]] = {
    "langevin": ProjectedLangevin,
    "sgld": SGLD,
    "subsets": Subsets,
    "exact": Exact,
}


def resolve_sampler(sampler: str | Sampler) -> Sampler:
    """The sampler itself, or the named one with its defaults."""
    if isinstance(sampler, Sampler):
        return sampler
    if isinstance(sampler, str) and sampler in SAMPLERS:
        return SAMPLERS[sampler]()
    raise ValueError(
        f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, or a sampler object such as "
        f"ProjectedLangevin(), but got {sampler!r}."
    )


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
