"""A classifier's chains against importance sampling from the prior: each move alone, and all."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import ProjectedLangevin

from . import reference
from .internals import (
    RADIUS_TAIL_OF_CLASSES,
    empty_state,
    hamiltonian,
    rescale,
    sampling_by_hand,
    set_metric,
    shift,
    step_of,
    swap,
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
}


def model_of(name, sampler):
    _, y, settings = PROBLEMS[name]
    likelihood = "categorical" if y.max() > 1 else "bernoulli"
    return GibbsAggregator(likelihood=likelihood, sampler=sampler, **settings)


@cache
def exact(name, has_spike):
    x, y, settings = PROBLEMS[name]
    power = settings.get("inverse_temperature", len(y)) / len(y)
    return reference.classes(
        x, y, 3 if y.max() > 1 else 1, settings.get("radius", "auto"), has_spike, power
    )


def exact_state(name, sampler, has_spike=True):
    """A target, independent draws from it as free chains, and a generator."""
    with sampling_by_hand(model_of(name, sampler), *PROBLEMS[name][:2]) as (runs, targets):
        while not runs.done:
            runs.advance()
    target, draws, generator = (
        targets[0],
        exact(name, has_spike=has_spike),
        torch.Generator().manual_seed(0),
    )
    chosen = np.random.default_rng(1).choice(len(draws.weights), NUM_CHAINS, p=draws.weights)
    slab, theta, intercept = (
        torch.from_numpy(each[chosen]).flatten(0, 1)
        for each in (draws.slab, draws.theta, draws.intercept)
    )
    slab = torch.nn.functional.pad(slab, (0, 1))
    target, state = set_metric(target, empty_state(target, len(slab)), generator)
    coordinates = torch.cat(
        [intercept * len(PROBLEMS[name][0]) ** 0.5, theta @ target.columns[:-1]], dim=1
    )
    tuning = replace(
        state.tuning,
        spike_prior=(target.spike_prior if has_spike else state.tuning.spike_prior[0]).expand(
            len(slab), -1
        ),
        inclusion_rates=torch.tensor([0.9, 0.02, 0.3]).expand(len(slab), -1),
    )
    state = replace(
        state,
        index=torch.arange(4).where(slab != 0, 3),
        slab=slab,
        spike_index=torch.from_numpy(draws.rung[chosen]).repeat_interleave(target.num_outputs),
        logits=replace(state.logits, coordinates=coordinates),
        tuning=tuning,
    )
    return target, state, generator


def statistics(target, state):
    slab, coordinates = state.draws.dense(3), state.logits.coordinates
    parts = [slab.tanh(), slab.abs().log1p(), slab != 0, (coordinates / 9).tanh()]
    parts += [coordinates.abs().log1p(), state.spike_index[:, None]]
    whole = slab.abs().view(NUM_CHAINS, -1).sum(1, keepdim=True).log1p()
    return torch.cat([torch.cat(parts, dim=1).view(NUM_CHAINS, -1), whole], dim=1)


def drift_under(move, name, backend="numba", **changes):
    sampler = ProjectedLangevin(2, 4, 0, tolerance=9.0, backend=backend)
    target, start, generator = exact_state(name, sampler)
    if move == "approximation":
        move = step_of(sampler, target).moves(target, start)[0]
    state = start
    for _ in range(6):
        state = move(replace(target, **changes), state, generator)
    return drift(statistics(target, start), statistics(target, state))


MOVES = {
    "walk": ("approximation", "numba"),
    "sweep": ("approximation", "torch"),
    "swap": (partial(swap, output=0), "numba"),
    "hamiltonian": (hamiltonian, "numba"),
    "rescale": (rescale, "numba"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["separable", "three", "tight ball"])
@pytest.mark.parametrize("move", MOVES)
def test_each_move_leaves_the_posterior_as_it_is(move, name):
    largest, moved = drift_under(MOVES[move][0], name, MOVES[move][1])
    assert largest < LIMIT and moved > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("move", MOVES)
def test_a_move_under_a_wrong_weight_is_caught(move):
    move, backend = MOVES[move]

    def on_heavier_rows(target, state, generator):
        entropy = replace(target.cross_entropy, counts=4 * target.cross_entropy.counts)
        target, _ = set_metric(replace(target, cross_entropy=entropy), state, None)
        sampler = ProjectedLangevin(backend=backend)
        own = step_of(sampler, target).moves(target, state)[0] if move == "approximation" else move
        return own(target, state, generator)

    assert drift_under(on_heavier_rows, "noisy")[0] > LIMIT


@pytest.mark.slow
def test_a_shift_leaves_the_posterior_as_it_is_and_a_wrong_prior_is_caught():
    largest, moved = drift_under(shift, "three")
    assert largest < LIMIT and moved > 0.1
    assert drift_under(shift, "three", radius=0.01, radius_tail=9.0)[0] > LIMIT


@pytest.mark.slow
def test_the_further_jumps_of_a_slow_run_move_the_pinned_chains_alone():
    sampler = ProjectedLangevin(2, 4, 0, tolerance=9.0)
    target, start, generator = exact_state("noisy", sampler, has_spike=False)
    further = step_of(sampler, target).moves(target, replace(start, has_extra_jumps=True))[1]
    before, after = (statistics(target, e) for e in (start, further(target, start, generator)))
    half = NUM_CHAINS // 2
    largest, moved = drift(before[:half], after[:half])
    assert largest < LIMIT and moved > 0.9 and torch.equal(before[half:], after[half:])


def gaps(name, backend, limit):
    """The gaps in inclusion and in probability, whose standard error is under half the `limit`."""
    model = model_of(name, ProjectedLangevin(384, 240, 30, tolerance=1.0, backend=backend))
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "backend", "limit"),
    [("noisy", "torch", 0.02), ("separable", "numba", 0.02), ("three", "numba", 0.03)],
)
def test_a_fit_matches_importance_sampling(name, backend, limit):
    assert max(gaps(name, backend, limit)) < limit


@pytest.mark.slow
def test_a_wrong_prior_is_caught(monkeypatch):
    monkeypatch.setattr(*RADIUS_TAIL_OF_CLASSES, 1.0)
    assert max(gaps("noisy", "numba", 0.02)) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "backend", "settings", "goals"),
    [
        ("bernoulli", "numba", {}, [0.4, 0.7]),
        ("categorical", "torch", {}, [0.4, 0.7]),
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
    assert min(step_sizes) < 0.9
    for found, goal, step_size in zip(acceptance, goals, step_sizes, strict=True):
        assert abs(found - goal) < 0.1 or (found > goal and step_size > 0.99)
