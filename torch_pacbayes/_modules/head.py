"""The head: the Langevin chains that stand in for a last layer while a network is trained.

`fit` samples the posterior for fixed features. The features come from the model's *dictionary*, a
module that it applies to its inputs, or from the network before it. While those are being trained,
the features change with every batch. `GibbsAggregator.loss` therefore keeps a few cheap chains,
called the head, and moves them by one step of projected stochastic-gradient Langevin for each
batch. The chains keep a coefficient for every feature, and only a later `fit` selects features.
After each step their mean is written to the *readout*, the buffers from which the model predicts.

A batch has m of the n training rows, p features and t outputs (columns of y, or logits). Let F and
u be its features and y, centred on the batch's means and divided by running standard deviations.
Each of a regression's four chains takes the step

    θ ← P(θ + εFᵀe/m + √(2εq/n)·ξ),    e = u − Fθ,    ε = min(1, m/128)/p.

Here ξ is white noise, P projects onto an ℓ1 ball, and q is the noise variance: the running mean of
e², or n/(2λ) if the inverse temperature λ is given. With sample weights, every mean over the batch
is a weighted one. Without an intercept nothing is centred. The chains come in pairs with opposite
ξ, so that their mean is nearly free of that noise.

A classifier may have a thousand outputs, so it keeps only that mean, as one chain without ξ. It has
e = y − π, where y is one-hot and π is the sigmoid or the softmax of Fθ plus a bias. Its loss curves
a quarter as much at most along each logit, so its ε is four times as long, or twice with a softmax
of two logits. The loss curves far less still for a class that is rare, or seldom mistaken. So each
class's ε is multiplied by a *gain*, which is inversely proportional to its running mean of |e|,
from 1 up to 3t or 100. A normal prior, of the variance 200/p, takes the place of an automatic ball.
F is centred on its running mean. The bias moves by 2·min(1, m/128) times the mean of e.

The step reads nothing back from a GPU, which would stall it. So its count is a tensor, and there a
bad batch is skipped and gets a loss of NaN. On a CPU it raises an error.

Under data-parallel training every sum over the rows includes the batches of all processes
("ranks"), so that all of them keep the same head.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed
from torch.nn import functional

from .._inputs.arrays import check_finite
from .._inputs.batches import Batch, Examples, row_weights
from .._inputs.labels import check_one_column, class_outputs
from .._model.cross_entropy import probabilities
from .._model.prior import project, projection_threshold
from .._posterior.readout import Readout
from .._support.interop import known_linear, untransformed
from .._support.messages import Auto
from .._support.tensors import working_dtype

_NUM_CHAINS = 4  # two pairs with opposite noise
_WIDE_PHASE = 1e4  # radians, over which the phase of the noise is scattered
_MOMENTUM = 0.1  # the weight of the newest batch in the running moments and in q
_FULL_STEP_ROWS = 128  # a smaller batch has a noisier gradient, and takes a shorter step
# A classifier's ε over a regression's, since π(1 − π) is at most ¼. Two logits get half of this.
_CLASS_STEP = 4.0
# The largest gain, the mean |e| at which a class reaches it, and a batch's weight in that mean.
_MOST_GAIN, _LEAST_ERROR, _ERROR_MOMENTUM = 100.0, 0.001, 0.02
_GAIN_A_CLASS = 3  # with few classes, the largest gain is only so many times their number
_LOGIT_VARIANCE = 200.0  # under the normal prior of a classifier's coefficients
# This share of the features' mean variance is added to each one's, so that standardizing does not
# blow up a dead unit.
_VARIANCE_FLOOR = 0.01
_LEAST_VARIANCE = 1e-30  # keeps a constant column from being divided by zero
# A regression's soft ball: its radius R, and the correlation c with the errors that lets a
# coefficient grow past it. See `_shrinkage`.
_RADIUS, _CORRELATION = 2.0, 0.03
_EPOCHS_TO_FULL_RESTRAINT = 100  # the epochs over which c rises from 0 to its full value
_FEW_CLASSES = 32  # under which a softmax is quicker with the rows along the last axis
_COSTLY_PRODUCT = 2e6  # multiplications, from which a step hands its logits on to the loss
_CAN_DISTRIBUTE = distributed.is_available()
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


class _Measured(NamedTuple):
    """A batch as a step takes it. Its *columns* are the features, and then a regression's y."""

    x: Tensor  # (m, p)
    rows: Tensor  # (m, columns) centred on their own means
    labels: Tensor  # (1, m) a classifier's
    shares: Tensor  # (1, m) the rows' weights over their sum, so that a mean is a product with them
    moments: Tensor  # (2, columns) the means and the variances
    is_sound: Tensor | None  # () whether the batch may be used, or None if that is known


