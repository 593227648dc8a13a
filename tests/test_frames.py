"""Raw frames and other libraries' tables, alike in the aggregators and in the adapter."""

import copy
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr
from torch import nn

from torch_pacbayes import (
    ExponentialWeightsAggregator,
    GibbsAggregator,
    GibbsLinear,
    functional,
    load,
    save,
)
from torch_pacbayes.dictionaries import MLP
from torch_pacbayes.samplers import ProjectedLangevin
from torch_pacbayes.sklearn import PACBayesRegressor

from .internals import from_source
from .problems import QUICK, TABLE
from .sharing import shares_runs

pytestmark = shares_runs

RANDOM = np.random.default_rng(0)
RAW = pd.DataFrame(
    {
        "a": RANDOM.normal(size=48),
        "kind": ["low", "high", "mid"] * 16,
        "flag": RANDOM.random(48) < 0.5,
        "side": ["left"] * 24 + ["right"] * 24,
    }
)
BY_HAND = (
    pd.DataFrame(
        {"a": RAW["a"]}
        | {f"kind={kind}": RAW["kind"] == kind for kind in ("high", "low", "mid")}
        | {"flag": RAW["flag"], "side=right": RAW["side"] == "right"}
    )
    .astype(float)
    .copy()
)
Y = 2 * RAW["a"] + 3 * BY_HAND["kind=mid"] + 0.3 * RANDOM.normal(size=48)
NUMBERS = BY_HAND[["a", "kind=mid"]].set_axis(["a", "b"], axis=1)
BRIEF = dict(sampler=ProjectedLangevin(num_chains=4, num_warmup=6, num_steps=6, tolerance=10.0))


def gibbs(*arguments, **options):
    return GibbsAggregator(*arguments, **BRIEF, **options)


def weights(**options):
    return ExponentialWeightsAggregator(sampler="exact", **options)


def adapter(**options):
    return PACBayesRegressor(**BRIEF, **options)


def predict(model, x):
    return model.predict(x) if isinstance(model, PACBayesRegressor) else model(x).numpy(force=True)


def names_of(model):
    return getattr(model, "aggregator_", model).posterior.feature_names


@pytest.fixture(scope="module")
def fitted():
    return gibbs().fit(RAW, Y)


@pytest.mark.parametrize("make", [gibbs, weights, adapter])
def test_a_raw_frame_gives_the_fit_of_its_indicators(make):
    before = RAW.copy()
    model, expected = make().fit(RAW, Y), make().fit(BY_HAND, Y)
    assert names_of(model) == tuple(BY_HAND)
    for x in (RAW, RAW.iloc[:, ::-1].assign(more="x"), BY_HAND, BY_HAND.to_numpy()):
        np.testing.assert_allclose(predict(model, x), predict(expected, BY_HAND))
    np.testing.assert_allclose(predict(model, RAW[2:3]), predict(expected, BY_HAND)[2:3])
    np.testing.assert_allclose(predict(model, RAW.iloc[2]), predict(expected, BY_HAND)[2])
    np.testing.assert_allclose(model.predict_interval(RAW), expected.predict_interval(BY_HAND))
    pd.testing.assert_frame_equal(RAW, before)


@pytest.mark.parametrize("method", ["gaussian", "conformal"])
def test_calibrate_and_loss_take_the_raw_frame(fitted, method):
    raw, encoded = copy.deepcopy(fitted), copy.deepcopy(fitted)
    raw.calibrate([(RAW[:20], Y[:20]), (RAW[20:], Y[20:])], method=method)
    encoded.calibrate(BY_HAND, Y, method=method)
    torch.testing.assert_close(raw.predict_interval(RAW), encoded.predict_interval(BY_HAND))
    for _ in range(2):  # the first step discards the fit, but not its encoder
        assert raw.loss(RAW, Y, 48) == encoded.loss(BY_HAND, Y, 48)
    torch.testing.assert_close(raw(RAW), encoded(BY_HAND))


def test_the_layer_takes_a_raw_frame():
    layer = GibbsLinear(6, **BRIEF).fit(RAW, Y)
    torch.testing.assert_close(layer(RAW), layer(BY_HAND.to_numpy()))
    assert layer.predict_interval(RAW.iloc[2])[0] == layer.predict_interval(RAW[2:3])[0][0]


