"""Dates, many categories, gaps, unknown inputs, and bases that suit real inputs."""

import datetime
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.interpolate import BSpline
from scipy.stats import norm
from torch import nn

from torch_pacbayes import GibbsAggregator, GibbsLinear, ModelWarning, load, plots, save
from torch_pacbayes.dictionaries import Fourier, Hinges, Polynomial, Spline, Wavelet
from torch_pacbayes.sklearn import PACBayesClassifier, PACBayesRegressor

from .internals import InputEffects, fitted_of
from .problems import QUICK, TABLE, read_metrics

pytestmark = pytest.mark.filterwarnings("ignore:The column .* has the new categories")

DAYS = pd.Series(pd.date_range("2020-01-01", periods=900))


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def coverage(model, x, y):
    lower, upper = map(np.asarray, model.predict_interval(x))
    return ((lower <= y) & (y <= upper)).mean()


def error(model, x, y):
    return np.mean((np.asarray(getattr(model, "predict", model)(x)) - y) ** 2)


def groups_of(model):
    return pd.DataFrame(model.posterior.group_summary()).set_index("group")


# Dates


def sales(days):
    return np.arange(len(days)) / 100 + (days.dt.day_of_week == 5) + 0.2 * noise(len(days))


@pytest.fixture(scope="module")
def dated():
    return GibbsAggregator().fit(pd.DataFrame({"day": DAYS[:800]}), sales(DAYS)[:800])


def test_dates_give_a_trend_and_the_calendar_as_one_input(dated):
    later, y = pd.DataFrame({"day": DAYS[800:]}), sales(DAYS)[800:].to_numpy()
    assert error(dated, later, y) < 0.055  # the noise alone gives 0.04
    assert coverage(dated, later, y) > 0.84
    assert groups_of(dated).index.tolist() == ["day"]
    slopes = dict(zip(dated.posterior.feature_names, dated.posterior.mean.tolist(), strict=True))
    assert slopes["day[trend]"] == pytest.approx(0.01, rel=0.02)
    assert slopes["day[weekday]=Saturday"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "respell",
    [
        lambda days: days.dt.date,
        lambda days: days.dt.to_period("D"),
        lambda days: days.astype("datetime64[s]"),
        lambda days: days.astype("timestamp[ms][pyarrow]"),
        *(
            lambda days, form=form: days.dt.strftime(form)
            for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%Y %H:%M", "%Y/%m/%d")
        ),
        *(
            lambda days, form=form: days.dt.strftime(form)
            for form in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a, %d %b %Y", "%a %d/%m/%Y")
        ),
    ],
)
def test_a_date_is_the_same_however_it_is_written(dated, respell):
    days = DAYS[800:840]
    expected = dated(pd.DataFrame({"day": days}))
    assert torch.equal(dated(pd.DataFrame({"day": respell(days)})), expected)


@pytest.mark.parametrize(
    ("dates", "parts"),
    [
        (pd.date_range("2024-01-01", periods=60, freq="min"), {"trend"}),
        (pd.date_range("2024-01-01", periods=72, freq="h"), {"trend", "hour"}),
        (pd.date_range("2024-01-01", periods=60), {"trend", "weekday"}),
        (pd.period_range("2020-01", periods=48, freq="M").astype(str), {"trend", "month", "year"}),
        (["2024-01-31", "2024-05-01", "2025-01-01"] * 20, {"trend", "date"}),
        ([datetime.time(h % 24) for h in range(72)], {"trend", "hour"}),
    ],
    ids=["an hour", "three days", "two months", "four years", "three waves", "times"],
)
def test_only_the_parts_that_the_span_supports_are_made(dates, parts):
    model = GibbsAggregator().fit(pd.DataFrame({"t": dates}), noise(len(dates)))
    assert {re.search(r"\[(.*)\]", name)[1] for name in model.posterior.feature_names} == parts


def test_months_written_as_text_cover_the_next_year():
    months = np.repeat(pd.period_range("2020-01", periods=60, freq="M").astype(str), 5)
    x, y = pd.DataFrame({"month": months}), np.arange(300) // 5 / 6 + 0.3 * noise(300)
    assert coverage(GibbsAggregator().fit(x[:240], y[:240]), x[240:], y[240:]) > 0.84