class _Moved(NamedTuple):
    """The chains' mean around a step, and how it predicts: offset + (x − center)·θ·units."""

    before: Tensor  # (t, p)
    after: Tensor  # (t, p)
    units: Tensor  # (t, p) or (p,)
    center: Tensor  # (p,)
    offset: Tensor  # (t,) from before the step
    predictions: Tensor | None = None  # (m, t) from before the step, if it has computed them


@dataclass(frozen=True)
class Head:
    """The state of the training chains. Each field is a buffer of the model, `head_<field>`."""

    coefficients: Tensor  # (chains, t, p) θ, in standardized units
    noise_variance: Tensor  # (chains, t) q
    # (2, p + t) Running means and variances, of the features and then the outputs. In their place a
    # logit has its bias and its running mean of |e|.
    moments: Tensor
    num_steps: Tensor  # () with the seed, this decides ξ, so that no generator has to be stored
    # () 1 once x has been a dict or a tuple of tensors. A list of tensors is from then on taken
    # for several inputs, and not for the rows of a table.
    saw_parts: Tensor

    @classmethod
    def start(cls, num_features: int, num_outputs: int, classifies: bool) -> "Head":
        """Return a head of zeros, on the CPU."""
        theta = torch.zeros(
            1 if classifies else _NUM_CHAINS, num_outputs, num_features, device="cpu"
        )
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
            return Head.start(num_features, num_logits or batch.y.shape[1], num_logits > 0)
        num_new = max(0, num_logits - theta.shape[1])
        noise_variance, count = self.noise_variance, 1 if num_logits else _NUM_CHAINS
        if len(theta) != count:  # the chains of another likelihood go on from their mean
            theta = theta.mean(0).expand(count, -1, -1)
            noise_variance = noise_variance.mean(0).expand(count, -1)
        theta = functional.pad(theta, (0, 0, 0, num_new))
        noise_variance = functional.pad(noise_variance, (0, num_new))
        moments = functional.pad(self.moments, (0, num_new))
        return Head(theta, noise_variance, moments, self.num_steps, self.saw_parts)

    def step(self, batch: Batch, settings: StepSettings, readout: Readout) -> tuple[Tensor, Tensor]:
        """Take one Langevin step in place, and make `readout` predict by the chains' new mean.

        Returns coefficients (t, p) and a bias (t,) for the batch's loss, in the units of the batch.
        They come from the chains' mean *before* the step, so that the loss does not profit from a
        step on its own rows. The scales and the centres do include this batch, and a regression's
        bias makes the batch's own errors sum to zero, if there is an intercept. If the step has
        made costly predictions (m, t), it returns those in place of the bias.

        A batch that is refused, for its shape, classes or values, changes nothing.
        """
        _, t, p = self.coefficients.shape
        num_logits = settings.num_logits
        if (batch.x.shape[1], num_logits or batch.y.shape[1]) != (p, t):
            raise ValueError(
                f"The head has {p} features and {t} target(s), but the batch has "
                f"{batch.x.shape[1]} and {num_logits or batch.y.shape[1]}. Keep them the same."
            )
        with torch.inference_mode():  # takes a third off the cost of each small operation
            seen = _measured(batch, settings)
            if seen.is_sound is not None:
                changing = (
                    *vars(self).values(),
                    readout.coefficients,
                    readout.center,
                    readout.offset,
                )
                saved = [each.clone() for each in changing]
            self.num_steps.add_(1)
            # On a CPU a number costs nothing to read, and less to compute with.
            count = self.num_steps.item() if batch.x.is_cpu else self.num_steps.to(batch.x)
            moments = self.moments.to(batch.x.dtype, copy=True)
            moments.narrow(1, 0, seen.rows.shape[1]).lerp_(seen.moments, _newest(_MOMENTUM, count))
            move = self._move_classifier if num_logits else self._move_regression
            before, after, units, center, offset, known = move(seen, moments, count, settings)
            self.moments.copy_(moments)
            readout.coefficients.copy_(after.mul_(units))
            of_x, of_y, _ = moments.view(-1).split_with_sizes([p, t, p + t])
            readout.center.copy_(of_x)
            readout.offset.copy_(of_y if readout.offset.ndim else of_y[0])
            # `clamped` marks the features that a prediction keeps near their training range. A fit
            # marks those of low inclusion probability, and the head has no such probabilities.
            readout.clamped.zero_()
            if seen.is_sound is not None:
                offset, known = offset.where(seen.is_sound, torch.nan), None
                for buffer, old in zip(changing, saved, strict=True):
                    buffer.copy_(buffer.where(seen.is_sound, old))
        if settings.takes_log:
            _widen(readout.response_range, batch.y)
        if settings.has_parts:
            self.saw_parts.fill_(1)
        coefficients = before * units  # made here, since inference mode's cannot enter autograd
        if known is not None and known.numel() * p > _COSTLY_PRODUCT:
            return coefficients, known.clone()
        return coefficients, torch.addmv(offset, coefficients, center, alpha=-1)

    def _move_regression(
        self, seen: _Measured, moments: Tensor, count: Any, settings: StepSettings
    ) -> _Moved:
        """Move a regression's chains, in step number `count`, by the running `moments`."""
        theta, (_, t, p) = self.coefficients.to(moments), self.coefficients.shape
        factors = _standardizers(moments[1], p)
        features, outputs = seen.rows.mul_(factors).split([p, t], dim=1)
        errors, step_size = outputs.T - theta @ features.T, _fullness(settings) / p
        if settings.inverse_temperature == "auto":
            squares = _over_ranks(errors.square() @ seen.shares[0])
            variance = self.noise_variance.to(theta).lerp(squares, _newest(_MOMENTUM, count))
        else:  # ordinary Bayes is λ = n/(2σ²)
            variance = torch.full_like(
                theta[..., 0], settings.num_data / 2 / settings.inverse_temperature
            )
        self.noise_variance.copy_(variance)
        deviation = variance.sqrt_()[..., None]
        moved = theta.add(_over_ranks(errors.mul_(seen.shares) @ features), alpha=step_size)
        noise = _paired_noise(self, settings.seed).to(theta)
        moved.addcmul_(deviation, noise, value=math.sqrt(4 * step_size / settings.num_data))
        amount = _shrinkage(moved, deviation, settings, step_size, count)
        before = theta.mean(0)
        self.coefficients.copy_(moved.sub_(moved.clamp(-amount, amount)))
        return _Moved(
            before, moved.mean(0), factors[:p] / factors[p:, None], *seen.moments[0].split([p, t])
        )

    def _move_classifier(
        self, seen: _Measured, moments: Tensor, count: Any, settings: StepSettings
    ) -> _Moved:
        """Move a classifier's chain, and its bias and mean |e| among the running `moments`."""
        _, t, p = self.coefficients.shape
        theta, fullness = self.coefficients[0].to(moments.dtype, copy=True), _fullness(settings)
        center, bias, variances, sizes = moments.view(-1).split_with_sizes([p, t, p, t])
        factors, offset = _standardizers(variances, p), bias.clone()
        features = (seen.x - center).mul_(factors)
        logits = functional.linear(features, theta, bias)
        # These (t, m) are −e, times the rows' shares.
        errors = probabilities(logits.T, 0) if t < _FEW_CLASSES else logits.softmax(1).T
        if t == 1:
            errors -= seen.labels
        else:
            errors.scatter_(0, seen.labels.long(), -1.0, reduce="add")
        errors *= seen.shares
        latest = _over_ranks(errors.abs().sum(1))
        sizes.lerp_(latest, _newest(_ERROR_MOMENTUM * fullness, count))
        if settings.fit_intercept:  # the loss curves by ½ at most there, so a step of 2 is stable
            bias.sub_(_over_ranks(errors.sum(1)), alpha=_CLASS_STEP / 2 * fullness)
        # Two logits move their difference twice as fast as one logit moves.
        step_size = _CLASS_STEP / (2 if t == 2 else 1) * fullness / p
        # A step moves all the rows of a class, and with few classes those are many.
        most = min(_MOST_GAIN, _GAIN_A_CLASS * max(2, t))
        usual = most * _LEAST_ERROR / fullness**0.8  # a small batch makes up most of its short step
        clamped = sizes.clamp(usual / most, usual).unsqueeze_(1)
        is_bayes = settings.inverse_temperature == "auto"
        power = settings.num_data if is_bayes else float(settings.inverse_temperature)
        pull = min(p / _LOGIT_VARIANCE / power, 1 / (most * step_size))  # never past zero
        slopes = _over_ranks(errors.mm(features)).add_(theta, alpha=pull)
        moved = torch.addcdiv(theta, slopes, clamped, value=-step_size * usual, out=slopes)
        if settings.radius != "auto":
            moved = project(moved, float(settings.radius))
        self.coefficients.copy_(moved)
        return _Moved(theta, moved, factors, center, offset, logits)


