"""A bound on the true risk of one sparse vector, from the training rows alone.

Let ρ be uniform on the ℓ1 ball of radius δ around θ, within θ's support J. Against the paper's
prior, KL(ρ ‖ m) = log(1/π_J) + k·log(R/δ). The PAC-Bayes-kl bound (Seeger 2002; Maurer 2004)
holds for every ρ at once, so θ and δ may both be chosen on the data:

    kl(r(ρ)/B ‖ R(ρ)/B) ≤ (KL + log(2√n/ε))/n.

A vector in that ball moves every prediction by at most Lδ, and so moves the root of either risk
by at most Lδ. That carries the bound from ρ to θ itself, with no Monte Carlo.
"""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.arrays import Data, as_tensor, check_finite
from .._model.prior import SubsetPrior, project
from .._modules.gibbs import GibbsAggregator
from .._support.checks import check_fraction, check_number
from ..samplers._langevin import ProjectedLangevin

_LEAST_SAMPLES = 8
_MOST_CANDIDATES = 100
_SHARE_OF_BALL = 0.99  # a fitted vector leaves the rest as room for δ


@dataclass(frozen=True)
class RiskCertificate:
    """A bound on the true risk of a predictor, true with probability 1 − `failure_probability`.

    The risk is E[min((y − ŷ)², `loss_bound`)], where ŷ is φᵀ·`coefficients` clipped to
    ±`target_bound`. At the default `loss_bound` the minimum never acts.
    """

    risk_bound: float
    """The bound on the risk."""
    coefficients: Tensor
    """The vector (p,) that it is for."""
    empirical_risk: float
    """The mean of the same loss over the training rows."""
    loss_bound: float
    """Where the squared error is truncated."""
    failure_probability: float
    """The chance, over the training rows, that the bound is false."""


def risk_certificate(
    features: Data,
    y: Data,
    coefficients: Data | None = None,
    *,
    radius: float,
    dictionary_bound: float,
    target_bound: float,
    loss_bound: float | None = None,
    size_ratio: float = 0.5,
    failure_probability: float = 0.05,
) -> RiskCertificate:
    """Bound the true risk of a sparse linear predictor, from `features` (n, p) and `y` (n,).

    The rows must be independent draws from one distribution. The features, their scaling and
    every keyword argument must be fixed without looking at these rows.

    Args:
        coefficients: The vector (p,) to certify, which may be fitted on these rows. The fewer
            its nonzeros, the tighter the bound. None picks least squares on the features that
            the Gibbs posterior favours. There is no intercept: add a constant feature for one.
        radius: R, above the ℓ1 norm of the coefficients.
        dictionary_bound: L, the largest size that any feature can have.
        target_bound: The largest size that y itself can have, noise included.
        loss_bound: B, where the squared error is truncated. None is (2·target_bound)², which
            truncates nothing. A smaller one gives a tighter bound on a smaller quantity.
        size_ratio: α of the prior, as in `GibbsAggregator`.
        failure_probability: The chance allowed that the bound is false.
    """
    limits = {"radius": radius, "dictionary_bound": dictionary_bound, "target_bound": target_bound}
    for name, value in limits.items():
        check_number(name, value)
    largest_loss = 4 * target_bound**2 if loss_bound is None else loss_bound
    check_number("loss_bound", largest_loss)
    check_fraction("size_ratio", size_ratio)
    check_fraction("failure_probability", failure_probability)
    design, responses = _checked_rows(features, y, dictionary_bound, target_bound)
    num_samples, num_features = design.shape
    prior = SubsetPrior(num_features, min(design.shape), size_ratio)

    def certify(theta: Tensor) -> RiskCertificate:
        errors = responses - (design @ theta).clamp(-target_bound, target_bound)
        risk = float(errors.square().clamp_max(largest_loss).mean())
        size = theta.count_nonzero().double()
        widths = (radius - theta.abs().sum()) * torch.logspace(0, -8, 161).to(theta)  # δ
        divergence = size * (radius / widths).log() - prior.log_subset(size)
        budget = (divergence + math.log(2 * num_samples**0.5 / failure_probability)) / num_samples
        slack = (dictionary_bound * widths).where(size > 0, 0.0)
        share = ((risk**0.5 + slack).square() / largest_loss).clamp_max(1)
        bound = ((largest_loss * _inverse_kl(share, budget)).sqrt() + slack).square().min()
        bound = bound.clamp_max(largest_loss)
        return RiskCertificate(float(bound), theta, risk, largest_loss, failure_probability)

    if coefficients is not None:
        return certify(_checked_coefficients(coefficients, design, radius))
    candidates = _candidates(design, responses, radius, size_ratio)
    return min(map(certify, candidates), key=lambda each: each.risk_bound)


