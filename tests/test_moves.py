"""Each move alone: chains that start at the target must still be at it after many moves."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import SGLD, ProjectedLangevin

from .internals import (
    BLOCK_ENTRIES,
    SubsetPrior,
    conditional_inclusion,
    diffusion,
    draw_noise,
    draw_radius,
    empty_state,
    exact_sample,
    gibbs_sweep,
    jump,
    make_target,
    mode_jump,
    resize_slots,
)
from .problems import CASES, linear_data

NUM_CHAINS = 4000
LIMIT = 4.5  # standard errors, over about a dozen statistics a test


def target_of(name):
    if name == "learned":
        return make_target(*linear_data(15, [1.0, -0.5, 0.0]))
    return make_target(CASES[name].x, CASES[name].y, **CASES[name].settings)


@cache
def enumerated(name):
    """The exact sample of a problem, and the state in which it leaves a generator."""
    generator = torch.Generator().manual_seed(0)
    return exact_sample(target_of(name), generator), generator.get_state()


def exact_state(name, num_chains=NUM_CHAINS):
    """A target, independent draws from it as free chains, and a generator to go on with."""
    target, (sample, position) = target_of(name), enumerated(name)
    generator = torch.Generator().set_state(position)
    draws = sample.population[
        sample.probabilities.multinomial(num_chains, True, generator=generator)
    ]
    state = empty_state(target, num_chains)
    tuning = replace(
        state.tuning,
        pinned=torch.zeros_like(state.tuning.pinned),
        spike_prior=target.spike_prior.expand(num_chains, -1),
        step_sizes=state.tuning.step_sizes / 2,
    )
    residual = target.risk.residual(draws.index, draws.slab)
    fields = {k: v for k, v in vars(draws).items() if v is not None}
    state = resize_slots(target, replace(state, **fields, residual=residual, tuning=tuning))
    if target.learns_radius:
        state = draw_radius(target, state, generator)
    return target, state, generator


def statistics(target, state):
    slab = state.draws.dense(target.risk.num_features)
    scalars = [slab.abs().sum(1), state.precision.log(), state.spike_index, state.radius.log()]
    return torch.cat([slab, slab.square(), slab != 0, torch.stack(scalars, dim=1)], dim=1)


def drift(before, after):
    """The largest change in a statistic's mean, in standard errors, and the share that moved."""
    change = after - before
    errors = change.std(0) / len(change) ** 0.5
    return float((change.mean(0) / (errors + 1e-9)).abs().max()), change.any(1).double().mean()


def drift_under(move, name, *, moving_target=None, repeats=20):
    target, start, generator = exact_state(name)
    state = start
    for _ in range(repeats):
        state = move(moving_target or target, state, generator)
    torch.testing.assert_close(state.residual, target.risk.residual(state.index, state.slab))
    assert (state.slab.abs().sum(1) <= state.radius * (1 + 1e-9)).all()
    return drift(statistics(target, start), statistics(target, state))


def alone(step):
    def move(target, state, generator):
        local = diffusion.Quadratic.around(target, state)
        slab, _ = step(local, state.slab, state.tuning.step_sizes[:, :1], generator)
        return replace(state, slab=slab, residual=target.risk.residual(state.index, slab))

    return move


MOVES = {
    "jump": jump,
    "sweep": gibbs_sweep,
    "interior": alone(diffusion.interior_step),
    "face": alone(diffusion.face_step),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES, "learned"])
@pytest.mark.parametrize("move", MOVES)
def test_the_move_keeps_the_target(move, name):
    error, moved = drift_under(MOVES[move], name)
    assert error < LIMIT
    assert moved > 0.1


def test_the_unadjusted_step_nearly_keeps_a_loose_target():
    move = partial(diffusion.unadjusted_diffusion, step_size=0.02)
    error, moved = drift_under(move, "loose", repeats=100)
    assert error < LIMIT
    assert moved > 0.9


