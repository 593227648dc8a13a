"""Conformal intervals, the log of y, and what happens far from the training rows."""

import numpy as np
import pytest
import torch
from torch.optim.swa_utils import AveragedModel

from torch_pacbayes import (
    ExponentialWeightsAggregator,
    GibbsAggregator,
    GibbsLinear,
    ModelWarning,
    load,
    save,
)
from torch_pacbayes.sklearn import PACBayesRegressor

from .problems import linear_data
from .test_format_1 import PYTHON
from .test_format_1 import X as STORED_X
from .test_format_1 import Y as STORED_Y

pytestmark = pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")
X, Y = linear_data(8000, [2.0, -1.0, 0.0])
SIGNAL = X @ X.new_tensor([2.0, -1.0, 0.0])
NOISE = Y - SIGNAL
TRAIN, HELD_OUT, TEST = slice(1000), slice(1000, 4000), slice(4000, None)


def quick(y, rows=TRAIN, **settings):
    return ExponentialWeightsAggregator(sampler="exact", **settings).fit(X[rows], y[rows])


def covered(model, x, y, *arguments):
    lower, upper = model.predict_interval(x, *arguments)
    return ((lower <= y) & (y <= upper)).double()


@pytest.mark.slow
def test_conformal_intervals_hold_at_any_level_under_heavy_tails():
    y = SIGNAL + torch.from_numpy(np.random.default_rng(0).standard_t(2, 8000))
    with pytest.warns(ModelWarning):
        model = quick(y, likelihood="gaussian")
    assert covered(model, X[TEST], y[TEST], 0.5).mean() > 0.7
    model.calibrate(X[HELD_OUT], y[HELD_OUT], method="conformal")
    for level in (0.5, 0.9, 0.99):
        error = (level * (1 - level) * (1 / 3000 + 1 / 4000)) ** 0.5
        assert abs(covered(model, X[TEST], y[TEST], level).mean() - level) < 3 * error


@pytest.mark.slow
def test_their_width_follows_the_noise():
    y = SIGNAL + NOISE * (SIGNAL / 3).exp()
    with pytest.warns(ModelWarning):
        model, order = quick(y, likelihood="gaussian"), SIGNAL[TEST].argsort()
    assert covered(model, X[TEST], y[TEST])[order[-400:]].mean() < 0.65
    model.calibrate(X[HELD_OUT], y[HELD_OUT], method="conformal")
    tenths = covered(model, X[TEST], y[TEST])[order].view(10, -1).mean(1)
    assert tenths.min() > 0.8 and tenths[:-1].mean() < 0.93


@pytest.mark.parametrize(("level", "count"), [(0.9, 9), (0.8, 8), (0.75, 8), (0.5, 5)])
def test_the_finite_sample_coverage_is_exact(level, count):
    """Of ten rows, each left out in turn, ⌈10·level⌉ are covered by the other nine."""
    model, x, y = quick(Y), X[TEST][:10], Y[TEST][:10]
    hits = [
        covered(model.calibrate(x[rest], y[rest], method="conformal"), x[~rest], y[~rest], level)
        for rest in ~torch.eye(10, dtype=torch.bool)
    ]
    assert sum(hits) == count


def test_too_few_rows_for_a_level_and_an_unknown_method_are_refused():
    model = quick(Y).calibrate(X[TEST][:30], Y[TEST][:30], method="conformal")
    with pytest.raises(ValueError, match=r"at least 99 held-out rows.*given 30"):
        model.predict_interval(X[:1], 0.99)
    with pytest.raises(ValueError, match='"gaussian" or "conformal"'):
        model.calibrate(X, Y, method="split")


@pytest.mark.slow
def test_weights_and_several_targets():
    weights = torch.rand(8000, dtype=torch.float64) ** 2 + 0.01
    y = torch.stack([SIGNAL + NOISE / weights.sqrt(), 100 * NOISE.flip(0) / weights.sqrt()], 1)
    model = ExponentialWeightsAggregator(sampler="exact").fit(X[TRAIN], y[TRAIN], weights[TRAIN])
    model.calibrate(X[HELD_OUT], y[HELD_OUT], weights[HELD_OUT], method="conformal")
    hits = covered(model, X[TEST], y[TEST], 0.9, weights[TEST])
    for half in (weights[TEST] < 0.25, weights[TEST] >= 0.25):
        assert (hits[half].mean(0) - 0.9).abs().max() < 0.03


@pytest.mark.slow
def test_a_calibration_is_saved_and_lasts_until_the_next_one_or_a_fit(tmp_path):
    def bounds(model):
        return torch.stack(model.predict_interval(X[:3]))

    model = quick(Y.exp(), target_transform="log")
    own = bounds(model)
    conformal = bounds(model.calibrate(X[:50], (3 * Y[:50]).exp(), method="conformal"))
    assert (conformal[1] > 2 * own[1]).all()
    save(model, tmp_path / "model.pt")
    other = ExponentialWeightsAggregator(target_transform="log")
    other.load_state_dict(model.state_dict())
    assert torch.equal(bounds(load(tmp_path / "model.pt")), conformal)
    assert torch.equal(bounds(other), conformal)
    torch.testing.assert_close(bounds(model.calibrate(X, Y.exp())), own, rtol=0.1, atol=0)
    other.sampler = "exact"
    assert torch.equal(bounds(other.fit(X[TRAIN], Y[TRAIN].exp())), own)


