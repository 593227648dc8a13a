"""The integral of the target over the slab, on each support, by quasi-Monte Carlo."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.quasirandom import SobolEngine

from ..._model.target import Target
from ..._support.distributions import log_normal_mass, truncated_normal
from ..._support.numerics import chunks
from ..._support.records import map_tensors
from .._moves.proposal import SlabProposal

NUM_REPLICATES = 8
_DESCENT_STEPS = 20
# A learned radius has a polynomial tail, which the proposal has to cover.
_MOST_DOF_WITHOUT_BALL = 8.0


@dataclass(frozen=True)
class Cells:
    """Every pair of a support and a spike level. Feature j is in slot j."""

    index: Tensor  # (cells, p)
    spike_index: Tensor  # (cells,)

    @classmethod
    def of(cls, target: Target) -> "Cells":
        num_features, device = target.risk.num_features, target.spike_prior.device
        features = torch.arange(num_features, device=device)
        active = (torch.arange(2**num_features, device=device)[:, None] >> features) & 1 == 1
        index = features.where(active, num_features)[active.sum(1) <= target.prior.max_size]
        grid = torch.arange(len(target.spike_prior), device=device)
        return cls(index.repeat(len(grid), 1), grid.repeat_interleave(len(index)))


@dataclass(frozen=True)
class Points:
    """N weighted points. Point i belongs to the independent replicate i mod `NUM_REPLICATES`."""

    cell: Tensor  # (N,)
    slab: Tensor  # (N, p)
    log_importance: Tensor  # (N,) a cell's weights sum to its integral, times a constant


def integrate(target: Target, cells: Cells, counts: Tensor, generator: Generator) -> Points:
    """Put `counts` (cells,) points, each a power of two, into every replicate of each cell."""
    num_features, device = target.risk.num_features, counts.device
    # Largest first, so that each cell's stretch of the sequence is a whole Sobol' net.
    order = counts.argsort(descending=True, stable=True)
    owners = order.repeat_interleave(counts[order])
    seeds = torch.randint(2**31, (NUM_REPLICATES,), generator=generator, device=device)
    engines = [SobolEngine(num_features, scramble=True, seed=seed) for seed in seeds.tolist()]

    slabs, log_importances = [], []
    for part in chunks(len(owners), NUM_REPLICATES * num_features**2):
        distinct, repeats = owners[part].unique_consecutive(return_counts=True)
        quantiles = [engine.draw(int(repeats.sum()), dtype=torch.float64) for engine in engines]
        slab, log_importance = _importance_sample(
            target,
            Cells(cells.index[distinct], cells.spike_index[distinct]),
            torch.repeat_interleave(repeats * NUM_REPLICATES),
            torch.stack(quantiles, dim=1).flatten(0, 1).to(device),
            generator,
        )
        slabs.append(slab)
        log_importances.append(log_importance)
    cell = owners.repeat_interleave(NUM_REPLICATES)
    return Points(cell, torch.cat(slabs), torch.cat(log_importances) - counts[cell].double().log())


def _importance_sample(
    target: Target, cells: Cells, owner: Tensor, quantiles: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """One slab and its log weight for each row of `quantiles` (N, p), in the cell `owner` (N,)."""
    if target.learns_radius:
        proposal = SlabProposal.fit(target, cells.index, cells.spike_index)
        proposal = replace(proposal, dof=proposal.dof.clamp_max(_MOST_DOF_WITHOUT_BALL))
    else:
        proposal = SlabProposal.fit(
            target, cells.index, cells.spike_index, descent_steps=_DESCENT_STEPS
        )
    proposal = map_tensors(lambda values: values[owner], proposal)
    radius = math.inf if target.learns_radius else target.radius
    slab, log_mass = _draw_in_ball(proposal, radius, quantiles, generator)
    log_target = target.log_density(cells.index[owner], slab, cells.spike_index[owner])
    log_importance = log_target - proposal.log_density(slab) + log_mass
    return slab, log_importance.nan_to_num(-math.inf, neginf=-math.inf)


def _draw_in_ball(
    proposal: SlabProposal, radius: float, quantiles: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draw each coordinate from its conditional, truncated to the room that is left.

    The product of the masses kept (returned as a log) stands in for the ball's indicator, and
    is far less noisy.
    """
    center, factor, active = proposal.center, proposal.factor, proposal.active
    scale = proposal.draw_scale(generator)
    slab = center.clone()
    room, log_mass = torch.full_like(scale, radius), torch.zeros_like(scale)
    for j in reversed(range(center.shape[1])):
        pull = (factor[:, j + 1 :, j] * (slab - center)[:, j + 1 :]).sum(1)
        std = scale / factor[:, j, j]
        mean, width = (center[:, j] - pull / factor[:, j, j]) / std, room / std
        slab[:, j] = (std * truncated_normal(mean, width, quantiles[:, j])).where(active[:, j], 0)
        log_mass += log_normal_mass(mean, width).where(active[:, j], 0)
        room = (room - slab[:, j].abs()).clamp_min(0)
    return slab, log_mass
