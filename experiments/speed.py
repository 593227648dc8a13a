"""A whole default fit beside `LassoCV()` and adelie: time, excess risk, and where the time goes."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import ProjectedLangevin

from .peers import fit_peer, installed
from .simulations import excess_risk, simulate
from .study import Settings, report, run_study, timed


@dataclass
class Speed(Settings):
    num_samples: int = 200
    num_features: int = 5000
    sparsity: int = 10
    correlation: float = 0.5
    num_seeds: int = 20


def profile(x: np.ndarray, y: np.ndarray) -> pd.Series:
    """The seconds of a fit that go to each move, to the start, and to all else."""
    seconds = Counter()

    def clocked(function: Callable, name: str) -> Callable:
        def run(*arguments: Any) -> Any:
            result, spent = timed(function, *arguments)
            seconds[name] += spent
            return result

        return run

    class Timed(ProjectedLangevin):
        def _step(self, target: Any) -> Any:
            step = super()._step(target)

            def moves(*arguments: Any) -> list[Callable]:
                plain = step.moves(*arguments)
                return [clocked(move, getattr(move, "func", move).__name__) for move in plain]

            return replace(step, moves=moves, start=clocked(step.start, "start"))

    _, whole = timed(GibbsAggregator(sampler=Timed()).fit, x, y)
    return pd.Series({**seconds, "all else": whole - seconds.total()})


def gibbs(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    posterior = GibbsAggregator().fit(x, y).posterior
    return posterior.mean.numpy(), float(posterior.intercept)


def lasso(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    model = LassoCV().fit(x, y)
    return model.coef_, model.intercept_


def study(settings: Speed, folder: Path) -> None:
    num_features = 200 if settings.quick else settings.num_features
    design = settings.num_samples, num_features, settings.sparsity, settings.correlation
    methods = {"GibbsAggregator": gibbs, "LassoCV": lasso}
    for name in installed(["adelie"]):
        methods[name] = partial(fit_peer, name)
        methods[name](*simulate(50, 20, 3, 0.0, 0)[:2])  # its import is not timed
    rows, profiles = [], []
    for seed in range(1 if settings.quick else settings.num_seeds):
        x, y, truth = simulate(*design, seed)
        for name, method in methods.items():
            (coefficients, intercept), seconds = timed(method, x, y)
            risk = excess_risk(coefficients - truth, intercept, settings.correlation)
            rows.append({"method": name, "seconds": seconds, "excess_risk": risk})
        profiles.append(profile(x, y))
    means = pd.DataFrame(rows).groupby("method").mean()
    ratios = (means / means.loc["LassoCV"]).add_suffix("_over_lasso")
    report(means.join(ratios), folder, "speed", bars=["seconds", "excess_risk"])
    parts = pd.DataFrame(profiles).sum()
    report((parts / parts.sum()).to_frame("share_of_fit"), folder, "profile")


if __name__ == "__main__":
    run_study(study, Speed())
