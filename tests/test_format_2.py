"""Everything that release 0.2.0 stored opens, and gives what it gave."""

import json
import pickle
from pathlib import Path
from unittest.mock import create_autospec

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch

from torch_pacbayes import ConvergenceWarning, ModelWarning, load, save
from torch_pacbayes.lightning import AggregatorModule

from .internals import Sampling
from .networks import QUIET, rough_fits
from .promised.format_2 import store
from .promised.format_2.store import HERE, X, Y
from .test_format_1 import resume

PYTHON, JOBS = HERE / "python", HERE / "jobs"
EXPECTED = torch.load(PYTHON / "expected.pt")
MODELS = list(store.unfitted_models())


def unpickled(name):
    return pickle.loads((PYTHON / f"{name}.pickle").read_bytes())


def assert_same(ours, stored):
    """A later release may tell more, and another processor may round in another way."""
    if isinstance(stored, dict):
        for key, part in stored.items():
            assert_same(ours[key], part)
    elif isinstance(stored, list):
        assert ours == stored
    else:
        torch.testing.assert_close(ours, stored, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("form", ["file", "state_dict", "pickle"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_what_it_gave_and_is_saved_again(name, form, tmp_path):
    model, x, _ = store.unfitted_models()[name]
    own = model.dictionary if name == "frozen" else None
    if form == "state_dict":
        model.load_state_dict(torch.load(PYTHON / f"{name}.state_dict.pt"))
    else:
        model = load(PYTHON / f"{name}.pt", dictionary=own) if form == "file" else unpickled(name)
    assert_same(store.answers(model, x), EXPECTED[name])
    save(model, tmp_path / "again.pt")
    assert_same(load(tmp_path / "again.pt", dictionary=own)(x), EXPECTED[name]["prediction"])


@pytest.mark.slow
@rough_fits
@pytest.mark.parametrize("name", ["frame", "robust", "two_classes"])
def test_a_stored_model_fits_again_with_its_settings(name):
    model, x, y = store.unfitted_models()[name]
    model.likelihood = model.likelihood.replace("auto", "gaussian")  # the default when stored
    expected = store.answers(model.fit(x, y), x)
    for stored in (load(PYTHON / f"{name}.pt"), unpickled(name)):
        assert_same(store.answers(stored.fit(x, y), x), expected)


@pytest.mark.parametrize("form", ["state_dict", "module"])
@pytest.mark.parametrize("stage", ["untrained", "trained", "fitted"])
@pytest.mark.parametrize("likelihood", ["gaussian", "categorical"])
def test_a_net_with_the_layer_loads_and_trains_on(likelihood, stage, form):
    name, (net, y) = f"{likelihood}_{stage}", store.make_net(likelihood)
    first_loss = net[1].loss(net[0](X), y, num_data=len(X))
    if form == "module":
        net = torch.load(PYTHON / f"{name}.module.pt", weights_only=False)
    else:
        net.load_state_dict(torch.load(PYTHON / f"{name}.state_dict.pt"))
    body, head = net
    with torch.no_grad():
        assert_same(store.answers(head, body(X)) if stage == "fitted" else net(X), EXPECTED[name])
    assert (head.loss(body(X), y, num_data=len(X)) < 0.8 * first_loss) == (stage != "untrained")


def test_the_other_pickles_load():
    regressor, classifier = unpickled("estimators")
    interval = np.stack(regressor.predict_interval(store.FRAME))
    assert_same(torch.tensor(interval), EXPECTED["regressor"])
    assert_same(torch.tensor(classifier.predict_proba(X.numpy())), EXPECTED["classifier"])
    assert classifier.score(X.numpy(), store.TABLE["grade"]) > 0.6

    posterior, diagnostics, sets, warnings, samplers = unpickled("results")
    assert_same(store.tensors_and_names(posterior.summary()), EXPECTED["robust"]["summary"])
    assert diagnostics == posterior.diagnostics
    assert [list(each.names) for each in sets] == EXPECTED["robust"]["sets"]
    assert list(map(type, warnings)) == [ConvergenceWarning, ModelWarning]
    assert samplers == store.SAMPLERS


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_support.buffers", "Unsized"),  # the class of an untrained model's buffers
        ("theory._bounds", "exponential_weights_bound"),
        ("theory._bounds", "gibbs_bound"),
        ("theory._bounds", "gibbs_inverse_temperature"),
        ("theory._certificate", "risk_certificate"),
    ],
)
def test_a_pickle_finds_a_class_or_function_that_has_moved(module, name):
    assert pickle.loads(f"ctorch_pacbayes.{module}\n{name}\n.".encode()).__name__ == name


@rough_fits
def test_a_users_lightning_checkpoint_loads_and_resumes():
    path = PYTHON / "lightning.ckpt"
    module = AggregatorModule.load_from_checkpoint(path, aggregator=store.make_learner()[0])
    assert_same(module(X), EXPECTED["lightning"])
    model, loader = store.make_learner()
    trainer = pl.Trainer(max_epochs=4, enable_checkpointing=False, **QUIET)
    trainer.fit(AggregatorModule(model), loader, loader, ckpt_path=path)
    assert trainer.global_step == 8
    assert (model(X) - Y).square().mean() < 0.5 * Y.var()


@pytest.mark.parametrize("name", ["refit", "classes", "training"])
def test_a_model_from_train_predicts_what_it_did(run, name):
    run("predict", f"model_path={JOBS / name / 'model.pt'}", f"data.path={HERE / 'table.csv'}")
    stored = pd.read_csv(JOBS / name / "predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv("predictions.csv"), stored, atol=1e-4)


@pytest.mark.slow
@rough_fits
@pytest.mark.parametrize("name", sorted(path.name for path in JOBS.iterdir()))
def test_a_checkpoint_is_resumed(run, no_report, name, monkeypatch):
    restore = create_autospec(Sampling.restore, side_effect=Sampling.restore)
    monkeypatch.setattr(Sampling, "restore", restore)
    ours = resume(run, JOBS / name / "last.ckpt", table=HERE / "table.csv")
    if name == "training":
        log = next(Path("out/logs").rglob("metrics.csv"))
        assert pd.read_csv(log).dropna(subset="val_loss")["epoch"].min() > 0
    else:
        restore.assert_called_once()
    if name in ("refit", "training"):  # whose checkpoints hold a model that predicts (n, 1)
        assert load("out/model.pt")(store.TABLE).shape == (len(store.TABLE),)
    if name not in ("classes", "robust"):  # these had the default of their release
        assert load("out/model.pt").likelihood == "gaussian"
        assert "likelihood: gaussian" in Path("out/config.yaml").read_text("utf-8")
    stored = pd.read_csv(JOBS / name / "coefficients.csv")
    assert list(ours["feature"]) == list(stored["feature"])
    assert np.all(np.abs(ours["mean"] - stored["mean"]) <= stored["std"])


@pytest.mark.slow
@rough_fits
def test_a_finished_job_stays_finished_under_its_own_command(run, refusal, no_report):
    """A finished job's record is that of its checkpoint."""
    job = torch.load(JOBS / "weights/last.ckpt")["job"]
    overrides = job["overrides"] | {"data.path": str(HERE / "table.csv")}
    command = "train", *map("=".join, overrides.items()), "output_dir=out", "resume=true"
    resume(run, JOBS / "weights/last.ckpt", table=HERE / "table.csv")
    assert "has already finished" in run(*command)
    Path("out/job.json").write_text(json.dumps(job), "utf-8")
    assert "has already finished" in run(*command)
    assert "other settings of 'model.likelihood'" in refusal(*command, "model.likelihood=auto")
