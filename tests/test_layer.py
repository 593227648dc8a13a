"""The aggregator as the final layer of a network."""

import copy
import warnings
from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import ConvergenceWarning, GibbsAggregator, GibbsLinear, load, save
from torch_pacbayes.dictionaries import MLP, Polynomial
from torch_pacbayes.lightning import AggregatorModule

from .internals import PATIENCE_STEPS
from .networks import QUIET, same_state
from .problems import linear_data

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(logging interval|have no `val_dataloader`)",
    "ignore::torch_pacbayes.ConvergenceWarning",
)

X = linear_data(1500, np.zeros(4))[0].float()
SIGNAL = torch.stack([X[:, 0].sin(), 10 * X[:, 1] * X[:, 2] + 50, X[:, 3].abs()], dim=1)
Y = SIGNAL + 0.2 * SIGNAL.std(0) * linear_data(1500, np.zeros(3), seed=1)[0].float()
TRAIN, VALIDATION, TEST = slice(400), slice(400, 700), slice(700, None)


def loader(rows, y=Y):
    return DataLoader(TensorDataset(X[rows], y[rows]), batch_size=100, shuffle=rows == TRAIN)


def trainer(**arguments):
    return pl.Trainer(enable_checkpointing=False, **QUIET, **arguments)


def unexplained(predictions):
    return ((predictions - SIGNAL[TEST]).square().mean(0) / SIGNAL.var(0)).max()


