"""Check a trainer against Slurm's tasks, and requeue a job whose time is nearly up.

End all of a job's processes, with one line, when one of them is lost.

Lightning's trainers, set up for a command line.
"""

import errno
import logging
import os
import re
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from subprocess import Popen
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning_fabric.plugins.environments.lightning import LightningEnvironment
from lightning_fabric.plugins.environments.slurm import SLURMEnvironment
from lightning_fabric.plugins.environments.torchelastic import TorchElasticEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig
from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator
from pytorch_lightning.plugins import Precision
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch.distributed import DistError

from .._support.files import cannot_write
from .._support.hardware import Ranks, require_float64
from .._support.messages import warn
from . import stopping
from .command import instantiate, is_sweep, report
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


_LOST = "Another process of this job has ended, perhaps killed for lack of memory."
_GRACE_SECONDS = 5.0
_GLOO_LOST_A_PEER = re.compile(r"gloo.*(peer|Broken pipe|Connection (closed|reset))", re.DOTALL)


@contextmanager
def noticing_lost_processes() -> Iterator[None]:
    """Raise `ConnectionError` in place of what torch raises when a peer has gone."""
    try:
        yield
    except RuntimeError as error:
        if _GLOO_LOST_A_PEER.search(str(error)):
            raise ConnectionError(_LOST) from error
        if isinstance(error, DistError):
            cause = str(error).partition("\n")[0]
            raise ConnectionError(
                f"The processes of this job have lost touch ({cause})."
            ) from error
        raise


@contextmanager
def watching(children: list[Popen[bytes]], advice: Callable[[], str]) -> Iterator[None]:
    """Kill the `children` if the block fails, and end this process if one of them does."""
    has_left = threading.Event()

    def kill_all() -> None:
        for child in children:
            child.kill()
            child.wait()

    def watch(child: Popen[bytes]) -> None:
        # Mostly the block notices by itself. On GPUs, or before all have met, it would wait on.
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


# These govern the training of a dictionary. The sampler has its own precision and stopping rule.
_FOR_TRAINING = (
    "max_epochs",
    "min_epochs",
    "max_steps",
    "min_steps",
    "limit_train_batches",
    "gradient_clip_val",
    "accumulate_grad_batches",
    "val_check_interval",
    "callbacks",
    "precision",
)
_ADVICE_ON_OUR_CHOICES = (
    "configure_optimizers.*returned `None`",
    "LeafSpec",
    "many workers",
    "GPU available but not used",
    "`srun` command is available",
)


