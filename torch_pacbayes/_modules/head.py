"""The loss of a batch: its mean squared error, or its mean cross-entropy.

The training head's step in torch, for any device and any number of ranks.

The head that trains a dictionary: projected stochastic-gradient Langevin on moving features.

While the features move every coordinate stays active, with no jumps and no spike. With F and u
the batch's features and y, centred and divided by running standard deviations, each chain
takes the step

    θ ← P(θ + εFᵀe/m + √(2εq/n)·ξ),    e = u − Fθ,    ε = min(1, m/128)/p,

where q is the running mean of e², and P projects onto the ℓ1 ball. The chains come in pairs with
opposite ξ, so that their mean, which predicts, is nearly free of it.

A classifier has e = y − π and q = 1, where π is the sigmoid or the softmax of Fθ and a bias. Its
loss curves a quarter as much at most, so its ε is four times as long. F is centred on its running
mean, and the bias, which takes the place of y's running mean, moves along the mean of e.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, distributed
from torch.nn.functional import (
    binary_cross_entropy_with_logits,
    cross_entropy,
    linear,
    mse_loss,
    pad,
)

from .._inputs.arrays import check_finite
from .._inputs.batches import Batch
from .._inputs.labels import check_one_column, class_outputs
from .._model.class_target import LEAST_RADIUS, RADIUS_TAIL
from .._model.cross_entropy import probabilities
from .._model.prior import projection_threshold
from .._posterior.readout import Readout
from .._support.interop import untransformed
from .._support.messages import Auto
from .._support.tensors import normal, working_dtype


def batch_loss(predictions: Tensor, batch: Batch, classifies: bool) -> Tensor:
    """The mean over the rows of w times the loss of `predictions` (m, t). With no rows it is 0.

    A classifier's are logits, and its `batch.y` (m, 1) holds each row's class.
    """
    loss: Callable[..., Tensor]
    if not classifies:
        loss, y = mse_loss, batch.y
    elif predictions.shape[1] == 1:
        loss, y = binary_cross_entropy_with_logits, batch.y.to(predictions.dtype)
    else:
        loss, y = cross_entropy, batch.y[:, 0].long()
    if batch.weights is None and len(y):
        return loss(predictions, y)  # quicker, as one operation
    losses = loss(predictions, y, reduction="none")
    if batch.weights is not None:
        losses = losses.movedim(0, -1) * batch.weights.to(losses)
    return losses.sum() / max(1, losses.numel())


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


_NUM_CHAINS = 4
_MOMENTUM = 0.1
_FULL_STEP_ROWS = 128
_AUTO_RADIUS = 2.0
_LEAVING_CORRELATION = 0.03
_CLASS_CORRELATION, _CLASS_GAIN = 0.003, 4.0
_MOST_CLASSES = 10_000  # of a head that grows
_EPOCHS_TO_FULL_RESTRAINT = 100


class HeadSettings(NamedTuple):
    num_data: int
    radius: float | Auto
    noise_variance: float  # q, or 0 if it follows the errors
    center: bool
    seed: int
    trains_body: bool
    has_parts: bool  # whether the body was given a dict or a tuple
    batch_rows: float  # these two are from `batch_totals`
    batch_weight: float
    takes_log: bool  # if so, the readout needs y's range for its ceiling
    num_logits: int  # of a classifier, whose y (m, 1) holds each row's class; or else 0


@dataclass(frozen=True)
class Head:
    """The training chains, and the running moments of the p features and then the t responses."""

    coefficients: Tensor  # (chains, t, p) θ
    noise_variance: Tensor  # (chains, t) q
    moments: Tensor  # (2, p + t) the means and the variances
    num_steps: Tensor  # () with the seed, this is the state of the generator
    saw_parts: Tensor  # () 1 once the body has taken parts: a list of tensors is then not a table

    @classmethod
    def start(cls, num_features: int, num_responses: int) -> "Head":
        theta = torch.zeros(_NUM_CHAINS, num_responses, num_features, device="cpu")
        moments = theta.new_zeros(2, num_features + num_responses)
        return cls(theta, theta.new_zeros(theta.shape[:2]), moments, *theta.new_zeros(2))

    def with_classes(self, count: int) -> "Head":
        """The head with at least `count` logits. A new one starts at zero."""
        if not self.coefficients.numel() or (new := count - self.coefficients.shape[1]) <= 0:
            return self
        wider = pad(self.coefficients, (0, 0, 0, new)), pad(self.noise_variance, (0, new))
        return Head(*wider, pad(self.moments, (0, new)), self.num_steps, self.saw_parts)

    def step(self, batch: Batch, settings: HeadSettings, readout: Readout) -> tuple[Tensor, Tensor]:
        """Move the head and its `readout` in place, and return the batch's line from before.

        That is its coefficients (t, p) and bias (t,). A batch that is refused changes nothing.
        """
        theta, (features, responses, _) = self.coefficients, batch
        if settings.num_logits:
            check_one_column(responses)
        if (settings.num_logits or responses.shape[1], features.shape[1]) != theta.shape[1:]:
            raise ValueError(
                f"The head has {theta.shape[2]} features and {theta.shape[1]} target(s), but the "
                f"batch has {features.shape[1]} and {responses.shape[1]}. Keep them the same."
            )
        num_steps = int(self.num_steps)
        plan = _plan(settings, num_steps, theta.shape[2])
        # The CPU generator reads only the low 32 bits of a seed.
        seed = (settings.seed * 0x9E3779B1 + num_steps) % 2**63
        generator = torch.Generator(theta.device).manual_seed(seed)
        noise = normal(generator, batch.x, _NUM_CHAINS // 2, *theta.shape[1:])
        state = theta, self.noise_variance, self.moments, self.num_steps
        line = readout.coefficients, readout.offset, readout.center
        if (before := torch_step(batch, noise, plan, *state, *line)) is None:
            check_finite(batch.x, "The batch of features")
            check_finite(batch.y, "The batch of targets")
            if settings.num_logits:
                class_outputs(responses, settings.num_logits)
            raise ValueError("The batch's variance overflows. Lower the learning rate.")
        readout.clamped.zero_()
        if settings.takes_log:
            _widen(readout.response_range, responses)
        if settings.has_parts:
            self.saw_parts.fill_(1)
        return before


def _widen(extremes: Tensor, responses: Tensor) -> None:
    """Make `extremes` (2, t) take in the `responses` of all ranks. Equal ones stand for none."""
    low, high = extremes
    known = torch.cat([-low, high]).masked_fill((low == high).repeat(2), -torch.inf)
    reach = torch.cat([known[None], torch.cat([-responses, responses], 1).to(known)]).amax(0)
    if is_data_parallel():
        distributed.all_reduce(reach, distributed.ReduceOp.MAX)
    extremes.copy_(reach.view(2, -1))
    low.neg_()


def stepped_loss(
    step: Callable[..., tuple[Tensor, Tensor]], batch: Batch, classifies: bool
) -> Tensor:
    """Take `step` on the batch's tensors, and return their loss under the line that it gives."""
    if torch.is_autocast_enabled(device := batch.x.device.type):
        with torch.autocast(device, enabled=False):
            return stepped_loss(step, batch, classifies)
    dtype = working_dtype(batch.x)
    features, responses = batch.x.to(dtype), batch.y.to(dtype)
    # A regression's errors sum to zero, so no gradient is lost by holding the batch's means fixed.
    predictions = linear(features, *untransformed(step, features, responses, batch.weights))
    return batch_loss(predictions, batch._replace(y=responses), classifies)


