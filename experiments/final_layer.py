"""`GibbsLinear` beside a linear head and vbll, on the same body and with the same budget.

`data_dir` holds concrete.csv, energy.csv, power.csv and yacht.csv, with the response in `y`.
Without it only the simulated tasks run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torch_pacbayes.datasets import friedman

from .heads import HEADS, make_body, train
from .study import Settings, report, run_study

# Monte Carlo dropout with one tuned hidden layer, from Gal's DropoutUncertaintyExps.
PUBLISHED_DROPOUT_RMSE = {"concrete": 4.82, "energy": 0.54, "power": 4.01, "yacht": 0.67}
Task = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass
class FinalLayer(Settings):
    data_dir: str | None = None
    tasks: list[str] = field(
        default_factory=lambda: ["smooth", "friedman", *PUBLISHED_DROPOUT_RMSE]
    )
    heads: list[str] = field(default_factory=lambda: list(HEADS))
    num_splits: int = 5
    num_steps: int = 4000
    learning_rate: float = 0.003
    early_stopping: bool = True  # or else each head's last state
    width: int = 64
    validation_fraction: float = 0.15


def splits(task: str, settings: FinalLayer) -> Iterator[Task]:
    """Training inputs and targets, then test inputs and targets."""
    if task in PUBLISHED_DROPOUT_RMSE:
        frame = pd.read_csv(Path(settings.data_dir or "") / f"{task}.csv")
        y, x = frame.pop("y").to_numpy()[:, None], frame.to_numpy()
        standard = np.random.RandomState(1)  # gives the 20 splits that the literature uses
    for seed in range(1 if settings.quick else settings.num_splits):
        if task == "friedman":
            data = friedman(1000, seed=seed)
            parts = data.x, data.y[:, None], data.x_test, data.y_test[:, None]
            yield tuple(part.numpy() for part in parts)
        elif task == "smooth":
            generator = np.random.default_rng(seed)
            x = generator.standard_normal((6500, 8))
            signal = np.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3] + np.tanh(x[:, 3:4])
            y = signal + 0.3 * generator.standard_normal(signal.shape)
            yield x[:1500], y[:1500], x[1500:], y[1500:]
        else:
            kept, test = np.split(standard.permutation(len(x)), [round(0.9 * len(x))])
            yield x[kept], y[kept], x[test], y[test]


def evaluate(head: str, task: Task, seed: int, settings: FinalLayer) -> dict[str, float]:
    x, y, test_x, test_y = task
    x, test_x = (
        torch.tensor((part - task[0].mean(0)) / task[0].std(0)).float() for part in (x, test_x)
    )
    y, test_y = (
        torch.tensor((part - task[1].mean()) / task[1].std()).float() for part in (y, test_y)
    )
    cut = round(settings.validation_fraction * len(x))
    torch.manual_seed(seed)
    body = make_body(x.shape[1], settings.width)
    network = torch.nn.Sequential(body, HEADS[head](settings.width, len(x) - cut))
    num_steps = 100 if settings.quick else settings.num_steps
    rows, validation = (x[cut:], y[cut:]), (x[:cut], y[:cut])
    train(network, rows, validation, num_steps, settings.learning_rate, settings.early_stopping)

    def test_error() -> float:
        return float((network(test_x) - test_y).square().mean()) * task[1].var()

    with torch.no_grad():
        unfitted = test_error()
        network[1].finish((body(rows[0]), rows[1]), (body(validation[0]), validation[1]))
        (lower, upper), error = network[1].interval(body(test_x)), test_error()
    coverage = float(((lower <= test_y) & (test_y <= upper)).double().mean())
    return {"mse": error, "rmse": error**0.5, "coverage": coverage, "mse_before_fit": unfitted}


def study(settings: FinalLayer, folder: Path) -> None:
    heads = [head for head in settings.heads if head != "vbll" or find_spec("vbll")]
    tasks = [t for t in settings.tasks if settings.data_dir or t not in PUBLISHED_DROPOUT_RMSE]
    if skipped := sorted({*settings.heads, *settings.tasks} - {*heads, *tasks}):
        print(f"Skipping {', '.join(skipped)}: vbll has to be installed, and tables need data_dir.")
    runs = pd.DataFrame(
        {"task": name, "head": head, **evaluate(head, task, seed, settings)}
        for name in tasks
        for seed, task in enumerate(splits(name, settings))
        for head in heads
    )
    runs.to_csv(folder / "runs.csv", index=False)
    groups = runs.groupby(["task", "head"], sort=False)
    rmse = groups["rmse"].mean().unstack()
    report(rmse.assign(published_dropout=pd.Series(PUBLISHED_DROPOUT_RMSE)), folder, "final_layer")
    report(groups["coverage"].mean().unstack(), folder, "coverage", bars=heads)
    if "gibbs" in heads and "linear" in heads:
        mse, medians = groups["mse"].mean().unstack(), groups["mse"].median().unstack()
        ratios = pd.DataFrame({f"over_{head}": mse["gibbs"] / mse[head] for head in heads})
        ratios["over_better_peer"] = mse["gibbs"] / mse.drop(columns="gibbs").min(axis=1)
        ratios["median_over_linear"] = medians["gibbs"] / medians["linear"]
        unfitted = groups["mse_before_fit"].median().unstack()
        ratios["median_over_linear_before_fit"] = unfitted["gibbs"] / medians["linear"]
        ratios.loc["geometric mean, less smooth"] = np.exp(
            np.log(ratios.drop("smooth", errors="ignore")).mean()
        )
        report(ratios.drop(columns="over_gibbs"), folder, "mse_ratios")


if __name__ == "__main__":
    run_study(study, FinalLayer())
