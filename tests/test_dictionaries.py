import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.interpolate import BSpline
from sklearn.preprocessing import PolynomialFeatures
from torch import nn

from torch_pacbayes import GibbsAggregator, load, save
from torch_pacbayes.dictionaries import (
    MLP,
    RBF,
    Fourier,
    Frozen,
    Hinges,
    Polynomial,
    Spline,
    Wavelet,
)
from torch_pacbayes.samplers import ProjectedLangevin

from .problems import linear_data

X, NOISE = linear_data(150, [0.0, 0.0], noise=0.1)
Y = X[:, 0].sin() + NOISE
FRAME = pd.DataFrame(X.numpy(), columns=["a", "b"])
GRID = torch.linspace(0, 1, 65, dtype=torch.float64)[:, None]
BRIEF = ProjectedLangevin(num_chains=4, num_steps=8, num_warmup=20, tolerance=100.0)
BUILT_IN = {
    "polynomial": lambda: Polynomial(3),
    "fourier": Fourier,
    "spline": Spline,
    "wavelet": Wavelet,
    "hinges": Hinges,
    "rbf": RBF,
    "learned rbf": lambda: RBF(16, learn=True),
    "mlp": lambda: MLP(hidden_features=[16]),
    "list": lambda: [nn.Identity(), Spline(4), MLP(2, [4])],
    "dict": lambda: {"low": Polynomial(), "high": [Fourier(2), Wavelet(2)]},
}


def fitted(dictionary, x=FRAME, y=Y):
    model = GibbsAggregator(dictionary, sampler=BRIEF)
    if any(p.requires_grad for p in model.parameters()):
        optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
        for _ in range(30):
            optimizer.zero_grad()
            model.loss(x, y, num_data=len(x)).backward()
            optimizer.step()
    return model.fit(x, y)


def test_polynomial_matches_scikit_learn():
    reference = PolynomialFeatures(3, include_bias=False).fit(FRAME)
    np.testing.assert_allclose(Polynomial(3)(X), reference.transform(FRAME))
    names = tuple(name.replace(" ", "*") for name in reference.get_feature_names_out())
    assert fitted(Polynomial(3)).posterior.feature_names == names
    torch.testing.assert_close(Polynomial(2, interactions=False)(X), torch.cat([X, X**2], dim=1))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_spline_matches_scipy(degree):
    knots = np.arange(-degree, 5 + degree) / 4
    expected = BSpline.design_matrix(GRID[:, 0].numpy(), knots, degree).toarray()
    np.testing.assert_allclose(Spline(5, degree)(3 * GRID - 7), expected, atol=1e-12)


def test_fourier_and_haar_are_orthogonal():
    waves = Fourier(4)(GRID)[:-1, 1:] * 2**0.5
    for basis in (waves, Wavelet(4)(GRID)[:-1]):
        torch.testing.assert_close(basis.T @ basis / 64, torch.eye(basis.shape[1]).double())
        assert basis.mean(0).abs().max() < 1e-12


