"""`likelihood="robust"`: that it samples its own posterior, and what it does for spoiled data."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, GibbsLinear, load, save
from torch_pacbayes.samplers import ProjectedLangevin
from torch_pacbayes.sklearn import PACBayesRegressor

from . import reference
from .internals import PRIOR_OF_NO_OUTLIER
from .problems import linear_data

pytestmark = pytest.mark.filterwarnings("error::torch_pacbayes.ModelWarning")
SMALL_X, SMALL_Y = linear_data(10, [1.5, 0.0], seed=1)
SMALL_Y[0] += 6
X, CLEAN = linear_data(200, [2.0, -1.5, *[0.0] * 8])
CLEAN += 10
TRUTH = torch.tensor([2.0, -1.5, *[0.0] * 8], dtype=torch.float64)


def spoiled(rows, by):
    return CLEAN.index_add(0, torch.tensor(rows), torch.full((len(rows),), by, dtype=CLEAN.dtype))


def flagged(model):
    return (model.posterior.outlier_probability > 0.9).nonzero()[:, -1].tolist()


def least_radius():
    """R₀ without standardizing, by the manual: the spread of the clipped y over that of x."""
    y, center = SMALL_Y.numpy(), np.median(SMALL_Y)
    reach = 3 * 1.4826 * np.median(abs(y - center))
    return y.clip(center - reach, center + reach).std() / SMALL_X.numpy().var(0).mean() ** 0.5


@cache
def by_importance_sampling(radius, spike_scale):
    def radii(generator, count):
        return least_radius() / generator.random((count, 1)) if radius == "auto" else radius

    draws, _, outlying = reference.robust(SMALL_X, SMALL_Y, radii, spike_scale)
    values = {"mean": draws.theta, "outlier_probability": outlying}
    if not spike_scale:
        values["inclusion"] = draws.slab != 0
    return {name: draws.expect(each) for name, each in values.items()}


def largest_gap(backend, radius, spike_scale):
    """From importance sampling. With both errors under 0.005, 0.02 is about 3 standard errors."""
    sampler = ProjectedLangevin(384, 160, 20, tolerance=1.0, backend=backend)
    settings = dict(radius=radius, spike_scale=spike_scale, standardize=False, sampler=sampler)
    posterior = GibbsAggregator(likelihood="robust", **settings).fit(SMALL_X, SMALL_Y).posterior
    expected = by_importance_sampling(radius, spike_scale)
    assert max(error.max() for _, error in expected.values()) < 0.005
    errors = posterior.diagnostics
    assert max(errors.inclusion_error, errors.fit_error * posterior.std.max()) < 0.005
    return max(abs(getattr(posterior, k).numpy() - mean).max() for k, (mean, _) in expected.items())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")
@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(("radius", "spike_scale"), [("auto", 0.0), (1.5, 0.3)])
def test_it_matches_importance_sampling_from_its_prior(backend, radius, spike_scale):
    assert largest_gap(backend, radius, spike_scale) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")
def test_a_wrong_weight_is_caught(monkeypatch):
    monkeypatch.setattr(*PRIOR_OF_NO_OUTLIER, 12.0)
    assert largest_gap("numba", "auto", 0.0) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("error", [20.0, 1e4, -1e9])
def test_mistyped_values_are_flagged_and_do_no_harm(error):
    model = GibbsAggregator(likelihood="robust").fit(X, spoiled([3, 17], error))
    assert flagged(model) == [3, 17]
    torch.testing.assert_close(model.posterior.mean, TRUTH, atol=0.25, rtol=0)
    lower, upper = model.predict_interval(X)
    assert 0.85 < ((lower < CLEAN) & (upper > CLEAN)).double().mean() < 0.96


@pytest.mark.parametrize("case", ["a rare category", "heavy tails in x"])
def test_an_extreme_y_that_x_explains_is_no_outlier(case):
    x, truth = X.clone(), TRUTH.clone()
    if case == "a rare category":
        x[:, 2], truth[2] = torch.arange(200) < 10, 100
    else:
        x = (2 * x).exp()
    model = GibbsAggregator(likelihood="robust").fit(x, CLEAN + x @ truth - X @ TRUTH)
    assert flagged(model) == []
    assert (model(x) - 10 - x @ truth).square().mean() < 0.1


@pytest.mark.slow
def test_rows_keep_their_numbers_with_weights_targets_and_a_loader(tmp_path):
    y, weights = torch.stack([spoiled([60], 30.0), spoiled([7, 150], -30.0)], 1), torch.ones(200)
    weights[[0, 50]], y[50] = 0, torch.nan
    model = GibbsAggregator(likelihood="robust", always_include=[0])
    model.fit(DataLoader(TensorDataset(X, y, weights), 64))
    probability = model.posterior.outlier_probability
    assert (probability > 0.9).nonzero().tolist() == [[0, 60], [1, 7], [1, 150]]
    assert probability.shape == (2, 200) and not probability[:, [0, 50]].any()
    save(model, tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    assert loaded.likelihood == "robust"
    torch.testing.assert_close(loaded.posterior.outlier_probability, probability)
    torch.testing.assert_close(loaded.predict_interval(X[:3]), model.predict_interval(X[:3]))


@pytest.mark.slow
def test_the_layer_and_the_adapter_take_it():
    y = spoiled([17], 1e4)
    layer = GibbsLinear(10, likelihood="robust").fit(X, y)
    regressor = PACBayesRegressor(likelihood="robust").fit(X.numpy(), y.numpy())
    assert flagged(layer) == flagged(regressor.aggregator_) == [17]
    np.testing.assert_allclose([layer.weight[0], regressor.coef_], [TRUTH, TRUTH], atol=0.25)


def test_an_outlier_among_the_held_out_rows_does_not_widen_the_intervals():
    model = GibbsAggregator(likelihood="robust").fit(X[:100], CLEAN[:100])
    model.calibrate(X[100:], spoiled([150], 1e4)[100:])
    assert float(model.posterior.noise_variance) == pytest.approx(1, abs=0.4)


def test_a_gaussian_fit_says_how_to_get_outlier_probabilities():
    with pytest.raises(AttributeError, match='"auto" and "robust"'):
        _ = GibbsAggregator(likelihood="gaussian").fit(X, CLEAN).posterior.outlier_probability


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GibbsAggregator(likelihood="huber"), '"gaussian" or "robust"'),
        (lambda: GibbsAggregator(likelihood="robust", sampler="sgld"), 'SGLD.*"langevin"'),
        (lambda: GibbsLinear(2, likelihood="robust", sampler="exact"), 'Exact.*"langevin"'),
        (lambda: ExponentialWeightsAggregator(likelihood="robust"), "Use GibbsAggregator"),
    ],
)
def test_a_combination_that_is_not_served_is_refused_at_once(make, message):
    with pytest.raises(ValueError, match=message):
        make()
