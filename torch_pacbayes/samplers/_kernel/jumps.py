"""One jump: empty a slot, and refill it with any inactive member of the set or with nothing.

The choice is made with the coefficients integrated out, so that the rest B of the support can give
way to a newcomer. With z and d from the tableau on B, member j has the odds

    boost_j · π_{B+j}/π_B · exp(βz_j²/(2d_j)) · v_j

against nothing. Exponential weights have v_j = exp(−βσ²), and that is their whole jump. The Gibbs
posterior takes a Gaussian slab of precision βr and height 0.7·t/2 in place of its own, which gives
v_j = 0.7·(t/2)·√(2π/(βd_j)). A Metropolis test then restores the true slab. Where rounding may
have spoiled the tableau, a second test restores the true risk, which it computes from the columns.

The walk of one step: for each chain a few sets, in each a few rounds, and in each many jumps.

It leaves ρ(J, s, τ, β) invariant, with a learned R integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from . import Chains, Floats, Integers, Model, Plan, RiskArrays
from .compiling import allocating, compiled, compiled_once, entry_point
from .sets import (
    WorkingSet,
    choice,
    draw_hyperparameters,
    draw_set,
    exponential,
    fill_gram_row,
    fill_residual,
    normal,
    squared_error,
    uniform,
)
from .tableau import Tableau, add, build, new_tableau, num_rows, remove, subtract

EMPTY = -1
_HEIGHT = 0.7  # of the Gaussian slab over the Laplace one, at 0. About here the fewest tests fail.
_COPY_PIVOT = 100  # times the least ridge


class Vacancy(NamedTuple):
    """The slot that a jump empties."""

    row: int  # of the tableau: for a slot that was empty already, the first spare one
    member: int  # o, or EMPTY
    boost: float  # o's, from the working set
    size: int  # |B|, with the resting features


class Candidates(NamedTuple):
    """Each member of the set as seen from B, the support without the vacancy's member o."""

    correlations: Floats  # (w,) z
    pivots: Floats  # (w,) d
    scales: Floats  # (w,) the part of each member's odds that is outside the exponential
    odds: Floats  # (w,) up to a common factor
    slab: Floats  # (w + 1,) the proposed values on B, by row of the tableau
    residual: Floats  # (m,) room for the residual of a proposal


@allocating
def new_candidates(count: int, num_data_rows: int) -> Candidates:
    """Room for the candidates of a set of `count` members."""
    return Candidates(
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.empty(count + 1),
        np.empty(num_data_rows),
    )


@compiled
def open_slot(chain: Chains, members: WorkingSet, tableau: Tableau) -> Vacancy:
    """Pick a uniformly chosen active member with probability ½, and else an empty slot."""
    scalars, count = chain.scalars, num_rows(chain)
    row = int(uniform(scalars) * 2 * count)
    if row < count:
        member = tableau.active[row]
        return Vacancy(row, member, members.boosts[member], scalars.num_active - 1)
    return Vacancy(count, EMPTY, 0.0, scalars.num_active)


@compiled
def choose(
    model: Model, chain: Chains, tableau: Tableau, vacancy: Vacancy, candidates: Candidates
) -> int:
    """The member that refills the slot, or EMPTY, drawn by the odds above."""
    if model.birth_ratios[vacancy.size] == 0:
        return EMPTY
    _look_from(vacancy, tableau, candidates)
    if not model.has_slab:
        _ignore_copies(tableau, candidates)
    odds, scales, half_precision = candidates.odds, candidates.scales, chain.scalars.precision / 2
    for j in range(len(odds)):
        inverse, correlation = 1 / candidates.pivots[j], candidates.correlations[j]
        odds[j] = half_precision * correlation * correlation * inverse if scales[j] > 0 else 0.0
        scales[j] *= math.sqrt(inverse) if model.has_slab else 1.0
    most, total = _largest(odds), 0.0
    for j in range(len(odds)):
        odds[j] = scales[j] * exp_below_zero(odds[j] - most)
        total += odds[j]
    empty = math.exp(model.size_penalty - most) / _shared_odds(model, chain, vacancy)
    return choice(chain.scalars, odds, total + empty)


