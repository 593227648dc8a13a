"""The compiled walk: many jumps between supports on each chain, at about a microsecond each.

A chain's state is its support J of k active features, their coefficients s (the *slab*), the noise
precision β, and the scale τ of a small Gaussian part of every coefficient. The walk leaves their
posterior invariant, with a learned radius R of the prior's ℓ1 ball integrated out. Φ holds the p
features and y the response, on m rows, and Q is the squared error. τ takes one of H values. A step
is three nested loops:

1. A *working set* picks the w features, its *members*, that may change. Other active features rest.
2. A *round* draws τ, β and a rate t that turns the ball into a Laplace prior. It then builds the
   *tableau*, which holds the ridge fit on the active members, one in each row.
3. A *jump* empties a *slot*, the place of one feature in the support, and refills it with any
   inactive member or with nothing. So it is a birth, a death or a swap.

A jump chooses with the coefficients integrated out, so that the rest B of the support can give way
to a newcomer. Let z_j be member j's product with the residual of the ridge fit on B, and d_j its
*pivot*, the squared norm of what B leaves of its column. Against nothing, j has the odds

    boost_j · π_{B+j}/π_B · exp(βz_j²/(2d_j)) · v_j,

where π is the prior on supports, and the *boost* holds j's prior weight and corrects for the draw
of the set. Exponential weights, whose coefficients are least-squares fits, have v_j = exp(−βσ²) for
their known noise variance σ², and need no test. The Gibbs posterior, for which the model
`has_slab`, replaces its prior on a coefficient by a Gaussian one, whose precision is β times the
ridge and whose height is 0.7·t/2. That gives v_j = 0.7·(t/2)·√(2π/(βd_j)). A Metropolis test then
restores the true prior. Where rounding may have spoiled the tableau, a second test restores the
true Q, which it computes from the columns.
"""

import math
from typing import NamedTuple

import numpy as np

from . import Chains, Floats, Integers, Model, Plan, RiskArrays
from .compiling import allocating, compiled, compiled_once, entry_point
from .sets import choice, draw_hyperparameters, draw_set, normal, passes, squared_error, uniform
from .tableau import Tableau, add, build, fill_residual, new_tableau, num_rows, remove, subtract

_EMPTY = -1  # in place of a member. `choice` gives it when it picks no index.
# The height at 0 of the Gaussian prior over that of the Laplace one. Near it the fewest tests fail.
_HEIGHT = 0.7
_COPY_PIVOT = 100  # a pivot under this multiple of its ridge marks a column that the support spans


class _Vacancy(NamedTuple):
    """The slot that a jump empties. B is the support without it."""

    row: int  # of the tableau: for a slot that was empty already, the first spare row
    member: int  # o, the member that was in the slot, or _EMPTY
    size: int  # |B|, with the resting features


class _Candidates(NamedTuple):
    """Each member of the working set as a candidate for the vacant slot."""

    correlations: Floats  # (w,) z, given B
    pivots: Floats  # (w,) d, given B
    scales: Floats  # (w,) the part of the odds that is outside the exponential; 0 for those in B
    odds: Floats  # (w,) up to a common factor


class _Workspace(NamedTuple):
    """The arrays that a chain works with while one working set lasts."""

    tableau: Tableau
    candidates: _Candidates
    proposed: Floats  # (w + 1,) the coefficients that a jump proposes for B, by row of the tableau
    residual: Floats  # (m,) y − Φs between rounds, and scratch space during one
    spike_odds: Floats  # (H,) room for the draw of τ
    visits: Floats  # (w,) the number of jumps after which each member was active


@entry_point
def walk_chains(
    risk: RiskArrays, model: Model, plans: tuple[Plan, Plan], chains: Chains, numbers: Integers
) -> None:
    """Make one step, in place, on each chain whose position in `chains` is among `numbers`.

    A chain follows the plan of its group. Each working set that it draws is followed by the plan's
    windows, which are fixed ranges of features. Only the drawn sets count toward the *occupancy*,
    which is the share of the step that each feature spent active.
    """
    features = np.empty(len(model.prior_weights), np.int64)
    for c in numbers:
        chain = Chains(
            chains.scalars[c],
            chains.y[c],
            chains.spike_logits[c],
            chains.support[c],
            chains.slab[c],
            chains.occupancy[c],
        )
        plan = plans[chain.scalars.group]
        for _ in range(plan.num_sets):
            for window in range(-1, len(plan.windows)):  # −1 is the drawn set
                members = draw_set(model, plan, chain, features, window)
                space = _new_workspace(chain, new_tableau(model, chain, members))
                fill_residual(risk, chain, space.residual)
                for _ in range(plan.num_rounds):
                    _walk_round(risk, model, chain, space, plan.num_jumps)
                if window < 0:
                    _add_occupancy(plan, chain, members.features, space.visits)


