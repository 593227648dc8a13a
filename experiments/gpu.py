"""A whole default fit on a GPU, beside the same fit on `threads` of the CPU."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch

from torch_pacbayes import GibbsAggregator

from .scaling import simulate
from .study import Settings, report, run_study, timed

SHAPES = [(200, 5000), (200, 50_000), (2000, 20_000), (200_000, 500)]


@dataclass
class Gpu(Settings):
    threads: int = 8


def inclusion(x: torch.Tensor, y: torch.Tensor, device: str) -> torch.Tensor:
    """The copies to and from the device count, and the last one waits for its work."""
    return GibbsAggregator().to(device).fit(x, y).posterior.inclusion.cpu()


def study(settings: Gpu, folder: Path) -> None:
    if not torch.cuda.is_available():
        raise SystemExit("Skipping: there is no CUDA device.")
    print(torch.cuda.get_device_name())
    inclusion(*simulate(100, 20), "cuda")  # loads the kernels
    rows = {}
    for shape in SHAPES[: 1 if settings.quick else None]:
        data = simulate(*shape)
        (on_cpu, cpu), (on_cuda, cuda) = (timed(inclusion, *data, d) for d in ("cpu", "cuda"))
        rows[str(shape)] = {
            "cpu_seconds": cpu,
            "cuda_seconds": cuda,
            "speed_up": cpu / cuda,
            "inclusion_gap": float((on_cpu - on_cuda).abs().max()),
        }
    report(pd.DataFrame(rows).T, folder, "gpu", bars=["speed_up"])


if __name__ == "__main__":
    run_study(study, Gpu())
