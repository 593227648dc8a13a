"""`python -m torch_pacbayes.train`: fit a model as `conf/config.yaml` and its overrides say."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from ._data.split import Split
from ._modules.aggregator import Aggregator
from ._modules.gibbs import GibbsAggregator
from ._report.page import render_report
from ._runs import folder as folders
from ._runs.checkpoint import Checkpoint
from ._runs.command import instantiate, plain, run_command
from ._runs.job import describe_job
from ._runs.results import Results, held_out_predictions
from ._runs.sampling import sample
from ._runs.trainers import Trainers
from ._runs.training import train_dictionary
from ._support.checks import check_count, check_fraction, check_number
from .dictionaries._adapting import is_learned

__all__: list[str] = []


def _train(config: DictConfig) -> None:
    folder = folders.output_folder(config)
    with folders.recorded_attempt(folder):
        _train_into(folder, config)


def _train_into(folder: Path, config: DictConfig) -> None:
    OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    check_number("checkpoint_seconds", config.checkpoint_seconds, allow_zero=True)
    model, trainers = _make_model(config), Trainers(config, folder)
    model.sampler._check_processes(trainers.num_processes)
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
    model.sampler._check_device(torch.device(checkpoint.ranks.device))
    if checkpoint.ranks.rank == 0 and split.notes:
        print(*split.notes, sep="\n", flush=True)

    predictions = _run_stages(model, split, config, trainers, checkpoint)
    if checkpoint.ranks.rank == 0:
        if split.encoding is not None:
            model._keep_encoding(asdict(split.encoding))
        results = Results(model, split, predictions, checkpoint.seconds)
        report = render_report(results, getattr(model.sampler, "tolerance", None)).encode()
        folders.write_results(folder, job, results.files(config) | {"report.html": report})
        print(f"{results.summary()}\nThe results are in {folder}")


def _make_model(config: DictConfig) -> Aggregator:
    check_count("seed", config.seed, least=0)
    torch.manual_seed(config.seed)  # for a dictionary's starting weights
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


def _run_stages(
    model: Any, split: Split, config: DictConfig, trainers: Trainers, checkpoint: Checkpoint
) -> torch.Tensor:
    """Leave `model` as it is to be saved, and return the `held_out_predictions`."""

    def finish_stage(**results: torch.Tensor) -> None:
        state = {k: v for k, v in model.state_dict().items() if not k.startswith("fitted.")}
        checkpoint.finish_stage(model=state, **results)

    if checkpoint.finished:
        model.load_state_dict(checkpoint.finished["model"])
    if is_learned(model):
        rows, held_out = split.train.split(config.validation_fraction, config.seed)
        if not checkpoint.finished:
            train_dictionary(model, rows, held_out, config, trainers, checkpoint)
            finish_stage()
        sample(model, rows, trainers, checkpoint)
        model.calibrate(held_out.x, held_out.y, held_out.weights)
        return held_out_predictions(model, split.test)
    if not checkpoint.finished:
        sample(model, split.train, trainers, checkpoint)
        finish_stage(predictions=held_out_predictions(model, split.test))
    if split.whole is not None:
        sample(model, split.whole, trainers, checkpoint)
    return checkpoint.finished["predictions"]


if __name__ == "__main__":
    run_command(_train, "config")
