"""The training head's step in numba, for small batches on one CPU.

There the sixty calls of `torch_step` cost more than their work, and more than a narrow body does.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.batches import Batch
from ..samplers._walk.kernel.compiling import allocating, compiled, entry_point, prepare
from .head_step import LEAST_VARIANCE, VARIANCE_FLOOR, Plan

Array = np.ndarray[Any, Any]


def compiled_step(
    batch: Batch, noise: Tensor, plan: Plan, *state: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The step of `torch_step`, with the same arguments and results."""
    x, y = (np.ascontiguousarray(each.numpy(force=True)) for each in batch[:2])
    weights = np.ones(len(x)) if batch.weights is None else batch.weights.numpy()
    theta, variance, moments, num_steps, readout, offset, center = (each.numpy() for each in state)
    if moments.shape != (2, x.shape[1] + y.shape[1]) or variance.shape != theta.shape[:2]:
        # The kernel checks no index.
        raise ValueError("The head's buffers differ in size. Load all of them from one model.")
    coefficients, bias = np.empty(readout.shape, x.dtype), np.empty(len(readout), x.dtype)
    data = x, y, weights * plan.row_share, noise.numpy(), plan, VARIANCE_FLOOR, LEAST_VARIANCE
    arguments = *data, theta, variance, moments, readout, coefficients, bias
    prepare(_step, arguments)
    if not _step(*arguments):
        return None
    num_steps += 1
    center[:], offset[None] = moments[0, : len(center)], moments[0, len(center) :]
    return torch.from_numpy(coefficients), torch.from_numpy(bias)


@entry_point
def _step(
    x: Array,
    y: Array,
    shares: Array,
    noise: Array,
    plan: Plan,
    variance_floor: float,
    least_variance: float,
    theta: Array,
    variance: Array,
    moments: Array,
    readout: Array,
    coefficients: Array,
    bias: Array,
) -> bool:
    """Move `theta` to `readout`, fill in the last two, and say whether the batch was finite."""
    num_chains, num_responses, p = theta.shape
    batch = np.zeros(moments.shape)
    _add_moments(x, shares, plan.center, batch[0, :p], batch[1, :p])
    _add_moments(y, shares, plan.center, batch[0, p:], batch[1, p:])
    if not math.isfinite(_norm(batch[1])):
        return False
    scales = np.empty(p + num_responses)
    for j in range(len(scales)):
        for k in range(2):
            moments[k, j] += plan.momentum * (batch[k, j] - moments[k, j])
        scales[j] = max(moments[1, j], least_variance)
    floor = variance_floor * _norm(scales[:p]) / p
    for j in range(len(scales)):
        scales[j] = math.sqrt(scales[j] + (floor if j < p else 0.0))
    _write_mean(theta, scales, coefficients)
    for t in range(num_responses):
        bias[t] = batch[0, p + t] - _dot(coefficients[t], batch[0, :p])

    gradient, squares = _gradient(x, y, shares, batch[0], scales, theta)
    for c in range(num_chains):
        for t in range(num_responses):
            running = variance[c, t] + plan.momentum * (squares[c, t] - variance[c, t])
            variance[c, t] = plan.fixed_variance if plan.fixed_variance else running
            sign = 1.0 if c < len(noise) else -1.0
            _move(theta[c, t], gradient[c, t], noise[c % len(noise), t], sign, variance[c, t], plan)
    _write_mean(theta, scales, readout)
    return True


@compiled
def _add_moments(rows: Array, shares: Array, center: bool, mean: Array, variance: Array) -> None:
    for i in range(len(rows) if center else 0):
        for j in range(len(mean)):
            mean[j] += shares[i] * rows[i, j]
    for i in range(len(rows)):
        for j in range(len(mean)):
            variance[j] += shares[i] * (rows[i, j] - mean[j]) * (rows[i, j] - mean[j])


@allocating
def _gradient(
    x: Array, y: Array, shares: Array, mean: Array, scales: Array, theta: Array
) -> tuple[Array, Array]:
    """Fᵀe/m (chains, t, p) and the mean of e² (chains, t)."""
    num_chains, num_responses, p = theta.shape
    gradient, squares = np.zeros(theta.shape), np.zeros((num_chains, num_responses))
    row = np.empty(p)
    for i in range(len(x)):
        for j in range(p):
            row[j] = (x[i, j] - mean[j]) / scales[j]
        for t in range(num_responses):
            response = (y[i, t] - mean[p + t]) / scales[p + t]
            for c in range(num_chains):
                error = response - _dot(theta[c, t], row)
                squares[c, t] += shares[i] * error * error
                weight = shares[i] * error
                for j in range(p):
                    gradient[c, t, j] += weight * row[j]
    return gradient, squares


@compiled
def _move(
    theta: Array, gradient: Array, noise: Array, sign: float, variance: float, plan: Plan
) -> None:
    """The projected Langevin step of one chain and response."""
    spread = sign * plan.spread * math.sqrt(variance)
    for j in range(len(theta)):
        theta[j] += plan.step * gradient[j] + spread * noise[j]
    threshold = _threshold(theta, plan.radius)
    if plan.restraint:
        threshold = min(threshold, plan.restraint * math.sqrt(variance))
    elif plan.pull:
        threshold = min(threshold, plan.pull * variance / max(plan.radius, _norm(theta)))
    for j in range(len(theta)):
        theta[j] -= min(threshold, max(-threshold, theta[j]))


@compiled
def _threshold(theta: Array, radius: float) -> float:
    """What the projection takes off each magnitude, by Michelot's iteration, with no sort."""
    threshold = 0.0
    while True:
        total, count = 0.0, 0
        for j in range(len(theta)):
            if abs(theta[j]) > threshold:
                total, count = total + abs(theta[j]), count + 1
        if count == 0 or (total - radius) / count <= threshold:
            return threshold
        threshold = (total - radius) / count


@compiled
def _write_mean(theta: Array, scales: Array, result: Array) -> None:
    """The chains' mean in the data's units, as (t, p)."""
    num_chains, num_responses, p = theta.shape
    for t in range(num_responses):
        for j in range(p):
            total = 0.0
            for c in range(num_chains):
                total += theta[c, t, j]
            result[t, j] = total / num_chains * scales[p + t] / scales[j]


@compiled
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@compiled
def _norm(values: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += abs(values[j])
    return total
