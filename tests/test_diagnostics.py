import math
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
import torch

from torch_pacbayes import ConvergenceWarning, GibbsAggregator, Posterior, functional, load, save
from torch_pacbayes.dictionaries import Spline
from torch_pacbayes.samplers import ProjectedLangevin
from torch_pacbayes.sklearn import PACBayesRegressor

from .internals import (
    SUIT_TO_START,
    WALK_SCHEDULE,
    WALKS_RISK,
    Errors,
    Risk,
    adjusted_diffusion,
    draw_noise,
    effective_sample_size,
    rhat,
    robust_rhat,
    squared_standard_error,
    trading_places,
    with_step,
)
from .problems import CASES, linear_data
from .test_hard_designs import sine_with_a_far_cell, training_error


def autoregressive(correlation, num_chains=8, length=4000):
    return linear_data(num_chains, np.zeros(length), correlation=correlation)[0][None]


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_effective_sample_size_of_an_autoregression(correlation):
    traces = autoregressive(correlation)
    expected = traces.numel() * (1 - correlation) / (1 + correlation)
    assert float(effective_sample_size(traces)) == pytest.approx(expected, rel=0.15)
    assert float(rhat(traces)) < 1.01


def test_rhat_sees_a_shifted_chain_and_a_wider_one():
    shifted, wider = autoregressive(0.0), autoregressive(0.0)
    shifted[0, :2] += 2
    wider[0, :2] *= 5
    assert float(rhat(shifted)) > 1.1
    assert float(rhat(wider)) > 1.1


def test_the_standard_error_of_independent_halves():
    halves = torch.randn(2, 32, 2000, 1, generator=torch.Generator().manual_seed(0))
    assert 1 / 64 < squared_standard_error(halves).mean() < 1.2 / 64


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_claimed_errors_match_the_spread_between_runs(backend):
    sampler = ProjectedLangevin(num_steps=60, backend=backend)
    runs = [CASES["correlated"].posterior(sampler, seed=seed) for seed in range(12)]
    spread = torch.stack([run.inclusion for run in runs]).std(0).max()
    claimed = np.mean([run.diagnostics.inclusion_error for run in runs])
    assert claimed / 2 < spread < 2 * claimed


def on_either_copy(target, state):
    state.index[:, 0] = torch.arange(len(state.index)) % 2
    state.slab[:, 0] = 1.0
    return target, replace(state, residual=target.risk.residual(state.index, state.slab))


# Each chain keeps one of two copies of a column for ever.
Frozen = with_step(start=on_either_copy, moves=lambda *_: (adjusted_diffusion,))
FrozenCopies = with_step(start=on_either_copy, moves=lambda *_: (adjusted_diffusion, draw_noise))


@pytest.mark.parametrize("num_chains", [4, 512])
def test_chains_frozen_on_different_supports_have_not_converged(num_chains):
    x, y = linear_data(200, [5.0])
    with pytest.warns(ConvergenceWarning, match="inclusion_error"):
        diagnostics = functional.gibbs_posterior(
            x.repeat(1, 2),
            y,
            inverse_temperature=100.0,
            radius=100.0,
            sampler=Frozen(num_chains=num_chains, num_steps=40),
        ).diagnostics
    assert not diagnostics.converged
    assert diagnostics.rhat > 1.5
    assert not any(math.isnan(value) for value in vars(diagnostics).values())


def test_a_chain_that_runs_away_raises_the_rhat_of_the_predictions():
    traces = autoregressive(0.0, length=30).movedim(0, 2)
    assert robust_rhat(traces, 0.0) < 1.1
    traces[0, -4:, 0] = torch.tensor([1e3, -1e6, 1e9, -1e12])
    assert float(rhat(traces.movedim(2, 0))) < 1.1 < 1e6 < robust_rhat(traces, 0.0)


def one_chain_astray(target, state):
    state.index[:-1, 0], state.slab[:-1, 0] = 0, 1.0
    return target, state.moved(target, state.index, state.slab)


def test_one_chain_that_predicts_otherwise_fails_a_run_whose_fit_error_passes():
    """Its distance is in the posterior's deviation too, so `fit_error` cannot be large."""
    stray = with_step(start=one_chain_astray, moves=lambda *_: (adjusted_diffusion, draw_noise))
    sampler = stray(num_chains=64, num_steps=30, tolerance=0.4, inclusion_tolerance=None)
    with pytest.warns(ConvergenceWarning, match="steps: they disagree about the predictions"):
        model = GibbsAggregator(spike_scale=0, sampler=sampler).fit(*linear_data(200, [5.0]))
    assert not model.posterior.diagnostics.converged


