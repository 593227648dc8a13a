"""The torch side of the compiled walk, which adds, drops or swaps a feature in a microsecond.

`walk` is one move: it copies the state of C chains into NumPy arrays, runs the numba kernel in
`_kernel/` on them, and copies them back. The kernel makes many such changes, or *jumps*, of each
chain's *support*: its k active features out of p. They are kept in *slots*, of which an empty one
has the index p, and `slab` holds their coefficients. A chain also has a noise precision β, an ℓ1
ball of radius R, and the scale τ of the *spike*, a small Gaussian effect of every feature. The
target's `risk` holds the features' columns and y. A target `has_slab` unless it is that of
exponential weights, whose coefficients are least-squares fits.

The kernel draws a *working set* of the active features and a few others, its *members*, so that a
jump's cost does not grow with p. On each set it makes several *rounds* of jumps, and redraws τ and
β for each round. A `Plan` says which features are likely to join a set, and how much work to do. A
chain's `effort` is its number of sets in a step.

There is one plan for each *chain group*: the chains that give the inclusion, whose τ is pinned at
or near 0, and the free ones, whose `island` is −1. A plan follows what the whole group did in
earlier blocks of steps, since a plan that followed a chain's own present size would bias that
chain.

Between blocks, a *scan* computes every feature's conditional inclusion probability. A feature's
*promise* is the larger of that probability and of its frequency in the supports, both as recent
means. The plans favour promising features, and the scan gives the inclusion of those that are too
unlikely for the walk to count.

The *tempered start* is the first half of the warm-up, in which some chains are made greedy for
features by a lower bound on β.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from .._model.target import GaussianTarget
from .._support.tensors import uniform
from ._diagnostics import Errors, worst_mixing
from ._kernel import SCALARS, Chains, Model, Plan, RiskArrays
from ._run import Step
from ._schedule import FIXED_BALL_SCHEDULE, WALK_SCHEDULE, Goal, Schedule
from ._state import State, chain_groups, num_slots, sorted_slots
from ._trace import Block, Trace, block_frequencies

# A feature's rate of joining a set is the first of these over p, plus the second times its promise.
# So a set holds about a dozen features at random, and most of the promising ones.
_RANDOM_MEMBERS, _FOCUS = 12, 5
_MOST_RATE = 30.0  # beyond this a feature is in every set anyway
_MOST_ACTIVE_MEMBERS = 128  # of a larger support, a random part stays out of the set
_ROUNDS, _JUMPS_A_MEMBER = 8, 3  # rounds in a set, and a round's jumps for each active member
_SMALL_SIZE = 16  # a larger support gets fewer and longer rounds
_NUM_WINDOWS, _WINDOW_WIDTH = 2, 17  # windows after each set, and the features in one
_LEAST_SIZE_FOR_WINDOWS = 40  # in a smaller support an ordinary set costs little more than they do
_GREEDY_SIZE = 64  # the features that any chain may take in during the tempered start

_MOST_GROWTH, _MOST_EFFORT = 4.0, 8.0  # the largest rise of the effort at one check, and its cap
_SPARE_CANDIDATES = 8  # how far the total of a scan's rates may exceed the size of the support
_WIDE = 256  # features: fewer than this all come up in random sets soon enough
_RARE = 1e-3  # a feature that is less promising than this is too seldom active to be counted


@dataclass(frozen=True)
class WalkStep(Step):
    """A step with the walk, which counts the inclusion itself and can be given more work."""

    def schedule(self, target: GaussianTarget) -> Schedule:
        """Return the walk's short schedule, or in a fixed ball one like that of the torch moves."""
        if target.has_fixed_ball:
            return replace(FIXED_BALL_SCHEDULE, num_chains=super().schedule(target).num_chains)
        return WALK_SCHEDULE

    def take_block(
        self, target: Any, state: State, length: int, generator: Generator, estimates: bool
    ) -> tuple[Any, State, Block]:
        """Take `length` steps, and then scan all columns to steer the next block's walk.

        A feature's inclusion is the share of the jumps that it spent active, or the scan's estimate
        if it is rare. Both are unbiased. The feature's promise in earlier blocks picks between
        them, so the choice adds no bias either. `estimates` is ignored, since the scan is made in
        any case.
        """
        if state.num_steps == 0:
            state = follow_scan(target, state, self.inclusion(target, state), generator)
        target, state, block = super().take_block(target, state, length, generator, estimates=False)
        scan, counted = self.inclusion(target, state), block_frequencies(target, state, block)
        tuning, chains = state.tuning, state.tuning.island >= 0
        promise = tuning.inclusion_rates[chains].mean(0).maximum(tuning.scan_rates[chains].mean(0))
        block = replace(block, inclusion=scan[chains].where(promise < _RARE, counted[chains]))
        return target, follow_scan(target, state, scan, generator), block

    def pace(
        self, state: State, trace: Trace, errors: Errors, schedule: Schedule, num_kept: int
    ) -> tuple[State, bool]:
        """Give more working sets a step to the chain groups whose errors fall short of the goal.

        Returns the state, and whether one of the schedule's stricter aims is still unmet.
        """
        inclusion = trace.inclusion()
        aims = schedule.aims(schedule.num_warmup + num_kept, float(inclusion.sum()))
        rhat = worst_mixing(trace.target, trace.free_draws(), inclusion)[0] if aims else 1.0
        shortfalls = (aims or Goal(schedule.limits)).shortfalls(errors, rhat)
        # The steps that the run takes in any case will make up for a part.
        share = min(1.0, num_kept / schedule.least_length)
        state = work_harder(state, share * shortfalls[0], share * shortfalls[1], _MOST_EFFORT)
        return state, aims is not None and max(shortfalls) > 1