def _measured(batch: Batch, settings: StepSettings) -> _Measured:
    """Centre and measure a `batch`. On a CPU, refuse a value that is not finite, or no label."""
    x, y, total = batch.x, batch.y, settings.totals[1]
    rows = x if settings.num_logits else torch.cat([x, y], dim=1)
    if batch.weights is None:
        shares = rows.new_full((1, rows.shape[0]), 1 / total)
    else:
        shares = (batch.weights * (1 / total)).to(rows)[None]
    mean = _over_ranks(shares.mm(rows)) if settings.fit_intercept else torch.zeros_like(rows[:1])
    rows = rows - mean
    moments = torch.cat([mean, _over_ranks(shares.mm(rows * rows))])
    labels, is_sound = y, None
    if settings.num_logits:
        check_one_column(y)
        labels = y.clamp(0.0, max(1.0, settings.num_logits - 1.0)).floor_()
    if not x.is_cpu:
        is_sound = _over_ranks(moments.sum().where((labels == y).all(), torch.nan)).isfinite()
        labels = labels.nan_to_num()
    elif settings.num_logits and not labels.equal(y):
        class_outputs(y, settings.num_logits)  # which says what is wrong
    elif not math.isfinite(moments.sum().item()):
        check_finite(x, "The batch of features")
        check_finite(y, "The batch of targets")
        raise ValueError("The batch's variance overflows. Lower the learning rate.")
    return _Measured(x, rows, labels.T, shares, moments, is_sound)


