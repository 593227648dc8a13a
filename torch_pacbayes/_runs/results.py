"""What a run leaves behind: its metrics, its files and its printed summary."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf

from .._core.naming import listed
from .._core.selection import CredibleSet
from .._data.split import Split
from .._modules.aggregator import Aggregator
from .._modules.files import replacing
from .._modules.saving import save

_LEVEL = 0.9
_FEWEST_SHOWN, _MOST_SHOWN = 5, 20


@torch.no_grad()
def held_out_metrics(model: Aggregator, split: Split) -> dict[str, Any]:
    """The squared error and the coverage of 90% intervals on the test rows, if there are any."""
    if not len(split.test):
        return {"test_mse": None, "coverage": None}
    x, y = split.test.x, split.test.y.to_numpy(dtype=float)
    prediction = model.eval()(x).numpy(force=True)
    weights = split.test.weights
    lower, upper = (bound.numpy(force=True) for bound in model.predict_interval(x, _LEVEL, weights))
    metrics = {
        "test_mse": float(np.average(np.mean((prediction - y) ** 2, 1), weights=weights)),
        "coverage": float(np.mean((lower <= y) & (y <= upper))),
    }
    if split.truth is not None:
        metrics["excess_risk"] = float(np.mean((prediction[:, 0] - split.truth(x.to_numpy())) ** 2))
    return metrics


def coefficient_table(model: Aggregator) -> pd.DataFrame:
    return pd.DataFrame(model.posterior.summary(_LEVEL))


def write_results(
    folder: Path,
    config: DictConfig,
    model: Aggregator,
    coefficients: pd.DataFrame,
    metrics: dict[str, Any],
) -> None:
    # JSON has no infinity, which is the R-hat of frozen chains.
    figures = metrics | asdict(model.posterior.diagnostics)
    figures = {k: v if v is None or math.isfinite(v) else None for k, v in figures.items()}
    save(model, folder / "model.pt")
    with replacing(folder / "coefficients.csv") as path:
        coefficients.to_csv(path, index=False)
    with replacing(folder / "config.yaml") as path:
        OmegaConf.save(config, path)
    with replacing(folder / "metrics.json") as path:
        path.write_text(json.dumps(figures, indent=2) + "\n")


def summary(
    model: Aggregator, split: Split, coefficients: pd.DataFrame, metrics: dict[str, Any]
) -> str:
    """The chosen features, the test error and the verdict on convergence."""
    chosen = coefficients["inclusion"] >= 0.5
    lines = [f"{chosen.sum()} of {len(chosen)} features have an inclusion of 0.5 or more."]
    shown = chosen | (
        coefficients["inclusion"].rank(ascending=False, method="first") <= _FEWEST_SHOWN
    )
    if split.true_coefficients is not None and model.dictionary is None:
        coefficients = coefficients.assign(truth=split.true_coefficients)
        shown |= coefficients["truth"] != 0
    table = coefficients[shown].sort_values("inclusion", ascending=False, kind="stable")
    lines.append(table.head(_MOST_SHOWN).to_string(index=False, float_format="{:.3g}".format))
    if len(table) > _MOST_SHOWN:
        lines.append(f"... and {len(table) - _MOST_SHOWN} more, in coefficients.csv")
    lines += _credible_sets(model.posterior.credible_sets(), "target" in coefficients)

    if metrics["test_mse"] is None:
        lines.append("No rows were held out, so there is no test error.")
    else:
        lines.append(
            f"Test error (MSE) on {len(split.test)} held-out rows: {metrics['test_mse']:.4g}. "
            f"{_LEVEL:.0%} intervals cover {metrics['coverage']:.0%} of them."
        )
    if "excess_risk" in metrics:
        lines.append(f"Excess risk over the truth: {metrics['excess_risk']:.3g}.")
    diagnostics = model.posterior.diagnostics
    lines.append(
        f"The chains {'converged' if diagnostics.converged else 'have NOT converged'} "
        f"(fit error {diagnostics.fit_error:.2g}, "
        f"inclusion error {diagnostics.inclusion_error:.2g})."
    )
    return "\n".join(lines)


def _credible_sets(sets: list[CredibleSet], has_targets: bool) -> list[str]:
    lines = [f"95% credible sets, each of which should hold an effect: {len(sets)}"]
    for each in sets[:_MOST_SHOWN]:
        target = f"for {each.target}: " if has_targets else ""
        purity = f", correlated by {each.purity:.2f} or more" if len(each.names) > 1 else ""
        lines.append(f"  {target}{listed(each.names)} (probability {each.probability:.2f}{purity})")
    return lines + [f"  ... and {len(sets) - _MOST_SHOWN} more"] * (len(sets) > _MOST_SHOWN)