class Network(pl.LightningModule):
    """A user's own module, with `GibbsLinear` where `nn.Linear` was."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU())
        self.head = GibbsLinear(32, 3)

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch):
        return self.head.loss(self.body(batch[0]), batch[1], num_data=400)

    def validation_step(self, batch):
        before = copy.deepcopy(self.state_dict())
        assert self(batch[0]).shape == batch[1].shape
        self.log("val_loss", self.training_step(batch))
        assert same_state(before, self.state_dict())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true"])
def test_in_a_users_own_lightning_module(precision, tmp_path):
    network, run = (
        Network(),
        trainer(max_epochs=80, check_val_every_n_epoch=20, precision=precision),
    )
    run.fit(network, loader(TRAIN), loader(VALIDATION))
    network.float()
    assert unexplained(network(X[TEST])) < 0.3

    for is_fitted in (False, True):
        if is_fitted:
            network.head.fit(network.body(X[TRAIN]), Y[TRAIN])
            assert network.head.posterior.mean.shape == (3, 32)
        expected = network(X[TEST])
        run.save_checkpoint(tmp_path / "network.ckpt")
        restored = Network.load_from_checkpoint(tmp_path / "network.ckpt", weights_only=True)
        rows = {"x": {0: torch.export.Dim("rows")}}
        exported = torch.export.export(network, (X[:5],), dynamic_shapes=rows).module()
        for twin in (restored, copy.deepcopy(network), exported):
            torch.testing.assert_close(twin(X[TEST]), expected)
    assert unexplained(expected) < 0.2
    with torch.autocast("cpu"):
        assert network(X).dtype == torch.float32


def test_training_goes_on_bit_for_bit_from_a_state_dict():
    first, second = GibbsLinear(4, 3), GibbsLinear(4, 3)
    before = torch.get_rng_state()
    for _ in range(5):
        first.loss(X, Y, num_data=len(X))
    second.load_state_dict(first.state_dict())
    for _ in range(3):
        assert first.loss(X, Y, num_data=len(X)) == second.loss(X, Y, num_data=len(X))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
def test_the_chains_sample_the_least_squares_posterior():
    x, y = linear_data(200, [0.6, -0.3])
    head, draws = GibbsLinear(2, radius=100.0), []
    for _ in range(2000):
        head.loss(x, y + 5, num_data=200)
        draws.append(head.head_coefficients[:, 0] * (y.std() / x.std(0)))
    centered = x - x.mean(0)
    solution = torch.linalg.lstsq(centered, y[:, None]).solution[:, 0]
    errors = ((y - centered @ solution).var() / centered.square().sum(0)).sqrt()
    draws = torch.stack(draws[100:])
    assert ((draws.mean(0) - solution).abs() < 0.2 * errors).all()
    # Each chain is widened by 1/√(1 − ε/2) at ε = ½. In their mean the noise cancels.
    torch.testing.assert_close(draws.std(0), errors.expand(4, 2) / 0.75**0.5, rtol=0.1, atol=0)
    assert ((head.weight[0] - solution).abs() < 0.01 * errors).all()
    torch.testing.assert_close(head(x).float(), x.float() @ head.weight.T + head.bias)


def test_the_loss_is_the_error_before_the_step_and_trains_the_body():
    head, x = GibbsLinear(4, 3), X.clone().requires_grad_()
    first = head.loss(x, Y, num_data=len(X))
    torch.testing.assert_close(first, Y.var(0, correction=0).mean())
    first.backward()
    assert not x.grad.any()
    expected = (head(x) - Y).square().mean()
    loss = head.loss(x, Y, num_data=len(X))
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each, x) for each in (loss, expected)))


def test_the_head_stays_in_its_ball():
    head = GibbsLinear(4, radius=0.25)
    for _ in range(50):
        head.loss(X, X[:, 0], num_data=len(X))
    assert float(head.weight.abs().sum()) == pytest.approx(0.25, abs=0.01)


def test_an_untrained_layer_predicts_zeros_and_warns_only_in_training():
    head = GibbsLinear(4, 3)
    with pytest.warns(UserWarning, match="no optimizer will change that"):
        assert torch.equal(head(X), torch.zeros(1500, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with torch.no_grad():
            head(X)
        assert head.eval()(X.view(10, 150, 4)).shape == (10, 150, 3)
    assert not list(head.parameters())


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")  # a line is fitted to a curve
def test_training_discards_a_fit_and_evaluation_does_not():
    model = GibbsAggregator().fit(X, Y[:, 0])
    torch.testing.assert_close(
        model.eval().loss(X, Y[:, 0], 1), (model(X) - Y[:, 0]).square().mean()
    )
    assert model.posterior.mean.shape == (4,)
    model.train().loss(X, Y[:, 0], num_data=len(X))
    assert model(X).shape == (1500,)
    with pytest.raises(RuntimeError, match="Call fit"):
        model.predict_interval(X)


def test_a_target_shaped_as_a_column_gives_the_same_loss():
    flat, column = GibbsAggregator(), GibbsAggregator()
    for _ in range(3):
        assert flat.loss(X[:16], Y[:16, 0], 16) == column.loss(X[:16], Y[:16, :1], 16)
    assert (flat(X[:16]).shape, column(X[:16]).shape) == ((16,), (16, 1))


def test_leading_dimensions_count_as_rows():
    flat, nested = GibbsLinear(4, 3), GibbsLinear(4, 3)
    assert flat.loss(X, Y, 1500) == nested.loss(X.view(10, 150, 4), Y.view(10, 150, 3), 1500)
    lower, _ = flat.fit(X[:50], Y[:50]).predict_interval(X[:6].view(2, 3, 4))
    assert torch.equal(lower.view(6, 3), flat.predict_interval(X[:6])[0])


def test_bad_batches_are_refused_and_change_nothing():
    head = GibbsLinear(4, 3)
    with pytest.raises(ValueError, match="batch_size of at least 2"):
        head.loss(X[:1], Y[:1], 9)
    head.loss(X, Y, 9)
    before, x = copy.deepcopy(head.state_dict()), X[:1].clone().requires_grad_()
    head.loss(x, Y[:1], 9).backward()  # the last batch of an epoch
    assert x.grad.any()
    for arguments, message in [
        ((X[:, :3], Y, 9), "in_features=4"),
        ((X, Y[:, 0], 9), "out_features=3"),
        ((X / 0, Y, 9), "features has the value inf in row 0"),
        ((X, Y, 0), "num_data must"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.loss(*arguments)
    assert same_state(before, head.state_dict())


@pytest.mark.slow
def test_a_layer_is_saved(tmp_path):
    head = GibbsLinear(4, 3, bias=False).fit(X[:50], Y[:50])
    save(head, tmp_path / "head.pt")
    loaded = load(tmp_path / "head.pt")
    assert torch.equal(loaded(X), head(X))
    assert loaded.bias is None


@pytest.mark.slow
def test_several_targets_get_their_own_posteriors():
    y = torch.stack([3 * X[:, 0], 100 * X[:, 1] + 7, torch.ones(1500)], dim=1)
    y[:, :2] += (Y - SIGNAL)[:, :2]
    with pytest.warns(UserWarning, match="Target 2: y is constant"):
        model = GibbsAggregator().fit(X, y)
    posterior = model.posterior
    assert (posterior.inclusion > 0.5).nonzero().tolist() == [[0, 0], [1, 1]]
    np.testing.assert_allclose(posterior.intercept, [0, 7, 1], atol=0.2)
    torch.testing.assert_close(
        posterior.noise_variance[:2], (Y - SIGNAL).var(0)[:2], rtol=0.02, atol=0
    )
    assert posterior.interval()[0].shape == posterior.draws()["coef"].shape[2:] == (3, 4)
    assert model(X).shape == model.predict_interval(X)[0].shape == (1500, 3)
    assert len(posterior.summary()["target"]) == 12


@pytest.mark.slow
def test_calibrate_sets_the_noise_from_held_out_rows():
    x, quiet = linear_data(3000, [1.0, -1.0], noise=0.1)
    _, loud = linear_data(3000, [1.0, -1.0], noise=2.0)
    model = GibbsAggregator().fit(x[:100], quiet[:100])
    before = model(x)
    model.calibrate(x[100:1500], loud[100:1500])
    assert float(model.posterior.noise_variance) == pytest.approx(4, rel=0.12)
    lower, upper = model.predict_interval(x[1500:])
    assert 0.87 < ((lower < loud[1500:]) & (loud[1500:] < upper)).double().mean() < 0.93
    assert torch.equal(model(x), before)


@pytest.mark.slow
def test_aggregator_module_trains_stops_fits_and_calibrates(monkeypatch):
    monkeypatch.setattr(*PATIENCE_STEPS, 50)
    model, run = GibbsAggregator(MLP(hidden_features=[32, 32])), trainer(max_epochs=500)
    module = AggregatorModule(model, optimizer=partial(torch.optim.Adam, lr=0.02))
    run.fit(module, loader(TRAIN), loader(VALIDATION))
    assert run.current_epoch < 500
    assert unexplained(module(X[TEST])) < 0.2
    lower, upper = model.predict_interval(X[TEST])
    coverage = ((lower < Y[TEST]) & (Y[TEST] < upper)).double().mean(0)
    assert ((coverage - 0.9).abs() < 0.06).all()


def test_aggregator_module_only_fits_a_fixed_dictionary():
    model = GibbsAggregator(Polynomial())
    trainer(max_epochs=100).fit(AggregatorModule(model), loader(TRAIN, Y[:, 1]))
    assert model.posterior.feature_names[model.posterior.mean.argmax()] == "x1*x2"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")  # the body is barely trained
def test_aggregator_module_warns_without_validation():
    with pytest.warns(UserWarning, match="intervals are too narrow"):
        trainer(max_epochs=1).fit(AggregatorModule(GibbsAggregator(MLP(4, [4]))), loader(TRAIN))


@pytest.mark.slow
def test_the_layer_leaves_its_units_inclusion_until_it_is_read():
    x, y = linear_data(1000, [1.0, -1.0, 1.0, 1.0], noise=0.05)
    units = (x @ torch.randn(4, 64).double() * 0.3).tanh()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*inclusion_error")
        fits = (GibbsLinear(64, seed=seed).fit(units, y) for seed in range(8))
        head = next(each for each in fits if each.posterior.diagnostics.inclusion_error > 0.05)
        head.calibrate(units, y).predict_interval(units[:5])
    with pytest.warns(ConvergenceWarning, match="inclusion_error"):
        head.posterior.summary()


def test_the_layer_runs_the_constructor_of_a_users_aggregator_that_it_is_mixed_with():
    class Counting(GibbsAggregator):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.register_buffer("calls", torch.zeros(()))

    class Layer(GibbsLinear, Counting):
        pass

    layer = copy.deepcopy(Layer(3, 2, bias=False, seed=4))
    assert (layer.calls, layer.weight.shape, layer.bias, layer.seed) == (0, (2, 3), None, 4)


def test_the_layer_has_the_papers_settings_too():
    x, y = torch.randn(2, 20, 2, generator=torch.Generator().manual_seed(0))
    settings = dict(inverse_temperature=10.0, radius=2.0, sampler="exact")
    layer = GibbsLinear.from_paper(2, 2, **settings).fit(x, y)
    assert torch.equal(layer(x), GibbsAggregator.from_paper(**settings).fit(x, y)(x))
