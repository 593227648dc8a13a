"""The head: the Langevin chains that stand in for a last layer while a network is trained.

`fit` samples the posterior for fixed features. The features come from the model's *dictionary*, a
module that it applies to its inputs, or from the network before it. While those are being trained,
the features change with every batch. `GibbsAggregator.loss` therefore keeps four cheap chains,
called the head, and moves them by one step of projected stochastic-gradient Langevin for each
batch. The chains keep a coefficient for every feature, and only a later `fit` selects features.
After each step their mean is written to the *readout*, the buffers from which the model predicts.

A batch has m of the n training rows, p features and t outputs (columns of y, or logits). Let F and
u be its features and y, centred on the batch's means and divided by running standard deviations.
Each chain takes the step

    θ ← P(θ + εFᵀe/m + √(2εq/n)·ξ),    e = u − Fθ,    ε = min(1, m/128)/p.

Here ξ is standard normal, P projects onto an ℓ1 ball, and q is the noise variance: the running
mean of e², or n/(2λ) if the inverse temperature λ is given. With sample weights, every mean over
the batch is a weighted one. Without an intercept nothing is centred. The chains come in pairs with
opposite ξ, so that their mean is nearly free of that noise.

A classifier has e = y − π, where y is one-hot and π is the sigmoid or the softmax of Fθ plus a
bias. Its q is 1, or n/λ. Its loss curves a quarter as much at most along each logit, so its ε is
four times as long, or twice with a softmax of two logits. F is centred on its running mean. The
bias is stored in place of y's running mean, and moves by 2·min(1, m/128) times the mean of e.

Under data-parallel training every sum over the rows includes the batches of all processes
("ranks"), so that all of them keep the same head.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, distributed
from torch.nn import functional

from .._inputs.arrays import check_finite
from .._inputs.batches import Batch, Examples, row_weights
from .._inputs.labels import class_outputs
from .._model.class_target import LEAST_RADIUS, RADIUS_TAIL
from .._model.cross_entropy import probabilities
from .._model.prior import projection_threshold
from .._posterior.readout import Readout
from .._support.interop import untransformed
from .._support.messages import Auto
from .._support.tensors import normal, working_dtype

_NUM_CHAINS = 4  # two pairs with opposite noise
_MOMENTUM = 0.1  # the weight of the newest batch in the running moments and in q
_FULL_STEP_ROWS = 128  # a smaller batch has a noisier gradient, and takes a shorter step
# A classifier's ε over a regression's, since π(1 − π) is at most ¼. Two logits get half of this.
_CLASS_GAIN = 4.0
# This share of the features' mean variance is added to each one's, so that standardizing does not
# blow up a dead unit.
_VARIANCE_FLOOR = 0.01
_LEAST_VARIANCE = 1e-30  # keeps a constant column from being divided by zero
# The soft ball of `radius="auto"`: its radius R, the correlation c with the errors that lets a
# coefficient grow past it, and the tail index ν of the radius's prior. See `_shrinkage`.
_REGRESSION_BALL = 2.0, 0.03, 1.0
_CLASS_BALL = LEAST_RADIUS, 0.003, RADIUS_TAIL
_EPOCHS_TO_FULL_RESTRAINT = 100  # the epochs over which c rises from 0 to its full value
_MOST_CLASSES = 10_000  # of a head that grows. A higher label is more likely an ID than a class.


class StepSettings(NamedTuple):
    """What one step needs to know beside the batch's tensors."""

    num_data: int  # n
    inverse_temperature: float | Auto  # λ
    radius: float | Auto  # R
    fit_intercept: bool  # without it nothing is centred, and a classifier's bias stays put
    seed: int
    # Whether y is the logarithm of the user's y. The readout then keeps the range of y, by which it
    # caps the exponentials that it predicts.
    takes_log: bool
    num_logits: int  # of a classifier, whose y (m, 1) holds each row's class; 0 for a regression
    trains_features: bool  # whether the features have a gradient
    has_parts: bool  # whether the features were computed from a dict or a tuple of tensors
    totals: tuple[float, float]  # m and the sum of the sample weights, from `batch_totals`


