"""The compiled walk alone: that it keeps the target, and samples what its seams describe."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numba
import numpy as np
import pytest
import torch
from scipy import stats

from torch_pacbayes import ExponentialWeightsAggregator

from . import reference
from .internals import (
    FEW_SLOTS,
    MANY_SLOTS,
    MOST_DIFFUSED,
    SCALARS,
    Plan,
    SlabProposal,
    SubsetPrior,
    adjusted_diffusion,
    diffuse_some_slots,
    empty_state,
    fit_each_support,
    interior_diffusion,
    make_design,
    make_target,
    move,
    radius_moves,
    streams,
    target_of_model,
)
from .problems import CASES, linear_data
from .test_exponential_weights import PROBLEMS, by_the_formula
from .test_moves import LIMIT, NUM_CHAINS, drift_under, target_of


def plans(num_features, rate, active_share=1.0, num_sets=2, windows=()):
    """Features get unequal rates, so that a wrong boost would favour some."""
    rates = rate * np.linspace(0.5, 2, num_features)
    windows = np.array(windows, np.int64).reshape(-1, 2)
    return (Plan(rates, rates.cumsum(), active_share, num_sets, 2, 4, windows),) * 2


def kernel_alone(rate=None, active_share=1.0, windows=()):
    """The walk as a move, on its own plan or on one with this `rate`."""

    def walk(target, state, generator):
        if rate is None:
            state = move.walk(target, state, generator)
        else:
            chains = move.chains_of(target, state, generator)
            plan = plans(target.risk.num_features, rate, active_share, windows=windows)
            move.run_kernel("walk", move.risk_of(target), move.model_of(target), plan, chains)
            state = move.state_of(target, state, chains)
        for draw_radius in radius_moves(target):
            state = draw_radius(target, state, generator)
        return state

    return walk


WALKS = {
    "default": kernel_alone(),
    "tiny sets": kernel_alone(rate=0.3),
    "resting features": kernel_alone(rate=0.6, active_share=0.5),
    "windows": kernel_alone(rate=0.15, active_share=0.15, windows=[(0, 2), (1, 3), (0, 3)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES, "learned"])
@pytest.mark.parametrize("walk", WALKS)
def test_the_kernel_keeps_the_target(walk, name):
    error, moved = drift_under(WALKS[walk], name, repeats=10)
    assert error < LIMIT
    assert moved > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("walk", WALKS)
def test_a_wrong_weight_is_caught(walk):
    wrong = replace(target_of("loose"), prior=SubsetPrior(3, 3, size_ratio=0.625))
    assert drift_under(WALKS[walk], "loose", moving_target=wrong, repeats=10)[0] > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated", "duplicated", "spike", "learned"])
def test_the_kernel_keeps_the_target_on_remainders(name):
    precise = replace(target_of(name), least_ridge=1e-20)
    error, moved = drift_under(WALKS["resting features"], name, moving_target=precise, repeats=10)
    assert error < LIMIT
    assert moved > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("least_ridge", [1e-11, 1e-24])
def test_chains_on_a_faint_difference_keep_the_law_of_least_squares(least_ridge):
    """y is 10⁷ times the difference of two columns, so the prior is flat beside the likelihood.

    β‖y − Φs‖², less its least value, is then χ² with 2 degrees of freedom. Under the usual ridge
    the tableau is far off, and only the test of the true risk keeps it so.
    """
    x, y = linear_data(50, [0.0, 5.0])
    x[:, 1] = x[:, 0] + 1e-7 * x[:, 1]
    target = make_target(x, y, inverse_temperature=25.0, spike_scale=0)
    target, generator = replace(target, least_ridge=least_ridge), torch.Generator().manual_seed(0)
    orthogonal, triangle = torch.linalg.qr(x)
    white = orthogonal.T @ y + torch.randn(NUM_CHAINS, 2, dtype=float)
    state = empty_state(target, NUM_CHAINS)
    state.index[:, :2] = torch.arange(2)
    state.slab[:, :2] = torch.linalg.solve_triangular(triangle, white.T, upper=True).T
    start = state = state.moved(target, state.index, state.slab)
    for _ in range(5):
        state = move.walk(target, state, generator)
    excess = ((state.draws.dense(2) @ x.T - y) @ orthogonal).square().sum(1, keepdim=True)
    assert distance(excess.numpy(), 2.0) < LIMIT
    assert state.risk_gap < 0.01
    if target.is_ill_conditioned:
        assert (state.draws.dense(2) != start.draws.dense(2)).all(1).double().mean() > 0.99


def test_the_kernel_keeps_the_target_without_a_whole_gram_matrix():
    target = target_of("correlated")
    vars(target.risk)["kept_gram"] = torch.zeros(0, 0, dtype=torch.float64)
    assert (
        drift_under(WALKS["tiny sets"], "correlated", moving_target=target, repeats=10)[0] < LIMIT
    )


def settled(target, model, plan, adjust=lambda chains: None):
    """Independent chains, long after their start at θ = 0."""
    chains = move.chains_of(target, empty_state(target, NUM_CHAINS), torch.Generator())
    adjust(chains)
    for _ in range(2):
        chains.occupancy[:] = 0
        move.run_kernel("walk", move.risk_of(target), model, plan, chains)
    slab = np.zeros((NUM_CHAINS, target.risk.num_features + 1))
    np.put_along_axis(slab, chains.support, chains.slab, axis=1)
    return slab[:, :-1], chains.occupancy


def distance(draws, expected, expected_error=0.0):
    """The largest gap between the mean of `draws` (N, q) and the `expected`, in standard errors."""
    error = np.sqrt(draws.var(0) / len(draws) + expected_error**2 + 1e-10)
    return np.abs((draws.mean(0) - expected) / error).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_kernel_samples_the_exponential_weights(name):
    x, y = PROBLEMS[name]
    model = ExponentialWeightsAggregator(noise_variance=1.0, inverse_temperature=len(x) / 3)
    target = target_of_model(model, make_design(x, y))
    plan = plans(target.risk.num_features, rate=0.5, num_sets=40)
    _, occupancy = settled(target, move.model_of(target), plan)
    inclusion = by_the_formula(x, y, 1.0, len(x) / 3)[2].numpy()
    assert distance(occupancy.astype(float), inclusion) < LIMIT


@pytest.mark.slow
def test_the_seams_sample_the_model_that_they_describe():
    """Unequal prior weights, R ~ Pareto(3), and a y, an n′ and a floor on Q for each chain."""
    x, y = linear_data(8, [1.5, 0.0, -1.0, 0.0], correlation=0.5)
    target, weights = make_target(x, y, spike_scale=0), np.array([0.3, 3.0, 1.0, 0.5])
    sums = np.array([sum(map(math.prod, itertools.combinations(weights, k))) for k in range(5)])
    model = move.model_of(target)._replace(
        birth_ratios=np.append(0.5 * np.arange(1, 5) * sums[:-1] / sums[1:], 0.0),
        prior_weights=weights,
        radius_tail=3.0,
    )
    columns, targets = target.risk.columns[:-1].numpy(), target.risk.y.numpy()
    kinds = [(targets, 8.0, 0.0), (targets[::-1] / 2, 5.0, 2.0)]

    def adjust(chains):
        for first, (own, residual_dof, floor) in enumerate(kinds):
            chains.y[first::2] = own
            chains.scalars.residual_dof[first::2] = residual_dof
            chains.scalars.error_floor[first::2] = floor

    def statistics(slab):
        return np.c_[slab, slab != 0, np.abs(slab).sum(1)]

    generator = np.random.default_rng(0)
    prior = reference.prior_draws(generator, 400_000, 4, 4)
    prior *= target.radius * generator.random((len(prior), 1)) ** (-1 / 3)
    size = (prior != 0).sum(1)
    log_tilt = (prior != 0) @ np.log(weights) + np.log(np.array([1, 4, 6, 4, 1]) / sums)[size]
    expected = []
    for own, residual_dof, floor in kinds:
        error = np.square(own - prior @ columns).sum(1) + floor
        posterior = reference.normalised(log_tilt - residual_dof / 2 * np.log(error))
        expected.append(reference.Weighted(prior, prior, posterior).expect(statistics(prior)))

    for fault in (None, "prior_weights", "radius_tail"):
        changes = {fault: getattr(move.model_of(target), fault)} if fault else {}
        slab, _ = settled(target, model._replace(**changes), plans(4, 1.0, num_sets=40), adjust)
        distances = [distance(statistics(slab[i::2]), *each) for i, each in enumerate(expected)]
        assert (max(distances) > LIMIT) == bool(fault), fault


@numba.njit
def stream_draws(scalars, count):
    chain, draws = scalars[0], np.empty((5, count))
    for i in range(count):
        draws[0, i], draws[1, i] = streams.uniform(chain), streams.exponential(chain)
        draws[2, i] = streams.normal(chain)
        draws[3, i], draws[4, i] = streams.gamma(chain, 0.5), streams.gamma(chain, 7.0)
    return draws


@pytest.mark.slow
def test_the_streams_have_their_distributions():
    draws = stream_draws(np.zeros(1, SCALARS), 100_000)
    laws = [stats.uniform, stats.expon, stats.norm, stats.gamma(0.5), stats.gamma(7)]
    assert min(stats.kstest(d, law.cdf).pvalue for d, law in zip(draws, laws, strict=True)) > 1e-3
    lagged = np.corrcoef(np.r_[draws[:, 1:], draws[:, :-1]]) - np.eye(10)
    assert np.abs(lagged).max() < LIMIT / 100_000**0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binding", "correlated", "learned"])
@pytest.mark.parametrize("diffusion", [interior_diffusion, adjusted_diffusion])
def test_a_langevin_move_on_a_part_of_the_support_keeps_the_target(diffusion, name, monkeypatch):
    monkeypatch.setattr(*FEW_SLOTS, 0)
    monkeypatch.setattr(*MOST_DIFFUSED, 2)
    error, moved = drift_under(partial(diffuse_some_slots, diffusion), name)
    assert error < LIMIT
    assert moved > 0.1


def test_supports_fitted_one_at_a_time_give_the_same_proposal(monkeypatch):
    monkeypatch.setattr(*MANY_SLOTS, 0)
    target = target_of("learned")
    index = torch.tensor([[0, 3, 2, 3], [3, 3, 3, 3], [1, 0, 2, 3], [3, 1, 3, 3]])
    spike_index = torch.tensor([0, 1, 2, 0])
    whole, parts = (fit(target, index, spike_index) for fit in (SlabProposal.fit, fit_each_support))
    slab = parts.draw(torch.Generator())
    assert torch.equal(slab != 0, index != 3)
    torch.testing.assert_close(parts.log_density(slab), whole.log_density(slab))
