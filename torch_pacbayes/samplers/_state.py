"""The state of a batch of Markov chains, and the moves that draw its hyperparameters.

The chains sample a *target*, or posterior density. Each of C chains holds a sparse coefficient
vector s, the *slab*, which lies in an ℓ1 ball of radius R. It also holds the precision β of the
noise, and the scale τ of the *spike*, which is a small Gaussian effect of every feature.
`spike_index` picks τ from a grid of H values that starts at 0.

The slab's k active features J, its *support*, are kept in *slots*: `index` holds a feature or p for
an empty slot, and `slab` the coefficient or 0. The number of slots changes as the supports do. A
*jump* is a move that adds, drops or swaps one feature, and the *compiled walk* is a numba kernel
that makes hundreds of them.

The target's `risk` holds the p features Φ and the response y, rotated into m rows that give the
same squared error as the n training rows. Its tables have an entry p too, for a column of zeros.
Integrating the spike out weights each of the m rows by a *discount*, which depends on τ. Q is the
squared error under those discounts, and n′ the training rows' degrees of freedom.

A spike can carry a feature's whole effect, so inclusion probabilities are defined at τ = 0, or
under a spike too faint for that. The first half of the chains are *pinned* to such a τ, and give
the inclusion. The other, *free*, chains give the draws. The chains that give the inclusion are
dealt into *islands*, which never take proposals from one another, and so can check one another.

In the *tempered start*, the first half of the warm-up, chains sample altered targets, so that they
set out from different fits.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._model.risk import Draws
from .._model.target import GaussianTarget, Latents, Target
from .._support.tensors import LEAST_PIVOT, categorical, gamma, map_tensors, uniform

_MOST_ISLANDS = 4
_LEAST_ISLAND_SIZE = 4  # chains: one for each of the four ways in which a chain is started
# Moves add a faint ridge to each column, so that they can solve for copies of it. Beyond this value
# of β‖y‖², that ridge outweighs the noise.
_NEARLY_EXACT = 1 / LEAST_PIVOT
_CANCELLING = 100  # times ‖y‖²: terms of a fit with larger squares than this nearly cancel

_Sparse = TypeVar("_Sparse", "State", Draws)
Move = Callable[[Any, "State", Generator], "State"]
"""A random map from a target and a state to a new state, which leaves the target invariant.

Each move names the class of target that it serves. The moves of the torch backend never read a
tensor back to the host, so that a GPU need not wait. Those beside the compiled walk may.
"""


@dataclass(frozen=True)
class Tuning:
    """What the moves read but never change. The run adapts it between blocks of steps."""

    pinned: Tensor  # (C,) whether a chain is pinned to a faint τ. Those chains come first
    island: Tensor  # (C,) the island of each chain that gives the inclusion, and −1 for the others
    spike_prior: Tensor  # (C, H) each chain's prior over the grid of τ
    precision_floor: Tensor  # (C,) the least β, which is above 0 only during the tempered start
    # (C, 2) The step sizes of the two *tuned moves*. In regression those are the Langevin steps
    # inside the ball and along its face. For a classifier both are the length of a leapfrog step.
    step_sizes: Tensor
    inclusion_rates: Tensor  # (C, p) how often each feature was active of late
    spike_rates: Tensor  # (C, H) how often each τ was drawn of late
    # (C, p) Each feature's recent probability of being active given the other features, which
    # steers the compiled walk. It is (C, 1) zeros until that walk first needs it.
    scan_rates: Tensor
    effort: Tensor  # (C,) the compiled walk's work in a step, as a multiple of the least


@dataclass(frozen=True)
class Logits:
    """What a classifier's chains hold beside their slabs, for each of their K logits."""

    terms: Tensor  # (C, K, q) the intercept and the always-included features
    fitted: Tensor  # (C, K, m) Φθ, for θ = slab + spike
    # Two things that shape the moves, and that the warm-up sets: the loss's second derivative in
    # each training row's logits (K, n), and about the prior precision (C,) of a slab's coefficient.
    curvatures: Tensor
    ridge: Tensor


