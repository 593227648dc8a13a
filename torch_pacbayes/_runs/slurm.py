"""Put a job back in Slurm's queue when its time is nearly up."""

import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from lightning_fabric.plugins.environments.slurm import SLURMEnvironment

from .._support.messages import warn
from .stopping import Stopped


@contextmanager
def requeueing(plugins: Sequence[object]) -> Iterator[None]:
    """Requeue on the signal on which Lightning would, given a trainer's `plugins`."""
    try:
        yield
    except Stopped as stop:
        if SLURMEnvironment.detect():
            given = (each for each in plugins if isinstance(each, SLURMEnvironment))
            slurm = next(given, None) or SLURMEnvironment()
            if slurm.auto_requeue and stop.signal == slurm.requeue_signal:
                _requeue()
        raise


def _requeue() -> None:
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    job = f"{array}_{task}" if array else os.environ.get("SLURM_JOB_ID", "")
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warn(f"Slurm has not requeued the job ({error}). Submit it again.")
