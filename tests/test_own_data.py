"""`data=custom`: a function or class of the user's as the data of a job."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from torch_pacbayes import GibbsAggregator, load

from . import sources
from .internals import Checkpoint, from_source
from .problems import QUICK, TABLE, read_metrics
from .sources import X, Y

pytestmark = pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")


def own(name, *overrides):
    source = f"data.source._target_=tests.sources.{name}"
    return "data=custom", source, "output_dir=out", *overrides


@pytest.mark.slow
def test_a_module_in_the_current_folder_gives_the_result_of_the_same_table(run, start):
    Path("mine.py").write_text(
        "import multiprocessing, os, time, pandas\n"
        "def read(**keys):\n"
        "    assert keys == {'path': 'table.csv', 'columns': ['a', 'b', 'c']}\n"
        "    table = pandas.read_csv(keys['path'], float_precision='round_trip')\n"
        "    with multiprocessing.get_context('fork').Pool(1) as pool:  # ends it by SIGTERM\n"
        "        pool.apply_async(time.sleep, [9]), time.sleep(0.1)\n"
        "    os.chdir(os.pardir)\n"
        "    return table[keys['columns']], table['y']\n"
    )
    keys = "+data.source.path=table.csv", "+data.source.columns=[a,b,c]"
    job = start("train", "data=custom", "data.source._target_=mine.read", *keys, "output_dir=own")
    assert job.finish()[::2] == (0, [])
    run("train", *TABLE)
    assert read_metrics("own")["test_mse"] == pytest.approx(read_metrics()["test_mse"])
    tables = (pd.read_csv(f"{folder}/coefficients.csv") for folder in ("own", "out"))
    pd.testing.assert_frame_equal(*tables)
    assert "The coefficient of a" in Path("own/report.html").read_text("utf-8")
    assert "Wrote 60" in run("predict", "model_path=own/model.pt", "data.path=table.csv")


@pytest.mark.parametrize("name", sources.FORMS)
def test_every_form_gives_the_same_rows(name):
    split = from_source(sources.FORMS[name], name)
    assert (len(split.train), len(split.test)) == (48, 12)
    assert torch.equal(split.whole.x, X)
    assert split.whole.y["y"].tolist() == Y.tolist()


@pytest.mark.slow
def test_names_and_weights_reach_the_model(run):
    assert "each row's weight" in run("train", *own("weighted_frames", "sampler=exact"))
    x, y, weights = sources.weighted_frames()
    model, direct = load("out/model.pt"), GibbsAggregator(sampler="exact").fit(x, y, weights)
    assert model.posterior.feature_names == ("a", "b", "c")
    torch.testing.assert_close(model.posterior.mean, direct.posterior.mean)
    assert "cost" in Path("out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_data_modules_own_rows_are_held_out(run):
    assert "20 held-out rows are those of val_dataloader()" in run("train", *own("WithValidation"))
    direct = GibbsAggregator().fit(X[:40], Y[:40])
    torch.testing.assert_close(load("out/model.pt")(X), direct(X))
    error = (direct(X[40:]) - Y[40:]).square().mean()
    assert read_metrics()["test_mse"] == pytest.approx(float(error))


@pytest.mark.slow
def test_a_body_trains_on_padded_dicts_and_resumes(run, refusal, monkeypatch):
    body = "dictionary._target_=tests.sources.MeanEmbedding"
    job = own("Sentences", body, "trainer.max_epochs=4", "sampler=exact", "checkpoint_seconds=0")
    write, calibrate, sizes = Checkpoint.write, GibbsAggregator.calibrate, []

    def write_and_copy(self, current):
        write(self, current)
        if not Path("cut").exists():
            shutil.copytree("out", "cut")

    monkeypatch.setattr(Checkpoint, "write", write_and_copy)
    monkeypatch.setattr(
        GibbsAggregator, "calibrate", lambda *a, **k: [sizes.append(len(a[1])), calibrate(*a, **k)]
    )
    assert "on 25 held-out rows" in run("train", *job)
    assert sizes == [7]
    assert read_metrics()["test_mse"] < 0.002  # y varies by about 0.06
    assert "in Python" in refusal("predict", "model_path=out/model.pt", "data.path=table.csv", body)
    run("train", *job, "output_dir=cut", "resume=true")
    assert read_metrics("cut")["test_mse"] == read_metrics()["test_mse"]


@pytest.mark.slow
def test_tokens_in_a_frame_reach_an_embedding(run):
    body = "dictionary._target_=torch.nn.EmbeddingBag", "+dictionary.num_embeddings=3"
    run("train", *own("tokens", *body, "+dictionary.embedding_dim=2", "trainer.max_epochs=2"))
    assert list(pd.read_csv("out/coefficients.csv").index) == [0, 1]


@pytest.mark.slow
def test_a_source_that_draws_its_rows_is_swept_and_resumed(run, no_report):
    sweep = ("train", "-m", *own("drawn", *QUICK, "+data.source.rows=30,40"))
    run(*sweep)
    assert run(*sweep, "resume=true").count("already finished") == 2
    assert "Drew test_mse" in run("collect", "sweep_dir=out")
    assert list(pd.read_csv("sweep.csv")["data.source.rows"]) == [30, 40]


def test_other_rows_are_not_resumed(run, refusal, monkeypatch, no_report):
    job = ("train", *own("named", "+data.source.name=arrays", *QUICK))
    run(*job)
    monkeypatch.setattr(sources, "X", X.flip(1))
    assert "other data" in refusal(*job, "resume=true")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nothing", "It is a NoneType. It must give"),
        ("frame", "It is a DataFrame. It must give"),
        ("dict", "It is a dict. It must give"),
        ("four", "tuple of length 4. It must give"),
        ("numbers", "x is a int.*It must give"),
        ("datasets", "several datasets or loaders.*It must give"),
        ("short", "x has 60 rows but y has 50.*It must give"),
        ("flat", r"x is shaped \(60,\).*It must give"),
        ("deep_y", r"\(60, 1, 1\).*It must give"),
        ("empty", "no rows. It must give"),
        ("empty_dataset", "no rows. It must give"),
        ("unlabelled", "of length 1. It must give"),
        ("gap", "nan in row 7, column 1"),
        ("times", "The column 'day'"),
        ("one", "too few are left"),
        ("raises", r"FileNotFoundError: .*absent.csv' \(sources.py, line \d+\)"),
        ("numbered", "numbers the rows"),
        ("reordered", "same index in different orders"),
        ("hooked", "on_after_batch_transfer is not called"),
        ("exits", "raised SystemExit"),
        ("narrow_test", r"mine.test_dataloader\(\) gave.*shaped"),
    ],
)
def test_a_source_that_gives_something_else_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        from_source(sources.FAULTS[name], "mine")


def test_a_short_x_is_not_blamed_on_the_weights():
    with pytest.raises(ValueError, match="x has 50 rows but y has 60"):
        from_source(lambda: (X[:50], Y, torch.ones(60)), "mine")


def test_a_weight_for_each_entry_of_y_is_refused_with_a_module_too():
    with pytest.raises(ValueError, match="one number for each of the 60 rows"):
        from_source(lambda: (X, X[:, :2], torch.ones(60, 2)), "mine", has_body=True)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data=custom"], "data.source._target_ is required"),
        (own("absent"), "tests.sources.absent"),
        (own("drawn", "+data.source.row=3"), "unexpected keyword argument 'row'"),
        (own("named", "+data.source.name=short"), "x has 60 rows but y has 50"),
        (own("named", "+data.source.name=images"), "(60, 1, 3). Reshape it"),
        (own("Sentences"), "a dictionary whose forward takes the dict"),
        (own("drawn", "+data.rows=3"), "as +data.source.key=value"),
        (own("drawn", "dictionary._target_=tests.sources.MeanEmbedding"), "cannot take these rows"),
        (
            own("drawn", "dictionary._target_=torch.nn.Unfold", "+dictionary.kernel_size=2"),
            "cannot take these rows",
        ),
        (["data._target_=tests.sources.drawn"], "data=custom data.source._target_=tests.sources"),
        (["data._target_=builtins.dict"], "data=custom data.source._target_=builtins.dict"),
    ],
)
def test_a_mistake_is_one_line(refusal, overrides, message):
    assert message in refusal("train", *overrides)