@compiled
def try_slab(
    risk: RiskArrays,
    model: Model,
    chain: Chains,
    members: WorkingSet,
    tableau: Tableau,
    vacancy: Vacancy,
    new: int,
    candidates: Candidates,
) -> bool:
    """Propose a slab on B + `new`, and take it by the ratio of the true slab to the Gaussian one.

    The newcomer's value is x ~ N(z_j/d_j, 1/(βd_j)), and goes into the vacant slot.
    """
    if new == EMPTY and vacancy.member == EMPTY:
        return False
    scalars, slab = chain.scalars, chain.slab[chain.scalars.num_resting :]
    value, squares, size = 0.0, 0.0, vacancy.size
    if new != EMPTY:
        pivot = candidates.pivots[new]
        value = candidates.correlations[new] / pivot
        value += normal(scalars) / math.sqrt(scalars.precision * pivot)
        squares, size = tableau.ridges[new] * value * value, size + 1
    proposed, norm = candidates.slab[: num_rows(chain)], scalars.norm + abs(value)
    _shear(tableau, vacancy, new, value, slab, proposed)
    for row in range(len(proposed)):
        before, after = slab[row], proposed[row]
        norm += abs(after) - abs(before)
        squares += tableau.ridges[tableau.active[row]] * (after - before) * (after + before)
    gain = _log_slab_ratio(model, chain, size, norm) + scalars.precision / 2 * squares
    if not _passes(chain, gain):
        return False
    error = scalars.error - squares
    error += _change_in_error(candidates, vacancy.member, slab[vacancy.row], new, value)
    if scalars.is_fragile:
        expected, residual = error, candidates.residual
        fill_residual(risk, chain, residual)
        for row in range(len(proposed)):
            column = risk.columns[members.features[tableau.active[row]]]
            subtract(residual, proposed[row] - slab[row], column)
        if new != EMPTY:
            subtract(residual, value, risk.columns[members.features[new]])
        error = squared_error(risk, residual, scalars.spike_index)
        if not _passes(chain, scalars.precision / 2 * (expected - error)):
            return False
    for row in range(len(proposed)):
        slab[row] = proposed[row]
    slab[vacancy.row], scalars.norm, scalars.error = value, norm, error
    return True


@compiled
def _passes(chain: Chains, log_ratio: float) -> bool:
    """Make a Metropolis test, which NaN fails."""
    return log_ratio >= 0 or log_ratio > -exponential(chain.scalars)


@compiled
def _change_in_error(
    candidates: Candidates, old: int, old_value: float, new: int, value: float
) -> float:
    """What the tableau says that the jump adds to the penalised squared error.

    Member j at the value x adds d_j·(x − z_j/d_j)² − z_j²/d_j to that of B. The last terms are
    left out if one member leaves and returns, since in a nearly exact fit they dwarf the rest.
    """
    change = 0.0
    for member, x, sign in ((old, old_value, -1.0), (new, value, 1.0)):
        if member != EMPTY:
            pivot = candidates.pivots[member]
            best = candidates.correlations[member] / pivot
            change += (
                sign * pivot * ((x - best) * (x - best) - (0.0 if old == new else best * best))
            )
    return change


@compiled
def _look_from(vacancy: Vacancy, tableau: Tableau, candidates: Candidates) -> None:
    """Set z and d to what they would be without o, whose row is v, and leave the tableau alone.

    z_j ← z_j − v_j·z_o/v_o and d_j ← d_j − v_j²/v_o, but z_o ← −z_o/v_o and d_o ← −1/v_o.
    """
    old, own, inverse, shift = vacancy.member, tableau.fit, 0.0, 0.0
    if old != EMPTY:
        own = tableau.rows[vacancy.row]
        inverse, shift = 1 / own[old], tableau.fit[old] / own[old]
    # Three loops, since one that writes three arrays does not vectorise.
    for j in range(len(own)):
        candidates.correlations[j] = tableau.fit[j] - own[j] * shift
    for j in range(len(own)):
        pivot = tableau.pivots[j] - own[j] * own[j] * inverse
        candidates.pivots[j] = pivot if pivot > tableau.ridges[j] else tableau.ridges[j]
    for j in range(len(own)):
        candidates.scales[j] = tableau.boosts[j]
    if old != EMPTY:
        candidates.correlations[old], candidates.pivots[old] = -shift, -inverse
        candidates.scales[old] = vacancy.boost


