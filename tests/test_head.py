"""The step that `loss` takes: its update rule, and the ball of `radius="auto"`."""

import copy
import math

import pytest
import torch
from torch.nn.functional import cross_entropy

from torch_pacbayes import GibbsLinear

from .problems import linear_data


class SlowHead:
    """The update rules in docs/layer.md, written out for one chain and one row at a time."""

    def __init__(self, p, t, n, likelihood, radius="auto", inverse_temperature="auto", bias=True):
        self.p, self.t, self.n, self.classifies = p, t, n, likelihood != "gaussian"
        self.radius, self.inverse_temperature, self.has_bias = radius, inverse_temperature, bias
        chains = 1 if self.classifies else 4
        self.theta, self.q = torch.zeros(chains, t, p).double(), torch.zeros(chains, t).double()
        self.x_mean, self.x_variance, self.y_mean, self.y_variance, self.error = 0, 0, 0, 0, 0
        self.bias = torch.zeros(t).double()
        self.num_steps = 0

    def running(self, old, new, weight=0.1):
        momentum = weight / (1 - (1 - weight) ** self.num_steps)
        return (1 - momentum) * old + momentum * new

    def step(self, x, y, w):
        """Move the chains, and return the batch's loss under their mean from before."""
        self.num_steps += 1

        def mean(rows):
            return sum(w[i] * rows[i] for i in range(len(x))) / w.sum()

        x_center = mean(x) if self.has_bias else torch.zeros(self.p).double()
        self.x_mean = self.running(self.x_mean, x_center)
        self.x_variance = self.running(self.x_variance, mean((x - x_center) ** 2))
        self.x_scale = (self.x_variance + 0.01 * self.x_variance.mean()).sqrt()
        if self.classifies:
            return (w * self.classify((x - self.x_mean) / self.x_scale, y, mean)).mean()
        return (w * self.regress((x - x_center) / self.x_scale, y, mean, x.requires_grad)).mean()

    def classify(self, features, y, mean):
        fullness, logits = min(1, len(y) / 128), features @ self.theta[0].T + self.bias
        chances = (
            torch.cat([0 * logits, logits], dim=1).softmax(1) if self.t == 1 else logits.softmax(1)
        )
        u = torch.eye(max(2, self.t)).double()[y]
        errors = (u - chances)[:, -self.t :]
        self.error = self.running(self.error, mean(errors.abs()), 0.02 * fullness)
        self.bias = self.bias + self.has_bias * 2 * fullness * mean(errors)
        epsilon = fullness / self.p * (2 if self.t == 2 else 4)
        power = self.n if self.inverse_temperature == "auto" else self.inverse_temperature
        most = min(100, 3 * max(2, self.t))
        pull = min(self.p / (200 * power), 1 / (most * epsilon))
        for k, theta in enumerate(self.theta[0]):
            gain = min(most, max(1, most * 0.001 / fullness**0.8 / self.error[k]))
            moved = theta + gain * epsilon * (mean(features * errors[:, k, None]) - pull * theta)
            self.theta[0, k] = moved if self.radius == "auto" else self.project(moved)
        return -(u * chances.log()).sum(1)

    def regress(self, features, y, mean, trains_features):
        m, p, t, n = len(y), self.p, self.t, self.n
        y_center = mean(y) if self.has_bias else torch.zeros(t).double()
        self.y_mean = self.running(self.y_mean, y_center)
        self.y_variance = self.running(self.y_variance, mean((y - y_center) ** 2))
        errors = [
            (y - y_center) / self.y_variance.sqrt() - features @ each.T for each in self.theta
        ]
        epsilon, multiples = min(1, m / 128) / p, torch.arange(1.0, 2 * t * p + 1).double()
        xi = 2**0.5 * (multiples * 1e4 * math.sin(self.num_steps)).cos().view(2, t, p)  # at seed 0
        for chain, noise in enumerate([xi[0], xi[1], -xi[0], -xi[1]]):
            for k in range(t):
                e = errors[chain][:, k]
                q = float(self.running(self.q[chain, k], mean(e**2)))
                q = q if self.inverse_temperature == "auto" else n / self.inverse_temperature / 2
                drift = epsilon * mean(features * e[:, None])
                moved = self.theta[chain, k] + drift + (2 * epsilon * q / n) ** 0.5 * noise[k]
                norm = float(moved.abs().sum())
                most = 0.03 * min(1, self.num_steps * m / n / 100) * epsilon * q**0.5
                most = most if trains_features else epsilon * q * (p + 1) / (n * norm)
                soft = self.shrunk(moved, min(most, max(0, norm - 2) / p))
                self.theta[chain, k] = soft if self.radius == "auto" else self.project(moved)
                self.q[chain, k] = q
        return ((sum(errors) / 4) ** 2 * self.y_variance).mean(1)

    def shrunk(self, theta, cut):
        return theta.sign() * (theta.abs() - cut).clamp_min(0)

    def project(self, theta):
        low, cut = 0, float(theta.abs().max())
        for _ in range(60):  # bisect for the soft threshold that lands on the ball
            middle = (low + cut) / 2
            is_outside = self.shrunk(theta, middle).abs().sum() > self.radius
            low, cut = (middle, cut) if is_outside else (low, middle)
        return self.shrunk(theta, cut)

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
        ({"radius": 0.1, "bias": False}, True, True),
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
    assert largest_norm > 0.99 * settings.get("radius", 0.1 if slow.classifies else 2)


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


