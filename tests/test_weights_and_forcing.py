"""`sample_weight` and `always_include`, against weighted least squares and against each other."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import (
    ExponentialWeightsAggregator,
    GibbsAggregator,
    GibbsLinear,
    dictionaries,
    functional,
    load,
    save,
)
from torch_pacbayes.samplers import SGLD

from .problems import linear_data
from .sharing import shares_runs

X, Y = linear_data(40, [1.0, 0.0, -0.7, 0.3], correlation=0.5, noise=0.7)
WEIGHTS = torch.linspace(0.2, 5, 40, dtype=torch.float64)
SHORT_SGLD = SGLD(num_warmup=40, num_steps=60, tolerance=0.2)
MODELS = {
    "exact": lambda **settings: GibbsAggregator(sampler="exact", **settings),
    "sgld": lambda **settings: GibbsAggregator(sampler=SHORT_SGLD, **settings),
    "weights": lambda **settings: ExponentialWeightsAggregator(sampler="exact", **settings),
}
each_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
PLAIN = dict(inverse_temperature=30.0, radius=4.0, spike_scale=0.0, sampler="exact")


@each_model
def test_with_every_column_included_the_fit_is_weighted_least_squares(make):
    x, y = X[:12].numpy(), Y[:12].numpy()
    weights, design = WEIGHTS[::3][:12].numpy(), np.c_[np.ones(12), x]
    inverse = np.linalg.inv(design.T * weights @ design)
    fit = inverse @ (design.T * weights @ y)
    variance = weights @ (y - design @ fit) ** 2 / 7
    model = make(always_include=range(4)).fit(x, y, weights)
    posterior, width = model.posterior, stats.t(7).ppf(0.95) * variance**0.5

    np.testing.assert_allclose([posterior.intercept, *posterior.mean], fit)
    np.testing.assert_allclose(posterior.noise_variance, variance)
    assert posterior.inclusion.tolist() == [1] * 4
    half_widths = width * np.diag(inverse) ** 0.5
    np.testing.assert_allclose(
        posterior.interval()[1].numpy() - fit[1:], half_widths[1:], rtol=0.05
    )
    upper = model.predict_interval(x, sample_weight=weights)[1] - model(x)
    leverage = (design @ inverse * design).sum(1)
    np.testing.assert_allclose(upper, width * (1 / weights + leverage) ** 0.5, rtol=0.05)
    spread = posterior.draws()["intercept"].std()
    np.testing.assert_allclose(spread, (variance * inverse[0, 0] * 7 / 5) ** 0.5, rtol=0.07)


def test_weights_multiply_the_squared_errors():
    model = GibbsAggregator(standardize=False, fit_intercept=False, **PLAIN).fit(X, Y, WEIGHTS)
    roots = WEIGHTS.sqrt()
    expected = functional.gibbs_posterior(X * roots[:, None], Y * roots, **PLAIN)
    torch.testing.assert_close(model.posterior.mean, expected.mean, atol=1e-3, rtol=0)


@pytest.mark.slow
@each_model
def test_the_scale_of_the_weights_changes_only_the_noise_variance(make):
    first, second = (make().fit(X, Y, scale * WEIGHTS).posterior for scale in (1, 1024))
    torch.testing.assert_close(first.mean, second.mean, atol=1e-4, rtol=0)
    assert second.noise_variance / first.noise_variance == pytest.approx(1024, rel=1e-3)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("through_loader", [False, True])
@shares_runs
def test_a_row_of_weight_zero_is_absent(make, through_loader):
    x, y, weights = X.clone(), Y.clone(), WEIGHTS.clone()
    x[0], y[1], x[2], weights[:3] = math.nan, math.inf, 1e9, 0
    data = [DataLoader(TensorDataset(x, y, weights), 2)] if through_loader else [x, y, weights]
    model, expected = make().fit(*data), make().fit(X[3:], Y[3:], WEIGHTS[3:])
    torch.testing.assert_close(model(100 * X), expected(100 * X), atol=1e-3, rtol=1e-3)
    ratio = model.posterior.noise_variance / expected.posterior.noise_variance
    assert float(ratio) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_loss_and_calibrate_weigh_the_rows():
    x, y = X[:, :1], X[:, 0] * torch.where(WEIGHTS > 2, 1.0, -1.0)
    head, weights = GibbsLinear(1), torch.where(WEIGHTS > 2, 1.0, 1e-6)
    for _ in range(50):
        head.loss(x, y, 40, weights)
    assert float(head.weight) == pytest.approx(1, abs=0.05)
    assert head.loss(x, y, 40, 0 * weights) == 0

    model = GibbsAggregator(sampler="exact").fit(X, Y).eval()
    expected = (WEIGHTS * (model(X) - Y).square()).mean()
    torch.testing.assert_close(model.loss(X, Y, 40, WEIGHTS), expected)
    noise = torch.randn(4000, generator=torch.Generator().manual_seed(0)) * 30
    x, weights = X.repeat(100, 1), WEIGHTS.repeat(100)
    model.calibrate(x, model(x) + noise / weights.sqrt(), weights)
    assert float(model.posterior.noise_variance) == pytest.approx(900, rel=0.1)


def test_an_included_column_is_projected_out_and_not_counted():
    model = GibbsAggregator(always_include=[1], standardize=False, fit_intercept=False, **PLAIN)
    posterior, always_included = model.fit(X, Y).posterior, X[:, 1] / X[:, 1].norm()
    rest = X[:, [0, 2, 3]]
    projection = torch.eye(40) - always_included.outer(always_included)
    expected = functional.gibbs_posterior(projection @ rest, projection @ Y, **PLAIN)
    close = dict(atol=2e-3, rtol=0)
    torch.testing.assert_close(posterior.inclusion[[0, 2, 3]], expected.inclusion, **close)
    torch.testing.assert_close(posterior.mean[[0, 2, 3]], expected.mean, **close)
    assert float(always_included @ (Y - model(X))) == pytest.approx(0, abs=1e-9)
    draws = posterior.draws([1])["coef"]
    assert float(draws.std()) == pytest.approx(float(posterior.std[1]), rel=0.05)
    assert float(draws.quantile(0.95)) == pytest.approx(float(posterior.interval()[1][1]), abs=0.02)


def test_an_included_coefficient_follows_the_temperature_and_not_the_calibration():
    selected, always_included = (
        GibbsAggregator(always_include=a, **PLAIN).fit(X, Y + 2 * X[:, 0]) for a in ([], [0])
    )
    before = always_included.posterior.std
    assert float(before[0] / selected.posterior.std[0]) == pytest.approx(1, abs=0.1)
    assert torch.equal(always_included.calibrate(X, 9 * Y).posterior.std, before)


def test_a_huge_included_effect_does_not_hide_the_noise():
    small, huge = (
        GibbsAggregator(always_include=range(4)).fit(X, Y + a * X[:, 0]) for a in (0, 1e7)
    )
    assert float(huge.posterior.noise_variance / small.posterior.noise_variance) == pytest.approx(1)


@pytest.mark.slow
def test_sgld_agrees_with_exact_given_both():
    settings = dict(always_include=[0], spike_scale=0)
    exact, sgld = (MODELS[name](**settings).fit(X, Y, WEIGHTS) for name in ("exact", "sgld"))
    assert ((sgld.posterior.mean - exact.posterior.mean).abs() < 0.2 * exact.posterior.std).all()


@pytest.mark.slow
@each_model
def test_included_columns_may_be_constant_dependent_or_repeated(make):
    x = torch.cat([X, 2 * X[:, :1], X[:, :1] * 0 + 7, -X[:, :1]], dim=1)
    with pytest.warns(UserWarning, match="cannot be told apart"):
        model = make(always_include=[0, 0, 4, -2]).fit(x, Y)
    assert model.posterior.inclusion[[0, 4, 5, 6]].tolist() == [1, 1, 0, 0]
    expected = make(always_include=[0]).fit(X, Y)
    torch.testing.assert_close(model(x), expected(X), atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore:Target 1. The features fit y")
def test_names_carry_through(tmp_path):
    x, y = pd.DataFrame(X.numpy()[:, :2], columns=["a", "b"]), pd.DataFrame({"u": Y, "v": X[:, 0]})
    model = GibbsAggregator(dictionaries.Polynomial(), always_include=np.array(["a*b"]))
    save(model.fit(x, y), tmp_path / "model.pt")
    posterior = load(tmp_path / "model.pt").posterior
    table = pd.DataFrame(posterior.summary()).set_index(["target", "feature"])
    assert table.loc[("v", "a*b"), "inclusion"] == 1
    assert ("v", ["a"]) in [(each.target, each.names) for each in posterior.credible_sets()]


@pytest.mark.parametrize(
    ("always_include", "weights", "message"),
    [
        (["x9"], None, "no feature 'x9'. In always_include"),
        ([4], None, "index below 4"),
        ([0.5], None, "no feature 0.5"),
        (None, None, "always_include must be a list"),
        (range(4), [1.0] * 3 + [0] * 37, "always_include has 4 columns, but 3 rows"),
        ([], [1.0] * 39 + [-1], r"negative \(-1.0\) in row 39"),
        ([], [0] * 40, "zero in every row"),
        ([], [math.nan] * 40, "sample_weight has the value nan"),
        ([], [1.0] * 39, "each of the 40 rows"),
    ],
)
def test_bad_input_is_named(always_include, weights, message):
    with pytest.raises(ValueError, match=message):
        GibbsAggregator(always_include=always_include).fit(X, Y, weights)
