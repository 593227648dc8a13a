"""One job of `train`, from its config to the files in its folder.

The job builds the model and checks its settings, then reads the data, and then makes its folder. So
most mistakes are refused early, and leave nothing behind. A job of a sweep makes its folder before
it reads the data, and leaves a note there if it fails. With resume=true a job goes on from the
folder's checkpoint, or does nothing if the folder holds this job's results.

The work itself is done in *stages*. The last one samples the posterior of the model that is saved.
Before it may come a fit without the test rows, or the training of a *dictionary*: the torch module
that maps the inputs to the model's features. A dictionary is *learned* if it has parameters.

With several processes, each has a number, its *rank*, and runs all of this file. They connect just
before the stages. Rank 0 writes the files and prints the results.
"""

from dataclasses import asdict
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from .._fitting.settings import check_served
from .._modules.aggregator import Aggregator, keep_encoder
from .._modules.gibbs import GibbsAggregator
from .._storage.migrations import go_on_as_before, job_as_resumed, may_have_misread
from .._support.hardware import ALONE
from .._support.messages import ModelWarning, check_count, check_number, warn
from ..dictionaries._structure import is_learned
from ..samplers._sampler import check_device, check_processes
from .arguments import MAPPINGS, read_mapping, warn_of_misplaced_keys
from .command import instantiate, is_sweep, plain
from .folder import (
    CHECKPOINT,
    JOB,
    METRICS,
    Job,
    RunFolder,
    describe_job,
    error_name,
    overrides,
    read_json,
)
from .results import Results
from .roles import assign_roles, calibration_of, read_split
from .stages import Checkpoint, Stages
from .trainers import Trainers


def train(config: DictConfig, folder: RunFolder) -> float | None:
    """Run the job, or what is left of it, and return its test error.

    That is a regression's mean squared error or a classifier's log loss, or None with no test rows.
    """
    warn_of_misplaced_keys(plain(config))
    check_number("checkpoint_seconds", config.checkpoint_seconds, allow_zero=True)
    model, trainers = _make_model(config), Trainers(config, folder.path)
    folder.may_claim = trainers.ranks.rank == 0  # the other ranks neither lock the folder nor write
    # Refuse a sampler that cannot run with this many processes, this likelihood or this device.
    check_processes(model.sampler, trainers.ranks.size)
    check_served(model.likelihood, model.sampler, trainers.ranks.size)
    check_device(model.sampler, trainers.device)
    with trainers.requeueing():  # with resume=true, Slurm's time-limit signal requeues the job
        metrics = _run(model, config, trainers, folder)
    return metrics[error_name(metrics)]


def _run(model: Aggregator, config: DictConfig, trainers: Trainers, folder: RunFolder) -> Any:
    """Read the data, fit `model` and write the results, and return the job's metrics."""
    ranks = trainers.ranks
    # `claim` makes the folder, locks it, and refuses one whose contents would be lost. A single job
    # with a new folder waits until its data has been accepted. A repeated call is harmless.
    if is_sweep() or folder.path.exists():
        folder.claim()
    earlier = _earlier_job(folder) if config.resume else None
    # With overwrite=true a sweep may be about to replace that job by one with other settings.
    is_same = earlier and (not config.overwrite or earlier["overrides"] == overrides())
    is_old = go_on_as_before(model, earlier if is_same else None)
    split = read_split(config.data, config.seed, model)
    if earlier and is_old and earlier["data"] != split.digest():  # it must start again
        go_on_as_before(model, None)
        split = read_split(config.data, config.seed, model)
    fits = assign_roles(model, split, config)  # the rows of each fit: one, or a second on all rows
    folder.claim()

    job = describe_job(config, split.digest(), ranks.size)
    checkpoint = Checkpoint(folder.path / CHECKPOINT, job, config.checkpoint_seconds, ranks)
    is_outdated = False
    if config.resume and checkpoint.path.exists():
        is_outdated = _resume(checkpoint, folder)
    elif folder.resumes(job, checkpointed=None):  # resume=true, and this job's results are there
        folder.begin()
        if ranks.rank == 0:
            print(f"The run in {folder.path} has already finished.")
        return read_json(folder.path / METRICS)
    folder.begin()  # in a sweep, `collect` lists the job as unfinished from here on

    with trainers.joined(lambda: folder.advice):
        checkpoint.share()  # which waits for all ranks, and sends them what rank 0 has restored
        if checkpoint.job["version"] != job["version"]:  # it goes on with the default that it had
            model.likelihood = checkpoint.job["settings"].get("model.likelihood", model.likelihood)
            OmegaConf.update(config, "model.likelihood", model.likelihood, force_add=True)
        # Every rank has looked at the folder by now. One that looked after the checkpoint was
        # renamed could take the job for finished, and leave the others waiting.
        if ranks.rank == 0 and is_outdated:
            _set_aside(checkpoint)
        if ranks.rank == 0 and split.notes:
            print(*split.notes, sep="\n", flush=True)
        predictions = Stages(model, split, config, trainers, checkpoint).run(fits)

    if split.encoder is not None:  # so that the saved model turns a raw table into numbers itself
        keep_encoder(model, asdict(split.encoder))
    results = Results(model, split, fits[-1], predictions, checkpoint.seconds)
    if ranks.rank == 0:
        folder.write_results(checkpoint.job, results.files(config))
        for finding in results.findings:
            warn(finding["message"], ModelWarning)
        print(f"{results.summary()}\nThe results are in {folder.path}")
    return results.metrics


