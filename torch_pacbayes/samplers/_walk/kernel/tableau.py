"""The ridge fit on the active members J of a working set, as a sweep tableau (Goodnight, 1979).

With A = G + diag(r) and b = ΦᵀWy, where y is less the resting features' part:

                     for an inactive member j          for an active member j
    fit         z_j  b_j − A_jJ·A_JJ⁻¹·b_J             (A_JJ⁻¹·b_J)_j
    pivots      d_j  A_jj − A_jJ·A_JJ⁻¹·A_Jj           −(A_JJ⁻¹)_jj
    rows[i]    T_ij  (A_JJ⁻¹·A_Jj)_i                   −(A_JJ⁻¹)_ij

Adding j lowers the penalised squared error by z_j²/d_j. A change of J costs O(|J|·w).
"""

from typing import NamedTuple

import numpy as np

from ..records import Chains, Floats, Integers, RiskArrays
from .compiling import allocating, compiled
from .sets import WorkingSet, correlate, fill_gram_row

# Both are shares of a column's squared norm.
_LEAST_RIDGE = 1e-11  # keeps the pivot of a duplicate column above its rounding
_SAFE_PIVOT = 1e-7  # undoing a smaller pivot loses too many digits


class Tableau(NamedTuple):
    """The swept fit on a set. Row i belongs to the chain's i-th slot after the resting ones."""

    active: Integers  # (w + 1,) the member in each row
    rows: Floats  # (w + 1, w) T, and then room for one more row
    fit: Floats  # (w,) z
    pivots: Floats  # (w,) d
    ridges: Floats  # (w,) r
    boosts: Floats  # (w,) as in the working set, but 0 for an active member


@allocating
def new_tableau(count: int) -> Tableau:
    """Room for a tableau on a new set of `count` members. `build` fills it in."""
    active, rows = np.empty(count + 1, np.int64), np.empty((count + 1, count))
    for member in range(count):
        active[member] = member
    return Tableau(active, rows, np.empty(count), np.empty(count), np.empty(count), np.empty(count))


@compiled
def num_rows(chain: Chains) -> int:
    """The tableau's rows in use, |J|: the active features that are in the working set."""
    return chain.scalars.num_active - chain.scalars.num_resting


@compiled
def build(
    risk: RiskArrays, chain: Chains, members: WorkingSet, tableau: Tableau, residual: Floats
) -> None:
    """Fill in the tableau from the chain's `residual` (m,), with r_j = t²/(2β) + 10⁻¹¹·g_j.

    It fits the change from the chain's slab s, and then adds s. Rounding is then small beside the
    residual, and not only beside y.
    """
    scalars, slab = chain.scalars, chain.slab[chain.scalars.num_resting :]
    ridge = scalars.slab_rate * scalars.slab_rate / (2 * scalars.precision)
    correlate(risk, members, residual, scalars.spike_index, tableau.fit)
    for j in range(len(members.features)):
        curvature = risk.curvatures[scalars.spike_index, members.features[j]]
        # A column of zeros needs some ridge, and under exponential weights gets no other.
        tableau.ridges[j] = ridge + _LEAST_RIDGE * curvature if ridge + curvature > 0 else 1.0
        tableau.pivots[j] = curvature + tableau.ridges[j]
        tableau.boosts[j] = members.boosts[j]
    for row in range(num_rows(chain)):
        member = tableau.active[row]
        tableau.fit[member] -= tableau.ridges[member] * slab[row]
        fill_gram_row(risk, members, member, scalars.spike_index)
        add(members, tableau, member, row)
    for row in range(num_rows(chain)):
        tableau.fit[tableau.active[row]] += slab[row]


@compiled
def add(members: WorkingSet, tableau: Tableau, member: int, count: int) -> None:
    """Make `member` active, after the `count` that are. Its row of G must be filled in.

    Its row of the tableau is G_j − Σ_i G_ji·T_i, but T_ij at each active i, and d_j at j.
    """
    gram, new = members.gram[member], tableau.rows[count]
    for j in range(len(new)):
        new[j] = gram[j]
    for row in range(count):
        _subtract(new, gram[tableau.active[row]], tableau.rows[row])
    for row in range(count):
        new[tableau.active[row]] = tableau.rows[row, member]
    new[member] = max(tableau.pivots[member], tableau.ridges[member])
    _sweep(tableau, member, count, 1.0)
    tableau.active[count], tableau.boosts[member] = member, 0.0


@compiled
def remove(members: WorkingSet, tableau: Tableau, row: int, count: int) -> bool:
    """Make the member in `row` inactive, and move the last of the `count` rows into its place.

    Returns whether the tableau is still accurate. It is not if the rest could all but replace
    that member, as a duplicate can.
    """
    member, last, rows = tableau.active[row], count - 1, tableau.rows
    for j in range(len(tableau.fit)):
        rows[row, j], rows[last, j] = rows[last, j], rows[row, j]
    tableau.active[row], tableau.boosts[member] = tableau.active[last], members.boosts[member]
    _sweep(tableau, member, last, -1.0)
    return tableau.pivots[member] > _SAFE_PIVOT * members.gram[member, member]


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
        _subtract(other, factor, own)
        other[member] = sign * factor
    for j in range(len(own)):
        tableau.pivots[j] -= own[j] * own[j] * inverse
        own[j] *= sign * inverse
    tableau.pivots[member] = own[member] = -inverse


@compiled
def _subtract(vector: Floats, factor: float, other: Floats) -> None:
    for j in range(len(vector)):
        vector[j] -= factor * other[j]
