"""The stage of a run in which Lightning drives the sampler's loop."""

import itertools

import pytorch_lightning as pl

from .._data.split import Rows
from .._modules.aggregator import Aggregator
from .._modules.fitting import Fitting
from .checkpoint import Checkpoint
from .trainers import Trainers, fit


def sample(aggregator: Aggregator, rows: Rows, trainers: Trainers, checkpoint: Checkpoint) -> None:
    """Fit `aggregator` to `rows` on the trainer's device, from where the checkpoint left off."""
    trainer, ranks = trainers.for_sampling(), checkpoint.ranks
    aggregator.to(ranks.device)
    with aggregator._fitting(rows.x, rows.y, rows.weights, ranks=ranks) as fitting:
        if checkpoint.current is not None:
            fitting.restore(checkpoint.current[ranks.rank])
        fit(trainer, _Sampling(fitting, checkpoint), itertools.count())
        if not fitting.done:
            raise ValueError(
                "The trainer stopped before the sampler had finished. Lift its limit, and "
                "shorten the run with sampler.num_steps instead."
            )


class _Sampling(pl.LightningModule):
    """One training step is one block of sampler steps, whose diagnostics it logs."""

    def __init__(self, fitting: Fitting, checkpoint: Checkpoint) -> None:
        super().__init__()
        self._fitting, self._checkpoint = fitting, checkpoint
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, block: int) -> None:
        fitting, checkpoint = self._fitting, self._checkpoint
        if not fitting.done:
            figures = fitting.advance()
            self.log_dict({name: float(value) for name, value in figures.items()}, prog_bar=True)
            if checkpoint.is_due():
                checkpoint.write(checkpoint.ranks.gather(fitting.snapshot()))
        # There is nothing to optimize, but Lightning counts steps only through this call.
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= fitting.done
