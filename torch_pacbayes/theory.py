"""The guarantees of Alquier and Lounici (2011) as numbers, and a bound on the risk of one fit.

`exponential_weights_bound` and `gibbs_bound` evaluate the paper's oracle inequalities, theorems 2.1
and 3.1, and `gibbs_inverse_temperature` gives the λ that the second one assumes. They need facts
about the truth, such as its sparsity, and no data.

`risk_certificate` bounds the true risk of one sparse vector θ from the training rows alone. A
*risk* is a mean squared error: over those rows for the training risk, and over new rows for the
true one. The paper's prior m gives a support J, the set of the k features with nonzero
coefficients, the probability π_J ∝ α^k/C(p, k), and is uniform in the ℓ1 ball of radius R on it.
Let ρ be uniform on the ℓ1 ball of radius δ around θ, within θ's support. Then
KL(ρ ‖ m) = log(1/π_J) + k·log(R/δ). For a loss of at most B, the PAC-Bayes-kl bound (Seeger 2002;
Maurer 2004) says that with probability 1 − ε,

    kl(training risk of ρ/B ‖ true risk of ρ/B) ≤ (KL(ρ ‖ m) + log(2√n/ε))/n,

where kl is the divergence between two Bernoulli distributions. It holds for every ρ at once, so θ
and δ may both be chosen on the data. If no feature exceeds L, a vector in that ball moves every
prediction by at most Lδ, and so moves the root of either risk by at most Lδ. That carries the bound
from ρ to θ itself, with no Monte Carlo.

The paper calls its set of features the *dictionary*, so the argument for L is `dictionary_bound`.
"""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ._inputs.arrays import Data, as_tensor, check_finite
from ._model.prior import SubsetPrior, project
from ._modules.gibbs import GibbsAggregator
from ._support.messages import check_count, check_fraction, check_number
from .samplers._langevin import ProjectedLangevin

__all__ = [
    "RiskCertificate",
    "exponential_weights_bound",
    "gibbs_bound",
    "gibbs_inverse_temperature",
    "risk_certificate",
]

_LEAST_SAMPLES = 8  # the term log(2√n) of the PAC-Bayes-kl bound is proved from this n on
_MOST_CANDIDATES = 100  # the most nonzeros in a vector that the certificate fits for itself
_SHARE_OF_BALL = 0.99  # of R, that such a vector's ℓ1 norm may reach. The rest is room for δ.


def exponential_weights_bound(
    *,
    num_samples: int,
    num_features: int,
    sparsity: int,
    noise_variance: float,
    size_ratio: float = 0.5,
) -> float:
    """Return theorem 2.1's bound on the error of exponential weights, beyond any s-sparse θ's.

        E‖f̂ − f‖²_n ≤ ‖f_θ − f‖²_n + (σ²/n)·[s·(4·log(pe/(sα)) + 1) + 4·log(1/(1 − α))]

    The result is the last term. Here f is the regression function, and ‖·‖²_n is the mean square
    over the rows. The theorem needs fixed inputs, Gaussian noise of known σ², and λ = n/(4σ²).

    Args:
        num_samples: n, the number of rows.
        num_features: p, the number of features.
        sparsity: s, the number of nonzeros in θ.
        noise_variance: σ², the variance of the noise.
        size_ratio: α, by which each further feature multiplies the prior of a support's size.
    """
    complexity = _complexity(num_samples, num_features, sparsity, size_ratio)
    check_number("noise_variance", noise_variance)
    return noise_variance * (sparsity + 4 * complexity) / num_samples


