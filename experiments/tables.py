"""Five-fold test error on real tables, beside LassoCV.

`data_dir` holds numeric CSV files with a header and the response in the column `y`.
"""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import MISSING
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_pacbayes import GibbsAggregator

from .study import Settings, report, run_study, timed


@dataclass
class Tables(Settings):
    data_dir: str = MISSING
    names: list[str] = field(default_factory=list)  # file names less ".csv"; empty means all


def cross_validate(x: np.ndarray, y: np.ndarray, num_folds: int) -> dict[str, float]:
    folds = []
    for train, test in list(KFold(5, shuffle=True, random_state=0).split(x))[:num_folds]:
        lasso = TransformedTargetRegressor(
            make_pipeline(StandardScaler(), LassoCV(alphas=40, tol=1e-3, cv=5)),
            transformer=StandardScaler(),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # convergence is a column of the table
            model, seconds = timed(GibbsAggregator().fit, x[train], y[train])
            _, lasso_seconds = timed(lasso.fit, x[train], y[train])
        lower, upper = (bound.numpy() for bound in model.predict_interval(x[test]))
        folds.append(
            {
                "mse": np.square(model(x[test]).numpy() - y[test]).sum(),
                "lasso_mse": np.square(lasso.predict(x[test]) - y[test]).sum(),
                "coverage": ((lower <= y[test]) & (y[test] <= upper)).sum(),
                "converged": model.posterior.diagnostics.converged,
                "seconds": seconds,
                "lasso_seconds": lasso_seconds,
                "rows": len(test),
            }
        )
    totals = pd.DataFrame(folds).sum()
    totals[["mse", "lasso_mse", "coverage"]] /= totals.pop("rows")
    return {"ratio": totals["mse"] / totals["lasso_mse"], **totals}


def study(settings: Tables, folder: Path) -> None:
    source = Path(settings.data_dir)
    paths = [source / f"{name}.csv" for name in settings.names] or sorted(source.glob("*.csv"))
    if not paths:
        raise SystemExit(f"There is no CSV file in {source}. Check data_dir.")
    rows = {}
    for path in paths[:1] if settings.quick else paths:
        frame = pd.read_csv(path)
        y = frame.pop("y").to_numpy(float)
        rows[path.stem] = cross_validate(frame.to_numpy(float), y, 1 if settings.quick else 5)
        print(f"{path.stem}: {rows[path.stem]['ratio']:.3f} of LassoCV's error", flush=True)
    table = pd.DataFrame(rows).T
    report(table, folder, "tables", bars=["ratio", "coverage"])
    overall = {
        "ratio, geometric mean": np.exp(np.log(table["ratio"]).mean()),
        "ratio, worst": table["ratio"].max(),
        "coverage, mean": table["coverage"].mean(),
        "converged fits": table["converged"].sum(),
        "seconds": table["seconds"].sum(),
        "lasso_seconds": table["lasso_seconds"].sum(),
    }
    report(pd.Series(overall).to_frame("value"), folder, "overall")


if __name__ == "__main__":
    run_study(study, Tables())
