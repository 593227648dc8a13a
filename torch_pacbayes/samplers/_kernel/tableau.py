"""A ridge regression that is kept up to date as features join and leave: a sweep tableau.

The walk changes only the w *members* of a working set. The tableau (Goodnight, 1979) holds the fit
on the active members J in a form from which every *jump*, which adds, drops or swaps a member, is
scored with no solve. Active features outside the set *rest*: their part of the fit is simply taken
off y.

The members' columns Φ and the response y have m entries each. The diagonal W weights those entries
by their *discounts*, which depend on the chain's hyperparameter τ, or `spike_index`. s is the
chain's coefficients, its `slab`, and a `RiskArrays` holds the columns and the discounts. A *row*
here is one of the tableau's, which has one for each active member.

Let G = ΦᵀWΦ be the members' Gram matrix. With the ridges r, A = G + diag(r) and b = ΦᵀWy, the
tableau holds:

                     for an inactive member j          for an active member j
    fit         z_j  b_j − A_jJ·A_JJ⁻¹·b_J             (A_JJ⁻¹·b_J)_j
    pivots      d_j  A_jj − A_jJ·A_JJ⁻¹·A_Jj           −(A_JJ⁻¹)_jj
    rows[i]    T_ij  (A_JJ⁻¹·A_Jj)_i                   −(A_JJ⁻¹)_ij

So an inactive member's *pivot* is the squared norm of what J leaves of its column, and adding the
member lowers the penalized squared error by z_j²/d_j. A change of J costs O(|J|·w).

G squares the columns' condition number. So if the fit rests on tiny differences between columns
(the model `is_ill_conditioned`), the tableau also keeps the *remainders*, which are the vectors
that J leaves of each column and of y, and takes its entries from those. That is the modified
Gram–Schmidt method, on vectors of the m entries and w more for the ridges. It costs O((m + w)·w) to
add a member, and a new tableau to remove one.
"""

import math
from typing import NamedTuple

import numpy as np

from . import Chains, Floats, Integers, Model, RiskArrays
from .compiling import allocating, compiled, compiled_once
from .sets import WorkingSet

# Both are shares of a column's squared norm.
_SAFE_RIDGE = 1e-8  # under a smaller ridge, rounding can spoil a jump's change in the squared error
_SAFE_PIVOT = 1e-7  # undoing a smaller pivot loses too many digits


class Tableau(NamedTuple):
    """The fit on a working set. Row i belongs to the chain's i-th feature after those that rest."""

    members: WorkingSet
    active: Integers  # (w + 1,) the member in each row
    rows: Floats  # (w + 1, w) T, and then room for one more row
    fit: Floats  # (w,) z
    pivots: Floats  # (w,) d
    ridges: Floats  # (w,) r
    boosts: Floats  # (w,) the working set's factor on each member's odds, but 0 for an active one
    remainders: Floats  # (w + 1, w + m) of the members and then of y, or (0, w + m) if not kept


@allocating
def new_tableau(model: Model, chain: Chains, members: WorkingSet) -> Tableau:
    """Allocate a tableau for a working set that was just drawn. `build` fills it in."""
    count = len(members.features)
    active, rows = np.empty(count + 1, np.int64), np.empty((count + 1, count))
    for member in range(count):  # a new set lists its active members first
        active[member] = member
    fit, pivots, ridges, boosts = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    remainders = np.empty((count + 1 if model.is_ill_conditioned else 0, count + len(chain.y)))
    return Tableau(members, active, rows, fit, pivots, ridges, boosts, remainders)


@compiled
def num_rows(chain: Chains) -> int:
    """Return |J|, the number of the tableau's rows in use: the active features that do not rest."""
    return chain.scalars.num_active - chain.scalars.num_resting


