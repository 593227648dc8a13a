"""The two stages of a run, each under a Lightning trainer: train the dictionary, and sample."""

import itertools
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from .._data.split import Rows
from .._modules.aggregator import Aggregator
from .._modules.fitting import Fitting
from .._modules.inputs import as_tensor
from ..lightning import AggregatorModule
from .trainers import make_trainer, quiet_lightning

_VALIDATION_BATCH = 4096
# These limit the training of a dictionary. The sampler has its own rule for stopping.
_TRAINING_LIMITS = ("max_epochs", "min_epochs", "max_steps", "min_steps", "limit_train_batches")


def sample(aggregator: Aggregator, rows: Rows, trainer_arguments: dict[str, Any]) -> None:
    """Fit `aggregator` to `rows` on the trainer's device."""
    arguments = {k: v for k, v in trainer_arguments.items() if k not in _TRAINING_LIMITS}
    with quiet_lightning():
        trainer = make_trainer(arguments | {"max_epochs": 1, "gradient_clip_val": None})
        aggregator.to(trainer.strategy.root_device)
        with aggregator._fitting(rows.x, rows.y, rows.weights) as fitting:
            trainer.fit(_Sampling(fitting), train_dataloaders=itertools.count())
            if not fitting.done:
                raise ValueError(
                    "The trainer stopped before the sampler had finished. Lift its limit, and "
                    "shorten the run with sampler.num_steps instead."
                )


def train_dictionary(
    aggregator: Any,
    rows: Rows,
    held_out: Rows,
    optimizer: Any,
    batch_size: int,
    trainer_arguments: dict[str, Any],
) -> None:
    """Train on `rows` until the loss on `held_out` stops falling, and keep the best weights."""
    with quiet_lightning():
        make_trainer(trainer_arguments).fit(
            _Training(aggregator, optimizer=optimizer),
            _loader(rows, batch_size, shuffle=True),
            _loader(held_out, _VALIDATION_BATCH, shuffle=False),
        )


class _Sampling(pl.LightningModule):
    """One training step is one block of sampler steps, whose diagnostics it logs."""

    def __init__(self, fitting: Fitting) -> None:
        super().__init__()
        self._fitting = fitting
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, block: int) -> None:
        if not self._fitting.done:
            figures = self._fitting.advance()
            self.log_dict({name: float(value) for name, value in figures.items()}, prog_bar=True)
        # There is nothing to optimize, but Lightning counts steps only through this call.
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= self._fitting.done


class _Training(AggregatorModule):
    def _fit_and_calibrate(self) -> None:
        """Left to `sample`, which logs the sampler and knows the columns' names."""


def _loader(rows: Rows, batch_size: int, *, shuffle: bool) -> DataLoader[Any]:
    # Float64 until the dictionary casts it. Indexing a batch at once skips the collating of rows.
    parts = (part for part in (rows.x, rows.y, rows.weights) if part is not None)
    dataset = TensorDataset(*(as_tensor(part, "The data").double() for part in parts))
    order = RandomSampler(dataset) if shuffle else range(len(dataset))
    return DataLoader(dataset, batch_size=None, sampler=BatchSampler(order, batch_size, False))
