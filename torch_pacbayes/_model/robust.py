"""Noise with outliers: y = f + e + u, where the shift u_i is N(0, κ_i/β).

κ_i is 0 with probability 1 − ε, and otherwise one rung of a ladder. ε ~ Beta(1, 19). Given u, the
model is the Gaussian one on y − u, with #{κ_i > 0} added to n′ and Σ u_i²/κ_i to Q.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.linalg import cholesky_ex, solve_triangular

from .._design.compression import Gathered
from .._support.tensors import categorical, chunks, gamma, normal, uniform
from .risk import Draws, combine
from .search import likeliest_start
from .target import Augmentation, Latents, Likelihood, Target

# The first four rungs are heavy tails. The rest are for mistyped values and codes such as
# 999999999, which on a lower rung would still inflate the noise of all the other rows.
_LADDER = [9.0**power for power in (1, 2, 3, 4, 7, 10, 13, 16, 19, 22)]
_ODDS = [8.0, 4.0, 2.0, 1.0, *(8.0**-step for step in range(1, 7))]
_PRIOR_OUTLIERS, _PRIOR_OTHERS = 1.0, 19.0
_CLIP = 3 * 1.4826  # times the median absolute deviation: three standard deviations of a normal
_FAINT, _SLACK = 1e-12, 1e-3


def clipped(y: Tensor) -> Tensor:
    """Each column of `y` (n, t), kept within three robust standard deviations of its median."""
    y = y.double()
    center = _median(y)
    distances = (y - center).abs()
    # Without the ties at the median, which would leave a mostly constant y no spread at all.
    reach = _CLIP * _median(distances.where(distances > 0, torch.nan)).nan_to_num()
    return y.clamp(center - reach, center + reach)


def _median(values: Tensor) -> Tensor:
    """Midway between the middle two, so that −y gives the mirror image of y's result."""
    return (values.nanmedian(0).values - (-values).nanmedian(0).values) / 2


