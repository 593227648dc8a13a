"""The exponential-weights aggregator, the first estimator of Alquier and Lounici (2011).

The Gibbs aggregator has a posterior over coefficients. This one has a posterior over subsets of the
features, and fits each subset by least squares. It only regresses, and has no `loss` by which to
train its dictionary, the module that makes the features. The class holds the settings, and
`Aggregator` fits and predicts.
"""

from collections.abc import Sequence

from .._design.choices import GroupsLike, PriorWeightsLike
from .._fitting.settings import ExponentialWeightsSettings
from .._support.messages import Auto
from ..samplers._sampler import Sampler
from .aggregator import Aggregator, DictionaryLike


class ExponentialWeightsAggregator(Aggregator):
    """The weighted average of the least-squares fits θ̂_J on all subsets J of the features.

    The weights are ∝ π_J·exp(−λ(r(θ̂_J) + 2σ²|J|/n)). Here r is the mean squared error on the n
    rows, and the prior is π_J ∝ α^|J| / C(p, |J|), with p features and α = `size_ratio`.
    The posterior's `std`, intervals and draws add each fit's sampling variance, σ²(Φ_JᵀΦ_J)⁺,
    to the spread between the fits. Φ_J is the matrix (n, |J|) of the features in J.

    Args:
        noise_variance: σ², in the units of y, or of log y. "auto" takes it from least squares
            when n > 2p, and else from a fit of the Gibbs posterior.
        inverse_temperature: λ. "auto" is the paper's n/(4σ²). With `standardize=True` a number
            is in standardized units.
        sampler: "subsets", "exact", or an object of those classes.
        likelihood: "auto" or "gaussian". A number for `noise_variance` makes them the same.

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
        likelihood: str = "auto",
        target_transform: str | None = None,
        fill_missing: bool = False,
        prior_weights: PriorWeightsLike = None,
        groups: GroupsLike = None,
    ) -> None:
        super().__init__(locals())
