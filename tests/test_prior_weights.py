"""Prior weights: the prior written out subset by subset, and every sampler against `Exact`."""

import itertools
import math
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, load, save
from torch_pacbayes.dictionaries import Polynomial, Spline
from torch_pacbayes.samplers import SGLD, ProjectedLangevin, Subsets
from torch_pacbayes.sklearn import PACBayesRegressor

from .internals import BRANCH_DEPTH, SubsetPrior
from .problems import QUICK, TABLE, linear_data
from .reference import normalised, prior_nodes

X, Y = linear_data(30, [0.6, 0.0, -0.35, 0.3, 0.0, 0.0], correlation=0.5)
FRAME = pd.DataFrame(X.numpy(), columns=list("abcdef"))
WEIGHTS = [0.2, 5.0, 1.0, 0.05, 3.0, 0.5]
LABELS = ["u", "v", "v", "w", "w", "w"]
BRIEF = ProjectedLangevin(num_chains=4, num_steps=8, num_warmup=4, tolerance=100.0)


def written_out(weights, max_size, size_ratio=0.5):
    """π_J for every subset, straight from its definition."""
    prior = {}
    for k in range(max_size + 1):
        subsets = list(itertools.combinations(range(len(weights)), k))
        products = [math.prod(weights[j] for j in subset) for subset in subsets]
        if total := sum(products):
            prior |= {J: size_ratio**k * w / total for J, w in zip(subsets, products, strict=True)}
    return {subset: each / sum(prior.values()) for subset, each in prior.items()}


@pytest.mark.parametrize("weights", [WEIGHTS, [1e-12, 1.0, 1e9, 1e-12, 2.0, 1.0]])
def test_the_prior_is_the_one_written_out(weights):
    log_weights = torch.tensor([*weights, 1.0], dtype=torch.float64).log()
    prior = SubsetPrior(6, 4, 0.3, log_weights, log_weights)
    for subset, expected in written_out(weights, 4, 0.3).items():
        index, size = torch.tensor([*subset, 6]), torch.tensor(len(subset), dtype=torch.float64)
        found = (prior.log_subset(size) + prior.log_product(index)).exp()
        assert float(found) == pytest.approx(expected, rel=1e-9)
    sizes = torch.arange(6, dtype=torch.float64)
    densities = prior.log_slab(sizes, torch.tensor(1.5, dtype=torch.float64)).exp()
    torch.testing.assert_close(prior.birth_ratio(sizes[:-1]), 3 * densities[1:] / densities[:-1])


@pytest.mark.parametrize("depth", [16, 2])
@pytest.mark.parametrize("weights", [WEIGHTS, [0.2, 0.0, 1.0, 0.05, 0.0, 0.5]])
def test_exact_exponential_weights_are_the_sum_written_out(weights, depth, monkeypatch):
    monkeypatch.setattr(*BRANCH_DEPTH, depth)
    x, y = (X - X.mean(0)).numpy(), (Y - Y.mean()).numpy()
    fits, included, masses = [], [], []
    for subset, prior in written_out(weights, 6).items():
        fits.append(np.zeros(6))
        fits[-1][list(subset)] = np.linalg.lstsq(x[:, subset], y, rcond=None)[0]
        included.append(np.isin(range(6), subset))
        masses.append(prior * np.exp(-np.sum((y - x @ fits[-1]) ** 2) / 4 - len(subset) / 2))
    masses, included = np.array(masses) / sum(masses), np.array(included)
    settings = dict(noise_variance=1.0, sampler="exact", prior_weights=weights, groups=LABELS)
    posterior = ExponentialWeightsAggregator(**settings).fit(X, Y).posterior
    np.testing.assert_allclose(posterior.mean, masses @ np.array(fits), atol=1e-6)
    np.testing.assert_allclose(posterior.inclusion, masses @ included, atol=1e-6)
    in_groups = [masses @ included[:, np.equal(LABELS, label)].any(1) for label in "uvw"]
    # Four standard errors of its 4096 draws.
    np.testing.assert_allclose(posterior.group_summary()["inclusion"], in_groups, atol=0.03)