def test_the_encoder_is_stored_in_every_way(fitted, tmp_path):
    save(fitted, tmp_path / "model.pt")
    loaded = gibbs()
    loaded.load_state_dict(fitted.state_dict())
    for model in (load(tmp_path / "model.pt"), loaded, pickle.loads(pickle.dumps(fitted))):
        assert torch.equal(model(RAW), fitted(RAW))


@pytest.mark.parametrize("codes", [[10, 20, 30], ["10", "20", "30"], [10.0, 20.0, 30.0]])
@pytest.mark.parametrize("make", [gibbs, adapter])
def test_a_categorical_of_numbers_is_categories(make, codes):
    x = pd.DataFrame({"k": pd.Categorical(codes * 16, [*codes, codes[0] * 2 + codes[2]])})
    y = 5.0 * (np.arange(48) % 3 == 1) + np.linspace(-0.2, 0.2, 48)  # which no slope can fit
    model = make().fit(x, y)
    assert names_of(model) == ("k=10", "k=20", "k=30")
    np.testing.assert_allclose(predict(model, x[:3]), [0, 5, 0], atol=0.2)


def test_nothing_is_guessed_from_text_or_from_a_name():
    labels = ["NA", "None", "a", "A", "01", "1", "x", None]
    x = pd.DataFrame({"k": labels * 6, "id": range(48), "b": pd.Series([Decimal(1), 2.5] * 24)})
    expected = ["(missing)", "01", "1", "A", "a", "NA", "None", "x"]
    assert names_of(gibbs().fit(x, Y)) == (
        *(f"k={label}" for label in expected),
        "id",
        "b",
    )


def test_text_that_cannot_be_categories_is_named():
    with pytest.warns(match="free text: 'name'.*same in every row: 'town'"):
        model = gibbs().fit(RAW.assign(name=[f"n{i}" for i in range(48)], town="Ulm"), Y)
    assert names_of(model) == tuple(BY_HAND)
    with pytest.warns(match="'k' look like numbers, and were taken as categories"):
        assert len(names_of(gibbs().fit(RAW.assign(k=["1", "2", "?"] * 16), Y))) == 9
    with pytest.warns(match="'a' look like numbers, and were taken as numbers"):
        model = gibbs().fit(RAW.astype({"a": str}), Y)  # as release 1 took it
    assert names_of(model) == tuple(BY_HAND)
    for column in (pd.Timedelta(1), [[1]] * 48, 1j):
        with pytest.raises(ValueError, match="'odd'"):
            gibbs().fit(RAW.assign(odd=column), Y)


@pytest.mark.parametrize("make", [gibbs, weights, adapter])
def test_gaps_are_filled_only_on_request_and_only_in_a_frame(make):
    holed = RAW.astype({"flag": "boolean"})
    holed.loc[3, "a"] = holed.loc[4, "flag"] = None
    with pytest.raises(ValueError, match=r"nan in row 3, column 'a'.*fill_missing=True"):
        make().fit(holed, Y)
    filled = holed.astype({"flag": float})
    filled = filled.fillna(filled.median(numeric_only=True))
    model, expected = make(fill_missing=True).fit(holed, Y), make().fit(filled, Y)
    np.testing.assert_allclose(predict(model, holed[3:5]), predict(expected, filled[3:5]))
    array = BY_HAND.mask(BY_HAND > 1.5).to_numpy()
    with pytest.raises(ValueError, match="nan in row"):
        predict(model, array)
    if make is not adapter:  # which fills an array's too, as test_ecosystem.py shows
        with pytest.raises(ValueError, match="nan in row"):
            make(fill_missing=True).fit(array, Y)


def test_rows_of_weight_zero_shape_no_encoder():
    more = pd.DataFrame({"a": [1e6, None], "kind": "other", "flag": True, "side": "left"})
    x, y = pd.concat([RAW, more], ignore_index=True), np.r_[Y, 0, 0]
    model = gibbs(fill_missing=True).fit(x, y, np.arange(50) < 48)
    assert names_of(model) == tuple(BY_HAND)
    assert model(RAW[:1].assign(a=np.nan)) == model(RAW[:1].assign(a=RAW["a"].median()))


