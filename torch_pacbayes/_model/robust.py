"""The robust likelihood, for noise with outliers: y = f + e + u.

f is the fit, and e is Gaussian noise with the precision β. The *shift* u_i of row i is N(0, κ_i/β).
κ_i is 0 with probability 1 − ε, and otherwise one of a ladder of values. ε ~ Beta(1, 19).

Given u, the model is the Gaussian one on y − u, with #{κ_i > 0} added to its degrees of freedom n′
and Σ u_i²/κ_i to its squared error Q. So each of C chains redraws its own shifts, its `Latents`,
before a step, and all the Gaussian moves serve unchanged.

f has three parts: the sparse coefficients (the *slab*), a small Gaussian effect of every feature
(the *spike*), and the *unpenalized terms*, which are the intercept and the always-included
features. A chain's `Draws` hold only the slab, as an `index` and a `slab` (C, slots) in which an
empty slot has the index p. The Gaussian moves integrate the other two parts out.

The rows are held in two forms. `rows` has all n of them, since each has its own shift. The *risk*,
which computes Q, has m *compressed* rows that give the same squared error. `rows.compress` takes a
y of length n to its values on those m rows and its `unpenalized_fit`, which is its coordinates in
`rows.unpenalized`, an orthonormal basis (n, 1 + r) of the unpenalized terms.

The *tempered start* is the first half of the warm-up. The chains are then only finding a good
region, so their moves need not leave the posterior invariant.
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
_FAINT = 1e-12  # the least ridge (the tether of `_refit`), as a share of the curvature
_SLACK = 1e-3  # the share of the usual tether that is kept during the tempered start


@dataclass(frozen=True, kw_only=True)
class RobustTarget(GaussianTarget):
    """The Gibbs posterior of one column of y, some of whose rows may be outliers."""

    rows: Gathered  # all n training rows
    y: Tensor  # (n,) the response before any shift, less the clipped y's unpenalized fit
    kappas: Tensor  # (11,) the values of κ: 0, and then the ladder
    rung_shares: Tensor  # (10,) the prior of κ on the ladder, given that it is not 0
    latents: Latents | None = None  # with these, every argument has the chains as its first axis

    @classmethod
    def with_rows(cls, design: Design, response: int, given: Hyperparameters) -> Self:
        """Make the target of column `response` of y, from the prepared rows in `design`.

        The design was made with `clipped` y in place of y. So until the first latents are given,
        the risk's y is the clipped one, compressed and with its unpenalized fit taken off.
        """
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
        """Return each chain's n′, and the amount added to its Q, on the first of `ndim` axes.

        That amount is Σ u_i²/κ_i, plus the tiny `error_floor` that keeps β finite in an exact fit.
        """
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

        `num_steps` counts the steps already taken. The first step, or the first two of a tempered
        start, keep the starting latents, since no chain has a fit yet to judge rows by.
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
        """Return the chains' first compressed y (1, m), and its unpenalized fit (1, 1 + r).

        The default is y clipped about its median, which the risk already holds. Its unpenalized fit
        is zero, since that fit has been taken off both the risk's y and `self.y`.

        But an extreme y may be the true effect of an extreme x, which clipping y would hide. So if
        clipping moves some value far, two stepwise regressions are compared: one fitted to the
        whole y, and one to the clipped y. If the first has the smaller median error, the chains
        start on its fitted values plus its clipped errors.
        """
        rows, y = self.rows, self.y
        default = self.risk.y[None], y.new_zeros(1, rows.unpenalized.shape[1])
        tame = clipped(y[:, None])[:, 0]
        if (y - tame).abs().max() <= tame.std():
            return default

        def errors(compressed: Tensor, unpenalized_fit: Tensor) -> Tensor:
            """Return y − f (n,), where f is the stepwise fit to this `compressed` y (1, m)."""
            # The search for a start is a stepwise regression, which returns a support and its fit.
            index, slab = likeliest_start(replace(self, risk=self.risk.with_y(compressed[0])))
            return y - slab @ rows.columns[index] - rows.unpenalized @ unpenalized_fit[0]

        of_whole, of_clipped = errors(*rows.compress(y[None])), errors(*default)
        if of_whole.abs().median() >= of_clipped.abs().median():
            return default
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

        # With u integrated out, a row's error is N(0, (1 + κ)/β).
        squares = (errors / std).square()[..., None]
        logits = torch.addcmul(heights, squares, -0.5 / (1 + self.kappas))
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
        shares = outlier_shares[:, None]
        return torch.cat([1 - shares, shares * self.rung_shares], 1)

    def _errors(self, draws: Draws, generator: Generator) -> Tensor:
        """Draw the two parts of f that `draws` lack, and return the errors y − f (C, n).

        Those parts are the spike and the unpenalized terms, and both are normal given a draw. Let
        e_i be the slab's residual on compressed row i, and w_i that row's discount at the draw's τ,
        the spike's scale, which `spike_index` picks. The spike takes the share 1 − w_i of the
        residual: its fit on that row is N((1 − w_i)·e_i, (1 − w_i)/β). The unpenalized coordinates
        are N(`unpenalized_fits`, I/β).
        """
        assert draws.unpenalized_fits is not None
        rows, std = self.rows, draws.precision.rsqrt()[:, None]
        taken = 1 - self.risk.discounts[draws.spike_index]
        spike = taken * draws.residual(self.risk)
        spike += taken.sqrt() * std * normal(generator, spike, *spike.shape)
        terms = draws.unpenalized_fits + std * normal(generator, std, *draws.unpenalized_fits.shape)
        errors = self.y - combine(rows.columns, draws.index, draws.slab)  # y less the slab's fit
        # `rows.basis` (n, m − 1) takes the compressed rows back to all n. It lacks the last one,
        # which holds the part of y that no feature can fit, and so has no spike.
        return errors.addmm_(spike[:, :-1], rows.basis.T, alpha=-1).sub_(terms @ rows.unpenalized.T)

    def _refit(
        self, draws: Draws, errors: Tensor, trust: Tensor, generator: Generator, is_tempered: bool
    ) -> tuple[Tensor, Tensor]:
        """Redraw the slab and the unpenalized terms, with row i's precision at `trust` (C, n)·β.

        This move has the shifts integrated out. Given its shift, an outlying row agrees with the
        present fit, so the Gaussian moves alone would go on taking a large effect on a few rows for
        outliers. Returns the slab, and the `errors` y − f (C, n) that go with it.

        Let X be the active and the unpenalized columns, P the rows' precisions, and A = XᵀPX + T.
        The diagonal *tether* T is a ridge toward the present values, which keeps A invertible when
        columns are copies. It is about k/R² for each of the k active features, where R is the
        `radius` of the prior's ℓ1 ball. The proposed change is

            A⁻¹(XᵀP·errors + T^½·z₁) + A^(−½)·z₂,    with z₁ and z₂ standard normal.

        That is reversible under the likelihood, so only the prior needs a Metropolis test.

        The start on the clipped y can be too far below a large effect for such a draw to climb. So
        during the tempered start z is 0 and the tether is slack: a chain goes straight to the
        weighted least-squares fit, unless the prior is zero there.
        """
        num_slots, active = draws.index.shape[1], draws.index != self.num_features
        unpenalized = self.rows.unpenalized.T.expand(len(errors), -1, -1)
        columns = torch.cat([torch.embedding(self.rows.columns, draws.index), unpenalized], dim=1)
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
