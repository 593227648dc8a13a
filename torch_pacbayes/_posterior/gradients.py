"""The gradient of a posterior mean in the features Φ and in y, with no graph through the chains.

The Gibbs posterior is the prior times exp(−λr), for the mean squared error r. For any input η of r,
its mean has ∂E[θ]/∂η = −λ·Cov(θ, ∂r/∂η), which the draws estimate. That holds where the prior's ℓ1
ball binds too, since the prior does not depend on the data. The other estimator, exponential
weights, averages the least-squares fits on subsets of the features. Its gradient has the same term
for the subsets' weights, and the derivative of each least-squares fit besides. β = 2λ/n is fixed
here.

A *pullback* is a vector-Jacobian product: given a cotangent v, it returns the gradients of vᵀ·mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._model.subset_target import least_squares
from .._model.target import GaussianTarget
from .._support.tensors import chunks
from ..samplers._sampler import Sample
from .estimate import conditional_means

_Run = tuple[GaussianTarget, Sample]  # the density of one column of y, and the draws from it
_Runs = Mapping[int, _Run]
Pullback = Callable[[_Run, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From a run, Φ (n, p), y (n,), the mean and a cotangent v (p,), to the gradients of vᵀ·mean."""


def gibbs_pullback(
    run: _Run, features: Tensor, y: Tensor, mean: Tensor, cotangent: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of vᵀ·mean under the Gibbs posterior, in Φ (n, p) and in y (n,).

    They are β((y − Φ·mean)uᵀ − Φu·meanᵀ − ΦT) and βΦu, where δ = θ − mean, u = E[(vᵀδ)δ] and
    T = E[(vᵀδ)δδᵀ].
    """
    target, sample = run
    risk, probabilities = target.risk, sample.probabilities
    # Given a draw's sparse part, the small effect of every feature (the spike) is Gaussian with a
    # fixed covariance. It adds to u, and nothing to T.
    direction = risk.spike_covariance_times(cotangent) / target.precision
    gradient = torch.zeros_like(features)
    for part in chunks(len(probabilities), max(features.shape)):
        deviations = conditional_means(risk, sample.population[part]) - mean
        used = deviations.any(0)  # without a spike most features are never active
        deviations = deviations[:, used]
        terms = (probabilities[part] * (deviations @ cotangent[used]))[:, None] * deviations
        direction[used] += terms.sum(0)
        gradient[:, used] -= (features[:, used] @ deviations.T) @ terms
    fitted = features @ direction
    gradient.addr_(y - features @ mean, direction).addr_(fitted, mean, alpha=-1)
    return target.precision * gradient, target.precision * fitted


def subsets_pullback(
    run: _Run, features: Tensor, y: Tensor, mean: Tensor, cotangent: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of vᵀ·mean under exponential weights, in Φ (n, p) and in y (n,).

    The subsets' weights give the terms of `gibbs_pullback`, and each subset's least-squares fit
    adds its own.
    """
    # Let θ̂_J be the fit on the subset J, and G_JJ its Gram matrix. With a = G_JJ⁺v and the residual
    # e = y − Φθ̂_J, each fit adds Φa in y, and eaᵀ − Φaθ̂_Jᵀ in Φ. A draw's `index` lists J, and is
    # filled up with p, so v gets an entry p of 0.
    target, sample = run
    in_features, in_y = gibbs_pullback(run, features, y, mean, cotangent)
    padded, num_slots = torch.nn.functional.pad(cotangent, (0, 1)), sample.population.slab.shape[1]
    for part in chunks(len(sample.probabilities), max(*features.shape, num_slots**2)):
        draws = sample.population[part]
        # G_JJ⁺ = root·rootᵀ, with columns told apart as finely as the run did.
        _, root = least_squares(replace(target, least_ridge=sample.least_ridge), draws.index)
        pulled = (padded[draws.index][:, None] @ root @ root.mT)[:, 0]
        pulled *= sample.probabilities[part, None]
        fits, pulled = draws.dense(len(mean)), replace(draws, slab=pulled).dense(len(mean))
        moved = features @ pulled.T
        in_features += (y[:, None] - features @ fits.T) @ pulled - moved @ fits
        in_y += moved.sum(1)
    return in_features, in_y


class DifferentiableMean(torch.autograd.Function):
    """The `mean` (t, p) as a function of the `features` and `y` that its `runs` were fitted to."""

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, y: Tensor, mean: Tensor, runs: _Runs, pullback: Pullback
    ) -> Tensor:
        """Return a copy of the `mean`, and keep what `pullback` will need."""
        ctx.save_for_backward(features, y, mean)
        ctx.runs, ctx.pullback = runs, pullback
        return mean.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        """Sum the pullbacks of all columns of y in float64, and cast them to the inputs' types."""
        features, y, mean = ctx.saved_tensors
        wide, columns = features.double(), y.to(mean.device, torch.double).reshape(len(y), -1)
        feature_gradient, y_gradient = torch.zeros_like(wide), torch.zeros_like(columns)
        for t, run in ctx.runs.items():
            part, y_gradient[:, t] = ctx.pullback(run, wide, columns[:, t], mean[t], cotangent[t])
            feature_gradient += part
        return feature_gradient.to(features), y_gradient.view(y.shape).to(y), None, None, None
