"""Time and memory as the columns and the rows grow, and what a second thread gains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import torch

from torch_pacbayes import GibbsAggregator

from .study import Settings, in_new_process, peak_megabytes, report, run_study, timed, warm_up

SHAPES = [(200, 5000), (200, 50_000), (200, 500_000), (2000, 100), (200_000, 100)]
THREADED_SHAPES = [(100, 20), (2000, 100), (200, 5000), (200, 50_000)]


@dataclass
class Scaling(Settings):
    repeats: int = 3  # of a fit that takes under ten seconds; the fastest counts
    thread_rounds: int = 9


def simulate(num_rows: int, num_columns: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Independent float64 columns, of which the first five have the coefficient 1."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(num_rows, num_columns, generator=generator, dtype=torch.float64)
    return x, x[:, :5].sum(1) + torch.randn(num_rows, generator=generator)


def fit_in_this_process(
    num_rows: int, num_columns: int, threads: int, repeats: int = 1
) -> dict[str, float]:
    torch.set_num_threads(threads)
    warm_up()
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


def gain_of_second_thread(job: Callable[[], object], num_rounds: int) -> pd.Series:
    """The two take turns, so that a drift in the machine's speed hits them alike."""

    def seconds(threads: int) -> float:
        torch.set_num_threads(threads)
        return timed(job)[1]

    return pd.Series([seconds(1) / seconds(2) for _ in range(num_rounds)]).agg(
        ["median", "min", "max"]
    )


def thread_gains(shapes: list[tuple[int, int]], num_rounds: int) -> pd.DataFrame:
    warm_up()
    jobs = {str(shape): partial(GibbsAggregator().fit, *simulate(*shape)) for shape in shapes}
    square = torch.randn(1500, 1500)
    jobs["a square matrix product"] = partial(torch.mm, square, square)  # the most to be had
    return pd.DataFrame({name: gain_of_second_thread(jobs[name], num_rounds) for name in jobs}).T


def study(settings: Scaling, folder: Path) -> None:
    shapes, threaded = SHAPES, THREADED_SHAPES
    if settings.quick:
        shapes = threaded = [(100, 20)]
        settings.repeats = settings.thread_rounds = 1
    measure = partial(fit_in_this_process, threads=settings.threads, repeats=settings.repeats)
    results = {str(shape): in_new_process(measure, *shape) for shape in shapes}
    report(pd.DataFrame(results).T, folder, "scaling", bars=["seconds", "peak_mb"])
    report(in_new_process(thread_gains, threaded, settings.thread_rounds), folder, "threads")


if __name__ == "__main__":
    run_study(study, Scaling())
