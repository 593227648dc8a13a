"""Projected Langevin steps, or *diffusions*, which move a chain's coefficients but not its support.

Each of C chains has k active features J, its *support*. Their coefficients s are its *slab*, which
is padded with zeros to a number of *slots*. The slab lies in an ℓ1 ball of radius R, and P is the
projection onto that ball. Inside it, the log density log ρ is quadratic, with the Hessian −βG_JJ:
the noise precision times the Gram matrix of the support, whose diagonal is g. That Gram matrix
depends on the chain's `spike_index`, which picks the scale τ of a small Gaussian effect of every
feature that is integrated out. ε is a step size, and ξ standard normal noise.

The *adjusted* steps are preconditioned and pass a Metropolis test, so they are exact. Where the
ball binds, most steps inside it are rejected, so a second kind moves along a *face*, with ‖s‖₁
fixed. A state's `accepted` (C, 2) records the acceptance probabilities of the two kinds, by which
the run tunes their step sizes.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.linalg import solve_triangular, vecdot

from .._model.prior import project
from .._model.target import GaussianTarget
from .._support.tensors import normal, uniform
from ._state import Move, State, chain_groups, some_chains

LANGEVIN_ACCEPTANCE = 0.4
"""The acceptance probability toward which the steps inside the ball and on its face are tuned."""

_LEAST_FACE_STEP = 0.01  # `face_diffusion` draws its step size log-uniformly from here to 1
_FEW_SLOTS = 32  # with more slots, `diffuse_some_slots` moves the two chain groups apart
_MOST_DIFFUSED = 192  # the most coefficients of a chain that `diffuse_some_slots` changes at once


def unadjusted_diffusion(
    target: GaussianTarget, state: State, generator: Generator, *, step_size: float
) -> State:
    """Take the textbook Langevin step, s ← P(s + ε∇log ρ + √(2ε)·ξ). Its bias shrinks with ε.

    ε = step_size / (β Σ_J g_j + 16k³/R²). The first term keeps the step stable for any
    correlation, and the second keeps it well under the size of the ball.
    """
    risk, radius = target.risk, state.radius[:, None]
    precision, size = state.precision[:, None], state.size(target).clamp_min(1)[:, None]
    curvatures = risk.curvatures[state.spike_index[:, None], state.index]
    step = step_size / (
        precision * curvatures.sum(1, keepdim=True) + 16 * size**3 / radius.square()
    )
    noise = normal(generator, state.slab, *state.slab.shape).where(state.active(target), 0.0)
    slab = project(state.slab + step * state.gradient(target) + (2 * step).sqrt() * noise, radius)
    return state.moved(target, state.index, slab)


def adjusted_diffusion(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Take an exact step inside the ball and then one along its face, each of its tuned size."""
    local = Quadratic.around(target, state)
    step_sizes = state.tuning.step_sizes
    slab, inside = interior_step(local, state.slab, step_sizes[:, :1], generator)
    slab, along = face_step(local, slab, step_sizes[:, 1:], generator)
    return state.moved(target, state.index, slab, accepted=torch.stack([inside, along], dim=1))


