"""The check of the model after a fit: it names each fault that is left, or is quiet."""

import warnings

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, ModelWarning
from torch_pacbayes.dictionaries import Polynomial
from torch_pacbayes.samplers import SGLD

from .problems import linear_data

pytestmark = pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
X, Y = (each.numpy() for each in linear_data(400, [2.0, -1.0, 0.0]))
SIGNAL = X @ [2.0, -1.0, 0.0]
NOISE = Y - SIGNAL


def quick(**settings):
    return ExponentialWeightsAggregator(sampler="exact", likelihood="gaussian", **settings)


def said(model, *data):
    """All that a fit's `ModelWarning`s say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        model.fit(*data)
    assert all(each.filename == __file__ for each in caught if each.category is ModelWarning)
    return "\n".join(str(each.message) for each in caught if each.category is ModelWarning)


def changed(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


@pytest.mark.slow
@pytest.mark.parametrize("num_rows", [20, 100, 2000])
def test_gaussian_noise_seldom_warns(num_rows):
    problems = (linear_data(num_rows, [1.0, -0.5, 0.0], seed=seed) for seed in range(40))
    assert sum(bool(said(quick(), *each)) for each in problems) <= 2


def test_weights_that_are_right_and_an_exact_fit_do_not_warn():
    weights = np.exp(-SIGNAL)
    assert said(quick(), X, SIGNAL + NOISE / np.sqrt(weights), weights) == ""
    with pytest.warns(UserWarning, match="floor|exact"):
        warnings.simplefilter("error", ModelWarning)
        quick().fit(X, SIGNAL)


@pytest.mark.parametrize(
    ("y", "fault"),
    [
        (changed(Y, 17, 1000 * Y[17]), "See row 17 (counting from 0)"),
        (SIGNAL + NOISE * np.abs(np.roll(NOISE, 1)), "auto"),
        (SIGNAL + NOISE * np.exp(SIGNAL / 3), "larger in some rows"),
        (SIGNAL + np.abs(NOISE), "far from Gaussian"),
        (1.0 * (Y > 2), ""),
    ],
    ids=["outlier", "tails", "growing", "skew", "binary"],
)
def test_a_gaussian_fit_names_its_fault_and_the_default_has_none(y, fault):
    (line,) = said(quick(), X, y).splitlines()
    assert fault in line and 'likelihood="auto"' in line
    assert said(ExponentialWeightsAggregator(sampler="exact"), X, y) == ""


def test_the_check_is_of_the_log_if_that_is_fitted():
    assert said(quick(target_transform="log"), X, np.exp(Y)) == ""


@pytest.mark.parametrize("source", ["arrays", "one pass", "shuffled", "a dictionary", "sgld"])
def test_a_row_is_found_among_many_and_keeps_its_number(source):
    x, y = linear_data(30_000, [2.0, -1.0, 0.0])
    weights = (torch.arange(30_000) % 7 > 0).double()
    y[25_000] += 100
    model, data = (
        quick(dictionary=Polynomial(1) if source == "a dictionary" else None),
        (x, y, weights),
    )
    if source == "one pass":
        data = [zip(*(each.split(500) for each in data), strict=True)]
    elif source == "shuffled":
        data = [DataLoader(TensorDataset(*data), 500, shuffle=True)]
    elif source == "sgld":
        model = GibbsAggregator(sampler=SGLD(512, 4, 4, 40), likelihood="gaussian")
    assert "See row 25000 " in said(model, *data)


def test_each_target_is_checked_on_its_own():
    (line,) = said(quick(), X, np.column_stack([Y, changed(Y, 3, 500)])).splitlines()
    assert line.startswith("Target 1: 1 row")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "fault"),
    [
        (changed(Y, 17, 9.97e36), "See row 17 "),
        (np.maximum(Y, 3), "of the rows for outliers"),
        (1.0 * (Y > 3), "of the rows for outliers"),
    ],
    ids=["a fill value", "ties", "classes"],
)
def test_a_robust_fit_says_where_it_fails(y, fault):
    assert fault in said(GibbsAggregator(likelihood="robust"), X, y)


@pytest.mark.slow
def test_a_polynomial_of_float32_years_warns():
    years = np.random.default_rng(0).uniform(1990, 2020, (400, 1))
    y = ((years[:, 0] - 2005) / 8) ** 3 + NOISE
    assert "float64" in said(GibbsAggregator(Polynomial(3)), years.astype("float32"), y)
    assert "float64" not in said(GibbsAggregator(Polynomial(3)), years, y)


def test_a_constant_y_has_only_its_own_warning():
    with pytest.warns(UserWarning, match="constant") as caught:
        quick().fit(X, np.full(400, 0.1))
    assert len(caught) == 1


def test_an_outlier_is_seen_beside_a_huge_signal():
    y = 1e4 * X[:, 0] + 0.001 * NOISE
    assert "See row 7 " in said(
        GibbsAggregator(likelihood="gaussian"), X, changed(y, 7, y[7] + 0.2)
    )


def test_a_held_out_row_that_decides_a_calibration_is_named():
    model, y = quick().fit(X[:300], Y[:300]), changed(Y[300:], 9, 500)
    with pytest.warns(ModelWarning, match='One held-out row.*row 9 .*"conformal"'):
        model.calibrate(X[300:], y)
    with warnings.catch_warnings(action="error"):
        model.calibrate(X[300:], y, method="conformal").calibrate(X[300:], Y[300:])


def test_a_warning_that_is_made_an_error_leaves_the_model_as_it_was():
    before = (model := quick().fit(X, Y))(X)
    with warnings.catch_warnings(action="error"), pytest.raises(ModelWarning):
        model.fit(X, changed(Y, 3, 500))
    assert torch.equal(model(X), before)
