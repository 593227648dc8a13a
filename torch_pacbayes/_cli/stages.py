"""A run's one checkpoint: the results of its finished stages, and the state of the current one.

The stages of a job: train a learned dictionary, sample the posterior, and refit on all rows.
"""

import itertools
import time
import warnings
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pytorch_lightning as pl
import torch
from omegaconf import DictConfig
from pytorch_lightning import callbacks, plugins
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from .._data.split import Rows, Split
from .._fitting.fit import FINAL_RUN, Sampling, fit
from .._inputs.arrays import as_tensor, column_names
from .._inputs.batches import Examples
from .._inputs.encoding import StoredEncoder
from .._inputs.sources import batch_slices
from .._modules.aggregator import Aggregator, keep_fit, open_fit
from .._modules.gibbs import GibbsAggregator
from .._storage.records import read_archive, write_archive
from .._support.files import replacing
from .._support.hardware import ALONE, Ranks
from .._support.messages import ModelWarning
from .._training import DictionaryTraining
from ..dictionaries._blocks import evaluate_rows, evaluating
from ..dictionaries._structure import adapted
from .command import instantiate
from .folder import Job
from .results import held_out_predictions
from .roles import Roles, trying_rows
from .stopping import raise_if_stopped
from .trainers import Trainers, run_trainer

_FORMAT = "torch_pacbayes checkpoint"
_MOST_TIME_WRITING = 0.05  # as a share of the run


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """The contents of the checkpoint at `path`, if there is one."""
    remedy = "Start again with overwrite=true in place of resume=true."
    return read_archive(path, _FORMAT, remedy) if path.exists() else None


class Checkpoint:
    """The checkpoint file of a job. Every rank makes the same calls, and the first writes."""

    def __init__(self, path: Path, job: Job, period: float, earlier: dict[str, Any] | None) -> None:
        self.path, self._job, self._period, self.ranks = path, job, period, ALONE
        self.finished: dict[str, Any] = {}
        self.current: Any = None
        self._started = time.perf_counter()
        self._next_write = self._started + period
        if earlier is not None:
            self.finished, self.current = earlier["finished"], earlier["current"]
            self._started -= earlier["seconds"]

    @property
    def seconds(self) -> float:
        """The time that the job has taken, over all its runs."""
        return time.perf_counter() - self._started

    def share(self, ranks: Ranks) -> None:
        """Send the first rank's contents to the others, whose machines may not see the file."""
        self.ranks = ranks
        if len(set(ranks.gather(self._job["data"]))) > 1:
            raise ValueError(
                "The processes have read different data. Give them the same files, and a source "
                "that gives the same rows each time."
            )
        self.finished, self.current = ranks.first((self.finished, self.current))

    def is_due(self) -> bool:
        raise_if_stopped()
        return self.ranks.first(time.perf_counter() >= self._next_write)

    def write(self, current: Any) -> None:
        start = time.perf_counter()
        if self.ranks.rank == 0:
            contents = {"job": self._job, "finished": self.finished, "seconds": self.seconds}
            with replacing(self.path) as file:
                write_archive(file, _FORMAT, contents | {"current": current})
        now = time.perf_counter()
        # A period of 0 asks for every chance, whatever it costs.
        pause = self._period and max(self._period, (now - start) / _MOST_TIME_WRITING)
        self._next_write = now + pause

    def finish_stage(self, **results: Any) -> None:
        """End a stage: later writes hold its `results`, and the next stage starts afresh."""
        self.finished |= results
        self.current = None


_VALIDATION_BATCH = 4096
_REMEDY = "Check the shape and type of x, and the arguments of the module's forward."


def run_stages(
    model: Any,
    fits: list[Roles],
    split: Split,
    config: DictConfig,
    trainers: Trainers,
    checkpoint: Checkpoint,
) -> Tensor:
    """Take `model` through the stages that are left, and return the `held_out_predictions`."""
    test, encoder = split.test, None if split.encoder is None else vars(split.encoder)

    def finish_stage(**results: Tensor) -> None:
        state = {k: v for k, v in model.state_dict().items() if not k.startswith("fitted.")}
        checkpoint.finish_stage(model=state, **results)

    def fit_and_calibrate(roles: Roles) -> None:
        label = "" if roles is fits[-1] else "In the fit that gives the test figures: "
        _sample_posterior(model, roles.fitting, encoder, trainers, checkpoint, label)
        if (rows := roles.calibrating) is not None:
            with _keeping_findings():
                model.calibrate(rows.x, rows.y, rows.weights, method=roles.method)

    if checkpoint.finished:
        model.load_state_dict(checkpoint.finished["model"])
    tested, *refits = fits
    if tested.stopping is not None:
        if not checkpoint.finished:
            _train_dictionary(model, tested.fitting, tested.stopping, config, trainers, checkpoint)
            finish_stage()
        fit_and_calibrate(tested)
        return held_out_predictions(model, test)
    if not checkpoint.finished:
        fit_and_calibrate(tested)
        finish_stage(predictions=held_out_predictions(model, test))
    for roles in refits:
        fit_and_calibrate(roles)
    return checkpoint.finished["predictions"]


def _keeping_findings() -> AbstractContextManager[None]:
    """The results give the last fit's findings, with the rows' numbers in the user's file."""
    return warnings.catch_warnings(action="ignore", category=ModelWarning)


