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


def classes(x, labels, num_outputs, radius="auto", spike_scale="auto", count=400_000, counts=1.0):
    """A classifier on standardized `x`, by the manual. The draws are (N, outputs, p).

    Only the intercepts are not drawn from their prior, which is too wide, but from a narrower law.
    Returns the draws, and a function from rows to their probabilities (N, rows·classes).
    """
    generator, (n, p), shape = np.random.default_rng(0), x.shape, (count, num_outputs, 1)
    radii = 4 * generator.random(shape) ** (-1 / 3) if radius == "auto" else radius
    slab = radii * prior_draws(generator, count * num_outputs, p, p).reshape(count, -1, p)
    if spike_scale == "auto":
        ladder = 0.1 * 10 ** (np.arange(19) / 4)
        odds = np.maximum(1, ladder / 30) ** -1.5
        variances = generator.choice([0, *ladder], count, p=[0.5, *odds / odds.sum() / 2])
        spike_scale = np.sqrt(variances / p)[:, None, None]
    theta = slab + spike_scale * generator.standard_normal(slab.shape)
    intercept, log_weights = 3 * generator.standard_t(3, shape), np.zeros(count)
    if num_outputs > 1:  # whose common part changes nothing, and so is drawn from its prior
        white = generator.standard_normal(shape)
        white -= white.mean(1, keepdims=True)
        intercept, log_weights = 2 * white, (white**2).sum((1, 2)) / 2
    else:
        log_weights += 2 * np.log1p(intercept[:, 0, 0] ** 2 / 27)
    log_weights -= (intercept**2).sum((1, 2)) / 200

    def log_probabilities(rows):
        logits = intercept + theta @ rows.T
        logits = np.concatenate([0 * logits, logits], 1) if num_outputs == 1 else logits
        logits -= logits.max(1, keepdims=True)
        return logits - np.log(np.exp(logits).sum(1, keepdims=True))

    log_weights += (log_probabilities(x)[:, labels, np.arange(n)] * counts).sum(1)
    draws = Weighted(slab, theta, normalised(log_weights))
    return draws, lambda rows: np.exp(log_probabilities(rows)).swapaxes(1, 2).reshape(count, -1)
