import os

import pandas as pd
import pytest

from .problems import TABLE, read_metrics

SWEEP = ("-m", *TABLE, "sampler=exact", "model.size_ratio=0.2,7,0.6")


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
    run("train", "-m", *TABLE, "sampler=exact", "seed=3,4", "output_dir=out/seed${seed}")
    assert sorted(os.listdir("out")) == ["seed3", "seed4"]
    assert "would share" in refusal(
        "train", "-m", *TABLE, "data.drop=[b],[c]", "output_dir=${seed}"
    )
    assert "no job in" in refusal("collect", "sweep_dir=absent")
