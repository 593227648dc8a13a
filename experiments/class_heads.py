"""A classifying `GibbsLinear` beside `nn.Linear`, temperature scaling and vbll, on one body.

Each seed splits a table into rows to train on, to stop on and set temperatures, to calibrate
conformal sets, and to test.
"""

from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import make_classification
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, nll_loss

from torch_pacbayes import GibbsLinear

from .heads import Pair, make_body, round_seconds, train
from .study import Settings, read_tables, report, run_study, timed

_WIDTH, _STEPS_A_ROUND = 64, 20


@dataclass
class ClassHeads(Settings):
    data_dir: str | None = None  # of CSV files whose column y numbers the classes; else simulated
    tables: list[str] = field(default_factory=lambda: ["digits", "vehicle", "spam"])
    num_seeds: int = 5
    num_steps: int = 1000
    learning_rate: float = 3e-3
    early_stopping: bool = True


class LinearHead(nn.Module):
    def __init__(self, num_classes: int, num_data: int, width: int = _WIDTH) -> None:
        super().__init__()
        self.layer = nn.Linear(width, num_classes)

    def loss(self, features: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(self.layer(features), y)

    def forward(self, features: Tensor) -> Tensor:
        """The log probabilities."""
        return self.layer(features).log_softmax(1)


class VBLLHead(nn.Module):
    def __init__(self, num_classes: int, num_data: int) -> None:
        from vbll import DiscClassification

        super().__init__()
        self.layer = DiscClassification(_WIDTH, num_classes, 1 / num_data, "diagonal")

    def loss(self, features: Tensor, y: Tensor) -> Tensor:
        return self.layer(features).train_loss_fn(y)

    def forward(self, features: Tensor) -> Tensor:
        return self.layer.predictive(features, n_samples=200).log()


class GibbsHead(nn.Module):
    def __init__(self, num_classes: int, num_data: int, width: int = _WIDTH) -> None:
        super().__init__()
        count, likelihood = (1, "bernoulli") if num_classes == 2 else (num_classes, "categorical")
        self.layer, self.num_data = GibbsLinear(width, count, likelihood=likelihood), num_data

    def loss(self, features: Tensor, y: Tensor) -> Tensor:
        return self.layer.loss(features, y, num_data=self.num_data)

    def forward(self, features: Tensor) -> Tensor:
        return self.layer.predict_proba(features).log()


HEADS = {"linear": LinearHead, "gibbs": GibbsHead, "vbll": VBLLHead}


def split(x: np.ndarray, y: np.ndarray, seed: int) -> list[Pair]:
    """Half of the rows to train on, 10% to stop, 15% to calibrate and 25% to test, standardized."""
    rest, parts = np.arange(len(y)), []
    for share in (0.5, 0.1, 0.15):
        size = round(share * len(y))
        part, rest = train_test_split(rest, train_size=size, stratify=y[rest], random_state=seed)
        parts.append(part)
    x = (x - x[parts[0]].mean(0)) / np.where((std := x[parts[0]].std(0)) > 0, std, 1)
    return [(torch.tensor(x[p]).float(), torch.tensor(y[p]).long()) for p in (*parts, rest)]


def best_temperature(log_probabilities: Tensor, y: Tensor) -> Tensor:
    grid = torch.logspace(-1, 1.5, 200)
    return grid[torch.stack([cross_entropy(log_probabilities / t, y) for t in grid]).argmin()]


@torch.no_grad()
def scores(name: str, network: nn.Sequential, parts: list[Pair]) -> dict[str, dict[str, float]]:
    """The test figures of a trained head, and of what can be done with it afterwards."""
    body, head = network
    rows, stopping, calibrating, (features, y) = [(body(x), y) for x, y in parts]

    def of(logs: Tensor) -> dict[str, float]:
        is_right = logs.argmax(1) == y
        return {"accuracy": float(is_right.float().mean()), "log_loss": float(nll_loss(logs, y))}

    found = {name: of(head(features))}
    if name == "linear":
        temperature = best_temperature(head(stopping[0]), stopping[1])
        found["linear, scaled"] = of((head(features) / temperature).log_softmax(1))
    if name == "gibbs":
        seconds = timed(head.layer.fit, *rows)[1]
        found["gibbs, fitted"] = of(head(features)) | {"fit_seconds": seconds}
        head.layer.calibrate(*stopping)
        sets = head.layer.calibrate(*calibrating, method="conformal").predict_set(features).float()
        covered = {"coverage": float(sets.gather(1, y[:, None]).mean())}
        found["gibbs, calibrated"] = (
            of(head(features)) | covered | {"set": float(sets.sum(1).mean())}
        )
    return found


def step_ratios(names: list[str], rows: Pair, num_rounds: int) -> pd.Series:
    """The time of a training step over `nn.Linear`'s."""
    x, y = rows
    batches = [(x[each], y[each]) for each in torch.randint(len(y), (_STEPS_A_ROUND, 128))]
    times = round_seconds({name: network_for(name, rows) for name in names}, batches, num_rounds)
    return times.div(times["linear"], axis=0).median()


def network_for(name: str, rows: Pair) -> nn.Sequential:
    x, y = rows
    return nn.Sequential(make_body(x.shape[1], _WIDTH), HEADS[name](int(y.max()) + 1, len(y)))


def study(settings: ClassHeads, folder: Path) -> None:
    names = [name for name in HEADS if name != "vbll" or find_spec("vbll")]
    if settings.data_dir is None:
        tables = [("simulated", *make_classification(300, 6, n_informative=4, random_state=0))]
    else:
        tables = list(read_tables(settings.data_dir, settings.tables))
    num_seeds, num_steps = (1, 25) if settings.quick else (settings.num_seeds, settings.num_steps)
    rows = []
    for table, x, y in tables:
        ratios = step_ratios(names, split(x, y, 0)[0], 1 if settings.quick else 50)
        for seed in range(num_seeds):
            parts = split(x, y, seed)
            for name in names:
                torch.manual_seed(seed)
                network = network_for(name, parts[0])
                schedule = num_steps, settings.learning_rate, settings.early_stopping
                train(network, *parts[:2], *schedule, error_of=nll_loss)
                rows += [
                    {"table": table, "head": head, "seed": seed, "step_ratio": ratios[name], **each}
                    for head, each in scores(name, network, parts).items()
                ]
    every = pd.DataFrame(rows)
    every.to_csv(folder / "runs.csv", index=False)
    means = every.drop(columns="seed").groupby(["table", "head"], sort=False).mean()
    report(means, folder, "class_heads", bars=["log_loss"])


if __name__ == "__main__":
    run_study(study, ClassHeads())
