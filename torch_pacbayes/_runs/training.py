"""The stage of a run that trains a learned dictionary."""

from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from omegaconf import DictConfig
from pytorch_lightning import callbacks, plugins
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from .._data.split import Rows
from .._inputs.arrays import as_tensor
from .._modules.gibbs import GibbsAggregator
from .._support.ranks import Ranks
from ..dictionaries._adapting import adapted
from ..dictionaries._evaluation import evaluate, evaluating
from ..lightning import AggregatorModule
from .checkpoint import Checkpoint
from .command import instantiate
from .trainers import Trainers, fit

_VALIDATION_BATCH = 4096


def train_dictionary(
    model: GibbsAggregator,
    rows: Rows,
    held_out: Rows,
    config: DictConfig,
    trainers: Trainers,
    checkpoint: Checkpoint,
) -> None:
    """Train on `rows` until the loss on `held_out` stops falling, and keep the best weights."""
    dataset, ranks = _Batches(rows), checkpoint.ranks
    inputs = dataset.tensors[0]
    # Lazy weights must have their shape before DDP wraps them, or a checkpoint is loaded.
    with evaluating(model, inputs.device), adapted(model.dictionary, inputs.split(4096)):
        evaluate(model.dictionary, inputs[:2])
    module = _Training(model, optimizer=lambda params: instantiate(config.optimizer, params=params))
    loader = partial(_loader, ranks=ranks, seed=config.seed)
    fit(
        trainers.for_training(_Resumable(checkpoint, config.seed), _Storage(checkpoint)),
        module,
        loader(dataset, max(2, config.batch_size // ranks.size), shuffle=True),
        loader(_Batches(held_out), _VALIDATION_BATCH, shuffle=False),
        ckpt_path=None if checkpoint.current is None else checkpoint.path,
    )


class _Training(AggregatorModule):
    def _fit_and_calibrate(self) -> None:
        """Left to the next stage, which logs the sampler and knows the columns' names."""


class _Resumable(callbacks.Checkpoint):
    """Saves between epochs, each of which has a seed of its own for dropout and the like."""

    def __init__(self, checkpoint: Checkpoint, seed: int) -> None:
        self._checkpoint, self._seed = checkpoint, seed

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        torch.manual_seed(hash((self._seed, trainer.current_epoch, trainer.global_rank)))

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        # A run that resumed after its last epoch would train one more, or skip its end.
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not (is_last or trainer.global_step == trainer.max_steps) and self._checkpoint.is_due():
            trainer.save_checkpoint(self._checkpoint.path)


class _Storage(plugins.TorchCheckpointIO):
    """Keeps Lightning's checkpoint inside the run's own."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if str(path) == str(self._checkpoint.path):
            self._checkpoint.write(checkpoint)
        else:  # that of a user's own callback
            super().save_checkpoint(checkpoint, path, storage_options)

    def load_checkpoint(self, *_: Any, **__: Any) -> dict[str, Any]:
        return self._checkpoint.current


class _Batches(TensorDataset):
    """Float64 until the dictionary casts it. A batch is indexed at once, and needs no collating."""

    def __init__(self, rows: Rows) -> None:
        parts = (part for part in (rows.x, rows.y, rows.weights) if part is not None)
        super().__init__(*(as_tensor(part, "The data").double() for part in parts))

    def __getitems__(self, rows: list[int]) -> tuple[Tensor, ...]:
        return self[torch.tensor(rows)]


def _loader(
    dataset: _Batches, batch_size: int, *, shuffle: bool, ranks: Ranks, seed: int
) -> DataLoader[Any]:
    """Its order depends on the seed and the epoch alone, so that a resumed run repeats it."""
    order: Any = DistributedSampler(dataset, ranks.size, ranks.rank, shuffle, seed)
    return DataLoader(
        dataset, batch_size, sampler=order, collate_fn=tuple, generator=torch.Generator()
    )
