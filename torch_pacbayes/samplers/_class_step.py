"""The step of a classifier's chains: their start, their metric, and their moves.

The Gaussian model's moves, as proposals for a classifier.

In the metric's coordinates u, with L the density of `CrossEntropy` and a precision β > 1, draw

    z ~ q(z | u) = N(u + ∇log L(u)/β, (1 − 1/β)/β).

Any reversible move on the Gaussian model N(z; u, 1/β), under the same prior, then proposes u′. It
is taken by the ratio of L(u)·q(z | u)/N(z; u, 1/β) at u′ to that at u, which is 1 wherever log L
has the metric's curvature. This is the auxiliary Langevin step of Titsias and Papaspiliopoulos
(2018), with a step size of 1/β, and with the support free to change.

The step of a classifier's chains.

The usual moves run on a Gaussian `surrogate`, and one Metropolis test restores the cross-entropy.
`swap` and `shift` change supports in ways that it cannot, and `hamiltonian` and `rescale` move the
coefficients far. `step` puts them together.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from .._model.cross_entropy import Metric
from .._model.prior import RUNGS_A_DECADE, SPARE_RUNGS
from .._model.target import Target
from .._support.tensors import categorical, normal, uniform
from ._class_moves import Position, hamiltonian, metric_of, metropolis, rescale, shift, swap
from ._diffusion import face_diffusion
from ._jump import jump
from ._run import Step
from ._state import Logits, Move, State, in_turn, pinned_only
from ._sweep import gibbs_sweep
from ._walk import walk

_NEW_METRICS = (2, 5, 10, 18, 28)  # the steps before which the rows are weighed again
_LEAST_CURVATURE = 0.05  # of the rows' mean: so few chains may miss a row's time at the boundary
_FIRST_STEP_SIZE = 0.4
_MOST_SWAPS = 4
_REPEATS = 4  # of the moves between supports, once the inclusion has proved slow


def class_step(target: Target, is_compiled: bool) -> Step:
    """Jumps on the surrogate, by the compiled walk or by torch's sweep, and then long moves."""
    reversible: tuple[Move, ...] = (walk,) if is_compiled else (gibbs_sweep, gibbs_sweep)
    if target.has_fixed_ball:  # which turns most of those jumps down if it binds
        reversible = (face_diffusion, jump, jump, *reversible)
    jumps = partial(on_surrogate, moves=reversible)
    shifts: tuple[Move, ...] = (shift, shift) if target.num_outputs > 1 else ()
    has_features = target.risk.y.numel() > 0  # or else there is only the flat part

    def moves(target: Target, state: State) -> tuple[Move, ...]:
        choosing: tuple[Move, ...] = (
            (jumps, *_swaps(target, state), *shifts) if has_features else ()
        )
        further = pinned_only(partial(_further, moves=choosing * _REPEATS))
        again = (further,) if state.is_sweeping else ()
        return *choosing, *again, hamiltonian, rescale

    return Step(
        moves=moves,
        is_compiled=is_compiled and has_features,
        refresh=set_metric,
        surrogate=_noiseless_surrogate,
        hold=start,
        failure=lambda target, state: None,
    )


def start(target: Target, state: State) -> State:
    """Put every chain at the classes' shares. The free ones start with a spike of middle size."""
    entropy, tuning = target.cross_entropy, state.tuning
    assert entropy is not None
    shares = entropy.y @ entropy.mean_counts / entropy.mean_counts.sum()
    logits = shares.logit() if len(shares) == 1 else shares.log() - shares.log().mean()
    coordinates = shares.new_zeros(len(state.index), len(entropy.basis))
    intercept = entropy.basis[0, 0]  # the same in every row, and zero if none is fitted
    chains = len(coordinates) // len(logits)
    coordinates[:, 0] = (logits / intercept).where(intercept > 0, 0.0).repeat(chains)
    above = target.spike_prior[1:].cumsum(0)
    middle = 1 + (above < above[-1:] / 2).sum() if target.has_spike else 0
    return replace(
        state,
        spike_index=middle * (~tuning.pinned).long(),
        logits=Logits(coordinates, entropy.curvatures(coordinates), entropy.num_flat),
        tuning=replace(tuning, step_sizes=tuning.step_sizes * _FIRST_STEP_SIZE),
        is_held=True,
    )


def set_metric(target: Target, state: State, generator: Generator) -> tuple[Target, State]:
    """Give the target the metric of the state's curvatures, which the first steps renew."""
    if state.logits is None:  # there was no warm-up to start the chains
        state = replace(start(target, state), is_held=False)
    entropy, logits, risk = target.cross_entropy, state.logits, target.risk
    assert entropy is not None and logits is not None
    if state.num_steps in _NEW_METRICS:
        curvatures = entropy.curvatures(logits.coordinates)
        logits = replace(logits, curvatures=curvatures + _LEAST_CURVATURE * curvatures.mean())
    if target.metric is None or target.metric.curvatures is not logits.curvatures:
        variances = risk.spike_variances / target.precision
        metric = Metric.of(entropy, risk.columns, variances, logits.curvatures)
        target = replace(target, metric=metric)
    return target, replace(state, logits=logits)


def _further(
    target: Target, state: State, generator: Generator, *, moves: tuple[Move, ...]
) -> State:
    """Make further `moves`, whose acceptance is left out of the step's."""
    return replace(in_turn(moves, target, state, generator), accepted=state.accepted)


def _swaps(target: Target, state: State) -> list[Move]:
    """The swaps of a step, which take the outputs in turn."""
    outputs = target.num_outputs
    count = min(_MOST_SWAPS, outputs + 1) if target.is_wide else 0
    return [partial(swap, output=(count * state.num_steps + i) % outputs) for i in range(count)]


def _noiseless_surrogate(target: Target, state: State) -> tuple[Target, State]:
    """The Gaussian model of a Newton step from each chain, which shows the promising features."""
    metric = metric_of(target)
    entropy, u = metric.cross_entropy, Position.of(metric, state).coordinates(metric)
    y = (u + entropy.gradient(u, entropy.logits(u)))[:, entropy.num_flat :]
    return as_gaussian(target, state, y, torch.ones_like(state.precision))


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
