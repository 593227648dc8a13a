"""Run the two loops of `train` as the `trainer` and `logger` groups of its config ask.

The `trainer` group holds arguments of Lightning's `Trainer`. A `Trainer` is made from them at the
start, so that Lightning refuses a bad key before any work is done, and chooses the device and the
number of processes. After that, the job has up to three uses for the settings:

- `joined` starts the other processes, once for the whole job, and connects them. Each of them runs
  the whole command. A process's number is its *rank*, and rank 0 writes the files.
- `train` fits a Lightning module with a `Trainer`. A job needs that if its *dictionary*, the module
  that maps the inputs to features, has parameters to learn.
- `sample` advances the sampler in a plain loop, which logs through Lightning Fabric. No `Trainer`
  runs there, so precision, callbacks and limits on epochs or steps do not reach the sampler.

The file also deals with what a cluster does to a job: Slurm's tasks and requeue signal, and a
process that dies while the others wait for it.
"""

import errno
import logging
import math
import os
import re
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from lightning_fabric import Fabric
from lightning_fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning_fabric.plugins.environments.lightning import LightningEnvironment
from lightning_fabric.plugins.environments.slurm import SLURMEnvironment
from lightning_fabric.plugins.environments.torchelastic import TorchElasticEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig
from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch.distributed import DistError
from tqdm import tqdm

from .._fitting.runs import Sampling
from .._support.files import cannot_write
from .._support.hardware import Ranks, require_float64
from .._support.messages import warn
from .command import instantiate, is_sweep, report
from .stopping import Stopped, deferring_signals

_LOST = "Another process of this job has ended, perhaps killed for lack of memory."
# How long the main thread gets to notice a dead process by itself, before the job is ended for it.
_GRACE_SECONDS = 5.0
# Gloo, torch's backend for CPUs, reports a dead peer as a plain RuntimeError with these words.
_GLOO_LOST_A_PEER = re.compile(r"gloo.*(peer|Broken pipe|Connection (closed|reset))", re.DOTALL)
# Lightning's warnings about choices that this package has made, and that a user cannot act on.
_NEEDLESS_ADVICE = ".*(LeafSpec|many workers|GPU available but not used|`srun` command is avail)"
# Once a user's module has imported `lightning`, some banners go through that package's logs.
_LIGHTNING_LOGS = "pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"


