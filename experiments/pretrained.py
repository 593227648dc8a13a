"""The final layer on a pretrained text model: frozen beside ridge, and tuned beside `nn.Linear`.

`data` is a CSV file whose column `response` is predicted from the text in all the others.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from omegaconf import MISSING
from sklearn.linear_model import RidgeCV
from torch import Tensor, nn

from torch_pacbayes import GibbsLinear

from .encoders import Tokens, load_encoder
from .study import Settings, report, run_study


@dataclass
class Pretrained(Settings):
    data: str = MISSING
    response: str = "year"
    model: str = "sentence-transformers/all-MiniLM-L6-v2"
    most_tokens: int = 32
    bfloat16: bool = False  # quicker on a CPU that has it
    num_splits: int = 3
    frozen_steps: int = 4000
    num_epochs: int = 3
    body_rate: float = 1e-4
    linear_rates: list[float] = field(default_factory=lambda: [1e-4, 1e-3, 1e-2])


class Split(NamedTuple):
    train: Tensor
    validation: Tensor
    test: Tensor


def random_split(count: int, seed: int) -> Split:
    """A fifth of the rows to test on, and 15% of the rest to calibrate on."""
    order = torch.randperm(count, generator=torch.Generator().manual_seed(seed))
    return Split(*reversed(order.tensor_split([round(0.2 * count), round(0.32 * count)])))


def rows_of(tokens: Tokens, rows: Tensor) -> Tokens:
    return {key: values[rows] for key, values in tokens.items()}


@torch.no_grad()
def embed(body: nn.Module, tokens: Tokens) -> Tensor:
    batches = torch.arange(len(tokens["input_ids"])).split(128)
    return torch.cat([body.eval()(**rows_of(tokens, rows)) for rows in batches])


def mse(predictions: Any, y: Tensor) -> float:
    return float((torch.as_tensor(predictions).detach().view_as(y) - y).square().mean())


def scores(head: GibbsLinear, x: Tensor, y: Tensor, split: Split) -> Iterator[dict[str, Any]]:
    """The head's test error as `loss` left it, and then once it is fitted and calibrated."""
    x_test, y_test = x[split.test], y[split.test]
    yield {"head": "gibbs, loss alone", "mse": mse(head(x_test), y_test)}
    head.fit(x[split.train], y[split.train]).calibrate(x[split.validation], y[split.validation])
    lower, upper = head.predict_interval(x_test)
    coverage = float(((lower <= y_test) & (y_test <= upper)).double().mean())
    yield {"head": "gibbs, fitted", "mse": mse(head(x_test), y_test), "coverage": coverage}


def frozen(x: Tensor, y: Tensor, split: Split, settings: Pretrained) -> Iterator[dict[str, Any]]:
    ridge = RidgeCV(np.logspace(-3, 4, 29)).fit(x[split.train].double(), y[split.train])
    yield {"head": "ridge", "mse": mse(ridge.predict(x[split.test].double()), y[split.test])}
    head = GibbsLinear(x.shape[1])
    for _ in range(300 if settings.quick else settings.frozen_steps):
        rows = split.train[torch.randperm(len(split.train))[:128]]
        head.loss(x[rows], y[rows], num_data=len(split.train))
    yield from scores(head, x, y, split)


def tune(
    body: nn.Module,
    loss: Callable[[Tensor, Tensor], Tensor],
    head_groups: list[dict[str, Any]],
    data: tuple[Tokens, Tensor, Tensor],
    settings: Pretrained,
) -> Tensor:
    """Fine-tune a copy of `body`, and embed all rows. AdamW warms up for a tenth, then decays."""
    body, (tokens, y, train) = copy.deepcopy(body).train(), data
    optimizer = torch.optim.AdamW(
        [{"params": body.parameters(), "lr": settings.body_rate}, *head_groups], fused=True
    )
    torch.manual_seed(0)  # every head gets the same batches and dropout
    orders = [train[torch.randperm(len(train))] for _ in range(settings.num_epochs)]
    batches = [rows for order in orders for rows in order.split(32) if len(rows) == 32]
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(10 * (step + 1) / len(batches), (1 - step / len(batches)) / 0.9)
    )
    for rows in batches:
        optimizer.zero_grad()
        loss(body(**rows_of(tokens, rows)), y[rows]).backward()
        optimizer.step()
        schedule.step()
    return embed(body, tokens)


def fine_tuned(
    body: nn.Module, width: int, tokens: Tokens, y: Tensor, split: Split, settings: Pretrained
) -> Iterator[dict[str, Any]]:
    data, num_data = (tokens, y, split.train), len(split.train)
    for rate in settings.linear_rates:
        layer = nn.Linear(width, 1)
        groups = [{"params": layer.parameters(), "lr": rate}]
        x = tune(body, lambda x, y, f=layer: (f(x) - y).square().mean(), groups, data, settings)
        yield {"head": f"linear at {rate:g}", "mse": mse(layer(x[split.test]), y[split.test])}
    head = GibbsLinear(width)
    x = tune(body, lambda x, y: head.loss(x, y, num_data), [], data, settings)
    yield from scores(head, x, y, split)


def study(settings: Pretrained, folder: Path) -> None:
    frame = pd.read_csv(settings.data, keep_default_na=False)
    response = frame.pop(settings.response)
    y = torch.tensor(((response - response.mean()) / response.std()).to_numpy()).float()[:, None]
    texts = [". ".join(map(str, row)) for row in frame.to_numpy()]
    body, tokens = load_encoder(settings.model, texts, settings.most_tokens, settings.bfloat16)
    x, rows = embed(body, tokens), []
    for seed in range(1 if settings.quick else settings.num_splits):
        split = random_split(len(y), seed)
        torch.manual_seed(seed)
        for name, results in (
            ("frozen", frozen(x, y, split, settings)),
            ("fine-tuned", fine_tuned(body, x.shape[1], tokens, y, split, settings)),
        ):
            rows += [{"split": seed, "body": name, **result} for result in results]
            pd.DataFrame(rows).to_csv(folder / "runs.csv", index=False)
    means = pd.DataFrame(rows).groupby(["body", "head"], sort=False)[["mse", "coverage"]].mean()
    # The linear head's best rate is chosen on the test rows, which favours it.
    peers = means["mse"][~means.index.get_level_values("head").str.startswith("gibbs")]
    means["mse_over_best_peer"] = means["mse"].div(peers.groupby("body").min(), level="body")
    means["rmse"] = means.pop("mse") ** 0.5 * response.std()
    report(means, folder, "pretrained", bars=["mse_over_best_peer"])


if __name__ == "__main__":
    run_study(study, Pretrained())
