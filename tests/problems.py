"""Small regression problems, and a job on the `table` fixture, shared by the tests."""

import json
from dataclasses import dataclass, field

import numpy as np
import torch

from torch_pacbayes import functional, load


def linear_data(num_rows, coefficients, *, noise=1.0, correlation=0.0, seed=0):
    """Gaussian AR(correlation) columns and y = xθ + noise, as float64 tensors."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((num_rows, len(coefficients)))
    for j in range(1, x.shape[1]):
        x[:, j] = correlation * x[:, j - 1] + (1 - correlation**2) ** 0.5 * x[:, j]
    y = x @ np.asarray(coefficients, float) + noise * generator.standard_normal(num_rows)
    return torch.from_numpy(x), torch.from_numpy(y)


@dataclass(frozen=True)
class Case:
    x: torch.Tensor
    y: torch.Tensor
    settings: dict = field(default_factory=dict)

    def posterior(self, sampler, **changes):
        settings = self.settings | changes
        return functional.gibbs_posterior(self.x, self.y, sampler=sampler, **settings)


def _case(num_rows, coefficients, inverse_temperature, radius, spike_scale=0.0, **data):
    settings = dict(inverse_temperature=inverse_temperature, radius=radius, spike_scale=spike_scale)
    return Case(*linear_data(num_rows, coefficients, **data), settings)


def _duplicated():
    case = _case(15, [0.8, 0, 0.4], 6.0, 2.0)
    case.x[:, 1] = case.x[:, 0]
    return case


CASES = {
    "loose": _case(15, [1.2, -0.9, 0.0], 7.0, 4.0, noise=0.3),
    "binding": _case(15, [1.8, -1.5, 0.0], 7.0, 1.2, noise=0.3),
    "prior": _case(10, [0.0, 0.0, 0.0], 1e-8, 1.0),
    "correlated": _case(15, [1.0, 0.0, -0.5, 0.0], 5.0, 2.5, correlation=0.9),
    "duplicated": _duplicated(),
    "wide": _case(3, [1.0, 0.0, 0.0, -1.0, 0.0], 1.5, 2.0),
    "spike": _case(15, [1.0, -0.5, 0.2], 5.0, 2.0, spike_scale=0.3),
}


TABLE = ("data=table", "data.path=table.csv", "data.target=y", "output_dir=out")
QUICK = ("model=exponential_weights", "sampler=exact")  # the fastest fit of a few features


def read_metrics(folder="out"):
    with open(f"{folder}/metrics.json") as file:
        return json.load(file)


def assert_same_result(first, second):
    states = [load(f"{folder}/model.pt").state_dict() for folder in (first, second)]
    torch.testing.assert_close(*states, atol=0, rtol=0)
    metrics = [read_metrics(folder) | {"seconds": 0} for folder in (first, second)]
    assert metrics[0] == metrics[1]
