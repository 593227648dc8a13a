"""Lightning's trainers, set up for a command line."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig
from pytorch_lightning.strategies import DDPStrategy

from .._support.ranks import Ranks
from .command import instantiate, is_sweep

# These govern the training of a dictionary. The sampler has its own rule for stopping.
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
)


class Trainers:
    """The maker of a trainer for each stage of a job, with a log of its own."""

    def __init__(self, config: DictConfig, folder: Path) -> None:
        self._config, self._folder = config, folder
        if config.trainer.get("accelerator") in ("cuda", "gpu") and not torch.cuda.is_available():
            raise ValueError(
                "The trainer asks for a GPU, but torch finds no CUDA device. Use trainer=cpu, or "
                "install a CUDA build of torch on a machine that has one."
            )
        self._first = self._make(self._arguments(logged=False))
        self.num_processes = self._first.world_size

    def join(self) -> Ranks:
        """Start the other processes, each of which runs the whole command, and meet them."""
        trainer, strategy = self._first, self._first.strategy
        if self.num_processes > 1:
            launcher: Any = strategy.launcher
            if type(strategy) is not DDPStrategy or not hasattr(launcher, "cluster_environment"):
                raise ValueError("Several devices need trainer.strategy=ddp. Use trainer=ddp.")
            if is_sweep() and not launcher.cluster_environment.creates_processes_externally:
                raise ValueError(
                    "A local sweep cannot use trainer=ddp, since each process would run the whole "
                    "sweep. Run its jobs side by side with hydra/launcher=joblib instead."
                )
            with _quiet_lightning():
                launcher.launch(strategy.setup_environment, trainer=trainer)
        return Ranks(trainer.global_rank, self.num_processes, strategy.root_device)

    def for_training(self, callback: pl.Callback, plugin: Any) -> pl.Trainer:
        arguments = self._arguments()
        for name, ours in (("callbacks", callback), ("plugins", plugin)):
            theirs = arguments.get(name) or []
            arguments[name] = [*(theirs if isinstance(theirs, list) else [theirs]), ours]
        return self._make(arguments | {"enable_checkpointing": True})

    def for_sampling(self) -> pl.Trainer:
        arguments = {k: v for k, v in self._arguments().items() if k not in _FOR_TRAINING}
        if self.num_processes > 1:
            arguments["strategy"] = _IndependentRanks()
        return self._make(arguments | {"max_epochs": 1})

    def _arguments(self, *, logged: bool = True) -> dict[str, Any]:
        logger = logged and self._config.logger
        return {
            "logger": instantiate(logger, save_dir=str(self._folder)) if logger else False,
            "default_root_dir": self._folder,
            "log_every_n_steps": 1,
            "enable_checkpointing": False,
            "enable_model_summary": False,
            "enable_progress_bar": sys.stdout.isatty(),
        } | instantiate(self._config.trainer)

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
        # Lightning turns Ctrl-C into a silent exit.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


class _IndependentRanks(DDPStrategy):
    def configure_ddp(self) -> None:
        """Do nothing: chains have no gradients to average, and DDP refuses a module with none."""


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on choices that are ours and not the user's."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for advice in ("configure_optimizers.*returned `None`", "LeafSpec", "many workers"):
                warnings.filterwarnings("ignore", f".*{advice}")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
