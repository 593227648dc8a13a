"""Simulated noises: the default beside `likelihood="gaussian"`, and conformal intervals.

`data_dir` holds `wheat.csv` and `mixed/ames.csv`. Without it the dense background is put on
simulated columns, and Ames is skipped. `experiments.intervals` has the real tables.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_pacbayes import GibbsAggregator, ModelWarning, datasets

from .study import Settings, read_tables, report, run_study, timed

Row = dict[str, Any]
Generator = np.random.Generator
NUM_TEST_ROWS = 2000
CLEAN_SHAPES = [
    (20, 5, 2),
    (50, 200, 3),
    (100, 1000, 0),
    (100, 1000, 5),
    (100, 300, 300),
    (200, 5000, 10),
    (500, 50, 10),
    (5000, 100, 10),
    (200_000, 10, 5),
]
# Each draws the noise of mean zero, given the generator, x and the true mean of y.
NOISES: dict[str, Callable[[Generator, np.ndarray, np.ndarray], np.ndarray]] = {
    "gaussian": lambda g, x, mean: g.standard_normal(len(x)),
    "lognormal": lambda g, x, mean: g.lognormal(size=len(x)) - np.exp(0.5),
    "binary": lambda g, x, mean: (g.random(len(x)) < 0.05) - 0.05,
    "counts": lambda g, x, mean: g.negative_binomial(0.5, 0.2, len(x)) - 2.0,
    "t2": lambda g, x, mean: g.standard_t(2, len(x)),
    "growing": lambda g, x, mean: g.normal(0, np.exp(mean / 4)),
    "by_input": lambda g, x, mean: g.normal(0, np.exp(0.7 * x[:, 7])),
    "claims": lambda g, x, mean: (g.random(len(x)) < mean / 20) * g.exponential(20, len(x)) - mean,
    "left_skewed": lambda g, x, mean: 1 - g.exponential(1, len(x)),
    "two_modes": lambda g, x, mean: g.choice([-2.0, 2.0], len(x)) + g.normal(0, 0.5, len(x)),
    "noisy_group": lambda g, x, mean: g.laplace(0, np.where(x[:, 7] > 0.8, 3.0, 0.5)),
}
# The columns, the noise, and any mistakes in the training rows.
CASES = [
    *("rare lognormal", "rare binary", "rare counts", "rare_effects lognormal"),
    *("wide gaussian moved", "wide t2", "wide lognormal", "tall gaussian typo", "tall t2"),
    *("tall lognormal", "tall growing", "tall by_input", "bounded claims"),
    *("tall left_skewed", "tall two_modes", "tall noisy_group"),
]


@dataclass
class Noise(Settings):
    seeds: int = 20
    parts: list[str] = field(
        default_factory=lambda: ["cases", "background", "clean", "few_rows", "conformal"]
    )
    likelihoods: list[str] = field(default_factory=lambda: ["auto", "gaussian"])  # or "robust"
    cases: list[str] = field(default_factory=lambda: CASES)
    data_dir: str | None = None


def simulate(case: str, generator: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """x, y and y's true mean, whose last rows are for the test, and the number of true features."""
    columns, noise, *mistakes = case.split()
    rows, width = {"rare": (600, 300), "wide": (100, 1000)}.get(columns[:4], (500, 50))
    shape = rows + NUM_TEST_ROWS, width
    x, effects, offset = generator.standard_normal(shape), np.ones(5), 0
    if columns.startswith("rare"):
        x = generator.binomial(2, 0.005, shape).astype(float)
        effects = np.full(3 if columns == "rare_effects" else 0, 4.0)
        x[:, : len(effects)] = generator.binomial(2, 0.02, (len(x), len(effects)))
    elif columns == "bounded":
        x, effects, offset = x.clip(-1.4, 1.4), np.ones(2), 3
    mean = offset + x[:, : len(effects)] @ effects
    y = mean + NOISES[noise](generator, x, mean)
    if mistakes == ["moved"]:
        y[: rows // 20] += generator.choice([-20, 20], rows // 20)
    elif mistakes == ["typo"]:
        y[0] = 1e4
    return x, y, mean, len(effects)


def fitted(x: Any, y: Any, likelihood: str) -> tuple[GibbsAggregator, Row]:
    """The model, with the seconds that it took and whether it gave a `ModelWarning`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        model, seconds = timed(GibbsAggregator(likelihood=likelihood).fit, x, y)
    warned = any(each.category is ModelWarning for each in caught)
    return model, {"likelihood": likelihood, "seconds": seconds, "warned": warned}


def covered(model: GibbsAggregator, x: Any, y: Any, level: float = 0.9) -> np.ndarray:
    lower, upper = (bound.numpy() for bound in model.predict_interval(x, level))
    return (lower <= np.asarray(y)) & (np.asarray(y) <= upper)


def report_means(rows: list[Row], key: str, folder: Path, name: str) -> pd.DataFrame:
    table = pd.DataFrame(rows).groupby([key, "likelihood"], sort=False).mean().astype(float)
    report(table, folder, name, bars=["seconds"])
    return table


def cases(settings: Noise, folder: Path) -> None:
    """The worst fifth is by the input that sets the noise, or else by the true mean."""
    rows, train, test = [], slice(-NUM_TEST_ROWS), slice(-NUM_TEST_ROWS, None)
    for case in settings.cases:
        for seed in range(settings.seeds):
            x, y, mean, num_true = simulate(case, np.random.default_rng(seed))
            order = np.argsort(x[test, 7] if "input" in case or "group" in case else mean[test])
            for likelihood in settings.likelihoods:
                model, row = fitted(x[train], y[train], likelihood)
                inside, sets = covered(model, x[test], y[test]), model.posterior.credible_sets()
                row["excess_risk"] = np.square(model(x[test]).numpy() - mean[test]).mean()
                row["false_set"] = any(min(each.features) >= num_true for each in sets)
                row["coverage_50"] = covered(model, x[test], y[test], 0.5).mean()
                row["coverage_90"] = inside.mean()
                row["worst_fifth"] = min(map(np.mean, np.array_split(inside[order], 5)))
                rows.append(row | {"case": case})
    report_means(rows, "case", folder, "cases")


def background(settings: Noise, folder: Path) -> None:
    """Five effects of some size, beside small ones on every column with a total sd of 0.8."""
    x = np.random.default_rng(0).standard_normal((300, 600))
    if settings.data_dir:
        ((_, x, _),) = read_tables(settings.data_dir, ["wheat"])
    x, rows = (x - x.mean(0)) / x.std(0), []
    for size, spread in (0.3, 0.8), (0.4, 0.8), (0.3, 0.0), (0.25, 0.0):
        for seed in range(settings.seeds):
            generator = np.random.default_rng(seed)
            true = generator.choice(x.shape[1], 5, replace=False)
            small = x @ generator.standard_normal(x.shape[1])
            y = (
                size * x[:, true].sum(1)
                + spread * small / small.std()
                + generator.normal(size=len(x))
            )
            for likelihood in settings.likelihoods:
                model, row = fitted(x, y, likelihood)
                sets = [set(each.features) & set(true) for each in model.posterior.credible_sets()]
                row |= {"true_sets": sum(map(bool, sets)), "false_sets": sets.count(set())}
                rows.append(
                    row | {"case": f"{size} beside {spread}", "found": len(set().union(*sets))}
                )
    report_means(rows, "case", folder, "background")


def clean(settings: Noise, folder: Path) -> None:
    """Gaussian noise, with the oracle's risk: that of least squares on the true features."""
    rows = []
    for shape in CLEAN_SHAPES[: 1 if settings.quick else None]:
        for seed in range(settings.seeds):
            data = datasets.sparse_linear(*shape, correlation=0.5 * (seed % 2), seed=seed)
            x, x_test = (
                np.c_[np.ones(len(v)), v[:, data.coefficients != 0]] for v in (data.x, data.x_test)
            )
            oracle = x_test @ np.linalg.lstsq(x, data.y.numpy())[0] - data.signal_test.numpy()
            for likelihood in settings.likelihoods:
                model, row = fitted(data.x, data.y, likelihood)
                row["excess_risk"] = float((model(data.x_test) - data.signal_test).square().mean())
                row["oracle"] = np.square(oracle).mean()
                row["noise_variance"] = float(model.posterior.noise_variance)
                row["coverage"] = covered(model, data.x_test, data.y_test).mean()
                rows.append(
                    row | {"shape": str(shape), "mended": "has mended" in str(model.posterior)}
                )
    table = report_means(rows, "shape", folder, "clean")[["excess_risk", "seconds"]]
    ratios = table.div(table.xs(settings.likelihoods[-1], level=1), level=0)
    report(np.exp(np.log(ratios).groupby("likelihood").mean()), folder, "clean_ratios")


def few_rows(settings: Noise, folder: Path) -> None:
    rows = []
    for count in (3, 4, 5, 8):
        for width in (1, 3, 20):
            for seed in range(5 * settings.seeds):
                generator = np.random.default_rng(seed)
                x = generator.standard_normal((count + 200, width))
                y = x[:, 0] + generator.standard_normal(len(x))
                for likelihood in settings.likelihoods:
                    model, row = fitted(x[:count], y[:count], likelihood)
                    row["coverage"] = covered(model, x[count:], y[count:]).mean()
                    rows.append(row | {"shape": str((count, width))})
    report_means(rows, "shape", folder, "few_rows")


def coverage_rows(model: GibbsAggregator, held_out: Any, test: Any, level: float) -> Iterator[Row]:
    """The share of the `test` rows covered, by the rank of their prediction."""
    x, y = test
    prediction = model(x).numpy()
    order = np.argsort(prediction)
    for intervals in ("learned", "conformal"):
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
    if settings.data_dir:
        frame = pd.read_csv(Path(settings.data_dir) / "mixed/ames.csv", keep_default_na=False)
        y, x = frame.pop("Sale_Price").to_numpy(float), pd.get_dummies(frame).to_numpy(float)
        for seed in range(5):
            order = np.random.default_rng(seed).permutation(len(y))
            for case, arguments in (
                ("Ames, 90%", {}),
                ("Ames, 90%, log", {"target_transform": "log"}),
            ):
                add(case, x[order], y[order], [1900, 2300], 0.9, **arguments)
    pd.DataFrame(rows).to_csv(folder / "conformal_splits.csv")
    report(
        pd.DataFrame(rows).groupby(["case", "intervals"], sort=False).mean(), folder, "conformal"
    )


def study(settings: Noise, folder: Path) -> None:
    if settings.quick:
        settings.seeds = 1
    parts = {part.__name__: part for part in (cases, background, clean, few_rows, conformal)}
    for name in settings.parts:
        parts[name](settings, folder)


if __name__ == "__main__":
    run_study(study, Noise())