def _train_dictionary(
    model: GibbsAggregator,
    rows: Rows,
    held_out: Rows,
    config: DictConfig,
    trainers: Trainers,
    checkpoint: Checkpoint,
) -> None:
    """Train on `rows` until the loss on `held_out` stops falling, and keep the best state."""
    dataset, ranks = _Batches(rows), checkpoint.ranks
    inputs, y, _ = dataset.examples
    batches = (Examples(inputs[part], y[part]) for part in batch_slices(inputs))
    # Lazy parameters must have their shape before DDP wraps them, or a checkpoint is loaded.
    with (
        trying_rows(model.dictionary, _REMEDY),
        evaluating(model, torch.device("cpu")),
        adapted(model.dictionary, batches),
    ):
        evaluate_rows(model.dictionary, inputs[:2])
    schedule = config.get("lr_scheduler")
    module = DictionaryTraining(
        model,
        optimizer=lambda parameters: instantiate(config.optimizer, params=parameters),
        lr_scheduler=(lambda made: instantiate(schedule, optimizer=made)) if schedule else None,
    )
    loader = partial(_loader, ranks=ranks, seed=config.seed)
    run_trainer(
        trainers.for_training(_Resumable(checkpoint, config.seed), _Storage(checkpoint)),
        module,
        loader(dataset, max(2, config.batch_size // ranks.size), shuffle=True),
        loader(_Batches(held_out), _VALIDATION_BATCH, shuffle=False),
        ckpt_path=None if checkpoint.current is None else checkpoint.path,
    )


class _Resumable(callbacks.Checkpoint):
    """A callback that saves between epochs, and seeds each for dropout and the like."""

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
    """A plugin that keeps Lightning's checkpoint inside the job's own."""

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


class _Batches(Dataset[Any]):
    """A dataset whose batches are indexed at once, and need no collating."""

    def __init__(self, rows: Rows) -> None:
        x: Any = as_tensor(rows.x, "x") if isinstance(rows.x, pd.DataFrame) else rows.x
        weights = None if rows.weights is None else as_tensor(rows.weights, "The weights").double()
        self.examples = Examples(x, torch.from_numpy(rows.numbers), weights)

    def __len__(self) -> int:
        return len(self.examples.y)

    def __getitems__(self, rows: list[int]) -> tuple[Any, ...]:
        return tuple(part for part in self.examples.select(torch.tensor(rows)) if part is not None)


def _loader(
    dataset: _Batches, batch_size: int, *, shuffle: bool, ranks: Ranks, seed: int
) -> DataLoader[Any]:
    """A loader whose order depends on the seed and epoch alone, so that a resume repeats it."""
    order: Any = DistributedSampler(dataset, ranks.size, ranks.rank, shuffle, seed)
    return DataLoader(
        dataset, batch_size, sampler=order, collate_fn=tuple, generator=torch.Generator()
    )


def _sample_posterior(
    model: Aggregator,
    data: Rows,
    encoded_by: StoredEncoder | None,
    trainers: Trainers,
    checkpoint: Checkpoint,
    label: str,
) -> None:
    """Fit `model` to `data` on the trainer's device, from where the checkpoint left off.

    `label` starts any warning about the chains, which may not be those of the saved model.
    """
    trainer, ranks = trainers.for_sampling(), checkpoint.ranks
    model.to(ranks.device)
    # A model predicts in the shape of its y, and (n, 1) would broadcast against a user's (n,).
    y = data.y.squeeze(axis="columns")
    with ExitStack() as stack:
        with trying_rows(model.dictionary, _REMEDY):
            opened = open_fit(model, data.x, y, data.weights, ranks=ranks, encoded_by=encoded_by)
            rows, settings = stack.enter_context(opened)
            rows.source.response_names = column_names(data.y)  # which a single column has lost
            _, num_responses = rows.widths
        if num_responses != data.y.shape[1]:
            raise ValueError(
                "The dictionary gives a sequence of features for each example, and train needs one "
                "row. Pool the sequence, or fit it in Python."
            )
        snapshots = {} if checkpoint.current is None else checkpoint.current[ranks.rank]

        def drive(name: str, sampling: Sampling) -> None:
            if name in snapshots:
                sampling.restore(snapshots[name])
            if name != FINAL_RUN:
                while not sampling.done:
                    sampling.advance()
                snapshots[name] = sampling.snapshot()
                return
            run_trainer(trainer, _SamplerLoop(sampling, checkpoint, snapshots), itertools.count())
            if not sampling.done:
                raise ValueError(
                    "The trainer stopped before the sampler had finished. Lift its limit, and "
                    "shorten the run with sampler.num_steps instead."
                )
            sampling.outcomes = tuple(
                replace(each, warning=each.warning and label + each.warning)
                for each in sampling.outcomes
            )

        with _keeping_findings():
            keep_fit(model, rows, fit(rows, settings, drive).summary)


class _SamplerLoop(pl.LightningModule):
    """A Lightning module whose training step is one block of sampler steps, which it logs."""

    def __init__(self, sampling: Sampling, checkpoint: Checkpoint, pilots: Any) -> None:
        super().__init__()
        self._pilots = pilots
        self._sampling, self._checkpoint = sampling, checkpoint
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, block: int) -> None:
        sampling, checkpoint = self._sampling, self._checkpoint
        if not sampling.done:
            figures = sampling.advance()
            self.log_dict({name: float(value) for name, value in figures.items()}, prog_bar=True)
            if checkpoint.is_due():
                checkpoint.write(
                    checkpoint.ranks.gather(self._pilots | {FINAL_RUN: sampling.snapshot()})
                )
        # There is nothing to optimize, but Lightning counts steps only through this call.
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= sampling.done
