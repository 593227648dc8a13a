"""The peak memory of `fit(loader)` as the rows grow. Each size runs in a process of its own."""

import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import torch

from torch_pacbayes import GibbsAggregator

from .study import Settings, report, run_study, timed

_BATCH_ROWS = 1000


@dataclass
class Streaming(Settings):
    num_samples: list[int] = field(default_factory=lambda: [100_000, 1_000_000])
    num_features: int = 200


def peak_megabytes() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(num_samples: int, num_features: int, threads: int) -> dict[str, float]:
    def batches() -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        generator = torch.Generator().manual_seed(0)
        for _ in range(num_samples // _BATCH_ROWS):
            x = torch.randn(_BATCH_ROWS, num_features, generator=generator)
            yield x, x[:, :5].sum(1) + torch.randn(_BATCH_ROWS, generator=generator)

    torch.set_num_threads(threads)
    before = peak_megabytes()
    _, seconds = timed(GibbsAggregator().fit, batches())
    peak = peak_megabytes()
    return {"peak_mb": peak, "added_by_fit_mb": peak - before, "seconds": seconds}


def study(settings: Streaming, folder: Path) -> None:
    rows = {}
    for num_samples in [2000] if settings.quick else settings.num_samples:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            job = pool.submit(measure, num_samples, settings.num_features, settings.threads)
            rows[num_samples] = job.result()
    table = pd.DataFrame(rows).T
    table.loc["last over first"] = table.iloc[-1] / table.iloc[0]
    report(table, folder, "streaming")


if __name__ == "__main__":
    run_study(study, Streaming())
