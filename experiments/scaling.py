"""Time and memory as the columns, the rows and the threads grow. Each fit has a new process."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch

from torch_pacbayes import GibbsAggregator

from .study import Settings, in_new_process, peak_megabytes, report, run_study, timed

# (rows, columns, threads)
FITS = [
    (200, 5000, 1),
    (200, 50_000, 1),
    (200, 500_000, 1),
    (2000, 100, 1),
    (200_000, 100, 1),
    (200, 50_000, 2),
    (200, 5000, 2),
    (2000, 100, 2),
    (100, 20, 1),
    (100, 20, 2),
]


@dataclass
class Scaling(Settings):
    repeats: int = 3  # of a fit that takes under ten seconds; the fastest counts


def simulate(num_rows: int, num_columns: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Independent float64 columns, of which the first five have the coefficient 1."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(num_rows, num_columns, generator=generator, dtype=torch.float64)
    return x, x[:, :5].sum(1) + torch.randn(num_rows, generator=generator)


def fit_in_this_process(
    num_rows: int, num_columns: int, threads: int, repeats: int = 1
) -> dict[str, float]:
    torch.set_num_threads(threads)
    GibbsAggregator().fit(*simulate(100, 5))  # loads what torch loads lazily
    idle = peak_megabytes()
    x, y = simulate(num_rows, num_columns)
    model, seconds = timed(GibbsAggregator().fit, x, y)
    peak, chosen = peak_megabytes(), model.posterior.inclusion > 0.5
    again = [timed(GibbsAggregator().fit, x, y)[1] for _ in range((repeats - 1) * (seconds < 10))]
    is_tall = num_rows > num_columns
    return {
        "seconds": min([seconds, *again]),
        "steps": model.posterior.diagnostics.num_steps,
        "peak_mb": peak,
        "above_idle_mb": peak - idle,
        "effects_found": int(chosen[:5].sum()),
        "others_chosen": int(chosen[5:].sum()),
        "qr_seconds": min(timed(torch.linalg.qr, x, "r")[1] for _ in range(2)) if is_tall else None,
    }


def study(settings: Scaling, folder: Path) -> None:
    fits = FITS[-2:] if settings.quick else FITS
    results = [in_new_process(fit_in_this_process, *fit, settings.repeats) for fit in fits]
    index = pd.MultiIndex.from_tuples(fits, names=["rows", "columns", "threads"])
    report(pd.DataFrame(results, index), folder, "scaling", bars=["seconds", "peak_mb"])


if __name__ == "__main__":
    run_study(study, Scaling())
