"""`Hinges()` beside boosted trees, a forest and an Explainable Boosting Machine, by five folds.

`data_dir` holds the files in `TABLES`, and `ames_path` is the Ames table. Either may be left out.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_pacbayes import datasets
from torch_pacbayes._data.table import from_table
from torch_pacbayes.dictionaries import Hinges
from torch_pacbayes.sklearn import PACBayesRegressor

from .peers import installed
from .study import Settings, report, run_study, timed

# Each one's file, its response, and the columns that are not inputs.
TABLES = {
    **{name: (f"uci/{name}.csv", "y", []) for name in ("concrete", "energy", "power", "yacht")},
    "Auto": ("raw/Auto.csv", "mpg", []),
    "Credit": ("raw/Credit.csv", "Balance", []),
    "Hitters": ("raw/Hitters.csv", "Salary", []),
    "prostate": ("raw/prostate.data", "lpsa", ["train"]),
    "wine": ("raw/winequality-red.csv", "quality", []),
}


@dataclass
class Trees(Settings):
    data_dir: str | None = None
    ames_path: str | None = None
    peers: list[str] = field(default_factory=lambda: ["forest", "ebm"])
    split_seed: int = 0


def explainable_boosting() -> Any:
    from interpret.glassbox import ExplainableBoostingRegressor

    logging.getLogger("interpret").setLevel(logging.WARNING)
    # One of its usual 14 bags, with which this study would be many times as long.
    return ExplainableBoostingRegressor(outer_bags=1, n_jobs=1)


METHODS: dict[str, Callable[[], Any]] = {
    "hinges": lambda: PACBayesRegressor(Hinges()),
    "linear": PACBayesRegressor,
    "boosting": lambda: HistGradientBoostingRegressor(
        max_iter=300, learning_rate=0.05, min_samples_leaf=10
    ),
    "forest": lambda: RandomForestRegressor(random_state=0),
    "ebm": explainable_boosting,
    "lasso": lambda: make_pipeline(StandardScaler(), LassoCV()),
}


def read(path: Path | str, response: str, drop: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """All of a file's rows, as `train` encodes them."""
    rows = from_table(str(path), response, drop=drop, test_fraction=0).train
    return rows.x.to_numpy(float), rows.y.to_numpy(float)[:, 0]


def folds(
    x: np.ndarray, y: np.ndarray, methods: list[str], settings: Trees
) -> Iterator[dict[str, Any]]:
    """Each fold's part of each method's mean squared error and coverage."""
    splits = list(KFold(5, shuffle=True, random_state=settings.split_seed).split(x))
    for fold, (train, test) in enumerate(splits[: 1 if settings.quick else 5]):
        for method in methods:
            model, seconds = timed(METHODS[method]().fit, x[train], y[train])
            error = np.square(model.predict(x[test]) - y[test]).sum() / len(y)
            row = {"method": method, "fold": fold, "mse": error, "seconds": seconds}
            if isinstance(model, PACBayesRegressor):
                lower, upper = model.predict_interval(x[test])
                row["coverage"] = ((lower <= y[test]) & (y[test] <= upper)).sum() / len(y)
                row["converged"] = int(model.aggregator_.posterior.diagnostics.converged)
            yield row


def compare_with_trees(
    tables: dict[str, tuple[np.ndarray, np.ndarray]], settings: Trees, folder: Path
) -> None:
    methods = ["hinges", "linear", "boosting", *settings.peers]
    if "ebm" in methods and not installed(["interpret"]):
        methods.remove("ebm")
    rows = [r | {"table": n} for n, xy in tables.items() for r in folds(*xy, methods, settings)]
    totals = pd.DataFrame(rows).groupby(["table", "method"]).sum().unstack()
    ratios = totals["mse"].div(totals["mse", "boosting"], axis=0)
    ours = totals.xs("hinges", axis=1, level="method")[["coverage", "converged"]]
    table = ratios.assign(over_linear=ratios["hinges"] / ratios["linear"]).join(ours)
    report(table, folder, "trees", bars=["hinges", "coverage"])
    report(totals["seconds"], folder, "seconds")
    overall = {
        "geometric_mean": np.exp(np.log(ratios).mean()),
        "median": ratios.median(),
        "seconds": totals["seconds"].sum(),
    }
    report(pd.DataFrame(overall), folder, "overall")


def compare_on_ames(path: str, settings: Trees, folder: Path) -> None:
    x, y = read(path, "Sale_Price", [])
    runs = pd.DataFrame(folds(x, y, ["hinges", "linear", "lasso", "boosting"], settings))
    seconds = runs.pivot(index="fold", columns="method", values="seconds")
    table = runs.drop(columns="fold").groupby("method").sum()
    table["rmse"] = table.pop("mse") ** 0.5
    table["over_lasso"] = seconds.sum() / seconds["lasso"].sum()
    table["worst_over_lasso"] = seconds.div(seconds["lasso"], axis=0).max()
    report(table, folder, "ames", bars=["rmse", "over_lasso"])


def study(settings: Trees, folder: Path) -> None:
    if settings.data_dir:
        root = Path(settings.data_dir)
        tables = {name: read(root / file, *rest) for name, (file, *rest) in TABLES.items()}
        compare_with_trees(tables, settings, folder)
    if settings.ames_path:
        compare_on_ames(settings.ames_path, settings, folder)
    if not (settings.data_dir or settings.ames_path):
        data = datasets.friedman(200, 6)
        compare_with_trees({"friedman": (data.x.numpy(), data.y.numpy())}, settings, folder)


if __name__ == "__main__":
    run_study(study, Trees())