@dataclass(frozen=True)
class Head:
    """The state of the training chains. Each field is a buffer of the model, `head_<field>`."""

    coefficients: Tensor  # (chains, t, p) θ, in standardized units
    noise_variance: Tensor  # (chains, t) q
    moments: Tensor  # (2, p + t) running means and variances, of the features and then the outputs
    num_steps: Tensor  # () with the seed, this decides ξ, so that no generator has to be stored
    # () 1 once x has been a dict or a tuple of tensors. A list of tensors is from then on taken
    # for several inputs, and not for the rows of a table.
    saw_parts: Tensor

    @classmethod
    def start(cls, num_features: int, num_outputs: int) -> "Head":
        """Return a head of zeros, on the CPU."""
        theta = torch.zeros(_NUM_CHAINS, num_outputs, num_features, device="cpu")
        moments = theta.new_zeros(2, num_features + num_outputs)
        return cls(theta, theta.new_zeros(theta.shape[:2]), moments, *theta.new_zeros(2))

    def resized(self, batch: Batch, num_logits: int, readout: Readout) -> "Head":
        """Return the head with which training starts, or resumes after a fit or with a new class.

        As a rule that is a copy of this head, with a logit of zeros for each new class. In three
        cases it is a new head of zeros:

        - this head is empty, since training has not begun;
        - the batch has another number of features than the head, and the `readout` has that number
          too, which shows that a fit has since changed the dictionary's width;
        - `num_logits` is below the head's number of logits, since a fit has found fewer classes.

        Any other mismatch with the batch is the user's mistake, and is left for `step` to refuse.
        """
        theta, num_features = self.coefficients, batch.x.shape[1]
        is_outgrown = theta.shape[-1] != num_features and len(readout.center) == num_features
        if not theta.numel() or is_outgrown or 0 < num_logits < theta.shape[1]:
            return Head.start(num_features, num_logits or batch.y.shape[1])
        num_new = max(0, num_logits - theta.shape[1])
        theta = functional.pad(theta, (0, 0, 0, num_new))
        noise_variance = functional.pad(self.noise_variance, (0, num_new))
        moments = functional.pad(self.moments, (0, num_new))
        return Head(theta, noise_variance, moments, self.num_steps, self.saw_parts)

    def step(self, batch: Batch, settings: StepSettings, readout: Readout) -> tuple[Tensor, Tensor]:
        """Take one Langevin step in place, and make `readout` predict by the chains' new mean.

        Returns coefficients (t, p) and a bias (t,) for the batch's loss, in the units of the batch.
        They come from the chains' mean *before* the step, so that the loss does not profit from a
        step on its own rows. The scales and the centres do include this batch, and a regression's
        bias makes the batch's own errors sum to zero, if there is an intercept.

        A batch that is refused, for its shape, classes or values, changes nothing.
        """
        _, t, p = self.coefficients.shape
        num_logits = settings.num_logits
        y = class_outputs(batch.y, num_logits) if num_logits else batch.y
        if (batch.x.shape[1], y.shape[1]) != (p, t):
            raise ValueError(
                f"The head has {p} features and {t} target(s), but the batch has "
                f"{batch.x.shape[1]} and {y.shape[1]}. Keep them the same."
            )
        num_rows, total_weight = settings.totals
        num_steps = int(self.num_steps)
        # An equal average of the batches at first, so that the start at zero leaves no trace.
        momentum = max(_MOMENTUM, 1 / (num_steps + 1))
        fullness = min(1, num_rows / _FULL_STEP_ROWS)
        step_size = fullness / p
        if num_logits:  # two logits move their difference twice as fast as one logit moves
            step_size *= _CLASS_GAIN / 2 if num_logits == 2 else _CLASS_GAIN

        with torch.inference_mode():  # takes a third off the cost of each small operation
            # Update the running moments. A mean over the batch is a product with the rows'
            # `shares`, which at this size is quicker than `mean`.
            rows = torch.cat([batch.x, y], dim=1)
            if batch.weights is None:
                shares = rows.new_full(rows.shape[:1], 1 / total_weight)
            else:
                shares = (batch.weights * (1 / total_weight)).to(rows)
            mean = _over_ranks(shares @ rows) if settings.fit_intercept else rows.new_zeros(p + t)
            squares = _over_ranks(shares @ rows.sub_(mean).square())
            moments = self.moments.to(rows).lerp(torch.stack([mean, squares]), momentum)
            if num_logits:  # a logit has a bias in place of a mean, and is not scaled
                moments[0, p:] = self.moments[0, p:]
                moments[1, p:] = 1
                mean = moments[0]
            scales = _standard_deviations(moments[1], p, batch)

            # Find the coefficients and bias from before the step, and the errors (chains, t, m).
            theta = self.coefficients.to(rows)
            units = scales[p:, None] / scales[:p]
            coefficients = theta.mean(0).mul_(units)
            bias = torch.addmv(mean[p:], coefficients, mean[:p], alpha=-1)
            if num_logits:
                features = (batch.x - mean[:p]) / scales[:p]
                errors = y.T - probabilities(theta @ features.T + mean[p:, None], dim=1)
                # The loss curves by ½ at most in a softmax's biases, so a step of 2 is stable.
                bias_step = _CLASS_GAIN / 2 * fullness if settings.fit_intercept else 0.0
                moments[0, p:].add_(_over_ranks(errors.mean(0) @ shares), alpha=bias_step)
            else:
                features, outputs = rows.div_(scales).split([p, t], dim=1)
                errors = outputs.T - theta @ features.T

            # Find q, and move the chains.
            variance = self.noise_variance.to(rows)
            if fixed := _fixed_variance(settings):
                variance = torch.full_like(variance, fixed)
            else:
                variance = variance.lerp(_over_ranks(errors.square() @ shares), momentum)
            theta = theta.add(_over_ranks(errors.mul_(shares) @ features), alpha=step_size)
            noise = _paired_noise(theta, settings.seed, num_steps)
            spread = math.sqrt(2 * step_size / settings.num_data)
            theta.addcmul_(variance.sqrt()[..., None], noise, value=spread)
            threshold = _shrinkage(theta, variance[..., None], settings, step_size, num_steps)
            theta -= theta.clamp(-threshold, threshold)

            # Nothing was stored until here, so that an error above leaves no trace.
            self.coefficients.copy_(theta)
            self.noise_variance.copy_(variance)
            self.moments.copy_(moments)
            self.num_steps.fill_(num_steps + 1)
            readout.coefficients.copy_(theta.mean(0).mul_(units))
            readout.center.copy_(moments[0, :p])
            readout.offset.copy_(moments[0, p:].view_as(readout.offset))
            # `clamped` marks the features that a prediction keeps near their training range. A fit
            # marks those of low inclusion probability, and the head has no such probabilities.
            readout.clamped.zero_()
        if settings.takes_log:
            _widen(readout.response_range, y)
        if settings.has_parts:
            self.saw_parts.fill_(1)
        return coefficients.clone(), bias.clone()  # inference mode's tensors cannot enter autograd


