"""`Exact` for exponential weights: its time and memory, and its digits on NIST's problems.

`data_dir` holds NIST's linear regression files as NAME.csv, and certified.json. Without it that
part is skipped.
"""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torch_pacbayes import ExponentialWeightsAggregator, functional

from .study import Settings, in_new_process, peak_megabytes, report, run_study, timed

_LOOPED_SUBSETS = 5000


@dataclass
class Enumeration(Settings):
    num_samples: int = 100
    num_features: int = 25
    data_dir: str | None = None


def cost(num_samples: int, num_features: int, threads: int) -> dict[str, float]:
    torch.set_num_threads(threads)
    generator = np.random.default_rng(0)
    x = generator.standard_normal((num_samples, num_features))
    y = x[:, :3].sum(1) + generator.standard_normal(num_samples)
    _, seconds = timed(
        lambda: functional.exponential_weights(x, y, noise_variance=1, sampler="exact")
    )
    subsets = generator.random((_LOOPED_SUBSETS, num_features)) < 0.5
    _, loop_seconds = timed(lambda: [np.linalg.lstsq(x[:, each], y) for each in subsets])
    ours, loop = 1e9 * seconds / 2**num_features, 1e9 * loop_seconds / _LOOPED_SUBSETS
    return {
        "seconds": seconds,
        "peak_mb": peak_megabytes(),
        "ns_a_subset": ours,
        "lstsq_ns_a_subset": loop,
        "speedup": loop / ours,
    }


def digits(path: Path, certified: dict) -> dict[str, float]:
    """The fewest correct digits of any coefficient, with all the weight on the full subset."""
    frame = pd.read_csv(path)
    y = frame.pop("y")
    has_intercept = certified["fit_intercept"]
    model = ExponentialWeightsAggregator(
        noise_variance=1e-20 * y.var(), sampler="exact", fit_intercept=has_intercept
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it is a column of the table
        posterior = model.fit(frame, y).posterior
    expected = np.array([certified["intercept"]] * has_intercept + certified["coef"])
    ours = np.append(float(posterior.intercept), posterior.mean)[-len(expected) :]
    error = np.abs(ours / expected - 1).max()
    return {
        "digits": -np.log10(max(error, 1e-16)),
        "warned": not posterior.diagnostics.converged,
        # Under 1 if a column changes the squared error by less than its rounding.
        "least_inclusion": float(posterior.inclusion.min()),
    }


def study(settings: Enumeration, folder: Path) -> None:
    if settings.quick:
        figures = cost(settings.num_samples, 8, settings.threads)
    else:
        figures = in_new_process(
            cost, settings.num_samples, settings.num_features, settings.threads
        )
    report(pd.Series(figures).to_frame("value"), folder, "enumeration", bars=["value"])
    if settings.data_dir is None:
        print("Skipping NIST's problems, which need data_dir.")
        return
    source = Path(settings.data_dir)
    cases = json.loads((source / "certified.json").read_text())
    rows = {path.stem: digits(path, cases[path.stem]) for path in sorted(source.glob("*.csv"))}
    report(pd.DataFrame.from_dict(rows, orient="index"), folder, "nist", bars=["digits"])


if __name__ == "__main__":
    run_study(study, Enumeration())
