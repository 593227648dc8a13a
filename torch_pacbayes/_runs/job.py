"""What makes two runs the same job, so that one may go on from the other."""

import hashlib
from collections.abc import Sequence
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from .._support.messages import listed
from .keys import leaves

# These say where and how a job runs, and cannot change its result.
_BOOKKEEPING = ("output_dir", "resume", "overwrite", "checkpoint_seconds")
_INCIDENTAL = (*_BOOKKEEPING, "logger", "data.path")

Job = dict[str, Any]
"""The `overrides`, the `settings` by dotted key, a digest of the `data`, and the `processes`."""


def describe_job(config: DictConfig, data_digest: str, num_processes: int) -> Job:
    return {
        "overrides": command_line_overrides(),
        "settings": dict(leaves(OmegaConf.to_container(config, resolve=True), skipped=_INCIDENTAL)),
        "data": data_digest,
        "processes": num_processes,
    }


def describe_sweep(arguments: Sequence[str]) -> str:
    """A digest of the sweep that `arguments` start, which a resumed run of it has too."""
    ignored = (*(f"{key}=" for key in _BOOKKEEPING), "hydra/launcher", "hydra.launcher", "-")
    chosen = sorted(each for each in arguments if not each.lstrip("+").startswith(ignored))
    sweeper = OmegaConf.to_yaml(HydraConfig.get().sweeper)  # which a config file may have set
    return hashlib.sha256(ascii([chosen, sweeper]).encode()).hexdigest()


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
