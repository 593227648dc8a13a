"""The reference sampler, which sums over every *support*, or set of active features, out of p.

For exponential weights the sum is exact, and `_subset_sums` takes it. This file takes it for the
Gibbs posterior. A *cell* is one support with one value of τ, the scale of the small effect that
every feature may have (the *spike*). A `spike_index` picks τ from a grid that starts at 0. Each
cell needs an integral over its active coefficients s (the *slab*), which an ℓ1 ball cuts off. That
integral is taken by importance sampling from a Student t law, at scrambled Sobol' points.
Independent scramblings, or *replicates*, give the error.

The target's `risk` holds y and the features' `columns` (p + 1, m), on m rows that give the same
squared error as the training rows. Its last column is zero and stands for an absent feature, so
`columns[:-1]` are the real ones. Integrating the spike out weights the m rows by *discounts*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor
from torch.quasirandom import SobolEngine

from .._model.risk import Draws
from .._model.subset_target import ExponentialWeightsTarget
from .._model.target import GaussianTarget
from .._support.hardware import ALONE, Ranks
from .._support.tensors import chunks, log_normal_mass, map_tensors, resample, truncated_normal
from ._diagnostics import Diagnostics, Errors, relative_error
from ._mode_jump import SlabProposal
from ._sampler import KEPT_DRAWS, Failure, Run, Sample, Sampler, Selection
from ._state import draw_precision
from ._subset_sums import ExponentialWeightsEnumeration

# The most features that are taken: for the Gibbs posterior, for the Gibbs posterior with a learned
# τ, and for exponential weights.
_MOST_FEATURES, _MOST_WITH_LEARNED_SPIKE, _MOST_WITHOUT_SLAB = 16, 12, 26
_POINTS = 2**14  # in each replicate, shared out between the cells
_NUM_REPLICATES = 8  # independent scramblings of the points, whose spread gives the error
_LIMITS = Errors(fit_error=0.04, inclusion_error=0.02)  # errors from these on give a warning
_DESCENT_STEPS = 20  # of descent, which move a proposal's centre into a fixed ball
# The proposal's most degrees of freedom under a learned radius, whose polynomial tail it must
# cover.
_MOST_DOF_WITHOUT_BALL = 8.0


@dataclass(frozen=True)
class Exact(Sampler):
    """The reference sampler, which enumerates all supports.

    For exponential weights it takes p ≤ 26, and the mean and the inclusion are exact. For the
    Gibbs posterior it takes p ≤ 16, or p ≤ 12 with `spike_scale="auto"`. The ball cuts the
    integral on each support, so that is taken by seeded quasi-Monte Carlo, and the diagnostics
    give its error.
    """

    _serves_exponential_weights: ClassVar[bool] = True

    def _start(self, target: Any, generator: Generator, ranks: Ranks = ALONE) -> Run:
        """Start the enumeration that suits the target, or refuse if there are too many features."""
        count = target.num_features
        match target:
            case ExponentialWeightsTarget() if count > _MOST_WITHOUT_SLAB:
                raise ValueError(
                    f"Exact enumerates all subsets, and takes at most {_MOST_WITHOUT_SLAB} "
                    f'features, but there are {count}. Use sampler="subsets".'
                )
            case ExponentialWeightsTarget():
                return ExponentialWeightsEnumeration(target, generator)
        if count > (_MOST_WITH_LEARNED_SPIKE if target.learns_spike else _MOST_FEATURES):
            raise ValueError(
                f"Exact enumerates every subset, and takes at most {_MOST_FEATURES} features "
                f'({_MOST_WITH_LEARNED_SPIKE} with spike_scale="auto"), but there are {count}. '
                'Use sampler="langevin".'
            )
        return _GibbsEnumeration(target, generator)


@dataclass(frozen=True)
class _Cells:
    """Pairs of a support and a value of τ. Position j holds feature j, or p if j is out."""

    index: Tensor  # (cells, p)
    spike_index: Tensor  # (cells,)

    @classmethod
    def of(cls, target: GaussianTarget) -> "_Cells":
        """List every cell of the `target` whose support is not too large for the prior."""
        num_features, device = target.num_features, target.spike_prior.device
        features = torch.arange(num_features, device=device)
        active = (torch.arange(2**num_features, device=device)[:, None] >> features) & 1 == 1
        index = features.where(active, num_features)[active.sum(1) <= target.prior.max_size]
        grid = torch.arange(len(target.spike_prior), device=device)
        return cls(index.repeat(len(grid), 1), grid.repeat_interleave(len(index)))


@dataclass(frozen=True)
class _WeightedSlabs:
    """A set of N importance-sampled slabs. Point i is in replicate i mod `_NUM_REPLICATES`."""

    cell: Tensor  # (N,) each point's position among the cells
    slab: Tensor  # (N, p)
    log_importance: Tensor  # (N,) a cell's importances sum to its integral, times a constant


class _GibbsEnumeration(Run):
    """A run of two passes: a pilot finds the cells that matter, and they get most points."""

    def __init__(self, target: GaussianTarget, generator: Generator) -> None:
        """List the cells of the `target`."""
        self._target, self._generator = target, generator
        self._cells = _Cells.of(target)

    def advance(self) -> dict[str, float]:
        """Integrate over every cell twice, which ends the run.

        The pilot pass shares a quarter of the points out evenly. The final pass shares all of them
        out by the masses that the pilot found, under the target and under a faint spike.
        """
        target, num_cells = self._target, len(self._cells.spike_index)
        even = target.risk.y.new_full((num_cells,), _POINTS / 4 / num_cells)
        pilot = _integrate(target, self._cells, _power_of_two(even), self._generator)
        masses = torch.zeros_like(even)
        masses.index_add_(0, pilot.cell, torch.add(*self._probabilities(pilot)))
        # The square root guards against a cell that the pilot underrated.
        counts = _power_of_two(_POINTS * masses.sqrt() / masses.sqrt().sum())
        self._points = _integrate(target, self._cells, counts, self._generator)
        self.done = True
        return {"steps": 1}

    def results(self) -> Iterator[Sample]:
        """Yield the weighted points as a sample, with equally likely draws resampled from them.

        The resampled draws form one chain, so R-hat is given as 1, and the effective sample size is
        that of the importance weights.
        """
        target, risk, points = self._target, self._target.risk, self._points
        cells = map_tensors(lambda values: values.index_select(0, points.cell), self._cells)
        residual = torch.addmm(risk.y, points.slab, risk.columns[:-1], alpha=-1)
        # y less the fitted values, with the spike at its mean given each point.
        misfit = risk.discounted(residual, cells.spike_index)
        precision = draw_precision(target, residual.mul_(misfit).sum(1), self._generator)
        population = Draws(cells.index, points.slab, precision, cells.spike_index)
        probabilities, probabilities_if_faint = self._probabilities(points)
        active = (cells.index != risk.num_features).to(probabilities.dtype)

        misfit -= probabilities @ misfit
        # The variance that the spike adds to the fitted values about that mean.
        hidden = probabilities @ target.hidden_spread(population)
        variance = (probabilities @ misfit.square()).sum() + hidden
        errors = Errors(
            relative_error(_squared_error(misfit, probabilities).sum(), variance),
            float(_squared_error(active, probabilities_if_faint).max().sqrt()),
        )
        complaint = errors.complaint(_LIMITS)
        warning = f'Exact could not integrate accurately: {complaint}. Use sampler="langevin".'
        ess = float(1 / probabilities.square().sum())
        inclusion = (probabilities_if_faint @ active).clamp(0, 1)
        supports = cells.index[resample(probabilities_if_faint, KEPT_DRAWS, self._generator)]
        yield Sample(
            chains=population[resample(probabilities, KEPT_DRAWS, self._generator)[None]],
            population=population,
            probabilities=probabilities,
            inclusion=inclusion,
            selection=Selection.of(risk, supports, inclusion),
            diagnostics=Diagnostics(complaint is None, *errors, rhat=1.0, ess=ess, num_steps=0),
            failure=Failure(warning) if complaint else None,
        )

    def _probabilities(self, points: _WeightedSlabs) -> tuple[Tensor, Tensor]:
        """Return the points' probabilities (N,) under the target, and under a faint spike."""
        spike_index, target = self._cells.spike_index[points.cell], self._target
        whole, faint = (
            (points.log_importance + prior[spike_index].log()).softmax(0)
            for prior in (target.spike_prior, target.faint_spike_prior)
        )
        return whole, faint


