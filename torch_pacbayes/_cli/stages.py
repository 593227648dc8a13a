"""The stages of a `train` job, and the checkpoint from which an interrupted job goes on.

Every job ends with the fit that it saves, which samples the posterior. One *stage* may come before:

- the training, by gradient descent, of a *dictionary* that has parameters. A dictionary is the
  torch module that maps the inputs to the features on which the model regresses.
- or else a fit without the test rows, for the test scores, if the saved fit is to use all rows.

One file holds the results of the finished stage and the state of the current one. A resumed job
reads and prepares the data again. On the same CPU and threads, it then gives the uninterrupted
result bit for bit.

With several processes, each has a number, its *rank*. A *collective* call is one that every rank
must make, in the same order, or the job hangs. `ranks.gather` lists each rank's value, and
`ranks.first` gives all of them rank 0's. Both are collective.
"""

import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pytorch_lightning as pl
import torch
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from .._data.split import Rows, Split
from .._fitting.fit import fit
from .._fitting.runs import FINAL_RUN, Sampling
from .._inputs.arrays import as_tensor, column_names
from .._inputs.batches import Examples
from .._inputs.encoding import StoredEncoder, as_trained
from .._inputs.sources import batch_slices
from .._modules.aggregator import Aggregator, keep_fit, open_fit, source_for_fit
from .._storage.records import read_archive, write_archive
from .._support.files import replacing
from .._support.hardware import Ranks
from .._support.messages import ModelWarning
from .._training import DictionaryTraining
from ..dictionaries._blocks import evaluate_rows, evaluating
from ..dictionaries._structure import adapted
from . import stopping
from .command import instantiate
from .folder import Job
from .results import held_out_predictions
from .roles import Roles, trying_rows
from .trainers import Trainers

_FORMAT = "torch_pacbayes checkpoint"  # the tag that tells the file from a saved model
# The largest share of a job's time that goes on checkpoints. A slow write puts off the next one.
_MOST_TIME_WRITING = 0.05
# The rows in a validation batch. It needs no gradients, so it can be larger than a training batch.
_VALIDATION_BATCH = 4096
_REMEDY = "Check the shape and type of x, and the arguments of the module's forward."