class Trainers:
    """A job's checked `trainer` settings, and the loops that follow them.

    Making one starts no process and writes no file. Each training and each fit gets a new logger,
    and so by default a folder of its own under `folder`/logs.

    Attributes:
        device: The device of this process.
        ranks: This process's rank, and the number of processes. They can communicate only inside
            `joined`.
        max_seconds: `trainer.max_time` in seconds, or infinity.
    """

    def __init__(self, config: DictConfig, folder: Path) -> None:
        self._config, self._folder = config, folder
        # Lightning would fail on a bare number with an AttributeError that names no key.
        if isinstance(limit := config.trainer.get("max_time"), int | float):
            raise ValueError(f"trainer.max_time is {limit}. Write it as DD:HH:MM:SS.")
        self._placement = _placement(config.trainer)
        # Under Slurm, Lightning takes the allocation's tasks for the job's processes, unless
        # torchrun has started them. A job of one process must run however many tasks there are.
        self._ignores_slurm = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
        checked = _make_trainer(self._arguments())
        if self._ignores_slurm and checked.num_devices * checked.num_nodes > 1:
            _require_tasks(checked.num_devices, checked.num_nodes)
            self._ignores_slurm = False
            checked = _make_trainer(self._arguments())
        self._checked: Any = checked
        self.device = checked.strategy.root_device
        require_float64(self.device)
        self.ranks = Ranks(checked.global_rank, checked.world_size, self.device)
        # On import, Lightning took its rank from Slurm's number of this task, and it logs only on
        # rank 0. A later task that is a job of its own must write its logs all the same.
        pl.utilities.rank_zero_only.rank = self.ranks.rank  # type: ignore[attr-defined]
        # With one process, as for trainer=ddp on a single GPU, a training needs no process group.
        if self.ranks.size == 1 and type(checked.strategy) is DDPStrategy:
            self._placement["strategy"] = "auto"
        seconds = Timer(self._arguments().get("max_time")).time_remaining()
        self.max_seconds = math.inf if seconds is None else seconds

    @contextmanager
    def joined(self, advice: Callable[[], str]) -> Iterator[None]:
        """Start the job's other processes, unless a scheduler has, and connect to them.

        If one of them dies during the block, the job ends with one line. `advice` gives the end of
        that line, which says how to go on. It is a function because it depends on whether there is
        a checkpoint by then.
        """
        if self.ranks.size == 1:
            yield
            return
        strategy = self._checked.strategy
        launcher = strategy.launcher
        if type(strategy) is not DDPStrategy or not hasattr(launcher, "cluster_environment"):
            raise ValueError("Several devices need trainer.strategy=ddp. Use trainer=ddp.")
        if is_sweep() and not launcher.cluster_environment.creates_processes_externally:
            raise ValueError(
                "A local sweep cannot use trainer=ddp, since each process would run the whole "
                "sweep. Run its jobs side by side with hydra/launcher=joblib instead."
            )
        # `launch` starts the processes, and `setup_environment` waits until all have connected. The
        # watch must begin in between, or a process that died early would be waited for in vain.
        # A `Trainer` that runs later finds LOCAL_RANK set, and starts no processes of its own.
        with _noticing_lost_processes(), ExitStack() as stack:
            with deferring_signals():  # a process that is not yet watched would outlive this one
                launcher.launch(lambda: None)
                stack.enter_context(_watching(list(launcher.procs), advice))
                launcher.procs.clear()  # or Lightning's own watcher would kill us without a word
            with _quiet_lightning():
                strategy.setup_environment()
            yield

    @contextmanager
    def requeueing(self) -> Iterator[None]:
        """Ask Slurm to requeue the job if its requeue signal stops the block.

        The signal is SIGUSR1, unless a `SLURMEnvironment` among the plugins names another or
        switches requeueing off. Only a job with resume=true asks, since any other would be refused
        or start from nothing.
        """
        try:
            yield
        except Stopped as stop:
            if SLURMEnvironment.detect() and self._config.resume and self.ranks.rank == 0:
                given = [p for p in self._arguments()["plugins"] if isinstance(p, SLURMEnvironment)]
                signals = (each.auto_requeue and each.requeue_signal for each in given)
                if stop.signal == next(signals, signal.SIGUSR1):
                    _requeue()
            raise

    def train(self, callback: pl.Callback, plugin: Any, *inputs: Any, **options: Any) -> None:
        """Call `Trainer.fit(*inputs, **options)`, with a `callback` and a `plugin` added."""
        arguments = self._arguments(is_logged=True)
        arguments["callbacks"].append(callback)
        arguments["plugins"].append(plugin)
        trainer = _make_trainer(arguments | {"enable_checkpointing": True})
        try:
            with _quiet_lightning(), self._naming_full_logs():
                trainer.fit(*inputs, **options)
        except SystemExit as stop:
            # Lightning turns these two into silent exits, the second of them with the status 0.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            if isinstance(stop, SIGTERMException):
                raise Stopped(signal.SIGTERM) from None
            raise

    def new_loggers(self) -> list[Any]:
        """Make the loggers that a `Trainer` with these settings would have, for `sample`."""
        # This `Trainer` never runs. It only turns any form of the `logger` argument into a list.
        # It would warn of a precision a second time, and with fast_dev_run would give dummies.
        arguments = self._arguments(is_logged=True) | {"precision": None, "fast_dev_run": False}
        return _make_trainer(arguments).loggers

    def sample(
        self, sampling: Sampling, after_block: Callable[[], None], loggers: Any, start: int
    ) -> int:
        """Advance `sampling` to its end, and call `after_block` after each block of sampler steps.

        A block counts as one of Lightning's steps. The sampler's statistics for every
        `log_every_n_steps`-th block and for the last one go to the list of `loggers`, which are
        then finalized. Rank 0 shows a progress bar, if that is enabled. Logging involves no
        communication between ranks. The steps count from `start`, and the result is the number that
        the loggers have seen go by.
        """
        # The sampler has its device and its processes already, so this Fabric must claim neither.
        fabric = Fabric(accelerator="cpu", plugins=LightningEnvironment(), loggers=loggers)
        period, block = self._checked.log_every_n_steps, 0
        is_hidden = self._checked.progress_bar_callback is None or self.ranks.rank > 0
        bar = tqdm(desc="Sampling", unit=" blocks", file=sys.stdout, disable=is_hidden, leave=False)
        with bar, self._naming_full_logs():
            try:
                while not sampling.done:
                    metrics = {name: float(value) for name, value in sampling.advance().items()}
                    bar.set_postfix(metrics, refresh=False)
                    bar.update()
                    if period and ((block + 1) % period == 0 or sampling.done):
                        # A Trainer's logs have an epoch, so readers of them may expect one.
                        fabric.log_dict(metrics | {"epoch": 0}, start + block)
                        for logger in loggers:
                            logger.save()  # so that a job that is killed leaves its log
                    block += 1
                    after_block()
            finally:
                for logger in loggers:
                    logger.finalize("success" if sampling.done else "failed")
        return block if loggers else 0

    def _arguments(self, is_logged: bool = False) -> dict[str, Any]:
        """Build the arguments of a `Trainer`, with new objects. Callbacks and plugins are lists.

        The `logger` group is built only if `is_logged`, since some loggers open a run on their
        tracking service as soon as they are made.
        """
        logger, folder = is_logged and self._config.logger, self._folder
        # Under Slurm, Lightning resumes from any hpc_ckpt_* file in its default_root_dir, whoever
        # wrote it. So if the folder has one, Lightning is given another directory.
        has_foreign_checkpoint = any(folder.glob("hpc_ckpt_*"))
        arguments = {
            "logger": instantiate(logger, save_dir=str(folder)) if logger else False,
            "default_root_dir": folder / "logs" if has_foreign_checkpoint else folder,
            "log_every_n_steps": 1,
            "enable_checkpointing": False,
            "enable_model_summary": False,
            "enable_progress_bar": sys.stdout is not None and sys.stdout.isatty(),
        } | instantiate(self._config.trainer)
        for name in ("callbacks", "plugins"):
            given = arguments.get(name) or []
            arguments[name] = given if isinstance(given, list) else [given]
        plugins = arguments["plugins"]
        if self._ignores_slurm and not any(isinstance(p, ClusterEnvironment) for p in plugins):
            plugins.append(LightningEnvironment())
        return arguments | self._placement

    @contextmanager
    def _naming_full_logs(self) -> Iterator[None]:
        """Name the logs' folder in the error of a full disk, since a logger names no path."""
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise cannot_write(self._folder / "logs", error) from error
            raise


