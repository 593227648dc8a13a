"""`Exact` against quadrature, importance sampling from the prior, and closed forms."""

import numpy as np
import pytest
import torch

from torch_pacbayes import GibbsAggregator, functional

from . import reference
from .internals import make_target
from .problems import CASES, linear_data


def assert_close(actual, expected, standard_error, limit=0.01):
    """Within `limit`, which must be at least four standard errors of the reference."""
    assert 4 * standard_error.max() < limit
    np.testing.assert_allclose(actual, expected, atol=limit, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_matches_quadrature(name):
    case = CASES[name]
    posterior = case.posterior("exact", spike_scale=0)
    nodes = reference.quadrature(
        case.x, case.y, case.settings["inverse_temperature"], case.settings["radius"]
    )
    mean = nodes.weights @ nodes.theta
    std = np.sqrt(nodes.weights @ (nodes.theta - mean) ** 2)
    np.testing.assert_allclose(posterior.mean, mean, atol=0.003)
    np.testing.assert_allclose(posterior.std, std, atol=0.003)
    np.testing.assert_allclose(posterior.inclusion, nodes.weights @ (nodes.slab != 0), atol=0.003)


@pytest.mark.slow
def test_a_spike_matches_importance_sampling_and_leaves_inclusion_alone():
    case = CASES["spike"]
    posterior, draws = case.posterior("exact"), reference.gibbs(case.x, case.y, **case.settings)
    mean, error = draws.expect(draws.theta)
    assert_close(posterior.mean, mean, error)
    assert_close(posterior.std, np.sqrt(draws.expect((draws.theta - mean) ** 2)[0]), error)
    expected = case.posterior("exact", spike_scale=0).inclusion
    np.testing.assert_allclose(posterior.inclusion, expected, atol=0.003)


def test_the_binding_case_binds():
    case = CASES["binding"]
    assert case.posterior("exact", radius=20.0).mean.abs().sum() > 1.5 * case.settings["radius"]


@pytest.mark.slow
def test_learned_settings_match_importance_sampling():
    x, y = linear_data(6, [0.7, -0.4], noise=0.7, seed=2)
    settings = dict(standardize=False, fit_intercept=False, likelihood="gaussian")
    model = GibbsAggregator(sampler="exact", **settings).fit(x, y)
    levels = make_target(x, y).risk.spike_variances.numpy()
    half_on_zero = np.concatenate([np.zeros(len(levels) - 1), levels[1:]])
    least_radius = float((y.square().mean() / x.square().mean()).sqrt())

    draws, precision = reference.gibbs_with_learned_settings(
        x, y, least_radius, half_on_zero, count=3_000_000
    )
    assert_close(model.posterior.mean, *draws.expect(draws.theta))
    assert_close(model.posterior.noise_variance, *draws.expect(1 / precision[:, None]), limit=0.02)
    draws, _ = reference.gibbs_with_learned_settings(x, y, least_radius, [0.0], count=3_000_000)
    assert_close(model.posterior.inclusion, *draws.expect(draws.slab != 0))


@pytest.mark.slow
def test_the_prior_alone_at_many_features():
    x, y = linear_data(20, np.zeros(10))
    posterior = functional.gibbs_posterior(
        x, y, inverse_temperature=1e-8, radius=1.0, size_ratio=0.9, sampler="exact"
    )
    weights = 0.9 ** np.arange(11)
    expected = weights @ np.arange(11) / weights.sum() / 10
    np.testing.assert_allclose(posterior.inclusion, expected, atol=0.01)


@pytest.mark.slow
def test_its_error_is_reported_honestly():
    posteriors = [CASES["binding"].posterior("exact", seed=seed) for seed in range(8)]
    spread = torch.stack([each.inclusion for each in posteriors]).std(0).max()
    claimed = np.mean([each.diagnostics.inclusion_error for each in posteriors])
    assert claimed / 3 < spread < 3 * claimed


@pytest.mark.parametrize(("num_features", "spike_scale"), [(17, 0.0), (13, "auto")])
def test_refuses_too_many_features(num_features, spike_scale):
    x, y = linear_data(30, np.zeros(num_features))
    with pytest.raises(ValueError, match=rf'at most 16.*there are {num_features}.*"langevin"'):
        GibbsAggregator(sampler="exact", spike_scale=spike_scale).fit(x, y)
