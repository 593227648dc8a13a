"""What every study shares: Hydra overrides, a quick setting, and tables and a figure."""

import resource
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import hydra
import numpy as np
import pandas as pd
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from threadpoolctl import threadpool_limits

from torch_pacbayes import ConvergenceWarning, GibbsAggregator, ModelWarning
from torch_pacbayes._cli.command import let_hydra_parse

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
        with threadpool_limits(config.threads), warnings.catch_warnings():
            # A run counts whether it has converged or not. Studies that care report it.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", ModelWarning)
            warm_up()
            study(config, folder)
        print(f"The results are in {folder}")

    let_hydra_parse()
    hydra.main(config_path=None, config_name="study", version_base="1.3")(job)()


@cache
def warm_up() -> None:
    """One small fit, so that no timing pays for loading or compiling the kernel."""
    x = np.random.default_rng(0).standard_normal((100, 6))
    GibbsAggregator().fit(x[:, 1:], x[:, :2].sum(1))


def read_tables(folder: str, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, features and column `y` of each named CSV file, or of all if none is named."""
    paths = [Path(folder) / f"{name}.csv" for name in names] or sorted(Path(folder).glob("*.csv"))
    if not paths:
        raise SystemExit(f"There is no CSV file in {folder}. Check data_dir.")
    for path in paths:
        frame = pd.read_csv(path)
        y = frame.pop("y").to_numpy(float)
        yield path.stem, frame.to_numpy(float), y


def report(table: pd.DataFrame, folder: Path, name: str, bars: Sequence[str] = ()) -> None:
    """Print a table and write it to `name`.csv. The columns `bars` are drawn in `name`.png."""
    if bars:
        with figure(folder, name, len(bars), height=max(3, 0.25 * len(table))) as panels:
            for panel, column in zip(panels, bars, strict=True):
                table[column].plot.barh(ax=panel, title=column).invert_yaxis()
    table.to_csv(folder / f"{name}.csv")
    print(f"\n{name}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


@contextmanager
def figure(folder: Path, name: str, num_panels: int, height: float = 3.6) -> Iterator[list[Axes]]:
    """Panels side by side, which are written to `name`.png."""
    canvas = Figure(figsize=(4.4 * num_panels, height), layout="constrained")
    yield list(canvas.subplots(1, num_panels, squeeze=False)[0])
    canvas.savefig(folder / f"{name}.png", dpi=90)


def timed(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    start = perf_counter()
    result = function(*arguments)
    return result, perf_counter() - start


def peak_megabytes() -> float:
    with suppress(OSError):  # on Linux, `ru_maxrss` would start at the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """So that `peak_megabytes` counts this call alone."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
