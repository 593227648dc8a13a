"""The work of `train`."""

from dataclasses import asdict
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from .._data.split import Split
from .._fitting.settings import check_served
from .._modules.aggregator import Aggregator, keep_encoder
from .._modules.gibbs import GibbsAggregator
from .._storage.migrations import may_have_misread
from .._support.messages import ModelWarning, check_count, check_number, warn
from ..dictionaries._structure import is_learned
from ..samplers._sampler import check_device, check_processes
from .arguments import MAPPINGS, read_mapping, warn_of_misplaced_keys
from .command import instantiate, is_sweep
from .folder import CHECKPOINT, METRICS, RunFolder, describe_job, error_name, read_json
from .results import Results
from .roles import Roles, assign_roles, calibration_of, read_split
from .stages import Checkpoint, read_checkpoint, run_stages
from .trainers import Trainers

_READ_DIFFERENTLY = (
    "The checkpoint was made by an earlier version, on other rows or columns than this one reads "
    "from the table. So the job starts again on the table as it is read now. The checkpoint is "
    "kept as {}."
)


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
        split = read_split(config.data, config.seed, model)
        fits = assign_roles(model, split, config)
        folder.claim()
        return _run(model, split, fits, config, trainers, folder)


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
    was_misread = earlier is not None and may_have_misread(earlier, job)
    if earlier is not None and was_misread:  # every other difference is still refused
        earlier["job"]["data"] = job["data"]
    resumes = folder.resumes(job, None if earlier is None else earlier["job"])
    if resumes and was_misread:
        resumes = False
        if trainers.rank == 0:
            warn(_READ_DIFFERENTLY.format(path.replace(path.with_name("earlier.ckpt"))))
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