@pytest.mark.parametrize(
    "labels",
    [
        ["2018-19", "2019-20", "2020-21"],
        ["1.2.10", "1.2.11", "3.1.14"],
        ["08:00", "12:00", "18:00", "night"],
    ],
)
def test_labels_that_look_like_dates_stay_categories(labels):
    x = pd.DataFrame({"d": np.resize(labels, 60)})
    names = GibbsAggregator().fit(x, noise(60)).posterior.feature_names
    assert names == tuple(f"d={each}" for each in labels)


def test_a_year_of_two_digits_far_ahead_is_refused():
    year = (datetime.date.today().year + 30) % 100
    x = pd.DataFrame({"born": [f"{day}/1/{year:02}" for day in range(1, 31)]})
    with pytest.raises(ValueError, match="century"):
        GibbsAggregator().fit(x, noise(30))


def test_time_zones_are_compared_as_instants():
    local = pd.Series(pd.date_range("2024-03-25", periods=240, freq="h", tz="Europe/Berlin"))
    y = 3.0 * (local.dt.hour == 9) + 0.1 * noise(240)  # the clocks change on the way
    model = GibbsAggregator().fit(pd.DataFrame({"t": local}), y)
    expected = model(pd.DataFrame({"t": local}))
    assert error(model, pd.DataFrame({"t": local}), y) < 0.015
    for other in (local.dt.tz_convert("Asia/Tokyo"), local.astype(str), local.dt.tz_localize(None)):
        assert torch.equal(model(pd.DataFrame({"t": other})), expected)


def test_a_zone_that_training_lacked_is_pointed_out(dated):
    days = DAYS[800:840]
    with pytest.warns(UserWarning, match="no time zone in training"):
        found = dated(pd.DataFrame({"day": days.dt.strftime("%Y-%m-%dT%H:%M:%SZ")}))
    assert torch.equal(found, dated(pd.DataFrame({"day": days})))


def test_a_cell_that_is_no_date_is_named_and_a_gap_is_filled():
    days, y = DAYS[:40].dt.strftime("%d/%m/%Y"), noise(40)
    for wrong in ("soon", "31/02/2020", "01/13/2020", "12"):
        with pytest.raises(ValueError, match=f"'day' has '{wrong}' in row 7"):
            GibbsAggregator().fit(pd.DataFrame({"day": days.mask(days.index == 7, wrong)}), y)
    with pytest.raises(ValueError, match=r"'02/01/2020' in row 1.*data\.day_first"):
        GibbsAggregator().fit(pd.DataFrame({"day": days[:12]}), y[:12])
    model = GibbsAggregator().fit(pd.DataFrame({"day": days.mask(days.index == 7)}), y)
    assert model.posterior.feature_names[-1] == "day[trend]=(missing)"
    assert model(pd.DataFrame({"day": [None, "02/01/2020"]})).isfinite().all()


@pytest.mark.slow
def test_the_commands_read_dates_and_ask_which_is_the_day(run, refusal, no_report):
    months = pd.Series(pd.date_range("2018-01-02", periods=60, freq=pd.DateOffset(months=1)))
    y = np.arange(60) / 6 + 0.1 * noise(60)
    pd.DataFrame({"day": months.dt.strftime("%d/%m/%Y"), "y": y}).to_csv("table.csv", index=False)
    assert "data.day_first" in refusal("train", *TABLE)
    assert "Encoded 'day' as dates" in run("train", *TABLE, *QUICK, "data.day_first=true")
    assert read_metrics()["test_mse"] < 0.03
    Path("new.csv").write_text("day\n02/01/2023\n2023-01-02\n")
    run("predict", "model_path=out/model.pt", "data.path=new.csv")
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["prediction"], [10, 10], atol=0.2)


# Many categories


def shops(count, levels=range(300), seed=0, spread=1.0):
    """Rows whose y has an effect of `a` and of the shop, and whose `size` is the shop's."""
    random = np.random.default_rng(seed)
    shop, a = random.choice(levels, count), random.normal(size=count)
    x = pd.DataFrame({"a": a, "shop": [f"s{each}" for each in shop], "size": noise(9000, 8)[shop]})
    return x, 2 * a + spread * noise(9000, 9)[shop] + random.normal(size=count)


