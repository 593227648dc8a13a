"""A small network and its training, for the tests of the final layer."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_pacbayes import GibbsAggregator, GibbsLinear
from torch_pacbayes.samplers import ProjectedLangevin

from .problems import linear_data

X = linear_data(240, np.zeros(4))[0].float()
Y = 5 + X[:, :2] + X[:, 2:].tanh() + 0.1 * linear_data(240, np.zeros(2), seed=1)[0].float()
SHORT = ProjectedLangevin(num_steps=12, num_warmup=10, num_chains=8)
QUIET = dict(accelerator="cpu", logger=False, enable_progress_bar=False, enable_model_summary=False)
# A short run does not mix, and a body that is barely trained leaves errors that are not Gaussian.
rough_fits = pytest.mark.filterwarnings(
    "ignore::torch_pacbayes.ConvergenceWarning", "ignore::torch_pacbayes.ModelWarning"
)


def make_body():
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh())


def make_network(kind="layer"):
    """A body and then a head. An aggregator holds its own body."""
    if kind == "aggregator":
        return nn.Sequential(nn.Identity(), GibbsAggregator(make_body(), sampler=SHORT))
    head = nn.Linear(8, 2) if kind == "linear" else GibbsLinear(8, 2, sampler=SHORT)
    return nn.Sequential(make_body(), head)


def loss_of(network):
    body, head = network
    if isinstance(head, nn.Linear):
        return (network(X) - Y).square().mean()
    return head.loss(body(X), Y, num_data=len(X))


def train(network, num_steps=60, after_step=lambda: None):
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    network.train()
    for _ in range(num_steps):
        optimizer.zero_grad()
        loss_of(network).backward()
        optimizer.step()
        after_step()
    return network


def fit(network):
    network[1].fit(network[0](X), Y)
    return network


def unexplained(network):
    return float((network(X).detach() - Y).square().mean() / Y.var(0).mean())


def same_state(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)