def test_a_name_says_which_feature_it_is():
    unit = (X[:, 1] - X[:, 1].min()) / (X[:, 1].max() - X[:, 1].min())
    posterior = fitted(Fourier(), y=torch.cos(6 * torch.pi * unit) + NOISE).posterior
    assert posterior.feature_names[posterior.mean.argmax()] == "cos3(b)"


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.filterwarnings("ignore:The choice of")  # a local feature holds few rows
def test_fits_a_curve_and_survives_saving(name, tmp_path):
    model = fitted(BUILT_IN[name]())
    assert (model(FRAME) - X[:, 0].sin()).square().mean() < 0.05
    assert not any(name.startswith("phi") for name in model.posterior.feature_names)
    save(model, tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    assert torch.equal(loaded(FRAME[["b", "a"]][:7] * 2), model(X[:7] * 2))
    assert loaded.posterior.feature_names == model.posterior.feature_names


@pytest.mark.parametrize("kind", [Polynomial, Fourier, Spline, Wavelet, Hinges, RBF])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore:Hinges takes its knots from this first batch")
def test_keeps_the_dtype_and_copes_with_a_constant_column(kind, dtype):
    features = kind()(torch.stack([X[:9, 0], torch.ones(9)], dim=1).to(dtype))
    assert features.dtype == dtype
    assert features.isfinite().all()


@pytest.mark.filterwarnings("ignore:The choice of")
def test_the_range_comes_from_every_row_of_each_fit():
    order = X[:, 0].argsort()
    batches = list(zip(X[order].split(20), Y[order].split(20), strict=True))
    model = GibbsAggregator(nn.Sequential(nn.Tanh(), Spline()), sampler=BRIEF)
    model.fit(10 * X + 3, Y).fit(batches)
    torch.testing.assert_close(model.dictionary(X), Spline().adapt(X.tanh())(X.tanh()))
    with pytest.raises(ValueError, match=r"only once.*Spline needs a first pass"):
        model.fit(iter(batches))


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")
def test_a_pinned_or_trained_range_stays():
    pinned = Fourier().adapt([[-9, -9], [9, 9]])
    trained = fitted(MLP(2, [4])).dictionary
    for dictionary in (pinned, trained):
        before = dictionary(X)
        GibbsAggregator(dictionary, sampler=BRIEF).fit(iter([(X / 2, Y)]))
        assert torch.equal(dictionary(X), before)


def test_the_range_never_comes_from_eval_mode():
    with pytest.raises(RuntimeError, match=r"Call its adapt\(x\)"):
        Spline().eval()(X)


def test_a_failed_fit_leaves_the_range_and_the_fit():
    model = fitted(Spline())
    before = model(X)
    model.sampler = "exact"
    with pytest.raises(ValueError, match="at most 16"):
        model.fit(5 * X, Y)
    assert torch.equal(model(X), before)


def test_fitting_an_untrained_network_warns():
    with pytest.warns(UserWarning, match="fit does not train it"):
        GibbsAggregator(MLP(), sampler=BRIEF).fit(X, Y)


def test_every_parameter_of_a_learned_rbf_is_trained():
    assert all(p.abs().max() > 0 for p in fitted(RBF(200, learn=True)).parameters())


class Column(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_one_module_for_each_function():
    functions = {"sine": Column(lambda x: x[:, 0].sin()), "squares": Column(torch.square)}
    posterior = fitted(functions).posterior
    assert posterior.feature_names == ("sine", "squares.0", "squares.1")
    np.testing.assert_allclose(posterior.mean, [1, 0, 0], atol=0.05)
    assert fitted(list(functions.values())).posterior.feature_names == ("phi0", "phi1.0", "phi1.1")


def test_frozen_models_are_aggregated(tmp_path):
    network = nn.Sequential(nn.Linear(2, 1), nn.Dropout())
    experts = {"spline": Frozen(fitted(Spline())), "network": Frozen(network)}
    before = experts["spline"](X)
    model = GibbsAggregator(experts).fit(FRAME[:100], Y[:100]).train()
    assert model.posterior.inclusion[0] > 0.99 > 0.5 > model.posterior.inclusion[1]
    assert torch.equal(experts["spline"](X), before)
    assert torch.equal(model(X), model(X))
    assert not any(p.requires_grad for p in model.parameters())
    assert network.training and all(p.requires_grad for p in network.parameters())

    save(model, tmp_path / "model.pt")
    blank = {
        "spline": Frozen(GibbsAggregator(Spline())),
        "network": copy.deepcopy(experts["network"]),
    }
    assert torch.equal(load(tmp_path / "model.pt", dictionary=blank)(X), model(X))
    with pytest.raises(ValueError, match="same order"):
        model.fit(FRAME[["b", "a"]], Y)


@pytest.mark.parametrize(
    ("dictionary", "message"),
    [
        (Column(lambda x: x[:, 0]), r"shaped \(2, features\), but gave \(2,\)"),
        (Column(lambda x: x.T), r"but gave \(2, 150\)"),
        (Column(lambda x: (x, x)), "returned a tuple"),
        (Column(torch.log), "dictionary's output has the value nan in row 0, column 1"),
        ({"bad": Column(lambda x: x[:, :, None])}, "Part 'bad'"),
        (nn.Linear(3, 3), "widths of its layers"),
        (Polynomial(2000), "Lower the degree"),
    ],
)
def test_a_bad_dictionary_is_named(dictionary, message):
    with pytest.raises(ValueError, match=message):
        GibbsAggregator(dictionary).fit(X, Y)


@pytest.mark.parametrize("kind", [Fourier, Spline, Wavelet, Hinges])
def test_a_missing_value_shows_in_the_features(kind):
    basis = kind().adapt(torch.tensor([[0.0], [1.0]]))
    assert basis(torch.tensor([[0.3], [torch.nan]])).isnan().any(1).tolist() == [False, True]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Wavelet(num_levels=40),
        lambda: Wavelet(num_levels=10**9),
        lambda: Spline(num_knots=10**9),
        lambda: Spline(degree=10**9),
        lambda: Fourier(10**9),
        lambda: Hinges(10**9),
        lambda: RBF(10**9, learn=True),
        lambda: Polynomial(10**9, interactions=False),
        lambda: MLP(hidden_features=[10**9]),
    ],
)
def test_too_many_features_are_refused_at_once(make):
    with pytest.raises(ValueError, match=r"limit\. Ask for fewer|narrower"):
        make()


def test_features_that_do_not_fit_in_memory_are_refused_before_they_are_made():
    x = torch.rand(2000, 500)
    for call in (Wavelet(20), lambda x: GibbsAggregator(Fourier(10**6)).fit(x, x[:, 0])):
        with pytest.raises(
            ValueError, match=r"features of 2,000 rows needs about .* Ask for fewer"
        ):
            call(x)
