"""Each study runs at its quick setting, and writes its table and a figure."""

import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from experiments.scaling import fit_in_this_process
from experiments.simulations import excess_risk
from experiments.streaming import measure

from .problems import linear_data

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(study, *overrides, name=None):
        arguments = ["quick=true", f"hydra.run.dir={tmp_path}/out", *overrides]
        monkeypatch.setattr(sys, "argv", [study, *arguments])
        monkeypatch.delitem(sys.modules, f"experiments.{study}", raising=False)
        runpy.run_module(f"experiments.{study}", run_name="__main__")
        assert list((tmp_path / "out").glob("*.png"))
        return pd.read_csv(tmp_path / "out" / f"{name or study}.csv", index_col=0)

    return run


@pytest.fixture
def data_dir(tmp_path):
    x, y = linear_data(60, [2.0, 0.0, -1.0])
    pd.DataFrame(x.numpy()).assign(y=y.numpy()).to_csv(tmp_path / "n3finemapping.csv", index=False)
    return f"data_dir={tmp_path}"


@pytest.fixture
def clock(monkeypatch):
    """Makes the timed calls seem to take these `seconds` in turn, and lists what they did."""

    def clock(*seconds):
        calls = []

        def timed(function, *arguments):
            calls.append((arguments, function(*arguments)))
            return calls[-1][1], seconds[(len(calls) - 1) % len(seconds)]

        for module in ("heads", "study"):  # `heads` first, so that it imports the real one
            monkeypatch.setattr(f"experiments.{module}.timed", timed)
        return calls

    return clock


def test_excess_risk_is_the_quadratic_form():
    error, lags = np.array([1.0, -2.0, 0.5]), np.subtract.outer(range(3), range(3))
    assert excess_risk(error, 3.0, 0.5) == pytest.approx(error @ 0.5 ** abs(lags) @ error + 9)


def test_speed(run, tmp_path):
    assert run("speed").loc["GibbsAggregator", "excess_risk_over_lasso"] < 1
    parts = pd.read_csv(tmp_path / "out" / "profile.csv", index_col=0).index
    assert {"start", "walk", "diffuse_some_slots", "mode_jump"} <= set(parts)


def test_supports(run):
    assert run("supports").loc["dense", "std_over_least_squares"] == pytest.approx(1, abs=0.15)


def test_classes(run):
    table = run("classes", "methods=[quick,l2,l1]", "parts=[accuracy]")
    assert table.loc["simulated", "quick_loss"] < np.log(2)


def test_outputs(run, tmp_path):
    assert run("outputs", name="fits").loc["small", "ours"] < np.log(3)
    assert len(list((tmp_path / "out").glob("*_runs.csv"))) == 6


def test_class_heads(run):
    assert run("class_heads")["accuracy"].min() > 0.6


def test_trees(run):
    assert run("trees", "peers=[]").loc["friedman", "hinges"] < 1


def test_importance(run):
    assert run("importance", "num_rows=200").iloc[0]["false_categories"] <= 0.1


def test_real_tables(run):
    table = run("real_tables", "parts=[shops,dependent]", name="dependent")
    assert table.loc["random walks", "allowed_for"] == 1
    assert table.loc["independent", "allowed_for"] == 0


def test_noise(run):
    table = run("noise", "parts=[cases,clean]", "cases=['tall gaussian typo']", name="cases")
    risks = table.set_index("likelihood")["excess_risk"]
    assert risks["auto"] < 0.05 and risks["gaussian"] > 100


def test_intervals(run):
    table = run("intervals", "parts=[developed]", name="developed")
    assert table.loc["auto", "score"].max() < 0.86


def test_bulk(run, clock):
    calls = clock(1.0)
    assert run("bulk")["ratio"].tolist() == [0.5, 1, 1, 1]  # the peer fits each of two targets
    (_, ours), (_, peers) = calls[-2:]
    width = float((ours[1] - ours[0]).mean())
    assert np.abs(torch.stack(ours).numpy() - peers).mean() < 0.1 * width


def test_hidden(run):
    assert run("hidden")["found"].tolist() == [1, 1]


def test_race(run):
    table = run("race", "with_millipede=false")
    assert table["agreed"].to_dict() == {"default": 1}
    assert (table["off_by"] < 0.1).all()


def test_gpu_skips_without_one(run):
    if torch.cuda.is_available():
        assert (run("gpu")["cuda_seconds"] > 0).all()
    else:
        with pytest.raises(SystemExit, match="no CUDA device"):
            run("gpu")