@pytest.fixture(scope="module")
def chain():
    return GibbsAggregator().fit(*shops(2400))


def test_many_categories_predict_as_a_mixed_model_does(chain):
    (x, y), (new_x, new_y) = shops(2400), shops(3000, seed=1)
    sums = (y - 2 * x["a"]).groupby(x["shop"]).agg(["sum", "count"])
    mixed = 2 * new_x["a"] + new_x["shop"].map(sums["sum"] / (sums["count"] + 1)).fillna(0)
    assert error(chain, new_x, new_y) < 1.02 * np.mean((mixed - new_y) ** 2)
    assert 0.88 < coverage(chain, new_x, new_y) < 0.92
    assert 0.85 < coverage(chain, *shops(2000, range(300, 900), seed=2)) < 0.95
    assert (groups_of(chain)["inclusion"] > 0.5).to_dict() == {"a": 1, "shop": 1, "size": 0}


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_row_does_not_find_its_own_y_in_its_category(is_sorted):
    x, y = shops(1200, range(400), spread=0)
    order = x["shop"].argsort() if is_sorted else x.index
    model = GibbsAggregator().fit(x.iloc[order], y[order])
    assert groups_of(model).loc["shop", "inclusion"] < 0.5
    assert float(model.posterior.noise_variance) == pytest.approx(1, abs=0.12)  # 3 errors


def test_the_effects_are_saved_and_survive_a_typo_and_a_loader(chain, tmp_path):
    (x, y), new = shops(2400), shops(500, range(400), seed=1)
    save(chain, tmp_path / "model.pt")
    for model in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(chain))):
        torch.testing.assert_close(model.predict_interval(new[0]), chain.predict_interval(new[0]))
    loaded = GibbsAggregator().fit([(x[i : i + 800], y[i : i + 800]) for i in (0, 800, 1600)])
    assert error(loaded, *new) == pytest.approx(error(chain, *new), rel=0.01)
    y[5] = 1e6
    assert error(GibbsAggregator().fit(x, y), *new) < 1.1 * error(chain, *new)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_the_effects_carry_the_mean_where_there_is_no_intercept():
    shop = np.arange(900) % 150
    x, y = pd.DataFrame({"shop": pd.Categorical(shop)}), 5 + noise(150, 1)[shop] + noise(900) / 2
    assert error(GibbsAggregator(fit_intercept=False).fit(x, y), x, y) < 0.3


def test_the_one_category_that_differs_is_not_shrunk_like_the_rest():
    shop = np.arange(1500) % 150
    x = pd.DataFrame({"shop": pd.Categorical(shop)})
    model = GibbsAggregator().fit(x, 4 * (shop == 7) + noise(1500) / 2)
    assert model(x[7:8]).item() == pytest.approx(4, abs=0.6)


def test_many_categories_serve_targets_classes_and_the_adapters():
    (x, y), (new_x, new_y) = shops(2400, spread=2), shops(1000, seed=1, spread=2)
    both = GibbsAggregator().fit(x, np.c_[y, -y + 4 * x["a"]])
    assert error(both, new_x, np.c_[new_y, -new_y + 4 * new_x["a"]]) < 1.3  # 5 without the shops
    regressor = PACBayesRegressor().fit(x, y)
    np.testing.assert_allclose(regressor.coef_, [2, 1.9, 0], atol=0.2)
    for cuts in ([0], [-1.5, 1.5]):
        models = [PACBayesClassifier().fit(e, np.digitize(y, cuts)) for e in (x, x[["a"]])]
        own, without = (each.score(new_x, np.digitize(new_y, cuts)) for each in models)
        assert own > without + 0.08


@pytest.mark.slow
def test_thousands_of_levels_are_one_feature_and_names_stay_an_id():
    x, y = shops(30_000, range(9000))
    with pytest.warns(match="identifiers or free text: 'name'"):
        model = GibbsAggregator().fit(x.assign(name=x.index.map("n{}".format)), y)
    assert model.posterior.feature_names == ("a", "shop[effect]", "size")