@compiled_once
def build(
    risk: RiskArrays, model: Model, chain: Chains, tableau: Tableau, residual: Floats
) -> None:
    """Fill in the tableau afresh from the chain's `residual` y − Φs (m,), at its present τ.

    Each ridge is t²/(2β) plus the model's least ridge. The first term comes from the normal density
    that has the variance of the Laplace prior of rate t, when the noise has the precision β. The
    chain is marked fragile if that term is too small to keep rounding out of the jumps.

    What is fitted is the change from the chain's coefficients s, to which s is then added. Rounding
    is then small beside the residual, and not only beside y.
    """
    scalars, members, slab = chain.scalars, tableau.members, chain.slab[chain.scalars.num_resting :]
    ridge = scalars.slab_rate * scalars.slab_rate / (2 * scalars.precision)
    _correlate(risk, members, residual, scalars.spike_index, tableau.fit)
    scalars.is_fragile = False
    for j in range(len(members.features)):
        curvature = risk.curvatures[scalars.spike_index, members.features[j]]
        # A column of zeros needs some ridge, and under exponential weights gets no other.
        tableau.ridges[j] = ridge + model.least_ridge * curvature if ridge + curvature > 0 else 1.0
        tableau.pivots[j] = curvature + tableau.ridges[j]
        tableau.boosts[j] = members.boosts[j]
        scalars.is_fragile |= ridge < _SAFE_RIDGE * curvature
    if len(tableau.remainders):
        _fill_remainders(risk, chain, tableau, residual)
    for row in range(num_rows(chain)):
        member = tableau.active[row]
        tableau.fit[member] -= tableau.ridges[member] * slab[row]
    for row in range(num_rows(chain)):
        add(risk, chain, tableau, tableau.active[row], row)
    for row in range(num_rows(chain)):
        tableau.fit[tableau.active[row]] += slab[row]


@compiled
def add(risk: RiskArrays, chain: Chains, tableau: Tableau, member: int, count: int) -> None:
    """Make `member` active in the tableau, in the row after the `count` that are in use.

    The row on which to pivot is G_j − Σ_i G_ji·T_i, but T_ij at each active i, and d_j at j itself.
    If remainders are kept, the member's is projected out of the others, and z and d are taken anew
    from what is left. The chain is read only for its τ.
    """
    _fill_gram_row(risk, tableau.members, member, chain.scalars.spike_index)
    gram, new, remainders = tableau.members.gram[member], tableau.rows[count], tableau.remainders
    if len(remainders):
        for j in range(len(new)):
            new[j] = dot(remainders[member], remainders[j])
    else:
        for j in range(len(new)):
            new[j] = gram[j]
        for row in range(count):
            subtract(new, gram[tableau.active[row]], tableau.rows[row])
    for row in range(count):
        new[tableau.active[row]] = tableau.rows[row, member]
    new[member] = max(tableau.pivots[member], tableau.ridges[member])
    _sweep(tableau, member, count, 1.0)
    tableau.active[count], tableau.boosts[member] = member, 0.0
    if len(remainders):
        subtract(remainders[-1], tableau.fit[member], remainders[member])
        for j in range(len(new)):
            if tableau.boosts[j] > 0:  # an inactive member
                subtract(remainders[j], new[j], remainders[member])
                tableau.pivots[j] = dot(remainders[j], remainders[j])
                tableau.fit[j] = dot(remainders[j], remainders[-1])


@compiled
def remove(tableau: Tableau, row: int, count: int) -> bool:
    """Make the member in `row` inactive, and move the last of the `count` rows into its place.

    Returns whether the tableau is still accurate. If it is not, the caller must `build` it again.
    That happens if the other active members could all but replace this one, as a duplicate can, and
    whenever remainders are kept, since a projection cannot be undone.
    """
    members, member, last, rows = tableau.members, tableau.active[row], count - 1, tableau.rows
    for j in range(len(tableau.fit)):
        rows[row, j], rows[last, j] = rows[last, j], rows[row, j]
    tableau.active[row], tableau.boosts[member] = tableau.active[last], members.boosts[member]
    _sweep(tableau, member, last, -1.0)
    is_distinct = tableau.pivots[member] > _SAFE_PIVOT * members.gram[member, member]
    return is_distinct and not len(tableau.remainders)


