"""A run of Langevin steps that keep their momentum, on all the coefficients of a classifier."""

from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.linalg import cholesky_ex, solve_triangular

from ..._model.target import Target
from ..._support.distributions import normal, uniform
from .._moves.state import State
from .position import Position, metric_of, metropolis

_NUM_LEAPS = 6
_RIDGE = 4  # over R₀²: about the precision that the prior gives a coefficient
_LEAST_RIDGE = 1e-10  # of a column's squared norm, so that duplicates have a Cholesky factor


def hamiltonian(target: Target, state: State, generator: Generator) -> State:
    """Leapfrog steps with the metric's Gaussian model for their mass, and then a test.

    The slab rests if its ball is fixed, since few paths would end inside that.
    """
    metric = metric_of(target)
    risk, entropy, start = metric.risk, metric.cross_entropy, Position.of(metric, state)
    q, num_slots, fast = entropy.num_flat, state.index.shape[1], entropy.fast
    discounts = risk.discounts[state.spike_index]
    scales = (1 - discounts).sqrt()  # of the spike, given the slab
    precisions = (discounts / (1 - discounts)).nan_to_num_(posinf=0.0)  # of its prior
    directions = _slab_directions(target, state, discounts)
    size = state.size(target)[:, None]

    def force(slab: Tensor, spike: Tensor, u: Tensor) -> Tensor:
        rounded = u.float()
        flat, fitted = fast.gradient(rounded, fast.logits(rounded)).double().tensor_split([q], 1)
        norm = slab.abs().sum(1, keepdim=True)
        pull = slab.sign() * ((size + target.radius_tail) / norm).where(norm > target.radius, 0.0)
        on_slab = directions @ torch.cat([-pull, discounts * (fitted + spike)], dim=1)[:, :, None]
        return torch.cat([flat, on_slab[:, :, 0], scales * (fitted - precisions * spike)], dim=1)

    def log_density(position: Position, momentum: Tensor) -> Tensor:
        squares = (precisions * position.spike.square()).sum(1) + momentum.square().sum(1)
        return position.log_density(target, metric) - entropy.by_chain(squares) / 2

    lengths = 0.5 + uniform(generator, size, len(size) // entropy.num_outputs, 1)
    leap = state.tuning.step_sizes[:, 1:] * entropy.by_output(lengths)
    slab, spike, u = start.slab, start.spike, start.coordinates(metric)
    momentum = normal(generator, u, len(u), u.shape[1] + num_slots)
    before = log_density(start, momentum)
    for count in range(_NUM_LEAPS):
        momentum.addcmul_(leap, force(slab, spike, u), value=1 if count else 0.5)
        of_flat, of_slab, of_spike = (leap * momentum).tensor_split([q, q + num_slots], dim=1)
        shift, of_fit = (of_slab[:, None] @ directions)[:, 0].tensor_split([num_slots], dim=1)
        # The spike gives way to the slab, as it would under the Gaussian model.
        net = torch.addcmul(scales * of_spike, discounts, of_fit)
        slab, spike, u = slab + shift, spike + (net - of_fit), u + torch.cat([of_flat, net], dim=1)
    momentum.addcmul_(leap, force(slab, spike, u), value=0.5)

    end = replace(start, slab=slab, spike=spike, flat=u[:, :q])
    moved, chance = metropolis(target, state, end, log_density(end, momentum) - before, generator)
    # The warm-up steers what is recorded to 40%, and a path does best at about 70%.
    return replace(moved, accepted=torch.stack([state.accepted[:, 0], chance**4], dim=1))


def _slab_directions(target: Target, state: State, discounts: Tensor) -> Tensor:
    """What each unit of momentum adds to the slab and to Φs, as (C·K, slots, slots + m)."""
    columns = metric_of(target).risk.select(state.index)
    mass = (columns * discounts[:, None]) @ columns.mT
    mass.diagonal(dim1=1, dim2=2).mul_(1 + _LEAST_RIDGE).add_(_RIDGE / target.radius**2)
    moving = torch.diag_embed(state.active(target).to(mass.dtype))
    root = solve_triangular(cholesky_ex(mass).L, moving * target.learns_radius, upper=False)
    return torch.cat([root, root @ columns], dim=2)
