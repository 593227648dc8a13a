"""A run that is cut off and resumed gives the uninterrupted result, and nothing is overwritten."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from unittest.mock import create_autospec

import pandas as pd
import pytest
import torch

from torch_pacbayes import load

from .internals import Checkpoint, Sampling, summary_of
from .problems import TABLE, assert_same_result, linear_data

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning"),
    pytest.mark.usefixtures("no_report"),
]
SHORT = ("sampler.num_steps=12", "sampler.num_warmup=10", "sampler.num_chains=8")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def checkpoints(run, monkeypatch):
    """Runs a job to its end in out/, and returns folders that each hold one of its checkpoints."""

    def checkpoints(*overrides):
        folders, write = [], Checkpoint.write

        def write_and_copy(self, current):
            write(self, current)
            folders.append(f"cut{len(folders)}")
            os.mkdir(folders[-1])
            for path in (self.path, self.path.with_name(".lock")):
                shutil.copy(path, folders[-1])

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "write", write_and_copy)
            run("train", *TABLE, *overrides, "checkpoint_seconds=0")
        return folders

    return checkpoints


@pytest.mark.parametrize(
    "overrides",
    [
        ["sampler.num_warmup=10", "sampler.num_chains=8", "sampler.tolerance=0.3"],
        [*SHORT, "sampler.backend=torch"],
        [*SHORT, "data.target=[y,b]", "dictionary=spline"],
        [*SHORT, "sampler=sgld", "sampler.batch_size=32"],
        [*SHORT, "model=exponential_weights"],
        ["sampler=exact"],
        [*SHORT, "calibration=conformal", "validation_fraction=0.2", "model.likelihood=robust"],
        [
            *SHORT,
            "dictionary=mlp",
            "dictionary.hidden_features=[4]",
            "trainer.max_epochs=9",
            "batch_size=16",
        ],
    ],
    ids=lambda overrides: overrides[-1],
)
def test_resuming_from_any_stage_gives_the_same_bits(run, checkpoints, overrides):
    folders = checkpoints(*overrides)
    assert not os.path.exists("out/last.ckpt")
    for folder in {folders[len(folders) * fifth // 5] for fifth in (1, 2, 4)}:
        run("train", *TABLE, *overrides, f"output_dir={folder}", "resume=true")
        assert_same_result("out", folder)


def test_a_classifier_resumes_to_the_same_bits(run, checkpoints, table):
    table.assign(y=table["y"].rank() // 21).to_csv("table.csv", index=False)
    overrides = (*SHORT, "model.likelihood=categorical", "data.test_fraction=0")
    folders = checkpoints(*overrides)
    for folder in (folders[1], folders[-3]):
        run("train", *TABLE, *overrides, f"output_dir={folder}", "resume=true")
        assert_same_result("out", folder)


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")
@pytest.mark.parametrize(
    ("pilot", "num_features", "model"),
    [
        ("noise_0_for_posterior", 40, "model=exponential_weights"),  # p > n/2
        ("temperature", 300, "model.likelihood=bernoulli"),  # p > n
    ],
)
def test_a_pilot_run_is_resumed_and_never_repeated(
    run, checkpoints, monkeypatch, pilot, num_features, model
):
    x, y = linear_data(60, [3.0] + [0.0] * (num_features - 1), noise=0.3)
    if pilot == "temperature":  # many columns tell the class, so the pilot changes the model
        y = torch.arange(60) % 2
        x[:, :60] += 1.2 * y[:, None]
    pd.DataFrame(x.numpy()).add_prefix("x").assign(y=y.numpy()).to_csv("table.csv", index=False)
    overrides = (*SHORT, model, "data.test_fraction=0")
    folders = checkpoints(*overrides)  # one after each block
    if pilot == "temperature":
        assert summary_of(load("out/model.pt")).temperature < 1
    runs = [list(torch.load(f"{folder}/last.ckpt")["current"][0]) for folder in folders]
    count = runs.count([pilot])
    assert count > 2
    assert runs[count:] == [[pilot, "posterior"]] * (len(runs) - count)

    advance = create_autospec(Sampling.advance, side_effect=Sampling.advance)
    monkeypatch.setattr(Sampling, "advance", advance)
    for blocks_done in (1, count - 1, count, count + 1):  # within the pilot, at its end, after it
        advance.reset_mock()
        folder = folders[blocks_done - 1]
        run("train", *TABLE, *overrides, f"output_dir={folder}", "resume=true")
        assert advance.call_count == len(folders) - blocks_done
        assert_same_result("out", folder)


def test_a_fit_that_mends_its_noise_resumes_to_the_same_bits(run, checkpoints, table):
    table.loc[7, "y"] = 5000
    table.to_csv("table.csv", index=False)
    overrides = (*SHORT, "data.test_fraction=0")
    folders = checkpoints(*overrides)
    runs = [list(torch.load(f"{folder}/last.ckpt")["current"][0])[-1] for folder in folders]
    assert list(dict.fromkeys(runs)) == ["posterior", "pilot_0_0", "posterior_0"]
    for folder in (folders[runs.index(name)] for name in ("pilot_0_0", "posterior_0")):
        run("train", *TABLE, *overrides, f"output_dir={folder}", "resume=true")
        assert_same_result("out", folder)
    steps = pd.read_csv(next(Path("out").rglob("metrics.csv")))["step"]
    assert steps.is_unique and steps.is_monotonic_increasing


def test_a_fit_that_runs_out_of_time_keeps_its_work(run, refusal):
    job = ("train", *TABLE, *SHORT, "data.test_fraction=0", "checkpoint_seconds=99")
    limited = (*job, "+trainer.max_time={microseconds:1}", "resume=true")
    line = refusal(*limited)
    assert "not finished within trainer.max_time" in line
    assert line.endswith("resume=true output_dir=out")
    assert {"last.ckpt", "model.pt"} & set(os.listdir("out")) == {"last.ckpt"}
    for _ in range(20):  # each run does one more block
        with suppress(SystemExit):
            run(*limited)
            break
    run(*job, "+trainer.max_time=00:01:00:00", "output_dir=whole")
    assert_same_result("out", "whole")


def test_a_resumed_run_does_not_start_again(run, checkpoints):
    last = checkpoints(*SHORT)[-2]
    run("train", *TABLE, *SHORT, f"output_dir={last}", "resume=true")
    (log,) = Path(last).rglob("metrics.csv")
    assert len(log.read_text().splitlines()) == 2  # a header and one block


def test_a_checkpoint_is_neither_misused_nor_lost(refusal, checkpoints, table):
    folder = checkpoints(*SHORT)[3]
    command, before = ("train", *TABLE, *SHORT, f"output_dir={folder}"), contents(folder)
    assert "unfinished run. Add resume=true" in refusal(*command)
    assert "other settings of 'model.radius'" in refusal(*command, "resume=true", "model.radius=2")
    table.assign(y=-table["y"]).to_csv("other.csv", index=False)
    assert "other data" in refusal(*command, "resume=true", "data.path=other.csv")
    assert "1 process(es), not 2" in refusal(
        *command, "resume=true", "trainer=ddp", "trainer.accelerator=cpu"
    )
    assert contents(folder) == before

    path = Path(folder, "last.ckpt")
    whole = before[path]
    middle = (
        whole.index(torch.load(path)["current"][0]["posterior"]["generator"].numpy().tobytes())
        + 100
    )
    for damaged in (whole[:1000], whole[:middle] + b"oops" + whole[middle + 4 :]):
        path.write_bytes(damaged)
        assert "is damaged" in refusal(*command, "resume=true")
        assert path.read_bytes() == damaged


def test_a_finished_run_is_replaced_only_when_asked(run, refusal):
    run("train", *TABLE, *SHORT)
    before = contents("out")
    assert "overwrite=true" in refusal("train", *TABLE, *SHORT)
    assert "already finished" in run("train", *TABLE, *SHORT, "resume=true")
    assert "'seed'" in refusal("train", *TABLE, *SHORT, "resume=true", "seed=1")
    assert "no feature" in refusal("train", *TABLE, "overwrite=true", "model.always_include=[z]")
    assert contents("out") == before
    run("train", *TABLE, *SHORT, "overwrite=true", "seed=1")
    assert load("out/model.pt").seed == 1
