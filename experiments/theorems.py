"""Theorems 2.1 and 3.1 by simulation: how loose they are, their rate, and the temperature."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

from torch_pacbayes import functional, theory
from torch_pacbayes.samplers import ProjectedLangevin, Subsets

from .bounded import Signs
from .study import Settings, figure, report, run_study

BASE = Signs(num_samples=200, num_features=400, sparsity=4)
DESIGNS = {
    "base": BASE,
    **{f"n={n}": replace(BASE, num_samples=n) for n in (100, 400, 800)},
    **{f"p={p}": replace(BASE, num_features=p) for p in (40, 2000)},
    **{f"s={s}": replace(BASE, sparsity=s) for s in (2, 8)},
    "duplicates": replace(BASE, copies=4),
    "near duplicates": replace(BASE, copies=4, flip=0.02),
}
# Only the mean is of interest, so the runs have a fixed length.
LANGEVIN, SUBSETS = (kind(num_chains=16, num_steps=60) for kind in (ProjectedLangevin, Subsets))


@dataclass
class Theorems(Settings):
    num_draws: int = 10


def constants(design: Signs) -> dict[str, float]:
    """Uniform noise of unit variance meets the moment condition with ξ = 1, and K is s."""
    return {
        "num_samples": design.num_samples,
        "noise_std": 1.0,
        "noise_scale": 1.0,
        "target_bound": design.sparsity,
        "dictionary_bound": 1.0,
        "radius": design.sparsity + 1.0,
    }


def gibbs_risk(design: Signs, inverse_temperature: float, seed: int) -> float:
    posterior = functional.gibbs_posterior(
        *design.draw(seed),
        inverse_temperature=inverse_temperature,
        radius=design.sparsity + 1.0,
        sampler=LANGEVIN,
    )
    return design.excess_risk(posterior.mean.numpy())


def measure(design: Signs, num_draws: int) -> dict[str, float]:
    n, seeds = design.num_samples, range(num_draws)
    subsets = {"num_features": design.num_features, "sparsity": design.sparsity}
    # Theorem 2.1 fixes the design, and has Gaussian noise.
    generator = np.random.default_rng(0)
    x = design.design(generator)
    signal = (x @ design.truth)[:, None]
    y = signal + generator.standard_normal((n, num_draws))
    means = functional.exponential_weights(x, y, noise_variance=1.0, sampler=SUBSETS).mean
    papers = theory.gibbs_inverse_temperature(**constants(design))
    lassos = (LassoCV(alphas=40, fit_intercept=False).fit(*design.draw(s)).coef_ for s in seeds)
    return {
        "rate": design.sparsity * math.log(design.num_features) / n,
        "weights_loss": np.mean((x @ np.atleast_2d(means.numpy()).T - signal) ** 2),
        "bound_2.1": theory.exponential_weights_bound(num_samples=n, noise_variance=1.0, **subsets),
        "gibbs_worst_at_papers": max(gibbs_risk(design, papers, seed) for seed in seeds),
        "bound_3.1": theory.gibbs_bound(**constants(design), **subsets),
        "gibbs_at_n/4": np.mean([gibbs_risk(design, n / 4, seed) for seed in seeds]),
        "lasso": np.mean([design.excess_risk(coefficients) for coefficients in lassos]),
    }


def study(settings: Theorems, folder: Path) -> None:
    num_draws = 1 if settings.quick else settings.num_draws
    designs = {"p=40": DESIGNS["p=40"]} if settings.quick else DESIGNS
    papers = theory.gibbs_inverse_temperature(**constants(BASE))
    temperatures = papers * 4.0 ** np.arange(2 if settings.quick else 8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = pd.DataFrame({name: measure(d, num_draws) for name, d in designs.items()}).T
        risks = [np.mean([gibbs_risk(BASE, t, s) for s in range(num_draws)]) for t in temperatures]
    table["looseness_2.1"] = table["bound_2.1"] / table["weights_loss"]
    table["looseness_3.1"] = table["bound_3.1"] / table["gibbs_worst_at_papers"]
    report(table, folder, "theorems")
    by_temperature = pd.DataFrame({"excess_risk": risks}, pd.Index(temperatures, name="λ"))
    report(by_temperature, folder, "temperature")

    with figure(folder, "theorems", 3) as (weights, gibbs, temperature):
        style = {"x": "rate", "style": "o", "loglog": True, "xlabel": "s·log(p)/n"}
        table.plot(y=["bound_2.1", "weights_loss"], ax=weights, title="Theorem 2.1", **style)
        columns = ["bound_3.1", "gibbs_worst_at_papers", "lasso", "gibbs_at_n/4"]
        table.plot(y=columns, ax=gibbs, title="Theorem 3.1", **style)
        by_temperature.plot(ax=temperature, style="o-", loglog=True, title="From the paper's λ up")
        temperature.axvline(BASE.num_samples / 2, color="grey", linestyle=":", label="n/(2σ²)")
        temperature.legend()


if __name__ == "__main__":
    run_study(study, Theorems())