@dataclass(frozen=True)
class State:
    """The positions of C chains. Each keeps its support in slots, of which at least one is empty.

    A classifier's `slab` is (C, K, slots), for its K logits, and its `precision` gives τ. It uses
    neither `residual` nor `radius`.
    """

    index: Tensor  # (C, slots)
    slab: Tensor  # (C, slots)
    residual: Tensor  # (C, m) y − Φs
    spike_index: Tensor  # (C,)
    precision: Tensor  # (C,) β
    radius: Tensor  # (C,) R
    accepted: Tensor  # (C, 2) the last acceptance probability of each of the two tuned moves
    # (C, p) The time, in steps, that each feature has been active in this block, as the compiled
    # walk counts it between its jumps. It is (C, 0) until a walk has run in the block.
    occupancy: Tensor
    tuning: Tuning
    num_steps: int = 0
    has_extra_jumps: bool = False  # whether a step works harder on the supports, which mix slowly
    is_tempered: bool = False  # whether the run is in its tempered start
    latents: Latents | None = None  # what a robust likelihood's outliers do to each chain's y
    logits: Logits | None = None  # for a classifier
    # The compiled walk updates βQ/2 from jump to jump. This is the most that rounding has taken
    # that from its true value since the warm-up.
    risk_gap: float = 0.0

    @property
    def draws(self) -> Draws:
        """The part of the state that is recorded as one draw of each chain.

        The last two fields of `Draws` are `y` and `unpenalized_fits`. A robust likelihood puts
        there each chain's own response, and that response's fit on the unpenalized terms. A
        classifier puts there Φθ and the unpenalized terms themselves.
        """
        own = () if self.latents is None else (self.latents.y, self.latents.unpenalized_fits)
        if self.logits:
            own = self.logits.fitted, self.logits.terms
        return Draws(self.index, self.slab, self.precision, self.spike_index, *own)

    def active(self, target: Target) -> Tensor:
        """Say which slots are in use, as (C, slots)."""
        return self.index != target.num_features

    def size(self, target: Target) -> Tensor:
        """Count each chain's active features, k = |J|, as float64 (C,)."""
        return self.active(target).sum(1, dtype=self.slab.dtype)

    def term_squares(self, target: GaussianTarget) -> Tensor:
        """Sum the squared norms ‖Φ_j·s_j‖² of the terms of each chain's fit, as (C,)."""
        # `curvatures[0]` holds the columns' squared norms at τ = 0, where no row is discounted.
        return (target.risk.curvatures[0, self.index] * self.slab.square()).sum(1)

    def cancels(self, target: GaussianTarget) -> Tensor:
        """Say which chains (C,) fit y by terms that are far larger than y, and so nearly cancel."""
        return self.term_squares(target) > _CANCELLING * target.risk.y.square().sum()

    def gradient(self, target: GaussianTarget) -> Tensor:
        """Return the gradient of the log density in each chain's slab, as (C, slots)."""
        # z = Φ_JᵀW(y − Φs), where W holds the rows' discounts.
        z = target.risk.correlations(self.index, self.slab, self.residual, self.spike_index)
        return self.precision[:, None] * z

    def moved(self, target: GaussianTarget, index: Tensor, slab: Tensor, **changes: Any) -> "State":
        """Return the state at another sparse vector, with its residual and any other `changes`."""
        residual = target.risk.residual(index, slab)
        return replace(self, index=index, slab=slab, residual=residual, **changes)


