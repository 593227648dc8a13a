"""The state of a batch of chains.

Draws of the "auto" settings, each from its conditional distribution.

The start of a step under a likelihood that is not Gaussian.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from .._model.risk import Draws
from .._model.target import Latents, Target
from .._support.tensors import LEAST_PIVOT, categorical, gamma, map_tensors, uniform

_MOST_ISLANDS = 4
_LEAST_ISLAND_SIZE = 4  # so that each has every kind of start
# β‖y‖², beyond which the ridge that keeps a copy's pivot above rounding decides the proposals.
_NEARLY_EXACT = 1 / LEAST_PIVOT
_CANCELLING = 100  # times ‖y‖²


@dataclass(frozen=True)
class Tuning:
    """What the moves read but never change. `warmup` sets it between blocks of steps."""

    pinned: Tensor  # (C,) the chains held at τ = 0, which give the inclusion probabilities
    island: Tensor  # (C,) from `islands`
    spike_prior: Tensor  # (C, H) each chain's prior over the grid of τ
    precision_floor: Tensor  # (C,) above 0 only early in the warm-up
    step_sizes: Tensor  # (C, 2) ε inside the ball, and along its face
    inclusion_rates: Tensor  # (C, p) how often each feature was active of late
    spike_rates: Tensor  # (C, H)
    scan_rates: Tensor  # (C, p) how promising each feature looked of late, or (C, 1) zeros
    effort: Tensor  # (C,) the compiled walk's work in a step, as a multiple of the least


@dataclass(frozen=True)
class Logits:
    """What a classifier's chains have beside their slabs. See `CrossEntropy`."""

    coordinates: Tensor  # (C, M)
    curvatures: Tensor  # (n,) which set the `Metric`
    num_flat: int  # q


@dataclass(frozen=True)
class State:
    """The positions of C chains. Each keeps its support in slots, one at least of them empty.

    For a classifier, C counts each of a chain's outputs.
    """

    index: Tensor  # (C, slots)
    slab: Tensor  # (C, slots)
    residual: Tensor  # (C, m) y − Φs
    spike_index: Tensor  # (C,)
    precision: Tensor  # (C,) β
    radius: Tensor  # (C,) R
    accepted: Tensor  # (C, 2) the acceptance probabilities of the last diffusion
    occupancy: Tensor  # (C, p) the block's steps spent active, by the compiled walk; or (C, 0)
    tuning: Tuning
    num_steps: int = 0
    is_sweeping: bool = False  # whether the further jumps for a slow inclusion are on
    is_held: bool = False  # whether the start's holds keep the chains apart
    latents: Latents | None = None
    logits: Logits | None = None
    # The most that the walk's own account of βQ/2 has been off since the warm-up.
    risk_gap: float = 0.0

    @property
    def draws(self) -> Draws:
        own = () if self.latents is None else (self.latents.y, self.latents.flat_fits)
        if self.logits:
            flat, fitted = self.logits.coordinates.tensor_split([self.logits.num_flat], dim=1)
            own = fitted, flat
        return Draws(self.index, self.slab, self.precision, self.spike_index, *own)

    def active(self, target: Target) -> Tensor:
        """Which slots are in use, as (C, slots)."""
        return self.index != target.risk.num_features

    def size(self, target: Target) -> Tensor:
        """The size k = |J| of each chain's support, as float64 (C,)."""
        return self.active(target).sum(1, dtype=self.slab.dtype)

    def term_squares(self, target: Target) -> Tensor:
        """The sum Σ g_j·s_j² of the squared norms of the terms of Φs, as (C,)."""
        return (target.risk.curvatures[0, self.index] * self.slab.square()).sum(1)

    def cancels(self, target: Target) -> Tensor:
        """Which chains (C,) fit y by terms that are far larger than it, and so nearly cancel."""
        return self.term_squares(target) > _CANCELLING * target.risk.y.square().sum()

    def gradient(self, target: Target) -> Tensor:
        """The gradient of log ρ in the slab, βz, as (C, slots)."""
        z = target.risk.correlations(self.index, self.slab, self.residual, self.spike_index)
        return self.precision[:, None] * z

    def moved(self, target: Target, index: Tensor, slab: Tensor, **changes: Any) -> "State":
        """The chains at another sparse vector, with the residual that goes with it."""
        residual = target.risk.residual(index, slab)
        return replace(self, index=index, slab=slab, residual=residual, **changes)


