"""The scripts in `examples/` run as a user runs them, and do what they say."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

from torch_pacbayes import load

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    def example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    yield example
    pyplot.close("all")


def test_the_head_in_a_users_lightning_and_hydra_project(example, capsys):
    example("lightning_head.py", "width=32", "hydra.run.dir=out", "hydra/job_logging=none")
    error, coverage = re.search(r"RMSE (\S+),.* cover (\S+)%", capsys.readouterr().out).groups()
    assert float(error) < 1.5  # a linear fit has 2.7
    assert 83 < float(coverage) < 96  # 300 rows calibrate, and 1000 test
    assert torch.load("out/network.pt")["head.readout_coefficients"].shape == (1, 32)


# This table's inclusion is near its limit when the run ends, and another CPU's draws differ.
@pytest.mark.filterwarnings("ignore:.*not mixed after \\d+ steps. inclusion_error")
def test_the_classifier(example):
    names = example("classifier.py")
    assert names["model"].classes.tolist() == ["benign", "malignant"]
    assert names["accuracy"] > 0.93
    assert names["coverage"] >= max(names["accuracy"], 0.95)


def test_the_table_with_curves(example):
    names = example("table_with_curves.py")
    groups = load("model.pt").posterior.group_summary()
    likely = {name for name, p in zip(groups["group"], groups["inclusion"], strict=True) if p > 0.5}
    assert likely == {"area", "age", "town"}
    assert names["error"] < 24  # the noise is 20, and a linear fit has over 40
    assert Path("area.png").stat().st_size > 1000
    assert "area" in Path("report.html").read_text("utf-8")
