"""The fixtures that any test may ask for."""

import runpy
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from .forked import Command
from .internals import RENDER_REPORT, SMALL_PILOT
from .problems import linear_data
from .sharing import share_configs, share_runs

# The problems are small, and the suite runs in two processes.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    """Gives a test the same random numbers, whichever tests ran before it in its process."""
    torch.manual_seed(0)
    np.random.seed(0)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = linear_data(60, [2.0, 0.0, -1.0], noise=0.3)
    frame = pd.DataFrame(x.numpy(), columns=["a", "b", "c"]).assign(y=y.numpy())
    frame.to_csv("table.csv", index=False)
    return frame


@pytest.fixture
def run(table, monkeypatch, capsys):
    """Runs a command as a user does, but without the start of a new interpreter."""
    share_configs(monkeypatch)

    def run(command, *overrides):
        monkeypatch.setattr(sys, "argv", [command, *overrides])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.delitem(sys.modules, f"torch_pacbayes.{command}", raising=False)
        capsys.readouterr()
        runpy.run_module(f"torch_pacbayes.{command}", run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def refusal(run, capsys):
    def refusal(*arguments):
        with pytest.raises(SystemExit) as stop:
            run(*arguments)
        assert stop.value.code == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return refusal


@pytest.fixture
def start(table, tmp_path_factory):
    """Starts a command in a process of its own, which does not outlive the test."""
    commands = []

    def start(*arguments, **environment):
        commands.append(Command(arguments, environment, tmp_path_factory.mktemp("output")))
        return commands[-1]

    yield start
    for command in commands:
        command.kill()


@pytest.fixture
def shared_runs(monkeypatch):
    share_runs(monkeypatch)


@pytest.fixture
def short_sharpening(monkeypatch):
    """Cuts a wide classifier's cross-validation short, for tests whose own sampler is as short."""
    monkeypatch.setattr(*SMALL_PILOT, (4, 4, 4))


@pytest.fixture
def no_report(monkeypatch):
    """Leaves the report blank, for tests that run a job many times and never open it."""
    monkeypatch.setattr(*RENDER_REPORT, lambda *_: b"")
