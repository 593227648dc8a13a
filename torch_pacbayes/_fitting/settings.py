"""The likelihoods by name, and what each cannot be combined with.

The names by which users, configs and saved files refer to samplers.

The settings that a fit of either estimator takes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.choices import GroupsLike, PriorWeightsLike, plain_groups, plain_prior_weights
from .._design.compression import StreamedRows
from .._design.design import Design
from .._design.statistics import Preparation, Statistics
from .._inputs.labels import Label
from .._model import class_target as classes
from .._model import prior as spike
from .._model.class_target import BERNOULLI, CATEGORICAL
from .._model.minibatch import MinibatchRisk
from .._model.prior import SubsetPrior
from .._model.risk import Risk
from .._model.robust import ROBUST
from .._model.subset_target import ExponentialWeightsTarget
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
    def target(self, design: Design, response: int, pilot_noise: float | None = None) -> Target:
        """Return the density to sample for one column of y, or for all of a classifier's logits.

        `pilot_noise` is a pilot run's estimate of σ², which is given if `needs_pilot_noise`.
        """

    def needs_pilot_noise(self, design: Design) -> bool:
        """Say whether the target needs an estimate of σ² that only a pilot run can give."""
        return False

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


# Each is a share of ‖y‖², a little above what rounding leaves of Q: in float64, in the float32 of
# a batch, and in the Gram matrix that exponential weights come from.
_ERROR_FLOOR, _STREAMED_ERROR_FLOOR, _GRAM_ERROR_FLOOR = 1e-18, 1e-10, 1e-14
_NO_NOISE = 1e-12  # of a classifier's draws, beside the least variance of their spike


@dataclass(frozen=True, kw_only=True)
class GibbsSettings(Settings):
    """The settings of the Gibbs posterior."""

    radius: float | Auto
    spike_scale: float | Auto

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("radius", self.radius, allow_auto=True)
        check_number("spike_scale", self.spike_scale, allow_zero=True, allow_auto=True)

    def target(self, design: Design, response: int, pilot_noise: float | None = None) -> Target:
        if design.classes:
            return self._class_target(design)
        statistics, compressed = design.statistics, design.compressed
        if compressed is None:
            risk, floor = self._streamed_risk(design, response), _STREAMED_ERROR_FLOOR
            spike_prior = torch.ones_like(risk.spike_variances)
        else:
            y, spectrum, floor = compressed.y[response], compressed.spectrum, _ERROR_FLOOR
            grid, spike_prior = spike.grid_and_prior(self.spike_scale, spectrum, y, statistics)
            risk = Risk.of(compressed.columns, y, grid, spectrum)
        variance, features = statistics.variance_of(response), statistics.features
        radius = math.sqrt(variance / (float(features.mean_square[features.kept].mean()) or 1.0))
        augment, rows = likelihood_named(self.likelihood).augmentation, design.gathered
        return Target(
            risk=risk,
            prior=self._prior(design),
            residual_dof=statistics.residual_dof,
            precision=self._precision(statistics, if_auto=1 / variance),
            learns_precision=self.inverse_temperature == "auto",
            radius=radius if self.radius == "auto" else float(self.radius),
            learns_radius=self.radius == "auto",
            spike_prior=spike_prior,
            learns_spike=self.spike_scale == "auto" and len(spike_prior) > 1,
            error_floor=floor * (statistics.residual_dof * variance),
            finest_pivot=statistics.finest_pivot,
            augmentation=augment(rows, response) if augment and rows else None,
        )

    def _class_target(self, design: Design) -> Target:
        assert design.compressed and design.gathered and design.classes
        statistics, spectrum = design.statistics, design.compressed.spectrum
        used = spike.is_present(spectrum).nonzero()[:, 0]
        columns, spectrum = design.compressed.columns[:, used].contiguous(), spectrum[used]
        mean_square = spectrum.sum() / statistics.num_samples
        variances, spike_prior = spike.ladder_and_prior(self.spike_scale, mean_square)
        # The draws fix Φθ exactly, which `Risk` holds as a Gaussian fit with a huge β.
        precision = 1 / _NO_NOISE
        if len(variances) > 1:
            precision = max(precision, precision / float(variances[1] * spectrum.min()))
        grid = precision * variances
        squares = statistics.features.mean_square[statistics.features.kept]
        unit = math.sqrt(float(squares[squares > 0].median())) if len(used) else 1.0
        given = self.inverse_temperature
        power = 1.0 if given == "auto" else given / statistics.num_samples
        return Target(
            risk=Risk.of(columns, 0 * spectrum, grid, spectrum),
            prior=self._prior(design),
            residual_dof=statistics.residual_dof,
            precision=precision,
            radius=classes.LEAST_RADIUS / unit if self.radius == "auto" else float(self.radius),
            learns_radius=self.radius == "auto",
            radius_tail=classes.RADIUS_TAIL,
            spike_prior=spike_prior,
            error_floor=0.0,
            cross_entropy=classes.cross_entropy(design.gathered, design.classes, used, power),
        )

    def _streamed_risk(self, design: Design, response: int) -> Risk:
        """The risk on batches of rows, where a spike cannot be integrated out."""
        if self.spike_scale not in ("auto", 0):
            raise ValueError(
                f"SGLD takes no spike, but spike_scale is {self.spike_scale}. Set it to 0, or use "
                'sampler="langevin".'
            )
        rows = StreamedRows(design.rows, design.statistics, response)
        features = design.statistics.features
        squared_norms = rows.num_samples * features.mean_square[features.kept]
        return MinibatchRisk.before_first_batch(rows, squared_norms)


@dataclass(frozen=True, kw_only=True)
class ExponentialWeightsSettings(Settings):
    """The settings of exponential weights."""

    noise_variance: float | Auto

    _is_exponential_weights: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sampler._serves_exponential_weights:
            raise ValueError(
                f"Exponential weights are on subsets, which {type(self.sampler).__name__} cannot "
                'sample. Use sampler="subsets" or "exact".'
            )
        check_number("noise_variance", self.noise_variance, allow_auto=True)

    def needs_pilot_noise(self, design: Design) -> bool:
        """Say whether σ² is unknown, and there are too few rows for least squares to give it."""
        statistics = design.statistics
        has_few_rows = statistics.residual_dof <= 2 * statistics.num_features
        return self.noise_variance == "auto" and has_few_rows

    def target(self, design: Design, response: int, pilot_noise: float | None = None) -> Target:
        assert design.compressed is not None, "no sampler of subsets draws rows"
        columns, y = design.compressed.columns, design.compressed.y[response]
        statistics, dof = design.statistics, design.statistics.residual_dof
        error_floor = _GRAM_ERROR_FLOOR * (dof * statistics.variance_of(response))
        if self.noise_variance != "auto":
            noise = self.noise_variance / float(statistics.responses.scale[response]) ** 2
        elif pilot_noise is None:
            noise = max(_least_squares_noise(columns[:-1].T, y, statistics), error_floor / dof)
        else:
            noise = max(pilot_noise, error_floor / dof)
        return ExponentialWeightsTarget(
            risk=Risk(columns, y, y.new_zeros(1), torch.ones_like(y)[None]),
            prior=self._prior(design),
            residual_dof=statistics.residual_dof,
            # λ = n/(4σ²) is the largest that theorem 2.1 allows.
            precision=self._precision(statistics, if_auto=1 / (2 * noise)),
            spike_prior=y.new_ones(1),
            error_floor=error_floor,
            finest_pivot=statistics.finest_pivot,
            known_noise=noise,
            is_noise_given=self.noise_variance != "auto",
        )


def _least_squares_noise(features: Tensor, y: Tensor, statistics: Statistics) -> float:
    """The unbiased estimate of σ² from the fit of `y` (m,) on all `features` (m, p)."""
    left, values, _ = torch.linalg.svd(features / features.norm(dim=0).clamp_min(1e-300))
    rank = int((values.square() > statistics.finest_pivot * values[0] ** 2).sum())
    return float((y @ left[:, rank:]).square().sum()) / (statistics.residual_dof - rank)