@compiled
def _ignore_copies(tableau: Tableau, candidates: Candidates) -> None:
    """Set z to 0 for a column that B spans. All that it lowers is the ridge's own penalty."""
    for j in range(len(candidates.pivots)):
        if candidates.pivots[j] < _COPY_PIVOT * tableau.ridges[j]:
            candidates.correlations[j] = 0.0


@compiled
def _shared_odds(model: Model, chain: Chains, vacancy: Vacancy) -> float:
    """The factor that all members' odds share: from the prior, and from the choice of slot.

    With b members of the set in B, `open_slot` reaches B from B + j with probability 1/(2(b + 1)),
    and from B itself with ½, or with 1 if b = 0.
    """
    scalars = chain.scalars
    odds = model.birth_ratios[vacancy.size] / (vacancy.size + 1 + model.radius_tail)
    if model.has_slab:
        odds *= _HEIGHT * scalars.slab_rate * math.sqrt(math.pi / (2 * scalars.precision))
    count = vacancy.size - scalars.num_resting
    return odds / (count + 1 if count else 2)


@compiled
def _shear(
    tableau: Tableau, vacancy: Vacancy, new: int, value: float, slab: Floats, proposed: Floats
) -> None:
    """Move the rest of the slab along with o and j: s_i ← s_i + s_o·u_oi − x·u_ji.

    u_j holds the slopes of column j on B. With v the row of o, u_oi = −v_i/v_o, and for any other
    j, u_ji = T_ij − v_i·v_j/v_o. The shear keeps s_B as far from its conditional mean as it was,
    so the whole jump is a Gibbs draw under the Gaussian slab.
    """
    old = vacancy.member
    for row in range(len(proposed)):
        proposed[row] = slab[row]
    if new != EMPTY and new != old:
        for row in range(len(proposed)):
            proposed[row] -= value * tableau.rows[row, new]
    if old != EMPTY:
        own = tableau.rows[vacancy.row]
        replaced = value * own[new] if new != EMPTY and new != old else value
        factor = (replaced - slab[vacancy.row]) / own[old]
        for row in range(len(proposed)):
            proposed[row] += factor * own[tableau.active[row]]
        proposed[vacancy.row] = 0.0


@compiled
def _log_slab_ratio(model: Model, chain: Chains, size: int, norm: float) -> float:
    """The log ratio of the slabs at `size` and `norm`: the change in −k·log 0.7 − t·max(R₀, ‖s‖₁).

    A fixed R has the ball itself in place of the last term.
    """
    scalars = chain.scalars
    heights = (scalars.num_active - size) * math.log(_HEIGHT)
    if model.radius_tail == 0:
        return heights if norm <= scalars.radius else -math.inf
    growth = max(norm, scalars.radius) - max(scalars.norm, scalars.radius)
    return heights - scalars.slab_rate * growth


@compiled
def _largest(values: Floats) -> float:
    most = 0.0
    for j in range(len(values)):
        most = values[j] if values[j] > most else most
    return most


@compiled
def exp_below_zero(x: float) -> float:
    """The exponential of x ≤ 0 to within 10⁻¹², as (e^(x/1024))^1024, which vectorises."""
    y = (x if x > -200.0 else -200.0) / 1024
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y / 24)))
    for _ in range(10):
        y *= y
    return y


