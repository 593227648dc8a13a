"""Ordinary inputs that trip up regression libraries, for both estimators and every sampler."""

import math
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, functional
from torch_pacbayes.samplers import SGLD, Exact, ProjectedLangevin, Subsets

from .problems import linear_data
from .sharing import shares_runs

SAMPLERS = {
    "langevin": "langevin",
    "unadjusted": ProjectedLangevin(metropolis=False),
    "exact": "exact",
    "sgld": SGLD(num_chains=16, num_warmup=40, num_steps=80, tolerance=0.2),
    "subsets": "subsets",
}
FEW_STEPS = dict(num_chains=8, num_warmup=6, num_steps=6, tolerance=10.0)
BRIEF_SAMPLERS = {
    "langevin": ProjectedLangevin(**FEW_STEPS),
    "unadjusted": ProjectedLangevin(metropolis=False, **FEW_STEPS),
    "exact": "exact",
    "sgld": SGLD(**FEW_STEPS),
    "subsets": Subsets(**FEW_STEPS),
}
MODELS = [*SAMPLERS, "weights-subsets", "weights-exact"]


@pytest.fixture(params=SAMPLERS)
def sampler(request):
    return SAMPLERS[request.param]


def maker(name, samplers):
    estimator = GibbsAggregator if name in samplers else ExponentialWeightsAggregator
    return lambda: estimator(sampler=samplers[name.removeprefix("weights-")])


@pytest.fixture(params=MODELS)
def make(request):
    return maker(request.param, SAMPLERS)


@pytest.fixture(params=MODELS)
def make_brief(request):
    """For tests of how the data is read, which hold for a run of any length."""
    return maker(request.param, BRIEF_SAMPLERS)


def assert_finite(model, x):
    posterior = model.posterior
    lower, upper = model.predict_interval(x)
    results = [posterior.mean, posterior.std, posterior.inclusion, posterior.intercept, model(x)]
    results += [posterior.noise_variance, *posterior.interval(), *posterior.draws().values()]
    assert all(result.isfinite().all() for result in (*results, lower, upper))
    assert not any(math.isnan(value) for value in vars(posterior.diagnostics).values())
    assert lower.shape == upper.shape == (len(x),)
    assert (lower < upper).all()


@pytest.mark.slow
def test_constant_columns(make):
    x, y = linear_data(30, [1.0, 0.0, 0.0, -1.0])
    x[:, 1], x[:, 2] = 7.0, 0.0
    model = make().fit(x, y)
    assert_finite(model, x)
    assert model.posterior.mean[1:3].tolist() == model.posterior.inclusion[1:3].tolist() == [0, 0]
    assert model.posterior.inclusion[[0, 3]].min() > 0.9


@pytest.mark.slow
def test_a_column_that_is_constant_up_to_rounding(make):
    x, y = (part.float() for part in linear_data(30, [1.0, 0.0]))
    x[:, 1] = torch.where(y > 0, 0.3, torch.tensor(0.3).nextafter(torch.tensor(1.0)))
    assert make().fit(x, y).posterior.inclusion[1] == 0


def test_only_constant_columns(make):
    x, y = linear_data(30, [0.0])
    with pytest.warns(UserWarning, match="Every feature is constant"):
        model = make().fit(x * 0 + 2, y)
    assert_finite(model, x)
    torch.testing.assert_close(model.posterior.noise_variance, y.var())


def test_a_constant_target(make):
    x, y = linear_data(30, np.zeros(4))
    with pytest.warns(UserWarning, match="y is constant"):
        model = make().fit(x, y * 0 + 4)
    assert_finite(model, x)
    assert (model(x) == 4).all()
    lower, upper = model.predict_interval(x)
    assert (upper - lower).max() < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The features fit y")
def test_an_exact_fit(make):
    x, y = linear_data(30, [0.0, 3.0, 0.0, 0.0], noise=0.0)
    model = make().fit(x, y)
    assert_finite(model, x)
    np.testing.assert_allclose(model.posterior.mean, [0, 3, 0, 0], atol=1e-3)
    assert model.posterior.inclusion[1] > 0.99
    # Exponential weights charge a useless feature the same however small the noise is.
    others = 0.01 if isinstance(model, GibbsAggregator) else 0.3
    assert model.posterior.inclusion[[0, 2, 3]].max() < others
    lower, upper = model.predict_interval(x)
    assert (upper - lower).max() < 1e-2


