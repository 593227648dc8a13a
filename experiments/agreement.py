"""Whether `converged` and `inclusion_error` can be trusted.

Each table in `data_dir` is fitted with two seeds, and timed beside a 40-penalty `LassoCV`. On
random sets of a few of its columns, the error that a fit claims is set beside its distance from
`Exact`. That is under `"gaussian"`, so that both have the same posterior.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import MISSING

from torch_pacbayes import GibbsAggregator

from .peers import fit_peer
from .study import Settings, read_tables, report, run_study, timed


@dataclass
class Agreement(Settings):
    data_dir: str = MISSING
    names: list[str] = field(default_factory=list)  # file names less ".csv"; empty means all
    likelihood: str = "auto"  # of the two seeds' fits
    small_widths: list[int] = field(default_factory=lambda: [4, 6, 8, 10, 12])


def two_seeds(x: np.ndarray, y: np.ndarray, likelihood: str) -> dict[str, float]:
    fits = [timed(GibbsAggregator(likelihood=likelihood, seed=s).fit, x, y) for s in (0, 1)]
    models, seconds = zip(*fits, strict=True)
    first, second = (model.posterior for model in models)
    return {
        "gap": float((first.inclusion - second.inclusion).abs().max()),
        "claimed_error": max(p.diagnostics.inclusion_error for p in (first, second)),
        "both_converged": first.diagnostics.converged and second.diagnostics.converged,
        "rhat": max(p.diagnostics.rhat for p in (first, second)),
        "seconds": np.mean(seconds),
        "lasso_seconds": timed(fit_peer, "lasso", x, y)[1],
    }


def true_over_claimed(x: np.ndarray, y: np.ndarray, width: int) -> float:
    """The largest error of an inclusion over `inclusion_error`, on `width` random columns."""
    x = x[:, np.random.default_rng(width).permutation(x.shape[1])[:width]]
    sampled = GibbsAggregator(likelihood="gaussian", seed=width).fit(x, y).posterior
    enumerating = GibbsAggregator(likelihood="gaussian", spike_scale=0, sampler="exact")
    exact = enumerating.fit(x, y).posterior
    error = float((sampled.inclusion - exact.inclusion).abs().max())
    return error / max(sampled.diagnostics.inclusion_error, 1e-6)  # inclusions are float32 sums


def study(settings: Agreement, folder: Path) -> None:
    rows, ratios = {}, []
    for name, x, y in read_tables(settings.data_dir, settings.names):
        rows[name] = two_seeds(x, y, settings.likelihood)
        widths = settings.small_widths[: 1 if settings.quick else None]
        ratios += [true_over_claimed(x, y, width) for width in widths]
    table = pd.DataFrame.from_dict(rows, orient="index")
    report(table, folder, "agreement", bars=["gap", "seconds"])
    overall = {
        "tables where both converged": table["both_converged"].sum(),
        "largest gap among those": table["gap"][table["both_converged"]].max(),
        "tables where both have R-hat ≤ 1.05": (table["rhat"] <= 1.05).sum(),
        "total time over LassoCV's": table["seconds"].sum() / table["lasso_seconds"].sum(),
        "the same on the median table": (table["seconds"] / table["lasso_seconds"]).median(),
        "small fits": len(ratios),
        "share within three claimed errors": np.mean(np.array(ratios) <= 3),
        "median true over claimed": np.median(ratios),
    }
    report(pd.Series(overall).to_frame("value"), folder, "overall")


if __name__ == "__main__":
    run_study(study, Agreement())
