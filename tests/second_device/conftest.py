"""`checks.py` runs on the pretend accelerator, or with SECOND_DEVICE=cuda on a real one."""

import os

import pytest
import torch
from pytorch_lightning.accelerators import CUDAAccelerator
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.trainer.connectors import accelerator_connector


@pytest.fixture
def pretend():
    if os.environ.get("SECOND_DEVICE") == "cuda":
        pytest.skip("Only the pretend device can show this.")
    from . import pretend

    return pretend


@pytest.fixture
def device(monkeypatch):
    """The second device, which Lightning takes for this machine's one GPU."""
    if os.environ.get("SECOND_DEVICE") == "cuda":
        return torch.device("cuda", 0)
    from .pretend import DEVICE

    for name, answer in (
        ("is_available", True),
        ("auto_device_count", 1),
        ("get_parallel_devices", [DEVICE]),
        ("setup_device", None),
        ("device_name", "pretend"),
    ):
        method = staticmethod(lambda *_, answer=answer: answer)
        monkeypatch.setattr(CUDAAccelerator, name, method, raising=False)
    monkeypatch.setattr("lightning_fabric.utilities.device_parser._get_all_available_gpus", one_gpu)
    monkeypatch.setattr(accelerator_connector, "MixedPrecision", mixed_precision)
    monkeypatch.setattr(accelerator_connector, "_select_auto_accelerator", lambda: "cuda")
    return DEVICE


def one_gpu(**_):
    return [0]


def mixed_precision(precision, _):
    scaler = torch.amp.GradScaler("pretend") if precision == "16-mixed" else None
    return MixedPrecision(precision, "pretend", scaler)
