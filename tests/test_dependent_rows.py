"""Rows that belong together: groups, times, errors that run in order, and copies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, ModelWarning, load
from torch_pacbayes.sklearn import PACBayesClassifier, PACBayesRegressor

from .internals import Dependence, Folds, fitted_of, from_source, from_table, links_of
from .problems import QUICK, TABLE, read_metrics

GROUP = torch.tensor([0, 1, 1, 2, 0, 2, 2, 3, 1, 2, 4, 4])
TIME = torch.tensor([3, 0, 7, 1, 11, 5, 2, 9, 4, 10, 6, 8])
ONES = torch.ones(12).double()


def covariance(kind):
    if kind == "times":
        return 0.7 ** (TIME[:, None] - TIME).abs().double()
    return 0.6 * (GROUP[:, None] == GROUP).double() + 0.4 * torch.eye(12).double()


def dependence(kind):
    if kind == "times":
        return Dependence(links_of(None, TIME), [0, 0.7, 0, 0])
    return Dependence(links_of(GROUP, None), [0.6])


def rows(kind, seed):
    """200 training rows and 100 new ones, in which only the last of 21 columns has an effect."""
    random = np.random.default_rng(seed)
    values, signal = random.normal(size=(300, 21)), random.normal(size=300)
    label = np.r_[random.permutation(200) // (5 if kind == "copies" else 10), 200 + np.arange(100)]
    if kind == "walks":
        values = values.cumsum(0)
    elif kind == "groups":
        values = values[label] + np.outer(random.normal(size=300) / 2, np.arange(21) == 0)
    x, y = np.c_[values[:, 1:], signal], values[:, 0] + 2 * signal
    return (x[label], y[label], label) if kind == "copies" else (x, y, label)


def mended(model):
    return [each.kind for each in fitted_of(model).summary.mended]


@pytest.mark.parametrize("kind", ["groups", "times"])
def test_the_filter_makes_such_errors_independent(kind):
    matrix = dependence(kind).whiten(torch.eye(12).double(), ONES)
    torch.testing.assert_close(matrix @ covariance(kind) @ matrix.T, torch.eye(12).double())


@pytest.mark.parametrize("kind", ["groups", "times"])
def test_errors_left_out_in_folds_are_those_of_fitting_again(kind):
    x, y = torch.randn(12, 2).double(), torch.randn(12).double()
    unseen = torch.stack([g == GROUP for g in range(5)]) if kind == "groups" else TIME[None] > 7

    def fitted(kept):
        inverse = covariance(kind)[kept][:, kept].inverse()
        variance = (x[kept].T @ inverse @ x[kept]).inverse()
        return variance @ x[kept].T @ inverse @ y[kept], variance

    slopes, variance = fitted(ONES > 0)
    factors = x @ torch.linalg.cholesky(variance)
    found = Folds(dependence(kind), unseen, unseen).errors(y - x @ slopes, factors, ONES)
    for out in unseen:
        slopes, variance = fitted(~out)
        expected = torch.stack([y - x @ slopes, (x @ variance * x).sum(1)])
        torch.testing.assert_close(found[:, out], expected[:, out])


def test_the_posterior_of_groups_is_that_of_generalized_least_squares():
    random = np.random.default_rng(0)
    group = random.integers(150, size=1200)
    x = np.c_[random.normal(size=150)[group], random.normal(size=1200)]
    y = x @ [3, 3] + random.normal(size=150)[group] + random.normal(size=1200)
    design, inverse = (
        np.c_[x, np.ones(1200)],
        np.linalg.inv((group[:, None] == group) + np.eye(1200)),
    )
    variance = np.linalg.inv(design.T @ inverse @ design)
    mean, std = (variance @ design.T @ inverse @ y)[:2], np.sqrt(variance.diagonal()[:2])
    posterior = GibbsAggregator().fit(x, y, row_groups=group).posterior
    # 150 groups give their variance to 12%, and so a deviation to 6%. The draws add 3%.
    np.testing.assert_allclose(posterior.std, std, rtol=0.2)
    assert (np.abs(posterior.mean.numpy() - mean) < 0.3 * std).all()
    with pytest.warns(ModelWarning, match="'x0' seem to belong together.*row_groups"):
        assert GibbsAggregator().fit(x, y).posterior.std[0] < 0.6 * std[0]


@pytest.mark.slow
@pytest.mark.parametrize("make", [GibbsAggregator, ExponentialWeightsAggregator])
@pytest.mark.parametrize("kind", ["walks", "copies", "groups"])
def test_dependent_rows_give_no_false_features_and_intervals_that_hold(kind, make):
    false, covered = [], []
    for seed in range(8):
        x, y, label = rows(kind, seed)
        model = make().fit(x[:200], y[:200], row_groups=label[:200] if kind == "groups" else None)
        assert mended(model)[0] == ("repeated_rows" if kind == "copies" else "dependent_rows")
        assert model.posterior.inclusion[-1] > 0.95
        false.append(int((model.posterior.inclusion[:-1] > 0.5).sum()))
        lower, upper = model.predict_interval(x[200:])
        covered.append(np.mean((lower.numpy() <= y[200:]) & (y[200:] <= upper.numpy())))
    assert np.mean(false) < 0.5 and np.mean(covered) > 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["walks", "copies", "groups"])
def test_a_classifier_allows_for_them_too(kind):
    false = 0
    for seed in range(4):
        x, y, label = (each[:200] for each in rows(kind, seed))
        y = y - 2 * x[:, -1] * (kind == "walks")  # one bit of y could not show both
        model = PACBayesClassifier().fit(
            x, y > np.median(y), row_groups=label if kind == "groups" else None
        )
        assert mended(model.aggregator_)
        false += (model.inclusion_[0, :-1] > 0.9).sum()
    assert false <= 1


def test_times_order_shuffled_rows_however_they_are_given():
    x, y, _ = (each[:200] for each in rows("walks", 0))
    order, days = (
        np.random.default_rng(0).permutation(200),
        pd.date_range("2020-01-01", periods=200),
    )
    expected = PACBayesRegressor().fit(x[order], y[order], row_times=order)
    assert "by their times" in str(expected.aggregator_.posterior)
    assert (expected.inclusion_ > 0.5).tolist() == [False] * 20 + [True]
    for times in (days[order], days.strftime("%d/%m/%Y")[order].tolist(), torch.tensor(order) / 2):
        found = PACBayesRegressor().fit(x[order], y[order], row_times=times)
        np.testing.assert_array_equal(found.coef_, expected.coef_)


@pytest.mark.slow
def test_a_panel_many_rows_a_loader_and_a_typo_are_served():
    random = np.random.default_rng(0)
    walks = random.normal(size=(20, 1000, 8)).cumsum(1).reshape(20_000, 8)
    x = np.c_[walks[:, 1:], random.normal(size=20_000)]
    y, (group, time) = walks[:, 0] + x[:, -1], np.divmod(np.arange(20_000), 1000)
    y[100] = 1e6
    order = random.permutation(20_000)
    panel = GibbsAggregator().fit(
        x[order], y[order], row_groups=group[order], row_times=time[order]
    )
    loader = DataLoader(TensorDataset(torch.tensor(x[:1000]), torch.tensor(y[:1000])), 64)
    series = np.c_[random.normal(size=(20_000, 7)).cumsum(0), x[:, -1]]
    tall = GibbsAggregator().fit(
        series, (y > 1e5) * y + random.normal(size=20_000).cumsum() + x[:, -1]
    )
    for model in (panel, tall, GibbsAggregator().fit(loader)):
        assert mended(model)[:2] == ["dependent_rows", "set_aside"]
        assert (model.posterior.inclusion > 0.5).tolist() == [False] * 7 + [True]


def test_a_y_that_is_constant_in_each_group_counts_once():
    x, y, label = (each[:200] for each in rows("groups", 0))
    model = GibbsAggregator().fit(x, y[label], row_groups=label)
    assert mended(model) == ["repeated_rows"] and model.posterior.inclusion.max() < 0.9


@pytest.mark.filterwarnings("ignore:The errors follow a curve")
@pytest.mark.parametrize("by", ["nothing", "y", "an input", "a curved input"])
def test_sorting_makes_no_rows_dependent(by):
    x, y, _ = rows("independent", 0)
    y = y + (by == "a curved input") * x[:, -1] ** 2
    order = {"nothing": np.arange(300), "y": y}.get(by, x[:, -1]).argsort()
    assert "dependent_rows" not in mended(GibbsAggregator().fit(x[order], y[order]))


@pytest.mark.parametrize("kind", ["counts", "doses", "classes"])
def test_rows_of_a_few_categories_agree_by_chance(kind):
    random = np.random.default_rng(0)
    x = (
        random.integers(3, size=(600, 3))
        if kind != "doses"
        else random.integers(30, size=(600, 1)) ** [1, 2]
    )
    y = x[:, 0] + random.poisson(2, 600)
    model = GibbsAggregator(likelihood="bernoulli" if kind == "classes" else "auto")
    assert "repeated_rows" not in mended(model.fit(x, y > 2 if kind == "classes" else y))


@pytest.mark.parametrize("kind", ["gaps", "proxy", "bands"])
def test_a_rough_order_does_not_cost_a_real_effect(kind):
    random = np.random.default_rng(0)
    slow, (other, noise, blur) = np.arange(200) / 20, random.normal(size=(3, 200))
    x, y = pd.DataFrame({"slow": slow, "other": other}), slow + other + 0.3 * noise
    if kind == "gaps":
        x["slow"] = x["slow"].mask(blur > 1.3)
    elif kind == "proxy":
        x["slow"] += 0.7 * blur
    else:
        x["slow"], y = blur, blur + other + noise
        order = y.round().argsort(stable=True)
        x, y = x.iloc[order], y[order]
    model = GibbsAggregator(fill_missing=True).fit(x, y)
    assert model.posterior.mean[0] == pytest.approx(1, abs=0.2)


def test_rows_sorted_by_class_keep_their_features():
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 5))
    y = x[:, 0] + x[:, 1] + random.logistic(size=300) > 0
    order = y.argsort(stable=True)
    model = GibbsAggregator(likelihood="bernoulli").fit(x[order], y[order])
    assert model.posterior.inclusion[:2].min() > 0.95


def test_groups_may_be_an_index_of_several_levels_but_not_in_another_order():
    x, y, label = (each[:200] for each in rows("groups", 0))
    pairs = pd.MultiIndex.from_arrays([label // 5, label % 5])
    fits = [GibbsAggregator().fit(x, y, row_groups=each) for each in (label, pairs)]
    torch.testing.assert_close(fits[0].posterior.mean, fits[1].posterior.mean, atol=0.02, rtol=0)
    with pytest.warns(UserWarning, match="same index labels in different orders"):
        GibbsAggregator().fit(pd.DataFrame(x), y, row_groups=pd.Series(label)[::-1])


def test_the_plain_likelihood_infers_nothing_and_takes_what_it_is_told():
    x, y, label = (each[:200] for each in rows("copies", 0))
    with pytest.warns(ModelWarning, match="seem to belong together"):
        assert not mended(GibbsAggregator(likelihood="gaussian").fit(x, y))
    assert mended(GibbsAggregator(likelihood="gaussian").fit(x, y, row_groups=label))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"row_groups": ["a"] * 12}, "row_groups has a single value"),
        ({"row_groups": [1, 2, 3]}, "row_groups has 3 labels, but there are 12 rows"),
        ({"row_times": range(13)}, "row_times has 13 labels"),
        ({"row_groups": "shop"}, "one label for each row"),
        ({"row_groups": [1, None] * 6}, "gap in row 1"),
        ({"row_times": ["2024-01-31", "soon"] * 6}, "'row_times' has 'soon' in row 1"),
    ],
)
def test_bad_labels_are_refused(arguments, message):
    x, y = torch.randn(12, 2), torch.randn(12)
    for data in ((x, y), ([(x, y)],)):
        with pytest.raises(ValueError, match=message):
            GibbsAggregator().fit(*data, **arguments)


def test_what_cannot_allow_for_groups_says_so():
    x, y = torch.randn(12, 2), torch.randn(12)
    with pytest.raises(ValueError, match=r'"robust" takes the rows as independent'):
        GibbsAggregator(likelihood="robust").fit(x, y, row_groups=GROUP)
    with pytest.raises(ValueError, match=r"only once.*row_groups"):
        GibbsAggregator().fit(iter([(x, y)]), row_groups=GROUP)


@pytest.fixture
def visits(table):
    x, y, label = (each[:200] for each in rows("groups", 0))
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(200) % 50, "D")
    frame = pd.DataFrame(x).add_prefix("x").assign(who=[f"c{g}" for g in label], day=days, y=y)
    frame.to_csv("table.csv", index=False)
    return frame


@pytest.mark.parametrize("is_file", [True, False])
def test_the_split_keeps_groups_together_and_tests_on_later_times(visits, is_file):
    def held_out(**keys):
        if is_file:
            split = from_table("table.csv", "y", **keys)
        else:
            split = from_source(lambda: (visits.drop(columns="y"), visits["y"]), "mine", **keys)
        assert len(split.test) == 40 and ("who" in split.encoder.order) != ("group" in keys)
        return (visits.iloc[each.y.index - 2 * is_file] for each in (split.train, split.test))

    for keys in ({"group": "who"}, {"group": "who", "time": "day"}):
        train, test = held_out(**keys)
        assert not set(train["who"]) & set(test["who"])
    train, test = held_out(time="day")
    assert train["day"].max() < test["day"].min()


@pytest.mark.slow
def test_train_allows_for_groups_and_asks_for_them(run, refusal, visits):
    summary = run("train", *TABLE, "data.group=who", "data.drop=[day]")
    assert [each["kind"] for each in read_metrics()["mended"]] == ["dependent_rows"]
    assert "The fit allowed for" in summary and "allowed for" in Path("out/report.html").read_text()
    assert (load("out/model.pt").posterior.inclusion > 0.5).sum() == 1
    with pytest.warns(ModelWarning, match=r"belong together.*data\.group"):
        run("train", *TABLE, *QUICK, "data.drop=[who,day]", "overwrite=true")
    assert "data.time" in refusal("train", *TABLE, "data.time=who", "overwrite=true")
