"""Groups: where they come from, and their importance against the rows themselves."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, load, save
from torch_pacbayes.dictionaries import RBF, Fourier, Frozen, Hinges, Polynomial, Spline, Wavelet
from torch_pacbayes.samplers import SGLD, ProjectedLangevin

from .problems import QUICK, TABLE, linear_data

X, Y = linear_data(90, [1.0, -1.0, 0.5, 0.0, 0.0], correlation=0.7)
X = 3 + X * torch.arange(1, 6)
NUMBERS = pd.DataFrame(X.numpy(), columns=list("abcde"))
FRAME = NUMBERS[["a", "b"]].assign(town=["x", "y", "z"] * 30, sex=["f", "m"] * 45)
LABELS = ["u", "u", "v", "u", "w"]
RUN = dict(num_chains=4, num_steps=20, num_warmup=4, tolerance=100.0)
BRIEF = ProjectedLangevin(**RUN)


def table_of(model, level=0.9):
    return pd.DataFrame(model.posterior.group_summary(level))


def sizes(dictionary=None, x=FRAME, **settings):
    table = table_of(GibbsAggregator(dictionary, sampler=BRIEF, **settings).fit(x, Y))
    return dict(zip(table["group"], table["num_features"], strict=True))


@pytest.mark.slow
def test_categories_and_dictionaries_give_groups():
    assert sizes() == {"a": 1, "b": 1, "town": 3, "sex": 1}
    for dictionary, each in ((Spline(3), 5), (Fourier(1), 3), (Wavelet(2), 3)):
        assert sizes(dictionary) == {"a": each, "b": each, "town": 3, "sex": 1}
    assert sizes(Polynomial(3), FRAME[["a", "b"]]) == {"a": 3, "b": 3, "a*b": 3}
    assert sizes(Hinges(1), FRAME[["a", "sex"]]) == {"a": 4, "sex": 1, "a*sex": 2}
    assert sizes(Frozen(Polynomial()), FRAME[["a", "b"]]) == {"a": 2, "b": 2, "a*b": 1}
    clashing = NUMBERS[["a", "b", "c"]].rename(columns={"c": "a*b"})
    assert sizes(Polynomial(), clashing).items() >= {"a*b": 2, "(a*b)": 1}.items()
    assert sizes(RBF(4)) == {"(all inputs)": 4}


def test_the_parts_of_a_dictionary_share_the_inputs_groups():
    parts = {"raw": nn.Identity(), "curve": Spline(2, 1), "net": Frozen(nn.Linear(2, 3))}
    assert sizes(parts, FRAME[["a", "b"]]) == {"a": 3, "b": 3, "net": 3}
    assert sizes(nn.Tanh(), X[:, :2]) == {"phi0": 1, "phi1": 1}


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        (np.array([2, 2, 0, 0, 1, 1]), {"2": 2, "0": 2, "1": 2}),
        ({"size": ["a", 1]}, {"size": 2, "town": 3, "sex": 1}),
        ({"who": {"town", "sex"}, "x": "a"}, {"x": 1, "b": 1, "who": 4}),
        (pd.Series({"sex": "s", "town=x": "s"}), {"a": 1, "b": 1, "s": 2, "town": 2}),
    ],
)
def test_groups_of_your_own_are_used_and_saved(groups, expected, tmp_path):
    model = ExponentialWeightsAggregator(sampler="exact", groups=groups).fit(FRAME, Y)
    table = table_of(model)
    assert list(zip(table["group"], table["num_features"], strict=True)) == list(expected.items())
    torch.testing.assert_close(
        model(FRAME), ExponentialWeightsAggregator(sampler="exact").fit(FRAME, Y)(FRAME)
    )
    save(model, tmp_path / "model.pt")
    pd.testing.assert_frame_equal(table_of(load(tmp_path / "model.pt")), table)
    pd.testing.assert_frame_equal(table_of(load(tmp_path / "model.pt").fit(FRAME, Y)), table)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["u", "v"], "2 entries, but there are 6 features"),
        ({"g": ["twon"]}, "no feature or group 'twon'. In groups.*'town'"),
        ({"g": ["a"], "h": [0]}, "'a' is in the groups 'g' and 'h'"),
        ({"a": ["b"]}, "'a', which other features have"),
        ({"g": []}, "'g' has no features"),
        ([[0, 1], [2, 3]], "use a mapping"),
        ([1, 1, None, 2, 2, 2], "None at position 2"),
        ("town", "must be a label for each feature"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        sizes(groups=groups)


def spreads(x, theta, labels=LABELS, weights=None):
    """The standard deviation (..., groups) of each group's part, from the rows themselves."""
    parts = [(theta * np.equal(labels, label)) @ x.numpy().T for label in dict.fromkeys(labels)]
    parts = np.stack(parts, -2)
    means = np.average(parts, -1, weights, keepdims=True)
    return np.sqrt(np.average((parts - means) ** 2, -1, weights))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"spike_scale": 0.3, "always_include": [1]},
        {"fit_intercept": False},
        {"standardize": False, "prior_weights": {0: 0}},
        {"likelihood": "robust"},
        {"sampler": SGLD(**RUN)},
    ],
    ids=str,
)
def test_importance_is_the_spread_of_a_groups_part(settings):
    weights = np.arange(90) % 4 * 10.0
    model = GibbsAggregator(groups=LABELS, **{"sampler": BRIEF} | settings).fit(X, 50 * Y, weights)
    table, posterior = table_of(model, level=0.8), model.posterior
    assert list(table) == ["group", "num_features", "inclusion", "importance", "lower", "upper"]
    importance = spreads(X, posterior.mean.numpy(), weights=weights)
    np.testing.assert_allclose(table["importance"], importance, atol=1e-6)
    draws = spreads(X, posterior.draws()["coef"].flatten(0, 1).numpy(), weights=weights)
    lower, upper = np.quantile(draws, [0.1, 0.9], axis=0)
    np.testing.assert_allclose(table["lower"], np.minimum(lower, importance), atol=1e-6)
    np.testing.assert_allclose(table["upper"], np.maximum(upper, importance), atol=1e-6)
    np.testing.assert_allclose(table["inclusion"][1:], posterior.inclusion[[2, 4]])


