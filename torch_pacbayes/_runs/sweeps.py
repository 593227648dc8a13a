"""Find the jobs that sweeps have left under a folder."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .folder import ATTEMPT, FINDINGS, JOB, METRICS, NAMED, OUTLIERS, SWEEP, read_json


@dataclass(frozen=True)
class FoundJob:
    name: str  # its folder, from the root
    status: str  # "finished", "failed" or "unfinished"
    overrides: dict[str, str]
    outcome: dict[str, Any]  # its metrics, or its error


def find_jobs(root: Path) -> tuple[list[FoundJob], list[str]]:
    """The jobs under `root`, and the names of those that a later sweep has left behind."""
    folders = {path.parent for name in (JOB, ATTEMPT) for path in root.rglob(name)}
    jobs, left_out = [], []
    for folder in sorted(folders, key=lambda path: [part.zfill(9) for part in path.parts]):
        name = os.path.relpath(folder, root)
        if folder != root and _is_of_earlier_sweep(folder):
            left_out.append(name)
        elif (folder / ATTEMPT).exists():
            record = read_json(folder / ATTEMPT)
            status = "failed" if record["error"] else "unfinished"
            jobs.append(FoundJob(name, status, record["overrides"], {"error": record["error"]}))
        else:
            overrides = read_json(folder / JOB)["overrides"]
            jobs.append(FoundJob(name, "finished", overrides, _metrics(folder)))
    return jobs, left_out


def _metrics(folder: Path) -> dict[str, Any]:
    """A job's metrics, each in one cell: the kinds of its warnings, and the count of outliers."""
    metrics = read_json(folder / METRICS)
    if FINDINGS in metrics:
        metrics[FINDINGS] = " ".join(dict.fromkeys(each["kind"] for each in metrics[FINDINGS]))
    if metrics.get(OUTLIERS) is not None:
        metrics[OUTLIERS] = len(metrics[OUTLIERS])
    return metrics


def _is_of_earlier_sweep(folder: Path) -> bool:
    own, latest = folder / SWEEP, folder.parent / SWEEP
    if not (folder.name.isdecimal() and latest.exists()):
        return False
    return not own.exists() or own.read_bytes() not in (latest.read_bytes(), NAMED)
