"""The samplers of the Gibbs posterior, against `Exact` and against closed forms."""

from functools import cache

import numpy as np
import pytest
import torch

from torch_pacbayes import ConvergenceWarning, GibbsAggregator, functional
from torch_pacbayes.samplers import ProjectedLangevin, Subsets

from .problems import CASES, linear_data

# A tolerance of 0.01 bounds the standard errors by 0.005, so 0.03 is six of them. Many chains get
# there soonest.
EFFORT = dict(tolerance=0.01, num_chains=256)
LIMIT = 0.03
on_each_backend = pytest.mark.parametrize("backend", ["numba", "torch"])


@cache
def exact_posterior(name, **changes):
    return CASES[name].posterior("exact", **changes)


def assert_agree(sampled, exact):
    for name in ("mean", "std", "inclusion"):
        torch.testing.assert_close(getattr(sampled, name), getattr(exact, name), atol=LIMIT, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("kind", "backend"),
    # On the compiled path `Subsets` makes the same moves as `ProjectedLangevin`.
    [(ProjectedLangevin, "numba"), (ProjectedLangevin, "torch"), (Subsets, "torch")],
)
def test_matches_exact(name, kind, backend):
    sampler = kind(backend=backend, **EFFORT)
    assert_agree(CASES[name].posterior(sampler), exact_posterior(name))


@pytest.mark.slow
def test_the_two_samplers_are_one_on_the_compiled_path():
    x, y = linear_data(25, [1.0, 0.0, -0.6])
    for settings in ({}, {"radius": 1.0}):
        first, second = (
            GibbsAggregator(sampler=kind(num_chains=16), **settings).fit(x, y).posterior.draws()
            for kind in (ProjectedLangevin, Subsets)
        )
        assert torch.equal(first["coef"], second["coef"])


@pytest.mark.slow
@on_each_backend
@pytest.mark.parametrize("name", ["loose", "correlated", "spike"])
def test_the_unadjusted_variant_matches_exact_where_the_ball_is_loose(name, backend):
    sampler = ProjectedLangevin(metropolis=False, backend=backend, **EFFORT)
    assert_agree(CASES[name].posterior(sampler, radius=5.0), exact_posterior(name, radius=5.0))


@pytest.mark.slow
def test_the_unadjusted_variant_stays_in_the_ball():
    posterior = CASES["binding"].posterior(ProjectedLangevin(metropolis=False))
    norms = posterior.draws()["coef"].abs().sum(2)
    assert 0.99 * 1.2 < norms.max() <= 1.2 + 1e-9


@cache
def learned_posterior(sampler, **settings):
    x, y = linear_data(25, [1.0, 0.0, -0.6, 0.3, 0.0, 0.0], correlation=0.5)
    return GibbsAggregator(sampler=sampler, **settings).fit(x, y).posterior


@pytest.mark.slow
@on_each_backend
@pytest.mark.parametrize(
    "settings",
    [{}, {"radius": 1.0}, {"inverse_temperature": 20.0}, {"spike_scale": 0.1}, {"spike_scale": 0}],
    ids=str,
)
def test_learned_settings_match_exact(settings, backend):
    sampled = learned_posterior(ProjectedLangevin(backend=backend, **EFFORT), **settings)
    exact = learned_posterior("exact", **settings)
    assert_agree(sampled, exact)
    assert float(sampled.noise_variance) == pytest.approx(float(exact.noise_variance), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "num_features"),
    [("langevin", 10), ("langevin", 100), (ProjectedLangevin(backend="torch"), 100), ("exact", 10)],
)
def test_ten_strong_effects_in_a_tight_ball(sampler, num_features):
    """On orthogonal columns the mode is the soft threshold, and here the mean is next to it."""
    num_rows = 1000
    x = torch.linalg.qr(linear_data(num_rows, np.zeros(num_features))[0]).Q * num_rows**0.5
    effects = torch.zeros(num_features, dtype=torch.float64)
    effects[:10] = torch.linspace(1, 3, 10) * torch.tensor([1, -1]).repeat(5)
    posterior = functional.gibbs_posterior(
        x, x @ effects, inverse_temperature=num_rows / 2, radius=15.0, sampler=sampler
    )
    expected = effects - 0.5 * effects.sign()  # ‖effects‖₁ is 20
    torch.testing.assert_close(posterior.mean, expected, atol=LIMIT, rtol=0)


