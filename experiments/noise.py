"""Noise that is not Gaussian: the robust fit, the check of the model, and conformal intervals.

`ames_path` is the Ames table, with the price in `Sale_Price`. Without it that part is skipped.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.linear_model import HuberRegressor, LassoCV

from torch_pacbayes import GibbsAggregator, ModelWarning, datasets
from torch_pacbayes._fitting import fit as fitting

from .study import Settings, report, run_study, timed

Row = dict[str, Any]
GAUSSIAN_SHAPES = [
    (20, 5, 2),
    (20, 100, 2),
    (50, 200, 3),
    (100, 1000, 0),
    (100, 1000, 5),
    (100, 300, 300),
    (200, 5000, 10),
    (500, 50, 10),
    (5000, 100, 10),
]
TIMED_SHAPES = [(2000, 2000, 10), (200_000, 100, 5), (200_000, 10, 5)]


@dataclass
class Noise(Settings):
    seeds: int = 20
    parts: list[str] = field(default_factory=lambda: ["robust", "no_effect", "alarms", "conformal"])
    ames_path: str | None = None


def fit_and_warnings(x: Any, y: Any, **settings: Any) -> tuple[GibbsAggregator, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        model = GibbsAggregator(**settings).fit(x, y)
    return model, [str(each.message) for each in caught if each.category is ModelWarning]


def robust_rows(seed: int) -> Iterator[Row]:
    """Each method on one (100, 1000, 5) problem, clean and with 5% of y moved by ±20."""
    data, generator = datasets.sparse_linear(100, 1000, 5, seed=seed), np.random.default_rng(seed)
    x, clean, x_test = data.x.numpy(), data.y.numpy(), data.x_test.numpy()
    moved, spoiled = generator.choice(100, 5, replace=False), clean.copy()
    spoiled[moved] += generator.choice([-20, 20], 5)
    methods: dict[str, Callable[[], Any]] = {
        "gaussian": GibbsAggregator,
        "robust": lambda: GibbsAggregator(likelihood="robust"),
        "HuberRegressor": lambda: HuberRegressor(max_iter=1000),
        "LassoCV": lambda: LassoCV(alphas=40, tol=1e-3, cv=5),
    }
    for name, y in ("clean", clean), ("spoiled", spoiled):
        for method, make in methods.items():
            model, seconds = timed(make().fit, x, y)
            prediction = np.asarray(getattr(model, "predict", model)(x_test))
            risk = np.square(prediction - data.signal_test.numpy()).mean()
            row = {"data": name, "method": method, "excess_risk": risk, "seconds": seconds}
            if method == "robust":
                flagged = model.posterior.outlier_probability.numpy() > 0.5
                found = flagged[moved].sum() if name == "spoiled" else 0
                row |= {"moved_flagged": found, "others_flagged": flagged.sum() - found}
                row["converged"] = model.posterior.diagnostics.converged
            yield row


def robust(settings: Noise, folder: Path) -> None:
    rows = pd.DataFrame([row for seed in range(settings.seeds) for row in robust_rows(seed)])
    table = rows.groupby(["data", "method"], sort=False).mean().astype(float)
    for column in ("excess_risk", "seconds"):
        table[f"{column}_ratio"] = table[column] / table.loc[("clean", "gaussian"), column]
    report(table, folder, "robust", bars=["excess_risk"])


def no_effect(settings: Noise, folder: Path) -> None:
    """Rare 0/1/2 columns with no effect, under a skewed and a binary y."""
    rows = []
    for seed in range(settings.seeds):
        generator = np.random.default_rng(seed)
        x = generator.binomial(2, generator.uniform(0.001, 0.01, 300), (600, 300)).astype(float)
        skewed, binary = generator.lognormal(size=600), 1.0 * (generator.random(600) < 0.05)
        for name, y, arguments in (
            ("lognormal", skewed, {}),
            ("lognormal, robust", skewed, {"likelihood": "robust"}),
            ("lognormal, log", skewed, {"target_transform": "log"}),
            ("binary", binary, {}),
        ):
            model, found = fit_and_warnings(x, y, **arguments)
            is_false = bool(model.posterior.credible_sets())
            counts = {"false_set": is_false, "warned": bool(found)}
            rows.append({"y": name, **counts, "false_and_silent": is_false and not found})
    report(pd.DataFrame(rows).groupby("y", sort=False).sum(), folder, "no_effect")


def alarm_row(shape: tuple[int, int, int], seed: int) -> Row:
    """Whether a fit to Gaussian data warns, and how long it and its check take."""
    data, seconds = datasets.sparse_linear(*shape, correlation=0.5 * (seed % 2), seed=seed), []
    check = fitting.check_model

    def timed_check(*arguments: Any) -> Any:
        result, duration = timed(check, *arguments)
        seconds.append(duration)
        return result

    start = perf_counter()
    with mock.patch.object(fitting, "check_model", timed_check):
        _, found = fit_and_warnings(data.x, data.y)
    times = {"check_seconds": seconds[0], "rest_seconds": perf_counter() - start - seconds[0]}
    return {"shape": str(shape), "fits": 1, "warned": bool(found), **times}


def alarms(settings: Noise, folder: Path) -> None:
    shapes = GAUSSIAN_SHAPES[: 1 if settings.quick else None]
    rows = [alarm_row(shape, seed) for shape in shapes for seed in range(2 * settings.seeds)]
    rows += (
        [] if settings.quick else [alarm_row(s, seed) for s in TIMED_SHAPES for seed in range(3)]
    )
    table = pd.DataFrame(rows).groupby("shape", sort=False).sum()
    table.loc["all"] = table.sum()
    report(table.assign(added=table["check_seconds"] / table["rest_seconds"]), folder, "alarms")


def coverage_rows(model: GibbsAggregator, held_out: Any, test: Any, level: float) -> Iterator[Row]:
    """The share of the `test` rows covered, by the rank of their prediction."""
    x, y = test
    prediction = model(x).numpy()
    order = np.argsort(prediction)
    for intervals in ("posterior", "conformal"):
        if intervals == "conformal":
            model.calibrate(*held_out, method="conformal")
        lower, upper = (bound.numpy() for bound in model.predict_interval(x, level))
        covered = ((lower <= y) & (y <= upper))[order]
        fifths = {
            f"fifth_{i + 1}": each.mean() for i, each in enumerate(np.array_split(covered, 5))
        }
        yield {
            "intervals": intervals,
            "all": covered.mean(),
            **fifths,
            "top_tenth": covered[-(len(y) // 10) :].mean(),
            "median_width": np.median(upper - lower),
            "rmse": np.sqrt(np.square(prediction - y).mean()),
        }


def conformal(settings: Noise, folder: Path) -> None:
    rows = []

    def add(case: str, x: Any, y: Any, cuts: list[int], level: float, **arguments: Any) -> None:
        train, held_out, test = zip(np.split(x, cuts), np.split(y, cuts), strict=True)
        model = GibbsAggregator(**arguments).fit(*train)
        rows.extend({"case": case} | row for row in coverage_rows(model, held_out, test, level))

    for seed in range(settings.seeds):
        generator = np.random.default_rng(seed)
        x = generator.standard_normal((3000, 20))
        signal, noise = 2 * x[:, 0] - x[:, 1], generator.standard_normal(3000)
        add("t(2), 50%", x, signal + generator.standard_t(2, 3000), [500, 1000], 0.5)
        add("growing, 90%", x, signal + noise * np.exp(signal / 3), [500, 1000], 0.9)
    if settings.ames_path:
        frame = pd.read_csv(settings.ames_path, keep_default_na=False)
        y, x = frame.pop("Sale_Price").to_numpy(float), pd.get_dummies(frame).to_numpy(float)
        for seed in range(5):
            order = np.random.default_rng(seed).permutation(len(y))
            for case, arguments in (
                ("Ames, 90%", {}),
                ("Ames, 90%, log", {"target_transform": "log"}),
                ("Ames, 90%, robust", {"likelihood": "robust"}),
            ):
                add(case, x[order], y[order], [1900, 2300], 0.9, **arguments)
    pd.DataFrame(rows).to_csv(folder / "conformal_splits.csv")
    report(
        pd.DataFrame(rows).groupby(["case", "intervals"], sort=False).mean(), folder, "conformal"
    )


def study(settings: Noise, folder: Path) -> None:
    if settings.quick:
        settings.seeds = 1
    parts = {part.__name__: part for part in (robust, no_effect, alarms, conformal)}
    for name in settings.parts:
        parts[name](settings, folder)


if __name__ == "__main__":
    run_study(study, Noise())
