"""The phases of a run of Markov chains: how it starts, how it adapts, and when it may stop.

A run takes its steps in blocks, and `adapt` tunes it after each one. It has three phases.

1. The *tempered start* is the first half of the warm-up. The chains sample altered targets, so that
   between them they find both sparse and dense fits.
2. The rest of the warm-up samples the true target, and its draws are discarded too.
3. The kept steps go on until the Monte Carlo errors are under their *limits*, or the steps reach a
   *cap*. While steps are cheap, a run goes on toward stricter *aims*. `Schedule` holds these rules.

A chain holds sparse coefficients s (its `slab`) in an ℓ1 ball, the precision β of the noise, and
the scale τ of the *spike*, which is a small Gaussian effect of every feature. With a spike, half of
the chains are *pinned* to a τ of 0 or near it. The pinned and the free chains are the two chain
groups.

A *target* is a posterior density. A chain's `index` lists its active features, out of p, padded
with the index p, and `spike_index` picks its τ from a grid that starts at 0. A step adds, drops and
swaps features by *jumps*, either a few in torch or hundreds in the *compiled walk*.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._model.prior import project
from .._model.search import likeliest_start
from .._model.subset_target import fitted_slabs
from .._model.target import GaussianTarget, Target
from .._support.tensors import FINEST_PIVOT, spaced
from ._diagnostics import Errors
from ._state import State, chain_spike_prior, in_turn, noise_moves, place, radius_moves
from ._trace import Block, block_frequencies, counts

_BLOCK = 10  # the steps in a block after the warm-up
_USUAL_LIMITS = Errors(fit_error=0.1, inclusion_error=0.05)  # for which schedules state their caps
# The worst of a dozen R-hats averages 1.03 on 8 × 30 independent draws, so no aim is lower.
_LEAST_RHAT_EXCESS = 0.05
# The aim for the inclusion error, as a share of its usual limit. An error is one standard
# deviation, so two runs that only just meet the limit can differ by 0.2 on some feature.
_INCLUSION_AIM = 0.6
_MOST_SIZE_FOR_AIMS = 40  # active features: a step's cost grows as the cube of their number

_GREEDY_PRECISIONS = (3.0, 20.0)  # the range of the greedy chains' least β, in units of 1/Var y
_WIDENING = 2  # the tempered start widens a fixed ball by this, or in odd chains by its square
_MOST_RIDGE_PENALTY = 0.01  # see `suit_to_start`


class Goal(NamedTuple):
    """The errors and the R-hat that a run works toward: its limits, or its stricter aims."""

    errors: Errors
    rhat: float = math.inf

    def shortfalls(self, errors: Errors, rhat: float) -> tuple[float, float]:
        """Estimate the work that would meet this goal, as a multiple of the work done so far.

        Returns that multiple for the inclusion, and then for the fit, which includes `rhat`. A
        squared error, like the excess of R-hat over 1, is taken to fall as 1/work.
        """
        fit, inclusion = ((e / aim) ** 2 for e, aim in zip(errors, self.errors, strict=True))
        return inclusion, max(fit, (rhat - 1) / (self.rhat - 1))


@dataclass(frozen=True)
class Schedule:
    """How many chains run, and for how many steps. The caps count the warm-up."""

    num_warmup: int
    first_check: int  # the kept steps at which the errors are first checked
    least_kept: int  # the fewest steps that are kept, unless the user sets their number
    inclusion_cap: int  # the steps at which a run gives up on its limit for `inclusion_error`
    fit_cap: int  # the steps at which it gives up on its limit for `fit_error`
    num_chains: int = 16  # in this process
    aim_cap: int = 0  # the steps at which it gives up on its aims
    agreement_cap: int = 0  # the steps for which chains that disagree go on, whatever the patience
    tempered_block: int = 5  # the steps between adaptations during the tempered start
    warmup_block: int = 5  # and during the rest of the warm-up
    kept_share: float = 0.5  # the trace keeps this share of all the steps so far, the latest
    patience: float = 1.0  # the share of a cap that even a hopeless run is given
    hope: float = 1.0  # the power of the steps by which an error falls at best
    growth: float = 0.25  # the share by which the run grows from one check to the next
    fixed_length: int | None = None  # the steps to keep, if the user has set them
    limits: Errors = _USUAL_LIMITS  # the errors under which the run has converged
    is_fresh: bool = True  # False if the chains go on from another run, with no tempered start

    @property
    def num_tempered(self) -> int:
        """The number of steps in the tempered start."""
        return self.num_warmup // 2 * self.is_fresh

    @property
    def least_length(self) -> int:
        """The number of steps that the run keeps in any case."""
        return self.fixed_length or self.least_kept

    @property
    def most_prediction_rhat(self) -> float:
        """The R-hat at which the chains count as disagreeing about a prediction.

        It is √2, where the chains differ from one another by as much as each one varies. A
        tolerance that is looser than usual raises it.
        """
        return math.hypot(1, max(1, self.limits.fit_error / _USUAL_LIMITS.fit_error))

    def block_length(self, num_taken: int, until_check: int) -> int:
        """Return the length of the next block, once `num_taken` steps are done.

        A block ends with its phase, and at the latest at the next check, `until_check` steps away.
        """
        if num_taken < self.num_tempered:
            return min(self.tempered_block, self.num_tempered - num_taken)
        if num_taken < self.num_warmup:
            return min(self.warmup_block, self.num_warmup - num_taken)
        # Even the shortest run needs two halves to compare.
        return min(_BLOCK, self.least_length // 3, until_check)

    def next_check(self, num_kept: int) -> int:
        """Return the kept steps at the next check of the errors, after one at `num_kept`."""
        growth = _BLOCK * math.ceil(self.growth * (self.num_warmup + num_kept) / _BLOCK)
        step = num_kept + growth if num_kept else self.first_check
        return min(step, self.fixed_length or step)

    def may_stop(self, errors: Errors, num_steps: int) -> bool:
        """Say whether each error is under its limit, has reached its cap, or is hopeless.

        A limit that is stricter than usual raises its cap, as 1/limit². An error is hopeless if it
        would miss its limit at the cap even by falling as fast as it can.
        """
        limits, caps = self.limits, (self.fit_cap, self.inclusion_cap)
        for error, limit, usual, cap in zip(errors, limits, _USUAL_LIMITS, caps, strict=True):
            spent = num_steps / (cap * max(1.0, (usual / limit) ** 2))
            is_hopeless = spent >= self.patience and error * spent**self.hope > limit
            if not (error < limit or spent >= 1 or is_hopeless):
                return False
        return True

    def waits_for_agreement(self, prediction_rhat: float, num_steps: int) -> bool:
        """Say whether the chains disagree about the predictions, and have time to mend that."""
        cap = max(self.agreement_cap, self.patience * self.inclusion_cap)
        has_time = self.fixed_length is None and num_steps < cap
        return has_time and not prediction_rhat < self.most_prediction_rhat

    def aims(self, num_steps: int, support_size: float) -> Goal | None:
        """Return a stricter goal to pursue after convergence, or None once steps are costly.

        They are costly once the run has taken `aim_cap` steps, or if its mean `support_size` is
        large. A run that does not wait for its inclusion has no aims either.
        """
        tolerance, limit = self.limits
        if num_steps >= self.aim_cap or support_size > _MOST_SIZE_FOR_AIMS or limit == math.inf:
            return None
        inclusion = min(limit, _INCLUSION_AIM * max(limit, _USUAL_LIMITS.inclusion_error))
        rhat = 1 + max(_LEAST_RHAT_EXCESS, tolerance / 2)
        return Goal(Errors(tolerance, inclusion), rhat)


# The defaults of each kind of step. One step of the compiled walk makes hundreds of jumps, so it
# needs the fewest. One of SGLD sees only a batch of rows, so it needs the most.
TORCH_SCHEDULE = Schedule(
    num_warmup=30, first_check=30, least_kept=30, inclusion_cap=300, fit_cap=1500
)
SGLD_SCHEDULE = Schedule(
    num_chains=32, num_warmup=160, first_check=160, least_kept=160, inclusion_cap=1600, fit_cap=8000
)
WALK_SCHEDULE = Schedule(
    num_warmup=10,
    tempered_block=1,
    first_check=20,
    least_kept=30,
    kept_share=0.75,
    inclusion_cap=120,
    fit_cap=120,
    aim_cap=80,
    patience=0.5,
    growth=0.1,
)
CLASS_SCHEDULE = Schedule(
    num_warmup=20,
    tempered_block=2,
    warmup_block=2,
    first_check=30,
    least_kept=30,
    kept_share=0.75,
    inclusion_cap=2400,
    fit_cap=2400,
    aim_cap=160,
    patience=0.08,
    hope=2 / 3,
    growth=0.15,
)
# The compiled walk in a fixed ball. If that binds, it rejects most of the walk's jumps, and leaves
# the work to torch's, so the run is as long as theirs. It keeps more draws still, since the
# gradient of a posterior mean needs a fixed ball, and is estimated from noisy third moments.
FIXED_BALL_SCHEDULE = replace(TORCH_SCHEDULE, least_kept=60, aim_cap=120)


def usual_limits(tolerance: float) -> Errors:
    """Return the errors under which a run has converged, if it has no `inclusion_tolerance`."""
    return Errors(fit_error=tolerance, inclusion_error=tolerance / 2)


def temper(target: GaussianTarget, state: State) -> tuple[GaussianTarget, State]:
    """Begin the tempered start from all sides, so that sparse and dense modes are both found.

    Of every four chains, two start empty and are kept at a large β, which makes them greedy for
    features. The third starts at the best least-squares fit that a stepwise search finds. The
    fourth is kept at a large τ unless it is pinned, and the other three at τ = 0. A β or τ that the
    user has fixed is left as it is. Returns the target too, which `suit_to_start` may change.
    """
    tuning = state.tuning
    chains = torch.arange(len(state.spike_index), device=state.spike_index.device)
    greedy, searched, dense = chains % 4 < 2, chains % 4 == 2, chains % 4 == 3
    # `place` puts the marked chains at that fit, and the others at zero.
    state = place(target, state, searched, *likeliest_start(target))
    if target.learns_spike:
        grid_size = len(target.spike_prior)
        spike_index = torch.where(dense & ~tuning.pinned, 2 * grid_size // 3, 0)
        spike_prior = torch.nn.functional.one_hot(spike_index, grid_size).to(state.slab.dtype)
        state = replace(state, spike_index=spike_index)
        tuning = replace(tuning, spike_prior=spike_prior)
    if target.learns_precision:
        least, most = _GREEDY_PRECISIONS
        shares = (chains.to(state.slab.dtype) * 0.382).frac()  # the golden ratio spreads them
        floor = torch.where(greedy, target.precision, 0.0) * least * (most / least) ** shares
        error = target.risk.squared_error(state.residual, state.spike_index)
        fitted = 1 / target.noise_variance(error, state.size(target))
        state = replace(state, precision=fitted.where(searched, state.precision.clamp_min(floor)))
        tuning = replace(tuning, precision_floor=floor)
    tuning = replace(tuning, inclusion_rates=_own_supports(target, state))
    return suit_to_start(*widen_ball(target, replace(state, tuning=tuning)))


def take_over(
    target: GaussianTarget, state: State, supports: Tensor, generator: Generator
) -> State:
    """Start the chains on the `supports` (C, slots) at which those of a run on a like target ended.

    Each gets its least-squares fit, and draws τ, β and R to suit. The state counts as tempered, so
    that the run's first block does all that the end of a tempered start calls for.
    """
    index = supports[spaced(len(supports), len(state.index), supports.device)]
    state = state.moved(target, index, fitted_slabs(target, index), is_tempered=True)
    tuning = replace(state.tuning, inclusion_rates=_own_supports(target, state))
    state = replace(state, tuning=tuning)
    return in_turn(noise_moves(target) + radius_moves(target), target, state, generator)


def widen_ball(target: GaussianTarget, state: State) -> tuple[GaussianTarget, State]:
    """Begin a tempered start in which a fixed ball is two or four times as wide.

    The first features to enter a tight ball would leave no room for the rest. The target is
    returned unchanged, as `Step.start` asks.
    """
    chains = torch.arange(len(state.spike_index), device=state.spike_index.device)
    widening = 1 if target.learns_radius else _WIDENING ** (1 + chains % 2)
    return target, replace(state, radius=state.radius * widening, is_tempered=True)


def suit_to_start(target: GaussianTarget, state: State) -> tuple[GaussianTarget, State]:
    """Lower the target's least ridge if a chain starts at a fit which that ridge would hide.

    One far cell, or the powers of a year, make columns that agree in their first six digits or
    more. A fit on their differences has huge coefficients that nearly cancel. The moves add a share
    r of each column's squared norm g_j as a ridge, which takes β·r·Σ g_j·s_j²/2 off the log density
    of such a fit. If that penalty is over `_MOST_RIDGE_PENALTY`, r is lowered, and the target is
    then called ill-conditioned. The prior also puts a deep valley between such a fit and all small
    ones, which few chains would cross in time. So all chains are moved to that fit.
    """
    cancels = state.cancels(target)
    penalty, chain = (state.precision * state.term_squares(target)).where(cancels, 0.0).max(0)
    ridge = max(float(_MOST_RIDGE_PENALTY / penalty), FINEST_PIVOT / 100)
    if ridge >= target.least_ridge:
        return target, state
    all_chains, used = torch.ones_like(cancels), state.active(target)[chain]
    state = place(target, state, all_chains, state.index[chain, used], state.slab[chain, used])
    precision = state.precision[chain].clamp_min(state.tuning.precision_floor)
    tuning = replace(state.tuning, inclusion_rates=_own_supports(target, state))
    return replace(target, least_ridge=ridge), replace(state, precision=precision, tuning=tuning)


def end_tempering(target: GaussianTarget, state: State) -> State:
    """End the tempered start: free β and τ, and project each slab back into a fixed ball."""
    tuning = replace(
        state.tuning,
        spike_prior=chain_spike_prior(target, state.tuning.pinned),
        precision_floor=torch.zeros_like(state.precision),
    )
    if not target.learns_radius:
        slab = project(state.slab, target.radius)
        radius = torch.full_like(state.radius, target.radius)
        state = state.moved(target, state.index, slab, radius=radius)
    return replace(state, tuning=tuning, is_tempered=False)


def adapt(
    target: Target, state: State, block: Block, goals: tuple[float, float], rate: float
) -> State:
    """Tune the chains after a `block`: steer the step sizes, and follow where each chain has been.

    Two of a step's moves have a step size, and `goals` holds the acceptance probability that suits
    each of them. A step size grows while its move is accepted more often than that, up to 1, and
    shrinks otherwise. The `inclusion_rates` and `spike_rates` are running means of how often each
    feature and each τ was held. The gain of all this falls as 1/steps, so the adaptation fades and
    the chains keep their limiting distribution.
    """
    tuning, draws = state.tuning, block.draws
    frequencies = block_frequencies(target, state, block)
    gain = min(1.0, 6 * block.length / state.num_steps)

    # Pooled over the chains of a group, so that no chain's step depends much on its own past.
    same_group = (tuning.pinned == tuning.pinned[:, None]).to(state.slab.dtype)
    acceptance = same_group @ block.acceptance / same_group.sum(1, keepdim=True)
    step_sizes = tuning.step_sizes * torch.exp(
        rate * gain * (acceptance - acceptance.new_tensor(goals))
    )

    visits = counts(draws.spike_index, len(target.spike_prior)).to(state.slab.dtype) / block.length
    tuning = replace(
        tuning,
        step_sizes=step_sizes.clamp(1e-12, 1.0),
        inclusion_rates=tuning.inclusion_rates.lerp(frequencies, gain),
        spike_rates=tuning.spike_rates.lerp(visits, gain),
    )
    # The compiled walk counts the time that each feature is active anew in every block.
    return replace(state, tuning=tuning, occupancy=state.occupancy.new_zeros(len(frequencies), 0))


def _own_supports(target: GaussianTarget, state: State) -> Tensor:
    """Mark the features that each chain holds, as 0 or 1 (C, p)."""
    return counts(state.index, target.num_features + 1)[:, :-1]