@pytest.mark.parametrize("move", [draw_noise, draw_radius])
def test_a_draw_of_the_settings_keeps_the_target(move):
    error, moved = drift_under(move, "learned")
    assert error < LIMIT
    assert moved > 0.9


@pytest.mark.slow
def test_the_radius_has_its_pareto_prior_when_the_data_say_nothing():
    target = make_target(*linear_data(5, [0.0, 0.0]), inverse_temperature=1e-9, spike_scale=0)
    generator = torch.Generator().manual_seed(0)
    state = empty_state(target, NUM_CHAINS)
    for _ in range(100):
        state = jump(target, draw_radius(target, state, generator), generator)
    # log(R/R₀) is a standard exponential.
    assert abs((state.radius / target.radius).log().mean() - 1) < LIMIT / NUM_CHAINS**0.5


@pytest.mark.slow
def test_the_mode_jump_keeps_the_target():
    target, everyone, generator = exact_state("learned")
    before, after = [], []
    # Its cost is quadratic in the chains, so they go through in groups, with arbitrary donors.
    for group in torch.arange(NUM_CHAINS).split(50):
        fields = {k: v[group] for k, v in vars(everyone).items() if torch.is_tensor(v)}
        tuning = {k: v[group] for k, v in vars(everyone.tuning).items()}
        tuning["inclusion_rates"] = torch.rand(50, 3, generator=generator)
        tuning["spike_rates"] = torch.rand(tuning["spike_rates"].shape, generator=generator)
        state = replace(everyone, **fields, tuning=replace(everyone.tuning, **tuning))
        before.append(statistics(target, state))
        for _ in range(10):
            state = mode_jump(target, state, generator)
        after.append(statistics(target, state))
    before, after = torch.cat(before), torch.cat(after)
    assert drift(before, after)[0] < LIMIT
    assert drift(before[:, :3], after[:, :3])[1] > 0.5


def test_a_wrong_weight_is_caught():
    """The check above has the power to see a birth weight that is off by a quarter."""
    wrong = replace(target_of("loose"), prior=SubsetPrior(3, 3, size_ratio=0.625))
    assert drift_under(jump, "loose", moving_target=wrong)[0] > LIMIT


@pytest.mark.parametrize("name", ["loose", "binding", "prior", "wide"])
def test_conditional_inclusion_is_unbiased_and_less_noisy(name):
    target, state, _ = exact_state(name, num_chains=40_000)
    indicators = (state.draws.dense(target.risk.num_features) != 0).double()
    estimates = conditional_inclusion(target, state).double()
    errors = ((estimates - indicators).var(0) + 1e-4).sqrt() / len(indicators) ** 0.5
    assert ((estimates - indicators).mean(0).abs() < LIMIT * errors).all()
    assert estimates.var(0).sum() < 0.7 * indicators.var(0).sum()


def test_a_full_chain_adds_nothing():
    target = make_target(*linear_data(200, np.ones(30)), 100.0, 100.0, 0)
    state, generator = empty_state(target, 8), torch.Generator().manual_seed(0)
    for _ in range(200):
        state = jump(target, state, generator)
    assert (state.size(target) == state.index.shape[1] - 1).all()
    assert resize_slots(target, state).index.shape[1] > state.index.shape[1]


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("kind", [ProjectedLangevin, SGLD])
def test_scoring_a_wide_table_in_blocks_changes_nothing(kind, monkeypatch):
    x, y = linear_data(60, [1.0, 0.0, 0.2, 0.0, 0.0, 0.3, -0.4])

    def inclusion():
        model = GibbsAggregator(sampler=kind(num_chains=4, num_steps=8, num_warmup=4))
        return model.fit(x, y).posterior.inclusion

    whole = inclusion()
    monkeypatch.setattr(*BLOCK_ENTRIES, 8)  # 3 + 3 + 2
    torch.testing.assert_close(inclusion(), whole, atol=1e-4, rtol=0)
