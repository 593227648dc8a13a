"""The time and memory that reading a CSV file takes, as its rows or its columns grow tenfold."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torch_pacbayes._data.table import from_table

from .study import Settings, in_new_process, peak_megabytes, report, run_study, timed

SHAPES = [(20_000, 50), (200_000, 50), (100, 2000), (100, 20_000)]


@dataclass
class Reading(Settings):
    pass


def write(path: Path, num_rows: int, num_columns: int) -> None:
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.standard_normal((num_rows, num_columns)).round(6))
    frame.add_prefix("x").assign(kind=generator.choice(list("abc"), num_rows)).to_csv(path)


def measure(path: Path) -> dict[str, float]:
    idle = peak_megabytes()
    _, seconds = timed(from_table, str(path), "x0")
    size = path.stat().st_size / 1e6
    return {"file_mb": size, "seconds": seconds, "above_idle_mb": peak_megabytes() - idle}


def study(settings: Reading, folder: Path) -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "table.csv"
        for shape in [(100, 5)] if settings.quick else SHAPES:
            in_new_process(write, path, *shape)  # a child inherits its parent's peak
            rows[str(shape)] = in_new_process(measure, path)
    report(pd.DataFrame(rows).T, folder, "reading", bars=["seconds", "above_idle_mb"])


if __name__ == "__main__":
    run_study(study, Reading())
