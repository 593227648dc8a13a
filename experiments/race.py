"""How soon two independent runs agree on every inclusion probability, beside millipede.

Our runs are whole fits from scratch, with default settings. If two of them disagree, both are made
again to a tighter tolerance, and every try is charged. millipede's runs grow by half at a time and
are charged for sampling alone. One that has not agreed by `time_limit` is charged just that. Runs
can agree by luck, so `off_by` is the distance of our agreed answer from that of a long run.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import ProjectedLangevin, Subsets

from .peers import installed, millipede_selector
from .simulations import simulate
from .study import Settings, report, run_study, timed

Estimates = Iterator[tuple[np.ndarray, float]]
"""Inclusion probabilities from ever longer runs, with the seconds that each took."""


@dataclass
class Race(Settings):
    num_seeds: int = 25
    first_seed: int = 0
    gap: float = 0.05
    time_limit: float = 60.0
    with_millipede: bool = True


def inclusion(x: np.ndarray, y: np.ndarray, **settings: Any) -> np.ndarray:
    return GibbsAggregator(**settings).fit(x, y).posterior.inclusion.numpy()


def default(x: np.ndarray, y: np.ndarray, seed: int) -> Estimates:
    sampler, total = ProjectedLangevin(), 0.0
    while True:
        answer, seconds = timed(partial(inclusion, sampler=sampler, seed=seed), x, y)
        total += seconds
        yield answer, total
        sampler = replace(sampler, tolerance=sampler.tolerance / 2)


def millipede(x: np.ndarray, y: np.ndarray, seed: int) -> Estimates:
    chain = millipede_selector(x, y).sampler.mcmc_chain(T=10**9, T_burnin=500, seed=seed)
    kept = (sample for is_kept, sample in chain if is_kept)
    total, weight, seconds, length = 0.0, 0.0, 0.0, 0
    for growth in itertools.count():
        wanted, start = round(250 * 1.5**growth), perf_counter()
        for sample in itertools.islice(kept, wanted - length):
            total, weight = total + sample.weight * sample.pip, weight + sample.weight
        length, seconds = wanted, seconds + perf_counter() - start
        yield (total / weight).numpy(), seconds


def time_to_agree(
    first: Estimates, second: Estimates, settings: Race
) -> tuple[float, np.ndarray | None]:
    """The seconds, and the answer that the two agree on, if they do."""
    for (one, seconds), (other, other_seconds) in zip(first, second, strict=True):
        seconds = (seconds + other_seconds) / 2
        if seconds > settings.time_limit:
            break
        if np.abs(one - other).max() <= settings.gap:
            return seconds, (one + other) / 2
    return settings.time_limit, None


def study(settings: Race, folder: Path) -> None:
    methods = [default]
    methods += [millipede] * bool(settings.with_millipede and installed(["millipede"]))
    long_run = Subsets(num_chains=32, num_steps=10 if settings.quick else 600, num_warmup=60)
    rows = []
    for count in range(1 if settings.quick else settings.num_seeds):
        seed = settings.first_seed + count
        x, y, _ = simulate(100, 50 if settings.quick else 1000, 5, 0.9, seed)
        x, y = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()
        reference = inclusion(x, y, sampler=long_run, spike_scale=0, seed=2)
        for method in methods:
            seconds, answer = time_to_agree(method(x, y, 0), method(x, y, 1), settings)
            row = {"method": method.__name__, "seconds": seconds, "agreed": answer is not None}
            if answer is not None and method is not millipede:  # whose prior is another
                row["off_by"] = np.abs(answer - reference).max()
            rows.append({"seed": seed, **row})
    runs = pd.DataFrame(rows)
    report(runs.set_index(["method", "seed"]).sort_index(), folder, "runs")
    table = runs.groupby("method").agg({"seconds": "sum", "agreed": "sum", "off_by": "max"})
    if millipede in methods:
        table["times_sooner"] = table["seconds"]["millipede"] / table["seconds"]
    report(table, folder, "race", bars=["seconds"])


if __name__ == "__main__":
    run_study(study, Race())