def _power_of_two(counts: Tensor) -> Tensor:
    """Round counts to powers of two, in which Sobol' points are even and stable under change."""
    # By a shift, since a GPU's power of a float can fall just short of the whole number.
    return 1 << counts.clamp_min(1).log2().round().long()


def _squared_error(values: Tensor, probabilities: Tensor) -> Tensor:
    """Estimate the squared error (q,) of the mean of `values` (N, q), from the replicates."""
    values, shares = (v.unflatten(0, (-1, _NUM_REPLICATES)) for v in (values, probabilities))
    sums = (shares[:, :, None] * values).sum(0)
    return (sums - shares.sum(0)[:, None] * sums.sum(0)).var(0) * _NUM_REPLICATES


def _integrate(
    target: GaussianTarget, cells: _Cells, counts: Tensor, generator: Generator
) -> _WeightedSlabs:
    """Put `counts` (cells,) points, each a power of two, into every replicate of each cell."""
    num_features, device = target.num_features, counts.device
    # Largest first, so that each cell's stretch of the sequence is a whole Sobol' net.
    order = counts.argsort(descending=True, stable=True)
    owners = order.repeat_interleave(counts[order])
    seeds = torch.randint(2**31, (_NUM_REPLICATES,), generator=generator, device=device)
    engines = [SobolEngine(num_features, scramble=True, seed=seed) for seed in seeds.tolist()]

    slabs, log_importances = [], []
    for part in chunks(len(owners), num_features * (num_features + 2 * _NUM_REPLICATES)):
        distinct, owner = owners[part].unique_consecutive(return_inverse=True)
        quantiles = [engine.draw(len(owner), dtype=torch.float64).T for engine in engines]
        slab, log_importance = _importance_sample(
            target,
            _Cells(cells.index[distinct], cells.spike_index[distinct]),
            owner,
            torch.stack(quantiles, dim=1).to(device),
            generator,
        )
        slabs.append(slab.permute(2, 1, 0))
        log_importances.append(log_importance.T)
    log_importance = torch.cat(log_importances) - counts.double().log()[owners, None]
    cell = owners.repeat_interleave(_NUM_REPLICATES)
    return _WeightedSlabs(cell, torch.cat(slabs).flatten(0, 1), log_importance.flatten())