def _plan(settings: HeadSettings, num_steps: int, num_features: int) -> StepPlan:
    """The numbers of one step.

    With `radius="auto"` the ball is tight but soft: the projection takes only so much off.

    A tight ball restrains a body, which then overfits less. But a shallow or narrow body cannot
    make up for it, so a coefficient may leave while its feature's correlation with the errors is
    above `_LEAVING_CORRELATION`. That bar rises from 0 over the first epochs, when the body has
    yet to find its features and has seen no row often enough to overfit it.

    Frozen features need no restraint, so there R is integrated out, as `fit` samples it. That
    leaves the prior ‖θ‖₁^−(p+ν) outside the ball, which takes εq(p + ν)/(n‖θ‖₁) off each magnitude.
    """
    p, n, radius = num_features, settings.num_data, settings.radius
    trains_body = settings.trains_body
    share = min(1, settings.batch_rows / _FULL_STEP_ROWS)
    gain, auto_radius, correlation, tail = 1.0, _AUTO_RADIUS, _LEAVING_CORRELATION, 1.0
    if settings.num_logits:  # two logits move their difference twice as fast as one
        gain = _CLASS_GAIN / 2 if settings.num_logits == 2 else _CLASS_GAIN
        auto_radius, correlation, tail = LEAST_RADIUS, _CLASS_CORRELATION, RADIUS_TAIL
    step = gain * share / p
    num_epochs = (num_steps + 1) * settings.batch_rows / n
    bar = correlation * min(1, num_epochs / _EPOCHS_TO_FULL_RESTRAINT)
    return StepPlan(
        row_share=1 / settings.batch_weight,
        center=bool(settings.center),
        # An equal average at first, so that the start at zero leaves no trace.
        momentum=max(_MOMENTUM, 1 / (num_steps + 1)),
        fixed_variance=float(settings.noise_variance),
        step=step,
        spread=math.sqrt(2 * step / n),
        radius=auto_radius if radius == "auto" else float(radius),
        restraint=step * bar if radius == "auto" and trains_body else 0.0,
        pull=step * (p + tail) / n if radius == "auto" and not trains_body else 0.0,
        classifies=settings.num_logits > 0,
        bias_step=_CLASS_GAIN / 2 * share if settings.center else 0.0,
    )


def classes_so_far(y: Tensor, known: int, over_all_ranks: bool) -> int:
    """The classes of a head that has `known` ones, once it takes in a batch's `y`."""
    most = pad(y.flatten().nan_to_num(0, 0, 0).long(), (0, 1), value=max(2, known) - 1).max()
    if over_all_ranks and is_data_parallel():
        distributed.all_reduce(most, distributed.ReduceOp.MAX)
    if (count := int(most) + 1) > _MOST_CLASSES:
        raise ValueError(
            f"y has the class {count - 1}, and loss takes classes that are numbered from 0 without "
            "gaps. Number them so, or use a GibbsLinear with that many out_features."
        )
    return count


def batch_totals(batch: Batch) -> tuple[float, float]:
    """The number of rows and their weight, over all ranks, so that all take the same step."""
    count = len(batch.x)
    totals = count, (count if batch.weights is None else float(batch.weights.sum()))
    if not is_data_parallel():
        return totals
    own = torch.tensor(totals, dtype=torch.float, device=batch.x.device)
    rows, total_weight = over_ranks(own).tolist()
    return rows, total_weight
