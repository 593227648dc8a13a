"""Intervals, draws and summaries."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torch_pacbayes import GibbsAggregator, functional
from torch_pacbayes.samplers import ProjectedLangevin

from . import reference
from .internals import mixture_interval, num_points
from .problems import CASES, linear_data


@pytest.mark.slow
@pytest.mark.parametrize("name", ["loose", "spike"])
def test_coefficient_intervals_match_importance_sampling(name):
    case = CASES[name]
    draws = reference.gibbs(case.x, case.y, **case.settings)
    bounds = case.posterior("exact").interval(0.8)
    for bound, level in zip(bounds, (0.1, 0.9), strict=True):
        expected = [draws.quantile(column, level) for column in draws.theta.T]
        # A 10% quantile of 4096 draws has a standard error of 0.027 sd, and sd is about 0.35.
        np.testing.assert_allclose(bound, expected, atol=0.04)


def test_a_spike_alone_is_ridge_regression():
    x, y = linear_data(6, np.ones(9))
    posterior = functional.gibbs_posterior(
        x, y, inverse_temperature=6.0, radius=1e-9, spike_scale=0.8, sampler="exact"
    )
    covariance = torch.linalg.inv(x.T @ x + torch.eye(9) / 0.64) / 2  # β = 2
    torch.testing.assert_close(posterior.mean, 2 * covariance @ x.T @ y, atol=1e-6, rtol=0)
    torch.testing.assert_close(posterior.std, covariance.diagonal().sqrt(), atol=1e-6, rtol=0)
    draws = posterior.draws()["coef"][0]
    errors = posterior.std[:, None] * posterior.std * (2 / len(draws)) ** 0.5
    assert ((draws.T.cov() - covariance).abs() < 4 * errors).all()


@pytest.mark.parametrize("spike_scale", [0.0, 30.0])
def test_predictive_intervals_are_students_when_every_effect_is_clear(spike_scale):
    x, y = linear_data(14, [8.0, -6.0], noise=0.5)
    new = torch.tensor([[0.0, 0.0], [3.0, -4.0]], dtype=torch.float64)
    model = GibbsAggregator(sampler="exact", radius=50.0, spike_scale=spike_scale).fit(x, y + 3)
    design, rows = (torch.nn.functional.pad(each, (0, 1), value=1.0) for each in (x, new))
    solution = torch.linalg.lstsq(design, y[:, None] + 3).solution[:, 0]
    # A wide spike is a prior that scales with σ, and gives the two degrees of freedom back.
    dof = 13 if spike_scale else 11
    variance = (y + 3 - design @ solution).square().sum() / dof
    leverage = (rows @ torch.linalg.inv(design.T @ design) * rows).sum(1)
    half_width = stats.t(dof).ppf(0.95) * (variance * (1 + leverage)).sqrt()
    lower, upper = model.predict_interval(new)
    torch.testing.assert_close((upper - lower) / 2, half_width, rtol=0.05, atol=0)
    assert (((upper + lower) / 2 - rows @ solution).abs() < 0.05 * half_width).all()


@pytest.mark.parametrize("num_components", [1, 7, 240, 5000])
@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_the_interval_of_a_mixture_leaves_its_two_tails_out(num_components, level):
    generator = torch.Generator().manual_seed(0)
    mean, log_variance = torch.randn(2, num_components, 6, generator=generator).double()
    mean *= torch.tensor([0.0, 0.1, 1.0, 1.0, 10.0, 100.0])  # the last need every layer of points
    bounds = mixture_interval(mean, log_variance.exp(), level)
    below = torch.special.ndtr((bounds[:, None] - mean) / (log_variance / 2).exp()).mean(1)
    tail = (1 - level) / 2
    # The points are spread more evenly than as many independent draws.
    limit = 3 * (tail * (1 - tail) / num_points(level)) ** 0.5
    assert (below - torch.tensor([[tail], [1 - tail]])).abs().max() < limit


def test_intervals_cover_dense_data():
    x, y = linear_data(2100, np.random.default_rng(1).normal(0, 0.15, 200), noise=0.5)
    model = GibbsAggregator(sampler=ProjectedLangevin(tolerance=0.2)).fit(x[:100], y[:100])
    lower, upper = model.predict_interval(x[100:])
    assert 0.8 < ((lower < y[100:]) & (y[100:] < upper)).double().mean() < 0.97


@pytest.mark.slow
def test_a_fixed_temperature_takes_the_noise_from_the_residuals():
    x, y = linear_data(2000, [1.0, 0.0, -1.0], noise=0.5)
    posterior = functional.gibbs_posterior(x, y, inverse_temperature=200.0, radius=5.0)
    assert float(posterior.noise_variance) == pytest.approx(0.25, rel=0.1)  # 1/β is 5


@pytest.fixture(scope="module")
def posterior():
    x, y = linear_data(60, [2.0, 0.0, -1.0])
    frame = pd.DataFrame((x * 3 + 10).numpy(), columns=["a", "b", "c"])
    return GibbsAggregator().fit(frame, 5 * y + 1).posterior


def test_draws_have_the_posteriors_moments(posterior):
    draws = posterior.draws()
    assert draws["coef"].shape == (*draws["intercept"].shape, 3)
    coefficients = draws["coef"].flatten(0, 1)
    assert ((coefficients.mean(0) - posterior.mean).abs() < 0.1 * posterior.std).all()
    torch.testing.assert_close(coefficients.std(0), posterior.std, rtol=0.1, atol=0)
    assert abs(draws["intercept"].mean() - posterior.intercept) < 0.1 * draws["intercept"].std()
    torch.testing.assert_close(draws["noise_variance"].mean(), posterior.noise_variance)


def test_draws_pick_features_by_name_or_index(posterior):
    assert torch.equal(posterior.draws(["c", 0])["coef"], posterior.draws()["coef"][:, :, [2, 0]])
    mask = torch.tensor([True, False, True])
    assert torch.equal(posterior.draws(mask)["coef"], posterior.draws([0, 2])["coef"])
    for feature in ("d", 3):
        with pytest.raises(ValueError, match=f"no feature {feature!r}"):
            posterior.draws([feature])


def test_the_summary_is_a_table(posterior):
    table = pd.DataFrame(posterior.summary())
    assert list(table) == ["feature", "mean", "std", "lower", "upper", "inclusion"]
    assert list(table["feature"]) == ["a", "b", "c"]
    np.testing.assert_array_equal(table["upper"], posterior.interval()[1])


@pytest.mark.parametrize("level", [0, 1, 90, "0.9", 0.999999])
def test_a_level_out_of_range_is_refused(posterior, level):
    with pytest.raises(ValueError, match="level must"):
        posterior.interval(level)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dynamo")
def test_intervals_work_under_torch_compile():
    mean, variance = torch.linspace(0, 1, 12).double().view(6, 2), torch.ones(6, 2).double()
    compiled = torch.compile(mixture_interval, backend="eager")
    torch.testing.assert_close(compiled(mean, variance, 0.9), mixture_interval(mean, variance, 0.9))


def test_a_pickled_posterior_of_a_later_release_says_so_at_every_use():
    x = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))
    posterior = GibbsAggregator(sampler="exact").fit(x[:, :2], x[:, 0] + x[:, 2]).posterior
    later = pickle.loads(pickle.dumps(posterior))
    vars(later)["_fit"]["fit.version"] += 1
    for _ in range(2):
        with pytest.raises(ValueError, match="Upgrade it"):
            later.summary()
