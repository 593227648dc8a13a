"""What every aggregator does: fit, predict, and refuse bad data and settings."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torch_pacbayes import GibbsAggregator, functional
from torch_pacbayes.samplers import ProjectedLangevin

from .internals import SECONDS_BEFORE_PROGRESS
from .problems import linear_data
from .sharing import shares_runs

X, Y = linear_data(40, [2.0, 0.0, -1.0], noise=0.3)


class Squares(nn.Module):
    def forward(self, x):
        return torch.cat([x, x**2], dim=1)


@pytest.mark.slow
def test_predictions_are_linear_in_the_posterior_mean():
    model = GibbsAggregator().fit(X + 4, Y + 1)
    torch.testing.assert_close(
        model(X + 4), (X + 4) @ model.posterior.mean + model.posterior.intercept
    )


def test_any_module_is_a_dictionary():
    model = GibbsAggregator(Squares()).fit(X, 3 * X[:, 1] ** 2 + 0.1 * (Y - X[:, 0] * 2 + X[:, 2]))
    np.testing.assert_allclose(model.posterior.mean, [0, 0, 0, 0, 3, 0], atol=0.02)


def test_the_dictionary_runs_in_eval_mode_and_gets_its_mode_back():
    body = nn.Sequential(nn.ReLU(inplace=True), nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout())
    body[3].eval()
    x = X.float()
    model = GibbsAggregator(body, sampler="exact").fit(x, Y)
    assert [part.training for part in body] == [True, True, True, False]
    assert body[2].num_batches_tracked == 0
    assert torch.equal(x, X.float())
    assert model.eval()(X.numpy()).dtype == torch.float32


@pytest.mark.slow
def test_from_paper_is_the_functional_form():
    settings = dict(inverse_temperature=10.0, radius=4.0)
    model = GibbsAggregator.from_paper(**settings).fit(X + 1, Y)
    posterior = functional.gibbs_posterior(X + 1, Y, **settings)
    assert posterior.intercept == 0
    torch.testing.assert_close(model(100 * X), 100 * X @ posterior.mean)


@pytest.mark.slow
def test_numeric_settings_are_in_standardized_units():
    posterior = GibbsAggregator(radius=0.5, spike_scale=0).fit(7 * X, 100 * Y).posterior
    standardized = posterior.mean * (7 * X).std(0, correction=0) / (100 * Y).std(correction=0)
    assert 0.4 < standardized.abs().sum() <= 0.5


@pytest.mark.slow
def test_learned_settings_follow_the_scale_of_unstandardized_data():
    plain, scaled = (
        GibbsAggregator(standardize=False).fit(unit * X, Y / unit).posterior for unit in (1, 1024)
    )
    torch.testing.assert_close(scaled.mean * 1024**2, plain.mean, atol=1e-3, rtol=0)


def test_only_unlikely_features_are_clamped():
    model = GibbsAggregator(extrapolation_margin=1.0).fit(X, Y)
    far = torch.tensor([[1e4, 1e6, 0.0]], dtype=torch.float64)
    edge = far.clone()
    edge[0, 1] = 2 * X[:, 1].max() - X[:, 1].min()
    mean, intercept = model.posterior.mean, model.posterior.intercept
    torch.testing.assert_close(model(far), edge @ mean + intercept)
    (lower, upper), at_edge = model.predict_interval(far), model.predict_interval(edge)
    assert lower < at_edge[0] and upper > at_edge[1]
    model.extrapolation_margin = None
    torch.testing.assert_close(model(far), far @ mean + intercept)


def test_float32_data_far_from_zero_keeps_its_accuracy():
    x = (X + 1e4).float()
    model = GibbsAggregator().fit(x, Y)
    assert model(x).dtype == model.posterior.mean.dtype == torch.float32
    torch.testing.assert_close(model(x).double(), model(x.double()), atol=1e-5, rtol=0)


def test_a_fit_under_inference_mode_can_be_differentiated_later():
    with torch.inference_mode():
        model = GibbsAggregator().fit(X, Y)
    x = X.clone().requires_grad_()
    model(x).sum().backward()
    torch.testing.assert_close(x.grad[0], model.posterior.mean)


def test_an_unfitted_model_says_so():
    for use in (lambda m: m(X), lambda m: m.predict_interval(X), lambda m: m.posterior):
        with pytest.raises(RuntimeError, match=r"not fitted. Call fit\(x, y\)"):
            use(GibbsAggregator())


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X[:, 0], Y, r"x.reshape\(-1, 1\)"),
        (X[:, :, None], Y, r"shaped \(rows, columns\)"),
        (X[:, :0], Y, "at least one column"),
        (X, Y[:-1], "40 rows but y has 39"),
        (X, Y[:, None, None], r"y must be shaped \(n,\)"),
        (X[:0], Y[:0], "no rows"),
        (X[:1], Y[:1], "at least 2"),
        (X + 0j, Y, "dense and real"),
        (X * 1e200, Y, "too large or too small"),
        (np.ma.masked_greater(X.numpy(), 1.5), Y, "nan in row"),
        (
            pd.DataFrame({"a": X[:, 0], "b": pd.Timedelta(1)}),
            Y,
            "column 'b' of x must be",
        ),
        (pd.DataFrame(X.numpy(), columns=["a", "a", "b"]), Y, "'a' are repeated"),
    ],
)
@shares_runs
def test_bad_data_is_refused_and_the_earlier_fit_stays(x, y, message):
    model = GibbsAggregator().fit(X, Y)
    before = model(X)
    with pytest.raises(ValueError, match=message):
        model.fit(x, y)
    assert torch.equal(model(X), before)


def test_the_wrong_width_is_refused_in_prediction():
    model = GibbsAggregator().fit(X, Y)
    for predict in (model, model.predict_interval):
        with pytest.raises(ValueError, match="fitted on 3 features"):
            predict(X[:, :1])


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (GibbsAggregator, "inverse_temperature", 0),
        (GibbsAggregator, "inverse_temperature", "automatic"),
        (GibbsAggregator, "radius", float("inf")),
        (GibbsAggregator, "spike_scale", -1),
        (GibbsAggregator, "size_ratio", 1),
        (GibbsAggregator, "sampler", "nuts"),
        (GibbsAggregator, "standardize", "false"),
        (GibbsAggregator, "extrapolation_margin", -1),
        (GibbsAggregator, "seed", 0.5),
        (GibbsAggregator, "dictionary", torch.sin),
        (ProjectedLangevin, "num_chains", 1),
        (ProjectedLangevin, "num_steps", 2.5),
        (ProjectedLangevin, "num_warmup", -1),
        (ProjectedLangevin, "tolerance", float("nan")),
    ],
)
def test_a_setting_out_of_range_is_refused(kind, name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        kind(**{name: value})


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_progress_only_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setattr(*SECONDS_BEFORE_PROGRESS, 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    GibbsAggregator().fit(X, Y)
    assert ("Sampling" in capsys.readouterr().err) == terminal


def test_importing_the_package_loads_none_of_the_edges():
    edges = {"pytorch_lightning", "hydra", "pandas"}
    code = f"import sys, torch_pacbayes; print({edges} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_awkward_containers_are_read_right():
    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "c"])
    records = np.zeros(len(Y), dtype=[("id", "i4"), ("y", "f8")])
    records["y"] = Y.numpy()
    model = GibbsAggregator(standardize=1).fit(frame.convert_dtypes(), records["y"])
    torch.testing.assert_close(model(frame[["c", "b", "a"]].iloc[0]), model(X)[0])
    gappy = frame.convert_dtypes()
    gappy.iloc[3, 2] = pd.NA
    with pytest.raises(ValueError, match="nan in row 3, column 'c'"):
        model.fit(gappy, Y)
    with pytest.raises(ValueError, match="Rename the frame"):
        model.fit(frame, Y, feature_names=["d", "e", "f"])


def test_a_spike_that_rounding_would_decide_is_refused():
    with pytest.raises(ValueError, match="common scale"):
        GibbsAggregator(standardize=False, spike_scale=0.5).fit(X * torch.tensor([1, 1, 1e8]), Y)


@pytest.mark.slow
def test_the_sampler_ignores_autocast():
    with torch.autocast("cpu"):
        mean = GibbsAggregator().fit(X, Y).posterior.mean
    assert torch.equal(mean, GibbsAggregator().fit(X, Y).posterior.mean)