def _standardizers(variances: Tensor, num_features: int) -> Tensor:
    """Return one over the roots of some `variances`, of which the features' first get a floor."""
    floored = variances.clamp_min(_LEAST_VARIANCE)
    of_features = floored if floored.shape[0] == num_features else floored[:num_features]
    of_features.add_(of_features.sum(), alpha=_VARIANCE_FLOOR / num_features)
    return floored.rsqrt_()


def _newest(momentum: float, count: Any) -> Any:
    """Return the weight of batch number `count` in a running mean whose start leaves no trace."""
    return momentum / (1 - (1 - momentum) ** count)


def _shrinkage(
    theta: Tensor, deviation: Tensor, settings: StepSettings, step_size: float, count: Any
) -> Tensor:
    """Return what a regression's projection P takes off each magnitude |θ_j|, as (chains, t, 1).

    Projecting onto an ℓ1 ball takes one amount off every magnitude, down to zero. A numeric radius
    is a hard bound. With `radius="auto"` the ball has a small radius R, but is soft: the amount is
    the mean excess (‖θ‖₁ − R)/p, up to a cap, so that ‖θ‖₁ can exceed R. `deviation` (chains, t, 1)
    is √q, and `step_size` is ε. The cap depends on whether the features are being trained.

    If they are, the cap is c·ε√q, for a small constant c. A tight ball makes a network overfit
    less, but a shallow or narrow network cannot fit y with so small a θ. The gradient step adds
    about ε√q to a coefficient for each unit of its feature's correlation with the errors. So a
    coefficient keeps growing, even outside the ball, while that correlation is above c. c rises
    from 0 over the first epochs, when the network has yet to find its features and has seen no row
    often enough to overfit it.

    Frozen features cannot overfit by themselves, so they get a prior of the form that `fit` uses.
    θ is uniform in a ball whose radius r is unknown, with a density ∝ r⁻² for r ≥ R. Integrating r
    out leaves θ a density ∝ ‖θ‖₁^−(p+1) where ‖θ‖₁ > R. The cap is what that prior takes off in one
    Langevin step, εq(p + 1)/(n‖θ‖₁).
    """
    if settings.radius != "auto":
        return projection_threshold(theta, float(settings.radius)).clamp_min_(0)
    norms, p = theta.abs().sum(2, keepdim=True).clamp_min_(_RADIUS), theta.shape[2]
    if settings.trains_features:
        share = count * (settings.totals[0] / settings.num_data / _EPOCHS_TO_FULL_RESTRAINT)
        ramp = (1 + share - abs(1 - share)) / 2  # min(1, share), of a number or a tensor
        most = deviation * (step_size * _CORRELATION * ramp)
    else:
        most = deviation.square().div_(norms).mul_(step_size * (p + 1) / settings.num_data)
    return norms.sub_(_RADIUS).div_(p).clamp_max_(most)


