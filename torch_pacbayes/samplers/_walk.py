"""Where the walk looks, and how much work each kind of chain does in a step.

A plan follows what all the chains of a kind did in earlier blocks. One that followed a chain's own
present size would bias it. Between blocks, a scan of all p columns steers the plan toward promising
features, and gives the inclusion of those that are too unlikely for the walk to count.

The compiled walk as one move: from the state to arrays, through the kernel, and back.

The compiled walk over supports: births, deaths and swaps at about a microsecond each.

`move` and `plan` are the torch side, and `records` is what they hand over. `kernel/` is the
compiled side, and importing it imports numba.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from .._model.target import Target
from .._support.tensors import uniform
from ._kernel import SCALARS, Chains, Model, Plan, RiskArrays
from ._state import State, kinds, num_slots

# A set holds about this many features at random, and each other at this multiple of its promise.
_RANDOM_MEMBERS, _FOCUS = 12, 5
_MOST_RATE = 30.0  # beyond this a feature is in every set anyway
_MOST_ACTIVE_MEMBERS = 128
_ROUNDS, _JUMPS_A_MEMBER = 8, 3
_SMALL_SIZE = 16
_MOST_GROWTH, _MOST_EFFORT = 4.0, 8.0
_SPARE_CANDIDATES = 8
_WIDE = 256  # features: fewer than this all come up in random sets soon enough
_RARE = 1e-3
_NUM_WINDOWS, _WINDOW_WIDTH = 2, 17
_LEAST_SIZE_FOR_WINDOWS = 40  # in a smaller support an ordinary set costs little more than they do


def plan_step(target: Target, state: State) -> tuple[Plan, Plan]:
    """The plans of the chains that give the inclusion, and of the others."""
    plans = [_plan(target, state, chains) for chains in kinds(target, state)]
    return plans[0], plans[-1]


def _plan(target: Target, state: State, chains: slice) -> Plan:
    """Plan one kind's step. A round costs O(k²w), so a large support gets few and long ones."""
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
    wants_windows = target.has_slab and size > _LEAST_SIZE_FOR_WINDOWS and not state.is_held
    wants_windows &= target.cross_entropy is None  # which would leave the walk irreversible
    return Plan(
        rates=rates,
        cumulative_rates=rates.cumsum(),
        active_share=share,
        num_sets=math.ceil(float(tuning.effort[chains][0])),
        num_rounds=num_rounds,
        num_jumps=math.ceil(_JUMPS_A_MEMBER * size * math.sqrt(_ROUNDS / num_rounds)),
        windows=_windows(frequencies) if wants_windows else np.empty((0, 2), np.int64),
    )


def _windows(frequencies: np.ndarray) -> np.ndarray:
    """The ends (·, 2) of the runs of features on whose `frequencies` (C, p) the chains differ most.

    A category's indicators stand side by side, and some of them can stand in for the rest. The way
    from one such choice to another is many jumps long, and they cost little while all else rests.
    """
    disputes, windows = frequencies.var(0) ** 2, np.empty((_NUM_WINDOWS, 2), np.int64)
    for window in windows:
        start = np.convolve(disputes, np.ones(_WINDOW_WIDTH), "valid").argmax()
        window[:] = start, start + _WINDOW_WIDTH
        disputes[slice(*window)] = 0
    return windows


def work_harder(state: State, inclusion_shortfall: float, fit_shortfall: float) -> State:
    """Lengthen the walks of the chains that fall short. A shortfall is a multiple of their work."""

    def growth(shortfall: float) -> float:
        return 1.0 if shortfall <= 1 else min(_MOST_GROWTH, max(2.0, shortfall))

    tuning, is_free = state.tuning, state.tuning.island < 0
    if not is_free.any():  # the same chains give both
        inclusion_shortfall = max(inclusion_shortfall, fit_shortfall)
    effort = (tuning.effort * growth(fit_shortfall)).where(
        is_free, tuning.effort * growth(inclusion_shortfall)
    )
    return replace(state, tuning=replace(tuning, effort=effort.clamp_max(_MOST_EFFORT)))


def follow_scan(target: Target, state: State, scan: Tensor, generator: Generator) -> State:
    """Move `scan_rates` toward `scan` (C, p), each chain's conditional inclusion probabilities."""
    # Copies of a missing effect are all likely on their own, though only one of them will join.
    rates, most = scan.clamp_min(0), state.size(target)[:, None] + _SPARE_CANDIDATES
    rates *= (most / rates.sum(1, keepdim=True)).clamp_max(1).float()
    if not state.is_held and target.risk.num_features > _WIDE:
        rates = rates.maximum(_stand_ins(target, state, generator))
    gain = min(0.5, 10 / max(1, state.num_steps))
    tuning = replace(state.tuning, scan_rates=state.tuning.scan_rates.lerp(rates, gain))
    return replace(state, tuning=tuning)


def block_inclusion(state: State, frequencies: Tensor, scan: Tensor) -> Tensor:
    """The inclusion (chains at τ = 0, p) in a block, from its `frequencies` and `scan` (C, p).

    Both are unbiased. Earlier blocks decide which of the two serves a feature.
    """
    tuning, chains = state.tuning, state.tuning.island >= 0
    promise = tuning.inclusion_rates[chains].mean(0).maximum(tuning.scan_rates[chains].mean(0))
    return scan[chains].where(promise < _RARE, frequencies[chains])


