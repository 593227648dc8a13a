"""The jump between modes: a whole new state, proposed from where some chain has been.

A chain can settle on a dense explanation of a sparse truth, or the reverse, and single births
and deaths do not lead from one to the other.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..._model.target import Target
from ..._support.distributions import categorical, uniform
from .hyperparameters import noise_moves, radius_moves
from .proposal import SlabProposal
from .state import State, Tuning, in_turn

PERIOD = 5  # steps from one mode jump to the next
_EMPTY_SHARE = 0.25  # of a free chain's proposals
_LEAST_EXPECTED_NEWCOMERS = 0.25
_MOST_RATE = 0.99
_PRIOR_SHARE = 0.05


def mode_jump(
    target: Target,
    state: State,
    generator: Generator,
    *,
    fit: Callable[[Target, Tensor, Tensor], SlabProposal] = SlabProposal.fit,
) -> State:
    """An independence move on (J, s, τ) with β and R integrated out, which then redraws those.

    Each chain picks a donor, and draws J and τ from the donor's recent frequencies and s from
    `SlabProposal`. The Metropolis test uses the density of the mixture over all donors.
    One more donor has the empty support, and τ as the spike alone would have it. So the dense mode
    stays within reach when no chain is in it.

    Donors draw chains to the best mode that any has found, and so into agreement. The chains that
    give the inclusion therefore borrow only within their island, and islands check one another.
    """
    risk, tuning = target.risk, state.tuning
    num_chains, num_slots = state.index.shape
    chains = torch.arange(num_chains, device=state.index.device)
    rates = pad(tuning.inclusion_rates, (0, 0, 0, 1))  # the last donor is the empty support
    rates = rates.clamp_(_LEAST_EXPECTED_NEWCOMERS / risk.num_features, _MOST_RATE)
    log_donors, log_spikes = _log_donors(tuning), _log_spike_proposals(target, tuning)

    donor = categorical(generator, log_donors)[:, 0]
    spike_index = categorical(generator, log_spikes[chains, donor])[:, 0]
    counts = (uniform(generator, rates, *tuning.inclusion_rates.shape) < rates[donor]).cumsum(1)
    # The position of the i-th chosen feature, which is p, an empty slot, if there is none.
    ranks = torch.arange(1, num_slots + 1, device=counts.device).repeat(num_chains, 1)
    index = torch.searchsorted(counts, ranks)
    proposal = fit(target, index, spike_index)
    slab = proposal.draw(generator)

    log_none = torch.log1p(-rates).sum(1, dtype=slab.dtype)
    padded_rates = pad(rates, (0, 1), value=0.5)  # a logit of 0

    def log_importance(
        index: Tensor, slab: Tensor, spike_index: Tensor, law: SlabProposal
    ) -> Tensor:
        log_support = padded_rates[:, index].logit().sum(2, dtype=slab.dtype).T + log_none
        log_mixture = (log_donors + log_support + log_spikes[chains, :, spike_index]).logsumexp(1)
        log_target = target.log_density(index, slab, spike_index)
        log_target += tuning.spike_prior[chains, spike_index].log()
        return log_target - log_mixture - law.log_density(slab)

    current = fit(target, state.index, state.spike_index)
    log_ratio = log_importance(index, slab, spike_index, proposal)
    log_ratio -= log_importance(state.index, state.slab, state.spike_index, current)
    accept = (uniform(generator, slab, num_chains).log() < log_ratio) & (counts[:, -1] < num_slots)

    index = torch.where(accept[:, None], index, state.index)
    slab = torch.where(accept[:, None], slab, state.slab)
    spike_index = torch.where(accept, spike_index, state.spike_index)
    state = state.moved(target, index, slab, spike_index=spike_index)
    return in_turn(noise_moves(target) + radius_moves(target), target, state, generator)


def _log_donors(tuning: Tuning) -> Tensor:
    """The log odds of each donor for each chain, as (C, C + 1)."""
    is_free = tuning.island[:, None] < 0
    chains = ((tuning.island == tuning.island[:, None]) | is_free).to(tuning.spike_prior.dtype)
    empty = is_free.to(chains.dtype) * (len(chains) * _EMPTY_SHARE / (1 - _EMPTY_SHARE))
    return torch.cat([chains, empty], dim=1).log()


def _log_spike_proposals(target: Target, tuning: Tuning) -> Tensor:
    """The log probability of proposing each τ, given the chain and donor, as (C, C + 1, H)."""
    risk, prior = target.risk, tuning.spike_prior[:, None]
    fits = target.log_likelihood(torch.atleast_2d(risk.y).square() @ risk.discounts.T)
    spike_alone = (fits + risk.half_log_determinants + target.spike_prior.log()).softmax(1)
    rates = torch.cat([tuning.spike_rates, spike_alone.mean(0, keepdim=True)])
    odds = (1 - _PRIOR_SHARE) * rates.where(prior > 0, 0.0) + _PRIOR_SHARE * prior
    return (odds / odds.sum(2, keepdim=True)).log()
