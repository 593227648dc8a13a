import itertools
import math

import numpy as np
import pytest
import torch

from torch_pacbayes import ConvergenceWarning, ExponentialWeightsAggregator, functional, load, save
from torch_pacbayes.dictionaries import Polynomial
from torch_pacbayes.samplers import Subsets

from .internals import BRANCH_DEPTH
from .problems import linear_data


def dependent():
    x, y = linear_data(12, [1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.5])
    x[:, 1], x[:, 4], x[:, 5] = 2 * x[:, 0], x[:, 2] + x[:, 3], 0
    return x, y


def wide_with_a_copy():
    x, y = linear_data(5, [1.0, -1.0] + [0.0] * 6)
    x[:, 7] = x[:, 0]
    return x, y


PROBLEMS = {
    "tall": linear_data(20, [1.0, -0.5, 0.0, 0.3, 0.0, 0.0], correlation=0.8),
    "wide": linear_data(4, [2.0, 0.0, -1.0, 0.0, 0.0, 0.0, 0.0]),
    "dependent": dependent(),
    "wide with a copy": wide_with_a_copy(),
}


def by_the_formula(x, y, noise_variance, inverse_temperature, size_ratio=0.5):
    """The paper's equation (2.3), one subset at a time: the mean, the std and the inclusion."""
    (n, p), terms = x.shape, []
    for k in range(min(n, p) + 1):
        for subset in map(list, itertools.combinations(range(p), k)):
            inverse = x.new_zeros(p, n)
            inverse[subset] = torch.linalg.pinv(x[:, subset], rtol=1e-12)
            fit, inside = inverse @ y, torch.isin(torch.arange(p), torch.tensor(subset))
            penalised = (y - x @ fit).square().mean() + 2 * noise_variance * k / n
            log_weight = math.log(size_ratio**k / math.comb(p, k)) - inverse_temperature * penalised
            square = fit.square() + noise_variance * inverse.square().sum(1)
            terms.append((log_weight, fit, square, inside.double()))
    log_weights, *values = (torch.stack(each) for each in zip(*terms, strict=True))
    mean, square, inclusion = (log_weights.softmax(0) @ each for each in values)
    return mean, (square - mean.square()).sqrt(), inclusion


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("branch_depth", [3, 16])
def test_exact_matches_the_formula(name, branch_depth, monkeypatch):
    monkeypatch.setattr(*BRANCH_DEPTH, branch_depth)
    x, y = PROBLEMS[name]
    posterior = functional.exponential_weights(
        x, y, noise_variance=0.7, size_ratio=0.8, sampler="exact"
    )
    mean, std, inclusion = by_the_formula(x, y, 0.7, len(x) / 2.8, size_ratio=0.8)
    torch.testing.assert_close(posterior.mean, mean, atol=1e-6, rtol=0)
    torch.testing.assert_close(posterior.inclusion, inclusion, atol=1e-6, rtol=0)
    if not name.startswith("wide"):  # a square subset can have a variance without bound
        torch.testing.assert_close(posterior.std, std, atol=0.02, rtol=0)
    assert posterior.noise_variance == 0.7


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_subsets_matches_the_formula(name, backend):
    x, y = PROBLEMS[name]
    sampler = Subsets(256, tolerance=0.01, backend=backend)
    posterior = functional.exponential_weights(
        x, y, noise_variance=1.0, inverse_temperature=len(x) / 3, sampler=sampler
    )
    mean, _, inclusion = by_the_formula(x, y, 1.0, len(x) / 3)
    torch.testing.assert_close(posterior.mean, mean, atol=0.03, rtol=0)
    torch.testing.assert_close(posterior.inclusion, inclusion, atol=0.015, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "limit"), [("exact", 0.01), (Subsets(tolerance=0.01), 0.15)])
