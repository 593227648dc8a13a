"""What makes two runs the same job, so that one may go on from the other."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from .._data.split import Split
from .._support.messages import listed

# These say where and how a job runs, and cannot change its result.
_BOOKKEEPING = ("output_dir", "resume", "overwrite", "checkpoint_seconds")
_INCIDENTAL = (*_BOOKKEEPING, "logger", "data.path")

Job = dict[str, Any]
"""The `overrides`, the `settings` by dotted key, a digest of the `data`, and the `processes`."""


def describe_job(config: DictConfig, split: Split, num_processes: int) -> Job:
    digest = hashlib.sha256()
    for rows in (split.train, split.test):
        digest.update(repr([*rows.x, *rows.y]).encode())
        for part in (rows.x, rows.y, rows.weights):
            if part is not None:
                digest.update(np.ascontiguousarray(part.to_numpy(float).T).data)
    return {
        "overrides": command_line_overrides(),
        "settings": dict(_leaves(OmegaConf.to_container(config, resolve=True), "")),
        "data": digest.hexdigest(),
        "processes": num_processes,
    }


def command_line_overrides() -> dict[str, str]:
    pairs = (override.partition("=") for override in HydraConfig.get().overrides.task)
    overrides = {key.lstrip("+"): value.strip("'\"") for key, _, value in pairs}
    return {key: value for key, value in overrides.items() if key not in _BOOKKEEPING}


def require_same(earlier: Job, job: Job, place: object) -> None:
    before, now = earlier["settings"], job["settings"]
    # A key that only one has is the other's default: it was added with a plus, or by an upgrade.
    changed = [key for key in before if before[key] != now.get(key)]
    changed += [key for key in now if key not in before and key in job["overrides"]]
    if earlier["processes"] != job["processes"]:
        difference = f"{earlier['processes']} process(es), not {job['processes']}"
    elif changed:
        difference = f"other settings of {listed(changed)}"
    elif earlier["data"] != job["data"]:
        difference = "other data"
    else:
        return
    raise ValueError(
        f"Cannot resume: {place} was made with {difference}. Undo the change, choose another "
        "output_dir, or start again with overwrite=true in place of resume=true."
    )


def _leaves(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if key in _INCIDENTAL:
        return
    if not isinstance(value, Mapping):
        yield key, value
        return
    for name, part in value.items():
        yield from _leaves(part, f"{key}.{name}" if key else str(name))
