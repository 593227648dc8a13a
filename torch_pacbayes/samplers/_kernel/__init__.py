"""The compiled walk over supports, and the records of NumPy arrays that it is given.

The walk is a Markov chain on sparse coefficient vectors. A chain's *support* J is the set of its k
active features, and its *slab* s holds their coefficients. A *jump* adds, drops or swaps one
feature. `samplers/_walk.py` fills the records below from torch tensors, and calls the kernel.

    compiling  the numba decorators, and the cache of machine code on disk
    sets       the random draws: numbers, the working set of features, and the hyperparameters
    tableau    the ridge fit on the working set, kept up to date as features join and leave
    jumps      the entry point `walk_chains`, its loops, and one jump
    classes    the entry point `jump_chains`, which makes a classifier's jumps

Each of those files uses only the ones before it. This file imports no numba, so that a fit on the
torch backend does without it. NUMBA_DISABLE_JIT=1 runs the kernel as plain Python, for a debugger.

The training rows have been *compressed*: rotated into m orthogonal rows that give the same squared
error. All the files share these symbols:

    C, p, m  the numbers of chains, features and compressed rows
    Φ, y     the features (m, p) and the response (m,) on those rows
    τ        the scale of the *spike*, a small Gaussian part of every coefficient, integrated out.
             It takes one of H values. A `spike_index` picks the value, and 0 picks τ = 0.
    w_i      the *discount* of row i: the weight that the spike leaves it. W is diag(w).
    Q        the discounted squared error, Σ_i w_i·(y − Φs)_i²
    β        the precision of the noise, so that the likelihood is exp(−βQ/2)
    n′       the number of training rows, less the intercept and the always-included features
    R        the radius of the ℓ1 ball in which the prior spreads the slab uniformly
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_FIELDS = {
    "group": "i8",  # the position of the chain's `Plan`: 0 if it gives the inclusion, and else 1
    "residual_dof": "f8",  # n′
    "error_floor": "f8",  # added to Q, so that an exact fit leaves β finite
    "least_precision": "f8",  # a lower bound on β, which makes a chain greedy at the start
    "radius": "f8",  # R, or its lower bound R₀ if R is learned
    "spike_index": "i8",
    "precision": "f8",  # β
    "stream": "u8",  # the state of the chain's random numbers
    "num_active": "i8",  # k
    "spike_variance": "f8",  # a classifier's τ²
    "ridge": "f8",  # about the prior precision of a classifier's coefficients
    "num_jumps": "i8",  # that a classifier's chain makes in this step
    # The caller leaves the rest at zero, and the kernel sets them.
    "num_resting": "i8",  # the active features that are outside the working set
    "norm": "f8",  # ‖s‖₁
    "slab_rate": "f8",  # t, the rate of the Laplace density that stands for the ball in a round
    "error": "f8",  # Q, as the jumps have tracked it
    "risk_gap": "f8",  # the most that the tracked βQ/2 has differed from its true value
    "is_fragile": "?",  # whether the ridge is so small that jumps must check Q on the columns
}

SCALARS = np.dtype({"names": list(_FIELDS), "formats": list(_FIELDS.values()), "itemsize": 256})
"""The single numbers of one chain, as a structured dtype, whose fields numba can assign to.

An element is padded to 256 bytes, so that no two threads write to one cache line.
"""

Scalars = Any
"""One element of an array of `SCALARS`."""


class RiskArrays(NamedTuple):
    """The features on the compressed rows, and the tables from which Q is computed.

    Feature p is a column of zeros, which stands for no feature.
    """

    columns: Floats  # (p + 1, m) Φᵀ
    gram: Floats  # (p + 1, p + 1) ΦᵀΦ, or (0, 0) if it is too large to keep
    discounts: Floats  # (H, m) w_i at each value of τ
    curvatures: Floats  # (H, p + 1) each column's discounted squared norm, Σ_i w_i·Φ_ij²


class Model(NamedTuple):
    """The prior, and whether the Gibbs posterior or exponential weights are sampled."""

    # (largest size + 1,) At each size k, (k + 1) times the prior odds of adding a feature whose
    # prior weight is 1. It is 0 where the support is full.
    birth_ratios: Floats
    prior_weights: Floats  # (p,) the factor on the prior odds of adding each feature
    radius_tail: float  # ν in the prior R ~ Pareto(ν, R₀), or 0 if R is fixed
    learns_precision: bool  # whether β is sampled too
    has_slab: bool  # False for exponential weights, whose coefficients are least-squares fits
    size_penalty: float  # what exponential weights take off the log density for each feature, βσ²
    least_ridge: float  # the share of its squared norm that every column gets as a ridge
    is_ill_conditioned: bool  # whether the fit rests on differences that ΦᵀΦ would lose


class Plan(NamedTuple):
    """How one group of chains spends a step: those fixed at τ = 0, or the others.

    A step draws several working sets, which are the features that may change for a while. On each
    set it makes several rounds of jumps, and redraws the hyperparameters before each round.
    """

    rates: Floats  # (p,) λ: an inactive feature joins a set with probability 1 − exp(−λ_j)
    cumulative_rates: Floats  # (p,) the running sum of those rates
    active_share: float  # the probability that an active feature joins a set
    num_sets: int  # in the step
    num_rounds: int  # on each set
    num_jumps: int  # in each round
    windows: Integers  # (·, 2) the start and end of ranges of features, walked after each set


class Chains(NamedTuple):
    """The state of C chains, or without the leading dimension that of one. It changes in place.

    A *slot* is a position in `support` and `slab`. The first k slots hold the active features and
    their coefficients. The other slots are empty: they hold the index p and the value 0.
    """

    scalars: Scalars  # (C,)
    y: Floats  # (C, m) each chain's own response
    spike_logits: Floats  # (C, H) log prior(τ) + ½ Σ_i log w_i
    support: Integers  # (C, largest size + 1)
    slab: Floats  # (C, largest size + 1)
    occupancy: NDArray[np.float32]  # (C, p) grows by the share of the step that a feature is active


class ClassModel(NamedTuple):
    """A classifier's posterior in the white coordinates of its metric, and the rates of its jumps.

    It has K logits, n training rows and q unpenalized terms. Feature p stands for no feature.
    """

    columns: Floats  # (p + 1, m) Φᵀ
    spectrum: Floats  # (m,) the squared norms of Φ's rows
    # (m, q + n) in float32: from coordinates to the standardized unpenalized terms, and the logits
    basis: Floats
    y: Floats  # (K, n) 1 for a row's own class, and else 0
    log_heights: Floats  # the log prior density at the centre of the ball, for each size
    radius: float  # R, or R₀ if R is learned
    radius_tail: float  # ν in the prior R ~ Pareto(ν, R₀), or 0 if R is fixed
    cumulative_rates: Floats  # (p,) the running sum of the rates ρ at which features are offered
    log_weights: Floats  # (p,) the log of each feature's prior weight over its rate
    leaving: Floats  # (p + 1,) the odds that a slot which holds the feature is the one to be opened


class ClassChains(NamedTuple):
    """The state of a classifier's C chains, or without the leading dimension that of one."""

    scalars: Scalars  # (C,)
    counts: Floats  # (C, n) how many observations each training row stands for
    support: Integers  # (C, slots)
    values: Floats  # (C, K, slots + m + q + n) the slab, standardized normal parts, and the logits
    occupancy: NDArray[np.float32]  # (C, p + 1) the share of the step that a feature is active