@pytest.mark.slow
def test_one_effect_larger_than_the_ball():
    x = torch.tensor([[1.0], [-1.0]], dtype=torch.float64).repeat(14, 1)
    posterior = functional.gibbs_posterior(x, 3 * x[:, 0], inverse_temperature=14.0, radius=2.0)
    grid = torch.linspace(-2, 2, 40001, dtype=torch.float64)
    expected = (-14 * (grid - 3) ** 2).softmax(0) @ grid
    assert float(posterior.mean) == pytest.approx(float(expected), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("num_features", "backend"), [(8, "numba"), (60, "numba"), (60, "torch"), (220, "numba")]
)
def test_every_column_active_gives_least_squares(num_features, backend):
    x, y = linear_data(3000, np.linspace(0.5, 1.5, num_features), noise=0.5)
    posterior = GibbsAggregator(sampler=ProjectedLangevin(backend=backend)).fit(x, y + 2).posterior
    design = torch.cat([x, torch.ones(len(x), 1)], dim=1)
    solution = torch.linalg.lstsq(design, y[:, None] + 2).solution[:, 0]
    variance = (y + 2 - design @ solution).square().sum() / (len(x) - design.shape[1])
    errors = (variance * torch.linalg.inv(design.T @ design).diagonal()).sqrt()

    assert ((posterior.mean - solution[:-1]).abs() < 0.3 * errors[:-1]).all()
    assert (posterior.intercept - solution[-1]).abs() < 0.3 * errors[-1]
    torch.testing.assert_close(posterior.std, errors[:-1], rtol=0.15, atol=0)
    assert posterior.inclusion.min() > 0.99
    assert float(posterior.noise_variance) == pytest.approx(float(variance), rel=0.01)


@pytest.mark.slow
@on_each_backend
def test_finds_a_sparse_truth_among_many_columns(backend):
    effects = np.zeros(600)
    effects[[3, 100, 250, 400, 599]] = [1, -1, 1, -1, 1]
    model = GibbsAggregator(sampler=ProjectedLangevin(backend=backend))
    posterior = model.fit(*linear_data(100, effects, noise=0.7)).posterior
    assert (posterior.inclusion > 0.5).nonzero()[:, 0].tolist() == [3, 100, 250, 400, 599]
    assert np.square(posterior.mean.numpy() - effects).sum() < 0.1


@pytest.mark.slow
def test_a_huge_fixed_temperature_does_not_freeze_the_chains():
    x, y = linear_data(50, [2.0, 0.0, -1.0, 0.0], noise=0.0)
    posterior = functional.gibbs_posterior(x, y, inverse_temperature=1e10, radius=10.0)
    np.testing.assert_allclose(posterior.mean, [2, 0, -1, 0], atol=1e-4)


def test_fixed_lengths_are_respected():
    sampler = ProjectedLangevin(num_chains=6, num_steps=33, num_warmup=7, tolerance=1.0)
    posterior = CASES["loose"].posterior(sampler)
    assert posterior.diagnostics.num_steps == 33
    assert posterior.draws()["coef"].shape == (6, 33, 3)


def test_a_run_that_is_too_short_warns_and_says_why():
    sampler = ProjectedLangevin(num_chains=2, num_steps=4, num_warmup=0, tolerance=0.01)
    with pytest.warns(ConvergenceWarning, match="inclusion_error is .* num_chains or num_steps"):
        posterior = CASES["spike"].posterior(sampler)
    assert not posterior.diagnostics.converged


@pytest.mark.slow
def test_the_seed_decides_the_result():
    first, again, other = (CASES["loose"].posterior("langevin", seed=s).mean for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize(("num_features", "num_effects"), [(400, 50), (100, 100)])
def test_finds_dozens_of_effects_that_hide_one_another(num_features, num_effects):
    effects = np.random.default_rng(0).choice([-1.0, 1.0], num_features)
    effects[num_effects:] = 0
    model = GibbsAggregator(sampler=ProjectedLangevin(num_chains=16))
    posterior = model.fit(*linear_data(200, effects, noise=0.1)).posterior
    assert posterior.inclusion[:num_effects].min() > 0.95
    assert np.square(posterior.mean.numpy() - effects).sum() < 0.02