class Shifts(Augmentation):
    """The shifts u of one response's rows."""

    def __init__(self, rows: Gathered, response: int) -> None:
        self._rows, self._y = rows, rows.y[response]
        self._kappas, odds = self._y.new_tensor([0.0, *_LADDER]), self._y.new_tensor(_ODDS)
        self._shares = odds / odds.sum()

    def start(self, target: Target, num_chains: int) -> Latents:
        y, flat_fits = self._starting_y(target)
        none, shape = y.new_zeros(num_chains), (num_chains, 1)
        no_outliers = y.new_zeros(num_chains, len(self._y))
        return Latents(y.repeat(shape), flat_fits.repeat(shape), none, none, no_outliers)

    def redraw(
        self, target: Target, draws: Draws, latents: Latents, generator: Generator, is_held: bool
    ) -> tuple[Draws, Latents]:
        width = len(self._y) * (len(self._kappas) + draws.index.shape[1])
        # On a GPU a loop over the chains would cost more than the memory is worth.
        groups = chunks(len(draws.index), width // 16 if self._y.is_cuda else width)
        parts = [
            self._redraw(target, draws[chains], latents.extra_dof[chains], generator, is_held)
            for chains in groups
        ]
        slab, cleaned, *rest = (torch.cat(each) for each in zip(*parts, strict=True))
        return replace(draws, slab=slab), Latents(*self._rows.compress(cleaned), *rest)

    def noise_mixture(self, outlier_probability: Tensor) -> Tensor:
        total = _PRIOR_OUTLIERS + _PRIOR_OTHERS + len(outlier_probability)
        share = (_PRIOR_OUTLIERS + outlier_probability.sum()) / total
        return torch.stack([self._rung_probabilities(share[None])[0], 1 + self._kappas])

    def _starting_y(self, target: Target) -> tuple[Tensor, Tensor]:
        """The compressed y (1, m) and its flat fit: clipped about its median, or else about a fit.

        An extreme y may be the true effect of an extreme x, which clipping would hide. A stepwise
        fit to the whole y then leaves smaller errors in most rows than one to the clipped y.
        """
        rows, y = self._rows, self._y
        working = target.risk.y[None], y.new_zeros(1, rows.flat.shape[1])
        tame = clipped(y[:, None])[:, 0]
        if (y - tame).abs().max() <= tame.std():
            return working

        def errors(compressed: Tensor, flat_fit: Tensor) -> Tensor:
            index, slab = likeliest_start(replace(target, risk=target.risk.with_y(compressed[0])))
            return y - slab @ rows.columns[index] - rows.flat @ flat_fit[0]

        of_whole, of_working = errors(*rows.compress(y[None])), errors(*working)
        if of_whole.abs().median() >= of_working.abs().median():
            return working
        return rows.compress((y - of_whole)[None] + clipped(of_whole[:, None]).T)

    def _redraw(
        self,
        target: Target,
        draws: Draws,
        num_outliers: Tensor,
        generator: Generator,
        is_held: bool,
    ) -> tuple[Tensor, ...]:
        """Draw ε, then κ and the coefficients with u integrated out, and then u."""
        errors, std = self._errors(target, draws, generator), draws.precision.rsqrt()[:, None]
        outliers = gamma(generator, _PRIOR_OUTLIERS + num_outliers)
        others = gamma(generator, _PRIOR_OTHERS + len(self._y) - num_outliers)
        prior = self._rung_probabilities(outliers / (outliers + others))
        heights = (prior.log() - self._kappas.log1p() / 2)[:, None]

        logits = torch.addcmul(
            heights, (errors / std).square()[..., None], -0.5 / (1 + self._kappas)
        )
        kappas = self._kappas[categorical(generator, logits.flatten(0, 1)).view_as(errors)]
        probability = 1 - logits.softmax(2)[..., 0]
        slab, errors = self._refit(target, draws, errors, 1 / (1 + kappas), generator, is_held)

        pull = kappas / (1 + kappas)
        shifts = pull * errors + pull.sqrt() * std * normal(generator, errors, *errors.shape)
        count = (kappas > 0).sum(1, dtype=errors.dtype)
        cost = (shifts.square() / kappas.clamp_min(1)).sum(1)
        return slab, self._y - shifts, count, cost, probability

    def _rung_probabilities(self, outlier_shares: Tensor) -> Tensor:
        """The prior (C, K) of κ, given each ε (C,)."""
        return torch.cat([1 - outlier_shares[:, None], outlier_shares[:, None] * self._shares], 1)

    def _errors(self, target: Target, draws: Draws, generator: Generator) -> Tensor:
        """Draw y − f (C, n), with the spike and the flat part that the other moves integrate."""
        assert draws.flat_fits is not None
        rows, std = self._rows, draws.precision.rsqrt()[:, None]
        taken = 1 - target.risk.discounts[draws.spike_index]
        spike = taken * draws.residual(target.risk)
        spike += taken.sqrt() * std * normal(generator, spike, *spike.shape)
        flat = draws.flat_fits + std * normal(generator, std, *draws.flat_fits.shape)
        errors = self._y - combine(rows.columns, draws.index, draws.slab)
        return errors.addmm_(spike[:, :-1], rows.basis.T, alpha=-1).sub_(flat @ rows.flat.T)

    def _refit(
        self,
        target: Target,
        draws: Draws,
        errors: Tensor,
        trust: Tensor,
        generator: Generator,
        is_held: bool,
    ) -> tuple[Tensor, Tensor]:
        """Redraw the slab and the flat part, with row i's precision at `trust` (C, n) times β.

        A shift ties its row's fit down, so a large effect on a few rows would otherwise pass for
        outliers for ever. A Gaussian tether to the present values keeps the draw proper on copies,
        and reversible, so that only the prior needs a test. Returns the slab and its errors.

        The start on the clipped y can be too far below a large effect for such a draw to climb. So
        a held chain goes straight to the weighted least-squares fit, if the prior allows that.
        """
        num_slots, active = draws.index.shape[1], draws.index != target.risk.num_features
        flat = self._rows.flat.T.expand(len(errors), -1, -1)
        columns = torch.cat([torch.embedding(self._rows.columns, draws.index), flat], dim=1)
        trusted = columns * (trust * draws.precision[:, None])[:, None]
        size, hessian = active.sum(1, dtype=errors.dtype), trusted @ columns.mT

        scatter, stiffness = (0.0, _SLACK) if is_held else (1.0, 1.0)
        tether = _FAINT * (hessian.diagonal(dim1=1, dim2=2) + draws.precision[:, None])
        tether[:, :num_slots] += stiffness * size.clamp_min(1)[:, None] / target.radius**2
        factor = cholesky_ex(hessian + torch.diag_embed(tether)).L
        first, second = scatter * normal(generator, tether, 2, *tether.shape, 1)
        pull = trusted @ errors[..., None] + tether.sqrt()[..., None] * first
        white = solve_triangular(factor, pull, upper=False) + second
        step = solve_triangular(factor.mT, white, upper=True)

        slab = draws.slab + step[:, :num_slots, 0].where(active, 0.0)
        new, old = (target.log_prior(size, each.abs().sum(1)) for each in (slab, draws.slab))
        threshold = -math.inf if is_held else old + uniform(generator, size, len(size)).log()
        accept, moved = (new > threshold)[:, None], errors - (step.mT @ columns)[:, 0]
        return slab.where(accept, draws.slab), moved.where(accept, errors)


ROBUST = Likelihood(working_response=clipped, augmentation=Shifts)
