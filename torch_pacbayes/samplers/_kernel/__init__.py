"""The walk's numba code. Each file uses only those before it in this list.

    compiling  the decorators, which the head's kernel uses too
    streams    random numbers, from a stream for each chain
    sets       the working set: the few features that may change for a while
    tableau    the ridge fit on the set, kept up to date as features join and leave
    rounds     the settings that hold for a round of jumps: τ, β and the slab's rate
    jumps      one birth, death or swap
    chains     the loops over chains, sets, rounds and jumps

It is plain Python too: NUMBA_DISABLE_JIT=1 runs it under a debugger.

What the kernel is given: NumPy arrays in named records. There are C chains and p features.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class RiskArrays(NamedTuple):
    """The columns on m compressed rows, for each of the H values of τ. See `Risk`."""

    columns: Floats  # (p + 1, m)
    gram: Floats  # (p + 1, p + 1) ΦᵀΦ, or (0, 0) if it is too large to keep
    discounts: Floats  # (H, m)
    curvatures: Floats  # (H, p + 1)


class Model(NamedTuple):
    """The prior, and which of the two estimators is sampled."""

    birth_ratios: Floats  # (largest size + 1,) `SubsetPrior.birth_ratio` at each size
    prior_weights: Floats  # (p,) w_j, which multiplies the prior odds of adding feature j
    radius_tail: float  # ν in R ~ Pareto(ν, R₀), or 0 if R is fixed
    learns_precision: bool
    has_slab: bool  # False for exponential weights, whose values are least-squares fits
    size_penalty: float  # βσ² for exponential weights
    least_ridge: float  # as in `Target`
    is_ill_conditioned: bool


class Plan(NamedTuple):
    """How chains of one kind, pinned or free, spend a step."""

    rates: Floats  # (p,) λ: an inactive feature joins a set with probability 1 − exp(−λ_j)
    cumulative_rates: Floats  # (p,)
    active_share: float  # the probability that an active feature joins a set
    num_sets: int
    num_rounds: int  # in each set
    num_jumps: int  # in each round
    windows: Integers  # (·, 2) the ends of runs of neighbouring features, walked after each set


SCALARS = np.dtype(
    {
        "names": [
            "kind",  # which plan it follows
            "residual_dof",  # n′
            "error_floor",  # added to Q
            "least_precision",
            "radius",  # R, or R₀ if R is learned
            "spike_index",
            "precision",  # β
            "stream",  # the state of its random numbers
            # The kernel sets the rest.
            "num_active",  # k
            "num_resting",  # the active features that are outside the working set
            "norm",  # ‖s‖₁
            "slab_rate",  # t
            "error",  # Q, as the jumps have tracked it
            "risk_gap",  # the most that βQ/2 has differed from its value computed afresh
            "is_fragile",  # whether the ridge is too small for the tableau to be trusted
        ],
        "formats": ["i8", *["f8"] * 4, "i8", "f8", "u8", "i8", "i8", *["f8"] * 4, "?"],
        "itemsize": 256,  # so that no two threads write to one cache line
    }
)
"""The single numbers of a chain. Unlike a tuple's, these fields can be assigned to."""

Scalars = Any
"""One element of an array of `SCALARS`."""


class Chains(NamedTuple):
    """The state of C chains, or without the leading dimension that of one. It changes in place."""

    scalars: Scalars  # (C,)
    y: Floats  # (C, m) each chain's own y
    spike_logits: Floats  # (C, H) log prior(τ) + ½ Σ_i log w_i
    support: Integers  # (C, largest size + 1) the active features first, and then p
    slab: Floats  # (C, largest size + 1)
    occupancy: NDArray[np.float32]  # (C, p) gains the share of the step spent active
