"""The prior on the coefficients θ = s + b of p features, and the projection onto its ℓ1 ball.

The *slab* s is sparse. `SubsetPrior` draws its support J, of k features, and then s_J uniformly
from the ℓ1 ball of radius R. The *spike* b ~ N(0, τ²I/β) gives every feature a small effect beside
that, where β is the precision of the noise. Its scale τ takes one of a grid of values.

A batch of supports is an `index` (..., slots). Each *slot* holds a feature, or p if it is empty.

Before sampling, the matrix of features Φ is *compressed* to m orthogonal rows that have the same
Gram matrix. A `spectrum` (m,) holds the squared norms D² of those rows.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.design import Design
from .._design.statistics import Statistics
from .._support.messages import Auto

_SMALLEST_SHARE = 0.03  # of the noise variance: the least that a learned spike adds to a row
_LEAST_SPIKE_ODDS = 0.01  # however equal the rows' D² are
_NULL_SPECTRUM = 1e-12  # a row's D², as a share of the largest, under which the row is rounding
_LEAST_ERROR = 1e-10  # as a share of ‖y‖²: a wider spike would lose its variances to rounding


@dataclass(frozen=True)
class SubsetPrior:
    """The prior of the slab: a support J, and then s_J uniform in the ℓ1 ball of radius R.

        π_J ∝ α^k · Π_{j∈J} w_j / e_k(w)    for k = |J| ≤ `max_size`,

    where e_k(w) is the sum of that product over all supports of size k. Equal prior weights w give
    α^k / C(p, k), as in Alquier and Lounici (2011), and any weights give the same law of k. The
    methods that take sizes, as float64 tensors of any shape, leave the product out: `log_product`
    gives it.
    """

    num_features: int
    max_size: int
    size_ratio: float  # α
    log_weights: Tensor | None = None  # (p + 1,) log w, and 0 for an empty slot; None if all equal
    # (p + 1,) The w of e_k(w), in the same form. They lack the design's `log_discounts`, which are
    # to lower a feature's odds even if all the others are lowered too.
    stated_log_weights: Tensor | None = None

    @classmethod
    def of(cls, design: Design, size_ratio: float) -> "SubsetPrior":
        """Make the prior on the features that a sampler can select in `design`, the prepared rows.

        A support may have no more features than the rows have residual degrees of freedom.
        """
        count, weights = design.statistics.num_features, design.prior_weights
        log_weights = stated = None
        if weights is not None and weights.min() < weights.max():
            log_weights = stated = pad((weights / weights.max()).log(), (0, 1))
        if design.log_discounts is not None:
            log_weights = pad(design.log_discounts, (0, 1)) + (0.0 if stated is None else stated)
        max_size = min(design.statistics.residual_dof, count)
        return cls(count, max_size, float(size_ratio), log_weights, stated)

    def log_product(self, index: Tensor) -> Tensor | float:
        """Return the log of Π w_j over each support in `index` (..., slots), as (...)."""
        return 0.0 if self.log_weights is None else self.log_weights[index].sum(-1)

    def tilt(self, log_odds: Tensor, index: Tensor | slice = slice(None)) -> Tensor:
        """Add log w_j, in place, to the `log_odds` of all p + 1 columns or of those in `index`."""
        return log_odds if self.log_weights is None else log_odds.add_(self.log_weights[index])

    def log_subset(self, size: Tensor) -> Tensor:
        """Return the normalised log probability log π_J of one support of each `size`."""
        p, ratio = self.num_features, self.size_ratio
        if self.stated_log_weights is None:
            log_count = math.lgamma(p + 1) - torch.lgamma(size + 1) - torch.lgamma(p - size + 1)
        else:
            log_count = self._log_sum(size)
        log_total = math.log1p(-(ratio ** (self.max_size + 1))) - math.log1p(-ratio)
        log_probability = size * math.log(ratio) - log_count - log_total
        return log_probability.masked_fill(size > self.max_size, -math.inf)

    def log_slab(self, size: Tensor, radius: Tensor) -> Tensor:
        """Return the log density of a slab inside the ball: log c_k, with c_k = π_J·k!/(2R)^k."""
        return self.log_subset(size) + torch.lgamma(size + 1) - size * torch.log(2 * radius)

    def birth_ratio(self, size: Tensor) -> Tensor:
        """Return the prior odds of adding one feature to a support of each `size`.

        They are 2R·c_{k+1}/c_k = α(k+1)·e_k/e_{k+1}, or 0 if the support is full.
        """
        if self.stated_log_weights is None:
            ratio = self.size_ratio * (size + 1).square() / (self.num_features - size)
        else:
            log_ratio = self._log_sum(size) - self._log_sum(size + 1)
            ratio = self.size_ratio * (size + 1) * log_ratio.exp()
        return ratio.masked_fill(size >= self.max_size, 0.0)

    @cached_property
    def birth_ratios(self) -> Tensor:
        """A table of `birth_ratio` at the sizes 0 … `max_size`, for compiled code on the CPU."""
        return self.birth_ratio(torch.arange(self.max_size + 1, dtype=torch.float64, device="cpu"))

    @cached_property
    def weights(self) -> Tensor:
        """The prior weights w (p,), for compiled code on the CPU."""
        zeros = torch.zeros(self.num_features + 1, dtype=torch.float64, device="cpu")
        return self.tilt(zeros)[:-1].exp()

    def _log_sum(self, size: Tensor) -> Tensor:
        """Look up log e_k(w). At a size that no support has, it is finite but meaningless."""
        return self._log_sums[size.long().clamp(0, self.max_size)]

    @cached_property
    def _log_sums(self) -> Tensor:
        """The table of log e_0 … log e_`max_size`.

        It comes from the recurrence e_k(w_1 … w_j) = Σ_{i≤j} w_i·e_{k−1}(w_1 … w_{i−1}).
        """
        assert self.stated_log_weights is not None
        log_weights = self.stated_log_weights[:-1]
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
    """Return the amount (..., 1) by which projecting `x` onto the ball shrinks each magnitude.

    It is max_k (S_k − R)/k, where S_k is the sum of the k largest magnitudes. So it is negative if
    `x` is inside the ball.
    """
    partial_sums = x.abs().sort(dim=-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    return partial_sums.sub_(radius).div_(counts).amax(-1, keepdim=True)


def spike_grid_and_prior(
    scale: float | Auto, spectrum: Tensor, y: Tensor, statistics: Statistics
) -> tuple[Tensor, Tensor]:
    """Return the values (H,) that a regression's τ² may take, from 0 up, and their probabilities.

    If `scale` is "auto", half of the prior is on 0 and the rest is spread evenly. A number fixes τ.
    The grid then still starts with 0, since the inclusion probabilities come from chains that are
    fixed at τ = 0.
    """
    if scale == "auto":
        grid = _learned_grid(spectrum, y, statistics.num_features, statistics.residual_dof)
        odds = torch.ones_like(grid)
        odds[0] = max(1, len(grid) - 1)
        return grid, odds / odds.sum()
    if scale == 0:
        return spectrum.new_zeros(1), spectrum.new_ones(1)
    rounding = len(spectrum) * torch.finfo(spectrum.dtype).eps * float(spectrum.max())
    if scale**2 * rounding > 1e-3:  # the rounding in D² would then show in 1 + τ²D²
        raise ValueError(
            f"spike_scale={scale} is too large for features of this size to be handled in "
            "float64. Put the columns on a common scale, as standardize=True does, or lower it."
        )
    return spectrum.new_tensor([0.0, scale**2]), spectrum.new_tensor([0.0, 1.0])


def with_wary_spike(spike_prior: Tensor, spectrum: Tensor, dof: int) -> Tensor:
    """Lower the prior (H,) of every τ > 0, as far as a spike could not be told from noise.

    A spike adds a variance of τ²D² to each of the rows' `dof` directions. If the D² are nearly
    equal, as they are for very many independent features, that is just more noise. The data then
    cannot refute a spike, which would only fit the noise. So its odds are multiplied by the squared
    coefficient of variation of D², if that is under 1.
    """
    variation = dof * spectrum.square().sum() / spectrum.sum().square().clamp_min(1e-300) - 1
    odds = torch.cat([spike_prior[:1], spike_prior[1:] * variation.clamp(_LEAST_SPIKE_ODDS, 1)])
    return odds / odds.sum()


def _learned_grid(spectrum: Tensor, y: Tensor, num_features: int, dof: int) -> Tensor:
    """Return the values of τ² that `spike_scale="auto"` chooses from: 0, and then half-decades.

    The spike adds h = τ²p times the noise variance to a standardized row. h runs from 0.03 to
    10·max(p/D_min², 1/σ̂²), which is enough to leave every direction unshrunk. σ̂² is the
    least-squares noise variance of the compressed `y` (m,), which exists if the rows' degrees of
    freedom `dof` outnumber the features.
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
    """Say which of the compressed rows (m,) hold more of the features than rounding does."""
    return spectrum > _NULL_SPECTRUM * spectrum.max()
