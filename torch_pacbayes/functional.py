"""The estimators of Alquier and Lounici (2011) as functions, by default as the paper has them.

Unlike the aggregators, these take ready features. They centre and scale nothing, fit no intercept,
and do not check the residuals. Each setting is a fixed number, and none is learned from the data.
In return the posterior's mean is differentiable in the features and in y.
"""

import torch
from torch import Tensor

from ._design.rows import FeatureRows
from ._fitting.fit import fit
from ._fitting.settings import ExponentialWeightsSettings, GibbsSettings, Settings, resolve_sampler
from ._inputs.arrays import Data, as_float, as_tensor
from ._inputs.batches import as_examples
from ._inputs.sources import make_source
from ._model.prior import project
from ._posterior.gradients import DifferentiableMean, Pullback, gibbs_pullback, subsets_pullback
from ._posterior.posterior import Posterior
from ._support.hardware import device_for, full_precision
from ._support.messages import check_number
from .dictionaries._blocks import evaluating
from .samplers._sampler import Sampler, check_device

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
    """Sample the Gibbs posterior for `features` Φ (n, p) and `y` (n,) or (n, t).

    It is ρ(dθ) ∝ exp(−λ‖y − Φθ‖²/n) m(dθ), where λ is the `inverse_temperature`. The prior m picks
    a support J with probability ∝ α^|J| / C(p, |J|), where α is the `size_ratio`, and then θ_J
    uniformly in the ℓ1 ball of this `radius`. A `spike_scale` τ above 0 departs from the paper, and
    adds a dense part b ~ N(0, τ²·n/(2λ)) to every coefficient. Unlike in `GibbsAggregator`, no
    setting may be "auto". The `mean` is differentiable, once, in `features` and `y`.
    """
    check_number("spike_scale", spike_scale, allow_zero=True)
    check_number("inverse_temperature", inverse_temperature)
    check_number("radius", radius)
    settings = GibbsSettings(
        inverse_temperature=inverse_temperature,
        radius=radius,
        spike_scale=spike_scale,
        size_ratio=size_ratio,
        sampler=resolve_sampler(sampler),
        seed=seed,
    )
    return _posterior(features, y, settings, gibbs_pullback)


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
    """Return the posterior whose mean is Σ_J w_J θ̂_J, over all subsets J of the features.

    θ̂_J is the least-squares fit of `y` (n,) or (n, t) on those columns of `features` (n, p). Its
    weight is w_J ∝ π_J·exp(−λ(r(θ̂_J) + 2σ²|J|/n)), where r is the mean squared error, σ² is the
    `noise_variance`, and π_J ∝ α^|J| / C(p, |J|) with α the `size_ratio`. The `inverse_temperature`
    λ defaults to n/(4σ²). The `mean` is differentiable, once, in `features` and `y`.
    """
    check_number("noise_variance", noise_variance)
    settings = ExponentialWeightsSettings(
        noise_variance=noise_variance,
        inverse_temperature="auto" if inverse_temperature is None else inverse_temperature,
        size_ratio=size_ratio,
        sampler=resolve_sampler(sampler),
        seed=seed,
    )
    return _posterior(features, y, settings, subsets_pullback)


def project_l1_ball(x: Data, radius: float) -> Tensor:
    """Return the point of {‖s‖₁ ≤ radius} that is nearest to `x`, along its last dimension.

    The result is differentiable in `x`.
    """
    check_number("radius", radius, allow_zero=True)
    values = as_float(as_tensor(x, "x"))
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"x must be shaped (..., p) with p ≥ 1, but is {tuple(values.shape)}.")
    return project(values, radius)


def _posterior(features: Data, y: Data, settings: Settings, pullback: Pullback) -> Posterior:
    """Fit with these `settings`, and attach a gradient to the mean if the data ask for one.

    The sampler itself is not differentiated. In the backward pass, `pullback` computes the gradient
    for each column of y, from its *target*, the density that was sampled, and from the draws.
    """
    if y is None:
        raise ValueError("y is missing. Pass the targets as an array or a tensor.")
    device = device_for(features)
    check_device(settings.sampler, device)
    with evaluating(None, device), full_precision():  # with no gradients, autocast or TF32
        rows = FeatureRows(make_source(features, y), dictionary=None, device=device)
        result = fit(rows, settings, checks=False)
    summary = result.summary
    needs_grad = any(getattr(each, "requires_grad", False) for each in (features, y))
    if not (torch.is_grad_enabled() and needs_grad):
        return Posterior(summary)
    inputs, y, _ = as_examples(features, y, None, has_body=False)
    features = as_float(as_tensor(inputs, "features"))
    runs = {t: (result.targets[t], sample) for t, sample in result.samples.items()}
    return Posterior(summary, DifferentiableMean.apply(features, y, summary.mean(), runs, pullback))
