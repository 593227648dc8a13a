"""The step of a classifier's chains, whose jumps are proposed on a Gaussian approximation.

There are C chains with K logits, or *outputs*, each, and output k of chain c is at position c·K + k
of a batch. An output's coefficients are a sparse *slab* on its *support*, or set of active
features, a small Gaussian *spike* on every feature, and the q unpenalized terms (the intercept and
the always-included features). The spike's variance τ² is on a geometric ladder, whose steps are
called *rungs*. `spike_index` picks one of its H values, and 0 picks τ = 0. With a spike, half of
the chains are fixed at τ = 0, or *pinned*, and give the inclusion probabilities.

A *jump* adds, drops or swaps one feature. Those of regression, which the compiled `walk` or torch's
`gibbs_sweep` makes, need a Gaussian likelihood. The target's `metric` gives coordinates u, the q
terms first, in which the log likelihood log L is about −½‖u‖² around its peak. To change the
supports, take a precision β > 1 and draw

    z ~ h(z | u) = N(u + ∇log L(u)/β, (1 − 1/β)/β).

Any reversible move on the Gaussian model N(z; u, 1/β), under the same prior, then proposes u′. It
is accepted by the ratio of L(u)·h(z | u)/N(z; u, 1/β) at u′ to that at u, which is 1 wherever log L
has the metric's curvature. This is the auxiliary Langevin step of Titsias and Papaspiliopoulos
(2018), with a step size of 1/β, and with the support free to change. So the jumps of regression
serve a classifier too.

After them, `swap` and `shift` change the supports in ways that the approximation cannot, and
`hamiltonian` and `rescale` move the coefficients far. The *tempered start* is the first half of the
warm-up, in which the moves need not be exact.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from .._model.class_target import RUNGS_A_DECADE, SPARE_RUNGS, ClassTarget
from .._model.target import GaussianTarget
from .._support.tensors import categorical, normal, uniform
from ._class_moves import Position, hamiltonian, metropolis, rescale, shift, swap
from ._diagnostics import Errors
from ._diffusion import face_diffusion
from ._jump import jump
from ._run import Step
from ._schedule import CLASS_SCHEDULE, Schedule
from ._state import Logits, Move, State, in_turn, pinned_only
from ._sweep import gibbs_sweep
from ._trace import Block, Trace, block_frequencies
from ._walk import follow_scan, walk

# The acceptance probabilities toward which the two step sizes are tuned.
_JUMP_ACCEPTANCE = 0.4  # for 1/β, the step size of the Gaussian approximation
_HAMILTONIAN_ACCEPTANCE = 0.7  # for the leapfrog, whose path gets furthest for its cost there
_FIRST_STEP_SIZE = 0.4  # of the approximation and of the leapfrog, before any tuning
_NEW_METRICS = (2, 5, 10, 18, 28)  # the metric is fitted to the chains again before these steps
# Each training row's curvature is raised by this share of the mean one. So few chains may all be
# sure of a row's class, although the posterior often puts that row near the boundary.
_LEAST_CURVATURE = 0.05
_MOST_SWAPS = 4  # in one step
_REPEATS = 4  # further rounds of the moves between supports, if the inclusion mixes slowly


@dataclass(frozen=True)
class ClassStep(Step):
    """The step of a classifier's chains, and the way in which a run of them is paced."""

    has_walk: bool = False  # whether the compiled walk makes the jumps, and so needs steering

    @classmethod
    def of(cls, target: ClassTarget, is_compiled: bool) -> "ClassStep":
        """Make the step. Its jumps are the walk's if `is_compiled`, and else those of a sweep."""
        reversible: tuple[Move, ...] = (gibbs_sweep, gibbs_sweep)
        if is_compiled:
            reversible = (partial(walk, is_reversible=True),)
        # A ball that binds rejects most of those jumps, so add moves that propose inside it.
        if target.has_fixed_ball:
            reversible = (face_diffusion, jump, jump, *reversible)
        return cls(
            moves=partial(_moves, jumps=partial(_on_approximation, moves=reversible)),
            refresh=set_metric,
            acceptance_goals=(_JUMP_ACCEPTANCE, _HAMILTONIAN_ACCEPTANCE),
            start=_start,
            failure=lambda target, state: None,
            has_walk=is_compiled and len(target.spectrum) > 0,
        )

    def schedule(self, target: ClassTarget) -> Schedule:
        """Return the schedule of a classifier, which is the same on either backend."""
        return CLASS_SCHEDULE

    def end_start(self, target: ClassTarget, state: State) -> State:
        """End the tempered start, which has only loosened the test of the jumps."""
        return replace(state, is_tempered=False)

    def take_block(
        self, target: ClassTarget, state: State, length: int, generator: Generator, estimates: bool
    ) -> tuple[ClassTarget, State, Block]:
        """Take `length` steps, and count the inclusion from their draws.

        Regression counts the walk's visits, or averages each feature's conditional inclusion
        probability. Here both would be those of an approximation, and so biased. The conditional
        probabilities serve only to steer the walk toward promising features, by `follow_scan`.
        `estimates` is ignored, since counting is cheap.
        """
        target, state, block = super().take_block(target, state, length, generator, estimates=False)
        if self.has_walk:
            seen = _newton_approximation(target, state)
            steered = follow_scan(*seen, self.inclusion(*seen), generator)
            state = replace(state, tuning=steered.tuning)
        # The chains that give the inclusion are those with an `island`.
        inclusion = block_frequencies(target, state, block)[state.tuning.island >= 0]
        return target, state, replace(block, inclusion=inclusion)

    def pace(
        self, state: State, trace: Trace, errors: Errors, schedule: Schedule, num_kept: int
    ) -> tuple[State, bool]:
        """Propose more supports in each step if the inclusion error is too high.

        Each proposal uses a new approximation, since a longer walk on the same one does not help
        the chain mix. Returns the state, and whether one of the schedule's aims, which are stricter
        than its limits, is still unmet.
        """
        aims = schedule.aims(schedule.num_warmup + num_kept, support_size=0)
        goal = aims.errors if aims else schedule.limits
        if not errors.inclusion_error < goal.inclusion_error:
            state = replace(state, has_extra_jumps=True)
        return state, aims is not None and errors.complaint(goal) is not None


