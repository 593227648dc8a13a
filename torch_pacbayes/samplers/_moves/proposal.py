"""A Student t approximation to the slab on a given support, for proposals and integration."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..._model.prior import project
from ..._model.target import Target
from ..._support.distributions import gamma, normal

_NEARLY_NORMAL = 1e4
# On a support that interpolates, log Q is uniform under ρ. Only so heavy a tail covers that.
_LEAST_DOF = 0.2


@dataclass(frozen=True)
class SlabProposal:
    """A Student t law on each of N supports: s = center + L⁻ᵀξ/√(χ²_ν/ν) on the active slots."""

    center: Tensor  # (N, slots)
    factor: Tensor  # (N, slots, slots) L
    dof: Tensor  # (N,) ν
    active: Tensor  # (N, slots)

    @classmethod
    def fit(
        cls, target: Target, index: Tensor, spike_index: Tensor, *, descent_steps: int = 0
    ) -> "SlabProposal":
        """Centre on the discounted least-squares fit, with LLᵀ = G_JJ/σ² + k²/(2R²)·I.

        σ² is 1/β, or Q/(n′ − k) at the centre if β is learned. The ridge gives the directions
        that the data leave free the variance that they have in the ball. `descent_steps` of
        projected gradient descent move the centre into the ball.
        """
        risk = target.risk
        active = index != risk.num_features
        size = active.sum(1, dtype=risk.y.dtype)
        factorize = target.normal_equations(index, spike_index)
        moment = risk.correlations(index, 0.0, risk.y, spike_index)[:, :, None]

        def solve(ridge: Tensor | float) -> tuple[Tensor, Tensor]:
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
        white = normal(generator, self.center, *self.center.shape).where(self.active, 0.0)
        offset = torch.linalg.solve_triangular(self.factor.mT, white[:, :, None], upper=True)
        return self.center + offset[:, :, 0] * self.draw_scale(generator)[:, None]

    def log_density(self, slab: Tensor) -> Tensor:
        size, dof = self.active.sum(1), self.dof
        distance = ((slab - self.center)[:, None] @ self.factor)[:, 0].square().sum(1)
        return (
            self.factor.diagonal(dim1=1, dim2=2).log().where(self.active, 0.0).sum(1)
            + torch.lgamma((dof + size) / 2)
            - torch.lgamma(dof / 2)
            - size * torch.log(math.pi * dof) / 2
            - (dof + size) / 2 * torch.log1p(distance / dof)
        )


def _descend_in_ball(optimum: Tensor, hessian: Tensor, radius: float, steps: int) -> Tensor:
    """Minimise (s − optimum)ᵀH(s − optimum) over the ball, by accelerated projected descent."""
    step = 1 / hessian.abs().sum(2).amax(1, keepdim=True)
    point = ahead = project(optimum, radius)
    for count in range(steps):
        gradient = (hessian @ (ahead - optimum)[:, :, None])[:, :, 0]
        point, previous = project(ahead - step * gradient, radius), point
        ahead = point + count / (count + 3) * (point - previous)
    return point