@pytest.mark.slow
@shares_runs
def test_units(make):
    x, y = linear_data(40, [1.0, 0.3, 0.0, 0.0])
    plain = make().fit(x, y).posterior
    for y_unit, x_unit in ((1e7, 1.0), (1e-7, 1.0), (1.0, 1e6)):
        units = torch.tensor([1.0, x_unit, 1.0, 1.0], dtype=torch.float64)
        scaled = make().fit(x * units, y * y_unit).posterior
        torch.testing.assert_close(scaled.inclusion, plain.inclusion, atol=1e-4, rtol=0)
        for first, second in zip(
            (plain.mean, plain.std, *plain.interval()),
            (scaled.mean, scaled.std, *scaled.interval()),
            strict=True,
        ):
            torch.testing.assert_close(second * units / y_unit, first, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_target_shaped_as_a_column(make_brief):
    x, y = linear_data(16, [1.0, 0.0, -1.0])
    flat, column = make_brief().fit(x, y), make_brief().fit(x, y[:, None])
    assert torch.equal(flat.posterior.mean, column.posterior.mean)
    assert flat(x).shape == flat.predict_interval(x)[0].shape == (16,)
    assert column(x).shape == column.predict_interval(x)[0].shape == (16, 1)


@pytest.mark.slow
def test_dependent_columns(make):
    x, y = linear_data(20, [2.0, 0.0, 1.0, 0.0, 0.0], noise=0.2)
    x[:, 1], x[:, 4] = x[:, 0], x[:, 2] + x[:, 3]
    model = make().fit(x, y)
    assert_finite(model, x)
    posterior = model.posterior
    limit = 5 * posterior.diagnostics.inclusion_error + 0.005
    assert abs(posterior.inclusion[0] - posterior.inclusion[1]) < limit
    assert abs(posterior.mean[0] - posterior.mean[1]) < 0.35 * posterior.std[0]
    assert float(posterior.mean[:2].sum()) == pytest.approx(2, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(6, 11), (6, 1), (2, 3)])
@shares_runs
def test_tiny_tables(make, shape):
    x, y = linear_data(shape[0], np.ones(shape[1]))
    model = make().fit(x, y)
    assert_finite(model, x[:3])
    assert_finite(model, x[:1])


@pytest.mark.slow
def test_no_likelihood_gives_the_prior(sampler):
    x, y = linear_data(10, np.zeros(3))
    posterior = functional.gibbs_posterior(
        x, y, inverse_temperature=1e-8, radius=1.0, size_ratio=0.5, sampler=sampler
    )
    np.testing.assert_allclose(posterior.inclusion, 11 / 45, atol=0.02)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_value_that_is_not_finite_is_named(make, value):
    x, y = linear_data(10, np.zeros(3))
    bad_x, bad_y = x.clone(), y.clone()
    bad_x[4, 2] = bad_y[7] = value
    with pytest.raises(ValueError, match=f"x has the value {value} in row 4, column 2"):
        make().fit(bad_x, y)
    with pytest.raises(ValueError, match="row 4, column 'c'"):
        make().fit(bad_x, y, feature_names=["a", "b", "c"])
    with pytest.raises(ValueError, match=f"y has the value {value} in row 7"):
        make().fit(x, bad_y)


def test_columns_are_matched_by_name(make_brief):
    x, y = linear_data(20, [1.0, 2.0, 3.0])
    frame = pd.DataFrame(x.numpy(), columns=["a", "b", "c"])
    model = make_brief().fit(frame, pd.Series(y.numpy()))
    shuffled = frame[["c", "a", "b"]].assign(note="text")
    torch.testing.assert_close(model(shuffled), model(x))
    torch.testing.assert_close(model.predict_interval(shuffled), model.predict_interval(x))
    with pytest.raises(ValueError, match="'b', which the input lacks"):
        model(frame[["a", "c"]])


@pytest.mark.parametrize("writeable", [True, False])
def test_the_callers_arrays_are_left_alone(make_brief, writeable):
    x, y = (part.numpy() + 5 for part in linear_data(20, [1.0, 0.0]))
    x.flags.writeable = y.flags.writeable = writeable
    before = x.tobytes(), y.tobytes()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = make_brief().fit(x, y)
        model(x[::-1])
        model.predict_interval(x)
    assert (x.tobytes(), y.tobytes()) == before


@pytest.mark.slow
def test_integers_and_booleans_are_numbers(make_brief):
    x = np.random.default_rng(0).integers(0, 2, (30, 3))
    y = 3 * x[:, 0] + np.arange(30) % 2
    expected = make_brief().fit(x * 1.0, y * 1.0)(x * 1.0)
    for dtype in (bool, np.uint8, np.int64):
        assert torch.equal(make_brief().fit(x.astype(dtype), y)(x.astype(dtype)), expected), dtype


@pytest.mark.slow
def test_indicators_that_never_change(make):
    model = make()
    x, y = linear_data(200, [100.0] + [0.0] * (7 if isinstance(model.sampler, Exact) else 29))
    model.fit(x, y)
    assert_finite(model, x)
    assert model.posterior.diagnostics.converged


@pytest.mark.slow
def test_global_state_is_left_alone(make):
    def snapshot():
        streams = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        return streams, torch.get_default_dtype(), torch.get_num_threads()

    x, y = linear_data(20, [1.0, 0.0])
    before = snapshot()
    assert_finite(make().fit(x, y), x)
    assert snapshot() == before