def walk(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Make many jumps between supports on every chain, and redraw τ and β along the way.

    A learned R is integrated out, so `draw_radius` must follow. Each feature's `occupancy` grows by
    the share of the jumps that it spent active.
    """
    chains = chains_of(target, state, generator)
    model = _bounded(model_of(target), chains) if state.is_tempered else model_of(target)
    plans = [_plan(target, state, group) for group in chain_groups(state)]
    run_kernel("walk", risk_of(target), model, (plans[0], plans[-1]), chains)
    return state_of(target, state, chains)


def follow_scan(target: GaussianTarget, state: State, scan: Tensor, generator: Generator) -> State:
    """Move `scan_rates` toward `scan` (C, p), each chain's conditional inclusion probabilities.

    The scan is first scaled down if it promises far more features than the chain holds. Among many
    features, those that could replace an active one are given a rate too.
    """
    # Copies of a missing effect are all likely on their own, though only one of them will join.
    rates, most = scan.clamp_min(0), state.size(target)[:, None] + _SPARE_CANDIDATES
    rates *= (most / rates.sum(1, keepdim=True)).clamp_max(1).float()
    if not state.is_tempered and target.num_features > _WIDE:
        rates = rates.maximum(_stand_ins(target, state, generator))
    gain = min(0.5, 10 / max(1, state.num_steps))
    tuning = replace(state.tuning, scan_rates=state.tuning.scan_rates.lerp(rates, gain))
    return replace(state, tuning=tuning)


def _stand_ins(target: GaussianTarget, state: State, generator: Generator) -> Tensor:
    """Return the chance (C, p) that each feature replaces one active feature, picked at random.

    A copy of an active feature adds nothing beside it, so the scan itself passes it over. Here the
    picked feature is taken out of the fit, and each feature has the odds exp(t²/2) times its prior
    weight, for its z-score t on the residual that is left.
    """
    risk = target.risk
    keys = uniform(generator, state.slab, *state.slab.shape).where(state.active(target), 0.0)
    residual = risk.residual(state.index, state.slab.scatter(1, keys.argmax(1, keepdim=True), 0.0))
    factor = (state.precision / 2).sqrt()[:, None]
    scores = risk.fast_correlations(residual, state.spike_index, factor, slice(None))
    scores.div_(risk.fast_column_norms[state.spike_index]).square_()
    return target.prior.tilt(scores).softmax(1)[:, :-1]


def work_harder(
    state: State, inclusion_shortfall: float, fit_shortfall: float, most: float
) -> State:
    """Raise the `effort` of each chain group that falls short, up to `most`.

    A shortfall is the multiple of its work so far that a group needs. The pinned chains answer
    for the inclusion, and the free chains for the fit.
    """

    def growth(shortfall: float) -> float:
        return 1.0 if shortfall <= 1 else min(_MOST_GROWTH, max(2.0, shortfall))

    tuning, is_free = state.tuning, state.tuning.island < 0
    if not is_free.any():  # the same chains give both
        inclusion_shortfall = max(inclusion_shortfall, fit_shortfall)
    effort = (tuning.effort * growth(fit_shortfall)).where(
        is_free, tuning.effort * growth(inclusion_shortfall)
    )
    return replace(state, tuning=replace(tuning, effort=effort.clamp_max(most)))


def _plan(target: GaussianTarget, state: State, chains: slice) -> Plan:
    """Plan the step of the group of `chains`.

    A round costs O(k²) for each member of the set, so a large support gets few and long rounds.
    """
    tuning = state.tuning
    frequencies = tuning.inclusion_rates.numpy()[chains]
    promise = np.maximum(frequencies.mean(0), tuning.scan_rates.numpy()[chains].mean(0))
    rates = _RANDOM_MEMBERS / len(promise) + _FOCUS * promise.astype(np.float64)
    rates, sizes = np.minimum(rates, _MOST_RATE), frequencies.sum(1)
    share = 1.0
    if target.has_slab:  # a least-squares fit moves only as a whole
        share = _MOST_ACTIVE_MEMBERS / max(_MOST_ACTIVE_MEMBERS, float(sizes.max()))
    size = share * float(sizes.mean()) + 2
    num_rounds = math.ceil(_ROUNDS * min(1.0, _SMALL_SIZE / size))
    num_jumps = math.ceil(_JUMPS_A_MEMBER * size * math.sqrt(_ROUNDS / num_rounds))
    effort = math.ceil(float(tuning.effort[chains][0]))
    if target.is_one_of_many and effort == 1 and not state.is_tempered:
        num_rounds = math.ceil(num_rounds / 2)
    wants_windows = not state.is_tempered and target.has_slab and size > _LEAST_SIZE_FOR_WINDOWS
    return Plan(
        rates=rates,
        cumulative_rates=rates.cumsum(),
        active_share=share,
        num_sets=effort,
        num_rounds=num_rounds,
        num_jumps=num_jumps,
        windows=_windows(frequencies) if wants_windows else np.empty((0, 2), np.int64),
    )


def _windows(frequencies: np.ndarray) -> np.ndarray:
    """Return the ends (·, 2) of the *windows*: runs of features on which the chains differ most.

    `frequencies` (C, p) says how often each chain held each feature. A category's indicators stand
    side by side, and some of them can stand in for the rest. The way from one such choice to
    another is many jumps long, and those jumps cost little while all features outside the window
    rest.
    """
    disputes, windows = frequencies.var(0) ** 2, np.empty((_NUM_WINDOWS, 2), np.int64)
    for window in windows:
        start = np.convolve(disputes, np.ones(_WINDOW_WIDTH), "valid").argmax()
        window[:] = start, start + _WINDOW_WIDTH
        disputes[slice(*window)] = 0
    return windows


def risk_of(target: GaussianTarget) -> RiskArrays:
    """Return the target's columns and tables as NumPy arrays, without a copy if contiguous."""
    risk = target.risk
    parts = risk.columns, risk.kept_gram, risk.discounts, risk.curvatures
    return RiskArrays(*(np.ascontiguousarray(part.numpy()) for part in parts))


def model_of(target: GaussianTarget) -> Model:
    """Return the target's prior and settings as the kernel takes them."""
    return Model(
        birth_ratios=target.prior.birth_ratios.numpy(),
        prior_weights=target.prior.weights.numpy(),
        radius_tail=target.radius_tail if target.learns_radius else 0.0,
        learns_precision=bool(target.learns_precision),
        has_slab=target.has_slab,
        size_penalty=float(target.size_penalty),
        least_ridge=target.least_ridge,
        is_ill_conditioned=target.is_ill_conditioned,
    )


def _bounded(model: Model, chains: Chains) -> Model:
    """Bound the supports during the tempered start, when a greedy chain would grow without end.

    The bound is at least twice the largest support among the chains that are not made greedy. It is
    set by making the prior odds of a birth 0 from that size on.
    """
    is_plain = chains.scalars["least_precision"] == 0
    most = max(_GREEDY_SIZE, 2 * chains.scalars["num_active"].max(where=is_plain, initial=0))
    ratios = model.birth_ratios
    return model._replace(birth_ratios=np.where(np.arange(len(ratios)) < most, ratios, 0.0))


def chains_of(target: GaussianTarget, state: State, generator: Generator) -> Chains:
    """Copy `state` for the kernel to change, with room for a support of any size.

    Each chain gets a seed for its own random stream, so that the threads change no draw.
    """
    risk, tuning, count = target.risk, state.tuning, len(state.spike_index)
    ordered = sorted_slots(state)
    index = np.full((count, target.prior.max_size + 1), risk.num_features)
    slab = np.zeros(index.shape)
    index[:, : state.index.shape[1]] = ordered.index.numpy()
    slab[:, : state.index.shape[1]] = ordered.slab.numpy()

    scalars = np.zeros(count, SCALARS)
    scalars["group"] = np.where(tuning.island.numpy() < 0, 1, 0)
    scalars["residual_dof"], scalars["error_floor"] = map(np.asarray, target.dof_and_floor())
    scalars["least_precision"] = tuning.precision_floor.numpy()
    # The kernel integrates a learned R out, and needs only its lower bound.
    scalars["radius"] = target.radius if target.learns_radius else state.radius.numpy()
    scalars["spike_index"] = state.spike_index.numpy()
    scalars["precision"] = state.precision.numpy()
    seeds = torch.randint(2**63 - 1, (count,), generator=generator, device="cpu")
    scalars["stream"] = seeds.numpy()
    scalars["num_active"] = (state.index.numpy() != risk.num_features).sum(1)
    if state.occupancy.numel():
        occupancy = state.occupancy.numpy().copy()
    else:
        occupancy = np.zeros((count, risk.num_features), np.float32)
    return Chains(
        scalars=scalars.view(np.recarray),
        y=risk.y.expand(count, -1).numpy().copy(),
        spike_logits=(tuning.spike_prior.log() + risk.half_log_determinants).numpy(),
        support=index,
        slab=slab,
        occupancy=occupancy,
    )


def state_of(target: GaussianTarget, before: State, chains: Chains) -> State:
    """Return the state that the kernel left in `chains`, with spare slots for the other moves.

    All that the kernel does not change is taken from the state `before` the walk.
    """
    scalars = chains.scalars.view(np.ndarray)
    slots, largest = before.index.shape[1], int(scalars["num_active"].max())
    if largest + 1 >= slots:
        slots = num_slots(target, largest)
    return before.moved(
        target,
        torch.from_numpy(chains.support[:, :slots].copy()),
        torch.from_numpy(chains.slab[:, :slots].copy()),
        spike_index=torch.from_numpy(scalars["spike_index"].copy()),
        precision=torch.from_numpy(scalars["precision"].copy()),
        occupancy=torch.from_numpy(chains.occupancy),
        risk_gap=float(scalars["risk_gap"].max(initial=before.risk_gap)),
    )


def run_kernel(name: str, *arguments: Any) -> None:
    """Run the entry point of this `name` in `_kernel/`, on as many threads as torch uses.

    The last of its `arguments` are the chains, which change in place.
    """
    numbers = np.arange(len(arguments[-1].support))
    num_threads = min(torch.get_num_threads(), len(numbers))
    # Neighbouring chains are of one group, and so cost about the same.
    own, *others = (numbers[first::num_threads].copy() for first in range(num_threads))
    kernel = functools.partial(_kernel_for(name, *arguments, own), *arguments)
    helpers = []
    for each in others:
        try:
            helpers.append(_pool(len(others), os.getpid()).submit(kernel, each))
        except RuntimeError:  # a pool takes no more work once the main thread has ended
            kernel(each)
    kernel(own)
    for helper in helpers:
        helper.result()


def _kernel_for(name: str, *arguments: Any) -> Callable[..., None]:
    """Import numba, and return the kernel of this `name`, ready for such `arguments`."""
    try:
        from ._kernel import classes, compiling, jumps
    except ImportError as error:
        raise ModuleNotFoundError(
            f"The compiled sampler needs numba, which cannot be imported ({error}). Run: "
            'pip install numba. Or give a regression\'s sampler backend="torch", which is slower.'
        ) from error
    kernel: Any = {"walk": jumps.walk_chains, "classes": classes.jump_chains}[name]
    compiling.prepare(kernel, arguments)
    return kernel


@functools.lru_cache(maxsize=1)
def _pool(num_threads: int, process: int) -> ThreadPoolExecutor:
    """Return threads that last from step to step.

    `process` is part of the cache's key, since a forked process has none of its parent's threads.
    """
    return ThreadPoolExecutor(num_threads, thread_name_prefix="torch_pacbayes")
