"""The methods that we compare with. Each takes standardized x and y, and gives coefficients."""

import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, RidgeCV

_SUSIE = """
x <- as.matrix(read.csv("x.csv", header = FALSE))
y <- as.matrix(read.csv("y.csv", header = FALSE))
for (t in seq_len(ncol(y))) {
  fit <- susieR::susie(x, y[, t])
  writeLines(as.character(coef(fit)[-1]), paste0("coefficients", t))
  sets <- vapply(fit$sets$cs, function(set) paste(set - 1, collapse = " "), "")
  writeLines(as.character(sets), paste0("sets", t))
}
"""


def lasso(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return LassoCV(alphas=40, tol=1e-3, cv=5).fit(x, y).coef_


def adelie(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fastest tuned Lasso that we know: five folds, and a refit at the best penalty."""
    from adelie import cv_grpnet, glm

    x, family = np.asfortranarray(x), glm.gaussian(y)
    search = cv_grpnet(x, family, n_folds=5, min_ratio=1e-2, seed=0, progress_bar=False)
    return search.fit(x, family, progress_bar=False).betas[-1].toarray()[0]


def ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return RidgeCV(np.logspace(-3, 5, 50)).fit(x, y).coef_


def abess(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from abess import LinearRegression

    return LinearRegression().fit(x, y).coef_


def millipede_selector(x: np.ndarray, y: np.ndarray) -> Any:
    # Only its count models use this package, which often does not build.
    stand_in = sys.modules.setdefault("polyagamma", ModuleType("polyagamma"))
    vars(stand_in).setdefault("random_polyagamma", None)
    from millipede import NormalLikelihoodVariableSelector

    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
    return NormalLikelihoodVariableSelector(frame, "y", S=5, precompute_XX=True)


def millipede(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    selector = millipede_selector(x, y)
    selector.run(T=2000, T_burnin=500, verbosity=None, seed=0)
    return selector.beta.to_numpy()[:-1]


def susie_fits(x: np.ndarray, y: np.ndarray) -> list[tuple[np.ndarray, list[list[int]]]]:
    """susieR's coefficients and 95% credible sets, for each column of y (n, t)."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "x.csv", x, delimiter=",", fmt="%.9g")
        np.savetxt(folder / "y.csv", y, delimiter=",")
        (folder / "fit.R").write_text(_SUSIE)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, capture_output=True)

        def sets(t: int) -> list[list[int]]:
            lines = (folder / f"sets{t}").read_text().splitlines()
            return [list(map(int, line.split())) for line in lines]

        return [(np.loadtxt(folder / f"coefficients{t + 1}"), sets(t + 1)) for t in range(len(y.T))]


PEERS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "lasso": lasso,
    "ridge": ridge,
    "abess": abess,
    "millipede": millipede,
    "adelie": adelie,
    "susie": lambda x, y: susie_fits(x, y[:, None])[0][0],
}


def installed(names: Sequence[str]) -> list[str]:
    """Those of the peers `names` that can run here. It says which are skipped."""

    def is_installed(name: str) -> bool:
        if name != "susie":
            return name in ("lasso", "ridge") or find_spec(name) is not None
        probe = ["Rscript", "-e", "library(susieR)"]
        return bool(shutil.which("Rscript")) and not subprocess.run(probe).returncode

    found = [name for name in names if is_installed(name)]
    if skipped := [name for name in names if name not in found]:
        print(f"Skipping {', '.join(skipped)}: not installed. See docs/benchmarks.md.")
    return found


def fit_peer(name: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The peer's coefficients and intercept in the data's units. Constant columns get zeros."""
    varies, coefficients = np.ptp(x, axis=0) > 0, np.zeros(x.shape[1])
    columns = x[:, varies]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = PEERS[name]((columns - columns.mean(0)) / columns.std(0), (y - y.mean()) / y.std())
    coefficients[varies] = fit * y.std() / columns.std(0)
    return coefficients, y.mean() - x.mean(0) @ coefficients
