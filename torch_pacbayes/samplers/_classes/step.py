"""The step of a classifier's chains: their start, their metric, and their moves."""

from dataclasses import replace
from functools import partial

import torch
from torch import Generator

from ..._model.metric import Metric
from ..._model.target import Target
from .._mcmc.step import Step
from .._moves.diffusion import face_diffusion
from .._moves.jump import jump
from .._moves.state import Logits, Move, State, in_turn, pinned_only
from .._moves.sweep import gibbs_sweep
from .._walk.move import walk
from .hamiltonian import hamiltonian
from .position import Position, metric_of
from .rescale import rescale
from .shift import shift
from .surrogate import as_gaussian, on_surrogate
from .swap import swap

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
