"""The step that `loss` takes: its update rule, and the ball of `radius="auto"`."""

import pytest
import torch

from torch_pacbayes import GibbsLinear

from .problems import linear_data


class SlowHead:
    """The update rule in docs/layer.md, written out for one chain and one row at a time."""

    def __init__(self, p, t, n, likelihood, radius="auto", inverse_temperature="auto", bias=True):
        self.p, self.t, self.n, self.classifies = p, t, n, likelihood != "gaussian"
        self.radius, self.inverse_temperature, self.has_bias = radius, inverse_temperature, bias
        self.theta, self.q = torch.zeros(4, t, p).double(), torch.zeros(4, t).double()
        self.x_mean, self.x_variance, self.y_mean, self.y_variance = 0, 0, 0, 0
        self.bias = torch.zeros(t).double()
        self.num_steps = 0

    def running(self, old, new):
        momentum = max(0.1, 1 / self.num_steps)
        return (1 - momentum) * old + momentum * new

    def step(self, x, y, w):
        """Move the chains, and return the batch's loss under their mean from before."""
        self.num_steps += 1
        m, p, t, n = len(x), self.p, self.t, self.n

        def mean(rows):
            return sum(w[i] * rows[i] for i in range(m)) / w.sum()

        x_center = mean(x) if self.has_bias else torch.zeros(p).double()
        self.x_mean = self.running(self.x_mean, x_center)
        self.x_variance = self.running(self.x_variance, mean((x - x_center) ** 2))
        self.x_scale = (self.x_variance + 0.01 * self.x_variance.mean()).sqrt()
        epsilon = min(1, m / 128) / p
        if self.classifies:
            epsilon *= 2 if t == 2 else 4
            features = (x - self.x_mean) / self.x_scale
            u = torch.eye(max(2, t)).double()[y]
            chances = [self.chances(features @ theta.T + self.bias) for theta in self.theta]
            errors = [(u - each)[:, -t:] for each in chances]
            before = self.chances(features @ self.theta.mean(0).T + self.bias)
            losses = -(u * before.log()).sum(1)
            if self.has_bias:
                self.bias = self.bias + 2 * min(1, m / 128) * mean(sum(errors) / 4)
        else:
            y_center = mean(y) if self.has_bias else torch.zeros(t).double()
            self.y_mean = self.running(self.y_mean, y_center)
            self.y_variance = self.running(self.y_variance, mean((y - y_center) ** 2))
            features, u = (x - x_center) / self.x_scale, (y - y_center) / self.y_variance.sqrt()
            errors = [u - features @ theta.T for theta in self.theta]
            losses = ((sum(errors) / 4) ** 2 * self.y_variance).mean(1)

        # At seed 0, the noise of a step is seeded by the number of steps before it.
        generator = torch.Generator().manual_seed(self.num_steps - 1)
        xi = torch.randn(2, t, p, generator=generator, dtype=torch.float64)
        for chain, noise in enumerate([xi[0], xi[1], -xi[0], -xi[1]]):
            for k in range(t):
                e = errors[chain][:, k]
                if self.inverse_temperature != "auto":
                    q = n / self.inverse_temperature / (1 if self.classifies else 2)
                else:
                    q = 1 if self.classifies else float(self.running(self.q[chain, k], mean(e**2)))
                drift = epsilon * mean(features * e[:, None])
                moved = self.theta[chain, k] + drift + (2 * epsilon * q / n) ** 0.5 * noise[k]
                self.theta[chain, k] = self.project(moved, epsilon, q, m, x.requires_grad)
                self.q[chain, k] = q
        return (w * losses).mean()

    def chances(self, logits):
        if self.t == 1:
            return torch.cat([1 - logits.sigmoid(), logits.sigmoid()], dim=1)
        return logits.softmax(1)

    def project(self, theta, epsilon, q, m, trains_features):
        radius, correlation, tail = (4, 0.003, 3) if self.classifies else (2, 0.03, 1)
        radius = radius if self.radius == "auto" else self.radius
        sizes = theta.abs().tolist()
        if sum(sizes) <= radius:
            return theta
        low, cut = 0, max(sizes)
        for _ in range(60):  # bisect for the soft threshold that lands on the ball
            middle = (low + cut) / 2
            is_outside = sum(max(0, size - middle) for size in sizes) > radius
            low, cut = (middle, cut) if is_outside else (low, middle)
        if self.radius == "auto" and trains_features:
            epochs = self.num_steps * m / self.n
            cut = min(cut, correlation * min(1, epochs / 100) * epsilon * q**0.5)
        elif self.radius == "auto":
            cut = min(cut, epsilon * q * (self.p + tail) / (self.n * sum(sizes)))
        return theta.sign() * (theta.abs() - cut).clamp_min(0)

    def predict(self, x):
        outputs = (x - self.x_mean) / self.x_scale @ self.theta.mean(0).T
        if self.classifies:
            return outputs + self.bias
        return outputs * self.y_variance.sqrt() + self.y_mean


@pytest.mark.parametrize(
    ("likelihood", "num_outputs"),
    [("gaussian", 2), ("bernoulli", 1), ("categorical", 2), ("categorical", 3)],
)
@pytest.mark.parametrize(
    ("settings", "trains_features", "is_weighted"),
    [
        ({}, True, True),
        ({}, False, False),
        ({"radius": 0.5, "bias": False}, True, True),
        ({"inverse_temperature": 3.0}, False, True),
    ],
    ids=["trained", "frozen", "hard ball without bias", "given temperature"],
)
def test_the_step_follows_the_documented_rule(
    likelihood, num_outputs, settings, trains_features, is_weighted
):
    # With n this small, the noise carries the chains out of the automatic ball in a few steps.
    p, n = 6, 1
    x, noisy = linear_data(320, [2.0, -1.0, 0.0, 0.0, 1.0, 0.0])
    x = 3 + x * torch.linspace(0.5, 2, p)
    y = torch.stack([5 + noisy, x[:, 3].sin()], dim=1)
    if likelihood != "gaussian":
        y = noisy.argsort().argsort() * max(2, num_outputs) // len(x)
    weights = 0.5 + torch.arange(320.0).double() % 3 if is_weighted else torch.ones(320).double()
    head = GibbsLinear(p, num_outputs, likelihood=likelihood, **settings)
    slow = SlowHead(p, num_outputs, n, likelihood, **settings)
    largest_norm = 0
    # One batch is longer than 128 rows, and the steps outlast the equal average of the first ten.
    for rows in torch.arange(320).split([140] + [15] * 12):
        features = x[rows].requires_grad_(trains_features)
        loss = head.loss(features, y[rows], n, weights[rows] if is_weighted else None)
        with torch.no_grad():
            assert loss.item() == pytest.approx(slow.step(features, y[rows], weights[rows]).item())
        torch.testing.assert_close(head.head_coefficients, slow.theta)
        torch.testing.assert_close(head.head_noise_variance, slow.q)
        torch.testing.assert_close(head(x), slow.predict(x))
        largest_norm = max(largest_norm, slow.theta.abs().sum(2).max())
    assert largest_norm > 0.99 * settings.get("radius", 4 if slow.classifies else 2)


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
