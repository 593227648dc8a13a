"""The head that trains a dictionary: projected stochastic-gradient Langevin on moving features.

While the features move every coordinate stays active, with no jumps and no spike. With F and u
the batch's features and y, centred and divided by running standard deviations, each chain
takes the step

    θ ← P(θ + εFᵀe/m + √(2εq/n)·ξ),    e = u − Fθ,    ε = min(1, m/128)/p,

where q is the running mean of e², and P projects onto the ℓ1 ball.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, distributed
from torch.nn.functional import linear, mse_loss

from .._inputs.arrays import check_finite
from .._inputs.batches import Batch, Layout
from .._model.prior import project
from .._posterior.readout import Readout
from .._support.distributions import normal
from .._support.numerics import working_dtype

_NUM_CHAINS = 4
_MOMENTUM = 0.1
_FULL_STEP_ROWS = 128
# Added to each feature's variance, as a share of their mean, so a dead unit is not blown up.
_VARIANCE_FLOOR = 0.01
_LEAST_VARIANCE = 1e-30


@dataclass(frozen=True)
class HeadSettings:
    num_data: int
    radius: float
    noise_variance: float | None  # q, if it is fixed by a numeric temperature
    center: bool
    seed: int
    batch_rows: float  # these two are from `batch_totals`
    batch_weight: float


@dataclass(frozen=True)
class Head:
    """The training chains, and the running moments of the p features and then the t responses."""

    coefficients: Tensor  # (chains, t, p) θ
    noise_variance: Tensor  # (chains, t) q
    moments: Tensor  # (2, p + t) the means and the variances
    num_steps: int  # with the seed, this is the state of the generator
    layout: Layout

    @classmethod
    def start(cls, features: Tensor, num_responses: int, layout: Layout) -> "Head":
        dtype = working_dtype(features)
        theta = features.new_zeros(_NUM_CHAINS, num_responses, features.shape[1], dtype=dtype)
        moments = theta.new_zeros(2, features.shape[1] + num_responses)
        return cls(theta, theta.new_ones(_NUM_CHAINS, num_responses), moments, 0, layout)

    def readout(self) -> Readout:
        """The chains' mean, about the running means."""
        num_features = self.coefficients.shape[2]
        center, offset = self.moments[0].tensor_split([num_features])
        coefficients = self._mean_coefficients(self._scales(self.moments))
        return Readout.unclamped(coefficients, offset, center)

    def step(self, batch: Batch, settings: HeadSettings) -> tuple[Tensor, "Head"]:
        """The batch's mean squared error from before the step, and the head after it."""
        theta, (features, responses, weights) = self.coefficients, batch
        if (responses.shape[1], features.shape[1]) != theta.shape[1:]:
            raise ValueError(
                f"The head has {theta.shape[2]} features and {theta.shape[1]} target(s), but the "
                f"batch has {features.shape[1]} and {responses.shape[1]}. Keep them the same."
            )
        if torch.is_autocast_enabled(theta.device.type):
            with torch.autocast(theta.device.type, enabled=False):
                return self.step(batch, settings)
        features, responses = features.to(theta.dtype), responses.to(theta.dtype)
        # A step is many small operations, and this mode takes a third off the cost of each.
        with torch.inference_mode():
            results = self._advance(features, responses, weights, settings)
        coefficients, bias, *state = (each.clone() for each in results)
        # The errors sum to zero, so no gradient is lost by holding the batch's means fixed.
        predictions = linear(features, coefficients, bias)
        if weights is None:
            loss = mse_loss(predictions, responses)  # quicker, as one operation
        else:
            loss = mean_square(predictions - responses, weights)
        return loss, Head(state[0], state[1], state[2], self.num_steps + 1, self.layout)

    def _advance(
        self, features: Tensor, responses: Tensor, weights: Tensor | None, settings: HeadSettings
    ) -> tuple[Tensor, ...]:
        """The coefficients and bias for this batch, and then the next θ, q and moments."""
        theta, (num_rows, num_features) = self.coefficients, features.shape
        batch = torch.cat([features, responses], dim=1)
        # Means as products with shares, which is quicker than `mean` at this size.
        if weights is None:
            shares = batch.new_full((num_rows,), 1 / settings.batch_weight)
        else:
            shares = (weights / settings.batch_weight).to(batch)
        mean = _over_ranks(shares @ batch) if settings.center else torch.zeros_like(batch[0])
        batch.sub_(mean)
        moments = torch.stack([mean, _over_ranks(shares @ (batch * batch))])
        # An equal average at first, so that the start at zero leaves no trace.
        momentum = max(_MOMENTUM, 1 / (self.num_steps + 1))
        moments = self.moments.lerp(moments, momentum)
        scales = self._scales(moments)
        coefficients = self._mean_coefficients(scales)
        bias = torch.addmv(mean[num_features:], coefficients, mean[:num_features], alpha=-1)

        inputs, outputs = batch.div_(scales).tensor_split([num_features], dim=1)
        errors = outputs.T - theta @ inputs.T  # (chains, t, m)
        if settings.noise_variance is None:
            squares = _over_ranks((errors * errors) @ shares)
            variance = self.noise_variance.lerp(squares, momentum)
        else:
            variance = torch.full_like(self.noise_variance, settings.noise_variance)
        step = min(1, settings.batch_rows / _FULL_STEP_ROWS) / num_features
        # The CPU generator reads only the low 32 bits of a seed.
        seed = (settings.seed * 0x9E3779B1 + self.num_steps) % 2**63
        noise = normal(torch.Generator(theta.device).manual_seed(seed), theta, *theta.shape)
        theta = torch.add(theta, _over_ranks(errors.mul_(shares) @ inputs), alpha=step)
        theta.addcmul_(
            variance.sqrt()[:, :, None], noise, value=math.sqrt(2 * step / settings.num_data)
        )

        # Reading back here finds a bad batch, and spares most steps the projection.
        largest = float(theta.abs().sum(2).amax())
        if not math.isfinite(largest + float(scales.sum())):
            check_finite(features, "The batch of features")
            check_finite(responses, "The batch of targets")
            raise ValueError("The batch's variance overflows. Lower the learning rate.")
        if largest > settings.radius:
            theta = project(theta, settings.radius)
        return coefficients, bias, theta, variance, moments

    def _scales(self, moments: Tensor) -> Tensor:
        """The standard deviations (p + t,) of the features and the responses, all above zero."""
        variances = moments[1].clamp_min(_LEAST_VARIANCE)
        features = variances[: self.coefficients.shape[2]]
        features.add_(features.sum(), alpha=_VARIANCE_FLOOR / features.numel())
        return variances.sqrt_()

    def _mean_coefficients(self, scales: Tensor) -> Tensor:
        """The chains' mean in the data's units, as (t, p)."""
        num_features = self.coefficients.shape[2]
        features, responses = scales.tensor_split([num_features])
        return self.coefficients.mean(0).mul_(responses[:, None]).div_(features)


def mean_square(errors: Tensor, weights: Tensor | None) -> Tensor:
    """The mean of w·error², for `errors` (m, t). With no rows it is 0."""
    squares = errors.square()
    squares = squares if weights is None else squares * weights.to(squares)[:, None]
    return squares.sum() / max(1, squares.numel())


def batch_totals(batch: Batch) -> tuple[float, float]:
    """The number of rows and their weight, over all ranks, so that all take the same step."""
    count = len(batch.x)
    totals = count, (count if batch.weights is None else float(batch.weights.sum()))
    if not _is_data_parallel():
        return totals
    own = torch.tensor(totals, dtype=torch.float, device=batch.x.device)
    rows, total_weight = _over_ranks(own).tolist()
    return rows, total_weight


def _is_data_parallel() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _over_ranks(values: Tensor) -> Tensor:
    """The sum over the ranks of data-parallel training, which keeps their heads the same."""
    if _is_data_parallel():
        distributed.all_reduce(values)
    return values
