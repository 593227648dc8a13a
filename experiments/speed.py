"""A whole default fit beside `LassoCV()`: time, excess risk, and where the time goes."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV
from torch.overrides import TorchFunctionMode

from torch_pacbayes import GibbsAggregator
from torch_pacbayes.samplers import ProjectedLangevin

from .simulations import excess_risk, simulate
from .study import Settings, report, run_study, timed


@dataclass
class Speed(Settings):
    num_samples: int = 200
    num_features: int = 5000
    sparsity: int = 10
    correlation: float = 0.5
    num_seeds: int = 10


class Products(TorchFunctionMode):
    """Adds up the seconds spent in matrix products."""

    seconds = 0.0

    def __torch_function__(
        self, function: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not function.__name__.endswith(("matmul", "matmul__", "bmm")):
            return function(*args, **(kwargs or {}))
        result, seconds = timed(function, *args)
        self.seconds += seconds
        return result


def profile(x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    """The share of each move in the steps of a fit, and that of their matrix products."""
    seconds, products = Counter(), Products()

    class Timed(ProjectedLangevin):
        def _moves(self, target: Any, state: Any) -> Any:
            def clocked(move: Callable) -> Callable:
                def run(*arguments: Any) -> Any:
                    state, spent = timed(move, *arguments)
                    seconds[getattr(move, "func", move).__name__] += spent
                    return state

                return run

            return map(clocked, super()._moves(target, state))

    class Counted(ProjectedLangevin):  # a second fit, since counting slows the rest down
        def _step(self, *arguments: Any, **options: Any) -> Any:
            with products:
                return super()._step(*arguments, **options)

    _, whole = timed(GibbsAggregator(sampler=Timed()).fit, x, y)
    GibbsAggregator(sampler=Counted()).fit(x, y)
    steps = seconds.total()
    parts = pd.Series(
        {**seconds, "matrix products": products.seconds, "outside steps": whole - steps}
    )
    return pd.DataFrame({"share_of_steps": parts / steps, "share_of_fit": parts / whole})


def study(settings: Speed, folder: Path) -> None:
    num_features = 200 if settings.quick else settings.num_features
    design = settings.num_samples, num_features, settings.sparsity, settings.correlation
    rows = []
    for seed in range(1 if settings.quick else settings.num_seeds):
        x, y, truth = simulate(*design, seed)
        model, our_seconds = timed(GibbsAggregator().fit, x, y)
        lasso, lasso_seconds = timed(LassoCV().fit, x, y)
        posterior = model.posterior
        for method, coefficients, intercept, seconds in [
            ("GibbsAggregator", posterior.mean.numpy(), float(posterior.intercept), our_seconds),
            ("LassoCV", lasso.coef_, lasso.intercept_, lasso_seconds),
        ]:
            risk = excess_risk(coefficients - truth, intercept, settings.correlation)
            rows.append({"method": method, "seconds": seconds, "excess_risk": risk})
    means = pd.DataFrame(rows).groupby("method").mean()
    means.loc["ratio"] = means.loc["GibbsAggregator"] / means.loc["LassoCV"]
    report(means, folder, "speed", bars=["seconds", "excess_risk"])
    report(profile(x, y), folder, "profile")


if __name__ == "__main__":
    run_study(study, Speed())