@allocating
def _new_workspace(chain: Chains, tableau: Tableau) -> _Workspace:
    """Allocate the arrays for the jumps on the tableau's working set, with no visits yet."""
    count = len(tableau.fit)
    candidates = _Candidates(np.empty(count), np.empty(count), np.empty(count), np.empty(count))
    residual, spike_odds = np.empty(len(chain.y)), np.empty(len(chain.spike_logits))
    proposed, visits = np.empty(count + 1), np.zeros(count)
    return _Workspace(tableau, candidates, proposed, residual, spike_odds, visits)


@compiled
def _add_occupancy(plan: Plan, chain: Chains, features: Integers, visits: Floats) -> None:
    """Add to each feature's occupancy the share of the step that it spent active under one set.

    The set's members are `features` (w,), each of which was active after `visits` (w,) jumps. A
    resting feature was active all the time.
    """
    jumps_in_step = plan.num_sets * plan.num_rounds * plan.num_jumps
    for member in range(len(visits)):
        chain.occupancy[features[member]] += visits[member] / jumps_in_step
    for slot in range(chain.scalars.num_resting):
        chain.occupancy[chain.support[slot]] += 1 / plan.num_sets


@compiled_once
def _walk_round(
    risk: RiskArrays, model: Model, chain: Chains, space: _Workspace, num_jumps: int
) -> None:
    """Draw the hyperparameters, build the tableau, and make `num_jumps` jumps under them.

    `space.residual` must be the chain's before the round, and is so again afterwards. Exponential
    weights have no hyperparameters, and get the fit on their last support as their coefficients.
    The Gibbs posterior records in `risk_gap` how far the tracked βQ/2 has drifted by rounding.
    """
    scalars, tableau = chain.scalars, space.tableau
    if model.has_slab:
        draw_hyperparameters(risk, model, chain, space.residual, space.spike_odds)
    scalars.error = squared_error(risk, space.residual, scalars.spike_index)
    build(risk, model, chain, tableau, space.residual)
    for _ in range(num_jumps):
        vacancy = _open_slot(chain, tableau)
        new = _choose(model, chain, tableau, vacancy, space.candidates)
        is_taken = not model.has_slab or _try_slab(risk, model, chain, space, vacancy, new)
        if is_taken and new != vacancy.member:
            _refill(risk, model, chain, space, vacancy, new)
        for row in range(num_rows(chain)):
            space.visits[tableau.active[row]] += 1
    if not model.has_slab:  # no feature rests then, so rows are slots
        for row in range(num_rows(chain)):
            chain.slab[row] = tableau.fit[tableau.active[row]]
    fill_residual(risk, chain, space.residual)
    if model.has_slab:
        gap = abs(squared_error(risk, space.residual, scalars.spike_index) - scalars.error)
        scalars.risk_gap = np.maximum(scalars.risk_gap, scalars.precision / 2 * gap)  # keeps NaN


@compiled
def _open_slot(chain: Chains, tableau: Tableau) -> _Vacancy:
    """Pick the slot of a random active member with probability ½, and else an empty slot."""
    scalars, count = chain.scalars, num_rows(chain)
    row = int(uniform(scalars) * 2 * count)
    if row < count:
        return _Vacancy(row, tableau.active[row], scalars.num_active - 1)
    return _Vacancy(count, _EMPTY, scalars.num_active)


@compiled
def _choose(
    model: Model, chain: Chains, tableau: Tableau, vacancy: _Vacancy, candidates: _Candidates
) -> int:
    """Draw the member that refills the vacant slot, or _EMPTY, by the module docstring's odds.

    The member that was in the slot is a candidate too. `candidates` keeps each one's z and d.
    """
    if model.birth_ratios[vacancy.size] == 0:  # the support is full
        return _EMPTY
    _list_candidates(tableau, vacancy, candidates)
    correlations, pivots, scales, odds = candidates
    if not model.has_slab:
        # A column that B spans lowers only the ridge's own penalty, which must not count.
        for j in range(len(pivots)):
            if pivots[j] < _COPY_PIVOT * tableau.ridges[j]:
                correlations[j] = 0.0
    half_precision = chain.scalars.precision / 2
    for j in range(len(odds)):
        inverse, correlation = 1 / pivots[j], correlations[j]
        odds[j] = half_precision * correlation * correlation * inverse if scales[j] > 0 else 0.0
        scales[j] *= math.sqrt(inverse) if model.has_slab else 1.0
    most, total = 0.0, 0.0  # the largest exponent is taken out, so that nothing overflows
    for j in range(len(odds)):
        most = odds[j] if odds[j] > most else most
    for j in range(len(odds)):
        odds[j] = scales[j] * exp_below_zero(odds[j] - most)
        total += odds[j]
    empty = math.exp(model.size_penalty - most) / _shared_odds(model, chain, vacancy)
    return choice(chain.scalars, odds, total + empty)