def test_scaling():
    assert fit_in_this_process(100, 300, threads=1)["effects_found"] == 5


def test_tables(run, data_dir):
    assert 0.5 < run("tables", data_dir, "peers=[ridge]")["gibbs"].item() < 2


def test_agreement(run, data_dir):
    assert run("agreement", data_dir)["gap"].item() < 0.1


def test_finemapping(run, data_dir):
    assert run("finemapping", data_dir, "signal=0.9").loc["gibbs", "effects_found"] >= 1


def test_simulations(run):
    assert run("simulations", "peers=[lasso]")["over_oracle"].item() < 3


def test_calibration(run):
    assert run("calibration").min(axis=None) > 1e-3


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_final_layer(run):
    assert run("final_layer", "tasks=[friedman]", "width=16").loc["friedman", "gibbs"] < 4


def test_pretrained(run, tmp_path, monkeypatch):
    class WordSums(torch.nn.Embedding):
        def forward(self, input_ids):
            return super().forward(input_ids).sum(1)

    def load_encoder(name, texts, *settings):
        ids = torch.tensor([[int(word) for word in text.split(". ")] for text in texts])
        return WordSums(4, 4), {"input_ids": ids}

    monkeypatch.setattr("experiments.encoders.load_encoder", load_encoder)
    words = pd.DataFrame(np.random.randint(4, size=(600, 2)))
    words.assign(year=words.sum(axis=1) + np.random.randn(600)).to_csv(
        tmp_path / "t.csv", index=False
    )
    table = run("pretrained", f"data={tmp_path}/t.csv", "linear_rates=[0.1]", "num_epochs=10")
    assert table["head"].str.startswith("gibbs").sum() == 4
    assert table["rmse"].between(0.8, 1.25).all()  # the noise is 1, and y's spread is 1.9
    assert table["coverage"].dropna().between(0.8, 0.98).all()


def test_step_cost(run, clock):
    calls = clock(2.0, 3.0, 5.0)
    expected = {"linear_ms": 100, "gibbs_ratio": 1.5, "gibbs_binding_ratio": 2.5}
    assert run("step_cost", "widths=[8]").loc[8].to_dict() == expected
    free, binding = (network[1].layer.weight.abs().sum() for (network, _), _ in calls[1:])
    assert 0 < binding < free / 2


def test_startup(run):
    times = run("startup")
    assert list(times.index) == ["import torch", "train --help"]
    assert (times["first_line"] < times["end"]).all()
    assert times.loc["import torch", "end_over_import"] == 1


def test_sgld(run):
    assert run("sgld").loc[0, "inclusion_gap"] < 0.1


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
def test_sparse(run):
    table = run("sparse", "density=0.3")
    assert table["effects_found"].tolist() == [5, 5, 5]
    assert table["largest_difference"].max() < 1e-12


def test_streaming(monkeypatch):
    monkeypatch.setattr("experiments.streaming.peak_megabytes", iter([400, 430]).__next__)
    figures = measure(2000, 20, threads=1)
    assert (figures["peak_mb"], figures["added_by_fit_mb"]) == (430, 30)
    assert figures["effects_found"] == 5


def test_enumeration(run, clock, tmp_path):
    x, y = linear_data(20, [2.0, -1.0], noise=0.01)
    pd.DataFrame(x.numpy()).assign(y=y.numpy()).to_csv(tmp_path / "plane.csv", index=False)
    intercept, *slopes = np.linalg.lstsq(np.c_[np.ones(20), x], y.numpy())[0]
    certified = {"fit_intercept": True, "intercept": intercept, "coef": slopes}
    (tmp_path / "certified.json").write_text(json.dumps({"plane": certified}))
    clock(256e-9, 5000e-7)  # for 2⁸ subsets, and for the loop's 5000
    figures = run("enumeration", f"data_dir={tmp_path}")["value"]
    assert (figures["ns_a_subset"], figures["speedup"]) == pytest.approx((1, 100))
    assert pd.read_csv(tmp_path / "out" / "nist.csv")["digits"].item() > 9


def test_screening(run):
    errors = run("screening")["mean"]
    assert errors.iloc[:3].max() < errors.iloc[3]  # LassoCV


def test_theorems(run):
    assert (run("theorems").filter(like="looseness") > 1).all(axis=None)


def test_certificate(run):
    assert run("certificate")["failures"].sum() == 0


def test_convergence(run):
    assert run("convergence").loc[40].max() < 0.3
