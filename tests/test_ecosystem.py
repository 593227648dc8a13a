"""scikit-learn and ArviZ."""

import importlib
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torch_pacbayes import GibbsAggregator, dictionaries
from torch_pacbayes.samplers import ProjectedLangevin
from torch_pacbayes.sklearn import PACBayesClassifier, PACBayesRegressor

from .problems import linear_data

X, Y = (part.numpy() for part in linear_data(60, [2.0, 0.0, -1.0, 0.0], correlation=0.5))
SHORT = ProjectedLangevin(num_chains=4, num_steps=8, num_warmup=8)
EXPECTED_FAILURES = {
    f"check_sample_weight_equivalence_on_{kind}_data": "It wants a Monte Carlo estimate to 1e-7."
    for kind in ("dense", "sparse")
}
pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_pacbayes.ConvergenceWarning", "ignore:Skipping check check_array_api_input"
)


# Some of its data has no noise, some has labels for y, and some has 11 rows of 10 columns.
@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The features fit y", "ignore:y takes only", "ignore:.*rests on one or two rows"
)
def test_check_estimator():
    check_estimator(PACBayesRegressor(sampler=SHORT), expected_failed_checks=EXPECTED_FAILURES)


@pytest.mark.slow
def test_check_estimator_on_the_classifier(short_sharpening):
    quick = ProjectedLangevin(num_chains=2, num_steps=4, num_warmup=4)
    check_estimator(PACBayesClassifier(sampler=quick), expected_failed_checks=EXPECTED_FAILURES)


def test_each_estimator_sends_the_others_likelihood_to_it():
    with pytest.raises(ValueError, match="Use PACBayesClassifier"):
        PACBayesRegressor(likelihood="bernoulli").fit(X, Y > 0)
    with pytest.raises(ValueError, match="Use PACBayesRegressor"):
        PACBayesClassifier(likelihood="robust").fit(X, Y > 0)


@pytest.mark.slow
def test_a_search_tunes_the_temperature_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), PACBayesRegressor(sampler=SHORT))
    grid = {"pacbayesregressor__inverse_temperature": [0.1, 100.0]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X, Y)
    assert list(search.best_params_.values()) == [100.0]


def test_the_attributes_are_the_posteriors():
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = PACBayesRegressor(always_include=["b"]).fit(frame, Y + 3)
    np.testing.assert_allclose(model.predict(frame), X @ model.coef_ + model.intercept_)
    assert (model.inclusion_ > 0.5).tolist() == [True, True, True, False]
    lower, upper = model.predict_interval(frame)
    assert 0.8 < np.mean((lower < Y + 3) & (upper > Y + 3)) < 1


def shops():
    """A frame whose columns are not its features, and a y that three of them explain."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"id": [f"r{i}" for i in range(150)], "country": "UK"})
    for name, labels in {"clerk": "pqrs", "shop": "uvw", "open": ["no", "yes"]}.items():
        frame[name] = generator.choice(list(labels), 150)
    frame["age"], frame["size"] = generator.normal(size=(2, 150))
    y = frame["shop"].map({"u": 2, "v": 0, "w": -2}) - 3 * (frame["open"] == "yes")
    return frame, y + 2 * frame["size"] + 0.3 * generator.normal(size=150)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Set aside", "ignore::torch_pacbayes.ModelWarning")
@pytest.mark.parametrize("choice", [{}, {"importance_getter": "inclusion_", "threshold": 0.95}])
@pytest.mark.parametrize(
    ("estimator", "response"),
    [
        (PACBayesRegressor(), lambda y: y),
        (PACBayesRegressor(), lambda y: np.c_[y, -y]),
        (PACBayesRegressor(dictionaries.Hinges(3)), lambda y: y),
        (PACBayesClassifier(), lambda y: y + np.random.default_rng(1).logistic(size=150) > -1),
    ],
)
def test_a_selector_picks_the_right_columns_of_a_frame(estimator, response, choice):
    frame, y = shops()
    selector = SelectFromModel(estimator, **choice).fit(frame, response(y))
    assert list(selector.get_feature_names_out()) == ["shop", "open", "size"]


@pytest.mark.filterwarnings("ignore:Set aside")
def test_each_column_has_its_slope_or_the_spread_of_its_effect():
    frame, y = shops()
    model = PACBayesRegressor().fit(frame, y)
    spread = frame["shop"].map({"u": 2, "v": 0, "w": -2}).std(ddof=0)
    np.testing.assert_allclose(model.coef_, [0, 0, 0, spread, -3, 0, 2], atol=0.15)
    np.testing.assert_allclose(model.fit(X, Y).coef_, model.aggregator_.posterior.mean)


@pytest.mark.filterwarnings("ignore:Set aside", "ignore::torch_pacbayes.ModelWarning")
@pytest.mark.parametrize("dictionary", [None, dictionaries.Hinges(2, interactions=False)])
def test_a_column_does_not_take_the_credit_of_the_users_group(dictionary):
    frame, y = shops()
    model = PACBayesRegressor(dictionary, groups={"both": ["clerk", "size"]}).fit(frame, y)
    assert model.coef_[2] < 0.2 and model.coef_[6] > 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")
@pytest.mark.parametrize("dictionary", [dictionaries.Polynomial(), torch.nn.Softsign()])
def test_a_selector_sees_through_a_dictionary(dictionary):
    estimator = PACBayesRegressor(dictionary)
    assert RFE(estimator, n_features_to_select=2).fit(X, Y).support_.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame])
def test_a_selector_takes_gaps_if_they_are_filled(convert):
    gappy = convert(np.where(np.eye(*X.shape) > 0, np.nan, X))
    estimator = PACBayesRegressor(fill_missing=True)
    selector = SelectFromModel(estimator, threshold=0.5).fit(gappy, Y)
    np.testing.assert_array_equal(selector.transform(gappy), np.asarray(gappy)[:, [0, 2]])
    assert selector.estimator_.score(gappy, Y) > 0.5


def test_an_estimator_that_fills_an_array_takes_a_frame_by_position():
    model = PACBayesRegressor(fill_missing=True, sampler=SHORT).fit(X, Y)
    with pytest.warns(UserWarning, match="taken by position"):
        np.testing.assert_allclose(
            model.predict(pd.DataFrame(X, columns=[*"abcd"])), model.predict(X)
        )


def test_a_missing_scikit_learn_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "torch_pacbayes.sklearn")
    with pytest.raises(ModuleNotFoundError, match="pip install"):
        importlib.import_module("torch_pacbayes.sklearn")


@pytest.mark.slow
def test_arviz_reads_the_draws_and_agrees():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    sampler = ProjectedLangevin(num_chains=8, num_steps=200)
    posterior = GibbsAggregator(spike_scale=0, sampler=sampler).fit(X, Y).posterior
    draws = posterior.draws()
    data = arviz.convert_to_dataset(draws | {"size": (draws["coef"] != 0).sum(2)})
    assert list(arviz.summary(data).index)[:2] == ["coef[0]", "coef[1]"]
    monitored = ["coef", "noise_variance", "size"]
    rhat, ess = (each(data, var_names=monitored).to_array() for each in (arviz.rhat, arviz.ess))
    assert posterior.diagnostics.rhat == pytest.approx(float(rhat.max()), abs=1e-3)
    assert posterior.diagnostics.ess == pytest.approx(float(ess.min()), rel=0.03)
