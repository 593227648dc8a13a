"""`python -m torch_pacbayes.train`: fit a model as `conf/config.yaml` and its overrides say."""

import time
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.loggers import CSVLogger

from ._core.checks import check_count
from ._runs import results
from ._runs.command import instantiate, run_command
from ._runs.sampling import sample

__all__: list[str] = []


def _train(config: DictConfig) -> None:
    settings = cast(
        dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    )
    check_count("seed", config.seed, least=0)
    torch.manual_seed(config.seed)  # for a dictionary's starting weights
    dictionary, sampler = instantiate(config.dictionary), instantiate(config.sampler)
    model = instantiate(config.model, dictionary=dictionary, sampler=sampler)
    split = instantiate(config.data, seed=config.seed)
    folder = _output_folder(config)
    folder.mkdir(parents=True, exist_ok=True)

    start = time.perf_counter()
    sample(model, split.train, settings["trainer"], CSVLogger(folder, name="logs"))
    metrics = results.held_out_metrics(model, split)
    if split.whole is not None:
        sample(model, split.whole, settings["trainer"], CSVLogger(folder, name="logs"))
    metrics["seconds"] = time.perf_counter() - start

    coefficients = results.coefficient_table(model, split)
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