def empty_state(target: Target, num_chains: int) -> State:
    """Make the state in which every chain is at θ = 0, and nothing has been tuned."""
    # A classifier has no y or β of its own, and takes those of the regression that it is saved as.
    stored = target.stored_form()
    ones = stored.risk.y.new_ones(num_chains)
    pinned = torch.arange(num_chains, device=ones.device) < target.num_pinned(num_chains)
    spike_prior = chain_spike_prior(target, pinned)
    slab = ones.new_zeros(num_chains, num_slots(target, 0))
    return State(
        index=torch.full_like(slab, target.num_features, dtype=torch.long),
        slab=slab,
        residual=stored.risk.y.expand(num_chains, -1),
        spike_index=spike_prior.argmax(1),
        precision=ones * stored.precision,
        radius=ones * target.radius,
        accepted=ones.new_ones(num_chains, 2),
        occupancy=ones.new_zeros(num_chains, 0, dtype=torch.float32),
        tuning=Tuning(
            pinned=pinned,
            island=_islands(target, num_chains, ones.device),
            spike_prior=spike_prior,
            precision_floor=ones * 0,
            step_sizes=ones.new_ones(num_chains, 2),
            inclusion_rates=ones.new_zeros(num_chains, target.num_features, dtype=torch.float32),
            spike_rates=spike_prior,
            scan_rates=ones.new_zeros(num_chains, 1, dtype=torch.float32),
            effort=ones,
        ),
    )


def place(
    target: GaussianTarget, state: State, chains: Tensor, index: Tensor, slab: Tensor
) -> State:
    """Move the `chains` marked in a mask (C,) to one sparse vector, and all the others to 0.

    The vector has the coefficients `slab` (k,) on the features `index` (k,). A learned R grows to
    hold it.
    """
    empty, padding = target.num_features, (0, num_slots(target, len(index)) - len(index))
    index = pad(index, padding, value=empty).where(chains[:, None], empty)
    slab = pad(slab, padding).where(chains[:, None], 0.0)
    state = state.moved(target, index, slab)
    if target.learns_radius:
        state = replace(state, radius=state.radius.clamp_min(slab.abs().sum(1)))
    return state


def resize_slots(target: Target, state: State) -> State:
    """Sort each support, and fit the number of slots to the largest, with room to grow.

    This reads the largest size back to the host, so it is done between blocks, and is not a move.
    """
    return with_slots(target, sorted_slots(state), num_slots(target, int(state.size(target).max())))


def with_slots(target: Target, sparse: _Sparse, slots: int) -> _Sparse:
    """Add empty slots to a state or to draws, or cut off the last ones, to leave `slots`."""
    if not (extra := slots - sparse.index.shape[-1]):
        return sparse
    index = pad(sparse.index, (0, extra), value=target.num_features)
    return replace(sparse, index=index, slab=pad(sparse.slab, (0, extra)))


def sorted_slots(sparse: _Sparse) -> _Sparse:
    """Sort each support of a state or of draws by feature, which puts the empty slots last."""
    index, order = sparse.index.sort(-1)
    order = order if sparse.slab.ndim == order.ndim else order.unsqueeze(-2)  # for each logit
    return replace(sparse, index=index, slab=sparse.slab.gather(-1, order.expand_as(sparse.slab)))


