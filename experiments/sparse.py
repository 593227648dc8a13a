"""The memory and the result of a fit to a sparse matrix, beside a fit to its dense copy."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from torch_pacbayes import GibbsAggregator

from .study import Settings, in_new_process, peak_megabytes, report, run_study, timed, warm_up

FORMS = {
    "scipy": lambda x: x,
    "torch": lambda x: torch.sparse_csr_tensor(
        x.indptr, x.indices, x.data, x.shape, check_invariants=True
    ),
    "dense": lambda x: x.toarray(),
}


@dataclass
class Sparse(Settings):
    num_samples: int = 100_000
    num_features: int = 2000
    density: float = 0.01


def measure(
    form: str, shape: tuple[int, int], density: float, threads: int
) -> tuple[dict[str, float], np.ndarray]:
    """The figures of one fit, and its predictions. The dense copy counts as memory added."""
    torch.set_num_threads(threads)
    warm_up()
    generator = np.random.default_rng(0)
    matrix = scipy.sparse.random(*shape, density, "csr", random_state=generator)
    y = matrix[:, :5] @ np.ones(5) + 0.3 * generator.standard_normal(shape[0])
    before = peak_megabytes()
    model, seconds = timed(GibbsAggregator().fit, x := FORMS[form](matrix), y)
    predictions = model(x).numpy()
    figures = {
        "added_mb": peak_megabytes() - before,
        "seconds": seconds,
        "effects_found": int((model.posterior.inclusion[:5] > 0.5).sum()),
    }
    return figures, predictions


def study(settings: Sparse, folder: Path) -> None:
    shape = (2000, 10) if settings.quick else (settings.num_samples, settings.num_features)
    run = (lambda call, *arguments: call(*arguments)) if settings.quick else in_new_process
    results = {
        form: run(measure, form, shape, settings.density, settings.threads) for form in FORMS
    }
    dense = results["dense"][1]
    rows = {
        form: figures | {"largest_difference": np.abs(predictions - dense).max()}
        for form, (figures, predictions) in results.items()
    }
    report(pd.DataFrame(rows).T, folder, "sparse", bars=["added_mb"])


if __name__ == "__main__":
    run_study(study, Sparse())
