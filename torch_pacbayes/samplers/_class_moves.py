"""The moves of a classifier's chains, each of which leaves its posterior invariant.

- `jumps` add, drop and swap features, in all the classes at once.
- `hamiltonian` follows the gradient with all the coefficients at once.
- `stretch` multiplies the logits, which little else holds where the classes can be separated.
- `draw_spike_scale` and `resize_spike` change the size of the spike.

While the chains are starting, two of them loosen their tests, and are not exact.

There are C chains with K logits, or *outputs*, each. A chain's coefficients have three parts. The
*slab* s is sparse, and is kept in *slots*, of which an empty one has the index p. The *spike* b is
a small Gaussian effect of every feature, of the variance τ². The q unpenalized *terms* are the
intercept and the always-included features. In a softmax each part sums to zero over the outputs, so
a feature's coefficients have d = K − 1 dimensions.

The logits are linear in the *coordinates*: the terms, and then the m entries of Φ(s + b). The moves
work in the *white* coordinates of the target's `metric`, in which the cross-entropy is about ½‖u‖²
around its best fit. That Gaussian model only shapes the proposals, and the true likelihood decides.
Under it the spike can make up for a share 1 − w of a change in a coordinate, where
w = 1/(1 + τ²D²) is the coordinate's *discount*, and D² the squared norm of that row of Φ.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._model.class_target import ClassTarget
from .._model.cross_entropy import centered, inner, probabilities
from .._support.tensors import categorical, gamma, normal, uniform
from ._kernel import SCALARS, ClassChains, ClassModel
from ._walk import run_kernel

_NUM_SIZES, _WIDEST_SPACING = 12, 0.7  # of the grid of log τ² on which one move chooses
_PATH_LENGTH = 1.6  # in posterior standard deviations: a quarter of a period, and a little more
_MOST_LEAPS, _MOST_COSTLY_LEAPS = 10, 4


@dataclass(frozen=True)
class Position:
    """The coefficients of C chains in white coordinates, and the logits that they add up to."""

    index: Tensor  # (C, slots)
    slab: Tensor  # (C, K, slots)
    spike: Tensor  # (C, K, m) Φb
    variance: Tensor  # (C,) τ², which is 0 in a chain without a spike
    coordinates: Tensor  # (C, K, q + m) the terms, and then Φ(s + b)
    logits: Tensor  # (C, K, n)
    ridge: Tensor  # (C,) about the prior precision of a coefficient of the slab. No move changes it


class JumpPlan(NamedTuple):
    """How many jumps the chains make in a step, and how often they try each feature."""

    num_jumps: Tensor  # (C,)
    joining: Tensor  # (p,) the law from which features are offered
    leaving: Tensor  # (p + 1,) the odds of opening a slot that holds the feature, or an empty one


def jumps(
    target: ClassTarget, now: Position, plan: JumpPlan, generator: Generator
) -> tuple[Position, Tensor]:
    """Add, drop and swap features by the compiled kernel, which runs on the host.

    Also returns the share (C, p) of each chain's jumps after which each feature was active.
    """
    metric, count = target.metric, len(now.index)
    entropy, q = metric.cross_entropy, metric.cross_entropy.num_unpenalized
    deviations = (now.variance[:, None, None] * metric.spectrum).sqrt()
    terms = now.coordinates @ entropy.normal_prior
    parts = now.slab, now.spike / deviations.clamp_min(1e-300), terms, now.logits
    scalars = np.zeros(count, SCALARS)
    scalars["spike_variance"], scalars["ridge"] = _on_host(now.variance), _on_host(now.ridge)
    seeds = torch.randint(2**63 - 1, (count,), generator=generator, device=terms.device)
    scalars["stream"], scalars["num_jumps"] = _on_host(seeds), _on_host(plan.num_jumps)
    chains = ClassChains(
        scalars.view(np.recarray),
        _on_host(target.cross_entropy.counts[:, 0]),
        _on_host(now.index.clone()),
        _on_host(torch.cat(parts, dim=2)),
        np.zeros((count, target.num_features + 1), np.float32),
    )
    log_weights = target.prior.tilt(pad(-plan.joining.log(), (0, 1)))[:-1]
    tables = *metric.on_host, _on_host(target.log_heights), target.radius
    rates = map(_on_host, (plan.joining.cumsum(0), log_weights, plan.leaving))
    tail = target.learns_radius * target.radius_tail
    run_kernel("classes", ClassModel._make([*tables, tail, *rates]), chains)

    index, values, occupancy = (torch.as_tensor(each, device=terms.device) for each in chains[2:])
    slab, spike, _, logits = values.split([each.shape[2] for each in parts], dim=2)
    spike = spike * deviations
    u = torch.cat([now.coordinates[..., :q], spike.baddbmm(slab, metric.columns[index])], dim=2)
    moved = index, slab.clone(), spike, now.variance, u, logits.to(now.logits.dtype)
    return Position(*moved, now.ridge), occupancy[:, :-1]


def hamiltonian(
    target: ClassTarget, now: Position, step_sizes: Tensor, is_starting: bool, generator: Generator
) -> tuple[Position, Tensor]:
    """Make one move of Hamiltonian Monte Carlo, and return its acceptance probabilities (C,) too.

    The mass matrix is about each class's posterior precision under the Gaussian model. The momentum
    has three parts: for the terms, the slab, and the spike given the slab. A path takes leapfrog
    steps of about the `step_sizes` (C,), and bounces off a fixed ball. A step of ε moves by sin ε
    and pushes by tan(ε/2), which follows the model's own orbit exactly. So only the difference from
    that model makes errors, and the steps can be long however many coefficients there are.
    """
    metric, empty, d = target.metric, target.num_features, target.dimension
    entropy, q = metric.cross_entropy, metric.cross_entropy.num_unpenalized
    discounts, columns = _discounts(target, now), torch.embedding(metric.columns, now.index)
    is_active, diagonal = (now.index != empty)[:, None], metric.diagonal
    size = is_active.sum(2, keepdim=True)
    variances = now.variance[:, None, None] * metric.spectrum
    precisions = variances.reciprocal().nan_to_num_(posinf=0.0)  # of the spike's prior

    # The slab moves along the eigenvectors of its Gram matrix, and the spike gives way to it.
    spectrum, axes = torch.linalg.eigh(columns * discounts @ columns.mT)
    axes = axes.mT * is_active
    fits = axes @ columns
    # Each class curves more or less along them than the average one does.
    spectrum = spectrum[:, None].clamp_min(0) + (diagonal[..., q:] - 1) @ (fits * discounts).mT ** 2
    parts = [diagonal[..., :q], spectrum.abs() + now.ridge[:, None, None]]
    scales = torch.cat([*parts, diagonal[..., q:] + 1 / variances], dim=2).clamp_min(1e-100).rsqrt()
    widths = [q, axes.shape[1], fits.shape[2]]

    def velocity(momentum: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the changes of the slab, the spike and the coordinates under this `momentum`."""
        terms, along, own = centered(scales * momentum).split(widths, 2)
        fit = along @ fits
        net = torch.cat([terms, own.addcmul(discounts, fit)], dim=2)
        net[..., :1] -= centered((net * metric.centers).sum(2, keepdim=True))
        return along @ axes, net[..., q:] - fit, net

    def force(on_slab: Tensor, on_spike: Tensor, on_coordinates: Tensor) -> Tensor:
        """Take gradients in those three to one in the momentum, by the transpose of `velocity`."""
        net = on_coordinates - centered(on_coordinates[..., :1]) * metric.centers
        own = net[..., q:] + on_spike
        along = on_slab @ axes.mT + (discounts * own - on_spike) @ fits.mT
        return scales * centered(torch.cat([net[..., :q], along, own], dim=2))

    def gradient(slab: Tensor, spike: Tensor, u: Tensor, logits: Tensor) -> Tensor:
        """Return the gradient of the log density along each unit of momentum."""
        norm, outward = _norm_and_slope(slab)
        strength = ((d * size + target.radius_tail) / norm).where(norm > target.radius, 0.0)
        prior = u @ entropy.normal_prior @ entropy.normal_prior.T
        pull = entropy.gradient(probabilities(logits, 1)) - prior
        return force(-target.learns_radius * strength * outward, -precisions * spike, pull)

    def log_density(position: Position) -> Tensor:
        """Return minus each chain's potential energy, as (C,)."""
        squares = (precisions * position.spike.square()).sum((1, 2))
        return _log_density(target, position) - squares / 2

    # Now and then the steps are short, which frees a chain that the metric does not suit.
    chances = uniform(generator, scales, len(size), 1, 1)
    angle = step_sizes[:, None, None] * (0.8 + chances / 2).minimum(8 * chances)
    leap, kick = angle.sin(), (angle / 2).tan()
    most = _MOST_COSTLY_LEAPS if target.is_costly else _MOST_LEAPS
    num_leaps = min(most, math.ceil(_PATH_LENGTH / float(step_sizes.mean())))
    slab, spike, u, logits = now.slab, now.spike, now.coordinates, now.logits
    momentum = normal(generator, entropy.basis, *scales.shape).double()
    kinetic = momentum.square().sum((1, 2)) / 2
    for count in range(num_leaps):
        momentum.addcmul_(kick, gradient(slab, spike, u, logits), value=2 if count else 1)
        pushed = momentum
        if target.has_fixed_ball:  # turn back half way through a step that has left the ball
            norm, outward = _norm_and_slope(slab + velocity(leap / 2 * momentum)[0])
            wall = force(outward, 0 * spike, 0 * u)
            share = inner(wall, momentum) / inner(wall, wall)
            bounce = wall * share.where(norm > target.radius, 0.0)
            pushed, momentum = momentum - bounce, momentum - 2 * bounce
        of_slab, of_spike, net = velocity(leap * pushed)
        slab, spike, u = slab + of_slab, spike + of_spike, u + net
        logits = entropy.logits(u)
    momentum.addcmul_(kick, gradient(slab, spike, u, logits))

    end = replace(now, slab=slab, spike=spike, coordinates=u, logits=logits)
    gain = log_density(end) - log_density(now)
    log_ratio = gain + kinetic - momentum.square().sum((1, 2)) / 2
    if is_starting:  # on the way to the fit, even a good path errs by a share of what it gains
        log_ratio += gain.abs() * angle.flatten() / 2
    return _tested(now, end, log_ratio, generator)