@pytest.mark.slow
@pytest.mark.parametrize("extra", [(), ("dictionary=mlp", "trainer.max_epochs=8")])
def test_train_learns_the_effects_without_its_test_rows(run, no_report, extra):
    x, y = shops(1500, range(500), spread=0)
    x.assign(y=y).to_csv("table.csv", index=False)
    assert "'shop' as the effects of" in run("train", *TABLE, *extra)
    assert 0.8 < read_metrics()["test_mse"] < 1.5  # a leak would give about 0.65
    x, y = shops(1500, range(150), spread=2)
    x.assign(y=y).to_csv("table.csv", index=False)
    run("train", *TABLE, *extra, "overwrite=true")
    assert read_metrics()["test_mse"] < 1.8
    x[:2].assign(shop=[x["shop"][0], "new"]).to_csv("new.csv", index=False)
    run("predict", "model_path=out/model.pt", "data.path=new.csv")
    known, new = pd.read_csv("predictions.csv").eval("upper - lower")
    assert new > 1.5 * known


# Gaps and new categories


def gapped(count, share, seed=0, columns=("a",)):
    random = np.random.default_rng(seed)
    a, other, kind = (
        random.normal(size=count),
        random.normal(size=count),
        random.integers(12, size=count),
    )
    x = pd.DataFrame({"a": a, "b": 0.8 * a + 0.6 * other, "kind": [f"k{each}" for each in kind]})
    y = 3 * x["a"] + x["b"] + 2 * norm.ppf((kind + 0.5) / 12) + 0.5 * random.normal(size=count)
    x.loc[random.random(count) < share, list(columns)] = None
    return x, y.to_numpy(copy=True)


def test_a_gap_that_tells_something_is_a_feature():
    x, y = gapped(400, 0.2)
    y[x["a"].isna()] = 4 + 0.5 * noise(x["a"].isna().sum())
    model = GibbsAggregator(fill_missing=True).fit(x[["a"]], y)
    assert model.posterior.feature_names == ("a", "a=(missing)")
    assert float(model(pd.DataFrame({"a": [np.nan]}))) == pytest.approx(4, abs=0.2)
    lower, upper = model.predict_interval(pd.DataFrame({"a": [np.nan]}))
    assert upper - lower < 3  # and not the 13 that an unknown `a` would give
    expected = model(pd.DataFrame({"a": [0.5]}))
    for plain in (np.array([[0.5]]), torch.tensor([[0.5]]).double(), np.array([[0.5, 0]])):
        assert torch.equal(model(plain), expected)


def test_a_few_gaps_do_not_teach_their_hidden_values():
    x, y = gapped(100, 0)
    x.loc[x["a"].idxmax(), "a"] = np.nan
    model = GibbsAggregator(fill_missing=True).fit(x, y)
    assert (model.posterior.feature_names[-1], model.posterior.mean[-1]) == ("a=(missing)", 0)


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("columns", [("a",), ("a", "b"), ("kind",)])
def test_a_gap_widens_its_row_and_no_other(share, columns):
    model = GibbsAggregator(fill_missing=True).fit(*gapped(600, share, columns=columns))
    assert 0.85 < coverage(model, *gapped(1000, 1, seed=1, columns=columns)) < 0.97
    x, y = gapped(1000, 0, seed=2)
    assert 0.86 < coverage(model, x, y) < 0.95
    whole = model.predict_interval(x[1:9])
    beside = model.predict_interval(x[:9].assign(a=x["a"].mask(x.index == 0)))
    torch.testing.assert_close(whole, tuple(each[1:] for each in beside))


@pytest.mark.parametrize("dictionary", [None, Spline], ids=["linear", "spline"])
def test_a_new_category_is_covered(dictionary):
    model = GibbsAggregator(dictionary and dictionary()).fit(*gapped(400, 0))
    x, _ = gapped(1000, 0, seed=1)
    y = 3 * x["a"] + x["b"] + 2 * noise(1000)
    assert 0.85 < coverage(model, x.assign(kind="new"), y.to_numpy()) < 0.97


