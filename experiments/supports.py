"""Fits with dozens or hundreds of active features, beside `LassoCV()` on standardized columns.

Each seed draws a new simulation, or a new four fifths of the Ames houses as `train` encodes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import scale

from torch_pacbayes import GibbsAggregator
from torch_pacbayes._data.table import from_table

from .scaling import gain_of_second_thread
from .simulations import simulate
from .study import Settings, report, run_study, timed

Problem = Callable[[int], tuple[np.ndarray, np.ndarray]]
"""x and y, given a seed."""


@dataclass
class Supports(Settings):
    ames_path: str | None = None  # a CSV file with the column Sale_Price
    num_seeds: int = 5
    thread_rounds: int = 9


def ames(path: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rows = from_table(path, "Sale_Price", seed=seed).train
    return rows.x.to_numpy(float), rows.y.to_numpy(float)[:, 0]


def dense(num_rows: int, num_columns: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Every effect is N(0, 1)."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((num_rows, num_columns))
    return x, x @ generator.standard_normal(num_columns) + generator.standard_normal(num_rows)


def sparse(shape: tuple[int, int, int], seed: int) -> tuple[np.ndarray, np.ndarray]:
    return simulate(*shape, 0.0, seed)[:2]


def least_squares_std(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = x - x.mean(0), y - y.mean()
    variance = np.linalg.lstsq(x, y)[1].item() / (len(y) - x.shape[1] - 1)
    return np.sqrt(variance * np.linalg.inv(x.T @ x).diagonal())


def measure(x: np.ndarray, y: np.ndarray, is_dense: bool) -> dict[str, float]:
    model, seconds = timed(GibbsAggregator().fit, x, y)
    lasso_seconds = timed(LassoCV().fit, scale(x), y)[1]
    posterior = model.posterior
    ratios = posterior.std.numpy() / least_squares_std(x, y) if is_dense else np.array([np.nan])
    return {
        "seconds": seconds,
        "lasso_seconds": lasso_seconds,
        "over_lasso": seconds / lasso_seconds,
        "converged": int(posterior.diagnostics.converged),
        "rhat": posterior.diagnostics.rhat,
        "support_size": float(posterior.inclusion.sum()),
        "std_over_least_squares": np.median(ratios),
        "share_of_std_within_a_tenth": np.mean(abs(ratios - 1) < 0.1) if is_dense else np.nan,
    }


def study(settings: Supports, folder: Path) -> None:
    shrink = 20 if settings.quick else 1
    problems: dict[str, Problem] = {
        "dense": partial(dense, 2000 // shrink, 500 // shrink),
        "sparse": partial(sparse, (1000 // shrink, 2000 // shrink, 200 // shrink)),
    }
    if settings.ames_path:
        problems["ames"] = partial(ames, settings.ames_path)
    runs = pd.DataFrame(
        {"problem": name, "seed": seed, **measure(*problem(seed), is_dense=name == "dense")}
        for name, problem in problems.items()
        for seed in range(1 if settings.quick else settings.num_seeds)
    ).set_index(["problem", "seed"])
    report(runs, folder, "runs")
    table = runs.groupby("problem").mean()
    table["over_lasso"] = table["seconds"] / table["lasso_seconds"]
    table["worst_over_lasso"] = runs.groupby("problem")["over_lasso"].max()
    report(table, folder, "supports", bars=["over_lasso"])
    if settings.ames_path:
        fit = partial(GibbsAggregator().fit, *problems["ames"](0))
        gain = gain_of_second_thread(fit, settings.thread_rounds)
        torch.set_num_threads(settings.threads)
        report(gain.to_frame("ames"), folder, "threads")


if __name__ == "__main__":
    run_study(study, Supports())