def stepped_loss(
    step: Callable[..., tuple[Tensor, Tensor]], batch: Batch, classifies: bool
) -> Tensor:
    """Call `step(features, y, sample_weights)`, and return the batch's loss under its result.

    `step` moves a head, and returns coefficients (t, p) and a bias (t,). Autograd takes those for
    constants, so the gradient reaches only the features. A regression's bias does depend on the
    features, through their mean over the batch. But the gradient along that path is the sum of the
    errors, which is zero, so nothing is lost.

    All of this runs in float32 or finer, even under autocast, and `step` is hidden from
    `torch.compile` and `torch.func`.
    """
    if torch.is_autocast_enabled(device := batch.x.device.type):
        with torch.autocast(device, enabled=False):
            return stepped_loss(step, batch, classifies)
    dtype = working_dtype(batch.x)
    batch = Batch(batch.x.to(dtype), batch.y.to(dtype), batch.weights)
    return batch_loss(functional.linear(batch.x, *untransformed(step, *batch)), batch, classifies)


def batch_loss(predictions: Tensor, batch: Batch, classifies: bool) -> Tensor:
    """Return the mean over the rows of the sample weight times the loss of `predictions` (m, t).

    The loss is the squared error, averaged over the outputs too. If the model `classifies`, it is
    the cross-entropy: the predictions are then logits, and `batch.y` (m, 1) holds each row's class.
    A batch with no rows gives 0.
    """
    loss: Callable[..., Tensor]
    if not classifies:
        loss, y = functional.mse_loss, batch.y
    elif predictions.shape[1] == 1:
        loss, y = functional.binary_cross_entropy_with_logits, batch.y.to(predictions.dtype)
    else:
        loss, y = functional.cross_entropy, batch.y[:, 0].long()
    if batch.weights is None and len(y):
        return loss(predictions, y)  # quicker, as one operation
    losses = loss(predictions, y, reduction="none")
    if batch.weights is not None:
        losses = losses.movedim(0, -1) * batch.weights.to(losses)
    return losses.sum() / max(1, losses.numel())


