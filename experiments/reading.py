"""The time and memory of reading a CSV file beside `pandas.read_csv`, and as the file grows."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import torch

from torch_pacbayes._data.table import from_table

from .study import Settings, in_new_process, peak_megabytes, report, run_study, timed

SHAPES = [(20_000, 50), (200_000, 50), (100, 2000), (100, 20_000), (10, 32_768)]


@dataclass
class Reading(Settings):
    repeats: int = 7


def write(path: Path, num_rows: int, num_columns: int) -> None:
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.standard_normal((num_rows, num_columns)).round(6))
    frame.add_prefix("x").assign(kind=generator.choice(list("abc"), num_rows)).to_csv(path)


def measure(path: Path, threads: int, repeats: int) -> dict[str, float]:
    torch.set_num_threads(threads)
    if "max_threads" in dir(pd.options.mode):  # from pandas 3.1 on, `read_csv` uses threads too
        pd.options.mode.max_threads = threads
    idle = peak_megabytes()
    from_table(str(path), "x0")
    above_idle = peak_megabytes() - idle
    calls = (from_table, str(path), "x0"), (pd.read_csv, path)
    ours, theirs = zip(*([timed(*call)[1] for call in calls] for _ in range(repeats)), strict=True)
    return {
        "file_mb": path.stat().st_size / 1e6,
        "seconds": median(ours),
        "pandas_seconds": median(theirs),
        "over_pandas": median(ours) / median(theirs),
        "above_idle_mb": above_idle,
    }


def study(settings: Reading, folder: Path) -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "table.csv"
        for shape in [(100, 5)] if settings.quick else SHAPES:
            in_new_process(write, path, *shape)
            rows[str(shape)] = in_new_process(measure, path, settings.threads, settings.repeats)
    report(pd.DataFrame(rows).T, folder, "reading", bars=["over_pandas", "above_idle_mb"])


if __name__ == "__main__":
    run_study(study, Reading())