def stretch(target: ClassTarget, now: Position, generator: Generator) -> Position:
    """Propose to multiply the slab, the terms, and a learned spike with its τ by a random factor.

    The spike's Jacobian cancels against the change in its own prior.
    """
    entropy, d = target.metric.cross_entropy, target.dimension
    size = (now.index != target.num_features).sum(1)
    # The more coefficients there are, the smaller a step may have to be.
    count = d * (size + entropy.num_unpenalized + now.spike.shape[2] * (now.variance > 0))
    widths = count ** (-uniform(generator, now.ridge, len(size)) / 2)
    logs = widths * normal(generator, widths, len(size))
    factors = logs.exp()[:, None, None]
    end = replace(now, slab=now.slab * factors, coordinates=now.coordinates * factors)
    if target.learns_spike or not target.has_spike:
        logits, variance = now.logits * factors.to(now.logits), now.variance * (2 * logs).exp()
        end = replace(end, spike=now.spike * factors, variance=variance, logits=logits)
    else:
        end = _with_spike(target, replace(end, spike=now.spike * factors), now.spike)
    log_ratio = _log_density(target, end) - _log_density(target, now)
    log_ratio += target.log_spike_prior(end.variance) - target.log_spike_prior(now.variance)
    return _tested(now, end, log_ratio + d * (size + entropy.num_unpenalized) * logs, generator)[0]


