"""Whether the real inputs lead, noise stays out, and the curves' bands hold the truth.

Five inputs have an additive effect. Of twenty more, ten are numbers and ten have 30 categories.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torch_pacbayes import GibbsAggregator
from torch_pacbayes._modules.effects import InputEffects
from torch_pacbayes.dictionaries import Hinges

from .study import Settings, report, run_study

CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "line": lambda u: 2 * u,
    "wave": lambda u: 0.8 * np.sin(2 * np.pi * u),
    "growth": lambda u: 0.1 * np.exp(3 * u),
    "plateau": lambda u: 2 * np.tanh(3 * u),
}
LEVELS = {"a": -0.7, "b": -0.2, "c": 0.0, "d": 0.3, "e": 0.8}
REAL = [*CURVES, "kind"]
NOISE = {
    "numbers": [f"number{j}" for j in range(10)],
    "categories": [f"category{j}" for j in range(10)],
}
CASES = [(hinges, weights) for hinges in (False, True) for weights in (None, "groups")]


@dataclass
class Importance(Settings):
    num_rows: int = 500
    num_seeds: int = 60


def simulate(num_rows: int, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Numbers are uniform on [0, 1], categories are equally likely, and the noise is N(0, 1)."""
    generator = np.random.default_rng(seed)
    x = pd.DataFrame({name: generator.random(num_rows) for name in (*CURVES, *NOISE["numbers"])})
    x["kind"] = generator.choice(list(LEVELS), num_rows)
    for name in NOISE["categories"]:
        x[name] = pd.Categorical(generator.integers(30, size=num_rows))
    signal = sum(curve(x[name]) for name, curve in CURVES.items()) + x["kind"].map(LEVELS)
    return x, signal + generator.standard_normal(num_rows)


def band_coverage(model: GibbsAggregator, x: pd.DataFrame, name: str) -> float:
    """The share of an input's values at which its 90% band holds the true, centred effect."""
    curve = InputEffects(model, 0).curve(name, 0.9)
    if curve.categories is None:
        truth = CURVES[name](curve.values.numpy()) - CURVES[name](x[name]).mean()
    else:
        truth = np.array([LEVELS[each] for each in curve.categories]) - x[name].map(LEVELS).mean()
    return float(np.mean((curve.lower.numpy() <= truth) & (truth <= curve.upper.numpy())))


def selection(groups: pd.DataFrame) -> dict[str, float]:
    is_likely = groups["inclusion"] > 0.5
    return {
        "real_lead": set(groups["importance"].nlargest(len(REAL)).index) == set(REAL),
        "real_found": is_likely[REAL].mean(),
        **{f"false_{kind}": is_likely[names].mean() for kind, names in NOISE.items()},
        **{f"inclusion_{kind}": groups["inclusion"][n].mean() for kind, n in NOISE.items()},
    }


def study(settings: Importance, folder: Path) -> None:
    selections, bands = [], []
    for seed in range(1 if settings.quick else settings.num_seeds):
        x, y = simulate(settings.num_rows, seed)
        models = {"the real inputs alone": GibbsAggregator(Hinges()).fit(x[REAL], y)}
        for has_hinges, weights in CASES[-1:] if settings.quick else CASES:
            dictionary = Hinges() if has_hinges else None
            model = GibbsAggregator(dictionary, prior_weights=weights).fit(x, y)
            groups = pd.DataFrame(model.posterior.group_summary()).set_index("group")
            case = {"hinges": has_hinges, "prior_weights": str(weights)}
            selections.append(case | selection(groups))
            if has_hinges:  # a line cannot hold a curve
                models[f"all inputs, prior_weights={weights}"] = model
        for fit, model in models.items():
            bands.append({"fit": fit} | {name: band_coverage(model, x, name) for name in REAL})
    table = pd.DataFrame(selections).groupby(["hinges", "prior_weights"]).mean()
    report(table, folder, "importance", bars=["false_numbers", "false_categories"])
    table = pd.DataFrame(bands).groupby("fit").mean()
    report(table.assign(all=table.mean(axis=1)), folder, "bands", bars=["all"])


if __name__ == "__main__":
    run_study(study, Importance())