@pytest.mark.parametrize("method", ["gaussian", "conformal"])
def test_a_calibration_does_not_count_a_gap_twice(method):
    model = GibbsAggregator(fill_missing=True).fit(*gapped(400, 0))
    model.calibrate(*gapped(1000, 0.4, seed=1), method=method)
    for share in (0, 1):
        assert 0.86 < coverage(model, *gapped(1000, share, seed=2)) < 0.94


def test_a_classifier_is_less_sure_of_a_row_with_a_gap():
    (x, y), (new_x, new_y) = gapped(400, 0), gapped(500, 1, seed=1, columns=("a", "b"))
    model = GibbsAggregator(likelihood="bernoulli", fill_missing=True).fit(x, y > 0)
    chances = model.predict_proba(new_x)[np.arange(500), (new_y > 0).astype(int)]
    assert -chances.log().mean() < np.log(2)  # a sure guess from the medians gives over 1.5
    assert model.predict_set(new_x)[np.arange(500), (new_y > 0).astype(int)].double().mean() > 0.85


def test_a_model_of_fixed_width_gains_no_indicator():
    x, y = gapped(100, 0.1)
    for model in (
        GibbsLinear(2, fill_missing=True),
        GibbsAggregator(nn.Linear(2, 2), fill_missing=True),
    ):
        assert len(model.fit(x[["a", "b"]], y).posterior.feature_names) == 2
        lower, upper = model.predict_interval(x[["a", "b"]].assign(a=np.nan)[:1])
        assert upper - lower > 3


def test_an_index_or_a_list_keeps_its_meaning_or_is_refused():
    x, y = gapped(100, 0.1)
    x = x[["a", "b"]].assign(c=noise(100, 5))
    model = GibbsAggregator(fill_missing=True, always_include=[2], prior_weights=[0, 1, 1]).fit(
        x, y
    )
    assert model.posterior.inclusion[[0, 2, 3]].tolist() == [0, 1, 0]
    dated = x.assign(a=DAYS[:100].astype(str))
    cases = (None, x, -1), (None, dated, 1), (Polynomial(), x, 3), (Spline(), x.assign(a=y > 0), 10)
    for dictionary, frame, index in cases:
        with pytest.raises(ValueError, match=rf"index {index}.*Give the feature's name"):
            GibbsAggregator(dictionary, fill_missing=True, always_include=[index]).fit(frame, y)
    with pytest.raises(ValueError, match="has 2 entries"):
        GibbsAggregator(prior_weights=[1, 2]).fit(dated, y)


def test_a_stored_model_reads_and_widens_as_it_did():
    model = load(Path(__file__).parent / "promised/format_2/python/frame.pt")
    encoder = fitted_of(model).layout.encoder
    row = {name: [next(iter(shares))] * 2 for name, shares in encoder["shares"].items()}
    row |= {name: [fill, np.nan] for name, fill in encoder["fills"].items()}
    lower, upper = model.predict_interval(pd.DataFrame(row))
    assert encoder["fills"] and torch.equal(lower[0], lower[1]) and torch.equal(upper[0], upper[1])


# Bases


@pytest.mark.parametrize("make", [Hinges, Spline])
def test_an_interval_holds_a_curve_that_goes_on_past_the_range(make):
    x = np.random.default_rng(0).uniform(0, 10, (300, 1))
    model = GibbsAggregator(make()).fit(x, 3 * np.maximum(x[:, 0] - 5, 0) + 0.5 * noise(300))
    lower, upper = model.predict_interval(np.array([[9.0], [12.0], [15.0]]))
    assert (lower < torch.tensor([12, 21, 30])).all() and (upper > torch.tensor([12, 21, 30])).all()
    assert upper[0] - lower[0] < 2


def test_splines_are_scipys_on_the_quantiles():
    x = np.exp(noise(500))
    knots = np.quantile(x, np.linspace(0, 1, 8))
    before, after = np.diff(knots)[[0, -1], None] * np.arange(1, 4)
    expected = BSpline.design_matrix(x, np.r_[knots[0] - before[::-1], knots, knots[-1] + after], 3)
    np.testing.assert_allclose(
        Spline().adapt(x[:, None])(x[:, None]), expected.toarray(), atol=1e-9
    )
    ends = Spline().adapt(np.array([[0.0], [1.0]]))  # a known range, and no indicator
    torch.testing.assert_close(ends(x[:, None]), Spline()(np.r_[0, 1, x.clip(0, 1)][:, None])[2:])


