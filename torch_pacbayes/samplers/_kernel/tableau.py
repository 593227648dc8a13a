"""The ridge fit on the active members J of a working set, as a sweep tableau (Goodnight, 1979).

With A = G + diag(r) and b = ΦᵀWy, where y is less the resting features' part:

                     for an inactive member j          for an active member j
    fit         z_j  b_j − A_jJ·A_JJ⁻¹·b_J             (A_JJ⁻¹·b_J)_j
    pivots      d_j  A_jj − A_jJ·A_JJ⁻¹·A_Jj           −(A_JJ⁻¹)_jj
    rows[i]    T_ij  (A_JJ⁻¹·A_Jj)_i                   −(A_JJ⁻¹)_ij

Adding j lowers the penalised squared error by z_j²/d_j. A change of J costs O(|J|·w).

G squares the columns' condition number. So for an ill-conditioned target the tableau also keeps
what J leaves of each column and of y, and takes its entries from those. That is the modified
Gram–Schmidt method, on the columns with their ridges as w more rows. It costs O((m + w)·w) to add
a member, and a new tableau to remove one.
"""

import math
from typing import NamedTuple

import numpy as np

from . import Chains, Floats, Integers, Model, RiskArrays
from .compiling import allocating, compiled, compiled_once
from .sets import WorkingSet, correlate, fill_gram_row

# Both are shares of a column's squared norm.
_SAFE_RIDGE = 1e-8  # under a smaller one, rounding can show in what a jump does to the risk
_SAFE_PIVOT = 1e-7  # undoing a smaller pivot loses too many digits


class Tableau(NamedTuple):
    """The swept fit on a set. Row i belongs to the chain's i-th slot after the resting ones."""

    active: Integers  # (w + 1,) the member in each row
    rows: Floats  # (w + 1, w) T, and then room for one more row
    fit: Floats  # (w,) z
    pivots: Floats  # (w,) d
    ridges: Floats  # (w,) r
    boosts: Floats  # (w,) as in the working set, but 0 for an active member
    remainders: Floats  # (w + 1, m + w) of the members and then of y, or (0, m + w) if not kept


@allocating
def new_tableau(model: Model, count: int, num_data_rows: int) -> Tableau:
    """Room for a tableau on a new set of `count` members. `build` fills it in."""
    active, rows = np.empty(count + 1, np.int64), np.empty((count + 1, count))
    for member in range(count):
        active[member] = member
    fit, pivots, ridges, boosts = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    remainders = np.empty((count + 1 if model.is_ill_conditioned else 0, num_data_rows + count))
    return Tableau(active, rows, fit, pivots, ridges, boosts, remainders)


@compiled
def num_rows(chain: Chains) -> int:
    """The tableau's rows in use, |J|: the active features that are in the working set."""
    return chain.scalars.num_active - chain.scalars.num_resting


@compiled_once
def build(
    risk: RiskArrays,
    model: Model,
    chain: Chains,
    members: WorkingSet,
    tableau: Tableau,
    residual: Floats,
) -> None:
    """Fill in the tableau from the chain's `residual` (m,), with r_j = t²/(2β) + the least ridge.

    It fits the change from the chain's slab s, and then adds s. Rounding is then small beside the
    residual, and not only beside y.
    """
    scalars, slab = chain.scalars, chain.slab[chain.scalars.num_resting :]
    ridge = scalars.slab_rate * scalars.slab_rate / (2 * scalars.precision)
    correlate(risk, members, residual, scalars.spike_index, tableau.fit)
    scalars.is_fragile = False
    for j in range(len(members.features)):
        curvature = risk.curvatures[scalars.spike_index, members.features[j]]
        # A column of zeros needs some ridge, and under exponential weights gets no other.
        tableau.ridges[j] = ridge + model.least_ridge * curvature if ridge + curvature > 0 else 1.0
        tableau.pivots[j] = curvature + tableau.ridges[j]
        tableau.boosts[j] = members.boosts[j]
        scalars.is_fragile |= ridge < _SAFE_RIDGE * curvature
    if len(tableau.remainders):
        _fill_remainders(risk, chain, members, tableau, residual)
    for row in range(num_rows(chain)):
        member = tableau.active[row]
        tableau.fit[member] -= tableau.ridges[member] * slab[row]
    for row in range(num_rows(chain)):
        member = tableau.active[row]
        fill_gram_row(risk, members, member, scalars.spike_index)
        add(members, tableau, member, row)
    for row in range(num_rows(chain)):
        tableau.fit[tableau.active[row]] += slab[row]


@compiled_once
def _fill_remainders(
    risk: RiskArrays, chain: Chains, members: WorkingSet, tableau: Tableau, residual: Floats
) -> None:
    """Start the remainders as the whole columns [√w·Φ_j; √r_j·e_j], and [√w·residual; −√r·s]."""
    scalars, remainders, count = chain.scalars, tableau.remainders, len(members.features)
    for j in range(count + 1):
        column = risk.columns[members.features[j]] if j < count else residual
        for i in range(len(residual)):
            remainders[j, count + i] = math.sqrt(risk.discounts[scalars.spike_index, i]) * column[i]
        for i in range(count):
            remainders[j, i] = math.sqrt(tableau.ridges[j]) if i == j else 0.0
    for row in range(num_rows(chain)):
        j = tableau.active[row]
        remainders[count, j] = -remainders[j, j] * chain.slab[scalars.num_resting + row]


@compiled
def add(members: WorkingSet, tableau: Tableau, member: int, count: int) -> None:
    """Make `member` active, after the `count` that are. Its row of G must be filled in.

    Its row of the tableau is G_j − Σ_i G_ji·T_i, but T_ij at each active i, and d_j at j.
    """
    gram, new, remainders = members.gram[member], tableau.rows[count], tableau.remainders
    if len(remainders):
        for j in range(len(new)):
            new[j] = _dot(remainders[member], remainders[j])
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
            if tableau.boosts[j] > 0:
                subtract(remainders[j], new[j], remainders[member])
                tableau.pivots[j] = _dot(remainders[j], remainders[j])
                tableau.fit[j] = _dot(remainders[j], remainders[-1])


@compiled
def remove(members: WorkingSet, tableau: Tableau, row: int, count: int) -> bool:
    """Make the member in `row` inactive, and move the last of the `count` rows into its place.

    Returns whether the tableau is still accurate. It is not if the rest could all but replace
    that member, as a duplicate can, nor if it keeps remainders, which this leaves as they were.
    """
    member, last, rows = tableau.active[row], count - 1, tableau.rows
    for j in range(len(tableau.fit)):
        rows[row, j], rows[last, j] = rows[last, j], rows[row, j]
    tableau.active[row], tableau.boosts[member] = tableau.active[last], members.boosts[member]
    _sweep(tableau, member, last, -1.0)
    is_distinct = tableau.pivots[member] > _SAFE_PIVOT * members.gram[member, member]
    return is_distinct and not len(tableau.remainders)


@compiled
def _sweep(tableau: Tableau, member: int, count: int, sign: float) -> None:
    """Pivot on member j, whose row v comes after `count` others. σ is 1 to add it, −1 to remove.

    With h = v_j, every other row u, z among them, takes c = u_j/h, u ← u − c·v and u_j ← σc.
    Then d ← d − v²/h, v ← σv/h and d_j = v_j = −1/h.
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


@compiled
def _dot(vector: Floats, other: Floats) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += vector[j] * other[j]
    return total


@compiled
def subtract(vector: Floats, factor: float, other: Floats) -> None:
    """Take `factor` times `other` off `vector`, in place."""
    for j in range(len(vector)):
        vector[j] -= factor * other[j]
