"""The layer under Lightning's trainers and callbacks."""

import copy
from functools import partial

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
import torch
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import GibbsAggregator, dictionaries
from torch_pacbayes.lightning import AggregatorModule

from .networks import QUIET, SHORT, X, Y, make_body, make_network, rough_fits, unexplained

pytestmark = [
    rough_fits,
    pytest.mark.filterwarnings("ignore:.*logging interval"),
]
LOADER = DataLoader(TensorDataset(X, Y), batch_size=120)
ADAM = partial(torch.optim.Adam, lr=0.02)
needs_weight_averaging = pytest.mark.skipif(
    not hasattr(pl.callbacks, "EMAWeightAveraging"), reason="Lightning has it from 2.6 on."
)
either_package = pytest.mark.parametrize("package", [pl, unified], ids=["pl", "unified"])


def make_model():
    return GibbsAggregator(make_body(), sampler=SHORT)


def fitted(module, *callbacks, package=pl, loader=LOADER, max_epochs=15):
    trainer = package.Trainer(
        max_epochs=max_epochs, callbacks=list(callbacks), enable_checkpointing=False, **QUIET
    )
    trainer.fit(module, loader, loader)
    return trainer


def average_by_hand(package, decay):
    """A callback that keeps the exponential average of the parameters in its `average`."""

    class ByHand(package.Callback):
        average = None

        def on_train_batch_end(self, trainer, module, *_):
            self.last = torch.nn.utils.parameters_to_vector(module.parameters()).detach()
            self.average = self.last.lerp(
                self.last if self.average is None else self.average, decay
            )

    return ByHand()


def assert_holds_the_average(module, by_hand):
    parameters = torch.nn.utils.parameters_to_vector(module.parameters())
    torch.testing.assert_close(parameters, by_hand.average)
    assert (parameters - by_hand.last).abs().max() > 0.01


class Own(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.body, self.head = make_network()

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch):
        return self.head.loss(self.body(batch[0]), batch[1], num_data=len(X))

    validation_step = training_step

    def configure_optimizers(self):
        return ADAM(self.parameters())


@pytest.mark.slow
@needs_weight_averaging
def test_weight_averaging_and_its_checkpoint_keep_the_head_of_a_users_module(tmp_path):
    module, by_hand = Own(), average_by_hand(pl, 0.7)
    saver = pl.callbacks.ModelCheckpoint(tmp_path)
    callbacks = [pl.callbacks.EMAWeightAveraging(decay=0.7), by_hand, saver]
    pl.Trainer(max_epochs=20, callbacks=callbacks, **QUIET).fit(module, LOADER, LOADER)
    restored = Own.load_from_checkpoint(saver.best_model_path, weights_only=True)
    assert_holds_the_average(restored, by_hand)
    assert torch.equal(restored(X), module(X))
    assert unexplained(restored) < 0.1


@pytest.mark.slow
@needs_weight_averaging
@either_package
def test_aggregator_module_fits_and_saves_the_average(package, tmp_path):
    module, by_hand = AggregatorModule(make_model(), optimizer=ADAM), average_by_hand(package, 0.7)
    averaging = package.callbacks.EMAWeightAveraging(decay=0.7)
    fitted(module, averaging, by_hand, package=package).save_checkpoint(tmp_path / "end.ckpt")
    restored = AggregatorModule.load_from_checkpoint(tmp_path / "end.ckpt", aggregator=make_model())
    assert_holds_the_average(restored, by_hand)
    assert unexplained(restored) < 0.1
    intervals = [each.aggregator.predict_interval(X) for each in (module, restored)]
    torch.testing.assert_close(*intervals, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "is_exponential", [False, pytest.param(True, marks=needs_weight_averaging)]
)
def test_averaging_serves_a_dictionary_that_takes_its_shape_from_the_data(is_exponential):
    model = GibbsAggregator(dictionaries.MLP(hidden_features=[8]), sampler=SHORT)
    averaging = (
        pl.callbacks.EMAWeightAveraging(decay=0.7)
        if is_exponential
        else pl.callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=8, annealing_epochs=2)
    )
    fitted(AggregatorModule(model, optimizer=ADAM), averaging)
    lower, upper = model.predict_interval(X)
    assert unexplained(model) < 0.1
    assert ((lower < Y) & (upper > Y)).double().mean() > 0.8


@pytest.mark.slow
@either_package
@pytest.mark.parametrize("in_dicts", [False, True])
def test_a_trainer_predicts_and_tests_on_the_loader_that_it_validated_on(package, in_dicts):
    rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    loader, module = DataLoader(rows, 100) if in_dicts else LOADER, AggregatorModule(make_model())
    trainer = fitted(module, package=package, loader=loader, max_epochs=2)
    for each in (loader, DataLoader(X, 100), DataLoader(TensorDataset(X), 100)):
        torch.testing.assert_close(torch.cat(trainer.predict(module, each)), module(X))
    (scores,) = trainer.test(module, loader, verbose=False)
    assert scores["test_loss"] == pytest.approx((module(X) - Y).square().mean().item())
    assert module.aggregator.posterior.mean.shape == (2, 8)


@pytest.mark.slow
def test_both_trainers_give_the_same_model():
    modules = [AggregatorModule(make_model())]
    modules.append(copy.deepcopy(modules[0]))
    for module, package in zip(modules, (pl, unified), strict=True):
        fitted(module, package=package, max_epochs=2)
    assert torch.equal(modules[0](X), modules[1](X))


@pytest.mark.parametrize(
    ("scheduler", "num_halvings"),
    [
        (partial(ExponentialLR, gamma=0.5), 3),
        (lambda optimizer: {"scheduler": ExponentialLR(optimizer, 0.5), "interval": "step"}, 6),
        (partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.999), 2),
    ],
)
def test_a_scheduler_sets_the_rate(scheduler, num_halvings):
    module = AggregatorModule(make_model(), optimizer=ADAM, lr_scheduler=scheduler)
    (optimizer,) = fitted(module, max_epochs=3).optimizers
    assert optimizer.param_groups[0]["lr"] == 0.02 / 2**num_halvings


def test_a_scheduler_that_is_already_made_is_refused():
    model = make_model()
    with pytest.raises(ValueError, match="function from an optimizer"):
        AggregatorModule(model, lr_scheduler=ExponentialLR(ADAM(model.parameters()), 0.5))


@pytest.mark.slow
def test_a_scheduler_that_watches_the_loss_waits_for_a_validation():
    plateau = partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.999)
    module = AggregatorModule(make_model(), optimizer=ADAM, lr_scheduler=plateau)
    trainer = pl.Trainer(
        max_epochs=4, check_val_every_n_epoch=2, enable_checkpointing=False, **QUIET
    )
    trainer.fit(module, LOADER, LOADER)
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.01


def test_a_checkpoint_from_training_warns_when_it_replaces_the_fit(tmp_path):
    trainer = pl.Trainer(max_epochs=1, default_root_dir=tmp_path, **QUIET)
    trainer.fit(AggregatorModule(make_model()), LOADER, LOADER)
    with pytest.warns(UserWarning, match="discards the aggregator's fit"):
        trainer.test(dataloaders=LOADER, ckpt_path="best", verbose=False)