def test_a_change_since_the_fit_is_named(fitted):
    with pytest.warns(match="'kind' has the new categories 'LOW', taken as average"):
        prediction = fitted(RAW[:1].assign(kind="LOW"))
    average = BY_HAND[:1].assign(**dict.fromkeys(BY_HAND.filter(like="kind"), 1 / 3))
    torch.testing.assert_close(prediction, fitted(average))
    with pytest.raises(ValueError, match="'side', which the input lacks"):
        fitted(RAW.rename(columns={"side": "SIDE"}))
    with pytest.warns(match="'a' held numbers in training"):
        torch.testing.assert_close(fitted(RAW.astype({"a": str})), fitted(RAW))
    with pytest.raises(ValueError, match="'a' held numbers in training"):
        fitted(RAW.assign(a="tall"))
    coded = gibbs().fit(codes := RAW.assign(kind=pd.Categorical([1, 2, 3] * 16)), Y)
    with pytest.warns(match="'kind' held categories in training"):
        torch.testing.assert_close(coded(RAW.assign(kind=[1.0, 2, 3] * 16)), coded(codes))
    plain = gibbs().fit(NUMBERS, Y)
    with pytest.warns(match="'b' hold categories or text"):
        torch.testing.assert_close(plain(NUMBERS.astype({"b": "category"})), plain(NUMBERS))
    with pytest.raises(ValueError, match="column 'b' of x"):
        plain(NUMBERS.assign(b="tall"))


def test_a_loader_of_raw_frames_is_read_twice(fitted):
    parts = np.split(np.arange(48), [2, 24])  # no batch has every category
    batches = [(RAW.iloc[part].astype({"side": "category"}), Y[part]) for part in parts]
    model = gibbs().fit(batches)
    assert names_of(model) == tuple(BY_HAND)
    torch.testing.assert_close(model(RAW), fitted(RAW))
    with pytest.raises(ValueError, match=r"read only once.*categories"):
        gibbs().fit(iter(batches))


@pytest.mark.filterwarnings("ignore:The MLP has not been trained")
def test_a_new_fit_keeps_the_encoder_under_learned_parameters():
    other = RAW.replace({"kind": {"high": "top"}})  # as many categories, in another order
    assert "kind=top" in names_of(gibbs().fit(RAW, Y).fit(other, Y))
    model = gibbs(MLP(6, [4])).fit(RAW, Y)
    with pytest.warns(match="new categories 'top'"):
        model.fit(other, Y)
    torch.testing.assert_close(model(RAW), model(BY_HAND))
    model.fill_missing = True
    with pytest.warns(match="'more' are left out"):
        model.fit(RAW.assign(more=Y), Y)
    assert model(RAW.assign(a=np.nan)).isfinite().all()


def test_fit_keeps_the_codes_that_loss_trained_on():
    x, model = NUMBERS.assign(year=pd.Categorical([2020, 2021] * 24)), gibbs(MLP(None, [4]))
    with pytest.warns(match="'year' hold categories"):
        model.loss(x, Y, 48)
    with pytest.warns(match="'year' look like numbers, and were taken as numbers"):
        model.fit(x, Y)
    torch.testing.assert_close(model(x), model(x.to_numpy(float)))


def test_a_raw_array_that_is_as_wide_as_the_features_gives_a_warning():
    x = NUMBERS.assign(k=pd.Categorical([1, 2] * 24))
    with pytest.warns(match="column 2 of this array .* '2' of 'k'"):
        gibbs().fit(x, Y)(x.to_numpy(float))


@pytest.mark.parametrize("make", [gibbs, adapter])
def test_a_frame_without_names_is_taken_by_position_with_a_warning(make):
    nameless = pd.DataFrame(NUMBERS.to_numpy())
    for trained, new in ((NUMBERS, nameless), (nameless, NUMBERS)):
        model = make().fit(trained, Y)
        with pytest.warns(match="taken by position"):
            np.testing.assert_allclose(predict(model, new), predict(model, trained))
    with pytest.warns(match="fitted without them"):
        adapter().fit(NUMBERS.to_numpy(), Y).predict(NUMBERS)


