"""A whole default fit beside `LassoCV()`: time and excess risk on a sparse simulation."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from sklearn.linear_model import LassoCV

from torch_pacbayes import GibbsAggregator
from torch_pacbayes._data.synthetic import sparse_linear

from .simulations import excess_risk
from .study import Settings, report, run_study, timed


@dataclass
class Speed(Settings):
    num_samples: int = 200
    num_features: int = 5000
    sparsity: int = 10
    correlation: float = 0.5
    num_seeds: int = 10


def study(settings: Speed, folder: Path) -> None:
    num_features = 200 if settings.quick else settings.num_features
    rows = []
    for seed in range(1 if settings.quick else settings.num_seeds):
        split = sparse_linear(
            settings.num_samples, num_features, settings.sparsity, 1.0, settings.correlation, seed
        )
        x, y = split.train.x.to_numpy(), split.train.y.to_numpy()[:, 0]
        model, our_seconds = timed(GibbsAggregator().fit, x, y)
        lasso, lasso_seconds = timed(LassoCV().fit, x, y)
        posterior = model.posterior
        for method, coefficients, intercept, seconds in [
            ("GibbsAggregator", posterior.mean.numpy(), float(posterior.intercept), our_seconds),
            ("LassoCV", lasso.coef_, lasso.intercept_, lasso_seconds),
        ]:
            risk = excess_risk(
                coefficients - split.true_coefficients, intercept, settings.correlation
            )
            rows.append({"method": method, "seconds": seconds, "excess_risk": risk})
    means = pd.DataFrame(rows).groupby("method").mean()
    means.loc["ratio"] = means.loc["GibbsAggregator"] / means.loc["LassoCV"]
    report(means, folder, "speed", bars=["seconds", "excess_risk"])


if __name__ == "__main__":
    run_study(study, Speed())
