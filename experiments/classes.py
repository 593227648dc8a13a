"""Classifiers beside tuned L1 and L2 logistic regression, and how far two of our runs agree."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_pacbayes.samplers import ProjectedLangevin
from torch_pacbayes.sklearn import PACBayesClassifier

from .study import Settings, read_tables, report, run_study, timed

_NEAR = 0.005  # in log loss
_SAGA_ROWS = 5000  # from which liblinear is too slow


@dataclass
class Classes(Settings):
    data_dir: str | None = None  # of CSV files whose column y numbers the classes; else simulated
    tables: list[str] = field(default_factory=list)  # all, if empty
    parts: list[str] = field(default_factory=lambda: ["accuracy", "agreement", "rare"])
    methods: list[str] = field(default_factory=lambda: ["ours", "quick", "l2", "l1"])
    num_seeds: int = 3  # of the runs that are compared; the rare effects take four times as many
    split_seed: int = 0


def tuned(y: np.ndarray, is_l1: bool) -> Any:
    """Logistic regression on standardized columns, with its penalty from five inner folds."""
    options: dict[str, Any] = {"Cs": np.logspace(-4, 4, 17), "max_iter": 300}
    if is_l1:
        is_large = y.max() > 1 or len(y) > 0.8 * _SAGA_ROWS
        solver = (
            {"solver": "saga"} if is_large else {"solver": "liblinear", "intercept_scaling": 10}
        )
        options = {"Cs": np.logspace(-2, 2, 9), "tol": 1e-3, "random_state": 0, **solver}
    search = LogisticRegressionCV(cv=5, scoring="neg_log_loss", l1_ratios=(int(is_l1),), **options)
    return make_pipeline(StandardScaler(), search)


METHODS: dict[str, Callable[[np.ndarray], Any]] = {
    "ours": lambda y: PACBayesClassifier(),
    "quick": lambda y: PACBayesClassifier(sampler=ProjectedLangevin(inclusion_tolerance=None)),
    "l2": lambda y: tuned(y, is_l1=False),
    "l1": lambda y: tuned(y, is_l1=True),
}


def accuracy(
    x: np.ndarray, y: np.ndarray, folds: StratifiedKFold, methods: list[str]
) -> dict[str, float]:
    """Each method's pooled log loss and error rate, and the seconds of its median fit."""
    found = {}
    for name in methods:
        chances, seconds = np.zeros((len(y), y.max() + 1)), []
        for train, test in folds.split(x, y):
            with warnings.catch_warnings(action="ignore"):
                model, took = timed(METHODS[name](y[train]).fit, x[train], y[train])
            chances[test] = model.predict_proba(x[test])
            seconds.append(took)
        found[f"{name}_loss"] = log_loss(y, chances)
        found[f"{name}_error"] = float(np.mean(chances.argmax(1) != y))
        found[f"{name}_seconds"] = float(np.median(seconds))
    return found


def verdicts(table: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    best = table[["l1_loss", "l2_loss"]].min(axis=1)
    rows = {
        name: {
            "tables_near_best": (table[f"{name}_loss"] <= best + _NEAR).sum(),
            "mean_loss": table[f"{name}_loss"].mean(),
            "mean_error": table[f"{name}_error"].mean(),
            "median_time_over_l2": (table[f"{name}_seconds"] / table["l2_seconds"]).median(),
        }
        for name in methods
    }
    return pd.DataFrame(rows).T


def agreement(x: np.ndarray, y: np.ndarray, num_seeds: int) -> dict[str, float]:
    """The largest gap in inclusion between runs on all the rows: all, and those that converged."""
    runs = [timed(PACBayesClassifier(seed=seed).fit, x, y) for seed in range(num_seeds)]
    inclusions = np.stack([model.inclusion_ for model, _ in runs])
    converged = [model.aggregator_.posterior.diagnostics.converged for model, _ in runs]
    sound = inclusions[converged]
    return {
        "converged": sum(converged),
        "converged_gap": np.ptp(sound, axis=0).max() if len(sound) > 1 else np.nan,
        "gap": np.ptp(inclusions, axis=0).max(),
        "seconds": float(np.median([took for _, took in runs])),
    }


def rare(seed: int, num_rows: int, num_features: int) -> dict[str, float]:
    """Five effects of ±1 on the logit, and an intercept that leaves 3% of the rows positive."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((num_rows, num_features))
    scores = x[:, :5] @ [1, -1, 1, -1, 1] + generator.logistic(size=num_rows)
    model, seconds = timed(PACBayesClassifier().fit, x, scores > np.quantile(scores, 0.97))
    return {
        "least_real": model.inclusion_[0, :5].min(),
        "most_false": model.inclusion_[0, 5:].max(),
        "converged": model.aggregator_.posterior.diagnostics.converged,
        "seconds": seconds,
    }


def study(settings: Classes, folder: Path) -> None:
    if settings.data_dir is None:
        tables = [("simulated", *make_classification(60, 5, n_redundant=0, random_state=0))]
    else:
        tables = [
            (n, x, y.astype(int)) for n, x, y in read_tables(settings.data_dir, settings.tables)
        ]
    num_folds, num_seeds = (2, 2) if settings.quick else (5, settings.num_seeds)
    if "accuracy" in settings.parts:
        folds = StratifiedKFold(num_folds, shuffle=True, random_state=settings.split_seed)
        table = pd.DataFrame(
            {name: accuracy(x, y, folds, settings.methods) for name, x, y in tables}
        ).T
        report(table, folder, "classes", bars=[f"{name}_loss" for name in settings.methods])
        report(verdicts(table, settings.methods), folder, "verdicts")
    if "agreement" in settings.parts:
        table = pd.DataFrame({name: agreement(x, y, num_seeds) for name, x, y in tables}).T
        report(table, folder, "agreement")
    if "rare" in settings.parts:
        sizes, count = ((300, 8), 1) if settings.quick else ((1500, 100), 4 * num_seeds)
        report(pd.DataFrame([rare(seed, *sizes) for seed in range(count)]), folder, "rare")


if __name__ == "__main__":
    run_study(study, Classes())
