"""What a release promises: its names, signatures and config keys, and its saved files.

`promised/interface.txt` may only grow. To add to it, run this file with `python -m`.
"""

import dataclasses
import importlib
import inspect
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

from torch_pacbayes import load
from torch_pacbayes._core.draws import Diagnostics
from torch_pacbayes._core.selection import CredibleSet

ROOT = Path(__file__).parents[1]
PROMISED = ROOT / "tests" / "promised"


def public_modules():
    names = sorted(path.stem for path in (ROOT / "torch_pacbayes").glob("[a-z]*"))
    return ["torch_pacbayes", *(f"torch_pacbayes.{name}" for name in names if name != "py")]


def signature(function):
    whole = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in whole.parameters.values()]
    return whole.replace(parameters=parameters, return_annotation=whole.empty)


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_pacbayes")]
    names = {name for base in ours for name in vars(base)}
    names |= set(getattr(kind, "__dataclass_fields__", ()))
    # Hooks belong to torch, Lightning and scikit-learn, and so does what they generate.
    inherited = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    for name in sorted(names - (inherited - {"forward"})):
        if not name.startswith(("_", "set_")):
            member = getattr(kind, name, None)
            yield f"{name}{signature(member)}" if inspect.isroutine(member) else name


def config_keys(node, prefix=""):
    for key, value in node.items():
        if isinstance(value, dict) and key != "hydra":
            yield from config_keys(value, f"{prefix}{key}.")
        elif key not in ("defaults", "hydra", "_target_"):
            yield prefix + key


def interface():
    for module in map(importlib.import_module, public_modules()):
        yield module.__name__
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            is_made_by_users = callable(value) and name not in ("Posterior", "ConvergenceWarning")
            yield f"{label}{signature(value)}" if is_made_by_users else label
            if inspect.isclass(value):
                yield from (f"{label}.{member}" for member in members(value))
    certificate = inspect.signature(
        importlib.import_module("torch_pacbayes.theory").risk_certificate
    )
    for result in (Diagnostics, CredibleSet, certificate.return_annotation):
        yield f"{result.__name__}: {', '.join(field.name for field in dataclasses.fields(result))}"
    for path in sorted((ROOT / "conf").rglob("*.yaml")):
        keys = config_keys(OmegaConf.to_container(OmegaConf.load(path)))
        yield f"{path.relative_to(ROOT).as_posix()}: {', '.join(keys)}".strip()


def test_the_interface_is_the_promised_one():
    assert list(interface()) == (PROMISED / "interface.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("name", ["gibbs", "weights", "network"])
def test_a_model_in_format_1_gives_what_it_gave(run, name):
    folder = PROMISED / "format_1"
    run("predict", f"model_path={folder / name}.pt", f"data.path={folder / 'table.csv'}")
    for ours, stored in (
        (pd.read_csv("predictions.csv"), "predictions"),
        (pd.DataFrame(load(folder / f"{name}.pt").posterior.summary()), "coefficients"),
    ):
        expected = pd.read_csv(folder / f"{name}.{stored}.csv")
        pd.testing.assert_frame_equal(ours, expected, atol=1e-4, check_dtype=False)


def test_a_checkpoint_in_format_1_is_resumed(run):
    folder = shutil.copytree(PROMISED / "format_1", "out", ignore=shutil.ignore_patterns("*.pt"))
    overrides = torch.load("out/last.ckpt")["job"]["overrides"] | {"data.path": "out/table.csv"}
    run("train", *map("=".join, overrides.items()), f"output_dir={folder}", "resume=true")
    ours, stored = (pd.read_csv(f"out/{prefix}coefficients.csv") for prefix in ("", "gibbs."))
    assert np.all(np.abs(ours["mean"] - stored["mean"]) < stored["std"])


if __name__ == "__main__":
    (PROMISED / "interface.txt").write_text("\n".join(interface()) + "\n", "utf-8")