def test_importance_on_more_features_than_rows_and_on_more_rows_than_sgld_keeps():
    x, y = linear_data(20, [2.0, -2.0, *[0.0] * 48], correlation=0.8)
    labels = ["u"] * 30 + ["v"] * 20
    model = GibbsAggregator(groups=labels, sampler=BRIEF).fit(x, y)
    np.testing.assert_allclose(
        table_of(model)["importance"], spreads(x, model.posterior.mean.numpy(), labels)
    )
    x, y = linear_data(9000, [1.0, -1.0, 0.5, 0.0, 0.0], correlation=0.7)
    model = GibbsAggregator(groups=LABELS, sampler=SGLD(**RUN)).fit(x[y.argsort()], y.sort().values)
    expected = spreads(x, model.posterior.mean.numpy())
    np.testing.assert_allclose(table_of(model)["importance"], expected, rtol=4 / 4096**0.5)


def test_copies_split_their_inclusion_and_their_group_does_not():
    x = X[:, [0, 0, 0, 4]]
    posterior = GibbsAggregator(groups=list("aaab")).fit(x, X[:, 0] + Y).posterior
    assert posterior.inclusion[:3].max() < 0.7
    assert posterior.group_summary()["inclusion"][0] == 1


def test_several_targets():
    y = pd.DataFrame({"p": Y, "q": X[:, 4] + 0.1 * Y, "flat": 1.0})
    with pytest.warns(UserWarning, match="y is constant"):
        model = GibbsAggregator(groups=LABELS, sampler=BRIEF).fit(X, y)
    table = table_of(model).set_index(["target", "group"])
    assert table["importance"]["q"].idxmax() == "w"
    assert table["num_features"].tolist() == [3, 1, 1] * 3
    assert not table.loc["flat", ["inclusion", "importance", "upper"]].any(axis=None)


def test_train_writes_the_groups_of_a_tables_categories(run, table, no_report):
    table.assign(**{"=town": ["x", "y", "z"] * 20}).to_csv("table.csv", index=False)
    printed = run("train", *TABLE, *QUICK)
    assert " of 4 groups" in printed
    written, expected = pd.read_csv("out/groups.csv"), table_of(load("out/model.pt"))
    assert written["group"].tolist() == ["a", "b", "c", "'=town"]
    np.testing.assert_allclose(written.iloc[:, 1:], expected.iloc[:, 1:])


def test_printing_shows_the_leading_effects_and_the_verdicts():
    x = NUMBERS.rename(columns={"b": "<b>$x$\n"})
    posterior = GibbsAggregator().fit(x, 9 * X[:, 1] + Y).posterior
    _, _, first, *_, chains, check = str(posterior).splitlines()
    assert first.split()[:2] == ["<b>$x$", "1.00"]
    assert f"{posterior.mean[1]:.3g} ± {posterior.std[1]:.3g}" in first
    assert chains.startswith("The chains converged") and check.endswith("no fault.")
    page = posterior._repr_html_()
    assert "&lt;b&gt;<span>$</span>x<span>$</span>" in page and "The chains converged" in page


@pytest.mark.filterwarnings("ignore")
def test_printing_says_what_cannot_be_trusted():
    sampler = ProjectedLangevin(num_steps=4, tolerance=0.001)
    text = str(GibbsAggregator(sampler=sampler).fit(X, Y + 99 * (torch.arange(90) == 7)).posterior)
    assert "NOT converged" in text and "See row 7" in text
