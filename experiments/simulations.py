"""Excess risk on simulations, beside the oracle and the peers; and the bias of the noise variance.

Columns are Gaussian AR(ρ), s coefficients are ±1, and the noise has unit variance. The oracle is
least squares on the true support, with an intercept like every other method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.datasets import sparse_linear

from .peers import fit_peer, installed
from .study import Settings, report, run_study

# (n, p, s, ρ). Where s = p the coefficients are N(0, 4/p) instead.
DESIGNS = [
    (100, 1000, 5, 0.0),
    (100, 1000, 10, 0.0),
    (100, 1000, 5, 0.9),
    (200, 5000, 10, 0.5),
    (200, 100, 100, 0.5),
    (100, 300, 300, 0.5),
    (100, 1000, 0, 0.0),
]


@dataclass
class Simulations(Settings):
    num_seeds: int = 20
    peers: list[str] = field(default_factory=lambda: ["lasso", "ridge", "abess", "millipede"])


def simulate(n: int, p: int, s: int, correlation: float, seed: int) -> tuple[np.ndarray, ...]:
    """x, y and the true coefficients."""
    data = sparse_linear(n, p, s % p, correlation=correlation, num_test_samples=0, seed=seed)
    x, y, truth = data.x.numpy(), data.y.numpy(), data.coefficients.numpy()
    if s == p:
        truth = np.random.default_rng([seed, 1]).normal(0, 2 / p**0.5, p)
        y = y + x @ truth
    return np.ascontiguousarray(x), y, truth


def excess_risk(error: np.ndarray, intercept: float, correlation: float) -> float:
    """errorᵀΣ·error + intercept², for Σ_ij = correlation^|i−j|."""
    lower_triangle = error @ lfilter([1], [1, -correlation], error)
    return float(2 * lower_triangle - error @ error + intercept**2)


def measure(design: tuple, seed: int, peers: list[str]) -> Iterator[tuple[str, float]]:
    x, y, truth = simulate(*design, seed)
    posterior = GibbsAggregator().fit(x, y).posterior
    fits = {"gibbs": (posterior.mean.numpy(), float(posterior.intercept))}
    if (support := truth != 0).sum() < len(truth):
        oracle, design_matrix = np.zeros_like(truth), np.c_[x[:, support], np.ones(len(y))]
        *oracle[support], intercept = np.linalg.lstsq(design_matrix, y)[0]
        fits["oracle"] = oracle, intercept
    if not 0 < support.sum() < len(truth):  # millipede is slow, and is told to expect 5 effects
        peers = [peer for peer in peers if peer != "millipede"]
    fits |= {peer: fit_peer(peer, x, y) for peer in peers}
    for name, (coefficients, intercept) in fits.items():
        yield name, excess_risk(coefficients - truth, intercept, design[3])
    yield "noise_variance", float(posterior.noise_variance)
    yield "false_selections", int((posterior.inclusion.numpy()[~support] > 0.5).sum())
    yield "credible_sets", len(posterior.credible_sets())
    yield "converged", posterior.diagnostics.converged


def study(settings: Simulations, folder: Path) -> None:
    peers, seeds = installed(settings.peers), range(1 if settings.quick else settings.num_seeds)
    runs = pd.DataFrame(
        {"design": str(design), **dict(measure(design, seed, peers))}
        for design in DESIGNS[: 1 if settings.quick else None]
        for seed in seeds
    )
    runs.to_csv(folder / "runs.csv", index=False)
    table = runs.groupby("design", sort=False).mean()
    table.insert(0, "over_oracle", table["gibbs"] / table["oracle"])
    report(table, folder, "simulations", bars=["over_oracle", "noise_variance"])


if __name__ == "__main__":
    run_study(study, Simulations())
