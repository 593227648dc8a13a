"""Gradients of the posterior mean, against finite differences of a quadrature."""

import pytest
import torch

from torch_pacbayes import functional
from torch_pacbayes.samplers import SGLD, ProjectedLangevin

from . import reference
from .problems import CASES, Case, linear_data

COTANGENT = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
SMALL = {
    name: Case(case.x[:6], case.y[:6], case.settings | {"inverse_temperature": 5.0})
    for name, case in CASES.items()
    if name in ("loose", "binding", "spike")
}


def gradient(case, sampler):
    x, y = case.x.clone().requires_grad_(), case.y.clone().requires_grad_()
    (Case(x, y, case.settings).posterior(sampler).mean @ COTANGENT).backward()
    return torch.cat([x.grad, y.grad[:, None]], dim=1)


def finite_differences(name, step=1e-5):
    case = SMALL[name]
    rows = torch.cat([case.x, case.y[:, None]], dim=1)

    def value(rows):
        nodes = reference.quadrature(rows[:, :-1], rows[:, -1], **case.settings)
        return torch.from_numpy(nodes.weights @ nodes.theta) @ COTANGENT

    base, nudges = value(rows), step * torch.eye(rows.numel()).view(-1, *rows.shape)
    return torch.stack([(value(rows + nudge) - base) / step for nudge in nudges]).view(rows.shape)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_gradients_match_finite_differences(name):
    expected = finite_differences(name)
    limits = {"exact": 0.01, ProjectedLangevin(tolerance=0.03): 0.15}
    if name != "spike":
        limits[SGLD(tolerance=0.03)] = 0.15
    for sampler, limit in limits.items():
        error = gradient(SMALL[name], sampler) - expected
        for part in (slice(-1), -1):  # the features, and y
            assert error[:, part].norm() < limit * expected[:, part].norm(), sampler


@pytest.mark.slow
def test_gradients_reach_a_network_through_several_targets():
    x, y = (part.float() for part in linear_data(20, [1.0, -1.0]))
    weights = torch.eye(2, requires_grad=True)
    settings = dict(inverse_temperature=10.0, radius=4.0, sampler="exact")

    def gradient_of(targets):
        mean = functional.gibbs_posterior(x @ weights, targets, **settings).mean
        return torch.autograd.grad(mean.sum(), weights)[0]

    both = gradient_of(torch.stack([y, x[:, 0]], dim=1))
    torch.testing.assert_close(both, gradient_of(y) + gradient_of(x[:, 0]), atol=0.02, rtol=0)
    with torch.no_grad():
        assert not functional.gibbs_posterior(x @ weights, y, **settings).mean.requires_grad
