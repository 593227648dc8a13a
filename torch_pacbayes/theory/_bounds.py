"""Theorems 2.1 and 3.1 of Alquier and Lounici (2011), as numbers."""

import math

from .._support.checks import check_count, check_fraction, check_number


def exponential_weights_bound(
    *,
    num_samples: int,
    num_features: int,
    sparsity: int,
    noise_variance: float,
    size_ratio: float = 0.5,
) -> float:
    """Theorem 2.1's bound on the error of exponential weights, beyond that of any s-sparse θ.

        E‖f̂ − f‖²_n ≤ ‖f_θ − f‖²_n + (σ²/n)·[s·(4·log(pe/(sα)) + 1) + 4·log(1/(1 − α))]

    This is the last term. It needs a fixed design, Gaussian noise of known σ², and λ = n/(4σ²).

    Args:
        num_samples: n, the number of rows.
        num_features: p, the number of features.
        sparsity: s, the number of nonzeros in θ.
        noise_variance: σ².
        size_ratio: α of the prior.
    """
    _check_subsets(num_samples, num_features, sparsity, size_ratio)
    check_number("noise_variance", noise_variance)
    complexity = _complexity(num_features, sparsity, size_ratio)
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
    """The inverse temperature λ = n/(2C₁) of theorem 3.1, with the constant of its proof:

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
    """Theorem 3.1's bound on the Gibbs mean's excess risk, which holds with probability 1 − ε:

        3L²/n² + (8C₁/n)·[s·log(K+1) + s·log(enp/(αs)) + log(2/(ε(1 − α)))].

    The best coefficients must have s nonzeros and an ℓ1 norm of at most K, and the estimator is
    `GibbsAggregator.from_paper` at `gibbs_inverse_temperature`, which explains the other arguments.

    Args:
        num_features: p, the number of features.
        sparsity: s.
        size_ratio: α of the prior.
        failure_probability: ε.
    """
    inverse_temperature = gibbs_inverse_temperature(
        num_samples=num_samples,
        noise_std=noise_std,
        noise_scale=noise_scale,
        target_bound=target_bound,
        dictionary_bound=dictionary_bound,
        radius=radius,
    )
    _check_subsets(num_samples, num_features, sparsity, size_ratio)
    check_fraction("failure_probability", failure_probability)
    divergence = _complexity(num_features, sparsity, size_ratio)
    divergence += sparsity * math.log(num_samples * radius) + math.log(2 / failure_probability)
    return 3 * (dictionary_bound / num_samples) ** 2 + 4 * divergence / inverse_temperature


def _complexity(num_features: int, sparsity: int, size_ratio: float) -> float:
    """The paper's bound on log(1/π_J): s·log(pe/(sα)) + log(1/(1 − α))."""
    each = math.log(num_features * math.e / (max(1, sparsity) * size_ratio))
    return sparsity * each - math.log1p(-size_ratio)


def _check_subsets(num_samples: int, num_features: int, sparsity: int, size_ratio: float) -> None:
    check_count("num_samples", num_samples, least=1)
    check_count("num_features", num_features, least=1)
    check_count("sparsity", sparsity, least=0)
    check_fraction("size_ratio", size_ratio)
    if sparsity > min(num_samples, num_features):
        raise ValueError(
            f"The theorems need sparsity ≤ min(num_samples, num_features) = "
            f"{min(num_samples, num_features)}, beyond which the prior is zero, but got {sparsity}."
        )
