"""Table 2 of Rigollet and Tsybakov (2011), "Exponential Screening and optimal rates".

The design has independent Gaussian entries, the first s coefficients are 1, and σ² = s/9. The
error is ‖Φ(θ̂ − θ)‖²/n.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator

from .study import Settings, report, run_study

PUBLISHED = {
    (100, 200, 10): {"weights, σ known": 0.12, "weights, σ estimated": 0.12, "LassoCV": 0.99},
    (200, 500, 20): {"weights, σ known": 0.24, "weights, σ estimated": 0.26, "LassoCV": 1.81},
}


@dataclass
class Screening(Settings):
    num_draws: int = 100
    size_ratio: float = 0.5
    known_noise_only: bool = False  # leaves out the two slower fits


def errors(
    num_samples: int, num_features: int, sparsity: int, seed: int, settings: Screening
) -> dict[str, float]:
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((num_samples, num_features))
    signal = x[:, :sparsity].sum(1)
    y = signal + (sparsity / 9) ** 0.5 * generator.standard_normal(num_samples)
    plain = {"standardize": False, "fit_intercept": False, "size_ratio": settings.size_ratio}
    models = {
        "weights, σ known": ExponentialWeightsAggregator(noise_variance=sparsity / 9, **plain),
        "weights, σ estimated": ExponentialWeightsAggregator(**plain),
        "Gibbs": GibbsAggregator(**plain),
    }
    chosen = list(models)[: 1 if settings.known_noise_only else None]
    fits = {name: models[name].fit(x, y)(x).numpy() for name in chosen}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the Lasso's own convergence
        fits["LassoCV"] = LassoCV(cv=10, fit_intercept=False).fit(x, y).predict(x)
    fits["oracle"] = x[:, :sparsity] @ np.linalg.lstsq(x[:, :sparsity], y)[0]
    return {name: float(np.mean((fit - signal) ** 2)) for name, fit in fits.items()}


def study(settings: Screening, folder: Path) -> None:
    tables = {}
    for shape in list(PUBLISHED)[: 1 if settings.quick else None]:
        seeds = range(1 if settings.quick else settings.num_draws)
        table = (
            pd.DataFrame(errors(*shape, seed, settings) for seed in seeds)
            .agg(["mean", "std", "sem"])
            .T
        )
        tables[str(shape)] = table.assign(published=pd.Series(PUBLISHED[shape]))
    report(pd.concat(tables), folder, "screening", bars=["mean"])


if __name__ == "__main__":
    run_study(study, Screening())