def stepped_loss(
    step: Callable[..., tuple[Tensor, Tensor]], batch: Batch, classifies: bool
) -> Tensor:
    """Call `step(features, y, sample_weights)`, and return the batch's loss under its result.

    `step` moves a head, and returns what `Head.step` does. Autograd takes those for constants, so
    the gradient reaches only the features. A regression's bias does depend on the features, through
    their mean over the batch. But the gradient along that path is the sum of the errors, which is
    zero, so nothing is lost.

    All of this runs in float32 or finer, even under autocast, and `step` is hidden from
    `torch.compile` and `torch.func`.
    """
    if torch.is_autocast_enabled(device := batch.x.device.type):
        with torch.autocast(device, enabled=False):
            return stepped_loss(step, batch, classifies)
    dtype = working_dtype(batch.x)
    if not batch.x.dtype == batch.y.dtype == dtype:
        batch = Batch(batch.x.to(dtype), batch.y.to(dtype), batch.weights)
    coefficients, bias = untransformed(step, *batch)
    if classifies and not batch.y.is_cpu:  # a wrong label has made the bias NaN, and must not index
        batch = batch._replace(y=batch.y.nan_to_num().clamp(0, max(1, len(coefficients) - 1)))
    linear = functional.linear if bias.ndim == 1 else known_linear
    return batch_loss(linear(batch.x, coefficients, bias), batch, classifies)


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
        loss, y = functional.cross_entropy, batch.y.long().view(-1)
    if batch.weights is None and y.shape[0]:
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
    count = batch.x.shape[0]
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


def _paired_noise(head: Head, seed: int) -> Tensor:
    """Return ξ/√2 for the head's step. The second half of the chains get minus that of the first.

    A generator would have to be seeded from the host. So each entry is the cosine of its own
    multiple of a phase, which the seed and the count of steps scatter widely. Those cosines are
    uncorrelated, and that is all that so short a step needs of its noise (Kloeden and Platen,
    1992).
    """
    theta = head.coefficients
    phase = (head.num_steps + seed % 2**32 * math.e).sin_().mul_(_WIDE_PHASE)
    noise = torch.arange(1, theta.numel() // 2 + 1, dtype=phase.dtype, device=phase.device)
    noise.mul_(phase).cos_()
    return torch.cat([noise, -noise]).view_as(theta)


def _fullness(settings: StepSettings) -> float:
    """Return the share of a full step that the batch takes."""
    return min(1, settings.totals[0] / _FULL_STEP_ROWS)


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
    return _CAN_DISTRIBUTE and distributed.is_initialized()