def resize_spike(
    target: ClassTarget, now: Position, is_starting: bool, generator: Generator
) -> Position:
    """Propose a new τ, with the spike moved along to the same place in its conditional law.

    That law is the Gaussian model's, around the fit without a spike, and is nearly exact while the
    spike is faint. τ is drawn by that model's evidence from a geometric grid, on which the present
    τ has a random place. So the test need only compare the true likelihood with the model's.
    """
    metric, chains = target.metric, torch.arange(len(now.index), device=now.index.device)
    entropy, q = metric.cross_entropy, metric.cross_entropy.num_unpenalized
    bare = _with_spike(target, now, 0 * now.spike)
    chances = probabilities(bare.logits, 1)
    weights = entropy.curvatures(chances).mean(1, keepdim=True) * entropy.counts
    curvatures = (weights @ entropy.basis[q:].square().T).double()
    slopes = centered(entropy.gradient(chances)[..., q:])
    place, spacing = uniform(generator, slopes, 2, len(chains), 1)
    place, spacing = (_NUM_SIZES * place).floor(), _WIDEST_SPACING * spacing**2
    steps = torch.arange(_NUM_SIZES, device=chains.device) - place
    variances = now.variance[:, None] * (steps * spacing).exp()
    shrunk = 1 / (curvatures + 1 / (variances[..., None] * metric.spectrum))  # (C, sizes, m)
    evidence = slopes.square().sum(1, keepdim=True) * shrunk  # twice the log, by coordinate
    evidence += target.dimension * (-curvatures * shrunk).log1p()
    choice = categorical(generator, evidence.sum(2) / 2 + target.log_spike_prior(variances))[:, 0]
    here, there = (chains, place[:, 0].long()), (chains, choice)
    old, new = shrunk[here][:, None], shrunk[there][:, None]
    spike = slopes * new + (now.spike - slopes * old) * (new / old).nan_to_num_(0.0).sqrt()
    end = _with_spike(target, now, spike)

    def misfit(position: Position) -> Tensor:
        """Return the true log density less the model's."""
        modelled = position.spike * (slopes - curvatures * position.spike / 2)
        return _log_density(target, position) - modelled.sum((1, 2))

    log_ratio = misfit(end) - misfit(now)
    if is_starting:  # far from the fit, the model errs by a share of what it gains
        log_ratio += (evidence[there] - evidence[here]).sum(1).abs() / 4
    return _tested(now, replace(end, variance=variances[there]), log_ratio, generator)[0]