class Workspace(NamedTuple):
    """What a chain works with while one set lasts."""

    members: WorkingSet
    tableau: Tableau
    candidates: Candidates
    residual: Floats  # (m,) y − Φs, which lags behind during a round
    spike_odds: Floats  # (H,)
    visits: Floats  # (w,) the jumps after which each member was active


@entry_point
def walk_chains(
    risk: RiskArrays, model: Model, plans: tuple[Plan, Plan], chains: Chains, numbers: Integers
) -> None:
    """Walk the chains with these `numbers`, in place."""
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
        plan = plans[chain.scalars.kind]
        for _ in range(plan.num_sets):
            for window in range(-1, len(plan.windows)):
                space = _new_workspace(model, chain, draw_set(model, plan, chain, features, window))
                fill_residual(risk, chain, space.residual)
                for _ in range(plan.num_rounds):
                    _walk_round(risk, model, chain, space, plan.num_jumps)
                if window < 0:
                    _add_occupancy(plan, chain, space)


@allocating
def _new_workspace(model: Model, chain: Chains, members: WorkingSet) -> Workspace:
    count = len(members.features)
    residual, spike_odds = np.empty(len(chain.y)), np.empty(len(chain.spike_logits))
    tableau, candidates = (
        new_tableau(model, count, len(chain.y)),
        new_candidates(count, len(chain.y)),
    )
    return Workspace(members, tableau, candidates, residual, spike_odds, np.zeros(count))


@compiled_once
def _walk_round(
    risk: RiskArrays, model: Model, chain: Chains, space: Workspace, num_jumps: int
) -> None:
    """Draw the settings, and jump under them. The residual is the chain's, before and after."""
    scalars, tableau = chain.scalars, space.tableau
    if model.has_slab:
        draw_hyperparameters(risk, model, chain, space.residual, space.spike_odds)
    scalars.error = squared_error(risk, space.residual, scalars.spike_index)
    build(risk, model, chain, space.members, tableau, space.residual)
    for _ in range(num_jumps):
        vacancy = open_slot(chain, space.members, tableau)
        new = choose(model, chain, tableau, vacancy, space.candidates)
        is_taken = not model.has_slab or try_slab(
            risk, model, chain, space.members, tableau, vacancy, new, space.candidates
        )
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


@compiled_once
def _refill(
    risk: RiskArrays, model: Model, chain: Chains, space: Workspace, vacancy: Vacancy, new: int
) -> None:
    """Put `new` in the vacancy's place. The slab has its value already, in the vacant slot."""
    scalars, members, is_accurate = chain.scalars, space.members, True
    if vacancy.member != EMPTY:
        is_accurate = remove(members, space.tableau, vacancy.row, num_rows(chain))
        # As in the tableau, the last one moves up, and the vacancy becomes the first empty slot.
        slot, last = scalars.num_resting + vacancy.row, scalars.num_active - 1
        chain.slab[slot], chain.slab[last] = chain.slab[last], chain.slab[slot]
        chain.support[slot], chain.support[last] = chain.support[last], len(chain.occupancy)
        scalars.num_active -= 1
    if new == EMPTY:
        chain.slab[scalars.num_active] = 0.0
    else:
        fill_gram_row(risk, members, new, scalars.spike_index)
        add(members, space.tableau, new, num_rows(chain))
        chain.support[scalars.num_active] = members.features[new]
        scalars.num_active += 1
    if not is_accurate:
        fill_residual(risk, chain, space.residual)
        build(risk, model, chain, members, space.tableau, space.residual)


@compiled
def _add_occupancy(plan: Plan, chain: Chains, space: Workspace) -> None:
    """Credit each feature with the part of the step that it spent active under this set."""
    jumps_in_step = plan.num_sets * plan.num_rounds * plan.num_jumps
    for member in range(len(space.visits)):
        chain.occupancy[space.members.features[member]] += space.visits[member] / jumps_in_step
    for slot in range(chain.scalars.num_resting):
        chain.occupancy[chain.support[slot]] += 1 / plan.num_sets
