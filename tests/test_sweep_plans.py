"""However a sweep is written, each of its jobs has a place of its own, or none is run."""

import os
from pathlib import Path

import pandas as pd
import pytest
from hydra._internal.hydra import Hydra

from torch_pacbayes import GibbsAggregator, load, save

from .problems import QUICK, TABLE

pytestmark = pytest.mark.usefixtures("no_report")
JOB = (*TABLE[:-1], *QUICK, "data.test_fraction=0", "logger=none")
GET_MODE = Hydra.get_mode  # which the `run` fixture switches off
IN_A_CONFIG = ("--config-dir=mine", "+sweep=seeds")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def sweep_in_a_config(run, monkeypatch):
    monkeypatch.setattr(Hydra, "get_mode", GET_MODE)
    Path("mine/sweep").mkdir(parents=True)
    Path("mine/sweep/seeds.yaml").write_text(
        "# @package _global_\nhydra: {mode: MULTIRUN, sweeper: {params: {seed: range(2)}}}"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "sweep",
    [
        ["-m", "seed=range(2)", "output_dir=o/${data.test_fraction}"],
        ["-m", "seed=sort(choice(2,1))", "++output_dir=o/${hydra:job.name}", "resume=true"],
        ["--multi", "optimizer=glob(ada*)", "output_dir=o/${seed}", "hydra/launcher=joblib"],
        ["-m", "seed=1,11", "batch_size=11,111", "output_dir=o/${seed}${batch_size}"],
        ["-m", "seed=0,1", "output_dir=o/${seed}/../0"],
        ["-m", "seed=range(2)", "output_dir=o/${now:%f}"],
        ["-m", "seed=0,1", "hydra.sweep.dir=o", "hydra.sweep.subdir=${batch_size}"],
        [*IN_A_CONFIG, "output_dir=o/${batch_size}"],
    ],
    ids=" ".join,
)
def test_jobs_that_would_share_a_folder_are_refused_before_any_runs(refusal, request, sweep):
    if IN_A_CONFIG[0] in sweep:
        request.getfixturevalue("sweep_in_a_config")
    Path("o/0").mkdir(parents=True)
    Path("o/0/model.pt").write_text("an earlier result")
    before = files()
    assert "would share" in refusal("train", *sweep, *JOB, "overwrite=true")
    assert files() == before


def test_another_sweepers_interval_must_show_in_the_folder(refusal):
    sweep = "hydra.sweeper._target_=other.Sweeper", "optimizer.lr=interval(0.1,0.9)"
    line = refusal("train", "-m", *sweep, "output_dir=o/${seed}")
    assert "Put the swept keys (optimizer.lr) in output_dir" in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "folder"),
    [
        ([r"output_dir=C:\out\${seed}"], r"C:\out\{}"),
        (["+name=s${seed}", "output_dir=o/${name}"], "o/s{}"),
        (["hydra.sweep.dir=o", "output_dir=${hydra:runtime.output_dir}/job"], "o/{}/job"),
    ],
)
def test_any_folder_that_tells_the_jobs_apart_is_taken(run, overrides, folder):
    run("train", "-m", *JOB, "seed=0,1", *overrides, "overwrite=true")
    assert [load(f"{folder.format(seed)}/model.pt").seed for seed in range(2)] == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sweep", "targets"),
    [
        ("choice(y,c)", ["y", "c"]),
        ("sort(choice(1.10, größe (m,s)),reverse=true)", ["größe (m,s)", "1.10"]),
        ("größe (m,s)", ["größe (m,s)"]),
    ],
)
def test_a_sweeps_function_takes_names_as_typed(run, table, sweep, targets):
    table.rename(columns={"a": "1.10", "b": "größe (m,s)"}).to_csv("table.csv", index=False)
    run("train", "-m", *JOB, f"data.target={sweep}", "output_dir=out")
    run("collect", "sweep_dir=out")
    assert pd.read_csv("sweep.csv", dtype=str)["data.target"].tolist() == targets


@pytest.mark.slow
def test_a_config_that_asks_for_a_sweep_makes_a_list_of_names_one(run, sweep_in_a_config):
    run("train", *IN_A_CONFIG, *JOB, "data.target=y,c", "output_dir=out")
    assert "4 jobs, 4 of them finished" in run("collect", "sweep_dir=out")


@pytest.mark.slow
def test_a_shuffled_sweep_resumes(run):
    sweep = ("train", "-m", *JOB, "seed=shuffle(range(4))", "output_dir=out", "resume=true")
    run(*sweep)
    assert run(*sweep).count("already finished") == 4


@pytest.mark.slow
def test_the_jobs_of_predict_and_collect_do_not_write_one_file(run, refusal, table):
    save(GibbsAggregator(sampler="exact").fit(table[["a", "c"]], table["y"]), "model.pt")
    sweep = ("predict", "-m", "model_path=model.pt", "data.path=table.csv", "level=0.5,0.9")
    for path in ("p.csv", "p_${data.path}"):
        assert "Put the swept keys (level) in output_path" in refusal(*sweep, f"output_path={path}")
    assert "would share sweep.csv" in refusal("collect", "-m", "sweep_dir=a,b")
    assert "would share r.svg" in refusal(
        "collect", "-m", "sweep_dir=a,b", "output_path=r.${sweep_dir}"
    )
    assert sorted(os.listdir()) == ["model.pt", "table.csv"]
    run(*sweep, "output_path=${level}.csv")
    assert (pd.read_csv("0.5.csv")["upper"] < pd.read_csv("0.9.csv")["upper"]).all()
