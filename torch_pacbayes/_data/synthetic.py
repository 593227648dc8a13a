"""Simulated data with a known truth. The test rows are drawn beside the training rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from .._support.checks import check_count, check_number
from .._support.hardware import require_memory
from .split import Rows, Split

_TEST_ROWS = 1000


def sparse_linear(
    num_samples: int,
    num_features: int,
    sparsity: int,
    noise_std: float,
    correlation: float,
    seed: int,
) -> Split:
    """y = xᵀθ + noise, with AR(`correlation`) columns and `sparsity` entries ±1 in θ."""
    check_count("data.num_features", num_features, least=1)
    check_count("data.sparsity", sparsity, least=0)
    if sparsity > num_features:
        raise ValueError(
            f"data.sparsity must be at most data.num_features ({num_features}), but is {sparsity}."
        )
    if not isinstance(correlation, int | float) or not -1 < correlation < 1:
        raise ValueError(
            f"data.correlation must lie strictly between -1 and 1, but got {correlation!r}."
        )
    _check_size(num_samples, num_features)
    generator = np.random.default_rng(seed)
    coefficients = np.zeros(num_features)
    support = generator.choice(num_features, sparsity, replace=False)
    coefficients[support] = generator.choice([-1.0, 1.0], sparsity)

    def draw_inputs(num_rows: int) -> np.ndarray:
        columns = generator.standard_normal((num_features, num_rows))
        for j in range(1, num_features):
            columns[j] = correlation * columns[j - 1] + (1 - correlation**2) ** 0.5 * columns[j]
        return columns.T

    split = _simulate(draw_inputs, lambda x: x @ coefficients, num_samples, noise_std, generator)
    return replace(split, true_coefficients=coefficients)


def friedman(num_samples: int, num_features: int, noise_std: float, seed: int) -> Split:
    """y = 10·sin(πx₀x₁) + 20(x₂ − ½)² + 10x₃ + 5x₄ + noise, with x uniform on the unit cube."""
    check_count("data.num_features", num_features, least=5)
    _check_size(num_samples, num_features)
    generator = np.random.default_rng(seed)

    def truth(x: np.ndarray) -> np.ndarray:
        a, b, c, d, e = x.T[:5]
        return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e

    return _simulate(
        lambda count: generator.random((count, num_features)),
        truth,
        num_samples,
        noise_std,
        generator,
    )


def _check_size(num_samples: int, num_features: int) -> None:
    check_count("data.num_samples", num_samples, least=2)
    require_memory(
        16 * (num_samples + _TEST_ROWS) * num_features,
        torch.device("cpu"),
        f"Simulating {num_samples} + {_TEST_ROWS} rows of {num_features} columns",
        "Lower data.num_samples or data.num_features.",
    )


def _simulate(
    draw_inputs: Callable[[int], np.ndarray],
    truth: Callable[[np.ndarray], np.ndarray],
    num_samples: int,
    noise_std: float,
    generator: np.random.Generator,
) -> Split:
    check_number("data.noise_std", noise_std, allow_zero=True)

    def draw(num_rows: int) -> Rows:
        x = draw_inputs(num_rows)
        y = truth(x) + noise_std * generator.standard_normal(num_rows)
        return Rows(pd.DataFrame(x, copy=False).add_prefix("x"), pd.DataFrame({"y": y}))

    return Split(draw(num_samples), draw(_TEST_ROWS), truth=truth)
