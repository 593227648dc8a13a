"""The Gibbs posterior by quadrature and by importance sampling, in NumPy, on the raw rows.

It shares no code with the package, and the importance samplers share no shortcut: they draw the
spike, the noise and the radius, and do not integrate them out.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np


@dataclass
class Weighted:
    slab: np.ndarray
    theta: np.ndarray
    weights: np.ndarray

    def expect(self, values):
        """The mean of `values` (N, q), and its standard error."""
        mean = self.weights @ values
        return mean, np.sqrt(self.weights**2 @ (values - mean) ** 2)

    def quantile(self, values, level):
        order = np.argsort(values)
        return values[order][np.searchsorted(np.cumsum(self.weights[order]), level)]


def prior_draws(generator, count, num_features, max_size, size_ratio=0.5):
    """Draws from the paper's prior with radius 1."""
    weights = size_ratio ** np.arange(max_size + 1)
    size = generator.choice(max_size + 1, count, p=weights / weights.sum())
    active = generator.random((count, num_features)).argsort(1) < size[:, None]
    # k exponentials over their sum with one more are uniform in the simplex.
    gaps = generator.exponential(size=active.shape) * active
    total = gaps.sum(1, keepdims=True) + generator.exponential(size=(count, 1))
    return generator.choice([-1, 1], active.shape) * gaps / total


