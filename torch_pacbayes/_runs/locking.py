"""Keep two runs out of one folder."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import filelock
from omegaconf import DictConfig, OmegaConf

from .._support.files import cannot_write
from .._support.messages import warn

_LOCK = ".lock"
_RANKS = "RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK"


class InUse(ValueError):
    """The error for a folder that another run has locked."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder`, and hold its lock."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _LOCK).touch()
    except OSError as error:
        raise cannot_write(folder, error) from None
    # The system's own lock, which ends with its process. A marker file would outlive a kill.
    lock = filelock.FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except filelock.Timeout:
            raise InUse(
                f"Another run is using {folder}. Wait for it to end, or choose another output_dir."
            ) from None
        except OSError as error:
            warn(f"{folder} cannot be locked ({error.strerror}), so keep other runs out of it.")
        yield


def slurm_task() -> list[str]:
    """Slurm's job and step, which tasks that start together share, and this task's two numbers."""
    job = "ARRAY_JOB_ID" if "SLURM_ARRAY_JOB_ID" in os.environ else "JOB_ID"
    return [os.environ.get(f"SLURM_{n}", "") for n in (job, "STEP_ID", "ARRAY_TASK_ID", "PROCID")]


def lock_of_sweep(config: DictConfig) -> AbstractContextManager[None]:
    """Hold the one folder of a sweep's jobs, if it has one, so that finished jobs are safe too."""
    unresolved: Any = OmegaConf.to_container(config)
    folder = str(unresolved.get("output_dir") or unresolved["hydra"]["sweep"]["dir"])
    # A scheduler may start one copy of the command for each device, and the first stands for all.
    is_first = all(os.environ.get(name, "0") == "0" for name in _RANKS)
    return locked(Path(folder)) if is_first and "${" not in folder else nullcontext()