@pytest.mark.slow
def test_twenty_classes_have_converged_only_if_their_chains_agree():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1000, 10))
    y = (x[:, :3] @ generator.normal(size=(3, 20)) + generator.gumbel(size=(1000, 20))).argmax(1)
    assert GibbsAggregator(likelihood="categorical").fit(x, y).posterior.diagnostics.converged
    # With no warm-up, some chains have yet to find the features that others have.
    sampler = ProjectedLangevin(16, 6, 0, tolerance=0.15, inclusion_tolerance=None)
    with pytest.warns(ConvergenceWarning, match="they disagree about the predictions"):
        model = GibbsAggregator(likelihood="categorical", sampler=sampler).fit(x, y)
    assert model.posterior.diagnostics.rhat > 2 and not model.posterior.diagnostics.converged


def test_a_run_whose_tracked_risk_is_off_has_not_converged(monkeypatch):
    risk_of = getattr(*WALKS_RISK)

    def spoiled(target):
        risk = risk_of(target)
        return risk._replace(curvatures=1.5 * risk.curvatures)

    monkeypatch.setattr(*WALKS_RISK, spoiled)
    with pytest.warns(ConvergenceWarning, match="not the one computed afresh"):
        model = GibbsAggregator().fit(*linear_data(200, [5.0, 3.0, 0.0], correlation=0.5))
    assert not model.posterior.diagnostics.converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_walk_on_a_spoiled_tableau_does_not_run_away(seed, monkeypatch):
    monkeypatch.setattr(*SUIT_TO_START, lambda target, state: (target, state))
    x, y = sine_with_a_far_cell()
    assert training_error(GibbsAggregator(Spline(), seed=seed).fit(x, y), x, y) < 0.25


def copies():
    x, y = linear_data(200, [5.0, 0.0])
    return pd.DataFrame({"flat": 1.0, "metres": x[:, 0], "feet": 3 * x[:, 0], "age": x[:, 1]}), y


def test_unrelated_columns_are_not_said_to_trade_places():
    x, y = linear_data(200, [1.0, 0.0, 0.0, 0.0])
    x[:, 1] += 3 * x[:, 0]
    columns = torch.cat([x.T, x.new_zeros(1, 200)])
    risk = Risk(columns, y, x.new_zeros(1), x.new_ones(1, 200))
    frequencies = torch.tensor([[1.0, 0.0, 1.0, 0.0], [0.0, 1.0, 0.0, 1.0]])
    assert [sorted(pair) for pair in trading_places(risk, frequencies)] == [[0, 1]]


def test_a_hopeless_walk_gives_up_half_way():
    stuck, near = Errors(0.01, 0.2), Errors(0.01, 0.07)
    assert [WALK_SCHEDULE.may_stop(stuck, steps) for steps in (50, 60)] == [False, True]
    assert [WALK_SCHEDULE.may_stop(near, steps) for steps in (60, 90)] == [False, True]


def test_a_warning_about_mixing_names_the_columns_that_trade_places():
    names = "trade places: ('metres' with 'feet'|'feet' with 'metres')\\.$"
    with pytest.warns(ConvergenceWarning, match=f"inclusion_error.*{names}"):
        GibbsAggregator(spike_scale=0, sampler=FrozenCopies(num_steps=30)).fit(*copies())


def test_without_an_inclusion_tolerance_only_its_readers_are_warned(tmp_path):
    sampler = FrozenCopies(inclusion_tolerance=None)
    model = GibbsAggregator(spike_scale=0, sampler=sampler).fit(*copies())
    diagnostics = model.posterior.diagnostics
    assert diagnostics.converged and diagnostics.inclusion_error > 0.1
    assert diagnostics.rhat > 1.5  # of copies that trade places, and give the same predictions
    assert diagnostics.num_steps == 30
    model.predict_interval(copies()[0])
    PACBayesRegressor(spike_scale=0, sampler=sampler).fit(*copies())

    model.sampler = ProjectedLangevin(inclusion_tolerance=None)  # one that `load` knows
    save(model, tmp_path / "model.pt")
    for posterior in (model.posterior, load(tmp_path / "model.pt").posterior):
        for read in (attrgetter("inclusion"), Posterior.summary, Posterior.credible_sets):
            with pytest.warns(ConvergenceWarning, match="inclusion_error.*'feet'"):
                read(posterior)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_inclusion_tolerance_sets_how_long_a_run_is(backend):
    x, y = linear_data(30, [0.5, 0.0, 0.4, 0.0, 0.0, 0.3], correlation=0.9)
    strict = {"numba": 0.005, "torch": 0.01}[backend]
    loose, tight = (
        GibbsAggregator(sampler=ProjectedLangevin(backend=backend, inclusion_tolerance=limit))
        .fit(x, y)
        .posterior.diagnostics
        for limit in (None, strict)
    )
    assert tight.inclusion_error < strict < loose.inclusion_error
    assert tight.num_steps > loose.num_steps
    with pytest.raises(ValueError, match="inclusion_tolerance must"):
        ProjectedLangevin(inclusion_tolerance=0)
