"""`python -m torch_pacbayes.train`: fit a model as `conf/config.yaml` and its overrides say."""

from dataclasses import asdict
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf

from ._modules.aggregator import Aggregator, keep_encoder
from ._modules.gibbs import GibbsAggregator
from ._report.page import render_report
from ._runs import folder as folders
from ._runs.checkpoint import Checkpoint
from ._runs.command import instantiate, plain, run_command
from ._runs.job import describe_job
from ._runs.results import Results
from ._runs.stages import run_stages
from ._runs.trainers import Trainers
from ._support.checks import check_count, check_fraction, check_number
from .dictionaries._adapting import is_learned
from .samplers._base import check_device, check_processes

__all__: list[str] = []


def _train(config: DictConfig) -> None:
    folder = folders.output_folder(config)
    with folders.recorded_attempt(folder):
        _train_into(folder, config)


def _train_into(folder: Path, config: DictConfig) -> None:
    OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    check_number("checkpoint_seconds", config.checkpoint_seconds, allow_zero=True)
    model, trainers = _make_model(config), Trainers(config, folder)
    check_processes(model.sampler, trainers.num_processes)
    settings = plain(config.data)
    split = instantiate(
        DictConfig({"_target_": settings.pop("_target_")}), seed=config.seed, **settings
    )
    job = describe_job(config, split, trainers.num_processes)
    if folders.is_finished(folder, job, resume=config.resume, overwrite=config.overwrite):
        print(f"The run in {folder} has already finished.")
        return
    path = folder / folders.CHECKPOINT
    checkpoint = Checkpoint(path, job, config.checkpoint_seconds, resume=config.resume)
    folders.require_writable(folder)
    checkpoint.share(trainers.join())
    check_device(model.sampler, torch.device(checkpoint.ranks.device))
    if checkpoint.ranks.rank == 0 and split.notes:
        print(*split.notes, sep="\n", flush=True)

    predictions = run_stages(model, split, config, trainers, checkpoint)
    if checkpoint.ranks.rank == 0:
        if split.encoder is not None:
            keep_encoder(model, asdict(split.encoder))
        results = Results(model, split, predictions, checkpoint.seconds)
        report = render_report(results, getattr(model.sampler, "tolerance", None)).encode()
        folders.write_results(folder, job, results.files(config) | {"report.html": report})
        print(f"{results.summary()}\nThe results are in {folder}")


def _make_model(config: DictConfig) -> Aggregator:
    check_count("seed", config.seed, least=0)
    torch.manual_seed(config.seed)  # for a dictionary's starting parameters
    dictionary, sampler = instantiate(config.dictionary), instantiate(config.sampler)
    model = instantiate(config.model, dictionary=dictionary, sampler=sampler)
    if is_learned(model):
        if not isinstance(model, GibbsAggregator):
            raise ValueError(
                "Only model=gibbs can train a dictionary. Use it, or a fixed dictionary."
            )
        check_count("batch_size", config.batch_size, least=2)
        check_fraction("validation_fraction", config.validation_fraction)
    return model


if __name__ == "__main__":
    run_command(_train, "config")
