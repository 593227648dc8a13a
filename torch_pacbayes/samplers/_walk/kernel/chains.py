"""The walk of one step: for each chain a few sets, in each a few rounds, and in each many jumps.

It leaves ρ(J, s, τ, β) invariant, with a learned R integrated out.
"""

from typing import NamedTuple

import numpy as np

from ..records import Chains, Floats, Integers, Model, Plan, RiskArrays
from .compiling import allocating, compiled, compiled_once, entry_point
from .jumps import EMPTY, Candidates, Vacancy, choose, new_candidates, open_slot, try_slab
from .rounds import draw_hyperparameters, fill_residual, squared_error
from .sets import WorkingSet, draw_set, fill_gram_row
from .tableau import Tableau, add, build, new_tableau, num_rows, remove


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