def _make_model(config: DictConfig) -> Aggregator:
    """Build the unfitted model with its dictionary and sampler, and check the keys it relies on."""
    check_count("seed", config.seed, least=0)
    torch.manual_seed(config.seed)  # for a dictionary's starting parameters
    dictionary, sampler = instantiate(config.dictionary), instantiate(config.sampler)
    # A value such as model.groups={g:[a,b]} arrives as text if it was typed on the command line.
    mappings = {
        key.removeprefix("model."): read_mapping(key, text)
        for key in MAPPINGS
        if isinstance(text := OmegaConf.select(config, key), str) and text.startswith("{")
    }
    model = instantiate(config.model, dictionary=dictionary, sampler=sampler, **mappings)
    if is_learned(model):
        if not isinstance(model, GibbsAggregator):
            raise ValueError(
                "Only model=gibbs can train a dictionary. Use it, or a fixed dictionary."
            )
        check_count("batch_size", config.batch_size, least=2)
    calibration_of(config, model)  # called for its checks of `calibration`, before the data is read
    return model


def _earlier_job(folder: RunFolder) -> Job | None:
    """Return the job of the folder's checkpoint, or else of its results, if it has either."""
    if (folder.path / CHECKPOINT).exists():
        return Checkpoint(folder.path / CHECKPOINT, {}, 0, ALONE).read()["job"]
    return read_json(folder.path / JOB) if (folder.path / JOB).exists() else None


def _resume(checkpoint: Checkpoint, folder: RunFolder) -> bool:
    """Go on from the checkpoint's file where that is possible, and say whether it is outdated.

    An outdated checkpoint has this job's settings, but other data, and comes from a version of this
    package that may have read the same file differently. It is of no use, so the job starts again.

    `folder.resumes` compares the checkpoint's job with this one. It returns True if they are the
    same, and otherwise raises, except that in a sweep with overwrite=true it returns False.
    """
    earlier, job = checkpoint.read(), checkpoint.job
    is_outdated = may_have_misread(earlier, job)  # then everything but the data is compared
    if not folder.resumes(job, earlier["job"] | ({"data": job["data"]} if is_outdated else {})):
        return False
    checkpoint.job = job_as_resumed(earlier["job"], job)
    if is_outdated or "restarted" in earlier["job"]:
        checkpoint.job = checkpoint.job | {"restarted": True}
    if not is_outdated:
        checkpoint.restore(earlier)
    return is_outdated


def _set_aside(checkpoint: Checkpoint) -> None:
    """Rename an outdated checkpoint, which the job would overwrite, and tell the user why."""
    kept = checkpoint.path.replace(checkpoint.path.with_name("earlier.ckpt"))
    warn(
        "The checkpoint was made by an earlier version, on other rows or columns than this one "
        "reads from the table. So the job starts again on the table as it is read now. The "
        f"checkpoint is kept as {kept}."
    )
