"""Columns that nearly copy one another, or differ wildly in size, under every estimator."""

import numpy as np
import pytest
import torch

from torch_pacbayes import ConvergenceWarning, ExponentialWeightsAggregator, GibbsAggregator
from torch_pacbayes.dictionaries import Fourier, Polynomial, Spline
from torch_pacbayes.samplers import ProjectedLangevin, Subsets

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")]

ESTIMATORS = {
    "gibbs": lambda backend: GibbsAggregator(sampler=ProjectedLangevin(16, backend=backend)),
    "weights": lambda backend: ExponentialWeightsAggregator(sampler=Subsets(backend=backend)),
    "classes": lambda backend: GibbsAggregator(
        likelihood="bernoulli", sampler=ProjectedLangevin(backend=backend, inclusion_tolerance=None)
    ),
}


def ill_conditioned(generator, n):
    """A condition number of up to 1e16. The signal is in a few columns, or in all directions."""
    left, right = (np.linalg.qr(generator.normal(size=(rows, 6)))[0] for rows in (n, 6))
    x = left * np.logspace(0, -generator.uniform(6, 16), 6) @ right
    return x, x[:, :2].sum(1) if generator.random() < 0.5 else left.sum(1)


def near_copies(generator, n):
    """Four pairs, which agree in 3 to 14 digits. The difference of one pair may matter."""
    x, differences = generator.normal(size=(2, n, 4))
    signal = x[:, 0] - x[:, 1] + generator.integers(2) * differences[:, 0]
    return np.c_[x, x + 10 ** -generator.uniform(3, 14) * differences], signal


def even_spline(x):
    """A far cell leaves nearly all rows between two evenly spaced knots."""
    return Spline().adapt(np.quantile(x, [0, 1], axis=0))


def one_far_cell(generator, n):
    """A basis of an input in which one cell is 1000 to 100,000 times the range of the rest."""
    x = torch.from_numpy(generator.uniform(size=(n, 1)))
    signal, x[0] = np.sin(6 * x[:, 0].numpy()), 10 ** generator.uniform(3, 5)
    basis = [even_spline(x), Fourier(3).adapt(x), Polynomial(4)][generator.integers(3)]
    return basis(x).numpy(), signal


def one_far_row(generator, n):
    """A row in which three columns hold one huge code for a gap."""
    x = generator.normal(size=(n, 8))
    signal, x[0, :3] = x[:, 0] - x[:, 1], 10 ** generator.uniform(4, 10)
    return x, signal


def uneven_scales(generator, n):
    x = generator.normal(size=(n, 8))
    return x * 10 ** generator.uniform(-12, 12, 8), x[:, 0] - x[:, 1]


def wide(generator, n):
    """More columns than rows, all of them within a few digits of five directions."""
    x = generator.normal(size=(30, 5)) @ generator.normal(size=(5, 60))
    x += 10 ** -generator.uniform(1, 12) * generator.normal(size=x.shape)
    return x, x[:, 0] - x[:, 1]


DESIGNS = ill_conditioned, near_copies, one_far_cell, one_far_row, uneven_scales, wide


def problem(estimator, design, seed):
    generator = np.random.default_rng([seed, DESIGNS.index(design)])
    x, signal = design(generator, n=generator.choice([50, 120, 300]))
    signal = (signal - signal.mean()) / signal.std()
    if estimator == "classes":
        return x, (2 * signal + generator.logistic(size=len(x)) > 0).astype(int)
    return x, signal + generator.choice([0.3, 0.01]) * generator.normal(size=len(x))


def fitted_values(model, x, y):
    """The predictions and their posterior variance, and their error over the best constant's."""
    if model.likelihood == "bernoulli":
        chances, shares = model.predict_proba(x).numpy(), np.bincount(y) / len(y)
        lower, upper = model.predict_interval(x, level=0.68)
        loss = np.log(chances[np.arange(len(y)), y]).mean() / (shares @ np.log(shares))
        return chances[:, 1], float((upper - lower).square().mean() / 4), loss
    draws, predictions = model.posterior.draws(), model(x).numpy()
    theta = draws["coef"].flatten(0, 1).numpy()
    variance = ((x - x.mean(0)) @ (theta - theta.mean(0)).T).var(1).mean()
    return predictions, variance, np.square(predictions - y).mean() / y.var()


