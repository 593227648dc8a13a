"""Three final layers behind one interface, and one loop that trains any of them."""

import copy
from collections.abc import Callable

import pandas as pd
import torch
from torch import Tensor, nn

from torch_pacbayes import GibbsLinear

from .study import timed

Pair = tuple[Tensor, Tensor]
_Z_90 = 1.6449


def make_body(num_inputs: int, width: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(num_inputs, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
    )


class LinearHead(nn.Module):
    """`nn.Linear`, with intervals from the validation error."""

    def __init__(self, width: int, num_data: int) -> None:
        super().__init__()
        self.layer = nn.Linear(width, 1)

    def loss(self, features: Tensor, y: Tensor) -> Tensor:
        return nn.functional.mse_loss(self.layer(features), y)

    def forward(self, features: Tensor) -> Tensor:
        return self.layer(features)

    def finish(self, train: Pair, validation: Pair) -> None:
        self.spread = (self(validation[0]) - validation[1]).square().mean().sqrt()

    def interval(self, features: Tensor) -> Pair:
        return self(features) - _Z_90 * self.spread, self(features) + _Z_90 * self.spread


class VBLLHead(LinearHead):
    """vbll's variational last layer, with its own predictive intervals."""

    def __init__(self, width: int, num_data: int) -> None:
        from vbll import Regression

        nn.Module.__init__(self)
        self.layer = Regression(width, 1, regularization_weight=1 / num_data)

    def loss(self, features: Tensor, y: Tensor) -> Tensor:
        return self.layer(features).train_loss_fn(y)

    def forward(self, features: Tensor) -> Tensor:
        return self.layer.predictive(features).mean

    def interval(self, features: Tensor) -> Pair:
        law = self.layer.predictive(features)
        return law.mean - _Z_90 * law.stddev, law.mean + _Z_90 * law.stddev


class GibbsHead(LinearHead):
    """`GibbsLinear`: trained through its loss, then fitted and calibrated."""

    def __init__(self, width: int, num_data: int) -> None:
        nn.Module.__init__(self)
        self.layer, self.num_data = GibbsLinear(width), num_data

    def loss(self, features: Tensor, y: Tensor) -> Tensor:
        return self.layer.loss(features, y, num_data=self.num_data)

    def finish(self, train: Pair, validation: Pair) -> None:
        self.layer.fit(*train).calibrate(*validation)

    def interval(self, features: Tensor) -> Pair:
        return self.layer.predict_interval(features)


HEADS = {"linear": LinearHead, "vbll": VBLLHead, "gibbs": GibbsHead}


def train(
    network: nn.Sequential,
    rows: Pair,
    validation: Pair,
    num_steps: int,
    learning_rate: float,
    early_stopping: bool,
    error_of: Callable[[Tensor, Tensor], Tensor] = nn.functional.mse_loss,
) -> None:
    """Adam at a constant rate on batches of 128.

    With `early_stopping` it keeps the best of every 25th step, and else the last state.
    """
    body, head = network
    optimizer = torch.optim.Adam(network.parameters(), lr=learning_rate)
    generator, best = torch.Generator().manual_seed(0), (float("inf"), {})
    for step in range(1, num_steps + 1):
        batch = torch.randperm(len(rows[0]), generator=generator)[:128]
        optimizer.zero_grad()
        head.loss(body(rows[0][batch]), rows[1][batch]).backward()
        optimizer.step()
        if early_stopping and step % 25 == 0:
            with torch.no_grad():
                error = float(error_of(network(validation[0]), validation[1]))
            if error < best[0]:
                best = error, copy.deepcopy(network.state_dict())
    if early_stopping:
        network.load_state_dict(best[1])


def round_seconds(
    networks: dict[str, nn.Sequential], batches: list[Pair], num_rounds: int
) -> pd.DataFrame:
    """The time that each network takes to train on the `batches`, with a row for each round."""
    runs = {name: (each, torch.optim.Adam(each.parameters())) for name, each in networks.items()}

    def steps(network: nn.Sequential, optimizer: torch.optim.Optimizer) -> None:
        body, head = network
        for x, y in batches:
            optimizer.zero_grad()
            head.loss(body(x), y).backward()
            optimizer.step()

    # The heads take turns, so that a drift in the machine's speed hits them alike.
    return pd.DataFrame(
        [{name: timed(steps, *run)[1] for name, run in runs.items()} for _ in range(num_rounds)]
    )
