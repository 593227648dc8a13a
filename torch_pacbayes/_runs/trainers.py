"""Lightning's trainer, set up for a command line."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.utilities.exceptions import MisconfigurationException


def make_trainer(arguments: dict[str, Any]) -> pl.Trainer:
    defaults: dict[str, Any] = {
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