def check_both_backends(estimator, design, seed):
    """Check one problem. Returns whether both backends converged, and so were compared."""
    x, y = problem(estimator, design, seed)
    fits, diagnostics = [], []
    for backend in ("numba", "torch"):
        model = ESTIMATORS[estimator](backend).fit(x, y)
        posterior = model.posterior
        results = posterior.mean, posterior.std, posterior.inclusion, *model.predict_interval(x)
        assert all(each.isfinite().all() for each in results), (seed, backend)
        fits.append(fitted_values(model, x, y))
        diagnostics.append(posterior.diagnostics)
        assert fits[-1][2] <= 1.05, (seed, backend)
    if not all(each.converged for each in diagnostics):
        return False
    # A converged run has an error under its tolerance, a tenth of the posterior's deviation.
    (first, variance, _), (second, other_variance, _) = fits
    standard_error = 0.1 * np.sqrt(variance + other_variance)
    assert np.sqrt(np.square(first - second).mean()) <= 3 * standard_error + 1e-9, seed
    return True


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_fit_to_a_hard_design_beats_a_constant_and_is_the_same_on_both_backends(estimator):
    # The far cell is the hardest on rounding. On torch, exponential weights seldom converge with a
    # far value, so they get as many seeds of the designs on which they can be compared.
    many = {"gibbs": [one_far_cell], "weights": [one_far_cell, near_copies, uneven_scales, wide]}
    counts = [1 if estimator == "classes" else 8 if d in many[estimator] else 3 for d in DESIGNS]
    compared = [
        check_both_backends(estimator, design, seed)
        for design, count in zip(DESIGNS, counts, strict=True)
        for seed in range(count)
    ]
    assert np.mean(compared) >= 0.5


def sine_with_a_far_cell(value=9999.0, num_inputs=1):
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 1, (300, num_inputs))
    y = np.sin(6 * x[:, 0]) + 0.2 * generator.normal(size=300)
    x[0, 0] = value
    return x, y


def training_error(model, x, y):
    return float(np.square(model(x).numpy() - y).mean())


@pytest.mark.parametrize(
    ("model", "value", "num_inputs"),
    [
        (GibbsAggregator(Spline()), 9999, 1),
        (GibbsAggregator(Spline()), -999_999, 1),
        (GibbsAggregator(Spline()), 9999, 10),
        (GibbsAggregator(Fourier()), 9999, 1),
        (GibbsAggregator(Polynomial(5)), 999, 1),
        (GibbsAggregator(Spline(), likelihood="robust"), 9999, 1),
        (GibbsAggregator(Spline(), sampler=ProjectedLangevin(backend="torch")), 9999, 1),
        (ExponentialWeightsAggregator(Spline()), 9999, 1),
    ],
)
def test_one_far_cell_leaves_the_error_at_the_noise(model, value, num_inputs):
    x, y = sine_with_a_far_cell(value, num_inputs)
    if isinstance(model.dictionary, Spline):
        model.dictionary = even_spline(x)
    assert training_error(model.fit(x, y), x, y) == pytest.approx(0.04, rel=0.2)
    assert model.posterior.diagnostics.converged
    lower, upper = (bound.numpy() for bound in model.predict_interval(x))
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.9, abs=0.05)


def test_the_same_features_as_plain_columns_give_the_same():
    x, y = sine_with_a_far_cell()
    features = even_spline(x)(torch.from_numpy(x)).numpy()
    model = GibbsAggregator().fit(features, y)
    assert training_error(model, features, y) == pytest.approx(0.04, rel=0.2)


def test_a_fit_in_float64_keeps_its_digits_on_float32_rows():
    x, y = sine_with_a_far_cell()
    model, rounded = GibbsAggregator(even_spline(x)).fit(x, y), torch.from_numpy(x).float()
    torch.testing.assert_close(model(rounded), model(x).float(), atol=1e-3, rtol=0)
    bounds = torch.stack(model.predict_interval(x)).float()
    torch.testing.assert_close(
        torch.stack(model.predict_interval(rounded)), bounds, atol=1e-3, rtol=0
    )
    assert model.calibrate(rounded, y).posterior.noise_variance == pytest.approx(0.04, rel=0.2)


def test_weights_on_the_torch_backend_keep_the_best_subset_and_say_so():
    x, y = sine_with_a_far_cell()
    with pytest.warns(ConvergenceWarning, match='too fine for the torch backend.*backend="auto"'):
        model = ExponentialWeightsAggregator(even_spline(x), sampler=Subsets(backend="torch")).fit(
            x, y
        )
    assert training_error(model, x, y) == pytest.approx(0.04, rel=0.2)


@pytest.mark.parametrize("make", [GibbsAggregator, ExponentialWeightsAggregator])
def test_a_fit_rests_on_no_difference_that_its_predictions_would_lose(make):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(200, 4))
    y = x[:, 0] - x[:, 1] + x[:, 3] + 0.1 * generator.normal(size=200)
    x[0, :2], y[0] = 1e10, x[0, 3]
    assert training_error(make().fit(x, y), x, y) < 0.02
    rounded = x.astype(np.float32)
    assert training_error(make().fit(rounded, y), rounded, y) < y.var()


def test_weights_give_no_huge_coefficients_to_the_rounding_between_copies():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(100, 40))
    y = x[:, 0] + generator.normal(size=100)
    model = ExponentialWeightsAggregator().fit(np.c_[x, x.round(8)], y)
    assert model.posterior.mean.abs().max() < 1.5
