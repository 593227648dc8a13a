"""The Gibbs aggregator."""

from collections.abc import Sequence
from typing import ClassVar, Self

from torch import Tensor

from .._fitting.targets import GibbsSettings
from .._inputs.arrays import Data, as_weights, check_names, column_names, match_columns
from .._inputs.batches import Batch, Layout, as_rows
from .._posterior.readout import Readout
from .._support.checks import Auto, check_count, check_number
from .._support.numerics import working_dtype
from ..dictionaries._evaluation import evaluate_rows
from ..samplers._base import Sampler
from .aggregator import Aggregator, DictionaryLike, settings_of
from .head import Head, HeadSettings, batch_totals, mean_square

# What radius="auto" is while a dictionary trains. At 2 the ball held back smooth functions.
_TRAINING_RADIUS = 4.0


class GibbsAggregator(Aggregator):
    """Sparse regression by the mean of the Gibbs posterior ρ(dθ) ∝ exp(−λ·r(θ)) m(dθ).

    r is the mean squared error of φ(x)ᵀθ. The prior m picks a support J with probability
    ∝ α^|J| / C(p, |J|), and then θ_J uniformly in the ℓ1 ball of radius R. A setting left at
    "auto" is sampled beside θ, with no cross-validation.

    Args:
        dictionary: A module from inputs to features (n, p), or a list or dict of modules that
            each give one feature or a block of them. None is the identity.
        inverse_temperature: λ. Ordinary Bayes is n/(2σ²).
        radius: R.
        spike_scale: τ. Every coefficient also gets a part b ~ N(0, τ²·n/(2λ)), which holds
            many small effects. 0 is the paper's prior.
        size_ratio: α, between 0 and 1. A larger one gives denser fits.
        sampler: "langevin", "sgld", "subsets", "exact", or an object from `samplers`.
        always_include: Features, by index or name, that are in every support. They have a flat
            prior, and count neither in π nor in the ball.
        standardize: Scale each feature and y to unit variance. A numeric `radius` or
            `inverse_temperature` is then in those units. Results never are.
        fit_intercept: Fit an intercept, which the prior does not count.
        extrapolation_margin: In a prediction, clamp each feature with inclusion under ½ to its
            training range, widened by this many ranges on each side. None turns that off.
        seed: Seeds the sampler's own generator. The global streams are not used.
    """

    _records: ClassVar[dict[str, type]] = Aggregator._records | {"head": Head}
    _head: Head | None
    _settings_type = GibbsSettings

    def __init__(
        self,
        dictionary: DictionaryLike = None,
        *,
        inverse_temperature: float | Auto = "auto",
        radius: float | Auto = "auto",
        spike_scale: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        always_include: Sequence[int | str] = (),
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(dictionary, sampler, extrapolation_margin)
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.always_include, self.seed = always_include, seed
        self.inverse_temperature, self.radius = inverse_temperature, radius
        self.spike_scale, self.size_ratio = spike_scale, size_ratio
        settings_of(self)  # refuses a bad one

    @classmethod
    def from_paper(
        cls,
        dictionary: DictionaryLike = None,
        *,
        inverse_temperature: float,
        radius: float,
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        seed: int = 0,
    ) -> Self:
        """The estimator of the paper's section 3: no spike, scaling, intercept or clamp.

        `radius` is the paper's K + 1.
        """
        check_number("inverse_temperature", inverse_temperature)
        check_number("radius", radius)
        return cls(
            dictionary,
            inverse_temperature=inverse_temperature,
            radius=radius,
            spike_scale=0.0,
            size_ratio=size_ratio,
            sampler=sampler,
            standardize=False,
            fit_intercept=False,
            extrapolation_margin=None,
            seed=seed,
        )

    def loss(self, x: Data, y: Data, num_data: int, sample_weight: Data | None = None) -> Tensor:
        """The mean squared error on a batch, as a scalar whose gradient trains the dictionary.

        In train mode this also takes one step of projected stochastic-gradient Langevin on the
        coefficients, which no optimizer touches, and discards an earlier fit. `num_data` is the
        number of training rows, over all ranks. When training is over, call `fit` to select
        features and get intervals. In eval mode nothing changes. With `sample_weight` the loss is
        the mean of w·error², over the rows whose weight is not zero.
        """
        check_count("num_data", num_data, least=1)
        known = self._head.layout.input_names if self._head else None
        known = known if self.training else self._input_names or known
        inputs, responses = as_rows(match_columns(x, known), y)
        if len(inputs) == 0:
            raise ValueError("The batch has no rows. Check the loader.")
        layout = Layout(known or column_names(x), column_names(y), tuple(responses.shape[1:]))
        device = self._device if self._head else self._device_for(inputs)
        inputs, responses = inputs.to(device), responses.to(device).reshape(len(inputs), -1)
        self._check_rows(inputs, responses.shape[1])
        batch = Batch(inputs, responses, as_weights(sample_weight, len(inputs)))
        inputs, responses, weights = batch = batch.without_zero_weights()

        if self.training and (totals := batch_totals(batch))[0] > 1:
            features = evaluate_rows(self.dictionary, inputs)
            head = self._head or self._new_head(features, responses, layout)
            settings = self._head_settings(int(num_data), totals)
            loss, head = head.step(Batch(features, responses, weights), settings)
            # In one go, since `nn.Module` makes each assignment slow.
            vars(self).update(_head=head, _fitted=None, _device=device)
            return loss
        if self.training and self._head is None:
            raise ValueError(
                "The first batch has one row at most, and the head learns from the spread within "
                "a batch. Use a batch_size of at least 2."
            )
        # A single row has no spread to learn from, so it trains only the dictionary.
        if self.training:
            self._fitted = None
        if self._head is None and self._fitted is None:
            return mean_square(responses.to(working_dtype(responses)), weights)
        readout, _ = self._predictor()
        readout.check_responses(responses.shape[1])
        features = evaluate_rows(self.dictionary, inputs)
        errors = readout.predict(features, self.extrapolation_margin) - responses
        return mean_square(errors, weights)

    def _new_head(self, features: Tensor, responses: Tensor, layout: Layout) -> Head:
        if layout.input_names is not None:
            check_names(layout.input_names, len(layout.input_names))
        return Head.start(features, responses.shape[1], self._layout_of(layout))

    def _head_settings(self, num_data: int, totals: tuple[float, float]) -> HeadSettings:
        radius = _TRAINING_RADIUS if self.radius == "auto" else self.radius
        temperature = self.inverse_temperature
        noise = None if temperature == "auto" else num_data / (2 * temperature)
        return HeadSettings(num_data, radius, noise, self.fit_intercept, int(self.seed), *totals)

    def _predictor(self) -> tuple[Readout, Layout]:
        if self._fitted is None and self._head is not None:
            return self._head.readout(), self._head.layout
        return super()._predictor()
