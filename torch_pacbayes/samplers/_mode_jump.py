"""The jump between modes, which proposes a whole new state from where some chain has been.

A chain can settle on a dense explanation of a sparse truth, or the reverse, and adding or dropping
single features does not lead from one to the other. `mode_jump` proposes a *support* J of k active
features, and the scale τ of the *spike*, which is a small effect of every feature. `SlabProposal`
then proposes the *slab*: the coefficients s on J, which lie in an ℓ1 ball of radius R.

Supports are kept in *slots*, and an empty slot has the index p. β is the precision of the noise, Q
the squared error, n′ the rows' degrees of freedom, and G_JJ the Gram matrix of a support. The
target's `risk` computes Q and G_JJ with the spike integrated out, which weights the rows by
*discounts* that depend on τ. A `spike_index` picks τ from a grid of H values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._model.prior import project
from .._model.target import GaussianTarget
from .._support.tensors import categorical, gamma, normal, uniform
from ._state import State, Tuning, in_turn, noise_moves, radius_moves

PERIOD = 5  # steps from one mode jump to the next
_EMPTY_SHARE = 0.25  # of a free chain's proposals, which come from the empty support
# A donor's rates are kept off 0 and 1, so that any support can be proposed: at least so many
# features are expected that it has never held, and none is surer than this.
_LEAST_EXPECTED_NEWCOMERS, _MOST_RATE = 0.25, 0.99
_PRIOR_SHARE = 0.05  # of the proposals of τ, which come from its prior and not from the donor

_NEARLY_NORMAL = 1e4  # the degrees of freedom of the slab's proposal if β is fixed
# The least degrees of freedom of that proposal. On a support that fits y exactly, log Q is uniform
# under the target, and only so heavy a tail covers that.
_LEAST_DOF = 0.2
_MANY_SLOTS = 64  # with more slots, `fit_each_support` fits the supports one at a time


@dataclass(frozen=True)
class SlabProposal:
    """A Student t approximation to the slab's posterior on each of N supports.

    In the active slots s = center + L⁻ᵀξ/√(χ²_ν/ν), with ξ standard normal.
    """

    center: Tensor  # (N, slots)
    factor: Tensor  # (N, slots, slots) L
    dof: Tensor  # (N,) ν
    active: Tensor  # (N, slots) which slots are in use

    @classmethod
    def fit(
        cls, target: GaussianTarget, index: Tensor, spike_index: Tensor, *, descent_steps: int = 0
    ) -> "SlabProposal":
        """Make the proposal on the supports `index` (N, slots), at the τ of `spike_index` (N,).

        The centre is a ridge fit, and LLᵀ = G_JJ/σ² + k²/(2R²)·I. σ² is 1/β, or Q/(n′ − k) at the
        centre if β is learned. Where the data say nothing, the ridge leaves about the variance of a
        uniform draw from the ball. `descent_steps` of projected gradient descent move the centre
        into the ball.
        """
        risk = target.risk
        active = index != risk.num_features
        size = active.sum(1, dtype=risk.y.dtype)
        factorize = target.normal_equations(index, spike_index)
        # Φ_JᵀWy, the products of the support's columns with the discounted response.
        moment = risk.correlations(index, 0.0, risk.y, spike_index)[:, :, None]

        def solve(ridge: Tensor | float) -> tuple[Tensor, Tensor]:
            """Return the fit under this `ridge`, and the Cholesky factor of its Gram matrix."""
            factor, _ = factorize(ridge)
            half = torch.linalg.solve_triangular(factor, moment, upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, :, 0], factor

        def noise_variance(center: Tensor) -> Tensor:
            error = risk.squared_error(risk.residual(index, center), spike_index)
            return target.noise_variance(error, size)

        center, _ = solve(0.0)
        if target.learns_radius:
            radius = center.abs().sum(1).clamp_min(target.radius)
        else:
            radius = torch.full_like(size, target.radius)
        variance = noise_variance(center)
        center, factor = solve((variance * (size.clamp_min(1) / radius).square() / 2)[:, None])
        if descent_steps:
            center = _descend_in_ball(center, factor @ factor.mT, target.radius, descent_steps)
            variance = noise_variance(center)

        if target.learns_precision:
            dof = (target.dof_and_floor()[0] - size).clamp_min(_LEAST_DOF)
        else:
            dof = torch.full_like(size, _NEARLY_NORMAL)
        return cls(center, factor / variance.sqrt()[:, None, None], dof, active)

    def draw_scale(self, generator: Generator) -> Tensor:
        """Draw the scale 1/√(χ²_ν/ν), as (N,), given which the slab is Gaussian."""
        half = self.dof / 2
        return (half / gamma(generator, half).clamp_min(1e-100)).sqrt()

    def draw(self, generator: Generator) -> Tensor:
        """Draw one slab on each support, as (N, slots)."""
        white = normal(generator, self.center, *self.center.shape).where(self.active, 0.0)
        offset = torch.linalg.solve_triangular(self.factor.mT, white[:, :, None], upper=True)
        return self.center + offset[:, :, 0] * self.draw_scale(generator)[:, None]

    def log_density(self, slab: Tensor) -> Tensor:
        """Return the normalised log density (N,) of one `slab` on each support."""
        size, dof = self.active.sum(1), self.dof
        distance = ((slab - self.center)[:, None] @ self.factor)[:, 0].square().sum(1)
        return (
            self.factor.diagonal(dim1=1, dim2=2).log().where(self.active, 0.0).sum(1)
            + torch.lgamma((dof + size) / 2)
            - torch.lgamma(dof / 2)
            - size * torch.log(math.pi * dof) / 2
            - (dof + size) / 2 * torch.log1p(distance / dof)
        )


def fit_each_support(target: GaussianTarget, index: Tensor, spike_index: Tensor) -> SlabProposal:
    """Return what `SlabProposal.fit` does, but fit large supports one at a time, unpadded.

    A fit's cost is cubic in the slots, of which most chains use only some. This reads their number
    back to the host, so it serves only the compiled backend.
    """
    if index.shape[1] <= _MANY_SLOTS:
        return SlabProposal.fit(target, index, spike_index)
    active = index != target.num_features
    center, dofs = torch.zeros_like(index, dtype=torch.float64), []
    factor = torch.diag_embed(torch.ones_like(center))
    slots = torch.arange(index.shape[1], device=index.device)
    lengths = slots.where(active, 0).amax(1) + 1  # to the last slot in use
    for chain, used in enumerate(lengths.tolist()):
        own = target.of_chains(slice(chain, chain + 1))
        part = SlabProposal.fit(own, index[None, chain, :used], spike_index[None, chain])
        center[chain, :used], factor[chain, :used, :used] = part.center[0], part.factor[0]
        dofs.append(part.dof)
    return SlabProposal(center, factor, torch.cat(dofs), active)


def _descend_in_ball(optimum: Tensor, hessian: Tensor, radius: float, steps: int) -> Tensor:
    """Minimise (s − optimum)ᵀH(s − optimum) over the ball, by accelerated projected descent."""
    step = 1 / hessian.abs().sum(2).amax(1, keepdim=True)
    point = ahead = project(optimum, radius)
    for count in range(steps):
        gradient = (hessian @ (ahead - optimum)[:, :, None])[:, :, 0]
        point, previous = project(ahead - step * gradient, radius), point
        ahead = point + count / (count + 3) * (point - previous)
    return point


def mode_jump(
    target: GaussianTarget,
    state: State,
    generator: Generator,
    *,
    fit: Callable[[GaussianTarget, Tensor, Tensor], SlabProposal] = SlabProposal.fit,
) -> State:
    """Propose a new (J, s, τ) with β and R integrated out, test it, and then redraw τ, β and R.

    Each chain picks a *donor* chain, and draws J and τ from the donor's recent frequencies and s
    from the `SlabProposal` that `fit` gives. The Metropolis test uses the density of the mixture
    over all donors. One more donor has the empty support, and proposes τ from its posterior given
    that support. So the dense mode stays within reach when no chain is in it.

    Donors draw chains to the best mode that any has found, and so into agreement. The chains that
    give the inclusion therefore borrow only within their own group, or *island*, and islands check
    one another. The other, *free*, chains may borrow from any donor.
    """
    risk, tuning = target.risk, state.tuning
    num_chains, num_slots = state.index.shape
    chains = torch.arange(num_chains, device=state.index.device)
    rates = pad(tuning.inclusion_rates, (0, 0, 0, 1))  # the last donor is the empty support
    rates = rates.clamp_(_LEAST_EXPECTED_NEWCOMERS / risk.num_features, _MOST_RATE)
    log_donors, log_spikes = _log_donors(tuning), _log_spike_proposals(target, tuning)

    donor = categorical(generator, log_donors)[:, 0]
    spike_index = categorical(generator, log_spikes[chains, donor])[:, 0]
    # Each feature is chosen at its donor's rate. `counts` (C, p) is the running number chosen.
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
        """Return the log of the target's density over the proposal's, as (C,)."""
        log_support = padded_rates[:, index].logit().sum(2, dtype=slab.dtype).T + log_none
        log_mixture = (log_donors + log_support + log_spikes[chains, :, spike_index]).logsumexp(1)
        log_target = target.log_density(index, slab, spike_index)
        log_target += tuning.spike_prior[chains, spike_index].log()
        return log_target - log_mixture - law.log_density(slab)

    current = fit(target, state.index, state.spike_index)
    log_ratio = log_importance(index, slab, spike_index, proposal)
    log_ratio -= log_importance(state.index, state.slab, state.spike_index, current)
    # A proposal must also leave one slot empty, as every state does.
    accept = (uniform(generator, slab, num_chains).log() < log_ratio) & (counts[:, -1] < num_slots)

    index = torch.where(accept[:, None], index, state.index)
    slab = torch.where(accept[:, None], slab, state.slab)
    spike_index = torch.where(accept, spike_index, state.spike_index)
    state = state.moved(target, index, slab, spike_index=spike_index)
    return in_turn(noise_moves(target) + radius_moves(target), target, state, generator)


def _log_donors(tuning: Tuning) -> Tensor:
    """Return the log odds (C, C + 1) of each donor for each chain. The last donor is empty.

    A free chain, whose `island` is −1, may pick any donor. Any other picks from its own island.
    """
    is_free = tuning.island[:, None] < 0
    chains = ((tuning.island == tuning.island[:, None]) | is_free).to(tuning.spike_prior.dtype)
    empty = is_free.to(chains.dtype) * (len(chains) * _EMPTY_SHARE / (1 - _EMPTY_SHARE))
    return torch.cat([chains, empty], dim=1).log()


def _log_spike_proposals(target: GaussianTarget, tuning: Tuning) -> Tensor:
    """Return the log probability (C, C + 1, H) of proposing each τ, for each chain and donor."""
    risk, prior = target.risk, tuning.spike_prior[:, None]
    fits = target.log_likelihood(torch.atleast_2d(risk.y).square() @ risk.discounts.T)
    spike_alone = (fits + risk.half_log_determinants + target.spike_prior.log()).softmax(1)
    rates = torch.cat([tuning.spike_rates, spike_alone.mean(0, keepdim=True)])
    odds = (1 - _PRIOR_SHARE) * rates.where(prior > 0, 0.0) + _PRIOR_SHARE * prior
    return (odds / odds.sum(2, keepdim=True)).log()
