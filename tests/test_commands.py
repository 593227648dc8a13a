"""The commands, run as a user runs them."""

import io
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning.loggers import CSVLogger

from torch_pacbayes import ConvergenceWarning, GibbsAggregator, load, save

from .problems import QUICK, TABLE, assert_same_result, read_metrics

PROGRAM = Path(sys.executable).with_name("torch-pacbayes")
ONE_FIT = (*TABLE, "data.test_fraction=0", "sampler.num_steps=12", "sampler.num_chains=8")


def imports_of(*command, status=0):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == status
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}, done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["train", "predict", "collect"])
def test_help_loads_no_large_library(name):
    modules, printed = imports_of(sys.executable, "-m", f"torch_pacbayes.{name}", "--help")
    assert f"{name} is powered by Hydra" in printed
    assert "hydra" in modules
    assert not modules & {"torch", "pandas", "matplotlib"}


@pytest.mark.slow
def test_a_mistyped_key_loads_no_large_library():
    modules, _ = imports_of(sys.executable, "-m", "torch_pacbayes.train", "sead=1", status=2)
    assert not modules & {"torch", "pandas", "matplotlib"}


@pytest.mark.slow
def test_predict_loads_nothing_that_only_train_uses(table):
    save(GibbsAggregator(sampler="exact").fit(table[["a", "c"]], table["y"]), "model.pt")
    modules, printed = imports_of(PROGRAM, "predict", "model_path=model.pt", "data.path=table.csv")
    assert "Wrote 60 predictions" in printed
    assert "torch" in modules
    assert not modules & {"pytorch_lightning", "matplotlib", "jinja2", "numba", "torch._dynamo"}


def test_the_program_names_its_commands(start):
    status, printed, _ = start("--help").finish()
    assert status == 0
    assert "collect" in printed
    for arguments in ([], ["trian"], ["data=table"]):
        status, _, (line,) = start(*arguments).finish()
        assert status == 2
        assert "train, predict, collect" in line


@pytest.mark.parametrize("chosen", [None, "ACTIVE"])
def test_a_commands_idle_threads_sleep_unless_the_user_chose(refusal, monkeypatch, chosen):
    monkeypatch.delenv("OMP_WAIT_POLICY")
    if chosen:
        monkeypatch.setenv("OMP_WAIT_POLICY", chosen)
    refusal("train", "no_such_key=1")
    assert os.environ["OMP_WAIT_POLICY"] == (chosen or "PASSIVE")