def untrained_loss(examples: Examples, count_logits: Callable[[Tensor], int]) -> Tensor:
    """Return the loss of predicting zeros, for a validation that comes before the first step.

    `examples` holds the raw x, y and sample weights, of which x is not used: zeros need no
    features. y is flattened to one column, and `row_weights` gives a flat weight for each of its
    entries. `count_logits(y)` gives the number of a classifier's logits, or 0 for a regression.
    """
    weights = row_weights(examples.weights, examples.y.shape)
    y = examples.y.to(working_dtype(examples.y)).reshape(-1, 1)
    if weights is not None:  # what pads a sequence has a weight of zero, and may hold anything
        y, weights = y[weights > 0], weights[weights > 0]
    num_logits = count_logits(y)
    outputs = class_outputs(y, num_logits) if num_logits else y
    return batch_loss(torch.zeros_like(outputs), Batch(y, y, weights), num_logits > 0)


def batch_totals(batch: Batch) -> tuple[float, float]:
    """Return the number of rows and the sum of their weights, in the batches of all ranks."""
    count = len(batch.x)
    totals = count, (count if batch.weights is None else float(batch.weights.sum()))
    if not _is_data_parallel():
        return totals
    own = torch.tensor(totals, dtype=torch.float, device=batch.x.device)
    return tuple(_over_ranks(own).tolist())


def classes_so_far(y: Tensor, known: int, over_all_ranks: bool) -> int:
    """Return how many classes a head with `known` classes has once it takes in the labels `y`.

    Classes are numbered from 0, and there are at least two. A label that is not a whole number is
    not refused here, but by the loss.
    """
    labels = y.flatten().nan_to_num(0, 0, 0).long()
    highest = functional.pad(labels, (0, 1), value=max(2, known) - 1).max()
    count = int(_over_ranks(highest, "MAX") if over_all_ranks else highest) + 1
    if count > _MOST_CLASSES:
        raise ValueError(
            f"y has the class {count - 1}, and loss takes classes that are numbered from 0 without "
            "gaps. Number them so, or use a GibbsLinear with that many out_features."
        )
    return count


def _standard_deviations(variances: Tensor, num_features: int, batch: Batch) -> Tensor:
    """Return the scales (p + t,) that standardize the features and outputs with these `variances`.

    The features' variances get a floor. A scale that is not finite is an error, which names the
    cell of the `batch` that caused it, if there is one.
    """
    scales = variances.clamp_min(_LEAST_VARIANCE)
    of_features = scales[:num_features]
    of_features.add_(of_features.sum(), alpha=_VARIANCE_FLOOR / num_features)
    if not math.isfinite(scales.sqrt_().sum()):
        check_finite(batch.x, "The batch of features")
        check_finite(batch.y, "The batch of targets")
        raise ValueError("The batch's variance overflows. Lower the learning rate.")
    return scales


def _fixed_variance(settings: StepSettings) -> float | None:
    """Return the q that the settings fix, or None if q is to follow a regression's errors."""
    if settings.inverse_temperature == "auto":
        return 1.0 if settings.num_logits else None
    factor = 1 if settings.num_logits else 2  # ordinary Bayes is λ = n, or λ = n/(2σ²)
    return float(settings.num_data / (factor * settings.inverse_temperature))