def _make_trainer(arguments: dict[str, Any]) -> pl.Trainer:
    """Make a `Trainer` quietly, and raise `ValueError` if Lightning refuses the `arguments`."""
    try:
        with _quiet_lightning():
            return pl.Trainer(**arguments)
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"Lightning refused the trainer settings: {error}") from None


def _placement(trainer: DictConfig) -> dict[str, Any]:
    """Return the changes to the `trainer` settings that this machine's devices call for.

    With accelerator=auto, the job takes no more GPUs than there are, and avoids Apple's MPS, which
    has no float64. A GPU that is asked for by name and is missing is refused.
    """
    accelerator, devices = trainer.get("accelerator", "auto"), trainer.get("devices")
    num_gpus = CUDAAccelerator.auto_device_count()
    if accelerator in ("cuda", "gpu") and not num_gpus:
        raise ValueError(
            "The trainer asks for a GPU, but torch finds no CUDA device. Use trainer=cpu, or "
            "install a CUDA build of torch on a machine that has one."
        )
    if accelerator != "auto":
        return {}
    if isinstance(devices, int) and 0 < num_gpus < devices:
        warn(f"trainer.devices is {devices}, but the job runs on the {num_gpus} GPU(s) found.")
        return {"devices": num_gpus}
    return {"accelerator": "cpu"} if MPSAccelerator.is_available() else {}


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and its needless advice during the block."""
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NEEDLESS_ADVICE)
        for logger in map(logging.getLogger, _LIGHTNING_LOGS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield


def _require_tasks(num_devices: int, num_nodes: int) -> None:
    """Refuse a trainer that would wait for processes which Slurm has not started."""
    given = os.environ["SLURM_NTASKS"], os.environ.get("SLURM_NTASKS_PER_NODE")
    needed = str(num_devices * num_nodes), str(num_devices)
    if given != needed or "SLURM_PROCID" not in os.environ:
        raise ValueError(
            "Under Slurm the trainer needs a task for each of its processes. Start it with srun "
            f"--nodes={num_nodes} --ntasks-per-node={num_devices}, or set trainer.devices=1."
        )


def _requeue() -> None:
    """Ask Slurm to run this job, or this task of an array, again. Warn if it will not."""
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    job = f"{array}_{task}" if array else os.environ.get("SLURM_JOB_ID", "")
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warn(f"Slurm has not requeued the job ({error}). Submit it again.")


@contextmanager
def _noticing_lost_processes() -> Iterator[None]:
    """Raise `ConnectionError` in place of what torch raises when another process has gone."""
    try:
        yield
    except RuntimeError as error:
        if _GLOO_LOST_A_PEER.search(str(error)):
            raise ConnectionError(_LOST) from error
        if isinstance(error, DistError):
            cause = str(error).partition("\n")[0]
            message = f"The processes of this job have lost touch ({cause})."
            raise ConnectionError(message) from error
        raise


@contextmanager
def _watching(children: list[subprocess.Popen[bytes]], advice: Callable[[], str]) -> Iterator[None]:
    """Kill the `children` if the block fails, and end this process if one of them fails.

    The block mostly notices a dead child by itself, when it next communicates. On GPUs, or before
    all processes have met, it would wait on. So a thread watches each child, and after a grace
    period prints one line that ends with `advice()`, and exits with the status 2.
    """
    has_left = threading.Event()

    def kill_all() -> None:
        for child in children:
            child.kill()
            child.wait()

    def watch(child: subprocess.Popen[bytes]) -> None:
        if child.wait() and not has_left.wait(_GRACE_SECONDS):
            report(ConnectionError(f"{_LOST} {advice()}"))
            kill_all()
            os._exit(2)

    for child in children:
        threading.Thread(target=watch, args=(child,), daemon=True).start()
    try:
        yield
    except BaseException:
        kill_all()
        raise
    finally:
        has_left.set()
