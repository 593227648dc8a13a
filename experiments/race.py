"""How soon two independent runs agree on every inclusion probability, beside millipede.

A run's length grows by half at a time, and its time is that of the first length at which the two
agree. Our runs are whole fits from scratch. millipede's are charged for sampling alone, and one
that has not agreed by `time_limit` is charged just that.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import ProjectedLangevin

from .peers import installed, millipede_selector
from .simulations import simulate
from .study import Settings, report, run_study, timed

Estimates = Iterator[tuple[np.ndarray, float]]
"""Inclusion probabilities from ever longer runs, with the seconds that each took."""


@dataclass
class Race(Settings):
    num_seeds: int = 5
    gap: float = 0.05
    time_limit: float = 60.0
    with_millipede: bool = True


def gibbs(x: np.ndarray, y: np.ndarray, seed: int) -> Estimates:
    for growth in itertools.count():
        sampler = ProjectedLangevin(num_steps=round(20 * 1.5**growth))
        model, seconds = timed(GibbsAggregator(sampler=sampler, seed=seed).fit, x, y)
        yield model.posterior.inclusion.numpy(), seconds


def millipede(x: np.ndarray, y: np.ndarray, seed: int) -> Estimates:
    chain = millipede_selector(x, y).sampler.mcmc_chain(T=10**9, T_burnin=500, seed=seed)
    kept = (sample for is_kept, sample in chain if is_kept)
    total, weight, seconds, length = 0.0, 0.0, 0.0, 0
    for growth in itertools.count():
        start, wanted = perf_counter(), round(250 * 1.5**growth)
        for sample in itertools.islice(kept, wanted - length):
            total, weight = total + sample.weight * sample.pip, weight + sample.weight
        length, seconds = wanted, seconds + perf_counter() - start
        yield (total / weight).numpy(), seconds


def time_to_agree(first: Estimates, second: Estimates, settings: Race) -> tuple[float, int]:
    for (one, seconds), (other, other_seconds) in zip(first, second, strict=True):
        seconds = (seconds + other_seconds) / 2
        if seconds > settings.time_limit:
            break
        if np.abs(one - other).max() <= settings.gap:
            return seconds, 1
    return settings.time_limit, 0


def study(settings: Race, folder: Path) -> None:
    methods = [gibbs] + [millipede] * bool(settings.with_millipede and installed(["millipede"]))
    rows = {}
    for seed in range(1 if settings.quick else settings.num_seeds):
        x, y, _ = simulate(100, 50 if settings.quick else 1000, 5, 0.9, seed)
        x, y, row = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std(), rows.setdefault(seed, {})
        for method in methods:
            result = time_to_agree(method(x, y, 0), method(x, y, 1), settings)
            row[f"{method.__name__}_seconds"], row[f"{method.__name__}_agreed"] = result
    table = pd.DataFrame(rows).T
    table.loc["total"] = table.sum()
    if millipede in methods:
        table["ratio"] = table["millipede_seconds"] / table["gibbs_seconds"]
    report(table, folder, "race", bars=[f"{method.__name__}_seconds" for method in methods])


if __name__ == "__main__":
    run_study(study, Race())