def _stand_ins(target: Target, state: State, generator: Generator) -> Tensor:
    """The chance (C, p) that each feature takes the place of one active one, picked at random.

    A copy of an active feature adds nothing beside it, so the scan itself passes it over.
    """
    risk = target.risk
    keys = uniform(generator, state.slab, *state.slab.shape).where(state.active(target), 0.0)
    residual = risk.residual(state.index, state.slab.scatter(1, keys.argmax(1, keepdim=True), 0.0))
    factor = (state.precision / 2).sqrt()[:, None]
    scores = risk.fast_correlations(residual, state.spike_index, factor, slice(None))
    scores.div_(risk.fast_column_norms[state.spike_index]).square_()
    return target.prior.tilt(scores).softmax(1)[:, :-1]


_GREEDY_SIZE = 64


def walk(target: Target, state: State, generator: Generator) -> State:
    """Many jumps between supports on every chain, with τ and β redrawn along the way.

    A learned R is integrated out, so `draw_radius` must follow. Each feature's `occupancy` grows
    by the share of the jumps that it spent active.
    """
    chains = chains_of(target, state, generator)
    model = _bounded(model_of(target), chains) if state.is_held else model_of(target)
    run_kernel(risk_of(target), model, plan_step(target, state), chains)
    return state_of(target, state, chains)


def risk_of(target: Target) -> RiskArrays:
    risk = target.risk
    parts = risk.columns, risk.kept_gram, risk.discounts, risk.curvatures
    return RiskArrays(*(np.ascontiguousarray(part.numpy()) for part in parts))


def model_of(target: Target) -> Model:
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
    """Bound the support's size, since a greedy chain would take in features without end."""
    is_plain = chains.scalars["least_precision"] == 0
    most = max(_GREEDY_SIZE, 2 * chains.scalars["num_active"].max(where=is_plain, initial=0))
    ratios = model.birth_ratios
    return model._replace(birth_ratios=np.where(np.arange(len(ratios)) < most, ratios, 0.0))


def chains_of(target: Target, state: State, generator: Generator) -> Chains:
    """A copy of `state` for the kernel to change, with room for a support of any size."""
    risk, tuning, count = target.risk, state.tuning, len(state.spike_index)
    ordered, order = state.index.sort(1)
    index = np.full((count, target.prior.max_size + 1), risk.num_features)
    slab = np.zeros(index.shape)
    index[:, : order.shape[1]] = ordered.numpy()
    slab[:, : order.shape[1]] = state.slab.gather(1, order).numpy()

    scalars = np.zeros(count, SCALARS)
    scalars["kind"] = np.where(tuning.island.numpy() < 0, 1, 0)
    scalars["residual_dof"], scalars["error_floor"] = map(np.asarray, target.dof_and_floor())
    scalars["least_precision"] = tuning.precision_floor.numpy()
    scalars["radius"] = target.radius if target.learns_radius else state.radius.numpy()
    scalars["spike_index"] = state.spike_index.numpy()
    scalars["precision"] = state.precision.numpy()
    scalars["stream"] = torch.randint(
        2**63 - 1, (count,), generator=generator, device="cpu"
    ).numpy()
    scalars["num_active"] = (ordered.numpy() != risk.num_features).sum(1)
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


def state_of(target: Target, before: State, chains: Chains) -> State:
    """The state that the kernel left in `chains`, with spare slots for the other moves."""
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


def run_kernel(risk: RiskArrays, model: Model, plans: tuple[Plan, Plan], chains: Chains) -> None:
    """Walk every chain, on as many threads as torch uses."""
    numbers = np.arange(len(chains.support))
    num_threads = min(torch.get_num_threads(), len(numbers))
    # Neighbouring chains are of one kind, and so cost about the same.
    own, *others = (numbers[first::num_threads].copy() for first in range(num_threads))
    kernel = functools.partial(_kernel_for(risk, model, plans, chains, own), risk, model, plans)
    helpers = []
    for each in others:
        try:
            helpers.append(_pool(len(others), os.getpid()).submit(kernel, chains, each))
        except RuntimeError:  # a pool takes no more work once the main thread has ended
            kernel(chains, each)
    kernel(chains, own)
    for helper in helpers:
        helper.result()


def _kernel_for(*arguments: Any) -> Callable[..., None]:
    """The kernel, ready for such arguments. Only now is numba imported."""
    try:
        from ._kernel import compiling
        from ._kernel import jumps as chains
    except ImportError as error:
        raise ModuleNotFoundError(
            f"The compiled sampler needs numba, which cannot be imported ({error}). Run: "
            'pip install numba. Or give the sampler backend="torch", which is slower.'
        ) from error
    compiling.prepare(chains.walk_chains, arguments)
    return chains.walk_chains


@functools.lru_cache(maxsize=1)
def _pool(num_threads: int, process: int) -> ThreadPoolExecutor:
    """Threads that last from step to step. A forked process has none of its parent's."""
    return ThreadPoolExecutor(num_threads, thread_name_prefix="torch_pacbayes")