def _importance_sample(
    target: GaussianTarget, cells: _Cells, owner: Tensor, quantiles: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draw slabs at `quantiles` (p, replicates, M) in the cells `owner` (M,), and weigh them.

    Returns the slabs, shaped as the quantiles, and their log importance weights (replicates, M).
    The points are the last dimension, so that what belongs to a cell is looked up once for all the
    replicates, and every sum runs over contiguous memory.
    """
    steps = 0 if target.learns_radius else _DESCENT_STEPS
    proposal = SlabProposal.fit(target, cells.index, cells.spike_index, descent_steps=steps)
    if target.learns_radius:
        proposal = replace(proposal, dof=proposal.dof.clamp_max(_MOST_DOF_WITHOUT_BALL))
    log_peak = proposal.log_density(proposal.center)[owner]
    proposal = map_tensors(lambda values: values.index_select(0, owner), proposal)
    dof, size = proposal.dof, proposal.active.sum(1, dtype=log_peak.dtype)
    scale = replace(proposal, dof=dof[:, None].expand(-1, _NUM_REPLICATES)).draw_scale(generator)
    radius = math.inf if target.learns_radius else target.radius
    slab, distance, log_mass = _draw_in_ball(proposal, radius, quantiles, scale.T.contiguous())
    log_proposal = log_peak - (dof + size) / 2 * torch.log1p(distance / dof)
    log_target = _log_density(target, slab, size, cells.spike_index[owner])
    log_target += target.prior.log_product(cells.index[owner])
    log_importance = log_target - log_proposal + log_mass
    return slab, log_importance.nan_to_num(-math.inf, neginf=-math.inf)


def _log_density(target: GaussianTarget, slab: Tensor, size: Tensor, spike_index: Tensor) -> Tensor:
    """Return the target's log density (replicates, M) at dense slabs (p, replicates, M).

    `size` (M,) counts the active features. The features' own prior weights, and the prior of τ, are
    left for the caller to add.
    """
    risk = target.risk
    residual = torch.addmm(risk.y[:, None], risk.columns[:-1].T, slab.flatten(1), alpha=-1)
    squares = residual.square_().unflatten(1, slab.shape[1:])
    error = squares.mul_(risk.discounts.T.index_select(1, spike_index)[:, None]).sum(0)
    log_prior = target.log_prior(size, slab.abs().sum(0))
    return log_prior + risk.half_log_determinants[spike_index] + target.log_likelihood(error)


def _draw_in_ball(
    proposal: SlabProposal, radius: float, quantiles: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw each coordinate from its conditional, truncated to the room that is left.

    The room is what the coordinates drawn so far leave of the ball's `radius`. Given its `scale`
    (replicates, M), the `proposal` is Gaussian, with the precision LLᵀ/scale².

    Returns the slabs (p, replicates, M), their distances ‖Lᵀ(s − center)‖², and the log of the
    product of the masses kept. That product stands in for the ball's indicator, and is far less
    noisy.
    """
    center, factor = proposal.center.T.contiguous(), proposal.factor.permute(1, 2, 0).contiguous()
    slab, white = torch.zeros_like(quantiles), torch.zeros_like(quantiles)  # Lᵀ(s − center) so far
    room, log_mass = torch.full_like(scale, radius), torch.zeros_like(scale)
    for j in reversed(range(len(center))):
        mean, std = center[j] - white[j] / factor[j, j], scale / factor[j, j]
        if radius == math.inf:
            normal = torch.special.ndtri(quantiles[j].clamp(1e-300, 1 - 1e-16))
            slab[j] = mean.addcmul_(std, normal).where(proposal.active[:, j], 0)
        else:
            # The normal's tails are most of the cost, so they are taken only where j is active.
            active = proposal.active[:, j].nonzero()[:, 0].expand(_NUM_REPLICATES, -1)
            std, quantile = std.gather(1, active), quantiles[j].gather(1, active)
            mean, width = mean.gather(1, active) / std, room.gather(1, active) / std
            slab[j].scatter_(1, active, std * truncated_normal(mean, width, quantile))
            log_mass.scatter_add_(1, active, log_normal_mass(mean, width))
            room.sub_(slab[j].abs()).clamp_min_(0)
        white[: j + 1].addcmul_(factor[j, : j + 1, None], slab[j] - center[j])
    return slab, white.square_().sum(0), log_mass
