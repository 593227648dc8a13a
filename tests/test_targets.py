"""Many columns of y in one fit: the strength that they share, their warnings and their file."""

import numpy as np
import pytest
import torch

from torch_pacbayes import ConvergenceWarning, GibbsAggregator, ModelWarning, load, save
from torch_pacbayes.samplers import ProjectedLangevin

pytestmark = pytest.mark.slow


def problem(kind, seed=0, shape=(200, 500), num_targets=10):
    """Rows, and five effects of ±0.2 for each target: the same features, or each its own."""
    generator = np.random.default_rng(seed)
    x, effects = generator.normal(size=shape), np.zeros((num_targets, shape[1]))
    for t, own in enumerate(effects):
        first = 0 if kind == "shared" or (kind == "half" and t < 5) else 5 * t + 5
        own[first : first + 5] = 0.2 * generator.choice([-1, 1], 5)
    return x, x @ effects.T + generator.normal(size=(shape[0], num_targets)), effects


def has_shared(model):
    return "features that the targets share" in str(model.posterior)


def test_targets_find_the_weak_effects_that_they_share():
    x, y, effects = problem("shared")
    together, apart = (GibbsAggregator(likelihood=each).fit(x, y) for each in ("auto", "gaussian"))
    found, alone = (each.posterior.inclusion.numpy() > 0.5 for each in (together, apart))
    assert found[effects != 0].mean() >= 0.75 > 0.3 > alone[effects != 0].mean()
    assert found[effects == 0].sum() <= 5 and has_shared(together) and not has_shared(apart)


def test_a_target_that_shares_nothing_is_not_given_the_others_features():
    x, y, _ = problem("half", shape=(400, 300))
    inclusion = GibbsAggregator().fit(x, y).posterior.inclusion[:, :5]
    assert inclusion[:5].mean() > 0.85 and inclusion[5:].mean() < 0.1


def test_nothing_is_lent_between_targets_that_share_no_features_or_only_their_noise():
    x, y, _ = problem("own", shape=(400, 200), num_targets=6)
    assert not has_shared(GibbsAggregator().fit(x, y))
    # By chance this noise follows the first feature, and so it does in every target.
    noise = np.random.default_rng(1).normal(size=(400, 7))
    model = GibbsAggregator().fit(x, noise[:, :1] + 0.14 * x[:, :1] + 0.2 * noise[:, 1:])
    assert not has_shared(model)


def test_light_steps_agree_with_exact_enumeration():
    x, y, _ = problem("shared", shape=(80, 6), num_targets=5)
    ours, exact = (
        GibbsAggregator(likelihood="gaussian", sampler=s).fit(x, 3 * y).posterior
        for s in ("langevin", "exact")
    )
    assert (ours.inclusion - exact.inclusion).abs().max() < 4 * 0.03  # of the aim for its error
    assert ((ours.mean - exact.mean).abs() < 4 * 0.1 * exact.std).all()
    alone = GibbsAggregator(likelihood="gaussian", sampler="exact").fit(x, 3 * y[:, 2]).posterior
    torch.testing.assert_close(exact.noise_variance[2], alone.noise_variance, rtol=0.02, atol=0)


def test_each_kind_of_warning_comes_once_and_constant_targets_do_no_harm():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(300, 5))
    y = x[:, :1] ** 2 + x[:, 1:2] + 0.3 * generator.normal(size=(300, 7))
    y[:, [2, 5]] = 4.0
    with pytest.warns(UserWarning) as caught:
        model = GibbsAggregator(sampler=ProjectedLangevin(4, 4, 2, tolerance=1e-3)).fit(x, y)
    messages = {each.category: str(each.message) for each in caught}
    assert len(caught) == 3
    assert messages[UserWarning].startswith("Target 2: y is constant") and messages[
        UserWarning
    ].endswith("target(s) 5.")
    assert messages[ConvergenceWarning].endswith("target(s) 1, 3, 4, 6.")
    assert (
        "4 more target(s)" in messages[ModelWarning]
        and str(model.posterior).count("follow a curve") == 5
    )
    assert (model(x)[:, [2, 5]] == 4).all() and model.posterior.inclusion[[0, 6], 1].min() > 0.9


def test_the_correlations_are_stored_once(tmp_path):
    x, y, _ = problem("shared", shape=(300, 150), num_targets=8)
    x[:, 149] = x[:, 0] + 0.01 * x[:, 149]
    model = GibbsAggregator(likelihood="gaussian").fit(x, y + 2 * x[:, :1])
    tables = [each for key, each in model.state_dict().items() if key.endswith(".correlations")]
    assert len(tables) == 1
    slabs = [each for key, each in model.state_dict().items() if key.endswith(".slab")]
    assert len(slabs) == 8 and all(each.all() for each in slabs)  # nor is any empty slot stored
    save(model, tmp_path / "model.pt")
    assert torch.equal(
        load(tmp_path / "model.pt").posterior.draws()["coef"], model.posterior.draws()["coef"]
    )
    sets = [
        each
        for each in load(tmp_path / "model.pt").posterior.credible_sets()
        if sorted(each.features) == [0, 149]
    ]
    assert len(sets) == 8
    assert all(each.purity == pytest.approx(np.corrcoef(x[:, 0], x[:, 149])[0, 1]) for each in sets)


def test_targets_too_many_for_the_memory_are_refused_before_any_is_sampled():
    with pytest.raises(ValueError, match=r"1000000 targets needs about .* GB.*fewer"):
        GibbsAggregator().fit(torch.randn(5, 2), torch.randn(5, 1_000_000))
