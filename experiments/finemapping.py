"""Credible sets on real genotypes, beside susieR.

`data_dir` holds n3finemapping.csv. Its own trait is fitted first. Each simulated trait then has
three N(0, 1) effects on standardized columns, which together explain a share `signal` of it.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import MISSING

from torch_pacbayes import GibbsAggregator

from .peers import installed, susie_fits
from .study import Settings, read_tables, report, run_study

Sets = list[list[int]]


@dataclass
class Finemapping(Settings):
    data_dir: str = MISSING
    num_traits: int = 50
    num_effects: int = 3
    signal: float = 0.3


def simulate(x: np.ndarray, settings: Finemapping, seed: int) -> tuple[np.ndarray, set[int]]:
    generator = np.random.default_rng(seed)
    effects = generator.choice(x.shape[1], settings.num_effects, replace=False)
    signal = x[:, effects] / x[:, effects].std(0) @ generator.standard_normal(len(effects))
    noise = generator.standard_normal(len(x)) * (1 / settings.signal - 1) ** 0.5
    return signal / signal.std() + noise, set(effects.tolist())


def score(found: list[Sets], truths: list[set[int]]) -> dict[str, float]:
    pairs = [(set(one), truth) for sets, truth in zip(found, truths, strict=True) for one in sets]
    sizes = [len(members) for members, _ in pairs]
    return {
        "sets": len(pairs),
        "share_with_an_effect": np.mean([bool(members & truth) for members, truth in pairs]),
        "effects_found": sum(len(members & truth) for members, truth in pairs),
        "median_size": np.median(sizes),
        "mean_size": np.mean(sizes),
    }


def study(settings: Finemapping, folder: Path) -> None:
    ((_, x, y),) = read_tables(settings.data_dir, ["n3finemapping"])
    for each in GibbsAggregator().fit(x, y).posterior.credible_sets():
        columns = sorted(feature + 1 for feature in each.features)  # the file counts from x1
        print(f"probability {each.probability:.3f}, purity {each.purity:.2f}: {columns}")
    seeds = range(1 if settings.quick else settings.num_traits)
    traits, truths = zip(*(simulate(x, settings, seed) for seed in seeds), strict=True)
    found: dict[str, list[Sets]] = {"gibbs": [[] for _ in traits]}
    for each in GibbsAggregator().fit(x, np.stack(traits, 1)).posterior.credible_sets():
        found["gibbs"][each.target].append(each.features)
    if installed(["susie"]):
        found["susie"] = [sets for _, sets in susie_fits(x, np.stack(traits, 1))]
    table = pd.DataFrame({name: score(sets, truths) for name, sets in found.items()}).T
    report(table, folder, "finemapping", bars=["effects_found", "mean_size"])


if __name__ == "__main__":
    run_study(study, Finemapping())
