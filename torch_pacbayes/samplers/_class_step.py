"""A classifier's step, and the way in which a run of such steps starts and is paced.

A step changes the chains' `State` to a `Position` in white coordinates, makes the moves of
`_class_moves.py` on that, and changes back. It makes *jumps* between supports, as many as each
chain's `effort` says. One path of Hamiltonian Monte Carlo then moves all the coefficients, and the
last moves change their scale. The *pinned* chains, which have no spike, give the inclusion.

The *tempered start* is the first half of the warm-up, in which the moves need not be exact.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, pad

from .._model.class_target import MIDDLING_WORK, ClassTarget
from .._model.cross_entropy import probabilities
from .._support.tensors import map_tensors, uniform
from ._class_moves import (
    JumpPlan,
    Position,
    draw_spike_scale,
    hamiltonian,
    jumps,
    resize_spike,
    stretch,
)
from ._diagnostics import Errors
from ._run import Step
from ._schedule import CLASS_SCHEDULE, Goal, Schedule
from ._state import Logits, State
from ._trace import Block, Trace, block_frequencies
from ._walk import work_harder

_ACCEPTANCE = 0.7  # toward which the leapfrog is tuned, whose path gets furthest for its cost there
_PINNED_PERIOD = 4  # steps between the paths of pinned chains whose inclusion is no trouble
# The variance that a learned spike adds to a logit at the start. With few coordinates it falls more
# readily than it rises. With many it falls slowly, so it starts faint, and waits for the slab.
_FIRST_SPIKES, _MANY_COORDINATES, _FIRST_RESIZE = (10.0, 0.02), 1000, 4
_FIRST_STEP_SIZE = 0.4  # before any tuning
_NEW_METRICS = (2, 4, 7, 12)  # the metric is fitted to the chains again before these steps
# Each training row's curvature is raised by this share of the mean one. So few chains may all be
# sure of a row's class, although the posterior often puts that row near the boundary.
_LEAST_CURVATURE = 0.05
# The least work of a chain's jumps in one step, and the fixed part of one jump's, in logits.
_STEP_WORK, _JUMP_OVERHEAD = 15_000, 500
_MOST_EFFORT = 32  # toward the limits on the errors. Half as much is spent on the stricter aims
_RUN_WORK, _LEAST_CAP, _COLD_CAP = 3 * 10**9, 160, 50  # a cap on the steps falls as they cost more
_SMALL_WORK = 1e5  # under which a step is mostly overhead, so that more chains cost little
_SHARPNESS = 4  # the power of its evidence by which a feature is offered to the jumps
_LEAST_DOUBT = 0.05  # the odds that a sure feature's slot is opened, where a doubtful one has 1


@dataclass(frozen=True)
class ClassStep(Step):
    """The step of a classifier's chains."""

    def schedule(self, target: ClassTarget) -> Schedule:
        """Return the schedule of a classifier."""
        count = 32 if target.work < _SMALL_WORK else 16 if target.work <= MIDDLING_WORK else 12
        schedule = replace(CLASS_SCHEDULE, num_chains=count)
        cap = min(schedule.fit_cap, max(_LEAST_CAP, _RUN_WORK // target.work))
        if target.is_costly:
            schedule = replace(schedule, num_chains=8, aim_cap=0)
            # A cold posterior takes long to sample well, and is so narrow that little is gained.
            cap = _COLD_CAP if target.coldness > 1 else cap
        return replace(schedule, inclusion_cap=cap, fit_cap=cap, agreement_cap=min(cap, 240))

    def end_start(self, target: ClassTarget, state: State) -> State:
        """End the tempered start, which has only loosened the test of the paths."""
        return replace(state, is_tempered=False)

    def take_block(
        self, target: ClassTarget, state: State, length: int, generator: Generator, estimates: bool
    ) -> tuple[ClassTarget, State, Block]:
        """Take `length` steps, and then scan all the features to steer the next block's jumps.

        A feature's inclusion is the share of the jumps that it spent active. That costs nothing, so
        `estimates` is ignored.
        """
        target, state, block = super().take_block(target, state, length, generator, estimates=False)
        if len(target.spectrum):
            gain = min(1.0, 3 * length / state.num_steps)
            rates = state.tuning.scan_rates.lerp(_promise(target, state, generator), gain)
            state = replace(state, tuning=replace(state.tuning, scan_rates=rates))
        inclusion = block_frequencies(target, state, block)[state.tuning.island >= 0]
        return target, state, replace(block, inclusion=inclusion)

    def pace(
        self, state: State, trace: Trace, errors: Errors, schedule: Schedule, num_kept: int
    ) -> tuple[State, bool]:
        """Give more jumps a step to the chain groups whose errors fall short of the goal.

        Returns the state, and whether one of the schedule's stricter aims is still unmet.
        """
        aims = schedule.aims(schedule.num_warmup + num_kept, support_size=0)
        shortfalls = (aims or Goal(schedule.limits)).shortfalls(errors, rhat=1.0)
        most = _MOST_EFFORT / (2 if errors.complaint(schedule.limits) is None else 1)
        return work_harder(state, *shortfalls, most), aims is not None and max(shortfalls) > 1


def _step(target: ClassTarget, state: State, generator: Generator) -> State:
    """Make all the moves of one step."""
    assert state.logits is not None
    now, tuning, logits = position_of(target, state), state.tuning, state.logits
    if len(target.spectrum):  # else no feature varies, and there are only unpenalized terms
        now, occupancy = jumps(target, now, _plan(target, state), generator)
        occupancy = occupancy + state.occupancy if state.occupancy.numel() else occupancy
        state = replace(state, occupancy=occupancy)
    first = target.num_pinned(len(now.index))
    rests = not state.is_tempered and state.num_steps % _PINNED_PERIOD and tuning.effort[0] == 1
    moving, accepted = slice(first if rests else 0, None), state.accepted.clone()
    some, own = map_tensors(lambda values: values[moving], now), target.of_chains(moving)
    is_starting, step_sizes = state.is_tempered, tuning.step_sizes[moving, 0]
    some, chance = hamiltonian(own, some, step_sizes, is_starting, generator)
    some, accepted[moving] = stretch(own, some, generator), chance[:, None]
    is_due = state.num_steps >= _FIRST_RESIZE and (is_starting or state.num_steps % 2)
    if target.learns_spike and is_due:
        some = resize_spike(own, draw_spike_scale(own, some, generator), is_starting, generator)
    pairs = zip(vars(now).values(), vars(some).values(), strict=True)
    now = Position(*(torch.cat([old[: moving.start], new]) for old, new in pairs))
    q = logits.terms.shape[2]
    terms, fitted = (now.coordinates @ target.metric.color).tensor_split([q], dim=2)
    return replace(
        state,
        index=now.index,
        slab=now.slab,
        precision=(target.spike_variance / now.variance).where(now.variance > 0, state.precision),
        accepted=accepted,
        logits=replace(logits, terms=terms, fitted=fitted),
    )


def position_of(target: ClassTarget, state: State) -> Position:
    """Whiten the coordinates of `state`, and split off its spike."""
    assert state.logits is not None
    metric, variance = target.metric, target.spike_variance * state.spike_index / state.precision
    white = state.draws.logit_coordinates(target.columns) @ metric.whiten
    spike = white[..., state.logits.terms.shape[2] :] - state.slab @ metric.columns[state.index]
    spike, logits = spike * state.spike_index[:, None, None], metric.cross_entropy.logits(white)
    return Position(state.index, state.slab, spike, variance, white, logits, state.logits.ridge)


def _plan(target: ClassTarget, state: State) -> JumpPlan:
    """Aim the jumps at the features that have been promising or in doubt, over all the chains."""
    tuning, (count, n) = state.tuning, target.cross_entropy.y.shape
    held, promise = (each.mean(0).double() for each in (tuning.inclusion_rates, tuning.scan_rates))
    promise = promise.expand_as(held) + 1e-30
    doubt = held * (1 - held) + 1e-30
    joining = promise / promise.sum() + 2 * doubt / doubt.sum().clamp_min(1) + 1 / len(held)
    leaving = _LEAST_DOUBT + (1 - held).sqrt()
    # Births are then tried about as often as deaths.
    leaving = torch.cat([leaving, 0.5 + (held @ leaving)[None]])
    work = n * (count + 2 + len(target.spectrum) / 16) + _JUMP_OVERHEAD
    num_jumps = tuning.effort * _STEP_WORK / work + state.is_tempered * (2 + state.size(target) / 2)
    num_jumps *= tuning.pinned | (target.coldness == 1)
    return JumpPlan(num_jumps.ceil().long(), joining / joining.sum(), leaving)


def _promise(target: ClassTarget, state: State, generator: Generator) -> Tensor:
    """Return a law (C, p) on the features, which favours those that would help each chain most.

    A chain may first lose a random feature, so that those which could replace it show too.
    """
    now, metric = position_of(target, state), target.metric
    entropy, columns = metric.cross_entropy, metric.columns[now.index]
    is_active = now.index != target.num_features
    is_lost = uniform(generator, now.slab, *now.index.shape) < 0.5 / is_active.sum(1, True)
    lost = pad(now.slab * is_lost[:, None] @ columns, (entropy.num_unpenalized, 0))
    gradient = entropy.gradient(probabilities(entropy.logits(now.coordinates - lost), 1))
    units = normalize(metric.columns.float(), dim=1)
    evidence = (gradient[..., entropy.num_unpenalized :].float() @ units.T).square_().sum(1)
    evidence = evidence.scatter_(1, now.index, 0.0)[:, :-1]
    # The metric may be far off, so only the order and the ratios of the evidence are trusted.
    odds = (evidence / evidence.amax(1, True).clamp_min(1e-30)) ** _SHARPNESS
    return odds / odds.sum(1, True).clamp_min(1e-30)


def _start(target: ClassTarget, state: State) -> tuple[ClassTarget, State]:
    """Begin the tempered start with every chain predicting the classes' overall shares.

    The chains of a cold posterior start at its mode instead, which they would be slow to find.
    """
    entropy, tuning, ones = target.cross_entropy, state.tuning, torch.ones_like(state.precision)
    points = target.baseline().repeat(len(ones), 1, 1)
    if target.coldness > 1:
        points = points.where(tuning.pinned[:, None, None], target.cold_mode()[0])
    added = _FIRST_SPIKES[points[0].numel() > _MANY_COORDINATES]
    terms, fitted = points.tensor_split([entropy.num_unpenalized], dim=2)
    return target, replace(
        state,
        slab=ones.new_zeros(*points.shape[:2], state.index.shape[1]),
        precision=ones / (added if target.learns_spike else 1),
        logits=Logits(terms, fitted, entropy.y, ones),
        tuning=replace(tuning, step_sizes=tuning.step_sizes * _FIRST_STEP_SIZE),
        is_tempered=True,
    )


def set_metric(
    target: ClassTarget, state: State, generator: Generator
) -> tuple[ClassTarget, State]:
    """Give the target the state's curvatures, from which it computes its metric.

    A few early steps compute the curvatures and the ridge anew, as means over the chains. They are
    kept in the state, so that a checkpoint holds them.
    """
    if state.logits is None:  # there was no warm-up to start the chains
        state = replace(_start(target, state)[1], is_tempered=False)
    logits, entropy = state.logits, target.cross_entropy
    assert logits is not None
    if state.num_steps in (0, *_NEW_METRICS):
        chances = probabilities(entropy.logits(state.draws.logit_coordinates(target.columns)), 1)
        peers = (state.tuning.pinned == state.tuning.pinned[:, None]).double()
        shares = (peers / peers.sum(1))[[0, -1]]
        curvatures = torch.tensordot(shares, entropy.curvatures(chances), dims=1)
        curvatures += _LEAST_CURVATURE * curvatures.mean(2, keepdim=True)
        # One more feature, at a quarter of the least radius, keeps the ratio finite.
        counts = target.dimension * (peers @ state.size(target) + 1)
        ridge = counts / (peers @ state.slab.square().sum((1, 2)) + (target.radius / 4) ** 2)
        logits = replace(logits, curvatures=curvatures, ridge=ridge)
    # A target that is not replaced keeps the metric that it has cached.
    if target.curvatures is not logits.curvatures:
        target = target.for_chains(state.tuning.pinned, logits.curvatures)
    return target, replace(state, logits=logits)


CLASS_STEP = ClassStep(
    moves=lambda target, state: (_step,),
    refresh=set_metric,
    acceptance_goals=(_ACCEPTANCE, _ACCEPTANCE),
    tuning_rate=1.5,
    start=_start,
    failure=lambda target, state: None,
)