def draw_spike_scale(target: ClassTarget, now: Position, generator: Generator) -> Position:
    """Draw τ² given the spike as if log τ² had a flat prior, and test that by the true prior."""
    squares = (now.spike.square() / target.metric.spectrum).sum((1, 2))
    count = torch.full_like(squares, target.dimension * now.spike.shape[2])
    drawn = squares / 2 / gamma(generator, count / 2)
    ratio = (target.log_spike_prior(drawn) - target.log_spike_prior(now.variance)).exp()
    accept = uniform(generator, ratio, len(ratio)) < ratio
    return replace(now, variance=drawn.where(accept, now.variance))


def _log_density(target: ClassTarget, now: Position) -> Tensor:
    """Return each chain's log density (C,), less the spike's prior and the prior weights."""
    entropy, size = target.metric.cross_entropy, (now.index != target.num_features).sum(1)
    squares = (now.coordinates @ entropy.normal_prior).square().sum((1, 2))
    log_prior = target.log_prior(size, _norm_and_slope(now.slab)[0].flatten()) - squares / 2
    return log_prior + entropy.log_likelihood(now.logits)


def _tested(
    now: Position, end: Position, log_ratio: Tensor, generator: Generator
) -> tuple[Position, Tensor]:
    """Move each chain to `end` with the chance min(1, exp(`log_ratio`)), and return that too."""
    chance = log_ratio.clamp_max(0).exp().nan_to_num_(0.0)
    accept = uniform(generator, chance, len(chance)) < chance
    pairs = zip(vars(end).values(), vars(now).values(), strict=True)
    moved = (new.where(accept.view(-1, *[1] * (new.ndim - 1)), old) for new, old in pairs)
    return Position(*moved), chance


def _with_spike(target: ClassTarget, now: Position, spike: Tensor) -> Position:
    """Return the position with another `spike`, and the coordinates and logits that follow."""
    entropy = target.metric.cross_entropy
    u = now.coordinates + pad(spike - now.spike, (entropy.num_unpenalized, 0))
    return replace(now, spike=spike, coordinates=u, logits=entropy.logits(u))


def _norm_and_slope(slab: Tensor) -> tuple[Tensor, Tensor]:
    """Return Σ_j ‖s_j‖₂ as (C, 1, 1), and its gradient, for slabs (C, K, slots)."""
    norms = slab.square().sum(1, keepdim=True).sqrt()
    return norms.sum(2, keepdim=True), slab / norms.clamp_min(1e-300)


def _discounts(target: ClassTarget, now: Position) -> Tensor:
    """Return the discounts w (C, 1, m) of the coordinates, which are 1 without a spike."""
    return 1 / (1 + now.variance[:, None, None] * target.metric.spectrum)


def _on_host(values: Tensor) -> np.ndarray:
    """Return `values` as a contiguous NumPy array, which is no copy if they are that already."""
    return values.contiguous().numpy(force=True)