def _paired_noise(theta: Tensor, seed: int, num_steps: int) -> Tensor:
    """Draw ξ, shaped like `theta`. The second half of the chains get minus that of the first."""
    # The CPU generator reads only the low 32 bits of a seed. The odd multiplier, 2³²/1.618...,
    # spreads neighbouring seeds far apart in those bits.
    generator = torch.Generator(theta.device).manual_seed((seed * 0x9E3779B1 + num_steps) % 2**63)
    noise = normal(generator, theta, _NUM_CHAINS // 2, *theta.shape[1:])
    return torch.cat([noise, -noise])


def _shrinkage(
    theta: Tensor, variance: Tensor, settings: StepSettings, step_size: float, num_steps: int
) -> Tensor:
    """Return what the projection P takes off each magnitude |θ_j|, as (chains, t, 1).

    Projecting onto an ℓ1 ball takes one amount off every magnitude, down to zero. A numeric radius
    is a hard bound, and gets that whole amount. With `radius="auto"` the ball has a small radius R,
    but is soft: the amount is capped, so that ‖θ‖₁ can exceed R. `variance` (chains, t, 1) is q,
    and `step_size` is ε. The cap depends on whether the features are being trained.

    If they are, the cap is c·ε√q, for a small constant c. A tight ball makes a network overfit
    less, but a shallow or narrow network cannot fit y with so small a θ. The gradient step adds
    about ε√q to a coefficient for each unit of its feature's correlation with the errors. So a
    coefficient keeps growing, even outside the ball, while that correlation is above c. c rises
    from 0 over the first epochs, when the network has yet to find its features and has seen no row
    often enough to overfit it.

    Frozen features cannot overfit by themselves, so they get a prior of the form that `fit` uses.
    θ is uniform in a ball whose radius r is unknown, with a density ∝ r^−(1+ν) for r ≥ R.
    Integrating r out leaves θ a density ∝ ‖θ‖₁^−(p+ν) where ‖θ‖₁ > R. The cap is what that prior
    takes off in one Langevin step, εq(p + ν)/(n‖θ‖₁).
    """
    if settings.radius != "auto":
        return projection_threshold(theta, float(settings.radius)).clamp_min_(0)
    radius, correlation, tail = _CLASS_BALL if settings.num_logits else _REGRESSION_BALL
    if settings.trains_features:
        num_epochs = (num_steps + 1) * settings.totals[0] / settings.num_data
        bar = correlation * min(1, num_epochs / _EPOCHS_TO_FULL_RESTRAINT)
        most = variance.sqrt().mul_(step_size * bar)
    else:
        norms = torch.linalg.vector_norm(theta, 1, dim=2, keepdim=True).clamp_min_(radius)
        most = step_size * (theta.shape[2] + tail) / settings.num_data * variance / norms
    return projection_threshold(theta, radius).clamp_min_(0).clamp_max_(most)


def _widen(extremes: Tensor, y: Tensor) -> None:
    """Widen `extremes` (2, t), the lowest and highest y so far, to take in `y` (m, t) of all ranks.

    Extremes that are equal stand for no range yet, and are replaced. The lows are negated along
    the way, so that one maximum, and one exchange between the ranks, serves both ends.
    """
    low, high = extremes
    known = torch.cat([-low, high]).masked_fill((low == high).repeat(2), -torch.inf)
    reach = torch.cat([known[None], torch.cat([-y, y], 1).to(known)]).amax(0)
    extremes.copy_(_over_ranks(reach, "MAX").view(2, -1))
    low.neg_()


def _over_ranks(values: Tensor, reduction: str = "SUM") -> Tensor:
    """Replace `values` by their sum, or another `ReduceOp`, over all ranks, and return them."""
    if _is_data_parallel():
        distributed.all_reduce(values, getattr(distributed.ReduceOp, reduction))
    return values


def _is_data_parallel() -> bool:
    return distributed.is_available() and distributed.is_initialized()
