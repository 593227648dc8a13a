"""The time of one training step with `GibbsLinear`, over that with `nn.Linear`."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import torch

from .heads import HEADS, make_body
from .study import Settings, report, run_study, timed

_STEPS_A_ROUND = 20


@dataclass
class StepCost(Settings):
    widths: list[int] = field(default_factory=lambda: [64, 512])
    batch_size: int = 128
    num_rounds: int = 50


def study(settings: StepCost, folder: Path) -> None:
    x, y = torch.randn(settings.batch_size, 10), torch.randn(settings.batch_size, 1)

    def steps(network: torch.nn.Sequential, optimizer: torch.optim.Optimizer) -> None:
        for _ in range(_STEPS_A_ROUND):
            optimizer.zero_grad()
            network[1].loss(network[0](x), y).backward()
            optimizer.step()

    rows = []
    for width in settings.widths:
        runs = {}
        for head in ("linear", "gibbs"):
            network = torch.nn.Sequential(make_body(10, width), HEADS[head](width, 10_000))
            runs[head] = network, torch.optim.Adam(network.parameters(), lr=1e-4)
        # The heads take turns, so that a drift in the machine's speed hits both.
        for _ in range(1 if settings.quick else settings.num_rounds):
            times = {
                head: 1e3 * timed(steps, *run)[1] / _STEPS_A_ROUND for head, run in runs.items()
            }
            rows.append({"width": width, **times})
    table = pd.DataFrame(rows).groupby("width").median()
    report(
        table.add_suffix("_ms").assign(ratio=table["gibbs"] / table["linear"]), folder, "step_cost"
    )


if __name__ == "__main__":
    run_study(study, StepCost())
