"""The spike b ~ N(0, τ²I/β): the values that τ may take, and the law of b given a draw.

With the rotated rows Φ, their discounts w and the residual e = y − Φs,

    E[b | s] = τ² Φᵀ(w ⊙ e),    Cov[b | s] = (τ²/β)(I − τ² Φᵀ diag(w) Φ).

Every function takes flat draws, shaped (N,).
"""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._design.statistics import Statistics
from .._support.checks import Auto
from .._support.distributions import normal
from .draws import Draws
from .risk import Risk

_SMALLEST_SHARE = 0.03  # of the noise variance, that a spike adds to a row
_NULL_SPECTRUM = 1e-12  # relative to the largest D²
_LEAST_ERROR = 1e-10  # as a share of ‖y‖²: a wider spike would lose its variances to rounding

# A classifier's τ² is on a ladder, which goes on past the prior's end for its surrogates' sake.
RUNGS_A_DECADE, SPARE_RUNGS = 4, 14
_LOWEST_RUNG, _KNEE, _NUM_RUNGS = 0.1, 30.0, 19  # the first two are variances of a logit


def grid_and_prior(
    scale: float | Auto, spectrum: Tensor, y: Tensor, statistics: Statistics
) -> tuple[Tensor, Tensor]:
    """The grid (H,) of the values that τ² may take, from 0 up, and their prior probabilities."""
    if scale == "auto":
        grid = _learned_grid(spectrum, y, statistics.num_features, statistics.residual_dof)
        odds = torch.ones_like(grid)
        odds[0] = max(1, len(grid) - 1)
        return grid, odds / odds.sum()
    if scale == 0:
        return spectrum.new_zeros(1), spectrum.new_ones(1)
    rounding = len(spectrum) * torch.finfo(spectrum.dtype).eps * float(spectrum.max())
    if scale**2 * rounding > 1e-3:  # the rounding in D² would then decide the rows' discounts
        raise ValueError(
            f"spike_scale={scale} is too large for features of this size to be handled in "
            "float64. Put the columns on a common scale, as standardize=True does, or lower it."
        )
    return spectrum.new_tensor([0.0, scale**2]), spectrum.new_tensor([0.0, 1.0])


def _learned_grid(spectrum: Tensor, y: Tensor, num_features: int, dof: int) -> Tensor:
    """The values of τ² that `spike_scale="auto"` chooses from: 0, then half-decades.

    In standardized units h = τ²p runs from 0.03 to 10·max(p/D_min², 1/σ̂²), which is enough to
    leave every direction unshrunk. σ̂² is the least-squares noise variance, if there is one.
    """
    total = float(spectrum.sum())
    if total == 0:
        return spectrum.new_zeros(1)
    present = is_present(spectrum)
    unit = dof / total  # τ² at h = 1
    largest = 1 / float(spectrum[present].min())
    if dof > num_features:
        squares = float(y.square().sum())
        error = float(y[~present].square().sum()) + _LEAST_ERROR * (squares or 1.0)
        largest = max(largest, unit * squares / dof / (error / (dof - num_features)))
    smallest = _SMALLEST_SHARE * unit
    count = max(1, math.ceil(2 * math.log10(10 * largest / smallest))) + 1
    exponents = torch.arange(count, dtype=spectrum.dtype, device=spectrum.device) / 2
    return torch.cat([spectrum.new_zeros(1), smallest * 10**exponents])


def is_present(spectrum: Tensor) -> Tensor:
    """Which of the compressed rows (m,) hold more of the features than rounding does."""
    return spectrum > _NULL_SPECTRUM * spectrum.max()


def ladder_and_prior(scale: float | Auto, mean_square: Tensor) -> tuple[Tensor, Tensor]:
    """The same for a classifier, whose rows have this squared norm on average.

    The spike adds the variance h = τ²·`mean_square` to a logit. Half of the prior is on h = 0, and
    the rest on h from 0.1 to 3000, with the odds max(1, h/30)^(−3/2).
    """
    if scale == 0 or mean_square == 0:
        return mean_square.new_zeros(1), mean_square.new_ones(1)
    count = _NUM_RUNGS if scale == "auto" else 1
    rungs = torch.arange(count + SPARE_RUNGS, dtype=mean_square.dtype, device=mean_square.device)
    steps = 10 ** (rungs / RUNGS_A_DECADE)
    odds = ((_LOWEST_RUNG * steps / _KNEE).clamp_min(1) ** -1.5).where(rungs < count, 0.0)
    if scale != "auto":
        return pad(scale**2 * steps, (1, 0)), pad(odds, (1, 0))
    prior = pad(odds / odds.sum() / 2, (1, 0), value=0.5)
    return pad(_LOWEST_RUNG * steps / mean_square, (1, 0)), prior


def dual(risk: Risk, draws: Draws) -> Tensor:
    """The vector τ²·w ⊙ e (N, m) on the rows, which Φᵀ maps to the spike's mean."""
    gains = risk.spike_variances[:, None] * risk.discounts
    return gains[draws.spike_index] * draws.residual(risk)


def variances(risk: Risk, projections: Tensor, squared_norms: Tensor | float) -> Tensor:
    """The spike's variance along r vectors x, β·Var[xᵀb | s] (H, r), from Φx (r, m) and ‖x‖²."""
    prior = risk.spike_variances[:, None]
    explained = (prior * risk.discounts) @ projections.square().T
    return prior * (squared_norms - explained).clamp_min(0)


def covariance_times(risk: Risk, vector: Tensor) -> Tensor:
    """Multiply `vector` (p,) by β·Cov[b | s], at the grid's last τ, which a number fixes."""
    prior, columns = risk.spike_variances[-1], risk.columns[:-1]
    if prior == 0:
        return torch.zeros_like(vector)
    return prior * (vector - prior * columns @ (risk.discounts[-1] * (vector @ columns)))


def draw(risk: Risk, draws: Draws, generator: Generator) -> Tensor:
    """Draw one spike b for each of `draws`, as (N, p)."""
    columns = risk.columns[:-1]
    prior = risk.spike_variances[draws.spike_index, None]
    discounts = risk.discounts[draws.spike_index]
    free = normal(generator, columns, len(prior), len(columns))
    free *= (prior / draws.precision[:, None]).sqrt()
    # Shrink by √w along each singular direction: (1 − √w)/D² = τ²w/(1 + √w).
    shrinkage = (free @ columns) * prior * discounts / (1 + discounts.sqrt())
    return free + (dual(risk, draws) - shrinkage) @ columns.T
