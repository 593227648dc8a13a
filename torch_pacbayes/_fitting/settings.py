"""The checked settings of a fit, and the names of the samplers and the likelihoods.

The package has two estimators, the Gibbs posterior and exponential weights, and a subclass of
`Settings` for each. Making one checks every argument, so that a mistake is refused before any row
is read. The settings then say how to prepare the rows, by standardizing them and usually
compressing them to fewer, which gives a `Design`. They also make the *target* from that design: the
posterior density that the sampler draws from.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import torch

from .._design.choices import GroupsLike, PriorWeightsLike, plain_groups, plain_prior_weights
from .._design.design import Design
from .._design.statistics import Outputs, Preparation
from .._inputs.labels import Label
from .._model.class_target import ClassTarget, sigmoid_outputs, softmax_outputs
from .._model.minibatch import MinibatchTarget
from .._model.robust import RobustTarget, clipped
from .._model.subset_target import ExponentialWeightsTarget
from .._model.target import GaussianTarget, Hyperparameters, Target
from .._support.hardware import ALONE, Ranks
from .._support.messages import Auto, check_count, check_flag, check_fraction, check_number
from ..samplers import SGLD, Exact, ProjectedLangevin, Subsets
from ..samplers._sampler import Sampler

SAMPLERS: dict[str, type[Sampler]] = {
    "langevin": ProjectedLangevin,
    "sgld": SGLD,
    "subsets": Subsets,
    "exact": Exact,
}
"""The names by which users, configs and saved files refer to samplers."""


@dataclass(frozen=True)
class _Likelihood:
    """A law of y given x: how to make its target, and what that needs of the rows."""

    make_target: Callable[[Design, int, Hyperparameters], Target]
    # From y (n, t) to a stand-in, such as y clipped, that sets y's scale and that the chains start
    # on. Every likelihood but the Gaussian has one, and the design then keeps all the rows.
    working_response: Callable[[torch.Tensor], torch.Tensor] | None = None
    outputs: Outputs | None = None  # if y holds classes: from those to what each logit fits


# A working response of zeros leaves a classifier's logits uncentred and unscaled.
_LIKELIHOODS = {
    "auto": _Likelihood(GaussianTarget.of),  # with the noise learned around it
    "gaussian": _Likelihood(GaussianTarget.of),
    "robust": _Likelihood(RobustTarget.with_rows, clipped),
    "bernoulli": _Likelihood(ClassTarget.of, torch.zeros_like, sigmoid_outputs),
    "categorical": _Likelihood(ClassTarget.of, torch.zeros_like, softmax_outputs),
}


@dataclass(frozen=True, kw_only=True)
class Settings(ABC):
    """The arguments that both estimators take. By default nothing is centred or scaled."""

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
    ranks: Ranks = ALONE  # the processes, which each take a share of the rows and of the chains
    is_plain: bool = False  # whether to take the rows as independent, whatever the likelihood

    def __post_init__(self) -> None:
        """Raise `ValueError` for an argument that is out of range, or that another rules out."""
        check_served(self.likelihood, self.sampler, self.ranks.size)
        check_flag("standardize", self.standardize)
        check_flag("fit_intercept", self.fit_intercept)
        if not isinstance(self.always_include, Collection | int):
            raise ValueError(
                f"always_include must be a list of indices or names, but got "
                f"{self.always_include!r}."
            )
        plain_prior_weights(self.prior_weights)  # these two are called for their checks of form
        plain_groups(self.groups)
        check_count("seed", self.seed, least=0)
        check_number("inverse_temperature", self.inverse_temperature, allow_auto=True)
        check_fraction("size_ratio", self.size_ratio)

    @property
    def learns_noise(self) -> bool:
        """Whether the fit learns the noise. A number for λ asks for the paper as it is written."""
        return self.likelihood == self.inverse_temperature == "auto"

    @property
    def infers_dependence(self) -> bool:
        """Whether the fit looks by itself for copies of rows, and for errors that run in order."""
        is_default = is_classifier(self.likelihood) and self.inverse_temperature == "auto"
        return (self.learns_noise or is_default) and not self.is_plain

    @property
    def preparation(self) -> Preparation:
        """The instructions for turning the training rows into a design."""
        likelihood = _likelihood_named(self.likelihood)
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
            sums_rest=not self.is_plain,
        )

    @abstractmethod
    def target(self, design: Design, response: int, pilot_noise: float | None = None) -> Target:
        """Return the density to sample for one column of y, or for all of a classifier's logits.

        `pilot_noise` is a pilot run's estimate of σ², which is given if `needs_pilot_noise`.
        """

    def needs_pilot_noise(self, design: Design) -> bool:
        """Say whether the target needs an estimate of σ² that only a pilot run can give."""
        return False


@dataclass(frozen=True, kw_only=True)
class GibbsSettings(Settings, Hyperparameters):
    """The settings of the Gibbs posterior."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("radius", self.radius, allow_auto=True)
        check_number("spike_scale", self.spike_scale, allow_zero=True, allow_auto=True)

    def target(self, design: Design, response: int, pilot_noise: float | None = None) -> Target:
        """Make the likelihood's target, or one on batches if the rows were not compressed."""
        if design.compressed is None:
            return MinibatchTarget.of(design, response, self)
        return _likelihood_named(self.likelihood).make_target(design, response, self)


