"""How often a fit finds effects that no single feature gives away, and where that ends.

A fit finds them if the features with an inclusion over ½ include them all.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torch_pacbayes import GibbsAggregator

from .study import Settings, report, run_study

Problem = tuple[np.ndarray, np.ndarray, np.ndarray]
"""x, y and the features that have an effect."""

PAIRS = [(200, 2000, 0.99), (200, 20_000, 0.99)]
CROWDS = [(100, 1000, 15), (100, 1000, 20), (100, 1000, 25), (200, 1000, 45), (200, 1000, 60)]


@dataclass
class Hidden(Settings):
    num_seeds: int = 20


def pair(num_rows: int, num_columns: int, correlation: float, seed: int) -> Problem:
    """y is the scaled difference of two close columns, and noise of 0.3."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((num_rows, num_columns))
    one, other = support = generator.choice(num_columns, 2, replace=False)
    x[:, other] = correlation * x[:, one] + (1 - correlation**2) ** 0.5 * x[:, other]
    signal = (x[:, one] - x[:, other]) / (2 - 2 * correlation) ** 0.5
    return x, signal + 0.3 * generator.standard_normal(num_rows), support


def crowd(num_rows: int, num_columns: int, num_effects: int, seed: int) -> Problem:
    """Many effects of ±1, and noise of 0.1."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((num_rows, num_columns))
    support = generator.choice(num_columns, num_effects, replace=False)
    signal = x[:, support] @ generator.choice([-1, 1], num_effects)
    return x, signal + 0.1 * generator.standard_normal(num_rows), support


def outcome(x: np.ndarray, y: np.ndarray, support: np.ndarray) -> dict[str, bool]:
    posterior = GibbsAggregator().fit(x, y).posterior
    is_found = bool((posterior.inclusion[support] > 0.5).all())
    return {"found": is_found, "missed_unwarned": not is_found and posterior.diagnostics.converged}


def study(settings: Hidden, folder: Path) -> None:
    count = 1 if settings.quick else None
    problems = {f"pair {each}": partial(pair, *each) for each in PAIRS[:count]}
    problems |= {f"crowd {each}": partial(crowd, *each) for each in CROWDS[:count]}
    runs = pd.DataFrame(
        {"problem": name, **outcome(*problem(seed))}
        for name, problem in problems.items()
        for seed in range(count or settings.num_seeds)
    )
    report(runs.groupby("problem", sort=False).sum(), folder, "hidden", bars=["found"])


if __name__ == "__main__":
    run_study(study, Hidden())
