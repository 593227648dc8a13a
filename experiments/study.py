"""What every study shares: Hydra overrides, a quick setting, and a table as its result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import hydra
import pandas as pd
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from threadpoolctl import threadpool_limits

Result = TypeVar("Result")


@dataclass
class Settings:
    """The base of each study's settings. Any field can be overridden on the command line."""

    quick: bool = False  # a small run that only shows that the study works
    threads: int = 1  # for torch and for every peer alike
    hydra: Any = field(default_factory=lambda: {"output_subdir": None})


def run_study(study: Callable[[Any, Path], None], settings: Settings) -> None:
    """Call `study(settings, folder)` with the command line's overrides, in Hydra's run folder."""
    ConfigStore.instance().store(name="study", node=settings)

    def job(config: DictConfig) -> None:
        torch.set_num_threads(config.threads)
        folder = Path(HydraConfig.get().runtime.output_dir)
        OmegaConf.save(config, folder / "config.yaml")
        with threadpool_limits(config.threads):
            study(config, folder)
        print(f"The results are in {folder}")

    hydra.main(config_path=None, config_name="study", version_base="1.3")(job)()


def report(table: pd.DataFrame, folder: Path, name: str) -> None:
    """Print a table, and write it to `name`.csv."""
    table.to_csv(folder / f"{name}.csv")
    print(f"\n{name}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def timed(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    start = perf_counter()
    result = function(*arguments)
    return result, perf_counter() - start
