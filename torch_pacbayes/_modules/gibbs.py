"""The Gibbs aggregator, the package's main estimator.

It is linear in the features of its *dictionary*, a module that is applied to the inputs. The base
class `Aggregator` gives it `fit`, `forward`, and a regression's intervals. This file adds:

- Classification: probabilities, sets of classes, and their intervals and calibration.
- Training through `loss`. Beside the *readout*, the buffers from which `forward` predicts, the
  model has a *head*: a few Langevin chains that follow the features while an optimizer trains the
  dictionary. Each step of the head overwrites the readout and discards any fit. A later `fit`
  overwrites the readout in turn, and leaves the head, so that training can resume.

Shapes use n, m or r for rows, p for features, and t for outputs: columns of y, or logits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.choices import GroupsLike, PriorWeightsLike
from .._design.rows import FeatureRows, weights_of
from .._design.statistics import as_counts
from .._fitting.settings import GibbsSettings, is_classifier
from .._inputs.arrays import Data, check_names, column_names
from .._inputs.batches import Batch, Examples, Layout, Parts, as_examples, matched, with_log_y
from .._inputs.labels import Labels, class_outputs
from .._posterior.calibration import (
    calibrated_classes,
    class_logits,
    class_sets,
    logit_draws,
    mean_probabilities,
    probability_intervals,
)
from .._posterior.readout import Readout
from .._posterior.summary import Summary
from .._support.hardware import ALONE
from .._support.interop import as_buffer, as_loss, is_known_to_be_zero
from .._support.messages import Auto, check_count, check_fraction, check_number
from .._support.tensors import map_tensors
from ..dictionaries._blocks import evaluate_examples, has_body
from ..samplers._sampler import Sampler
from .aggregator import Aggregator, DictionaryLike, NotAvailable
from .head import (
    Head,
    StepSettings,
    batch_loss,
    batch_totals,
    classes_so_far,
    stepped_loss,
    untrained_loss,
)


class GibbsAggregator(Aggregator):
    """A sparse model that predicts by the mean of the Gibbs posterior ρ(dθ) ∝ exp(−λ·r(θ)) m(dθ).

    r is the mean squared error of φ(x)ᵀθ, or the mean cross-entropy of such logits. The prior m
    picks a support J with probability ∝ α^|J| / C(p, |J|), and then θ_J uniformly in the ℓ1 ball of
    radius R. A setting left at "auto" is sampled beside θ.

    Args:
        dictionary: A module from inputs to features (n, p), or a list or dict of modules that
            each give one feature or a block of them. None is the identity.
        inverse_temperature: λ. Ordinary Bayes is n/(2σ²), and for a classifier n. If the classes
            nearly separate, "auto" is chosen by cross-validation.
        radius: R. In `loss`, "auto" is a soft ball, which gives way where the data push it. The
            classes of a softmax share J, and R then bounds the sum over the features of the
            Euclidean norm of each one's coefficients.
        spike_scale: τ. A dense part b ~ N(0, τ²·n/(2λ)), the spike, is added to every
            coefficient, and takes up many small effects. 0 is the paper's prior. For a classifier
            b ~ N(0, τ²).
        size_ratio: α, between 0 and 1. A larger one gives denser fits.
        sampler: "langevin", "sgld", "subsets", "exact", or an object from `samplers`.
        always_include: Features that are in every support, by index, name or mask. A column of
            categories stands for all its indicators. They have a flat prior, and count neither in
            |J| nor in the ball.
        standardize: Scale each feature and y to unit variance. A numeric `radius` or
            `inverse_temperature` is then in those units. Results never are.
        fit_intercept: Fit an intercept, which the prior does not count.
        extrapolation_margin: In a prediction, clamp each unlikely feature to its training range,
            widened by this many ranges on each side. A feature that shares a likely effect with
            similar ones is spared. None turns that off.
        seed: Seeds the sampler's own generator. The global streams are not used.
        likelihood: With "auto", `fit` aims at the mean of y and learns the noise: it sets mistakes
            aside, weights the rows, and gives intervals that follow the noise's scale and shape.
            "gaussian" is plain squared error, and so is "auto" if `inverse_temperature` is a
            number. "robust" lets any row be an outlier, and describes the rest. `loss` is squared
            error under all three. "bernoulli" classifies two classes by one logit, and
            "categorical" any number by a softmax.
        target_transform: "log" fits log y, and gives predictions and intervals in y's units. A
            prediction then estimates the median of y, and stops at the highest y in training times
            1 + `extrapolation_margin`/4.
        fill_missing: Fill the gaps in a data frame's numbers with the medians of the rows that
            `fit` was given, there and in later calls. Each such column gains an indicator of its
            gaps. NaN in an array is always an error.
        prior_weights: How likely each feature is beforehand, beside the others: a support's
            probability is multiplied by its features' weights, and its size keeps its law. Give a
            number for each feature, or a mapping from features or groups to numbers, the rest
            being 1. A weight of 0 leaves a feature out of the fit. "groups" shares one unit among
            each group's features. `loss` does not use them.
        groups: What `posterior.group_summary` reports on: a label for each feature, or a mapping
            from a label to features or groups. By default, and for those that a mapping leaves
            out, a feature's group is the input or the inputs that it is made of.
    """

    _groups: ClassVar[dict[str, type]] = Aggregator._groups | {"head": Head}
    _records: ClassVar[dict[str, type]] = Aggregator._records | {"layout": Layout}
    _layout: Layout | None  # the columns of the batches that `loss` trained on, if they were frames
    _settings_type = GibbsSettings

    def __init__(
        self,
        dictionary: DictionaryLike = None,
        *,
        inverse_temperature: float | Auto = "auto",
        radius: float | Auto = "auto",
        spike_scale: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        always_include: Sequence[int | str] = (),
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = 1.0,
        seed: int = 0,
        likelihood: str = "auto",
        target_transform: str | None = None,
        fill_missing: bool = False,
        prior_weights: PriorWeightsLike = None,
        groups: GroupsLike = None,
    ) -> None:
        super().__init__(locals())

    @classmethod
    def from_paper(
        cls,
        dictionary: DictionaryLike = None,
        *,
        inverse_temperature: float,
        radius: float,
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        seed: int = 0,
    ) -> Self:
        """Return the estimator of section 3 of Alquier and Lounici (2011).

        It has no spike (the dense part of θ) and no intercept, and it neither scales nor clamps
        the features. `radius` is the paper's K + 1.
        """
        check_number("inverse_temperature", inverse_temperature)
        check_number("radius", radius)
        return cls(
            dictionary,
            inverse_temperature=inverse_temperature,
            radius=radius,
            spike_scale=0.0,
            size_ratio=size_ratio,
            sampler=sampler,
            standardize=False,
            fit_intercept=False,
            extrapolation_margin=None,
            seed=seed,
        )

    def loss(self, x: Data, y: Data, num_data: int, sample_weight: Data | None = None) -> Tensor:
        """Return a batch's mean squared error, as a scalar whose gradient trains the dictionary.

        In train mode this also takes one step of projected stochastic-gradient Langevin on the
        coefficients, which no optimizer touches, and discards an earlier fit. `num_data` is the
        number of training rows, over all ranks. When training is over, call `fit` to select
        features and get intervals. In eval mode nothing changes. With `sample_weight` the loss is
        the mean of w·error², over the rows whose weight is not zero. `x` and `y` are one batch,
        in any form that `fit` takes, but a frame's text needs an earlier fit to encode it. With
        `target_transform="log"` the error is that of log y.

        The step follows `inverse_temperature`, `radius`, `fit_intercept` and `seed`. The other
        settings of the prior, `sampler`, `always_include` and `standardize` act in `fit` alone.

        A classifier's loss is the mean cross-entropy, and its `y` holds each row's class as a
        number from 0.
        """
        check_count("num_data", num_data, least=1)
        layout = self._input_layout
        # A training step discards the fit, so its batch need not have the fit's columns. The
        # exception is a fit with an encoder, which `loss` needs to turn a frame's text to numbers.
        if self.training and not (layout and layout.encoder):
            layout = self._layout
        if is_usual := self._is_usual(x, y, sample_weight):
            batch = Batch(x, y if y.ndim == 2 else y.unsqueeze(1), None)
            y_shape, has_parts = y.shape[1:], False
        else:
            examples = self._examples(x, y, sample_weight, layout)
            if not self.training and self.readout_coefficients.ndim != 2:  # nothing predicts yet
                return untrained_loss(examples, self._num_logits)
            if self.training and self._device.type == "cpu" and not self._has_stepped:
                self._move(self._device_for(examples.x))
            batch, y_shape = evaluate_examples(self.dictionary, examples.to(self._device))
            has_parts = isinstance(examples.x, Parts)
        if not self.training:
            return self._readout_loss(batch)

        totals = batch_totals(batch)
        if totals[0] > 1:  # the number of rows, in the batches of all processes
            if layout is None and not is_usual and (names := column_names(x)):
                layout = Layout(check_names(names, len(names)), None, ())
            settings = StepSettings(
                num_data=int(num_data),
                inverse_temperature=self.inverse_temperature,
                radius=self.radius,
                fit_intercept=self.fit_intercept,
                seed=int(self.seed),
                takes_log=self.target_transform is not None,
                num_logits=self._num_logits(batch.y),
                trains_features=batch.x.requires_grad,
                has_parts=has_parts,
                totals=totals,
            )
            step = partial(self._step, settings, y_shape)
            loss = stepped_loss(step, batch, settings.num_logits > 0)
            vars(self)["_layout"] = layout  # quicker than `nn.Module.__setattr__`
        elif self._has_stepped:  # a single row has no spread, so it trains only the dictionary
            loss = self._readout_loss(batch)
            if self._fitted is not None:
                for group in self._groups:  # copies, so that no step alters the fit's `state_dict`
                    self._replace(group, self._read(group))
                self._fitted = None
        else:
            raise ValueError(
                "The first batch has one row at most, and the head learns from the spread within "
                "a batch. Use a batch_size of at least 2."
            )
        # `as_loss` lets a training loop call `backward` even if there is nothing to train.
        return as_loss(loss) if torch.is_grad_enabled() else loss

    @property
    def classes(self) -> np.ndarray:
        """A classifier's labels, sorted. Before a fit they are the numbers that `loss` takes."""
        self._require_classifier("classes")
        if self._fitted is None:
            return np.arange(max(2, len(self._readout().coefficients)))
        labels = self._require_fit().summary.classes or ()
        is_mixed = len({isinstance(label, str) for label in labels}) > 1
        return np.array(labels, dtype=object if is_mixed else None)

    def predict_proba(self, x: Data) -> Tensor:
        """Return the probability of each of the `classes`, shaped (n, classes), with no gradient.

        It is the mean over the posterior's draws, which is less sure than the softmax of `forward`.
        After `loss` alone there are no draws, and it is that softmax.
        """
        self._require_classifier("predict_proba")
        return self._over_rows(lambda features, _, doubts: self._probabilities(features, doubts), x)

    def predict_set(self, x: Data, level: float = 0.9) -> Tensor:
        """Return a set of classes that holds a row's own with probability `level`.

        The result is a mask (n, classes). Each set has the fewest classes whose probabilities sum
        to `level`. After a conformal `calibrate` it is the conformal set, which covers at `level`
        on average over the rows, and may be empty in a row where the model is unsure.
        """
        self._require_classifier("predict_set")
        return probabilities_and_sets(self, x, level)[1].bool()

    # Training.

    def _is_usual(self, x: Any, y: Any, sample_weight: Data | None) -> bool:
        """Say whether a batch is features and a y that the head can take just as they are.

        Converting and checking any other takes a tenth of a small network's whole training step.
        """
        theta: Any = self._buffers["head_coefficients"]
        has_options = self.dictionary is not None or self.target_transform
        if not self.training or has_options or sample_weight is not None:
            return False
        if not (type(x) is type(y) is Tensor and x.layout == y.layout == torch.strided):
            return False
        if x.ndim != 2 or y.ndim > 2 or x.shape[1:] != theta.shape[2:]:  # θ is (chains, t, p)
            return False
        num_columns = 1 if theta.shape[0] == 1 else theta.shape[1]  # a classifier has one chain
        has_shapes = y.shape[:1] == x.shape[:1] > (1,) and y.shape[1:].numel() == num_columns
        is_real = x.is_floating_point() and not y.is_complex()
        return has_shapes and is_real and x.device == y.device == theta.device

    def _examples(self, x: Data, y: Data, weights: Data | None, layout: Layout | None) -> Examples:
        """Convert and check a batch for `loss`, and leave out its rows of weight zero."""
        # Encode a frame, and put its columns in the order of `layout`. Tensors have no names.
        if not (isinstance(x, Tensor) and isinstance(y, Tensor)):
            x, y = matched(x, y, weights, layout and replace(layout, response_names=None))
        saw_parts = isinstance(x, tuple | list) and self._saw_parts
        examples = as_examples(x, y, weights, has_body(self.dictionary), saw_parts=saw_parts)
        if len(examples.y) == 0:
            raise ValueError("The batch has no rows. Check the loader.")
        self._check_examples(examples)
        if self.target_transform is not None:
            examples = with_log_y(examples, column_names(y))
        return examples.without_zero_weights()

    def _step(
        self, settings: StepSettings, y_shape: tuple[int, ...], *tensors: Any
    ) -> tuple[Tensor, Tensor]:
        """Move the head on a batch, and predict with its new mean from then on.

        `tensors` are the features (m, p), y (m, t), and the sample weights (m,) or None. `y_shape`
        is the shape of one row of the user's y. Returns the mean coefficients (t, p) from before
        the step, and a bias (t,), as `Head.step` does.

        Most steps change the buffers in place. The first step, the first after a fit, and one that
        meets a new class work on resized copies, which replace the buffers once the step has
        succeeded. So a refused batch changes nothing, and a fit's `state_dict` keeps its values.
        """
        batch = Batch(*tensors)
        head, readout = self._read("head"), self._read("readout")
        is_steady = readout.coefficients.shape == head.coefficients.shape[1:]
        is_steady &= (head.coefficients.shape[0] == 1) == (settings.num_logits > 0)
        has_new_class = settings.num_logits > readout.offset.numel()
        if self._fitted is None and is_steady and not has_new_class:
            return head.step(batch, settings, readout)
        head = head.resized(batch, settings.num_logits, readout)
        _, num_outputs, num_features = head.coefficients.shape
        blank = Readout.zeros(num_features, self._output_shape(num_outputs, y_shape))
        if readout.response_range.shape == blank.response_range.shape:
            # The range of y caps predictions that go through a log, and one batch would narrow it.
            blank = replace(blank, response_range=readout.response_range)
        head, readout = map_tensors(lambda values: as_buffer(values, self._device), (head, blank))
        coefficients_and_bias = head.step(batch, settings, readout)
        self._replace("head", head)
        self._replace("readout", readout)
        self._fitted = None
        return coefficients_and_bias

    def _readout_loss(self, batch: Batch) -> Tensor:
        """Return the loss of the model's present predictions on a batch of features."""
        readout = self._readout()
        predictions = readout.predict(batch.x, self.extrapolation_margin)
        num_logits = self._num_logits(batch.y)
        if num_logits:
            class_outputs(batch.y, num_logits)  # refuses a wrong class
            # A class that no training batch has had yet would start at a logit of zero.
            predictions = pad(predictions, (0, num_logits - predictions.shape[1]))
        else:
            readout.check_responses(batch.y.shape[1])
        return batch_loss(predictions, batch, num_logits > 0)

    def _num_logits(self, y: Tensor) -> int:
        """Return the number of logits for a batch with the labels `y`, or 0 for a regression.

        A softmax gains a logit for each new class, unless a fit or the constructor has fixed them.
        """
        if self.likelihood != "categorical":
            return int(self.likelihood == "bernoulli")
        known = cast(Tensor, self._buffers["readout_offset"]).numel()  # directly, for speed
        is_fixed = self._has_fixed_outputs or self._fitted is not None
        return known if is_fixed else classes_so_far(y, known, over_all_ranks=self.training)

    @property
    def _has_stepped(self) -> bool:
        """Whether `loss` has ever moved the head."""
        steps = self._buffers["head_num_steps"]  # directly, since every `loss` asks
        return steps is not None and steps.numel() > 0 and bool(steps)

    @property
    def _saw_parts(self) -> bool:
        """Whether a fit or `loss` has learned from an x that was a dict or a tuple of tensors."""
        return super()._saw_parts or not is_known_to_be_zero(self.head_saw_parts)

    @property
    def _input_layout(self) -> Layout | None:
        """The columns to match a table to: the fit's if they had names, or else those of `loss`."""
        fitted = super()._input_layout
        return fitted if fitted and fitted.input_names else self._layout

    # Classification.

    def _require_classifier(self, name: str) -> None:
        """Refuse the method or property `name` if the likelihood is that of a regression."""
        if not is_classifier(self.likelihood):
            raise NotAvailable(
                f'{name} is for a classifier, and this model has likelihood="{self.likelihood}". '
                'Fit one with likelihood="bernoulli" or "categorical".'
            )

    def _new_labels(self) -> Labels:
        """Return the object that gives each label its number in a new fit.

        If the head has been trained, the object refuses labels that are only some of the head's
        classes, since the others would have no rows.
        """
        return Labels(num_classes=self.head_coefficients.shape[1] if self._has_stepped else 0)

    def _probabilities(self, features: Tensor, doubts: Tensor) -> Tensor:
        """Return the probabilities (r, classes) of `predict_proba` at `features` (r, p)."""
        if self._fitted is None:
            logits = self._readout().predict(features, self.extrapolation_margin)
            return class_logits(logits).softmax(1)
        summary = self._require_fit().summary
        return mean_probabilities(self._logit_draws(summary, features, doubts), summary.temperature)

    def _logit_draws(self, summary: Summary, features: Tensor, doubts: Tensor) -> Iterator[Tensor]:
        """Yield the posterior's logits (draws, rows, classes), for chunks of `features` (r, p)."""
        return logit_draws(summary, self._readout(), features, doubts, self.extrapolation_margin)

    def _intervals(
        self, summary: Summary, level: float, features: Tensor, weights: Tensor, doubts: Tensor
    ) -> Tensor:
        """Return the intervals (2, r, t) at `features` (r, p): of a new y, or of probabilities."""
        if not summary.classes:
            return super()._intervals(summary, level, features, weights, doubts)
        draws = self._logit_draws(summary, features, doubts)
        bounds = probability_intervals(draws, summary.temperature, level)
        return bounds[..., -len(summary.estimates) :]  # a single logit is the second class's

    def _calibrated(self, summary: Summary, rows: FeatureRows, method: str) -> Summary:
        """Return `summary` calibrated on the held-out `rows`.

        A classifier gets a new temperature T, which softens its probabilities, or conformal scores.
        Both are found from the probabilities at T = 1.
        """
        labels = rows.source.labels
        if labels is None:
            return super()._calibrated(summary, rows, method)
        batches = []
        for batch, numbers in rows.share(ALONE):
            draws = self._logit_draws(summary, batch.x, self._doubts().of_rows(rows, numbers))
            chances = mean_probabilities(draws, temperature=1.0)
            batches.append((chances, labels.indices(batch.y), weights_of(batch)))
        chances, classes, weights = map(torch.cat, zip(*batches, strict=True))
        # `as_counts` says how many observations each row's sample weight stands for.
        return calibrated_classes(summary, chances, classes, as_counts(weights), method)


def probabilities_and_sets(model: Aggregator, x: Data, level: float) -> Tensor:
    """Return a classifier's `predict_proba` and `predict_set` from one pass over `x`.

    They are stacked as (2, ..., classes), so the sets are floats: 1 for a class that is in.
    """
    assert isinstance(model, GibbsAggregator)
    check_fraction("level", level)
    scores = model._fitted.summary.scores if model._fitted else None

    def of_batch(features: Tensor, _: Tensor, doubts: Tensor) -> Tensor:
        probabilities = model._probabilities(features, doubts)
        return torch.stack([probabilities, class_sets(probabilities, scores, level)])

    return model._over_rows(of_batch, x)
