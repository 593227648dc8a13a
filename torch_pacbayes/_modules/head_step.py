"""The training head's step in torch, for any device and any number of ranks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from .._inputs.batches import Batch
from .._inputs.labels import class_outputs
from .._model.cross_entropy import probabilities
from .._model.prior import projection_threshold

# Added to each feature's variance, as a share of their mean, so a dead unit is not blown up.
VARIANCE_FLOOR = 0.01
LEAST_VARIANCE = 1e-30


class StepPlan(NamedTuple):
    """The numbers of one step."""

    row_share: float  # of a row of weight 1, in the batch's means
    center: bool
    momentum: float  # of the running moments and q
    fixed_variance: float  # q, or 0 if it follows the errors
    step: float  # ε
    spread: float  # √(2ε/n)
    radius: float  # R
    restraint: float  # if above 0, P takes at most restraint·√q off each |θ_j|
    pull: float  # if above 0, P takes at most pull·q/‖θ‖₁
    classifies: bool
    bias_step: float  # of a classifier


def torch_step(
    batch: Batch, noise: Tensor, plan: StepPlan, *state: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Move `state` in place, and return the coefficients and bias that the batch had before.

    `state` is `Head`'s first four fields, and then the readout's coefficients, offset and centre.
    `noise` is ξ for half of the chains. A batch that is not finite gives None, and no change.
    """
    if plan.classifies:
        batch = batch._replace(y=class_outputs(batch.y, state[0].shape[1]))
    with torch.inference_mode():  # takes a third off the cost of each small operation
        coefficients, bias, scales, after = _advanced(batch, noise, plan, *state[:4])
        if not math.isfinite(scales.sum()):
            return None
        torch._foreach_copy_(list(state), [*after[:5], after[5].view_as(state[5]), after[6]])
    return coefficients.clone(), bias.clone()


def _advanced(
    batch: Batch, noise: Tensor, plan: StepPlan, *head: Tensor
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """The batch's coefficients and bias, the running standard deviations, and the next state."""
    rows, widths = torch.cat([batch.x, batch.y], dim=1), [batch.x.shape[1], batch.y.shape[1]]
    theta, variance, moments = (each.to(rows.dtype, copy=True) for each in head[:3])
    # Means as products with shares, which is quicker than `mean` at this size.
    if batch.weights is None:
        shares = rows.new_full(rows.shape[:1], plan.row_share)
    else:
        shares = (batch.weights * plan.row_share).to(rows)
    mean = over_ranks(shares @ rows) if plan.center else rows.new_zeros(rows.shape[1])
    squares = over_ranks(shares @ rows.sub_(mean).square())
    batch_moments = torch.stack([mean, squares])
    if plan.classifies:  # whose logits have a bias in place of a mean, and no scale
        batch_moments[0, widths[0] :] = moments[0, widths[0] :]
        batch_moments[1, widths[0] :] = moments[1, widths[0] :] = 1
    moments = moments.lerp(batch_moments, plan.momentum)
    mean = moments[0] if plan.classifies else mean
    scales = moments[1].clamp_min(LEAST_VARIANCE)
    feature_scales, response_scales = scales.split(widths)
    feature_scales.add_(feature_scales.sum(), alpha=VARIANCE_FLOOR / widths[0])
    scales.sqrt_()
    units = response_scales[:, None] / feature_scales
    coefficients = theta.mean(0).mul_(units)
    bias = torch.addmv(mean[widths[0] :], coefficients, mean[: widths[0]], alpha=-1)

    if plan.classifies:
        inputs, offset = (batch.x - mean[: widths[0]]) / feature_scales, mean[widths[0] :]
        errors = batch.y.T - probabilities(theta @ inputs.T + offset[:, None], dim=1)
        offset.add_(over_ranks(errors.mean(0) @ shares), alpha=plan.bias_step)
    else:
        inputs, outputs = rows.div_(scales).split(widths, dim=1)
        errors = outputs.T - theta @ inputs.T  # (chains, t, m)
    if plan.fixed_variance:
        variance = torch.full_like(variance, plan.fixed_variance)
    else:
        variance = variance.lerp(over_ranks(errors.square() @ shares), plan.momentum)
    moved = torch.add(theta, over_ranks(errors.mul_(shares) @ inputs), alpha=plan.step)
    moved.addcmul_(variance.sqrt()[..., None], torch.cat([noise, -noise]), value=plan.spread)
    threshold = _threshold(moved, variance[..., None], plan)
    theta = moved - moved.clamp(-threshold, threshold)
    center, offset = moments[0].split(widths)
    after = [theta, variance, moments, head[3] + 1, theta.mean(0).mul_(units), offset, center]
    return coefficients, bias, scales, after


def _threshold(theta: Tensor, variance: Tensor, plan: StepPlan) -> Tensor:
    """What P takes off each magnitude, as (chains, t, 1)."""
    threshold = projection_threshold(theta, plan.radius).clamp_min_(0)
    if plan.restraint:
        return threshold.clamp_max_(variance.sqrt().mul_(plan.restraint))
    if plan.pull:
        norms = torch.linalg.vector_norm(theta, 1, 2, keepdim=True).clamp_min_(plan.radius)
        return threshold.clamp_max_(plan.pull * variance / norms)
    return threshold


def is_data_parallel() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def over_ranks(values: Tensor) -> Tensor:
    """The sum over the ranks of data-parallel training, which keeps their heads the same."""
    if is_data_parallel():
        distributed.all_reduce(values)
    return values