@pytest.mark.parametrize("name", ["tall", "wide"])
def test_the_mean_is_differentiable(name, sampler, limit):
    x, y = (part.clone().requires_grad_() for part in PROBLEMS[name])
    cotangent = torch.linspace(-1, 2, x.shape[1], dtype=torch.float64)
    mean = functional.exponential_weights(x, y, noise_variance=1.0, sampler=sampler).mean
    expected = by_the_formula(x, y, 1.0, len(x) / 4)[0]
    gradients = (torch.autograd.grad(each @ cotangent, (x, y)) for each in (mean, expected))
    for ours, theirs in zip(*gradients, strict=True):
        assert (ours - theirs).norm() < limit * theirs.norm()


@pytest.mark.parametrize("sampler", ["exact", "subsets"])
def test_all_the_weight_on_the_full_subset_is_least_squares(sampler):
    x, y = linear_data(16, [3.0, -2.0, 1.0], correlation=0.999)
    x = x * torch.tensor([1e-3, 1.0, 1e5]) + torch.tensor([0.0, 2000.0, 1e6])
    posterior = (
        ExponentialWeightsAggregator(noise_variance=1e-8, sampler=sampler).fit(x, y).posterior
    )
    centered = (x - x.mean(0)) / x.std(0)
    expected = torch.linalg.lstsq(centered, y[:, None]).solution[:, 0] / x.std(0)
    torch.testing.assert_close(posterior.mean, expected, rtol=1e-8, atol=0)
    errors = (1e-8 * torch.linalg.inv(centered.T @ centered).diagonal()).sqrt() / x.std(0)
    torch.testing.assert_close(posterior.std, errors, rtol=1e-4, atol=0)
    lower, upper = posterior.interval()
    torch.testing.assert_close(upper - lower, 2 * 1.645 * errors, rtol=0.1, atol=0)


@pytest.mark.filterwarnings("ignore:The features fit y as closely")
def test_exact_warns_when_rounding_costs_digits():
    x = torch.linspace(5, 6, 30, dtype=torch.float64)[:, None]
    with pytest.warns(ConvergenceWarning, match="nearly dependent"):
        ExponentialWeightsAggregator(Polynomial(6), sampler="exact").fit(x, x[:, 0].sin())


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400, 20), (100, 300)])
def test_the_noise_is_estimated_and_the_truth_found(shape, tmp_path):
    effects = np.zeros(shape[1])
    effects[:4] = [3, -3, 3, -3]
    x, y = linear_data(shape[0] + 1000, effects, noise=2.0)
    model = ExponentialWeightsAggregator().fit(x[1000:], y[1000:])
    assert float(model.posterior.noise_variance) == pytest.approx(4, rel=0.35)
    assert (model.posterior.inclusion > 0.5).nonzero()[:, 0].tolist() == [0, 1, 2, 3]
    save(model, tmp_path / "model.pt")
    lower, upper = load(tmp_path / "model.pt").predict_interval(x[:1000])
    assert 0.8 < ((lower < y[:1000]) & (y[:1000] < upper)).double().mean() < 0.96


def test_a_tiny_temperature_gives_the_prior():
    x, y = linear_data(10, np.zeros(3))
    for sampler in ("exact", "subsets"):
        posterior = functional.exponential_weights(
            x, y, noise_variance=1.0, inverse_temperature=1e-8, sampler=sampler
        )
        np.testing.assert_allclose(posterior.inclusion, 11 / 45, atol=0.02)


def test_what_it_cannot_do_is_refused():
    for sampler in ("langevin", "sgld"):
        with pytest.raises(ValueError, match='Use sampler="subsets"'):
            ExponentialWeightsAggregator(sampler=sampler)
    with pytest.raises(ValueError, match="noise_variance must"):
        ExponentialWeightsAggregator(noise_variance=0)
    with pytest.raises(ValueError, match="at most 26 features, but there are 27"):
        ExponentialWeightsAggregator(sampler="exact").fit(*linear_data(99, np.zeros(27)))
