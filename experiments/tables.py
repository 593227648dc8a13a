"""Five-fold test error on real tables, beside the peers.

`data_dir` holds numeric CSV files with a header and the response in the column `y`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import MISSING
from sklearn.model_selection import KFold

from torch_pacbayes import GibbsAggregator

from .peers import fit_peer, installed
from .study import Settings, read_tables, report, run_study, timed


@dataclass
class Tables(Settings):
    data_dir: str = MISSING
    names: list[str] = field(default_factory=list)  # file names less ".csv"; empty means all
    peers: list[str] = field(default_factory=lambda: ["ridge", "abess", "millipede", "susie"])


def fold_results(
    x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray, peers: list[str]
) -> Iterator[dict[str, object]]:
    """Each method's part of the table's mean squared error and coverage."""
    model, seconds = timed(GibbsAggregator().fit, x[train], y[train])
    lower, upper = (bound.numpy() for bound in model.predict_interval(x[test]))
    yield {
        "method": "gibbs",
        "mse": np.square(model(x[test]).numpy() - y[test]).sum() / len(y),
        "seconds": seconds,
        "coverage": ((lower <= y[test]) & (y[test] <= upper)).sum() / len(y),
        "converged": int(model.posterior.diagnostics.converged),
    }
    for peer in peers:
        (coefficients, intercept), seconds = timed(fit_peer, peer, x[train], y[train])
        error = np.square(x[test] @ coefficients + intercept - y[test]).sum() / len(y)
        yield {"method": peer, "mse": error, "seconds": seconds}


def study(settings: Tables, folder: Path) -> None:
    peers, rows = installed(["lasso", *settings.peers]), []
    for name, x, y in read_tables(settings.data_dir, settings.names):
        folds = list(KFold(5, shuffle=True, random_state=0).split(x))
        for fold in folds[: 1 if settings.quick else 5]:
            rows += [row | {"table": name} for row in fold_results(x, y, *fold, peers)]
    totals = pd.DataFrame(rows).groupby(["table", "method"]).sum().unstack()
    ratios = totals["mse"].div(totals["mse", "lasso"], axis=0)
    ours = totals.xs("gibbs", axis=1, level="method")
    report(ratios.drop(columns="lasso").join(ours), folder, "tables", bars=["gibbs", "coverage"])
    ratios["best peer in hindsight"] = ratios[peers].min(axis=1)
    overall = {
        "geometric_mean": np.exp(np.log(ratios).mean()),
        "worst": ratios.max(),
        "seconds": totals["seconds"].sum(),
        "coverage": {"gibbs": ours["coverage"].mean()},
        "converged": {"gibbs": ours["converged"].sum()},
    }
    report(pd.DataFrame(overall), folder, "overall")


if __name__ == "__main__":
    run_study(study, Tables())
