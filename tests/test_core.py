"""The model's parts, each against a slow and obvious formula."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torch_pacbayes import functional

from .internals import SubsetPrior, distributions, make_design, make_target
from .problems import linear_data


def test_the_prior_sums_to_one_over_subsets():
    sizes = torch.arange(8, dtype=torch.float64)
    counts = torch.tensor([math.comb(7, k) for k in range(8)])
    by_size = SubsetPrior(7, 4, 0.3).log_subset(sizes).exp() * counts
    expected = np.append(0.3 ** np.arange(5), [0, 0, 0])
    np.testing.assert_allclose(by_size, expected / expected.sum())


def test_the_birth_ratio_is_the_ratio_of_densities():
    prior, sizes = SubsetPrior(7, 4, 0.3), torch.arange(6, dtype=torch.float64)
    densities = prior.log_slab(sizes, torch.tensor(1.5, dtype=torch.float64)).exp()
    torch.testing.assert_close(prior.birth_ratio(sizes[:-1]), 3 * densities[1:] / densities[:-1])


@pytest.mark.parametrize("radius", [0.0, 0.1, 3.0, 100.0])
def test_the_projection_is_the_nearest_point_of_the_ball(radius):
    x = linear_data(50, np.zeros(7))[0]
    projected = functional.project_l1_ball(x, radius)
    assert (projected.abs().sum(1) <= radius + 1e-12).all()
    # No vertex of the ball, and so no point of it, is at an acute angle with x − P(x).
    away = x - projected
    assert (radius * away.abs().amax(1) <= (away * projected).sum(1) + 1e-12).all()


def test_the_projection_is_differentiable_and_keeps_the_dtype():
    x = linear_data(4, np.zeros(5))[0].requires_grad_()
    for radius in (1.0, 50.0):
        assert torch.autograd.gradcheck(functional.project_l1_ball, (x, radius))
    assert functional.project_l1_ball(x.float(), 1.0).dtype == torch.float32
    assert functional.project_l1_ball([3, -1], 1).tolist() == [1, 0]
    with pytest.raises(ValueError, match="radius must be"):
        functional.project_l1_ball(x, -1.0)


@pytest.mark.parametrize("center", [0.0, -1.5, 8.0, -60.0, 3000.0])
@pytest.mark.parametrize("half_width", [1e-4, 1.0, 20.0])
def test_the_truncated_normal_matches_scipy(center, half_width):
    levels = torch.linspace(0.01, 0.99, 9, dtype=torch.float64)
    arguments = torch.tensor([center, half_width], dtype=torch.float64)
    law = stats.truncnorm(-half_width - center, half_width - center, loc=center)
    values = distributions.truncated_normal(*arguments, levels)
    np.testing.assert_allclose(law.cdf(values), levels, atol=1e-3)
    log_mass = stats.norm.logpdf(0, center) - law.logpdf(0)
    assert float(distributions.log_normal_mass(*arguments)) == pytest.approx(log_mass, abs=1e-6)


def test_gamma_draws_are_right_repeatable_and_leave_the_global_stream():
    before = torch.get_rng_state()
    shape = torch.full((5000,), 2.5, dtype=torch.float64)
    first, again = (distributions.gamma(torch.Generator().manual_seed(0), shape) for _ in range(2))
    assert torch.equal(first, again)
    assert torch.equal(before, torch.get_rng_state())
    assert stats.kstest(first, stats.gamma(2.5).cdf).pvalue > 0.001


def test_categorical_draws_follow_their_weights():
    weights = torch.tensor([0.0, 0.2, 0.0, 0.8, 0.0])
    draws = distributions.categorical(
        torch.Generator().manual_seed(0), weights.log().repeat(9000, 1)
    )
    shares = draws[:, 0].bincount(minlength=5) / 9000
    assert ((shares - weights).abs() <= 4 * (weights * (1 - weights) / 9000).sqrt()).all()


@pytest.mark.parametrize("shape", [(9000, 4), (6, 11)])
@pytest.mark.parametrize("center", [True, False])
def test_compression_keeps_the_gram_matrix(shape, center):
    x, y = linear_data(shape[0], np.ones(shape[1]))
    rows = torch.cat([x, y[:, None]], dim=1)[y.argsort()] + 5
    batches = [(part[:, :-1], part[:, -1:]) for part in rows.split(shape[0] // 3)]
    design = make_design(batches, None, center=center, standardize=True)
    rows = rows - center * rows.mean(0)
    rows = rows / rows.square().mean(0).sqrt()
    compressed = torch.cat([design.compressed.columns[:-1], design.compressed.y])
    assert compressed.shape[1] <= min(shape[0], shape[1] + 2)
    torch.testing.assert_close(compressed @ compressed.T, rows.T @ rows)


@pytest.mark.parametrize("shape", [(12, 4), (4, 9)])
def test_row_weights_integrate_the_spike_out(shape):
    x, y = linear_data(shape[0], np.ones(shape[1]))
    risk = make_target(x, y, spike_scale=0.7).risk
    covariance = torch.eye(len(x)) + 0.49 * x @ x.T
    index, slab = torch.tensor([[2, shape[1]]]), torch.tensor([[0.5, 0.0]], dtype=torch.float64)
    residual = y - 0.5 * x[:, 2]
    error = risk.squared_error(risk.residual(index, slab), torch.tensor([1]))
    torch.testing.assert_close(error[0], residual @ torch.linalg.solve(covariance, residual))
    torch.testing.assert_close(risk.half_log_determinants[1], -covariance.logdet() / 2)


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=12), st.floats(0, 1e6))
def test_any_projection_is_the_nearest_point_of_the_ball(values, radius):
    """It is, if no vertex of the ball makes an acute angle with the way back to x."""
    x = torch.tensor(values, dtype=torch.float64)
    point, size = functional.project_l1_ball(x, radius), float(x.abs().sum()) + radius + 1e-100
    assert point.abs().sum() <= radius + 1e-12 * size
    assert radius * (x - point).abs().max() - (x - point) @ point <= 1e-12 * size**2