def test_a_model_of_release_1_takes_a_conformal_calibration():
    model = load(PYTHON / "targets.pt")
    model.calibrate(STORED_X[:39], STORED_Y[:39], method="conformal")
    hits = covered(model, STORED_X[:39], STORED_Y[:39], 0.51).sum(0)
    assert ((hits >= 20) & (hits <= 21)).all()  # the row that sets the bound may round either way


def test_a_log_gives_the_fit_to_log_y_in_the_units_of_y():
    plain, model = quick(Y), quick(Y.exp(), target_transform="log")
    torch.testing.assert_close(model.posterior.mean, plain.posterior.mean)
    torch.testing.assert_close(model(X[:50]), plain(X[:50]).exp())
    bounds = [each.exp() for each in plain.predict_interval(X[:50])]
    torch.testing.assert_close(list(model.predict_interval(X[:50])), bounds)
    assert abs((model(X[TEST]) < Y[TEST].exp()).double().mean() - 0.5) < 0.04  # the median


@pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")
def test_one_extreme_row_does_not_explode_a_log():
    y, far = Y[:100].exp(), X.new_tensor([[400.0, 0, 0]])
    layer = GibbsLinear(3, target_transform="log").fit(X[:100], y)
    regressor = PACBayesRegressor(target_transform="log").fit(X[:100].numpy(), y.numpy())
    for predict in (layer, torch.jit.script(layer), regressor.predict):
        assert predict(far).item() == pytest.approx(1.25 * y.max())
    lower, upper = layer.predict_interval(far)
    assert lower < y.min() and y.max() * 1e6 < upper < torch.inf


def test_the_layer_trains_on_the_log():
    plain, layer = GibbsLinear(3), GibbsLinear(3, target_transform="log")
    for _ in range(3):
        torch.testing.assert_close(
            layer.loss(X[:64], Y[:64].exp(), 64), plain.loss(X[:64], Y[:64], 64)
        )
    torch.testing.assert_close(layer.eval()(X[:5]), plain.eval()(X[:5]).exp())


@pytest.mark.parametrize("starts_fitted", [False, True])
def test_the_ceiling_is_learned_by_loss_and_survives_averaging(starts_fitted):
    x, y, layer = X[:200], 1000 * Y[:200].exp(), GibbsLinear(3, target_transform="log")
    average = AveragedModel(layer.fit(x, y) if starts_fitted else layer, use_buffers=True)
    if starts_fitted:
        average.update_parameters(layer)
    for _ in range(30):
        layer.loss(x, y, 200)
        average.update_parameters(layer)
    assert (average(x) / layer(x)).log().abs().median() < 0.3
    assert average(400 * x.abs()[:1] * x.new_tensor([1, 0, 0])).item() == pytest.approx(
        1.25 * y.max()
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ties_in_y_are_not_lost_to_rounding(dtype):
    for seed in range(5):
        generator = np.random.default_rng(seed)
        x = torch.tensor(generator.integers(0, 2, (2000, 1)), dtype=dtype)
        y = 3 * x[:, 0] + torch.tensor(generator.choice([1, 2, 7], 2000))
        model = ExponentialWeightsAggregator(sampler="exact", target_transform="log")
        model.fit(x[:500], y[:500]).calibrate(x[500:1000], y[500:1000], method="conformal")
        assert covered(model, x[1000:], y[1000:]).mean() >= 0.9


def test_the_log_of_a_target_that_is_not_positive_names_the_row():
    y, weights = Y[:100].exp(), torch.ones(100)
    model = quick(y, slice(100), target_transform="log")
    y[77], weights[77] = 0, 0
    batches = list(zip(X[:100].split(30), y.split(30), strict=True))
    for call in (lambda: model.fit(iter(batches)), lambda: model.calibrate(X[:100], y)):
        with pytest.raises(ValueError, match="y is 0 in row 77 "):
            call()
    assert model.fit(X[:100], y, weights)(X[:1]) > 0
    model.target_transform = None
    with pytest.raises(ValueError, match="holds a fit made on log y"):
        model(X[:1])
    with pytest.raises(ValueError, match='None or "log"'):
        GibbsAggregator(target_transform="sqrt")


def test_copies_that_share_an_effect_are_not_clamped():
    generator = np.random.default_rng(0)
    t = generator.uniform(0, 1, (100, 1))
    model = GibbsAggregator().fit(t * [1, 2, 3, 4], 3 * t[:, 0] + 0.1 * generator.normal(size=100))
    far = [[10.0, 20.0, 30.0, 40.0]]
    lower, upper = model.predict_interval(far, 0.99)
    assert model.posterior.inclusion.max() < 0.5
    assert 28 < lower < 30 < upper < 32 and abs(model(far) - 30) < 1


def test_an_unlikely_neighbour_of_an_effect_is_still_clamped():
    x, y = linear_data(400, [2.0, *[0.0] * 19], correlation=0.85)
    model, far = GibbsAggregator().fit(x, y), x.new_zeros(1, 20)
    far[0, 1] = 1e6
    assert abs(model(far)) < 1 < abs(far @ model.posterior.mean)


@pytest.mark.parametrize("method", ["gaussian", "conformal"])
def test_an_interval_widens_where_a_clamp_acts(method):
    far = X.new_tensor([[0.0, 0, 1000]])
    model = GibbsAggregator().fit(X[:100], Y[:100]).calibrate(X[TEST], Y[TEST], method=method)
    clamped, (lower, upper) = model(far), model.predict_interval(far)
    model.extrapolation_margin = None
    assert abs(model(far) - clamped) > 5
    assert lower < model(far) < upper