@compiled
def _list_candidates(tableau: Tableau, vacancy: _Vacancy, candidates: _Candidates) -> None:
    """Set each candidate's z, d and boost to what they are given B. The tableau is left as it is.

    If the slot held a member o, whose row of the tableau is v, then z_j ← z_j − v_j·z_o/v_o and
    d_j ← d_j − v_j²/v_o, but z_o ← −z_o/v_o and d_o ← −1/v_o. A pivot is never under its ridge.
    """
    # For a slot that was empty, any array serves as the row, since it is multiplied by zero.
    old, own, inverse, shift = vacancy.member, tableau.fit, 0.0, 0.0
    if old != _EMPTY:
        own = tableau.rows[vacancy.row]
        inverse, shift = 1 / own[old], tableau.fit[old] / own[old]
    # Three loops, since one that writes three arrays does not vectorize.
    for j in range(len(own)):
        candidates.correlations[j] = tableau.fit[j] - own[j] * shift
    for j in range(len(own)):
        pivot = tableau.pivots[j] - own[j] * own[j] * inverse
        candidates.pivots[j] = pivot if pivot > tableau.ridges[j] else tableau.ridges[j]
    for j in range(len(own)):
        candidates.scales[j] = tableau.boosts[j]
    if old != _EMPTY:
        candidates.correlations[old], candidates.pivots[old] = -shift, -inverse
        candidates.scales[old] = tableau.members.boosts[old]


@compiled
def _shared_odds(model: Model, chain: Chains, vacancy: _Vacancy) -> float:
    """Return the factor that all members' odds share, from the prior and from the choice of slot.

    With b members of the set in B, `_open_slot` reaches B from B + j with probability 1/(2(b + 1)),
    and from B itself with ½, or with 1 if b = 0. The ratio of the two keeps the jump reversible.
    """
    scalars = chain.scalars
    odds = model.birth_ratios[vacancy.size] / (vacancy.size + 1 + model.radius_tail)
    if model.has_slab:
        odds *= _HEIGHT * scalars.slab_rate * math.sqrt(math.pi / (2 * scalars.precision))
    count = vacancy.size - scalars.num_resting
    return odds / (count + 1 if count else 2)


@compiled
def exp_below_zero(x: float) -> float:
    """Return e^x for x ≤ 0, to within 10⁻¹². Unlike `math.exp`, this vectorizes.

    It takes five terms of the series of e^(x/1024), and squares that ten times.
    """
    y = (x if x > -200.0 else -200.0) / 1024
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y / 24)))
    for _ in range(10):
        y *= y
    return y


@compiled
def _try_slab(
    risk: RiskArrays, model: Model, chain: Chains, space: _Workspace, vacancy: _Vacancy, new: int
) -> bool:
    """Propose coefficients for B and the member `new`, and say whether the jump is accepted.

    The newcomer j gets x ~ N(z_j/d_j, 1/(βd_j)), and the coefficients of B shift to make room. The
    Metropolis ratio is that of the true prior to the Gaussian one. If the jump is accepted, the
    chain takes the coefficients, with x in the vacant slot, and their ‖s‖₁ and Q. Its support and
    the tableau are left for `_refill` to change.
    """
    if new == _EMPTY and vacancy.member == _EMPTY:
        return False
    scalars, slab, tableau = chain.scalars, chain.slab[chain.scalars.num_resting :], space.tableau
    value, penalty, size = 0.0, 0.0, vacancy.size  # `penalty` is the change in Σ ridge_j·s_j²
    if new != _EMPTY:
        pivot = space.candidates.pivots[new]
        value = space.candidates.correlations[new] / pivot
        value += normal(scalars) / math.sqrt(scalars.precision * pivot)
        penalty, size = tableau.ridges[new] * value * value, size + 1
    proposed, norm = space.proposed[: num_rows(chain)], scalars.norm + abs(value)
    _shear(tableau, vacancy, new, value, slab, proposed)
    for row in range(len(proposed)):
        before, after = slab[row], proposed[row]
        norm += abs(after) - abs(before)
        penalty += tableau.ridges[tableau.active[row]] * (after - before) * (after + before)
    gain = _log_slab_ratio(model, chain, size, norm) + scalars.precision / 2 * penalty
    if not passes(scalars, gain):
        return False
    error = scalars.error - penalty
    error += _change_in_error(space.candidates, vacancy.member, slab[vacancy.row], new, value)
    if scalars.is_fragile:  # the tableau's Q may be wrong, so the jump is tested on the true one
        expected, residual, features = error, space.residual, tableau.members.features
        fill_residual(risk, chain, residual)
        for row in range(len(proposed)):
            column = risk.columns[features[tableau.active[row]]]
            subtract(residual, proposed[row] - slab[row], column)
        if new != _EMPTY:
            subtract(residual, value, risk.columns[features[new]])
        error = squared_error(risk, residual, scalars.spike_index)
        if not passes(scalars, scalars.precision / 2 * (expected - error)):
            return False
    for row in range(len(proposed)):
        slab[row] = proposed[row]
    slab[vacancy.row], scalars.norm, scalars.error = value, norm, error
    return True


