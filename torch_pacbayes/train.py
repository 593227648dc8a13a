"""`python -m torch_pacbayes.train`: fit a model as `conf/config.yaml` and its overrides say."""

import time
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ._core.checks import check_count, check_fraction
from ._modules.gibbs import GibbsAggregator
from ._runs import results
from ._runs.command import instantiate, run_command
from ._runs.stages import sample, train_dictionary
from .dictionaries._adapting import is_learned

__all__: list[str] = []


def _train(config: DictConfig) -> None:
    OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    check_count("seed", config.seed, least=0)
    torch.manual_seed(config.seed)  # for a dictionary's starting weights
    dictionary, sampler = instantiate(config.dictionary), instantiate(config.sampler)
    model = instantiate(config.model, dictionary=dictionary, sampler=sampler)
    if is_learned(model) and not isinstance(model, GibbsAggregator):
        raise ValueError("Only model=gibbs can train a dictionary. Use it, or a fixed dictionary.")
    split = instantiate(config.data, seed=config.seed)
    folder = _output_folder(config)
    folder.mkdir(parents=True, exist_ok=True)

    def trainer_arguments() -> dict[str, Any]:
        """With a new logger, so that each stage has a log of its own."""
        logger = instantiate(config.logger, save_dir=str(folder)) if config.logger else False
        return {"logger": logger, "default_root_dir": folder} | instantiate(config.trainer)

    def optimizer(parameters: Any) -> Any:
        return instantiate(config.optimizer, params=parameters)

    start = time.perf_counter()
    if is_learned(model):
        check_count("batch_size", config.batch_size, least=2)
        check_fraction("validation_fraction", config.validation_fraction)
        rows, held_out = split.train.split(config.validation_fraction, config.seed)
        train_dictionary(model, rows, held_out, optimizer, config.batch_size, trainer_arguments())
        sample(model, rows, trainer_arguments())
        metrics = results.held_out_metrics(
            model.calibrate(held_out.x, held_out.y, held_out.weights), split
        )
    else:
        sample(model, split.train, trainer_arguments())
        metrics = results.held_out_metrics(model, split)
        if split.whole is not None:
            sample(model, split.whole, trainer_arguments())
    metrics["seconds"] = time.perf_counter() - start

    coefficients = results.coefficient_table(model)
    results.write_results(folder, config, model, coefficients, metrics)
    print(results.summary(model, split, coefficients, metrics))
    print(f"The results are in {folder}")


def _output_folder(config: DictConfig) -> Path:
    hydra = HydraConfig.get()
    if config.output_dir is None:
        return Path(hydra.runtime.output_dir)
    folder = Path(str(config.output_dir))
    return folder / str(hydra.job.num) if hydra.mode == RunMode.MULTIRUN else folder


if __name__ == "__main__":
    run_command(_train, "config")