def interior_diffusion(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Take only the exact step inside the ball, which is enough where the ball is no obstacle.

    Its acceptance probability is recorded for both step sizes.
    """
    local = Quadratic.around(target, state)
    slab, inside = interior_step(local, state.slab, state.tuning.step_sizes[:, :1], generator)
    return state.moved(target, state.index, slab, accepted=inside[:, None].expand(-1, 2))


def face_diffusion(target: GaussianTarget, state: State, generator: Generator) -> State:
    """Take only the exact step along the ball's face, with a random step size.

    It serves a classifier, whose two tuned step sizes belong to other moves.
    """
    step = _LEAST_FACE_STEP ** uniform(generator, state.slab, len(state.slab), 1)
    slab, _ = face_step(Quadratic.around(target, state), state.slab, step, generator)
    return state.moved(target, state.index, slab)


def diffuse_some_slots(
    diffusion: Move, target: GaussianTarget, state: State, generator: Generator
) -> State:
    """Apply `diffusion` to no more slots than are in use, since its cost is cubic in the slots.

    The chains that are fixed at τ = 0 and the others are moved in turn, since the others have far
    fewer active features. Of a very large support only a random part moves, in the room that the
    rest leaves in the ball. This reads sizes back to the host, so it serves the compiled backend.
    """
    if state.index.shape[1] <= _FEW_SLOTS:
        return diffusion(target, state, generator)
    slabs, accepted = [], []
    for chains in chain_groups(state):
        own, whole = some_chains(target, state, chains)
        keys = uniform(generator, whole.slab, *whole.slab.shape)
        keys[whole.active(target)] += 1
        count = int(whole.size(target).max().clamp(1, _MOST_DIFFUSED))
        slots = keys.topk(count).indices
        room = whole.radius - whole.slab.scatter(1, slots, 0.0).abs().sum(1)
        index, slab = whole.index.gather(1, slots), whole.slab.gather(1, slots)
        part = diffusion(own, replace(whole, index=index, slab=slab, radius=room), generator)
        slabs.append(whole.slab.scatter(1, slots, part.slab))
        accepted.append(part.accepted)
    return state.moved(target, state.index, torch.cat(slabs), accepted=torch.cat(accepted))


@dataclass(frozen=True)
class Quadratic:
    """The log density on each chain's support, and the preconditioner M.

    M⁻¹ = βG_JJ + (k/R)²I = LLᵀ. The ridge keeps the steps within the ball where the data say
    little.
    """

    origin: Tensor  # (C, slots) the slab about which the log density is expanded
    gradient_at_origin: Tensor  # (C, slots)
    ridge: Tensor  # (C, slots) the diagonal that M⁻¹ adds to βG_JJ
    factor: Tensor  # (C, slots, slots) L
    active: Tensor  # (C, slots) which slots are in use
    radius: Tensor  # (C, 1)

    @classmethod
    def around(cls, target: GaussianTarget, state: State) -> "Quadratic":
        """Expand the log density about each chain's present slab, which is the `origin`."""
        precision, radius = state.precision[:, None], state.radius[:, None]
        ridge = (state.size(target).clamp_min(1)[:, None] / radius).square() / precision
        # This gives the Cholesky factor of G_JJ plus the ridge, and the ridge that it used, which
        # is a little larger, so that copies of a column can be solved for.
        factor, ridge = target.normal_equations(state.index, state.spike_index)(ridge)
        factor *= precision.sqrt()[:, None]
        gradient, active = state.gradient(target), state.active(target)
        return cls(state.slab, gradient, precision * ridge, factor, active, radius)

    def gradient(self, slab: Tensor) -> Tensor:
        """Return the gradient at `slab`. It goes through L, which keeps digits that G_JJ loses."""
        shift = slab - self.origin
        change = (shift[:, None] @ self.factor @ self.factor.mT)[:, 0] - self.ridge * shift
        return self.gradient_at_origin - change

    def whiten(self, gradient: Tensor) -> Tensor:
        """Take a gradient to whitened coordinates, by L⁻¹."""
        return solve_triangular(self.factor, gradient[:, :, None], upper=False)[:, :, 0]

    def color(self, white: Tensor) -> Tensor:
        """Take a whitened vector back to the slab's coordinates, by L⁻ᵀ."""
        return solve_triangular(self.factor.mT, white[:, :, None], upper=True)[:, :, 0]

    def noise(self, generator: Generator) -> Tensor:
        """Draw standard normal noise (C, slots) in the active slots, and zeros in the others."""
        return normal(generator, self.origin, *self.origin.shape).where(self.active, 0.0)


def interior_step(
    local: Quadratic, slab: Tensor, step: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Propose P(s + εM∇log ρ) + √(ε(2−ε)M)·ξ, for ε = `step` (C, 1), and test it.

    At ε = 1 in a loose ball this is close to an independent draw of the slab. Returns the next
    slab, and the acceptance probability (C,).
    """
    spread = (step * (2 - step)).sqrt()

    def drift(start: Tensor, gradient: Tensor) -> Tensor:
        return project(start + step * local.color(local.whiten(gradient)), local.radius)

    noise, gradient = local.noise(generator), local.gradient(slab)
    proposal = drift(slab, gradient) + spread * local.color(noise)
    new_gradient = local.gradient(proposal)
    way_back = ((slab - drift(proposal, new_gradient))[:, None] @ local.factor)[:, 0] / spread
    gain = vecdot(gradient + new_gradient, proposal - slab)
    log_ratio = (gain + vecdot(noise, noise) - vecdot(way_back, way_back)) / 2
    inside = proposal.abs().sum(1) <= local.radius[:, 0]
    return _metropolis(slab, proposal, log_ratio, inside, generator)


def face_step(
    local: Quadratic, slab: Tensor, step: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Propose a move that keeps ‖s‖₁ and the signs, which a binding ball does not hinder.

    The proposal keeps the Gaussian of precision M⁻¹ invariant on that hyperplane, and that Gaussian
    is the target but for the ridge. So the Metropolis test only has to take the ridge back out, and
    to reject a change of sign. Returns the next slab, and the acceptance probability (C,).
    """
    signs = slab.sign()
    white = step * local.whiten(local.gradient(slab) - local.ridge * slab)
    white += (step * (2 - step)).sqrt() * local.noise(generator)
    across = local.whiten(signs)
    white -= across * (vecdot(white, across) / vecdot(across, across).clamp_min(1e-300))[:, None]
    proposal = slab + local.color(white)
    log_ratio = vecdot(local.ridge, proposal.square() - slab.square()) / 2
    return _metropolis(slab, proposal, log_ratio, (proposal.sign() == signs).all(1), generator)


def _metropolis(
    slab: Tensor, proposal: Tensor, log_ratio: Tensor, allowed: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Accept each `allowed` proposal by its `log_ratio`. Return the slab, and the chance (C,)."""
    probability = log_ratio.clamp_max(0).exp().where(allowed, 0.0).nan_to_num_(0.0)
    accept = uniform(generator, slab, len(slab)) < probability
    return torch.where(accept[:, None], proposal, slab), probability
