"""Sparse linear data with a known truth."""

import numpy as np
import pandas as pd

from .._core.checks import check_count, check_number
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
    """y = xᵀθ + noise, with Corr(x_i, x_j) = correlation^|i−j| and `sparsity` entries ±1 in θ.

    The test rows are drawn in addition to the `num_samples` training rows.
    """
    check_count("data.num_samples", num_samples, least=2)
    check_count("data.num_features", num_features, least=1)
    check_count("data.sparsity", sparsity, least=0)
    check_number("data.noise_std", noise_std, allow_zero=True)
    if sparsity > num_features:
        raise ValueError(
            f"data.sparsity must be at most data.num_features ({num_features}), but is {sparsity}."
        )
    if not isinstance(correlation, int | float) or not -1 < correlation < 1:
        raise ValueError(
            f"data.correlation must lie strictly between -1 and 1, but got {correlation!r}."
        )
    generator = np.random.default_rng(seed)
    coefficients = np.zeros(num_features)
    support = generator.choice(num_features, sparsity, replace=False)
    coefficients[support] = generator.choice([-1.0, 1.0], sparsity)
    names = [f"x{j}" for j in range(num_features)]

    def draw(num_rows: int) -> Rows:
        columns = generator.standard_normal((num_features, num_rows))
        for j in range(1, num_features):
            columns[j] = correlation * columns[j - 1] + (1 - correlation**2) ** 0.5 * columns[j]
        y = coefficients @ columns + noise_std * generator.standard_normal(num_rows)
        return Rows(pd.DataFrame(columns.T, columns=names), pd.DataFrame({"y": y}))

    return Split(draw(num_samples), draw(_TEST_ROWS), true_coefficients=coefficients)
