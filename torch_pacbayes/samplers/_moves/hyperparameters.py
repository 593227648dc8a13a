"""Draws of the "auto" settings, each from its conditional distribution."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..._model.target import Target
from ..._support.distributions import categorical, gamma, uniform
from .state import Move, State


def draw_radius(target: Target, state: State, generator: Generator) -> State:
    """Draw the ball's radius, R ~ Pareto(k + ν, max(R₀, ‖s‖₁))."""
    least = state.slab.abs().sum(1).clamp_min(target.radius)
    tail = 1 - uniform(generator, least, len(least))
    return replace(state, radius=least * tail ** (-1 / (state.size(target) + target.radius_tail)))


def draw_noise(target: Target, state: State, generator: Generator) -> State:
    """Draw the spike's scale τ with a learned β integrated out, and then β given that τ.

    The two make one move: drawn in the other order, or apart, they miss the target.
    """
    risk, tuning = target.risk, state.tuning
    errors = state.residual.square() @ risk.discounts.T  # (C, H)
    logits = tuning.spike_prior.log() + risk.half_log_determinants
    spike_index = categorical(generator, logits + target.log_likelihood(errors))
    precision = draw_precision(target, errors.gather(1, spike_index)[:, 0], generator)
    precision = precision.clamp_min(tuning.precision_floor)
    return replace(state, spike_index=spike_index[:, 0], precision=precision)


def draw_precision(target: Target, squared_error: Tensor, generator: Generator) -> Tensor:
    """Draw the precision β ~ Gamma(n′/2, rate Q/2) if it is learned, or give its fixed value."""
    if not target.learns_precision:
        return torch.full_like(squared_error, target.precision)
    dof, floor = target.dof_and_floor()
    return 2 * gamma(generator, torch.full_like(squared_error, 0.5) * dof) / (squared_error + floor)


def radius_moves(target: Target) -> tuple[Move, ...]:
    return (draw_radius,) if target.learns_radius else ()


def noise_moves(target: Target) -> tuple[Move, ...]:
    return (draw_noise,) if target.learns_precision or target.learns_spike else ()
