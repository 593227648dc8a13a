"""The default likelihood: what it learns of the noise, what it mends, and what it leaves alone."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, stats
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import (
    ExponentialWeightsAggregator,
    GibbsAggregator,
    GibbsLinear,
    ModelWarning,
    datasets,
    load,
    save,
)
from torch_pacbayes.dictionaries import Hinges, Polynomial
from torch_pacbayes.samplers import SGLD, ProjectedLangevin, Subsets
from torch_pacbayes.sklearn import PACBayesRegressor

from . import reference
from .internals import (
    FAINT_ODDS,
    LEFT_OUT_DRAWS,
    MOST_RANDOM_ROWS,
    ChainRun,
    left_out_errors,
    make_target,
    shuffled_square,
    summary_of,
)
from .problems import linear_data

pytestmark = pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
TRUTH = np.array([2.0, -1.0, 0.0, 0.0])
X, Y = (each.numpy() for each in linear_data(4400, TRUTH))
SIGNAL, NOISE = X @ TRUTH, Y - X @ TRUTH
TRAIN, TEST = slice(400), slice(400, None)


def quick(**settings):
    return ExponentialWeightsAggregator(sampler="exact", **settings)


def mended(model):
    return {each.kind: each.rows for each in summary_of(model).mended}


def changed(values, rows, value):
    return np.where(np.isin(np.arange(len(values)), rows), value, values)


def covered(model, x, y, level=0.9, **options):
    lower, upper = (bound.numpy() for bound in model.predict_interval(x, level, **options))
    return (lower <= y) & (y <= upper)


def risk(model, x=X[TEST], mean=SIGNAL[TEST]):
    return np.square(model(x).numpy() - mean).mean()


# Each part against something independent.


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"spike_scale": 0.3}, {"always_include": [0]}, {"radius": 1.2}]
)
def test_left_out_errors_are_those_of_refitting_without_each_row(settings, monkeypatch):
    x, y = linear_data(16, [1.0, 0.5, 0.0, 0.3], noise=0.6, correlation=0.4, seed=1)
    weights, refitted = torch.linspace(0.5, 2, 16).double(), torch.zeros(16).double()
    settings = dict(sampler="exact", likelihood="gaussian", standardize=False, **settings)
    for row in range(16):
        model = GibbsAggregator(**settings, extrapolation_margin=None)
        refitted[row] = y[row] - model.fit(x, y, weights * (torch.arange(16) != row))(x)[row]
    for constant in LEFT_OUT_DRAWS:
        monkeypatch.setattr(*constant, 2**21)
    monkeypatch.setattr(*LEFT_OUT_DRAWS[0], 4096)
    errors = left_out_errors(GibbsAggregator(**settings), x, y, weights)

    def gap(found):
        return float((found - refitted).norm() / refitted.norm())

    # The draws leave a gap of about 0.01, and the Gaussian stand-in for the slab's prior 0.03. The
    # fit's own residuals have one of 0.3 or more.
    assert gap(errors) < 0.05
    monkeypatch.setattr(
        torch.Tensor,
        "softmax",
        lambda self, dim: torch.softmax(self * (self.ndim != 2 or dim != 0), dim),
    )
    assert gap(left_out_errors(GibbsAggregator(**settings), x, y, weights)) > 0.05  # equal weights


@pytest.mark.parametrize("num_rows", [2, 6, 300])
def test_the_shuffled_z_bounds_the_tail_that_shuffling_gives(num_rows):
    generator = np.random.default_rng(0)
    errors = generator.lognormal(size=600)
    errors, x = errors - errors.mean(), (np.arange(600) < num_rows) - num_rows / 600
    scores = generator.choice(errors, (20_000, 600)) @ x
    score = np.quantile(scores, 0.998)
    bound = np.exp(-shuffled_square(x, errors, score) / 2)
    assert 0.002 < bound < 0.1  # Chernoff's bound lacks a factor of about z·√(2π)
    gaussian = np.exp(-(score**2) / scores.var() / 2)
    assert (gaussian < 0.002) == (num_rows < 300)  # which is no bound for a rare column


@pytest.mark.slow
def test_the_inclusion_is_taken_under_a_faint_spike(monkeypatch):
    monkeypatch.setattr(*FAINT_ODDS, 1.0)  # so that it shows in six rows
    x, y = linear_data(6, [0.7, -0.4], noise=0.7, seed=2)
    levels = make_target(x, y).risk.spike_variances.numpy()
    faint = levels[1:][levels[1:] * float(x.square().sum(0).mean()) <= 1]
    least_radius = float((y.square().mean() / x.square().mean()).sqrt())
    draws, _ = reference.gibbs_with_learned_settings(
        x, y, least_radius, np.r_[0 * faint, faint], count=3_000_000
    )
    expected, error = draws.expect(draws.slab != 0)

    def gap(**settings):
        model = GibbsAggregator(standardize=False, fit_intercept=False, **settings).fit(x, y)
        return np.abs(model.posterior.inclusion.numpy() - expected).max()

    assert len(faint) and np.max(error) < 0.0025
    assert gap(sampler="exact") < 0.006 < gap(sampler="exact", likelihood="gaussian")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_chains_match_exact_under_a_faint_spike_and_learned_weights(backend, monkeypatch):
    monkeypatch.setattr(*FAINT_ODDS, 1.0)
    x, y = linear_data(30, [0.5, 0.3, -0.3, 0.3, 0.2, -0.2], seed=3)
    y[4] = 1e3
    sampler = ProjectedLangevin(128, 100, 20, backend=backend)
    exact, chains = (GibbsAggregator(sampler=each).fit(x, y) for each in ("exact", sampler))
    assert mended(exact) == mended(chains) == {"set_aside": (4,)}
    # Over 6000 draws give the inclusion, for which 0.03 is about four standard errors.
    assert (exact.posterior.inclusion - chains.posterior.inclusion).abs().max() < 0.03
    assert ((exact.posterior.mean - chains.posterior.mean) / exact.posterior.std).abs().max() < 0.1


@pytest.mark.slow
def test_each_target_gets_the_least_squares_fit_without_its_own_mistakes(tmp_path):
    x, weights = X[:60] + 5, np.linspace(0.5, 2, 60)
    clean = x @ TRUTH + NOISE[:60] / np.sqrt(weights)
    y = np.column_stack([changed(clean, [3], 1e9), clean, changed(clean, [8, 50], -1e4)])
    save(GibbsAggregator(always_include=range(4)).fit(x, y, weights), tmp_path / "model.pt")
    model, design = load(tmp_path / "model.pt"), np.c_[np.ones(60), x]
    posterior = model.posterior
    assert posterior.outlier_probability.nonzero().tolist() == [[0, 3], [2, 8], [2, 50]]
    assert "Target 2: The fit set aside 2" in str(posterior)
    for t, kept in enumerate(weights * (1 - posterior.outlier_probability.numpy())):
        inverse, dof = np.linalg.inv(design.T * kept @ design), np.count_nonzero(kept) - 5
        fit = inverse @ (design.T * kept @ clean)
        variance = kept @ (clean - design @ fit) ** 2 / dof
        errors = np.sqrt(variance * inverse.diagonal() * dof / (dof - 2))
        np.testing.assert_allclose([posterior.intercept[t], *posterior.mean[t]], fit, atol=1e-5)
        np.testing.assert_allclose(model(x)[:, t], design @ fit, atol=1e-5)
        np.testing.assert_allclose(posterior.noise_variance[t], variance, rtol=1e-3)
        np.testing.assert_allclose(posterior.std[t], errors[1:], rtol=0.02)
        np.testing.assert_allclose(
            posterior.interval()[1][t] - posterior.mean[t], 1.65 * errors[1:], rtol=0.06
        )
        intercepts = posterior.draws()["intercept"][..., t]
        assert abs(intercepts.mean() - fit[0]) < 0.1 * errors[0]
        assert float(intercepts.std()) == pytest.approx(errors[0], rel=0.06)


# Clean data, and the paper.


def test_clean_data_get_the_first_pass_and_the_posteriors_own_intervals(monkeypatch):
    starts, start = [], ChainRun.__init__
    monkeypatch.setattr(ChainRun, "__init__", lambda *a: starts.append(1) or start(*a))
    auto, plain = (
        GibbsAggregator(spike_scale=0, likelihood=each).fit(X[TRAIN], Y[TRAIN])
        for each in ("auto", "gaussian")
    )
    assert len(starts) == 2 and not mended(auto)
    torch.testing.assert_close(
        auto.predict_interval(X[:50]), plain.predict_interval(X[:50]), atol=0, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("num_rows", [20, 100, 2000])
def test_gaussian_noise_is_seldom_mended(num_rows):
    problems = (linear_data(num_rows, [1.0, -0.5, 0.0], seed=seed) for seed in range(40))
    assert sum(bool(mended(quick().fit(*each))) for each in problems) <= 2


@pytest.mark.parametrize("settings", [{"noise_variance": 1.0}, {"inverse_temperature": 100.0}])
def test_the_papers_own_settings_learn_nothing(settings):
    y = changed(Y[TRAIN], [17], 1e4)
    with pytest.warns(ModelWarning, match="See row 17"):
        auto, plain = (
            quick(likelihood=each, **settings).fit(X[TRAIN], y) for each in ("auto", "gaussian")
        )
    torch.testing.assert_close(auto.state_dict(), plain.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
def test_many_independent_features_do_not_pass_noise_off_as_a_spike():
    problems = [datasets.sparse_linear(100, 1000, 5, seed=seed) for seed in range(8)]
    shares = [
        GibbsAggregator().fit(each.x, each.y).posterior.noise_variance
        / (each.y - each.x @ each.coefficients).var()
        for each in problems
    ]
    assert np.mean(shares) == pytest.approx(1, abs=0.06)


# Mistakes.

MODELS = {
    "gibbs": GibbsAggregator,
    "exact": lambda: GibbsAggregator(sampler="exact"),
    "torch": lambda: GibbsAggregator(sampler=Subsets(8, 10, 10, backend="torch")),
    "sgld": lambda: GibbsAggregator(sampler=SGLD(128, 8, 40, 40)),
    "a fixed ball": lambda: GibbsAggregator(radius=5.0, sampler=ProjectedLangevin(16, 20)),
    "no intercept": lambda: GibbsAggregator(fit_intercept=False, standardize=False),
    "weights": ExponentialWeightsAggregator,
    "a layer": lambda: GibbsLinear(4, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_sampler_sets_a_mistyped_y_aside(name):
    model = MODELS[name]().fit(X[TRAIN], changed(Y[TRAIN], [17], 1e4))
    assert mended(model) == {"set_aside": (17,)}
    assert np.square(model(X[TEST]).numpy().ravel() - SIGNAL[TEST]).mean() < 0.03
    assert float(model.posterior.noise_variance) == pytest.approx(NOISE[TRAIN].var(), rel=0.05)


@pytest.mark.parametrize("values", [[30], [-1e9], [9.97e36], [1e12, -1e6, 1e3, 40]])
def test_mistakes_of_any_size_give_the_clean_fit(values):
    y, rows = Y[TRAIN].copy(), np.arange(len(values)) * 50
    y[rows] = values
    model = quick().fit(X[TRAIN], y)
    clean = quick().fit(np.delete(X[TRAIN], rows, 0), np.delete(y, rows))
    assert mended(model) == {"set_aside": tuple(rows)}
    torch.testing.assert_close(model(X), clean(X), atol=0.01, rtol=0)
    assert covered(model, X[TEST], Y[TEST]).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
def test_gross_outliers_among_few_rows_do_not_hide_the_signal():
    risks = []
    for seed in range(4):
        data = datasets.sparse_linear(100, 1000, 5, seed=seed)
        model = GibbsAggregator().fit(
            data.x, data.y + 20 * (torch.arange(100) < 5) * (-1) ** torch.arange(100)
        )
        risks.append(risk(model, data.x_test, data.signal_test.numpy()))
        assert sorted(mended(model)["set_aside"]) == [0, 1, 2, 3, 4]
    assert np.mean(risks) < 0.14


def test_a_mistake_is_found_in_counts_beside_a_huge_signal_and_behind_a_log():
    counts = np.random.default_rng(0).poisson(0.7, 400).astype(float)
    sharp = 1e4 * X[TRAIN, 0] + 0.1 * NOISE[TRAIN]
    for y, settings in (
        (changed(counts, [7], 999), {}),
        (changed(sharp, [7], sharp[7] + 5), {}),
        (changed(np.exp(Y[TRAIN] / 4), [7], 1e9), {"target_transform": "log"}),
    ):
        assert mended(quick(**settings).fit(X[TRAIN], y))["set_aside"] == (7,)


@pytest.mark.slow
@pytest.mark.parametrize("is_whole", [True, False], ids=["all rows kept", "a sample kept"])
@pytest.mark.parametrize(
    "source", ["arrays", "sparse", "shuffled", "a dictionary", "sgld", "one pass"]
)
def test_every_source_is_mended_and_its_rows_keep_their_numbers(source, is_whole, monkeypatch):
    if not is_whole:
        for constant in MOST_RANDOM_ROWS:
            monkeypatch.setattr(*constant, 1000)
    weights = torch.arange(4400.0) % 7
    y = SIGNAL + NOISE * np.exp(X[:, 2] / 2) / weights.clamp_min(1).sqrt().numpy()
    data = [torch.from_numpy(X), torch.from_numpy(changed(y, [4000], 1e9)), weights]
    model = quick(dictionary=Polynomial(1) if source == "a dictionary" else None)
    if source == "one pass":
        data = [zip(*(each.split(500) for each in data), strict=True)]
    elif source == "shuffled":
        data = [DataLoader(TensorDataset(*data), 500, shuffle=True)]
    elif source == "sparse":
        data[0] = sparse.csr_array(X)
    elif source == "sgld":
        model = GibbsAggregator(sampler=SGLD(512, 8, 40, 40))
    if source == "one pass" and not is_whole:
        with pytest.warns(ModelWarning, match="only a sample.*See row 4000 .*DataLoader"):
            model.fit(*data)
    else:
        assert mended(model.fit(*data)) == {"set_aside": (4000,), "uneven_noise": ()}
    assert risk(model) < 0.003
    inside = covered(model, X, y, sample_weight=weights.clamp_min(1))[np.argsort(X[:, 2])]
    assert all(0.85 < each.mean() < 0.95 for each in np.array_split(inside, 4))


@pytest.mark.parametrize("num_rows", [2, 3, 6])
@pytest.mark.parametrize("has_typo", [False, True])
def test_a_rare_categorys_effect_is_not_thrown_away(num_rows, has_typo):
    x = pd.DataFrame(X[TRAIN]).add_prefix("x").assign(tile=np.arange(400) < num_rows)
    y = changed(Y[TRAIN] - 30 * x["tile"], [99] * has_typo, 1e4)
    model = GibbsAggregator().fit(x, y)
    assert mended(model).get("set_aside", ()) == (99,) * has_typo
    assert float(model.posterior.mean[4]) == pytest.approx(-30, abs=2.5)


@pytest.mark.slow
@pytest.mark.parametrize(("num_rows", "effect"), [(2, 100), (3, 12), (3, 20), (3, 100), (5, 20)])
def test_nor_is_it_discounted_under_skewed_noise(num_rows, effect):
    x = np.column_stack([X[TRAIN], np.arange(400) < num_rows])
    posterior = (
        GibbsAggregator().fit(x, x[:, 0] + effect * x[:, 4] + NOISES["lognormal"][TRAIN]).posterior
    )
    assert posterior.inclusion[[0, 4]].min() > 0.95


def test_a_typo_is_not_taken_for_the_effect_of_a_column_that_only_its_row_has():
    x = np.column_stack([X[TRAIN], np.arange(400) == 5])
    model = GibbsAggregator().fit(x, changed(Y[TRAIN], [5], 1e4))
    assert mended(model) == {"set_aside": (5,)} and abs(model.posterior.mean[4]) < 1


@pytest.mark.parametrize("most_rows", [9999, 300], ids=["all rows kept", "a sample kept"])
@pytest.mark.parametrize("kind", ["moved", "zeros", "rebates"])
def test_a_part_of_y_that_lies_apart_stays_in_the_mean_and_the_intervals(
    kind, most_rows, monkeypatch
):
    for constant in MOST_RANDOM_ROWS:
        monkeypatch.setattr(*constant, most_rows)
    is_apart = np.arange(4400) % 9 == 0
    y = {
        "moved": Y + 25 * is_apart,
        "zeros": (100 + 3 * Y) * ~is_apart,
        "rebates": ((20 + SIGNAL) * (1 - 0.2 * is_apart)).round(2),
    }[kind]
    model = quick().fit(X[:600], changed(y[:600], [1], 1e7))
    assert mended(model)["set_aside"] == (1,)
    assert float(model(X).mean()) == pytest.approx(y.mean(), abs=0.1 * y.std())
    assert covered(model, X, y).mean() > 0.85 and covered(model, X, y, 0.99).mean() > 0.97


def test_the_user_must_choose_about_many_codes():
    with pytest.warns(ModelWarning, match='20 row.*one side.*likelihood="gaussian"'):
        assert risk(quick().fit(X[TRAIN], changed(Y[TRAIN], range(20), -999))) < 0.03


# Tails, scale and bounds.

GENERATOR = np.random.default_rng(1)
NOISES = {
    "lognormal": GENERATOR.lognormal(size=4400) - np.exp(0.5),
    "left-skewed": 1 - GENERATOR.exponential(size=4400),
    "t(2)": GENERATOR.standard_t(2, 4400),
    "growing": NOISE * np.exp(SIGNAL / 4),
    "by an input": NOISE * np.exp(0.7 * X[:, 2]),
    "by an input's step": NOISE * np.where(X[:, 2] > 0.85, 3, 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
def test_intervals_follow_the_noise_and_the_mean_stays_the_aim(name):
    y, rows = SIGNAL + NOISES[name], slice(1000)
    model = GibbsAggregator().fit(X[rows], y[rows])
    for level in (0.5, 0.9):
        error = (level * (1 - level) * (1 / 1000 + 1 / 3400)) ** 0.5
        assert abs(covered(model, X[1000:], y[1000:], level).mean() - level) < 3 * error
    order = np.argsort(X[:, 2] if "input" in name else SIGNAL)
    assert min(map(np.mean, np.array_split(covered(model, X, y)[order], 5))) > (
        0.8 if "step" in name else 0.84
    )
    assert abs(model.posterior.intercept) < 3 * model.posterior.draws()["intercept"].std()
    assert risk(model) < 0.025 and model.posterior.inclusion[2:].max() < 0.5
    assert float(model.posterior.noise_variance) == pytest.approx(
        NOISES[name][rows].var(), rel=0.15
    )


@pytest.mark.slow
def test_weights_that_would_bend_a_curved_mean_are_given_up():
    y = np.exp(X[:, 0]) * (1 + 0.2 * NOISE)
    with pytest.warns(ModelWarning, match="curve in 'x0'"):
        auto, plain = quick().fit(X[:1000], y[:1000]), GibbsAggregator(inverse_temperature=500.0)
    with warnings.catch_warnings(action="ignore"):
        plain.fit(X[:1000], y[:1000])
    assert risk(auto, X[1000:], y[1000:]) < 1.02 * risk(plain, X[1000:], y[1000:])


@pytest.mark.parametrize("kind", ["counts", "percentages", "positive", "binary"])
def test_intervals_stay_within_what_y_can_be(kind):
    generator = np.random.default_rng(0)
    y, low, high = {
        "counts": (generator.poisson(np.exp(X[:, 0] / 2)), 0, np.inf),
        "percentages": (np.minimum(100, 95 + 3 * Y), -np.inf, 100),
        "positive": (generator.exponential(np.exp(X[:, 0] / 2)), 0, np.inf),
        "binary": (1.0 * (Y > 1), 0, 1),
    }[kind]
    model = quick().fit(X[TRAIN], y[TRAIN])
    lower, upper = model.predict_interval(X[TEST])
    assert (
        low <= lower.min()
        and upper.max() <= high
        and covered(model, X[TEST], y[TEST]).mean() > 0.87
    )
    assert float(model(X[TRAIN]).mean()) == pytest.approx(y[TRAIN].mean(), abs=2 * y.std() / 20)


def test_a_y_that_is_only_positive_by_its_range_has_no_bound():
    lower, upper = (
        quick().fit(X[TRAIN], Y[TRAIN] + 50).predict_interval(np.array([[-40.0, 0, 0, 0]]))
    )
    assert lower < -30 < upper < 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lognormal", "binary"])
def test_rare_columns_with_no_effect_give_no_credible_set(kind):
    found = {"auto": 0, "gaussian": 0}
    for seed, likelihood in itertools.product(range(4), found):
        generator = np.random.default_rng(seed)
        x = generator.binomial(2, 0.005, (600, 300))
        y = {
            "lognormal": generator.lognormal(size=600),
            "binary": generator.random(600) < 0.05,
        }[kind]
        with warnings.catch_warnings(action="ignore" if likelihood == "gaussian" else None):
            found[likelihood] += bool(
                GibbsAggregator(likelihood=likelihood).fit(x, y).posterior.credible_sets()
            )
    assert found["auto"] == 0 < found["gaussian"]


@pytest.mark.slow
def test_a_rare_column_among_many_rows_is_judged_by_the_tail_too():
    generator = np.random.default_rng(0)
    y = generator.lognormal(size=40_000)
    x = np.c_[generator.normal(size=40_000), np.arange(40_000) == np.argsort(y)[-60]]
    with pytest.warns(ModelWarning):
        assert GibbsAggregator(likelihood="gaussian").fit(x, y).posterior.inclusion[1] > 0.99
    assert GibbsAggregator().fit(x, y).posterior.inclusion[1] < 0.8


@pytest.mark.slow
def test_a_dense_background_is_not_taken_for_findings():
    false_sets = {"auto": 0, "gaussian": 0}
    for seed, likelihood in itertools.product(range(4), false_sets):
        generator = np.random.default_rng(seed)
        x = generator.normal(size=(500, 30)) @ generator.normal(size=(30, 600)) / 30**0.5
        x = (x + 0.7 * generator.normal(size=x.shape)) / 1.2
        small = x @ generator.normal(size=600)
        y = 0.75 * x[:, :3].sum(1) + 1.5 * small / small.std() + generator.normal(size=500)
        sets = GibbsAggregator(likelihood=likelihood).fit(x, y).posterior.credible_sets()
        false_sets[likelihood] += sum(min(each.features) > 2 for each in sets)
        assert likelihood == "gaussian" or sum(min(each.features) <= 2 for each in sets) >= 2
    assert false_sets["auto"] == 0 < false_sets["gaussian"]


@pytest.mark.slow
def test_room_for_a_background_costs_few_findings_where_there_is_none():
    found = {"auto": 0, "gaussian": 0}
    for seed, likelihood in itertools.product(range(12), found):
        x, y = linear_data(300, [0.26] * 3 + [0.0] * 7, seed=seed)  # z-scores of about 4.5
        found[likelihood] += len(
            GibbsAggregator(likelihood=likelihood).fit(x, y).posterior.credible_sets()
        )
    assert found["auto"] >= 0.9 * found["gaussian"] > 20


@pytest.mark.slow
def test_an_inputs_many_features_do_not_pass_its_effect_off_as_background():
    x, y = linear_data(300, [0.35] * 4 + [0.0] * 4)
    auto, plain = (
        GibbsAggregator(Hinges(), likelihood=each)
        .fit(x, y)
        .posterior.group_summary()["inclusion"][:4]
        for each in ("auto", "gaussian")
    )
    assert plain.min() > 0.9 and np.abs(auto - plain).max() < 0.05


# Calibration, and bad input.


def test_calibrate_rescales_the_learned_intervals_and_a_typo_does_not_decide_it():
    model, y = (
        quick().fit(X[TRAIN], (SIGNAL + NOISES["left-skewed"])[TRAIN]),
        SIGNAL + 3 * NOISES["left-skewed"],
    )
    before = torch.stack(model.predict_interval(X[:5])) - model(X[:5])
    for _ in range(2):  # a later call replaces an earlier one
        model.calibrate(X[400:2400], changed(y[400:2400], [9], 1e6))
        after = torch.stack(model.predict_interval(X[:5])) - model(X[:5])
        torch.testing.assert_close(after, 3 * before, rtol=0.12, atol=0)
    assert covered(model, X[2400:], y[2400:]).mean() == pytest.approx(0.9, abs=0.035)
    assert float(model.posterior.noise_variance) == pytest.approx(9, rel=0.2)
    model.calibrate(X[400:2400], y[400:2400], method="conformal")
    assert covered(model, X[2400:], y[2400:]).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_calibrate_keeps_the_coverage_under_a_long_tail(seed):
    y = SIGNAL + np.random.default_rng(seed).lognormal(0, 1.5, 4400)
    model = quick().fit(X[TRAIN], y[TRAIN]).calibrate(X[400:1400], y[400:1400])
    assert covered(model, X[1400:], y[1400:]).mean() == pytest.approx(0.9, abs=0.04)


def test_the_regressor_learns_the_noise_by_default():
    regressor = PACBayesRegressor().fit(X[TRAIN], changed(Y[TRAIN], [17], 1e4))
    np.testing.assert_allclose(regressor.coef_, TRUTH, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("num_rows", [3, 4, 5])
def test_a_few_rows_give_intervals_that_cover(num_rows):
    problems = [linear_data(200 + num_rows, [1.0, 0.0, 0.0], seed=seed) for seed in range(60)]
    fits = (
        (
            GibbsAggregator(sampler="exact").fit(x[:num_rows], y[:num_rows]),
            x[num_rows:],
            y[num_rows:].numpy(),
        )
        for x, y in problems
    )
    assert np.mean([covered(*each).mean() for each in fits]) > 0.85


@pytest.mark.filterwarnings("ignore:.*(constant|floor):UserWarning")
@pytest.mark.parametrize(
    "y",
    [
        0 * Y + 3,
        SIGNAL,
        changed(SIGNAL, [5], 99),
        changed(0 * Y, [5], 7),
        changed(0 * Y, range(12), Y),
        np.round(Y / 9),
    ],
    ids=["constant", "exact", "exact but one", "one other", "a few others", "rounded"],
)
@pytest.mark.parametrize("make", [GibbsAggregator, quick])
def test_a_degenerate_y_gives_finite_results(y, make):
    model = make().fit(X[TRAIN], y[TRAIN])
    posterior = model.posterior
    results = model(X), *model.predict_interval(X), posterior.std, posterior.noise_variance
    assert all(each.isfinite().all() for each in results)
    assert covered(model, X[TRAIN], y[TRAIN], 0.95).mean() > 0.9


def test_students_quantiles_give_a_small_samples_tails():
    x, y = linear_data(12, [0.0], seed=4)
    model = quick().fit(x, y).calibrate(x, y)
    widths = [float(torch.sub(*model.predict_interval(x[:1], level))) for level in (0.5, 0.99)]
    assert widths[1] / widths[0] == pytest.approx(
        stats.t(11).ppf(0.995) / stats.t(11).ppf(0.75), rel=0.02
    )
