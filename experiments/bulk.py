"""Many small jobs in one call: a fit of many targets, and the intervals of many rows."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV

from torch_pacbayes import GibbsAggregator

from .simulations import simulate
from .study import Settings, report, run_study, timed


@dataclass
class Bulk(Settings):
    num_targets: int = 50
    num_new_rows: int = 100_000


def many_targets(num_targets: int) -> dict[str, float]:
    """Each target has three effects among 50 columns. The peer is a `LassoCV()` for each."""
    generator = np.random.default_rng(0)
    x = generator.standard_normal((100, 50))
    signals = [x[:, generator.choice(50, 3, replace=False)].sum(1) for _ in range(num_targets)]
    y = np.stack(signals, 1) + generator.standard_normal((100, num_targets))
    return {
        "seconds": timed(GibbsAggregator().fit, x, y)[1],
        "peer_seconds": sum(timed(LassoCV().fit, x, column)[1] for column in y.T),
    }


def many_intervals(num_training_rows: int, num_new_rows: int) -> dict[str, float]:
    """On 20 columns. The peer is the plain way: quantiles of noisy predictions from the draws."""
    generator = np.random.default_rng(0)
    model = GibbsAggregator().fit(*simulate(num_training_rows, 20, 3, 0.0, 0)[:2])
    x = generator.standard_normal((num_new_rows, 20))
    draws = {name: each.flatten(0, 1).numpy() for name, each in model.posterior.draws().items()}

    def from_draws() -> np.ndarray:
        predictions = x @ draws["coef"].T + draws["intercept"]
        noise = np.sqrt(draws["noise_variance"]) * generator.standard_normal(predictions.shape)
        return np.quantile(predictions + noise, [0.05, 0.95], axis=1)

    return {"seconds": timed(model.predict_interval, x)[1], "peer_seconds": timed(from_draws)[1]}


def study(settings: Bulk, folder: Path) -> None:
    if settings.quick:
        settings.num_targets, settings.num_new_rows = 2, 100
    rows = {"targets": many_targets(settings.num_targets)}
    for count in (30, 200, 5000):
        rows[f"intervals after {count} rows"] = many_intervals(count, settings.num_new_rows)
    table = pd.DataFrame(rows).T
    table["ratio"] = table["seconds"] / table["peer_seconds"]
    report(table, folder, "bulk", bars=["ratio"])


if __name__ == "__main__":
    run_study(study, Bulk())