def _moves(target: ClassTarget, state: State, jumps: Move) -> tuple[Move, ...]:
    """List a step's moves: `jumps` and others between supports, then those of the coefficients.

    Swaps are made only if there are more features than rows, and take the outputs in turn. Once the
    state has extra jumps, the chains that give the inclusion repeat the moves between supports.
    """
    if not len(target.spectrum):  # no feature varies, so there are only unpenalized terms
        return hamiltonian, rescale
    outputs = target.num_outputs
    count = min(_MOST_SWAPS, outputs + 1) if target.is_wide else 0
    swaps = [partial(swap, output=(count * state.num_steps + i) % outputs) for i in range(count)]
    shifts = [shift, shift] if outputs > 1 else []
    choosing: list[Move] = [jumps, *swaps, *shifts]
    extra = [pinned_only(partial(_untuned, choosing * _REPEATS))] if state.has_extra_jumps else []
    return *choosing, *extra, hamiltonian, rescale


def _untuned(moves: list[Move], target: ClassTarget, state: State, generator: Generator) -> State:
    """Make the `moves` in turn, and leave their acceptance out of what the tuner sees."""
    return replace(in_turn(moves, target, state, generator), accepted=state.accepted)


def _start(target: ClassTarget, state: State) -> tuple[ClassTarget, State]:
    """Begin the tempered start with every chain predicting the classes' overall shares.

    The chains that are not fixed at τ = 0 take the median of the prior's τ above 0. The target is
    returned unchanged.
    """
    entropy, tuning = target.cross_entropy, state.tuning
    shares = entropy.y @ entropy.mean_counts / entropy.mean_counts.sum()
    logits = shares.logit() if len(shares) == 1 else shares.log() - shares.log().mean()
    coordinates = shares.new_zeros(len(state.index), len(entropy.basis))
    intercept = entropy.basis[0, 0]  # the same in every row, and zero if none is fitted
    chains = len(coordinates) // len(logits)
    coordinates[:, 0] = (logits / intercept).where(intercept > 0, 0.0).repeat(chains)
    above = target.spike_prior[1:].cumsum(0)
    middle = 1 + (above < above[-1:] / 2).sum() if target.has_spike else 0
    return target, replace(
        state,
        spike_index=middle * (~tuning.pinned).long(),
        logits=Logits(coordinates, entropy.curvatures(coordinates), entropy.num_unpenalized),
        tuning=replace(tuning, step_sizes=tuning.step_sizes * _FIRST_STEP_SIZE),
        is_tempered=True,
    )


def set_metric(
    target: ClassTarget, state: State, generator: Generator
) -> tuple[ClassTarget, State]:
    """Give the target the state's curvatures, from which it computes its metric.

    A training row's curvature is π(1 − π), the second derivative of its loss at the predicted
    probability π. A few early steps compute them anew, as a mean over the chains. They are kept in
    the state, so that a checkpoint holds them.
    """
    if state.logits is None:  # there was no warm-up to start the chains
        state = replace(_start(target, state)[1], is_tempered=False)
    logits = state.logits
    assert logits is not None
    if state.num_steps in _NEW_METRICS:
        curvatures = target.cross_entropy.curvatures(logits.coordinates)
        logits = replace(logits, curvatures=curvatures + _LEAST_CURVATURE * curvatures.mean())
    # A target that is not replaced keeps the metric that it has cached.
    if target.curvatures is not logits.curvatures:
        target = replace(target, curvatures=logits.curvatures)
    return target, replace(state, logits=logits)


