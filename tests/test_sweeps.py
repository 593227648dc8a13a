import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hydra.experimental.callback import Callback
from matplotlib.figure import Figure

from .problems import QUICK, TABLE, read_metrics

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]
SWEEP = ("-m", *TABLE, *QUICK, "model.size_ratio=0.2,7,0.6")


def assert_collected(run):
    assert "3 jobs, 2 of them finished" in run("collect", "sweep_dir=out", "output_path=all.csv")
    jobs = pd.read_csv("all.csv")
    assert list(jobs["status"]) == ["finished", "failed", "finished"]
    assert list(jobs["model.size_ratio"]) == [0.2, 7, 0.6]
    assert "size_ratio must" in jobs["error"][1]
    assert jobs["test_mse"][2] == pytest.approx(read_metrics("out/2")["test_mse"])
    assert jobs["test_mse"][0] != jobs["test_mse"][2]


def test_a_failed_job_does_not_end_a_sweep_and_resume_skips_the_finished(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("train", *SWEEP)
    assert "error: job 1: size_ratio must" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["out", "table.csv"]
    assert_collected(run)
    printed = run("train", *SWEEP[:-1], "model.size_ratio=0.2,0.7,0.6", "resume=true")
    assert printed.count("already finished") == 2
    assert "3 of them finished" in run("collect", "sweep_dir=out")


def test_a_failure_is_not_hidden_behind_an_older_result(run):
    run("train", *SWEEP[:-1], "data.drop=[b],[b, c]")
    for overrides, finished in (([], 2), (["overwrite=true", "model.size_ratio=7"], 0)):
        with pytest.raises(SystemExit):
            run("train", *SWEEP[:-1], "seed=1,2", *overrides)
        assert f"{finished} of them finished" in run("collect", "sweep_dir=out")


def test_a_parallel_sweep(run):
    with pytest.raises(SystemExit, match="2"):
        run("train", *SWEEP, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert_collected(run)


def test_a_folder_named_after_the_overrides(run, refusal):
    run("train", "-m", *TABLE, *QUICK, "seed=3,4", "output_dir=out/seed${seed}")
    assert sorted(os.listdir("out")) == ["seed3", "seed4"]
    assert "would share" in refusal(
        "train", "-m", *TABLE, "data.drop=[b],[c]", "output_dir=${seed}"
    )
    assert "no job in" in refusal("collect", "sweep_dir=absent")


class KeepsReturns(Callback):
    """Sees what a job returns, as a sweeper does."""

    def on_job_end(self, config, job_return, **_):
        with open("returns.txt", "a") as file:
            print(repr(job_return.return_value), file=file)


def test_a_job_returns_its_test_error_even_if_it_had_finished(run):
    watch = f"+hydra.callbacks.watch._target_={__name__}.KeepsReturns"
    for _ in range(2):
        run("train", *SWEEP[:-1], "seed=1,2", "resume=true", watch)
    errors = [repr(read_metrics(f"out/{job}")["test_mse"]) for job in range(2)]
    assert Path("returns.txt").read_text().split() == errors * 2


@pytest.mark.parametrize("is_of_release_1", [False, True])
def test_a_shorter_sweep_is_not_mixed_with_an_older_one(run, is_of_release_1):
    run("train", *SWEEP[:-1], "seed=1,2")
    shutil.copytree("out", "both/other")
    if is_of_release_1:
        for mark in list(Path("out").rglob(".sweep")):
            mark.unlink()
    assert "2 jobs" in run("collect", "sweep_dir=out")
    run("train", *SWEEP[:-1], "seed=7", "overwrite=true")
    assert "Left out 1 job(s) of an earlier sweep: '1'" in run("collect", "sweep_dir=out")
    assert list(pd.read_csv("sweep.csv")["seed"]) == [7]
    assert "1 jobs, 1 of them finished" in run("collect", "sweep_dir=out/1")  # it is not lost
    shutil.copytree("out", "both/out")
    assert "3 jobs" in run("collect", "sweep_dir=both")


def test_a_sweep_that_is_refused_changes_nothing(run):
    run("train", *SWEEP[:-1], "seed=1,2")
    for overrides in (["seed=7"], ["seed=1,2", "model.size_ratio=7"]):
        with pytest.raises(SystemExit, match="2"):
            run("train", *SWEEP[:-1], *overrides, "resume=true")
        assert "2 jobs, 2 of them finished" in run("collect", "sweep_dir=out")
    run("train", *SWEEP[:-1], "seed=9", "output_dir=out/${seed}")  # named, though by a number
    assert "3 jobs, 3 of them finished" in run("collect", "sweep_dir=out")


def write_jobs(*jobs):
    """Leaves in out/ what `collect` reads of finished jobs: their overrides and their error."""
    for number, (overrides, error) in enumerate(jobs):
        (folder := Path(f"out/{number}")).mkdir(parents=True)
        (folder / "job.json").write_text(json.dumps({"overrides": overrides}))
        (folder / "metrics.json").write_text(json.dumps({"test_mse": error, "seconds": number}))


@pytest.fixture
def panels(run, monkeypatch):
    def panels(*overrides):
        figures, save = [], Figure.savefig
        monkeypatch.setattr(
            Figure, "savefig", lambda f, *a, **k: [figures.append(f), save(f, *a, **k)]
        )
        assert "Drew" in run("collect", "sweep_dir=out", *overrides)
        return {axes.get_xlabel(): axes for axes in figures[0].axes}

    return panels


def test_collect_draws_each_key_with_the_spread_over_seeds(panels):
    write_jobs(
        *(
            (
                {"data": "table", "rate": rate, "kind": kind, "seed": str(seed)},
                base + step + seed**2,
            )
            for rate, base in (("1e2", 20), ("0.5", 10))
            for kind, step in (("a", 0), ("b", 100))
            for seed in range(3)
        )
    )
    found = panels()
    assert list(found) == ["rate", "kind"]
    rate = found["rate"]
    assert (rate.get_xscale(), rate.get_ylabel()) == ("log", "test_mse")
    assert [text.get_text() for text in rate.get_legend().texts] == ["a", "b"]
    np.testing.assert_allclose(rate.lines[3].get_xydata(), [[0.5, 110 + 5 / 3], [100, 120 + 5 / 3]])
    np.testing.assert_allclose(rate.collections[0].get_segments()[1], [[100, 20], [100, 24]])
    assert [text.get_text() for text in found["kind"].get_xticklabels()] == ["a", "b"]
    assert panels("metric=seconds", "figure_path=é, 1.png")["rate"].get_ylabel() == "seconds"
    assert Path("é, 1.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("error:Glyph")
def test_the_figure_keeps_a_users_text(panels):
    names = ["$x^$", "<script>", "_価格", "1", "1.0"]
    write_jobs(*(({"data.target": name, "b": b}, 1.0) for name in names for b in "xy"), ({}, 2.0))
    panels()
    texts = [text.strip() for text in ElementTree.parse("sweep.svg").getroot().itertext()]
    assert [texts.count(name) >= 2 for name in [*names, "(default)"]] == [True] * 6


def test_the_figure_ignores_the_users_matplotlib_settings(panels):
    write_jobs(({"seed": "1"}, 1.0), ({"seed": "2"}, 2.0))
    with matplotlib.rc_context({"axes.formatter.use_mathtext": True}):
        panels()
    assert "mathdefault" not in Path("sweep.svg").read_text("utf-8")


def test_a_notebooks_backend_need_not_be_installed(table):
    write_jobs(({"seed": "1"}, 1.0), ({"seed": "2"}, 2.0))
    command = [sys.executable, "-m", "torch_pacbayes.collect", "sweep_dir=out"]
    subprocess.run(command, env=os.environ | {"MPLBACKEND": "inline"}, check=True)
    assert Path("sweep.svg").exists()


def test_a_sweep_with_nothing_to_draw_says_so(run, refusal):
    write_jobs(({"seed": "1"}, None), ({"seed": "2"}, None))
    assert "such as 'test_mse'" in refusal("collect", "sweep_dir=out", "metric=test_ms")
    assert "both be" in refusal("collect", "sweep_dir=out", "output_path=a.svg")
    assert not Path("sweep.csv").exists()
    assert "Nothing was drawn" in run("collect", "sweep_dir=out")
    assert "Drew seconds" in run("collect", "sweep_dir=out", "metric=seconds")
    assert "sweep.svg is left from before" in run("collect", "sweep_dir=out")
