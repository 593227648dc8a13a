"""How long a run warms up, when it needs more work, and when it may stop."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._diagnostics import Errors

_WARMUP_BLOCK, _BLOCK = 5, 10  # steps
# The worst of a dozen R-hats averages 1.03 on 8 × 30 independent draws, so no aim is lower.
_LEAST_RHAT_EXCESS = 0.05
# Of the usual limit. An error is one standard deviation, so two runs that only just meet that
# limit can differ by 0.2 on some feature.
_INCLUSION_AIM = 0.6
_MOST_SIZE_FOR_AIMS = 40  # a step's cost grows as the cube of the support's size


def usual_limits(tolerance: float) -> Errors:
    """The errors under which a run has converged, if it has no `inclusion_tolerance` of its own."""
    return Errors(fit_error=tolerance, inclusion_error=tolerance / 2)


_USUAL_LIMITS = usual_limits(0.1)  # at which the caps below are stated


class Goal(NamedTuple):
    """What a run works toward: its limits, or aims that are stricter."""

    errors: Errors
    rhat: float = math.inf

    def shortfalls(self, errors: Errors, rhat: float) -> tuple[float, float]:
        """How many times the work so far the inclusion needs, and how many the fit needs."""
        fit, inclusion = ((e / aim) ** 2 for e, aim in zip(errors, self.errors, strict=True))
        return inclusion, max(fit, (rhat - 1) / (self.rhat - 1))


@dataclass(frozen=True)
class Schedule:
    """How many chains run, and for how many steps. The caps count the warm-up."""

    num_chains: int  # on this rank
    num_warmup: int
    first_check: int
    least_kept: int
    inclusion_cap: int  # where a run gives up on its limit for `inclusion_error`
    fit_cap: int  # the same for `fit_error`
    aim_cap: int = 0  # the same for its aims
    held_block: int = 5  # the steps between adaptations, while the chains are held apart
    kept_share: float = 0.5  # of all the steps so far: the earlier ones are dropped
    patience: float = 1.0  # the share of a cap that even a hopeless run is given
    growth: float = 0.25  # of the run, from one check to the next
    fixed_length: int | None = None  # the steps to keep, if the user has set them
    limits: Errors = _USUAL_LIMITS  # the errors under which the run has converged

    @property
    def num_held(self) -> int:
        """The first steps of the warm-up, which hold the chains apart."""
        return self.num_warmup // 2

    @property
    def least_length(self) -> int:
        """The steps that the run keeps in any case."""
        return self.fixed_length or self.least_kept

    @property
    def most_prediction_rhat(self) -> float:
        """The R-hat of a prediction from which the chains plainly disagree about it.

        It is √2, where they differ by as much as each one varies, or more under a loose tolerance.
        """
        return math.hypot(1, max(1, self.limits.fit_error / _USUAL_LIMITS.fit_error))

    def block_length(self, num_taken: int, until_check: int) -> int:
        """The steps of the next block, after `num_taken`. It ends at the next check or sooner."""
        if num_taken < self.num_held:
            return min(self.held_block, self.num_held - num_taken)
        if num_taken < self.num_warmup:
            return min(_WARMUP_BLOCK, self.num_warmup - num_taken)
        # Even the shortest run needs two halves to compare.
        return min(_BLOCK, self.least_length // 3, until_check)

    def next_check(self, num_kept: int) -> int:
        """The kept steps at which the errors are next checked, after a check at `num_kept`."""
        growth = _BLOCK * math.ceil(self.growth * (self.num_warmup + num_kept) / _BLOCK)
        step = num_kept + growth if num_kept else self.first_check
        return min(step, self.fixed_length or step)

    def may_stop(self, errors: Errors, num_steps: int) -> bool:
        """Whether each error is under its limit, or has had its steps. Those grow as 1/limit².

        An error is hopeless if it would miss its limit at the cap even by falling as 1/steps.
        """
        limits, caps = self.limits, (self.fit_cap, self.inclusion_cap)
        for error, limit, usual, cap in zip(errors, limits, _USUAL_LIMITS, caps, strict=True):
            spent = num_steps / (cap * max(1.0, (usual / limit) ** 2))
            is_hopeless = spent >= self.patience and error * spent > limit
            if not (error < limit or spent >= 1 or is_hopeless):
                return False
        return True

    def waits_for_agreement(self, prediction_rhat: float, num_steps: int) -> bool:
        """Whether the chains disagree about the predictions, and get more steps to mend that."""
        has_time = self.fixed_length is None and num_steps < self.patience * self.inclusion_cap
        return has_time and not prediction_rhat < self.most_prediction_rhat

    def aims(self, num_steps: int, support_size: float) -> Goal | None:
        """What a run that meets its limits still goes on toward, while that costs little."""
        tolerance, limit = self.limits
        if num_steps >= self.aim_cap or support_size > _MOST_SIZE_FOR_AIMS or limit == math.inf:
            return None
        inclusion = min(limit, _INCLUSION_AIM * max(limit, _USUAL_LIMITS.inclusion_error))
        rhat = 1 + max(_LEAST_RHAT_EXCESS, tolerance / 2)
        return Goal(Errors(tolerance, inclusion), rhat)


TORCH_SCHEDULE = Schedule(
    num_chains=16, num_warmup=30, first_check=30, least_kept=30, inclusion_cap=300, fit_cap=1500
)
SGLD_SCHEDULE = Schedule(
    num_chains=32, num_warmup=160, first_check=160, least_kept=160, inclusion_cap=1600, fit_cap=8000
)
WALK_SCHEDULE = Schedule(
    num_chains=16,
    num_warmup=10,
    held_block=1,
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
    num_chains=16,
    num_warmup=30,
    held_block=2,
    first_check=40,
    least_kept=40,
    kept_share=0.75,
    inclusion_cap=400,
    fit_cap=400,
    aim_cap=240,
    patience=0.5,
)
# A ball that binds turns most of the walk's jumps down, and leaves the work to torch's.
# Gradients through the posterior need a fixed ball, and are third moments, which want more draws.
FIXED_BALL_SCHEDULE = replace(TORCH_SCHEDULE, least_kept=60, aim_cap=120)
