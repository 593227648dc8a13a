"""scikit-learn and ArviZ."""

import importlib
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torch_pacbayes import GibbsAggregator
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


# Some of its data has no noise, and some has labels for y.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The features fit y", "ignore:y takes only")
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
