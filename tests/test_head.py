"""The step that `loss` takes: its update rule, and the ball of `radius="auto"`."""

import pytest
import torch

from torch_pacbayes import GibbsLinear

from .problems import linear_data


def error_after_training(features, y, **settings):
    head = GibbsLinear(features.shape[1], **settings)
    for _ in range(1500):
        head.loss(features, y, num_data=len(y))
    return float((head(features.detach())[:, 0] - y).square().mean())


@pytest.mark.slow
@pytest.mark.parametrize("trains_body", [False, True])
def test_the_automatic_ball_gives_way_to_many_strong_effects(trains_body):
    x, y = linear_data(1000, torch.ones(64).numpy(), noise=2.0)  # ‖θ‖₁ is near 8, standardized
    least = float((y - x @ torch.linalg.lstsq(x, y[:, None]).solution[:, 0]).square().mean())
    x.requires_grad_(trains_body)
    assert error_after_training(x, y) < 1.1 * least
    assert error_after_training(x, y, radius=4.0) > 3 * least


@pytest.mark.parametrize("trains_body", [False, True])
def test_outside_the_automatic_ball_the_head_is_a_soft_threshold(trains_body):
    x, y = linear_data(1000, torch.ones(16).numpy(), noise=2.0)
    x = torch.linalg.qr(x - x.mean(0)).Q * 1000**0.5
    y = (y - y.mean()) / y.std(correction=0)
    head = GibbsLinear(16)
    for _ in range(300):
        head.loss(x.requires_grad_(trains_body), y, num_data=1000)
    x, theta, q = x.detach(), head.weight[0].double(), float(head.head_noise_variance.mean())
    # The step divides each feature by √1.01, for the floor under its variance.
    norm = float(theta.abs().sum()) * 1.01**0.5
    penalty = 0.03 * q**0.5 if trains_body else q * 17 / (1000 * norm)
    taken_off = float(((x.T @ y / 1000).abs() - theta.abs()).mean())
    assert norm > 3
    assert taken_off == pytest.approx(penalty * 1.01**0.5, rel=0.05)