def blobs(shares):
    y = torch.multinomial(shares, 8000, replacement=True)
    return torch.randn(len(shares), 24)[y] + 0.9 * torch.randn(8000, 24), y


@pytest.mark.slow
@pytest.mark.parametrize(
    "shares", [torch.ones(100), 1 / torch.arange(1.0, 301)], ids=["even", "zipf"]
)
def test_many_classes_train_as_well_as_under_a_linear_head(shares):
    (x, y), found = blobs(shares), []
    for head in (
        GibbsLinear(64, len(shares), likelihood="categorical"),
        torch.nn.Linear(64, len(shares)),
    ):
        torch.manual_seed(1)
        body = torch.nn.Sequential(torch.nn.Linear(24, 64), torch.nn.GELU())
        optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], 3e-3)
        for rows in torch.randint(6000, (600, 128)):
            features, is_ours = body(x[rows]), isinstance(head, GibbsLinear)
            optimizer.zero_grad()
            (
                head.loss(features, y[rows], 6000)
                if is_ours
                else cross_entropy(head(features), y[rows])
            ).backward()
            optimizer.step()
        found.append(cross_entropy(head(body(x[6000:])), y[6000:]).item())
    assert found[0] < 1.03 * found[1]


def test_a_class_that_no_batch_holds_becomes_unlikely():
    (x, y), head = blobs(torch.tensor([1.0, 1, 0, 1])), GibbsLinear(24, 4, likelihood="categorical")
    for rows in torch.randint(8000, (300, 64)):
        head.loss(x[rows], y[rows], 8000)
    chances = head.predict_proba(x)
    assert chances[:, 2].mean() < 0.003 and (chances.argmax(1) == y).double().mean() > 0.97


def test_a_large_heads_loss_has_the_derivatives_of_its_own_predictions():
    """Its logits are computed only once, outside autograd."""
    head, y = GibbsLinear(64, 400, likelihood="categorical"), torch.randint(400, (128,))
    x = torch.randn(128, 64).double().requires_grad_()
    head.loss(x, y, 128)  # the same batch again leaves the moments as they are

    def derivatives(loss):
        (slopes,) = torch.autograd.grad(loss, x, create_graph=True)
        return loss, slopes, torch.autograd.grad(slopes.square().sum(), x)

    expected, twin = derivatives(cross_entropy(head(x), y)), copy.deepcopy(head)
    torch.testing.assert_close(derivatives(head.loss(x, y, 128)), expected)
    torch.testing.assert_close(torch.func.grad(twin.loss)(x.detach(), y, 128), expected[1])


def test_the_noise_is_white():
    head, steps = GibbsLinear(8, inverse_temperature=0.5, radius=1e9), []
    for _ in range(2000):  # constant features have no gradient, which leaves only the noise
        before = head.head_coefficients.clone()
        head.loss(torch.zeros(128, 8), torch.zeros(128), num_data=1)
        steps.append((head.head_coefficients - before)[:2].flatten() / (2 / 8) ** 0.5)
    pairs = torch.cat([torch.stack(steps[1:]), torch.stack(steps[:-1])], dim=1)
    assert (pairs.T @ pairs / len(pairs) - torch.eye(32)).abs().max() < 5 / 2000**0.5
