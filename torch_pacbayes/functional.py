"""The paper as written: no centring, no scaling and nothing learned."""

import torch
from torch import Tensor

from ._inputs.arrays import Data, as_float, as_tensor
from ._model.prior import project
from ._modules.aggregator import Aggregator
from ._modules.exponential_weights import ExponentialWeightsAggregator
from ._modules.gibbs import GibbsAggregator
from ._modules.gradients import Pullback, gibbs_pullback, weights_pullback, with_gradients
from ._posterior.posterior import Posterior
from ._support.checks import check_number
from .samplers._base import Sampler

__all__ = ["exponential_weights", "gibbs_posterior", "project_l1_ball"]


def gibbs_posterior(
    features: Data,
    y: Data,
    *,
    inverse_temperature: float,
    radius: float,
    size_ratio: float = 0.5,
    spike_scale: float = 0.0,
    sampler: str | Sampler = "langevin",
    seed: int = 0,
) -> Posterior:
    """ρ(dθ) ∝ exp(−λ‖y − Φθ‖²/n) m(dθ), for `features` Φ (n, p) and `y` (n,) or (n, t).

    See `GibbsAggregator` for the prior m and the settings, which must be numbers here. The
    posterior's `mean` is differentiable, once, in `features` and `y`.
    """
    check_number("spike_scale", spike_scale, allow_zero=True)
    model = GibbsAggregator.from_paper(
        inverse_temperature=inverse_temperature,
        radius=radius,
        size_ratio=size_ratio,
        sampler=sampler,
        seed=seed,
    )
    model.spike_scale = spike_scale
    return _posterior(model, features, y, gibbs_pullback)


def exponential_weights(
    features: Data,
    y: Data,
    *,
    noise_variance: float,
    inverse_temperature: float | None = None,
    size_ratio: float = 0.5,
    sampler: str | Sampler = "subsets",
    seed: int = 0,
) -> Posterior:
    """Σ_J w_J θ̂_J, with w_J ∝ π_J·exp(−λ(r(θ̂_J) + 2σ²|J|/n)). λ defaults to n/(4σ²).

    See `ExponentialWeightsAggregator`. The shapes and gradients are as for `gibbs_posterior`.
    """
    check_number("noise_variance", noise_variance)
    model = ExponentialWeightsAggregator(
        noise_variance=noise_variance,
        inverse_temperature="auto" if inverse_temperature is None else inverse_temperature,
        size_ratio=size_ratio,
        sampler=sampler,
        standardize=False,
        fit_intercept=False,
        seed=seed,
    )
    return _posterior(model, features, y, weights_pullback)


def project_l1_ball(x: Data, radius: float) -> Tensor:
    """The point of {‖s‖₁ ≤ radius} nearest to `x`, along its last dimension. Differentiable."""
    check_number("radius", radius, allow_zero=True)
    values = as_float(as_tensor(x, "x"))
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"x must be shaped (..., p) with p ≥ 1, but is {tuple(values.shape)}.")
    return project(values, radius)


def _posterior(model: Aggregator, features: Data, y: Data, pullback: Pullback) -> Posterior:
    if y is None:
        raise ValueError("y is missing. Pass the targets as an array or a tensor.")
    with model._fitting(features, y) as fitting:
        fitting.complete()
    fitted = model._require_fit()
    if not (torch.is_grad_enabled() and any(getattr(a, "requires_grad", 0) for a in (features, y))):
        return Posterior(fitted.fit)
    features, y = as_float(as_tensor(features, "features")), as_float(as_tensor(y, "y"))
    return Posterior(
        fitted.fit, with_gradients(fitted.readout.weight, features, y, fitting, pullback)
    )