@compiled
def _sweep(tableau: Tableau, member: int, count: int, sign: float) -> None:
    """Pivot on `member` j, whose row v comes after `count` others, to add it or to remove it.

    The `sign` σ is 1 to add, and −1 to remove. With h = v_j, every other row u, z among them, takes
    c = u_j/h, u ← u − c·v and u_j ← σc. Then d ← d − v²/h, v ← σv/h and d_j = v_j = −1/h.
    """
    own = tableau.rows[count]
    inverse = 1 / own[member]
    for row in range(count + 1):
        other = tableau.rows[row] if row < count else tableau.fit
        factor = other[member] * inverse
        subtract(other, factor, own)
        other[member] = sign * factor
    for j in range(len(own)):
        tableau.pivots[j] -= own[j] * own[j] * inverse
        own[j] *= sign * inverse
    tableau.pivots[member] = own[member] = -inverse


@compiled_once
def _fill_remainders(risk: RiskArrays, chain: Chains, tableau: Tableau, residual: Floats) -> None:
    """Set the remainders to the whole vectors, as they are before any member is added.

    Member j has [√r_j·e_j; W^½·Φ_j], where e_j is a unit vector, and y has [−√r·s; W^½·residual].
    """
    scalars, remainders, count = chain.scalars, tableau.remainders, len(tableau.fit)
    for j in range(count + 1):
        column = risk.columns[tableau.members.features[j]] if j < count else residual
        for i in range(len(residual)):
            remainders[j, count + i] = math.sqrt(risk.discounts[scalars.spike_index, i]) * column[i]
        for i in range(count):
            remainders[j, i] = math.sqrt(tableau.ridges[j]) if i == j else 0.0
    for row in range(num_rows(chain)):
        j = tableau.active[row]
        remainders[count, j] = -remainders[j, j] * chain.slab[scalars.num_resting + row]


@compiled
def _fill_gram_row(risk: RiskArrays, members: WorkingSet, member: int, spike_index: int) -> None:
    """Fill in this member's row of `members.gram`, unless it is there for this value of τ."""
    if members.gram_spike_indices[member] == spike_index:
        return
    members.gram_spike_indices[member] = spike_index
    feature, row = members.features[member], members.gram[member]
    if spike_index == 0 and len(risk.gram):  # at τ = 0 every discount is 1
        for j in range(len(row)):
            row[j] = risk.gram[feature, members.features[j]]
    else:
        _correlate(risk, members, risk.columns[feature], spike_index, row)


@compiled
def _correlate(
    risk: RiskArrays, members: WorkingSet, vector: Floats, spike_index: int, out: Floats
) -> None:
    """Set `out` (w,) to the product ΦᵀW·vector of the members' columns with `vector` (m,)."""
    for i in range(len(vector)):
        members.discounted[i] = risk.discounts[spike_index, i] * vector[i]
    for j in range(len(out)):
        out[j] = dot(members.discounted, risk.columns[members.features[j]])


@compiled
def fill_residual(risk: RiskArrays, chain: Chains, residual: Floats) -> None:
    """Set `residual` (m,) to y − Φs, where s holds all the chain's coefficients, resting or not."""
    for i in range(len(residual)):
        residual[i] = chain.y[i]
    for slot in range(chain.scalars.num_active):
        subtract(residual, chain.slab[slot], risk.columns[chain.support[slot]])


@compiled
def subtract(vector: Floats, factor: float | np.float32, other: Floats) -> None:
    """Take `factor` times `other` off `vector`, in place. `other` may be the longer."""
    for j in range(len(vector) if factor else 0):
        vector[j] -= factor * other[j]


@compiled
def dot(vector: Floats, other: Floats) -> float:
    """Return the dot product. `other` may be the longer. numba's `np.dot` would need SciPy."""
    total = 0.0
    for j in range(len(vector)):
        total += vector[j] * other[j]
    return total