@compiled
def _shear(
    tableau: Tableau, vacancy: _Vacancy, new: int, value: float, slab: Floats, proposed: Floats
) -> None:
    """Set `proposed` to B's coefficients once o has left and `new` j has joined with the `value` x.

    Each becomes s_i + s_o·u_oi − x·u_ji, where u_j holds the slopes of column j on B. With T the
    tableau's rows and v that of o, u_oi = −v_i/v_o, and for any other j, u_ji = T_ij − v_i·v_j/v_o.
    This shear keeps s_B as far from its conditional mean as it was, so the whole jump is a Gibbs
    draw under the Gaussian prior. The vacant row gets 0.
    """
    old = vacancy.member
    is_newcomer = new != _EMPTY and new != old
    for row in range(len(proposed)):
        proposed[row] = slab[row]
    if is_newcomer:
        for row in range(len(proposed)):
            proposed[row] -= value * tableau.rows[row, new]
    if old != _EMPTY:
        own = tableau.rows[vacancy.row]
        replaced = value * own[new] if is_newcomer else value
        factor = (replaced - slab[vacancy.row]) / own[old]
        for row in range(len(proposed)):
            proposed[row] += factor * own[tableau.active[row]]
        proposed[vacancy.row] = 0.0


@compiled
def _log_slab_ratio(model: Model, chain: Chains, size: int, norm: float) -> float:
    """Return the change in −k·log 0.7 − t·max(R₀, ‖s‖₁) if k became `size` and ‖s‖₁ became `norm`.

    That is the log of the true prior over the Gaussian one, apart from the Gaussian's exponent. A
    fixed R has the ball itself in place of the last term, which gives −∞ outside it.
    """
    scalars = chain.scalars
    heights = (scalars.num_active - size) * math.log(_HEIGHT)
    if model.radius_tail == 0:
        return heights if norm <= scalars.radius else -math.inf
    growth = max(norm, scalars.radius) - max(scalars.norm, scalars.radius)
    return heights - scalars.slab_rate * growth


@compiled
def _change_in_error(
    candidates: _Candidates, old: int, old_value: float, new: int, value: float
) -> float:
    """Return what the tableau says that replacing `old` by `new` adds to the penalized error.

    Member j at the value x adds d_j·(x − z_j/d_j)² − z_j²/d_j to the error of B. The last terms are
    left out if one member leaves and returns. They cancel then, and in a nearly exact fit their
    rounding would dwarf the rest.
    """
    change = 0.0
    for member, x, sign in ((old, old_value, -1.0), (new, value, 1.0)):
        if member != _EMPTY:
            pivot = candidates.pivots[member]
            best = candidates.correlations[member] / pivot
            explained = 0.0 if old == new else best * best
            change += sign * pivot * ((x - best) * (x - best) - explained)
    return change


@compiled_once
def _refill(
    risk: RiskArrays, model: Model, chain: Chains, space: _Workspace, vacancy: _Vacancy, new: int
) -> None:
    """Replace the vacancy's member by `new` in the chain's support and in the tableau.

    Either may be _EMPTY. Under the Gibbs posterior the newcomer's coefficient is in the vacant slot
    already. The tableau is built again if the removal has cost it its accuracy.
    """
    scalars, tableau, is_accurate = chain.scalars, space.tableau, True
    if vacancy.member != _EMPTY:
        is_accurate = remove(tableau, vacancy.row, num_rows(chain))
        # As in the tableau, the last one moves up, and the vacancy becomes the first empty slot.
        slot, last = scalars.num_resting + vacancy.row, scalars.num_active - 1
        chain.slab[slot], chain.slab[last] = chain.slab[last], chain.slab[slot]
        # `len(chain.occupancy)` is p, the index of an empty slot.
        chain.support[slot], chain.support[last] = chain.support[last], len(chain.occupancy)
        scalars.num_active -= 1
    if new == _EMPTY:
        chain.slab[scalars.num_active] = 0.0
    else:
        add(risk, chain, tableau, new, num_rows(chain))
        chain.support[scalars.num_active] = tableau.members.features[new]
        scalars.num_active += 1
    if not is_accurate:
        fill_residual(risk, chain, space.residual)
        build(risk, model, chain, tableau, space.residual)
