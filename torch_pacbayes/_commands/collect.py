"""The work of `collect`."""

from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from .._data.writing import write_csv
from .._report.sweep import sweep_figure
from .._runs.folder import FINDINGS, error_name
from .._runs.sweeps import FoundJob, find_jobs
from .._support.files import replacing
from .._support.messages import listed, suggestions


def collect(config: DictConfig) -> None:
    root, output = Path(str(config.sweep_dir)), Path(str(config.output_path))
    figure = Path(str(config.figure_path)) if config.figure_path else output.with_suffix(".svg")
    if figure.resolve() == output.resolve():
        raise ValueError(f"The table and the figure would both be {output}. Set figure_path.")
    jobs, left_out = find_jobs(root)
    if not jobs:
        raise ValueError(f"There is no job in {root}. Set sweep_dir to the folder of a sweep.")
    finished = [job for job in jobs if job.status == "finished"]
    metric = str(config.metric or error_name({name for job in finished for name in job.outcome}))
    picture = _draw(finished, metric, figure.suffix.removeprefix(".") or "svg")

    rows = [({"job": j.name, "status": j.status}, j.overrides, j.outcome) for j in jobs]
    parts = [pd.DataFrame(list(part), dtype=object) for part in zip(*rows, strict=True)]
    write_csv(pd.concat(parts, axis=1), output)
    if left_out:
        print(f"Left out {len(left_out)} job(s) of an earlier sweep: {listed(left_out)}.")
    print(f"Wrote {len(jobs)} jobs, {len(finished)} of them finished, to {output}")
    if picture is None:
        print(f"Nothing was drawn: no two jobs with other overrides have a {metric}.")
        if figure.exists():
            print(f"{figure} is left from before, and does not show this table.")
        return
    with replacing(figure) as file:
        file.write(picture)
    print(f"Drew {metric} in {figure}")


def _draw(jobs: list[FoundJob], metric: str, file_format: str) -> bytes | None:
    known = list(dict.fromkeys(name for job in jobs for name in job.outcome if name != FINDINGS))
    if known and metric not in known:
        raise ValueError(
            f"No job has the metric {metric!r}. Set metric to one such as "
            f"{suggestions(metric, known)}."
        )
    measured = [job for job in jobs if job.outcome.get(metric) is not None]
    overrides = pd.DataFrame([job.overrides for job in measured], dtype=object)
    values = pd.Series([job.outcome[metric] for job in measured], name=metric, dtype=float)
    return sweep_figure(overrides, values, file_format)
