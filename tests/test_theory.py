"""The theorems' constants and the risk certificate, against their formulas and true risks."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, minimize_scalar
from scipy.special import rel_entr

from torch_pacbayes import functional, theory

from .problems import linear_data

CONSTANTS = dict(
    num_samples=100,
    noise_std=1.0,
    noise_scale=1.0,
    target_bound=2.0,
    dictionary_bound=1.0,
    radius=3.0,
)
SUBSETS = dict(num_features=50, sparsity=2, size_ratio=0.5)
LIMITS = dict(radius=4.0, dictionary_bound=1.0, target_bound=3.0)


def test_the_constants_by_hand():
    # K = 2, so C₁ = max{8 + 2·9², 4·5·(1 + 2 + 2.5)} = 170, and with ξ = 10 it is 290.
    assert theory.gibbs_inverse_temperature(**CONSTANTS) == pytest.approx(100 / 340)
    heavy = CONSTANTS | {"noise_scale": 10.0}
    assert theory.gibbs_inverse_temperature(**heavy) == pytest.approx(100 / 580)
    bracket = 2 * math.log(3) + 2 * math.log(math.e * 5000) + math.log(2 / (0.1 * 0.5))
    bound = theory.gibbs_bound(**CONSTANTS, **SUBSETS, failure_probability=0.1)
    assert bound == pytest.approx(3e-4 + 13.6 * bracket)
    for sparsity, expected in (2, 0.06 * (4 * math.log(50 * math.e) + 1)), (0, 0):
        settings = SUBSETS | {"sparsity": sparsity}
        bound = theory.exponential_weights_bound(num_samples=100, noise_variance=3.0, **settings)
        assert bound == pytest.approx(expected + 0.12 * math.log(2))


@pytest.mark.slow
def test_exponential_weights_stay_under_their_bound():
    x, signal = linear_data(30, [1.0, -1.0] + [0.0] * 6, noise=0.0)
    y = signal[:, None] + linear_data(30, np.zeros(40), seed=1)[0]
    mean = functional.exponential_weights(x, y, noise_variance=1.0, sampler="exact").mean
    bound = theory.exponential_weights_bound(
        num_samples=30, num_features=8, sparsity=2, noise_variance=1.0
    )
    assert bound / 20 < (x @ mean.T - signal[:, None]).square().mean() < bound


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": 2.0}, "K > 1"),
        ({"sparsity": 51}, "sparsity ≤ min"),
        ({"size_ratio": 1.0}, "size_ratio must"),
        ({"noise_scale": 0.0}, "noise_scale must"),
        ({"failure_probability": 0.0}, "failure_probability must"),
    ],
)
def test_a_setting_outside_the_theorem_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        theory.gibbs_bound(**CONSTANTS | SUBSETS | change)


def bounded_data(num_rows, num_features, seed=0):
    """Signs, two unit effects and noise uniform on ±1: θ has the risk ⅓ + ‖θ − truth‖²."""
    generator = np.random.default_rng(seed)
    x = generator.choice([-1.0, 1.0], (num_rows, num_features))
    return x, x[:, 0] - x[:, 1] + generator.uniform(-1, 1, num_rows)


def test_the_certificate_is_the_formula():
    (x, y), theta = bounded_data(500, 10), np.array([1.0, -0.9] + [0.0] * 8)
    risk = np.minimum((y - x @ theta) ** 2, 0.8).mean()
    prior = 0.25 / 45 / sum(0.5**k for k in range(11))

    def bound(log_width):
        width = math.exp(log_width)
        budget = (2 * math.log(4 / width) - math.log(prior) + math.log(2 * 500**0.5 / 0.05)) / 500
        share = (risk**0.5 + width) ** 2 / 0.8
        upper = brentq(
            lambda q: rel_entr(share, q) + rel_entr(1 - share, 1 - q) - budget, share, 1 - 1e-12
        )
        return ((0.8 * upper) ** 0.5 + width) ** 2

    certificate = theory.risk_certificate(x, y, theta, **LIMITS, loss_bound=0.8)
    assert certificate.empirical_risk == pytest.approx(risk)
    assert certificate.risk_bound == pytest.approx(
        minimize_scalar(bound, bounds=(-12, -2)).fun, 1e-4
    )


def test_the_certificate_holds_and_beats_a_constant():
    certificate = theory.risk_certificate(*bounded_data(2000, 50), **LIMITS)
    assert certificate.coefficients.nonzero()[:, 0].tolist() == [0, 1]
    truth = torch.tensor([1.0, -1.0] + [0.0] * 48)
    risk = 1 / 3 + (certificate.coefficients - truth).square().sum()
    assert risk < certificate.risk_bound < 2 + 1 / 3


def test_an_overfitted_vector_gets_no_good_certificate():
    x, y = bounded_data(30, 30)
    theta = np.linalg.solve(x, y)
    certificate = theory.risk_certificate(x, y, theta, **LIMITS | {"radius": 1e3})
    fresh_x, fresh_y = bounded_data(5000, 30, seed=1)
    assert certificate.empirical_risk < 1e-12
    assert certificate.risk_bound > np.square(fresh_y - np.clip(fresh_x @ theta, -3, 3)).mean()


def test_rows_that_break_the_bounds_are_refused():
    x, y = bounded_data(20, 30)
    large = x.copy()
    large[7, 3] = 1.5
    for arguments, message in [
        ((large, y), "Row 7 of features reaches 1.5, over dictionary_bound"),
        ((x, 2 * y), "over target_bound"),
        ((x[:7], y[:7]), "n ≥ 8"),
        ((x, y, np.ones(30)), "must be under radius"),
        ((x, y, np.full(30, 0.01)), "at most n = 20"),
    ]:
        with pytest.raises(ValueError, match=message):
            theory.risk_certificate(*arguments, **LIMITS)
