"""Check a trainer against Slurm's tasks, and requeue a job whose time is nearly up."""

import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from lightning_fabric.plugins.environments.slurm import SLURMEnvironment
from lightning_fabric.plugins.environments.torchelastic import TorchElasticEnvironment

from .._support.messages import warn
from .stopping import Stopped


def is_under_slurm() -> bool:
    """Whether Lightning would take Slurm's tasks for a job's processes. It prefers torchrun's."""
    return SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()


def require_tasks(num_devices: int, num_nodes: int) -> None:
    """Refuse a trainer that would wait for processes which Slurm has not started."""
    given = os.environ["SLURM_NTASKS"], os.environ.get("SLURM_NTASKS_PER_NODE")
    needed = str(num_devices * num_nodes), str(num_devices)
    if given != needed or "SLURM_PROCID" not in os.environ:
        raise ValueError(
            "Under Slurm the trainer needs a task for each of its processes. Start it with srun "
            f"--nodes={num_nodes} --ntasks-per-node={num_devices}, or set trainer.devices=1."
        )


@contextmanager
def requeueing(plugins: Sequence[object]) -> Iterator[None]:
    """Requeue on the signal on which Lightning would, given a trainer's `plugins`."""
    try:
        yield
    except Stopped as stop:
        if SLURMEnvironment.detect():
            given = (each for each in plugins if isinstance(each, SLURMEnvironment))
            signals = (each.auto_requeue and each.requeue_signal for each in given)
            if stop.signal == next(signals, signal.SIGUSR1):
                _requeue()
        raise


def _requeue() -> None:
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    job = f"{array}_{task}" if array else os.environ.get("SLURM_JOB_ID", "")
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warn(f"Slurm has not requeued the job ({error}). Submit it again.")
