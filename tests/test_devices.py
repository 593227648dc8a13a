"""Other devices than the CPU, and the memory that a job may use."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from pytorch_lightning.accelerators import MPSAccelerator
from torch.utils import backend_registration

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import ProjectedLangevin

from .internals import CGROUP_MEMBERSHIP, CGROUP_ROOT, hardware, power_of_two
from .problems import TABLE, linear_data

X, Y = linear_data(60, [1.0, 0.0, -0.6, 0.3, 0.0, 0.0], correlation=0.5)
CAN_PRETEND = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


@pytest.mark.slow
@pytest.mark.parametrize(
    "device",
    [
        pytest.param("pretend", marks=pytest.mark.skipif(not CAN_PRETEND, reason="torch is old.")),
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="No GPU.")
        ),
    ],
)
def test_the_public_path_on_a_second_device(device):
    checks = Path(__file__).parent / "second_device" / "checks.py"
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", checks]
    environment = os.environ | {"SECOND_DEVICE": device, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_counts_are_powers_of_two_where_a_power_falls_short(monkeypatch):
    power = torch.Tensor.__rpow__
    monkeypatch.setattr(torch.Tensor, "__rpow__", lambda *both: power(*both) * (1 - 1e-12))
    counts = torch.tensor([0.2, 3.0, 8.0, 1000.0], dtype=torch.float64)
    assert power_of_two(counts).tolist() == [1, 4, 8, 1024]


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="There is a CUDA device.")
@pytest.mark.filterwarnings("error:.*GPU available")
def test_a_mac_runs_on_its_cpu_without_a_warning(run, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning_fabric.accelerators.MPSAccelerator", MPSAccelerator)
    monkeypatch.setattr("lightning_fabric.accelerators.mps.MPSAccelerator", MPSAccelerator)
    assert "results are in" in run("train", *TABLE, "trainer=ddp", "trainer.devices=1")


@pytest.mark.slow
def test_a_job_too_large_for_memory_is_refused(refusal):
    assert 1e8 < hardware.free_bytes(torch.device("cpu")) < 1e14
    x, y = torch.zeros(1, 1).expand(10**7, 10**6), torch.zeros(1).expand(10**7)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*sampler=sgld"):
        GibbsAggregator().fit(x, y)
    with pytest.raises(ValueError, match="Lower the sampler's num_chains"):
        GibbsAggregator(sampler=ProjectedLangevin(10**7)).fit(X, Y)
    assert "Lower data.num_samples" in refusal("train", "data.num_features=10000000000")


@pytest.mark.parametrize(
    ("lines", "mount", "limit_file", "no_limit", "used"),
    [
        ("0::/job/step", "", "memory.max", "max", "anon"),
        (
            "5:cpu:/\n4:memory:/job/step\n0::/",
            "memory",
            "memory.limit_in_bytes",
            2**63,
            "total_rss",
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_memory_limit_counts_at_any_depth(
    tmp_path, monkeypatch, lines, mount, limit_file, no_limit, used
):
    monkeypatch.setattr(*CGROUP_MEMBERSHIP, tmp_path / "cgroup")
    monkeypatch.setattr(*CGROUP_ROOT, tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000))
    assert hardware.free_bytes(torch.device("cpu")) == 9000  # a system with no groups
    (tmp_path / "cgroup").write_text(f"{lines}\n")
    job = tmp_path / mount / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit_file).write_text(f"{no_limit}\n")
    (job / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    for limit, free in ((5000, 4000), (50_000, 9000)):
        (job / limit_file).write_text(f"{limit}\n")
        assert hardware.free_bytes(torch.device("cpu")) == free


@pytest.mark.skipif(torch.cuda.is_available(), reason="There is a CUDA device.")
def test_a_missing_gpu_is_one_line(refusal):
    assert "no CUDA device" in refusal("train", *TABLE, "trainer=gpu")