def normalised(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


@cache
def prior_nodes(p, max_size, num_nodes=16):
    """Gauss-Legendre on the simplex in each orthant of each support, with α = ½ and radius 1."""
    nodes, node_weights = np.polynomial.legendre.leggauss(num_nodes)
    thetas, log_weights = [], []
    for k in range(max_size + 1):
        grid = np.array(list(itertools.product(range(num_nodes), repeat=k)), int)
        shares = (nodes[grid] + 1) / 2
        # Each coordinate takes a share of the room that the earlier ones left.
        rooms = np.cumprod(1 - shares, axis=1) / (1 - shares)
        volumes = np.prod(rooms * node_weights[grid] / 2, axis=1)
        density = 0.5**k / math.comb(p, k) * math.factorial(k) / 2**k
        for support in itertools.combinations(range(p), k):
            for signs in itertools.product([-1, 1], repeat=k):
                theta = np.zeros((len(grid), p))
                theta[:, support] = rooms * shares * signs
                thetas.append(theta)
                log_weights.append(np.log(density * volumes))
    return np.concatenate(thetas), np.concatenate(log_weights)


def quadrature(x, y, inverse_temperature, radius, spike_scale=0.0):
    """The posterior on `prior_nodes`. With a spike, `theta` is its mean given the slab."""
    x, y = np.asarray(x), np.asarray(y)
    nodes, log_prior = prior_nodes(x.shape[1], min(x.shape))
    slab = radius * nodes
    residual = y - slab @ x.T
    weighted = residual @ np.linalg.inv(np.eye(len(x)) + spike_scale**2 * x @ x.T)
    risk = np.mean(residual * weighted, axis=1)
    theta = slab + spike_scale**2 * weighted @ x
    return Weighted(slab, theta, normalised(log_prior - inverse_temperature * risk))


def gibbs(x, y, inverse_temperature, radius, spike_scale=0.0, count=1_000_000):
    x, y, generator = np.asarray(x), np.asarray(y), np.random.default_rng(0)
    slab = radius * prior_draws(generator, count, x.shape[1], min(x.shape))
    spike_std = spike_scale * np.sqrt(len(x) / (2 * inverse_temperature))
    theta = slab + spike_std * generator.standard_normal(slab.shape)
    risk = np.mean((y - theta @ x.T) ** 2, axis=1)
    return Weighted(slab, theta, normalised(-inverse_temperature * risk))


def gibbs_with_learned_settings(x, y, least_radius, spike_variances, count=1_000_000):
    """With R ~ Pareto(1, least_radius), log β uniform, and τ² one of `spike_variances`.

    Returns the weighted draws and their β.
    """
    x, y, generator = np.asarray(x), np.asarray(y), np.random.default_rng(0)
    radius = least_radius / generator.random((count, 1))
    slab = radius * prior_draws(generator, count, x.shape[1], min(x.shape))
    precision = np.exp(generator.uniform(-2.5, 3.5, count))
    spike_std = np.sqrt(generator.choice(spike_variances, count) / precision)
    theta = slab + spike_std[:, None] * generator.standard_normal(slab.shape)
    error = np.sum((y - theta @ x.T) ** 2, axis=1)
    log_likelihood = len(x) / 2 * np.log(precision) - precision * error / 2
    return Weighted(slab, theta, normalised(log_likelihood)), precision


def robust(x, y, radius, spike_scale, count=400_000):
    """The robust model with an intercept, where every row's κ is summed over and all else drawn.

    The flat priors of log β and the intercept cannot be drawn from, so those two come from wide
    normals and are reweighted. Returns the draws, their β, and each row's P(κ > 0) under each.
    """
    generator, powers = np.random.default_rng(0), np.array([1, 2, 3, 4, 7, 10, 13, 16, 19, 22])
    odds, variances = np.array([8, 4, 2, 1, *8.0 ** -np.arange(1, 7)]), 1 + 9.0**powers
    x, y = np.asarray(x) - np.asarray(x).mean(0), np.asarray(y)
    slab = radius(generator, count) * prior_draws(generator, count, x.shape[1], x.shape[1])
    first, second = generator.standard_normal((2, count))
    precision, intercept = np.exp(1.2 * first - 1.1), np.median(y) + 0.7 * second
    spike = spike_scale * generator.standard_normal(slab.shape) / np.sqrt(precision[:, None])
    share = generator.beta(1, 19, (count, 1))

    halves = -precision[:, None] * (y - intercept[:, None] - (slab + spike) @ x.T) ** 2 / 2
    rungs = zip(odds / odds.sum(), variances, strict=True)
    outlying = share * sum(each * np.exp(halves / v) / np.sqrt(v) for each, v in rungs)
    density = outlying + (1 - share) * np.exp(halves)
    log_likelihood = np.log(density).sum(1) + len(y) / 2 * np.log(precision)
    weights = normalised(log_likelihood + (first**2 + second**2) / 2)
    return Weighted(slab, slab + spike, weights), precision, outlying / density


@dataclass
class WeightedClasses(Weighted):
    """A classifier's draws, whose coefficients are (N, outputs, p)."""

    intercept: np.ndarray  # (N, outputs, 1)
    added: np.ndarray  # (N,) the variance h that the spike adds to a logit

    def log_probabilities(self, rows):
        """Each draw's, as (N, classes, rows)."""
        logits = self.intercept + self.theta @ rows.T
        logits = np.concatenate([0 * logits, logits], 1) if logits.shape[1] == 1 else logits
        logits -= logits.max(1, keepdims=True)
        return logits - np.log(np.exp(logits).sum(1, keepdims=True))


def classes(x, labels, num_outputs, radius="auto", spike="auto", counts=1.0, max_size=3):
    """A classifier on standardized `x`, with the priors that the manual gives.

    `spike` is h, if that is fixed. The intercepts' prior is too wide to draw from, so they come
    from a narrower law and are reweighted.
    """
    generator, (n, p), count = np.random.default_rng(0), x.shape, 300_000
    d = max(1, num_outputs - 1)
    # Orthonormal directions in which a softmax's logits sum to zero.
    axes = np.linalg.svd(np.eye(num_outputs) - (num_outputs > 1) / num_outputs)[0][:, :d]
    odds = 0.5 ** np.arange(max_size + 1)
    size = generator.choice(max_size + 1, count, p=odds / odds.sum())
    active = generator.random((count, p)).argsort(1) < size[:, None]
    # In the ball Σ‖s_j‖₂ ≤ 1, the norms are Dirichlet(d, …, d, 1), and the directions uniform.
    norms = generator.gamma(d, size=(count, p)) * active
    norms /= norms.sum(1, keepdims=True) + generator.exponential(size=(count, 1))
    directions = generator.standard_normal((count, d, p))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # R comes from Pareto(1), and not Pareto(3): separable classes favour large ones.
    stretch = 1 / generator.random(count) if radius == "auto" else np.ones(count)
    radii = 4 * stretch if radius == "auto" else radius * stretch
    slab = axes @ (directions * (radii[:, None] * norms)[:, None])

    flat = math.log(30 / 1e-4)
    logs = generator.random(count) * (flat + 1 / 1.5)
    logs = np.where(logs < flat, logs, flat + generator.exponential(1 / 1.5, count))
    added = 1e-4 * np.exp(logs) if spike == "auto" else np.full(count, float(spike))
    theta = slab + np.sqrt(added / p)[:, None, None] * (axes @ generator.normal(size=(count, d, p)))

    own = 2 * generator.standard_t(3, (count, d, 1))
    log_weights = (2 * np.log1p(own**2 / 12) - own**2 / 200).sum((1, 2)) - 2 * np.log(stretch)
    draws = WeightedClasses(slab, theta, None, axes @ own, added)
    fits = draws.log_probabilities(x)[:, labels, np.arange(n)]
    draws.weights = normalised(log_weights + (fits * counts).sum(1))
    return draws