def _inverse_kl(share: Tensor, budget: Tensor) -> Tensor:
    """The largest q with kl(share ‖ q) ≤ budget, by bisection and rounded up."""
    low, high = share, torch.ones_like(share)
    for _ in range(50):
        middle = (low + high) / 2
        kl = torch.xlogy(share, share / middle) + torch.xlogy(1 - share, (1 - share) / (1 - middle))
        low, high = middle.where(kl <= budget, low), high.where(~(kl > budget), middle)
    return high


def _candidates(
    design: Tensor, responses: Tensor, radius: float, size_ratio: float
) -> list[Tensor]:
    """Least squares on the 0, 1, 2, … likeliest features. Any vector would be valid here."""
    sampler = ProjectedLangevin(num_chains=8, num_steps=20, tolerance=1e6)
    model = GibbsAggregator(
        spike_scale=0,
        size_ratio=size_ratio,
        sampler=sampler,
        standardize=False,
        fit_intercept=False,
    )
    # The bound holds for any vector, whatever is wrong with the fit that proposed it.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        inclusion = model.fit(design, responses).posterior.inclusion
    count = min(int((inclusion > 0.1).sum()) + 1, _MOST_CANDIDATES, *design.shape)
    order, candidates = inclusion.topk(count).indices, [torch.zeros_like(inclusion)]
    for size in range(1, count + 1):
        fit = project(
            torch.linalg.pinv(design[:, order[:size]]) @ responses, _SHARE_OF_BALL * radius
        )
        candidates.append(candidates[0].index_put((order[:size],), fit))
    return candidates


def _checked_rows(
    features: Data, y: Data, dictionary_bound: float, target_bound: float
) -> tuple[Tensor, Tensor]:
    design, responses = as_tensor(features, "features"), as_tensor(y, "y")
    design, responses = design.detach().double(), responses.detach().double()
    if (
        design.ndim != 2
        or design.shape[1] == 0
        or responses.shape not in (design.shape[:1], design[:, :1].shape)
    ):
        raise ValueError(
            f"A certificate takes features (n, p) and one target (n,), but got "
            f"{tuple(design.shape)} and {tuple(responses.shape)}."
        )
    if len(design) < _LEAST_SAMPLES:
        raise ValueError(f"The PAC-Bayes-kl bound needs n ≥ {_LEAST_SAMPLES}, not {len(design)}.")
    responses = responses.to(design.device).flatten()
    for name, values, key, bound in [
        ("features", design, "dictionary_bound", dictionary_bound),
        ("y", responses, "target_bound", target_bound),
    ]:
        check_finite(values, name)
        sizes = values.abs().reshape(len(values), -1).amax(1)
        if (sizes > bound).any():
            row = int((sizes > bound).nonzero()[0])
            raise ValueError(
                f"Row {row} of {name} reaches {float(sizes[row]):.6g}, over {key}={bound}. The "
                "bound must hold for every possible row: clip the values, or state a true one."
            )
    return design, responses


def _checked_coefficients(coefficients: Data, design: Tensor, radius: float) -> Tensor:
    theta = as_tensor(coefficients, "coefficients").detach().to(design, copy=True)
    if theta.shape != design.shape[1:]:
        raise ValueError(
            f"coefficients must be shaped ({design.shape[1]},), but is {tuple(theta.shape)}."
        )
    check_finite(theta, "coefficients")
    if not theta.abs().sum() < radius:
        raise ValueError(
            f"The coefficients' ℓ1 norm, {float(theta.abs().sum()):.6g}, must be under "
            f"radius={radius}. Shrink them with functional.project_l1_ball."
        )
    if theta.count_nonzero() > len(design):
        raise ValueError(
            f"The prior allows at most n = {len(design)} nonzero coefficients, but there are "
            f"{int(theta.count_nonzero())}. Set the small ones to zero."
        )
    return theta
