"""Everything that release 0.1.0 stored opens, and gives what it gave."""

import copy
import io
import itertools
import pickle
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import (
    ConvergenceWarning,
    GibbsAggregator,
    GibbsLinear,
    load,
    save,
    write_report,
)
from torch_pacbayes.dictionaries import MLP
from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.samplers import SGLD, Exact, ProjectedLangevin
from torch_pacbayes.theory import RiskCertificate

from .internals import VERSION

FORMAT_1 = Path(__file__).parent / "promised" / "format_1"
PYTHON = FORMAT_1 / "python"
EXPECTED = torch.load(PYTHON / "expected.pt")
X, Y = EXPECTED["x"], EXPECTED["y"]
SHORT = dict(num_chains=4, num_steps=8, num_warmup=8, tolerance=10.0)


def unpickled(name):
    return pickle.loads((PYTHON / f"{name}.pickle").read_bytes())


@torch.no_grad()
def assert_as_stored(name, model, x=X):
    ours = {"prediction": model(x)}
    if "interval" in EXPECTED[name]:
        ours["interval"] = torch.stack(model.predict_interval(x))
        ours |= {key: getattr(model.posterior, key) for key in ("mean", "std", "inclusion")}
    torch.testing.assert_close(ours, EXPECTED[name])


@pytest.mark.parametrize("name", ["gibbs", "weights", "network"])
def test_a_model_from_train_gives_what_it_gave(run, name):
    run("predict", f"model_path={FORMAT_1 / name}.pt", f"data.path={FORMAT_1 / 'table.csv'}")
    for ours, stored in (
        (pd.read_csv("predictions.csv"), "predictions"),
        (pd.DataFrame(load(FORMAT_1 / f"{name}.pt").posterior.summary()), "coefficients"),
    ):
        expected = pd.read_csv(FORMAT_1 / f"{name}.{stored}.csv")
        pd.testing.assert_frame_equal(ours, expected, atol=1e-4, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "has_curves"), [("targets", True), ("dictionaries", False)])
def test_a_saved_model_has_a_group_for_each_feature_and_gets_a_report(name, has_curves, tmp_path):
    model = load(PYTHON / f"{name}.pt")
    groups = model.posterior.group_summary()
    write_report(model, tmp_path / "page.html")
    np.testing.assert_allclose(groups["inclusion"], model.posterior.inclusion.flatten())
    assert ("this fit holds none" in (tmp_path / "page.html").read_text("utf-8")) != has_curves


@pytest.mark.parametrize("name", ["targets", "dictionaries"])
def test_a_saved_model_loads_and_is_saved_again(name, tmp_path):
    model = load(PYTHON / f"{name}.pt")
    assert_as_stored(name, model)
    save(model, tmp_path / "again.pt")
    assert torch.load(tmp_path / "again.pt")["version"] == VERSION
    assert_as_stored(name, load(tmp_path / "again.pt"))


@pytest.mark.parametrize(
    ("stage", "form"),
    [
        *itertools.product(["untrained", "trained", "fitted"], ["state_dict", "module"]),
        ("trained", "merged"),
        ("fitted", "merged"),
    ],
)
def test_a_net_with_the_layer_loads_and_trains_on(stage, form):
    if form == "module":
        net = torch.load(PYTHON / f"layer_{stage}.module.pt", weights_only=False)
        assert net[1].readout_offset.shape == (2,)
    else:
        net = nn.Sequential(nn.Linear(3, 4), GibbsLinear(4, 2))
        net[1].loss(net[0](X), -Y, num_data=40)  # whatever it had learned must go
        state = torch.load(PYTHON / f"layer_{stage}.state_dict.pt")
        with pytest.warns(match="now untrained") if stage == "untrained" else nullcontext():
            net.load_state_dict(net.state_dict() | state if form == "merged" else state)
    body, head = net
    assert_as_stored(f"layer_{stage}", head, body(X))
    loss = head.loss(body(X), Y, num_data=40)
    assert (loss < 0.7 * Y.var(0).mean()) == (stage != "untrained")


