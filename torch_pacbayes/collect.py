"""`python -m torch_pacbayes.collect`: one table of the overrides and metrics of a sweep's jobs."""

from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from ._data.writing import write_csv
from ._runs.command import run_command
from ._runs.folder import find_jobs

__all__: list[str] = []


def _collect(config: DictConfig) -> None:
    root = Path(str(config.sweep_dir))
    jobs = list(find_jobs(root))
    if not jobs:
        raise ValueError(f"There is no job in {root}. Set sweep_dir to the folder of a sweep.")
    parts = [pd.DataFrame(list(part), dtype=object) for part in zip(*jobs, strict=True)]
    table = pd.concat(parts, axis=1)
    write_csv(table, Path(str(config.output_path)))
    finished = (table["status"] == "finished").sum()
    print(f"Wrote {len(table)} jobs, {finished} of them finished, to {config.output_path}")


if __name__ == "__main__":
    run_command(_collect, "collect")
