"""The jump between modes: a whole new state, proposed from where some chain has been.

A chain can settle on a dense explanation of a sparse truth, or the reverse, and single births
and deaths do not lead from one to the other.
"""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..._core.distributions import categorical, uniform
from ..._core.target import Target
from .._proposal import SlabProposal
from .._state import State, Tuning
from .settings import noise_moves, radius_moves

_LEAST_EXPECTED_NEWCOMERS = 0.25
_MOST_RATE = 0.99
_PRIOR_SHARE = 0.05


def mode_jump(target: Target, state: State, generator: Generator) -> State:
    """An independence move on (J, s, τ) with β and R integrated out, which then redraws those.

    Each chain picks a donor, and draws J and τ from the donor's recent frequencies and s from
    `SlabProposal`. The Metropolis test uses the density of the mixture over all donors.

    Donors draw chains to the best mode that any has found, and so into agreement. The chains that
    give the inclusion therefore borrow only within their island, and islands check one another.
    """
    risk, tuning = target.risk, state.tuning
    num_chains, num_slots = state.index.shape
    chains = torch.arange(num_chains, device=state.index.device)
    rates = tuning.inclusion_rates.clamp(_LEAST_EXPECTED_NEWCOMERS / risk.num_features, _MOST_RATE)
    is_donor = (tuning.island == tuning.island[:, None]) | (tuning.island[:, None] < 0)
    log_donors = is_donor.to(state.slab.dtype).log()  # (C, C)
    log_levels = _log_level_proposals(tuning)

    donor = categorical(generator, log_donors)[:, 0]
    level = categorical(generator, log_levels[chains, donor])[:, 0]
    counts = (uniform(generator, rates, *rates.shape) < rates[donor]).cumsum(1)
    # The position of the i-th chosen feature, which is p, an empty slot, if there is none.
    ranks = torch.arange(1, num_slots + 1, device=counts.device).repeat(num_chains, 1)
    index = torch.searchsorted(counts, ranks)
    proposal = SlabProposal.fit(target, index, level)
    slab = proposal.draw(generator)

    log_none = torch.log1p(-rates).sum(1, dtype=slab.dtype)
    padded_rates = torch.nn.functional.pad(rates, (0, 1), value=0.5)  # a logit of 0

    def log_importance(index: Tensor, slab: Tensor, level: Tensor, law: SlabProposal) -> Tensor:
        log_support = padded_rates[:, index].logit().sum(2, dtype=slab.dtype).T + log_none
        log_mixture = (log_donors + log_support + log_levels[chains, :, level]).logsumexp(1)
        log_target = target.log_density(index, slab, level)
        log_target += tuning.level_prior[chains, level].log()
        return log_target - log_mixture - law.log_density(slab)

    current = SlabProposal.fit(target, state.index, state.level)
    log_ratio = log_importance(index, slab, level, proposal)
    log_ratio -= log_importance(state.index, state.slab, state.level, current)
    accept = (uniform(generator, slab, num_chains).log() < log_ratio) & (counts[:, -1] < num_slots)

    index = torch.where(accept[:, None], index, state.index)
    slab = torch.where(accept[:, None], slab, state.slab)
    level = torch.where(accept, level, state.level)
    state = replace(state, index=index, slab=slab, level=level, residual=risk.residual(index, slab))
    for move in noise_moves(target) + radius_moves(target):
        state = move(target, state, generator)
    return state


def _log_level_proposals(tuning: Tuning) -> Tensor:
    """log q(level | chain, donor), as (C, C, H), over the levels that the chain may take."""
    prior = tuning.level_prior[:, None]
    weights = (1 - _PRIOR_SHARE) * tuning.level_rates * (prior > 0) + _PRIOR_SHARE * prior
    return (weights / weights.sum(2, keepdim=True)).log()
