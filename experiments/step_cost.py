"""The time of one training step with `GibbsLinear`, over that with `nn.Linear`."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import torch

from .heads import HEADS, make_body, round_seconds
from .study import Settings, report, run_study

_STEPS_A_ROUND = 20
_CASES = ("linear", "gibbs", "gibbs_binding")


@dataclass
class StepCost(Settings):
    widths: list[int] = field(default_factory=lambda: [64, 512])
    batch_size: int = 128
    num_rounds: int = 50


def study(settings: StepCost, folder: Path) -> None:
    x = torch.randn(_STEPS_A_ROUND, settings.batch_size, 10)
    y = x[..., :1].sin() + x[..., 1:2] * x[..., 2:3] + 0.3 * torch.randn_like(x[..., :1])

    batches, rows = list(zip(x, y, strict=True)), []
    for width in settings.widths:
        heads = {name: HEADS[name.split("_")[0]](width, 10_000) for name in _CASES}
        heads["gibbs_binding"].layer.radius = 0.1  # every step then has to project
        networks = {name: torch.nn.Sequential(make_body(10, width), heads[name]) for name in heads}
        times = round_seconds(networks, batches, 1 if settings.quick else settings.num_rounds)
        ratios = {f"{name}_ratio": times[name] / times["linear"] for name in _CASES[1:]}
        linear_ms = 1e3 * times["linear"] / len(batches)
        rows.append(pd.DataFrame({"width": width, "linear_ms": linear_ms, **ratios}))
    report(pd.concat(rows).groupby("width").median(), folder, "step_cost", bars=["gibbs_ratio"])


if __name__ == "__main__":
    run_study(study, StepCost())