@pytest.mark.slow
def test_the_default_job(tmp_path):
    command = [PROGRAM, "train"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    for part in ("5 of 500 features", "truth", "Test error", "The chains converged"):
        assert part in done.stdout
    (folder,) = tmp_path.glob("outputs/*/*")
    metrics = read_metrics(folder)
    assert metrics["converged"] is True
    assert metrics["excess_risk"] < 0.3
    assert metrics["test_mse"] == pytest.approx(1 + metrics["excess_risk"], abs=0.2)
    assert 0.8 < metrics["coverage"] < 0.97
    log = pd.read_csv(folder / "logs" / "version_0" / "metrics.csv")
    assert log["fit_error"].iloc[-1] == pytest.approx(metrics["fit_error"], rel=1e-5)


@pytest.mark.slow
def test_train_then_predict(run, table):
    run("train", *TABLE)
    assert sorted(os.listdir()) == ["out", "table.csv"]
    assert 0.03 < read_metrics()["test_mse"] < 0.25
    # The command runs the same steps as `fit`, and the saved model has seen every row.
    direct = GibbsAggregator().fit(table[["a", "b", "c"]], table["y"])
    expected = pd.DataFrame(direct.posterior.summary())
    pd.testing.assert_frame_equal(pd.read_csv("out/coefficients.csv"), expected)

    table[["c", "y", "a", "b"]].to_csv("new.csv", index=False)
    run("predict", "model_path=out/model.pt", "data.path=new.csv", "output_path=p.csv")
    predictions = pd.read_csv("p.csv")
    assert list(predictions) == ["prediction", "lower", "upper"]
    np.testing.assert_allclose(predictions["prediction"], direct(table))
    np.testing.assert_allclose(predictions["upper"], direct.predict_interval(table)[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize(
    "overrides",
    [
        [*TABLE, *QUICK, "data.target=[y]", "calibration=gaussian"],
        [*TABLE, "dictionary=mlp", "dictionary.hidden_features=[3]", "trainer.max_epochs=1"],
        ["data.num_features=3", "data.sparsity=1"],
        ["data=custom", "data.source._target_=tests.sources.one_column"],
    ],
    ids=["table", "learned", "synthetic", "custom"],
)
def test_a_model_of_one_target_predicts_in_the_shape_that_fit_gives(run, no_report, overrides):
    run("train", *overrides, "sampler=exact", "output_dir=out")
    model, x = load("out/model.pt"), np.zeros((5, 3))
    assert [each.shape for each in (model(x), *model.predict_interval(x))] == [(5,)] * 3
    assert model.posterior.mean.shape == (3,)


def test_overrides_reach_the_model(run, no_report):
    settings = ("sampler=exact", "model.size_ratio=0.2", "data.drop=[b]", "data.test_fraction=0")
    assert "No rows were held out" in run("train", *TABLE, *settings)
    model = load("out/model.pt")
    assert (type(model.sampler).__name__, model.size_ratio) == ("Exact", 0.2)
    assert model.posterior.feature_names == ("a", "c")


@pytest.mark.slow
def test_weights_and_always_included_columns(run, table, no_report):
    weights = np.arange(60) % 3
    table.assign(w=weights).to_csv("table.csv", index=False)
    printed = run("train", *TABLE, "data.sample_weight=w", "model.always_include=[b]")
    assert "hold an effect: 2," in printed
    direct = GibbsAggregator(always_include=["b"]).fit(table[["a", "b", "c"]], table["y"], weights)
    np.testing.assert_allclose(load("out/model.pt")(table), direct(table))


@pytest.mark.slow
def test_a_dictionary_of_your_own(run, refusal, no_report):
    own = "dictionary._target_=torch.nn.Tanh"
    run("train", *TABLE, own)
    arguments = ("predict", "model_path=out/model.pt", "data.path=table.csv")
    assert "a Tanh" in refusal(*arguments)
    assert "Wrote 60 predictions" in run(*arguments, own)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data=table"], "data.path is required"),
        ([*TABLE, "data.path=absent.csv"], "no file at absent.csv"),
        ([*TABLE, "data.target=yy"], "no column 'yy'. Set data.target to one such as 'y'"),
        ([*TABLE, "data.test_fraction=1"], "data.test_fraction must"),
        (["model.radius=-1"], "radius must"),
        (["model.radios=1"], "no key model.radios. Did you mean model.radius?"),
        (["likelihood=robust"], "no key likelihood. Did you mean model.likelihood?"),
        (["data.path=table.csv"], "data.path comes with data=table."),
        (["dictionary.num_knots=3"], "comes with dictionary=hinges or dictionary=spline."),
        (["trainer.precision=32"], "further argument, write +trainer.precision."),
        (["+model.radios=1"], "radios"),
        (["sampler=nuts"], "sampler/nuts"),
        (["sampler=exact"], "there are 500"),
        (["data.sparsity=501"], "data.sparsity must"),
        (["trainer.accelerator=abacus"], "abacus"),
        (["+trainer.max_time={milliseconds:1}"], "sampler.num_steps"),
    ],
)
def test_a_mistake_in_the_settings_is_one_line(refusal, overrides, message):
    assert message in refusal("train", *overrides)


@pytest.mark.parametrize("key", ["max_epoch=3", "precision=12", "max_time=soon", "max_time=5"])
def test_a_key_that_lightning_refuses_is_refused_before_the_data_is_read(refusal, key):
    line = refusal("train", *TABLE, "data.path=absent.csv", f"+trainer.{key}")
    assert key.partition("=")[0] in line.lower() or "soon" in line
    assert not os.path.exists("out")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_the_settings_of_a_training_never_reach_the_sampler(run, no_report):
    keys = "precision=bf16-mixed", "max_steps=1", "gradient_clip_val=1", "fast_dev_run=true"
    run("train", *ONE_FIT, *(f"+trainer.{key}" for key in keys))
    run("train", *ONE_FIT, "output_dir=plain")
    assert_same_result("out", "plain")
    logs = [Path(name, "logs/version_0/metrics.csv").read_text() for name in ("out", "plain")]
    assert logs[0] == logs[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_no_logger_is_made_that_gets_no_logs(run, no_report, monkeypatch):
    """Some loggers open a run on their service as soon as they are made."""
    made, make = [], CSVLogger.__init__
    monkeypatch.setattr(CSVLogger, "__init__", lambda *a, **k: made.append(make(*a, **k)))
    with_pilot = "model=exponential_weights", "data.num_samples=20", "data.num_features=12"
    run("train", *with_pilot, "sampler.num_steps=12", "output_dir=out")
    assert len(made) == len(os.listdir("out/logs")) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_the_sampler_logs_every_nth_block_and_its_last(run, no_report):
    run("train", *ONE_FIT)
    every = pd.read_csv("out/logs/version_0/metrics.csv")
    assert {"epoch", "step", "steps", "acceptance", "support_size", "fit_error"} <= set(every)
    assert list(every["step"]) == list(range(len(every)))
    period = len(every) - 1
    keys = f"+trainer.log_every_n_steps={period}", "logger.name=mine"
    run("train", *ONE_FIT, *keys, "overwrite=true")
    some = pd.read_csv("out/mine/version_0/metrics.csv")
    pd.testing.assert_frame_equal(some, every.tail(2).reset_index(drop=True))
    for key in ("log_every_n_steps=0", "logger=false"):
        run("train", *ONE_FIT, f"+trainer.{key}", "output_dir=silent", "overwrite=true")
        assert not list(Path("silent").rglob("metrics.csv"))


@pytest.mark.parametrize("is_terminal", [True, False])
@pytest.mark.parametrize("chosen", [None, True, False])
def test_progress_shows_on_a_terminal_unless_the_user_chose(
    run, no_report, monkeypatch, is_terminal, chosen
):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    keys = [] if chosen is None else [f"+trainer.enable_progress_bar={chosen}"]
    printed = run("train", *TABLE, *QUICK, *keys)
    assert ("Sampling" in printed) == (is_terminal if chosen is None else chosen)


@pytest.mark.slow
def test_a_key_that_was_added_in_the_wrong_place_warns(run, no_report):
    used = "+ratio=0.2", "+size_ratio=${ratio}", "model.size_ratio=${size_ratio}"
    with pytest.warns(UserWarning, match=r"\+likelihood has no effect. Write model.likelihood in"):
        run("train", *TABLE, "sampler=exact", "+likelihood=robust", *used)


@pytest.mark.parametrize("text", [b"", b"a,y\n1,2\n3\n4,5\n", b"\x89PNG\r\n\x1a\n\x00"])
def test_a_mistake_in_the_table_is_one_line(refusal, tmp_path, text):
    (tmp_path / "table.csv").write_bytes(text)
    assert "table.csv" in refusal("train", *TABLE)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_an_unwritable_place_is_one_line(run, refusal, no_report):
    assert "Cannot write to" in refusal("train", *TABLE, "output_dir=table.csv/out")
    run("train", *TABLE, *QUICK)
    predict = ("predict", "model_path=out/model.pt", "data.path=table.csv")
    assert "Cannot write" in refusal(*predict, "output_path=table.csv/p.csv")
    assert "would be lost" in refusal(*predict, "output_path=table.csv")


@pytest.mark.slow
@pytest.mark.parametrize("target", ["coût, total", "1.10", "${x}", "true", "a=(b) [c]"])
def test_paths_and_names_are_taken_as_typed(run, table, no_report, target):
    table.rename(columns={"y": target, "b": "größe"}).to_csv("données, v=2.csv", index=False)
    path, folder = "data.path=données, v=2.csv", "résultats, (1)"
    names = (f"data.target={target}", "data.drop=[größe, c]")
    run("train", "data=table", *QUICK, path, *names, f"output_dir={folder}")
    run("predict", f"model_path={folder}/model.pt", path, "output_path=é, 1.csv")
    assert np.corrcoef(pd.read_csv("é, 1.csv")["prediction"], table["y"])[0, 1] > 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:One row lies")  # the row whose gap was filled
def test_predict_repeats_what_training_did_to_the_columns(run, table):
    kinds = np.array(["x", "y", "z"])[np.arange(60) % 3]
    messy = table.assign(kind=kinds, id=range(60), y=table["y"] + 5 * (kinds == "z"))
    messy.loc[3, "a"] = messy.loc[4, "y"] = None
    messy.to_csv("table.csv", index=False)
    printed = run("train", *TABLE)
    for note in ("Encoded 'kind'", "identifiers: 'id'", "Dropped 1 row", "Filled 1 gap"):
        assert note in printed
    save(load("out/model.pt"), "again.pt")
    Path("new.csv").write_text("KIND;c;b;a\nz;0;0;0,0\nx;0;0;0\nnew;0;0;0\n X;0;0;1\nx;0;0;?\n")
    assert "new categories 'new'" in run("predict", "model_path=again.pt", "data.path=new.csv")
    expected = [5, 0, 5 / 3, 2, 2 * table["a"].median()]
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["prediction"], expected, atol=0.4)


@pytest.mark.slow
def test_a_file_without_a_header(run, refusal, table, no_report):
    table[["a", "y", "b", "c"]].to_csv("table.csv", index=False, header=False)
    assert "data.header=false" in refusal("train", *TABLE, "data.target=1")
    run("train", *TABLE, "data.target=1", "data.header=false")
    np.save("new.npy", table[["a", "b", "c"]].to_numpy())
    for path in ("table.csv", "new.npy"):
        run("predict", "model_path=out/model.pt", f"data.path={path}")
        assert np.abs(pd.read_csv("predictions.csv")["prediction"] - table["y"]).max() < 1.2


def test_predict_takes_a_model_that_was_fitted_in_python(run, table):
    x = table[["a", "b", "c"]]
    model = GibbsAggregator(sampler="exact").fit(x.to_numpy(), table["y"])
    save(model, "model.pt")
    np.save("new.npy", x.to_numpy())
    run("predict", "model_path=model.pt", "data.path=new.npy")
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["prediction"], model(x))