def test_a_column_of_categories_is_always_included_by_its_name():
    x = RAW.assign(k=["u"] * 10 + ["v"] * 38)
    assert gibbs(always_include=["k"]).fit(x, Y).posterior.inclusion[-1] == 1


@pytest.mark.filterwarnings("ignore:y takes only 3 values")
def test_categories_are_numbers_with_a_warning_where_nothing_encodes_them():
    codes = pd.DataFrame({"k": pd.Categorical([0, 1, 2] * 16)})
    for call in (
        lambda: gibbs().loss(codes, Y, 48),
        lambda: gibbs().fit(NUMBERS, codes),
        lambda: gibbs(nn.Sequential(nn.Embedding(3, 2), nn.Flatten())).fit(codes, Y),
        lambda: functional.exponential_weights(codes, Y, noise_variance=1.0, sampler="exact"),
    ):
        with pytest.warns(match="'k' hold categories"):
            call()


def test_the_same_labels_in_another_order_give_a_warning(fitted):
    ones = pd.Series(1.0, RAW.index)[::-1]
    for call in (
        lambda: gibbs().fit(RAW, Y[::-1]),
        lambda: adapter().fit(NUMBERS, Y, ones),
        lambda: gibbs().loss(NUMBERS, Y[::-1], 48),
        lambda: copy.deepcopy(fitted).calibrate(RAW, Y[::-1]),
        lambda: fitted.predict_interval(RAW, sample_weight=ones),
    ):
        with pytest.warns(match="same index labels in different orders"):
            call()
    for make in (gibbs, adapter):
        make().fit(RAW[::-1], Y[::-1])
        make().fit(RAW, Y.set_axis(range(100, 148)))
        make().fit(pl.from_pandas(RAW[::-1]), Y[::-1])


class Plain:
    """A table of a library that we have never heard of."""

    def __init__(self, frame):
        self.columns, self._cells = list(frame), frame.to_numpy()

    def __array__(self, dtype=None, copy=None):
        return self._cells


TABLES = {
    "polars": lambda x: pl.from_pandas(x),
    "polars categories": lambda x: pl.from_pandas(x).cast({"kind": pl.Categorical}),
    "arrow": lambda x: pa.table(x),
    "arrow batch": lambda x: pa.record_batch(x),
    "arrow dtypes": lambda x: pa.table(x.astype({"kind": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "nullable": lambda x: x.convert_dtypes(),
    "objects": lambda x: x.astype(object),
    "records": lambda x: x.to_records(False, {"a": ">f8", "kind": "U4"}),
    "xarray": lambda x: xr.DataArray(x.astype(object)),
    "unknown": Plain,
}


@pytest.mark.parametrize("kind", TABLES)
def test_another_librarys_table_is_read_with_its_names(fitted, kind):
    table, reordered = TABLES[kind](RAW), TABLES[kind](RAW.iloc[:, ::-1])
    for model in (gibbs().fit(table, pl.Series(Y)), adapter().fit(table, pa.array(Y))):
        assert names_of(model) == tuple(BY_HAND)
        np.testing.assert_allclose(predict(model, reordered), fitted(RAW))
    assert (model.n_features_in_, list(model.feature_names_in_)) == (4, list(RAW))


def test_polars_is_read_without_arrow(fitted, monkeypatch):
    def absent(self):
        raise ModuleNotFoundError("pyarrow")

    monkeypatch.setattr(pl.DataFrame, "to_pandas", absent)
    torch.testing.assert_close(fitted(pl.from_pandas(RAW)), fitted(RAW))


MASKED_RECORDS = np.ma.array(np.array(NUMBERS.to_records(False)), mask=[(True, False)] * 48)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pl.from_pandas(NUMBERS).lazy(), "LazyFrame.*collect"),
        (xr.Dataset(NUMBERS), "is a Dataset"),
        (np.ma.masked_greater(NUMBERS.to_numpy(), 1.5), "nan in row"),
        (MASKED_RECORDS, "nan in row 0, column 'a'"),
        (pa.table({"a": [1.0, None] * 24}), "nan in row 1, column 'a'"),
        (np.zeros((48, 2), "datetime64[D]"), "holds times"),
        (RAW.to_numpy(), "ndarray is not.*data frame"),
        (NUMBERS.to_dict("records"), "list is not"),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("make", [gibbs, adapter])
def test_what_cannot_be_read_is_refused_by_name(make, x, message):
    with pytest.raises(ValueError, match=message):
        make().fit(x, Y)


def test_the_adapter_takes_tensors_and_loaders_and_gives_float64():
    x, y = torch.tensor(NUMBERS.to_numpy()).float().requires_grad_(), torch.tensor(Y.to_numpy())
    expected = gibbs().fit(x.double(), y)(x.double()).detach()
    for same in (x, x.detach().numpy(), NUMBERS.astype("float32"), x.detach().to_sparse()):
        np.testing.assert_allclose(adapter().fit(same, y).predict(same), expected, rtol=1e-12)
    np.testing.assert_allclose(adapter().fit([(x.double(), y)]).predict(x), expected)


def test_a_frame_of_float32_gives_float32(fitted):
    assert fitted(RAW.astype({"a": "float32"})).dtype == torch.float32


def test_the_adapters_intervals_take_weights():
    heavy, plain = adapter().fit(NUMBERS, Y, np.full(48, 1000)), adapter().fit(NUMBERS, Y)
    for weight in (1000, np.full(48, 1000)):
        ours = heavy.predict_interval(NUMBERS, sample_weight=weight)
        np.testing.assert_allclose(ours, plain.predict_interval(NUMBERS), atol=0.05)
    with pytest.warns(match="rows of weight 1.*1000"):
        heavy.predict_interval(NUMBERS)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"header": False}, {"sep": ";", "decimal": ","}])