def _on_approximation(
    target: ClassTarget, state: State, generator: Generator, *, moves: tuple[Move, ...]
) -> State:
    """Propose a state by `moves` on a new Gaussian approximation, and accept or reject it.

    Each move must be reversible. The moves are made in order and then in reverse, between two draws
    of τ, so that the whole sequence is reversible too. The acceptance probability is recorded for
    the tuner of the first step size.
    """
    metric = target.metric
    entropy, q = metric.cross_entropy, metric.cross_entropy.num_unpenalized
    rung = _draw_rung(target, state, generator)
    precision = 10 ** (rung.to(state.slab.dtype)[:, None] / RUNGS_A_DECADE)
    spread = ((1 - 1 / precision) / precision).sqrt()

    def look_from(position: Position) -> tuple[Tensor, Tensor, Tensor]:
        """Return u, log L(u), and the mean of z given u."""
        u = position.coordinates(metric)
        logits = entropy.logits(u)
        return u, entropy.log_density(u, logits), u + entropy.gradient(u, logits) / precision

    def log_weight(u: Tensor, log_density: Tensor, mean: Tensor) -> Tensor:
        """Return log L(u)·h(z | u)/N(z; u, 1/β) for each chain, less a constant."""
        squares = precision * (z - u).square() - ((z - mean) / spread).square()
        return log_density + entropy.by_chain(squares) / 2

    here = look_from(Position.of(metric, state))
    z = here[2] + spread * normal(generator, spread, *here[2].shape)
    gaussian = target.approximation(z[:, q:])
    inner = state.moved(gaussian, state.index, state.slab, precision=precision[:, 0])
    inner, _ = _draw_spike_index(target, inner, state.tuning.spike_prior, rung, generator)
    inner = in_turn((*moves, *moves[-2::-1]), gaussian, inner, generator)
    inner, index = _draw_spike_index(target, inner, state.tuning.spike_prior, rung, generator)

    # Draw the spike and the unpenalized terms, which those moves integrate out. `taken` is the
    # share of the residual in each coordinate that the spike explains.
    taken = 1 - gaussian.risk.discounts[inner.spike_index]
    noise = normal(generator, z, *z.shape) * precision.rsqrt()
    spike = taken * inner.residual + taken.sqrt() * noise[:, q:]
    proposal = Position(inner.index, inner.slab, index, spike, z[:, :q] + noise[:, :q])
    there = look_from(proposal)
    log_ratio = log_weight(*there) - log_weight(*here)
    if state.is_tempered:  # on the way to the fit the metric is far off, and any gain will do
        log_ratio = log_ratio.maximum(there[1] - here[1])
    moved, chance = metropolis(target, state, proposal, log_ratio, generator)
    accepted = torch.stack([chance, state.accepted[:, 1]], dim=1)
    return replace(moved, accepted=accepted, risk_gap=inner.risk_gap)


def _draw_rung(target: ClassTarget, state: State, generator: Generator) -> Tensor:
    """Draw each chain's β, and return it (C·K,) as a number of rungs above 1.

    β is a whole number of rungs so that τ²β is on the spike's ladder too. The step size 1/β is
    about the tuned one. Now and then it is far smaller, which frees a chain that the metric does
    not suit.
    """
    entropy = target.cross_entropy
    tuned = -RUNGS_A_DECADE * state.tuning.step_sizes[:: entropy.num_outputs, 0].log10()
    rungs = tuned - uniform(generator, tuned, len(tuned)).log() / math.log(2)
    return entropy.by_output(rungs.clamp(1, SPARE_RUNGS).long())


def _draw_spike_index(
    target: ClassTarget, inner: State, prior: Tensor, rung: Tensor, generator: Generator
) -> tuple[State, Tensor]:
    """Draw the τ that a chain's outputs share, given their state `inner` on the approximation.

    The Gaussian model gives its spike the variance τ²/β, and the classifier τ². So for the same
    spike, the Gaussian model's τ is `rung` rungs higher. `prior` (C·K, H) is over the classifier's
    τ. Returns `inner`, fixed at the new τ until the next draw, and the position (C·K,) of that τ on
    the classifier's own ladder.
    """
    risk, entropy = target.metric.risk, target.cross_entropy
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


def _newton_approximation(target: ClassTarget, state: State) -> tuple[GaussianTarget, State]:
    """Return the Gaussian model of a Newton step from each chain, and the chains as it sees them.

    Unlike the approximation that proposes jumps, its y has no random part. It serves only to show
    which features are promising.
    """
    entropy = target.metric.cross_entropy
    u = Position.of(target.metric, state).coordinates(target.metric)
    y = u + entropy.gradient(u, entropy.logits(u))
    gaussian = target.approximation(y[:, entropy.num_unpenalized :])
    precision = torch.ones_like(state.precision)
    return gaussian, state.moved(gaussian, state.index, state.slab, precision=precision)
