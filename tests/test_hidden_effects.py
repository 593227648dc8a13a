"""Effects that single births never reach, and near copies that chains fail to share out."""

import numpy as np
import pytest

from torch_pacbayes import ConvergenceWarning, ExponentialWeightsAggregator, GibbsAggregator
from torch_pacbayes.samplers import SGLD, ProjectedLangevin, Subsets
from torch_pacbayes.sklearn import PACBayesRegressor

from .problems import linear_data

pytestmark = pytest.mark.slow

ESTIMATORS = {
    "gibbs": GibbsAggregator,
    "torch": lambda: GibbsAggregator(sampler=ProjectedLangevin(num_chains=16, backend="torch")),
    "weights": ExponentialWeightsAggregator,
}


def suppressor_pair(shape, correlation, seed):
    """y is the difference of two close columns, so that neither correlates with it."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal(shape)
    one, other = sorted(generator.choice(shape[1], 2, replace=False))
    x[:, other] = correlation * x[:, one] + (1 - correlation**2) ** 0.5 * x[:, other]
    signal = (x[:, one] - np.sign(correlation) * x[:, other]) / (2 - 2 * abs(correlation)) ** 0.5
    return x, signal + 0.3 * generator.standard_normal(len(x)), [one, other]


def chosen(model):
    return (model.posterior.inclusion > 0.95).nonzero()[:, 0].tolist()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_suppressor_pair_is_found(name):
    x, y, pair = suppressor_pair((200, 2000), 0.99, seed=0)
    assert chosen(ESTIMATORS[name]().fit(x, y)) == pair


@pytest.mark.parametrize(
    ("shape", "correlation"), [((200, 2000), -0.9999), ((100, 6000), 0.99), ((900, 700), 0.999)]
)
def test_a_suppressor_pair_is_found_behind_plain_effects(shape, correlation):
    x, y, pair = suppressor_pair(shape, correlation, seed=1)
    model = GibbsAggregator().fit(x, y + 3 * x[:, :3].sum(1))
    assert chosen(model) == [0, 1, 2, *pair]


def equal_effects(num_rows, num_features, num_effects, seed):
    effects = np.zeros(num_features)
    effects[:num_effects] = np.random.default_rng(seed).choice([-1, 1], num_effects)
    return linear_data(num_rows, effects, noise=0.1, seed=seed)


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_twenty_effects_in_a_hundred_rows_are_found_on_most_seeds():
    fits = [GibbsAggregator().fit(*equal_effects(100, 1000, 20, seed)) for seed in range(7)]
    assert sum(chosen(model) == list(range(20)) for model in fits) >= 4


def test_weights_that_rest_on_saturated_subsets_say_so():
    """Here all the subsets of n′ features outweigh the true one, so this is no fault of mixing."""
    with pytest.warns(ConvergenceWarning, match="about one for each row.*Use GibbsAggregator"):
        model = ExponentialWeightsAggregator(noise_variance=0.01).fit(*equal_effects(25, 300, 8, 0))
    assert not model.posterior.diagnostics.converged


def timestamps():
    generator = np.random.default_rng(0)
    time, count = 1.6e9 + generator.uniform(0, 1e8, 200), generator.integers(0, 5, 200)
    return np.c_[time, count], time + 60 * count + 10 * generator.standard_normal(200)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_small_effect_is_seen_beside_a_huge_one(name):
    posterior = ESTIMATORS[name]().fit(*timestamps()).posterior
    assert posterior.inclusion.min() > 0.99
    assert float(posterior.mean[1]) == pytest.approx(60, abs=2)
    assert float(posterior.noise_variance) == pytest.approx(100, rel=0.25)


def test_the_adapter_sees_it_too():
    np.testing.assert_allclose(PACBayesRegressor().fit(*timestamps()).inclusion_, 1, atol=0.01)


def test_a_floor_that_binds_says_so():
    with pytest.warns(UserWarning, match="is a floor and not an estimate.*always_include"):
        GibbsAggregator(sampler=SGLD(num_chains=8, tolerance=1.0)).fit(*timestamps())
    for name in ("gibbs", "weights"):
        with pytest.warns(UserWarning, match="is a floor and not an estimate"):
            model = ESTIMATORS[name]().fit(*linear_data(50, [2.0, 0.0, -1.0], noise=0.0))
        np.testing.assert_allclose(model.posterior.mean, [2, 0, -1], atol=1e-6)


def test_sgld_warns_of_near_copies_that_all_its_chains_hold():
    generator = np.random.default_rng(0)
    x = generator.standard_normal((5000, 30))
    x[:, 3] = x[:, 0] + 0.001 * x[:, 3]
    y = 2 * x[:, 0] - x[:, 1] + 0.1 * generator.standard_normal(5000)
    assert GibbsAggregator().fit(x, y).posterior.inclusion[[0, 3]].sum() < 1.1
    sampler = SGLD(inclusion_tolerance=1.0)  # as if the chains agreed
    with pytest.warns(ConvergenceWarning, match="nearly copy one another.*'x[03]' with 'x[03]'"):
        posterior = GibbsAggregator(sampler=sampler).fit(x, y).posterior
    assert posterior.inclusion[[0, 3]].sum() > 1.2 and not posterior.diagnostics.converged


@pytest.mark.filterwarnings("ignore:The features fit y")
def test_weights_warn_of_dependent_columns_in_a_nearly_exact_fit():
    x, y = linear_data(100, [1.5, 0.5, 0.0, 0.0], noise=1e-6)
    ExponentialWeightsAggregator().fit(x, y)
    x[:, 2] = x[:, 0] + x[:, 1]
    with pytest.warns(ConvergenceWarning, match="some are sums of others"):
        ExponentialWeightsAggregator().fit(x, y)
    model = ExponentialWeightsAggregator(sampler=Subsets(inclusion_tolerance=None)).fit(x, y)
    assert model.posterior.diagnostics.converged
    with pytest.warns(ConvergenceWarning, match="some are sums of others"):
        assert model.posterior.inclusion[:3].sum() > 1.9


@pytest.mark.parametrize("name", ["gibbs", "weights"])
@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_copies_of_an_effect_share_it_among_thousands_of_columns(name, noise):
    """A random working set seldom holds the copy, and beside the original it adds nothing."""
    x, y = linear_data(100, [3.0, -3.0] + [0.0] * 3998, noise=noise)
    x[:, 3000], x[:, 2000] = x[:, 0], -x[:, 1]
    inclusion = ESTIMATORS[name]().fit(x, y).posterior.inclusion
    # A converged run has standard errors under 0.05.
    np.testing.assert_allclose(inclusion[[0, 3000, 1, 2000]], 0.5, atol=0.15)