@pytest.mark.parametrize("name", ["targets", "dictionaries", "sgld", "weights"])
def test_a_pickled_model_loads_is_pickled_again_and_fits_again(name):
    model = unpickled(name)
    assert_as_stored(name, model)
    assert_as_stored(name, pickle.loads(pickle.dumps(model)))
    assert (model.fit(X, Y[:, 1])(X) - Y[:, 1]).square().mean() < Y[:, 1].var()


def test_the_other_pickles_load():
    regressor, expected = unpickled("regressor"), EXPECTED["regressor"]
    assert_as_stored("regressor", regressor.aggregator_, X.double())
    np.testing.assert_allclose(regressor.predict(X.numpy()), expected["prediction"])
    assert regressor.sampler == ProjectedLangevin(**SHORT)
    assert unpickled("sgld").sampler == SGLD(64, **SHORT)
    assert unpickled("exact") == Exact()
    torch.testing.assert_close(unpickled("posterior").inclusion, EXPECTED["targets"]["inclusion"])


@pytest.mark.filterwarnings("ignore:source code of class")
def test_a_pickle_whose_tensors_are_filled_in_last_is_upgraded_whole():
    module, posterior, certificate_type = torch.load(PYTHON / "late.pt", weights_only=False)
    assert_as_stored("dictionaries", module.aggregator)
    expected = unpickled("posterior").group_summary()["importance"]
    assert expected.max() > 1
    np.testing.assert_array_equal(posterior.group_summary()["importance"], expected)
    assert certificate_type is RiskCertificate
    assert vars(module)["_make_scheduler"] is None


@pytest.mark.filterwarnings("ignore:.*source code")
def test_so_is_a_fit_that_the_next_release_pickled_again(monkeypatch):
    """Format 2 kept such a fit without groups, and they are derived from its tensors."""
    model = unpickled("targets")
    state = model.__getstate__() | {"_format": 2}
    fit = {key: each for key, each in state["_fitted"].items() if ".groups." not in key}
    state["_fitted"] = fit | {"fitted.fit.groups": None, "fitted.version": 2}
    monkeypatch.setattr(GibbsAggregator, "__getstate__", lambda _: state)
    torch.save(model, file := io.BytesIO(), _use_new_zipfile_serialization=False)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    ours, expected = (each.posterior.group_summary()["importance"] for each in (loaded, model))
    np.testing.assert_array_equal(ours, expected)
    assert_as_stored("targets", loaded)


def test_a_users_class_gets_no_defaults_for_sharing_a_name_with_ours():
    class Aggregator(AggregatorModule):
        pass

    assert not hasattr(copy.deepcopy(Aggregator(GibbsAggregator())), "likelihood")


def test_a_posterior_keeps_a_users_attribute_through_a_pickle():
    posterior = unpickled("posterior")
    posterior.label = "first try"
    assert pickle.loads(pickle.dumps(posterior)).label == "first try"


@pytest.mark.slow
def test_pickled_results_load_before_the_package_is_imported():
    """The first path that this pickle names is one that only the package's import brings back."""
    code = "import pickle, sys; print(repr(pickle.load(sys.stdin.buffer)))"
    stored = (PYTHON / "results.pickle").read_bytes()
    done = subprocess.run([sys.executable, "-c", code], input=stored, capture_output=True)
    diagnostics, sets, warning = results = pickle.loads(stored)
    assert done.stdout.decode().strip() == repr(results)
    posterior = unpickled("posterior")
    assert (diagnostics, sets) == (posterior.diagnostics, posterior.credible_sets())
    assert type(warning) is ConvergenceWarning


@pytest.mark.filterwarnings("ignore:.*(batches|checkpoint)")
def test_a_users_lightning_checkpoint_loads_and_resumes():
    def make():
        return GibbsAggregator(MLP(3, [4]), sampler=ProjectedLangevin(**SHORT))

    path = PYTHON / "lightning.ckpt"
    assert_as_stored("lightning", AggregatorModule.load_from_checkpoint(path, aggregator=make()))
    model, loader = make(), DataLoader(TensorDataset(X, Y[:, 0]), batch_size=20)
    trainer = pl.Trainer(accelerator="cpu", max_epochs=4, logger=False, enable_checkpointing=False)
    trainer.fit(AggregatorModule(model), loader, loader, ckpt_path=path)
    assert trainer.global_step == 8
    assert (model(X) - Y[:, 0]).square().mean() < 0.5 * Y[:, 0].var()