def test_the_exact_gibbs_posterior_matches_quadrature_under_the_prior_written_out():
    x, y, weights = X[:, 1:4].numpy(), Y.numpy(), WEIGHTS[1:4]
    nodes, log_prior = prior_nodes(3, 3)
    new, paper = written_out(weights, 3), written_out([1, 1, 1], 3)
    ratios = np.zeros(8)
    for subset in new:
        ratios[sum(2**j for j in subset)] = new[subset] / paper[subset]
    risk = np.mean((y - 2 * nodes @ x.T) ** 2, axis=1)
    masses = normalised(log_prior + np.log(ratios[(nodes != 0) @ [1, 2, 4]]) - 10 * risk)
    model = GibbsAggregator.from_paper(inverse_temperature=10.0, radius=2.0, sampler="exact")
    unweighted = model.fit(x, y).posterior.inclusion
    model.prior_weights = weights
    posterior = model.fit(x, y).posterior
    limit = 4 * posterior.diagnostics.inclusion_error
    assert (unweighted - posterior.inclusion).abs().max() > 20 * limit
    np.testing.assert_allclose(posterior.inclusion, masses @ (nodes != 0), atol=limit)
    np.testing.assert_allclose(posterior.mean, masses @ (2 * nodes), atol=limit)


def inclusions(kind, sampler, weights=WEIGHTS, **settings):
    model = kind(
        sampler=sampler, likelihood="gaussian", prior_weights=weights, groups=LABELS, **settings
    )
    posterior = model.fit(X, Y).posterior
    return np.concatenate([posterior.inclusion, posterior.group_summary()["inclusion"]])


@cache
def exact_inclusions(kind, weights=tuple(WEIGHTS)):
    return inclusions(
        kind, "exact", weights, **({"spike_scale": 0} if kind is GibbsAggregator else {})
    )


# Each keeps over 6000 draws at τ = 0, for which 0.03 is about four standard errors.
RUN = dict(num_chains=64, num_warmup=10, num_steps=100)
RUNS = {
    "langevin": (GibbsAggregator, ProjectedLangevin(**RUN | {"num_chains": 128})),
    "langevin in torch": (
        GibbsAggregator,
        ProjectedLangevin(**RUN | {"num_chains": 128}, backend="torch"),
    ),
    "sweeps": (GibbsAggregator, Subsets(**RUN | {"num_chains": 128}, backend="torch")),
    "sgld": (GibbsAggregator, SGLD(num_chains=128, num_warmup=120, num_steps=240)),
    "subsets": (ExponentialWeightsAggregator, Subsets(**RUN)),
    "subsets in torch": (ExponentialWeightsAggregator, Subsets(**RUN, backend="torch")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_sampler_matches_exact(name):
    kind, sampler = RUNS[name]
    found = inclusions(kind, sampler)
    assert np.abs(found - exact_inclusions(kind)).max() < 0.03
    wrong = (*WEIGHTS[:2], 3 * WEIGHTS[2], *WEIGHTS[3:])
    assert np.abs(found - exact_inclusions(kind, wrong)).max() > 0.03


@pytest.mark.parametrize("kind", [GibbsAggregator, ExponentialWeightsAggregator])
@pytest.mark.parametrize("weights", [[7.0] * 6, "groups", {}])
def test_equal_weights_change_nothing(kind, weights):
    sampler = Subsets(num_chains=4, num_steps=8, num_warmup=4, tolerance=100.0)
    first, second = (kind(sampler=sampler, prior_weights=w).fit(X, Y) for w in (None, weights))
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("likelihood", ["gaussian", "robust"])
def test_a_weight_of_zero_is_as_if_the_column_were_absent(likelihood):
    settings = dict(sampler=BRIEF, spike_scale=0.5, likelihood=likelihood)
    model = GibbsAggregator(prior_weights={"a": 0}, **settings).fit(FRAME, Y)
    without = GibbsAggregator(**settings).fit(FRAME.drop(columns="a"), Y)
    posterior = model.posterior
    assert posterior.mean[0] == posterior.std[0] == posterior.inclusion[0] == 0
    # The rows are rotated otherwise, so the draws differ. The spike alone would take up `a`.
    assert (model(FRAME) - without(FRAME)).std() < 0.1 * Y.std()


def exact(x=FRAME, dictionary=None, **settings):
    return ExponentialWeightsAggregator(dictionary, sampler="exact", **settings).fit(x, Y)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"b": 5, -1: 0.5}, [1, 5, 1, 1, 1, 0.5]),
        ({"e": 4, "w": 0.1}, [1, 1, 1, 0.1, 4, 0.1]),
        ("groups", [1, 1 / 2, 1 / 2, 1 / 3, 1 / 3, 1 / 3]),
        (pd.Series({"f": 2.0, "a": 3.0}), [3, 1, 1, 1, 1, 2]),
        (pd.Series(WEIGHTS), WEIGHTS),
        (pd.Series(WEIGHTS).sort_values(), WEIGHTS),
        (torch.tensor(WEIGHTS, dtype=torch.float64), WEIGHTS),
        (np.arange(6) > 1, [0, 0, 1, 1, 1, 1]),
    ],
)
def test_each_form_means_a_weight_for_each_feature_and_is_saved(given, meant, tmp_path):
    expected = exact(prior_weights=meant).posterior.inclusion
    model = exact(prior_weights=given, groups=np.array(LABELS))
    torch.testing.assert_close(model.posterior.inclusion, expected)
    save(model, tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt").fit(FRAME, Y)
    torch.testing.assert_close(loaded.posterior.inclusion, expected)


def test_an_input_stands_for_its_features():
    frame = FRAME[["a", "b"]].assign(town=["x", "y", "z"] * 10)
    included = exact(frame, prior_weights={"town": 0}).posterior.inclusion > 0
    assert included.tolist() == [True] * 2 + [False] * 3
    included = (
        exact(FRAME[["a", "b"]], Spline(2, 2), prior_weights={"a": 0}).posterior.inclusion > 0
    )
    assert included.tolist() == [False] * 3 + [True] * 3


def test_a_number_is_an_index_unless_it_labels_a_group():
    frame = FRAME.set_axis(range(5, -1, -1), axis=1)
    assert exact(frame, prior_weights={0: 0}).posterior.inclusion[0] == 0
    included = exact(groups=[1, 1, 1, 1, 0, 0], prior_weights={0: 0}).posterior.inclusion > 0
    assert included.tolist() == [True] * 4 + [False] * 2


def test_an_input_that_lives_on_in_a_product_is_told_of():
    with pytest.warns(UserWarning, match=r"'a\*b' still use"):
        exact(FRAME[["a", "b"]], Polynomial(), prior_weights={"a": 0})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "prior_weights")
        exact(FRAME[["a", "b"]], Polynomial(), prior_weights={"a": 0, "a*b": 1})


