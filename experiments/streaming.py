"""The peak memory of `fit(loader)` as the rows grow. Each size runs in a process of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import torch

from torch_pacbayes import GibbsAggregator

from .study import Settings, in_new_process, peak_megabytes, report, run_study, timed, warm_up

_BATCH_ROWS = 1000


@dataclass
class Streaming(Settings):
    num_samples: list[int] = field(default_factory=lambda: [100_000, 1_000_000])
    num_features: int = 200


def measure(num_samples: int, num_features: int, threads: int) -> dict[str, float]:
    def batches() -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        generator = torch.Generator().manual_seed(0)
        for _ in range(num_samples // _BATCH_ROWS):
            x = torch.randn(_BATCH_ROWS, num_features, generator=generator)
            yield x, x[:, :5].sum(1) + torch.randn(_BATCH_ROWS, generator=generator)

    torch.set_num_threads(threads)
    warm_up()
    before = peak_megabytes()
    model, seconds = timed(GibbsAggregator().fit, batches())
    peak = peak_megabytes()
    return {
        "peak_mb": peak,
        "added_by_fit_mb": peak - before,
        "seconds": seconds,
        "effects_found": int((model.posterior.inclusion[:5] > 0.5).sum()),
    }


def study(settings: Streaming, folder: Path) -> None:
    rows = {}
    for num_samples in [2000] if settings.quick else settings.num_samples:
        rows[num_samples] = in_new_process(
            measure, num_samples, settings.num_features, settings.threads
        )
    table = pd.DataFrame(rows).T
    table.loc["last over first"] = table.iloc[-1] / table.iloc[0]
    report(table, folder, "streaming", bars=["peak_mb"])


if __name__ == "__main__":
    run_study(study, Streaming())