@pytest.mark.parametrize("far", [None, 9999.0, -9999.0])
def test_a_spline_follows_a_skewed_input_and_survives_a_far_cell(far):
    x = np.exp(2 * noise(2400, 1))[:, None]
    y = 3 * x[:, 0] / (1 + x[:, 0]) + 0.3 * noise(2400)
    x[0] = far or x[0]
    assert error(GibbsAggregator(Spline()).fit(x[:400], y[:400]), x[400:], y[400:]) < 0.11


@pytest.mark.parametrize("make", [Spline, Fourier, Wavelet, Polynomial])
def test_a_basis_passes_an_indicator_through(make):
    x, y = gapped(200, 0)
    x = x[["a"]].assign(flag=x["kind"].isin(["k9", "k10", "k11"]))
    with warnings.catch_warnings(action="ignore"):
        posterior = GibbsAggregator(make()).fit(x, y).posterior
    used = np.array(posterior.feature_names)[posterior.std > 0]
    assert [name for name in used if "flag" in name and "a*" not in name] == ["flag"]


def test_a_basis_keeps_its_width_where_layers_follow_it():
    x = torch.tensor(np.c_[noise(60), noise(60, 1) > 0]).float()
    GibbsAggregator(nn.Sequential(Spline(), nn.Linear(20, 2))).fit(x, noise(60, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_bands_hold_among_inputs_of_noise():
    curves, held = [lambda u: np.sin(6 * u), lambda u: 4 * (u - 0.5) ** 2, lambda u: u], []
    for seed in range(6):
        x = np.random.default_rng(seed).random((400, 23))
        y = sum(curve(x[:, j]) for j, curve in enumerate(curves)) + 0.5 * noise(400, 50 + seed)
        model = GibbsAggregator(Hinges()).fit(x, y)
        for j, curve in enumerate(curves):
            found = InputEffects(model, 0).curve(f"x{j}", 0.9)
            truth = curve(found.values.numpy()) - curve(x[:, j]).mean()
            held.append(np.mean((found.lower.numpy() <= truth) & (truth <= found.upper.numpy())))
    assert np.mean(held) > 0.87


def test_the_curves_of_dates_levels_and_gaps_can_be_drawn(dated, chain):
    from matplotlib.figure import Figure

    filled = GibbsAggregator(fill_missing=True).fit(*gapped(200, 0.1))
    for model, name, slope in ((dated, "day", 0.01), (chain, "shop", 1), (filled, "a", 3)):
        x, y = plots.effects(model, name, ax=Figure().subplots()).lines[0].get_xydata().T
        assert (y[-1] - y[0]) / (x[-1] - x[0]) == pytest.approx(slope, rel=0.3)


# The check of the model


@pytest.mark.parametrize("likelihood", ["auto", "gaussian", "bernoulli"])
def test_a_missed_curve_is_named_with_its_remedy(likelihood):
    x = pd.DataFrame(noise((400, 5))).add_prefix("u")
    y = x["u2"] ** 2 + 0.5 * x["u0"] + 0.4 * noise(400, 1)
    y = y > 0.8 if likelihood == "bernoulli" else y
    with pytest.warns(ModelWarning, match=r"curve in 'u2',.*Hinges\(\)") as caught:
        model = GibbsAggregator(likelihood=likelihood).fit(x, y)
    assert not any("noise" in str(each.message) for each in caught)
    assert "varies" not in str(model.posterior)


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("count", [2, 3])
def test_a_classifier_warns_of_its_label_among_the_columns(count):
    x = pd.DataFrame({"a": noise(90), "copy": [f"c{i % count}" for i in range(90)]})
    with pytest.warns(ModelWarning, match="'copy', as it would a copy of the label"):
        PACBayesClassifier().fit(x, np.arange(90) % count)
    PACBayesClassifier().fit(x[["a"]], x["a"] > 0)  # to separate the classes is no leak