@dataclass(frozen=True)
class Stages:
    """The work that takes an unfitted `model` to the one that a job saves, in place."""

    model: Any  # an Aggregator, and a GibbsAggregator if its dictionary is trained
    split: Split
    config: DictConfig
    trainers: Trainers
    checkpoint: "Checkpoint"

    def run(self, fits: list[Roles]) -> Tensor:
        """Run the stages that are left, and return the `held_out_predictions` of the test rows.

        `fits` gives the rows of one or two fits. The first is tested, and the last is saved.
        """
        model, checkpoint = self.model, self.checkpoint
        tested, is_refitted = fits[0], len(fits) > 1
        if checkpoint.finished:
            model.load_state_dict(checkpoint.finished["model"])
        elif tested.stopping is not None:
            self._train_dictionary(tested.fitting, tested.stopping)
            checkpoint.finish_stage(model)
        elif is_refitted:
            self._fit(tested, label="In the fit that gives the test figures: ")
            checkpoint.finish_stage(model, predictions=held_out_predictions(model, self.split.test))
        self._fit(fits[-1], label="")
        if is_refitted:
            return checkpoint.finished["predictions"]
        return held_out_predictions(model, self.split.test)

    def _fit(self, roles: Roles, label: str) -> None:
        """Fit the model on the job's device, from where the checkpoint left off, and calibrate it.

        `label` starts any warning about the chains, to tell them from those of the saved model.
        """
        model, data, ranks = self.model, roles.fitting, self.trainers.ranks
        model.to(ranks.device)
        # A model predicts in the shape of its y, and (n, 1) would broadcast against a user's (n,).
        y = data.y.squeeze(axis="columns")
        # The job gives the last fit's model warnings itself later, with the file's row numbers.
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            with ExitStack() as stack:
                with trying_rows(model.dictionary, _REMEDY):  # one line if a user's module fails
                    # This gives the rows as features, and holds the model in eval mode.
                    opened = open_fit(
                        model,
                        data.inputs,
                        y,
                        data.weights,
                        None,
                        ranks,
                        data.kinship,
                        self._encoder_for(data),
                    )
                    rows, settings = stack.enter_context(opened)
                    rows.source.response_names = column_names(data.y)  # which a Series has lost
                    _, num_responses = rows.widths  # the columns of the features, and those of y
                if num_responses != data.y.shape[1]:
                    raise ValueError(
                        "The dictionary gives a sequence of features for each example, and train "
                        "needs one row. Pool the sequence, or fit it in Python."
                    )
                driver = _Driver(self.trainers, self.checkpoint, label)
                keep_fit(model, rows, fit(rows, settings, driver).summary)
            if (held_out := roles.calibrating) is not None:
                model.calibrate(held_out.inputs, held_out.y, held_out.weights, method=roles.method)

    def _encoder_for(self, rows: Rows) -> StoredEncoder | None:
        """Return the encoder with which to fit some of the job's `rows`, if they are a table."""
        encoder = self.split.encoder
        return None if encoder is None or rows.table is None else vars(encoder.for_rows(rows.table))

    def _train_dictionary(self, rows: Rows, held_out: Rows) -> None:
        """Train on `rows` until the loss on `held_out` stops falling, and keep the best state."""
        model, config, checkpoint = self.model, self.config, self.checkpoint
        examples, validation = self._as_examples(rows, held_out)
        inputs, y, _ = examples
        batches = (Examples(inputs[part], y[part]) for part in batch_slices(inputs))
        # Lazy parameters need their shape before DDP wraps them and before a checkpoint is loaded,
        # so two rows are passed through. `adapted` first lets any part that needs the range of its
        # inputs, such as a spline, take it from the `batches`.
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
        batch_size = max(2, config.batch_size // self.trainers.ranks.size)
        self.trainers.train(
            _Resumable(checkpoint, config.seed),
            _Storage(checkpoint),
            module,
            self._loader(examples, batch_size, shuffle=True),
            self._loader(validation, _VALIDATION_BATCH, shuffle=False),
            ckpt_path=None if checkpoint.current is None else checkpoint.path,
        )

    def _as_examples(self, rows: Rows, held_out: Rows) -> tuple[Examples, Examples]:
        """Convert both sets of rows to tensors for `loss`, encoded as the fit to `rows` will be.

        A label becomes its class's position.
        """
        weights: Any
        x, others, weights = rows.x, held_out.x, rows.weights
        if encoder := self._encoder_for(rows):
            source = source_for_fit(
                self.model, rows.table, rows.y, rows.weights, rows.kinship, encoder
            )
            x, _, weights = source.checked_arrays()  # in which copies of rows have no weight
            others, _ = as_trained(held_out.table, None, source.encoder)

        def examples(x: Any, rows: Rows, weights: Any) -> Examples:
            x = as_tensor(x, "x") if isinstance(x, pd.DataFrame) else x
            weights = None if weights is None else as_tensor(weights, "weights").double()
            return Examples(x, torch.from_numpy(rows.numbers), weights)

        return examples(x, rows, weights), examples(others, held_out, held_out.weights)

    def _loader(self, examples: Examples, batch_size: int, shuffle: bool) -> DataLoader[Any]:
        """Make a loader of this rank's share of `examples`, as (x, y) or (x, y, weights).

        The order depends on the seed and the epoch alone, so a resumed job repeats it. The dataset
        holds only positions, and a batch is taken by one indexing, which is faster than stacking.
        """

        def take(positions: list[int]) -> tuple[Any, ...]:
            batch = examples.select(torch.tensor(positions))
            return tuple(part for part in batch if part is not None)

        dataset: Any = range(len(examples.y))
        ranks = self.trainers.ranks
        order: Any = DistributedSampler(dataset, ranks.size, ranks.rank, shuffle, self.config.seed)
        generator = torch.Generator()  # or each pass would take a draw from the global one
        return DataLoader(dataset, batch_size, sampler=order, collate_fn=take, generator=generator)


class Checkpoint:
    """The checkpoint file of a `job`, to be written about every `period` seconds.

    Every rank holds one, and only rank 0 writes the file.

    Attributes:
        finished: The results of the stage before the last fit, or an empty dict until that is over.
            They are the "model" without its posterior, and after a fit the test "predictions".
        current: The state in which the current stage was interrupted, or None if it starts afresh.
            For a dictionary's training it is Lightning's checkpoint. For a fit it is a list with a
            dict for each rank, from the name of each run of the sampler to its snapshot.
    """

    def __init__(self, path: Path, job: Job, period: float, ranks: Ranks) -> None:
        self.path, self.job, self._period, self._ranks = path, job, period, ranks
        self.finished: dict[str, Any] = {}
        self.current: Any = None
        self._started = time.perf_counter()
        self._next_write = self._started + period

    @property
    def seconds(self) -> float:
        """Return the time that the job has taken, counting that before any interruption."""
        return time.perf_counter() - self._started

    def read(self) -> dict[str, Any]:
        """Return what the file holds, without going on from it. A damaged file is refused."""
        remedy = "Start again with overwrite=true in place of resume=true."
        return read_archive(self.path, _FORMAT, remedy)

    def restore(self, contents: dict[str, Any]) -> None:
        """Go on from the `contents` that `read` gave."""
        self.finished, self.current = contents["finished"], contents["current"]
        self._started -= contents["seconds"]

    def share(self) -> None:
        """Send rank 0's contents to the other ranks, whose machines may not see the file.

        Ranks that have read different data are refused. This is a collective call.
        """
        if len(set(self._ranks.gather(self.job["data"]))) > 1:
            raise ValueError(
                "The processes have read different data. Give them the same files, and a source "
                "that gives the same rows each time."
            )
        contents = self.job, self.finished, self.current
        self.job, self.finished, self.current = self._ranks.first(contents)

    def is_due(self) -> bool:
        """Say whether it is time to write, by rank 0's clock. This is a collective call.

        The training and the sampler both call this regularly. So it also raises `Stopped` if a
        signal has come, in case the exception that the signal raised was swallowed.
        """
        stopping.raise_if_stopped()
        return self._ranks.first(time.perf_counter() >= self._next_write)

    def write(self, current: Any) -> None:
        """Replace the file by one whose current stage is in the state `current`."""
        start = time.perf_counter()
        if self._ranks.rank == 0:
            contents = {"job": self.job, "finished": self.finished, "seconds": self.seconds}
            with replacing(self.path) as file:
                write_archive(file, _FORMAT, contents | {"current": current})
        now = time.perf_counter()
        # A period of 0 asks for a write at every chance, whatever that costs.
        pause = self._period and max(self._period, (now - start) / _MOST_TIME_WRITING)
        self._next_write = now + pause

    def finish_stage(self, model: Aggregator, **results: Tensor) -> None:
        """End a stage, so that later writes hold the `model` and the stage's other `results`.

        The model's posterior is left out, since the next stage replaces it.
        """
        state = {k: v for k, v in model.state_dict().items() if not k.startswith("fitted.")}
        self.finished, self.current = {"model": state, **results}, None


class _Driver:
    """The driver of one `fit`, which advances each run of the sampler and checkpoints it.

    A fit may make several runs: a second one that mends the first, and short *pilot* runs that
    learn the noise or a classifier's temperature. A checkpoint holds a snapshot of each run so far,
    under the run's name. A resumed fit starts each of its runs again and restores it, so that a run
    that had finished takes no further step. A run advances by *blocks* of steps, and is saved
    between them.

    The fit as a whole may take `trainer.max_time`. `label` starts any warning about its chains.
    """

    def __init__(self, trainers: Trainers, checkpoint: Checkpoint, label: str) -> None:
        self._trainers, self._checkpoint, self._label = trainers, checkpoint, label
        self._snapshots = checkpoint.current[trainers.ranks.rank] if checkpoint.current else {}
        self._loggers = trainers.new_loggers()  # made first, so that a bad key wastes no pilot run
        self._num_logged = 0  # blocks, over the runs that may give the result
        self._deadline = time.perf_counter() + trainers.max_seconds

    def __call__(self, name: str, sampling: Sampling) -> None:
        """Advance the run `name` to its end, from its snapshot if the checkpoint has one."""
        if name in self._snapshots:
            sampling.restore(self._snapshots[name])
        after_block = partial(self._write_if_due, name, sampling)
        loggers = self._loggers if name.startswith(FINAL_RUN) else []
        self._num_logged += self._trainers.sample(sampling, after_block, loggers, self._num_logged)
        self._snapshots[name] = sampling.snapshot()
        sampling.outcomes = tuple(
            replace(each, warning=each.warning and self._label + each.warning)
            for each in sampling.outcomes
        )

    def _write_if_due(self, name: str, sampling: Sampling) -> None:
        """Write a checkpoint if one is due. Once time is up, write one and raise `TimeoutError`.

        An unfinished run gives no posterior to report, so the time limit cannot just cut it short.
        """
        ranks = self._trainers.ranks
        # Each rank makes the pilot run for the noise variance by itself, and may take a different
        # number of blocks. A collective call is sure to be matched only once that run is done.
        if sampling.ranks.size < ranks.size and not sampling.done:
            return
        is_late = not sampling.done and ranks.first(time.perf_counter() > self._deadline)
        if self._checkpoint.is_due() or is_late:
            self._checkpoint.write(ranks.gather(self._snapshots | {name: sampling.snapshot()}))
        if is_late:
            raise TimeoutError(
                "The sampler has not finished within trainer.max_time. Resume the job, which gives "
                "it that time again, or start anew with a longer limit or fewer sampler.num_steps."
            )


class _Resumable(pl.callbacks.Checkpoint):
    """A callback by which a dictionary's training stops on a signal, and resumes reproducibly."""

    def __init__(self, checkpoint: Checkpoint, seed: int) -> None:
        self._checkpoint, self._seed = checkpoint, seed
        self._handlers = stopping.handlers()

    def on_train_start(self, *_: Any) -> None:
        """Put back our signal handlers, since those that Lightning sets wait for other ranks."""
        stopping.install(self._handlers)

    def on_sanity_check_start(self, *_: Any) -> None:
        """Put back the signal handlers already for the validation that precedes the training."""
        stopping.install(self._handlers)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Seed the epoch, so that dropout and the like do not depend on where the job resumed."""
        torch.manual_seed(hash((self._seed, trainer.current_epoch, trainer.global_rank)))

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Write a checkpoint if one is due, unless the training is over.

        No checkpoint is written after the last epoch. Lightning would resume from it by training
        one more epoch, or else by skipping the hooks that end the training.
        """
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not (is_last or trainer.global_step == trainer.max_steps) and self._checkpoint.is_due():
            trainer.save_checkpoint(self._checkpoint.path)


class _Storage(pl.plugins.TorchCheckpointIO):
    """A plugin that keeps Lightning's checkpoint inside the job's own, as its `current` state."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        """Write the job's checkpoint, or at any other `path` a plain one for a user's callback."""
        if str(path) == str(self._checkpoint.path):
            self._checkpoint.write(checkpoint)
        else:
            super().save_checkpoint(checkpoint, path, storage_options)

    def load_checkpoint(self, *_: Any, **__: Any) -> dict[str, Any]:
        """Return the state that was read already, and which every rank has been sent."""
        return self._checkpoint.current
