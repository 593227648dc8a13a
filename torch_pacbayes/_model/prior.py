"""The prior over supports and over their coefficients, and the projection onto its ℓ1 ball.

The spike b ~ N(0, τ²I/β): the values that τ may take, and the law of b given a draw.

With the rotated rows Φ, their discounts w and the residual e = y − Φs,

    E[b | s] = τ² Φᵀ(w ⊙ e),    Cov[b | s] = (τ²/β)(I − τ² Φᵀ diag(w) Φ).

Every function takes flat draws, shaped (N,).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._design.statistics import Statistics
from .._support.messages import Auto
from .._support.tensors import normal
from .risk import Draws, Risk


@dataclass(frozen=True)
class SubsetPrior:
    """The prior: a support J, and then θ_J uniform in the ℓ1 ball of radius R.

        π_J ∝ α^k · Π_{j∈J} w_j / e_k(w)    for k = |J| ≤ `max_size`,

    where e_k(w) is the sum of that product over all supports of size k. Equal prior weights w give
    the paper's α^k / C(p, k), and any give its law of k. The methods that take sizes, as float64
    tensors of any shape, leave the product out: it comes from `log_weights`.
    """

    num_features: int
    max_size: int
    size_ratio: float
    log_weights: Tensor | None = None  # (p + 1,) log w, and 0 for an empty slot; None if all equal

    def log_product(self, index: Tensor) -> Tensor | float:
        """The log of Π w_j over each support in `index` (..., slots), as (...)."""
        return 0.0 if self.log_weights is None else self.log_weights[index].sum(-1)

    def tilt(self, log_odds: Tensor, index: Tensor | slice = slice(None)) -> Tensor:
        """Add log w_j, in place, to the `log_odds` of all p + 1 columns or of those in `index`."""
        return log_odds if self.log_weights is None else log_odds.add_(self.log_weights[index])

    def log_subset(self, size: Tensor) -> Tensor:
        """The normalised log probability log π_J of one support of each size."""
        p, ratio = self.num_features, self.size_ratio
        if self.log_weights is None:
            log_count = math.lgamma(p + 1) - torch.lgamma(size + 1) - torch.lgamma(p - size + 1)
        else:
            log_count = self._log_sum(size)
        log_total = math.log1p(-(ratio ** (self.max_size + 1))) - math.log1p(-ratio)
        log_probability = size * math.log(ratio) - log_count - log_total
        return log_probability.masked_fill(size > self.max_size, -math.inf)

    def log_slab(self, size: Tensor, radius: Tensor) -> Tensor:
        """The log density inside the ball on one support, log c_k, with c_k = π_J·k!/(2R)^k."""
        return self.log_subset(size) + torch.lgamma(size + 1) - size * torch.log(2 * radius)

    def birth_ratio(self, size: Tensor) -> Tensor:
        """The prior odds of adding a feature, 2R·c_{k+1}/c_k = α(k+1)·e_k/e_{k+1}, or 0 if full."""
        if self.log_weights is None:
            ratio = self.size_ratio * (size + 1).square() / (self.num_features - size)
        else:
            log_ratio = self._log_sum(size) - self._log_sum(size + 1)
            ratio = self.size_ratio * (size + 1) * log_ratio.exp()
        return ratio.masked_fill(size >= self.max_size, 0.0)

    @cached_property
    def birth_ratios(self) -> Tensor:
        """A table of `birth_ratio` at the sizes 0 … `max_size`, for a target on the CPU."""
        return self.birth_ratio(torch.arange(self.max_size + 1, dtype=torch.float64, device="cpu"))

    @cached_property
    def weights(self) -> Tensor:
        """The prior weights w (p,), for a target on the CPU."""
        zeros = torch.zeros(self.num_features + 1, dtype=torch.float64, device="cpu")
        return self.tilt(zeros)[:-1].exp()

    def _log_sum(self, size: Tensor) -> Tensor:
        """log e_k(w). At a size that no support has it is finite, and means nothing."""
        return self._log_sums[size.long().clamp(0, self.max_size)]

    @cached_property
    def _log_sums(self) -> Tensor:
        """log e_0 … log e_`max_size`, by e_k(w_1 … w_j) = Σ_{i≤j} w_i·e_{k−1}(w_1 … w_{i−1})."""
        assert self.log_weights is not None
        log_weights = self.log_weights[:-1]
        sums, before = log_weights.new_zeros(self.max_size + 1), torch.zeros_like(log_weights)
        for size in range(1, self.max_size + 1):
            running = (log_weights[size - 1 :] + before).logcumsumexp(0)
            sums[size], before = running[-1], running[:-1]
        return sums


def project(x: Tensor, radius: Tensor | float) -> Tensor:
    """Project each row of `x` (..., p) onto {‖s‖₁ ≤ R}. `radius` is a number or (..., 1).

    The result is sign(x)·max(|x| − t, 0), where t is the `projection_threshold` or 0 if larger.
    """
    threshold = projection_threshold(x, radius)
    # Inside the ball `x` itself is returned, so that the gradient there is the identity at 0 too.
    return torch.where(threshold > 0, x - x.clamp(-threshold, threshold), x)


def projection_threshold(x: Tensor, radius: Tensor | float) -> Tensor:
    """What `project` takes off each magnitude, as (..., 1). It is negative inside the ball.

    It is max_k (S_k − R)/k, where S_k is the sum of the k largest magnitudes.
    """
    partial_sums = x.abs().sort(dim=-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    return partial_sums.sub_(radius).div_(counts).amax(-1, keepdim=True)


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
