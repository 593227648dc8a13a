"""The work of `train`."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from .._data.split import Split
from .._fitting.settings import check_served
from .._modules.aggregator import Aggregator, keep_encoder
from .._modules.gibbs import GibbsAggregator
from .._support.messages import ModelWarning, check_count, check_number, warn
from ..dictionaries._structure import is_learned
from ..samplers._sampler import check_device, check_processes
from .arguments import MAPPINGS, read_mapping, warn_of_misplaced_keys
from .command import instantiate, is_sweep
from .folder import CHECKPOINT, JOB, METRICS, Job, RunFolder, describe_job, error_name, read_json
from .results import Results
from .roles import Roles, assign_roles, calibration_of, read_split
from .stages import Checkpoint, read_checkpoint, run_stages
from .trainers import Trainers


def train(config: DictConfig, folder: RunFolder) -> float | None:
    """Run the job, or what is left of it, and return its test error if rows were held out."""
    resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    warn_of_misplaced_keys(resolved)
    check_number("checkpoint_seconds", config.checkpoint_seconds, allow_zero=True)
    model, trainers = _make_model(config), Trainers(config, folder.path)
    folder.may_claim = trainers.rank == 0
    check_processes(model.sampler, trainers.num_processes)
    check_served(model.likelihood, model.sampler, trainers.num_processes)
    check_device(model.sampler, trainers.device)
    with trainers.requeueing():
        if is_sweep() or folder.path.exists():  # or else data that is refused would leave a folder
            folder.claim()
        resumed = _earlier_job(folder) if config.resume else None
        split = read_split(config.data, config.seed, model, resumed)
        fits = assign_roles(model, split, config)
        folder.claim()
        return _run(model, split, fits, config, trainers, folder)


def _earlier_job(folder: RunFolder) -> Job | None:
    with suppress(ValueError, OSError):  # `_run` says what is wrong with a damaged file
        checkpoint = read_checkpoint(folder.path / CHECKPOINT)
        return checkpoint["job"] if checkpoint else read_json(folder.path / JOB)
    return None


def _run(
    model: Aggregator,
    split: Split,
    fits: list[Roles],
    config: DictConfig,
    trainers: Trainers,
    folder: RunFolder,
) -> float | None:
    job = describe_job(config, split.digest(), trainers.num_processes)
    path = folder.path / CHECKPOINT
    earlier = read_checkpoint(path) if config.resume else None
    resumes = folder.resumes(job, None if earlier is None else earlier["job"])
    folder.begin()
    if resumes and earlier is None:
        print(f"The run in {folder.path} has already finished.")
        metrics = read_json(folder.path / METRICS)
        return metrics[error_name(metrics)]
    checkpoint = Checkpoint(path, job, config.checkpoint_seconds, earlier if resumes else None)
    with trainers.joined(lambda: folder.advice) as ranks:
        checkpoint.share(ranks)
        if ranks.rank == 0 and split.notes:
            print(*split.notes, sep="\n", flush=True)
        predictions = run_stages(model, fits, split, config, trainers, checkpoint)
    if split.encoder is not None:
        keep_encoder(model, asdict(split.encoder))
    results = Results(model, split, fits[-1], predictions, checkpoint.seconds)
    if ranks.rank == 0:
        folder.write_results(job, results.files(config))
        for finding in results.findings:
            warn(finding["message"], ModelWarning)
        print(f"{results.summary()}\nThe results are in {folder.path}")
    return results.metrics[error_name(results.metrics)]


def _make_model(config: DictConfig) -> Aggregator:
    check_count("seed", config.seed, least=0)
    torch.manual_seed(config.seed)  # for a dictionary's starting parameters
    dictionary, sampler = instantiate(config.dictionary), instantiate(config.sampler)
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
    calibration_of(config, model)
    return model
