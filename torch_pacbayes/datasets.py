"""Simulated regression problems whose truth is known.

Each function returns a `Simulation`. It draws from a generator of its own, so the same arguments
give the same rows. The training rows are drawn first, and do not depend on the number of test rows.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from ._support.hardware import require_memory
from ._support.messages import check_count, check_number

__all__ = ["Simulation", "friedman", "sparse_linear"]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Training rows and test rows from one distribution, as float64 tensors."""

    x: Tensor
    """The training inputs, shaped (n, p)."""
    y: Tensor
    """The training targets, shaped (n,)."""
    x_test: Tensor
    """The test inputs, shaped (num_test_samples, p)."""
    y_test: Tensor
    """The test targets, shaped (num_test_samples,)."""
    signal_test: Tensor
    """E[y | x] on the test rows, against which to take an excess risk."""
    coefficients: Tensor | None = None
    """The true θ, shaped (p,), if the signal is linear."""


def sparse_linear(
    num_samples: int,
    num_features: int,
    sparsity: int,
    *,
    noise_std: float = 1.0,
    correlation: float = 0.0,
    num_test_samples: int = 1000,
    seed: int = 0,
) -> Simulation:
    """Simulate y = xᵀθ + noise, with a sparse θ and standard normal columns.

    Args:
        num_samples: n, the number of training rows.
        num_features: p, the number of columns.
        sparsity: The number of entries of θ that are ±1. The rest are 0.
        noise_std: The standard deviation of the Gaussian noise.
        correlation: ρ. Columns i and j correlate by ρ^|i − j|.
        num_test_samples: The number of further rows to test on.
        seed: Seeds the simulation's own generator.
    """
    check_count("num_features", num_features, least=1)
    check_count("sparsity", sparsity, least=0)
    if sparsity > num_features:
        raise ValueError(f"sparsity must be at most num_features ({num_features}), not {sparsity}.")
    if not isinstance(correlation, Real) or not -1 < float(correlation) < 1:
        raise ValueError(f"correlation must lie strictly between -1 and 1, not {correlation!r}.")
    generator = _checked_generator(num_samples, num_test_samples, num_features, noise_std, seed)
    coefficients = np.zeros(num_features)
    support = generator.choice(num_features, sparsity, replace=False)
    coefficients[support] = generator.choice([-1.0, 1.0], sparsity)

    def draw(num_rows: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw x, y and the signal. The columns of x are a stationary AR(1) process."""
        columns = generator.standard_normal((num_features, num_rows))
        for j in range(1, num_features):
            columns[j] = correlation * columns[j - 1] + (1 - correlation**2) ** 0.5 * columns[j]
        return _observed(columns.T, columns.T @ coefficients, noise_std, generator)

    x, y, _ = draw(num_samples)
    return Simulation(x, y, *draw(num_test_samples), torch.from_numpy(coefficients))


def friedman(
    num_samples: int,
    num_features: int = 10,
    *,
    noise_std: float = 1.0,
    num_test_samples: int = 1000,
    seed: int = 0,
) -> Simulation:
    """Simulate y = 10·sin(πx₀x₁) + 20(x₂ − ½)² + 10x₃ + 5x₄ + noise, with x uniform in [0, 1]ᵖ.

    The signal is not linear, so the result has no `coefficients`.

    Args:
        num_samples: n, the number of training rows.
        num_features: p, the number of columns. The signal depends on the first five alone.
        noise_std: The standard deviation of the Gaussian noise.
        num_test_samples: The number of further rows to test on.
        seed: Seeds the simulation's own generator.
    """
    check_count("num_features", num_features, least=5)
    generator = _checked_generator(num_samples, num_test_samples, num_features, noise_std, seed)

    def draw(num_rows: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw x, y and the signal."""
        x = generator.random((num_rows, num_features))
        a, b, c, d, e = x.T[:5]
        signal = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
        return _observed(x, signal, noise_std, generator)

    x, y, _ = draw(num_samples)
    return Simulation(x, y, *draw(num_test_samples))


def _checked_generator(
    num_samples: int, num_test_samples: int, num_features: int, noise_std: float, seed: int
) -> np.random.Generator:
    """Refuse bad arguments, and a simulation too large for the memory. Return its generator."""
    check_count("num_samples", num_samples, least=2)
    check_count("num_test_samples", num_test_samples, least=0)
    check_number("noise_std", noise_std, allow_zero=True)
    check_count("seed", seed, least=0)
    require_memory(
        16 * (int(num_samples) + int(num_test_samples)) * int(num_features),  # x twice, in bytes
        torch.device("cpu"),
        f"Simulating {num_samples} + {num_test_samples} rows of {num_features} columns",
        "Lower num_samples or num_features.",
    )
    return np.random.default_rng(seed)


def _observed(
    x: np.ndarray, signal: np.ndarray, noise_std: float, generator: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Add Gaussian noise to `signal` (n,) to make y. Return x, y and the signal as tensors."""
    y = signal + noise_std * generator.standard_normal(len(x))
    return torch.from_numpy(x), torch.from_numpy(y), torch.from_numpy(signal)
