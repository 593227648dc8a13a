"""Stored this folder's `python/` and `checkpoints/`, with the package of commit 927b6d5.

It shows how each file was made. It is not run again: the files are never rewritten.
"""

import pickle
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import (
    ConvergenceWarning,
    ExponentialWeightsAggregator,
    GibbsAggregator,
    GibbsLinear,
    save,
)
from torch_pacbayes._runs.checkpoint import Checkpoint
from torch_pacbayes.dictionaries import MLP, RBF, Fourier, Frozen, Polynomial, Spline, Wavelet
from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.samplers import SGLD, Exact, ProjectedLangevin, Subsets
from torch_pacbayes.sklearn import PACBayesRegressor

SHORT = dict(num_chains=4, num_steps=8, num_warmup=8, tolerance=10.0)
torch.manual_seed(0)
X = torch.randn(40, 3)
Y = torch.stack([2 * X[:, 0] - X[:, 2], X[:, 1]], 1) + 0.3 * torch.randn(40, 2)


@torch.no_grad()
def answers(model, x):
    posterior = model.posterior
    return {
        "prediction": model(x),
        "interval": torch.stack(model.predict_interval(x)),
        **{name: getattr(posterior, name) for name in ("mean", "std", "inclusion")},
    }


def store_layers(folder, expected):
    net = nn.Sequential(nn.Linear(3, 4), GibbsLinear(4, 2, sampler=ProjectedLangevin(**SHORT)))
    body, head = net

    def store(stage):
        torch.save(net.state_dict(), folder / f"layer_{stage}.state_dict.pt")
        torch.save(net, folder / f"layer_{stage}.module.pt")
        with torch.no_grad():
            is_fitted = stage == "fitted"
            expected[f"layer_{stage}"] = (
                answers(head, body(X)) if is_fitted else {"prediction": net(X)}
            )

    store("untrained")
    for _ in range(30):
        head.loss(body(X), Y, num_data=40)
    store("trained")
    head.fit(body(X).detach(), Y)
    store("fitted")


def store_models(folder, expected):
    bases = {"powers": Polynomial(), "waves": Fourier(1), "splines": Spline(2, 1)}
    others = [Wavelet(1), RBF(3), Frozen(nn.Linear(3, 1))]
    models = {
        "targets": GibbsAggregator(sampler=Subsets(**SHORT), always_include=[2]).fit(X, Y),
        "dictionaries": GibbsAggregator(bases, sampler=ProjectedLangevin(**SHORT)).fit(X, Y[:, 0]),
        "sgld": GibbsAggregator(others, sampler=SGLD(64, **SHORT)).fit(X, Y[:, 0]),
        "weights": ExponentialWeightsAggregator(sampler=Subsets(**SHORT)).fit(X, Y[:, 0]),
    }
    for name, model in models.items():
        expected[name] = answers(model, X)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
    for name in ("targets", "dictionaries"):
        save(models[name], folder / f"{name}.pt")
    (folder / "posterior.pickle").write_bytes(pickle.dumps(models["targets"].posterior))
    (folder / "exact.pickle").write_bytes(pickle.dumps(Exact()))

    regressor = PACBayesRegressor(sampler=ProjectedLangevin(**SHORT))
    regressor.fit(X.numpy(), Y[:, 0].numpy())
    expected["regressor"] = answers(regressor.aggregator_, X.double())
    (folder / "regressor.pickle").write_bytes(pickle.dumps(regressor))


def store_results(folder, expected):
    posterior = pickle.loads((folder / "posterior.pickle").read_bytes())
    results = posterior.diagnostics, posterior.credible_sets(), ConvergenceWarning("Not mixed.")
    (folder / "results.pickle").write_bytes(pickle.dumps(results))


def store_lightning(folder, expected):
    model = GibbsAggregator(MLP(3, [4]), sampler=ProjectedLangevin(**SHORT))
    loader = DataLoader(TensorDataset(X, Y[:, 0]), batch_size=20)

    class Cut(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.current_epoch == 2:
                trainer.save_checkpoint(folder / "lightning.ckpt")
                expected["lightning"] = {"prediction": module(X).detach()}

    trainer = pl.Trainer(max_epochs=4, logger=False, enable_checkpointing=False, callbacks=Cut())
    trainer.fit(AggregatorModule(model), loader, loader)


def store_checkpoint(path, number, *overrides):
    """The `number`-th checkpoint of a run on table.csv, and the coefficients that it ended with."""
    write, count = Checkpoint.write, iter(range(1, 10**6))

    def write_and_copy(self, current):
        write(self, current)
        if next(count) == number:
            shutil.copy(self.path, path)

    with tempfile.TemporaryDirectory() as output_dir:
        Checkpoint.write = write_and_copy
        table = ["data=table", "data.path=table.csv", "checkpoint_seconds=0"]
        sys.argv = ["train", *table, f"output_dir={output_dir}", *overrides]
        runpy.run_module("torch_pacbayes.train", run_name="__main__")
        Checkpoint.write = write
        coefficients = pd.read_csv(f"{output_dir}/coefficients.csv")
        coefficients.to_csv(path.with_suffix(".csv"), index=False)


if __name__ == "__main__":
    python, checkpoints = Path("python"), Path("checkpoints")
    python.mkdir()
    checkpoints.mkdir()
    expected = {"x": X, "y": Y}
    for store in (store_layers, store_models, store_results, store_lightning):
        store(python, expected)
    torch.save(expected, python / "expected.pt")

    one, chains = "data.target=y", "sampler.num_chains=8"
    network = ["dictionary=mlp", "dictionary.hidden_features=[3]", "trainer.max_epochs=6"]
    store_checkpoint(checkpoints / "held.ckpt", 2, one, chains, "data.test_fraction=0")
    store_checkpoint(checkpoints / "sgld.ckpt", 34, one, chains, "sampler=sgld")
    store_checkpoint(checkpoints / "weights.ckpt", 7, one, chains, "model=exponential_weights")
    store_checkpoint(checkpoints / "training.ckpt", 3, one, chains, *network)
    short = [chains, "sampler.num_warmup=10", "sampler.num_steps=30", "data.test_fraction=0"]
    store_checkpoint(checkpoints / "second_target.ckpt", 8, "data.target=[y,a]", *short)