class Trainers:
    """The maker of a trainer for each stage of a job, with a log of its own."""

    def __init__(self, config: DictConfig, folder: Path) -> None:
        self._config, self._folder = config, folder
        self._placement = _placement(config.trainer)
        # A job of one process has no use for Slurm's tasks, however many the allocation has.
        self._ignores_slurm = is_under_slurm()
        self._first = self._make(self._arguments(logged=False))
        if self._ignores_slurm and self._first.num_devices * self._first.num_nodes > 1:
            require_tasks(self._first.num_devices, self._first.num_nodes)
            self._ignores_slurm = False
            self._first = self._make(self._arguments(logged=False))
        self.num_processes, self.rank = self._first.world_size, self._first.global_rank
        # Lightning has read this from Slurm, whose later tasks would then write no logs.
        pl.utilities.rank_zero_only.rank = self.rank  # type: ignore[attr-defined]
        self.device = self._first.strategy.root_device
        require_float64(self.device)
        if self.num_processes == 1 and type(self._first.strategy) is DDPStrategy:
            self._placement["strategy"] = "auto"

    @contextmanager
    def joined(self, advice: Callable[[], str]) -> Iterator[Ranks]:
        """Start the other processes, each of which runs the whole command, and meet them.

        `advice` says how to go on if one of them is lost, which depends on what has been saved.
        """
        with ExitStack() as stack:
            if self.num_processes > 1:
                stack.enter_context(noticing_lost_processes())
                self._launch(stack, advice)
            yield Ranks(self.rank, self.num_processes, self.device)

    def requeueing(self) -> AbstractContextManager[None]:
        """A context that requeues the job on Slurm's signal, if it would then resume."""
        if self._config.resume and self.rank == 0:
            return requeueing(self._arguments(logged=False)["plugins"])
        return nullcontext()

    def for_training(self, callback: pl.Callback, plugin: Any) -> pl.Trainer:
        arguments = self._arguments()
        arguments["callbacks"] += [callback, _KeepsSignals()]
        arguments["plugins"] += [plugin]
        return self._make(arguments | {"enable_checkpointing": True})

    def for_sampling(self) -> pl.Trainer:
        arguments = {k: v for k, v in self._arguments().items() if k not in _FOR_TRAINING}
        arguments["plugins"] = [p for p in arguments["plugins"] if not isinstance(p, Precision)]
        if self.num_processes > 1:
            arguments["strategy"] = _IndependentRanks()
        return self._make(arguments | {"max_epochs": 1, "callbacks": [_KeepsSignals()]})

    def _launch(self, stack: ExitStack, advice: Callable[[], str]) -> None:
        strategy = self._first.strategy
        launcher: Any = strategy.launcher
        if type(strategy) is not DDPStrategy or not hasattr(launcher, "cluster_environment"):
            raise ValueError("Several devices need trainer.strategy=ddp. Use trainer=ddp.")
        if is_sweep() and not launcher.cluster_environment.creates_processes_externally:
            raise ValueError(
                "A local sweep cannot use trainer=ddp, since each process would run the whole "
                "sweep. Run its jobs side by side with hydra/launcher=joblib instead."
            )

        def watch() -> None:
            stack.enter_context(watching(list(launcher.procs), advice))
            launcher.procs.clear()  # or Lightning's own watcher would kill us without a word

        with _quiet_lightning():
            with stopping.deferring_signals():  # a process not yet watched would outlive this one
                launcher.launch(watch, trainer=self._first)
            strategy.setup_environment()

    def _arguments(self, *, logged: bool = True) -> dict[str, Any]:
        logger, folder = logged and self._config.logger, self._folder
        # Under Slurm, Lightning would load any such file, whatever stage it was written in.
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

    @staticmethod
    def _make(arguments: dict[str, Any]) -> pl.Trainer:
        try:
            with _quiet_lightning():
                return pl.Trainer(**arguments)
        except (MisconfigurationException, TypeError) as error:
            raise ValueError(f"Lightning refused the trainer settings: {error}") from None


def run_trainer(
    trainer: pl.Trainer, module: pl.LightningModule, *loaders: Any, **options: Any
) -> None:
    try:
        with _quiet_lightning():
            trainer.fit(module, *loaders, **options)
    except SystemExit as stop:
        # Lightning turns these into silent exits, the second of them with the status 0.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if isinstance(stop, SIGTERMException):
            raise stopping.Stopped(signal.SIGTERM) from None
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # a logger names no path
            raise cannot_write(Path(trainer.default_root_dir) / "logs", error) from error
        raise


def _placement(trainer: DictConfig) -> dict[str, Any]:
    """The changes to a trainer's devices that this machine calls for."""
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
    return {"accelerator": "cpu"} if MPSAccelerator.is_available() else {}  # it has no float64


class _KeepsSignals(pl.Callback):
    """A callback that undoes Lightning's handlers of signals, which wait for other processes."""

    def __init__(self) -> None:
        self._handlers = stopping.handlers()

    def on_sanity_check_start(self, *_: Any) -> None:
        stopping.install(self._handlers)

    def on_train_start(self, *_: Any) -> None:
        stopping.install(self._handlers)


class _IndependentRanks(DDPStrategy):
    def configure_ddp(self) -> None:
        """Do nothing: chains have no gradients to average, and DDP refuses a module with none."""


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on choices that are ours and not the user's."""
    # Once a user's module has imported `lightning`, some banners go through that package's logs.
    names = "pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for advice in _ADVICE_ON_OUR_CHOICES:
                warnings.filterwarnings("ignore", f".*{advice}")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