def test_a_model_from_train_takes_its_own_frame(run, no_report, options):
    table = RAW.assign(y=Y, b=["?", "-9", *map(str, range(46))], side=["None", " Left"] * 24)
    table.to_csv("table.csv", index=False, **options)
    extra = ("data.header=false", "data.target=4") if "header" in options else ()
    run("train", *TABLE, *QUICK, "data.missing=[-9]", *extra)
    run("predict", "model_path=out/model.pt", "data.path=table.csv")
    options = {"header": None} if extra else options
    model, raw = load("out/model.pt"), pd.read_csv("table.csv", keep_default_na=False, **options)
    np.testing.assert_allclose(model(raw), pd.read_csv("predictions.csv")["prediction"])
    with pytest.warns(match=r"'\(missing\)', taken for 'None'"):  # as pandas reads it by default
        assert torch.equal(model(pd.read_csv("table.csv", **options)), model(raw))


def test_predict_takes_a_model_that_was_fitted_on_a_raw_frame(run):
    x = RAW.assign(
        kind=pd.Categorical(["NA", "01", "1"] * 16), side=pd.Categorical([1.5] * 24 + [2] * 24)
    )
    model = gibbs().fit(x, Y)
    save(model, "model.pt")
    x.to_csv("new.csv", index=False)
    run("predict", "model_path=model.pt", "data.path=new.csv")
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["prediction"], model(x))


@pytest.mark.slow
def test_a_source_may_give_a_raw_frame(run, refusal, no_report):
    split = from_source(lambda: (pl.from_pandas(RAW), Y), "mine", test_fraction=0)
    pd.testing.assert_frame_equal(split.train.x, BY_HAND)
    own = "data=custom", "data.source._target_=tests.sources.raw_frame", "output_dir=out", *QUICK
    assert "fill_missing" in refusal("train", *own)
    assert "Filled 1 gap" in run("train", *own, "model.fill_missing=true")
    new = pd.DataFrame({"a": np.nan, "b": 0.0, "c": 0.0, "town": ["Ulm"]})
    assert load("out/model.pt")(new).isfinite().all()


@pytest.mark.slow
def test_arrays_load_no_library_of_frames_or_sparse_matrices():
    code = (
        "import sys, torch, torch_pacbayes; x = torch.randn(20, 3);"
        "model = torch_pacbayes.ExponentialWeightsAggregator(sampler='exact', fill_missing=True);"
        "model.fit(x[:, 1:].numpy(), x.sum(1)).predict_interval(x[:, 1:].to_sparse());"
        "print({'pandas', 'polars', 'pyarrow', 'scipy', 'sklearn'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "set()\n"
