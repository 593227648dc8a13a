"""Stored this folder's files, with release 0.2.0.

It is not run again: the files are never rewritten. The tests take its data and its models, so it
is also a program that was written against that release.
"""

import pickle
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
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
    ModelWarning,
    save,
)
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
from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.samplers import SGLD, Exact, ProjectedLangevin, Subsets
from torch_pacbayes.sklearn import PACBayesClassifier, PACBayesRegressor

HERE = Path(__file__).parent
SHORT = dict(num_chains=4, num_steps=8, num_warmup=20, tolerance=10.0)
LANGEVIN = ProjectedLangevin(**SHORT)
SAMPLERS = LANGEVIN, SGLD(64, **SHORT), Subsets(**SHORT, inclusion_tolerance=None), Exact()

TABLE = pd.read_csv(HERE / "table.csv")
FRAME = TABLE[["a", "b", "gappy", "town"]]
X, Y = torch.tensor(TABLE[["a", "b", "c"]].to_numpy()).float(), torch.tensor(TABLE["y"]).float()
TWO = torch.stack([Y, X[:, 1] + 0.2 * X[:, 0].mul(9).sin()], 1)
CODES = (Y > -1).long() + (Y > 1).long()


def unfitted_models():
    """Each model by name, with the x and y that it was fitted to."""

    def gibbs(dictionary=None, sampler=LANGEVIN, **options):
        return GibbsAggregator(dictionary, sampler=sampler, **options)

    bases = {"powers": Polynomial(), "waves": Fourier(1), "splines": Spline(2, 1)}
    named = dict(groups={"both": ["a", "b"]}, prior_weights={"gappy": 0.5}, fill_missing=True)
    return {
        "targets": (gibbs(sampler=Subsets(**SHORT), always_include=[2]), X, TWO),
        "bases": (gibbs(bases | {"steps": Wavelet(1), "bumps": RBF(3)}), X, Y),
        "frame": (gibbs(Hinges(1), **named), FRAME, TABLE["y"]),
        "robust": (gibbs(likelihood="robust", target_transform="log"), X, Y.exp()),
        "two_classes": (gibbs(likelihood="bernoulli"), X, Y > 0),
        "classes": (gibbs(likelihood="categorical"), X, TABLE["grade"]),
        "weights": (ExponentialWeightsAggregator(sampler=Subsets(**SHORT)), X, Y),
        "frozen": (gibbs(Frozen(nn.Linear(3, 3)), SGLD(64, **SHORT)), X, Y),
    }


def make_net(likelihood):
    """A body with a head, and its y."""
    y, width = (TWO, 2) if likelihood == "gaussian" else (CODES, 3)
    head = GibbsLinear(4, width, sampler=LANGEVIN, likelihood=likelihood)
    return nn.Sequential(nn.Linear(3, 4), head), y


def make_learner():
    model = GibbsAggregator(MLP(3, [4]), sampler=LANGEVIN)
    return model, DataLoader(TensorDataset(X, Y), batch_size=30)


def tensors_and_names(table):
    return {
        name: values.tolist() if values.dtype.kind in "OU" else torch.tensor(values)
        for name, values in ((name, np.asarray(column)) for name, column in table.items())
    }


@torch.no_grad()
def answers(model, x):
    """All that a fitted model tells its user."""
    posterior = model.posterior
    told = {
        "prediction": model(x),
        "summary": tensors_and_names(posterior.summary()),
        "groups": tensors_and_names(posterior.group_summary()),
        "sets": [list(each.names) for each in posterior.credible_sets()],
        "fit_error": posterior.diagnostics.fit_error,
    }
    if model.likelihood in ("bernoulli", "categorical"):
        # One calibrating row lies on the edge of its set, where rounding decides.
        told |= {"probability": model.predict_proba(x), "set": model.predict_set(x[:40])}
        return told | {"classes": model.classes.tolist()}
    if model.likelihood == "robust":
        told["outliers"] = posterior.outlier_probability
    return told | {"interval": torch.stack(model.predict_interval(x))}


def store_models(folder, expected):
    calibrations = {"frame": "conformal", "two_classes": "conformal"}
    calibrations |= {"classes": "gaussian", "weights": "gaussian"}
    for name, (model, x, y) in unfitted_models().items():
        if name in calibrations:
            model.fit(x[:40], y[:40]).calibrate(x[40:], y[40:], method=calibrations[name])
        else:
            model.fit(x, y)
        expected[name] = answers(model, x)
        save(model, folder / f"{name}.pt")
        torch.save(model.state_dict(), folder / f"{name}.state_dict.pt")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))


