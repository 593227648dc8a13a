"""The spike b ~ N(0, τ²I/β): the levels that τ may take, and the law of b given a draw.

With the rotated rows Φ, their weights w and the residual e = y − Φs,

    E[b | s] = τ² Φᵀ(w ⊙ e),    Cov[b | s] = (τ²/β)(I − τ² Φᵀ diag(w) Φ).

Every function takes flat draws, shaped (N,).
"""

import math

import torch
from torch import Generator, Tensor

from .._support.distributions import normal
from .draws import Draws
from .risk import Risk

_SMALLEST_SHARE = 0.03  # of the noise variance, that a spike adds to a row
_NULL_SPECTRUM = 1e-12  # relative to the largest D²
_LEAST_ERROR = 1e-10  # as a share of ‖y‖²: a wider spike would lose its variances to rounding


def learned_levels(spectrum: Tensor, targets: Tensor, num_features: int, num_rows: int) -> Tensor:
    """The values of τ² that `spike_scale="auto"` chooses from: 0, then half-decades.

    In standardized units h = τ²p runs from 0.03 to 10·max(p/D_min², 1/σ̂²), which is enough to
    leave every direction unshrunk. σ̂² is the least-squares noise variance, if there is one.
    """
    total = float(spectrum.sum())
    if total == 0:
        return spectrum.new_zeros(1)
    present = spectrum > _NULL_SPECTRUM * spectrum.max()
    unit = num_rows / total  # τ² at h = 1
    largest = 1 / float(spectrum[present].min())
    if num_rows > num_features:
        squares = float(targets.square().sum())
        error = float(targets[~present].square().sum()) + _LEAST_ERROR * (squares or 1.0)
        largest = max(largest, unit * squares / num_rows / (error / (num_rows - num_features)))
    smallest = _SMALLEST_SHARE * unit
    count = max(1, math.ceil(2 * math.log10(10 * largest / smallest))) + 1
    exponents = torch.arange(count, dtype=spectrum.dtype, device=spectrum.device) / 2
    return torch.cat([spectrum.new_zeros(1), smallest * 10**exponents])


def check_resolvable(spike_scale: float, spectrum: Tensor) -> None:
    """Refuse a τ so large that the rounding in D² would decide the rows' weights."""
    rounding = len(spectrum) * torch.finfo(spectrum.dtype).eps * float(spectrum.max())
    if spike_scale**2 * rounding > 1e-3:
        raise ValueError(
            f"spike_scale={spike_scale} is too large for features of this size to be handled in "
            "float64. Put the columns on a common scale, as standardize=True does, or lower it."
        )


def dual(risk: Risk, draws: Draws) -> Tensor:
    """τ²·w ⊙ e, as (N, m). The spike's mean is Φᵀ times this."""
    gains = risk.spike_variances[:, None] * risk.row_weights
    return gains[draws.level] * risk.residual(draws.index, draws.slab)


def variances(risk: Risk, projections: Tensor, squared_norms: Tensor | float) -> Tensor:
    """β·Var[xᵀb | s] at each level, as (H, r), from Φx (r, m) and ‖x‖² (r,) for r vectors x."""
    prior = risk.spike_variances[:, None]
    explained = (prior * risk.row_weights) @ projections.square().T
    return prior * (squared_norms - explained).clamp_min(0)


def covariance_times(risk: Risk, vector: Tensor) -> Tensor:
    """β·Cov[b | s]·`vector` (p,), at the last level, which is the one that a numeric τ fixes."""
    prior, columns = risk.spike_variances[-1], risk.columns[:-1]
    if prior == 0:
        return torch.zeros_like(vector)
    return prior * (vector - prior * columns @ (risk.row_weights[-1] * (vector @ columns)))


def draw(risk: Risk, draws: Draws, generator: Generator) -> Tensor:
    """One b for each draw, as (N, p)."""
    columns = risk.columns[:-1]
    prior = risk.spike_variances[draws.level, None]
    weights = risk.row_weights[draws.level]
    free = normal(generator, columns, len(prior), len(columns))
    free *= (prior / draws.precision[:, None]).sqrt()
    # Shrink by √w along each singular direction: (1 − √w)/D² = τ²w/(1 + √w).
    shrinkage = (free @ columns) * prior * weights / (1 + weights.sqrt())
    return free + (dual(risk, draws) - shrinkage) @ columns.T
