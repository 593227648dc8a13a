"""A classifier's chains against importance sampling from the prior: each move alone, and all."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import ProjectedLangevin

from . import reference
from .internals import (
    RADIUS_TAIL_OF_CLASSES,
    VALIDATED,
    JumpPlan,
    class_jumps,
    draw_spike_scale,
    empty_state,
    hamiltonian,
    position_of,
    resize_spike,
    sampling_by_hand,
    set_metric,
    step_of,
    stretch,
    tuning_of,
)
from .problems import linear_data
from .test_moves import LIMIT, drift

NUM_CHAINS = 2000
NEW_ROWS = np.array([[1.0, 0.0, -1.0], [-0.5, 1.0, 0.5]])


def problem(labels, **settings):
    """Standardized rows, their `labels` in the order of the first column, and the settings."""
    x = linear_data(len(labels), [0.0, 0.0, 0.0], correlation=0.5, seed=2)[0].numpy()
    return (x - x.mean(0)) / x.std(0), np.array(labels)[x[:, 0].argsort().argsort()], settings


PROBLEMS = {
    "noisy": problem([0, 1, 0, 0, 1, 0, 1, 0, 1, 1, 0, 1]),
    "separable": problem([0] * 7 + [1] * 5),
    "three": problem([0, 1, 0, 2, 0, 1, 2]),
    "tight ball": problem([0] * 7 + [1] * 5, radius=1.0, inverse_temperature=8.0),
    "three without a spike": problem([0, 1, 0, 2, 0, 1, 2], spike_scale=0.0),
    "three in a ball": problem([0, 0, 0, 2, 2, 1, 1], radius=1.5, spike_scale=0.5),
}


def model_of(name, sampler):
    _, y, settings = PROBLEMS[name]
    likelihood = "categorical" if y.max() > 1 else "bernoulli"
    return GibbsAggregator(likelihood=likelihood, sampler=sampler, **settings)


@cache
def exact(name, has_spike):
    x, y, settings = PROBLEMS[name]
    power = settings.get("inverse_temperature", len(y)) / len(y)
    spike = 3 * settings["spike_scale"] ** 2 if "spike_scale" in settings else "auto"
    outputs, radius = 3 if y.max() > 1 else 1, settings.get("radius", "auto")
    return reference.classes(x, y, outputs, radius, spike if has_spike else 0, power)


def exact_position(name, **changes):
    """A target, and independent draws from it, of which the first half have no spike."""
    model = model_of(name, ProjectedLangevin(2, 4, 0, tolerance=9.0))
    with sampling_by_hand(model, *PROBLEMS[name][:2]) as (runs, targets):
        while not runs.done:
            runs.advance()
    target, halves = replace(targets[0], **changes), []
    for draws in (exact(name, has_spike=False), exact(name, has_spike=True)):
        chosen = np.random.default_rng(1).choice(len(draws.slab), NUM_CHAINS // 2, p=draws.weights)
        halves.append(
            [each[chosen] for each in (draws.slab, draws.theta, draws.intercept, draws.added)]
        )
    slab, theta, intercept, added = (
        torch.tensor(np.concatenate(e)) for e in zip(*halves, strict=True)
    )
    slab = torch.nn.functional.pad(slab, (0, 1))
    _, state = set_metric(target, empty_state(target, NUM_CHAINS), None)
    terms, fitted = intercept * len(PROBLEMS[name][0]) ** 0.5, theta @ target.columns[:-1]
    state = replace(
        state,
        index=torch.arange(4).where(slab.any(1), 3),
        slab=slab,
        precision=(3 * target.spike_variance / added).where(added > 0, 1.0),
        logits=replace(state.logits, terms=terms, fitted=fitted),
    )
    target, state = set_metric(target, state, None)
    return target, position_of(target, state)


def statistics(now):
    slab = torch.zeros_like(now.slab).scatter_add_(
        2, now.index[:, None].expand_as(now.slab), now.slab
    )
    parts = [slab.tanh(), slab.abs().log1p(), slab != 0, now.coordinates.tanh()]
    parts += [now.coordinates.abs().log1p(), now.spike.abs().log1p()]
    wholes = [slab.norm(dim=1).sum(1).log1p(), (now.variance + 1e-9).log(), now.variance.log1p()]
    return torch.cat([torch.cat(parts, dim=2).flatten(1), torch.stack(wholes, dim=1)], dim=1)


def jumps(target, now, generator):
    joining, leaving = torch.tensor([0.7, 0.05, 0.25]), torch.tensor([0.1, 1.0, 0.4, 0.8])
    plan = JumpPlan(torch.full((NUM_CHAINS,), 3), joining.double(), leaving.double())
    return class_jumps(target, now, plan, generator)[0]


def path(target, now, generator):
    return hamiltonian(target, now, torch.full_like(now.ridge, 0.5), False, generator)[0]


def resize(target, now, generator):
    return resize_spike(target, draw_spike_scale(target, now, generator), False, generator)


MOVES = {"jumps": jumps, "path": path, "stretch": stretch, "resize": resize}


def drift_under(move, name, **changes):
    (target, start), generator = exact_position(name, **changes), torch.Generator().manual_seed(0)
    now = start
    for _ in range(10):
        now = MOVES[move](target, now, generator)
    metric, q = target.metric, target.cross_entropy.num_unpenalized
    torch.testing.assert_close(
        now.coordinates[..., q:], now.slab @ metric.columns[now.index] + now.spike
    )
    torch.testing.assert_close(
        now.logits, metric.cross_entropy.logits(now.coordinates), atol=0.01, rtol=1e-4
    )
    return drift(statistics(start), statistics(now))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "name"),
    [
        (move, name)
        for move in MOVES
        for name in PROBLEMS
        if (move, name) != ("resize", "three in a ball") and "without" not in name
    ],
)
def test_each_move_leaves_the_posterior_as_it_is(move, name):
    largest, moved = drift_under(move, name)
    assert largest < LIMIT and moved > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noisy", "three"])
@pytest.mark.parametrize("move", MOVES)
def test_a_move_under_a_wrong_weight_is_caught(move, name):
    counts = torch.full((len(PROBLEMS[name][1]),), 6.0).double()
    assert drift_under(move, name, counts=counts)[0] > LIMIT


def gaps(name, limit):
    """The gaps in inclusion and in probability, whose standard error is under half the `limit`."""
    model = model_of(name, ProjectedLangevin(384, 240, 100, tolerance=1.0))
    model.fit(*PROBLEMS[name][:2])
    sparse, draws = exact(name, has_spike=False), exact(name, has_spike=True)
    inclusion, errors = sparse.expect((sparse.slab != 0).reshape(len(sparse.slab), -1))
    chances = np.exp(draws.log_probabilities(NEW_ROWS)).reshape(len(draws.slab), -1)
    probabilities, more_errors = draws.expect(chances)
    spreads = np.sqrt(draws.expect((chances - probabilities) ** 2)[0])
    assert 2 * np.hypot(errors.max(), model.posterior.diagnostics.inclusion_error) < limit
    assert 2 * np.hypot(more_errors, spreads / 900**0.5).max() < limit  # of over 900 draws
    found = model.posterior.inclusion, model.predict_proba(NEW_ROWS).T
    expected = inclusion, probabilities
    return [abs(a.flatten().numpy() - b).max() for a, b in zip(found, expected, strict=True)]


@pytest.fixture
def unvalidated(monkeypatch):
    monkeypatch.setattr(*VALIDATED, lambda target, *_: (target, 1.0, ()))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_fit_matches_importance_sampling(name, unvalidated):
    limit = 0.02 if name in ("noisy", "separable") else 0.03
    assert max(gaps(name, limit)) < limit


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noisy", "three"])
def test_a_wrong_prior_is_caught(name, monkeypatch, unvalidated):
    monkeypatch.setattr(*RADIUS_TAIL_OF_CLASSES, 0.5)
    assert max(gaps(name, 0.03)) > 0.03


@pytest.mark.slow
def test_a_cold_fit_has_its_stated_posterior_and_the_usual_inclusion(monkeypatch):
    monkeypatch.setattr(*VALIDATED, lambda target, *_: (target.cooled(4.0), 1.0, ()))
    x, y, _ = PROBLEMS["noisy"]
    model = model_of("noisy", ProjectedLangevin(384, 120, 30, tolerance=1.0)).fit(x, y)
    cold = reference.classes(x, y, 1, spike=100 / 4, counts=4.0, max_size=0)
    chances, sparse = np.exp(cold.log_probabilities(NEW_ROWS))[:, 1], exact("noisy", False)
    probabilities, errors = cold.expect(chances)
    assert errors.max() < 0.005
    assert abs(model.predict_proba(NEW_ROWS)[:, 1].numpy() - probabilities).max() < 0.02
    bounds = [[cold.quantile(each, level) for each in chances.T] for level in (0.05, 0.95)]
    assert abs(torch.stack(model.predict_interval(NEW_ROWS)).numpy() - bounds).max() < 0.04
    inclusion = sparse.expect(sparse.slab[:, 0] != 0)[0]
    assert abs(model.posterior.inclusion.numpy() - inclusion).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "backend", "settings", "goals"),
    [
        ("bernoulli", "numba", {}, [0.7, 0.7]),
        ("categorical", "torch", {}, [0.7, 0.7]),
        ("gaussian", "numba", dict(radius=1.0, inverse_temperature=400.0), [0.4, 0.4]),
    ],
)
def test_each_tuned_move_ends_near_its_own_goal(likelihood, backend, settings, goals):
    """Only a move whose step is at its largest size, 1, may be accepted more often than that."""
    x, y = linear_data(60, [2.0, -1.5, 1.0, 0.3, 0.2, 0.1, 0.1, 0.0], noise=0.7, correlation=0.5)
    y = {"bernoulli": y > 0, "categorical": y.argsort().argsort() // 20, "gaussian": y}[likelihood]
    sampler = ProjectedLangevin(16, 60, 60, tolerance=9.0, backend=backend)
    model = GibbsAggregator(likelihood=likelihood, sampler=sampler, spike_scale=0, **settings)
    with sampling_by_hand(model, x, y) as (runs, targets):
        while not runs.done:
            runs.advance()
    assert list(step_of(sampler, targets[0]).acceptance_goals) == goals
    acceptance, step_sizes = tuning_of(runs)
    assert min(step_sizes) < 0.9 or likelihood != "gaussian"
    for found, goal, step_size in zip(acceptance, goals, step_sizes, strict=True):
        assert abs(found - goal) < 0.1 or (found > goal and step_size > 0.99)
