"""The exponential-weights aggregator."""

from collections.abc import Sequence

from .._design.choices import GroupsLike, PriorWeightsLike
from .._fitting.settings import ExponentialWeightsSettings
from .._support.messages import Auto
from ..samplers._sampler import Sampler
from .aggregator import Aggregator, DictionaryLike, settings_of


class ExponentialWeightsAggregator(Aggregator):
    """The weighted average of the least-squares fits θ̂_J on all subsets J of the features.

    The weights are ∝ π_J·exp(−λ(r(θ̂_J) + 2σ²|J|/n)), with r and π as for `GibbsAggregator`.
    The posterior's `std`, intervals and draws add each fit's sampling variance, σ²(Φ_JᵀΦ_J)⁺,
    to the spread between the fits.

    Args:
        noise_variance: σ², in the units of y, or of log y. "auto" takes it from least squares
            when n > 2p, and else from a fit of the Gibbs posterior.
        inverse_temperature: λ. "auto" is the paper's n/(4σ²). With `standardize=True` a number
            is in standardized units.
        sampler: "subsets", "exact", or an object of those classes.
        likelihood: Only "gaussian".

    See `GibbsAggregator` for the other arguments.
    """

    _settings_type = ExponentialWeightsSettings

    def __init__(
        self,
        dictionary: DictionaryLike = None,
        *,
        noise_variance: float | Auto = "auto",
        inverse_temperature: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "subsets",
        always_include: Sequence[int | str] = (),
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = 1.0,
        seed: int = 0,
        likelihood: str = "gaussian",
        target_transform: str | None = None,
        fill_missing: bool = False,
        prior_weights: PriorWeightsLike = None,
        groups: GroupsLike = None,
    ) -> None:
        super().__init__(dictionary, sampler, extrapolation_margin)
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.always_include, self.seed = always_include, seed
        self.noise_variance, self.inverse_temperature = noise_variance, inverse_temperature
        self.size_ratio = size_ratio
        self.likelihood, self.target_transform = likelihood, target_transform
        self.fill_missing, self.prior_weights, self.groups = fill_missing, prior_weights, groups
        settings_of(self)  # refuses a bad one