def test_groups_share_their_weight_among_the_features_that_can_be_chosen():
    found = exact(FRAME.assign(f=1.0), prior_weights="groups", groups=LABELS, always_include=["b"])
    meant = exact(FRAME.assign(f=1.0), prior_weights=[2, 9, 2, 1, 1, 9], always_include=["b"])
    torch.testing.assert_close(found.posterior.inclusion, meant.posterior.inclusion)


def test_scikit_learn_passes_them_on():
    regressor = PACBayesRegressor(sampler=BRIEF, prior_weights={"a": 0}, groups=LABELS)
    assert regressor.fit(FRAME, Y.numpy()).coef_[0] == 0
    assert regressor.aggregator_.posterior.group_summary()["group"] == ["u", "v", "w"]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2, 1, 1, 1, 1], "-2 for feature 1"),
        ({"b": math.nan}, "nan for 'b'"),
        (np.full(6, np.inf), "inf for feature 0"),
        ({"b": "high"}, "'high' for 'b'"),
        ([0] * 6, "zero for every feature"),
        (dict.fromkeys("abcdef", 0), "zero for every feature"),
        ([1, 2], "2 entries, but there are 6 features"),
        ([], "0 entries"),
        ({"aa": 2}, "no feature or group 'aa'. In prior_weights.*such as 'a'"),
        ({6: 2}, "no feature or group 6"),
        ({"a": 1e-40}, "ratios must be within"),
        ({"c": 0}, "always_include has 'c'"),
        ("group", 'must be "groups"'),
        (2.0, 'must be "groups"'),
        (np.ones((1, 6)), 'must be "groups"'),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        exact(prior_weights=weights, always_include=["c"])


@pytest.mark.slow
def test_train_takes_names_as_they_are_typed(run, refusal, table, no_report):
    table.rename(columns={"a": "größe's", "b": "1.10"}).assign(town=["x: 1", "y", "z"] * 20).to_csv(
        "table.csv", index=False
    )
    weights = "model.prior_weights={größe's:0, 1.10:1e-3,town=x: 1:0}"
    run("train", *TABLE, *QUICK, weights, "model.groups={süd:[1.10,c]}")
    model = load("out/model.pt")
    assert model.prior_weights == {"größe's": 0, "1.10": 1e-3, "town=x: 1": 0}
    assert (model.posterior.inclusion == 0).tolist() == [True, False, False, True, False, False]
    assert pd.read_csv("out/groups.csv")["group"].tolist() == ["größe's", "süd", "town"]
    sweep = "model.prior_weights={town:0,c:2},groups"
    run("train", "-m", *TABLE, *QUICK, sweep, "output_dir=sweep")
    assert load("sweep/0/model.pt").posterior.inclusion[3:].sum() == 0
    assert load("sweep/1/model.pt").prior_weights == "groups"
    for value, message in (
        ("{twon:2}", "such as 'town'"),
        ("{c:-1}", "-1.0 for 'c'"),
        ("{é}", "colon"),
    ):
        assert message in refusal("train", *TABLE, "output_dir=bad", f"model.prior_weights={value}")