@dataclass(frozen=True, kw_only=True)
class ExponentialWeightsSettings(Settings):
    """The settings of exponential weights."""

    noise_variance: float | Auto

    def __post_init__(self) -> None:
        """Check the arguments, and refuse a likelihood or a sampler that is not for subsets."""
        if _likelihood_named(self.likelihood).working_response:
            cause = "exponential weights, which average least-squares fits"
            _refuse(self.likelihood, cause, "GibbsAggregator (model=gibbs)")
        super().__post_init__()
        if not self.sampler._serves_exponential_weights:
            raise ValueError(
                f"Exponential weights are on subsets, which {type(self.sampler).__name__} cannot "
                'sample. Use sampler="subsets" or "exact".'
            )
        check_number("noise_variance", self.noise_variance, allow_auto=True)

    @property
    def learns_noise(self) -> bool:
        """Whether the fit learns the noise. A number for σ² asks for the paper too."""
        return super().learns_noise and self.noise_variance == "auto"

    def needs_pilot_noise(self, design: Design) -> bool:
        """Say whether σ² is unknown, and there are too few rows for least squares to give it."""
        statistics = design.statistics
        has_few_rows = statistics.residual_dof <= 2 * statistics.num_features
        return self.noise_variance == "auto" and has_few_rows

    def target(self, design: Design, response: int, pilot_noise: float | None = None) -> Target:
        """Make the target with the user's σ², or else the pilot's, or else by least squares."""
        noise, is_given = pilot_noise, self.noise_variance != "auto"
        if self.noise_variance != "auto":
            noise = self.noise_variance / float(design.statistics.responses.scale[response]) ** 2
        given = Hyperparameters(self.inverse_temperature, self.size_ratio)
        return ExponentialWeightsTarget.with_noise(design, response, given, noise, is_given)


def resolve_sampler(sampler: str | Sampler) -> Sampler:
    """Return `sampler` if it is a sampler object, or else the named one with its defaults."""
    if isinstance(sampler, Sampler):
        return sampler
    if isinstance(sampler, str) and sampler in SAMPLERS:
        return SAMPLERS[sampler]()
    raise ValueError(
        f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, or a sampler object such as "
        f"ProjectedLangevin(), but got {sampler!r}."
    )


def is_classifier(name: object) -> bool:
    """Say whether the likelihood with this `name` takes class labels for y."""
    return _likelihood_named(name).outputs is not None


def check_classes(name: str, classes: Sequence[Label]) -> None:
    """Refuse `classes` that the likelihood `name` cannot take, such as three for a sigmoid."""
    if outputs := _likelihood_named(name).outputs:
        outputs(classes, torch.zeros(1, dtype=torch.long, device="cpu"))


def check_served(name: str, sampler: Sampler, num_processes: int) -> None:
    """Refuse the likelihood `name` if this `sampler`, or so many processes, cannot sample it."""
    if _likelihood_named(name).working_response is None:
        return
    if not sampler._serves_latents:  # it takes only the Gaussian likelihood
        _refuse(name, type(sampler).__name__, 'sampler="langevin"')
    if is_classifier(name) and not getattr(sampler, "metropolis", True):
        _refuse(name, "metropolis=False", "metropolis=True")
    if num_processes > 1:
        _refuse(name, f"rows split over {num_processes} processes", "one device")


def _likelihood_named(name: object) -> _Likelihood:
    """Look up a likelihood, and raise a `ValueError` that lists the names if there is none."""
    if not isinstance(name, str) or name not in _LIKELIHOODS:
        names = " or ".join(f'"{each}"' for each in _LIKELIHOODS)
        raise ValueError(f"likelihood must be {names}, but got {name!r}.")
    return _LIKELIHOODS[name]


def _refuse(name: str, cause: str, remedy: str) -> None:
    """Raise the error that the likelihood `name` does not work with `cause`."""
    raise ValueError(
        f'likelihood="{name}" does not work with {cause}. Use {remedy}, or likelihood="auto".'
    )