def gibbs_inverse_temperature(
    *,
    num_samples: int,
    noise_std: float,
    noise_scale: float,
    target_bound: float,
    dictionary_bound: float,
    radius: float,
) -> float:
    """Return the inverse temperature λ = n/(2C₁) of theorem 3.1, with the constant of its proof:

        C₁ = max{8σ² + 2(2‖f‖∞ + L(2K+1))², 4L(2K+1)(ξ + ‖f‖∞ + L(K+½))}.

    Args:
        num_samples: n, the number of rows.
        noise_std: σ, with E[W²] ≤ σ² for the noise W.
        noise_scale: ξ, with E|W|^k ≤ σ²·k!·ξ^(k−2) for k ≥ 3. For Gaussian noise ξ = σ will do.
        target_bound: ‖f‖∞, the largest size of the regression function.
        dictionary_bound: L, the largest size of any feature.
        radius: K + 1, where K > 1 bounds the ℓ1 norm of the best coefficients.
    """
    check_count("num_samples", num_samples, least=1)
    for name, value in ("noise_std", noise_std), ("noise_scale", noise_scale), ("radius", radius):
        check_number(name, value)
    check_number("target_bound", target_bound, allow_zero=True)
    check_number("dictionary_bound", dictionary_bound)
    if radius <= 2:
        raise ValueError(
            f"Theorem 3.1 needs K > 1, so radius = K + 1 must be above 2, but got {radius}."
        )
    reach = dictionary_bound * (2 * radius - 1)
    variance_term = 8 * noise_std**2 + 2 * (2 * target_bound + reach) ** 2
    scale_term = 4 * reach * (noise_scale + target_bound + reach / 2)
    return num_samples / (2 * max(variance_term, scale_term))


def gibbs_bound(
    *,
    num_samples: int,
    noise_std: float,
    noise_scale: float,
    target_bound: float,
    dictionary_bound: float,
    radius: float,
    num_features: int,
    sparsity: int,
    size_ratio: float = 0.5,
    failure_probability: float = 0.05,
) -> float:
    """Return theorem 3.1's bound on the Gibbs mean's excess risk, true with probability 1 − ε:

        3L²/n² + (8C₁/n)·[s·log(K+1) + s·log(enp/(αs)) + log(2/(ε(1 − α)))].

    The best coefficients must have s nonzeros and an ℓ1 norm of at most K, and the estimator is
    `GibbsAggregator.from_paper` at `gibbs_inverse_temperature`, which defines C₁.

    Args:
        num_samples: n, the number of rows.
        noise_std: σ, with E[W²] ≤ σ² for the noise W.
        noise_scale: ξ, with E|W|^k ≤ σ²·k!·ξ^(k−2) for k ≥ 3. For Gaussian noise ξ = σ will do.
        target_bound: ‖f‖∞, the largest size of the regression function.
        dictionary_bound: L, the largest size of any feature.
        radius: K + 1, where K > 1.
        num_features: p, the number of features.
        sparsity: s, the number of nonzeros in the best coefficients.
        size_ratio: α, by which each further feature multiplies the prior of a support's size.
        failure_probability: ε, the chance over the training rows that the bound is false.
    """
    inverse_temperature = gibbs_inverse_temperature(
        num_samples=num_samples,
        noise_std=noise_std,
        noise_scale=noise_scale,
        target_bound=target_bound,
        dictionary_bound=dictionary_bound,
        radius=radius,
    )
    divergence = _complexity(num_samples, num_features, sparsity, size_ratio)
    check_fraction("failure_probability", failure_probability)
    divergence += sparsity * math.log(num_samples * radius) + math.log(2 / failure_probability)
    return 3 * (dictionary_bound / num_samples) ** 2 + 4 * divergence / inverse_temperature


def _complexity(num_samples: int, num_features: int, sparsity: int, size_ratio: float) -> float:
    """Return the paper's bound on log(1/π_J) for s features: s·log(pe/(sα)) + log(1/(1 − α)).

    Sizes for which the theorems do not hold are refused.
    """
    check_count("num_samples", num_samples, least=1)
    check_count("num_features", num_features, least=1)
    check_count("sparsity", sparsity, least=0)
    check_fraction("size_ratio", size_ratio)
    if sparsity > min(num_samples, num_features):
        raise ValueError(
            f"The theorems need sparsity ≤ min(num_samples, num_features) = "
            f"{min(num_samples, num_features)}, beyond which the prior is zero, but got {sparsity}."
        )
    each = math.log(num_features * math.e / (max(1, sparsity) * size_ratio))
    return sparsity * each - math.log1p(-size_ratio)


