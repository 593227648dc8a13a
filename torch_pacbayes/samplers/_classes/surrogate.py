"""The Gaussian model's moves, as proposals for a classifier.

In the metric's coordinates u, with L the density of `CrossEntropy` and a precision β > 1, draw

    z ~ q(z | u) = N(u + ∇log L(u)/β, (1 − 1/β)/β).

Any reversible move on the Gaussian model N(z; u, 1/β), under the same prior, then proposes u′. It
is taken by the ratio of L(u)·q(z | u)/N(z; u, 1/β) at u′ to that at u, which is 1 wherever log L
has the metric's curvature. This is the auxiliary Langevin step of Titsias and Papaspiliopoulos
(2018), with a step size of 1/β, and with the support free to change.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from ..._model.spike import RUNGS_A_DECADE, SPARE_RUNGS
from ..._model.target import Target
from ..._support.distributions import categorical, normal, uniform
from .._moves.state import Move, State, in_turn
from .position import Position, metric_of, metropolis


def on_surrogate(
    target: Target, state: State, generator: Generator, *, moves: tuple[Move, ...]
) -> State:
    """Run the reversible `moves` there and back, which is reversible too, and test the result."""
    metric = metric_of(target)
    entropy, q = metric.cross_entropy, metric.cross_entropy.num_flat
    rung = _draw_rung(target, state, generator)
    precision = 10 ** (rung.to(state.slab.dtype)[:, None] / RUNGS_A_DECADE)
    spread = ((1 - 1 / precision) / precision).sqrt()

    def look_from(position: Position) -> tuple[Tensor, Tensor, Tensor]:
        """u, log L(u), and the mean of z."""
        u = position.coordinates(metric)
        logits = entropy.logits(u)
        return u, entropy.log_density(u, logits), u + entropy.gradient(u, logits) / precision

    def log_weight(u: Tensor, log_density: Tensor, mean: Tensor) -> Tensor:
        squares = precision * (z - u).square() - ((z - mean) / spread).square()
        return log_density + entropy.by_chain(squares) / 2

    here = look_from(Position.of(metric, state))
    z = here[2] + spread * normal(generator, spread, *here[2].shape)
    surrogate, inner = as_gaussian(target, state, z[:, q:], precision[:, 0])
    inner, _ = _draw_spike_index(surrogate, inner, state.tuning.spike_prior, rung, generator)
    inner = in_turn((*moves, *moves[-2::-1]), surrogate, inner, generator)
    inner, index = _draw_spike_index(surrogate, inner, state.tuning.spike_prior, rung, generator)

    # The spike and the flat part, which those moves integrate out.
    taken = 1 - surrogate.risk.discounts[inner.spike_index]
    noise = normal(generator, z, *z.shape) * precision.rsqrt()
    spike = taken * inner.residual + taken.sqrt() * noise[:, q:]
    proposal = Position(inner.index, inner.slab, index, spike, z[:, :q] + noise[:, :q])
    there = look_from(proposal)
    log_ratio = log_weight(*there) - log_weight(*here)
    if state.is_held:  # on the way to the fit the metric is far off, and any gain will do
        log_ratio = log_ratio.maximum(there[1] - here[1])
    moved, chance = metropolis(target, state, proposal, log_ratio, generator)
    accepted = torch.stack([chance, state.accepted[:, 1]], dim=1)
    return replace(moved, accepted=accepted, risk_gap=inner.risk_gap)


def as_gaussian(target: Target, state: State, y: Tensor, precision: Tensor) -> tuple[Target, State]:
    """The Gaussian model of `y` (C·K, m) in the metric, and the chains as it sees them."""
    surrogate = replace(target, risk=metric_of(target).risk.with_y(y))
    return surrogate, state.moved(surrogate, state.index, state.slab, precision=precision)


def _draw_rung(target: Target, state: State, generator: Generator) -> Tensor:
    """Pick each chain's β (C·K,) by its rung on the spike's ladder, so that τ²β is on it too.

    Now and then the step is far shorter than the tuned one, which frees a chain that the metric
    does not suit.
    """
    entropy = metric_of(target).cross_entropy
    tuned = -RUNGS_A_DECADE * state.tuning.step_sizes[:: entropy.num_outputs, 0].log10()
    rungs = tuned - uniform(generator, tuned, len(tuned)).log() / math.log(2)
    return entropy.by_output(rungs.clamp(1, SPARE_RUNGS).long())


def _draw_spike_index(
    surrogate: Target, inner: State, prior: Tensor, rung: Tensor, generator: Generator
) -> tuple[State, Tensor]:
    """Draw the τ that a chain's outputs share, and tie them to it until the next draw.

    Also returns its position (C·K,) on the target's ladder, which is `rung` below the surrogate's.
    """
    risk, entropy = surrogate.risk, metric_of(surrogate).cross_entropy
    count, outputs = prior.shape[1], entropy.num_outputs
    errors = inner.residual.square() @ risk.discounts.T
    fits = risk.half_log_determinants - inner.precision[:, None] / 2 * errors
    ladder = torch.arange(count, device=rung.device)
    shifted = (ladder + rung[:, None] * (ladder > 0)).clamp_max(count - 1)
    logits = fits.gather(1, shifted).view(-1, outputs, count).sum(1) + prior[::outputs].log()
    index = entropy.by_output(categorical(generator, logits))
    own = shifted.gather(1, index)[:, 0]
    tuning = replace(inner.tuning, spike_prior=one_hot(own, count).to(prior.dtype))
    return replace(inner, spike_index=own, tuning=tuning), index[:, 0]
