"""Lightning as the driver of a sampler's own loop."""

import itertools
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.loggers import Logger

from .._data.split import Rows
from .._modules.gibbs import GibbsAggregator


class SamplingModule(pl.LightningModule):
    """One training step is one block of sampler steps, whose diagnostics it logs."""

    def __init__(self, aggregator: GibbsAggregator, rows: Rows) -> None:
        super().__init__()
        self.aggregator, self._rows = aggregator, rows
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def on_train_start(self) -> None:
        # By now Lightning has moved the aggregator to its device.
        self._fitting, self._layout = self.aggregator._start_fit(self._rows.x, self._rows.y)

    def training_step(self, block: int) -> None:
        if not self._fitting.done:
            figures = self._fitting.advance()
            self.log_dict({name: float(value) for name, value in figures.items()}, prog_bar=True)
        # There is nothing to optimize, but Lightning counts steps only through this call.
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= self._fitting.done

    def on_train_end(self) -> None:
        if not self._fitting.done:
            raise ValueError(
                "The trainer stopped before the sampler had finished. Lift its limit, and "
                "shorten the run with sampler.num_steps instead."
            )
        self.aggregator._finish_fit(self._fitting, self._layout)


def sample(
    aggregator: GibbsAggregator, rows: Rows, trainer_arguments: dict[str, Any], logger: Logger
) -> None:
    """Fit `aggregator` to `rows` on the trainer's device."""
    with quiet_lightning():
        trainer = make_trainer({"max_epochs": 1} | trainer_arguments, logger)
        trainer.fit(SamplingModule(aggregator, rows).train(), train_dataloaders=itertools.count())


def make_trainer(arguments: dict[str, Any], logger: Logger) -> pl.Trainer:
    defaults: dict[str, Any] = {
        "logger": logger,
        "log_every_n_steps": 1,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": sys.stdout.isatty(),
    }
    try:
        trainer = pl.Trainer(**(defaults | arguments))
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"Lightning refused the trainer settings: {error}") from None
    if trainer.world_size > 1:
        raise ValueError("A run uses one device. Set trainer.devices=1.")
    return trainer


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on choices that are ours and not the user's."""
    logger = logging.getLogger("pytorch_lightning")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for advice in ("configure_optimizers.*returned `None`", "LeafSpec", "many workers"):
                warnings.filterwarnings("ignore", f".*{advice}")
            yield
    finally:
        logger.setLevel(level)
