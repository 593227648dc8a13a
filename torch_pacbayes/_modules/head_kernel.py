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
from ..samplers._walk.kernel.jumps import exp_below_zero
from .head_step import LEAST_VARIANCE, VARIANCE_FLOOR, StepPlan

Array = np.ndarray[Any, Any]
_NO_WEIGHTS = np.empty(0)


def compiled_step(
    batch: Batch, noise: Tensor, plan: StepPlan, *state: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The step of `torch_step`, with the same arguments and results."""
    x, y = (np.ascontiguousarray(each.numpy(force=True)) for each in batch[:2])
    weights = _NO_WEIGHTS if batch.weights is None else np.ascontiguousarray(batch.weights.numpy())
    theta, variance, moments, num_steps, readout, offset, center = [each.numpy() for each in state]
    (t, p), shapes = readout.shape, (theta.shape, variance.shape, moments.shape, center.shape)
    if shapes != ((4, t, p), (4, t), (2, p + t), (p,)) or offset.size != t:
        # The kernel checks no index.
        raise ValueError("The head's buffers differ in size. Load all of them from one model.")
    coefficients, bias = np.empty((t, p), x.dtype), np.empty(t, x.dtype)
    head = theta, variance, moments, num_steps.reshape(1)
    lines = readout, offset.reshape(t), center, coefficients, bias
    arguments = x, y, weights, noise.numpy(), plan, VARIANCE_FLOOR, LEAST_VARIANCE, *head, *lines
    prepare(_step, arguments)
    if not _step(*arguments):
        return None
    return torch.from_numpy(coefficients), torch.from_numpy(bias)


@entry_point
def _step(
    x: Array,
    y: Array,
    weights: Array,
    noise: Array,
    plan: StepPlan,
    variance_floor: float,
    least_variance: float,
    theta: Array,
    variance: Array,
    moments: Array,
    num_steps: Array,
    readout: Array,
    offset: Array,
    center: Array,
    coefficients: Array,
    bias: Array,
) -> bool:
    """Move `theta` to `center`, fill in the last two, and say whether the batch could be used."""
    num_chains, num_responses, p = theta.shape
    batch, shares = np.zeros(moments.shape), np.empty(len(x))
    outputs = np.empty((num_responses, len(x)), y.dtype)
    for i in range(len(x)):
        shares[i] = plan.row_share * (weights[i] if len(weights) else 1.0)
    if not _write_outputs(y, plan.classifies, outputs):
        return False
    _add_moments(x, shares, plan.center, batch[0, :p], batch[1, :p])
    if not plan.classifies:
        _add_moments(y, shares, plan.center, batch[0, p:], batch[1, p:])
    if not math.isfinite(_norm(batch[1])):
        return False
    for t in range(p, p + num_responses if plan.classifies else p):
        batch[0, t], batch[1, t], moments[1, t] = moments[0, t], 1.0, 1.0
    scales = np.empty(p + num_responses)
    for j in range(len(scales)):
        for k in range(2):
            moments[k, j] += plan.momentum * (batch[k, j] - moments[k, j])
        scales[j] = max(moments[1, j], least_variance)
    floor = variance_floor * _norm(scales[:p]) / p
    for j in range(len(scales)):
        scales[j] = math.sqrt(scales[j] + (floor if j < p else 0.0))
    _write_mean(theta, scales, coefficients)
    mean = moments[0] if plan.classifies else batch[0]
    for t in range(num_responses):
        bias[t] = mean[p + t] - _dot(coefficients[t], mean[:p])

    gradient, sums = _gradient(x, outputs, shares, mean, scales, theta, plan.classifies)
    for c in range(num_chains):
        for t in range(num_responses):
            if plan.classifies:
                mean[p + t] += plan.bias_step * sums[c, t] / num_chains
            running = variance[c, t] + plan.momentum * (sums[c, t] - variance[c, t])
            variance[c, t] = plan.fixed_variance if plan.fixed_variance else running
            sign = 1.0 if c < len(noise) else -1.0
            _move(theta[c, t], gradient[c, t], noise[c % len(noise), t], sign, variance[c, t], plan)
    _write_mean(theta, scales, readout)
    for j in range(p):
        center[j] = moments[0, j]
    for t in range(num_responses):
        offset[t] = moments[0, p + t]
    num_steps[0] += 1
    return True


@compiled
def _write_outputs(y: Array, classifies: bool, outputs: Array) -> bool:
    """Set `outputs` (t, m) to what each is to fit, and say whether every class is one of them."""
    first = 1 if len(outputs) == 1 else 0  # the class of the first logit
    for i in range(len(y)):
        if classifies and not (0 <= y[i, 0] < first + len(outputs) and y[i, 0] == int(y[i, 0])):
            return False
        for t in range(len(outputs)):
            outputs[t, i] = (y[i, 0] == first + t) if classifies else y[i, t]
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
    x: Array, y: Array, shares: Array, mean: Array, scales: Array, theta: Array, classifies: bool
) -> tuple[Array, Array]:
    """Given y (t, m): Fᵀe/m (chains, t, p), and the mean (chains, t) of e², or a classifier's e."""
    num_chains, num_responses, p = theta.shape
    # Rows run along the last axis, so that every loop below vectorises.
    columns = np.empty((p, len(x)), x.dtype)
    errors = np.zeros((num_chains, num_responses, len(x)), x.dtype)
    for j in range(p):
        center, unit = mean[j], 1 / scales[j]
        for i in range(len(x)):
            columns[j, i] = (x[i, j] - center) * unit
    _add_fits(theta.astype(x.dtype), columns, errors)
    gradient, sums = np.empty(theta.shape), np.zeros((num_chains, num_responses))
    for c in range(num_chains):
        if classifies:
            _to_probabilities(errors[c], mean[p:])
        for t in range(num_responses):
            center, unit = 0.0 if classifies else mean[p + t], 1 / scales[p + t]
            own, output, total = errors[c, t], y[t], 0.0
            for i in range(len(own)):
                error = (output[i] - center) * unit - own[i]
                own[i] = shares[i] * error
                total += shares[i] * (error if classifies else error * error)
            sums[c, t] = total
    _write_products(errors, columns, gradient)
    return gradient, sums


@compiled
def _add_fits(theta: Array, columns: Array, fits: Array) -> None:
    """Add Fθ to `fits` (chains, t, m), four features at a time, which saves most of the writes."""
    num_chains, num_responses, p = theta.shape
    for c in range(num_chains):
        for t in range(num_responses):
            own, fit = theta[c, t], fits[c, t]
            for j in range(0, p - 3, 4):
                w0, w1, w2, w3 = own[j], own[j + 1], own[j + 2], own[j + 3]
                f0, f1, f2, f3 = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
                for i in range(len(fit)):
                    fit[i] += w0 * f0[i] + w1 * f1[i] + w2 * f2[i] + w3 * f3[i]
            for j in range(p - p % 4, p):
                for i in range(len(fit)):
                    fit[i] += own[j] * columns[j, i]


@compiled
def _write_products(errors: Array, columns: Array, products: Array) -> None:
    """Set `products` (4, t, p) to Fᵀe, for all four chains at once, which saves most reads."""
    for t in range(errors.shape[1]):
        e0, e1, e2, e3 = errors[0, t], errors[1, t], errors[2, t], errors[3, t]
        for j in range(len(columns)):
            column = columns[j]
            s0 = s1 = s2 = s3 = columns.dtype.type(0)
            for i in range(len(column)):
                s0, s1 = s0 + e0[i] * column[i], s1 + e1[i] * column[i]
                s2, s3 = s2 + e2[i] * column[i], s3 + e3[i] * column[i]
            products[0, t, j], products[1, t, j] = s0, s1
            products[2, t, j], products[3, t, j] = s2, s3


@allocating
def _to_probabilities(fits: Array, bias: Array) -> None:
    """Turn one chain's `fits` (t, m) into π. One logit alone stands against a logit of 0."""
    count, length = fits.shape
    most, total = np.full(length, 0.0 if count == 1 else -math.inf), np.zeros(length)
    for t in range(count):
        for i in range(length):
            fits[t, i] += bias[t]
            most[i] = fits[t, i] if fits[t, i] > most[i] else most[i]
    for i in range(length if count == 1 else 0):
        total[i] = exp_below_zero(-most[i])
    for t in range(count):
        for i in range(length):
            fits[t, i] = exp_below_zero(fits[t, i] - most[i])
            total[i] += fits[t, i]
    for t in range(count):
        for i in range(length):
            fits[t, i] /= total[i]


@compiled
def _move(
    theta: Array, gradient: Array, noise: Array, sign: float, variance: float, plan: StepPlan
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
