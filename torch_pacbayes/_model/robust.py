"""The robust likelihood, for noise with outliers: y = f + e + u.

f is the fit, and e is Gaussian noise with the precision β. The *shift* u_i of row i is N(0, κ_i/β).
κ_i is 0 with probability 1 − ε, and otherwise one of a ladder of values. ε ~ Beta(1, 19).

Given u, the model is the Gaussian one on y − u, with #{κ_i > 0} added to its degrees of freedom n′
and Σ u_i²/κ_i to its squared error Q. So each of C chains redraws its own shifts, its `Latents`,
before a step, and all the Gaussian moves serve unchanged.

f has three parts: the sparse coefficients (the *slab*), a small Gaussian effect of every feature
(the *spike*), and the unpenalized terms, which are the intercept and the always-included features.
`rows.unpenalized` is an orthonormal basis of the last, and an `unpenalized_fit` is a fit on it.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor
from torch.linalg import cholesky_ex, solve_triangular

from .._design.compression import Gathered
from .._design.design import Design
from .._support.tensors import categorical, chunks, gamma, map_tensors, normal, uniform
from .risk import Draws, combine
from .search import likeliest_start
from .target import GaussianTarget, Hyperparameters, Latents

# The values of κ above 0, which are called rungs, and their prior odds. The first four rungs are
# heavy tails. The rest are for mistyped values and codes such as 999999999, which on a lower rung
# would still inflate the noise of all the other rows.
_LADDER = [9.0**power for power in (1, 2, 3, 4, 7, 10, 13, 16, 19, 22)]
_ODDS = [8.0, 4.0, 2.0, 1.0, *(8.0**-step for step in range(1, 7))]
_PRIOR_OUTLIERS, _PRIOR_OTHERS = 1.0, 19.0  # of the Beta prior on ε, whose mean is 5%
_CLIP = 3 * 1.4826  # times the median absolute deviation: three standard deviations of a normal
_STARTING_STEPS = 2  # of a tempered start, in which the chains keep the starting latents
_FAINT = 1e-12  # the least tether of a refit, as a share of the curvature
_SLACK = 1e-3  # the share of the usual tether that is kept during the tempered start


@dataclass(frozen=True, kw_only=True)
class RobustTarget(GaussianTarget):
    """The Gibbs posterior of one column of y, some of whose rows may be outliers."""

    rows: Gathered  # all n training rows
    y: Tensor  # (n,) the response on those rows, before any shift
    kappas: Tensor  # (11,) the values of κ: 0, and then the ladder
    rung_shares: Tensor  # (10,) the prior of κ on the ladder, given that it is not 0
    latents: Latents | None = None  # with these, every argument has the chains as its first axis

    @classmethod
    def with_rows(cls, design: Design, response: int, given: Hyperparameters) -> Self:
        """Make the target of column `response` of y. Its risk starts on the `clipped` y."""
        assert design.gathered is not None
        y = design.gathered.y[response]
        kappas, odds = y.new_tensor([0.0, *_LADDER]), y.new_tensor(_ODDS)
        rows, shares = design.gathered, odds / odds.sum()
        return cls.of(design, response, given, rows=rows, y=y, kappas=kappas, rung_shares=shares)

    def of_chains(self, chains: slice) -> Self:
        """Return the target of some of the chains, with their latents alone."""
        if self.latents is None:
            return self
        return self._given(map_tensors(lambda values: values[chains], self.latents))

    def dof_and_floor(self, ndim: int = 1) -> tuple[Tensor | float, Tensor | float]:
        """Return each chain's n′ and what its shifts add to Q, on the first of `ndim` axes."""
        if self.latents is None:
            return super().dof_and_floor()
        shape = -1, *[1] * (ndim - 1)
        dof, error = self.latents.extra_dof.view(shape), self.latents.extra_error.view(shape)
        return dof + self.residual_dof, error + self.error_floor

    def redraw_latents(
        self,
        draws: Draws,
        latents: Latents | None,
        num_steps: int,
        is_tempered: bool,
        generator: Generator,
    ) -> tuple[Self, Latents, Tensor]:
        """Redraw every chain's shifts and its slab. Return the new target, latents and slab.

        The first steps keep the starting latents, since no chain has a fit yet to judge rows by.
        """
        latents = latents or self._starting_latents(len(draws.index))
        if num_steps < (_STARTING_STEPS if is_tempered else 1):
            return self._given(latents), latents, draws.slab
        width = len(self.y) * (len(self.kappas) + draws.index.shape[1])
        # On a GPU a loop over the chains would cost more than the memory is worth.
        groups = chunks(len(draws.index), width // 16 if self.y.is_cuda else width)
        counts = latents.extra_dof
        parts = [self._redraw(draws[some], counts[some], generator, is_tempered) for some in groups]
        slab, cleaned, *rest = (torch.cat(each) for each in zip(*parts, strict=True))
        latents = Latents(*self.rows.compress(cleaned), *rest)
        return self._given(latents), latents, slab

    def noise_mixture(self, outlier_probability: Tensor) -> Tensor:
        """Describe the noise of a new row, given each training row's `outlier_probability` (n,).

        The result (2, 11) holds the probability of each κ under the posterior mean of ε, and the
        variance 1 + κ that goes with it, in units of σ².
        """
        total = _PRIOR_OUTLIERS + _PRIOR_OTHERS + len(outlier_probability)
        share = (_PRIOR_OUTLIERS + outlier_probability.sum()) / total
        return torch.stack([self._rung_probabilities(share[None])[0], 1 + self.kappas])

    def _given(self, latents: Latents) -> Self:
        """Return the Gaussian model of chains that have these `latents`."""
        return replace(self, risk=self.risk.with_y(latents.y), latents=latents)

    def _starting_latents(self, num_chains: int) -> Latents:
        """Return latents under which every chain sees the same tamed y, and counts no outlier."""
        y, unpenalized_fits = self._starting_y()
        none, shape = y.new_zeros(num_chains), (num_chains, 1)
        no_outliers = y.new_zeros(num_chains, len(self.y))
        return Latents(y.repeat(shape), unpenalized_fits.repeat(shape), none, none, no_outliers)

    def _starting_y(self) -> tuple[Tensor, Tensor]:
        """Return the compressed y (1, m) that the chains start on, and its unpenalized fit.

        It is y clipped about its median, or else about a stepwise fit. An extreme y may be the true
        effect of an extreme x, which the first would hide. A stepwise fit to the whole y then
        leaves smaller errors in most rows than one to the clipped y, and that decides between the
        two.
        """
        rows, y = self.rows, self.y
        working = self.risk.y[None], y.new_zeros(1, rows.unpenalized.shape[1])
        tame = clipped(y[:, None])[:, 0]
        if (y - tame).abs().max() <= tame.std():
            return working

        def errors(compressed: Tensor, unpenalized_fit: Tensor) -> Tensor:
            """Return y − f (1, n), where f is the stepwise fit to this compressed y."""
            index, slab = likeliest_start(replace(self, risk=self.risk.with_y(compressed[0])))
            return y - slab @ rows.columns[index] - rows.unpenalized @ unpenalized_fit[0]

        of_whole, of_working = errors(*rows.compress(y[None])), errors(*working)
        if of_whole.abs().median() >= of_working.abs().median():
            return working
        return rows.compress((y - of_whole)[None] + clipped(of_whole[:, None]).T)

    def _redraw(
        self, draws: Draws, num_outliers: Tensor, generator: Generator, is_tempered: bool
    ) -> tuple[Tensor, ...]:
        """Draw ε, then κ and the coefficients with u integrated out, and then u, for some chains.

        `num_outliers` (C,) is each chain's present count of κ_i > 0. Returns the slab, y − u (C,
        n), the new count, Σ u_i²/κ_i, and each row's probability (C, n) of being an outlier.
        """
        errors, std = self._errors(draws, generator), draws.precision.rsqrt()[:, None]
        outliers = gamma(generator, _PRIOR_OUTLIERS + num_outliers)
        others = gamma(generator, _PRIOR_OTHERS + len(self.y) - num_outliers)
        prior = self._rung_probabilities(outliers / (outliers + others))
        heights = (prior.log() - self.kappas.log1p() / 2)[:, None]

        logits = torch.addcmul(
            heights, (errors / std).square()[..., None], -0.5 / (1 + self.kappas)
        )
        kappas = self.kappas[categorical(generator, logits.flatten(0, 1)).view_as(errors)]
        probability = 1 - logits.softmax(2)[..., 0]
        slab, errors = self._refit(draws, errors, 1 / (1 + kappas), generator, is_tempered)

        pull = kappas / (1 + kappas)
        shifts = pull * errors + pull.sqrt() * std * normal(generator, errors, *errors.shape)
        count = (kappas > 0).sum(1, dtype=errors.dtype)
        cost = (shifts.square() / kappas.clamp_min(1)).sum(1)
        return slab, self.y - shifts, count, cost, probability

    def _rung_probabilities(self, outlier_shares: Tensor) -> Tensor:
        """Return the prior (C, 11) over the values of κ, given each chain's ε (C,)."""
        return torch.cat(
            [1 - outlier_shares[:, None], outlier_shares[:, None] * self.rung_shares], 1
        )

    def _errors(self, draws: Draws, generator: Generator) -> Tensor:
        """Draw y − f (C, n), with the spike and unpenalized terms, which jumps integrate out."""
        assert draws.unpenalized_fits is not None
        rows, std = self.rows, draws.precision.rsqrt()[:, None]
        taken = 1 - self.risk.discounts[draws.spike_index]
        spike = taken * draws.residual(self.risk)
        spike += taken.sqrt() * std * normal(generator, spike, *spike.shape)
        flat = draws.unpenalized_fits + std * normal(generator, std, *draws.unpenalized_fits.shape)
        errors = self.y - combine(rows.columns, draws.index, draws.slab)
        return errors.addmm_(spike[:, :-1], rows.basis.T, alpha=-1).sub_(flat @ rows.unpenalized.T)

    def _refit(
        self, draws: Draws, errors: Tensor, trust: Tensor, generator: Generator, is_tempered: bool
    ) -> tuple[Tensor, Tensor]:
        """Redraw the slab and the unpenalized terms, with row i's precision at `trust` (C, n)·β.

        A shift ties its row's fit down, so a large effect on a few rows would otherwise pass for
        outliers for ever. A Gaussian *tether* to the present values keeps the draw proper on copies
        of a column, and reversible, so that only the prior needs a Metropolis test. Returns the
        slab, and the `errors` y − f (C, n) that go with it.

        The start on the clipped y can be too far below a large effect for such a draw to climb. So
        during the tempered start a chain goes straight to the weighted least-squares fit, if the
        prior allows.
        """
        num_slots, active = draws.index.shape[1], draws.index != self.num_features
        flat = self.rows.unpenalized.T.expand(len(errors), -1, -1)
        columns = torch.cat([torch.embedding(self.rows.columns, draws.index), flat], dim=1)
        trusted = columns * (trust * draws.precision[:, None])[:, None]
        size, hessian = active.sum(1, dtype=errors.dtype), trusted @ columns.mT

        scatter, stiffness = (0.0, _SLACK) if is_tempered else (1.0, 1.0)
        tether = _FAINT * (hessian.diagonal(dim1=1, dim2=2) + draws.precision[:, None])
        tether[:, :num_slots] += stiffness * size.clamp_min(1)[:, None] / self.radius**2
        factor = cholesky_ex(hessian + torch.diag_embed(tether)).L
        first, second = scatter * normal(generator, tether, 2, *tether.shape, 1)
        pull = trusted @ errors[..., None] + tether.sqrt()[..., None] * first
        white = solve_triangular(factor, pull, upper=False) + second
        step = solve_triangular(factor.mT, white, upper=True)

        slab = draws.slab + step[:, :num_slots, 0].where(active, 0.0)
        new, old = (self.log_prior(size, each.abs().sum(1)) for each in (slab, draws.slab))
        threshold = -math.inf if is_tempered else old + uniform(generator, size, len(size)).log()
        accept, moved = (new > threshold)[:, None], errors - (step.mT @ columns)[:, 0]
        return slab.where(accept, draws.slab), moved.where(accept, errors)


def clipped(y: Tensor) -> Tensor:
    """Clip each column of `y` (n, t) at three robust standard deviations from its median."""
    y = y.double()
    center = _median(y)
    distances = (y - center).abs()
    # Without the ties at the median, which would leave a mostly constant y no spread at all.
    reach = _CLIP * _median(distances.where(distances > 0, torch.nan)).nan_to_num()
    return y.clamp(center - reach, center + reach)


def _median(values: Tensor) -> Tensor:
    """Return each column's median, ignoring NaN.

    It is midway between the middle two values, so that −y gives the mirror image of y's result.
    """
    return (values.nanmedian(0).values - (-values).nanmedian(0).values) / 2
