"""The settings that hold for one round of jumps, each drawn from its conditional distribution."""

import math

from ..records import Chains, Floats, Model, RiskArrays
from .compiling import compiled
from .streams import choice, gamma


@compiled
def fill_residual(risk: RiskArrays, chain: Chains, residual: Floats) -> None:
    """Set `residual` (m,) to y − Φs."""
    for i in range(len(residual)):
        residual[i] = chain.y[i]
    for slot in range(chain.scalars.num_active):
        column, value = risk.columns[chain.support[slot]], chain.slab[slot]
        for i in range(len(residual)):
            residual[i] -= value * column[i]


@compiled
def draw_hyperparameters(
    risk: RiskArrays, model: Model, chain: Chains, residual: Floats, spike_odds: Floats
) -> None:
    """Draw τ, β and t, given the chain's `residual` (m,). `spike_odds` (H,) is room to work in."""
    _draw_spike_index(risk, model, chain, residual, spike_odds)
    if model.learns_precision:
        _draw_precision(risk, chain, residual)
    _draw_slab_rate(model, chain)


@compiled
def _draw_spike_index(
    risk: RiskArrays, model: Model, chain: Chains, residual: Floats, odds: Floats
) -> None:
    """Draw the spike's scale τ, with a learned β integrated out.

    Its odds are prior(τ)·Π_i w_i^½ times Q^(−n′/2), or times exp(−βQ/2) if β is fixed.
    """
    scalars, most = chain.scalars, -math.inf
    for h in range(len(odds)):
        odds[h] = chain.spike_logits[h]
        if odds[h] > -math.inf:
            error = squared_error(risk, residual, h)
            if model.learns_precision:
                odds[h] -= scalars.residual_dof / 2 * math.log(error + scalars.error_floor)
            else:
                odds[h] -= scalars.precision / 2 * error
            most = max(most, odds[h])
    total = 0.0
    for h in range(len(odds)):
        odds[h] = math.exp(odds[h] - most)
        total += odds[h]
    h = choice(scalars, odds, total)
    if h >= 0:  # rounding can leave a sliver of the total to no τ
        scalars.spike_index = h


@compiled
def _draw_precision(risk: RiskArrays, chain: Chains, residual: Floats) -> None:
    """Draw β ~ Gamma(n′/2, rate Q/2). It follows the draw of τ, which integrated β out."""
    scalars = chain.scalars
    error = squared_error(risk, residual, scalars.spike_index) + scalars.error_floor
    precision = 2 * gamma(scalars, scalars.residual_dof / 2) / error
    scalars.precision = max(precision, scalars.least_precision)


@compiled
def _draw_slab_rate(model: Model, chain: Chains) -> None:
    """Draw the t that turns the ball, with a learned R integrated out, into a Laplace slab.

    a fixed R:    t ~ Gamma(k + 1, rate R),  and the prior ∝ π_J·(t/2)^k·1{‖s‖₁ ≤ R};
    a learned R:  t ~ Gamma(k + ν, rate a),  and the prior ∝ π_J·(t/2)^k·e^(−ta)·k!/Γ(k + ν + 1),

    where a = max(R₀, ‖s‖₁).
    """
    scalars = chain.scalars
    scalars.norm = 0.0
    for slot in range(scalars.num_active):
        scalars.norm += abs(chain.slab[slot])
    if model.radius_tail > 0:
        shape, reach = scalars.num_active + model.radius_tail, max(scalars.radius, scalars.norm)
    else:
        shape, reach = scalars.num_active + 1.0, scalars.radius
    scalars.slab_rate = gamma(scalars, shape) / reach


@compiled
def squared_error(risk: RiskArrays, residual: Floats, spike_index: int) -> float:
    """The discounted squared error, Q = Σ_i w_i·residual_i²."""
    total = 0.0
    for i in range(len(residual)):
        total += risk.discounts[spike_index, i] * residual[i] * residual[i]
    return total