@dataclass(frozen=True)
class RiskCertificate:
    """A bound on the true risk of a predictor, true with probability 1 − `failure_probability`.

    The risk is E[min((y − ŷ)², `loss_bound`)], where ŷ is φᵀ·`coefficients` clipped to
    ±`target_bound`. At the default `loss_bound` the minimum never acts.
    """

    risk_bound: float
    """The bound on the risk."""
    coefficients: Tensor
    """The coefficients (p,) of the predictor whose risk is bounded."""
    empirical_risk: float
    """The mean of the same loss over the training rows."""
    loss_bound: float
    """The value at which the squared error is truncated."""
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
        """Return the certificate of `theta` (p,), at the best δ on a logarithmic grid."""
        errors = responses - (design @ theta).clamp(-target_bound, target_bound)
        risk = float(errors.square().clamp_max(largest_loss).mean())
        size = theta.count_nonzero().double()
        widths = (radius - theta.abs().sum()) * torch.logspace(0, -8, 161).to(theta)  # δ
        divergence = size * (radius / widths).log() - prior.log_subset(size)
        budget = (divergence + math.log(2 * num_samples**0.5 / failure_probability)) / num_samples
        slack = (dictionary_bound * widths).where(size > 0, 0.0)  # Lδ; at θ = 0, ρ is a point
        share = ((risk**0.5 + slack).square() / largest_loss).clamp_max(1)
        bound = ((largest_loss * _inverse_kl(share, budget)).sqrt() + slack).square().min()
        bound = bound.clamp_max(largest_loss)
        return RiskCertificate(float(bound), theta, risk, largest_loss, failure_probability)

    if coefficients is not None:
        return certify(_checked_coefficients(coefficients, design, radius))
    candidates = _candidates(design, responses, radius, size_ratio)
    return min(map(certify, candidates), key=lambda each: each.risk_bound)


def _inverse_kl(share: Tensor, budget: Tensor) -> Tensor:
    """Return the largest q with kl(share ‖ q) ≤ budget, by bisection. It errs only upward."""
    low, high = share, torch.ones_like(share)
    for _ in range(50):
        middle = (low + high) / 2
        kl = torch.xlogy(share, share / middle) + torch.xlogy(1 - share, (1 - share) / (1 - middle))
        # A NaN moves neither end, so that `high` stays a valid bound.
        low, high = middle.where(kl <= budget, low), high.where(~(kl > budget), middle)
    return high


def _candidates(features: Tensor, y: Tensor, radius: float, size_ratio: float) -> list[Tensor]:
    """Return vectors (p,) worth certifying: least squares on the 0, 1, 2, … likeliest features.

    A short run of the Gibbs posterior ranks the features. The fits go one feature past those with
    an inclusion probability over 0.1, and each is projected into the ball.
    """
    model = GibbsAggregator(
        spike_scale=0,
        size_ratio=size_ratio,
        sampler=ProjectedLangevin(num_chains=8, num_steps=20, tolerance=1e6),
        standardize=False,
        fit_intercept=False,
    )
    # The bound holds for any vector, whatever is wrong with the fit that proposed it.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        inclusion = model.fit(features, y).posterior.inclusion
    count = min(int((inclusion > 0.1).sum()) + 1, _MOST_CANDIDATES, *features.shape)
    order, candidates = inclusion.topk(count).indices, [torch.zeros_like(inclusion)]
    for size in range(1, count + 1):
        fit = project(torch.linalg.pinv(features[:, order[:size]]) @ y, _SHARE_OF_BALL * radius)
        candidates.append(candidates[0].index_put((order[:size],), fit))
    return candidates


def _checked_rows(
    features: Data, y: Data, dictionary_bound: float, target_bound: float
) -> tuple[Tensor, Tensor]:
    """Return `features` (n, p) and `y` (n,) as float64 tensors on one device.

    Wrong shapes, too few rows, and values that are not finite or break their bound are refused.
    """
    design = as_tensor(features, "features").detach().double()
    responses = as_tensor(y, "y").detach().double()
    is_table = design.ndim == 2 and design.shape[1] > 0
    if not is_table or responses.shape not in ((len(design),), (len(design), 1)):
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
    """Return a copy (p,) of `coefficients`, in the dtype and on the device of the features.

    `design` (n, p) holds those features. A vector that the prior cannot reach is refused.
    """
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