def store_layers(folder, expected):
    for likelihood in ("gaussian", "categorical"):
        net, y = make_net(likelihood)
        body, head = net
        for stage in ("untrained", "trained", "fitted"):
            for _ in range(30 * (stage == "trained")):
                head.loss(body(X), y, num_data=len(X))
            if stage == "fitted":
                head.fit(body(X).detach(), y)
            name = f"{likelihood}_{stage}"
            torch.save(net.state_dict(), folder / f"{name}.state_dict.pt")
            torch.save(net, folder / f"{name}.module.pt")
            with torch.no_grad():
                expected[name] = answers(head, body(X)) if stage == "fitted" else net(X)


def store_estimators(folder, expected):
    regressor = PACBayesRegressor(sampler=LANGEVIN, fill_missing=True).fit(FRAME, TABLE["y"])
    classifier = PACBayesClassifier(sampler=LANGEVIN).fit(X.numpy(), TABLE["grade"])
    expected["regressor"] = torch.tensor(np.stack(regressor.predict_interval(FRAME)))
    expected["classifier"] = torch.tensor(classifier.predict_proba(X.numpy()))
    (folder / "estimators.pickle").write_bytes(pickle.dumps((regressor, classifier)))


def store_results(folder, expected):
    posterior = pickle.loads((folder / "robust.pickle").read_bytes()).posterior
    warnings = ConvergenceWarning("Not mixed."), ModelWarning("Not Gaussian.")
    results = posterior, posterior.diagnostics, posterior.credible_sets(), warnings, SAMPLERS
    (folder / "results.pickle").write_bytes(pickle.dumps(results))


def store_lightning(folder, expected):
    class Cut(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.current_epoch == 2:
                trainer.save_checkpoint(folder / "lightning.ckpt")
                expected["lightning"] = module(X).detach()

    model, loader = make_learner()
    trainer = pl.Trainer(max_epochs=4, logger=False, enable_checkpointing=False, callbacks=Cut())
    trainer.fit(AggregatorModule(model), loader, loader)


def command(name, *overrides):
    sys.argv = [name, "data.path=table.csv", *overrides]
    runpy.run_module(f"torch_pacbayes.{name}", run_name="__main__")


def store_job(folder, share, *overrides, keeps_model=False):
    """The checkpoint after a `share` of a job on table.csv, and what the job ended with."""
    from torch_pacbayes._runs.checkpoint import Checkpoint

    write, written = Checkpoint.write, []

    def write_and_keep(self, current):
        write(self, current)
        written.append(self.path.read_bytes())

    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as output_dir:
        Checkpoint.write = write_and_keep
        settings = "data=table", "checkpoint_seconds=0", "sampler.num_chains=8"
        command("train", *settings, f"output_dir={output_dir}", *overrides)
        Checkpoint.write = write
        (folder / "last.ckpt").write_bytes(written[int(share * len(written))])
        shutil.copy(f"{output_dir}/coefficients.csv", folder)
        if keeps_model:
            model = shutil.copy(f"{output_dir}/model.pt", folder)
            command("predict", f"model_path={model}", f"output_path={folder}/predictions.csv")


if __name__ == "__main__":
    torch.manual_seed(0)
    python, jobs, expected = Path("python"), Path("jobs"), {}
    python.mkdir()
    for store in (store_models, store_layers, store_estimators, store_results, store_lightning):
        store(python, expected)
    torch.save(expected, python / "expected.pt")

    y, grade = ["data.target=y", "data.drop=[grade]"], ["data.target=grade", "data.drop=[y]"]
    once = ["data.test_fraction=0", "sampler.num_warmup=40", "sampler.num_steps=60"]
    network = ["dictionary=mlp", "dictionary.hidden_features=[3]", "trainer.max_epochs=6"]
    store_job(
        jobs / "refit",
        0.8,
        *y,
        "calibration=conformal",
        "validation_fraction=0.3",
        keeps_model=True,
    )
    store_job(jobs / "torch", 0.6, *y, *once, "sampler.backend=torch")
    store_job(jobs / "sgld", 0.6, *y, "data.test_fraction=0", "sampler=sgld")
    store_job(jobs / "weights", 0.6, *y, *once, "model=exponential_weights")
    store_job(jobs / "robust", 0.6, *y, *once, "model.likelihood=robust")
    store_job(
        jobs / "classes", 0.6, *grade, *once, "model.likelihood=categorical", keeps_model=True
    )
    store_job(jobs / "second_target", 0.8, "data.target=[y,a]", "data.drop=[grade]", *once)
    store_job(jobs / "training", 0.2, *y, *network, keeps_model=True)
