"""The Gibbs posterior by importance sampling from the prior, in NumPy, on the raw rows.

It shares no code and no shortcut with the package: the spike, the noise and the radius are drawn,
and not integrated out.
"""

from dataclasses import dataclass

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