Move = Callable[[Target, State, Generator], State]
"""A random map that leaves the target invariant. Those in torch never read a tensor back."""


def in_turn(moves: Iterable[Move], target: Target, state: State, generator: Generator) -> State:
    """Make each of the `moves`, one after another."""
    for move in moves:
        state = move(target, state, generator)
    return state


def is_nearly_exact(target: Target, state: State) -> bool:
    """Whether some chain puts the noise so low that its jumps among copies are misled.

    Those of an ill-conditioned target are not, since its ridge is as small as its fit needs.
    """
    if target.is_ill_conditioned:
        return False
    return float((state.precision * target.risk.y.square().sum(-1)).max()) > _NEARLY_EXACT


def num_pinned(target: Target, num_chains: int) -> int:
    """How many of the first chains stay at τ = 0. Without a spike none needs to."""
    outputs = target.num_outputs
    return num_chains // (2 * outputs) * outputs if target.has_spike else 0


def kinds(target: Target, state: State) -> list[slice]:
    """The pinned chains and the free ones. Without a spike all are of one kind."""
    count = num_pinned(target, len(state.spike_index))
    return [slice(count), slice(count, None)] if count else [slice(None)]


def islands(target: Target, num_chains: int, device: torch.device) -> Tensor:
    """Deal the chains that give the inclusion into independent groups, from 0. Others get −1."""
    count = (num_pinned(target, num_chains) or num_chains) // target.num_outputs
    num_islands = min(_MOST_ISLANDS, max(1, count // _LEAST_ISLAND_SIZE))
    chains = torch.arange(num_chains, device=device) // target.num_outputs
    return (chains * num_islands // count).masked_fill(chains >= count, -1)


def some_chains(target: Target, state: State, chains: slice) -> tuple[Target, State]:
    return target.of_chains(chains), map_tensors(lambda values: values[chains], state)


def pinned_only(move: Move) -> Move:
    """Restrict `move` to the chains that give the inclusion: all of them if none is pinned."""

    def restricted(target: Target, state: State, generator: Generator) -> State:
        if not (count := num_pinned(target, len(state.spike_index))):
            return move(target, state, generator)
        moved = move(*some_chains(target, state, slice(count)), generator)
        state = with_slots(target, state, moved.index.shape[1])
        changes: dict[str, Any] = {
            name: torch.cat([getattr(moved, name), getattr(state, name)[count:]])
            for name in ("index", "slab", "residual", "spike_index", "precision", "radius")
        }
        if state.logits and moved.logits:
            coordinates = torch.cat([moved.logits.coordinates, state.logits.coordinates[count:]])
            changes["logits"] = replace(state.logits, coordinates=coordinates)
        return replace(state, **changes)

    return restricted


def with_slots(target: Target, state: State, slots: int) -> State:
    """The state with empty slots added, or its last ones cut off, so that it has that many."""
    if not (extra := slots - state.index.shape[1]):
        return state
    return replace(
        state,
        index=torch.nn.functional.pad(state.index, (0, extra), value=target.risk.num_features),
        slab=torch.nn.functional.pad(state.slab, (0, extra)),
    )


def empty_state(target: Target, num_chains: int) -> State:
    """The state with every chain at θ = 0."""
    risk = target.risk
    ones = risk.y.new_ones(num_chains)
    pinned = torch.arange(num_chains, device=ones.device) < num_pinned(target, num_chains)
    spike_prior = chain_spike_prior(target, pinned)
    slab = ones.new_zeros(num_chains, num_slots(target, 0))
    return State(
        index=torch.full_like(slab, risk.num_features, dtype=torch.long),
        slab=slab,
        residual=risk.y.expand(num_chains, -1),
        spike_index=spike_prior.argmax(1),
        precision=ones * target.precision,
        radius=ones * target.radius,
        accepted=ones.new_ones(num_chains, 2),
        occupancy=ones.new_zeros(num_chains, 0, dtype=torch.float32),
        tuning=Tuning(
            pinned=pinned,
            island=islands(target, num_chains, ones.device),
            spike_prior=spike_prior,
            precision_floor=ones * 0,
            step_sizes=ones.new_ones(num_chains, 2),
            inclusion_rates=ones.new_zeros(num_chains, risk.num_features, dtype=torch.float32),
            spike_rates=spike_prior,
            scan_rates=ones.new_zeros(num_chains, 1, dtype=torch.float32),
            effort=ones,
        ),
    )


def place(target: Target, state: State, chains: Tensor, index: Tensor, slab: Tensor) -> State:
    """Move the `chains` (C,) to the `slab` (k,) on the support `index`, and the others to 0."""
    empty, padding = target.risk.num_features, (0, num_slots(target, len(index)) - len(index))
    index = torch.nn.functional.pad(index, padding, value=empty).where(chains[:, None], empty)
    slab = torch.nn.functional.pad(slab, padding).where(chains[:, None], 0.0)
    state = state.moved(target, index, slab)
    if target.learns_radius:
        state = replace(state, radius=state.radius.clamp_min(slab.abs().sum(1)))
    return state


def chain_spike_prior(target: Target, pinned: Tensor) -> Tensor:
    """Each chain's prior over the grid of τ, as (C, H): all on τ = 0 where `pinned`."""
    at_zero = torch.arange(len(target.spike_prior), device=pinned.device) == 0
    return torch.where(pinned[:, None], at_zero.to(target.spike_prior.dtype), target.spike_prior)


def resize_slots(target: Target, state: State) -> State:
    """Give every chain room to grow. This reads the largest size back, so it is not a move."""
    slots = num_slots(target, int(state.size(target).max()))
    index, order = state.index.sort(1)  # so that only empty slots are cut off
    return with_slots(target, replace(state, index=index, slab=state.slab.gather(1, order)), slots)


def num_slots(target: Target, size: int) -> int:
    return min(size + size // 4 + 10, target.prior.max_size + 1)


def draw_radius(target: Target, state: State, generator: Generator) -> State:
    """Draw the ball's radius, R ~ Pareto(k + ν, max(R₀, ‖s‖₁))."""
    least = state.slab.abs().sum(1).clamp_min(target.radius)
    tail = 1 - uniform(generator, least, len(least))
    return replace(state, radius=least * tail ** (-1 / (state.size(target) + target.radius_tail)))


def draw_noise(target: Target, state: State, generator: Generator) -> State:
    """Draw the spike's scale τ with a learned β integrated out, and then β given that τ.

    The two make one move: drawn in the other order, or apart, they miss the target.
    """
    risk, tuning = target.risk, state.tuning
    errors = state.residual.square() @ risk.discounts.T  # (C, H)
    logits = tuning.spike_prior.log() + risk.half_log_determinants
    spike_index = categorical(generator, logits + target.log_likelihood(errors))
    precision = draw_precision(target, errors.gather(1, spike_index)[:, 0], generator)
    precision = precision.clamp_min(tuning.precision_floor)
    return replace(state, spike_index=spike_index[:, 0], precision=precision)


def draw_precision(target: Target, squared_error: Tensor, generator: Generator) -> Tensor:
    """Draw the precision β ~ Gamma(n′/2, rate Q/2) if it is learned, or give its fixed value."""
    if not target.learns_precision:
        return torch.full_like(squared_error, target.precision)
    dof, floor = target.dof_and_floor()
    return 2 * gamma(generator, torch.full_like(squared_error, 0.5) * dof) / (squared_error + floor)


def radius_moves(target: Target) -> tuple[Move, ...]:
    return (draw_radius,) if target.learns_radius else ()


def noise_moves(target: Target) -> tuple[Move, ...]:
    return (draw_noise,) if target.learns_precision or target.learns_spike else ()


_STARTING_STEPS = 2


def redraw_latents(target: Target, state: State, generator: Generator) -> tuple[Target, State]:
    """Give each chain new latents, and return the target and the state under them.

    The first steps keep the starting ones, since no chain has a fit yet to judge rows by.
    """
    assert target.augmentation is not None
    augmentation, draws = target.augmentation, state.draws
    latents = state.latents or augmentation.start(target, len(state.index))
    if state.num_steps >= (_STARTING_STEPS if state.is_held else 1):
        draws, latents = augmentation.redraw(target, draws, latents, generator, state.is_held)
    target = target.given(latents)
    state = state.moved(target, draws.index, draws.slab, latents=latents)
    return target, in_turn(radius_moves(target), target, state, generator)