@pytest.mark.slow
def test_users_text_stays_text(run, table):
    names = {"a": "<script>alert(1)</script>", "c": "=SUM(A1)", "y": '"><b>$x^$'}
    table.rename(columns=names).assign(kind=["<i>", "@a"] * 30).to_csv("table.csv", index=False)
    run("train", *TABLE, f"data.target={names['y']}")
    assert "'=SUM(A1)" in list(pd.read_csv("out/coefficients.csv")["feature"])

    tags, texts, page = [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = texts.append
    page.feed(Path("out/report.html").read_text("utf-8"))
    assert not {tag for tag, _ in tags} & {"script", "b", "i", "a", "link"}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 5
    assert all(source.startswith("data:image/") for source in sources)
    assert {names["a"], names["c"], "The chains converged."} <= set(texts)


@pytest.mark.slow
def test_the_report_says_when_the_chains_have_not_converged(run):
    with pytest.warns(ConvergenceWarning) as caught:
        run("train", *TABLE, "sampler.num_steps=4", "sampler.tolerance=0.001")
    tested, saved = (str(w.message) for w in caught if w.category is ConvergenceWarning)
    assert tested.startswith("In the fit that gives the test figures: The chains have not mixed")
    assert saved.startswith("The chains have not mixed")
    assert "have not converged" in Path("out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_mistake_in_predict_is_one_line(run, refusal, table, no_report):
    assert "no model file" in refusal("predict", "model_path=absent.pt", "data.path=table.csv")
    run("train", *TABLE, *QUICK)
    assert "Did you mean out/model.pt?" in refusal(
        "predict", "model_path=out", "data.path=table.csv"
    )
    assert refusal("predict", "data.target=y").endswith("data.target. --help lists the keys.")
    added = "model_path=out/model.pt", "data.path=table.csv", "+data.target=y"
    assert "no use for data.target" in refusal("predict", *added)
    table.drop(columns="b").to_csv("new.csv", index=False)
    assert "'b'" in refusal("predict", "model_path=out/model.pt", "data.path=new.csv")
    assert not os.path.exists("predictions.csv")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning", "ignore:The choice of")
@pytest.mark.parametrize("name", ["polynomial", "fourier", "spline", "wavelet", "rbf", "combined"])
def test_each_fixed_dictionary_trains_and_predicts(run, table, name):
    run(
        "train",
        *TABLE,
        f"dictionary={name}",
        "logger=none",
        "sampler.num_chains=4",
        "sampler.tolerance=1",
    )
    run("predict", "model_path=out/model.pt", "data.path=table.csv")
    assert np.corrcoef(pd.read_csv("predictions.csv")["prediction"], table["y"])[0, 1] > 0.9
    assert not os.path.exists("out/logs")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=network"],
        ["data=friedman", "dictionary=rbf", "dictionary.learn=true", "optimizer=adam"],
    ],
)
def test_a_learned_dictionary_is_trained_fitted_and_calibrated(run, overrides):
    run("train", *overrides, "output_dir=out", "trainer.max_epochs=60", "optimizer.lr=0.01")
    metrics = read_metrics()
    assert metrics["excess_risk"] < 1.5  # a linear fit leaves about 6
    assert 0.83 < metrics["coverage"] < 0.96
    assert "val_loss" in pd.read_csv("out/logs/version_0/metrics.csv")
    assert "fit_error" in pd.read_csv("out/logs/version_1/metrics.csv")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize(
    "overrides",
    [
        ["lr_scheduler=exponential", "lr_scheduler.gamma=1e-9"],
        [
            "lr_scheduler=plateau",
            "lr_scheduler.factor=1e-9",
            "lr_scheduler.patience=0",
            "+lr_scheduler.threshold=0.99",
        ],
    ],
)
def test_a_scheduler_that_drops_the_rate_stops_the_dictionary(run, table, no_report, overrides):
    def parameters(*more):
        small = "dictionary=mlp", "dictionary.hidden_features=[3]", "sampler=exact"
        run("train", *TABLE, *small, *overrides, *more, "overwrite=true")
        return next(load("out/model.pt").parameters())

    early, late = (parameters(f"trainer.max_epochs={count}") for count in (2, 5))
    np.testing.assert_allclose(early.detach(), late.detach(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("name", ["wide", "tall", "basis"])
def test_the_recipes_run(run, no_report, name):
    run(
        "train",
        f"experiment={name}",
        "data.num_samples=300",
        "data.num_features=6" if name == "basis" else "data.num_features=12",
        "sampler.num_steps=20",
        "output_dir=out",
    )
    assert read_metrics()["excess_risk"] < 3


@pytest.mark.slow
def test_a_saved_model_as_a_frozen_dictionary(run, no_report):
    run("train", *TABLE)
    frozen = ("dictionary=frozen", "dictionary.module.path=out/model.pt")
    run("train", *TABLE, *frozen, "output_dir=second")
    assert pd.read_csv("second/coefficients.csv")["mean"][0] == pytest.approx(1, abs=0.05)
    run("predict", "model_path=second/model.pt", "data.path=table.csv", *frozen)


@pytest.mark.slow
def test_several_targets(run):
    run("train", *TABLE, "data.target=[y,b]")
    assert list(pd.read_csv("out/coefficients.csv")["target"]) == ["y", "y", "b", "b"]
    run("predict", "model_path=out/model.pt", "data.path=table.csv")
    assert list(pd.read_csv("predictions.csv"))[2:4] == ["upper_y", "prediction_b"]


@pytest.mark.slow
@pytest.mark.parametrize(("overrides", "sampler"), [([], "Subsets"), (["sampler=exact"], "Exact")])
def test_the_sampler_follows_the_model_unless_given(run, refusal, no_report, overrides, sampler):
    run("train", *TABLE, "model=exponential_weights", *overrides)
    assert type(load("out/model.pt").sampler).__name__ == sampler
    assert read_metrics()["test_mse"] < 0.25
    assert "subsets" in refusal("train", "model=exponential_weights", "sampler=langevin")


@pytest.mark.slow
def test_a_name_that_the_terminal_cannot_show_is_escaped(run, table, monkeypatch, no_report):
    table.rename(columns={"a": "größe"}).to_csv("table.csv", index=False)
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    run("train", *TABLE)
    assert rb"gr\xf6\xdfe" in terminal.buffer.getvalue()
    assert "größe" in set(pd.read_csv("out/coefficients.csv")["feature"])
