"""Simulation-based calibration: draw θ from the prior and y from the model, and then fit.

If the sampler is right, the truth's rank among the draws is uniform, and a feature with the
inclusion q is active a share q of the time.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import kstest

from torch_pacbayes import functional

from .simulations import simulate
from .study import Settings, figure, report, run_study

BINS = [0, 0.001, 0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 1]


@dataclass
class Calibration(Settings):
    num_samples: int = 50
    num_features: int = 200
    correlation: float = 0.5
    radius: float = 4.0
    size_ratio: float = 0.7
    num_draws: int = 500


def draw_from_prior(settings: Calibration, generator: np.random.Generator) -> np.ndarray:
    sizes = settings.size_ratio ** np.arange(min(settings.num_samples, settings.num_features) + 1)
    size, theta = (
        generator.choice(len(sizes), p=sizes / sizes.sum()),
        np.zeros(settings.num_features),
    )
    magnitudes = settings.radius * generator.dirichlet(np.ones(size + 1))[:size]
    support = generator.choice(len(theta), size, replace=False)
    theta[support] = magnitudes * generator.choice([-1, 1], size)
    return theta


def replicate(settings: Calibration, seed: int) -> tuple[dict[str, float], pd.DataFrame]:
    """The truth's ranks in (0, 1), and each feature's inclusion beside whether it is active."""
    generator, n = np.random.default_rng([seed, 2]), settings.num_samples
    x, noise, _ = simulate(n, settings.num_features, 0, settings.correlation, seed)
    theta = draw_from_prior(settings, generator)
    y = x @ theta + noise
    posterior = functional.gibbs_posterior(
        x,
        y,
        inverse_temperature=n / 2,
        radius=settings.radius,
        size_ratio=settings.size_ratio,
        seed=seed,
    )
    # One draw from each chain, so that they are independent. The truth goes first.
    thetas = np.vstack([theta, posterior.draws()["coef"][:, -1].numpy()])
    statistics = {
        "size": (thetas != 0).sum(1),
        "l1_norm": np.abs(thetas).sum(1),
        "squared_error": np.square(thetas @ x.T - y).sum(1),
        "prediction": thetas @ generator.standard_normal(len(theta)),
        "likeliest_coefficient": thetas[:, np.abs(y @ x).argmax()],
    }
    ranks = {
        name: ((values < values[0]).sum() + generator.random() * (values == values[0]).sum())
        / len(values)
        for name, values in statistics.items()
    }
    return ranks, pd.DataFrame({"inclusion": posterior.inclusion.numpy(), "active": theta != 0})


def study(settings: Calibration, folder: Path) -> None:
    seeds = range(3 if settings.quick else settings.num_draws)
    all_ranks, all_features = zip(*(replicate(settings, seed) for seed in seeds), strict=True)
    ranks, features = pd.DataFrame(all_ranks), pd.concat(all_features, ignore_index=True)
    uniformity = ranks.apply(lambda column: kstest(column, "uniform").pvalue)
    report(uniformity.to_frame("kolmogorov_smirnov_p"), folder, "calibration")
    groups = features.groupby(pd.cut(features["inclusion"], BINS, include_lowest=True))
    table = groups.mean().assign(count=groups.size())
    table["standard_error"] = np.sqrt(
        table["inclusion"] * (1 - table["inclusion"]) / table["count"]
    )
    report(table, folder, "inclusion")
    with figure(folder, "calibration", 2) as (left, right):
        ranks.plot.hist(ax=left, bins=10, histtype="step", title="Ranks of the truth")
        table.plot.scatter("inclusion", "active", yerr="standard_error", ax=right)
        right.axline((0, 0), slope=1, color="grey", linestyle=":")


if __name__ == "__main__":
    run_study(study, Calibration())
