"""The compiled walk as one move: from the state to arrays, through the kernel, and back."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Generator

from ..._model.target import Target
from .._moves.state import State, num_slots
from .plan import plan_step
from .records import SCALARS, Chains, Model, Plan, RiskArrays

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
        from .kernel import chains, compiling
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