def num_slots(target: Target, size: int) -> int:
    """Return the number of slots that leaves a support of this `size` room to grow for a block."""
    return min(size + size // 4 + 10, target.prior.max_size + 1)


def is_nearly_exact(target: GaussianTarget, state: State) -> bool:
    """Say whether some chain puts the noise so low that its jumps among copied columns are misled.

    The jumps add a faint ridge to each column, and that ridge then outweighs the noise. A target
    `is_ill_conditioned` if the run has lowered the ridge to suit its fit already, and for such a
    target the answer is no.
    """
    if target.is_ill_conditioned:
        return False
    return float((state.precision * target.risk.y.square().sum(-1)).max()) > _NEARLY_EXACT


def chain_groups(state: State) -> list[slice]:
    """Return the chains that are pinned and the free ones, or one group if all are alike.

    This reads a count back to the host, so it serves only the moves of the compiled backend.
    """
    count = int(state.tuning.pinned.sum())
    return [slice(count), slice(count, None)] if 0 < count < len(state.index) else [slice(None)]


def chain_spike_prior(target: Target, pinned: Tensor) -> Tensor:
    """Return each chain's prior (C, H) over the grid of τ, which is faint where `pinned`."""
    return torch.where(pinned[:, None], target.faint_spike_prior, target.spike_prior)


def _islands(target: Target, num_chains: int, device: torch.device) -> Tensor:
    """Number each chain's island from 0, as (C,). Chains that do not give the inclusion get −1."""
    count = target.num_pinned(num_chains) or num_chains
    num_islands = min(_MOST_ISLANDS, max(1, count // _LEAST_ISLAND_SIZE))
    chains = torch.arange(num_chains, device=device)
    return (chains * num_islands // count).masked_fill(chains >= count, -1)


def some_chains(target: Target, state: State, chains: slice) -> tuple[Any, State]:
    """Return the target and the state of a slice of the chains.

    The target keeps its class, and differs only if each chain has latent variables of its own.
    """
    return target.of_chains(chains), map_tensors(lambda values: values[chains], state)


def pinned_only(move: Move) -> Move:
    """Restrict `move` to the chains that are pinned, or leave it on all if none is.

    Of a restricted move's result only the chains' positions are kept, and not its acceptance.
    """

    def restricted(target: Target, state: State, generator: Generator) -> State:
        """Move the first chains, and join them to the others again."""
        if not (count := target.num_pinned(len(state.spike_index))):
            return move(target, state, generator)
        moved = move(*some_chains(target, state, slice(count)), generator)
        state = with_slots(target, state, moved.index.shape[1])
        changes: dict[str, Any] = {
            name: torch.cat([getattr(moved, name), getattr(state, name)[count:]])
            for name in ("index", "slab", "residual", "spike_index", "precision", "radius")
        }
        return replace(state, **changes)

    return restricted


def in_turn(moves: Iterable[Move], target: Target, state: State, generator: Generator) -> State:
    """Make each of the `moves`, one after another."""
    for move in moves:
        state = move(target, state, generator)
    return state


def draw_radius(target: Target, state: State, generator: Generator) -> State:
    """Draw the ball's radius from its conditional, R ~ Pareto(k + ν, max(R₀, ‖s‖₁)).

    The radius has the prior Pareto(ν, R₀), with the target's `radius_tail` and `radius`.
    """
    least = state.slab.abs().sum(1).clamp_min(target.radius)
    tail = 1 - uniform(generator, least, len(least))
    return replace(state, radius=least * tail ** (-1 / (state.size(target) + target.radius_tail)))


def draw_noise(target: GaussianTarget, state: State, generator: Generator) -> State:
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


def draw_precision(target: GaussianTarget, squared_error: Tensor, generator: Generator) -> Tensor:
    """Draw the precision β ~ Gamma(n′/2, rate Q/2) if it is learned, or return its fixed value.

    `squared_error` is Q, of any shape. The target's floor is added to it, so that an exact fit
    leaves β finite.
    """
    if not target.learns_precision:
        return torch.full_like(squared_error, target.precision)
    dof, floor = target.dof_and_floor()
    return 2 * gamma(generator, torch.full_like(squared_error, 0.5) * dof) / (squared_error + floor)


def radius_moves(target: Target) -> tuple[Move, ...]:
    """Return the move that draws R, or no move if R is fixed."""
    return (draw_radius,) if target.learns_radius else ()


def noise_moves(target: GaussianTarget) -> tuple[Move, ...]:
    """Return the move that draws τ and β, or no move if both are fixed."""
    return (draw_noise,) if target.learns_precision or target.learns_spike else ()


def redraw_latents(
    target: GaussianTarget, state: State, generator: Generator
) -> tuple[GaussianTarget, State]:
    """Redraw the likelihood's latent variables, if it has any. Return the new target and state.

    A robust likelihood is Gaussian given a latent shift of each row. Its draw gives every chain a y
    of its own, and may move the slab too. It integrates a learned R out, so R is drawn afterwards.
    """
    redrawn = target.redraw_latents(
        state.draws, state.latents, state.num_steps, state.is_tempered, generator
    )
    if redrawn is None:
        return target, state
    target, latents, slab = redrawn
    state = state.moved(target, state.index, slab, latents=latents)
    return target, in_turn(radius_moves(target), target, state, generator)