def resume(run, checkpoint, *more, table="table.csv"):
    Path("out").mkdir()
    shutil.copy(FORMAT_1 / checkpoint, "out/last.ckpt")
    overrides = torch.load("out/last.ckpt")["job"]["overrides"]
    overrides["data.path"] = str(FORMAT_1 / table)
    run("train", *map("=".join, overrides.items()), "output_dir=out", "resume=true", *more)
    return pd.read_csv("out/coefficients.csv")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("name", ["last", "held", "sgld", "weights", "training", "second_target"])
def test_a_checkpoint_is_resumed(run, name, request):
    if name != "last":
        request.getfixturevalue("no_report")
    if name == "last":
        ours, stored = resume(run, "last.ckpt"), pd.read_csv(FORMAT_1 / "gibbs.coefficients.csv")
    else:
        ours = resume(run, f"checkpoints/{name}.ckpt")
        stored = pd.read_csv(FORMAT_1 / f"checkpoints/{name}.csv")
    assert np.all(np.abs(ours["mean"] - stored["mean"]) < stored["std"])
    if name == "second_target":  # the first had finished
        pd.testing.assert_frame_equal(ours.query("target == 'y'"), stored.query("target == 'y'"))


def test_a_model_keeps_the_columns_labels_and_medians_that_its_release_chose(run):
    folder = FORMAT_1 / "labels"
    run("predict", f"model_path={folder}/model.pt", f"data.path={folder}/table.csv")
    stored, model = pd.read_csv(folder / "predictions.csv"), load(folder / "model.pt")
    pd.testing.assert_frame_equal(pd.read_csv("predictions.csv"), stored)
    assert {"rownames", "veneer=(missing)", "zip=1", "open=1"} < {*model.posterior.feature_names}
    raw = pd.read_csv(folder / "table.csv")
    np.testing.assert_allclose(model(raw)[:, 0], stored["prediction"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_a_job_whose_table_is_now_read_differently_says_so_and_fits_it_anew(run, no_report):
    with pytest.warns(UserWarning, match="starts again on the table as it is read now"):
        ours = resume(run, "labels/cut.ckpt", table="labels/table.csv")
    assert Path("out/earlier.ckpt").read_bytes() == (FORMAT_1 / "labels/cut.ckpt").read_bytes()
    assert "rownames" in list(pd.read_csv(FORMAT_1 / "labels/cut.csv")["feature"])
    overrides = torch.load("out/earlier.ckpt")["job"]["overrides"]
    overrides["data.path"] = str(FORMAT_1 / "labels/table.csv")
    run("train", *map("=".join, overrides.items()), "model.likelihood=gaussian", "output_dir=fresh")
    pd.testing.assert_frame_equal(ours, pd.read_csv("fresh/coefficients.csv"))
    assert "rownames" not in list(ours["feature"])


def test_such_a_job_is_still_refused_with_other_settings(refusal):
    error = []
    with pytest.raises(FileNotFoundError):  # it wrote no coefficients
        resume(
            lambda *a: error.append(refusal(*a)),
            "labels/cut.ckpt",
            "model.size_ratio=0.3",
            table="labels/table.csv",
        )
    assert "other settings of 'model.size_ratio'" in error[0]
    assert Path("out/last.ckpt").exists()


def test_state_from_a_later_release_is_refused():
    model = GibbsAggregator(sampler="exact", spike_scale=0).fit(X, Y[:, 0])
    later = torch.tensor(list(b"99"), dtype=torch.uint8)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        GibbsAggregator().load_state_dict(model.state_dict() | {"fitted.version": later})


def test_a_new_pickle_names_no_record():
    """Records can then change, since they are read through the versioned state alone."""
    names = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(name if module.startswith("torch_pacbayes") else None)
            return super().find_class(module, name)

    model = unpickled("dictionaries")
    Listing(io.BytesIO(pickle.dumps((model, model.posterior)))).load()
    parts = {"Blocks", "Polynomial", "Fourier", "Spline", "ProjectedLangevin", "Posterior"}
    assert names == {None, "GibbsAggregator", *parts}
