"""The head that trains a dictionary: projected stochastic-gradient Langevin on moving features.

While the features move every coordinate stays active, with no jumps and no spike. With F and u
the batch's features and targets, centred and divided by running standard deviations, each chain
takes the step

    θ ← P(θ + εFᵀe/m + √(2εq/n)·ξ),    e = u − Fθ,    ε = min(1, m/128)/p,

where q is the running mean of e², and P projects onto the ℓ1 ball.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, distributed

from .._core.ball import project
from .._core.distributions import normal
from .inputs import check_finite
from .readout import Readout
from .source import Layout

_NUM_CHAINS = 4
_MOMENTUM = 0.1
_FULL_STEP_ROWS = 128
# Added to each feature's variance, as a share of their mean, so a dead unit is not blown up.
_VARIANCE_FLOOR = 0.01


@dataclass(frozen=True)
class HeadSettings:
    num_data: int
    radius: float
    noise_variance: float | None  # q, if it is fixed by a numeric temperature
    center: bool
    seed: int


@dataclass(frozen=True)
class Head:
    """The chains, and the running moments of the p features followed by the t targets."""

    coefficients: Tensor  # (chains, t, p) θ
    noise_variance: Tensor  # (chains, t, 1) q
    moments: Tensor  # (2, p + t) the means and the variances
    num_steps: int  # with the seed, this is the state of the generator
    layout: Layout

    @classmethod
    def start(cls, features: Tensor, num_targets: int, layout: Layout) -> "Head":
        dtype = torch.promote_types(features.dtype, torch.float32)
        theta = features.new_zeros(_NUM_CHAINS, num_targets, features.shape[1], dtype=dtype)
        moments = theta.new_zeros(2, features.shape[1] + num_targets)
        return cls(theta, theta.new_ones(_NUM_CHAINS, num_targets, 1), moments, 0, layout)

    def readout(self) -> Readout:
        """The chains' mean, about the running means."""
        num_features = self.coefficients.shape[2]
        center, offset = self.moments[0].tensor_split([num_features])
        return Readout.unclamped(self._weight(*self._scales(self.moments)), offset, center)

    def step(
        self, features: Tensor, targets: Tensor, settings: HeadSettings
    ) -> tuple[Tensor, "Head"]:
        """The batch's mean squared error from before the step, and the head after it."""
        theta = self.coefficients
        _, num_targets, num_features = theta.shape
        if (features.shape[1], targets.shape[1]) != (num_features, num_targets):
            raise ValueError(
                f"The head has {num_features} features and {num_targets} target(s), but the batch "
                f"has {features.shape[1]} and {targets.shape[1]}. Keep them the same."
            )
        with torch.autocast(theta.device.type, enabled=False):
            features, targets = features.to(theta.dtype), targets.to(theta.dtype)
            with torch.no_grad():
                batch = torch.cat([features, targets], dim=1)
                mean = batch.mean(0) if settings.center else torch.zeros_like(batch[0])
                batch -= mean
                moments = _over_ranks(torch.stack([mean, batch.square().mean(0)]))
                if not moments.sum().isfinite():
                    check_finite(features, "The batch of features")
                    check_finite(targets, "The batch of targets")
                    raise ValueError("The batch's variance overflows. Lower the learning rate.")
                # An equal average at first, so that the start at zero leaves no trace.
                momentum = max(_MOMENTUM, 1 / (self.num_steps + 1))
                moments = self.moments.lerp(moments, momentum)
                scales = self._scales(moments)
                batch /= torch.cat(scales)
                moved = self._langevin(batch, settings, momentum)
                weight = self._weight(*scales)
            errors = torch.addmm(targets, features, weight.T, alpha=-1)
            loss = (errors - errors.mean(0) if settings.center else errors).square().mean()
        return loss, Head(*moved, moments, self.num_steps + 1, self.layout)

    def _langevin(
        self, batch: Tensor, settings: HeadSettings, momentum: float
    ) -> tuple[Tensor, Tensor]:
        theta, num_rows, num_features = self.coefficients, len(batch), self.coefficients.shape[2]
        features, targets = batch.tensor_split([num_features], dim=1)
        errors = targets.T - theta @ features.T  # (chains, t, m)
        sums = torch.cat([errors @ features, errors.square().sum(2, keepdim=True)], dim=2)
        gradient, squared_error = _over_ranks(sums / num_rows).tensor_split([num_features], dim=2)
        if settings.noise_variance is None:
            variance = self.noise_variance.lerp(squared_error, momentum)
        else:
            variance = torch.full_like(squared_error, settings.noise_variance)
        step = min(1, num_rows * _num_ranks() / _FULL_STEP_ROWS) / num_features
        # The CPU generator reads only the low 32 bits of a seed.
        seed = (settings.seed * 0x9E3779B1 + self.num_steps) % 2**63
        noise = normal(torch.Generator(theta.device).manual_seed(seed), theta, *theta.shape)
        moved = torch.add(theta, gradient, alpha=step)
        moved.addcmul_(variance.sqrt(), noise, value=(2 * step / settings.num_data) ** 0.5)
        return project(moved, settings.radius), variance

    def _scales(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """The standard deviations of the features and of the targets. None is zero."""
        features, targets = moments[1].tensor_split([self.coefficients.shape[2]])
        features = torch.add(features, features.mean(), alpha=_VARIANCE_FLOOR)
        return features.where(features > 0, 1.0).sqrt(), targets.clamp_min(1e-30).sqrt()

    def _weight(self, feature_scale: Tensor, target_scale: Tensor) -> Tensor:
        """The chains' mean in the data's units, as (t, p)."""
        return self.coefficients.mean(0) * (target_scale[:, None] / feature_scale)


def _num_ranks() -> int:
    return (
        distributed.get_world_size()
        if distributed.is_available() and distributed.is_initialized()
        else 1
    )


def _over_ranks(values: Tensor) -> Tensor:
    """The mean over the ranks of data-parallel training, which keeps their heads the same."""
    if (count := _num_ranks()) > 1:
        distributed.all_reduce(values)
        values /= count
    return values
